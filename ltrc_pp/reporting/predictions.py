"""From a user's request for predictions to long tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.data.arrays import Array
from ltrc_pp.errors import DataError, DataWarning, warn
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.prediction.forecast import Forecast, Request


def read_times(times: ArrayLike | None, horizons: ArrayLike | None, landmarks: Array) -> Array:
    """Each subject's times, (n, T), from times on the clock or from distances past the landmark."""
    if (times is None) == (horizons is None):
        raise TypeError("Give either `times`, on the model's clock, or `horizons`, counted from the landmark.")
    values = np.atleast_1d(np.asarray(horizons if times is None else times, dtype=float))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` and `horizons` take one finite number or a flat list of them.")
    return values + landmarks[:, None] * (times is None)


def warn_beyond_events(fitted: Fitted, times: Array) -> None:
    """Warn of times at which the data say nothing about the hazard."""
    if times.max() > (last := fitted.grid.time.max()):
        how = "stays flat there, so survival is overstated" if fitted.design.is_step else "is extrapolated there"
        warn(f"Times up to {times.max():g} lie beyond the last event time, {last:g}. Λ {how}.", DataWarning)


def warn_if_unsteady(fitted: Fitted, cause: int, stratum: int, start: float) -> None:
    """Warn that a curve includes early jumps that rest on a handful of subjects."""
    if (until := fitted.steady_from(cause, stratum)) is not None and until > start:
        warn(
            f"Fewer than 5 subjects were at risk at an early event, at time {until:g}, so Λ is unstable from there on. "
            f"Start the curve later, with start={np.ceil(until * 100) / 100:g} or more.",
            DataWarning,
        )


def long_table(
    request: Request, forecast: Forecast, outcome: int, name: str, labels: Mapping[str, Any]
) -> pd.DataFrame:
    """One row for each subject and time."""
    ids = {request.cohort.ids.name: request.cohort.ids.repeat(request.times.shape[1])}
    values = {column: array[:, outcome].ravel() for column, array in zip((name, "lower", "upper"), forecast)}
    return pd.DataFrame({**ids, **labels, "time": request.times.ravel(), **values})


def incidence_table(request: Request, forecast: Forecast, causes: Sequence[str]) -> pd.DataFrame:
    """One row for each cause, subject and time."""
    tables = [long_table(request, forecast, index, "incidence", {"cause": name}) for index, name in enumerate(causes)]
    return pd.concat(tables, ignore_index=True)
