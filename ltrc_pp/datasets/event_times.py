"""Drawing event times from any hazard, for all subjects at once."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array

Hazard = Callable[[Array, Array], Array]  # (subjects (n,), times (n, k)) → rates (n, k)

# The Gauss-Legendre rule that integrates the hazard over one panel.
_NODES, _WEIGHTS = legendre.leggauss(4)
# The time from 0 to the end of the study holds so many panels.
_PANELS = 64
# Where the panels end, in panels from a subject's start. They shrink towards it, as a hazard may be infinite there.
_PANEL_ENDS = np.append(4.0 ** np.arange(-12, 0), np.arange(1, _PANELS + 1))

_MOST_NEWTON_STEPS = 60
# An event time is found once the cumulative hazard misses its target by no more than this share of it ...
_RELATIVE_TOLERANCE = 1e-10
# ... plus this.
_ABSOLUTE_TOLERANCE = 1e-13


def draw_event_times(
    rng: np.random.Generator, hazard: Hazard, *, start: Array, end: float, breaks: Array, exact_after: Array
) -> Array:
    """Solve H(T) = E for a unit exponential E, marching through panels of time that end at each subject's `breaks`.

    H counts from `start`. T is infinite if it is past `end`.
    A T that is not after `exact_after` is only found to within its panel.
    """
    panel_ends = _PANEL_ENDS * end / _PANELS
    times = np.full(len(start), np.inf)
    remaining = rng.exponential(size=len(start))  # E, less the hazard so far

    # The subjects who are still followed, how far each has come, and in which panel that lies.
    followed = np.flatnonzero(start < end)
    low = start[followed]
    panel = np.zeros(len(followed), int)
    while len(followed):
        later_breaks = np.where(breaks[followed] > low[:, None], breaks[followed], np.inf)
        panel_end = np.minimum(start[followed] + panel_ends[panel], end)
        high = np.minimum(panel_end, later_breaks.min(axis=1, initial=np.inf))
        increment = _cumulative_hazard(hazard, followed, low, high)

        has_event = increment >= remaining[followed]
        times[followed[has_event]] = high[has_event]
        is_exact = has_event & (high > exact_after[followed])
        if is_exact.any():
            who = followed[is_exact]
            times[who] = _time_to_reach(remaining[who], hazard, who, start=low[is_exact], stop=high[is_exact])

        remaining[followed] -= increment
        panel = np.where(high == panel_end, panel + 1, panel)
        goes_on = ~has_event & (high < end) & (panel < len(panel_ends))
        followed = followed[goes_on]
        low = high[goes_on]
        panel = panel[goes_on]
    return times


def _cumulative_hazard(hazard: Hazard, subjects: Array, low: Array, high: Array) -> Array:
    """The integral of each subject's hazard from `low` to `high`, which lie in one panel."""
    width = high - low
    rates = hazard(subjects, low[:, None] + width[:, None] * (_NODES + 1) / 2)
    if not (rates >= 0).all():
        raise ValueError("A hazard is negative or not a number at some time between 0 and `end`.")
    return rates @ _WEIGHTS * width / 2


def _time_to_reach(target: Array, hazard: Hazard, subjects: Array, start: Array, stop: Array) -> Array:
    """The time before `stop` at which the cumulative hazard from `start` reaches a target.

    It is found by Newton's method, with bisection whenever a step leaves the bracket.
    """
    low = start
    high = stop
    time = (low + high) / 2
    for _ in range(_MOST_NEWTON_STEPS):
        excess = _cumulative_hazard(hazard, subjects, start, time) - target
        if (np.abs(excess) <= _RELATIVE_TOLERANCE * target + _ABSOLUTE_TOLERANCE).all():
            break
        is_early = excess < 0
        low = np.where(is_early, time, low)
        high = np.where(is_early, high, time)
        with np.errstate(all="ignore"):
            rate = hazard(subjects, time[:, None])[:, 0]
            by_newton = time - excess / rate
        is_in_bracket = (by_newton >= low) & (by_newton <= high)
        time = np.where(is_in_bracket, by_newton, (low + high) / 2)
    return time
