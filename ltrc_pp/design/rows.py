"""The seam for time: H as a weighted sum over rows of (subject, time).

With a step baseline, a smooth piece of follow-up that holds few event times gets one row for each. One that holds
many gets a few nodes on which exp(η) is interpolated, which makes the cost linear in the number of subjects. With a
smooth baseline the same nodes are a Gauss-Legendre rule.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, expand, latest_before, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap
from ltrc_pp.design.cuts import hazard_pieces, is_opaque, split
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.inputs import WeightPlan, fixed_weights
from ltrc_pp.design.ties import TiedJumps, tied_jumps
from ltrc_pp.errors import require_memory


class Pieces(NamedTuple):
    """Stretches on which one cause's hazard is smooth."""

    spells: Spells
    clocked: Spells  # on the baseline's clock, and labelled by stratum in place of subject
    interval: Array  # that each came from


class Resolution(NamedTuple):
    """How finely H is summed: each smooth piece is cut in `parts`, with at most `nodes` rows for each."""

    nodes: int
    parts: int


EXACT = Resolution(np.iinfo(np.int32).max, 1)
LADDER = (Resolution(4, 1), Resolution(6, 1), *(Resolution(8, 2**power) for power in range(7)))
# For step baselines that are summed exactly beside smooth ones, which are still refined.
EXACT_LADDER = tuple(Resolution(EXACT.nodes, 2**power) for power in range(7))
_MOST_EXACT_ROWS = 5e6
_AMPLIFICATION = 1e6  # the most by which a piece's weights may magnify rounding error


@dataclass(frozen=True)
class Grid:
    """The distinct event times, each on its baseline's clock, in order of cause, stratum and time."""

    cause: Array  # (K,)
    stratum: Array  # (K,)
    time: Array  # (K,)
    tied: Array  # (K,) the events there that Efron's rule takes one after the other; 1 under any other

    @cached_property
    def _keys(self) -> Array:
        return pairs(self.cause * 2.0**32 + self.stratum, self.time)

    def times_of(self, cause: int, stratum: int | None = None) -> Array:
        """A cause's event times, in one stratum or in all."""
        own = self.cause == cause
        return self.time[own if stratum is None else own & (self.stratum == stratum)]

    def through(self, cause: int, stratum: Array, time: Array) -> Array:
        """The place in the grid just past each time."""
        return np.searchsorted(self._keys, pairs(cause * 2.0**32 + stratum, time), side="right")

    def is_jump(self, design: Design) -> Array:
        """Marks the times at which the baseline jumps."""
        return np.concatenate([cause.form.jumps_at(self.times_of(index)) for index, cause in enumerate(design.causes)])

    def steps(self, design: Design) -> "Grid":
        """Those times."""
        is_jump = self.is_jump(design)
        return self if is_jump.all() else self._select(is_jump)

    def jumps(self, design: Design) -> "Grid":
        """Those times, each once for each of its jumps."""
        steps = self.steps(design)
        return steps._select(steps.tied_jumps.time) if steps.tied_jumps.has_ties else steps

    @cached_property
    def tied_jumps(self) -> TiedJumps:
        """How the events at these times are shared out among jumps."""
        return tied_jumps(self.tied)

    def _select(self, places: Array) -> "Grid":
        return Grid(self.cause[places], self.stratum[places], self.time[places], self.tied[places])

    @cached_property
    def causes(self) -> list[int]:
        """The causes that have any of these times."""
        return np.unique(self.cause).tolist()


class Nodes(NamedTuple):
    """One cause's rows, in order of the intervals that they belong to."""

    interval: Array
    time: Array
    slot: Array  # where the row's weight is, in the vector of all weights


class Events(NamedTuple):
    """Events, with their places in a grid."""

    subject: Array
    place: Array


NO_EVENTS = Events(np.empty(0, int), np.empty(0, int))


@dataclass(frozen=True)
class Timing:
    """The rows of some intervals, and where their weights come from: the jumps, or a fixed rule."""

    causes: tuple[Nodes, ...]
    source: WeightPlan


def event_grid(design: Design, cohort: Cohort) -> tuple[Grid, Events]:
    """The grid, and each event's place in it."""
    places, parts, total = [], [], 0
    people = cohort.weight_type.people(cohort.weights)
    for index, (cause, process) in enumerate(zip(design.causes, cohort.augmented.processes)):
        stratum = strata_at(design, cause, cohort.augmented, process.subject, process.time)
        keys, own = np.unique(pairs(stratum, process.clock_time), return_inverse=True)
        once = process.subject % design.repeats(index) == 0
        subject = process.subject[once] // design.class_count
        tied = np.ones(len(keys), int)
        if cause.form.breaks_ties:
            tied = np.maximum(np.round(np.bincount(own[once], people[subject], len(keys))).astype(int), 1)
        places.append((subject, total + own[once]))
        parts.append((np.full(len(keys), index), keys.real.astype(int), keys.imag, tied))
        total += len(keys)
    return Grid(*map(np.concatenate, zip(*parts))), Events(*map(np.concatenate, zip(*places)))


def event_places(design: Design, cohort: Cohort, grid: Grid, cause: int, subject: Array, time: Array) -> Array:
    """The place in a grid at which each of some events would be a cause's own, or −1 if the grid has no such time."""
    if not len(subject):
        return np.empty(0, int)
    stratum = strata_at(design, design.causes[cause], cohort, subject, time)
    clock_time = snap(time - cohort.processes[cause].zero(subject, time), grid.times_of(cause))
    place = grid.through(cause, stratum, clock_time) - 1
    is_there = (grid.cause[place] == cause) & (grid.stratum[place] == stratum) & (grid.time[place] == clock_time)
    return np.where(is_there, place, -1)


def resolutions_for(design: Design, jumps: Grid, subjects: int, exact: bool = False) -> tuple[Resolution, ...]:
    """Ever finer sums over time. Those over jumps are exact if a term may hide a step, and that is affordable."""
    affordable = subjects * len(jumps.time) < _MOST_EXACT_ROWS
    if not any(exact or (affordable and is_opaque(design, design.causes[index])) for index in jumps.causes):
        return LADDER
    return (EXACT,) if len(jumps.causes) == len(design.causes) else EXACT_LADDER


class TiedEvents(NamedTuple):
    """One cause's events that Efron's rule spares a part of their own time's risk."""

    subject: Array
    time: Array  # on the common clock
    place: Array  # among the times at which the baselines jump


def tied_events(design: Design, cohort: Cohort, grid: Grid) -> dict[int, TiedEvents]:
    """Those of a cohort, by cause."""
    steps = grid.steps(design)
    by_cause = {}
    for cause in np.unique(steps.cause[steps.tied > 1]).tolist():
        process = cohort.processes[cause]
        place = event_places(design, cohort, steps, cause, process.subject, process.time)
        is_tied = (place >= 0) & (steps.tied[place] > 1)
        by_cause[cause] = TiedEvents(process.subject[is_tied], process.time[is_tied], place[is_tied])
    return by_cause


def plan_rows(
    design: Design,
    cohort: Cohort,
    grid: Grid,
    spells: Sequence[Spells],
    resolution: Resolution,
    alike: int = 1,
    tied: Mapping[int, TiedEvents] | None = None,
) -> Timing:
    """Choose the rows over which H is summed on each cause's intervals. Memory must hold so many plans `alike`.

    Intervals that have been observed, and are not still to come, may hold `tied` events.
    """
    every = [smooth_stretches(design, index, cohort, grid, own) for index, own in enumerate(spells)]
    pieces, jumps = dict(enumerate(every)), grid.steps(design)
    steps = {index: pieces.pop(index) for index in jumps.causes}
    require_room = partial(_require_room, design, resolution, alike)
    rows, fixed = _quadrature(design, pieces, resolution, require_room)
    source = fixed_weights(fixed)
    if steps:
        sums, moments = _sums(jumps, steps, tied or {}, resolution, require_room)
        first = sum(len(nodes.slot) for nodes in sums.values())
        rows = sums | {index: nodes._replace(slot=first + nodes.slot) for index, nodes in rows.items()}
        source = moments._replace(fixed=fixed, ties=jumps.tied_jumps)

    def on_common_clock(index: int) -> Nodes:
        (piece, time, slot), own = rows[index], every[index]
        return Nodes(own.interval[piece], cohort.processes[index].from_clock(own.spells.select(piece), time), slot)

    return Timing(tuple(map(on_common_clock, sorted(rows))), source)


def _sums(
    grid: Grid,
    pieces: Mapping[int, Pieces],
    tied: Mapping[int, TiedEvents],
    resolution: Resolution,
    require_room: Callable[[int], None],
) -> tuple[dict[int, Nodes], WeightPlan]:
    """The rows of the pieces of the causes that have a step baseline."""
    runs = [
        _with_tied_events(_runs(grid, index, own.clocked, resolution), own.spells, tied.get(index))
        for index, own in pieces.items()
    ]
    cause = np.repeat(np.arange(len(runs)), [len(run[0]) for run in runs])
    interval, first, last, is_tied = map(np.concatenate, zip(*runs))
    counts = np.minimum(last - first, resolution.nodes)
    require_room(int(counts.sum()))
    run, place = expand(counts)
    packed = last - first > resolution.nodes
    exact = ~packed[run]
    low, high = grid.time[first], grid.time[last - 1]
    nodes = legendre.leggauss(resolution.nodes if packed.any() else 1)[0]
    time = grid.time[first[run] + place]
    time[~exact] = (low[packed, None] + (high - low)[packed, None] * (nodes + 1) / 2).ravel()
    slot = np.where(exact, np.cumsum(exact) - 1, exact.sum() + np.cumsum(~exact) - 1)
    exposure = first[run] + place + np.where(is_tied[run], len(grid.time), 0)
    moments = _moments(grid.time, exposure[exact], first[packed], last[packed], nodes)
    chosen = [cause[run] == index for index in range(len(runs))]
    return {index: Nodes(interval[run[rows]], time[rows], slot[rows]) for index, rows in zip(pieces, chosen)}, moments


def _with_tied_events(runs: tuple[Array, ...], pieces: Spells, events: TiedEvents | None) -> tuple[Array, ...]:
    """The runs with one more for each tied event in the pieces, whose weight takes off what it is spared.

    The last array marks those.
    """
    piece, first, last = runs
    if events is None or not len(pieces):
        return piece, first, last, np.zeros(len(piece), bool)
    starts = pairs(pieces.subject, pieces.start)
    by_start = np.lexsort((pieces.stop, starts))
    holder = by_start[latest_before(starts[by_start], events.subject, events.time)]
    is_held = (pieces.subject[holder] == events.subject) & (pieces.start[holder] < events.time)
    is_held &= events.time <= pieces.stop[holder]
    place = events.place[is_held]
    is_tied = np.repeat([False, True], [len(piece), len(place)])
    piece = np.append(piece, holder[is_held])
    order = np.argsort(piece, kind="stable")
    return piece[order], np.append(first, place)[order], np.append(last, place + 1)[order], is_tied[order]


def smooth_stretches(design: Design, index: int, cohort: Cohort, grid: Grid, spells: Spells) -> Pieces:
    """Cut intervals wherever one cause's hazard, or its baseline, jumps or bends."""
    cause, process = design.causes[index], cohort.processes[index]
    pieces, interval = hazard_pieces(design, cause, cohort, spells) if len(spells) else (spells, spells.subject)
    stratum = strata_at(design, cause, cohort, pieces.subject, pieces.stop) if len(spells) else interval
    clocked = process.on_clock(pieces, grid.times_of(index))
    start = np.maximum(clocked.start, np.array([baseline.start for baseline in cause.baselines])[stratum])
    kept = np.flatnonzero(clocked.stop > start)
    knots = np.array([place + 1j * knot for place, baseline in enumerate(cause.baselines) for knot in baseline.knots])
    finer, parent = split(Spells(stratum, start, clocked.stop).select(kept), knots)
    return Pieces(pieces.select(kept[parent]), finer, interval[kept[parent]])


def _runs(grid: Grid, cause: int, pieces: Spells, resolution: Resolution) -> tuple[Array, ...]:
    """The stretches [first, last) of the grid that the pieces hold, with their pieces."""
    first, last = (grid.through(cause, pieces.subject, edge) for edge in (pieces.start, pieces.stop))
    piece = np.arange(len(first))
    if resolution.parts > 1:
        parts = np.where(last - first > resolution.nodes, resolution.parts, last > first)
        piece, place = expand(parts)
        low, high = grid.time[first[piece]], grid.time[last[piece] - 1]
        edge = grid.through(cause, pieces.subject[piece], low + (high - low) * place / parts[piece])
        first = np.where(place == 0, first[piece], edge)
        last = np.where(place == parts[piece] - 1, last[piece], np.roll(first, -1))
    return piece[last > first], first[last > first], last[last > first]


def _moments(times: Array, direct: Array, first: Array, last: Array, nodes: Array) -> WeightPlan:
    """Plan running sums of λ·tᵖ, from which each piece's weights follow by subtraction.

    Time is measured within a cell not much wider than the piece, or the subtraction would lose every digit. Each
    level of cells comes in two grids half a cell apart, so that a piece lies inside a cell of one of them.
    """
    unit = (times - times.min()) / (np.ptp(times) or 1.0)
    ratio = 0.4 * _AMPLIFICATION ** (1 / max(len(nodes) - 1, 1))  # of one level's cells to the next one's
    level = np.floor(-np.log(unit[last - 1] - unit[first]) / np.log(ratio)).astype(int)
    cells = 0.4 * ratio**level
    shifted = np.floor(unit[first] * cells) != np.floor(unit[last - 1] * cells)
    sources, positions, total = [np.empty(0, int)], [np.empty(0)], 0
    start = np.empty_like(first)
    for kind in np.unique(kinds := 2 * level + shifted):
        own = kinds == kind
        depth = np.bincount(first[own], minlength=len(times) + 1) - np.bincount(last[own], minlength=len(times) + 1)
        covered = np.flatnonzero(np.cumsum(depth))
        start[own], total = total + np.searchsorted(covered, first[own]), total + len(covered)
        sources.append(covered)
        positions.append(2 * np.mod(unit[covered] * cells[own][0] + kind % 2 / 2, 1) - 1)
    position, stop = np.concatenate(positions), start + last - first
    low, high = position[start], position[stop - 1]
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True)).T
    centre, zoom = (low + high) / 2, 2 / (high - low)
    return WeightPlan(direct, np.concatenate(sources), position, start, stop, centre, zoom, lagrange, np.empty(0))


def gauss_rule(resolution: Resolution) -> tuple[Array, Array]:
    """The nodes in [−1, 1] and the weights that each part of a piece has, under a smooth baseline."""
    return legendre.leggauss(min(resolution.nodes, LADDER[-1].nodes))


def _quadrature(
    design: Design, pieces: Mapping[int, Pieces], resolution: Resolution, require_room: Callable[[int], None]
) -> tuple[dict[int, Nodes], Array]:
    """The rows of the pieces of the causes that have a smooth baseline, and their weights."""
    nodes, weights = gauss_rule(resolution)
    share = ((np.arange(resolution.parts)[:, None] + (nodes + 1) / 2) / resolution.parts).ravel()
    weights = np.tile(weights / 2, resolution.parts) / resolution.parts
    require_room(sum(len(own.interval) for own in pieces.values()) * len(share))
    causes, rules, total = {}, [np.empty(0)], 0
    for index, (_, piece, _) in pieces.items():
        form = design.causes[index].form
        low, high = (form.root_of(edge[:, None], resolution.parts) for edge in (piece.start, piece.stop))
        root, power = low + (high - low) * share, form.time_power(resolution.parts)
        time = np.clip(form.origin + root**power, np.nextafter(piece.start, np.inf)[:, None], piece.stop[:, None])
        rules.append(((high - low) * weights * power * root ** (power - 1)).ravel())
        causes[index] = Nodes(np.repeat(np.arange(len(piece)), len(share)), time.ravel(), total + np.arange(root.size))
        total += root.size
    return causes, np.concatenate(rules)


def _require_room(design: Design, resolution: Resolution, alike: int, rows: int) -> None:
    rows *= alike
    widths = [len(marker.fixed.names) + len(marker.random_names) for marker in design.markers]
    frailties = dict.fromkeys(design.formulas.frail, 1)
    columns = max(
        len(cause.first_entries(0.0)) + sum(path.pick(widths, frailties) for path in design.paths(cause))
        for cause in design.causes
    )
    if resolution in EXACT_LADDER:
        request, alternative = "Exact sums", "Use sums='auto', which compresses them and checks the error."
    else:
        request, alternative = "The hazard's sums", "Use fewer start-stop rows, or a trajectory with fewer knots."
    require_memory(rows * 8 * (10 + 1.5 * columns), f"{request} over {rows:,} rows", alternative)
