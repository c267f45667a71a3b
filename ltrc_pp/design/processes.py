"""The causes' counting processes as rows of time, for any batch of units."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, latest_before, map_leaves, pairs, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells, chained
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Doubt, Moments, Onset, Risk
from ltrc_pp.design.layout import rectangle
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Grid, Nodes, Resolution, Timing, gauss_rule, plan_rows, smooth_stretches, time_power
from ltrc_pp.errors import require_memory

_NEVER = -700.0  # the logarithm of a weight that is as good as zero


class _Block(NamedTuple):
    """One cause's rows for some units."""

    risk: Risk
    slots: Array
    subject: Array  # of each row at risk


@dataclass(frozen=True)
class ProcessRows:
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
        for illness, others in self.design.formulas.illnesses.items():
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
        for course in self.cohort.courses:
            spells = Spells(course.subject, course.time, course.time).select(course.exact)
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
        weights = np.append(source.fixed if isinstance(source, Moments) else source, 1.0)
        first = sum(len(self.timing.causes[index].slot) for index in self.design.steps)
        log_weights = np.where(slots < 0, _NEVER, np.log(weights[np.where(slots < 0, -1, slots - first)]))
        seen = np.isin(units, self.cohort.courses[illness].subject) & (slots[:, 0] >= 0)
        doubts = (
            Doubt(at_risk, self._before(illness, slots.shape[1], subject, at_risk.time, own >= 0), at_events)
            for (_, at_events, at_risk), own, subject in blocks
        )
        return Onset(log_weights, np.where(seen, 1e3 * _NEVER, 0.0), tuple(doubts))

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
        root = 1 / time_power(self.design.causes[illness])
        piece = latest_before(pairs(pieces.subject, pieces.start), subject, time)
        low, high = pieces.start[piece] ** root, pieces.stop[piece] ** root
        reached = np.clip((time**root - low) / (high - low), 0, 1) + piece - np.searchsorted(pieces.subject, subject)
        inside = 2 * np.clip(parts * reached[:, None] - np.arange(-(-count // len(nodes)))[:, None], 0, 1) - 1
        shares = -legendre.legint(np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1)), lbnd=1) / weights
        before = (legendre.legvander(inside, len(nodes)) @ shares).transpose(0, 1, 3, 2)
        return before.reshape(len(time), -1, time.shape[1])[:, :count] * present[:, None]


def plan_processes(
    design: Design, cohort: Cohort, grid: Grid, late: Array, denominators: bool, resolution: Resolution, alike: int
) -> ProcessRows:
    """Plan the subjects' rows, with the time before entry for the `late`, and perhaps their chances of entry."""
    units, doubts = len(cohort) + len(late) * denominators, dict[int, Spells]()
    for illness, others in design.formulas.illnesses.items():
        pieces = cohort.courses[illness].unsure
        for index in (*others, illness):
            whole, clocked, _ = smooth_stretches(design, index, cohort, grid, pieces)
            pieces = Spells(whole.subject, clocked.start, clocked.stop)
        doubts |= dict.fromkeys((illness, *others), pieces)
    before, spells, owners = Spells(late, np.full(len(late), cohort.origin), cohort.entry[late]), [], []
    for index, course in enumerate(cohort.courses):
        parts = [(before, late), (before, len(cohort) + np.arange(len(late)))][: 1 + denominators]
        parts = parts if index in design.formulas.barring else []
        parts.append((sure := course.sure, sure.subject))
        parts += [(doubts[index], units + doubts[index].subject)] if index in doubts else []
        order = np.argsort(owner := np.concatenate([own for _, own in parts]), kind="stable")
        spells.append(chained(*(own for own, _ in parts)).select(order))
        owners.append(owner[order])
    timing = plan_rows(design, cohort, grid, spells, resolution, alike)
    return ProcessRows(design, cohort, resolution, units, tuple(spells), tuple(owners), timing)
