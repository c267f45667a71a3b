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
from ltrc_pp.prediction.arithmetic import slices_of


@dataclass(frozen=True, eq=False)
class Exposure:
    """The rows of time over which hazards are summed, in `periods` stretches for each subject."""

    fitted: FittedModel
    periods: int
    source: WeightPlan
    causes: Mapping[int, tuple[Rows, Array]]  # rows and slots, with subjects × periods as the first axis

    def weights(self, x: Array) -> Array:
        """The rows' weights in a prediction."""
        return row_weights(self.source, np.exp(self.fitted.predictive_log_jumps(x)))

    def hazards(self, x: Array, weights: Array, subjects: Array, frame: Array, points: Array) -> Array:
        """H at b = frame @ points: (subjects, causes, periods, Q)."""
        theta = self.fitted.theta_at(x)
        kernels = kernels_for(self.fitted.structure).cumulative_hazards
        point_count = points.shape[2]
        hazards = np.empty((len(subjects), len(self.causes), self.periods, point_count))
        for place, (cause, (rows, slots)) in enumerate(self.causes.items()):
            cells_per_subject = self.periods * slots.shape[1] * point_count
            for chunk in slices_of(len(subjects), most=CELLS // cells_per_subject):
                units = (subjects[chunk, None] * self.periods + np.arange(self.periods)).ravel()
                timing = (take(rows, units), weights[slots[units]])
                effects = (self._in_every_period(frame[chunk]), self._in_every_period(points[chunk]))
                totals = kernels[cause](theta, self.fitted.bases, *timing, *effects)[0]
                hazards[chunk, place] = totals.reshape(-1, self.periods, point_count)
        return hazards

    def _in_every_period(self, by_subject: Array) -> Array:
        return np.repeat(by_subject, self.periods, axis=0)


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
    design = fitted.design
    every_cause = range(len(design.causes))
    if causes is None:
        causes = every_cause
    units = np.arange(count * periods)
    no_spells = spells.select(np.empty(0, int))
    spells_by_cause = [spells if cause in causes else no_spells for cause in every_cause]
    timing = plan_rows(design, cohort, fitted.grid, spells_by_cause, resolution, tied=tied)

    rows = {}
    for cause in causes:
        nodes = timing.causes[cause]
        counts = np.bincount(unit[nodes.interval], minlength=len(units))
        rows[cause] = gather(design, design.causes[cause], cohort, nodes, spells=spells, counts=counts, units=units)
    return Exposure(fitted, periods, timing.source, rows)
