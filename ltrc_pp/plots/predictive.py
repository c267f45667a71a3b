"""Predictive checks: the data beside cohorts that are drawn from the fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.measurements import measure
from ltrc_pp.diagnostics.comparison import Comparison
from ltrc_pp.diagnostics.disclosure import bin_edges
from ltrc_pp.errors import counted
from ltrc_pp.inference.estimates import tails
from ltrc_pp.plots import style
from ltrc_pp.plots.results import detection_limits, marker_axis, note_late_events
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.foresight import measurement_factors
from ltrc_pp.prediction.profiles import times_of
from ltrc_pp.prediction.replicates import replicate

_PERCENTILES = {"10th percentile": 0.1, "Median": 0.5, "90th percentile": 0.9}
_FEW_VALUES = 5  # a response with no more than these has percentiles that say little


def marker_check(
    fit: Fit,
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
    index, cohort, formulas = (
        results_of(fit).fitted.measured_index(marker),
        results_of(fit).cohort.written_out,
        results_of(fit).fitted.design.formulas,
    )
    edges_of_band, observed = tails(level), cohort.responses[index]
    if (own := results_of(fit).fitted.structure.markers[index]).limits:
        visits = measure(results_of(fit).fitted.design, cohort.in_classes(0), index)
        observed = observed.copy()
        observed[~np.isnan(observed)] = own.clipped(visits.response, own.columns(visits))
    seen, zero = ~np.isnan(observed), cohort.entry * since_entry
    times = (cohort.visit_time - zero[cohort.visit_subject])[seen]
    edges = bin_edges(times, cohort.visit_subject[seen], count=int(np.clip(len(times) // 60, 2, 10)))
    names = ["Mean"] if len(np.unique(observed[seen])) <= _FEW_VALUES else list(_PERCENTILES)

    def summarize(subject: Array, time: Array, response: Array) -> Array:
        bins = np.where(
            np.isnan(response) | (cohort.weights[subject] == 0), -1, np.searchsorted(edges, time - zero[subject])
        )
        groups = (bins == each for each in range(len(edges) + 1))
        return np.transpose([_summary(response[own], cohort.weights[subject[own]], names) for own in groups])

    drawn = replicate(results_of(fit), replicates, posterior, random_seed, needed=measurement_factors(formulas, index))
    summaries = [summarize(each.visits.subject, each.visits.time, each.responses[index]) for each in drawn]
    centres = pd.Series(times).groupby(np.searchsorted(edges, times)).mean().to_numpy()
    clock = "Time since entry" if since_entry else formulas.time
    axis = marker_axis(results_of(fit).fitted, index, "response")
    ax = style.prepare(ax, clock, axis.label)
    real = summarize(cohort.visit_subject, cohort.visit_time, observed)
    for place, (name, limits) in enumerate(zip(names, np.nanquantile(summaries, edges_of_band, axis=0).swapaxes(0, 1))):
        middle = name in ("Mean", "Median")
        colour, label = style.BLUE if middle else style.GREY, f"{level:.0%} of replicates" if middle else None
        ax.fill_between(centres, *limits, color=colour, alpha=0.22, linewidth=0, label=label)
        label = name if middle else "10th, 90th percentile" if place else None
        ax.plot(centres, real[place], "o-" if middle else "o--", color=colour, markersize=4, label=label)
    if own.limits:
        detection_limits(ax, own, visits, axis)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, fontsize="small")
    return ax


def survival_check(
    fit: Fit,
    *,
    cause: str | None = None,
    start: float = -np.inf,
    times: ArrayLike | None = None,
    replicates: int = 200,
    level: float = 0.95,
    posterior: Any = None,
    random_seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot a curve of the events that assumes no model, against its range in cohorts drawn by `JointFit.simulate`.

    Parameters
    ----------
    fit : JointFit
    cause : str, optional
        Show this cause's cumulative incidence (Aalen-Johansen), its mean count if it can recur, or for an `Interval`
        the chance of being free of it (Turnbull). By default it is the chance of each state if there are transitions,
        or else the curve of the first illness or recurrent cause, or else Kaplan-Meier survival from all causes.
    start : float, optional
        Start everyone in the first state at this time, to pass over early events among few subjects.
    times : array, optional
        Join the curves' values at these times, in place of a step at each event.
    replicates, level, posterior, random_seed : optional
        As in `marker_check`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    both = Comparison(results_of(fit), cause, start, None if times is None else times_of(times))
    limits = np.quantile(both.replicated(replicates, posterior, random_seed), tails(level), axis=0)
    step, drawstyle = ("post", "steps-post") if times is None else (None, "default")
    ax = axes_for(both, ax)
    for place, (label, observed) in enumerate(zip(both.labels, both.observed())):
        colour, band = style.PALETTE[place % len(style.PALETTE)], None if place else f"{level:.0%} of replicates"
        ax.fill_between(both.times, *limits[:, place], color=colour, alpha=0.22, linewidth=0, step=step, label=band)
        ax.plot(both.times, observed, color=colour, drawstyle=drawstyle, label=label)
    ax.set_ylim(bottom=0)
    style.legend(ax, list(ax.lines[-len(both.labels) :]))
    return ax


def axes_for(both: Comparison, ax: Axes | None) -> Axes:
    """Axes that are labelled for these curves."""
    label = both.estimator.quantity + f" from {both.start:g}" * bool(both.start > -np.inf)
    ax = style.prepare(ax, both.results.fitted.design.formulas.time, label)
    note_early_events(ax, both.cohort, both.start)
    note_late_events(ax, both.cohort, both.times[-1])
    if both.estimator.caveat:
        style.note(ax, both.estimator.caveat)
    return ax


def note_early_events(ax: Axes, cohort: Cohort, start: float) -> None:
    """Say how many events a curve that begins at `start` passes over."""
    events = np.concatenate([process.seen_at for process in cohort.processes])
    if early := np.sum(events <= start):
        style.note(ax, f"It leaves out {early:,} of {counted(len(events), 'event')}, which came by {start:g}.")


def _summary(values: Array, weights: Array, names: list[str]) -> Array:
    if not len(values):
        return np.full(len(names), np.nan)
    if names == ["Mean"]:
        return np.array([np.average(values, weights=weights)])
    return np.quantile(values, list(_PERCENTILES.values()), weights=weights, method="inverted_cdf")
