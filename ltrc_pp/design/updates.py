"""Finding covariates that events update, such as a count of the earlier ones or the time of the last."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded

FEWEST = 5  # changes or events, with fewer of which a likeness may be chance
MOST = 0.9  # the share of them for which it must hold, since records have slips
# Events fall between visits in any case, so their falling where a covariate changes must be rarer than this by chance.
UNLIKELY = 1e-4


class Steps(NamedTuple):
    """A covariate from each of a subject's records to the next."""

    before: Array  # (steps,)
    after: Array  # (steps,)
    events: Array  # (steps, causes) the number that came with the step
    so_far: Array  # (steps, causes) the number by its end
    chance: Array  # (steps, causes) of an event with the step, if the two are unrelated

    @property
    def changed(self) -> Array:
        """Marks the steps in which the covariate changes."""
        return self.before != self.after


def updating_causes(cohort: Cohort, name: str) -> list[int]:
    """The causes whose events change a covariate; none if it goes its own way."""
    steps_of = _in_visits if name in cohort.carried else _in_rows
    readings = list(steps_of(cohort, name))
    causes = list(range(len(cohort.processes)))
    alone = []  # the causes whose events update it by themselves
    for cause in causes:
        if any(_follows(steps, [cause]) for steps in readings):
            alone.append(cause)
    for steps in readings:
        if _follows(steps, causes):
            # One cause's events may go with most changes, and another's with the rest.
            unexplained = steps.changed & ~steps.events[:, alone].any(axis=1)
            return [cause for cause in causes if cause in alone or steps.events[unexplained, cause].any()]
    return alone


def _follows(steps: Steps, causes: list[int]) -> bool:
    """Whether the events of some causes, taken together, update the covariate."""
    events = steps.events[:, causes].sum(axis=1)
    if not events[steps.changed].any():
        return False
    so_far = steps.so_far[:, causes].sum(axis=1)
    changes_only_at_events = not steps.changed[events == 0].any()
    if changes_only_at_events and _is_ruled(steps, events, so_far):
        return True
    # A count over the past year only rises at events, and falls in between.
    chance = 1 - np.prod(1 - steps.chance[:, causes], axis=1)
    rises = steps.after > steps.before
    falls = steps.after < steps.before
    return any(_coincide(events[changes] > 0, chance[changes]) for changes in (steps.changed, rises, falls))


def _is_ruled(steps: Steps, events: Array, so_far: Array) -> bool:
    """Whether a rule gives what each event does to the covariate, which shows however few the events are."""
    # Where nearly all visits have an event between them, a covariate that always changes does so at events too.
    if steps.chance.any() and np.mean(events > 0) > MOST:
        return _determines(so_far, steps.after) or np.array_equal(steps.after - steps.before, events)
    before = steps.before[events > 0]
    changed = steps.changed[events > 0]
    # A capped count that begins from a history before entry changes until it reaches its cap.
    is_capped = len(np.unique(before)) <= FEWEST and _determines(before, changed)
    return bool(changed.all()) or is_capped or _determines(so_far, steps.after)


def _determines(inputs: Array, outputs: Array) -> bool:
    """Whether equal inputs always go with equal outputs."""
    return bool(pd.Series(outputs).groupby(inputs).nunique().max() == 1)


def _coincide(with_event: Array, chance: Array) -> bool:
    """Whether so many of some changes came with an event that it is no accident."""
    if len(with_event) < FEWEST or with_event.mean() < MOST:
        return False
    # The binomial chance of at least so many.
    p_value = special.bdtrc(with_event.sum() - 1, len(with_event), chance.mean())
    return bool(p_value < UNLIKELY)


def _in_rows(cohort: Cohort, name: str) -> Iterator[Steps]:
    """The steps between start-stop rows. A count may rise as a pause begins or as it ends, so both are tried."""
    spells = cohort.spells
    values = encoded(cohort.spell_columns[name])
    all_rows = np.arange(len(spells))
    unpaused_rows = np.flatnonzero(~cohort.history.paused.any(axis=1))
    for rows in (all_rows, unpaused_rows):
        same_subject = np.diff(spells.subject[rows]) == 0
        earlier = rows[:-1][same_subject]
        later = rows[1:][same_subject]
        so_far = _events_by(cohort, spells.subject[later], spells.start[later], side="right")
        events = so_far - _events_by(cohort, spells.subject[later], spells.stop[earlier], side="left")
        yield Steps(values[earlier], values[later], events=events, so_far=so_far, chance=np.zeros(events.shape))


def _in_visits(cohort: Cohort, name: str) -> Iterator[Steps]:
    """The steps between visits. One at the very time of an event may count it or not, so both are tried."""
    recorded = cohort.visit_columns[name].notna().to_numpy()
    values = encoded(cohort.visit_columns[name])[recorded]
    subject = cohort.visit_subject[recorded]
    time = cohort.visit_time[recorded]
    later = np.flatnonzero(np.diff(subject) == 0) + 1
    earlier = later - 1

    # The chance that one of a subject's events would fall between two visits, were they spread evenly over follow-up.
    totals = np.transpose([process.counts(len(cohort)) for process in cohort.processes])
    followed = np.maximum(cohort.exit - cohort.entry, np.finfo(float).eps)
    share = (time[later] - time[earlier]) / followed[subject[later]]
    chance = 1 - (1 - np.minimum(share, 1))[:, None] ** totals[subject[later]]
    for side in ("right", "left"):
        so_far = _events_by(cohort, subject, time, side)
        events = so_far[later] - so_far[earlier]
        yield Steps(values[earlier], values[later], events=events, so_far=so_far[later], chance=chance)


def _events_by(cohort: Cohort, subject: Array, time: Array, side: Literal["left", "right"]) -> Array:
    """Each cause's number of events that had been seen of some subjects by some times: (times, causes)."""
    counts = []
    for process in cohort.processes:
        seen = np.sort(pairs(process.subject, process.seen_at))
        of_earlier_subjects = np.searchsorted(seen.real, subject)
        counts.append(np.searchsorted(seen, pairs(subject, time), side) - of_earlier_subjects)
    return np.transpose(counts)
