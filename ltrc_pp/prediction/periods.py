"""Dividing the time ahead into periods, over each of which a subject's hazards keep their proportions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array, pad, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import rounding, snap
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.inference.fitted import FittedModel

# The length of a period that holds one jump and nothing else, as a share of the span of follow-up.
_INSTANT = 1e-8
# With more units than this in the span of follow-up, time is taken to be continuous.
_MOST_TICKS = 50_000
# In ticks: how far from a whole number of them rounding may leave a time.
_TICK_ROUNDING = 1e-6
# In ticks: the width that is used where a subject has no time ahead.
_LEAST_WIDTH = 1e-9
# About this share of the periods grow in length from the start. The later ones are nearly equal.
_GRADED_SHARE = 0.25


@dataclass(frozen=True)
class Periods:
    """P periods end to end for each subject, and then one for each of T times, from the last edge before it.

    Nothing follows on from one of the T, so each time that is asked for adds one period's work. Some have no length.
    """

    edges: Array  # (n, P + 1)
    times: Array  # (n, T)

    @property
    def count(self) -> int:
        """P, the number of periods that lie end to end."""
        return self.edges.shape[1] - 1

    @cached_property
    def origin(self) -> Array:
        """The edge that each period starts from: (n, P + T)."""
        subject = np.arange(len(self.edges))[:, None]
        all_edges = pairs(subject, self.edges[:, 1:]).ravel()
        of_times = np.searchsorted(all_edges, pairs(subject, self.times)) - subject * self.count
        end_to_end = np.tile(np.arange(self.count), (len(subject), 1))
        return np.hstack([end_to_end, of_times])

    @cached_property
    def start(self) -> Array:
        """When each period starts: (n, P + T)."""
        return np.take_along_axis(self.edges, self.origin, axis=1)

    @cached_property
    def stop(self) -> Array:
        """When each period ends: (n, P + T)."""
        return np.hstack([self.edges[:, 1:], self.times])

    @cached_property
    def by_edge(self) -> list[tuple[Array, Array]]:
        """For each edge, the subjects and the places of the periods that start there. Those of the P come first."""
        order = np.argsort(self.origin.T.ravel(), kind="stable")
        place, subject = np.divmod(order, len(self.edges))
        ends = np.cumsum(np.bincount(self.origin.ravel()))[:-1]
        return list(zip(np.split(subject, ends), np.split(place, ends)))

    def select(self, subjects: Array) -> "Periods":
        """The periods of some subjects."""
        return Periods(self.edges[subjects], self.times[subjects])

    def at_starts(self, first: Array, at_ends: Array) -> Array:
        """A quantity at each period's start, from its `first` value (n, Q) and those at the ends (n, P + T, Q)."""
        at_edges = np.concatenate([first[:, None], at_ends[:, : self.count]], axis=1)
        return at_edges[np.arange(len(first))[:, None], self.origin]

    def totals(self, amounts: Array) -> Array:
        """The sums of the periods' amounts (n, P + T, Q) from the first edge to each period's end."""
        if not self.count:
            return amounts
        up_to_edges = np.cumsum(amounts[:, : self.count], axis=1)
        return self.at_starts(0 * amounts[:, 0], up_to_edges) + amounts


def divide(fitted: FittedModel, cohort: Cohort, start: Array, times: Array, count: int, cuts: Array) -> Periods:
    """About `count` periods from each start, which also end where a design jumps, and at the subject's `cuts`."""
    times = np.maximum(snap(times, fitted.event_times), start[:, None])
    span = Spells(np.arange(len(start)), start, times.max(axis=1))
    candidates = [cuts]
    for cause in range(len(fitted.design.causes)):
        candidates.append(_breaks(fitted, cohort, cause, span))
    if count > 1:
        candidates += _further_edges(fitted, span, count)

    edges = np.sort(np.hstack(candidates), axis=1)
    end = span.stop[:, None]
    is_distinct = np.diff(edges, axis=1, prepend=-np.inf) > 0
    is_kept = (edges > start[:, None]) & (edges < end) & is_distinct
    # A subject with fewer edges than the others has periods of no length at the end.
    edges = np.sort(np.where(is_kept, edges, end), axis=1)
    edges = edges[:, : is_kept.sum(axis=1).max()]
    return Periods(np.column_stack([start, edges]), times)


def common_steps(fitted: FittedModel) -> list[int]:
    """The causes whose baselines jump on the common clock."""
    return [cause for cause in fitted.jumps.causes if not fitted.design.formulas.causes[cause].outcome.resets]


def tick_of(fitted: FittedModel) -> float:
    """The unit of time, if the step baselines only jump at whole multiples of one, and otherwise 0."""
    times = np.unique(np.append(fitted.jumps.time, 0.0))
    gaps = np.diff(times)
    shortest = float(gaps[gaps > rounding(times)[1:]].min(initial=np.inf))
    if not fitted.design.time_scale / _MOST_TICKS < shortest < np.inf:
        return 0.0
    longest = np.abs(times).max()
    tick = longest / np.round(longest / shortest)  # which has less rounding error than a difference has
    in_ticks = times / tick
    if np.abs(in_ticks - np.round(in_ticks)).max() < _TICK_ROUNDING:
        return float(tick)
    return 0.0


def whole_ticks(times: Array, tick: float) -> Array:
    """Times rounded down to a multiple of the tick, if there is one."""
    if not tick:
        return times
    return tick * np.floor(times / tick + _TICK_ROUNDING)


def _breaks(fitted: FittedModel, cohort: Cohort, cause: int, span: Spells) -> Array:
    """Where a cause's terms, or its baseline on the common clock, jump or bend: (n, ·)."""
    cause_design = fitted.design.causes[cause]
    if len(fitted.design.causes) == 1:  # then its H alone gives the chances, wherever a background changes
        cause_design = cause_design.excess
    pieces, subject = hazard_pieces(fitted.design, cause_design, cohort, span)
    pieces_by_subject, _ = pad(np.bincount(subject, minlength=len(span)), span.subject)
    knots: list[float] = []
    if not cause_design.formula.outcome.resets:
        for baseline in cause_design.baselines:
            knots.extend(baseline.knots)
    return np.hstack([pieces.stop[pieces_by_subject], np.tile(np.unique(knots), (len(span), 1))])


def _further_edges(fitted: FittedModel, span: Spells, count: int) -> list[Array]:
    """The edges that more periods add. In the end each jump on the common clock has a period to itself."""
    steps = common_steps(fitted)
    if len(steps) == len(fitted.design.causes):
        return [_at_jumps(fitted, span, count)]
    some_steps_reset = len(steps) < len(fitted.jumps.causes)
    if not steps or (some_steps_reset and tick_of(fitted)):
        return [_spread_out(fitted, span, count)]
    at_jumps = _at_jumps(fitted, span, count // 2)
    just_before = at_jumps - _INSTANT * fitted.design.time_scale
    return [just_before, at_jumps, _spread_out(fitted, span, count // 4)]


def _at_jumps(fitted: FittedModel, span: Spells, count: int) -> Array:
    """Edges with the same number of jumps between them, down to one."""
    jumps = np.unique(fitted.grid.time[np.isin(fitted.grid.cause, common_steps(fitted))])
    by_start = np.searchsorted(jumps, span.start, side="right")[:, None]
    by_stop = np.searchsorted(jumps, span.stop, side="right")[:, None]
    # The number of jumps up to each edge. Dividing a negative number rounds it up.
    by_edge = by_start - (by_start - by_stop) * np.arange(1, count + 1) // count
    return jumps[np.maximum(by_edge - 1, 0)]


def _spread_out(fitted: FittedModel, span: Spells, count: int) -> Array:
    """Edges over the whole span. In continuous time they are closer at its start, where chances may change fastest.

    They are the image of an even grid under one map, so that doubling the `count` divides every period.
    """
    length = span.stop - span.start
    if tick := tick_of(fitted):
        return snap(_evenly_in_ticks(span, length / count, tick), fitted.event_times)
    even = np.arange(1, count) / count
    shares = (1 + _GRADED_SHARE) * even**2 / (even + _GRADED_SHARE)
    return span.start[:, None] + np.outer(length, shares)


def _evenly_in_ticks(span: Spells, most_width: Array, tick: float) -> Array:
    """Evenly spaced edges, where times were recorded in whole units, as months.

    A period is an odd number of those, or a whole share of one. Then a clock that starts in its middle meets the
    baseline's jumps when a real one would.
    """
    ticks = np.maximum(most_width / tick, _LEAST_WIDTH)
    share_of_one = 1 / np.ceil(2 / ticks)
    odd_number = 2 * np.floor((ticks - 1) / 2) + 1
    width = tick * np.where(ticks < 3, share_of_one, odd_number)
    last_tick = whole_ticks(span.start, tick)
    first = last_tick + width * np.floor((span.start - last_tick) / width)
    count = int(np.max((span.stop - first) / width))
    return first[:, None] + np.outer(width, np.arange(1, count + 1))
