"""The data and the estimates: follow-up, trajectories and hazard ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.columns import match_ids
from ltrc_pp.design.measurements import measure
from ltrc_pp.design.risk_sets import at_risk
from ltrc_pp.errors import DataError, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.joint_fit import JointFit
from ltrc_pp.models.names import variables
from ltrc_pp.models.visits import planned_readings
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def follow_up(fit: JointFit, *, most: int = 400, ax: Axes | None = None) -> Axes:
    """Plot each subject's time at risk, from entry to exit, with the number at risk.

    Parameters
    ----------
    fit : JointFit
    most : int
        Draw at most this many subjects, evenly spaced by entry. The number at risk counts everyone.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    cohort, formulas = fit._results.cohort, fit._fitted.design.formulas
    rank = np.argsort(np.lexsort((cohort.exit, cohort.entry)))
    shown = np.isin(rank, spaced(len(cohort), most))
    spells = cohort.spells.select(shown[cohort.spells.subject])
    ax = style.prepare(ax, formulas.time, "Subjects, in order of entry")
    ax.hlines(rank[spells.subject], spells.start, spells.stop, color=style.GREY, linewidth=0.5, alpha=0.6)
    lines = []
    for index, cause in enumerate(formulas.causes):
        course = cohort.courses[index]
        own, colour = shown[course.subject], style.PALETTE[1 + index % 5]
        label = "Event" if cause.name == "hazard" else cause.name
        lines += ax.plot(course.time[own], rank[course.subject[own]], ".", color=colour, markersize=3, label=label)
    times = np.linspace(cohort.entry.min(), cohort.exit.max(), 400)[1:]
    twin = style.second_axis(ax, "Number at risk", style.BLUE)
    twin.plot(times, at_risk(cohort.spells.start, cohort.spells.stop, times), color=style.BLUE)
    twin.set_ylim(bottom=0)
    style.legend(ax, lines, markerscale=2.5, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    return ax


def trajectories(
    fit: JointFit, ids: Sequence[Any] | None = None, *, marker: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot some subjects' measurements and fitted trajectories, on the scale of the response.

    Parameters
    ----------
    fit : JointFit
    ids : list, optional
        Whom to draw; by default six of the subjects with the most visits.
    marker : str, optional
        Which marker, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted, cohort, index = fit._fitted, fit._results.cohort, fit._fitted.measured_index(marker)
    visits, own_marker = measure(fitted.design, cohort, index), fitted.structure.markers[index]
    if ids is None:
        rich = np.flatnonzero(visits.counts >= max(np.median(visits.counts), 1))
        chosen = rich[np.argsort(cohort.entry[rich], kind="stable")][spaced(len(rich), 6)]
    else:
        chosen = find(list(ids), cohort.ids)
    ax = style.prepare(ax, fitted.design.formulas.time, fitted.design.formulas.markers[index].response.text)
    lines = []
    for place, subject in enumerate(chosen):
        own, colour = visits.subject == subject, style.PALETTE[place % len(style.PALETTE)]
        times = curve_times(fitted, index, visits.time[own], cohort.entry[subject], cohort.exit[subject])
        readings = planned_readings(fitted.design, cohort, index, who := np.full(len(times), subject), times)
        curve = own_marker.mean(*readings.at(fitted.structure, fitted.parameters, fit._results.effects[who]))
        lines += ax.plot(times, curve, color=colour, label=str(cohort.ids[subject]))
        ax.plot(visits.time[own], visits.response[own], "o", color=colour, markersize=3.5, alpha=0.7)
    style.legend(ax, lines, title=cohort.ids.name, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def hazard_ratios(fit: JointFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot a forest of hazard ratios, per unit of each term.

    Parameters
    ----------
    fit : JointFit
    level : float
        The intervals' coverage.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    causes = [each for each in variables(fit._fitted.design, fit._fitted.structure) if each.role == "hazard"]
    table = np.exp(
        fit.summary(level).loc[[label for each in causes for label in each.labels], ["estimate", "lower", "upper"]]
    )
    prefixes = [each.spelled.removesuffix("_coef") + ": " if len(causes) > 1 else "" for each in causes]
    names = [prefix + term for prefix, each in zip(prefixes, causes) for term in each.terms]
    ax, rows = (
        style.prepare(ax, f"Hazard ratio, with {level:.0%} interval", "", 1.1 + 0.4 * len(table)),
        np.arange(len(table)),
    )
    ax.axvline(1, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.hlines(rows, table["lower"], table["upper"], color=style.BLUE)
    ax.plot(table["estimate"], rows, "s", color=style.BLUE)
    for row, values in zip(rows, table.to_numpy()):
        text = "{:.2f} ({:.2f}–{:.2f})".format(*values)
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center")
    ax.set(xscale="log", yticks=rows, ylim=(len(table) - 0.4, -0.6))
    ax.set_yticklabels(names, **style.LITERAL)
    low, high = ax.get_xlim()
    ax.xaxis.set_major_formatter("{x:g}")
    if high / low < 300:
        ticks = np.outer(
            10.0 ** np.arange(-3, 3), [1, 2, 5] if high / low > 4 else [1, 1.2, 1.5, 2, 3, 5, 7, 8.5]
        ).ravel()
        ax.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    return ax


def curve_times(fitted: FittedModel, marker: int, visits: Array, first: float, last: float) -> Array:
    """Where to draw a subject's mean: at the visits alone, if each has trials or an exposure of its own."""
    formulas = fitted.design.formulas
    formula, limits = formulas.markers[marker], fitted.structure.markers[marker].limits
    if formulas.covariates([*formula.offsets, *(own for name, own in formula.given.items() if name not in limits)]):
        return np.unique(visits)
    return np.linspace(visits.min(initial=first), visits.max(initial=last), 60)


def find(wanted: list[Any], ids: pd.Index) -> Any:
    """The places of some subjects."""
    if ((found := match_ids(pd.Index(wanted), ids)) < 0).any():
        raise DataError(f"There is no subject with the id {some(np.array(wanted, dtype=object)[found < 0])}.")
    return found
