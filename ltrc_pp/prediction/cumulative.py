"""Cumulative hazards over any intervals, given random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.background import expected_events
from ltrc_pp.design.inputs import Rows, WeightPlan
from ltrc_pp.design.layout import PADDING_SLOT, gather
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import Resolution, TiedEvents, plan_rows
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.objective import CELLS
from ltrc_pp.models.numeric import predictor_at
from ltrc_pp.prediction.arithmetic import slices_of


@dataclass(frozen=True, eq=False)
class Exposure:
    """The rows of time over which hazards are summed, in `periods` stretches for each subject."""

    fitted: FittedModel
    periods: int
    source: WeightPlan
    causes: Mapping[int, tuple[Rows, Array]]  # rows and slots, with subjects × periods as the first axis
    backgrounds: Mapping[int, Array]  # (subjects, periods) what each adds to H, since the rows leave those out

    def weights(self, x: Array) -> Array:
        """The rows' weights in a prediction."""
        return row_weights(self.source, np.exp(self.fitted.predictive_log_jumps(x)))

    def hazards(self, x: Array, weights: Array, subjects: Array, frame: Array, points: Array) -> Array:
        """H at b = frame @ points: (subjects, causes, periods, Q)."""
        theta = self.fitted.theta_at(x)
        point_count = points.shape[2]
        hazards = np.empty((len(subjects), len(self.causes), self.periods, point_count))
        for place, (cause, (rows, slots)) in enumerate(self.causes.items()):
            row_count = self.periods * slots.shape[1]
            for chunk in slices_of(len(subjects), most=CELLS // (row_count * max(point_count, frame.shape[2]))):
                chosen = subjects[chunk]
                its_rows = take(self.by_subject(rows), chosen)
                log_hazards = predictor_at(self.fitted.structure, cause, theta, its_rows, frame[chunk], points[chunk])
                its_weights = weights[self.by_subject(slots)[chosen]].reshape(len(chosen), self.periods, 1, -1)
                with np.errstate(all="ignore"):
                    by_row = np.exp(log_hazards).reshape(len(chosen), self.periods, -1, point_count)
                    # Interpolation can turn a huge H negative at a far-out point.
                    hazards[chunk, place] = np.abs(its_weights @ by_row)[:, :, 0]
            if cause in self.backgrounds:
                hazards[:, place] += self.backgrounds[cause][subjects, :, None]
        return hazards

    def by_subject(self, rows: Any) -> Any:
        """Some of its arrays with all of a subject's periods side by side: (subjects, periods × R, …)."""

        def joined(array: Array) -> Array:
            units, row_count, *rest = array.shape
            return array.reshape(units // self.periods, self.periods * row_count, *rest)

        return map_leaves(joined, rows)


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
    timing = plan_rows(design.net, cohort, fitted.grid, spells_by_cause, resolution, tied=tied)

    rows = {}
    backgrounds = {}
    for cause in causes:
        nodes = timing.causes[cause]
        counts = np.bincount(unit[nodes.interval], minlength=len(units))
        filled = _with_stand_ins(counts, periods)
        its_rows, slots = gather(design, design.causes[cause], cohort, nodes, spells, counts=counts, units=filled)
        rows[cause] = its_rows, np.where(counts[:, None] > 0, slots, PADDING_SLOT)
        if design.causes[cause].formula.background:
            by_interval = expected_events(design, design.causes[cause], cohort, spells)
            backgrounds[cause] = np.bincount(unit, by_interval, minlength=len(units)).reshape(count, periods)
    return Exposure(fitted, periods, timing.source, rows, backgrounds)


def _with_stand_ins(counts: Array, periods: int) -> Array:
    """The units, with each one that has no rows replaced by the fullest of the same subject.

    A subject's groups are read from their first row, so their padding must not be another subject's.
    """
    by_subject = counts.reshape(-1, periods)
    period = np.where(by_subject > 0, np.arange(periods), by_subject.argmax(axis=1, keepdims=True))
    return (np.arange(len(by_subject))[:, None] * periods + period).ravel()
