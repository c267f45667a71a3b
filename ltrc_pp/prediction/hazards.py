"""Each cause's hazard over some subjects' periods, for any parameters and random effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import relative_risk_at
from ltrc_pp.prediction.cumulative import Exposure, expose
from ltrc_pp.prediction.periods import Periods, whole_ticks
from ltrc_pp.prediction.sojourns import Clock

_CERTAIN = 1e6  # a sum of hazards that stands for any larger one


class Case:
    """One x, with what follows from it for all subjects alike."""

    def __init__(self, x: Array) -> None:
        self.x, self._known = x, dict[object, Array]()

    def once(self, key: object, compute: Callable[[Array], Array]) -> Array:
        """A function of x, computed on first use."""
        if key not in self._known:
            self._known[key] = compute(self.x)
        return self._known[key]


# One case with the frame and the points of b for some subjects, or several cases with one point each.
Cases = Sequence[tuple[Case, Array, Array]]


def exposure_to(
    fitted: FittedModel, cohort: Cohort, cause: int, ill: bool, spells: Spells, each: int, rows: Resolution
) -> Exposure:
    """One cause's rows on intervals, in groups of `each`, for someone who is `ill` with its illness, or is not."""
    design, units = fitted.design, np.arange(len(spells))
    fitted = replace(fitted, design=replace(design, causes=tuple(own.when_ill for own in design.causes)))
    exposure = expose(fitted, cohort, spells, units, len(units) // each, each, rows, [cause])
    if ill or not any(after := design.causes[cause].after):
        return exposure
    own, slots = exposure.causes[cause]
    return replace(exposure, causes={cause: (own._replace(covariates=own.covariates * ~np.array(after)), slots)})


def baseline_lookup(
    fitted: FittedModel, cause: int, cases: Sequence[Case], longest: float, count: int
) -> Callable[[Array, Array], Array]:
    """(strata (m, 1), times on a cause's clock (m, ·)) → each case's Λ, from a table of about `count` times."""
    baselines = fitted.design.causes[cause].baselines
    times = reduce(np.union1d, (own.table_times(fitted.grid.times_of(cause), longest, count) for own in baselines))

    def tabulate(x: Array) -> Array:
        return np.array([fitted.centred_hazard(x, times, cause, own) for own in range(len(baselines))])

    values = np.stack([case.once((cause, longest, count), tabulate) for case in cases], axis=2)
    return baselines[0].lookup(times, values, 1e-9 * fitted.design.time_scale)


class Spent:
    """H of one cause over intervals (n, ·), for someone who is `ill` with its illness throughout, or never."""

    def __init__(
        self, fitted: FittedModel, cohort: Cohort, cause: int, ill: bool, limits: tuple[Array, Array], rows: Resolution
    ) -> None:
        count, each = limits[0].shape
        spells = Spells(np.repeat(np.arange(count), each), limits[0].ravel(), limits[1].ravel())
        self.exposure = exposure_to(fitted, cohort, cause, ill, spells, each, rows)

    def __call__(self, subjects: Array, cases: Cases) -> Array:
        """H for some subjects: (n, ·, Q)."""
        own = self.exposure
        parts = [own.hazards(case.x, case.once(self, own.weights), subjects, *b)[:, 0] for case, *b in cases]
        return np.maximum(np.fmin(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2), _CERTAIN), 0)


class Hazards:
    """The hazards over the periods. The rows of each cause are only laid out once it is asked for."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, periods: Periods, resolution: Resolution, table: int):
        self.fitted, self.cohort, self.periods = fitted, cohort, periods
        self.resolution, self.table = resolution, table  # a smooth Λ on a clock is interpolated among so many times
        self._spent: dict[tuple[int, bool], Spent] = {}
        self._rows: dict[tuple[int, float], Rows] = {}

    @cached_property
    def _ends(self) -> tuple[Array, Array, Array]:
        """All ends of periods in order, after the first edge, and where each period's start and stop are in those."""
        ends = np.hstack([self.periods.edges, self.periods.times])
        order = np.argsort(ends, axis=1, kind="stable")
        place = np.argsort(order, axis=1)
        first = np.take_along_axis(place, self.periods.origin, axis=1)
        return np.take_along_axis(ends, order, axis=1), first, place[:, 1:]

    def summed(self, cause: int, ill: bool, subjects: Array, cases: Cases) -> Array:
        """H in each period (n, P + T, Q), with any clock running on from where it stood at the first edge."""
        ends, first, last = self._ends
        if (cause, ill) not in self._spent:
            limits = ends[:, :-1], ends[:, 1:]
            self._spent[cause, ill] = Spent(self.fitted, self.cohort, cause, ill, limits, self.resolution)
        pieces, each = self._spent[cause, ill](subjects, cases), np.arange(len(subjects))[:, None]
        totals = np.zeros((len(subjects), ends.shape[1], pieces.shape[2]))
        np.cumsum(pieces, axis=1, out=totals[:, 1:])
        stops = totals[each, last[subjects]]
        return stops - totals[each, first[subjects]] if self.periods.count else stops

    def clock(self, cause: int, tick: float, subjects: Array, cases: Cases) -> Clock:
        """The hazard of a cause whose clock starts anew."""
        fitted, rows = self.fitted, take(self._at_middles(cause, tick), subjects)
        logs = [relative_risk_at(fitted.structure, cause, fitted.theta_at(case.x), rows, *b) for case, *b in cases]
        after = np.nextafter(self.cohort.exit[subjects], np.inf)
        stratum = strata_at(fitted.design, fitted.design.causes[cause], self.cohort, subjects, after)
        rate = np.exp(np.fmin(np.concatenate(logs, axis=2), 200))
        longest = np.max(self.periods.times - self.periods.edges[:, :1]) or 1.0
        lookup = baseline_lookup(fitted, cause, [case for case, *_ in cases], longest, self.table)
        return Clock(rate, lambda own, ages: lookup(stratum[own, None], ages))

    def _at_middles(self, cause: int, tick: float) -> Rows:
        """The rows in the middle of each period, or of its ticks."""
        if (cause, tick) not in self._rows:
            own, start, stop = self.fitted.design.causes[cause], self.periods.start, self.periods.stop
            middle = np.minimum((whole_ticks(start, tick) + whole_ticks(stop, tick) + tick) / 2, stop)
            # The covariates of a row hold just after its start, which may be the landmark.
            time = np.maximum(middle, np.nextafter(start, np.inf))
            self._rows[cause, tick] = rows_at(self.fitted.design, own, self.cohort, np.indices(time.shape)[0], time)
        return self._rows[cause, tick]
