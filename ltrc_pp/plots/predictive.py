"""Predictive checks: the data beside cohorts that are drawn from the fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.diagnostics.comparison import Comparison
from ltrc_pp.diagnostics.percentiles import Percentiles
from ltrc_pp.diagnostics.replicated import Simulation
from ltrc_pp.diagnostics.seen_events import seen_events
from ltrc_pp.errors import counted
from ltrc_pp.inference.estimates import tails
from ltrc_pp.plots import style
from ltrc_pp.plots.results import detection_limits, marker_axis, note_late_events
from ltrc_pp.plots.style import Axes
from ltrc_pp.prediction.profiles import times_of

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
    percentiles = Percentiles(results, results.fitted.measured_index(marker), since_entry)
    return draw_marker_check(percentiles, Simulation(results, replicates, posterior, random_seed), level=level, ax=ax)


def draw_marker_check(percentiles: Percentiles, simulation: Simulation, *, level: float, ax: Axes | None) -> Axes:
    """The figure of `marker_check`, from a simulation that other figures may share."""
    fitted = percentiles.fitted
    model = fitted.structure.markers[percentiles.marker]
    names = percentiles.names
    centres = percentiles.centres
    chances = tails(level)
    lower, upper = np.nanquantile(simulation.values(percentiles), chances, axis=0)
    observed = percentiles.observed()

    axis = marker_axis(fitted, percentiles.marker, "response")
    ax = style.prepare(ax, "Time since entry" if percentiles.since_entry else fitted.design.formulas.time, axis.label)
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
        detection_limits(ax, model, percentiles.real_visits(), axis)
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
    results = results_of(fit)
    comparison = Comparison(results, cause, start, times=None if times is None else times_of(times))
    return draw_survival_check(comparison, Simulation(results, replicates, posterior, random_seed), level=level, ax=ax)


def draw_survival_check(comparison: Comparison, simulation: Simulation, *, level: float, ax: Axes | None) -> Axes:
    """The figure of `survival_check`, from a simulation that other figures may share."""
    lower, upper = np.quantile(simulation.values(comparison), tails(level), axis=0)
    step = "post" if comparison.is_at_events else None
    drawstyle = "steps-post" if comparison.is_at_events else "default"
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
    events = np.concatenate([of_one_kind.seen_at for of_one_kind in seen_events(cohort)])
    if early := np.sum(events <= start):
        style.note(ax, f"It leaves out {early:,} of {counted(len(events), 'event')}, which came by {start:g}.")
