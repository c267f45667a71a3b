"""Figures that check a fit: convergence, residuals, calibration and agreement with MCMC."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_values
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.diagnostics.disclosure import bin_edges
from ltrc_pp.diagnostics.residuals import log_hazard_ratios, require_seen_events
from ltrc_pp.errors import choose, require_choice
from ltrc_pp.inference.fitted import is_singular, not_single
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes

_LEAST_GAP = 1e-10  # in the log-likelihood, so that a gap of zero has a place on the log scale
_STEPS = (("start", "Start", style.GREY), ("em", "EM", style.BLUE), ("quasi-newton", "Quasi-Newton", style.RED))
_FAINT_FROM = 500  # residuals, from which each point is fainter
_MOST_AS_VECTORS = 5000  # residuals, beyond which the points are rasterized
_PER_BIN = 25  # residuals
_MOST_BINS = 10
_NORMAL_95 = 1.96  # standard errors to each side of a 95% interval


class _ResidualPlot(NamedTuple):
    """Some residuals, and what they are drawn against."""

    x: Any
    residuals: pd.Series
    xlabel: str
    ylabel: str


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
    final = fit.history["log_likelihood"].iloc[-1]
    gap = np.maximum(np.abs(final - history["log_likelihood"]), _LEAST_GAP)
    ax = style.prepare(ax, "Iteration", "Distance from the final log-likelihood")
    ax.plot(gap, color=style.GREY, linewidth=0.8)
    for step, label, colour in _STEPS:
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
    if kind in ("martingale", "cox_snell"):
        require_seen_events(results_of(fit).fitted.design.formulas.diagram)
    if kind == "cox_snell":
        return _cox_snell(fit, cause, ax)
    if kind == "schoenfeld":
        plot = _schoenfeld(fit, cause, term)
    elif kind == "martingale":
        plot = _martingale(fit, cause)
    else:
        plot = _of_marker(fit, kind, marker)

    ax = style.prepare(ax, plot.xlabel, plot.ylabel)
    ax.axhline(0, **style.ZERO_LINE)
    bins = _binned(np.asarray(plot.x), plot.residuals)
    if individuals:
        alpha = 0.5 if len(plot.x) < _FAINT_FROM else 0.2
        rasterized = len(plot.x) > _MOST_AS_VECTORS
        ax.scatter(plot.x, plot.residuals, s=12, c=style.BLUE, alpha=alpha, linewidths=0, rasterized=rasterized)
    else:
        ax.vlines(bins["x"], bins["low"], bins["high"], color=style.BLUE, alpha=0.25, linewidth=8, label="Middle 80%")
    label = "Binned mean ± 2 SE"
    ax.errorbar(bins["x"], bins["mean"], yerr=2 * bins["error"], color=style.RED, marker="o", markersize=4, label=label)
    ax.legend(frameon=False, ncols=2, **style.ABOVE)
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
    largest = table[["predicted", "observed", "upper"]].max().max()
    top = min(1.08 * largest, style.TOP_OF_CHANCES)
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
    results = results_of(fit)
    is_left_out = fit.params.index.str.startswith("random_") & is_singular(results.fitted)
    labels = fit.params.index[~is_left_out]
    deviations = posterior_values(results, idata) - fit.params.to_numpy()
    draws = (deviations / fit.standard_errors.to_numpy())[:, ~is_left_out]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)

    rows = np.arange(len(labels))
    ax = style.prepare(ax, "Standard errors from the estimate", "", height=1.3 + 0.3 * len(labels))
    ax.axvspan(-_NORMAL_95, _NORMAL_95, color=style.GREY, alpha=0.12, linewidth=0, label="EM")
    ax.axvline(0, **style.ZERO_LINE)
    ax.hlines(rows, lower, upper, color=style.BLUE)
    ax.plot(draws.mean(axis=0), rows, "o", color=style.BLUE, label="Posterior")
    style.label_rows(ax, labels, fontsize="small")
    ax.legend(frameon=False, ncols=2, **style.ABOVE)
    return ax


def _binned(x: Array, residuals: pd.Series) -> pd.DataFrame:
    """The mean of some residuals, whose index starts with the id, its error and their spread, in bins of x."""
    subject, _ = pd.factorize(residuals.index.get_level_values(0))
    edges = bin_edges(x, subject, count=int(np.clip(len(x) // _PER_BIN, 1, _MOST_BINS)))
    bins = pd.DataFrame({"x": x, "y": residuals.to_numpy()}).groupby(np.searchsorted(edges, x))
    y = bins["y"]
    columns = {"mean": y.mean(), "error": y.sem(ddof=0), "low": y.quantile(0.1), "high": y.quantile(0.9)}
    return pd.DataFrame({"x": bins["x"].mean(), **columns})


def _of_marker(fit: Fit, kind: str, marker: str | None) -> _ResidualPlot:
    table = fit.marker_residuals(marker)
    if kind == "marginal":
        clock = results_of(fit).fitted.design.formulas.time
        return _ResidualPlot(table["time"], table[kind], xlabel=clock, ylabel="Marginal residual")
    return _ResidualPlot(table["fitted"], table[kind], xlabel="Fitted value", ylabel="Subject-level residual")


def _schoenfeld(fit: Fit, cause: str | None, term: str | None) -> _ResidualPlot:
    fitted = results_of(fit).fitted
    formulas = fitted.design.formulas
    table = fit.schoenfeld_residuals(cause)
    name = table.columns[choose("term", term, list(table.columns))]
    return _ResidualPlot(
        x=table.index.get_level_values("time"),
        residuals=table[name],
        xlabel=formulas.clock(fitted.cause_index(cause)),
        ylabel=f"Schoenfeld residual of {formulas.as_written(name)}",
    )


def _martingale(fit: Fit, cause: str | None) -> _ResidualPlot:
    x, xlabel = _martingale_axis(fit, cause)
    return _ResidualPlot(x, fit.hazard_residuals(cause)["martingale"], xlabel=xlabel, ylabel="Martingale residual")


def _martingale_axis(fit: Fit, cause: str | None) -> tuple[Array, str]:
    """The first of entry time, fitted risk and place in the table that differs between subjects, with its label."""
    results = results_of(fit)
    cohort = results.cohort
    if np.ptp(cohort.entry) > 0:
        return cohort.entry, f"{results.fitted.design.formulas.time} at entry"
    log_ratios = log_hazard_ratios(results, results.fitted.cause_index(cause))
    if np.ptp(log_ratios) > 0:
        return log_ratios, "Fitted log hazard ratio"
    return np.arange(len(cohort)), "Subject, in order of id"


def _cox_snell(fit: Fit, cause: str | None, ax: Axes | None) -> Axes:
    """Under the model the residuals are censored unit exponentials, whose cumulative hazard is the diagonal."""
    results = results_of(fit)
    formula = results.fitted.design.formulas.causes[results.fitted.cause_index(cause)]
    refusal = not_single(formula, "A plot of Cox-Snell residuals", "Plot the martingale residuals.")
    formula.outcome.require_single(refusal)

    table = fit.hazard_residuals(cause)
    values = table["cox_snell"].to_numpy()
    has_event = table["event"].to_numpy() > 0
    before_all = -1.0  # so that a residual of zero is at risk too
    starts = np.full(len(values), before_all)
    times, surviving, _ = product_limit(starts, values, has_event, results.cohort.weights, after=before_all)

    ax = style.prepare(ax, "Cox-Snell residual", "Cumulative hazard of the residuals")
    ax.axline((0, 0), slope=1, **style.REFERENCE)
    is_finite = surviving > 0
    ax.step(times[is_finite], -np.log(surviving[is_finite]), where="post", color=style.BLUE)
    if (surviving == 0).any():
        style.note(ax, f"At the largest residual, {times[-1]:.3g}, the curve is infinite and is not drawn.")
    return ax
