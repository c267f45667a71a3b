"""Who leaves a state over a period, and by which move: of those who were there at its start, and of the newcomers.

Below, n counts the subjects, m the pairs of a subject and a period that are looked at, and Q the values of b.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array, take
from ltrc_pp.prediction.arithmetic import sum_of
from ltrc_pp.prediction.exponential import hazard_for, mean_survival
from ltrc_pp.prediction.periods import Periods, whole_ticks

# The limits of the newcomers' groups are even shares of the period to this power, so the latest are the narrowest.
_GROUP_SPACING_POWER = 3
# A period's groups become one when this share of its length has passed since its end.
_AGE_OF_MERGING = 0.99
# The least total hazard at which occupants are made to leave, under which they do so evenly over the period.
_SLOWEST_PACE = 1e-6


class Clock(NamedTuple):
    """A hazard on a clock that starts on arrival in the state."""

    rate: Array  # (n, periods, Q) exp(η) without the baseline
    baseline: Callable[[Array, Array], Array]  # (subjects (m,), times on the clock (m, ·)) → Λ (m, ·, 1 or Q)


class Exit(NamedTuple):
    """A move's hazard, summed over each period."""

    hazard: Array  # (n, periods, Q) for someone whose state has not changed since the first edge
    ties: Array | None  # (n, periods) the chance that a jump of it comes at the very time of an arrival
    clock: Clock | None


class Outlook(NamedTuple):
    """A state over some periods, as if its hazards were constant. Arrays are (m, Q), and lists are by exit."""

    mass: Array  # that is exposed to the hazards
    hazards: list[Array]
    arriving: list[Array] | None  # the newcomers' hazards, if they are not the same
    idle: Array | None = None  # further mass, which stays throughout


class Markov:
    """A state whose hazards do not depend on how long someone has been in it."""

    def __init__(self, exits: Sequence[Exit]) -> None:
        self.exits = exits

    def outlook(self, subjects: Array, periods: Array, mass: Array) -> Outlook:
        """Look ahead from one edge, at which the state has this mass, over some periods that start there."""
        hazards = [exit.hazard[subjects, periods] for exit in self.exits]
        if all(exit.ties is None for exit in self.exits):
            return Outlook(mass, hazards, arriving=None)

        # Whoever arrives at a jump is only at risk of the later ones.
        ties = [0.0 if exit.ties is None else exit.ties[subjects, periods, None] for exit in self.exits]
        tied_hazard = np.sum([hazard * tied for hazard, tied in zip(hazards, ties)], axis=0)
        kept = mean_survival(tied_hazard)
        arriving = [hazard * (1 - tied) * kept for hazard, tied in zip(hazards, ties)]
        return Outlook(mass, hazards, arriving)

    def advance(self, period: int, newcomers: Array) -> None:
        """Move on to the next edge. The last outlook began with this period for each subject."""


class _Arrivals(NamedTuple):
    """Those who have come to a state, in groups by when they came."""

    mass: Array  # (n, groups, Q)
    since: Array  # (n, groups) the middle of the time in which they came
    width: Array  # (n, groups) that time's share of its period
    reached: tuple[Array, ...]  # (n, groups, 1 or Q) for each clock, the Λ that they have been exposed to

    def followed_by(self, later: "_Arrivals") -> "_Arrivals":
        """These groups, and then some later ones."""
        return _Arrivals(
            mass=np.concatenate([self.mass, later.mass], axis=1),
            since=np.concatenate([self.since, later.since], axis=1),
            width=np.concatenate([self.width, later.width], axis=1),
            reached=tuple(np.concatenate(pair, axis=1) for pair in zip(self.reached, later.reached)),
        )

    def merged(self, first: int, count: int) -> "_Arrivals":
        """With some neighbours made one. It goes on from their mean Λ, so that no jump is missed or met twice."""
        earlier = take(self, np.s_[:, :first])
        merging = take(self, np.s_[:, first : first + count])
        later = take(self, np.s_[:, first + count :])
        width = merging.width.sum(axis=1, keepdims=True)
        share = merging.width / width
        merged = _Arrivals(
            mass=merging.mass.sum(axis=1, keepdims=True),
            since=np.sum(share * merging.since, axis=1, keepdims=True),
            width=width,
            reached=tuple(np.einsum("ng,ngq->nq", share, reached)[:, None] for reached in merging.reached),
        )
        return earlier.followed_by(merged.followed_by(later))


class _NextEdge(NamedTuple):
    """A state's occupants at the end of the period that was last looked at."""

    unmoved: Array
    arrivals: _Arrivals  # who came in earlier periods
    newcomers: _Arrivals  # who came in this one, with masses that add up to 1


class SemiMarkov(Markov):
    """A state with a clock, whose occupants are kept in groups by when they came.

    Newcomers are taken to arrive evenly over a period, and get the constant hazards under which as many of them would
    leave by each move. That is exact for a constant baseline, and has the right limit for stays far shorter than the
    period. They start in `bins` groups, of which the latest are the narrowest, and become one as they age.
    """

    def __init__(self, exits: Sequence[Exit], start: Array, periods: Periods, bins: int, tick: float) -> None:
        super().__init__(exits)
        self.clocks = {place: exit.clock for place, exit in enumerate(exits) if exit.clock}
        self.bins = bins
        self.group_limits = np.linspace(0, 1, bins + 1) ** _GROUP_SPACING_POWER  # as shares of a period
        self.tick = tick
        self.start = whole_ticks(periods.start, tick)
        self.stop = whole_ticks(periods.stop, tick)
        self.is_finished = periods.stop >= periods.times.max(axis=1, keepdims=True)
        self.unmoved = start  # the mass of those who have been here since the first edge
        self.merged_periods = 0  # whose groups have become one

        subject_count, point_count = start.shape
        no_groups = np.zeros((subject_count, 0))
        self.arrivals = _Arrivals(
            mass=np.zeros((subject_count, 0, point_count)),
            since=no_groups,
            width=no_groups,
            reached=tuple(clock.baseline(np.arange(subject_count), no_groups) for clock in self.clocks.values()),
        )

    def outlook(self, subjects: Array, periods: Array, mass: Array) -> Outlook:
        """Look ahead from one edge over some periods that start there."""
        markov = super().outlook(subjects, periods, mass)
        rates = {place: clock.rate[subjects, periods, None] for place, clock in self.clocks.items()}

        hazards = [hazard[:, None] for hazard in markov.hazards]
        unmoved, unmoved_leaving = _depart(self.unmoved[subjects, None], hazards)
        unmoved = unmoved[:, 0]
        arrivals, arrivals_leaving = self._earlier_arrivals(subjects, periods, rates, hazards)
        arriving, newcomers = self._newcomers(subjects, periods, rates, markov.arriving or markov.hazards)
        self._next_edge = take(_NextEdge(unmoved, arrivals, newcomers), slice(len(self.unmoved)))

        # Those who leave do so early in the period if the newcomers' stays are short, and otherwise evenly. So a mass
        # is exposed to the newcomers' total hazard that loses just as many, and the rest stays idle.
        leaving = [first + second for first, second in zip(unmoved_leaving, arrivals_leaving)]
        all_leaving = np.sum(leaving, axis=0) + TINY
        pace = np.maximum(np.sum(arriving, axis=0), _SLOWEST_PACE)
        exposed = -all_leaving / np.expm1(-pace)
        return Outlook(
            mass=exposed,
            hazards=[pace * by_exit / all_leaving for by_exit in leaving],
            arriving=arriving,
            idle=unmoved + arrivals.mass.sum(axis=1) - exposed * np.exp(-pace),
        )

    def advance(self, period: int, newcomers: Array) -> None:
        """Move on to the next edge. The last outlook began with this period for each subject."""
        self.unmoved, arrivals, latest = self._next_edge
        latest = latest._replace(mass=latest.mass * newcomers[:, None])
        self.arrivals = arrivals.followed_by(latest)
        while self.merged_periods < period and self._has_aged(self.merged_periods, now=period):
            self.arrivals = self.arrivals.merged(first=self.merged_periods, count=self.bins)
            self.merged_periods += 1

    def _has_aged(self, period: int, now: int) -> bool:
        """Whether a period's groups may become one, for every subject who is still followed."""
        age = self.stop[:, now] - self.stop[:, period]
        length = self.stop[:, period] - self.start[:, period]
        return bool(((age >= _AGE_OF_MERGING * length) | self.is_finished[:, now]).all())

    def _earlier_arrivals(
        self, subjects: Array, periods: Array, rates: Mapping[int, Array], common_hazards: Sequence[Array]
    ) -> tuple[_Arrivals, list[Array]]:
        """What is left at the periods' ends of those who came before them, and how many leave by each exit."""
        arrivals = take(self.arrivals, subjects)
        ages = self.stop[subjects, periods, None] - arrivals.since
        hazards = list(common_hazards)
        reached = []
        for (place, clock), at_start in zip(self.clocks.items(), arrivals.reached):
            at_stop = np.maximum(clock.baseline(subjects, ages), at_start)
            hazards[place] = (at_stop - at_start) * rates[place]
            reached.append(at_stop)
        staying, leaving = _depart(arrivals.mass, hazards)
        return arrivals._replace(mass=staying, reached=tuple(reached)), leaving

    def _newcomers(
        self, subjects: Array, periods: Array, rates: Mapping[int, Array], common_hazards: Sequence[Array]
    ) -> tuple[list[Array], _Arrivals]:
        """The newcomers' constant hazards, and the groups of those who stay, with masses that add up to 1."""
        stop = self.stop[subjects, periods, None]
        length = stop - self.start[subjects, periods, None]
        # The limits of the groups, as times in the state at the period's end, and as shares of the period.
        ages = whole_ticks(length * self.group_limits, self.tick)
        shares = np.where(length > 0, ages / np.where(length > 0, length, 1), self.group_limits)[:, :, None]
        youngest = ages[:, :-1]
        # In whole units of time, the oldest of a group is one tick short of the next group's youngest.
        oldest = np.maximum(ages[:, 1:] - self.tick, youngest)

        # H for the youngest and for the oldest of each group, by exit.
        of_youngest = [hazard[:, None] * shares[:, :-1] for hazard in common_hazards]
        of_oldest = [hazard[:, None] * shares[:, 1:] for hazard in common_hazards]
        reached = []
        for place, clock in self.clocks.items():
            low = clock.baseline(subjects, youngest)
            high = clock.baseline(subjects, oldest)
            on_arrival = low[:, :1]
            of_youngest[place] = (low - on_arrival) * rates[place]
            of_oldest[place] = (high - on_arrival) * rates[place]
            reached.append((low + high) / 2)

        least = sum_of(of_youngest)
        survival = np.exp(-least) * mean_survival(sum_of(of_oldest) - least)
        staying = survival * np.diff(shares, axis=1) + TINY
        total_hazard = hazard_for(staying.sum(axis=1))
        if len(common_hazards) == 1:
            hazards = [total_hazard]
        else:
            leaving = _leaving_by_exit(survival, shares, of_youngest, of_oldest)
            hazards = [total_hazard * by_exit / np.sum(leaving, axis=0) for by_exit in leaving]

        return hazards, _Arrivals(
            mass=staying / staying.sum(axis=1, keepdims=True),
            since=stop - (ages[:, :-1] + ages[:, 1:]) / 2,
            width=np.diff(shares[:, :, 0], axis=1),
            reached=tuple(reached),
        )


def _leaving_by_exit(
    survival: Array, shares: Array, of_youngest: Sequence[Array], of_oldest: Sequence[Array]
) -> list[Array]:
    """The share of a period's newcomers who leave by each exit before its end.

    Survival falls from each group to the next older one. A fall counts for all who came early enough to reach that
    age, and the exits share it in proportion to the rises of their H.
    """
    falls = -np.diff(survival, axis=1, prepend=1.0) * (1 - shares[:, :-1])
    rises = [np.diff(low + high, axis=1, prepend=0.0) for low, high in zip(of_youngest, of_oldest)]
    falls /= np.maximum(sum_of(rises), TINY)
    return [np.maximum(np.sum(falls * rise, axis=1), TINY) for rise in rises]


def _depart(mass: Array, hazards: Sequence[Array]) -> tuple[Array, list[Array]]:
    """What is left of some groups (m, ·, Q), and all who leave by each exit, in proportion to its hazard."""
    total = sum_of(hazards)
    mean_mass = mass * mean_survival(total)
    staying = np.maximum(mass - mean_mass * total, 0)
    leaving = [np.sum(mean_mass * hazard, axis=1) for hazard in hazards]
    return staying, leaving
