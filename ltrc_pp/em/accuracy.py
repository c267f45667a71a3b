"""Choosing the points and the rows: refine each until a finer choice would no longer move the estimates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltrc_pp.design import rows
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.rows import Resolution
from ltrc_pp.em.estimate import Options
from ltrc_pp.em.newton import Curvature, State
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.points import PRODUCT_LIMIT, Rule, gauss_hermite, ladder
from ltrc_pp.errors import require_memory
from ltrc_pp.models.study import Study

_ROWS_TOLERANCE = 0.003  # standard errors
_POINTS_TOLERANCE = 0.01
_SOBOL_TOLERANCE = 0.04
_SMALL = 2000  # subjects; below this a finer start costs less than a refinement


@dataclass(frozen=True)
class Accuracy:
    """A rung on the ladder of rules and one on the ladder of resolutions."""

    study: Study
    options: Options
    effects: int
    points: int
    rows: int

    @property
    def rule(self) -> Rule:
        """The rule on this rung, or the user's own."""
        if (nodes := self.options.nodes) is not None:
            size = 8.0 * nodes**self.effects * (len(self.study.cohort) + 200 * self.effects)
            require_memory(
                size, f"{nodes}^{self.effects} points per subject", "Leave `nodes` to be chosen by accuracy."
            )
            return gauss_hermite([nodes] * self.effects)
        return ladder(self.effects)[self.points]

    @cached_property
    def resolution(self) -> Resolution:
        """The resolution on this rung. Jumps that the formulas hide are summed exactly, while that is affordable."""
        if self.study.sums_exactly(len(self.study.cohort)) or (self.options.exact and self.study.design.is_step):
            return rows.EXACT
        return rows.LADDER[self.rows]


def first_accuracy(study: Study, options: Options, effects: int) -> Accuracy:
    """Where the refinement starts."""
    small = len(study.cohort) < _SMALL
    return Accuracy(study, options, effects, int(small and effects <= 2), int(small))


def refine(
    accuracy: Accuracy, objective: Objective, state: State, curvature: Curvature, points: bool = True
) -> tuple[Accuracy, Objective, float, str]:
    """Try one rung up on each ladder, and climb where it matters.

    Returns the accuracy and the objective to go on with, which is the same object if nothing had to change, the error
    in standard errors, and any trouble.
    """
    errors, trouble, result = [0.0], "", objective
    if accuracy.resolution != rows.EXACT and not _is_exact(objective.layout):
        finer = replace(accuracy, rows=min(accuracy.rows + 1, len(rows.LADDER) - 1))
        trial = replace(objective, layout=accuracy.study.layout(finer.resolution))
        errors.append(distance_to(trial, state, curvature, _ROWS_TOLERANCE))
        if errors[-1] > _ROWS_TOLERANCE and finer.rows == len(rows.LADDER) - 1:
            trouble = "the hazard changes too abruptly in time for its sums to be accurate (try sums='exact')"
        elif errors[-1] > _ROWS_TOLERANCE:
            accuracy, result = finer, trial
    if points and accuracy.options.nodes is None:
        tolerance = _POINTS_TOLERANCE if accuracy.effects <= PRODUCT_LIMIT else _SOBOL_TOLERANCE
        finer = replace(accuracy, points=accuracy.points + 1)
        errors.append(distance_to(objective.with_rule(finer.rule), state, curvature, tolerance))
        if errors[-1] > tolerance and finer.points + 1 < len(ladder(accuracy.effects)):
            accuracy, result = finer, result.with_rule(finer.rule)
        elif errors[-1] > 0.1:
            trouble = f"more points for the random effects still move the estimates by {errors[-1]:.2g} standard errors"
    return accuracy, result, max(errors), trouble


def _is_exact(layout: Layout) -> bool:
    return not isinstance(layout.source, np.ndarray) and not len(layout.source.first)


def distance_to(finer: Objective, state: State, curvature: Curvature, tolerance: float) -> float:
    """How far a finer objective's maximum is; above the tolerance too if only its log-likelihood differs much."""
    value, gradient = finer(state.x)
    if not np.isfinite(value):
        return np.inf
    allowed = max(0.01, tolerance) + 2e-5 * len(finer.case)
    return max(curvature.distance(gradient - state.gradient), tolerance * abs(value - state.value) / allowed)
