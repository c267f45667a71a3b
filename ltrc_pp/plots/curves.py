"""The baseline's curves, and the fit's survival beside the data's."""

from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.bootstrap import Bootstrap
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.diagnostics.curves import risk_set_survival, warn_if_unsteady
from ltrc_pp.joint_fit import JointFit
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def cumulative_hazard(
    fit: JointFit,
    *,
    cause: str | None = None,
    stratum: object = None,
    start: float = -np.inf,
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot Λ, with every covariate and marker at zero, and its band.

    Parameters
    ----------
    fit : JointFit
    cause, stratum, start : optional
        As in `JointFit.cumulative_hazard`.
    level : float
        The band's coverage.
    bootstrap : Bootstrap, optional
        Draw its simultaneous band, in place of a pointwise one from the information.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted, key = fit._fitted, fit._fitted.locate(cause, stratum)
    warn_if_unsteady(fitted, *key, start)
    if bootstrap is None:
        times = _times(fitted.grid.times_of(*key), start)
        draws = [fitted.cumulative_hazard(x, times, *key, start) for x in fit._results.parameter_draws(400, 0)]
        curve: Any = [
            fitted.cumulative_hazard(fitted.x, times, *key, start),
            *np.quantile(draws, style.tails(level), axis=0),
        ]
    else:
        table = bootstrap.cumulative_hazard_band(level, cause=cause, stratum=stratum, start=start)
        times, curve = table.index.to_numpy(), table.to_numpy().T
    ax = style.prepare(ax, fitted.design.formulas.clock(key[0]), "Cumulative baseline hazard")
    label = f"Estimate, with {level:.0%} {'pointwise' if bootstrap is None else 'simultaneous'} band"
    style.band(
        ax, times, curve, style.PALETTE[len(ax.lines) % len(style.PALETTE)], label, key[0] in fitted.design.steps
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return ax


def survival_at(
    fit: JointFit,
    at: Any,
    *,
    cause: str | None = None,
    start: float = -np.inf,
    level: float = 0.95,
    cumulative_hazard: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot survival at chosen covariates and marker values, with pointwise bands.

    Parameters
    ----------
    fit : JointFit
    at, cause, start, level
        As in `JointFit.survival`.
    cumulative_hazard : bool
        Plot Λ instead.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fitted, formulas = fit._fitted, fit._fitted.design.formulas
    index = 0 if formulas.is_single else fitted.cause_index(cause)
    events = fitted.grid.time if formulas.is_single else fitted.grid.times_of(index)
    times = _times(
        np.unique(events), max(start, 0 if formulas.causes[index].outcome.resets else fitted.follow_up.first)
    )
    table, columns = fit.survival(times, at, cause=cause, start=start, level=level), ["survival", "lower", "upper"]
    if cumulative_hazard:
        table[columns] = -np.log(np.maximum(table[columns], np.finfo(float).tiny))
    label = ("Cumulative hazard" if cumulative_hazard else "Survival") + f" from {start:g}" * (start > -np.inf)
    ax = style.prepare(ax, formulas.clock(index), label)
    style.profile_bands(ax, table, len(times), columns, steps=bool(fitted.design.steps))
    ax.set_ylim(0, None if cumulative_hazard else 1.02)
    return ax


def survival(fit: JointFit, *, start: float = -np.inf, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the fit's survival from all causes beside the Kaplan-Meier curve for truncated data.

    The fit's curve follows the mean fitted hazard of those at risk at each time, which is what the Kaplan-Meier curve
    estimates. With a step baseline the two nearly coincide by construction; with a smooth one a gap is misfit.

    Parameters
    ----------
    fit : JointFit
    start : float, optional
        Show survival given survival to this time.
    level : float
        The coverage of the pointwise bands: Greenwood's for the Kaplan-Meier curve, and the information's for the fit.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results, fitted = fit._results, fit._fitted
    fitted.require_single("The Kaplan-Meier curve", "Check each cause with plots.residuals().")
    cohort = results.cohort
    for index, cause in enumerate(fitted.design.causes):
        if len(cause.strata) == 1:
            warn_if_unsteady(fitted, index, 0, start)
    spells, first = cohort.spells, max(start, cohort.entry.min())
    event = spells.is_last & (cohort.cause >= 0)[spells.subject]
    times, observed, error = product_limit(spells.start, spells.stop, event, cohort.weights[spells.subject], start)
    if not len(times):
        raise ValueError(f"There is no event after start={start:g}.")
    with np.errstate(invalid="ignore"):
        limits = [np.minimum(observed * np.exp(z * error), 1) for z in special.ndtri(style.tails(level))]
    ax = style.prepare(ax, fitted.design.formulas.time, "Survival" if start == -np.inf else f"Survival from {start:g}")
    steps = [np.append(1, each) for each in (observed, *limits)]
    style.band(ax, np.append(first, times), steps, style.GREY, "Kaplan-Meier, with late entry", steps=True)
    edges = np.append(first, times[spaced(len(times), 150)])
    own, *draws = risk_set_survival(results, edges, results.parameter_draws(100, 0))
    style.band(ax, edges, [own, *np.quantile(draws, style.tails(level), axis=0)], style.BLUE, "Joint model")
    ax.set_ylim(0, 1.02)
    ax.legend(frameon=False)
    return ax


def _times(events: Array, start: float) -> Array:
    if not (events > start).any():
        raise ValueError(f"This baseline has no event after start={start:g}.")
    events = events[events > start]
    return np.append(
        start if np.isfinite(start) else np.nextafter(events[0], -np.inf), events[spaced(len(events), 500)]
    )
