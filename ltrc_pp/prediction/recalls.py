"""When a drawn subject is called back, in a study whose schedule depends on the last reading.

They take the gap that followed a real record with the same reading at a like time, with the visits in it, or leave if
that record was the last. A gap that the entry into an exact state cut short gives way to a longer one, and so on until
one is complete. That draws its length from the Kaplan-Meier curve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.examinations import NO_EXAMINATION
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.times import rounding, tie
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.prediction.gaps import Gaps
from ltrc_pp.prediction.schedules import Schedule, latest_exit, of_own_parts

# The real records of one reading are split by their times into pools of at least so many.
_SMALLEST_POOL = 25


class Due(NamedTuple):
    """The next examinations of some subjects."""

    subject: Array
    time: Array
    real_code: Array  # of the one that each copies; `NO_EXAMINATION` if it copies none
    is_closing: Array  # whether it stands for the end of a follow-up


class _Pools:
    """Real gaps, halved again and again by the time since entry or by the time itself.

    Each split is on the clock that says more of how much follow-up is left, so that it ends as in the real study.
    """

    def __init__(self, clocks: Array, time_left: Array, members: Array) -> None:
        self.members = members
        self.halves: tuple[_Pools, _Pools] | None = None
        best_contrast = -1.0
        for clock, times in enumerate(clocks[:, members]):
            threshold = _middle(times)
            if threshold is None:
                continue
            is_early = times < threshold
            contrast = abs(time_left[members[is_early]].mean() - time_left[members[~is_early]].mean())
            if contrast > best_contrast:
                best_contrast = contrast
                self.clock = clock
                self.threshold = threshold
        if best_contrast >= 0:
            is_early = clocks[self.clock, members] < self.threshold
            self.halves = (_Pools(clocks, time_left, members[is_early]), _Pools(clocks, time_left, members[~is_early]))

    def sort(self, clocks: Array, rows: Array) -> list[tuple[Array, Array]]:
        """Some drawn records by their pools: the real gaps of each pool, and the rows that fall in it."""
        if not len(rows):
            return []
        if self.halves is None:
            return [(self.members, rows)]
        early, late = self.halves
        is_early = clocks[self.clock, rows] < self.threshold
        return early.sort(clocks, rows[is_early]) + late.sort(clocks, rows[~is_early])


def _middle(times: Array) -> float | None:
    """The time that splits some others most evenly, if it leaves a pool on each side."""
    distinct, counts = np.unique(times, return_counts=True)
    earlier = np.cumsum(counts)[:-1]
    smaller_side = np.minimum(earlier, len(times) - earlier)
    if smaller_side.max(initial=0) < _SMALLEST_POOL:
        return None
    place = smaller_side.argmax()
    return float(distinct[place : place + 2].mean())


class Recalls:
    """Lends the real cohort's gaps to drawn subjects."""

    def __init__(self, diagram: StateDiagram, cohort: Cohort, seen: SeenStates, gaps: Gaps) -> None:
        self.cohort = cohort
        self.seen = seen
        self.code_count = len(diagram.codes)
        self.limit = latest_exit(cohort)
        # Of a complete gap and a cut one of one length, the cut one would have ended later.
        self.gaps: Gaps = take(gaps, np.lexsort((gaps.is_cut, gaps.length)))
        records = seen.select(self.gaps.row)
        self.weights = cohort.weights[records.subject]

        clocks = np.array([tie(times) for times in self._clocks(records)])
        time_left = seen.time[seen.is_last][records.subject] - records.time
        kinds = self._kinds(records, seen.is_entry(diagram)[self.gaps.row])
        self.pools = {kind: _Pools(clocks, time_left, np.flatnonzero(kinds == kind)) for kind in np.unique(kinds)}
        self.pools_of_all = _Pools(clocks, time_left, np.arange(len(kinds)))  # for a reading that was never made

        # An examination that found a state which ends follow-up does not show whether it would have been the last.
        is_complete = ~self.gaps.is_last & ~self.gaps.is_cut
        self.shows_closing = is_complete & np.isin(self.gaps.row + 1, gaps.row)
        self.closes = np.isin(self.gaps.row + 1, gaps.row[gaps.is_last])

        visit_keys = pairs(cohort.visit_subject, cohort.visit_time)
        self.first_visit_at = np.searchsorted(visit_keys, pairs(seen.subject, seen.time - rounding(seen.time)))
        self.first_visit_after = np.searchsorted(
            visit_keys, pairs(seen.subject, seen.time + rounding(seen.time)), side="right"
        )

    def draw(self, latest: SeenStates, is_entry: Array, rng: np.random.Generator) -> tuple[Due, Schedule]:
        """The next examination of those who get one after their latest record, and their visits up to it."""
        drawn, chance_of_closing = self._draw_gaps(latest, is_entry, rng)
        gaps: Gaps = take(self.gaps, drawn)
        goes_on = np.minimum(gaps.length, self.limit[latest.subject] - latest.time) > rounding(latest.time)
        gaps = take(gaps, goes_on)
        latest = latest.select(goes_on)

        planned = latest.time + gaps.length
        time = np.minimum(planned, self.limit[latest.subject])
        is_brought_forward = planned > time + rounding(time)
        real_code = np.where(gaps.is_cut | is_brought_forward, NO_EXAMINATION, self.seen.code[gaps.row + 1])
        is_closing = is_brought_forward | (rng.random(len(time)) < chance_of_closing[goes_on])
        due = Due(latest.subject, time, real_code, is_closing)
        return due, self._lent_visits(gaps, latest.time, due)

    def own_visits(self) -> Schedule:
        """The real visits up to entry, and later ones at which a covariate changes, where nothing is measured."""
        cohort = self.cohort
        changes = np.concatenate([np.empty(0, complex), *(carried.keys for carried in cohort.carried.values())])
        is_early = np.arange(len(cohort.visit_time)) < self.first_visit_after[self.seen.is_first][cohort.visit_subject]
        source = np.flatnonzero(is_early | np.isin(pairs(cohort.visit_subject, cohort.visit_time), changes))
        visits = Schedule.copying(
            cohort, source, subject=cohort.visit_subject[source], time=cohort.visit_time[source], lent=False
        )
        return visits._replace(measures_part=is_early[source], measures_whole=is_early[source])

    def _clocks(self, records: SeenStates) -> Array:
        return np.array([records.time - self.cohort.entry[records.subject], records.time])

    def _kinds(self, records: SeenStates, is_entry: Array) -> Array:
        """A number for each reading, and another for the entry into each exact state."""
        return np.where(is_entry, records.code + self.code_count, records.code)

    def _draw_gaps(self, latest: SeenStates, is_entry: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A real gap for each record, and the chance that the examination at its end closes the follow-up."""
        clocks = self._clocks(latest)
        kinds = self._kinds(latest, is_entry)
        drawn = np.empty(len(kinds), int)
        share_closing = np.empty(len(kinds))
        for kind in np.unique(kinds):
            pools = self.pools.get(kind, self.pools_of_all)
            for members, rows in pools.sort(clocks, np.flatnonzero(kinds == kind)):
                chances = _redistributed(self.weights[members], self.gaps.is_cut[members])
                drawn[rows] = members[np.searchsorted(np.cumsum(chances)[:-1], rng.random(len(rows)), side="right")]
                shown = members[self.shows_closing[members]]
                share_closing[rows] = self.closes[shown].sum() / max(len(shown), 1)
        return drawn, np.where(self.shows_closing[drawn], self.closes[drawn], share_closing)

    def _lent_visits(self, gaps: Gaps, start: Array, due: Due) -> Schedule:
        """The real visits in each gap, as long after its new start."""
        first = np.minimum(self.first_visit_after[gaps.row], self.first_visit_at[gaps.row + 1])
        gap, place = expand(self.first_visit_after[gaps.row + 1] - first)
        source = first[gap] + place
        time = start[gap] + self.cohort.visit_time[source] - self.seen.time[gaps.row[gap]]
        is_at_end = source >= self.first_visit_at[gaps.row[gap] + 1]
        time = np.where(is_at_end, due.time[gap], time)
        lent = Schedule.copying(self.cohort, source, subject=due.subject[gap], time=time, lent=True)
        return of_own_parts(self.cohort, take(lent, is_at_end | (time < due.time[gap])))


def _redistributed(weights: Array, is_cut: Array) -> Array:
    """The chances of gaps in order of length, once each cut one but the longest has passed its weight to the right."""
    from_here_on = np.cumsum(weights[::-1])[::-1]
    passes_on = np.append(is_cut[:-1], False)
    growth = np.ones(len(weights))
    growth[passes_on] = from_here_on[passes_on] / from_here_on[np.flatnonzero(passes_on) + 1]
    return np.where(passes_on, 0.0, weights * np.cumprod(growth)) / from_here_on[0]


def with_latest_exits(cohort: Cohort) -> Cohort:
    """The cohort in which everyone is followed for as long as a drawn schedule can last."""
    return replace(cohort, spells=replace(cohort.spells, stop=latest_exit(cohort)))
