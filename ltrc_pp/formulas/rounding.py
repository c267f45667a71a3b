"""Which values of a variable differ only by rounding, and so are one value to knots and limits.

A time since entry that is computed from two ages, or kept in single precision, has several values for each planned
visit. The error is that of the ages, which the result no longer shows, so it is told by its pattern: a very narrow run
of values with next to nothing around it.
"""

import numpy as np

from ltrc_pp.arrays import Array

# The widest run, as a share of the central 90% of the values. Calendar years in single precision are off by 1e-4.
_WIDEST = 1e-3
_FLOATING_POINT = 1e-10  # of the greatest value: a width that is rounding even if nearly all values are in one run
_GAPS = (1e-6, 1e-4, 1e-2, 1.0)  # within a run, as shares of that width. Among dense values the small ones find it
_SURROUNDINGS = 30  # widths to each side of a run, which holds the next step of a series of tenfold doses
_STRAYS = 0.1  # the most rows there, as a share of the run's own
# Values of a continuous variable come close by chance, but not so many, nor so large a share of all.
_HEAP_ROWS = 5
_HEAP_SHARE = 0.02
_FEW_VALUES = 50  # so few that a smooth may give each a knot


def without_rounding(x: Array) -> Array:
    """x with one value in place of those that differ only by rounding. The least and the greatest stay as they are."""
    values, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(values) < 2 or not np.isfinite(values).all():
        return x
    widest = max(_WIDEST * np.ptp(np.quantile(x, [0.05, 0.95])), _FLOATING_POINT * np.abs(values).max())
    merged = _merged(values, counts, widest, least_rows=2)
    if len(np.unique(merged)) > min(_FEW_VALUES, len(x) / 2):
        merged = _merged(values, counts, widest, least_rows=max(_HEAP_ROWS, _HEAP_SHARE * len(x)))
    return merged[place]


def _merged(values: Array, counts: Array, widest: float, least_rows: float) -> Array:
    """Sorted values, with its median for each of a run that is narrow, stands apart and has so many rows."""
    rows_before = np.append(0, np.cumsum(counts))
    merged = values
    for gap in _GAPS:
        starts_run = np.diff(values, prepend=-np.inf) > gap * widest
        first = np.flatnonzero(starts_run)
        last = np.append(first[1:], len(values)) - 1
        width = values[last] - values[first]
        rows = rows_before[last + 1] - rows_before[first]
        below = np.searchsorted(values, values[first] - _SURROUNDINGS * width)
        above = np.searchsorted(values, values[last] + _SURROUNDINGS * width, side="right")
        strays = rows_before[above] - rows_before[below] - rows
        is_one_value = (width <= widest) & (rows >= least_rows) & (strays <= _STRAYS * rows)
        standing_for = values[np.searchsorted(rows_before, rows_before[first] + rows // 2, side="right") - 1]
        standing_for[-1] = values[-1]
        standing_for[0] = values[0]
        run = np.cumsum(starts_run) - 1
        merged = np.where(is_one_value[run], standing_for[run], merged)
    return merged


def onto_limit(response: Array, limit: Array, beyond: float) -> Array:
    """Responses with the limit in place of those that are infinitely far `beyond` it, or are it but for rounding.

    That is rounding to single precision, or to six decimals if those hold four digits of the limit.
    """
    with np.errstate(all="ignore"):
        slack = np.clip(1e-6, 1e-12 * np.abs(limit), 1e-4 * np.abs(limit))
        same = (np.abs(response - limit) < slack) | (response == limit.astype(np.float32))
    return np.where(same | (response == beyond), limit, response)
