"""The future in short periods, in each of which a hazard is its baseline times one rate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.times import rounding
from ltrc_pp.design.design import strata_at
from ltrc_pp.inference.fitted import FittedModel

_TABLE = 600  # times at which a smooth Λ is computed, to be interpolated


class Periods(NamedTuple):
    """Each subject's periods. Some may have no length."""

    edges: Array  # (n, P + 1)
    middle: Array  # (n, P) the time that stands for the events of each period
    tick: float  # the unit of time, if events only come at whole multiples of one


def periods_between(fitted: FittedModel, start: Array, times: Array, count: int) -> tuple[Periods, Array]:
    """About `count` periods from each start, and the edge that each of the times (n, T) is at.

    If times were recorded in whole units, as months, each period holds an odd number of those. Then its middle is one
    too, and a clock that starts there meets the baseline's jumps when a real one would.
    """
    times = np.maximum(times, start[:, None])
    span, tick = times.max(axis=1) - start, _tick(fitted)
    first, width = start, span / count
    if tick:
        first, width = (
            tick * np.floor(start / tick + 1e-6),
            tick * (2 * np.ceil((span / count / tick - 1) / 2) + 1).clip(1),
        )
        count = int(np.ceil(np.max((start + span - first) / width)))
    cuts = np.clip(first[:, None] + width[:, None] * np.arange(1, count), start[:, None], (start + span)[:, None])
    order = np.argsort(ends := np.hstack([times, cuts]), axis=1, kind="stable")
    edges = np.column_stack([start, np.take_along_axis(ends, order, axis=1)])
    middle = (edges[:, :-1] + edges[:, 1:]) / 2
    if tick:
        middle = np.minimum(tick * np.ceil(middle / tick), edges[:, 1:])
    return Periods(edges, middle, tick), 1 + np.argsort(order, axis=1)[:, : times.shape[1]]


def _tick(fitted: FittedModel) -> float:
    times = np.unique(np.append(fitted.grid.time, 0.0))
    if len(fitted.design.steps) < len(fitted.design.causes):
        return 0.0
    tick = float(np.diff(times)[np.diff(times) > rounding(times)[1:]].min(initial=np.inf))
    whole = tick > fitted.design.time_scale / 2000 and np.abs(times / tick - np.round(times / tick)).max() < 1e-6
    return tick if whole and np.isfinite(tick) else 0.0


def baseline_at(fitted: FittedModel, cause: int, cohort: Cohort, times: Array) -> Callable[[Array, Array], Array]:
    """(x, subjects) → Λ at their times (n, …) on its own clock, up to a constant for each subject."""
    design, everyone = fitted.design.causes[cause], np.arange(len(cohort))
    stratum = strata_at(fitted.design, design, cohort, everyone, np.nextafter(cohort.exit, np.inf))
    stratum = np.broadcast_to(stratum.reshape(-1, *[1] * (times.ndim - 1)), times.shape)
    if design.is_step:
        place = fitted.jumps.through(cause, stratum, times + rounding(times))
        return lambda x, subjects: np.append(0.0, np.cumsum(np.exp(x[fitted.scaling.size :])))[place[subjects]]
    # The table is finer towards its start, where a hazard may be infinite.
    table = times.min() + np.ptp(times) * np.linspace(0, 1, _TABLE) ** 2
    position = np.interp(times, table, np.arange(_TABLE))
    low = np.minimum(position.astype(int), _TABLE - 2)
    share, low = position - low, low + _TABLE * stratum

    def interpolated(x: Array, subjects: Array) -> Array:
        values = np.ravel([fitted.cumulative_hazard(x, table, cause, own) for own in range(len(design.strata))])
        return values[low[subjects]] + share[subjects] * np.diff(values)[low[subjects]]

    return interpolated
