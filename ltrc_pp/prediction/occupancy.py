"""The one predictor of events: a single event, competing risks and a history are flows on different diagrams."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.rows import Resolution
from ltrc_pp.formulas.states import Move
from ltrc_pp.prediction.arithmetic import sum_of
from ltrc_pp.prediction.conditioning import Conditioning
from ltrc_pp.prediction.exponential import mean_survival
from ltrc_pp.prediction.filtering import Filter, is_in_doubt
from ltrc_pp.prediction.flow import Flow, flow
from ltrc_pp.prediction.hazards import Hazards
from ltrc_pp.prediction.landmarks import last_known_states
from ltrc_pp.prediction.period_jumps import Pacing, pacing, repeated_shares, tied_shares
from ltrc_pp.prediction.periods import divide, tick_of
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.sojourns import Exit, Markov, SemiMarkov

# A smooth Λ on a clock that resets is interpolated among this many times,
_LEAST_TABLE_SIZE = 300
# and this many more for each period.
_TABLE_SIZE_PER_PERIOD = 4
# In judging memory: the numbers that are held for each group of arrivals in a state with a clock,
_CELLS_PER_GROUP = 4
# and the periods whose groups have not yet become one.
_UNMERGED_PERIODS = 4


class Plan:
    """All of some subjects' futures that does not depend on the parameters, in about `count` periods."""

    def __init__(
        self,
        request: Request,
        resolution: Resolution,
        count: int,
        start: Array | None = None,
        cuts: Array | None = None,
    ) -> None:
        """The plan is for the time from the landmark on, or with a `start`, from then to the landmark.

        Periods also end at any `cuts` (n, ·).
        """
        fitted = request.fitted
        cohort = request.cohort
        landmarks = request.landmarks
        self.fitted = fitted
        self.formulas = fitted.design.formulas
        self.diagram = self.formulas.diagram
        self.state = last_known_states(fitted, cohort)
        self.free_until = _known_free_until(request)

        # An illness may have begun since it was last looked for, so the chances at the landmark are a flow too.
        self.past: Plan | None = None
        if start is None and (self.free_until < landmarks[:, None]).any():
            self.past = Plan(request, resolution, count // 2, start=self.free_until.min(axis=1))
        self.filter = Filter(fitted, cohort, resolution) if is_in_doubt(self.diagram, cohort) else None

        over_periods = fitted.net if request.is_net and start is None else fitted
        if start is None:
            start = landmarks
            times = request.times
        else:
            times = landmarks[:, None]
        cuts = self.free_until if cuts is None else np.hstack([self.free_until, cuts])
        self.periods = divide(over_periods, cohort, start=start, times=times, count=count, cuts=cuts)
        table_size = _LEAST_TABLE_SIZE + _TABLE_SIZE_PER_PERIOD * count
        self.hazards = Hazards(over_periods, cohort, self.periods, resolution, table_size=table_size)
        self.ties = tied_shares(fitted, self.periods)
        self.tick = tick_of(fitted)
        self.bins = int(2 * count**0.5) + 1  # groups of a period's newcomers to a state with a clock
        self._repeats: dict[int, Array] = {}

    @cached_property
    def excess_hazards(self) -> Hazards:
        """The hazards over the same periods, without their backgrounds."""
        hazards = self.hazards
        return Hazards(self.fitted.net, hazards.cohort, self.periods, hazards.resolution, hazards.table_size)

    @cached_property
    def pacing(self) -> Pacing:
        """When in each period its hazard comes."""
        return pacing(self.fitted, self.periods)

    def repeats(self, cause: int) -> Array:
        """In each period, the chance that two parts of a cause's hazard are different jumps of one time."""
        if cause not in self._repeats:
            self._repeats[cause] = repeated_shares(self.fitted, self.periods, cause)
        return self._repeats[cause]

    def can_tie(self, cause: int) -> bool:
        """Whether two of a cause's events can have the very same time, as they can at a jump."""
        return cause in self._stepped_causes

    def resets(self, cause: int) -> bool:
        """Whether a cause's clock starts anew."""
        return self.formulas.causes[cause].outcome.resets

    def has_two_clocks(self, cause: int) -> bool:
        """Whether that of its excess does, while its background runs on."""
        return self.resets(cause) and self.hazards.fitted.structure.causes[cause].has_background

    @cached_property
    def cells(self) -> int:
        """About how many numbers one subject's future takes, at one value of b."""
        periods = self.periods
        per_period = len(self.diagram.names) + len(self.diagram.moves) + len(self.formulas.causes)
        cells = periods.origin.shape[1] * per_period
        if any(cause.outcome.resets for cause in self.formulas.causes):
            groups = periods.count + _UNMERGED_PERIODS * self.bins
            most_from_one_edge = max(len(subjects) for subjects, _ in periods.by_edge)
            cells += _CELLS_PER_GROUP * groups * most_from_one_edge // len(self.state)
        if self.past:
            cells += self.past.cells
        if self.filter:
            cells += self.filter.rows
        return cells

    @cached_property
    def _stepped_causes(self) -> set[int]:
        return set(self.fitted.jumps.causes)


def _known_free_until(request: Request) -> Array:
    """The time up to which each illness is known not to have begun, or the landmark if it was seen: (n, illnesses)."""
    history = request.cohort.history
    last_free = np.where(np.isfinite(history.first_seen), np.inf, history.last_free)
    return np.minimum(last_free[request.cohort.spells.is_last], request.landmarks[:, None])


class Future:
    """Some subjects' futures at given parameters and random effects. Results are (n, T, Q), at the times asked for."""

    def __init__(self, plan: Plan, subjects: Array, given: Conditioning) -> None:
        self.plan = plan
        self.subjects = subjects
        self.given = given
        self.diagram = plan.diagram
        self.periods = plan.periods.select(subjects)
        self.ties = plan.ties[subjects]
        self._hazards: dict[tuple[int, bool], Array] = {}
        self.start = self._chances_at_start()

    def states(self) -> Array:
        """The chance of each state: (states, n, T, Q)."""
        return self._at_times(self._whole_flow.chances)

    def survival(self) -> Array:
        """The chance of no event that ends follow-up, or of no event at all if none does."""
        if self.diagram.final:
            return self._alive(self.states())
        event_free = 1 - self._chance_of_any(self.diagram.moves)
        for cause in self.diagram.recurrent:
            event_free = event_free * np.exp(-self._accumulated(self._hazard(cause, ill=False)))
        return event_free

    def incidence(self, cause: int) -> Array:
        """The chance of at least one of a cause's events."""
        if cause in self.diagram.recurrent:
            return self._incidence_of_recurrence(cause)
        if self.diagram.ends(cause):
            return self.events(cause)
        return self._chance_of_any([move for move in self.diagram.moves if move.cause == cause])

    def events(self, cause: int) -> Array:
        """The expected number of a cause's events."""
        if cause in self.diagram.recurrent:
            return self._accumulated(self._recurrences(cause))
        is_of_cause = [move.cause == cause for move in self.diagram.moves]
        return self._accumulated(self._whole_flow.moves[is_of_cause].sum(axis=0))

    def excess_events(self, cause: int) -> Array:
        """Those of them that are not due to its background.

        On one clock, the two share each period's events as they share its H. On two, they are moves of their own.
        """
        if self.plan.has_two_clocks(cause):
            if cause in self.diagram.recurrent:
                renewals = self._parted_flow([Move(cause, source=0, target=0)], np.ones_like(self.start[:1]))
                return self._accumulated(renewals.moves[0] * self._alive_for_recurrences)
            made = self._parted_flow(self.diagram.moves, self.start).moves
            places = [place for place, move in enumerate(self.diagram.moves) if move.cause == cause]
            return self._accumulated(made[places].sum(axis=0))

        def share(ill: bool) -> Array:
            return np.minimum(self._excess(cause, ill) / np.maximum(self._hazard(cause, ill), TINY), 1)

        if cause in self.diagram.recurrent:
            return self._accumulated(self._recurrences(cause) * share(ill=False))
        moves = zip(self.diagram.moves, self._whole_flow.moves)
        return self._accumulated(sum_of([made * share(move.ill) for move, made in moves if move.cause == cause]))

    def time_in_states(self) -> Array:
        """The expected time spent in each state: (states, n, T, Q)."""
        return self._time_in_states(self._whole_flow)

    def still_staying(self) -> Array:
        """The chance of having made no move."""
        return self._at_times(self._flow_until(self.diagram.moves).chances[:-1].sum(axis=0))

    def stay(self) -> Array:
        """The expected time before the first move."""
        return self._time_in_states(self._flow_until(self.diagram.moves)).sum(axis=0)

    def time_at_risk(self, cause: int) -> Array:
        """The expected time spent in the states in which a cause's event can come."""
        sources = [move.source for move in self.diagram.ways(cause)]
        return self.time_in_states()[sources].sum(axis=0)

    def _time_in_states(self, course: Flow) -> Array:
        """A chance is taken as a quadratic in the hazard that has passed, with the flow's ends and mean."""
        passed = self.plan.pacing.passed[self.subjects, :, None]
        bend = self.plan.pacing.bend[self.subjects, :, None]
        lengths = (self.periods.stop - self.periods.start)[:, :, None]
        times = []
        for initial, at_stop, mean in zip(self.start, course.chances, course.means):
            at_start = self.periods.at_starts(initial, at_stop)
            mean_over_time = at_start + passed * (at_stop - at_start) + bend * (mean - (at_start + at_stop) / 2)
            times.append(self._accumulated(lengths * mean_over_time))
        return np.array(times)

    def _chances_at_start(self) -> Array:
        """The chance of each state at the first edge, given that the subject is alive then: (states, n, Q)."""
        plan = self.plan
        if plan.filter:
            return plan.filter.chances(self.subjects, self.given)
        indicators = np.eye(len(self.diagram.names))[plan.state[self.subjects]].T
        last_known = np.broadcast_to(indicators[:, :, None], (*indicators.shape, self.given.size))
        if not plan.past:
            return last_known
        at_landmark = Future(plan.past, self.subjects, self.given).states()[:, :, 0]
        chances = at_landmark + TINY * last_known
        chances[self.diagram.final] = 0
        chances /= chances.sum(axis=0)
        return chances

    def _incidence_of_recurrence(self, cause: int) -> Array:
        """The chance of a first recurrence, which competes with death in each period."""
        hazard = self._hazard(cause, ill=False)
        alive_at_start = self._alive_at_starts
        alive_at_stop = self._alive(self._whole_flow.chances)
        hazard_of_death = np.log(np.maximum(alive_at_start, TINY) / np.maximum(alive_at_stop, TINY))
        competing = hazard_of_death * (1 - self.ties[:, :, None])
        at_risk = alive_at_start * np.exp(hazard - self.periods.totals(hazard))
        return self._accumulated(at_risk * hazard * mean_survival(hazard + competing))

    def _recurrences(self, cause: int) -> Array:
        """Each period's recurrences: those of someone who cannot die, weighted by the chance of being alive."""
        hazard = self._hazard(cause, ill=False)
        if self.plan.resets(cause):
            renewal = Move(cause, source=0, target=0)
            counts = self._flow([renewal], np.ones_like(self.start[:1])).moves[0]
        else:  # nobody has two events at one time
            counts = hazard * mean_survival(hazard * self.plan.repeats(cause)[self.subjects, :, None])
        return counts * self._alive_for_recurrences

    @property
    def _alive_for_recurrences(self) -> Array:
        """Given b, recurrences are independent of death. One at the very time of a death counts."""
        tied = self.ties[:, :, None]
        return tied * self._alive_at_starts + (1 - tied) * self._alive(self._whole_flow.means)

    def _chance_of_any(self, moves: Sequence[Move]) -> Array:
        """The chance of having made one of these moves."""
        return self._at_times(self._flow_until(moves).chances[-1])

    def _flow_until(self, moves: Sequence[Move]) -> Flow:
        """The flow through a diagram in which these moves lead to a new, absorbing state, which comes last."""
        absorbing = len(self.start)
        diverted = [move._replace(target=absorbing) if move in moves else move for move in self.diagram.moves]
        start = np.concatenate([self.start, 0 * self.start[:1]])
        return self._flow(diverted, start)

    @cached_property
    def _whole_flow(self) -> Flow:
        return self._flow(self.diagram.moves, self.start)

    @cached_property
    def _alive_at_starts(self) -> Array:
        return self.periods.at_starts(self._alive(self.start), self._alive(self._whole_flow.chances))

    def _alive(self, chances: Array) -> Array:
        return sum_of([chances[state] for state in self.diagram.living])

    def _at_times(self, by_period: Array) -> Array:
        """Of some values at the periods' ends (…, P + T, Q), those at the times that were asked for."""
        return by_period[..., self.periods.count :, :]

    def _accumulated(self, by_period: Array) -> Array:
        """The sums of the periods' amounts up to the times that were asked for."""
        return self._at_times(self.periods.totals(by_period))

    def _hazard(self, cause: int, ill: bool) -> Array:
        """H in each period. An illness has none while it is known not to have begun."""
        if (cause, ill) not in self._hazards:
            hazard = self.plan.hazards.summed(cause, ill, self.subjects, self.given)
            if cause in self.diagram.illnesses:
                free_until = self.plan.free_until[self.subjects, self.diagram.illnesses.index(cause)]
                hazard[self.periods.stop <= free_until[:, None]] = 0.0
            self._hazards[cause, ill] = hazard
        return self._hazards[cause, ill]

    def _flow(self, moves: Sequence[Move], start: Array) -> Flow:
        """The flow through a diagram with these moves, from these chances (states, n, Q)."""
        parted = self._parted_flow(moves, start)
        made, by_background = np.split(parted.moves, [len(moves)])
        made[[self.plan.has_two_clocks(move.cause) for move in moves]] += by_background
        return parted._replace(moves=made)

    def _parted_flow(self, moves: Sequence[Move], start: Array) -> Flow:
        """The same, in which a move with two clocks stands for its excess, and again at the end for its background."""
        plan = self.plan
        of_backgrounds = [move for move in moves if plan.has_two_clocks(move.cause)]
        # Arrivals only keep to whole units of time if every move does.
        tick = plan.tick if all(plan.can_tie(move.cause) for move in moves) else 0.0
        stays: list[Markov] = []
        for state, chance in enumerate(start):
            has_arrivals = any(move.target == state for move in moves)
            exits = [self._exit(move, has_arrivals, tick) for move in moves if move.source == state]
            exits += [self._exit_by_background(move) for move in of_backgrounds if move.source == state]
            if any(exit.clock for exit in exits):
                stays.append(SemiMarkov(exits, chance, self.periods, bins=plan.bins, tick=tick))
            else:
                stays.append(Markov(exits))
        return flow([*moves, *of_backgrounds], stays, start, self.periods)

    def _exit(self, move: Move, has_arrivals: bool, tick: float) -> Exit:
        """A move out of a state. Its clock and its ties only matter to those who arrive there."""
        plan = self.plan
        clock = None
        if has_arrivals and plan.resets(move.cause):
            clock = plan.hazards.clock(move.cause, tick, self.subjects, self.given)
        ties = None
        if has_arrivals and plan.can_tie(move.cause) and self.ties.any():
            ties = self.ties
        if plan.has_two_clocks(move.cause):
            return Exit(self._excess(move.cause, move.ill), ties, clock)
        return Exit(self._hazard(move.cause, move.ill), ties, clock)

    def _exit_by_background(self, move: Move) -> Exit:
        """That part of a move with two clocks which is the same however long someone has been in the state."""
        hazard = self._hazard(move.cause, move.ill) - self._excess(move.cause, move.ill)
        return Exit(np.maximum(hazard, 0), ties=None, clock=None)

    def _excess(self, cause: int, ill: bool) -> Array:
        """H in each period, without the background."""
        return self.plan.excess_hazards.summed(cause, ill, self.subjects, self.given)
