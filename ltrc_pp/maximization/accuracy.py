"""Choosing the points and the rows: refine each until a finer choice would no longer move the estimates.

Errors and tolerances are in standard errors. See "Error control" in `docs/methods.md`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.follow_up import far_origin, follow_up_of
from ltrc_pp.design.path_knots import KNOT_COUNTS
from ltrc_pp.design.rows import Resolution
from ltrc_pp.errors import require_memory
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.points import Points, unadapted
from ltrc_pp.integration.rules import Rule, fewest_points, first_with, gauss_hermite, is_product, ladder
from ltrc_pp.integration.sobol import MOST_DIRECTIONS
from ltrc_pp.maximization.converge import Ascent
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.maximization.troubles import AbruptHazard, PointsHardlyHelp, RoughPath, SharpCurve, TooFewPoints, Trouble
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.models.subsample import is_large

# The error that is aimed at where points are cheap.
_FINE_TOLERANCE = 0.01
# The error that is aimed at elsewhere.
_COARSE_TOLERANCE = 0.05
# The share of the tolerance that is allowed to the rows of time, and again to the nodes of the curves' areas.
_SHARE_FOR_TIME = 0.3
# A fit that misses its tolerance has still converged, if its error is within this.
_HARMLESS_ERROR = 0.1
# An error beyond this must be seen to fall before dear rules are tried.
_LARGE_ERROR = 1.0
# Points with less error than this leave the estimates so near the maximum that the rows need no second check.
_SLIGHT_ERROR = 0.25
# How near the maximum the steps get under a fine tolerance.
_FINE_CLOSENESS = 1e-4

# A product rule with up to so many points per subject is cheap.
_CHEAP_POINTS = 100
# A rule with more points than this is dear.
_DEAR_POINTS = 800
# The Sobol points that a large cohort starts with. The bias of fewer would be many of its standard errors.
_POINTS_IF_LARGE = 64
# Below so many subjects, a finer start costs less than a refinement.
_SMALL_COHORT = 2000
# Moves between examinations get so many resolutions. Each doubles the work, and the last has 64 steps for one.
_RESOLUTIONS_OF_MOVES = 7

# How much a finer choice may change the log-likelihood: under a fine tolerance, per unit of a coarser one, and further
# for each subject.
_FINE_CHANGE = 0.01
_CHANGE_PER_TOLERANCE = 15
_CHANGE_PER_SUBJECT = 2e-5


@dataclass(frozen=True)
class Accuracy:
    """How finely a fit integrates: one of the ever finer rules for b, and one of the resolutions for time."""

    study: Study
    options: Options
    points: int  # a place in `rules.ladder`
    rows: int  # a place in `resolutions`
    coarser_error: float = np.inf  # that of the rule before this one
    rows_error: float | None = None  # if the rows have passed at a maximum that finer points hardly move

    @property
    def rule(self) -> Rule:
        """The rule for b, which may be the user's own."""
        structure = self.study.structure
        nodes = self.options.nodes
        if nodes is not None:
            effects = structure.dimensions
            memory = 8.0 * nodes**effects * (len(self.study.cohort) + 200 * effects)
            require_memory(memory, f"{nodes}^{effects} points per subject", "Leave `nodes` to be chosen by accuracy.")
            return gauss_hermite([nodes] * effects)
        return fewest_points(structure) if self.is_exact else ladder(structure)[self.points]

    @property
    def is_exact(self) -> bool:
        """Whether one point integrates over b without error, and is all that the steps need."""
        return self.study.structure.has_closed_form and self.options.nodes is None and self.options.method == "em"

    @cached_property
    def resolutions(self) -> tuple[Resolution, ...]:
        """The ever finer resolutions for time."""
        resolutions = self.study.resolutions(len(self.study.cohort), self.options.exact)
        return resolutions[:_RESOLUTIONS_OF_MOVES] if self.study.structure.panel else resolutions

    @property
    def finest_rows(self) -> int:
        """The place of the last of those."""
        return len(self.resolutions) - 1

    @property
    def resolution(self) -> Resolution:
        """The one that is in use."""
        return self.resolutions[min(self.rows, self.finest_rows)]

    @property
    def is_cheap(self) -> bool:
        """Whether there are so few points that more cost little."""
        is_small_product = is_product(self.study.structure) and len(self.rule) <= _CHEAP_POINTS
        return self.options.nodes is not None or self.is_exact or is_small_product

    @property
    def tolerance(self) -> float:
        """The integration error that is aimed at."""
        if self.options.tolerance:
            return self.options.tolerance
        return _FINE_TOLERANCE if self.is_cheap else _COARSE_TOLERANCE

    @property
    def closeness(self) -> float:
        """How near the maximum the steps must get."""
        if self.is_cheap and self.tolerance <= _FINE_TOLERANCE:
            return min(_FINE_CLOSENESS, self.tolerance / 10)
        return self.tolerance / 5

    def is_hopeless(self, error: float, finer: Rule) -> bool:
        """Whether the last refinement did so little for a large error that dearer ones are only tried on request.

        A smaller error will do if it has grown, and the trajectories are followed back to a far origin.
        """
        if self.options.tolerance or len(finer) <= _DEAR_POINTS:
            return False
        if error > max(_LARGE_ERROR, self.coarser_error / 2):
            return True
        if error > max(2 * _HARMLESS_ERROR, self.coarser_error):
            design = self.study.design
            return bool(far_origin(design, follow_up_of(design, self.study.cohort), self.study.truncation))
        return False


def first_accuracy(study: Study, options: Options) -> Accuracy:
    """Where the refinement starts."""
    structure = study.structure
    is_small = len(study.cohort) < _SMALL_COHORT
    rows_if_small = 0 if structure.panel else 1  # finer steps between examinations cost twice as much
    if is_small and not (structure.is_conjugate or is_product(structure)):
        return Accuracy(study, options, points=first_with(_CHEAP_POINTS + 1, ladder(structure)), rows=rows_if_small)
    if is_large(study) and not is_product(structure):
        return Accuracy(study, options, points=first_with(_POINTS_IF_LARGE, ladder(structure)), rows=0)
    if is_small:
        rows = 0 if study.design.sampled_paths else rows_if_small
        return Accuracy(study, options, points=1 if structure.dimensions <= 2 else 0, rows=rows)
    return Accuracy(study, options, points=0, rows=0)


class Discrepancy(NamedTuple):
    """How a finer likelihood differs from an ascent's, at the point where that has ended."""

    error: float  # the most by which it would move an estimate
    value: float  # its log-likelihood


def compare(finer: LogLikelihood, ascent: Ascent, tolerance: float) -> Discrepancy:
    """Turn the change in the gradient into a move of the estimates, by one Newton step.

    A large change in the log-likelihood counts as a move too, even if no estimate moves.
    """
    state = ascent.state
    value, gradient = finer(state.x)
    if not np.isfinite(value):
        return Discrepancy(np.inf, value)
    if tolerance <= _FINE_TOLERANCE:
        move = ascent.curvature.distance(gradient - state.gradient)  # this bounds the move of any function of θ
        allowed_change = _FINE_CHANGE
    else:
        move = _largest_move(finer.scaling, ascent, gradient - state.gradient)
        allowed_change = _CHANGE_PER_TOLERANCE * tolerance
    allowed_change += _CHANGE_PER_SUBJECT * len(finer.case)
    return Discrepancy(max(move, tolerance * abs(value - state.value) / allowed_change), value)


def _largest_move(scaling: Scaling, ascent: Ascent, gradient_change: Array) -> float:
    """The most standard errors by which any coefficient, family parameter or entry of Σ would move."""
    curvature = ascent.curvature
    gradients = scaling.gradients(ascent.state.x)
    standard_errors = np.sqrt(np.sum((gradients @ curvature.vectors) ** 2 / curvature.stiffness, axis=1))
    moves = gradients @ curvature.solve(gradient_change)[: scaling.size]
    return float(np.max(np.abs(moves) / standard_errors, initial=0))


class Refinement(NamedTuple):
    """What trying finer choices has shown."""

    accuracy: Accuracy
    likelihood: LogLikelihood  # under that accuracy
    error: float  # the largest that was measured
    value: float  # the log-likelihood under the finest points that were tried
    is_finer: bool = False  # whether some finer choice was taken, so that the ascent must go on
    trouble: Trouble | None = None
    caution: str = ""  # that the tolerance was missed, by too little to doubt the fit

    def taking(self, accuracy: Accuracy, likelihood: LogLikelihood) -> "Refinement":
        """With a finer choice."""
        return self._replace(accuracy=accuracy, likelihood=likelihood, is_finer=True)

    def having_measured(self, error: float) -> "Refinement":
        """With one more error taken into account."""
        return self._replace(error=max(error, self.error))


def refine(accuracy: Accuracy, ascent: Ascent) -> Refinement:
    """Try the next finer rows and the next finer points, and take each where it matters."""
    if accuracy.rows_error is None:
        refinement = refine_in_time(accuracy, ascent)
    else:
        refinement = Refinement(accuracy, ascent.likelihood, error=accuracy.rows_error, value=ascent.state.value)
    if accuracy.is_exact:
        return refinement
    if accuracy.options.nodes is not None:
        return _check_chosen_nodes(refinement, ascent)
    return refine_knots(_try_finer_points(refinement, ascent, accuracy), ascent)


def refine_knots(refinement: Refinement, ascent: Ascent) -> Refinement:
    """Once all else has passed, try twice the knots for any serial process that a hazard reads.

    b is then longer, so the trial has other points, and their error counts too. The most knots only serve as a check.
    """
    accuracy = refinement.accuracy
    finer_studies = _with_more_knots(accuracy.study)
    if not finer_studies or refinement.is_finer or refinement.trouble:
        return refinement
    study, *still_finer = finer_studies
    points = first_with(len(refinement.likelihood.rule), ladder(study.structure))
    finer = replace(accuracy, study=study, points=points, rows_error=None)
    scaling = replace(refinement.likelihood.scaling, structure=study.structure)
    trial = replace(refinement.likelihood.with_study(study), scaling=scaling).with_rule(finer.rule)
    trial = adapted(trial.with_points(_unadapted), ascent.state.x)

    # The error falls with the square of the knots' number, so the trial keeps a quarter of it.
    error = compare(trial, ascent, accuracy.tolerance).error * 4 / 3
    refinement = refinement.having_measured(error)
    if not error > accuracy.tolerance:
        return refinement
    if still_finer:
        return refinement.taking(finer, trial)
    if error > _HARMLESS_ERROR:
        return refinement._replace(trouble=RoughPath(error))
    return refinement._replace(caution=f"{RoughPath(error)}, where the tolerance is {accuracy.tolerance:g}")


def _with_more_knots(study: Study) -> list[Study]:
    """The study with ever more knots, as far as there are points for; none if no hazard reads a process."""
    if not study.design.sampled_paths:
        return []
    finer = [study.with_knots(count) for count in KNOT_COUNTS if count > study.design.sampling.knots]
    return [study for study in finer if study.structure.dimensions <= MOST_DIRECTIONS]


def _unadapted(shard: Objective) -> Points:
    return unadapted(len(shard.signed), shard.rule)


def refine_in_time(accuracy: Accuracy, ascent: Ascent) -> Refinement:
    """The same for the sums over time alone: the rows, and the nodes of any curves' areas."""
    refinement = Refinement(accuracy, ascent.likelihood, error=0.0, value=ascent.state.value)
    if not all(ascent.likelihood.on_shards(_has_exact_rows)):
        refinement = _try_finer_rows(refinement, ascent)
    if accuracy.study.design.finer_area_parts:
        refinement = _try_finer_areas(refinement, ascent)
    return refinement


def _has_exact_rows(shard: Objective) -> bool:
    return shard.layout.is_exact


def _try_finer_rows(refinement: Refinement, ascent: Ascent) -> Refinement:
    """Try the next resolution. The finest only serves to check the one before it."""
    accuracy = refinement.accuracy
    allowed = _SHARE_FOR_TIME * accuracy.tolerance
    finer = replace(accuracy, rows=min(accuracy.rows + 1, accuracy.finest_rows))
    trial = ascent.likelihood.with_rows(accuracy.study, finer.resolution)
    error = compare(trial, ascent, allowed).error
    refinement = refinement.having_measured(error)
    if not error > allowed:
        return refinement
    if finer.rows == accuracy.finest_rows:
        return refinement._replace(trouble=AbruptHazard())
    return refinement.taking(finer, trial)


def _try_finer_areas(refinement: Refinement, ascent: Ascent) -> Refinement:
    """Try twice the nodes for the curves' areas."""
    accuracy = refinement.accuracy
    allowed = _SHARE_FOR_TIME * accuracy.tolerance
    parts, *still_finer_parts = accuracy.study.design.finer_area_parts
    study = accuracy.study.with_area_parts(parts)
    trial = ascent.likelihood.with_study(study)
    error = compare(trial, ascent, allowed).error
    refinement = refinement.having_measured(error)
    if not error > allowed:
        return refinement
    if not still_finer_parts:
        return refinement._replace(trouble=SharpCurve())
    if refinement.is_finer:  # the trial lacks the finer rows
        trial = refinement.likelihood.with_study(study)
    return refinement.taking(replace(accuracy, study=study), trial)


def _try_finer_points(refinement: Refinement, ascent: Ascent, accuracy: Accuracy) -> Refinement:
    """Try a finer rule than that of the ascent's `accuracy`. The finest only serves to check the one before it."""
    structure = accuracy.study.structure
    rules = ladder(structure)
    finest = len(rules) - 1
    tolerance = accuracy.tolerance
    # Doubling Sobol points gains so little that it would say more about the finer rule than about this one.
    stride = 1 if is_product(structure) else 2
    tried = min(accuracy.points + stride, finest)
    error, value = compare(ascent.likelihood.with_rule(rules[tried]), ascent, tolerance)
    have_rows_passed = not (refinement.is_finer or refinement.trouble or ascent.trouble)
    rows_error = refinement.error if have_rows_passed and error < _SLIGHT_ERROR else None
    refinement = refinement.having_measured(error)
    if not accuracy.is_cheap:
        refinement = refinement._replace(value=value)

    if not error > tolerance:
        return refinement
    if accuracy.points + 1 >= finest:
        if error > _HARMLESS_ERROR:
            return refinement._replace(trouble=TooFewPoints(error))
        return refinement._replace(caution=f"{TooFewPoints(error)}, where the tolerance is {tolerance:g}")
    if accuracy.is_hopeless(error, rules[tried]):
        trouble = PointsHardlyHelp(error, tolerance)
        return Refinement(accuracy, ascent.likelihood, error=refinement.error, value=refinement.value, trouble=trouble)
    chosen = min(tried, finest - 1) if error > 2 * tolerance else accuracy.points + 1
    finer = replace(refinement.accuracy, points=chosen, coarser_error=error, rows_error=rows_error)
    return refinement.taking(finer, refinement.likelihood.with_rule(finer.rule))


def _check_chosen_nodes(refinement: Refinement, ascent: Ascent) -> Refinement:
    """Measure the error of the user's own rule against one with twice the points. It is kept whatever that is."""
    options = refinement.accuracy.options
    tolerance = options.tolerance or _HARMLESS_ERROR
    points = len(ascent.likelihood.rule)
    rules = ladder(refinement.accuracy.study.structure)
    finer = next((rule for rule in rules if len(rule) >= 2 * points), rules[-1])
    error = 0.0
    if len(finer) > points:
        error = compare(ascent.likelihood.with_rule(finer), ascent, tolerance).error
    refinement = refinement.having_measured(error)
    if not error > tolerance:
        return refinement
    caution = f"more points than nodes={options.nodes} gives would move the estimates by {error:.2g} standard errors"
    return refinement._replace(caution=caution)
