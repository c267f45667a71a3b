"""A function that is polynomial in pieces, of an array or of a tensor."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.nodes import PiecewisePolynomial
from ltrc_pp.models.parameters.transforms import ops_for


def piecewise_at(function: PiecewisePolynomial, x: Any) -> Any:
    """Its values: its level, plus each piece's rise over the part of that piece that lies on the way to x."""
    total = np.float64(function.level)
    for low, high, coefs in _sloping_pieces(function):
        distance = _distance(x, low, high, first_knot=function.knots[0])
        total = total + distance * _polynomial(coefs, distance)
    return total


def piecewise_slope(function: PiecewisePolynomial, x: Any) -> Any:
    """Its derivative. A knot belongs to the piece above it, but the last knot to the piece below it."""
    last_knot = function.knots[-1]
    total = 0.0
    for low, high, coefs in _sloping_pieces(function):
        is_above_low = x > low if low == last_knot else x >= low
        is_below_high = x <= high if high == last_knot else x < high
        is_in_piece = is_above_low & is_below_high
        distance = _distance(x, low, high, first_knot=function.knots[0])
        slope = _polynomial(coefs * np.arange(1, len(coefs) + 1), distance)
        total = total + is_in_piece * slope
    return total


def piecewise_sum(functions: Sequence[PiecewisePolynomial], strengths: Sequence[Any], x: Any) -> Any:
    """Σ strength × function, for functions with the same knots. It costs each value of x what one of them would."""

    def weighted_sum(numbers: Iterable[float]) -> Any:
        """Σ strength × number, with one number for each function."""
        return sum(np.float64(number) * strength for number, strength in zip(numbers, strengths) if number)

    knots = functions[0].knots
    total = weighted_sum(function.level for function in functions) + 0 * x
    for piece, (low, high) in enumerate(_ends_of_pieces(knots)):
        by_function = [function.powers[piece] for function in functions]
        by_power = list(zip_longest(*by_function, fillvalue=0.0))
        degree = len(np.trim_zeros(np.any(by_power, axis=1), trim="b"))
        if degree:
            coefs = [weighted_sum(numbers) for numbers in by_power[:degree]]
            distance = _distance(x, low, high, first_knot=knots[0])
            total = total + distance * _polynomial(coefs, distance)
    return total


def _ends_of_pieces(knots: Sequence[float]) -> Iterator[tuple[float, float]]:
    return pairwise([-np.inf, *knots, np.inf])


def _sloping_pieces(function: PiecewisePolynomial) -> Iterator[tuple[float, float, Array]]:
    """The ends of each piece that is not flat, and its coefficients of distance, distance² and so on."""
    for (low, high), powers in zip(_ends_of_pieces(function.knots), function.powers):
        coefs = np.trim_zeros(np.array(powers), trim="b")
        if len(coefs):
            yield low, high, coefs


def _distance(x: Any, low: float, high: float, first_knot: float) -> Any:
    """How far x reaches into a piece from its lower knot. Below the first knot it is from that, and negative."""
    ops = ops_for(x)
    if low > -np.inf:
        x = ops.maximum(x, np.float64(low))
    if high < np.inf:
        x = ops.minimum(x, np.float64(high))
    return x - np.float64(max(low, first_knot))


def _polynomial(coefs: Any, x: Any) -> Any:
    """coefs[0] + coefs[1]·x + …, by Horner's rule."""
    *lower_coefs, value = coefs
    for coef in reversed(lower_coefs):
        value = coef + x * value
    return value
