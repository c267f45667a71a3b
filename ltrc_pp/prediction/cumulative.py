"""Cumulative hazards over any intervals, given random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.inputs import Rows, WeightPlan
from ltrc_pp.design.layout import gather
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import Resolution, TiedEvents, plan_rows
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.objective import CELLS
from ltrc_pp.models.kernels import kernels_for


@dataclass(frozen=True)
class Exposure:
    """The rows of `periods` stretches of time for each subject."""

    fitted: FittedModel
    periods: int
    source: WeightPlan
    causes: Mapping[int, tuple[Rows, Array]]  # rows and slots, with subjects × periods as the first axis

    def weights(self, x: Array) -> Array:
        """The rows' weights in a prediction."""
        return row_weights(self.source, np.exp(self.fitted.predictive_log_jumps(x)))

    def hazards(self, x: Array, weights: Array, subjects: Array, frame: Array, points: Array) -> Array:
        """H at b = frame @ points: (subjects, causes, periods, Q)."""
        theta, kernels = self.fitted.theta_at(x), kernels_for(self.fitted.structure).cumulative_hazards
        result = np.empty((len(subjects), len(self.causes), self.periods, points.shape[2]))
        for place, (cause, (rows, slots)) in enumerate(self.causes.items()):
            step = max(CELLS // (self.periods * slots.shape[1] * points.shape[2]), 1)
            for own in (slice(start, start + step) for start in range(0, len(subjects), step)):
                units = (subjects[own, None] * self.periods + np.arange(self.periods)).ravel()
                effects = (np.repeat(array[own], self.periods, axis=0) for array in (frame, points))
                total = kernels[cause](theta, self.fitted.bases, take(rows, units), weights[slots[units]], *effects)[0]
                result[own, place] = total.reshape(-1, self.periods, points.shape[2])
        return result


def expose(
    fitted: FittedModel,
    cohort: Cohort,
    spells: Spells,
    unit: Array,
    count: int,
    periods: int,
    resolution: Resolution,
    causes: Sequence[int] | None = None,
    tied: Mapping[int, TiedEvents] | None = None,
) -> Exposure:
    """Lay out intervals for `count` subjects, and some `causes` or all.

    Each interval adds to the `unit` numbered subject × periods + period. Observed ones may hold `tied` events.
    """
    design, units = fitted.design, np.arange(count * periods)
    causes = range(len(design.causes)) if causes is None else causes
    wanted = [spells if index in causes else spells.select(units[:0]) for index in range(len(design.causes))]
    timing, rows = plan_rows(design, cohort, fitted.grid, wanted, resolution, tied=tied), {}
    for index in causes:
        counts = np.bincount(unit[timing.causes[index].interval], minlength=len(units))
        rows[index] = gather(design, design.causes[index], cohort, timing.causes[index], spells, counts, units)
    return Exposure(fitted, periods, timing.source, rows)
