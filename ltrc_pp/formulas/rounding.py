"""Which values of a variable differ only by rounding, and so are one value to knots and limits.

A time since entry that is computed from two ages, or kept in single precision, has several values for each planned
visit. The error is that of the ages, which the result no longer shows, so it is told by its pattern: a very narrow run
of values with next to nothing around it.
"""

import numpy as np

from ltrc_pp.arrays import Array

# The widest run, as a share of the range of the central values. Calendar years in single precision are off by 1e-4.
_WIDEST = 1e-3
# The quantiles between which values count as central.
_CENTRAL = (0.05, 0.95)
# A width that is rounding even if nearly all values are in one run, as a share of the greatest value.
_FLOATING_POINT = 1e-10
# The widest gaps within a run that are tried, as shares of the widest run. Among dense values the small ones find it.
_GAPS = (1e-6, 1e-4, 1e-2, 1.0)
# A run's surroundings reach so many of its widths to each side, which holds the next step of a series of tenfold doses.
_SURROUNDINGS = 30
# The most rows in those surroundings, as a share of the rows in the run.
_STRAYS = 0.1

# A variable with more values than this is taken as continuous. With fewer, a smooth may give each a knot.
_FEW_VALUES = 50
# Values of a continuous variable come close by chance, so there a run must have at least so many rows ...
_HEAP_ROWS = 5
# ... and at least this share of all rows.
_HEAP_SHARE = 0.02

# A response is on its limit if it is this close, as after rounding to six decimals.
_LIMIT_SLACK = 1e-6
# But the slack is no less than this share of the limit ...
_LEAST_RELATIVE_SLACK = 1e-12
# ... and no more than this, so that four digits of the limit agree.
_MOST_RELATIVE_SLACK = 1e-4


def without_rounding(x: Array) -> Array:
    """x with one value in place of those that differ only by rounding. The least and the greatest stay as they are."""
    values, value_of_row, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(values) < 2 or not np.isfinite(values).all():
        return x
    central_range = np.ptp(np.quantile(x, _CENTRAL))
    widest = max(_WIDEST * central_range, _FLOATING_POINT * np.abs(values).max())
    merged = _merged(values, counts, widest, least_rows=2)
    is_continuous = len(np.unique(merged)) > min(_FEW_VALUES, len(x) / 2)
    if is_continuous:
        merged = _merged(values, counts, widest, least_rows=max(_HEAP_ROWS, _HEAP_SHARE * len(x)))
    return merged[value_of_row]


def _merged(values: Array, counts: Array, widest: float, least_rows: float) -> Array:
    """Sorted distinct values, in which each run that is narrow, stands apart and has enough rows becomes its median."""
    rows_before = np.append(0, np.cumsum(counts))
    merged = values
    for gap in _GAPS:
        starts_run = np.diff(values, prepend=-np.inf) > gap * widest
        run_of_value = np.cumsum(starts_run) - 1

        # From here on there is one entry for each run.
        first = np.flatnonzero(starts_run)
        last = np.append(first[1:], len(values)) - 1
        width = values[last] - values[first]
        rows = rows_before[last + 1] - rows_before[first]

        surroundings_start = np.searchsorted(values, values[first] - _SURROUNDINGS * width)
        surroundings_stop = np.searchsorted(values, values[last] + _SURROUNDINGS * width, side="right")
        strays = rows_before[surroundings_stop] - rows_before[surroundings_start] - rows
        is_one_value = (width <= widest) & (rows >= least_rows) & (strays <= _STRAYS * rows)

        middle_row = rows_before[first] + rows // 2
        representative = values[np.searchsorted(rows_before, middle_row, side="right") - 1]
        representative[-1] = values[-1]
        representative[0] = values[0]
        merged = np.where(is_one_value[run_of_value], representative[run_of_value], merged)
    return merged


def onto_limit(response: Array, limit: Array, beyond: float) -> Array:
    """Responses with the limit in place of those that are infinitely far `beyond` it, or are it but for rounding.

    That is rounding to single precision, or to six decimals if those hold four digits of the limit.
    """
    with np.errstate(all="ignore"):
        size = np.abs(limit)
        slack = np.clip(_LIMIT_SLACK, _LEAST_RELATIVE_SLACK * size, _MOST_RELATIVE_SLACK * size)
        is_on_limit = (np.abs(response - limit) < slack) | (response == limit.astype(np.float32))
    return np.where(is_on_limit | (response == beyond), limit, response)
