"""Forecasts with their intervals, given the visits up to a landmark and survival until then."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from ltrc_pp.arrays import TINY, Array, pairs
from ltrc_pp.data.parts import require_known_parts
from ltrc_pp.data.time_forms.guard import require_no_time_forms
from ltrc_pp.data.times import rounding
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.within_checks import require_slope
from ltrc_pp.prediction import events, targets
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.averaging import TargetOf
from ltrc_pp.prediction.chunks import Forecast, forecast_in_chunks
from ltrc_pp.prediction.excess import require_background
from ltrc_pp.prediction.foresight import (
    measurement_factors,
    moving_causes,
    require_finite_counts,
    require_known_hazards,
    require_known_incidence,
    require_known_marker,
)
from ltrc_pp.prediction.refinement import periods_for
from ltrc_pp.prediction.request import Needs, Request
from ltrc_pp.prediction.sampled_paths import TIMES_AT_ONCE, reads_process_at_times
from ltrc_pp.prediction.targets import Target
from ltrc_pp.prediction.units import ERROR_NODES, Transformation, Units

# Just above the logarithm of `TINY`. A log hazard below it stands for a hazard of zero.
_LOG_OF_NO_HAZARD = -690


def forecast_survival(request: Request) -> Forecast:
    """The chance of being free of every event that ends follow-up."""
    diagram = request.fitted.design.formulas.diagram
    if diagram.final:
        require_known_hazards(request, moving_causes(diagram))
    else:
        every_cause = range(len(diagram.causes))
        require_known_hazards(request, every_cause, until=every_cause)
    if _can_end_unseen(diagram):
        _require_no_past(request)
    estimate, quantiles = _forecast_events(request, events.survival)
    estimate = np.minimum(estimate, 1.0)  # the weights of the points add up to 1 only roughly
    if _can_end_unseen(diagram):
        return Forecast(estimate, quantiles)
    is_past = request.times <= request.landmarks[:, None]
    return Forecast(np.where(is_past[:, None], 1.0, estimate), quantiles)


def forecast_net_survival(request: Request) -> Forecast:
    """The same if no hazard had a background from the landmark on."""
    require_background(request.fitted.design.formulas, "net=True")
    return forecast_survival(replace(request, is_net=True))


def forecast_incidence(request: Request) -> Forecast:
    """The chance of each cause's first event. Competing causes add up to exactly what `forecast_survival` leaves."""
    formulas = request.fitted.design.formulas
    for cause in range(len(formulas.causes)):
        require_known_incidence(request, cause)
    estimate, quantiles = _forecast_events(request, events.incidence)
    if _all_compete(formulas.diagram):
        shares = estimate / np.maximum(estimate.sum(axis=1, keepdims=True), TINY)
        survival = forecast_survival(replace(request, draws=())).estimate
        estimate = shares * (1 - survival)
    return Forecast(estimate, quantiles)


def forecast_risk(request: Request, cause: int) -> Forecast:
    """The chance of one cause's first event, which may be known where another's is not."""
    if _all_compete(request.fitted.design.formulas.diagram):
        estimate, quantiles = forecast_incidence(request)
        return Forecast(estimate[..., [cause], :], quantiles[..., [cause], :])
    require_known_incidence(request, cause)
    return _forecast_events(request, partial(events.risk, cause=cause))


def forecast_entry(request: Request, state: int) -> Forecast:
    """The chance of entering a state that nobody enters twice, by any move."""
    require_known_hazards(request, moving_causes(request.fitted.design.formulas.diagram))
    return _forecast_events(request, partial(events.entry_into, state=state))


def forecast_states(request: Request) -> Forecast:
    """The chance of each state. They add up to 1."""
    diagram = request.fitted.design.formulas.diagram
    require_known_hazards(request, moving_causes(diagram))
    if diagram.panel:
        _require_no_past(request)
    estimate, quantiles = _forecast_events(request, events.states)
    return Forecast(estimate / estimate.sum(axis=1, keepdims=True), quantiles)


def forecast_count(request: Request, cause: int) -> Forecast:
    """The expected number of a cause's further events."""
    require_known_hazards(request, [cause, *moving_causes(request.fitted.design.formulas.diagram)])
    require_finite_counts(request, [cause])
    return _forecast_events(request, partial(events.count, cause=cause))


def forecast_hazard(request: Request, cause: int, window: float | None) -> Forecast:
    """A cause's hazard just after each time. A step baseline's has none at an instant, so it is a window's mean."""
    design = request.fitted.design
    if window is None:
        before, after = (share * design.time_scale for share in design.causes[cause].form.hazard_window)
    elif isinstance(window, Real) and 0 < window < np.inf:
        before = after = window / 2
    else:
        raise ValueError(f"`window` is a length of time above zero, not {window!r}.")
    require_known_hazards(request, [cause, *moving_causes(design.formulas.diagram)])
    require_finite_counts(request, [cause])
    target_of = partial(events.log_hazard, cause=cause, before=before, after=after)
    request = replace(request, needs=Needs(hazards_beyond=after, is_hazard=True))
    logs = _few_times_at_once(request, partial(_forecast_events, target_of=target_of))
    return Forecast(_hazards_from(logs.estimate), _hazards_from(logs.quantiles))


def forecast_path(request: Request, term: MarkerTerm) -> Forecast:
    """A trajectory's value or slope."""
    formulas = request.fitted.design.formulas
    processes = zip(formulas.processes, request.fitted.structure.processes)
    require_slope("This slope", term, formulas, {call.name: process.form.has_slope for (_, call), process in processes})
    if term.across:
        require_known_parts(request.cohort, formulas)
    covariates = formulas.covariates(formulas.path_factors(term))
    require_known_marker(request, term.marker, covariates)
    require_no_time_forms(request.fitted.follow_up.time_forms, covariates, "this prediction")
    return _forecast_without_periods(request, [term], partial(targets.path, term=term))


def forecast_measured_path(request: Request, term: MarkerTerm) -> Forecast:
    """A trajectory's value and its limits, taken to the units of the marker's column."""
    fitted = request.fitted
    units = Units(fitted, term.marker)
    if term.across == "sum" and not units.is_identity:
        raise ValueError(
            "The parts are added up on the model's scale, and that sum has no measured units. Use scale='link', or "
            "leave out `across` and add up the parts' rows."
        )
    if not units.reads_parameters:
        return _converted(forecast_path(request, term), partial(units.to_measured, fitted.theta))
    # Each draw goes through its own link.
    m = forecast_path(replace(request, draws=()), term).estimate
    thetas = np.array([fitted.scaling.theta(x) for x in request.centres])
    estimate = units.draws_to_measured(thetas, np.broadcast_to(m, (len(thetas), *m.shape))).mean(axis=0)
    drawn = _forecast_without_periods(request, [term], partial(targets.measured_path, term=term))
    return Forecast(estimate, drawn.quantiles)


def forecast_response(request: Request, marker: int, is_new: bool) -> Forecast:
    """A marker's expected response. With `is_new`, the interval is for a new measurement."""
    mean = request.fitted.structure.markers[marker].mean
    return _forecast_mean(request, marker, mean, is_new=is_new, cells_per_time=1)


def forecast_measurement(request: Request, marker: int, is_new: bool) -> Forecast:
    """The same in the units of the marker's column, whose mean is not that of the response transformed back."""
    transformation = Transformation(request.fitted.design.formulas, marker)
    if transformation.is_linear:
        return _converted(forecast_response(request, marker, is_new), transformation.undone)
    transformation.require_mean(request.fitted)
    forecast = _forecast_mean(request, marker, transformation.mean, is_new=is_new, cells_per_time=ERROR_NODES)
    if not is_new:
        return forecast
    # New measurements are drawn as responses, while the estimate is already in the column's units.
    return Forecast(forecast.estimate, _converted(forecast, transformation.undone).quantiles)


def forecast_classes(request: Request) -> Array:
    """The chance of each latent class at the landmarks: (n, G)."""
    request = replace(request, needs=Needs(hazards_beyond=None))
    forecast = forecast_in_chunks(request, lambda chunk, _: targets.classes(chunk), cells=1)
    return forecast.estimate[:, :, 0]


def _all_compete(diagram: StateDiagram) -> bool:
    """Whether every cause ends follow-up, and none has by the landmark."""
    return all(diagram.ends(cause) for cause in range(len(diagram.causes))) and not _can_end_unseen(diagram)


def _can_end_unseen(diagram: StateDiagram) -> bool:
    """Whether a subject may be in a final state at the landmark, because it is only seen at examinations."""
    return diagram.panel is not None and diagram.final != sorted(diagram.fatal)


def _require_no_past(request: Request) -> None:
    is_past = request.times < (request.landmarks - rounding(request.landmarks))[:, None]
    if is_past.any():
        raise DataError(
            f"The chances of the states are predicted from the landmark on, but ids "
            f"{some(request.cohort.ids[is_past.any(axis=1)])} are asked about before theirs. Use `horizons`, or "
            "predict_path() for the states at earlier examinations."
        )


def _hazards_from(logs: Array) -> Array:
    return np.where(logs < _LOG_OF_NO_HAZARD, 0.0, np.exp(logs))


def _forecast_events(request: Request, target_of: TargetOf) -> Forecast:
    cells = request.times.shape[1]
    return forecast_in_chunks(request.without_onsets(), target_of, cells=cells, periods=periods_for(request))


def _forecast_without_periods(
    request: Request, paths: Sequence[MarkerTerm], target_of: Callable[[Request], Target], cells_per_time: int = 1
) -> Forecast:
    """Forecast a target that does not divide the time ahead, and that reads some paths at its times."""

    def forecast(part: Request) -> Forecast:
        return forecast_in_chunks(part, lambda chunk, _: target_of(chunk), cells=part.times.shape[1] * cells_per_time)

    return _few_times_at_once(replace(request, needs=Needs(tuple(paths), hazards_beyond=None)), forecast)


def _few_times_at_once(request: Request, forecast: Callable[[Request], Forecast]) -> Forecast:
    """A forecast in several passes, if each of its times makes b longer."""
    if not reads_process_at_times(request):
        return forecast(request)
    groups = slices_of(request.times.shape[1], most=TIMES_AT_ONCE)
    parts = [forecast(replace(request, times=request.times[:, group])) for group in groups]
    return Forecast(*(np.concatenate(values, axis=-1) for values in zip(*parts)))


def _forecast_mean(
    request: Request, marker: int, mean: targets.MeanOfMeasurement, *, is_new: bool, cells_per_time: int
) -> Forecast:
    """Forecast a measurement whose expected value given b is `mean`."""
    formulas = request.fitted.design.formulas
    covariates = formulas.covariates(measurement_factors(formulas, marker))
    require_known_marker(request, marker, covariates)
    visits = pairs(request.cohort.in_focus.visit_subject, request.cohort.in_focus.visit_time)
    asked = pairs(*targets.subjects_and_times(request))
    if not np.isin(asked, visits).all():
        require_no_time_forms(request.fitted.follow_up.time_forms, covariates, "this prediction")
    if is_new:
        cells_per_time = max(cells_per_time, targets.MEASUREMENTS // 2)
    target_of = partial(targets.response, marker=marker, is_new=is_new, mean=mean)
    paths = [MarkerTerm("value", index) for index in formulas.owned_by(marker)]
    return _forecast_without_periods(request, paths, target_of, cells_per_time)


def _converted(forecast: Forecast, convert: Callable[[Array], Array]) -> Forecast:
    """A forecast through a function that rises or falls."""
    estimate = convert(forecast.estimate)
    limits = [convert(limit) for limit in forecast.quantiles]
    return Forecast(estimate, np.sort(limits, axis=0))
