"""Arithmetic and comparisons inside a formula, with R's meaning where NumPy's would be a silent surprise."""

import ast
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.limits import require_within

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# The operators that take truth values as they are. The others take them as 0 and 1.
_LOGICAL = (ast.Mult, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)

# A float holds every whole number up to this. Python's own can grow without end, so past it they become floats.
LARGEST_EXACT = 2**53
_TRUTH_VALUES: dict[str, Any] = {"true": 1, "false": 0}  # as text may spell them


def number(value: Any) -> Any:
    """A truth value as 0 or 1, and anything else as it is."""
    dtype = getattr(value, "dtype", type(value))
    # A product converts a Python bool, an array and a Series alike, and keeps a Series' gaps.
    return value * 1.0 if pd.api.types.is_bool_dtype(dtype) else value


def bounded(value: Any) -> Any:
    """A very large whole number as a float, on which arithmetic cannot be costly, and anything else as it is."""
    if type(value) is int and abs(value) > LARGEST_EXACT:
        return float(value)
    return value


def calculate(kind: type, *operands: Any) -> Any:
    """Apply an operator. Truth values add up to a count, where NumPy would take their logical or."""
    if kind not in _LOGICAL:
        operands = tuple(map(number, operands))
    if kind is ast.Pow and all(type(operand) is int for operand in operands):
        return _whole_power(*operands)
    return bounded(OPERATORS[kind](*operands))


def _whole_power(base: int, exponent: int) -> float:
    """A power of whole numbers, which is found as a float first, in case it is huge."""
    as_float = float(base) ** exponent
    if abs(as_float) > LARGEST_EXACT or exponent < 0:
        return as_float
    return base**exponent


def compare(kind: type, left: Any, right: Any, order: Sequence[Any] = ()) -> Any:
    """Compare two values. A constant is first given the type of the column that it meets.

    `<` and the like go by the `order` of a column's labels, or without one by the numbers that they spell.
    """
    comparison = OPERATORS[kind]
    if kind in ORDERINGS and len(order):
        return comparison(_ranks(left, order), _ranks(right, order))
    if kind in ORDERINGS:
        left = _spelled_numbers(left)
        right = _spelled_numbers(right)
    elif _is_factor(left) and _is_factor(right):  # pandas would insist on the same levels
        return comparison(np.asarray(left, dtype=object), np.asarray(right, dtype=object))
    return comparison(matching(left, right), matching(right, left))


def as_numbers(labels: Sequence[Any]) -> Array:
    """The number that each label spells, or NaN."""
    return pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)


def find_label(constant: Any, labels: Sequence[Any]) -> int:
    """The place of the label that a constant stands for; −1 if there is none."""
    labels = list(labels)
    if constant not in labels:
        try:
            empty_column = pd.Categorical([], categories=list(dict.fromkeys(labels)))
            constant = matching(constant, empty_column)
        except ValueError:
            return -1
    return labels.index(constant) if constant in labels else -1


def _is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _by_row(by_level: Array, factor: pd.Categorical) -> Array:
    """The number of each row's level, and NaN for a gap, whose code is −1."""
    return np.append(by_level, np.nan)[factor.codes]


def _ranks(values: Any, order: Sequence[Any]) -> Any:
    """The place of each value in an order of labels, with NaN for a gap."""
    is_single = np.ndim(values) == 0
    factor = pd.Categorical([values] if is_single else values).remove_unused_categories()
    places = np.array([find_label(label, order) for label in factor.categories], dtype=float)
    if (places < 0).any():
        unknown = factor.categories[places < 0]
        raise DataError(
            f"{some(map(repr, unknown))} has no place in the order {some(map(repr, order))}. Use one of those labels."
        )
    ranks = _by_row(places, factor)
    if isinstance(values, pd.Series):
        return pd.Series(ranks, values.index)
    return ranks[0] if is_single else ranks


def _spelled_numbers(values: Any) -> Any:
    """A factor as the numbers that its labels spell, if they all do, and anything else as it is."""
    if not _is_factor(values):
        return values
    by_level = as_numbers(values.dtype.categories)
    if np.isnan(by_level).any():
        return values
    numbers = _by_row(by_level, pd.Categorical(values))
    return pd.Series(numbers, values.index) if isinstance(values, pd.Series) else numbers


def matching(constant: Any, column: Any) -> Any:
    """Text as a number if the column holds numbers, and a number as the level that spells it if it holds text.

    Text that is no level as it stands loses the spaces at its ends, as the levels have.
    """
    if np.ndim(constant) or not hasattr(column, "dtype"):
        return constant
    levels = getattr(column.dtype, "categories", None)
    holds_numbers = pd.api.types.is_numeric_dtype(column.dtype if levels is None else levels.dtype)
    if isinstance(constant, str) and holds_numbers:
        try:
            return float(_TRUTH_VALUES.get(constant.lower(), constant))
        except ValueError:
            raise ValueError(f"it compares a column of numbers with the text {constant!r}") from None
    if levels is None:
        return constant
    if isinstance(constant, int | float) and not holds_numbers:
        spelling_it = levels[pd.to_numeric(levels, errors="coerce") == constant]
        return next(iter(spelling_it), constant)
    if isinstance(constant, str) and constant not in levels:
        return constant.strip()
    return constant


def require_cheap(kind: type, operands: Iterable[Any]) -> None:
    """Refuse arithmetic on text and lists, which Python would repeat without limit. Short lists may be joined."""
    operands = list(operands)
    if kind is ast.Add and all(isinstance(operand, list) for operand in operands):
        require_within(sum(map(np.size, operands)), "values in a constant", "a list")
        return
    for operand in operands:
        if isinstance(operand, list | tuple) or np.asarray(operand).dtype.kind not in "biuf":
            raise ValueError("its arithmetic needs numbers, not text, labels or lists")
    require_aligned(operands)


def require_aligned(operands: Iterable[Any]) -> None:
    """Refuse operands that NumPy would broadcast into something larger than any of them."""
    shapes = {np.shape(operand) for operand in operands}
    shapes.discard(())  # a single number goes with any shape
    if len(shapes) > 1:
        raise ValueError("it combines values of different lengths")
