"""One subject's predicted states and further events."""

from functools import partial
from typing import Any

import numpy as np

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.sources import source_of
from ltrc_pp.diagnostics.labels import state_labels
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Source
from ltrc_pp.plots import style
from ltrc_pp.plots.results import find_subjects
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.forecast import forecast_count, forecast_states
from ltrc_pp.prediction.reach import warn_of_reach
from ltrc_pp.prediction.request import Request, read_request

_TIMES = 41  # at which a prediction is drawn
_DRAWS = 200  # of the parameters, for its band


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
    results = results_of(fit)
    formulas = results.fitted.design.formulas
    source = source_of(results, kind, bootstrap, posterior)
    request = _request(results, id, (visits, subjects), landmark=landmark, until=until, level=level, source=source)
    curves = forecast_states(request).curves[:, 0]

    ax = style.prepare(ax, formulas.time, "Chance of each state")
    earlier_lines = len(ax.lines)
    for index, name in enumerate(state_labels(formulas.diagram)):
        style.band(ax, request.times[0], curves[:, index], style.nth_colour(index), label=name)
    ax.set_ylim(0, style.TOP_OF_CHANCES)
    style.legend(ax, list(ax.lines[earlier_lines:]), ncols=4, **style.ABOVE)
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

    The moves between examinations are not seen, so those of a `Move()` are counted from the landmark.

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
    results = results_of(fit)
    fitted = results.fitted
    index = fitted.counted_index(cause)
    source = source_of(results, kind, bootstrap, posterior)
    request = _request(results, id, (visits, subjects), landmark=landmark, until=until, level=level, source=source)
    name = fitted.cause_names[index]
    ax = style.prepare(ax, fitted.design.formulas.time, "Events" if name == "hazard" else f"Events: {name}")

    so_far = 0
    if not fitted.design.formulas.diagram.panel:
        past = request.cohort.processes[index].time
        so_far = len(past)
        step_times = [min(request.cohort.entry[0], landmark), *past, landmark]
        ax.plot(step_times, [*range(so_far + 1), so_far], color=style.GREY, drawstyle="steps-post", label="So far")

    curve = so_far + forecast_count(request, index).curves[:, 0, 0]
    style.band(ax, request.times[0], curve, style.BLUE, label="Expected")
    ax.axvline(landmark, **style.REFERENCE)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _request(
    results: Results, id: Any, tables: tuple[Any, Any], *, landmark: float, until: float, level: float, source: Source
) -> Request:
    """The request for one subject's prediction. `tables` are visits and subjects."""
    times = np.linspace(landmark, until, _TIMES)
    request = read_request(
        results,
        tables,
        landmark,
        (times, None),
        draws=_DRAWS,
        level=level,
        source=source,
        seed=0,
        choose=partial(find_subjects, [id]),
    )
    warn_of_reach(request)
    return request
