"""One subject's predictions, and the mean trajectories of chosen groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.design.measurements import measure
from ltrc_pp.errors import require_choice
from ltrc_pp.joint_fit import JointFit
from ltrc_pp.plots import style
from ltrc_pp.plots.results import curve_times, find
from ltrc_pp.plots.style import Axes
from ltrc_pp.population_curves import Kind
from ltrc_pp.prediction.forecast import forecast_incidence, forecast_response, forecast_survival
from ltrc_pp.prediction.request import Request, read_request, warn_outside_follow_up


def prediction(
    fit: JointFit,
    id: Any,
    *,
    landmarks: Sequence[float],
    until: float,
    visits: Any = None,
    subjects: Any = None,
    marker: str | None = None,
    show: Literal["survival", "incidence"] | None = None,
    level: float = 0.95,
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
    show : {"survival", "incidence"}, optional
        By default each cause's cumulative incidence if there are several, and otherwise survival.
    level : float
        The bands' coverage.
    ax : list of Axes, optional
        One for each landmark.

    Returns
    -------
    list of Axes
    """
    fitted, index = fit._fitted, fit._fitted.measured_index(marker)
    shown = show or ("incidence" if len(fitted.cause_names) > 1 else "survival")
    require_choice("show", shown, ("survival", "incidence"))
    if ax is None:
        import matplotlib.pyplot as plt

        size = (1 + 2.7 * len(landmarks), 3)
        ax = plt.subplots(
            1, len(landmarks), figsize=size, sharex=True, sharey=True, layout="constrained", squeeze=False
        )[1][0]
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) != len(landmarks):
        raise ValueError(
            f"`ax` has {len(panels)} axes, and each of the {len(landmarks)} landmarks needs its own. Pass those of "
            f"plt.subplots(1, {len(landmarks)}), or leave `ax` out."
        )
    for panel, landmark in zip(panels, landmarks):
        request = read_request(
            fit._results, (visits, subjects), landmark, (np.linspace(landmark, until, 60), None), 400, level, None, 0
        )
        request = request.select(find([id], request.cohort.ids))
        name = fitted.design.formulas.markers[index].response.text
        style.prepare(panel, fitted.design.formulas.time, name if panel is panels[0] else "")
        _past(panel, request, index)
        panel.axvline(landmark, color=style.GREY, linewidth=0.8, linestyle=":")
        panel.set_title(f"Visits up to {landmark:g}", fontsize="medium")
        _future(panel, request, shown, labelled=panel is panels[-1])
    warn_outside_follow_up(request)
    return panels


def _past(panel: Axes, request: Request, marker: int) -> None:
    seen, landmark = measure(request.fitted.design, request.cohort, marker), request.landmarks[0]
    times = curve_times(request.fitted, marker, seen.time, min(request.cohort.entry[0], landmark), landmark)
    if len(times):
        curve = forecast_response(replace(request, times=times[None]), marker, measured=False)
        style.band(panel, times, np.array(curve)[:, 0, 0], style.RED)
    panel.plot(seen.time, seen.response, "o", color=style.RED, markersize=4)


def _future(panel: Axes, request: Request, show: str, labelled: bool) -> None:
    names = request.fitted.cause_names if show == "incidence" else ["survival"]
    label, several = "Cumulative incidence" if show == "incidence" else "Survival", len(names) > 1
    twin = style.second_axis(panel, label * labelled, "black" if several else style.BLUE)
    curves = np.array((forecast_incidence if show == "incidence" else forecast_survival)(request))[:, 0]
    colours = [colour for colour in style.PALETTE if colour != style.RED]
    for index, name in enumerate(names):
        style.band(twin, request.times[0], curves[:, index], colours[index % len(colours)], name)
    twin.set_ylim(0, 1.02)
    twin.tick_params(labelright=labelled)
    if labelled and several:
        style.legend(twin, list(twin.lines), loc="upper left", fontsize="small")


def mean_trajectory(
    fit: JointFit,
    times: ArrayLike,
    at: Any = None,
    *,
    versus: Any = None,
    marker: str | None = None,
    scale: Literal["link", "response"] = "link",
    level: float = 0.95,
    kind: Kind = "information",
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean trajectory of each profile, or its difference from another, with a pointwise band.

    Parameters
    ----------
    fit : JointFit
    times, at, versus, marker, scale, level, kind
        As in `JointFit.mean_trajectory`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = fit.mean_trajectory(times, at, versus=versus, marker=marker, scale=scale, level=level, kind=kind)
    fitted, index = fit._fitted, fit._fitted.marker_index(marker)
    formula = fitted.design.formulas.markers[index]
    as_measured = scale == "response" or (formula.owner is None and fitted.structure.markers[index].is_gaussian)
    name = formula.response.text if as_measured else f"{formula.name}, on the link scale"
    ax = style.prepare(ax, fitted.design.formulas.time, f"{'Mean' if versus is None else 'Difference in'} {name}")
    if versus is not None:
        ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    style.profile_bands(ax, table, np.size(times), ["estimate", "lower", "upper"])
    return ax
