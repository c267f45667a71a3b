"""When each subject would have been seen, and censored, had their event come at another time.

The censored keep their own visits and exit. Whoever had an event goes on with the visits of someone who was followed
for longer, and so on until one of those was censored. That draws the censoring time from the reverse Kaplan-Meier curve
of the time since entry (Efron's redistribution to the right).

If visits after exit were kept, an event of a cause that they follow does not end the subject's own visits.
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs, take
from ltrc_pp.data.cohort import Cohort


class Schedule(NamedTuple):
    """The visits of a drawn cohort, with one value for each."""

    subject: Array
    time: Array
    source: Array  # the real visit that each one copies
    lent: Array  # whether that was another subject's


def longest_follow_up(cohort: Cohort) -> Array:
    """The latest time to which each subject can be followed. Nobody outlasts the real cohort."""
    longest_stay = np.max(cohort.exit - cohort.entry)
    latest = np.minimum(cohort.entry + longest_stay, cohort.exit.max())
    had_event = cohort.ending >= 0
    return np.where(had_event, np.maximum(latest, cohort.exit), cohort.exit)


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
        return Schedule(subject, time, source, lent=np.ones(len(source), bool))


def draw_schedule(cohort: Cohort, rng: np.random.Generator) -> tuple[Array, Schedule]:
    """Each subject's censoring time, and all of their own and their lent visits, in no order."""
    lenders = _Lenders(cohort)
    visit_count = len(cohort.visit_time)
    real = Schedule(
        cohort.visit_subject, cohort.visit_time, source=np.arange(visit_count), lent=np.zeros(visit_count, bool)
    )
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
    visits = take(visits, takes_place)
    return take(visits, np.lexsort((visits.time, visits.subject)))
