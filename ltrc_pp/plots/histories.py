"""One subject's predicted states and further events."""

from typing import Any

import numpy as np

from ltrc_pp.joint_fit import JointFit
from ltrc_pp.plots import style
from ltrc_pp.plots.results import find
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.forecast import forecast_events, forecast_states
from ltrc_pp.prediction.request import Request, read_request, warn_outside_follow_up
from ltrc_pp.prediction.states import diagram_of


def states(
    fit: JointFit,
    id: Any,
    *,
    landmark: float,
    until: float,
    visits: Any = None,
    subjects: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot one subject's chance of being in each state, with pointwise bands.

    Parameters
    ----------
    fit : JointFit
    id : any
        The subject.
    landmark, until : float
        The time at which the prediction is made, and the last time that is predicted.
    visits, subjects : DataFrame, optional
        Tables that hold the subject, if they are not one of the fitted.
    level : float
        The bands' coverage.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    request, formulas = _request(fit, id, landmark, until, (visits, subjects), level), fit._fitted.design.formulas
    curves, ax = np.array(forecast_states(request))[:, 0], style.prepare(ax, formulas.time, "Chance of each state")
    drawn = len(ax.lines)
    for index, name in enumerate(diagram_of(formulas).names):
        style.band(ax, request.times[0], curves[:, index], style.PALETTE[index % len(style.PALETTE)], name)
    ax.set_ylim(0, 1.02)
    style.legend(ax, list(ax.lines[drawn:]), loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    return ax


def expected_events(
    fit: JointFit,
    id: Any,
    *,
    landmark: float,
    until: float,
    cause: str | None = None,
    visits: Any = None,
    subjects: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot one subject's count of events up to a landmark, and from there its expected rise, with a pointwise band.

    Parameters
    ----------
    fit : JointFit
    id, landmark, until, visits, subjects, level
        As in `states`.
    cause : str, optional
        As in `JointFit.predict_events`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted, index = fit._fitted, fit._fitted.counted_index(cause)
    request = _request(fit, id, landmark, until, (visits, subjects), level)
    past, name = request.cohort.courses[index].time, fitted.cause_names[index]
    ax = style.prepare(ax, fitted.design.formulas.time, "Events" if name == "hazard" else f"Events: {name}")
    steps = [min(request.cohort.entry[0], landmark), *past, landmark], [*range(len(past) + 1), len(past)]
    ax.plot(*steps, color=style.GREY, drawstyle="steps-post", label="So far")
    curve = len(past) + np.array(forecast_events(request, index))[:, 0, 0]
    style.band(ax, request.times[0], curve, style.BLUE, "Expected")
    ax.axvline(landmark, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.legend(frameon=False, loc="upper left")
    return ax


def _request(fit: JointFit, id: Any, landmark: float, until: float, tables: tuple[Any, Any], level: float) -> Request:
    request = read_request(
        fit._results, tables, landmark, (np.linspace(landmark, until, 41), None), 200, level, None, 0
    )
    request = request.select(find([id], request.cohort.ids))
    warn_outside_follow_up(request)
    return request
