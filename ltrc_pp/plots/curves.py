"""The baseline's curves, and the fit's survival beside the data's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import first_results_of, results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.diagnostics.comparison import Comparison, random_weights
from ltrc_pp.diagnostics.curves import risk_set_survival, warn_if_unstable
from ltrc_pp.diagnostics.labels import survival_label
from ltrc_pp.inference.estimates import tails, widened_tails
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Source
from ltrc_pp.plots import style
from ltrc_pp.plots.predictive import axes_for, from_start, note_early_events
from ltrc_pp.plots.style import Axes

_MOST_TIMES = 500  # at which a baseline's curve is drawn
_BASELINE_DRAWS = 400  # of the parameters, for its band
_MOST_SURVIVAL_TIMES = 150  # at which the fit's survival is drawn beside the data's
_SURVIVAL_DRAWS = 100  # of the parameters, for its band
_KAPLAN_MEIER_RESAMPLES = 200  # for the band of that curve, under the sandwich
_HISTORY_RESAMPLES = 100  # for the band of the data's curve of an event history
_HISTORY_REPLICATES = 30  # cohorts drawn from the fit, whose mean curve is set beside that


def cumulative_hazard(
    fit: Fit,
    *,
    cause: str | None = None,
    stratum: object = None,
    start: float = -np.inf,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot Λ, with every covariate and marker at zero, and its band.

    Parameters
    ----------
    fit : JointFit
    cause, stratum, start : optional
        As in `JointFit.cumulative_hazard`.
    level, kind, posterior : optional
        As in `JointFit.summary`.
    bootstrap : Bootstrap, optional
        Draw its simultaneous band, in place of a pointwise one.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results = results_of(fit)
    fitted = results.fitted
    cause_index, stratum_index = fitted.locate(cause, stratum)
    warn_if_unstable(fitted, cause_index, stratum_index, start)
    source = source_of(results, None if bootstrap else kind, bootstrap, posterior)
    if bootstrap is None:
        times = _times(fitted.curve_times(cause_index, stratum_index), start)

        def curves_at(xs: Sequence[Array]) -> list[Array]:
            return [fitted.cumulative_hazard(x, times, cause_index, stratum_index, start=start) for x in xs]

        centres, draws = source.draws(_BASELINE_DRAWS, seed=0)
        estimate = np.mean(curves_at(centres), axis=0)
        curve = np.vstack([estimate, np.quantile(curves_at(draws), tails(level), axis=0)])
        coverage = "pointwise"
    else:
        table = bootstrap.cumulative_hazard_band(level, cause=cause, stratum=stratum, start=start)
        times = table.index.to_numpy()
        curve = table.to_numpy().T
        coverage = "simultaneous"

    ax = style.prepare(ax, fitted.design.formulas.clock(cause_index), from_start("Cumulative baseline hazard", start))
    style.band(
        ax,
        times,
        curve,
        colour=style.nth_colour(len(ax.lines)),
        label=f"Estimate, with {level:.0%} {coverage} band",
        drawstyle=fitted.design.causes[cause_index].form.drawstyle,
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return ax


def survival_at(
    fit: PopulationCurves,
    at: Any,
    *,
    cause: str | None = None,
    start: float = -np.inf,
    net: bool = False,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    cumulative_hazard: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot survival at chosen covariates and marker values, with pointwise bands.

    For one cause among several the curve is exp(−Λ), which is nobody's chance of anything while the others compete.

    Parameters
    ----------
    fit : JointFit
    at, cause, start, net, level, kind, bootstrap, posterior
        As in `JointFit.survival`.
    cumulative_hazard : bool
        Plot Λ instead.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted = first_results_of(fit).fitted
    formulas = fitted.design.formulas
    causes = [fitted.cause_index(name) for name in formulas.diagram.competing(cause)]
    first_cause = causes[0]
    events = np.unique(np.concatenate([fitted.curve_times(index) for index in causes]))
    earliest = 0 if formulas.causes[first_cause].outcome.resets else fitted.follow_up.first
    times = _times(events, max(start, earliest))

    table = fit.survival(
        times, at, cause=cause, start=start, net=net, level=level, kind=kind, bootstrap=bootstrap, posterior=posterior
    )
    columns = ["survival", "lower", "upper"]
    if cumulative_hazard:
        table[columns] = -np.log(np.maximum(table[columns], np.finfo(float).tiny))

    alone = _cause_shown_alone(fitted, cause, first_cause)
    if cumulative_hazard:
        label = "Cumulative hazard" if alone is None else f"Cumulative hazard of {alone} alone"
    else:
        label = survival_label(formulas.diagram) if alone is None else f"exp(−Λ) of {alone} alone"
    if net:
        label += ", net"
    ax = style.prepare(ax, formulas.clock(first_cause), from_start(label, start))
    style.profile_bands(ax, table, len(times), columns, drawstyle=fitted.design.causes[first_cause].form.drawstyle)
    ax.set_ylim(0, None if cumulative_hazard else style.TOP_OF_CHANCES)
    return ax


def _cause_shown_alone(fitted: FittedModel, cause: str | None, first_cause: int) -> str | None:
    """The cause's name, if it is one among several or does not end follow-up. Then its curve is not survival."""
    formulas = fitted.design.formulas
    is_one_of_several = cause is not None and len(formulas.causes) > 1
    if is_one_of_several or not formulas.diagram.ends(first_cause):
        return fitted.cause_names[fitted.cause_index(cause)]
    return None


def survival(
    fit: Fit,
    *,
    cause: str | None = None,
    start: float = -np.inf,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the fit's survival from all causes beside the Kaplan-Meier curve for truncated data.

    The fit's curve follows the mean fitted hazard of those at risk at each time, which is what the Kaplan-Meier curve
    estimates. With a step baseline the two nearly coincide by construction; with a smooth one a gap is misfit.

    For an event history, or for one `cause`, the data's curve is that of `survival_check`, with a bootstrap's band. The
    fit's is the mean of the same curve over 30 cohorts that are drawn from it, and has no band.

    Parameters
    ----------
    fit : JointFit
    cause : str, optional
        As in `survival_check`.
    start : float, optional
        Show survival given survival to this time.
    level, kind, bootstrap, posterior : optional
        As in `JointFit.summary`. The Kaplan-Meier curve's band is Greenwood's, or under the sandwich a bootstrap's.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results = results_of(fit)
    fitted = results.fitted
    diagram = fitted.design.formulas.diagram
    source = source_of(results, kind, bootstrap, posterior)
    cohort = results.cohort
    kind = results.kind_of(kind)
    clusters = results.status.counts.clusters if kind == "sandwich" else 0
    observed_tails = widened_tails(level, clusters)
    if cause is not None or len(diagram.terminal) < len(diagram.causes):
        comparison = Comparison(results, cause, start)
        return _beside_replicates(comparison, observed_tails, kind=kind, posterior=posterior, ax=ax)

    for index, design in enumerate(fitted.design.causes):
        if len(design.strata) == 1:
            warn_if_unstable(fitted, index, stratum=0, start=start)
    first = max(start, cohort.entry.min())
    times, observed = _kaplan_meier(cohort, start, observed_tails, kind)
    ax = style.prepare(ax, fitted.design.formulas.time, from_start(survival_label(diagram), start))
    label = "Kaplan-Meier, with late entry"
    style.band(ax, np.append(first, times), observed, style.GREY, label=label, drawstyle="steps-post")

    edges = np.append(first, times[spaced(len(times), _MOST_SURVIVAL_TIMES)])
    style.band(ax, edges, _fitted_survival(results, source, edges, level), style.BLUE, label="Joint model")
    note_early_events(ax, cohort, start)
    ax.set_ylim(0, style.TOP_OF_CHANCES)
    ax.legend(frameon=False)
    return ax


def _kaplan_meier(cohort: Cohort, start: float, chances: Array, kind: Kind) -> tuple[Array, list[Array]]:
    """The event times after `start`, and the curve and its limits at two tail chances, which have a 1 put first."""
    spells = cohort.spells
    has_event = cohort.cause >= 0
    ends_in_event = spells.is_last & has_event[spells.subject]

    def with_weights(weights: Array) -> tuple[Array, Array, Array]:
        return product_limit(spells.start, spells.stop, ends_in_event, weights[spells.subject], after=start)

    times, estimate, log_error = with_weights(cohort.weights)
    if not len(times):
        raise ValueError(f"There is no event after start={start:g}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "sandwich":
            resampled = []
            for weights in random_weights(cohort, _KAPLAN_MEIER_RESAMPLES, frequencies=False):
                _, curve, _ = with_weights(weights)
                resampled.append(curve)
            log_error = np.log(resampled).std(axis=0)
        limits = [np.minimum(estimate * np.exp(z * log_error), 1) for z in special.ndtri(chances)]
    return times, [np.append(1, row) for row in (estimate, *limits)]


def _fitted_survival(results: Results, source: Source, edges: Array, level: float) -> list[Array]:
    """Survival under the mean fitted hazard of those at risk, with its limits. A posterior gives its mean."""
    centres, xs = source.draws(_SURVIVAL_DRAWS, seed=0)
    estimate, *draws = risk_set_survival(results, edges, xs)
    if len(centres) > 1:
        estimate = np.mean(draws, axis=0)
    lower, upper = np.quantile(draws, tails(level), axis=0)
    return [estimate, lower, upper]


def _beside_replicates(comparison: Comparison, chances: Array, *, kind: Kind, posterior: Any, ax: Axes | None) -> Axes:
    """The data's curves with a bootstrap's limits at two tail chances, and their means over replicated cohorts."""
    resampled = comparison.resampled(_HISTORY_RESAMPLES, frequencies=kind == "information")
    lower, upper = np.quantile(resampled, chances, axis=0)
    ax = axes_for(comparison, ax)
    expected = comparison.replicated(_HISTORY_REPLICATES, posterior, seed=0).mean(axis=0)
    for place, (label, observed) in enumerate(zip(comparison.labels, comparison.observed())):
        curve = [observed, lower[place], upper[place]]
        style.band(ax, comparison.times, curve, style.nth_colour(place), label=label, drawstyle="steps-post")
    lines = ax.plot(comparison.times, expected.T, color="black", linewidth=1, linestyle="--")
    lines[0].set_label("Joint model")
    ax.set_ylim(bottom=0)
    style.legend(ax, [])
    return ax


def _times(events: Array, start: float) -> Array:
    """Where to draw a baseline's curve: at `start`, or just before the first event, and then at the later events."""
    events = events[events > start]
    if not len(events):
        raise ValueError(f"This baseline has no event after start={start:g}.")
    first = start if np.isfinite(start) else np.nextafter(events[0], -np.inf)
    return np.append(first, events[spaced(len(events), _MOST_TIMES)])
