"""Splines, polynomials and scalings of a marker term, as piecewise polynomials that the graph can compute."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.nodes import FrailtyTerm, Learned, MarkerTerm, Node, PiecewisePolynomial
from ltrc_pp.formulas.reads import ARGUMENT, Reads

_HIGHEST = 6  # degree


def keys_of(reads: Reads, node: Node, context: Mapping[str, Any]) -> tuple[Any, ...]:
    """The labels of a factor's columns, if it has several."""
    if not isinstance(node, Learned) or not (expression := reads.learned[node.place]).memory.calls:
        return ()
    return tuple(key for key in _columns(expression, _knots(expression), context) if key is not None)


def resolved(reads: Reads, node: Node, context: Mapping[str, Any], key: Any = None) -> Node:
    """One column of a node, with each function in it as it was learned. Before that, one stands for its argument."""
    if isinstance(node, MarkerTerm | FrailtyTerm):
        return node
    parts = tuple(resolved(reads, each, context) for each in node.parts)
    if not isinstance(node, Learned):
        return replace(node, parts=parts)
    if not (expression := reads.learned[node.place]).memory.calls:
        return parts[0]

    def function(x: Array) -> Array:
        columns = _columns(expression, x.ravel(), context)
        if key not in columns and len(columns) > 1:
            raise FormulaError(f"'{expression.text}' has several columns, so it must be a factor of its own.")
        return np.reshape(columns[key] if key in columns else next(iter(columns.values())), x.shape)

    if (pieces := piecewise(function, _knots(expression))) is None:
        raise FormulaError(
            f"'{expression.text}' jumps, repeats itself or has a degree above {_HIGHEST}, and a function of a marker "
            "term may not. Use ns(), bs() or poly() with their default extrapolation."
        )
    return replace(pieces, parts=parts)


def piecewise(function: Any, knots: Array) -> PiecewisePolynomial | None:
    """The polynomials of the lowest degree that a function has between its knots and beyond; None if it has none."""
    span = knots[-1] - knots[0]
    starts, widths = np.append(knots[0], knots), np.concatenate([[-span], np.diff(knots), [span]])
    shares = np.linspace(0, 1, 2 * _HIGHEST + 1)
    values = function(starts[:, None] + widths[:, None] * shares)
    rises, size = (values - values[:, :1]).T, np.abs(values).max()
    for degree in range(1, _HIGHEST + 1) if np.isfinite(size) else ():
        design = shares[:, None] ** np.arange(1, degree + 1)
        coefs = np.linalg.lstsq(design, rises)[0]
        if np.abs(design @ coefs - rises).max() <= 1e-9 * size:
            powers = np.where(np.abs(coefs) > 1e-11 * size, coefs, 0.0).T / widths[:, None] ** np.arange(1, degree + 1)
            return PiecewisePolynomial(
                (), tuple(knots.tolist()), float(values[0, 0]), tuple(map(tuple, powers.tolist()))
            )
    return None


def _knots(expression: Expression) -> Array:
    """Its knots, or else the range of the values that it was learned on."""
    states = expression.memory.calls.values()
    return np.unique(next((state["knots"] for state in states if "knots" in state), expression.memory.levels or [0, 1]))


def _columns(expression: Expression, x: Array, context: Mapping[str, Any]) -> dict[Any, Array]:
    value = evaluate(expression, {ARGUMENT: x.astype(float)}, context)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return {key: np.asarray(own, float) for key, own in value.items()}
    value = np.asarray(value, float)
    return {None: value} if value.ndim == 1 else dict(enumerate(value.T, 1))
