"""The causes' counting processes as rows of time, for any batch of units."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, latest_before, map_leaves, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells, chained
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Onset, Risk, WindowRows
from ltrc_pp.design.layout import rectangle
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Grid, Nodes, Resolution, Timing, gauss_rule, plan_rows, smooth_stretches, tied_events
from ltrc_pp.errors import require_memory

_NEVER = -700.0  # the logarithm of a weight that is as good as zero


class _Block(NamedTuple):
    """One cause's rows for some units."""

    risk: Risk
    slots: Array
    subject: Array  # of each row at risk


@dataclass(frozen=True)
class RiskRows:
    """The rows of all units. Those in which an illness may have begun belong to the unit's number plus `units`."""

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
        extra = [np.maximum(counts - 1, 0) for _, _, counts in self._events]
        return np.sum(self._counts, axis=0).reshape(2, -1).sum(axis=0) + np.sum(extra, axis=0)

    def batch(self, units: Array) -> tuple[tuple[Risk, ...], tuple[Onset, ...], tuple[Array, ...]]:
        """Some units' risks and onsets, and the slots of their rows."""
        causes = self.design.causes
        blocks = [self._block(index, cause, units, units) for index, cause in enumerate(causes)]
        risks, onsets = tuple(block.risk for block in blocks), []
        for illness, others in self.design.formulas.diagram.dependents.items():
            own = [
                self._block(index, causes[index].when_ill, units, units + self.units) for index in (illness, *others)
            ]
            onsets.append(self._onset(illness, units, own))
            blocks += own
        return risks, tuple(onsets), tuple(block.slots for block in blocks)

    @cached_property
    def _counts(self) -> list[Array]:
        pairs = zip(self.owners, self.timing.causes)
        return [np.bincount(owner[nodes.interval], minlength=2 * self.units) for owner, nodes in pairs]

    @cached_property
    def _events(self) -> list[tuple[Nodes, Spells, Array]]:
        """Each cause's events at known times, as if they were rows."""
        found = []
        for process in self.cohort.processes:
            spells = Spells(process.subject, process.time, process.time).select(process.exact)
            every = np.arange(len(spells))
            found.append((Nodes(every, spells.stop, every), spells, np.bincount(spells.subject, minlength=self.units)))
        return found

    def _block(self, index: int, cause: CauseDesign, units: Array, owners: Array) -> _Block:
        nodes, spells = self.timing.causes[index], self.spells[index]
        subject, time, slots = rectangle(self.design, self.cohort, nodes, spells, self._counts[index], owners)
        cases, times, events = rectangle(self.design, self.cohort, *self._events[index], units)
        if not len(self._events[index][1]):
            cases, times = subject[:, :1], time[:, :1]
        rows = rows_at(self.design, cause, self.cohort, np.hstack([cases, subject]), np.hstack([times, time]))
        sides = np.s_[: events.shape[1], events.shape[1] :]
        at_events, at_risk = (map_leaves(np.ascontiguousarray, take(rows, np.s_[:, side])) for side in sides)
        return _Block(Risk((events >= 0).astype(float), at_events, at_risk), slots, subject)

    def _onset(self, illness: int, units: Array, blocks: list[_Block]) -> Onset:
        source, slots = self.timing.source, blocks[0].slots
        weights, first = np.append(source.fixed, 1.0), source.first_fixed
        log_weights = np.where(slots < 0, _NEVER, np.log(weights[np.where(slots < 0, -1, slots - first)]))
        seen = np.isin(units, self.cohort.processes[illness].subject) & (slots[:, 0] >= 0)
        windows = (
            WindowRows(at_risk, self._before(illness, slots.shape[1], subject, at_risk.time, own >= 0), at_events)
            for (_, at_events, at_risk), own, subject in blocks
        )
        return Onset(log_weights, np.where(seen, 1e3 * _NEVER, 0.0), tuple(windows))

    def _before(self, illness: int, count: int, subject: Array, time: Array, present: Array) -> Array:
        """For each of an illness's `count` nodes, the share of each row that counts as earlier: (n, K, R).

        In the node's own part of a piece that is the integral of its Lagrange polynomial from the row on, over its
        weight. It makes the sum over nodes exact for a hazard with a jump at the row, to the first order in that jump.
        """
        require_memory(24.0 * time.size * count, "The times at which an illness may have begun", "Use fewer knots.")
        pieces = self.spells[illness].select(self.owners[illness] >= self.units)
        if not len(pieces):
            return np.zeros((len(time), count, time.shape[1]))
        (nodes, weights), parts = gauss_rule(self.resolution), self.resolution.parts
        root = partial(self.design.causes[illness].form.root_of, parts=parts)
        piece = latest_before(pairs(pieces.subject, pieces.start), subject, time)
        low, high = root(pieces.start[piece]), root(pieces.stop[piece])
        reached = np.clip((root(time) - low) / (high - low), 0, 1) + piece - np.searchsorted(pieces.subject, subject)
        inside = 2 * np.clip(parts * reached[:, None] - np.arange(-(-count // len(nodes)))[:, None], 0, 1) - 1
        shares = -legendre.legint(np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1)), lbnd=1) / weights
        before = (legendre.legvander(inside, len(nodes)) @ shares).transpose(0, 1, 3, 2)
        return before.reshape(len(time), -1, time.shape[1])[:, :count] * present[:, None]


def plan_risk_rows(
    design: Design, cohort: Cohort, grid: Grid, before: Spells, denominators: bool, resolution: Resolution, alike: int
) -> RiskRows:
    """Plan the subjects' rows, with any time `before` entry, and perhaps their chances of surviving that."""
    late, diagram = before.subject, design.formulas.diagram
    units, windows = len(cohort) + len(late) * denominators, dict[int, Spells]()
    for illness, others in diagram.dependents.items():
        pieces = cohort.processes[illness].unsure
        for index in (*others, illness):
            whole, clocked, _ = smooth_stretches(design, index, cohort, grid, pieces)
            pieces = Spells(whole.subject, clocked.start, clocked.stop)
        windows |= dict.fromkeys((illness, *others), pieces)
    spells, owners = [], []
    for index, process in enumerate(cohort.processes):
        parts = []
        if index in diagram.barring:
            parts.append((before, late))
            if denominators:
                parts.append((before, len(cohort) + np.arange(len(late))))
        parts.append((sure := process.sure, sure.subject))
        parts += [(windows[index], units + windows[index].subject)] if index in windows else []
        order = np.argsort(owner := np.concatenate([own for _, own in parts]), kind="stable")
        spells.append(chained(*(own for own, _ in parts)).select(order))
        owners.append(owner[order])
    timing = plan_rows(design, cohort, grid, spells, resolution, alike, tied=tied_events(design, cohort, grid))
    return RiskRows(design, cohort, resolution, units, tuple(spells), tuple(owners), timing)
