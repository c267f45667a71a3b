"""Arithmetic and comparisons inside a formula, with R's meaning where NumPy's would be a silent surprise."""

import ast
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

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


def compare(kind: type, left: Any, right: Any) -> Any:
    """Compare two values. A constant is first given the type of the column that it meets."""
    return OPERATORS[kind](matching(left, right), matching(right, left))


def matching(constant: Any, column: Any) -> Any:
    """Text as a number if the column holds numbers, and a number as the level that spells it if it holds text."""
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
