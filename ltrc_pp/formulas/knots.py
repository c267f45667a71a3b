"""Where a spline's inner knots go when only their number is given."""

import numpy as np
import scipy

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.formulas.rounding import without_rounding

# The most distinct values at which the rank of a basis is found. Full rank among them is full rank among all.
_RANK_SAMPLE = 2000
# R moves a knot that lies on a bound this share of the way to the next knot.
_STEP_OFF_A_BOUND = 1 / 8


def quantile_knots(x: Array, count: int, low: float, high: float, degree: int = 3) -> list[float]:
    """R's rule for knots, at quantiles of x between the bounds.

    A heap of equal values, such as the zeros of those who never smoked, can put several in one place. If that is a
    bound, or the spline would break there, or have more columns than the values determine, they go at quantiles of the
    distinct values.
    """
    if count < 1:
        return []
    x = _between(x, low, high)
    shares = np.linspace(0, 1, count + 2)[1:-1]
    quantiles = np.quantile(x, shares)
    most_on_a_bound = max(np.sum(quantiles <= low), np.sum(quantiles >= high))
    knots = _off_the_bounds(quantiles, low, high)
    distinct = np.unique(x)
    if most_on_a_bound > 1 or _is_spoiled_by_ties(knots, distinct, low=low, high=high, degree=degree):
        knots = np.quantile(distinct, shares)
    return knots.tolist()


def _between(x: Array, low: float, high: float) -> Array:
    """The values from one bound to the other, without rounding. Those that only miss a bound by that are on it."""
    merged = without_rounding(np.append(x, [low, high]))
    merged_x = merged[:-2]
    merged_low, merged_high = merged[-2:]
    x = np.select([merged_x == merged_low, merged_x == merged_high], [low, high], default=merged_x)
    return x[(x >= low) & (x <= high)]


def _off_the_bounds(knots: Array, low: float, high: float) -> Array:
    """Move knots that lie on a bound towards the next knot."""
    inner = knots[(knots > low) & (knots < high)]
    above_low = low + (inner.min(initial=high) - low) * _STEP_OFF_A_BOUND
    below_high = high - (high - inner.max(initial=low)) * _STEP_OFF_A_BOUND
    return np.select([knots <= low, knots >= high], [above_low, below_high], default=knots)


def _is_spoiled_by_ties(knots: Array, distinct: Array, low: float, high: float, degree: int) -> bool:
    """Whether so many knots coincide that the spline breaks, or the distinct values do not determine its columns."""
    _, multiplicities = np.unique(knots, return_counts=True)
    multiplicity = multiplicities.max()
    if multiplicity > max(degree, 1):
        return True
    columns = len(knots) + degree + 1
    if len(distinct) < columns:  # then no knots would determine every B-spline, though a natural spline needs fewer
        return bool(multiplicity > 1)
    padded_knots = np.pad([low, *knots, high], degree, mode="edge")
    sample = distinct[spaced(len(distinct), _RANK_SAMPLE)]
    basis = scipy.interpolate.BSpline.design_matrix(sample, padded_knots, degree)
    return bool(np.linalg.matrix_rank(basis.toarray()) < columns)
