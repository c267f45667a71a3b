"""Choosing the points and the rows: refine each until a finer choice would no longer move the estimates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.ascent.subsample import is_large
from ltrc_pp.design.follow_up import far_origin, follow_up_of
from ltrc_pp.design.rows import Resolution
from ltrc_pp.errors import require_memory
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.rules import Rule, fewest_points, gauss_hermite, is_product, ladder
from ltrc_pp.maximization.converge import TOLERANCE, Ascent
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.study import Study

_FINE, _COARSE = 0.01, 0.05  # standard errors: what is aimed at where points are cheap, and elsewhere
_HARMLESS = 0.1  # standard errors, beyond which a fit that misses its tolerance has not converged
_CHEAP = 100  # points per subject
_DEAR, _FAR_OFF = 800, 1.0  # points, and standard errors, beyond which more points must be seen to help
_SMALL = 2000  # subjects; below this a finer start costs less than a refinement


@dataclass(frozen=True)
class Accuracy:
    """How finely a fit integrates: one of the ever finer rules for b, and one of the resolutions for time."""

    study: Study
    options: Options
    points: int  # a place in `rules.ladder`
    rows: int  # a place in `resolutions`
    coarser_error: float = np.inf  # that of the rule before this one, in standard errors

    @property
    def rule(self) -> Rule:
        """The rule for b, which may be the user's own."""
        if (nodes := self.options.nodes) is not None:
            effects = self.study.structure.effects
            size = 8.0 * nodes**effects * (len(self.study.cohort) + 200 * effects)
            require_memory(size, f"{nodes}^{effects} points per subject", "Leave `nodes` to be chosen by accuracy.")
            return gauss_hermite([nodes] * effects)
        structure = self.study.structure
        return fewest_points(structure) if self.is_exact else ladder(structure)[self.points]

    @property
    def is_exact(self) -> bool:
        """Whether one point integrates over b without error, and is all that the steps need."""
        return self.study.structure.has_closed_form and self.options.nodes is None and self.options.method == "em"

    @cached_property
    def resolutions(self) -> tuple[Resolution, ...]:
        """The ever finer resolutions for time."""
        return self.study.resolutions(len(self.study.cohort), self.options.exact)

    @property
    def resolution(self) -> Resolution:
        """The one that is in use."""
        return self.resolutions[min(self.rows, len(self.resolutions) - 1)]

    @property
    def is_cheap(self) -> bool:
        """Whether there are so few points that more cost little."""
        is_small = is_product(self.study.structure) and len(self.rule) <= _CHEAP
        return self.options.nodes is not None or self.is_exact or is_small

    @property
    def tolerance(self) -> float:
        """The integration error that is aimed at, in standard errors."""
        return self.options.tolerance or (_FINE if self.is_cheap else _COARSE)

    def is_hopeless(self, error: float, finer: Rule) -> bool:
        """Whether the last refinement did so little for a large error that dearer ones are only tried on request.

        A smaller error will do if it has grown, and the trajectories are followed back to a far origin.
        """
        if self.options.tolerance or len(finer) <= _DEAR:
            return False
        if error > max(_FAR_OFF, self.coarser_error / 2):
            return True
        if not error > max(2 * _HARMLESS, self.coarser_error):
            return False
        design, cohort = self.study.design, self.study.cohort
        return bool(far_origin(design, follow_up_of(design, cohort), self.study.truncation))

    @property
    def closeness(self) -> float:
        """How near the maximum the steps must get, in standard errors."""
        return min(TOLERANCE, self.tolerance / 10) if self.is_cheap and self.tolerance <= _FINE else self.tolerance / 5


class Refinement(NamedTuple):
    """What trying finer choices has shown."""

    accuracy: Accuracy
    objective: LogLikelihood  # the same object if nothing had to change
    error: float  # in standard errors
    value: float  # the log-likelihood under the finest points that were tried
    trouble: str
    caution: str = ""  # that the tolerance was missed, by too little to doubt the fit


def first_accuracy(study: Study, options: Options) -> Accuracy:
    """Where the refinement starts."""
    small, structure = len(study.cohort) < _SMALL, study.structure

    def first_with(points: int) -> int:
        return next(place for place, rule in enumerate(ladder(structure)) if len(rule) >= points)

    if small and not (structure.is_conjugate or is_product(structure)):
        return Accuracy(study, options, first_with(_CHEAP + 1), 1)
    if is_large(study) and not is_product(structure):  # the bias of fewer would be many of its standard errors
        return Accuracy(study, options, first_with(64), 0)
    return Accuracy(study, options, int(small and structure.effects <= 2), int(small))


def refine(accuracy: Accuracy, ascent: Ascent, points: bool = True) -> Refinement:
    """Try the next finer rows and the next finer points, and take each where it matters."""
    objective, tolerance, rules = ascent.objective, accuracy.tolerance, ladder(accuracy.study.structure)
    result = Refinement(accuracy, objective, 0.0, ascent.state.value, "")
    if not all(objective.each(_is_exact)):
        finer = replace(accuracy, rows=min(accuracy.rows + 1, finest := len(accuracy.resolutions) - 1))
        trial = objective.with_rows(accuracy.study, finer.resolution)
        result = result._replace(error=compare(trial, ascent, 0.3 * tolerance)[0])
        if result.error > 0.3 * tolerance and finer.rows == finest:
            result = result._replace(
                trouble="the hazard changes too abruptly in time for its sums to be accurate (try sums='exact')"
            )
        elif result.error > 0.3 * tolerance:
            result = result._replace(accuracy=finer, objective=trial)
    if accuracy.study.design.finer_area_parts:
        result = _with_finer_areas(result, ascent)
    if not points or accuracy.is_exact:
        return result
    if accuracy.options.nodes is not None:
        return _with_chosen_nodes(result, ascent)
    # Doubling Sobol points gains so little that it would say more about the finer rule than about this one.
    place = min(accuracy.points + (1 if is_product(accuracy.study.structure) else 2), len(rules) - 1)
    error, value = compare(objective.with_rule(rules[place]), ascent, tolerance)
    result = result._replace(error=max(error, result.error), value=result.value if accuracy.is_cheap else value)
    moved = f"more points for the random effects still move the estimates by {error:.2g} standard errors"
    if error > tolerance and accuracy.points + 2 < len(rules):
        if accuracy.is_hopeless(error, rules[place]):
            going_on = f"the last refinement hardly helped (tolerance={tolerance:g} would try finer rules, slowly)"
            return Refinement(accuracy, objective, result.error, result.value, f"{moved}, and {going_on}")
        chosen = min(place, len(rules) - 2) if error > 2 * tolerance else accuracy.points + 1
        finer = replace(result.accuracy, points=chosen, coarser_error=error)
        return result._replace(accuracy=finer, objective=result.objective.with_rule(finer.rule))
    if error > max(_HARMLESS, tolerance):
        return result._replace(trouble=moved)
    if error > tolerance:
        return result._replace(caution=f"{moved}, where the tolerance is {tolerance:g}")
    return result


def _with_finer_areas(result: Refinement, ascent: Ascent) -> Refinement:
    """Try twice the nodes for the curves' areas, and take them if that matters."""
    accuracy = result.accuracy
    parts, *still_finer = accuracy.study.design.finer_area_parts
    study = accuracy.study.with_area_parts(parts)
    allowed = 0.3 * accuracy.tolerance  # as for the rows
    trial = ascent.objective.with_study(study)
    error = compare(trial, ascent, allowed)[0]
    result = result._replace(error=max(error, result.error))
    if not error > allowed:
        return result
    if not still_finer:
        return result._replace(trouble="a curve turns too sharply for its area to be accurate (give area() a `window`)")
    if result.objective is not ascent.objective:
        trial = result.objective.with_study(study)
    return result._replace(accuracy=replace(accuracy, study=study), objective=trial)


def _with_chosen_nodes(result: Refinement, ascent: Ascent) -> Refinement:
    """Measure the error of the user's own rule, which is kept whatever that is."""
    accuracy, objective = result.accuracy, ascent.objective
    rules, tolerance = ladder(accuracy.study.structure), accuracy.options.tolerance or _HARMLESS
    finer = next((rule for rule in rules if len(rule) >= 2 * len(objective.rule)), rules[-1])
    error = compare(objective.with_rule(finer), ascent, tolerance)[0] if len(finer) > len(objective.rule) else 0.0
    moved = (
        f"more points than nodes={accuracy.options.nodes} gives would move the estimates by {error:.2g} standard errors"
    )
    return result._replace(error=max(error, result.error), caution=moved if error > tolerance else "")


def _is_exact(shard: Objective) -> bool:
    return shard.layout.is_exact


def compare(finer: LogLikelihood, ascent: Ascent, tolerance: float) -> tuple[float, float]:
    """The most standard errors by which a finer objective would move an estimate, and its log-likelihood.

    A large change in the log-likelihood counts as a move too, even if no estimate moves.
    """
    state, curvature = ascent.state, ascent.curvature
    value, gradient = finer(state.x)
    if not np.isfinite(value):
        return np.inf, value
    allowed = (_FINE if tolerance <= _FINE else 15 * tolerance) + 2e-5 * len(finer.case)
    if tolerance <= _FINE:  # this bounds the move of any function of the estimates
        move = curvature.distance(gradient - state.gradient)
    else:
        gradients = finer.scaling.gradients(state.x)
        errors = np.sqrt(np.sum((gradients @ curvature.vectors) ** 2 / curvature.stiffness, axis=1))
        move = float(
            np.max(
                np.abs(gradients @ curvature.solve(gradient - state.gradient)[: gradients.shape[1]]) / errors, initial=0
            )
        )
    return max(move, tolerance * abs(value - state.value) / allowed), value
