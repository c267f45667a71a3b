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
    """Some visits."""

    subject: Array
    time: Array
    source: Array  # the real visit that each one copies
    lent: Array  # whether that was another subject's


def longest_follow_up(cohort: Cohort) -> Array:
    """The latest time to which each subject can be followed. Nobody outlasts the real cohort."""
    longest = np.minimum(cohort.entry + np.max(cohort.exit - cohort.entry), cohort.exit.max())
    return np.where(cohort.ending >= 0, np.maximum(longest, cohort.exit), cohort.exit)


def draw_schedule(cohort: Cohort, rng: np.random.Generator) -> tuple[Array, Schedule]:
    """Each subject's censoring time, and all of their own and their lent visits, in no order."""
    length, count = cohort.exit - cohort.entry, len(cohort.visit_time)
    ranks = pairs(length, cohort.ending < 0)  # of two who leave at once, the censored one leaves later
    order = np.argsort(ranks)
    totals, later = np.append(0.0, np.cumsum(cohort.weights[order])), np.searchsorted(ranks[order], ranks, side="right")
    keys = pairs(cohort.visit_subject, cohort.visit_time - cohort.entry[cohort.visit_subject])
    parts = [Schedule(cohort.visit_subject, cohort.visit_time, np.arange(count), np.zeros(count, bool))]
    lender, stop = np.arange(len(cohort)), cohort.exit.copy()
    while len(going := np.flatnonzero((cohort.ending[lender] >= 0) & (totals[later[lender]] < totals[-1]))):
        reached = length[lender[going]]
        drawn = rng.uniform(totals[later[lender[going]]], totals[-1])
        lender[going] = order[np.minimum(np.searchsorted(totals, drawn, side="right"), len(order)) - 1]
        first, last = (
            np.searchsorted(keys, pairs(lender[going], edge), side="right") for edge in (reached, length[lender[going]])
        )
        own, place = expand(last - first)
        source = first[own] + place
        parts.append(
            Schedule(going[own], cohort.entry[going[own]] + keys.imag[source], source, np.ones(len(own), bool))
        )
        stop[going] = np.maximum(cohort.entry[going] + length[lender[going]], cohort.exit[going])
    return np.minimum(stop, longest_follow_up(cohort)), Schedule(*map(np.concatenate, zip(*parts)))


def until_ending(cohort: Cohort, visits: Schedule, stop: Array, event_time: Array, cause: Array) -> Schedule:
    """Those of the visits that take place, given each subject's censoring and their final event, if any."""
    kept = visits.time <= np.minimum(stop, event_time)[visits.subject]
    if (later_on := cohort.visit_time > cohort.exit[cohort.visit_subject]).any():
        goes_on = (event_time > stop) | np.isin(cause, cohort.ending[cohort.visit_subject[later_on]])
        np.maximum.at(last_seen := cohort.exit.copy(), cohort.visit_subject, cohort.visit_time)
        kept = np.where(visits.lent, kept & (visits.time > last_seen[visits.subject]), kept | goes_on[visits.subject])
    visits = take(visits, kept)
    return take(visits, np.lexsort((visits.time, visits.subject)))
