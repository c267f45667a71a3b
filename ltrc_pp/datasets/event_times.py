"""Drawing event times from any hazard, for all subjects at once."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array

Hazard = Callable[[Array, Array], Array]  # (subjects (n,), times (n, k)) → rates (n, k)
_NODES, _WEIGHTS = legendre.leggauss(4)
_PANELS = 64


def draw_event_times(
    rng: np.random.Generator, hazard: Hazard, breaks: Array, end: float, after: Array, start: Array
) -> Array:
    """Solve H(T) = E for a unit exponential E, marching through panels of time that end at each subject's `breaks`.

    H counts from `start`. T is infinite if it is past `end`.
    A T that is not after `after` is only found to within its panel.
    """
    # Panels shrink towards the start, where a hazard may be infinite.
    edges = np.append(4.0 ** np.arange(-12, 0), np.arange(1, _PANELS + 1)) * end / _PANELS
    times, budget = np.full(len(after), np.inf), rng.exponential(size=len(after))
    alive = np.flatnonzero(start < end)
    low, panel = start[alive], np.zeros(len(alive), int)
    while len(alive):
        next_break = np.where(breaks[alive] > low[:, None], breaks[alive], np.inf).min(axis=1, initial=np.inf)
        edge = np.minimum(start[alive] + edges[panel], end)
        high = np.minimum(edge, next_break)
        spent = _integral(hazard, alive, low, high)
        ends = spent >= budget[alive]
        times[alive[ends]] = high[ends]
        wanted = ends & (high > after[alive])
        if wanted.any():
            times[alive[wanted]] = _solve(hazard, alive[wanted], low[wanted], high[wanted], budget[alive[wanted]])
        budget[alive] -= spent
        panel = panel + (high == edge)
        going = ~ends & (high < end) & (panel < len(edges))
        alive, low, panel = alive[going], high[going], panel[going]
    return times


def _integral(hazard: Hazard, subjects: Array, low: Array, high: Array) -> Array:
    rates = hazard(subjects, low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2)
    if not (rates >= 0).all():
        raise ValueError("A hazard is negative or not a number at some time between 0 and `end`.")
    return rates @ _WEIGHTS * (high - low) / 2


def _solve(hazard: Hazard, subjects: Array, start: Array, high: Array, budget: Array) -> Array:
    """Newton's method, with bisection whenever a step leaves the bracket."""
    low, time = start, (start + high) / 2
    for _ in range(60):
        excess = _integral(hazard, subjects, start, time) - budget
        if (np.abs(excess) <= 1e-10 * budget + 1e-13).all():
            break
        low, high = np.where(excess < 0, time, low), np.where(excess < 0, high, time)
        with np.errstate(all="ignore"):
            step = time - excess / hazard(subjects, time[:, None])[:, 0]
        time = np.where((step >= low) & (step <= high), step, (low + high) / 2)
    return time
