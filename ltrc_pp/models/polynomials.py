"""A function that is polynomial in pieces, of an array or of a tensor."""

from typing import Any

import numpy as np

from ltrc_pp.formulas.nodes import Piecewise
from ltrc_pp.models.parameters.transforms import ops_for


def piecewise_at(function: Piecewise, x: Any, derivative: bool = False) -> Any:
    """Its values, as the sum of each piece's rise over the part of it that lies on the way to x; or its derivative."""
    ops, knots = ops_for(x), np.array(function.knots)
    total = 0.0 if derivative else np.float64(function.level)
    for low, high, powers in zip(np.append(-np.inf, knots), np.append(knots, np.inf), map(np.array, function.powers)):
        if not powers.any():
            continue
        inside = x if low == -np.inf else ops.maximum(x, low)
        distance = (inside if high == np.inf else ops.minimum(inside, high)) - max(low, knots[0])
        if derivative:  # each knot belongs to the piece on its inner side
            on = ((x >= low) if low < knots[-1] else (x > low)) & ((x <= high) if high == knots[-1] else (x < high))
            total = total + on * _polynomial(powers * np.arange(1, len(powers) + 1), distance)
        else:
            total = total + distance * _polynomial(powers, distance)
    return total


def _polynomial(coefs: Any, x: Any) -> Any:
    *lower, value = np.trim_zeros(coefs, "b")
    for each in reversed(lower):
        value = each + x * value
    return value
