"""Chances, numbers and rates of events as targets, each read off the subjects' futures."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import strata_at
from ltrc_pp.prediction.hazards import Case, Cases, Spent
from ltrc_pp.prediction.occupancy import Future, Plan
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import Fineness, Outcomes, Target, each_time

_CELLS = 4_000_000  # subjects × points × a plan's cells, held at once
Reading = Callable[[Future], Sequence[Array] | Array]  # outcomes, each (n, T, Q)


def survival(request: Request, fineness: Fineness) -> Target:
    """The chance of no event that ends follow-up."""
    return _target(Plan(request, *fineness), lambda future: [future.survival()])


def incidence(request: Request, fineness: Fineness) -> Target:
    """The chance of each cause's first event."""
    causes = range(len(request.fitted.design.causes))
    return _target(Plan(request, *fineness), lambda future: [future.incidence(cause) for cause in causes])


def risk(request: Request, fineness: Fineness, cause: int) -> Target:
    """The same for one cause."""
    return _target(Plan(request, *fineness), lambda future: [future.incidence(cause)])


def states(request: Request, fineness: Fineness) -> Target:
    """The chance of each state."""
    return _target(Plan(request, *fineness), Future.states)


def count(request: Request, fineness: Fineness, cause: int) -> Target:
    """The expected number of a cause's events. Past a few, its error is judged as a share of it."""
    target = _target(Plan(request, *fineness), lambda future: [future.events(cause)])
    return target._replace(judged=_relative)


def counts(request: Request, fineness: Fineness) -> Target:
    """The same for each cause."""
    causes = range(len(request.fitted.design.causes))
    target = _target(Plan(request, *fineness), lambda future: [future.events(cause) for cause in causes])
    return target._replace(judged=lambda events: 4 * _relative(events))


def time_in_states(request: Request, fineness: Fineness) -> Target:
    """The expected time in each state. Its error is judged as a share of the whole time ahead."""
    longest = np.max(request.times - request.landmarks[:, None]) or 1.0
    return _target(Plan(request, *fineness), Future.time_in_states)._replace(judged=lambda times: times / longest)


def _relative(events: Array) -> Array:
    return np.arcsinh(events / 4)


def log_hazard(request: Request, fineness: Fineness, cause: int, window: float) -> Target:
    """The log of a cause's mean hazard in a window about each time, among those who are at risk of it."""
    formulas, limits = request.fitted.design.formulas, _windows(request, cause, window)
    diagram = formulas.diagram
    if (request.times < request.landmarks[:, None]).any():
        diagram.require_no_history(
            "An event history is known up to the landmark, so its hazard is predicted from there on."
        )
    restarts = formulas.causes[cause].outcome.resets and diagram.can_arrive(cause)
    target = (_events_over_time if restarts else _mean_hazard)(request, fineness, cause, limits)
    return target._replace(judged=lambda logs: logs / 10)


def _mean_hazard(request: Request, fineness: Fineness, cause: int, limits: tuple[Array, Array]) -> Target:
    """The mean over each window of the hazard of those who are at risk at its time."""
    plan, widths = Plan(request, *fineness), (limits[1] - limits[0])[:, :, None]
    ways, fitted = plan.diagram.ways(cause), request.fitted
    spent = {ill: Spent(fitted, request.cohort, cause, ill, limits, fineness.rows) for ill in {own.ill for own in ways}}
    # Whoever may come to be at risk has the hazard that they would have if they were, however unlikely that is.
    least = 1e-200 * np.isin(plan.state, plan.diagram.reaching(cause))[:, None, None]

    def read(future: Future) -> list[Array]:
        chances = future.states() + least[future.subjects]
        rates = {ill: own(future.subjects, future.cases) / widths[future.subjects] for ill, own in spent.items()}
        events = np.sum([chances[move.source] * rates[move.ill] for move in ways], axis=0)
        return [events, chances[[move.source for move in ways]].sum(axis=0)]

    return _target(plan, read, _log_ratio)


def _events_over_time(request: Request, fineness: Fineness, cause: int, limits: tuple[Array, Array]) -> Target:
    """A clock that starts anew has no one hazard over a window, so its events there are divided by the time at risk."""

    def finish(totals: Array) -> Array:
        before, after = np.split(totals, 2, axis=2)
        return _log_ratio(after - before)

    plan = Plan(replace(request, times=np.hstack(limits)), *fineness)
    return _target(plan, lambda future: [future.events(cause), future.time_at_risk(cause)], finish)


def _log_ratio(both: Array) -> Array:
    """The log of the first outcome over the second."""
    return np.log(np.maximum(both[:, :1] / np.maximum(both[:, 1:], 1e-300), 1e-300))


def _windows(request: Request, cause: int, window: float) -> tuple[Array, Array]:
    """The start and the stop (n, T) of a window about each time."""
    fitted, time, own = request.fitted, request.times, request.fitted.design.causes[cause]
    stratum = strata_at(fitted.design, own, request.cohort, *each_time(request)).reshape(time.shape)
    first, last = (
        fitted.follow_up.first,
        np.where(own.formula.outcome.resets, np.inf, fitted.follow_up.ends[cause][stratum]),
    )
    # Outside follow-up a step baseline has no jumps, which must not dilute the window of a time inside it.
    start = np.where(time >= first, np.maximum(time - window / 2, first), time - window / 2)
    return start, np.where(time <= last, np.minimum(time + window / 2, last), time + window / 2)


def _target(plan: Plan, read: Reading, finish: Callable[[Array], Array] = np.asarray) -> Target:
    room = max(_CELLS // plan.cells, 1)  # for pairs of a subject and a point

    def outcomes(subjects: Array, cases: Cases) -> Array:
        return np.stack(list(read(Future(plan, subjects, cases))), axis=1)

    def prepare(x: Array) -> Outcomes:
        case = Case(x)

        def in_parts(subjects: Array, frame: Array, points: Array) -> Array:
            def part(own: slice) -> Array:
                cases = ([(case, frame[own], points[own, :, some])] for some in _slices(points.shape[2], room))
                return _joined([outcomes(subjects[own], each) for each in cases], axis=3)

            return _joined([part(own) for own in _slices(len(subjects), room // points.shape[2])], axis=0)

        return in_parts

    def together(xs: Sequence[Array], effects: Sequence[Array]) -> Array:
        everyone, one = np.arange(len(plan.state)), np.ones((len(plan.state), 1, 1))
        parts = [
            outcomes(everyone, [(Case(x), b[:, :, None], one) for x, b in zip(xs[own], effects[own])])
            for own in _slices(len(xs), room // len(everyone))
        ]
        return np.moveaxis(finish(_joined(parts, axis=3)), -1, 0)

    return Target(prepare, finish=finish, together=together, periods=plan.periods.count)


def _slices(count: int, most: int) -> list[slice]:
    return [slice(first, first + max(most, 1)) for first in range(0, count, max(most, 1))]


def _joined(parts: Sequence[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)
