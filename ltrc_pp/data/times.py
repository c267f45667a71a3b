"""One rule, for fitting and prediction alike, on when two times count as the same."""

from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError


def rounding(times: Array) -> Array:
    """The gap below which times count as tied: far above floating-point error, far below any real precision."""
    size = np.where(np.isfinite(times), np.abs(times), 0.0)
    return 2e-10 * size + 1e-14 * size.max(initial=0.0)


def tie(times: Array) -> Array:
    """Give times that differ by rounding alone one value."""
    distinct, place = np.unique(times, return_inverse=True)
    leads = ~(np.diff(distinct, prepend=np.nan) <= rounding(distinct))
    return distinct[leads][np.cumsum(leads) - 1][place]


def snap(times: Any, known: Array) -> Array:
    """Move each time that differs from a known one by rounding alone onto it."""
    times, known = np.asarray(times, dtype=float), np.unique(known[np.isfinite(known)])
    if not len(known):
        return times
    place = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return np.where(np.abs(times - known[place]) <= rounding(known)[place], known[place], times)


def read_times(argument: str, values: Any) -> Array:
    """Times that the user passed, as floats. NumPy alone would read a date as a count of nanoseconds."""
    kind = pd.api.types.infer_dtype(np.ravel(values))
    try:
        if not kind.startswith(("date", "time", "period")):
            return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise DataError(f"`{argument}` must be numbers on the model's clock, not {kind} values.")


def read_origin(origin: Any) -> float | None:
    """The time at which risk begins, if the user gave one."""
    if origin is not None and (isinstance(origin, bool) or not isinstance(origin, Real) or not isfinite(origin)):
        raise ValueError(f"`origin` is one finite time on the clock of entry and exit, such as 65, not {origin!r}.")
    return None if origin is None else float(origin)
