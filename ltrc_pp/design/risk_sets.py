"""Risk sets and the Kaplan-Meier curve, with late entry."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.rows import Grid


def at_risk(start: Array, stop: Array, times: Array, weights: Array | None = None) -> Array:
    """The weighted number of intervals (start, stop] that hold each time."""
    if weights is None:
        weights = np.ones(len(start))
    return _weight_before(start, weights, times) - _weight_before(stop, weights, times)


def _weight_before(edges: Array, weights: Array, times: Array) -> Array:
    """The total weight of the edges that come strictly before each time."""
    order = np.argsort(edges)
    running_total = np.append(0.0, np.cumsum(weights[order]))
    return running_total[np.searchsorted(edges[order], times)]


def risk_set_sizes(design: Design, cohort: Cohort, grid: Grid) -> Array:
    """The number at risk at each time of the grid, in its stratum."""
    cohort = cohort.augmented
    sizes = np.zeros(len(grid.time))
    for index, (cause, process) in enumerate(zip(design.causes, cohort.processes)):
        places = np.flatnonzero(grid.cause == index)
        stratum = strata_at(design, cause, cohort, process.at_risk.subject, process.at_risk.stop)
        spells = process.on_clock(process.at_risk, grid.time[places])
        # Each interval holds the places [first, last) of the grid, which are those in (first − ½, last − ½].
        first = grid.through(index, stratum, spells.start)
        last = grid.through(index, stratum, spells.stop)
        sizes[places] = at_risk(first - 0.5, last - 0.5, places) / design.repeats(index)
    return sizes


def product_limit(start: Array, stop: Array, event: Array, weights: Array, after: float) -> tuple[Array, Array, Array]:
    """Event times past `after`, survival to each given survival to `after`, and Greenwood's SE of its logarithm."""
    counted = event & (stop > after) & (weights > 0)
    times, place = np.unique(stop[counted], return_inverse=True)
    deaths = np.bincount(place, weights[counted])
    exposed = at_risk(start, stop, times, weights)
    with np.errstate(divide="ignore"):
        error = np.sqrt(np.cumsum(deaths / (exposed * np.maximum(exposed - deaths, 0))))
    survival = np.cumprod(np.maximum(1 - deaths / exposed, 0))
    return times, survival, error
