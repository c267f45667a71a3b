"""The one predictor of events: a single event, competing risks and a history are flows on different diagrams."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.rows import Resolution
from ltrc_pp.formulas.states import Move
from ltrc_pp.prediction.exponential import mean_survival
from ltrc_pp.prediction.flow import Flow, flow
from ltrc_pp.prediction.hazards import Cases, Hazards
from ltrc_pp.prediction.landmarks import last_known_states
from ltrc_pp.prediction.periods import divide, pacing, repeated_shares, tick_of, tied_causes, tied_shares
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.sojourns import Exit, Markov, SemiMarkov


class Plan:
    """All of some subjects' futures that does not depend on the parameters, in about `count` periods."""

    def __init__(self, request: Request, resolution: Resolution, count: int, start: Array | None = None) -> None:
        """With a `start`, the plan is for the time from then to the landmark."""
        fitted, cohort, marks = request.fitted, request.cohort, request.landmarks
        self.design, self.formulas = fitted.design, fitted.design.formulas
        self.diagram, self.state = self.formulas.diagram, last_known_states(fitted, cohort)
        unseen = np.where(np.isfinite(cohort.history.first_seen), np.inf, cohort.history.last_free)
        self.free = np.minimum(unseen[cohort.spells.is_last], marks[:, None])  # (n, illnesses)
        self.past: Plan | None = None
        # An illness may have begun since it was last looked for, so the chances at the landmark are a flow too.
        if start is None and (self.free < marks[:, None]).any():
            self.past = Plan(request, resolution, count // 2, self.free.min(axis=1))
        span = (marks, request.times) if start is None else (start, marks[:, None])
        self.periods = divide(fitted, cohort, *span, count, self.free)
        self.hazards = Hazards(fitted, cohort, self.periods, resolution, 300 + 4 * count)
        self.ties, self.tick, self.bins = tied_shares(fitted, self.periods), tick_of(fitted), int(2 * count**0.5) + 1
        self.fitted, self.tied = fitted, tied_causes(fitted)
        self._repeats: dict[int, Array] = {}

    @cached_property
    def pacing(self) -> tuple[Array, Array]:
        """When in each period its hazard comes."""
        return pacing(self.fitted, self.periods)

    def repeats(self, cause: int) -> Array:
        """In each period, the chance that two parts of a cause's hazard are different jumps of one time."""
        if cause not in self._repeats:
            self._repeats[cause] = repeated_shares(self.fitted, self.periods, cause)
        return self._repeats[cause]

    @cached_property
    def cells(self) -> int:
        """About how many numbers one subject's future takes, at one value of b."""
        periods, moves = self.periods, len(self.diagram.moves) + len(self.formulas.causes)
        cells = periods.origin.shape[1] * (len(self.diagram.names) + moves)
        if any(cause.outcome.resets for cause in self.formulas.causes):
            cells += 4 * (periods.count + 4 * self.bins) * max(len(own) for own, _ in periods.rounds) // len(self.state)
        return cells + (self.past.cells if self.past else 0)


class Future:
    """Some subjects' futures at given parameters and random effects. Results are (n, T, Q), at the times asked for."""

    def __init__(self, plan: Plan, subjects: Array, cases: Cases) -> None:
        self.plan, self.subjects, self.cases, self.diagram = plan, subjects, cases, plan.diagram
        self.periods, self.ties = plan.periods.select(subjects), plan.ties[subjects]
        self._asked, self._hazards = np.s_[..., self.periods.count :, :], dict[tuple[int, bool], Array]()
        known = np.eye(len(self.diagram.names))[plan.state[subjects]].T
        self.start = np.broadcast_to(known[:, :, None], (*known.shape, sum(points.shape[2] for *_, points in cases)))
        if plan.past:
            self.start = Future(plan.past, subjects, cases).states()[:, :, 0] + 1e-300 * self.start
            self.start[self.diagram.final] = 0
            self.start /= self.start.sum(axis=0)

    def states(self) -> Array:
        """The chance of each state: (states, n, T, Q)."""
        return self._whole.chances[self._asked]

    def survival(self) -> Array:
        """The chance of no event that ends follow-up, or of no event at all if none does."""
        if self.diagram.final:
            return self._living(self.states())
        free = 1 - self._first(self.diagram.moves)
        for cause in self.diagram.recurrent:
            free = free * np.exp(-self.periods.totals(self._hazard(cause, False))[self._asked])
        return free

    def incidence(self, cause: int) -> Array:
        """The chance of at least one of a cause's events."""
        if cause not in self.diagram.recurrent:
            own = [move for move in self.diagram.moves if move.cause == cause]
            return self.events(cause) if self.diagram.ends(cause) else self._first(own)
        hazard, alive = self._hazard(cause, False), self._alive_at_starts
        dying = np.log(np.maximum(alive, 1e-300) / np.maximum(self._living(self._whole.chances), 1e-300))
        waiting = alive * np.exp(hazard - self.periods.totals(hazard))
        return self._total(waiting * hazard * mean_survival(hazard + dying * (1 - self.ties[:, :, None])))

    def events(self, cause: int) -> Array:
        """The expected number of a cause's events."""
        if cause not in self.diagram.recurrent:
            return self._total(self._whole.moves[[move.cause == cause for move in self.diagram.moves]].sum(axis=0))
        counts, tied = self._hazard(cause, False), self.ties[:, :, None]
        if self.plan.formulas.causes[cause].outcome.resets:
            counts = self._flow([Move(cause, 0, 0)], np.ones_like(self.start[:1])).moves[0]
        else:  # nobody has two events at one time
            counts = counts * mean_survival(counts * self.plan.repeats(cause)[self.subjects, :, None])
        # Given b, recurrences are independent of death. One at the very time of a death counts.
        return self._total(counts * (tied * self._alive_at_starts + (1 - tied) * self._living(self._whole.means)))

    def time_in_states(self) -> Array:
        """The expected time spent in each state: (states, n, T, Q).

        A chance is taken as a quadratic in the hazard that has passed, with the flow's ends and mean.
        """
        passed, bend = (each[self.subjects, :, None] for each in self.plan.pacing)
        times, lengths = [], (self.periods.stop - self.periods.start)[:, :, None]
        for start, last, mean in zip(self.start, self._whole.chances, self._whole.means):
            first = self.periods.before(start, last)
            times.append(self._total(lengths * (first + passed * (last - first) + bend * (mean - (first + last) / 2))))
        return np.array(times)

    def time_at_risk(self, cause: int) -> Array:
        """The expected time spent in the states in which a cause's event can come."""
        return self.time_in_states()[[move.source for move in self.diagram.ways(cause)]].sum(axis=0)

    @cached_property
    def _whole(self) -> Flow:
        return self._flow(self.diagram.moves, self.start)

    @cached_property
    def _alive_at_starts(self) -> Array:
        return self.periods.before(self._living(self.start), self._living(self._whole.chances))

    def _living(self, chances: Array) -> Array:
        first, *others = (chances[state] for state in self.diagram.living)
        return sum(others, first)

    def _total(self, amounts: Array) -> Array:
        return self.periods.totals(amounts)[self._asked]

    def _first(self, moves: Sequence[Move]) -> Array:
        """The chance of having made one of these moves."""
        changed = [move._replace(target=len(self.start)) if move in moves else move for move in self.diagram.moves]
        return self._flow(changed, np.concatenate([self.start, 0 * self.start[:1]])).chances[-1][self._asked]

    def _hazard(self, cause: int, ill: bool) -> Array:
        if (cause, ill) not in self._hazards:
            hazard = self.plan.hazards.summed(cause, ill, self.subjects, self.cases)
            if cause in (illnesses := self.diagram.illnesses):
                free = self.plan.free[self.subjects, illnesses.index(cause)]
                hazard *= (self.periods.stop > free[:, None])[:, :, None]
            self._hazards[cause, ill] = hazard
        return self._hazards[cause, ill]

    def _flow(self, moves: Sequence[Move], start: Array) -> Flow:
        plan, stays = self.plan, list[Markov]()
        tick = plan.tick * plan.tied[[move.cause for move in moves]].min(initial=1.0)
        for state, chance in enumerate(start):
            reached, exits = any(move.target == state for move in moves), []
            for move in (move for move in moves if move.source == state):
                restarts = reached and plan.formulas.causes[move.cause].outcome.resets
                clock = plan.hazards.clock(move.cause, tick, self.subjects, self.cases) if restarts else None
                own = self.ties * plan.tied[move.cause]
                ties = own if reached and own.any() else None
                exits.append(Exit(self._hazard(move.cause, move.ill), ties, clock))
            timed = any(own.clock for own in exits)
            stays.append(SemiMarkov(exits, chance, self.periods, plan.bins, tick) if timed else Markov(exits))
        return flow(moves, stays, start, self.periods)
