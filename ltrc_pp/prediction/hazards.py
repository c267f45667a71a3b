"""Each cause's hazard over some subjects' periods, for any parameters and random effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.conditioning import CachedParameters, Conditioning
from ltrc_pp.prediction.cumulative import Exposure, expose
from ltrc_pp.prediction.periods import Periods, whole_ticks
from ltrc_pp.prediction.sojourns import Clock

# A cumulative hazard under which the event is certain. It stands for any larger one.
_CERTAIN = 1e6
# A larger η is taken as this, so that exp(η) stays finite.
_GREATEST_LOG_RISK = 200
# How early a lookup of Λ meets a jump, to allow for rounding, as a share of the span of follow-up.
LOOKUP_SLACK = 1e-9


class Intervals(NamedTuple):
    """Some intervals of time for each subject."""

    start: Array  # (n, ·)
    stop: Array  # (n, ·)


def capped_risk(log_risk: Array) -> Array:
    """exp(η), kept finite."""
    return np.exp(np.fmin(log_risk, _GREATEST_LOG_RISK))


def exposure_to(
    fitted: FittedModel,
    cohort: Cohort,
    cause: int,
    spells: Spells,
    *,
    ill: bool,
    resolution: Resolution,
    periods: int = 1,
) -> Exposure:
    """One cause's rows on intervals, in groups of `periods`, for someone who is `ill` with its illness, or is not."""
    design = fitted.design
    design_when_ill = replace(design, causes=tuple(cause_design.when_ill for cause_design in design.causes))
    exposure = expose(
        replace(fitted, design=design_when_ill),
        cohort,
        spells,
        unit=np.arange(len(spells)),
        count=len(spells) // periods,
        periods=periods,
        resolution=resolution,
        causes=[cause],
    )
    is_after_illness = design.causes[cause].after  # by column
    if ill or not any(is_after_illness):
        return exposure
    rows, slots = exposure.causes[cause]
    rows_when_well = rows._replace(covariates=np.where(is_after_illness, 0.0, rows.covariates))
    return replace(exposure, causes={cause: (rows_when_well, slots)})


def baseline_lookup(
    fitted: FittedModel, cause: int, parameters: Sequence[CachedParameters], *, longest: float, table_size: int
) -> Callable[[Array, Array], Array]:
    """(strata (m, 1), times on a cause's clock (m, ·)) → Λ under each of the parameters, from a table of times."""
    baselines = fitted.design.causes[cause].baselines
    event_times = fitted.grid.times_of(cause)
    times = reduce(np.union1d, [baseline.table_times(event_times, longest, table_size) for baseline in baselines])

    def tabulate(x: Array) -> Array:
        return np.array([fitted.centred_hazard(x, times, cause, stratum) for stratum in range(len(baselines))])

    tables = [cached.once((cause, longest, table_size), tabulate) for cached in parameters]
    return baselines[0].lookup(times, np.stack(tables, axis=2), LOOKUP_SLACK * fitted.design.time_scale)


class IntervalHazard:
    """H of one cause over some intervals, for someone who is `ill` with its illness throughout, or never."""

    def __init__(
        self,
        fitted: FittedModel,
        cohort: Cohort,
        cause: int,
        intervals: Intervals,
        *,
        ill: bool,
        resolution: Resolution,
    ) -> None:
        subject_count, per_subject = intervals.start.shape
        subject = np.repeat(np.arange(subject_count), per_subject)
        spells = Spells(subject, intervals.start.ravel(), intervals.stop.ravel())
        self.exposure = exposure_to(fitted, cohort, cause, spells, ill=ill, resolution=resolution, periods=per_subject)

    def __call__(self, subjects: Array, given: Conditioning) -> Array:
        """H for some subjects: (n, ·, Q)."""
        return np.maximum(np.fmin(given.hazards(self.exposure, subjects), _CERTAIN), 0)


class _SortedEnds(NamedTuple):
    """Each subject's edges and times in one rising order."""

    times: Array  # (n, 1 + P + T)
    of_start: Array  # (n, P + T) the place of each period's start among those
    of_stop: Array  # (n, P + T) and that of its stop


class Hazards:
    """The hazards over the periods. The rows of each cause are only laid out once it is asked for."""

    def __init__(
        self, fitted: FittedModel, cohort: Cohort, periods: Periods, resolution: Resolution, table_size: int
    ) -> None:
        self.fitted = fitted
        self.cohort = cohort
        self.periods = periods
        self.resolution = resolution
        self.table_size = table_size  # a smooth Λ on a clock is interpolated among so many times
        self._between_ends: dict[tuple[int, bool], IntervalHazard] = {}
        self._middle_rows: dict[tuple[int, float], Rows] = {}

    def summed(self, cause: int, ill: bool, subjects: Array, given: Conditioning) -> Array:
        """H in each period (n, P + T, Q), with any clock running on from where it stood at the first edge."""
        ends = self._ends
        pieces = self._hazard_between_ends(cause, ill)(subjects, given)
        cumulative = np.zeros((len(subjects), ends.times.shape[1], pieces.shape[2]))
        np.cumsum(pieces, axis=1, out=cumulative[:, 1:])

        row = np.arange(len(subjects))[:, None]
        at_stops = cumulative[row, ends.of_stop[subjects]]
        if not self.periods.count:  # then every period starts at the first edge
            return at_stops
        return at_stops - cumulative[row, ends.of_start[subjects]]

    def clock(self, cause: int, tick: float, subjects: Array, given: Conditioning) -> Clock:
        """The hazard of a cause whose clock starts anew."""
        fitted = self.fitted
        log_risks = given.log_risks(fitted, cause, self._rows_at_middles(cause, tick), subjects)

        just_after_exit = np.nextafter(self.cohort.exit[subjects], np.inf)
        stratum = strata_at(fitted.design, fitted.design.causes[cause], self.cohort, subjects, just_after_exit)
        lookup = baseline_lookup(
            fitted,
            cause,
            given.parameters,
            longest=np.max(self.periods.times - self.periods.edges[:, :1]) or 1.0,
            table_size=self.table_size,
        )

        def baseline(chosen: Array, ages: Array) -> Array:
            return lookup(stratum[chosen, None], ages)

        return Clock(rate=capped_risk(log_risks), baseline=baseline)

    @cached_property
    def _ends(self) -> _SortedEnds:
        ends = np.hstack([self.periods.edges, self.periods.times])
        order = np.argsort(ends, axis=1, kind="stable")
        rank = np.argsort(order, axis=1)
        return _SortedEnds(
            times=np.take_along_axis(ends, order, axis=1),
            of_start=np.take_along_axis(rank, self.periods.origin, axis=1),
            of_stop=rank[:, 1:],
        )

    def _hazard_between_ends(self, cause: int, ill: bool) -> IntervalHazard:
        """H from each of the sorted ends to the next."""
        if (cause, ill) not in self._between_ends:
            intervals = Intervals(start=self._ends.times[:, :-1], stop=self._ends.times[:, 1:])
            self._between_ends[cause, ill] = IntervalHazard(
                self.fitted, self.cohort, cause, intervals, ill=ill, resolution=self.resolution
            )
        return self._between_ends[cause, ill]

    def _rows_at_middles(self, cause: int, tick: float) -> Rows:
        """The rows in the middle of each period, or of its ticks."""
        if (cause, tick) not in self._middle_rows:
            design = self.fitted.design
            start = self.periods.start
            stop = self.periods.stop
            middle = np.minimum((whole_ticks(start, tick) + whole_ticks(stop, tick) + tick) / 2, stop)
            # The covariates of a row hold just after its start, which may be the landmark.
            time = np.maximum(middle, np.nextafter(start, np.inf))
            subject = np.indices(time.shape)[0]
            self._middle_rows[cause, tick] = rows_at(design, design.causes[cause], self.cohort, subject, time)
        return self._middle_rows[cause, tick]
