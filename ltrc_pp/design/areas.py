"""How finely time is cut for the `area` of a trajectory that is no polynomial.

A trajectory that is linear in its parameters has designs that are known beforehand, so its pieces are cut until their
integrals settle. A curve's shape depends on the estimates, so a fit and a prediction each try the `AREA_PARTS` in turn.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data.spells import Spells, chained

# The Gauss-Legendre nodes in each part of a smooth piece of a curve.
CURVED_NODES = 20
# The numbers of equal parts that such a piece may be cut in.
AREA_PARTS = (1, 2, 4, 8, 16, 32, 64)

# The rule for a linear trajectory, on [−1, 1]. It is exact up to degree 23.
_NODES, _WEIGHTS = legendre.leggauss(12)
# The error allowed in a part, as a share of the integral of a column's absolute value over the whole piece.
_TOLERANCE = 1e-8
# Where a piece is cut, as a share of its length. About the middle an odd function would show no error in either rule.
_CUT = 0.4
# So many cuts leave 1e-12 of a piece, which is little enough for log t and 1/√t.
_MOST_CUTS = 30
# The most parts that a piece is in at once, on average. Each can hold a whole cycle of a sine.
_MOST_PARTS = 1000
# The least size that a column is taken to have, so that nothing is cut for the rounding error in one that is zero.
_LEAST_SIZE = 1e-5
# An error above this, after the last cut and as the same share as the tolerance, shows that there is no integral.
_DIVERGENT = 1e-4

Designs = Callable[[Array, Array], Array]  # (subject, time) → (rows, columns)


def mean_over(designs: Designs, pieces: Spells) -> Array:
    """The designs' means over pieces on which they are close to polynomials: (pieces, columns)."""
    return _WEIGHTS / 2 @ _on_nodes(designs, pieces)


def cut_until_settled(designs: Designs, pieces: Spells, time_scale: float) -> tuple[Spells, Array]:
    """Cut smooth pieces until `mean_over` is accurate on each. Also give the subjects whose integrals diverge.

    A piece's error is the difference between its integral and the sum of those over its two parts.
    """
    values = _on_nodes(designs, pieces)
    integral = _WEIGHTS / 2 @ values * _lengths(pieces)
    size = _WEIGHTS / 2 @ np.abs(values) * _lengths(pieces) + _LEAST_SIZE * time_scale
    most_parts = _MOST_PARTS * len(pieces)
    settled = []
    for _ in range(_MOST_CUTS):
        cut = pieces.start + _CUT * (pieces.stop - pieces.start)
        parts = chained(Spells(pieces.subject, pieces.start, cut), Spells(pieces.subject, cut, pieces.stop))
        by_part = mean_over(designs, parts) * _lengths(parts)
        before_cut, after_cut = np.split(by_part, 2)
        with np.errstate(invalid="ignore"):  # a design that is not finite is refused where it is used
            error = np.abs(before_cut + after_cut - integral)
        divergent = pieces.subject[(error > _DIVERGENT * size).any(axis=1)]
        is_rough = (error > _TOLERANCE * size).any(axis=1)
        settled.append(pieces.select(~is_rough))

        # Both parts of each rough piece go on to the next round.
        in_rough = np.tile(is_rough, 2)
        pieces = parts.select(in_rough)
        integral = by_part[in_rough]
        size = np.maximum(np.tile(size, (2, 1))[in_rough], np.abs(integral))
        if not 0 < len(pieces) <= most_parts:
            break
    pieces = chained(*settled, pieces)
    order = np.lexsort((pieces.stop, pieces.start, pieces.subject))
    return pieces.select(order), divergent


def mean_between(designs: Designs, pieces: Spells, intervals: Spells) -> Array:
    """The designs' means over any intervals that some settled pieces cover: (intervals, columns).

    An interval is made of a head and a tail, in the pieces that hold its ends, and of the whole pieces between those.
    """
    subject = intervals.subject
    keys = pairs(pieces.subject, pieces.start)
    first = latest_before(keys, subject, np.nextafter(intervals.start, np.inf))
    last = latest_before(keys, subject, intervals.stop)
    tails = Spells(subject, np.maximum(pieces.start[last], intervals.start), intervals.stop)
    means = mean_over(designs, tails)
    is_long = first < last
    if not is_long.any():
        return means

    by_piece = mean_over(designs, pieces) * _lengths(pieces)
    between = _sums_between(by_piece, first[is_long], last[is_long])
    heads = Spells(subject, intervals.start, pieces.stop[first]).select(is_long)
    of_heads = mean_over(designs, heads) * _lengths(heads)
    of_tails = means[is_long] * _lengths(tails)[is_long]
    means[is_long] = (of_heads + of_tails + between) / _lengths(intervals)[is_long]
    return means


def _sums_between(values: Array, first: Array, last: Array) -> Array:
    """The sums of the rows strictly between each `first` and `last`.

    A value that is not finite spoils the sums that hold it, and no others.
    """
    is_finite = np.isfinite(values)
    totals = np.cumsum(np.where(is_finite, values, 0), axis=0)
    faults = np.cumsum(~is_finite, axis=0)
    return np.where(faults[last - 1] > faults[first], np.nan, totals[last - 1] - totals[first])


def curved_rule(parts: int) -> tuple[Array, Array]:
    """The rule for the area of a curve, on a smooth piece that is cut in so many equal parts."""
    nodes, weights = legendre.leggauss(CURVED_NODES)
    return composite_rule(nodes, weights, parts)


def composite_rule(nodes: Array, weights: Array, parts: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and weights that add up to 1, from a rule on [−1, 1] applied to each of so many equal parts."""
    shares = (np.arange(parts)[:, None] + (nodes + 1) / 2) / parts
    return shares.ravel(), np.tile(weights / 2, parts) / parts


def _on_nodes(designs: Designs, pieces: Spells) -> Array:
    """The designs at each piece's nodes: (pieces, nodes, columns)."""
    time = pieces.start[:, None] + _lengths(pieces) * (_NODES + 1) / 2
    values = designs(np.repeat(pieces.subject, len(_NODES)), time.ravel())
    return values.reshape(*time.shape, values.shape[1])


def _lengths(pieces: Spells) -> Array:
    return (pieces.stop - pieces.start)[:, None]
