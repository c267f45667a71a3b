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


@dataclass(frozen=True)
class Periods:
    """P periods end to end for each subject, and then one for each of T times, from the last edge before it.

    Nothing follows on from one of the T, so each time that is asked for adds one period's work. Some have no length.
    """

    edges: Array  # (n, P + 1)
    times: Array  # (n, T)

    @property
    def count(self) -> int:
        """P."""
        return self.edges.shape[1] - 1

    @cached_property
    def origin(self) -> Array:
        """The edge that each period starts from: (n, P + T)."""
        subject = np.arange(len(self.edges))[:, None]
        before = np.searchsorted(pairs(subject, self.edges[:, 1:]).ravel(), pairs(subject, self.times))
        return np.hstack([np.tile(np.arange(self.count), (len(subject), 1)), before - subject * self.count])

    @cached_property
    def start(self) -> Array:
        """When each period starts."""
        return np.take_along_axis(self.edges, self.origin, axis=1)

    @cached_property
    def stop(self) -> Array:
        """When it ends."""
        return np.hstack([self.edges[:, 1:], self.times])

    @cached_property
    def rounds(self) -> list[tuple[Array, Array]]:
        """For each edge, the subjects and the places of the periods that start there. Those of the P come first."""
        place, subject = np.divmod(np.argsort(self.origin.T.ravel(), kind="stable"), len(self.edges))
        ends = np.cumsum(np.bincount(self.origin.ravel()))[:-1]
        return list(zip(np.split(subject, ends), np.split(place, ends)))

    def select(self, subjects: Array) -> "Periods":
        """Those of some subjects."""
        return Periods(self.edges[subjects], self.times[subjects])

    def before(self, first: Array, at_ends: Array) -> Array:
        """A quantity at each period's start, from its `first` value (n, Q) and those at the ends (n, P + T, Q)."""
        at_edges = np.concatenate([first[:, None], at_ends[:, : self.count]], axis=1)
        return at_edges[np.arange(len(first))[:, None], self.origin]

    def totals(self, amounts: Array) -> Array:
        """The sums of the periods' amounts (n, P + T, Q) from the first edge to each period's end."""
        if not self.count:
            return amounts
        return self.before(0 * amounts[:, 0], np.cumsum(amounts[:, : self.count], axis=1)) + amounts


def divide(fitted: FittedModel, cohort: Cohort, start: Array, times: Array, count: int, marks: Array) -> Periods:
    """About `count` periods from each start, which also end where a design jumps, and at the subject's `marks`."""
    times = np.maximum(snap(times, fitted.event_times), start[:, None])
    span, design = Spells(np.arange(len(start)), start, times.max(axis=1)), fitted.design
    cuts = [marks, *(_breaks(fitted, cohort, cause, span) for cause in range(len(design.causes)))]
    if count > 1:
        cuts += _refined(fitted, span, count)
    edges, end = np.sort(np.hstack(cuts), axis=1), span.stop[:, None]
    inside = (edges > start[:, None]) & (edges < end) & (np.diff(edges, axis=1, prepend=-np.inf) > 0)
    edges = np.sort(np.where(inside, edges, end), axis=1)[:, : inside.sum(axis=1).max()]
    return Periods(np.column_stack([start, edges]), times)


def _refined(fitted: FittedModel, span: Spells, count: int) -> list[Array]:
    """The edges that more periods add. In the end each jump on the common clock has a period to itself."""
    steps, causes = _common_steps(fitted), fitted.design.causes
    if len(steps) == len(causes):
        return [_at_jumps(fitted, span, count)]
    if not steps or (tick_of(fitted) and len(steps) < len(fitted.jumps.causes)):
        return [_evenly(fitted, span, count)]
    jumps = _at_jumps(fitted, span, count // 2)
    return [jumps - 1e-8 * fitted.design.time_scale, jumps, _evenly(fitted, span, count // 4)]


def _common_steps(fitted: FittedModel) -> list[int]:
    """The causes whose baselines jump on the common clock."""
    return [cause for cause in fitted.jumps.causes if not fitted.design.formulas.causes[cause].outcome.resets]


def _breaks(fitted: FittedModel, cohort: Cohort, cause: int, span: Spells) -> Array:
    """Where a cause's terms, or its baseline on the common clock, jump or bend: (n, ·)."""
    own = fitted.design.causes[cause]
    pieces, subject = hazard_pieces(fitted.design, own, cohort, span)
    knots = [knot for each in own.baselines for knot in each.knots if not own.formula.outcome.resets]
    ends = pieces.stop[pad(np.bincount(subject, minlength=len(span)), span.subject)[0]]
    return np.hstack([ends, np.tile(np.unique(knots), (len(span), 1))])


def _at_jumps(fitted: FittedModel, span: Spells, count: int) -> Array:
    """Edges with the same number of jumps between them, down to one."""
    jumps = np.unique(fitted.grid.time[np.isin(fitted.grid.cause, _common_steps(fitted))])
    first, last = (np.searchsorted(jumps, edge, side="right")[:, None] for edge in (span.start, span.stop))
    return jumps[np.maximum(first - (first - last) * np.arange(1, count + 1) // count - 1, 0)]


def _evenly(fitted: FittedModel, span: Spells, count: int) -> Array:
    """Evenly spaced edges, with more in the first period, where the chances may change fastest.

    If times were recorded in whole units, as months, a period is an odd number of those, or a whole share of one. Then
    a clock that starts in its middle meets the baseline's jumps when a real one would.
    """
    first, width = span.start, (span.stop - span.start) / count
    if not (tick := tick_of(fitted)):
        return first[:, None] + np.outer(width, np.append(0.5 ** np.arange(1, np.log2(count)), np.arange(1, count)))
    first, ticks = whole_ticks(first, tick), np.maximum(width / tick, 1e-9)
    width = tick * np.where(ticks < 3, 1 / np.ceil(2 / ticks), 2 * np.floor((ticks - 1) / 2) + 1)
    first = first + width * np.floor((span.start - first) / width)
    count = int(np.max((span.stop - first) / width))
    return snap(first[:, None] + np.outer(width, np.arange(1, count + 1)), fitted.event_times)


def tick_of(fitted: FittedModel) -> float:
    """The unit of time, if the step baselines only jump at whole multiples of one, and otherwise 0."""
    times = np.unique(np.append(fitted.jumps.time, 0.0))
    tick = float(np.diff(times)[np.diff(times) > rounding(times)[1:]].min(initial=np.inf))
    if not fitted.design.time_scale / 50_000 < tick < np.inf:
        return 0.0
    longest = np.abs(times).max()
    tick = longest / np.round(longest / tick)  # which has less rounding error than a difference has
    return float(tick) if np.abs(times / tick - np.round(times / tick)).max() < 1e-6 else 0.0


def tied_causes(fitted: FittedModel) -> Array:
    """For each cause, 1 if two of its events can have the very same time, as they can at a jump, and otherwise 0."""
    return 1.0 * np.isin(range(len(fitted.design.causes)), fitted.jumps.causes)


def whole_ticks(times: Array, tick: float) -> Array:
    """Times rounded down to a multiple of the tick, if there is one."""
    return tick * np.floor(times / tick + 1e-6) if tick else times


def tied_shares(fitted: FittedModel, periods: Periods) -> Array:
    """In each period, the chance that two jumps of different causes come at the very same time: (n, P + T)."""
    causes, shape = _common_steps(fitted), periods.origin.shape
    if len(causes) < len(fitted.jumps.causes) and (tick := tick_of(fitted)):
        return tick / np.maximum(whole_ticks(periods.stop, tick) - whole_ticks(periods.start, tick), tick)
    if len(causes) < 2:
        return np.zeros(shape)
    times = np.unique(fitted.jumps.time)
    jumping = np.array([np.isin(times, fitted.grid.times_of(cause)) for cause in causes], dtype=int)
    first, last = (np.searchsorted(times, edge, side="right") for edge in (periods.start, periods.stop))

    def within(counts: Array) -> Array:
        totals = np.append(0, np.cumsum(counts))
        return totals[last] - totals[first]

    together = jumping.sum(axis=0)
    every_pair = within(together) ** 2 - sum(within(own) ** 2 for own in jumping)
    return within(together * (together - 1)) / np.maximum(every_pair, 1)


def repeated_shares(fitted: FittedModel, periods: Periods, cause: int) -> Array:
    """In each period, the chance that two parts of a cause's hazard are different jumps of one time: (n, P + T)."""
    grid = fitted.grid
    of_cause = grid.cause == cause
    times, place = np.unique(grid.time[of_cause], return_inverse=True)
    hazard = (fitted.events / np.maximum(fitted.at_risk, 1))[of_cause]
    sizes = np.bincount(place, hazard)
    repeated = sizes * np.bincount(place, hazard * (1 - 1 / grid.tied[of_cause]))
    first, last = (np.searchsorted(times, edge, side="right") for edge in (periods.start, periods.stop))

    def within(amounts: Array) -> Array:
        totals = np.append(0.0, np.cumsum(amounts))
        return totals[last] - totals[first]

    return within(repeated) / np.maximum(within(sizes) ** 2, 1e-300)


def pacing(fitted: FittedModel, periods: Periods) -> tuple[Array, Array]:
    """With u the share of a period's hazard that has passed, the means over its time of u and of 6u(1 − u): (n, P + T).

    They are 1/2 and 1 where it passes evenly, and 0 and 0 where it is one jump at the period's end.
    """
    shape, jumps = periods.origin.shape, fitted.grid.time
    if len(_common_steps(fitted)) < len(fitted.design.causes):
        return np.full(shape, 0.5), np.ones(shape)
    times, place = np.unique(jumps, return_inverse=True)
    passed = np.cumsum(np.bincount(place, fitted.events / np.maximum(fitted.at_risk, 1)))  # Nelson and Aalen's Λ

    def integrals(power: int) -> Array:
        """Of that Λ to a power, over each period."""
        totals = np.append(0.0, np.cumsum(passed[:-1] ** power * np.diff(times)))
        start, stop = (
            np.interp(edge, times, totals) + np.maximum(edge - times[-1], 0) * passed[-1] ** power
            for edge in (periods.start, periods.stop)
        )
        return (stop - start) / np.maximum(periods.stop - periods.start, 1e-300)

    low, high = (
        np.append(0.0, passed)[np.searchsorted(times, edge, "right")] for edge in (periods.start, periods.stop)
    )
    rise, first = np.where(high > low, high - low, np.inf), integrals(1)
    mean, square = (first - low) / rise, (integrals(2) - 2 * low * first + low**2) / rise**2
    return np.clip(mean, 0, 1), np.clip(6 * (mean - square), 0, 1.5)
