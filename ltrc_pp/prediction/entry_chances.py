"""The chance of entry given b, on which the conditional likelihood conditions, and so a drawn cohort must too."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.panel_rows import plan_panel_rows
from ltrc_pp.design.rows import Resolution
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, passages_at
from ltrc_pp.prediction.drawn_hazards import hazards_at
from ltrc_pp.prediction.hazards import exposure_to


class SurvivalToEntry:
    """The chance of having none of the events that would have kept someone out, over the intervals `before` entry.

    It leaves out any background, which is the same at every b.
    """

    def __init__(self, fitted: FittedModel, cohort: Cohort, before: Spells, resolution: Resolution) -> None:
        self.exposures = [
            exposure_to(fitted.net, cohort, cause, before, ill=False, resolution=resolution)
            for cause in fitted.design.formulas.diagram.barring
        ]

    def log_chances(self, x: Array, intervals: Array, effects: Array) -> Array:
        """Those of some intervals, at b (intervals, q, Q): (intervals, Q)."""
        hazards = [hazards_at(exposure, x, exposure.weights(x), intervals, effects) for exposure in self.exposures]
        return -np.sum(hazards, axis=0)


class FirstStateAtEntry:
    """The chance of being in the first state at entry, whatever moves there were over the intervals `before` it."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, before: Spells, resolution: Resolution) -> None:
        seen = cohort.seen_states
        assert seen is not None
        self.fitted = fitted
        at_entry = replace(
            cohort, spells=replace(cohort.spells, stop=cohort.entry), seen_states=seen.select(seen.is_first)
        )
        steps = plan_panel_rows(
            fitted.design, at_entry, fitted.grid, before=before, denominators=False, resolution=resolution, alike=1
        )
        self.panel = steps.panel(before.subject)

    def log_chances(self, x: Array, intervals: Array, effects: Array) -> Array:
        """Those of some intervals, at b (intervals, q, Q): (intervals, Q)."""
        fitted = self.fitted
        passages = passages_at(fitted.structure, fitted.theta_at(x), take(self.panel, intervals), *as_points(effects))
        return np.concatenate([passage.log_likelihood for passage in passages])
