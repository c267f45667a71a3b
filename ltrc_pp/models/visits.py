"""What a marker's visits depend on, at given parameters and random effects, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.measurements import Measurements, measure, planned
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.structure import Parameters, Structure


class Readings(NamedTuple):
    """One marker's visits, under its own formula and under those of its family's parameters."""

    marker: int
    parts: Mapping[int, Measurements]

    @property
    def own(self) -> Measurements:
        """Those under its own formula."""
        return self.parts[self.marker]

    def select(self, rows: Array) -> "Readings":
        """Some of the visits."""
        return Readings(self.marker, {index: own.select(rows) for index, own in self.parts.items()})

    def at(self, structure: Structure, parameters: Parameters, effects: Array) -> tuple[Array, Arguments]:
        """Each visit's m, offset included, and its family's arguments, for b (visits, q) or (visits, q, Q)."""
        column = np.s_[(slice(None), *[None] * (effects.ndim - 2))]

        def trajectory(index: int) -> Array:
            visits = self.parts[index]
            level = visits.path.fixed @ parameters.coefs[index] + visits.offset
            return level[column] + np.einsum("vk,vk...->v...", visits.path.random, effects[:, structure.spans[index]])

        marker, given = structure.markers[self.marker], [each[column] for each in self.own.given]
        return trajectory(self.marker), marker.arguments(parameters.extras[self.marker], given, trajectory)


def real_readings(design: Design, cohort: Cohort, marker: int) -> Readings:
    """A marker's visits in a cohort."""
    return Readings(marker, {index: measure(design, cohort, index) for index in design.formulas.owned_by(marker)})


def planned_readings(design: Design, cohort: Cohort, marker: int, subject: Array, time: Array) -> Readings:
    """Visits that have not happened."""
    owned = design.formulas.owned_by(marker)
    return Readings(marker, {index: planned(design, cohort, index, subject, time) for index in owned})
