"""The time between examinations as steps, on whose nodes every move has a row. `graph/passage.py` takes the steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ltrc_pp.arrays import TINY, Array, closes_group, expand, opens_group, pad, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.background import with_background
from ltrc_pp.design.design import CauseDesign, Design, strata_at
from ltrc_pp.design.inputs import IMPOSSIBLE, MoveRows, Panel, Rows, WeightPlan, fixed_weights
from ltrc_pp.design.layout import rectangle
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import LADDER, Grid, Nodes, Resolution, require_room, smooth_stretches
from ltrc_pp.design.wide import compact_rows
from ltrc_pp.formulas.nodes import (
    EFFECT_PATHS,
    Column,
    Constant,
    FrailtyTerm,
    Global,
    MarkerTerm,
    Needs,
    Node,
    Operation,
    walk_all,
)
from ltrc_pp.formulas.states import StateDiagram

# At the coarsest resolution, no step is longer than the span of follow-up over this.
_STEPS_IN_SPAN = 5
# The last of m steps is 1 / m^g of its piece, where g rises from 1 by this with each resolution.
_GRADING_PER_RESOLUTION = 0.5
# The nodes in a step, which give a smooth hazard's integral the order that the steps have.
_NODES_IF_SMOOTH = 3
# And those if a hazard bends between knots, or may be infinite at the origin.
_NODES_IF_STEEP = 5
# The root of time is then that of other rows in so many times the parts, as a step has fewer nodes than they have.
_PARTS_FOR_ROOT = 4
# A step's outer nodes are just inside it, since a term may jump at its very ends.
_OUTERMOST_POSITION = 1 - 1e-7

NOTHING_READ = -1


class Gaps(NamedTuple):
    """Stretches of time that each end in a reading, in order of their units and of time."""

    unit: Array
    subject: Array
    start: Array
    stop: Array
    code: Array  # of what is read at the stop, or `NOTHING_READ`
    is_entry: Array  # whether an exact state begins there
    is_given: Array  # whether the reading is taken to be no mistake


@dataclass(frozen=True)
class PanelRows:
    """The steps of all units."""

    design: Design
    cohort: Cohort
    resolution: Resolution
    first_states: Array  # (units,)
    steps: Gaps  # of which only the last in a gap reads anything

    @cached_property
    def counts(self) -> Array:
        """Each unit's number of steps."""
        return np.bincount(self.steps.unit, minlength=len(self.first_states))

    @property
    def sizes(self) -> Array:
        """Each unit's number of rows."""
        return self.counts * len(self._rule[0]) * len(self.design.causes)

    @property
    def source(self) -> WeightPlan:
        """The rows' weights depend on no jump, and are among their data."""
        return fixed_weights(np.empty(0))

    def panel(self, units: Array) -> Panel:
        """All that the factor reads of some units."""
        diagram = self.design.formulas.diagram
        index, is_step = pad(self.counts, units)
        steps = take(self._steps_and_blank, np.where(is_step, index, -1))
        subject, time, log_weights = self._nodes(units)

        # Where nothing is read, every state gives that with certainty.
        meanings = np.vstack([diagram.meanings, np.ones(len(diagram.names))])
        is_entry = steps.is_entry[:, :, None]
        entered = np.where(is_entry, meanings[steps.code], 0.0)
        moves = []
        for cause, (_, target) in zip(self.design.causes, diagram.transitions.values()):
            state = diagram.recorded.index(target)
            entry_times = None
            if state in diagram.exact:
                entry_times = np.where(entered[:, :, state] > 0, steps.stop, -np.inf).max(axis=1)
            moves.append(self._move_rows(cause, subject, time, log_weights, entry_times=entry_times))
        return Panel(
            start=np.eye(len(diagram.names))[self.first_states[units]],
            readings=np.where(is_entry, 0.0, meanings[steps.code]),
            by_mistake=tuple(_change_by_mistake(diagram, steps, true, read) for true, read in diagram.mistakes),
            entered=entered,
            steps=self.counts[units].astype(float),
            positions=np.tile(self._rule[0], (len(units), 1)),
            moves=tuple(moves),
        )

    @cached_property
    def _steps_and_blank(self) -> Gaps:
        """The steps, and after them one that reads nothing, for padding."""
        padded = Gaps(*(np.pad(values, (0, 1)) for values in self.steps))
        return padded._replace(code=np.append(self.steps.code, NOTHING_READ))

    def _move_rows(
        self, cause: CauseDesign, subject: Array, time: Array, log_weights: Array, *, entry_times: Array | None
    ) -> MoveRows:
        """One move's rows. If it leads to an exact state, that has `entry_times`, which are −∞ for none."""
        design = self.design
        baseline_starts = np.array([baseline.start for baseline in cause.baselines])
        stratum = strata_at(design, cause, self.cohort, subject.ravel(), time.ravel()).reshape(time.shape)
        at_entry = []
        if entry_times is not None:
            has_entered = np.isfinite(entry_times)[:, None]
            entry_time = np.where(has_entered, entry_times[:, None], time[:, :1])
            at_entry.append(self._rows(cause, subject[:, :1], entry_time, is_present=has_entered))
        log_weights = np.where(time > baseline_starts[stratum], log_weights, IMPOSSIBLE)
        return MoveRows(
            at_nodes=compact_rows(self._rows(cause, subject, time, is_present=log_weights > IMPOSSIBLE)),
            log_weights=log_weights,
            at_entry=tuple(at_entry),
        )

    def _rows(self, cause: CauseDesign, subject: Array, time: Array, is_present: Array) -> Rows:
        rows = rows_at(self.design, cause, self.cohort, subject, time)
        return with_background(self.design, cause, self.cohort, rows, subject=subject, is_present=is_present)

    def _nodes(self, units: Array) -> tuple[Array, Array, Array]:
        """The subjects, times and log-weights of some units' nodes: (n, T·K) each."""
        times, log_weights = self._all_nodes
        spells = Spells(self.steps.subject, self.steps.start, self.steps.stop)
        number = np.arange(len(spells))
        by_node = []
        for time, log_weight in zip(times.T, log_weights.T):
            nodes = Nodes(interval=number, time=time, slot=number)
            subject, time, step = rectangle(self.design, self.cohort, nodes, spells, self.counts, units)
            by_node.append((subject, time, np.append(log_weight, IMPOSSIBLE)[step]))
        subject, time, log_weight = (np.stack(arrays, axis=2).reshape(len(units), -1) for arrays in zip(*by_node))
        return subject, time, log_weight

    @cached_property
    def _all_nodes(self) -> tuple[Array, Array]:
        """The times and log-weights of every step's nodes: (steps, K). The rule is in the baselines' root of time."""
        positions, weights = self._rule
        start = self.steps.start[:, None]
        stop = self.steps.stop[:, None]
        clock = _RootOfTime.of(self.design, self.resolution, start)
        low = clock.root(start)
        width = clock.root(stop) - low
        root = low + width * (positions + 1) / 2
        time = np.clip(clock.time(root), np.nextafter(start, np.inf), stop)
        weight = width * weights / 2 * clock.power * root ** (clock.power - 1)
        return time, np.where(weight > 0, np.log(np.maximum(weight, TINY)), IMPOSSIBLE)

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        return _lobatto_rule(_nodes_per_step(self.design, self.resolution))


class _RootOfTime(NamedTuple):
    """r = (t − origin)^(1/p), in which a hazard that is infinite at the origin is smooth. Before that, p is 1."""

    origin: float
    power: Array

    @classmethod
    def of(cls, design: Design, resolution: Resolution, start: Array) -> "_RootOfTime":
        origin = design.causes[0].form.origin
        return cls(origin, np.where(start >= origin, _time_power(design, resolution), 1.0))

    def root(self, time: Array) -> Array:
        return (time - self.origin) ** (1 / self.power)

    def time(self, root: Array) -> Array:
        return self.origin + root**self.power

    def steps_for(self, start: Array, stop: Array) -> Array:
        """About one for each e-fold of the time since the origin, and p − 1 from the origin itself."""
        return (self.power - 1) * (1 - self.root(start) / np.maximum(self.root(stop), TINY))


def is_steady(design: Design) -> bool:
    """Whether every move's hazard is sure to be constant on its smooth pieces, so that one step over each is exact."""
    formulas = design.formulas
    if formulas.time in formulas.columns(formulas.hazard_factors) or formulas.processes:
        return False
    nodes = walk_all(node for reads in formulas.reads for node in reads.nodes)
    are_terms_timeless = all(_is_timeless(node, formulas.needs) for node in nodes)
    return are_terms_timeless and all(baseline.is_flat for baseline in design.baselines)


def _is_timeless(node: Node, needs: Needs) -> bool:
    """Whether a term that reads only constant columns and trajectories is itself constant."""
    if isinstance(node, MarkerTerm):
        is_built_in = needs[node.function] == (node.function,)
        return is_built_in and node.function in ("value", *EFFECT_PATHS)
    return isinstance(node, FrailtyTerm | Constant | Global | Column | Operation)


def _step_counts(design: Design, resolution: Resolution, pieces: Gaps) -> Array:
    """The steps in each piece. Each resolution has twice those of the one before it."""
    if is_steady(design):
        return np.ones(len(pieces.stop), int)
    for_length = (pieces.stop - pieces.start) * _STEPS_IN_SPAN / design.time_scale
    for_origin = _RootOfTime.of(design, resolution, pieces.start).steps_for(pieces.start, pieces.stop)
    at_coarsest = np.ceil(np.maximum(for_length, for_origin))
    return np.maximum(at_coarsest * 2 ** LADDER.index(resolution), 1).astype(int)


def _time_power(design: Design, resolution: Resolution) -> float:
    return max(baseline.time_power(_PARTS_FOR_ROOT * resolution.parts) for baseline in design.baselines)


def _nodes_per_step(design: Design, resolution: Resolution) -> int:
    if is_steady(design):
        return 1
    bends = any(baseline.knots and not baseline.is_flat for baseline in design.baselines)
    return _NODES_IF_STEEP if bends or _time_power(design, resolution) > 1 else _NODES_IF_SMOOTH


def _lobatto_rule(count: int) -> tuple[Array, Array]:
    """Lobatto's nodes in [−1, 1], which include both ends, and their weights; or the midpoint alone.

    An exact entry's hazard is read at its own time. If no step had a node near that, it could rise at no cost in H.
    """
    if count == 1:
        return legendre.leggauss(1)
    inner, _ = special.roots_jacobi(count - 2, 1, 1)
    nodes = np.array([-1, *inner, 1])
    weights = 2 / (count * (count - 1) * legendre.legval(nodes, np.eye(count)[-1]) ** 2)
    return _OUTERMOST_POSITION * nodes, weights


def _change_by_mistake(diagram: StateDiagram, steps: Gaps, true: int, read: int) -> Array:
    """What the chance of one mistake multiplies in the readings: the wrong code gains what the right one loses."""
    change = np.zeros((*steps.code.shape, len(diagram.names)))
    change[(steps.code == read) & ~steps.is_given, true] = 1.0
    change[(steps.code == true) & ~steps.is_given, true] = -1.0
    return change


def plan_panel_rows(
    design: Design, cohort: Cohort, grid: Grid, before: Spells, denominators: bool, resolution: Resolution, alike: int
) -> PanelRows:
    """Plan the subjects' steps, with any time `before` entry, which leads from the first state to that at entry.

    With `denominators`, each late entrant's chance of that is a further unit, after the subjects.
    """
    seen = cohort.seen_states
    assert seen is not None
    first_states = seen.code[seen.is_first]
    no = np.zeros(len(before), bool)
    until_entry = Gaps(
        unit=before.subject,
        subject=before.subject,
        start=before.start,
        stop=before.stop,
        code=first_states[before.subject],
        is_entry=no,
        is_given=~no,
    )
    first_states[before.subject] = design.formulas.diagram.first
    parts = [until_entry, *_gaps_in_follow_up(design.formulas.diagram, cohort)]
    if denominators:
        parts.append(until_entry._replace(unit=len(cohort) + np.arange(len(before))))
        first_states = np.append(first_states, first_states[before.subject])
    gaps = Gaps(*map(np.concatenate, zip(*parts)))
    gaps = take(gaps, np.argsort(gaps.unit, kind="stable"))

    pieces = _smooth_pieces(design, cohort, grid, gaps)
    counts = _step_counts(design, resolution, pieces)
    rows = int(counts.sum()) * _nodes_per_step(design, resolution) * len(design.causes)
    require_room(design, resolution, alike, rows)
    return PanelRows(design, cohort, resolution, first_states, _steps_in(design, resolution, pieces, counts))


def _gaps_in_follow_up(diagram: StateDiagram, cohort: Cohort) -> list[Gaps]:
    """The gaps between examinations, and those from the last one to a later exit, such as a landmark."""
    seen = cohort.seen_states
    assert seen is not None
    later = np.flatnonzero(~seen.is_first)
    between = Gaps(
        unit=seen.subject[later],
        subject=seen.subject[later],
        start=seen.time[later - 1],
        stop=seen.time[later],
        code=seen.code[later],
        is_entry=seen.is_entry(diagram)[later],
        is_given=np.zeros(len(later), bool),
    )
    last_seen = seen.time[seen.is_last]
    goes_on = np.flatnonzero(cohort.exit > last_seen)
    after = Gaps(
        unit=goes_on,
        subject=goes_on,
        start=last_seen[goes_on],
        stop=cohort.exit[goes_on],
        code=np.full(len(goes_on), NOTHING_READ),
        is_entry=np.zeros(len(goes_on), bool),
        is_given=np.zeros(len(goes_on), bool),
    )
    return [between, after]


def _smooth_pieces(design: Design, cohort: Cohort, grid: Grid, gaps: Gaps) -> Gaps:
    """The gaps, cut wherever any move's hazard jumps or bends."""
    has_length = np.flatnonzero(gaps.stop > gaps.start)
    spells = Spells(gaps.subject, gaps.start, gaps.stop).select(has_length)
    ends = [pairs(np.arange(len(gaps.stop)), gaps.stop)]
    for cause in range(len(design.causes)):
        pieces = smooth_stretches(design, cause, cohort, grid, spells)
        gap = has_length[pieces.interval]
        is_cut = pieces.clocked.start > gaps.start[gap]
        ends.append(pairs(gap[is_cut], pieces.clocked.start[is_cut]))
    keys = np.unique(np.concatenate(ends))
    return _cut(gaps, parent=keys.real.astype(int), stop=keys.imag)


def _steps_in(design: Design, resolution: Resolution, pieces: Gaps, counts: Array) -> Gaps:
    """Each piece in so many steps, which in the root of time get shorter towards its end.

    Fast moves forget all but the last moments before a reading, so the error that they bring lies in the last step.
    """
    parent, place = expand(counts)
    start = pieces.start[parent]
    stop = pieces.stop[parent]
    clock = _RootOfTime.of(design, resolution, start)
    grading = 1 + _GRADING_PER_RESOLUTION * LADDER.index(resolution)
    share = 1 - (1 - (place + 1) / counts[parent]) ** grading
    ends = clock.time((1 - share) * clock.root(start) + share * clock.root(stop))
    return _cut(pieces, parent, stop=np.where(share == 1, stop, np.clip(ends, start, stop)))


def _cut(gaps: Gaps, parent: Array, stop: Array) -> Gaps:
    """The gaps as parts with these stops. The last part of each has its reading."""
    parts = Gaps(*take(gaps, parent))
    is_first = opens_group(parent)
    is_last = closes_group(parent)
    return parts._replace(
        start=np.where(is_first, parts.start, np.roll(stop, 1)),
        stop=stop,
        code=np.where(is_last, parts.code, NOTHING_READ),
        is_entry=parts.is_entry & is_last,
    )
