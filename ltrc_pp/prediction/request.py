"""Reading and checking a user's call for predictions."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.parts import check_parts, differs_by_part, in_order_of_labels, most_parts
from ltrc_pp.data.times import read_times, rounding, snap
from ltrc_pp.errors import DataError, DataWarning, counted, require_count, require_size, some, warn
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.estimates import tails
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Source
from ltrc_pp.parallel import Team, Threads
from ltrc_pp.prediction.landmarks import as_of, without_later_classes
from ltrc_pp.prediction.new_subjects import read_follow_up, read_histories, read_landmarks
from ltrc_pp.prediction.workings import Working, Workings


class Needs(NamedTuple):
    """What a prediction reads of the serial processes and the parts' effects, besides what the subjects' pasts do."""

    paths: tuple[MarkerTerm, ...] = ()  # at its times
    hazards_beyond: float | None = 0.0  # how far past its last time it needs the hazards; None if not at all
    is_hazard: bool = False  # whether it is of the hazards at its times themselves, and not of their sums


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
    needs: Needs = field(default_factory=Needs)
    is_net: bool = False  # whether the hazards have no background from the landmark on
    workings: Workings | None = None  # passed on to any request that is made of this one, for the same fit and cohort

    def __post_init__(self) -> None:
        if self.workings is None or not self.workings.are_of(self.fitted, self.cohort):
            object.__setattr__(self, "workings", Workings(self.fitted, self.cohort))

    def once(self, key: Hashable, work_out: Callable[[], Working]) -> Working:
        """Something that depends on the fit, the cohort and the key alone; see `Workings`."""
        assert self.workings is not None
        return self.workings.once(key, work_out)

    @classmethod
    def without_intervals(
        cls, fitted: FittedModel, cohort: Cohort, *, landmarks: Array, times: Array, x: Array, parts: int = 1
    ) -> "Request":
        """A request for the predictions at one x, with room in b for at least so many `parts`."""
        check_parts(cohort, fitted.design.formulas, fitted.design.part_covariates)
        fitted = _with_room_for_parts(fitted, max(most_parts(cohort), parts))
        return cls(fitted, cohort, landmarks, times, centres=[x], draws=[], probabilities=np.empty(0), seed=0)

    @property
    def mean_centre(self) -> Array:
        """The one x at which the points are placed and the settings are chosen."""
        return np.mean(self.centres, axis=0)

    def select(self, chosen: Array) -> "Request":
        """The request for some of the subjects."""
        return replace(
            self, cohort=self.cohort.select(chosen), landmarks=self.landmarks[chosen], times=self.times[chosen]
        )

    def for_each_part(self, marker: int) -> "Request":
        """With each subject once for each of their parts, if a trajectory differs between those."""
        if not differs_by_part(self.cohort, self.fitted.design.formulas, marker):
            return self
        parts = self.cohort.parts
        order = in_order_of_labels(self.cohort)
        repeated = self.select(parts.subject[order])
        return replace(repeated, cohort=replace(repeated.cohort, focus=parts.slot[order]))

    @property
    def augmented(self) -> "Request":
        """The request for each subject in each latent class."""
        classes = self.cohort.class_count
        cohort = self.cohort.augmented
        return replace(
            self,
            cohort=cohort,
            workings=self.once("augmented", lambda: Workings(self.fitted, cohort)),
            landmarks=np.repeat(self.landmarks, classes, axis=0),
            times=np.repeat(self.times, classes, axis=0),
        )

    def with_area_parts(self, parts: int) -> "Request":
        """With the curves' areas cut into so many parts."""
        if parts == self.fitted.design.area_parts:
            return self
        design = replace(self.fitted.design, area_parts=parts)
        return replace(self, fitted=replace(self.fitted, design=design))

    def without_onsets(self) -> "Request":
        """With each covariate that is the time of a later event set to ∞, as it is until the event comes."""
        columns = self.cohort.spell_columns
        onsets = [name for name in self.fitted.follow_up.echoes.onsets if name in columns]
        if not onsets:
            return self
        landmark_of_row = self.landmarks[self.cohort.spells.subject]
        known = {name: columns[name].where(columns[name] <= landmark_of_row, np.inf) for name in onsets}
        return replace(self, cohort=replace(self.cohort, spell_columns=columns.assign(**known)))


def read_request(
    results: Results,
    tables: tuple[Any, Any],
    landmark: Any,
    times: tuple[Any, Any],
    draws: int,
    level: float,
    source: Source,
    seed: int | None,
    choose: Callable[[pd.Index], Array] | None = None,
) -> Request:
    """Read a call for predictions: `tables` are visits and subjects, and `times` are times and horizons.

    If only some of the subjects are wanted, `choose` gives their places among the ids.
    """
    fitted = results.fitted
    visits, subjects = tables
    is_for_fitted_subjects = visits is None and subjects is None
    cohort, landmarks = _histories(results, visits, subjects, landmark)
    if choose is not None:
        chosen = choose(cohort.ids)
        cohort = cohort.select(chosen)
        landmarks = landmarks[chosen]
    if cohort.seen_states is not None:
        cohort, landmarks = _examined_by_landmark(cohort, landmarks)
    check_parts(cohort, fitted.design.formulas, fitted.design.part_covariates)
    centres, drawn_xs = source.draws(require_count("draws", draws, 0), seed)
    request = Request(
        fitted=_with_room_for_parts(fitted, most_parts(cohort)),
        cohort=cohort,
        landmarks=landmarks,
        times=_times_ahead(*times, landmarks),
        centres=centres,
        draws=drawn_xs,
        probabilities=tails(level),
        seed=seed,
        progressbar=results.progressbar,
        team=results.team,
    )
    return request.without_onsets() if is_for_fitted_subjects else request


def request_for_examinations(results: Results, visits: Any, subjects: Any, landmark: Any) -> Request:
    """A request at the estimates, for all that was seen of some subjects, or for what was known at a landmark."""
    fitted = results.fitted
    if landmark is not None:
        cohort, _ = _examined_by_landmark(*_histories(results, visits, subjects, landmark))
    elif visits is None and subjects is None:
        cohort = results.cohort
    else:
        cohort = read_follow_up(fitted, visits, subjects)
        fitted.truncation.check_first_state(cohort, fitted.design.formulas)
    request = Request.without_intervals(fitted, cohort, landmarks=cohort.exit, times=cohort.exit[:, None], x=fitted.x)
    return replace(request, progressbar=results.progressbar, team=results.team)


def _histories(results: Results, visits: Any, subjects: Any, landmark: Any) -> tuple[Cohort, Array]:
    """The subjects of some tables, or else the fitted ones, as they were known at their landmarks; and those."""
    if visits is None and subjects is None:
        return _fitted_histories(results, landmark)
    fitted = results.fitted
    cohort, landmarks = read_histories(fitted, visits, subjects, landmark)
    fitted.truncation.check_first_state(cohort, fitted.design.formulas)
    return cohort, landmarks


def _examined_by_landmark(cohort: Cohort, landmarks: Array) -> tuple[Cohort, Array]:
    """Leave out those whose first examination is still to come, since nothing is known of their state."""
    is_unexamined = cohort.entry > landmarks + rounding(landmarks)
    if not is_unexamined.any():
        return cohort, landmarks
    fault = f"no state is known by the landmark (ids {some(cohort.ids[is_unexamined])})"
    advice = "Give a landmark at or after their first examination, or one for each id."
    if is_unexamined.all():
        raise DataError(f"There is nobody to predict for, as {fault}. {advice}")
    warn(f"Left out: {counted(is_unexamined.sum(), 'subject')} of whom {fault}. {advice}", DataWarning)
    kept = np.flatnonzero(~is_unexamined)
    return cohort.select(kept), landmarks[kept]


def _with_room_for_parts(fitted: FittedModel, parts: int) -> FittedModel:
    """The fit, with a place in b for so many parts of a subject."""
    if not fitted.design.formulas.part:
        return fitted
    return fitted.sampled_as(fitted.design.with_sampling(parts=parts))


def _fitted_histories(results: Results, landmark: Any) -> tuple[Cohort, Array]:
    """The fitted subjects as a cohort whose follow-up ends at the landmark, and each subject's landmark."""
    fitted = results.fitted
    landmarks = snap(read_landmarks(landmark, results.cohort.ids), fitted.event_times)
    cohort = without_later_classes(fitted, results.cohort, landmarks)
    cohort = as_of(fitted.design.formulas, cohort, landmarks)
    if (landmarks < results.cohort.exit).any():
        fitted.follow_up.echoes.require_no_outcomes(fitted.design.kinds)
    return cohort, landmarks


def _times_ahead(times: ArrayLike | None, horizons: ArrayLike | None, landmarks: Array) -> Array:
    """Each subject's times, (n, T), from times on the clock or from distances past the landmark."""
    if (times is None) == (horizons is None):
        raise TypeError("Give either `times`, on the model's clock, or `horizons`, counted from the landmark.")
    if times is None:
        values = np.atleast_1d(read_times("horizons", horizons))
        counted_from = landmarks
    else:
        values = np.atleast_1d(read_times("times", times))
        counted_from = np.zeros(len(landmarks))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` and `horizons` take one finite number or a flat list of them.")
    require_size(len(values), "times")
    return values + counted_from[:, None]
