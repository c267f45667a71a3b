"""The causes' counting processes as rows of time, for any batch of units.

Each interval has an owner. That is its unit, or its unit plus the number of units if the interval lies in a window in
which an illness may have begun.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, latest_before, map_leaves, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells, chained
from ltrc_pp.design.background import expected_events, with_background
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Onset, Risk, Rows, WeightPlan, WindowRows
from ltrc_pp.design.layout import rectangle
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Grid, Nodes, Resolution, Timing, gauss_rule, plan_rows, smooth_stretches, tied_events
from ltrc_pp.design.wide import compact_rows
from ltrc_pp.errors import require_memory

# The logarithm of a weight that is as good as zero, for padding.
_LOG_ZERO_WEIGHT = -700.0
# The logarithm of the weight of never falling ill, for someone who was seen to be ill. It is far below even that.
_LOG_UNSEEN_IF_SEEN = 1e3 * _LOG_ZERO_WEIGHT
# The memory allowed for each pair of a row and a time at which an illness may have begun.
_BYTES_PER_PAIR = 24.0


class _Block(NamedTuple):
    """One cause's rows for some units."""

    risk: Risk
    slots: Array
    subject: Array  # of each row at risk
    case: Array  # the subject of each row at an event
    event_time: Array


class _EventRows(NamedTuple):
    """One cause's events at known times, as intervals of no length with one row each."""

    nodes: Nodes
    spells: Spells
    counts: Array  # per unit


@dataclass(frozen=True)
class RiskRows:
    """The rows of all units."""

    design: Design
    cohort: Cohort
    resolution: Resolution
    units: int
    spells: tuple[Spells, ...]  # per cause, in order of their owners
    owners: tuple[Array, ...]
    timing: Timing

    @property
    def sizes(self) -> Array:
        """Each unit's number of rows, beyond one event of each cause."""
        outside_windows, in_windows = np.split(np.sum(self._row_counts, axis=0), 2)
        later_events = [np.maximum(events.counts - 1, 0) for events in self._events]
        return outside_windows + in_windows + np.sum(later_events, axis=0)

    @property
    def source(self) -> WeightPlan:
        """Where the rows' weights come from."""
        return self.timing.source

    def risk(self, cause: int, units: Array) -> tuple[Risk, Array]:
        """Some units' events of a cause and compact rows at risk, and the slots of those rows."""
        block = self._block(cause, self.design.causes[cause], units, owners=units)
        risk = block.risk._replace(at_risk=compact_rows(block.risk.at_risk), expected=self._expected(cause, units))
        return risk, block.slots

    def onset(self, causes: Sequence[int], units: Array) -> tuple[Onset, tuple[Array, ...]]:
        """Some units' windows of onset, and each cause's slots in them. The first of the `causes` is the illness."""
        illness = causes[0]
        owners = units + self.units
        blocks = [self._block(cause, self.design.causes[cause].when_ill, units, owners) for cause in causes]

        source = self.timing.source
        slots = blocks[0].slots
        is_present = slots >= 0
        log_weights = np.full(slots.shape, _LOG_ZERO_WEIGHT)
        log_weights[is_present] = np.log(source.fixed[slots[is_present] - source.first_fixed])

        was_seen = np.isin(units, self.cohort.processes[illness].subject) & is_present[:, 0]
        log_unseen = np.where(was_seen, _LOG_UNSEEN_IF_SEEN, 0.0)

        windows = []
        for cause, block in zip(causes, blocks):
            design = self.design.causes[cause]
            add_background = partial(with_background, self.design, design, self.cohort)
            as_seen = rows_at(self.design, design, self.cohort, block.case, block.event_time)
            window = WindowRows(
                at_risk=add_background(block.risk.at_risk, subject=block.subject, is_present=block.slots >= 0),
                before=self._before(illness, block, onset_count=slots.shape[1]),
                events=block.risk.events,
                at_events=block.risk.at_events,
                at_events_as_seen=add_background(as_seen, subject=block.case, is_present=block.risk.events > 0),
            )
            windows.append(window)
        return Onset(log_weights, log_unseen, tuple(windows)), tuple(block.slots for block in blocks)

    def _expected(self, index: int, units: Array) -> tuple[Array, ...]:
        """What any background adds to some units' H, outside the windows of onset: (n, 1).

        It counts from entry. What came before is the same at every b, and so cancels in the conditional likelihood.
        """
        cause = self.design.causes[index]
        if cause.formula.background is None:
            return ()
        spells = self.cohort.processes[index].sure
        of_units = spells.select(np.isin(spells.subject, units))
        by_interval = expected_events(self.design, cause, self.cohort, of_units)
        by_unit = np.bincount(of_units.subject, by_interval, minlength=self.units).astype(float)
        return (by_unit[units, None],)

    @cached_property
    def _row_counts(self) -> list[Array]:
        """For each cause, each owner's number of rows."""
        return [
            np.bincount(owner[nodes.interval], minlength=2 * self.units)
            for owner, nodes in zip(self.owners, self.timing.causes)
        ]

    @cached_property
    def _events(self) -> list[_EventRows]:
        by_cause = []
        for process in self.cohort.processes:
            spells = Spells(process.subject, process.time, process.time).select(process.exact)
            number = np.arange(len(spells))
            nodes = Nodes(interval=number, time=spells.stop, slot=number)
            by_cause.append(_EventRows(nodes, spells, np.bincount(spells.subject, minlength=self.units)))
        return by_cause

    def _block(self, index: int, cause: CauseDesign, units: Array, owners: Array) -> _Block:
        """One cause's rows at the units' events, and at risk in the owners' intervals."""
        design = self.design
        cohort = self.cohort
        nodes = self.timing.causes[index]
        subject, time, slots = rectangle(design, cohort, nodes, self.spells[index], self._row_counts[index], owners)
        events = self._events[index]
        case, event_time, event_slots = rectangle(design, cohort, events.nodes, events.spells, events.counts, units)
        if not len(events.spells):  # then all are padding, which is put at the first row at risk
            case = subject[:, :1]
            event_time = time[:, :1]

        # The design is evaluated once for both kinds of row.
        rows = rows_at(design, cause, cohort, np.hstack([case, subject]), np.hstack([event_time, time]))
        event_count = event_slots.shape[1]
        is_event = event_slots >= 0
        at_events = _part_of(rows, slice(None, event_count))
        risk = Risk(
            events=is_event.astype(float),
            at_events=with_background(design, cause, cohort, at_events, subject=case, is_present=is_event),
            at_risk=_part_of(rows, slice(event_count, None)),
        )
        return _Block(risk, slots, subject, case, event_time)

    def _before(self, illness: int, block: _Block, onset_count: int) -> Array:
        """For each of an illness's K nodes, the share of each of a block's rows that counts as earlier: (n, K, R).

        In the node's own part of a piece that is the integral of its Lagrange polynomial from the row on, over its
        weight. It makes the sum over nodes exact for a hazard with a jump at the row, to the first order in that jump.
        """
        time = block.risk.at_risk.time
        unit_count, row_count = time.shape
        memory = _BYTES_PER_PAIR * time.size * onset_count
        require_memory(memory, "The times at which an illness may have begun", "Use fewer knots.")
        pieces = self.spells[illness].select(self.owners[illness] >= self.units)
        if not len(pieces):
            return np.zeros((unit_count, onset_count, row_count))
        nodes, weights = gauss_rule(self.resolution)

        # Where each row is in each part of the window, from −1 to 1. It is −1 in later parts, and 1 in earlier ones.
        parts_passed = self.resolution.parts * self._pieces_passed(illness, pieces, block.subject, time)
        part = np.arange(math.ceil(onset_count / len(nodes)))
        position = 2 * np.clip(parts_passed[:, None] - part[:, None], 0, 1) - 1  # (n, parts, R)

        # The Legendre coefficients of each node's Lagrange polynomial, and of its integral from a position to 1.
        lagrange = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
        integral = -legendre.legint(lagrange, lbnd=1)
        shares = legendre.legvander(position, len(nodes)) @ (integral / weights)  # (n, parts, R, nodes)
        before = shares.transpose(0, 1, 3, 2).reshape(unit_count, -1, row_count)[:, :onset_count]
        is_present = block.slots >= 0
        return np.where(is_present[:, None], before, 0.0)

    def _pieces_passed(self, illness: int, pieces: Spells, subject: Array, time: Array) -> Array:
        """How many of a subject's pieces lie before each time, with a fraction in the baseline's root of time."""
        form = self.design.causes[illness].form
        parts = self.resolution.parts
        piece = latest_before(pairs(pieces.subject, pieces.start), subject, time)
        low = form.root_of(pieces.start[piece], parts)
        high = form.root_of(pieces.stop[piece], parts)
        fraction = np.clip((form.root_of(time, parts) - low) / (high - low), 0, 1)
        first_piece = np.searchsorted(pieces.subject, subject)
        return fraction + piece - first_piece


def _part_of(rows: Rows, chosen: slice) -> Rows:
    """Some of each unit's rows."""
    return map_leaves(lambda array: np.ascontiguousarray(array[:, chosen]), rows)


def plan_risk_rows(
    design: Design, cohort: Cohort, grid: Grid, before: Spells, denominators: bool, resolution: Resolution, alike: int
) -> RiskRows:
    """Plan the subjects' rows, with any time `before` entry.

    With `denominators`, each late entrant's chance of surviving that time is a further unit, after the subjects.
    """
    denominator_units = len(cohort) + np.arange(len(before) if denominators else 0)
    unit_count = len(cohort) + len(denominator_units)
    windows = _onset_windows(design, cohort, grid)

    spells = []
    owners = []
    for index, process in enumerate(cohort.processes):
        parts = []  # intervals, with their owners
        if index in design.formulas.diagram.barring:
            parts.append((before, before.subject))
            if denominators:
                parts.append((before, denominator_units))
        outside_windows = process.sure
        parts.append((outside_windows, outside_windows.subject))
        if index in windows:
            parts.append((windows[index], unit_count + windows[index].subject))

        intervals_by_part, owners_by_part = zip(*parts)
        owner = np.concatenate(owners_by_part)
        order = np.argsort(owner, kind="stable")
        spells.append(chained(*intervals_by_part).select(order))
        owners.append(owner[order])

    tied = tied_events(design, cohort, grid)
    return RiskRows(
        design=design,
        cohort=cohort,
        resolution=resolution,
        units=unit_count,
        spells=tuple(spells),
        owners=tuple(owners),
        # A background needs no cuts here: the windows have theirs, and outside those it has an integral of its own.
        timing=plan_rows(design.net, cohort, grid, spells, resolution, alike=alike, tied=tied),
    )


def _onset_windows(design: Design, cohort: Cohort, grid: Grid) -> dict[int, Spells]:
    """The times at which an illness may have begun, for it and for each cause whose hazard it changes.

    They are cut wherever any of those hazards jumps or bends, so that all have the same pieces.
    """
    windows = {}
    for illness, dependents in design.formulas.diagram.dependents.items():
        window = cohort.processes[illness].unsure
        for index in (*dependents, illness):
            pieces = smooth_stretches(design, index, cohort, grid, window)
            window = Spells(pieces.spells.subject, pieces.clocked.start, pieces.clocked.stop)
        for index in (illness, *dependents):
            windows[index] = window
    return windows
