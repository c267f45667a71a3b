"""Averaging a population's mean over the serial processes and the parts' effects that a marker reads.

At one time and in one part those are a few normal values, which are independent of the random effects. Trajectories
that are linear in them vary along one direction each, and otherwise all directions count. Gauss-Hermite covers those.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.paths import path_at
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.rules import even_rule, gauss_hermite
from ltrc_pp.models.numeric import as_points, trajectory_at
from ltrc_pp.models.visits import Readings, readings_at_knots
from ltrc_pp.prediction.drawn_paths import roots_of_values

# The nodes per direction, by the number of directions.
_NODES = {1: 40, 2: 16, 3: 8, 4: 6}
# About so many points serve where there are more directions.
_POINTS = 1024

GivenEffects = Callable[[Array, Array], Array]  # from θ and random effects (n, q, Q) to a mean given those: (n, Q)


def response_over_within(
    fitted: FittedModel, marker: int, profiles: Cohort, subject: Array, time: Array
) -> GivenEffects:
    """The expected measurement of some profiles at some times."""
    trajectories = fitted.design.formulas.owned_by(marker)
    within = _WithinValues(fitted, trajectories, profiles.select(subject), time)
    structure = within.fitted.structure
    readings = readings_at_knots(within.fitted.design, within.cohort, marker, within.rows, time)
    are_linear = all(structure.markers[index].is_linear for index in trajectories)

    def mean(theta: Array, effects: Array) -> Array:
        total = np.zeros((len(effects), effects.shape[2]))
        for b, weight in within.points(theta, effects, readings if are_linear else None):
            total += weight * structure.markers[marker].mean(*readings.at(structure, theta, b))
        return total

    return mean


def trajectory_over_within(
    fitted: FittedModel, marker: int, profiles: Cohort, subject: Array, time: Array
) -> GivenEffects:
    """The mean of a trajectory that is not linear, for some profiles at some times."""
    within = _WithinValues(fitted, [marker], profiles.select(subject), time)
    term = MarkerTerm("value", marker)
    path = take(path_at(within.fitted.design, term, within.cohort, within.rows, time), np.s_[:, None])

    def mean(theta: Array, effects: Array) -> Array:
        total = np.zeros((len(effects), effects.shape[2]))
        for b, weight in within.points(theta, effects, readings=None):
            total += weight * trajectory_at(within.fitted.structure, term, theta, path, *as_points(b))[:, 0]
        return total

    return mean


class _WithinValues:
    """Some profiles, each at its own time, as subjects with one part and with one knot at that time."""

    def __init__(self, fitted: FittedModel, trajectories: list[int], profiles: Cohort, time: Array) -> None:
        wanted = tuple(MarkerTerm("value", index) for index in trajectories)
        design = fitted.design.with_sampling(knots=0, further_knots=1, parts=1, wanted=wanted)
        self.fitted = fitted.sampled_as(design)
        self.rows = np.arange(len(time))
        self.cohort = replace(
            profiles,
            spells=Spells(self.rows, start=time, stop=time),
            responses=tuple(np.empty(0) for _ in design.markers),
            slot=np.zeros(len(time), int),
            further_knots=time[:, None],
        )

    def points(self, theta: Array, effects: Array, readings: Readings | None) -> Iterator[tuple[Array, float]]:
        """Yield all of b (n, dimensions, Q) with its weight at each node, for some random effects (n, q, Q).

        The `readings` are those of the trajectories that are read, if all of them are linear.
        """
        roots = roots_of_values(self.fitted, self.cohort, theta)
        if readings is None:
            directions = roots[:, :, self._places_read]
        else:
            axes, _ = np.linalg.qr((self._loadings(theta, readings) @ roots).transpose(0, 2, 1))
            directions = roots @ axes
        size = directions.shape[2]
        rule = gauss_hermite([_NODES[size]] * size) if size in _NODES else even_rule(size, _POINTS)
        for node, weight in zip(rule.nodes.T, np.exp(rule.log_weights)):
            values = np.repeat((directions @ node)[:, :, None], effects.shape[2], axis=2)
            yield np.concatenate([effects, values], axis=1), weight

    @property
    def _places_read(self) -> Array:
        """Which of the values that follow the random effects in b the trajectories depend on."""
        structure = self.fitted.structure
        is_read = np.zeros(structure.dimensions, bool)
        for path in self.fitted.design.sampling.wanted:
            for term in structure.markers[path.marker].within_read:
                is_read[structure.spans_of_within[term]] = True
        return np.flatnonzero(is_read[structure.effects :])

    def _loadings(self, theta: Array, readings: Readings) -> Array:
        """What multiplies those values in each linear trajectory that reads any: (n, trajectories, values)."""
        structure = self.fitted.structure
        units = np.eye(structure.dimensions)[:, structure.effects :]
        zero_and_units = np.column_stack([np.zeros(structure.dimensions), units])
        probes = np.broadcast_to(zero_and_units, (len(self.rows), *zero_and_units.shape))
        loadings = []
        for index in readings.parts:
            if structure.markers[index].within_read:
                values = readings.trajectory(structure, index, theta, probes)
                loadings.append(values[:, 1:] - values[:, :1])
        return np.stack(loadings, axis=1)
