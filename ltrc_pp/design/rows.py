"""The seam for time: H as a weighted sum over rows of (subject, time).

With a step baseline, a smooth piece of follow-up that holds few event times gets one row for each. One that holds
many gets a few nodes on which exp(η) is interpolated, which makes the cost linear in the number of subjects; see
`jump_sums.py`. With a smooth baseline the same nodes are a Gauss-Legendre rule.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, expand, latest_before, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap
from ltrc_pp.design.areas import composite_rule
from ltrc_pp.design.cuts import hazard_pieces, is_opaque, split
from ltrc_pp.design.design import CauseDesign, Design, strata_at
from ltrc_pp.design.inputs import WeightPlan, fixed_weights
from ltrc_pp.design.jump_sums import JumpRuns, jump_rows, row_counts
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


# One row for every jump.
EXACT = Resolution(nodes=np.iinfo(np.int32).max, parts=1)
# The numbers of parts that a piece may be cut in.
_PARTS = (1, 2, 4, 8, 16, 32, 64)
# Ever finer resolutions, which are tried in turn.
LADDER = (
    Resolution(nodes=4, parts=1),
    Resolution(nodes=6, parts=1),
    *(Resolution(nodes=8, parts=parts) for parts in _PARTS),
)
# Where a serial process is read, its knots have cut time into short pieces already.
LADDER_BETWEEN_KNOTS = (Resolution(nodes=2, parts=1), Resolution(nodes=3, parts=1), *LADDER)
# For step baselines that are summed exactly beside smooth ones, which are still refined.
EXACT_LADDER = tuple(Resolution(nodes=EXACT.nodes, parts=parts) for parts in _PARTS)
# Exact sums are affordable while subjects × jumps is below this.
_MOST_EXACT_ROWS = 5e6
# The memory allowed for a row, apart from its columns.
_BYTES_PER_ROW = 80
# And for each of its columns.
_BYTES_PER_COLUMN = 12


def baseline_key(cause: Array | int, stratum: Array) -> Array:
    """One number for each baseline, which sorts by cause and then by stratum."""
    return cause * 2.0**32 + stratum


@dataclass(frozen=True)
class Grid:
    """The distinct event times, each on its baseline's clock, in order of cause, stratum and time."""

    cause: Array  # (K,)
    stratum: Array  # (K,)
    time: Array  # (K,)
    tied: Array  # (K,) the events there that Efron's rule takes one after the other; 1 under any other

    @cached_property
    def _keys(self) -> Array:
        return pairs(baseline_key(self.cause, self.stratum), self.time)

    def times_of(self, cause: int, stratum: int | None = None) -> Array:
        """A cause's event times, in one stratum or in all."""
        is_wanted = self.cause == cause
        if stratum is not None:
            is_wanted &= self.stratum == stratum
        return self.time[is_wanted]

    def through(self, cause: int, stratum: Array, time: Array) -> Array:
        """The place in the grid just past each time."""
        return np.searchsorted(self._keys, pairs(baseline_key(cause, stratum), time), side="right")

    def is_jump(self, design: Design) -> Array:
        """Marks the times at which the baseline jumps."""
        return np.concatenate([cause.form.jumps_at(self.times_of(index)) for index, cause in enumerate(design.causes)])

    def steps(self, design: Design) -> "Grid":
        """The grid of the times at which the baseline jumps."""
        is_jump = self.is_jump(design)
        return self if is_jump.all() else self._select(is_jump)

    def jumps(self, design: Design) -> "Grid":
        """The grid of the `steps`, with each time repeated for each of its jumps under Efron's rule."""
        steps = self.steps(design)
        if not steps.tied_jumps.has_ties:
            return steps
        return steps._select(steps.tied_jumps.time)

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
    people = cohort.weight_type.people(cohort.weights)
    grids = []
    subjects = []
    places = []
    times_so_far = 0
    for index, (cause, process) in enumerate(zip(design.causes, cohort.augmented.processes)):
        stratum = strata_at(design, cause, cohort.augmented, process.subject, process.time)
        keys, place = np.unique(pairs(stratum, process.clock_time), return_inverse=True)
        # The augmented cohort has an event once for each latent class, but it counts once in each stratum.
        is_counted = process.subject % design.repeats(index) == 0
        subject = process.subject[is_counted] // design.class_count
        place = place[is_counted]

        tied = np.ones(len(keys), int)
        if cause.form.breaks_ties:
            people_at_time = np.bincount(place, people[subject], minlength=len(keys))
            tied = np.maximum(np.round(people_at_time).astype(int), 1)
        grids.append(Grid(cause=np.full(len(keys), index), stratum=keys.real.astype(int), time=keys.imag, tied=tied))
        subjects.append(subject)
        places.append(times_so_far + place)
        times_so_far += len(keys)

    whole = Grid(
        cause=np.concatenate([grid.cause for grid in grids]),
        stratum=np.concatenate([grid.stratum for grid in grids]),
        time=np.concatenate([grid.time for grid in grids]),
        tied=np.concatenate([grid.tied for grid in grids]),
    )
    return whole, Events(np.concatenate(subjects), np.concatenate(places))


def event_places(design: Design, cohort: Cohort, grid: Grid, cause: int, subject: Array, time: Array) -> Array:
    """The place in a grid that each of some events would have were it of this cause, or −1 if there is none."""
    if not len(subject):
        return np.empty(0, int)
    stratum = strata_at(design, design.causes[cause], cohort, subject, time)
    clock_time = snap(time - cohort.processes[cause].zero(subject, time), grid.times_of(cause))
    place = grid.through(cause, stratum, clock_time) - 1
    is_there = (grid.cause[place] == cause) & (grid.stratum[place] == stratum) & (grid.time[place] == clock_time)
    return np.where(is_there, place, -1)


def ladder_of(design: Design) -> tuple[Resolution, ...]:
    """Ever finer resolutions, of which none sums over every jump."""
    if design.formulas.diagram.panel:
        return LADDER
    is_cut_by_knots = all(set(design.paths(cause)) & set(design.sampled_paths) for cause in design.causes)
    return LADDER_BETWEEN_KNOTS if is_cut_by_knots else LADDER


def resolutions_for(design: Design, jumps: Grid, subjects: int, exact: bool = False) -> tuple[Resolution, ...]:
    """Ever finer sums over time. Those over jumps are exact if a term may hide a step, and that is affordable."""
    ladder = ladder_of(design)
    if not jumps.causes:
        return ladder
    if not exact:
        is_affordable = subjects * len(jumps.time) < _MOST_EXACT_ROWS
        exact = is_affordable and any(is_opaque(design, design.causes[index]) for index in jumps.causes)
    if not exact:
        return ladder
    has_smooth_baseline = len(jumps.causes) < len(design.causes)
    return EXACT_LADDER if has_smooth_baseline else (EXACT,)


class TiedEvents(NamedTuple):
    """One cause's events that Efron's rule spares a part of their own time's risk."""

    subject: Array
    time: Array  # on the common clock
    place: Array  # among the times at which the baselines jump


def tied_events(design: Design, cohort: Cohort, grid: Grid) -> dict[int, TiedEvents]:
    """A cohort's tied events, by cause."""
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
    pieces = [smooth_stretches(design, index, cohort, grid, intervals) for index, intervals in enumerate(spells)]
    steps = grid.steps(design)
    with_steps = {index: pieces[index] for index in steps.causes}
    without_steps = {index: pieces[index] for index in range(len(pieces)) if index not in with_steps}
    check_room = partial(require_room, design, resolution, alike)

    # Until the last step, rows are on their baselines' clocks and belong to pieces, not to intervals.
    rows, quadrature_weights = _quadrature(design, without_steps, resolution, check_room)
    source = fixed_weights(quadrature_weights)
    if with_steps:
        rows_at_jumps, plan = _sums(steps, with_steps, tied or {}, resolution, check_room)
        source = plan._replace(fixed=quadrature_weights, ties=steps.tied_jumps)
        # The fixed weights come after those that depend on the jumps.
        rows = {index: nodes._replace(slot=source.first_fixed + nodes.slot) for index, nodes in rows.items()}
        rows |= rows_at_jumps

    causes = []
    for index, of_cause in enumerate(pieces):
        piece, clock_time, slot = rows[index]
        time = cohort.processes[index].from_clock(of_cause.spells.select(piece), clock_time)
        causes.append(Nodes(of_cause.interval[piece], time, slot))
    return Timing(tuple(causes), source)


def smooth_stretches(design: Design, index: int, cohort: Cohort, grid: Grid, spells: Spells) -> Pieces:
    """Cut intervals wherever one cause's hazard, or its baseline, jumps or bends."""
    cause = design.causes[index]
    if len(spells):
        pieces, interval = hazard_pieces(design, cause, cohort, spells)
        stratum = strata_at(design, cause, cohort, pieces.subject, pieces.stop)
    else:
        pieces = spells
        interval = np.empty(0, int)
        stratum = np.empty(0, int)

    # Leave out the time before each stratum's baseline starts.
    clocked = cohort.processes[index].on_clock(pieces, grid.times_of(index))
    baseline_starts = np.array([baseline.start for baseline in cause.baselines])
    start = np.maximum(clocked.start, baseline_starts[stratum])
    kept = np.flatnonzero(clocked.stop > start)
    by_stratum = Spells(stratum, start, clocked.stop).select(kept)

    finer, parent = split(by_stratum, _knot_keys(cause))
    return Pieces(spells=pieces.select(kept[parent]), clocked=finer, interval=interval[kept[parent]])


def _knot_keys(cause: CauseDesign) -> Array:
    """The (stratum, time) keys of the knots of a cause's baselines."""
    knots = [baseline.knots for baseline in cause.baselines]
    stratum, _ = expand(np.array([len(in_stratum) for in_stratum in knots]))
    return pairs(stratum, np.concatenate(knots))


def _sums(
    grid: Grid,
    pieces: Mapping[int, Pieces],
    tied: Mapping[int, TiedEvents],
    resolution: Resolution,
    check_room: Callable[[int], None],
) -> tuple[dict[int, Nodes], WeightPlan]:
    """The rows of the pieces of the causes that have a step baseline, and the plan for their weights."""
    by_cause = []
    for index, of_cause in pieces.items():
        runs = _runs(grid, index, of_cause.clocked, resolution)
        if index in tied and len(of_cause.spells):
            runs = _with_tied_events(runs, of_cause.spells, tied[index])
        by_cause.append(runs)
    cause_of_run = np.repeat(list(pieces), [len(runs.piece) for runs in by_cause])
    runs = _joined(by_cause)

    check_room(int(row_counts(runs, resolution.nodes).sum()))
    rows = jump_rows(grid.time, runs, resolution.nodes)
    nodes = {}
    for index in pieces:
        chosen = cause_of_run[rows.run] == index
        nodes[index] = Nodes(runs.piece[rows.run[chosen]], rows.time[chosen], rows.slot[chosen])
    return nodes, rows.plan


def _runs(grid: Grid, cause: int, pieces: Spells, resolution: Resolution) -> JumpRuns:
    """The runs of the grid that some pieces hold. The pieces are labelled by stratum."""
    stratum = pieces.subject
    piece = np.arange(len(pieces))
    first = grid.through(cause, stratum, pieces.start)
    last = grid.through(cause, stratum, pieces.stop)

    if resolution.parts > 1:
        # A run that has more jumps than nodes is cut in parts of equal length in time.
        jump_count = last - first
        parts = np.where(jump_count > resolution.nodes, resolution.parts, np.clip(jump_count, 0, 1))
        piece, part = expand(parts)
        low = grid.time[first[piece]]
        high = grid.time[last[piece] - 1]
        edge = grid.through(cause, stratum[piece], low + (high - low) * part / parts[piece])
        first = np.where(part == 0, first[piece], edge)
        last = np.where(part == parts[piece] - 1, last[piece], np.roll(first, -1))

    runs = JumpRuns(piece, first, last, is_tied=np.zeros(len(piece), bool))
    return take(runs, last > first)


def _with_tied_events(runs: JumpRuns, pieces: Spells, events: TiedEvents) -> JumpRuns:
    """The runs with one more for each tied event in the pieces, whose weight takes off what it is spared."""
    starts = pairs(pieces.subject, pieces.start)
    by_start = np.lexsort((pieces.stop, starts))
    piece = by_start[latest_before(starts[by_start], events.subject, events.time)]
    is_in_time = (pieces.start[piece] < events.time) & (events.time <= pieces.stop[piece])
    is_held = (pieces.subject[piece] == events.subject) & is_in_time

    place = events.place[is_held]
    of_events = JumpRuns(piece[is_held], first=place, last=place + 1, is_tied=np.ones(len(place), bool))
    runs = _joined([runs, of_events])
    return take(runs, np.argsort(runs.piece, kind="stable"))


def _joined(parts: Sequence[JumpRuns]) -> JumpRuns:
    """Several lists of runs, one after the other."""
    return JumpRuns(
        piece=np.concatenate([runs.piece for runs in parts]),
        first=np.concatenate([runs.first for runs in parts]),
        last=np.concatenate([runs.last for runs in parts]),
        is_tied=np.concatenate([runs.is_tied for runs in parts]),
    )


def gauss_rule(resolution: Resolution) -> tuple[Array, Array]:
    """The nodes in [−1, 1] and the weights that each part of a piece has, under a smooth baseline."""
    return legendre.leggauss(min(resolution.nodes, LADDER[-1].nodes))


def _quadrature(
    design: Design, pieces: Mapping[int, Pieces], resolution: Resolution, check_room: Callable[[int], None]
) -> tuple[dict[int, Nodes], Array]:
    """The rows of the pieces of the causes that have a smooth baseline, and their weights.

    The rule is taken in r = (t − origin)^(1/p), for the baseline's `time_power` p, so that dt = p·r^(p − 1) dr.
    """
    shares, share_weights = composite_rule(*gauss_rule(resolution), resolution.parts)
    piece_count = sum(len(of_cause.clocked) for of_cause in pieces.values())
    check_room(piece_count * len(shares))

    nodes = {}
    weights = [np.empty(0)]
    rows_so_far = 0
    for index, of_cause in pieces.items():
        form = design.causes[index].form
        power = form.time_power(resolution.parts)
        start = of_cause.clocked.start[:, None]
        stop = of_cause.clocked.stop[:, None]
        low = form.root_of(start, resolution.parts)
        high = form.root_of(stop, resolution.parts)
        root = low + (high - low) * shares
        time = np.clip(form.origin + root**power, np.nextafter(start, np.inf), stop)
        weight = (high - low) * share_weights * power * root ** (power - 1)

        piece = np.repeat(np.arange(len(start)), len(shares))
        nodes[index] = Nodes(piece, time.ravel(), slot=rows_so_far + np.arange(time.size))
        weights.append(weight.ravel())
        rows_so_far += time.size
    return nodes, np.concatenate(weights)


def require_room(design: Design, resolution: Resolution, alike: int, rows: int) -> None:
    """Refuse so many rows if memory could not hold them `alike` times over."""
    rows *= alike
    columns = max(_column_count(design, cause) for cause in design.causes)
    if resolution in EXACT_LADDER:
        request = "Exact sums"
        alternative = "Use sums='auto', which compresses them and checks the error."
    else:
        request = "The hazard's sums"
        alternative = "Use fewer start-stop rows, or a trajectory with fewer knots."
    memory = rows * (_BYTES_PER_ROW + _BYTES_PER_COLUMN * columns)
    require_memory(memory, f"{request} over {rows:,} rows", alternative)


def _column_count(design: Design, cause: CauseDesign) -> int:
    """The columns of one of a cause's rows: those of its terms, its baselines and the paths that it reads."""
    marker_widths = [len(marker.fixed.names) + len(marker.random_names) for marker in design.markers]
    frailty_widths = dict.fromkeys(design.formulas.causes_with_frailty, 1)
    of_paths = sum(term.pick(marker_widths, frailty_widths) for term in design.paths(cause))
    of_knots = design.sampling.all_knots * len(set(design.paths(cause)) & set(design.sampled_paths))
    return len(cause.first_entries(log_rate=0.0)) + (of_paths + of_knots) * design.sampling.parts
