"""What a marker's visits depend on, at given parameters and random effects, as arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.measurements import Measurements, measure, planned
from ltrc_pp.design.path_knots import Knots
from ltrc_pp.design.paths import with_processes
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.numeric import as_points, trajectory_at
from ltrc_pp.models.structure import Structure


class Readings(NamedTuple):
    """One marker's visits, under its own formula and under those of its family's parameters."""

    marker: int
    parts: Mapping[int, Measurements]
    is_trend: bool = True  # whether the trajectories leave their serial processes out

    @property
    def visits(self) -> Measurements:
        """Those under the marker's formula."""
        return self.parts[self.marker]

    def select(self, rows: Array) -> "Readings":
        """Some of the visits."""
        return self._replace(parts={index: visits.select(rows) for index, visits in self.parts.items()})

    def trajectory(self, structure: Structure, index: int, theta: Array, effects: Array) -> Array:
        """One of the trajectories at each visit, with its offset, for b (visits, q) or (visits, q, Q)."""
        visits = self.parts[index]
        path = take(visits.path, np.s_[:, None])
        term = MarkerTerm("value", index, is_trend=self.is_trend)
        values = trajectory_at(structure, term, theta, path, *as_points(effects))[:, 0]
        values = values + visits.offset[:, None]
        return values[:, 0] if effects.ndim == 2 else values

    def at(self, structure: Structure, theta: Array, effects: Array) -> tuple[Array, Arguments]:
        """Each visit's m and its family's arguments."""
        trajectory = partial(self.trajectory, structure, theta=theta, effects=effects)
        given = [column if effects.ndim == 2 else column[:, None] for column in self.visits.given]
        extras = structure.unpack(theta).extras[self.marker]
        return trajectory(self.marker), structure.markers[self.marker].arguments(extras, given, trajectory)


def real_readings(design: Design, cohort: Cohort, marker: int) -> Readings:
    """A marker's visits in a cohort."""
    return Readings(marker, {index: measure(design, cohort, index) for index in design.formulas.owned_by(marker)})


def planned_readings(design: Design, cohort: Cohort, marker: int, subject: Array, time: Array) -> Readings:
    """Visits that have not happened."""
    owned = design.formulas.owned_by(marker)
    return Readings(marker, {index: planned(design, cohort, index, subject, time) for index in owned})


def readings_at_knots(design: Design, cohort: Cohort, marker: int, subject: Array, time: Array) -> Readings:
    """The same with any serial process, at times that are among the subjects' knots."""
    readings = planned_readings(design, cohort, marker, subject, time)
    if not design.formulas.processes_behind(MarkerTerm("value", marker)):
        return readings
    path = with_processes(design, marker, readings.visits.path, Knots(design, cohort).nearest(subject, time))
    return Readings(marker, {marker: replace(readings.visits, path=path)}, is_trend=False)
