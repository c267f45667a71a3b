"""Survival, cumulative incidence and trajectories, given the visits up to a landmark and survival until then."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Spells
from ltrc_pp.data.times import snap
from ltrc_pp.design import rows
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.paths import path_at
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.points import unadapted, with_ones
from ltrc_pp.em.rules import Rule, focused_ladder
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.errors import ConvergenceWarning, warn
from ltrc_pp.inference.effects import draw_effects
from ltrc_pp.models.assembly import measure_markers, summed
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.exposure import Exposure, expose
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import counting, progress_bar

_TOLERANCE = 5e-4  # in a probability, or in a marker's own spread
_PILOT = 100  # subjects on whom the points and the rows are chosen
_CHUNK = 100_000  # subjects × periods held at once
_MOST_PERIODS = 200


class Forecast(NamedTuple):
    """Predictions with their intervals, which are NaN if none were asked for: (n, outcomes, T) each."""

    estimate: Array
    lower: Array
    upper: Array


class Target(NamedTuple):
    """A function of b to be predicted."""

    prepare: Callable[[Array], Callable[[Array, Array, Array], Array]]  # x → (subjects, frame, points) → (n, ·, T, Q)
    unit: float  # the size against which its error is judged


class _Histories(Objective):
    """An objective over subjects who had no event, and so say nothing of which jumps exist."""

    @cached_property
    def deaths(self) -> Array:
        return np.ones(self.layout.jumps)


def forecast_survival(request: Request) -> Forecast:
    """The chance of being free of every event."""
    estimate, lower, upper = _forecast(request, partial(_events, by_cause=False), request.times.shape[1])
    past = (request.times <= request.landmarks[:, None])[:, None]
    return Forecast(np.where(past, 1.0, np.minimum(estimate, 1.0)), lower, upper)  # weights add up to 1 only roughly


def forecast_incidence(request: Request) -> Forecast:
    """Each cause's cumulative incidence. They add up to exactly what `forecast_survival` leaves."""
    if len(request.fitted.design.causes) == 1:
        estimate, lower, upper = forecast_survival(request)
        return Forecast(1 - estimate, 1 - upper, 1 - lower)
    periods = request.times.shape[1] + min(len(request.fitted.grid.time), _MOST_PERIODS)
    estimate, lower, upper = _forecast(request, partial(_events, by_cause=True), periods)
    shares = estimate / np.maximum(estimate.sum(axis=1, keepdims=True), 1e-300)
    return Forecast(shares * (1 - forecast_survival(replace(request, draws=())).estimate), lower, upper)


def forecast_marker(request: Request, marker: int) -> Forecast:
    """One marker's trajectory."""
    return _forecast(request, lambda part, _: _trajectory(part, marker), request.times.shape[1])


def _forecast(request: Request, target_of: Callable[[Request, rows.Resolution], Target], periods: int) -> Forecast:
    rng, count, results = np.random.default_rng(request.seed), len(request.cohort), []
    with one_blas_thread(), progress_bar("Predicting", None, request.progressbar) as advance:
        pilot = request.select(spaced(count, _PILOT))
        resolution, level = _choose_accuracy(pilot, target_of, count, advance)
        for chosen in np.array_split(np.arange(count), min(-(-count * periods // _CHUNK), count)):
            part = request.select(chosen)
            target = target_of(part, resolution)
            objective = _posterior(part, _study(part), resolution, target, level)
            estimate = np.mean([_average(objective, target, x) for x in counting(part.centres, advance)], axis=0)
            limits = np.full((2, *estimate.shape), np.nan)
            if len(part.draws):
                tails = [(1 - part.level) / 2, (1 + part.level) / 2]
                limits = np.quantile(
                    list(counting(_sample(objective, target, part.draws, rng), advance)), tails, axis=0
                )
            results.append((estimate, *limits))
    return Forecast(*map(np.concatenate, zip(*results)))


def _choose_accuracy(
    pilot: Request, target_of: Callable[[Request, rows.Resolution], Target], subjects: int, advance: Callable[..., None]
) -> tuple[rows.Resolution, int]:
    """Climb the ladder of rows, and then that of points, until the next rung changes nothing."""
    x, rules, study = _centre(pilot), _rules(pilot), _study(pilot)
    resolutions = (rows.EXACT,) * 2 if study.sums_exactly(subjects) else rows.LADDER
    coarse = _posterior(pilot, study, resolutions[0], target_of(pilot, resolutions[0]), 0)

    def at_resolution(rung: int) -> Array:
        target, layout = target_of(pilot, resolutions[rung]), study.layout(resolutions[rung], denominators=False)
        return _average(replace(coarse, layout=layout), target, x) / target.unit

    resolution = resolutions[_first_settled(at_resolution, len(resolutions), advance)]
    target = target_of(pilot, resolution)
    objective = _posterior(pilot, study, resolution, target, 0)
    level = _first_settled(
        lambda rung: _average(objective.with_rule(rules[rung]), target, x) / target.unit, len(rules), advance
    )
    return resolution, level


def _first_settled(compute: Callable[[int], Array], rungs: int, advance: Callable[..., None]) -> int:
    previous, change = compute(0), np.inf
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
    return Study(structure, design, cohort, markers, fitted.bases, (), fitted.grid, cohort.cause, fitted.conditional)


def _posterior(request: Request, study: Study, resolution: rows.Resolution, target: Target, level: int) -> Objective:
    """Points for b given the history, turned so that most of them lie along the direction that the target varies in."""
    count, size, x = len(request.cohort), request.fitted.structure.effects, _centre(request)
    layout = study.layout(resolution, denominators=False)
    plain = _Histories(layout, request.fitted.scaling, np.ones(count), unadapted(count, _rules(request)[level]))
    objective, function = adapted(plain, x), target.prepare(x)
    points = objective.points

    def direction(batch: Batch, values: Array, frame: Array, *_: Array) -> Array:
        probes = with_ones(points.centre[batch.units, :, None] + np.hstack([np.eye(size), -np.eye(size)]))
        outcomes = function(batch.units, frame, probes).sum(axis=(1, 2)) / target.unit
        return 3 * np.nan_to_num(outcomes[:, :size] - outcomes[:, size:])

    interest = in_order(objective.slices, objective.posteriors(x, direction))
    return replace(objective, points=points.turned(interest))


def _average(objective: Objective, target: Target, x: Array) -> Array:
    function = target.prepare(x)

    def average(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> Array:
        return np.einsum("notq,nq->not", function(batch.units, frame, points), mass)

    return in_order(objective.slices, objective.posteriors(x, average))


def _sample(objective: Objective, target: Target, xs: Sequence[Array], rng: np.random.Generator) -> Iterator[Array]:
    everyone = np.arange(len(objective.case))
    for x, effects in zip(xs, draw_effects(objective, xs, rng)):
        with np.errstate(all="ignore"):
            outcomes = target.prepare(x)(everyone, effects[:, :, None], np.ones((len(everyone), 1, 1)))
        yield outcomes[..., 0]


def _events(request: Request, resolution: rows.Resolution, by_cause: bool) -> Target:
    exposure, place = _future(request, resolution, by_cause)

    def prepare(x: Array) -> Callable[[Array, Array, Array], Array]:
        weights = exposure.weights(x)

        def outcomes(subjects: Array, frame: Array, points: Array) -> Array:
            hazards = np.fmin(exposure.hazards(x, weights, subjects, frame, points), 1e6)
            total = hazards.sum(axis=1, keepdims=True)
            curves = np.exp(-np.cumsum(total, axis=2))
            if by_cause:
                # Each period's fall in survival is shared among the causes in proportion to their hazards.
                falls = -np.diff(curves, axis=2, prepend=1.0) * hazards / np.maximum(total, 1e-300)
                curves = np.cumsum(falls, axis=2)
            return curves[np.arange(len(subjects))[:, None], :, place[subjects]].swapaxes(1, 2)

        return outcomes

    return Target(prepare, 1.0)


def _future(request: Request, resolution: rows.Resolution, divide: bool) -> tuple[Exposure, Array]:
    """The periods from the landmark on, and which period each time ends. `divide` ends more at event times."""
    times, marks, count = snap(request.times, request.fitted.grid.time), request.landmarks[:, None], len(request.times)
    ends = times
    if divide:
        events = np.unique(request.fitted.grid.time)
        events = events[spaced(len(events), _MOST_PERIODS)]
        events = events[(events > marks.min()) & (events < times.max())]
        ends = np.hstack([times, np.minimum(events, times.max(axis=1, keepdims=True))])
    order = np.argsort(ends, axis=1, kind="stable")
    edges = np.hstack([marks, np.maximum(np.take_along_axis(ends, order, axis=1), marks)])
    spells = Spells(np.repeat(np.arange(count), ends.shape[1]), edges[:, :-1].ravel(), edges[:, 1:].ravel())
    exposure = expose(request.fitted, request.cohort, spells, np.arange(ends.size), count, ends.shape[1], resolution)
    return exposure, np.argsort(order, axis=1)[:, : times.shape[1]]


def _trajectory(request: Request, marker: int) -> Target:
    fitted, times = request.fitted, request.times
    subject = np.repeat(np.arange(len(times)), times.shape[1])
    path = path_at(fitted.design, "value", marker, request.cohort, subject, times.ravel())
    fixed, random = (part.reshape(*times.shape, -1) for part in path)
    span = fitted.structure.spans[marker]

    def prepare(x: Array) -> Callable[[Array, Array, Array], Array]:
        level = fixed @ fitted.structure.unpack(fitted.scaling.theta(x)).coefs[marker]
        return lambda own, frame, points: (level[own, :, None] + random[own] @ frame[:, span] @ points)[:, None]

    return Target(prepare, 10 * float(np.linalg.norm(fitted.bases[marker].random @ fitted.scaling.mixing[span], 2)))
