"""Figures that check a fit: convergence, residuals, calibration and agreement with MCMC."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_values
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.diagnostics.disclosure import bin_edges
from ltrc_pp.diagnostics.residuals import log_hazard_ratios
from ltrc_pp.errors import choose, require_choice
from ltrc_pp.inference.fitted import is_singular, not_single
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot how far each iteration's log-likelihood is from the last.

    Parameters
    ----------
    fit : JointFit
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    history = fit.history.iloc[:-1].query("step != 'discarded'")
    gap = np.maximum(np.abs(fit.history["log_likelihood"].iloc[-1] - history["log_likelihood"]), 1e-10)
    ax = style.prepare(ax, "Iteration", "Distance from the final log-likelihood")
    ax.plot(gap, color=style.GREY, linewidth=0.8)
    for step, label, colour in zip(
        ("start", "em", "quasi-newton"), ("Start", "EM", "Quasi-Newton"), (style.GREY, *style.PALETTE)
    ):
        ax.plot(gap[history["step"] == step], "o", color=colour, markersize=5, label=label)
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def residuals(
    fit: Fit,
    kind: Literal["subject_level", "marginal", "martingale", "cox_snell", "schoenfeld"] = "subject_level",
    *,
    marker: str | None = None,
    cause: str | None = None,
    term: str | None = None,
    individuals: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot one kind of residual.

    Parameters
    ----------
    fit : JointFit
    kind : str
        "subject_level" against the fitted value, "marginal" against time, "martingale" against entry time (or
        the log hazard ratio, if all enter at once), the cumulative hazard of "cox_snell" against the diagonal, or one
        term's "schoenfeld" against time.
    marker, cause, term : str, optional
        Which, if there are several.
    individuals : bool
        Draw each residual as a point. With False, a bar holds the middle 80% of them in each bin. The curve of
        "cox_snell" has no points either way.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_choice("kind", kind, ("subject_level", "marginal", "martingale", "cox_snell", "schoenfeld"))
    formulas = results_of(fit).fitted.design.formulas
    if kind == "cox_snell":
        own = formulas.causes[results_of(fit).fitted.cause_index(cause)]
        own.outcome.require_single(not_single(own, "A plot of Cox-Snell residuals", "Plot the martingale residuals."))
        return _cox_snell(fit.hazard_residuals(cause), results_of(fit).cohort.weights, ax)
    if kind == "schoenfeld":
        table = fit.schoenfeld_residuals(cause)
        name = table.columns[choose("term", term, list(table.columns))]
        clock = formulas.clock(results_of(fit).fitted.cause_index(cause))
        x, y, labels = (
            table.index.get_level_values("time"),
            table[name],
            (clock, f"Schoenfeld residual of {formulas.as_written(name)}"),
        )
    elif kind == "martingale":
        (x, label), y = _martingale_axis(fit, cause), fit.hazard_residuals(cause)[kind]
        labels = (label, "Martingale residual")
    else:
        table = fit.marker_residuals(marker)
        x, y = table["time" if kind == "marginal" else "fitted"], table[kind]
        labels = (
            (formulas.time, "Marginal residual") if kind == "marginal" else ("Fitted value", "Subject-level residual")
        )
    ax = style.prepare(ax, *labels)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    bins = _binned(np.asarray(x), y)
    if individuals:
        ax.scatter(x, y, 12, style.BLUE, alpha=0.5 if len(x) < 500 else 0.2, linewidths=0, rasterized=len(x) > 5000)
    else:
        ax.vlines(bins["x"], bins["low"], bins["high"], color=style.BLUE, alpha=0.25, linewidth=8, label="Middle 80%")
    label = "Binned mean ± 2 SE"
    ax.errorbar(bins["x"], bins["mean"], 2 * bins["error"], color=style.RED, marker="o", markersize=4, label=label)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


def calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot observed against predicted risk.

    Parameters
    ----------
    table : DataFrame
        The result of `ltrc_pp.metrics.calibration`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ax = style.prepare(ax, "Predicted risk", "Observed risk")
    top = min(1.08 * table[["predicted", "observed", "upper"]].max().max(), 1.02)
    ax.plot([0, top], [0, top], **style.REFERENCE)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=style.BLUE)
    ax.plot(table["predicted"], table["observed"], "o", color=style.BLUE, clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    return ax


def posterior_comparison(fit: Fit, idata: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each parameter's 95% posterior interval against the fit's, in standard errors from the estimate.

    Parameters
    ----------
    fit : JointFit
    idata : InferenceData or DataTree
        The result of `JointModel.sample` or `JointFit.posterior`.
    ax : Axes, optional

    Returns
    -------
    Axes
        Σ's entries are left out if it is singular, as they have no standard errors to measure in.
    """
    kept = ~(fit.params.index.str.startswith("random_") & is_singular(results_of(fit).fitted))
    draws = ((posterior_values(results_of(fit), idata) - fit.params.to_numpy()) / fit.standard_errors.to_numpy())[
        :, kept
    ]
    ax, rows = style.prepare(ax, "Standard errors from the estimate", "", 1.3 + 0.3 * kept.sum()), np.arange(kept.sum())
    ax.axvspan(-1.96, 1.96, color=style.GREY, alpha=0.12, linewidth=0, label="EM")
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(rows, *np.quantile(draws, [0.025, 0.975], axis=0), color=style.BLUE)
    ax.plot(draws.mean(axis=0), rows, "o", color=style.BLUE, label="Posterior")
    ax.set(yticks=rows, ylim=(len(rows) - 0.4, -0.6))
    ax.set_yticklabels(fit.params.index[kept], fontsize="small", **style.LITERAL)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


def _binned(x: Array, residuals: pd.Series) -> pd.DataFrame:
    """The mean of some residuals, whose index starts with the id, its error and their spread, in bins of x."""
    subject = pd.factorize(residuals.index.get_level_values(0))[0]
    edges = bin_edges(x, subject, count=int(np.clip(len(x) // 25, 1, 10)))
    bins = pd.DataFrame({"x": x, "y": residuals.to_numpy()}).groupby(np.searchsorted(edges, x))
    y = bins["y"]
    columns = {"mean": y.mean(), "error": y.sem(ddof=0), "low": y.quantile(0.1), "high": y.quantile(0.9)}
    return pd.DataFrame({"x": bins["x"].mean(), **columns})


def _martingale_axis(fit: Fit, cause: str | None) -> tuple[Any, str]:
    """The first of entry time, fitted risk and place in the table that differs between subjects."""
    fitted, cohort = results_of(fit).fitted, results_of(fit).cohort
    if np.ptp(cohort.entry) > 0:
        return cohort.entry, f"{fitted.design.formulas.time} at entry"
    ratios = log_hazard_ratios(results_of(fit), fitted.cause_index(cause))
    return (
        (ratios, "Fitted log hazard ratio")
        if np.ptp(ratios) > 0
        else (np.arange(len(cohort)), "Subject, in order of id")
    )


def _cox_snell(table: pd.DataFrame, weights: Any, ax: Axes | None) -> Axes:
    values = table["cox_snell"].to_numpy()
    times, surviving, _ = product_limit(
        np.full(len(values), -1.0), values, table["event"].to_numpy() > 0, weights, -1.0
    )
    ax = style.prepare(ax, "Cox-Snell residual", "Cumulative hazard of the residuals")
    ax.axline((0, 0), slope=1, **style.REFERENCE)
    ax.step(times[surviving > 0], -np.log(surviving[surviving > 0]), where="post", color=style.BLUE)
    if (surviving == 0).any():
        style.note(ax, f"At the largest residual, {times[-1]:.3g}, the curve is infinite and is not drawn.")
    return ax
