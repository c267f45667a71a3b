"""Each cause as a counting process: when its subjects were at risk, and when it happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap, tie
from ltrc_pp.formulas.hazards import CauseFormula, states_of


class History(NamedTuple):
    """What the rows of follow-up record. States are numbered as in `Formulas.states`, and any other is −1."""

    events: Array  # (rows, causes) whether the row ends in the event, at a known time
    paused: Array  # (rows, causes) whether the row is no time at risk, whatever the state
    state: Array  # (rows,)
    reached: Array  # (rows,) the state just after the row
    last_free: Array  # (rows, causes that are an `Interval`) the same on all of a subject's rows
    first_seen: Array  # likewise, and infinite if it was not seen


def single_events(events: Array, intervals: int = 0) -> History:
    """The history of rows (rows, causes) that have no states and no pauses, and on which no illness is seen."""
    nowhere, never = np.full(len(events), -1), np.full((len(events), intervals), np.inf)
    return History(events, np.zeros_like(events), nowhere, nowhere, never, never)


@dataclass(frozen=True)
class Course:
    """One cause's share of the follow-up."""

    at_risk: Spells  # all the time in which it may have been at risk
    subject: Array  # (events,) in order of subject and time
    time: Array  # (events,) the middle of its interval, if that is all that is known
    exact: Array  # (events,)
    resets: Array  # the (subject, time) keys from which the baseline's clock runs; none for the common clock
    doubt: Spells | None = None  # for each subject, when the illness that it is or depends on may have begun
    ill_from: Array | None = None  # (n,) after which that illness counts as there; infinite if it was not seen

    @property
    def sure(self) -> Spells:
        """The time at risk outside the `doubt`."""
        spells = self.at_risk.joined()
        if self.doubt is None:
            return spells
        both = Spells(*(np.repeat(each, 2) for each in (spells.subject, spells.start, spells.stop)))
        start, stop, later = self.doubt.start[both.subject], self.doubt.stop[both.subject], np.arange(len(both)) % 2
        return both.within(np.where(later, stop, -np.inf), np.where(later, np.inf, start))

    @property
    def unsure(self) -> Spells:
        """The time at risk inside the `doubt`."""
        if self.doubt is None:
            return self.at_risk.select(np.empty(0, int))
        spells = self.at_risk.joined()
        return spells.within(self.doubt.start[spells.subject], self.doubt.stop[spells.subject])

    @cached_property
    def breaks(self) -> Array:
        """The sorted (subject, time) keys just after which the hazard jumps because of an event."""
        if self.ill_from is None:
            return self.resets
        ill = np.flatnonzero(np.isfinite(self.ill_from))
        return pairs(ill, self.ill_from[ill])

    @cached_property
    def clock_time(self) -> Array:
        """The events' times on the baseline's clock."""
        return tie(self.time - self.zero(self.subject, self.time)) if len(self.resets) else self.time

    def zero(self, subject: Array, time: Array) -> Array:
        """When the baseline's clock last started, before each time."""
        return self.resets.imag[latest_before(self.resets, subject, time)] if len(self.resets) else np.zeros(len(time))

    def on_clock(self, spells: Spells, known: Array) -> Spells:
        """Intervals, none of which holds a reset, on the baseline's clock. Rounding cannot part them from `known`."""
        if not len(self.resets):
            return spells
        zero = self.zero(spells.subject, spells.stop)
        return Spells(
            spells.subject, *(snap(np.maximum(each - zero, 0), known) for each in (spells.start, spells.stop))
        )

    def from_clock(self, spells: Spells, time: Array) -> Array:
        """A time on the baseline's clock in each interval, as a time on the common clock in it."""
        if not len(self.resets):
            return time
        return np.clip(time + self.zero(spells.subject, spells.stop), np.nextafter(spells.start, np.inf), spells.stop)

    def counts(self, subjects: int) -> Array:
        """Each subject's number of events."""
        return np.bincount(self.subject, minlength=subjects)


def course_of(causes: Sequence[CauseFormula], index: int, spells: Spells, history: History) -> Course:
    """Read one cause's process off the rows."""
    cause = causes[index]
    if cause.outcome.kind == "Interval":
        return _interval(causes, cause.name, spells, history)
    exposed, ends, restarts = ~history.paused[:, index], history.events[:, index], history.events[:, index]
    if cause.outcome.kind == "Transition":
        exposed = exposed & np.isin(history.state, [states_of(causes).index(each) for each in cause.outcome.sources])
        restarts = history.reached != history.state
    resets = np.empty(0, complex)
    if cause.outcome.resets:
        entries = pairs(spells.subject, spells.start)[spells.is_first]
        resets = np.union1d(entries, pairs(spells.subject, spells.stop)[restarts])
    own = (spells.select(exposed), spells.subject[ends], spells.stop[ends], np.ones(ends.sum(), bool), resets)
    if not cause.illness:
        return Course(*own)
    illness = _interval(causes, cause.illness, spells, history)
    return Course(*own, illness.doubt, illness.ill_from)


def _interval(causes: Sequence[CauseFormula], name: str, spells: Spells, history: History) -> Course:
    place = [each.name for each in causes if each.outcome.kind == "Interval"].index(name)
    free, seen = (each[spells.is_first, place] for each in (history.last_free, history.first_seen))
    found = np.isfinite(seen)
    # What became of someone after their last visit only matters if it changes another hazard.
    matters = found | any(each.illness == name for each in causes)
    until = np.where(matters, np.maximum(np.minimum(seen, spells.stop[spells.is_last]), free), free)
    cases = np.flatnonzero(found)
    return Course(
        spells.within(-np.inf, until[spells.subject]),
        cases,
        (free + until)[cases] / 2,
        (free == seen)[cases],
        np.empty(0, complex),
        Spells(np.arange(len(free)), free, until),
        np.where(found, free, np.inf),
    )
