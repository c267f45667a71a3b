"""The chance of each state at the landmark, given b and the examinations: the likelihood's own forward recursion."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.design.panel_rows import PanelRows, plan_panel_rows
from ltrc_pp.design.rows import Resolution
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import passages_at
from ltrc_pp.prediction.conditioning import Conditioning

# A landmark that is so many spans of follow-up after the last examination is on another clock.
_FAR_SPANS = 10


def steps_of(fitted: FittedModel, cohort: Cohort, resolution: Resolution) -> PanelRows:
    """The steps from each subject's first examination to their exit."""
    no_spells = cohort.spells.select(np.empty(0, int))
    return plan_panel_rows(
        fitted.design, cohort, fitted.grid, before=no_spells, denominators=False, resolution=resolution, alike=1
    )


class Filter:
    """Some subjects' examinations up to their exit, which is the landmark."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, resolution: Resolution) -> None:
        assert cohort.seen_states is not None
        self.fitted = fitted
        _require_near_landmarks(fitted, cohort, cohort.seen_states)
        recent = _since_last_certain(fitted.design.formulas.diagram, cohort.seen_states)
        steps = steps_of(fitted, replace(cohort, seen_states=recent), resolution)
        self.panel = steps.panel(np.arange(len(cohort)))
        self.rows = max(int(steps.sizes.max()), 1)  # of the subject who has most

    def chances(self, subjects: Array, given: Conditioning) -> Array:
        """(states, n, Q)."""
        by_subject = given.evaluated(self.fitted, self._chances_at, subjects, rows=self.rows)
        return by_subject.swapaxes(0, 1)

    def _chances_at(self, theta: Array, subjects: Array, frame: Array, points: Array) -> Array:
        """(n, states, Q)."""
        passages = passages_at(self.fitted.structure, theta, take(self.panel, subjects), frame, points)
        by_chain = np.hstack([passage.chances[-1] for passage in passages])
        return by_chain.reshape(len(by_chain), len(subjects), -1).swapaxes(0, 1)


def _require_near_landmarks(fitted: FittedModel, cohort: Cohort, seen: SeenStates) -> None:
    span = fitted.design.time_scale
    is_far = cohort.exit - seen.time[seen.is_last] > _FAR_SPANS * span
    if is_far.any():
        raise DataError(
            f"The landmark of ids {some(cohort.ids[is_far])} is over {_FAR_SPANS} times as long after their last "
            f"examination as all of the fit's follow-up, which spans {span:g}. Put both on the clock of the fit."
        )


def is_in_doubt(diagram: StateDiagram, cohort: Cohort) -> bool:
    """Whether anyone's state at the landmark is other than that of an examination which leaves no doubt."""
    if cohort.seen_states is None:
        return False
    recent = _since_last_certain(diagram, cohort.seen_states)
    return bool((recent.time[recent.is_first] < cohort.exit).any())


def _since_last_certain(diagram: StateDiagram, seen: SeenStates) -> SeenStates:
    """From each subject's last examination that shows a true state. Given b and that state, the past says nothing."""
    mistaken_for = [read for _, read in diagram.mistakes]
    is_certain = seen.is_first | ((seen.code < len(diagram.recorded)) & ~np.isin(seen.code, mistaken_for))
    row = np.arange(len(seen.code))
    last_certain = np.maximum.accumulate(np.where(is_certain, row, 0))[seen.is_last]
    return seen.select(row >= last_certain[seen.subject])
