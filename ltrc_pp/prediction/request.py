"""Reading and checking a user's call for predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.errors import DataError, DataWarning, warn
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.prediction.histories import as_of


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


@dataclass(frozen=True)
class Request:
    """Whom to predict for, when, and at which parameters."""

    fitted: Fitted
    cohort: Cohort
    landmarks: Array  # (n,)
    times: Array  # (n, T)
    centres: Sequence[Array]  # the prediction is the mean over these xs: the estimate, or posterior draws
    draws: Sequence[Array]  # the xs behind the intervals; none for no intervals
    level: float
    seed: int | None

    def select(self, chosen: Array) -> "Request":
        """The request for some of the subjects."""
        marks = self.landmarks[chosen]
        return replace(self, cohort=as_of(self.cohort, chosen, marks), landmarks=marks, times=self.times[chosen])
