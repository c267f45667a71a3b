"""Forecasts with their intervals, given the visits up to a landmark and survival until then."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.time_forms.guard import require_no_time_forms
from ltrc_pp.errors import require_memory
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.effects import draw_effects
from ltrc_pp.integration.objective import Objective
from ltrc_pp.parallel import Threads
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction import events, targets
from ltrc_pp.prediction.averaging import (
    PILOT,
    Settings,
    TargetOf,
    average,
    choose_settings,
    chunks_of,
    difficulty,
    periods_for,
    prepared,
    rough_settings,
)
from ltrc_pp.prediction.foresight import (
    measurement_factors,
    moving_causes,
    require_finite_counts,
    require_known_hazards,
    require_known_incidence,
    require_known_marker,
)
from ltrc_pp.prediction.new_groups import lacking, pilot_of
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import Target
from ltrc_pp.prediction.units import ERROR_NODES, Transformation, Units
from ltrc_pp.progress import counting, progress_bar

_TOGETHER = 50  # draws
_ROUND = 64  # chunks handed out at once
Task = Callable[[Request, Any], Any]  # takes a chunk of the subjects, and its seed


class Forecast(NamedTuple):
    """Predictions with the quantiles of their draws, which are NaN if none were asked for."""

    estimate: Array  # (n, outcomes, T)
    quantiles: Array  # (probabilities, n, outcomes, T)

    @property
    def curves(self) -> Array:
        """The estimate, and then those."""
        return np.concatenate([self.estimate[None], self.quantiles])


def forecast_survival(request: Request) -> Forecast:
    """The chance of being free of every event that ends follow-up."""
    diagram = request.fitted.design.formulas.diagram
    if diagram.final:
        require_known_hazards(request, moving_causes(diagram))
    else:
        require_known_hazards(request, range(len(diagram.causes)), until=range(len(diagram.causes)))
    estimate, quantiles = _forecast_events(request, events.survival)
    past = (request.times <= request.landmarks[:, None])[:, None]
    return Forecast(np.where(past, 1.0, np.minimum(estimate, 1.0)), quantiles)  # weights add up to 1 only roughly


def forecast_incidence(request: Request) -> Forecast:
    """The chance of each cause's first event. Competing causes add up to exactly what `forecast_survival` leaves."""
    formulas = request.fitted.design.formulas
    for cause in range(len(formulas.causes)):
        require_known_incidence(request, cause)
    estimate, quantiles = _forecast_events(request, events.incidence)
    if all(map(formulas.diagram.ends, range(len(formulas.causes)))):
        shares = estimate / np.maximum(estimate.sum(axis=1, keepdims=True), 1e-300)
        estimate = shares * (1 - forecast_survival(replace(request, draws=())).estimate)
    return Forecast(estimate, quantiles)


def forecast_risk(request: Request, cause: int) -> Forecast:
    """The chance of one cause's first event, which may be known where another's is not."""
    diagram = request.fitted.design.formulas.diagram
    if all(map(diagram.ends, range(len(diagram.causes)))):
        return Forecast(*(values[..., [cause], :] for values in forecast_incidence(request)))
    require_known_incidence(request, cause)
    return _forecast_events(request, partial(events.risk, cause=cause))


def forecast_states(request: Request) -> Forecast:
    """The chance of each state. They add up to 1."""
    require_known_hazards(request, moving_causes(request.fitted.design.formulas.diagram))
    estimate, quantiles = _forecast_events(request, events.states)
    return Forecast(estimate / estimate.sum(axis=1, keepdims=True), quantiles)


def forecast_count(request: Request, cause: int) -> Forecast:
    """The expected number of a cause's further events."""
    require_known_hazards(request, [cause, *moving_causes(request.fitted.design.formulas.diagram)])
    require_finite_counts(request, [cause])
    return _forecast_events(request, partial(events.count, cause=cause))


def _forecast_events(request: Request, target_of: TargetOf) -> Forecast:
    return _forecast(request.without_onsets(), target_of, request.times.shape[1], periods_for(request))


def forecast_path(request: Request, term: MarkerTerm) -> Forecast:
    """A trajectory's value or slope."""
    formulas = request.fitted.design.formulas
    names = formulas.covariates(formulas.path_factors(term))
    require_known_marker(request, term.marker, names)
    require_no_time_forms(request.fitted.follow_up.time_forms, names, "this prediction")
    return _forecast(request, lambda part, _: targets.path(part, term), request.times.shape[1])


def forecast_measured_path(request: Request, marker: int) -> Forecast:
    """A trajectory's value and its limits, taken to the units of the marker's column."""
    fitted = request.fitted
    units = Units(fitted, marker)
    if not units.reads_parameters:
        return _converted(forecast_path(request, MarkerTerm("value", marker)), partial(units.to_measured, fitted.theta))
    # Each draw goes through its own link.
    m = forecast_path(replace(request, draws=()), MarkerTerm("value", marker)).estimate
    estimate = np.mean([units.to_measured(fitted.theta_at(x), m) for x in request.centres], axis=0)
    drawn = _forecast(request, lambda part, _: targets.measured_path(part, marker), request.times.shape[1])
    return drawn._replace(estimate=estimate)


def forecast_response(request: Request, marker: int, is_new: bool) -> Forecast:
    """A marker's expected response. With `is_new`, the interval is for a new measurement."""
    return _forecast_mean(request, marker, is_new, request.fitted.structure.markers[marker].mean, cells=1)


def forecast_measurement(request: Request, marker: int, is_new: bool) -> Forecast:
    """The same in the units of the marker's column, whose mean is not that of the response transformed back."""
    transformation = Transformation(request.fitted, marker)
    if transformation.is_linear:
        return _converted(forecast_response(request, marker, is_new), transformation.undone)
    transformation.require_mean()
    forecast = _forecast_mean(request, marker, is_new, transformation.mean, cells=ERROR_NODES)
    return _converted(forecast, transformation.undone)._replace(estimate=forecast.estimate) if is_new else forecast


def _forecast_mean(request: Request, marker: int, is_new: bool, mean: targets.Mean, cells: int) -> Forecast:
    formulas = request.fitted.design.formulas
    names = formulas.covariates(measurement_factors(formulas, marker))
    require_known_marker(request, marker, names)
    visits = pairs(request.cohort.visit_subject, request.cohort.visit_time)
    if not np.isin(pairs(*targets.each_time(request)), visits).all():
        require_no_time_forms(request.fitted.follow_up.time_forms, names, "this prediction")
    width = request.times.shape[1] * max(cells, targets.MEASUREMENTS // 2 if is_new else 1)
    return _forecast(request, lambda part, _: targets.response(part, marker, is_new, mean), width)


def _converted(forecast: Forecast, convert: Callable[[Array], Array]) -> Forecast:
    """A forecast through a function that rises or falls."""
    return Forecast(convert(forecast.estimate), np.sort([convert(limit) for limit in forecast.quantiles], axis=0))


def forecast_hazard(request: Request, cause: int, window: float | None) -> Forecast:
    """A cause's hazard. A step baseline's has no value at an instant, so it is averaged over a window."""
    design = request.fitted.design
    if window is None:
        window = design.time_scale * design.causes[cause].form.hazard_window
    elif not (isinstance(window, Real) and 0 < window < np.inf):
        raise ValueError(f"`window` is a length of time above zero, not {window!r}.")
    require_known_hazards(request, [cause, *moving_causes(design.formulas.diagram)])
    require_finite_counts(request, [cause])
    logs = _forecast_events(request, partial(events.log_hazard, cause=cause, window=window))
    return Forecast(*(np.where(part < -690, 0.0, np.exp(part)) for part in logs))


def forecast_classes(request: Request) -> Array:
    """The chance of each latent class at the landmarks: (n, G)."""
    return _forecast(request, lambda part, _: targets.classes(part), 1).estimate[:, :, 0]


def _forecast(request: Request, target_of: TargetOf, width: int, periods: Sequence[int] = (1,)) -> Forecast:
    """Predict for the subjects in chunks, which the team shares out. Each has its own stream of random numbers.

    A subject takes `width` cells, besides their periods, whose number is one of `periods`.
    """
    count = len(request.cohort)
    with one_blas_thread(), progress_bar("Predicting", None, request.progressbar) as advance:
        pilot = request
        if count > PILOT:
            rough = rough_settings(request, periods, count)
            chunks = chunks_of(count, width + rough[1].fineness.periods)
            gaps = _in_chunks(request, chunks, partial(_difficulty, target_of, rough), advance)
            pilot = request.select(pilot_of(request.cohort, np.concatenate(gaps), PILOT))
        unknown = lacking(request.fitted, request.cohort)
        settings, held = choose_settings(pilot, target_of, periods, count, advance, unknown)
        chunks = chunks_of(count, width + held)
        if len(chunks) == 1:
            return _forecast_chunk(target_of, settings, request, request.seed, advance)
        forecasts = _in_chunks(request, chunks, partial(_forecast_chunk, target_of, settings), advance)
    estimates, limits = zip(*forecasts)
    return Forecast(np.concatenate(estimates), np.concatenate(limits, axis=1))


def _in_chunks(request: Request, chunks: Sequence[Array], task: Task, advance: Callable[..., None]) -> list[Any]:
    """task(request, seed) for each chunk of the subjects."""
    team = request.team if len(chunks) > 1 else Threads()
    seeds = np.random.SeedSequence(request.seed).spawn(len(chunks))
    shared = replace(request.select(chunks[0][:1]), team=Threads()), task
    results = []
    for first in range(0, len(chunks), _ROUND):
        parts = map(request.select, chunks[first : first + _ROUND])
        held = [(part.cohort, part.landmarks, part.times, seed) for part, seed in zip(parts, seeds[first:])]
        results += list(counting(team.gather(_for_some, shared, team.hold(held)), advance))
    return results


def _for_some(shared: tuple[Request, Task], held: tuple[Cohort, Array, Array, Any]) -> Any:
    request, task = shared
    cohort, landmarks, times, seed = held
    return task(replace(request, cohort=cohort, landmarks=landmarks, times=times), seed)


def _difficulty(target_of: TargetOf, rough: Sequence[Settings], request: Request, seed: Any) -> Array:
    return difficulty(request, target_of, rough)


def _forecast_chunk(
    target_of: TargetOf, settings: Settings, request: Request, seed: Any, advance: Callable[..., None] = lambda: None
) -> Forecast:
    rng = np.random.default_rng(seed)
    objective, target = prepared(request, target_of, settings)
    estimate = average(objective, target, counting(request.centres, advance), settings.new_groups)
    if not len(request.draws):
        return Forecast(estimate, np.full((len(request.probabilities), *estimate.shape), np.nan))
    size = 24.0 * len(request.draws) * estimate.size * (targets.MEASUREMENTS if target.scatter else 1)
    require_memory(size, f"{len(request.draws):,} draws of these predictions", "Ask for fewer `draws` or times.")
    xs = list(settings.new_groups.drawn(request.draws, objective.by_subject, len(request.cohort), rng))
    draws = np.concatenate(list(counting(_sample(objective, target, xs, rng), advance)))
    # The limits for a measurement are values that it can have.
    method: Any = "inverted_cdf" if target.scatter else "linear"
    return Forecast(estimate, np.quantile(draws, request.probabilities, axis=0, method=method))


def _sample(objective: Objective, target: Target, xs: Sequence[Array], rng: np.random.Generator) -> Iterator[Array]:
    """Yield draws (·, n, outcomes, T) for each x, or for several."""
    everyone, drawn = np.arange(len(objective.signed)), draw_effects(objective, xs, rng)
    if target.together:
        for first in range(0, len(xs), _TOGETHER):
            units, effects = zip(*islice(drawn, _TOGETHER))
            with np.errstate(all="ignore"):
                draws = target.together(xs[first : first + _TOGETHER], effects)
            draws = draws[np.arange(len(units))[:, None], np.array(units)]
            yield draws
        return
    for x, (chosen, own) in zip(xs, drawn):
        with np.errstate(all="ignore"):
            if target.scatter:
                draws = target.scatter(x, own, rng)
            else:
                outcomes = target.prepare(x)(everyone, own[:, :, None], np.ones((len(everyone), 1, 1)))
                draws = target.finish(outcomes[..., 0])[None]
        yield draws[:, chosen]
