"""The baseline's curves, and the fit's survival beside the data's."""

from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import first_results_of, results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.arrays import Array, spaced
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.diagnostics.comparison import Comparison, random_weights
from ltrc_pp.diagnostics.curves import risk_set_survival, warn_if_unstable
from ltrc_pp.diagnostics.labels import survival_label
from ltrc_pp.inference.estimates import tails, widened_tails
from ltrc_pp.inference.results import Kind
from ltrc_pp.plots import style
from ltrc_pp.plots.predictive import axes_for, note_early_events
from ltrc_pp.plots.style import Axes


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
    fitted, key = results_of(fit).fitted, results_of(fit).fitted.locate(cause, stratum)
    warn_if_unstable(fitted, *key, start)
    source = source_of(results_of(fit), None if bootstrap else kind, bootstrap, posterior)
    if bootstrap is None:
        times = _times(fitted.grid.times_of(*key), start)
        centres, draws = ([fitted.cumulative_hazard(x, times, *key, start) for x in xs] for xs in source.draws(400, 0))
        curve: Any = [np.mean(centres, axis=0), *np.quantile(draws, tails(level), axis=0)]
    else:
        table = bootstrap.cumulative_hazard_band(level, cause=cause, stratum=stratum, start=start)
        times, curve = table.index.to_numpy(), table.to_numpy().T
    quantity = "Cumulative baseline hazard" if start == -np.inf else f"Cumulative baseline hazard from {start:g}"
    ax = style.prepare(ax, fitted.design.formulas.clock(key[0]), quantity)
    label = f"Estimate, with {level:.0%} {'pointwise' if bootstrap is None else 'simultaneous'} band"
    style.band(
        ax,
        times,
        curve,
        style.PALETTE[len(ax.lines) % len(style.PALETTE)],
        label,
        fitted.design.causes[key[0]].form.drawstyle,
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
    at, cause, start, level, kind, bootstrap, posterior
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
    causes = [fitted.cause_index(each) for each in formulas.diagram.competing(cause)]
    index, events = causes[0], np.concatenate([fitted.grid.times_of(each) for each in causes])
    times = _times(
        np.unique(events), max(start, 0 if formulas.causes[index].outcome.resets else fitted.follow_up.first)
    )
    table, columns = (
        fit.survival(
            times, at, cause=cause, start=start, level=level, kind=kind, bootstrap=bootstrap, posterior=posterior
        ),
        ["survival", "lower", "upper"],
    )
    if cumulative_hazard:
        table[columns] = -np.log(np.maximum(table[columns], np.finfo(float).tiny))
    label = "Cumulative hazard" if cumulative_hazard else survival_label(formulas.diagram)
    if (cause is not None and len(formulas.causes) > 1) or not formulas.diagram.ends(index):
        name = fitted.cause_names[fitted.cause_index(cause)]
        label = f"{label if cumulative_hazard else 'exp(−Λ)'} of {name} alone"
    if start > -np.inf:
        label += f" from {start:g}"
    ax = style.prepare(ax, formulas.clock(index), label)
    style.profile_bands(ax, table, len(times), columns, fitted.design.causes[index].form.drawstyle)
    ax.set_ylim(0, None if cumulative_hazard else 1.02)
    return ax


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
    results, fitted = results_of(fit), results_of(fit).fitted
    source, cohort, diagram = (
        source_of(results, kind, bootstrap, posterior),
        results.cohort,
        fitted.design.formulas.diagram,
    )
    kind = results.kind_of(kind)
    observed_tails = widened_tails(level, results.status.counts.clusters if kind == "sandwich" else 0)
    if cause is not None or len(diagram.terminal) < len(diagram.causes):
        return _beside_replicates(
            Comparison(results, cause, start), observed_tails, kind == "information", posterior, ax
        )
    for index, each in enumerate(fitted.design.causes):
        if len(each.strata) == 1:
            warn_if_unstable(fitted, index, 0, start)
    spells, first = cohort.spells, max(start, cohort.entry.min())
    event = spells.is_last & (cohort.cause >= 0)[spells.subject]
    times, observed, error = product_limit(spells.start, spells.stop, event, cohort.weights[spells.subject], start)
    if not len(times):
        raise ValueError(f"There is no event after start={start:g}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "sandwich":
            redrawn = random_weights(cohort, 200, frequencies=False)
            curves = [product_limit(spells.start, spells.stop, event, own[spells.subject], start)[1] for own in redrawn]
            error = np.log(curves).std(axis=0)
        limits = [np.minimum(observed * np.exp(z * error), 1) for z in special.ndtri(observed_tails)]
    label = survival_label(diagram) if start == -np.inf else f"{survival_label(diagram)} from {start:g}"
    ax = style.prepare(ax, fitted.design.formulas.time, label)
    steps = [np.append(1, each) for each in (observed, *limits)]
    style.band(ax, np.append(first, times), steps, style.GREY, "Kaplan-Meier, with late entry", drawstyle="steps-post")
    edges = np.append(first, times[spaced(len(times), 150)])
    centres, xs = source.draws(100, 0)
    own, *draws = risk_set_survival(results, edges, xs)
    own = np.mean(draws, axis=0) if len(centres) > 1 else own
    style.band(ax, edges, [own, *np.quantile(draws, tails(level), axis=0)], style.BLUE, "Joint model")
    note_early_events(ax, cohort, start)
    ax.set_ylim(0, 1.02)
    ax.legend(frameon=False)
    return ax


def _beside_replicates(both: Comparison, chances: Array, frequencies: bool, posterior: Any, ax: Axes | None) -> Axes:
    limits = np.quantile(both.resampled(100, frequencies), chances, axis=0)
    ax, fitted = axes_for(both, ax), both.replicated(30, posterior, 0).mean(axis=0)
    for place, (label, observed) in enumerate(zip(both.labels, both.observed())):
        colour = style.PALETTE[place % len(style.PALETTE)]
        style.band(ax, both.times, [observed, *limits[:, place]], colour, label, drawstyle="steps-post")
    ax.plot(both.times, fitted.T, color="black", linewidth=1, linestyle="--")[0].set_label("Joint model")
    ax.set_ylim(bottom=0)
    style.legend(ax, [])
    return ax


def _times(events: Array, start: float) -> Array:
    if not (events > start).any():
        raise ValueError(f"This baseline has no event after start={start:g}.")
    events = events[events > start]
    return np.append(
        start if np.isfinite(start) else np.nextafter(events[0], -np.inf), events[spaced(len(events), 500)]
    )
