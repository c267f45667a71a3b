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
_EXACT = 2**53  # Python's whole numbers can grow without end, so past this they become floats


def number(value: Any) -> Any:
    """A truth value as 0 or 1, and anything else as it is."""
    return value * 1.0 if pd.api.types.is_bool_dtype(getattr(value, "dtype", type(value))) else value


def bounded(value: Any) -> Any:
    """A constant that arithmetic cannot make costly."""
    return float(value) if type(value) is int and abs(value) > _EXACT else value


def calculate(kind: type, *operands: Any) -> Any:
    """Apply an operator. Truth values add up to a count, where NumPy would take their logical or."""
    if kind not in (ast.Mult, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert):
        operands = tuple(map(number, operands))
    if kind is ast.Pow and all(type(each) is int for each in operands):
        power = float(operands[0]) ** operands[1]
        return power if abs(power) > _EXACT or operands[1] < 0 else operands[0] ** operands[1]
    return bounded(OPERATORS[kind](*operands))


def compare(kind: type, left: Any, right: Any, order: Sequence[Any] = ()) -> Any:
    """Compare two values. A constant is first given the type of the column that it meets.

    `<` and the like go by the `order` of a column's labels, or without one by the numbers that they spell.
    """
    if kind in ORDERINGS and len(order):
        return OPERATORS[kind](_ranks(left, order), _ranks(right, order))
    if kind in ORDERINGS:
        left = _spelled_numbers(left)
        right = _spelled_numbers(right)
    elif _is_factor(left) and _is_factor(right):  # pandas would insist on the same levels
        return OPERATORS[kind](np.asarray(left, dtype=object), np.asarray(right, dtype=object))
    return OPERATORS[kind](matching(left, right), matching(right, left))


def as_numbers(labels: Sequence[Any]) -> Array:
    """The number that each label spells, or NaN."""
    return pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)


def find_label(constant: Any, labels: Sequence[Any]) -> int:
    """The place of the label that a constant stands for; −1 if there is none."""
    labels = list(labels)
    if constant not in labels:
        try:
            constant = matching(constant, pd.Categorical([], list(dict.fromkeys(labels))))
        except ValueError:
            return -1
    return labels.index(constant) if constant in labels else -1


def _is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _ranks(values: Any, order: Sequence[Any]) -> Any:
    """The place of each value in an order of labels, with NaN for a gap."""
    factor = pd.Categorical(values if np.ndim(values) else [values]).remove_unused_categories()
    places = np.array([find_label(label, order) for label in factor.categories], dtype=float)
    if (places < 0).any():
        raise DataError(
            f"{some(map(repr, factor.categories[places < 0]))} has no place in the order {some(map(repr, order))}. "
            "Use one of those labels."
        )
    ranks = np.append(places, np.nan)[factor.codes]
    if isinstance(values, pd.Series):
        return pd.Series(ranks, values.index)
    return ranks if np.ndim(values) else ranks[0]


def _spelled_numbers(values: Any) -> Any:
    """A factor as the numbers that its labels spell, if they all do, and anything else as it is."""
    if not _is_factor(values) or np.isnan(spelled := as_numbers(values.dtype.categories)).any():
        return values
    numbers = np.append(spelled, np.nan)[pd.Categorical(values).codes]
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
            return float({"true": 1, "false": 0}.get(constant.lower(), constant))  # type: ignore[arg-type]
        except ValueError:
            raise ValueError(f"it compares a column of numbers with the text {constant!r}") from None
    if isinstance(constant, int | float) and levels is not None and not holds_numbers:
        return next(iter(levels[pd.to_numeric(levels, errors="coerce") == constant]), constant)
    if isinstance(constant, str) and levels is not None and constant not in levels:
        return constant.strip()
    return constant


def require_cheap(kind: type, operands: Iterable[Any]) -> None:
    """Refuse arithmetic on text and lists, which Python would repeat without limit."""
    operands = list(operands)
    if kind is ast.Add and all(isinstance(each, list) for each in operands):
        return require_within(sum(map(np.size, operands)), "values in a constant", "a list")
    if any(isinstance(each, list | tuple) or np.asarray(each).dtype.kind not in "biuf" for each in operands):
        raise ValueError("its arithmetic needs numbers, not text, labels or lists")
    return require_aligned(operands)


def require_aligned(operands: Iterable[Any]) -> None:
    """Refuse operands that NumPy would broadcast into something larger than any of them."""
    if len({np.shape(each) for each in operands} - {()}) > 1:
        raise ValueError("it combines values of different lengths")
