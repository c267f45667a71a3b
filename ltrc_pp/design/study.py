"""A cohort under a design, laid out in blocks of subjects for the graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array, map_leaves, pad, take
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.design.blocks import Basis, Block, Moments, Risk, Rows, Sums, Visits
from ltrc_pp.design.cuts import hazard_matrices, is_opaque
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import Grid, Nodes, Resolution, plan_rows

_BLOCK_ROWS = 200_000  # bounds the memory that evaluating a design takes
_FREE_PADDING = 1500  # rows that cost less than another block would


@dataclass(frozen=True)
class Part:
    """A block of units. Unit i < n is subject i; unit n + j is the j-th late entrant's chance of having entered."""

    units: Array
    block: Block
    slots: tuple[Array, ...]  # (n, R) per cause: where each row's weight is; −1 on padding


@dataclass(frozen=True)
class Layout:
    """All of a likelihood's data."""

    parts: tuple[Part, ...]
    source: Moments | Array  # of the rows' weights
    subject: Array  # (units,)
    sign: Array  # (units,) −1 for the conditional likelihood's denominators
    event: Array  # (n,) the jump at each subject's event; −1 if there is none
    cause: Array  # (K,) of each jump; empty with a smooth baseline
    bases: tuple[Basis, ...]
    penalty: Array = field(default_factory=lambda: np.zeros((0, 0)))  # on the hazards' coefficients, which lead θ

    def penalized(self, theta: Array) -> tuple[float, Array]:
        """The penalty's term in the log-likelihood, and its gradient in θ."""
        slope = np.zeros(len(theta))
        slope[: len(self.penalty)] = -self.penalty @ theta[: len(self.penalty)]
        return float(slope @ theta) / 2, slope

    @property
    def jumps(self) -> int:
        """The number of jumps."""
        return len(self.cause)


@dataclass(frozen=True)
class Study:
    """Everything that a likelihood is computed from."""

    design: Design
    cohort: Cohort
    markers: tuple[Sums | Measurements, ...] = field(repr=False)
    bases: tuple[Basis, ...]
    grid: Grid
    event: Array  # (n,) each subject's place in the grid; −1 if censored
    conditional: bool

    @property
    def is_opaque(self) -> bool:
        """Whether a hazard may jump at times that cannot be read from the formulas."""
        matrices = [matrix for cause in self.design.causes for matrix in hazard_matrices(self.design, cause)]
        return is_opaque(matrices, self.design.formulas.time)

    def marker_layout(self) -> Layout:
        """The measurements alone."""
        count = len(self.cohort)
        parts = [Part(units, Block(self.measured(units), ()), ()) for units in group_by_size(self._visit_rows + 1)]
        return Layout(
            tuple(parts), np.empty(0), np.arange(count), np.ones(count), np.full(count, -1), np.empty(0), self.bases
        )

    def layout(self, resolution: Resolution, denominators: bool = True, whole: bool = False) -> Layout:
        """The joint data. With `whole`, subjects form one block, and the denominators another."""
        count, cohort = len(self.cohort), self.cohort
        late = np.flatnonzero((cohort.entry > cohort.origin) & self.conditional)
        spells, owner = self._intervals(late, denominators)
        timing = plan_rows(self.design, cohort, self.grid, spells, resolution)
        subject = np.append(np.arange(count), late if denominators else []).astype(int)
        counts = [np.bincount(owner[nodes.interval], minlength=len(subject)) for nodes in timing.causes]
        sizes = np.sum(counts, axis=0) + 1
        sizes[:count] += self._visit_rows
        kinds = [units for units in np.split(np.arange(len(subject)), [count]) if len(units)]
        groups = kinds if whole else [units[group] for units in kinds for group in group_by_size(sizes[units])]
        parts = []
        for units in groups:
            real = units[0] < count
            causes = [
                self._risk(index, nodes, spells, counts[index], units, subject[units], real)
                for index, nodes in enumerate(timing.causes)
            ]
            markers = self.measured(units) if real else self._unmeasured(subject[units])
            parts.append(Part(units, Block(markers, tuple(risk for risk, _ in causes)), tuple(s for _, s in causes)))
        sign, step = np.where(np.arange(len(subject)) < count, 1.0, -1.0), self.design.is_step
        event, cause = (self.event, self.grid.cause) if step else (np.full(count, -1), np.empty(0))
        # The likelihood is divided by the mean weight. Weights below 1 are not taken to mean fewer subjects.
        penalty = block_diag(*(each.penalty for each in self.design.causes)) / max(cohort.weights.mean(), 1)
        return Layout(tuple(parts), timing.source, subject, sign, event, cause, self.bases, penalty)

    def measured(self, subjects: Array) -> tuple[Sums | Visits, ...]:
        """The measurements of some subjects."""
        return tuple(take(data, subjects) if isinstance(data, Sums) else data.padded(subjects) for data in self.markers)

    @property
    def _visit_rows(self) -> Array:
        counts = [data.counts for data in self.markers if isinstance(data, Measurements)]
        return np.sum([np.zeros(len(self.cohort), int), *counts], axis=0)

    def _unmeasured(self, subjects: Array) -> tuple[Sums | Visits, ...]:
        def blank(data: Sums | Visits) -> Sums | Visits:
            if isinstance(data, Sums):
                return map_leaves(np.zeros_like, data)
            return map_leaves(lambda array: array[:, :1].copy(), data._replace(present=np.zeros_like(data.present)))

        return tuple(map(blank, self.measured(subjects)))

    def _intervals(self, late: Array, denominators: bool) -> tuple[Spells, Array]:
        """The intervals that H is summed over, and the unit of each."""
        spells, copies = self.cohort.spells, 1 + denominators
        before = Spells(late, np.full(len(late), self.cohort.origin), self.cohort.entry[late])
        owner = np.concatenate([*[late, len(self.cohort) + np.arange(len(late))][:copies], spells.subject])
        fields = zip(*[(each.subject, each.start, each.stop) for each in [before] * copies + [spells]])
        order = np.argsort(owner, kind="stable")
        return Spells(*map(np.concatenate, fields)).select(order), owner[order]

    def _risk(
        self, index: int, nodes: Nodes, spells: Spells, counts: Array, units: Array, subjects: Array, real: bool
    ) -> tuple[Risk, Array]:
        cohort = self.cohort
        # A subject who was never at risk borrows another's exit, since the design may not exist at their own.
        shown = np.where(
            cohort.exit[subjects] > cohort.entry[subjects], subjects, np.argmax(cohort.exit - cohort.entry)
        )
        rows, slots = gather(self.design, self.design.causes[index], cohort, nodes, spells, counts, units, shown)
        at_exit, at_risk = (map_leaves(np.ascontiguousarray, take(rows, np.s_[:, side])) for side in np.s_[:1, 1:])
        return Risk(((cohort.cause[subjects] == index) & real).astype(float), at_exit, at_risk), slots


def gather(
    design: Design,
    cause: CauseDesign,
    cohort: Cohort,
    nodes: Nodes,
    spells: Spells,
    counts: Array,
    units: Array,
    exits: Array | None = None,
) -> tuple[Rows, Array]:
    """Evaluate some units' rows as a rectangle, and give their slots. A row at the subjects' `exits` may go first."""
    index, present = pad(counts, units)
    if len(nodes.time):
        subject, time, slot = spells.subject[nodes.interval[index]], nodes.time[index], nodes.slot[index]
    else:
        subject, time, slot = index, np.full(index.shape, max(spells.stop.max(), design.time_scale)), index
    if exits is not None:
        subject, time = np.column_stack([exits, subject]), np.column_stack([cohort.exit[exits], time])
    return rows_at(design, cause, cohort, subject, time), np.where(present, slot, -1)


def group_by_size(sizes: Array) -> Iterator[Array]:
    """Group units with similar numbers of rows, so that little is spent on padding."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        largest = sizes[order[0]]
        own = sizes[order[: max(_BLOCK_ROWS // largest, 1)]]
        fits = (own >= 0.7 * largest) | (np.cumsum(largest - own) <= _FREE_PADDING)
        yield order[: fits.sum()]
        order = order[fits.sum() :]


def in_order(parts: Sequence[Part], pieces: Sequence[Array]) -> Array:
    """Join what was computed part by part into one array in the order of the units."""
    joined = np.concatenate(pieces)
    result = np.empty_like(joined)
    result[np.concatenate([part.units for part in parts])] = joined
    return result
