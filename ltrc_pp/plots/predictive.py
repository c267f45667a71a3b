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
_PER_BIN = 60  # visits
_FEWEST_BINS = 2
_MOST_BINS = 10
_BAND = {"alpha": 0.22, "linewidth": 0}  # the look of the replicates' range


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
    results = results_of(fit)
    fitted = results.fitted
    formulas = fitted.design.formulas
    index = fitted.measured_index(marker)
    model = fitted.structure.markers[index]
    cohort = results.cohort.written_out
    chances = tails(level)

    responses = cohort.responses[index]
    if model.limits:  # a replicate's values stop at the limits, so the real ones must too
        visits = measure(fitted.design, cohort.in_classes(0), index)
        responses = responses.copy()
        responses[~np.isnan(responses)] = model.clipped(visits.response, model.columns(visits))
    seen = ~np.isnan(responses)
    origins = cohort.entry if since_entry else np.zeros(len(cohort))
    times = (cohort.visit_time - origins[cohort.visit_subject])[seen]
    bin_count = int(np.clip(len(times) // _PER_BIN, _FEWEST_BINS, _MOST_BINS))
    edges = bin_edges(times, cohort.visit_subject[seen], count=bin_count)
    centres = pd.Series(times).groupby(np.searchsorted(edges, times)).mean().to_numpy()
    names = ["Mean"] if len(np.unique(responses[seen])) <= _FEW_VALUES else list(_PERCENTILES)

    def summarize(subject: Array, time: Array, response: Array) -> Array:
        """Each named summary of some visits in each bin: (names, bins)."""
        weights = cohort.weights[subject]
        is_counted = ~np.isnan(response) & (weights != 0)
        bins = np.searchsorted(edges, time - origins[subject])
        by_bin = []
        for number in range(len(edges) + 1):
            in_bin = is_counted & (bins == number)
            by_bin.append(_summary(response[in_bin], weights[in_bin], names))
        return np.transpose(by_bin)

    summaries = []
    for drawn in replicate(results, replicates, posterior, random_seed, needed=measurement_factors(formulas, index)):
        summaries.append(summarize(drawn.visits.subject, drawn.visits.time, drawn.responses[index]))
    lower, upper = np.nanquantile(summaries, chances, axis=0)
    observed = summarize(cohort.visit_subject, cohort.visit_time, responses)

    axis = marker_axis(fitted, index, "response")
    ax = style.prepare(ax, "Time since entry" if since_entry else formulas.time, axis.label)
    for place, name in enumerate(names):
        if name in ("Mean", "Median"):
            label = f"{level:.0%} of replicates"
            ax.fill_between(centres, lower[place], upper[place], color=style.BLUE, label=label, **_BAND)
            ax.plot(centres, observed[place], "o-", color=style.BLUE, markersize=4, label=name)
        else:
            shared_label = "10th, 90th percentile" if name == names[-1] else None
            ax.fill_between(centres, lower[place], upper[place], color=style.GREY, **_BAND)
            ax.plot(centres, observed[place], "o--", color=style.GREY, markersize=4, label=shared_label)
    if model.limits:
        detection_limits(ax, model, visits, axis)
    ax.legend(frameon=False, ncols=3, fontsize="small", **style.ABOVE)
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
    comparison = Comparison(results_of(fit), cause, start, times=None if times is None else times_of(times))
    lower, upper = np.quantile(comparison.replicated(replicates, posterior, random_seed), tails(level), axis=0)
    step = "post" if times is None else None
    drawstyle = "steps-post" if times is None else "default"
    ax = axes_for(comparison, ax)
    lines = []
    for place, (label, observed) in enumerate(zip(comparison.labels, comparison.observed())):
        colour = style.nth_colour(place)
        band_label = f"{level:.0%} of replicates" if place == 0 else None
        ax.fill_between(
            comparison.times, lower[place], upper[place], color=colour, step=step, label=band_label, **_BAND
        )
        lines += ax.plot(comparison.times, observed, color=colour, drawstyle=drawstyle, label=label)
    ax.set_ylim(bottom=0)
    style.legend(ax, lines)
    return ax


def axes_for(comparison: Comparison, ax: Axes | None) -> Axes:
    """Axes that are labelled for a comparison's curves, with notes on what those leave out."""
    clock = comparison.results.fitted.design.formulas.time
    ax = style.prepare(ax, clock, from_start(comparison.estimator.quantity, comparison.start))
    note_early_events(ax, comparison.cohort, comparison.start)
    note_late_events(ax, comparison.cohort, comparison.times[-1])
    if comparison.estimator.caveat:
        style.note(ax, comparison.estimator.caveat)
    return ax


def from_start(label: str, start: float) -> str:
    """A curve's label, with the time from which it is counted if there is one."""
    return f"{label} from {start:g}" if start > -np.inf else label


def note_early_events(ax: Axes, cohort: Cohort, start: float) -> None:
    """Say how many events a curve that begins at `start` passes over."""
    events = np.concatenate([process.seen_at for process in cohort.processes])
    if early := np.sum(events <= start):
        style.note(ax, f"It leaves out {early:,} of {counted(len(events), 'event')}, which came by {start:g}.")


def _summary(values: Array, weights: Array, names: list[str]) -> Array:
    """The weighted mean or the weighted percentiles of one bin's values, whichever are named."""
    if not len(values):
        return np.full(len(names), np.nan)
    if names == ["Mean"]:
        return np.array([np.average(values, weights=weights)])
    return np.quantile(values, list(_PERCENTILES.values()), weights=weights, method="inverted_cdf")
