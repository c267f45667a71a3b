"""A model with the data to fit it to, and how those are laid out for the graph."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.design.cuts import is_opaque
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis, Inputs, Risk, Sums, Visits
from ltrc_pp.design.layout import Batch, Layout, gather, group_by_size
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.rows import EXACT, EXACT_LADDER, LADDER, Grid, Nodes, Resolution, plan_rows
from ltrc_pp.design.steady import Steady, steady_columns
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.sketches import Sketch
from ltrc_pp.models.structure import Structure

_MOST_EXACT_ROWS = 5e6


@dataclass(frozen=True)
class Study:
    """Everything that a likelihood is computed from."""

    structure: Structure
    design: Design
    cohort: Cohort
    markers: tuple[Sums | Measurements, ...] = field(repr=False)
    bases: tuple[Basis, ...]
    sketches: tuple[Sketch, ...]
    grid: Grid
    event: Array  # (n,) each subject's place in the grid; −1 if censored
    conditional: bool
    prior: LogPrior | None = None

    @property
    def jumps(self) -> Grid:
        """The times at which a step baseline jumps."""
        return self.grid.jumps(self.design)

    @property
    def jump(self) -> Array:
        """The place among those of each subject's event; −1 if it has none."""
        stepped = np.isin(self.grid.cause, self.design.steps)
        return np.append(np.where(stepped, np.cumsum(stepped) - 1, -1), -1)[self.event]

    def resolutions(self, subjects: int, exact: bool = False) -> tuple[Resolution, ...]:
        """Ever finer sums over time. They are exact for a step baseline that may hide a jump, if that is affordable."""
        design, affordable = self.design, subjects * len(self.jumps.time) < _MOST_EXACT_ROWS
        if not any(exact or (affordable and is_opaque(design, design.causes[index])) for index in design.steps):
            return LADDER
        return (EXACT,) if len(design.steps) == len(design.causes) else EXACT_LADDER

    def marker_layout(self) -> Layout:
        """The measurements alone."""
        count = len(self.cohort)
        batches = [Batch(units, Inputs(self.measured(units), ()), ()) for units in group_by_size(self._visit_rows + 1)]
        return Layout(
            tuple(batches), np.empty(0), np.arange(count), np.ones(count), np.full(count, -1), np.empty(0), self.bases
        )

    def layout(self, resolution: Resolution, denominators: bool = True, whole: bool = False) -> Layout:
        """The joint data. With `whole`, subjects form one batch, and the denominators another."""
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
        batches = []
        for units in groups:
            real = units[0] < count
            causes = [
                self._risk(index, nodes, spells, counts[index], units, subject[units], real)
                for index, nodes in enumerate(timing.causes)
            ]
            markers = self.measured(units) if real else self._unmeasured(subject[units])
            batches.append(
                Batch(units, Inputs(markers, tuple(risk for risk, _ in causes)), tuple(s for _, s in causes))
            )
        sign, event, cause = np.where(np.arange(len(subject)) < count, 1.0, -1.0), self.jump, self.jumps.cause
        # The likelihood is divided by the mean weight. Weights below 1 are not taken to mean fewer subjects.
        penalty = block_diag(*(each.penalty for each in self.design.causes)) / max(cohort.weights.mean(), 1)
        plain = Layout(tuple(batches), timing.source, subject, sign, event, cause, self.bases, penalty, self._steady)
        return replace(plain, prior=self.prior, prior_weight=1 / cohort.weights.mean())

    def measured(self, subjects: Array) -> tuple[Sums | Visits, ...]:
        """The measurements of some subjects."""
        return tuple(take(data, subjects) if isinstance(data, Sums) else data.padded(subjects) for data in self.markers)

    @cached_property
    def _steady(self) -> tuple[Steady, ...]:
        places, groups = self.structure.places, []
        for index, (cause, place) in enumerate(zip(self.design.causes, places.hazards)):
            columns, values = steady_columns(self.design, self.cohort, cause.covariates)
            groups.append(Steady(places.levels.start + index, place.start + columns[1:] - 1, values[:, 1:]))
        for marker, place in zip(self.design.markers, places.coefs):
            columns, values = steady_columns(self.design, self.cohort, marker.fixed)
            groups.append(Steady(place.start, place.start + columns, values))
        return tuple(group for group in groups if len(group.entries))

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
