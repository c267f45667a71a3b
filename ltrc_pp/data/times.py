"""One rule, for fitting and prediction alike, on when two times count as the same."""

from contextlib import suppress
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError

# Two times are tied if they differ by less than this share of their size,
_SHARE_OF_TIME = 2e-10
# plus this share of the largest time, which is all that counts near zero.
_SHARE_OF_LARGEST = 1e-14


def rounding(times: Array) -> Array:
    """The gap below which times count as tied: far above floating-point error, far below any real precision."""
    size = np.where(np.isfinite(times), np.abs(times), 0.0)
    return _SHARE_OF_TIME * size + _SHARE_OF_LARGEST * size.max(initial=0.0)


def tie(times: Array) -> Array:
    """Give times that differ by rounding alone one value."""
    distinct, place = np.unique(times, return_inverse=True)
    is_tied_to_previous = np.diff(distinct, prepend=np.nan) <= rounding(distinct)
    opens_run = ~is_tied_to_previous
    run = np.cumsum(opens_run) - 1
    earliest_of_run = distinct[opens_run]
    return earliest_of_run[run][place]


def snap(times: Any, known: Array) -> Array:
    """Move each time that differs from a known one by rounding alone onto it."""
    times = np.asarray(times, dtype=float)
    known = np.unique(known[np.isfinite(known)])
    if not len(known):
        return times
    midpoints = (known[1:] + known[:-1]) / 2
    nearest = np.searchsorted(midpoints, times)
    is_tied = np.abs(times - known[nearest]) <= rounding(known)[nearest]
    return np.where(is_tied, known[nearest], times)


def read_times(argument: str, values: Any) -> Array:
    """Times that the user passed, as floats. NumPy alone would read a date as a count of nanoseconds."""
    kind = pd.api.types.infer_dtype(np.ravel(values))
    if not kind.startswith(("date", "time", "period")):
        with suppress(TypeError, ValueError):
            return np.asarray(values, dtype=float)
    raise DataError(f"`{argument}` must be numbers on the model's clock, not {kind} values.")


def read_origin(origin: Any) -> float | None:
    """The time at which risk begins, if the user gave one."""
    if origin is None:
        return None
    if isinstance(origin, bool) or not isinstance(origin, Real) or not isfinite(origin):
        raise ValueError(f"`origin` is one finite time on the clock of entry and exit, such as 65, not {origin!r}.")
    return float(origin)
