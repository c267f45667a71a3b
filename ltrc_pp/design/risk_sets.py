"""Risk sets and the Kaplan-Meier curve, with late entry."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.rows import Grid


def at_risk(start: Array, stop: Array, times: Array, weights: Array | None = None) -> Array:
    """The weighted number of intervals (start, stop] that hold each time."""
    weights = np.ones(len(start)) if weights is None else weights

    def before(edges: Array) -> Array:
        order = np.argsort(edges)
        return np.append(0.0, np.cumsum(weights[order]))[np.searchsorted(edges[order], times)]

    return before(start) - before(stop)


def risk_set_sizes(design: Design, cohort: Cohort, grid: Grid) -> Array:
    """The number at risk at each time of the grid, in its stratum."""
    sizes, cohort = np.zeros(len(grid.time)), cohort.augmented
    for index, (cause, process) in enumerate(zip(design.causes, cohort.processes)):
        stratum = strata_at(design, cause, cohort, process.at_risk.subject, process.at_risk.stop)
        spells = process.on_clock(process.at_risk, grid.time[own := grid.cause == index])
        first, last = (grid.through(index, stratum, edge) for edge in (spells.start, spells.stop))
        sizes[own] = at_risk(first - 0.5, last - 0.5, np.flatnonzero(own)) / design.repeats(index)
    return sizes


def product_limit(start: Array, stop: Array, event: Array, weights: Array, after: float) -> tuple[Array, Array, Array]:
    """Event times past `after`, survival to each given survival to `after`, and Greenwood's SE of its logarithm."""
    counted = event & (stop > after) & (weights > 0)
    times, place = np.unique(stop[counted], return_inverse=True)
    deaths, exposed = np.bincount(place, weights[counted]), at_risk(start, stop, times, weights)
    with np.errstate(divide="ignore"):
        error = np.sqrt(np.cumsum(deaths / (exposed * np.maximum(exposed - deaths, 0))))
    return times, np.cumprod(np.maximum(1 - deaths / exposed, 0)), error
