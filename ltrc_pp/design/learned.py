"""Splines, polynomials and scalings of a marker term, as piecewise polynomials that the graph can compute."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.nodes import FrailtyTerm, Learned, MarkerTerm, Node, PiecewisePolynomial
from ltrc_pp.formulas.reads import ARGUMENT, Reads

# The highest degree of polynomial that is tried.
_HIGHEST_DEGREE = 6
# A polynomial is the function if it misses by no more than this share of the function's largest value.
_EXACT_FIT = 1e-9
# A coefficient no larger than this share of that value is rounding error, and is set to zero.
_ZERO_COEFFICIENT = 1e-11


def keys_of(reads: Reads, node: Node, context: Mapping[str, Any]) -> tuple[Any, ...]:
    """The labels of a factor's columns, if it has several."""
    if not isinstance(node, Learned):
        return ()
    expression = reads.learned[node.place]
    if not expression.memory.calls:
        return ()
    columns = _columns(expression, _knots(expression), context)
    return tuple(key for key in columns if key is not None)


def resolved(reads: Reads, node: Node, context: Mapping[str, Any], key: Any = None) -> Node:
    """A node's column of this `key`, with each learned function in it written as a piecewise polynomial.

    A function that has not yet been learned is replaced by its argument.
    """
    if isinstance(node, MarkerTerm | FrailtyTerm):
        return node
    parts = tuple(resolved(reads, part, context) for part in node.parts)
    if not isinstance(node, Learned):
        return replace(node, parts=parts)
    expression = reads.learned[node.place]
    if not expression.memory.calls:
        return parts[0]

    def function(x: Array) -> Array:
        columns = _columns(expression, x.ravel(), context)
        if key in columns:
            return columns[key].reshape(x.shape)
        if len(columns) > 1:
            raise FormulaError(f"'{expression.text}' has several columns, so it must be a factor of its own.")
        only_column = next(iter(columns.values()))
        return only_column.reshape(x.shape)

    polynomial = piecewise(function, _knots(expression))
    if polynomial is None:
        raise FormulaError(
            f"'{expression.text}' jumps, repeats itself or has a degree above {_HIGHEST_DEGREE}, and a function of a "
            "marker term may not. Use ns(), bs() or poly() with their default extrapolation."
        )
    return replace(polynomial, parts=parts)


def piecewise(function: Callable[[Array], Array], knots: Array) -> PiecewisePolynomial | None:
    """The polynomials of the lowest degree that a function has between its knots and beyond; None if it has none."""
    # The pieces outside the knots are as wide as the knots' span. The first runs backwards from the first knot.
    span = knots[-1] - knots[0]
    starts = np.append(knots[0], knots)
    widths = np.concatenate([[-span], np.diff(knots), [span]])
    shares = np.linspace(0, 1, 2 * _HIGHEST_DEGREE + 1)
    values = function(starts[:, None] + widths[:, None] * shares)
    rises = (values - values[:, :1]).T
    size = np.abs(values).max()
    if not np.isfinite(size):
        return None

    for degree in range(1, _HIGHEST_DEGREE + 1):
        exponents = np.arange(1, degree + 1)
        design = shares[:, None] ** exponents
        coefficients = np.linalg.lstsq(design, rises)[0]
        if np.abs(design @ coefficients - rises).max() <= _EXACT_FIT * size:
            coefficients = np.where(np.abs(coefficients) > _ZERO_COEFFICIENT * size, coefficients, 0.0)
            by_piece = coefficients.T / widths[:, None] ** exponents
            return PiecewisePolynomial(
                parts=(),
                knots=tuple(knots.tolist()),
                level=float(values[0, 0]),
                powers=tuple(tuple(piece) for piece in by_piece.tolist()),
            )
    return None


def _knots(expression: Expression) -> Array:
    """A learned function's knots, or else the range of the values that it was learned on."""
    for state in expression.memory.calls.values():
        if "knots" in state:
            return np.unique(state["knots"])
    return np.unique(expression.memory.levels or [0, 1])


def _columns(expression: Expression, x: Array, context: Mapping[str, Any]) -> dict[Any, Array]:
    """A learned function's columns at x, by label. A single one has the label None."""
    value = evaluate(expression, {ARGUMENT: x.astype(float)}, context)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return {key: np.asarray(column, float) for key, column in value.items()}
    value = np.asarray(value, float)
    if value.ndim == 1:
        return {None: value}
    return dict(enumerate(value.T, start=1))
