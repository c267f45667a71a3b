"""Whole futures as targets: the chance of each state, the number of further events, and the first of a kind."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Resolution
from ltrc_pp.models.kernels import kernels_for
from ltrc_pp.prediction.periods import baseline_at, periods_between
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.states import Hazard, Move, diagram_of, flow, last_known_states
from ltrc_pp.prediction.targets import Outcomes, Target

_MOST_PERIODS = 160
_CELLS = 4_000_000  # subjects × periods × points × states and moves, held at once
Case = tuple[Array, Array, Array]  # x, and the frame and the points of b


class _Plan:
    """All of some subjects' futures that does not depend on the parameters.

    An illness may have begun since it was last looked for, so the periods start there, and the landmark is edge `now`.
    """

    def __init__(self, request: Request, resolution: Resolution) -> None:
        self.fitted, self.cohort, self.formulas = request.fitted, request.cohort, request.fitted.design.formulas
        self.diagram, self.state = diagram_of(self.formulas), last_known_states(self.formulas, self.cohort)
        count, marks = min(10 * resolution.nodes * resolution.parts, _MOST_PERIODS), request.landmarks
        last, history = self.cohort.spells.is_last, self.cohort.history
        self.free = np.where(np.isfinite(history.first_seen), np.inf, history.last_free)[last]
        start = np.minimum(self.free.min(axis=1, initial=np.inf), marks)
        past = periods_between(
            self.fitted, start, np.minimum(np.column_stack([self.free, marks]), marks[:, None]), count // 4
        )[0]
        ahead, place = periods_between(self.fitted, marks, request.times, count)
        self.now = past.middle.shape[1] * bool((start < marks).any())
        self.edges = np.hstack([past.edges[:, : self.now], ahead.edges])
        self.middle, self.tick = np.hstack([past.middle[:, : self.now], ahead.middle]), ahead.tick
        self.place, self.ahead = place, range(self.now, self.middle.shape[1])

    @cached_property
    def rows(self) -> dict[tuple[int, bool], Rows]:
        """By cause and by whether its illness has happened, the rows at the middles, less any smooth baseline."""
        design, rows = self.fitted.design, {}
        subject = np.broadcast_to(np.arange(len(self.cohort))[:, None], self.middle.shape)
        # The covariates of a row hold just after its start, which may be the landmark.
        time = np.maximum(self.middle, np.nextafter(self.edges[:, :-1], np.inf))
        for index, cause in enumerate(design.causes):
            own = rows_at(design, cause.when_ill, self.cohort, subject, time)
            formula = np.arange(len(cause.after)) < len(cause.names)
            for ill in {False, any(cause.after)}:
                rows[index, ill] = own._replace(
                    covariates=own.covariates * (formula & (ill | ~np.array(cause.after, bool)))
                )
        return rows

    @cached_property
    def baselines(self) -> list[Callable[[Array, Array], Array]]:
        """Per cause, Λ at the edges and the middles, or at the edges ahead on a clock that starts at each middle."""
        found, everyone, edges = [], np.arange(len(self.cohort)), self.edges[:, self.now :]
        for index, course in enumerate(self.cohort.courses):
            times = np.stack([self.edges, np.column_stack([self.edges[:, 0], self.middle])], axis=1)
            if self.formulas.causes[index].outcome.resets:
                zeros = np.column_stack(
                    [course.zero(everyone, np.full(len(everyone), np.inf)), self.middle[:, self.now :]]
                )
                times = np.maximum(edges[:, None] - zeros[:, :, None], 0)
            found.append(baseline_at(self.fitted, index, self.cohort, times))
        return found

    def hazard(self, subjects: Array, cases: Sequence[Case]) -> Hazard:
        """The hazards of some subjects: at one x with its points, or at several with one point each."""
        fitted, kernels = self.fitted, kernels_for(self.fitted.structure, False).predictors
        totals, rates = [np.stack([own(x, subjects) for x, _, _ in cases], axis=-1) for own in self.baselines], {}
        for (cause, ill), every in self.rows.items():
            rows = take(every, subjects)
            logs = [kernels[cause](fitted.scaling.theta(x), fitted.bases, rows, *effects)[0] for x, *effects in cases]
            rates[cause, ill] = np.exp(np.fmin(np.concatenate(logs, axis=2), 200))
        for illness, free in zip(self.formulas.illnesses, self.free[subjects].T):
            rates[illness, False][:, : self.now] *= (self.middle[subjects, : self.now] > free[:, None])[:, :, None]

        def hazard(move: Move, period: int, arriving: bool) -> Array:
            total, step = totals[move.cause], period - self.now
            if self.formulas.causes[move.cause].outcome.resets:
                arrivals = slice(step + 1, step + 2) if arriving else slice(step + 1)
                spent = total[:, arrivals, step + 1] - total[:, arrivals, step]
            else:
                spent = total[:, :1, period + 1] - (total[:, 1:, period + 1] if arriving else total[:, :1, period])
            return spent * rates[move.cause, move.ill][:, None, period]

        return hazard


class Future:
    """Some subjects' futures at given parameters and random effects. Results are (periods + 1, …, n, Q)."""

    def __init__(self, plan: _Plan, subjects: Array, cases: Sequence[Case]) -> None:
        self.plan, self.subjects, self.hazard = plan, subjects, plan.hazard(subjects, cases)
        self.diagram, self.causes = plan.diagram, plan.formulas.causes
        self.start = np.eye(len(self.diagram.names))[plan.state[subjects]].T[:, :, None] * np.ones(
            sum(points.shape[2] for _, _, points in cases)
        )
        if plan.now:
            self.start = (
                flow(self.diagram.moves, self.hazard, (), self.start, range(plan.now))[0][-1] + 1e-300 * self.start
            )
            self.start[self.diagram.final] = 0
            self.start /= self.start.sum(axis=0)

    @cached_property
    def _whole(self) -> tuple[Array, Array]:
        return self._flow(self.diagram.moves, self.start)

    def states(self) -> Array:
        """The chance of each state."""
        return self._whole[0]

    def survival(self) -> Array:
        """The chance of no event that ends follow-up, or of no event at all if none does."""
        if self.diagram.final:
            return self._alive()
        free = 1 - self._first(self.diagram.moves)
        for index, cause in enumerate(self.causes):
            if cause.outcome.kind == "Recurrent":
                free = free * (1 - self._recurrences(index, once=True))
        return free

    def events(self, cause: int, once: bool) -> Array:
        """The expected number of a cause's events, or with `once` the chance of at least one."""
        moves = [move for move in self.diagram.moves if move.cause == cause]
        if moves and once and not self.plan.formulas.ends(cause):
            return self._first(moves)
        if moves:
            return self._whole[1][:, [move.cause == cause for move in self.diagram.moves]].sum(axis=1)
        # Given b, recurrences are independent of death. One at the very time of a death counts.
        plan, alive = self.plan, self._alive()
        edges, middle = plan.edges[self.subjects, plan.now :].T, plan.middle[self.subjects, plan.now :].T
        share = np.clip((middle - plan.tick - edges[:-1]) / np.maximum(np.diff(edges, axis=0), 1e-300), 0, 1)
        alive = alive[:-1] + share[:, :, None] * np.diff(alive, axis=0)
        counts = self._recurrences(cause, once)
        return np.concatenate([counts[:1], np.cumsum(np.diff(counts, axis=0) * alive, axis=0)])

    def time_at_risk(self, cause: int) -> Array:
        """The expected time spent in the states in which a cause's event can come."""
        sources = [move.source for move in self.diagram.moves if move.cause == cause]
        chance = self.states()[:, sources].sum(axis=1) if sources else self._alive()
        widths = np.diff(self.plan.edges[self.subjects, self.plan.now :]).T[:, :, None]
        return np.cumsum(np.concatenate([0 * chance[:1], widths * (chance[:-1] + chance[1:]) / 2]), axis=0)

    def _alive(self) -> Array:
        """The chance of a state that does not end follow-up."""
        return np.delete(self.states(), self.diagram.final, axis=1).sum(axis=1)

    def _recurrences(self, cause: int, once: bool) -> Array:
        """What `events` gives for someone who cannot die."""
        move, one = Move(cause, 0, 0), np.ones_like(self.start[:1])
        if self.causes[cause].outcome.resets and not once:
            return self._flow([move], one)[1][:, 0]
        total = np.cumsum([0 * one[0], *(self.hazard(move, own, False)[:, 0] for own in self.plan.ahead)], axis=0)
        return -np.expm1(-total) if once else total

    def _first(self, moves: Sequence[Move]) -> Array:
        """The chance of having made one of these moves."""
        changed = [move._replace(target=len(self.start)) if move in moves else move for move in self.diagram.moves]
        return self._flow(changed, np.concatenate([self.start, 0 * self.start[:1]]))[0][:, -1]

    def _flow(self, moves: Sequence[Move], start: Array) -> tuple[Array, Array]:
        timed = [move.source for move in moves if self.causes[move.cause].outcome.resets]
        return flow(moves, self.hazard, timed, start, self.plan.ahead)


def future_target(
    read: Callable[[Future], Array],
    unit: float,
    finish: Callable[[Array], Array],
    request: Request,
    resolution: Resolution,
) -> Target:
    """The target that reads (periods + 1, outcomes, n, Q) off each future."""
    plan = _Plan(request, resolution)
    width = plan.middle.shape[1] * (len(plan.diagram.names) + len(plan.diagram.moves) + len(plan.rows))
    clocks = len(plan.ahead) ** 2 * sum(cause.outcome.resets for cause in plan.formulas.causes)

    def outcomes(subjects: Array, cases: Sequence[Case]) -> Array:
        def part(own: slice) -> Array:
            curves = read(Future(plan, subjects[own], [(x, frame[own], points[own]) for x, frame, points in cases]))
            return curves[plan.place[subjects[own]], :, np.arange(len(subjects[own]))[:, None]].swapaxes(1, 2)

        step = max(_CELLS // (len(cases) * (width * cases[0][2].shape[2] + clocks)), 1)
        return np.concatenate([part(np.s_[first : first + step]) for first in range(0, len(subjects), step)])

    def prepare(x: Array) -> Outcomes:
        return lambda subjects, frame, points: outcomes(subjects, [(x, frame, points)])

    def together(xs: Sequence[Array], effects: Sequence[Array]) -> Array:
        count = len(request.cohort)
        cases = [(x, own[:, :, None], np.ones((count, 1, 1))) for x, own in zip(xs, effects)]
        return np.moveaxis(finish(outcomes(np.arange(count), cases)), -1, 0)

    return Target(prepare, unit, finish, together=together)
