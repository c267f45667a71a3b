"""Predictive checks: the data beside cohorts that are drawn from the fit."""

from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.measurements import measure
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.joint_fit import JointFit
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.replicates import replicate

_PERCENTILES = {"10th percentile": 0.1, "Median": 0.5, "90th percentile": 0.9}
_FEW_VALUES = 5  # a response with no more than these has percentiles that say little


def marker_check(
    fit: JointFit,
    marker: str | None = None,
    *,
    since_entry: bool = False,
    replicates: int = 200,
    level: float = 0.95,
    posterior: Any = None,
    random_seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot a marker's observed percentiles over time, against their range in cohorts drawn by `JointFit.simulate`.

    The drawn subjects drop out as the model says, so the comparison is fair where the sickest leave first. A response
    with five values or fewer, such as a binary one, is shown by its mean.

    Parameters
    ----------
    fit : JointFit
    marker : str, optional
        Which, if there are several.
    since_entry : bool
        Group the visits by the time since entry, and not by the model's clock.
    replicates : int
        How many cohorts to draw.
    level : float
        The share of them that each band holds.
    posterior, random_seed : optional
        As in `JointFit.simulate`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    index, cohort, formulas = fit._fitted.measured_index(marker), fit._results.cohort, fit._fitted.design.formulas
    tails, observed = style.tails(level), cohort.responses[index]
    if (own := fit._fitted.structure.markers[index]).limits:
        visits = measure(fit._fitted.design, cohort, index)
        observed = observed.copy()
        observed[~np.isnan(observed)] = own.clipped(visits.response, own.columns(visits))
    seen, zero = ~np.isnan(observed), cohort.entry * since_entry
    times = (cohort.visit_time - zero[cohort.visit_subject])[seen]
    shares = np.linspace(0, 1, int(np.clip(len(times) // 60, 2, 10)) + 1)[1:-1]
    edges = np.unique(np.quantile(times, shares, method="lower"))
    edges = edges[edges < times.max()]
    names = ["Mean"] if len(np.unique(observed[seen])) <= _FEW_VALUES else list(_PERCENTILES)

    def summarize(subject: Array, time: Array, response: Array) -> Array:
        bins = np.where(
            np.isnan(response) | (cohort.weights[subject] == 0), -1, np.searchsorted(edges, time - zero[subject])
        )
        groups = (bins == each for each in range(len(edges) + 1))
        return np.transpose([_summary(response[own], cohort.weights[subject[own]], names) for own in groups])

    drawn = replicate(fit._results, replicates, posterior, random_seed)
    summaries = [summarize(each.visits.subject, each.visits.time, each.responses[index]) for each in drawn]
    centres = pd.Series(times).groupby(np.searchsorted(edges, times)).mean().to_numpy()
    clock = "Time since entry" if since_entry else formulas.time
    ax = style.prepare(ax, clock, formulas.markers[index].response.text)
    real = summarize(cohort.visit_subject, cohort.visit_time, observed)
    for place, (name, limits) in enumerate(zip(names, np.nanquantile(summaries, tails, axis=0).swapaxes(0, 1))):
        middle = name in ("Mean", "Median")
        colour, label = style.BLUE if middle else style.GREY, f"{level:.0%} of replicates" if middle else None
        ax.fill_between(centres, *limits, color=colour, alpha=0.22, linewidth=0, label=label)
        label = name if middle else "10th, 90th percentile" if place else None
        ax.plot(centres, real[place], "o-" if middle else "o--", color=colour, markersize=4, label=label)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, fontsize="small")
    return ax


def survival_check(
    fit: JointFit,
    *,
    start: float = -np.inf,
    replicates: int = 200,
    level: float = 0.95,
    posterior: Any = None,
    random_seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the Kaplan-Meier curve for truncated data, against its range in cohorts drawn by `JointFit.simulate`.

    Parameters
    ----------
    fit : JointFit
    start : float, optional
        Show survival from all causes given survival to this time, to pass over early events among few subjects.
    replicates, level, posterior, random_seed : optional
        As in `marker_check`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit._fitted.require_single("The Kaplan-Meier curve", "Check each cause with plots.residuals().")
    cohort, tails = fit._results.cohort, style.tails(level)
    events = np.unique(cohort.exit[(cohort.cause >= 0) & (cohort.exit > start)])
    if not len(events):
        raise ValueError(f"There is no event after start={start:g}.")
    times = np.append(max(start, cohort.entry.min()), events[spaced(len(events), 500)])
    drawn = replicate(fit._results, replicates, posterior, random_seed)
    curves = [_kaplan_meier(cohort, each.exit, each.cause, start, times) for each in drawn]
    clock = fit._fitted.design.formulas.time
    ax = style.prepare(ax, clock, "Survival" if start == -np.inf else f"Survival from {start:g}")
    limits, label = np.quantile(curves, tails, axis=0), f"{level:.0%} of replicates"
    ax.fill_between(times, *limits, color=style.BLUE, alpha=0.22, linewidth=0, step="post", label=label)
    own = _kaplan_meier(cohort, cohort.exit, cohort.cause, start, times)
    ax.plot(times, own, color=style.BLUE, drawstyle="steps-post", label="Kaplan-Meier, with late entry")
    ax.set_ylim(0, 1.02)
    ax.legend(frameon=False)
    return ax


def _summary(values: Array, weights: Array, names: list[str]) -> Array:
    if not len(values):
        return np.full(len(names), np.nan)
    if names == ["Mean"]:
        return np.array([np.average(values, weights=weights)])
    return np.quantile(values, list(_PERCENTILES.values()), weights=weights, method="inverted_cdf")


def _kaplan_meier(cohort: Cohort, exit: Array, cause: Array, start: float, times: Array) -> Array:
    spells = cohort.spells.select(cohort.spells.start < exit[cohort.spells.subject])
    stop, event = (
        np.where(spells.is_last, exit[spells.subject], spells.stop),
        spells.is_last & (cause >= 0)[spells.subject],
    )
    steps, surviving, _ = product_limit(spells.start, stop, event, cohort.weights[spells.subject], start)
    return np.append(1.0, surviving)[np.searchsorted(steps, times, side="right")]
