"""Reading and checking a user's call for predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_xs, require_same_effects
from ltrc_pp.data.checks import check_first_state
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.times import read_times, rounding, snap
from ltrc_pp.design.design import strata_at
from ltrc_pp.em.teams import Team, Threads
from ltrc_pp.errors import DataError, DataWarning, check_level, require_count, some, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.histories import landmarks, read_histories
from ltrc_pp.prediction.landmarks import as_of


@dataclass(frozen=True)
class Request:
    """Whom to predict for, when, and at which parameters."""

    fitted: FittedModel
    cohort: Cohort
    landmarks: Array  # (n,)
    times: Array  # (n, T)
    centres: Sequence[Array]  # the prediction is the mean over these xs: the estimate, or posterior draws
    draws: Sequence[Array]  # the xs behind the intervals; none for no intervals
    level: float
    seed: int | None
    progressbar: bool = False
    team: Team = field(default_factory=Threads)

    def select(self, chosen: Array) -> "Request":
        """The request for some of the subjects."""
        return replace(
            self, cohort=self.cohort.select(chosen), landmarks=self.landmarks[chosen], times=self.times[chosen]
        )


def _times_ahead(times: ArrayLike | None, horizons: ArrayLike | None, landmarks: Array) -> Array:
    """Each subject's times, (n, T), from times on the clock or from distances past the landmark."""
    if (times is None) == (horizons is None):
        raise TypeError("Give either `times`, on the model's clock, or `horizons`, counted from the landmark.")
    values = np.atleast_1d(read_times("horizons", horizons) if times is None else read_times("times", times))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` and `horizons` take one finite number or a flat list of them.")
    return values + landmarks[:, None] * (times is None)


def warn_outside_follow_up(request: Request) -> None:
    """Warn of a prediction over times at which the fit had nobody at risk in the subject's stratum."""
    fitted, cohort, marks = request.fitted, request.cohort, request.landmarks
    design, first, last = fitted.design, fitted.follow_up.first, request.times.max(axis=1)
    if (early := (marks < first - design.time_scale / 10) & (marks < cohort.entry)).any():
        warn(
            f"The landmark {marks[early].min():g} (ids {some(cohort.ids[early])}) is long before anyone in the fit "
            f"entered, at {first:g}, so no risk is counted until then. It must be on the clock of "
            f"'{design.formulas.time}', not the time since entry.",
            DataWarning,
        )
    for cause, course, ends in zip(design.causes, cohort.courses, fitted.follow_up.ends):
        at = np.arange(len(cohort)), np.maximum(last, marks)
        stratum, clock = strata_at(design, cause, cohort, *at), last - course.zero(*at)
        if cause.formula.outcome.resets and cause.formula.outcome.sources:  # its state may be still to come
            sources = list(map(design.formulas.states.index, cause.formula.outcome.sources))
            clock = np.where(np.isin(cohort.history.reached[cohort.spells.is_last], sources), clock, last - marks)
        if (past := (clock > (ends + rounding(ends))[stratum]) & (last > marks)).any():
            own = stratum[past][0]
            where = f" for '{cause.formula.name}' in stratum {cause.strata[own]}" if cause.strata[own] else ""
            where = where or f" for '{cause.formula.name}'" * (not design.formulas.is_single)
            where += ", on its own clock" * cause.formula.outcome.resets
            how = "stays flat there, so survival is overstated" if cause.is_step else "is extrapolated there"
            warn(
                f"Times up to {clock[past].max():g} (ids {some(cohort.ids[past])}) lie beyond the last event time and "
                f"the end of follow-up{where}, {ends[own]:g}. Λ {how}.",
                DataWarning,
            )
            return


def read_request(
    results: Results,
    tables: tuple[Any, Any],
    landmark: Any,
    times: tuple[Any, Any],
    draws: int,
    level: float,
    posterior: Any,
    seed: int | None,
) -> Request:
    """Read a call for predictions: `tables` are visits and subjects, and `times` are times and horizons."""
    fitted = results.fitted
    if tables[0] is None and tables[1] is None:
        own = results.cohort
        marks = snap(landmarks(landmark, own.ids), fitted.event_times)
        cohort = as_of(fitted.design.formulas, own, marks)
    else:
        cohort, marks = read_histories(fitted, *tables, landmark)
        if fitted.conditional:
            check_first_state(cohort, fitted.design.formulas)
    require_count("draws", draws, 0)
    if posterior is None:
        centres, xs = [fitted.x], results.parameter_draws(draws, seed)
    else:
        require_same_effects(fitted, posterior)
        centres = posterior_xs(fitted, posterior, draws or 200)
        xs = centres if draws else []
    return Request(
        fitted,
        cohort,
        marks,
        _times_ahead(*times, marks),
        centres,
        xs,
        check_level(level),
        seed,
        results.progressbar,
        results.team,
    )
