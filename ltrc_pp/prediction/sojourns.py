"""Who leaves a state over a period, and by which move: of those who were there at its start, and of the newcomers."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, leaves, map_leaves, take
from ltrc_pp.prediction.exponential import hazard_for, mean_survival
from ltrc_pp.prediction.periods import Periods, whole_ticks


class Clock(NamedTuple):
    """A hazard on a clock that starts on arrival in the state."""

    rate: Array  # (n, periods, Q) exp(η) without the baseline
    baseline: Callable[[Array, Array], Array]  # (subjects (m,), times on the clock (m, ·)) → Λ (m, ·, 1 or Q)


class Exit(NamedTuple):
    """A move's hazard, summed over each period: (n, periods, Q)."""

    hazard: Array  # for someone whose state has not changed since the first edge
    ties: Array | None  # (n, periods) the chance that a jump of it comes at the very time of an arrival
    clock: Clock | None


class Outlook(NamedTuple):
    """A state over some periods, as if its hazards were constant. Arrays are (m, Q), and lists are by exit."""

    mass: Array
    hazards: list[Array]
    arriving: list[Array] | None  # the newcomers' hazards, if they are not the same
    idle: Array | None = None  # mass that is there throughout, besides


class Markov:
    """A state whose hazards do not depend on how long someone has been in it."""

    def __init__(self, exits: Sequence[Exit]) -> None:
        self.exits = exits

    def outlook(self, subjects: Array, periods: Array, mass: Array) -> Outlook:
        """Look ahead from one edge, at which the state has this mass, over some periods that start there."""
        hazards = [each.hazard[subjects, periods] for each in self.exits]
        if all(each.ties is None for each in self.exits):
            return Outlook(mass, hazards, None)
        # Whoever arrives at a jump is only at risk of the later ones.
        ties = [0.0 if each.ties is None else each.ties[subjects, periods, None] for each in self.exits]
        kept = mean_survival(np.sum([hazard * tied for hazard, tied in zip(hazards, ties)], axis=0))
        return Outlook(mass, hazards, [hazard * (1 - tied) * kept for hazard, tied in zip(hazards, ties)])

    def advance(self, period: int, newcomers: Array) -> None:
        """Move on to the next edge. The last outlook began with this period for each subject."""


class _Groups(NamedTuple):
    """Those who have come to a state, by when they came."""

    mass: Array  # (n, groups, Q)
    since: Array  # (n, groups) the middle of that time
    width: Array  # (n, groups) its share of their period
    reached: tuple[Array, ...]  # (n, groups, 1 or Q) for each clock, the Λ that they have been exposed to

    def joined(self, later: "_Groups") -> "_Groups":
        parts = (np.concatenate(pair, axis=1) for pair in zip(leaves(self), leaves(later)))
        return map_leaves(lambda _: next(parts), self)

    def merged(self, own: slice) -> "_Groups":
        """With some neighbours made one. It goes on from their mean Λ, so that no jump is missed or met twice."""
        mass, since, width, reached = take(self, np.s_[:, own])
        total = width.sum(axis=1, keepdims=True)
        share = width / total
        means = tuple(np.einsum("ng,ngq->nq", share, each)[:, None] for each in reached)
        one = _Groups(mass.sum(axis=1, keepdims=True), np.sum(share * since, axis=1, keepdims=True), total, means)
        return take(self, np.s_[:, : own.start]).joined(one.joined(take(self, np.s_[:, own.stop :])))


class SemiMarkov(Markov):
    """A state with a clock, whose occupants are kept in groups by when they came.

    Newcomers are taken to arrive evenly over a period, and get the constant hazards under which as many of them would
    leave by each move. That is exact for a constant baseline, and has the right limit for stays far shorter than the
    period. They start in `bins` groups, of which the latest are the narrowest, and become one as they age.
    """

    def __init__(self, exits: Sequence[Exit], start: Array, periods: Periods, bins: int, tick: float) -> None:
        super().__init__(exits)
        self.clocks = {place: each.clock for place, each in enumerate(exits) if each.clock}
        self.shares, self.tick = np.linspace(0, 1, bins + 1) ** 3, tick
        self.start, self.stop = whole_ticks(periods.start, tick), whole_ticks(periods.stop, tick)
        self.finished = periods.stop >= periods.times.max(axis=1, keepdims=True)
        self.unmoved, self.merged = start, 0  # those from the first edge, and the periods whose groups have become one
        everyone, none = np.arange(len(start)), np.zeros((len(start), 0))
        reached = tuple(clock.baseline(everyone, none) for clock in self.clocks.values())
        self.groups = _Groups(np.zeros((*none.shape, start.shape[1])), none, none, reached)

    def outlook(self, subjects: Array, periods: Array, mass: Array) -> Outlook:
        """Look ahead from one edge over some periods that start there."""
        _, hazards, arriving, _ = super().outlook(subjects, periods, mass)
        rates = {place: clock.rate[subjects, periods, None] for place, clock in self.clocks.items()}
        groups, stop = take(self.groups, subjects), self.stop[subjects, periods, None]
        spent, reached = [hazard[:, None] for hazard in hazards], []
        unmoved, of_unmoved = _depart(self.unmoved[subjects, None], spent)
        for (place, clock), before in zip(self.clocks.items(), groups.reached):
            reached.append(np.maximum(clock.baseline(subjects, stop - groups.since), before))
            spent[place] = (reached[-1] - before) * rates[place]
        left, of_groups = _depart(groups.mass, spent)
        arriving, newcomers = self._newcomers(subjects, periods, rates, arriving or hazards)
        ahead = unmoved[:, 0], groups._replace(mass=left, reached=tuple(reached)), newcomers
        self.pending = take(ahead, slice(len(self.unmoved)))
        # Those who leave do so early in the period if the newcomers' stays are short, and otherwise evenly.
        leaving = [one + other for one, other in zip(of_unmoved, of_groups)]
        pace, total = np.maximum(np.sum(arriving, axis=0), 1e-6), np.sum(leaving, axis=0) + 1e-300
        moving = -total / np.expm1(-pace)
        idle = unmoved[:, 0] + left.sum(axis=1) - moving * np.exp(-pace)
        return Outlook(moving, [pace * own / total for own in leaving], arriving, idle)

    def advance(self, period: int, newcomers: Array) -> None:
        """Move on to the next edge. The last outlook began with this period for each subject."""
        self.unmoved, groups, latest = self.pending
        self.groups = groups.joined(latest._replace(mass=latest.mass * newcomers[:, None]))
        while self.merged < period:
            start, stop = self.start[:, self.merged], self.stop[:, self.merged]
            if not ((self.stop[:, period] - stop >= 0.99 * (stop - start)) | self.finished[:, period]).all():
                return
            self.groups = self.groups.merged(slice(self.merged, self.merged + len(self.shares) - 1))
            self.merged += 1

    def _newcomers(
        self, subjects: Array, periods: Array, rates: Mapping[int, Array], common: Sequence[Array]
    ) -> tuple[list[Array], _Groups]:
        """Their constant hazards, and the groups that those who stay are in, with masses that add up to 1."""
        stop = self.stop[subjects, periods, None]
        width = stop - self.start[subjects, periods, None]
        ages = whole_ticks(width * self.shares, self.tick)
        shares = np.where(width > 0, ages / np.where(width > 0, width, 1), self.shares)[:, :, None]
        # In whole units of time, the oldest of a group is one tick short of the next group's youngest.
        limits = ages[:, :-1], np.maximum(ages[:, 1:] - self.tick, ages[:, :-1])
        # H for the youngest and for the oldest of each group, by exit.
        spans, reached = [(hazard[:, None] * shares[:, :-1], hazard[:, None] * shares[:, 1:]) for hazard in common], []
        for place, clock in self.clocks.items():
            low, high = (clock.baseline(subjects, own) for own in limits)
            spans[place] = (low - low[:, :1]) * rates[place], (high - low[:, :1]) * rates[place]
            reached.append((low + high) / 2)
        low, high = (sum(own[1:], own[0]) for own in zip(*spans))
        survival = np.exp(-low) * mean_survival(high - low)
        staying = survival * np.diff(shares, axis=1) + 1e-300
        hazards = [total := hazard_for(staying.sum(axis=1))]
        if len(spans) > 1:
            falls = -np.diff(survival, axis=1, prepend=1.0) * (1 - shares[:, :-1])
            steps = [np.diff(low + high, axis=1, prepend=0.0) for low, high in spans]
            falls /= np.maximum(sum(steps[1:], steps[0]), 1e-300)
            left = [np.maximum(np.sum(falls * step, axis=1), 1e-300) for step in steps]
            hazards = [total * own / np.sum(left, axis=0) for own in left]
        since, mass = stop - (ages[:, :-1] + ages[:, 1:]) / 2, staying / staying.sum(axis=1, keepdims=True)
        return hazards, _Groups(mass, since, np.diff(shares[:, :, 0], axis=1), tuple(reached))


def _depart(groups: Array, hazards: Sequence[Array]) -> tuple[Array, list[Array]]:
    """What is left of some groups (m, ·, Q), and all who leave by each exit, in proportion to its hazard."""
    total = sum(hazards[1:], hazards[0])
    present = groups * mean_survival(total)
    return np.maximum(groups - present * total, 0), [np.sum(present * hazard, axis=1) for hazard in hazards]
