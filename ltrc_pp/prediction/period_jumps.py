"""How the step baselines' jumps lie within each period: how often they are tied, and how early they come.

Every result has a value for each subject and period: (n, P + T).
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.periods import Periods, common_steps, tick_of, whole_ticks

# The greatest value of 6u(1 − u), at u = 1/2.
_GREATEST_BEND = 1.5


class Pacing(NamedTuple):
    """Means over each period's time, with u the share of its hazard that has passed.

    They are 1/2 and 1 where it passes evenly, and 0 and 0 where it is one jump at the period's end.
    """

    passed: Array  # the mean of u
    bend: Array  # the mean of 6u(1 − u)


def tied_shares(fitted: FittedModel, periods: Periods) -> Array:
    """In each period, the chance that two jumps of different causes come at the very same time."""
    causes = common_steps(fitted)
    some_steps_reset = len(causes) < len(fitted.jumps.causes)
    if some_steps_reset and (tick := tick_of(fitted)):
        length = whole_ticks(periods.stop, tick) - whole_ticks(periods.start, tick)
        return tick / np.maximum(length, tick)
    if len(causes) < 2:
        return np.zeros(periods.origin.shape)

    times = np.unique(fitted.jumps.time)
    has_jump = np.array([np.isin(times, fitted.grid.times_of(cause)) for cause in causes], dtype=int)
    causes_jumping = has_jump.sum(axis=0)
    within = _JumpsWithin(periods, times)
    pairs_of_one_cause = sum(within.sums(of_cause) ** 2 for of_cause in has_jump)
    all_pairs = within.sums(causes_jumping) ** 2 - pairs_of_one_cause
    tied_pairs = within.sums(causes_jumping * (causes_jumping - 1))
    return tied_pairs / np.maximum(all_pairs, 1)


def repeated_shares(fitted: FittedModel, periods: Periods, cause: int) -> Array:
    """In each period, the chance that two parts of a cause's hazard are different jumps of one time."""
    grid = fitted.grid
    of_cause = grid.cause == cause
    times, place = np.unique(grid.time[of_cause], return_inverse=True)
    hazard = _nelson_aalen_jumps(fitted)[of_cause]
    by_time = np.bincount(place, hazard)
    repeated = by_time * np.bincount(place, hazard * (1 - 1 / grid.tied[of_cause]))
    within = _JumpsWithin(periods, times)
    return within.sums(repeated) / np.maximum(within.sums(by_time) ** 2, TINY)


def pacing(fitted: FittedModel, periods: Periods) -> Pacing:
    """When in each period its hazard comes, going by the Nelson-Aalen estimate of all causes together."""
    if len(common_steps(fitted)) < len(fitted.design.causes):
        return Pacing(passed=np.full(periods.origin.shape, 0.5), bend=np.ones(periods.origin.shape))

    times, place = np.unique(fitted.grid.time, return_inverse=True)
    cumulative = np.cumsum(np.bincount(place, _nelson_aalen_jumps(fitted)))
    from_zero = np.append(0.0, cumulative)
    within = _JumpsWithin(periods, times)
    at_start = from_zero[within.by_start]
    at_stop = from_zero[within.by_stop]
    rise = np.where(at_stop > at_start, at_stop - at_start, np.inf)

    mean_hazard = _mean_of_steps(periods, times, cumulative)
    mean_square = _mean_of_steps(periods, times, cumulative**2)
    mean_u = (mean_hazard - at_start) / rise
    mean_u_squared = (mean_square - 2 * at_start * mean_hazard + at_start**2) / rise**2
    return Pacing(passed=np.clip(mean_u, 0, 1), bend=np.clip(6 * (mean_u - mean_u_squared), 0, _GREATEST_BEND))


class _JumpsWithin:
    """Which of some sorted times lie in each period."""

    def __init__(self, periods: Periods, times: Array) -> None:
        # The numbers of those times up to each period's start, and up to its end.
        self.by_start = np.searchsorted(times, periods.start, side="right")
        self.by_stop = np.searchsorted(times, periods.stop, side="right")

    def sums(self, amounts: Array) -> Array:
        """Each period's sum of the amounts that its times have."""
        totals = np.append(0, np.cumsum(amounts))
        return totals[self.by_stop] - totals[self.by_start]


def _nelson_aalen_jumps(fitted: FittedModel) -> Array:
    return fitted.events / np.maximum(fitted.at_risk, 1)


def _mean_of_steps(periods: Periods, times: Array, heights: Array) -> Array:
    """The mean over each period of a step function that starts at 0, and has these heights from these times on."""
    areas = np.append(0.0, np.cumsum(heights[:-1] * np.diff(times)))

    def area_up_to(time: Array) -> Array:
        past_the_last = np.maximum(time - times[-1], 0) * heights[-1]
        return np.interp(time, times, areas) + past_the_last

    area = area_up_to(periods.stop) - area_up_to(periods.start)
    return area / np.maximum(periods.stop - periods.start, TINY)
