"""One subject's predicted states and further events."""

from typing import Any

import numpy as np

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.sources import source_of
from ltrc_pp.diagnostics.labels import state_labels
from ltrc_pp.inference.results import Kind
from ltrc_pp.inference.uncertainty import Source
from ltrc_pp.plots import style
from ltrc_pp.plots.results import find
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.forecast import forecast_count, forecast_states
from ltrc_pp.prediction.reach import warn_of_reach
from ltrc_pp.prediction.request import Request, read_request


def states(
    fit: Fit,
    id: Any,
    *,
    landmark: float,
    until: float,
    visits: Any = None,
    subjects: Any = None,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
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
    level, kind, bootstrap, posterior : optional
        As in `JointFit.predict_survival`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    request, formulas = (
        _request(
            fit, id, landmark, until, (visits, subjects), level, source_of(results_of(fit), kind, bootstrap, posterior)
        ),
        results_of(fit).fitted.design.formulas,
    )
    curves, ax = forecast_states(request).curves[:, 0], style.prepare(ax, formulas.time, "Chance of each state")
    drawn = len(ax.lines)
    for index, name in enumerate(state_labels(formulas.diagram)):
        style.band(ax, request.times[0], curves[:, index], style.PALETTE[index % len(style.PALETTE)], name)
    ax.set_ylim(0, 1.02)
    style.legend(ax, list(ax.lines[drawn:]), loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    return ax


def expected_events(
    fit: Fit,
    id: Any,
    *,
    landmark: float,
    until: float,
    cause: str | None = None,
    visits: Any = None,
    subjects: Any = None,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one subject's count of events up to a landmark, and from there its expected rise, with a pointwise band.

    Parameters
    ----------
    fit : JointFit
    id, landmark, until, visits, subjects, level, kind, bootstrap, posterior
        As in `states`.
    cause : str, optional
        As in `JointFit.predict_events`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted, index = results_of(fit).fitted, results_of(fit).fitted.counted_index(cause)
    request = _request(
        fit, id, landmark, until, (visits, subjects), level, source_of(results_of(fit), kind, bootstrap, posterior)
    )
    past, name = request.cohort.processes[index].time, fitted.cause_names[index]
    ax = style.prepare(ax, fitted.design.formulas.time, "Events" if name == "hazard" else f"Events: {name}")
    steps = [min(request.cohort.entry[0], landmark), *past, landmark], [*range(len(past) + 1), len(past)]
    ax.plot(*steps, color=style.GREY, drawstyle="steps-post", label="So far")
    curve = len(past) + forecast_count(request, index).curves[:, 0, 0]
    style.band(ax, request.times[0], curve, style.BLUE, "Expected")
    ax.axvline(landmark, **style.REFERENCE)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _request(
    fit: Fit, id: Any, landmark: float, until: float, tables: tuple[Any, Any], level: float, source: Source
) -> Request:
    request = read_request(
        results_of(fit), tables, landmark, (np.linspace(landmark, until, 41), None), 200, level, source, 0
    )
    request = request.select(find([id], request.cohort.ids))
    warn_of_reach(request)
    return request
