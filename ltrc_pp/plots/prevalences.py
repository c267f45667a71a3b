"""The share of subjects whom examinations find in each state, beside what the fit expects."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.answers.checks import read_prevalence
from ltrc_pp.answers.fit import Fit
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.diagnostics.prevalence import Prevalence
from ltrc_pp.diagnostics.replicated import Simulation
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


def prevalence(
    fit: Fit,
    times: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    start: float | None = None,
    replicates: int = 200,
    level: float = 0.95,
    posterior: Any = None,
    random_seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the observed prevalence of each state, against its mean and its range in cohorts drawn from the fit.

    Parameters
    ----------
    fit : JointFit
        Of a model with `states`.
    times, since_entry, start, replicates, level, posterior, random_seed : optional
        As in `JointFit.prevalence`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results = results_of(fit)
    shares = read_prevalence(results, times, since_entry=since_entry, start=start)
    return draw_prevalence(shares, Simulation(results, replicates, posterior, random_seed), level=level, ax=ax)


def draw_prevalence(shares: Prevalence, simulation: Simulation, *, level: float, ax: Axes | None) -> Axes:
    """The figure of `prevalence`, from a simulation that other figures may share."""
    table = shares.table(simulation, level)
    formulas = simulation.results.fitted.design.formulas
    ax = style.prepare(ax, "Time since entry" if shares.since_entry else formulas.time, "Prevalence")
    lines = []
    for place, (state, rows) in enumerate(table.groupby("state", sort=False)):
        colour = style.nth_colour(place)
        style.band(ax, rows["time"], style.curve_of(rows, ["expected", "lower", "upper"]), colour)
        lines += ax.plot(rows["time"], rows["observed"], "o", color=colour, markersize=4, label=state)
    ax.set_ylim(bottom=0)
    style.legend(ax, lines, ncols=4, **style.ABOVE)
    style.note(ax, f"Points are observed. Lines and bands are the mean and {level:.0%} of the replicates.")
    if shares.ending_states and shares.start > -np.inf:
        style.note(ax, f"Final states count from {shares.start:g}.")
    return ax
