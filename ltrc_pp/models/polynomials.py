"""A function that is polynomial in pieces, of an array or of a tensor."""

from collections.abc import Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from ltrc_pp.formulas.nodes import PiecewisePolynomial
from ltrc_pp.models.parameters.transforms import ops_for


def piecewise_at(function: PiecewisePolynomial, x: Any, derivative: bool = False) -> Any:
    """Its values, as the sum of each piece's rise over the part of it that lies on the way to x; or its derivative."""
    knots, total = function.knots, 0.0 if derivative else np.float64(function.level)
    for (low, high), own in zip(pairwise([-np.inf, *knots, np.inf]), function.powers):
        if not len(powers := np.trim_zeros(np.array(own), "b")):
            continue
        distance = _distance(x, low, high, knots[0])
        if derivative:  # each knot belongs to the piece on its inner side
            on = ((x >= low) if low < knots[-1] else (x > low)) & ((x <= high) if high == knots[-1] else (x < high))
            total = total + on * _polynomial(powers * np.arange(1, len(powers) + 1), distance)
        else:
            total = total + distance * _polynomial(powers, distance)
    return total


def piecewise_sum(functions: Sequence[PiecewisePolynomial], strengths: Sequence[Any], x: Any) -> Any:
    """Σ strength × function, for functions with the same knots. It costs each value of x what one of them would."""

    def mixed(numbers: Iterable[float]) -> Any:
        return sum(np.float64(own) * strength for own, strength in zip(numbers, strengths) if own)

    knots, total = functions[0].knots, mixed(each.level for each in functions) + 0 * x
    for piece, (low, high) in enumerate(pairwise([-np.inf, *knots, np.inf])):
        powers = list(zip_longest(*(each.powers[piece] for each in functions), fillvalue=0.0))
        if degree := len(np.trim_zeros(np.any(powers, axis=1), "b")):
            distance = _distance(x, low, high, knots[0])
            total = total + distance * _polynomial(list(map(mixed, powers[:degree])), distance)
    return total


def _distance(x: Any, low: float, high: float, first: float) -> Any:
    """How far x reaches into a piece, from its lower knot or else from the `first`."""
    ops = ops_for(x)
    inside = x if low == -np.inf else ops.maximum(x, np.float64(low))
    return (inside if high == np.inf else ops.minimum(inside, np.float64(high))) - np.float64(max(low, first))


def _polynomial(coefs: Any, x: Any) -> Any:
    *lower, value = coefs
    for each in reversed(lower):
        value = each + x * value
    return value
