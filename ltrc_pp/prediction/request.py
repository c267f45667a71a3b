"""Reading and checking a user's call for predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.times import read_times, snap
from ltrc_pp.errors import DataError, require_count, require_size
from ltrc_pp.inference.estimates import tails
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Source
from ltrc_pp.parallel import Team, Threads
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.new_subjects import landmarks, read_histories


@dataclass(frozen=True)
class Request:
    """Whom to predict for, when, and at which parameters."""

    fitted: FittedModel
    cohort: Cohort
    landmarks: Array  # (n,)
    times: Array  # (n, T)
    centres: Sequence[Array]  # the prediction is the mean over these xs: the estimate, or posterior draws
    draws: Sequence[Array]  # the xs behind the intervals; none for no intervals
    probabilities: Array  # of the draws' quantiles: usually the two ends of an interval
    seed: int | None
    progressbar: bool = False
    team: Team = field(default_factory=Threads)

    @classmethod
    def without_intervals(cls, fitted: FittedModel, cohort: Cohort, marks: Array, times: Array, x: Array) -> "Request":
        """A request for the predictions at one x."""
        return cls(fitted, cohort, marks, times, centres=[x], draws=[], probabilities=np.empty(0), seed=0)

    def select(self, chosen: Array) -> "Request":
        """The request for some of the subjects."""
        return replace(
            self, cohort=self.cohort.select(chosen), landmarks=self.landmarks[chosen], times=self.times[chosen]
        )

    @property
    def augmented(self) -> "Request":
        """The request for each subject in each latent class."""
        landmarks, times = (np.repeat(own, self.cohort.class_count, axis=0) for own in (self.landmarks, self.times))
        return replace(self, cohort=self.cohort.augmented, landmarks=landmarks, times=times)

    def with_area_parts(self, parts: int) -> "Request":
        """With the curves' areas cut into so many parts."""
        if parts == self.fitted.design.area_parts:
            return self
        return replace(self, fitted=replace(self.fitted, design=replace(self.fitted.design, area_parts=parts)))

    def without_onsets(self) -> "Request":
        """With each covariate that is the time of a later event set to ∞, as it is until the event comes."""
        cohort, names = self.cohort, self.fitted.follow_up.echoes.onsets
        columns, marks = cohort.spell_columns, self.landmarks[cohort.spells.subject]
        hidden = {name: columns[name].where(columns[name] <= marks, np.inf) for name in names if name in columns}
        return replace(self, cohort=replace(cohort, spell_columns=columns.assign(**hidden))) if hidden else self


def _times_ahead(times: ArrayLike | None, horizons: ArrayLike | None, landmarks: Array) -> Array:
    """Each subject's times, (n, T), from times on the clock or from distances past the landmark."""
    if (times is None) == (horizons is None):
        raise TypeError("Give either `times`, on the model's clock, or `horizons`, counted from the landmark.")
    values = np.atleast_1d(read_times("horizons", horizons) if times is None else read_times("times", times))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` and `horizons` take one finite number or a flat list of them.")
    require_size(len(values), "times")
    return values + landmarks[:, None] * (times is None)


def read_request(
    results: Results,
    tables: tuple[Any, Any],
    landmark: Any,
    times: tuple[Any, Any],
    draws: int,
    level: float,
    source: Source,
    seed: int | None,
) -> Request:
    """Read a call for predictions: `tables` are visits and subjects, and `times` are times and horizons."""
    fitted = results.fitted
    if is_own := tables[0] is None and tables[1] is None:
        own = results.cohort
        marks = snap(landmarks(landmark, own.ids), fitted.event_times)
        cohort = as_of(fitted.design.formulas, own, marks)
        if (marks < own.exit).any():
            fitted.follow_up.echoes.require_no_outcomes(fitted.design.kinds)
    else:
        cohort, marks = read_histories(fitted, *tables, landmark)
        fitted.truncation.check_first_state(cohort, fitted.design.formulas)
    centres, xs = source.draws(require_count("draws", draws, 0), seed)
    request = Request(
        fitted,
        cohort,
        marks,
        _times_ahead(*times, marks),
        centres,
        xs,
        tails(level),
        seed,
        results.progressbar,
        results.team,
    )
    return request.without_onsets() if is_own else request
