"""When each subject would have been seen, and censored, had their event come at another time.

The censored keep their own visits and exit. Whoever had an event goes on with the visits of someone who was followed
for longer, and so on until one of those was censored. That draws the censoring time from the reverse Kaplan-Meier curve
of the time since entry (Efron's redistribution to the right).

If visits after exit were kept, an event of a cause that they follow does not end the subject's own visits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs, rows_of_groups, take
from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.parts import parts_of_visits

OF_WHOLE = -1  # the slot of a visit that is of no part


class Schedule(NamedTuple):
    """The visits of a drawn cohort, with one value for each."""

    subject: Array
    time: Array
    source: Array  # the real visit that each one copies
    lent: Array  # whether that was another subject's, or at another time
    slot: Array  # that of the subject's own part which it is of, or `OF_WHOLE`
    measures_part: Array  # whether it takes its source's measurements of a part,
    measures_whole: Array  # and those of the whole subject

    @classmethod
    def copying(cls, cohort: Cohort, source: Array, *, subject: Array, time: Array, lent: bool) -> "Schedule":
        """Visits that are just like some real ones, but for whose they are and when."""
        slot = np.full(len(source), OF_WHOLE)
        if cohort.visit_part is not None:
            slot = np.where(cohort.visit_part[source] == NO_PART, OF_WHOLE, cohort.visit_slots[source])
        everywhere = np.ones(len(source), bool)
        are_lent = np.full(len(source), lent)
        return cls(subject, time, source, are_lent, slot, measures_part=everywhere, measures_whole=everywhere)


def latest_exit(cohort: Cohort) -> Array:
    """The time at which each subject would outlast the real cohort."""
    longest_stay = np.max(cohort.exit - cohort.entry)
    latest = np.minimum(cohort.entry + longest_stay, cohort.exit.max())
    return np.maximum(latest, cohort.exit)


def longest_follow_up(cohort: Cohort) -> Array:
    """The latest time to which each subject can be followed."""
    had_event = cohort.ending >= 0
    return np.where(had_event, latest_exit(cohort), cohort.exit)


class _Lenders:
    """The real subjects in order of how long they were followed, from whom visits are borrowed."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.length = cohort.exit - cohort.entry
        ranks = pairs(self.length, cohort.ending < 0)  # of two who leave at once, the censored one leaves later
        self.order = np.argsort(ranks)
        self.cumulative_weight = np.append(0.0, np.cumsum(cohort.weights[self.order]))
        self.total_weight = self.cumulative_weight[-1]
        # For each subject, the weight of all who were followed for no longer.
        self.weight_up_to = self.cumulative_weight[np.searchsorted(ranks[self.order], ranks, side="right")]
        self.visit_since_entry = cohort.visit_time - cohort.entry[cohort.visit_subject]
        self.visit_keys = pairs(cohort.visit_subject, self.visit_since_entry)

    def needs_successor(self, subjects: Array) -> Array:
        """Marks those who had an event, and than whom someone was followed for longer."""
        return (self.cohort.ending[subjects] >= 0) & (self.weight_up_to[subjects] < self.total_weight)

    def draw_successors(self, subjects: Array, rng: np.random.Generator) -> Array:
        """For each subject, one who was followed for longer, with chances in proportion to the weights."""
        drawn = rng.uniform(self.weight_up_to[subjects], self.total_weight)
        place = np.searchsorted(self.cumulative_weight, drawn, side="right")
        return self.order[np.minimum(place, len(self.order)) - 1]

    def lend(self, borrowers: Array, lenders: Array, after: Array) -> Schedule:
        """The lenders' visits from some time since entry to their exit, as long after the borrowers' entry."""
        first = np.searchsorted(self.visit_keys, pairs(lenders, after), side="right")
        last = np.searchsorted(self.visit_keys, pairs(lenders, self.length[lenders]), side="right")
        loan, place = expand(last - first)
        source = first[loan] + place
        subject = borrowers[loan]
        time = self.cohort.entry[subject] + self.visit_since_entry[source]
        return of_own_parts(self.cohort, Schedule.copying(self.cohort, source, subject=subject, time=time, lent=True))


def of_own_parts(cohort: Cohort, lent: Schedule) -> Schedule:
    """Lent visits as those of the borrowers' own parts, which take the lender's parts in turn as their patterns.

    What is measured of the whole subject is kept once, even on the row of a part that nothing takes as its pattern.
    """
    if cohort.visit_part is None:
        return lent
    own_count = cohort.part_counts[lent.subject]
    lender_count = np.maximum(cohort.part_counts[cohort.visit_subject[lent.source]], 1)
    is_of_part = (lent.slot != OF_WHOLE) & (own_count > 0)
    followers = np.where(is_of_part, np.ceil((own_count - lent.slot) / lender_count), 0).astype(int)
    row, copy = expand(np.maximum(followers, 1))
    slot = (lent.slot[row] + copy * lender_count[row]) % np.maximum(own_count[row], 1)
    copies: Schedule = take(lent, row)
    return copies._replace(
        slot=np.where(is_of_part[row], slot, OF_WHOLE), measures_part=followers[row] > 0, measures_whole=copy == 0
    )


def naming_every_part(cohort: Cohort, visits: Schedule) -> Schedule:
    """With a visit at entry, at which nothing is measured, for each part that would otherwise have none.

    The hazards read all of a subject's parts, even if follow-up ends before one is first seen.
    """
    if cohort.visit_part is None:
        return visits
    named_rows = np.flatnonzero(cohort.visit_part != NO_PART)
    parts, first = np.unique(parts_of_visits(cohort)[named_rows], return_index=True)
    visited = (cohort.parts.first[visits.subject] + visits.slot)[visits.slot != OF_WHOLE]
    source = named_rows[first[~np.isin(parts, visited)]]
    subject = cohort.visit_subject[source]
    nothing = np.zeros(len(source), bool)
    added = Schedule.copying(cohort, source, subject=subject, time=cohort.entry[subject], lent=True)
    added = added._replace(measures_part=nothing, measures_whole=nothing)
    return in_order_of_time(Schedule(*map(np.concatenate, zip(visits, added))))


def in_order_of_time(visits: Schedule) -> Schedule:
    """The visits by subject, and then by time."""
    return take(visits, np.lexsort((visits.time, visits.subject)))


def draw_schedule(cohort: Cohort, rng: np.random.Generator) -> tuple[Array, Schedule]:
    """Each subject's censoring time, and all of their own and their lent visits, in no order."""
    lenders = _Lenders(cohort)
    every_visit = np.arange(len(cohort.visit_time))
    real = Schedule.copying(cohort, every_visit, subject=cohort.visit_subject, time=cohort.visit_time, lent=False)
    parts = [real]
    lender = np.arange(len(cohort))  # whose follow-up each subject has last taken over
    stop = cohort.exit.copy()
    borrowers = np.flatnonzero(lenders.needs_successor(lender))
    while len(borrowers):
        followed_so_far = lenders.length[lender[borrowers]]
        successors = lenders.draw_successors(lender[borrowers], rng)
        parts.append(lenders.lend(borrowers, successors, after=followed_so_far))
        stop[borrowers] = np.maximum(cohort.entry[borrowers] + lenders.length[successors], cohort.exit[borrowers])
        lender[borrowers] = successors
        borrowers = np.flatnonzero(lenders.needs_successor(lender))
    visits = Schedule(*map(np.concatenate, zip(*parts)))
    return np.minimum(stop, longest_follow_up(cohort)), visits


def until_ending(cohort: Cohort, visits: Schedule, stop: Array, event_time: Array, cause: Array) -> Schedule:
    """Those of the visits that take place, given each subject's censoring and their final event, if any."""
    takes_place = visits.time <= np.minimum(stop, event_time)[visits.subject]
    is_after_exit = cohort.visit_time > cohort.exit[cohort.visit_subject]
    if is_after_exit.any():
        causes_followed = cohort.ending[cohort.visit_subject[is_after_exit]]
        visits_go_on = (event_time > stop) | np.isin(cause, causes_followed)
        last_seen = cohort.exit.copy()
        np.maximum.at(last_seen, cohort.visit_subject, cohort.visit_time)
        if_lent = takes_place & (visits.time > last_seen[visits.subject])
        if_real = takes_place | visits_go_on[visits.subject]
        takes_place = np.where(visits.lent, if_lent, if_real)
    return in_order_of_time(take(visits, takes_place))


def cause_of_visits(cohort: Cohort, recurrent: Sequence[int]) -> int | None:
    """The recurrent cause, if there is one, at whose events all visits during follow-up took place."""
    during = _is_during_follow_up(cohort, cohort.visit_subject, cohort.visit_time)
    visits = pairs(cohort.visit_subject[during], cohort.visit_time[during])
    for cause in recurrent:
        process = cohort.processes[cause]
        if len(visits) and np.isin(visits, pairs(process.subject, process.time)).all():
            return cause
    return None


def at_drawn_events(cohort: Cohort, drawn: Cohort, visits: Schedule, cause: int, rng: np.random.Generator) -> Schedule:
    """With the visits during follow-up at a cause's drawn events. Each copies those of some real event."""
    real = cohort.processes[cause]
    events = drawn.processes[cause]
    weights = cohort.weights[real.subject]
    copied = rng.choice(pairs(real.subject, real.time), len(events.time), p=weights / weights.sum())
    source, event = rows_of_groups(pairs(cohort.visit_subject, cohort.visit_time), copied)
    at_events = Schedule.copying(cohort, source, subject=events.subject[event], time=events.time[event], lent=True)
    others = take(visits, ~_is_during_follow_up(drawn, visits.subject, visits.time))
    return in_order_of_time(Schedule(*map(np.concatenate, zip(others, of_own_parts(cohort, at_events)))))


def _is_during_follow_up(cohort: Cohort, subject: Array, time: Array) -> Array:
    return (time > cohort.entry[subject]) & (time <= cohort.exit[subject])
