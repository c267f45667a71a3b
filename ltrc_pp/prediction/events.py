"""Chances, numbers and rates of events as targets, each read off the subjects' futures."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.design import strata_at
from ltrc_pp.prediction.arithmetic import joined, slices_of, sum_of
from ltrc_pp.prediction.conditioning import AtDraws, AtPoints, CachedParameters, Conditioning
from ltrc_pp.prediction.draws import Draws
from ltrc_pp.prediction.hazards import IntervalHazard, Intervals
from ltrc_pp.prediction.occupancy import Future, Plan
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import Fineness, Outcomes, Target, subjects_and_times

# Subjects × points × a plan's cells that are held at once.
_MOST_CELLS = 4_000_000
# A count's error is judged as a share of the count, or of this many events if it is smaller.
_FEW_EVENTS = 4
# A log hazard may have so many times the error that a probability may.
_LOG_HAZARD_UNIT = 10
# The least chance that is given to a state which a subject may reach.
_LEAST_CHANCE = 1e-200
# Years in states that are seen at examinations are often asked for over a whole life. Their smooth hazards make more
# periods cheap, and this keeps the error of those to about a day.
_SLACK_FOR_LIFETIMES = 0.1
# The last period of a stay is about exp of this times as long as the first.
_LOG_GROWTH = 10.0

Reading = Callable[[Future], Sequence[Array] | Array]  # outcomes, each (n, T, Q)


def survival(request: Request, fineness: Fineness) -> Target:
    """The chance of no event that ends follow-up."""
    return _target(_plan(request, fineness), lambda future: [future.survival()])


def incidence(request: Request, fineness: Fineness) -> Target:
    """The chance of each cause's first event."""
    causes = range(len(request.fitted.design.causes))
    return _target(_plan(request, fineness), lambda future: [future.incidence(cause) for cause in causes])


def risk(request: Request, fineness: Fineness, cause: int) -> Target:
    """The chance of one cause's first event."""
    return _target(_plan(request, fineness), lambda future: [future.incidence(cause)])


def states(request: Request, fineness: Fineness) -> Target:
    """The chance of each state."""
    return _target(_plan(request, fineness), Future.states)


def count(request: Request, fineness: Fineness, cause: int) -> Target:
    """The expected number of a cause's events. Past a few, its error is judged as a share of it."""
    target = _target(_plan(request, fineness), lambda future: [future.events(cause)])
    return target._replace(error_scale=_on_relative_scale)


def counts(request: Request, fineness: Fineness) -> Target:
    """The expected number of each cause's events. The error of a small one is judged as a probability's is."""
    causes = range(len(request.fitted.design.causes))
    target = _target(_plan(request, fineness), lambda future: [future.events(cause) for cause in causes])
    return target._replace(error_scale=lambda events: _FEW_EVENTS * _on_relative_scale(events))


def crude(request: Request, fineness: Fineness) -> Target:
    """The same, with two outcomes for a cause that has a background: the events of its excess, and the others."""

    def read(future: Future) -> list[Array]:
        outcomes = []
        for index, cause in enumerate(request.fitted.design.formulas.causes):
            total = future.events(index)
            if cause.background:
                of_excess = future.excess_events(index)
                outcomes += [of_excess, np.maximum(total - of_excess, 0)]
            else:
                outcomes.append(total)
        return outcomes

    target = _target(_plan(request, fineness), read)
    return target._replace(error_scale=lambda events: _FEW_EVENTS * _on_relative_scale(events))


def time_in_states(request: Request, fineness: Fineness) -> Target:
    """The expected time in each state.

    A living state's error is judged as a share of the time alive, which a far horizon does not lengthen. That of a
    final state is judged as a share of the whole time ahead.
    """
    diagram = request.fitted.design.formulas.diagram
    time_ahead = np.max(request.times - request.landmarks[:, None]) or 1.0

    def error_scale(times: Array) -> Array:
        """For times (n, states, T, ·). The logarithm follows the time alive, and the shares follow its parts."""
        in_living = times[:, diagram.living]
        time_alive = in_living.sum(axis=1, keepdims=True).max(axis=2, keepdims=True) + TINY
        of_living = np.log(time_alive) + in_living / time_alive
        return np.concatenate([of_living, times[:, diagram.final] / time_ahead], axis=1)

    target = _target(_plan(request, fineness), Future.time_in_states)
    slack = _SLACK_FOR_LIFETIMES if diagram.panel else 1.0
    return target._replace(error_scale=error_scale, slack_for_periods=slack)


def entry_into(request: Request, fineness: Fineness, state: int) -> Target:
    """The chance of entering a state that nobody enters twice."""
    causes = {move.cause for move in request.fitted.design.formulas.diagram.moves if move.target == state}
    return _target(_plan(request, fineness), lambda future: [sum_of([future.events(cause) for cause in causes])])


def still_staying(request: Request, fineness: Fineness) -> Target:
    """The chance of having made no move."""
    return _target(_plan(request, fineness), lambda future: [future.still_staying()])


def stay(request: Request, fineness: Fineness) -> Target:
    """The expected time before the first move. Its error is judged as a share of it.

    Most stays may be over in a small part of the time ahead, so the periods grow in length.
    """
    landmarks = request.landmarks[:, None]
    growth = np.expm1(_LOG_GROWTH * np.arange(1, fineness.periods) / fineness.periods) / np.expm1(_LOG_GROWTH)
    cuts = landmarks + (request.times.max(axis=1, keepdims=True) - landmarks) * growth
    target = _target(Plan(request, fineness.rows, fineness.periods, cuts=cuts), lambda future: [future.stay()])
    return target._replace(error_scale=lambda times: np.log(np.maximum(times, TINY)))


def log_hazard(request: Request, fineness: Fineness, cause: int, before: float, after: float) -> Target:
    """The log of a cause's mean hazard from so long before each time to so long after, among those at risk of it."""
    formulas = request.fitted.design.formulas
    diagram = formulas.diagram
    windows = _windows(request, cause, before, after)
    if (request.times < request.landmarks[:, None]).any():
        diagram.require_no_history(
            "An event history is known up to the landmark, so its hazard is predicted from there on."
        )
    if formulas.causes[cause].outcome.resets and diagram.can_arrive(cause):
        target = _events_over_time(request, fineness, cause, windows)
    else:
        target = _mean_hazard(request, fineness, cause, windows)
    return target._replace(error_scale=lambda logs: logs / _LOG_HAZARD_UNIT)


def _plan(request: Request, fineness: Fineness) -> Plan:
    key = ("plan", fineness, request.is_net, request.landmarks.tobytes(), request.times.tobytes())
    return request.once(key, lambda: Plan(request, fineness.rows, fineness.periods))


def _on_relative_scale(events: Array) -> Array:
    """A scale that is linear up to a few events, and logarithmic past them."""
    return np.arcsinh(events / _FEW_EVENTS)


def _mean_hazard(request: Request, fineness: Fineness, cause: int, windows: Intervals) -> Target:
    """The mean over each window of the hazard of those who are at risk at its time."""
    plan = _plan(request, fineness)
    widths = (windows.stop - windows.start)[:, :, None]
    moves = plan.diagram.ways(cause)
    sources = [move.source for move in moves]
    hazards = {
        ill: IntervalHazard(request.fitted, request.cohort, cause, windows, ill=ill, resolution=fineness.rows)
        for ill in {move.ill for move in moves}
    }
    # Whoever may come to be at risk has the hazard that they would have if they were, however unlikely that is.
    may_be_at_risk = np.isin(plan.state, plan.diagram.reaching(cause))
    least_chance = np.where(may_be_at_risk, _LEAST_CHANCE, 0.0)[:, None, None]

    def read(future: Future) -> list[Array]:
        subjects = future.subjects
        chances = future.states() + least_chance[subjects]
        rates = {ill: hazard(subjects, future.given) / widths[subjects] for ill, hazard in hazards.items()}
        event_rate = np.sum([chances[move.source] * rates[move.ill] for move in moves], axis=0)
        at_risk = chances[sources].sum(axis=0)
        return [event_rate, at_risk]

    return _target(plan, read, finish=_log_ratio)


def _events_over_time(request: Request, fineness: Fineness, cause: int, windows: Intervals) -> Target:
    """A clock that starts anew has no one hazard over a window, so its events there are divided by the time at risk."""

    def read(future: Future) -> list[Array]:
        return [future.events(cause), future.time_at_risk(cause)]

    def finish(totals: Array) -> Array:
        at_start, at_stop = np.split(totals, 2, axis=2)
        return _log_ratio(at_stop - at_start)

    at_both_ends = replace(request, times=np.hstack([windows.start, windows.stop]))
    return _target(_plan(at_both_ends, fineness), read, finish=finish)


def _log_ratio(outcomes: Array) -> Array:
    """The log of the first of two outcomes over the second."""
    ratio = outcomes[:, :1] / np.maximum(outcomes[:, 1:], TINY)
    return np.log(np.maximum(ratio, TINY))


def _windows(request: Request, cause: int, before: float, after: float) -> Intervals:
    """A window about each time: (n, T)."""
    fitted = request.fitted
    cause_design = fitted.design.causes[cause]
    time = request.times
    if not before:
        return Intervals(start=time, stop=time + after)
    stratum = strata_at(fitted.design, cause_design, request.cohort, *subjects_and_times(request)).reshape(time.shape)
    first = fitted.follow_up.first
    last = np.where(cause_design.formula.outcome.resets, np.inf, fitted.follow_up.ends[cause][stratum])
    start = time - before
    stop = time + after
    # Outside follow-up a step baseline has no jumps, which must not dilute the window of a time inside it.
    return Intervals(
        start=np.where(time >= first, np.maximum(start, first), start),
        stop=np.where(time <= last, np.minimum(stop, last), stop),
    )


def _target(plan: Plan, read: Reading, finish: Callable[[Array], Array] = np.asarray) -> Target:
    """The target whose outcomes are read off a plan's futures, for as many subjects and points at a time as fit."""
    most_pairs = max(_MOST_CELLS // plan.cells, 1)  # of a subject and a point

    def outcomes(subjects: Array, given: Conditioning) -> Array:
        return np.stack(list(read(Future(plan, subjects, given))), axis=1)

    def prepare(x: Array) -> Outcomes:
        parameters = CachedParameters(x)

        def in_parts(subjects: Array, frame: Array, points: Array) -> Array:
            point_count = points.shape[2]
            by_subjects = []
            for rows in slices_of(len(subjects), most=most_pairs // point_count):
                by_points = []
                for columns in slices_of(point_count, most=most_pairs):
                    given = AtPoints(parameters, frame[rows], points[rows, :, columns])
                    by_points.append(outcomes(subjects[rows], given))
                by_subjects.append(joined(by_points, axis=3))
            return joined(by_subjects, axis=0)

        return in_parts

    def at_draws(draws: Draws) -> Array:
        everyone = np.arange(len(plan.state))
        given = AtDraws(draws)
        parts = [outcomes(everyone[rows], given) for rows in slices_of(len(everyone), most=most_pairs // given.size)]
        return np.moveaxis(finish(joined(parts, axis=0)), -1, 0)

    return Target(prepare, at_draws, finish=finish, periods=plan.periods.count, most_draws=most_pairs)
