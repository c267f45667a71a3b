"""One subject's predictions, and the mean trajectories of chosen groups."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import first_results_of, results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.design.measurements import measure
from ltrc_pp.diagnostics.labels import state_labels, survival_label
from ltrc_pp.errors import require_choice
from ltrc_pp.inference.results import Kind
from ltrc_pp.plots import style
from ltrc_pp.plots.results import (
    MarkerAxis,
    curve_times,
    detection_limits,
    find_subjects,
    look_of_part,
    marker_axis,
    measurements,
    parts_to_draw,
)
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.forecast import forecast_incidence, forecast_response, forecast_states, forecast_survival
from ltrc_pp.prediction.reach import warn_of_reach
from ltrc_pp.prediction.request import Request, read_request

_TIMES = 60  # at which each prediction is drawn
_DRAWS = 400  # of the parameters, for its band
_FUTURE_COLOURS = [colour for colour in style.PALETTE if colour != style.RED]  # red is the marker's


def prediction(
    fit: Fit,
    id: Any,
    *,
    landmarks: Sequence[float],
    until: float,
    visits: Any = None,
    subjects: Any = None,
    marker: str | None = None,
    scale: Literal["response", "measured"] = "response",
    show: Literal["survival", "incidence", "states"] | None = None,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot how one subject's prediction changes as visits accrue, with one panel per landmark.

    Parameters
    ----------
    fit : JointFit
    id : any
        The subject.
    landmarks : list of float
        The times at which predictions are made.
    until : float
        The last time that is predicted.
    visits, subjects : DataFrame, optional
        Tables that hold the subject, if they are not one of the fitted.
    marker : str, optional
        Which marker to show, if there are several.
    scale : {"response", "measured"}
        Draw it as the formula writes it, or take the same points and curves to the units of its column.
    show : {"survival", "incidence", "states"}, optional
        By default the chances of any states that are seen at examinations, or else each cause's cumulative incidence
        if there are several, and otherwise survival.
    level, kind, bootstrap, posterior : optional
        As in `JointFit.predict_survival`.
    ax : list of Axes, optional
        One for each landmark.

    Returns
    -------
    list of Axes
    """
    results = results_of(fit)
    fitted = results.fitted
    index = fitted.measured_index(marker)
    if not show and fitted.design.formulas.diagram.panel:
        show = "states"
    elif not show:
        show = "incidence" if len(fitted.cause_names) > 1 else "survival"
    require_choice("show", show, ("survival", "incidence", "states"))
    axis = marker_axis(fitted, index, scale)
    panels = _panels(ax, len(landmarks))
    source = source_of(results, kind, bootstrap, posterior)
    centres, draws = source.draws(_DRAWS, seed=0)
    for panel, landmark in zip(panels, landmarks):
        times = np.linspace(landmark, until, _TIMES)
        request = read_request(
            results,
            (visits, subjects),
            landmark,
            (times, None),
            draws=0,
            level=level,
            source=source,
            seed=0,
            choose=partial(find_subjects, [id]),
        )
        request = replace(request, centres=centres, draws=draws)
        style.prepare(panel, fitted.design.formulas.time, axis.label if panel is panels[0] else "")
        _past(panel, request, index, axis)
        panel.axvline(landmark, **style.REFERENCE)
        panel.set_title(f"Visits up to {landmark:g}", fontsize="medium")
        _future(panel, request, show, labelled=panel is panels[-1])
    warn_of_reach(request)
    return panels


def _panels(ax: Sequence[Axes] | None, count: int) -> list[Axes]:
    """The given axes or new ones in a row, one for each landmark."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (1 + 2.7 * count, 3)
        _, ax = plt.subplots(1, count, figsize=size, sharex=True, sharey=True, layout="constrained")
    panels = style.as_panels(ax)
    if len(panels) != count:
        raise ValueError(
            f"`ax` has {len(panels)} axes, and each of the {count} landmarks needs its own. Pass those of "
            f"plt.subplots(1, {count}), or leave `ax` out."
        )
    return panels


def _past(panel: Axes, request: Request, marker: int, axis: MarkerAxis) -> None:
    """Draw the subject's measurements up to the landmark, and the trajectory that they give, in each of any parts."""
    fitted = request.fitted
    model = fitted.structure.markers[marker]
    landmark = request.landmarks[0]
    named_lines = []
    for number, (name, part) in enumerate(parts_to_draw(fitted, request.cohort, marker)):
        linestyle, shape = look_of_part(number)
        visits = measure(fitted.design, part.in_focus.in_classes(0), marker)
        times = curve_times(fitted, marker, visits.time, first=min(part.entry[0], landmark), last=landmark)
        if len(times):
            forecast = forecast_response(replace(request, cohort=part, times=times[None]), marker, is_new=False)
            style.band(panel, times, axis.placed(forecast.curves[:, 0, 0]), style.RED)
            if name:
                panel.lines[-1].set(linestyle=linestyle, label=name)
                named_lines.append(panel.lines[-1])
        measurements(panel, model, visits, colour=style.RED, axis=axis, shape=shape, markersize=4)
    detection_limits(panel, model, measure(fitted.design, request.cohort.in_classes(0), marker), axis)
    if named_lines:
        style.legend(panel, named_lines, title=fitted.design.formulas.part, loc="lower left", fontsize="small")


def _future(panel: Axes, request: Request, show: str, labelled: bool) -> None:
    """Draw the chances after the landmark on a second axis, which only a `labelled` panel explains."""
    if show == "incidence":
        names = request.fitted.cause_names
        label = "Cumulative incidence"
        forecast = forecast_incidence(request)
    elif show == "states":
        names = state_labels(request.fitted.design.formulas.diagram)
        label = "Chance of each state"
        forecast = forecast_states(request)
    else:
        names = ["survival"]
        label = survival_label(request.fitted.design.formulas.diagram)
        forecast = forecast_survival(request)
    several = len(names) > 1
    twin = style.second_axis(panel, label if labelled else "", colour="black" if several else style.BLUE)
    for index, name in enumerate(names):
        colour = style.nth_colour(index, among=_FUTURE_COLOURS)
        style.band(twin, request.times[0], forecast.curves[:, 0, index], colour, label=name)
    twin.set_ylim(0, style.TOP_OF_CHANCES)
    twin.tick_params(labelright=labelled)
    if labelled and several:
        style.legend(twin, list(twin.lines), loc="upper left", fontsize="small")


def mean_trajectory(
    fit: PopulationCurves,
    times: ArrayLike,
    at: Any = None,
    *,
    versus: Any = None,
    marker: str | None = None,
    scale: Literal["link", "response", "measured"] = "link",
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean trajectory of each profile, or its difference from another, with a pointwise band.

    Parameters
    ----------
    fit : JointFit
    times, at, versus, marker, scale, level, kind, bootstrap, posterior
        As in `JointFit.mean_trajectory`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    intervals: dict[str, Any] = {"level": level, "kind": kind, "bootstrap": bootstrap, "posterior": posterior}
    table = fit.mean_trajectory(times, at, versus=versus, marker=marker, scale=scale, **intervals)
    results = first_results_of(fit)
    fitted = results.fitted
    index = fitted.marker_index(marker)
    formula = fitted.design.formulas.markers[index]
    model = fitted.structure.markers[index]
    is_on_link = scale == "link" and not model.is_its_mean
    axis = marker_axis(fitted, index, "measured" if scale == "measured" else "response")
    name = f"{formula.name}, on the link scale" if is_on_link else axis.label
    if versus is None:
        label = f"Typical {name}" if scale == "measured" else f"Mean {name}"
    else:
        label = f"Difference in typical {name}" if scale == "measured" else f"Difference in {name}"
    ax = style.prepare(ax, fitted.design.formulas.time, label)
    if versus is not None:
        ax.axhline(0, **style.REFERENCE)
    style.profile_bands(ax, table, np.size(times), ["estimate", "lower", "upper"])
    if model.limits and not is_on_link and versus is None and results.has_data:
        visits = measure(fitted.design, results.cohort.in_classes(0), index)
        detection_limits(ax, model, visits, axis)
    return ax
