"""Each cause as a counting process: when its subjects were at risk, and when it happened."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap, tie


class History(NamedTuple):
    """What the rows of follow-up record. States are numbered as in `StateDiagram.recorded`, and any other is −1."""

    events: Array  # (rows, causes) whether the row ends in the event, at a known time
    paused: Array  # (rows, causes) whether the row is no time at risk, whatever the state
    state: Array  # (rows,)
    reached: Array  # (rows,) the state just after the row
    last_free: Array  # (rows, causes that are an `Interval`) the same on all of a subject's rows
    first_seen: Array  # likewise, and infinite if it was not seen


def single_events(events: Array, intervals: int = 0) -> History:
    """The history of rows (rows, causes) that have no states and no pauses, and on which no illness is seen."""
    no_state = np.full(len(events), -1)
    never = np.full((len(events), intervals), np.inf)
    return History(
        events=events, paused=np.zeros_like(events), state=no_state, reached=no_state, last_free=never, first_seen=never
    )


@dataclass(frozen=True)
class CountingProcess:
    """One cause's share of the follow-up."""

    at_risk: Spells  # all the time in which it may have been at risk
    subject: Array  # (events,) in order of subject and time
    time: Array  # (events,) the middle of its interval, if that is all that is known
    exact: Array  # (events,) whether its time is known
    resets: Array  # the (subject, time) keys from which the baseline's clock runs; none for the common clock

    @property
    def sure(self) -> Spells:
        """The time in which it is known to have been at risk, with a hazard that is known given b."""
        return self.at_risk.joined()

    @property
    def unsure(self) -> Spells:
        """The rest of the time at risk."""
        return self.at_risk.select(np.empty(0, int))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The earliest and the latest time that each event can have had, on the baseline's clock."""
        return self.clock_time, self.clock_time

    @property
    def known_at_risk(self) -> Spells:
        """The time in which its event is known not to have come yet, whatever its hazard depends on."""
        return self.at_risk

    @property
    def probably_at_risk(self) -> Spells:
        """The time that a crude rate is taken over."""
        return self.at_risk.within(-np.inf, np.inf)

    def crude_count(self, weights: Array) -> float:
        """The events of that rate, for subjects with these weights."""
        return float(weights[self.subject].sum())

    @property
    def seen_at(self) -> Array:
        """When each event became known."""
        return self.time

    @property
    def last_free(self) -> float:
        """The last examination that found anyone free of the event; ∞ if its times are known."""
        return np.inf

    @property
    def last_look(self) -> float:
        """The last examination, whatever it found."""
        _, latest = self.bounds
        return float(latest.max(initial=self.last_free))

    @cached_property
    def breaks(self) -> Array:
        """The sorted (subject, time) keys just after which the hazard jumps because of an event."""
        return self.resets

    def is_well(self, subject: Array, time: Array) -> Array:
        """Whether the illness that changes its hazard is still to come. Without one, everyone counts as ill."""
        return np.zeros(len(time), bool)

    def expected_counts(self, unseen: Array) -> Array:
        """Each subject's number of events, given their chance of an illness that began `unseen`."""
        return self.counts(len(unseen))

    @cached_property
    def clock_time(self) -> Array:
        """The events' times on the baseline's clock."""
        if not len(self.resets):
            return self.time
        return tie(self.time - self.zero(self.subject, self.time))

    def zero(self, subject: Array, time: Array) -> Array:
        """When the baseline's clock last started, before each time."""
        if not len(self.resets):
            return np.zeros(len(time))
        return self.resets.imag[latest_before(self.resets, subject, time)]

    def on_clock(self, spells: Spells, known: Array) -> Spells:
        """Intervals, none of which holds a reset, on the baseline's clock. Rounding cannot part them from `known`."""
        if not len(self.resets):
            return spells
        zero = self.zero(spells.subject, spells.stop)
        start = snap(np.maximum(spells.start - zero, 0), known)
        stop = snap(np.maximum(spells.stop - zero, 0), known)
        return Spells(spells.subject, start, stop)

    def from_clock(self, spells: Spells, time: Array) -> Array:
        """A time on the baseline's clock in each interval, as a time on the common clock in it."""
        if not len(self.resets):
            return time
        common_time = time + self.zero(spells.subject, spells.stop)
        return np.clip(common_time, np.nextafter(spells.start, np.inf), spells.stop)

    def counts(self, subjects: int) -> Array:
        """Each subject's number of events."""
        return np.bincount(self.subject, minlength=subjects)


@dataclass(frozen=True)
class WindowedProcess(CountingProcess):
    """A process with a window of time in which it is unknown whether an illness has begun."""

    onset_window: Spells  # for each subject
    ill_from: Array  # (n,) after which the illness counts as there; infinite if it was not seen

    @property
    def sure(self) -> Spells:
        """The time at risk outside the onset window."""
        spells = self.at_risk.joined()
        # Each interval is taken twice: for its part before the window, and for its part after it.
        twice = spells.select(np.repeat(np.arange(len(spells)), 2))
        is_after = np.tile([False, True], len(spells))
        window = self.onset_window.select(twice.subject)
        start = np.where(is_after, window.stop, -np.inf)
        stop = np.where(is_after, np.inf, window.start)
        return twice.within(start, stop)

    @property
    def unsure(self) -> Spells:
        """The time at risk inside the onset window."""
        spells = self.at_risk.joined()
        return spells.within(self.onset_window.start[spells.subject], self.onset_window.stop[spells.subject])

    @cached_property
    def breaks(self) -> Array:
        """The keys just after which the illness counts as there."""
        ill = np.flatnonzero(np.isfinite(self.ill_from))
        return pairs(ill, self.ill_from[ill])

    def is_well(self, subject: Array, time: Array) -> Array:
        """Whether the illness does not yet count as there."""
        return time <= self.ill_from[subject]
