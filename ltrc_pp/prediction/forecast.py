"""Forecasts with their intervals, given the visits up to a landmark and survival until then."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import rows
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.points import unadapted, with_ones
from ltrc_pp.em.rules import Rule, focused_ladder
from ltrc_pp.em.teams import Threads
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.errors import ConvergenceWarning, warn
from ltrc_pp.formulas.hazards import MarkerTerm
from ltrc_pp.inference.effects import draw_effects
from ltrc_pp.models.assembly import measure_markers, summed
from ltrc_pp.models.study import Study
from ltrc_pp.prediction import targets
from ltrc_pp.prediction.futures import Future, future_target
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import Target
from ltrc_pp.progress import counting, progress_bar

_TOLERANCE = 5e-4  # in a probability, or in a marker's own spread
_PILOT = 100  # subjects on whom the points and the rows are chosen
_CHUNK = 100_000  # subjects × periods held at once
_TOGETHER = 50  # draws
_ROUND = 64  # chunks handed out at once
TargetOf = Callable[[Request, rows.Resolution], Target]
Accuracy = tuple[rows.Resolution, int]  # with a place among the rules for b


class Forecast(NamedTuple):
    """Predictions with their intervals, which are NaN if none were asked for: (n, outcomes, T) each."""

    estimate: Array
    lower: Array
    upper: Array


def forecast_survival(request: Request) -> Forecast:
    """The chance of being free of every event that ends follow-up."""
    if request.fitted.design.formulas.is_single:
        estimate, lower, upper = _forecast(request, partial(targets.events, by_cause=False), request.times.shape[1])
    else:
        estimate, lower, upper = _forecast_future(request, lambda future: future.survival()[:, None])
    past = (request.times <= request.landmarks[:, None])[:, None]
    return Forecast(np.where(past, 1.0, np.minimum(estimate, 1.0)), lower, upper)  # weights add up to 1 only roughly


def forecast_incidence(request: Request) -> Forecast:
    """The chance of each cause's first event. Competing causes add up to exactly what `forecast_survival` leaves."""
    causes = range(len(request.fitted.design.causes))
    if not request.fitted.design.formulas.is_single:
        return _forecast_future(request, lambda future: np.stack([future.events(own, once=True) for own in causes], 1))
    if len(causes) == 1:
        estimate, lower, upper = forecast_survival(request)
        return Forecast(1 - estimate, 1 - upper, 1 - lower)
    periods = request.times.shape[1] + min(len(request.fitted.grid.time), targets.MOST_PERIODS)
    estimate, lower, upper = _forecast(request, partial(targets.events, by_cause=True), periods)
    shares = estimate / np.maximum(estimate.sum(axis=1, keepdims=True), 1e-300)
    return Forecast(shares * (1 - forecast_survival(replace(request, draws=())).estimate), lower, upper)


def forecast_states(request: Request) -> Forecast:
    """The chance of each state. They add up to 1."""
    estimate, lower, upper = _forecast_future(request, Future.states)
    return Forecast(estimate / estimate.sum(axis=1, keepdims=True), lower, upper)


def forecast_events(request: Request, cause: int) -> Forecast:
    """The expected number of a cause's further events."""
    return _forecast_future(request, lambda future: future.events(cause, once=False)[:, None], unit=4.0)


def _forecast_future(
    request: Request, read: Callable[[Future], Array], unit: float = 1.0, finish: Callable[[Array], Array] = np.asarray
) -> Forecast:
    resets = any(cause.outcome.resets for cause in request.fitted.design.formulas.causes)
    return _forecast(
        request, partial(future_target, read, unit, finish), request.times.shape[1] + (1000 if resets else 100)
    )


def forecast_path(request: Request, term: MarkerTerm) -> Forecast:
    """A trajectory's value or slope."""
    return _forecast(request, lambda part, _: targets.path(part, term), request.times.shape[1])


def forecast_response(request: Request, marker: int, measured: bool) -> Forecast:
    """A marker's expected measurement. With `measured`, the interval is for a new measurement."""
    periods = request.times.shape[1] * (1 + 9 * measured)
    return _forecast(request, lambda part, _: targets.response(part, marker, measured), periods)


def forecast_hazard(request: Request, cause: int, window: float | None) -> Forecast:
    """A cause's hazard. A step baseline's has no value at an instant, so it is averaged over a window."""
    design = request.fitted.design
    if window is None:
        window = design.time_scale * (0.2 if cause in design.steps else 1e-6)
    elif not (isinstance(window, Real) and 0 < window < np.inf):
        raise ValueError(f"`window` is a length of time above zero, not {window!r}.")
    if design.formulas.is_single:
        logs = _forecast(request, partial(targets.log_hazard, cause=cause, window=window), 2 * request.times.shape[1])
    else:
        logs = _forecast_log_rate(request, cause, window)
    return Forecast(*np.where(np.array(logs) < -690, 0.0, np.exp(logs)))


def _forecast_log_rate(request: Request, cause: int, window: float) -> Forecast:
    """The log of the expected events in each window over the expected time at risk in it."""
    if (request.times < request.landmarks[:, None]).any():
        raise ValueError("An event history is known up to the landmark, so its hazard is predicted from there on.")

    def read(future: Future) -> Array:
        return np.stack([future.events(cause, once=False), future.time_at_risk(cause)], axis=1)

    def finish(totals: Array) -> Array:
        before, after = np.split(totals, 2, axis=2)
        return targets.log_ratio(after - before)

    return _forecast_future(
        replace(request, times=np.hstack(targets.windows(request, cause, window))), read, 10.0, finish
    )


def _forecast(request: Request, target_of: TargetOf, periods: int) -> Forecast:
    """Predict for the subjects in chunks, which the team shares out. Each has its own stream of random numbers."""
    count, team, results = len(request.cohort), request.team, list[Forecast]()
    with one_blas_thread(), progress_bar("Predicting", None, request.progressbar) as advance:
        accuracy = _choose_accuracy(request.select(spaced(count, _PILOT)), target_of, count, advance)
        chunks = np.array_split(np.arange(count), min(-(-count * periods // _CHUNK), count))
        if len(chunks) == 1:
            return _forecast_chunk(request, target_of, accuracy, np.random.default_rng(request.seed), advance)
        seeds = np.random.SeedSequence(request.seed).spawn(len(chunks))
        shared = replace(request.select(chunks[0][:1]), team=Threads()), target_of, accuracy
        for first in range(0, len(chunks), _ROUND):
            parts = map(request.select, chunks[first : first + _ROUND])
            own = [(part.cohort, part.landmarks, part.times, seed) for part, seed in zip(parts, seeds[first:])]
            results += counting(team.gather(_for_some, shared, team.hold(own)), advance)
    return Forecast(*map(np.concatenate, zip(*results)))


def _for_some(shared: tuple[Request, TargetOf, Accuracy], own: tuple[Cohort, Array, Array, Any]) -> Forecast:
    (request, target_of, accuracy), (cohort, landmarks, times, seed) = shared, own
    request = replace(request, cohort=cohort, landmarks=landmarks, times=times)
    return _forecast_chunk(request, target_of, accuracy, np.random.default_rng(seed), lambda: None)


def _forecast_chunk(
    request: Request, target_of: TargetOf, accuracy: Accuracy, rng: np.random.Generator, advance: Callable[..., None]
) -> Forecast:
    resolution, level = accuracy
    target = target_of(request, resolution)
    objective = _posterior(request, _study(request), resolution, target, level)
    estimate = _average(objective, target, counting(request.centres, advance))
    if not len(request.draws):
        return Forecast(estimate, *np.full((2, *estimate.shape), np.nan))
    draws = np.concatenate(list(counting(_sample(objective, target, request.draws, rng), advance)))
    tails = [(1 - request.level) / 2, (1 + request.level) / 2]
    # The limits for a measurement are values that it can have.
    return Forecast(estimate, *np.quantile(draws, tails, axis=0, method="inverted_cdf" if target.scatter else "linear"))


def _choose_accuracy(pilot: Request, target_of: TargetOf, subjects: int, advance: Callable[..., None]) -> Accuracy:
    """Climb the ladder of rows, and then that of points, until the next rung changes nothing."""
    x, rules, study = _centre(pilot), _rules(pilot), _study(pilot)
    resolutions = study.resolutions(subjects)
    coarse = _posterior(pilot, study, resolutions[0], target_of(pilot, resolutions[0]), 0)

    def at_resolution(rung: int) -> Array:
        target, layout = target_of(pilot, resolutions[rung]), study.layout(resolutions[rung], denominators=False)
        return _average(replace(coarse, layout=layout), target, [x]) / target.unit

    resolution = resolutions[_first_settled(at_resolution, len(resolutions), advance)]
    target = target_of(pilot, resolution)
    objective = _posterior(pilot, study, resolution, target, 0)
    level = _first_settled(
        lambda rung: _average(objective.with_rule(rules[rung]), target, [x]) / target.unit, len(rules), advance
    )
    return resolution, level


def _first_settled(compute: Callable[[int], Array], rungs: int, advance: Callable[..., None]) -> int:
    previous, change = compute(0), 0.0
    for rung in counting(range(1, rungs), advance):
        current = compute(rung)
        if (change := np.abs(current - previous).max()) < _TOLERANCE:
            return rung - 1
        previous = current
    if not change < 10 * _TOLERANCE:
        warn(f"The predictions' integrals did not settle, and may be off by {change:.2g}.", ConvergenceWarning)
    return rungs - 1


def _rules(request: Request) -> tuple[Rule, ...]:
    return focused_ladder(request.fitted.structure.effects, request.fitted.structure.heavy)


def _centre(request: Request) -> Array:
    return np.mean(request.centres, axis=0)


def _study(request: Request) -> Study:
    fitted, cohort = request.fitted, request.cohort
    structure, design = fitted.structure, fitted.design
    markers = summed(structure, measure_markers(structure, design, cohort), fitted.bases)
    # The jumps at the subjects' earlier events do not depend on b, and so say nothing of it.
    return Study(structure, design, cohort, markers, fitted.bases, (), fitted.grid, rows.NO_EVENTS, fitted.conditional)


def _posterior(request: Request, study: Study, resolution: rows.Resolution, target: Target, level: int) -> Objective:
    """Points for b given the history, turned so that most of them lie along the direction that the target varies in."""
    count, size, x = len(request.cohort), request.fitted.structure.effects, _centre(request)
    layout = study.layout(resolution, denominators=False)
    points = unadapted(count, _rules(request)[level])
    plain = Objective(layout, request.fitted.scaling, np.ones(count), points, all_deaths=np.ones(layout.jumps))
    objective, function = adapted(plain, x), target.prepare(x)
    points = objective.points

    def direction(batch: Batch, values: Array, frame: Array, *_: Array) -> Array:
        probes = with_ones(points.centre[batch.units, :, None] + np.hstack([np.eye(size), -np.eye(size)]))
        outcomes = target.finish(function(batch.units, frame, probes)).sum(axis=(1, 2)) / target.unit
        return 3 * np.nan_to_num(outcomes[:, :size] - outcomes[:, size:])

    interest = in_order(objective.slices, objective.posteriors(x, direction))
    return replace(objective, points=points.turned(interest))


def _average(objective: Objective, target: Target, xs: Iterable[Array]) -> Array:
    def at(x: Array) -> Array:
        function = target.prepare(x)

        def average(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> Array:
            return np.einsum("notq,nq->not", function(batch.units, frame, points), mass)

        return in_order(objective.slices, objective.posteriors(x, average))

    return target.finish(np.mean([at(x) for x in xs], axis=0))


def _sample(objective: Objective, target: Target, xs: Sequence[Array], rng: np.random.Generator) -> Iterator[Array]:
    """Yield draws (·, n, outcomes, T) for each x, or for several."""
    everyone, drawn = np.arange(len(objective.case)), draw_effects(objective, xs, rng)
    if target.together:
        for first in range(0, len(xs), _TOGETHER):
            with np.errstate(all="ignore"):
                draws = target.together(xs[first : first + _TOGETHER], list(islice(drawn, _TOGETHER)))
            yield draws
        return
    for x, effects in zip(xs, drawn):
        with np.errstate(all="ignore"):
            if target.scatter:
                draws = target.scatter(x, effects, rng)
            else:
                outcomes = target.prepare(x)(everyone, effects[:, :, None], np.ones((len(everyone), 1, 1)))
                draws = target.finish(outcomes[..., 0])[None]
        yield draws
