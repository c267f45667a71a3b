"""Starting values and coordinates from a fit of the markers alone, and the way from starting values to a first x."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import has_many_parameters
from ltrc_pp.ascent.newton import measure_curvature
from ltrc_pp.em.steps import breslow_jumps
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import gauss_hermite, ladder
from ltrc_pp.maximization.approach import approach, run_em
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.maximization.rounds import RoughAscentSettings, RoundLimits, ascend_roughly
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.parameters.base import FirstLook
from ltrc_pp.models.scaling import Scaling, make_scaling
from ltrc_pp.models.starts.first_look import even_shares, first_look, with_features
from ltrc_pp.models.study import Study

# The least variance that a first x has along any axis of the whitened Σ, since one of zero would never move.
# For values that are only a guess:
COLD_FLOOR = 1e-3
# For those of a maximum under other weights, or of one that the search for latent classes has met:
REFIT_FLOOR = 1e-4
# For those that the user gives, or that only remain to be finished:
WARM_FLOOR = 1e-6

# A log-jump so small that surviving says nothing about b.
_NO_JUMP = np.log(1e-30)
# The least jump whose logarithm is taken.
_LEAST_JUMP = 1e-300

# The random effects' first SD, as a share of their marker's spread.
_FIRST_SD = 0.7
# A small linear mixed model is fitted by Newton steps, to a tenth of a standard error. It has no points to place.
_FOR_SMALL_MIXED_MODEL = RoughAscentSettings(
    limits=RoundLimits(tolerance=0.1, steps=15, longest_step=4.0),
    rounds=12,
    curvature=lambda likelihood, state: measure_curvature(likelihood, state, likelihood.deaths),
    prepare=lambda likelihood, x: (likelihood, x),
)
# Any other model takes runs of EM. The SQUAREM cycles in each, and a limit on its iterations that they never meet.
_EM_CYCLES = 2
_EM_ITERATIONS = 300
# The quasi-Newton steps that follow in a careful fit.
_APPROACH_STEPS = 15

# Takes a likelihood and an x, and gives both further up.
_Ascend = Callable[[Objective, Array], tuple[Objective, Array]]


class WarmStart(NamedTuple):
    """Where a fit is told to start."""

    theta_given: Callable[[Array], Array]  # takes the default θ, and returns the one to start from
    log_jumps: Array | None = None  # at a level of zero, if they are known


class StartingValues(NamedTuple):
    """θ in the user's units, and what else it takes to make a first x of it."""

    theta: Array
    variance_floor: float
    prior: LogPrior | None = None  # whose support the first x must be inside
    log_jumps: Array | None = None  # as x holds them, if they are known

    def scaled(self, scaling: Scaling) -> Array:
        """θ in the optimizer's coordinates, away from a singular Σ and from what a prior rules out."""
        if self.prior is None:
            return scaling.scaled(self.theta, self.variance_floor)
        regular_theta = scaling.theta(scaling.scaled(self.theta, COLD_FLOOR))
        return scaling.scaled(self.prior.inside(regular_theta))

    def first_point(self, likelihood: LogLikelihood) -> Array:
        """The x to start from: those scaled parameters, and then the log-jumps, which are Breslow's unless known."""
        scaled = self.scaled(likelihood.scaling)
        if self.log_jumps is None:
            return with_jumps(likelihood, scaled)
        return np.append(scaled, self.log_jumps)


def with_jumps(likelihood: LogLikelihood, scaled: Array) -> Array:
    """Add Breslow's jumps to scaled parameters, as if surviving told nothing about b.

    Under the conditional likelihood a small risk set's sum can be negative. Its jump is then taken from its neighbours.
    """
    without_hazard = np.append(scaled, np.full(likelihood.layout.jumps, _NO_JUMP))
    log_jumps = with_better_jumps(likelihood, without_hazard)[len(scaled) :]
    lacking = np.flatnonzero(np.isclose(log_jumps, _NO_JUMP))
    estimated = np.flatnonzero(log_jumps > _NO_JUMP + 1)
    if len(estimated):
        log_jumps[lacking] = np.interp(lacking, estimated, log_jumps[estimated])
    return np.append(scaled, log_jumps)


def with_better_jumps(likelihood: LogLikelihood, x: Array) -> Array:
    """x after EM's step in the jumps alone. By Fisher's identity the risk sets' sums are derivatives in them."""
    if not likelihood.layout.jumps:
        return x
    old_jumps = likelihood.jumps(x)
    _, by_jump = likelihood.total(Objective.jump_sums, likelihood.scaling.theta(x), old_jumps)
    jumps = breslow_jumps(likelihood.deaths, risk=-by_jump, old_jumps=old_jumps)
    return np.append(x[: likelihood.scaling.size], np.log(np.maximum(jumps, _LEAST_JUMP)))


def first_guess(study: Study, threads: int) -> tuple[Scaling, Array]:
    """Coordinates for the joint fit, and a θ with the markers' own fit and no effect on any hazard.

    The joint fit goes over the same ground, so that fit is rough unless it has a say in which maximum is reached.
    """
    look = first_look(study)
    structure = study.structure
    is_straight = structure.classes == 1 and all(marker.shape.is_plain for marker in structure.markers)
    theta, effects = _markers_alone(study, threads, look, _after_em if is_straight else _near_maximum)
    scaling = make_scaling(structure, with_features(study, look, theta, effects))
    for place in structure.places.factors:
        theta[place] = scaling.origin[place]
    return scaling, theta


def markers_alone(study: Study, threads: int) -> tuple[Array, Array]:
    """The θ of a careful fit of that kind, and the posterior means of the markers' random effects."""
    return _markers_alone(study, threads, first_look(study), _near_maximum)


def _markers_alone(study: Study, threads: int, look: FirstLook, ascend: _Ascend) -> tuple[Array, Array]:
    """Those means are in the augmented cohort."""
    structure = study.structure
    without_hazards = structure.markers_alone(study.design)
    subjects = len(study.cohort.augmented)
    if study.design.formulas.measured:
        scaling = make_scaling(without_hazards, look)
        objective, x = _fit_markers(study, scaling, threads, ascend)
        theta = scaling.theta(x)
        effects = objective.posterior_means(x)
    elif structure.markers:
        theta = _first_theta(make_scaling(without_hazards, look))
        effects = np.zeros((subjects, without_hazards.dimensions))
    else:
        theta = np.concatenate([np.empty(0), *(start.entries for start in look.of_curves)])
        effects = np.empty((subjects, 0))
    return structure.with_no_hazard(without_hazards.unpack(theta), look), effects


def _first_theta(scaling: Scaling) -> Array:
    """The origin of the coordinates, with each marker's variance shared evenly among its random effects."""
    theta = scaling.origin.copy()
    theta[scaling.structure.places.factor] = (scaling.mixing * _FIRST_SD * even_shares(scaling.structure)).ravel()
    return theta


def _fit_markers(study: Study, scaling: Scaling, threads: int, ascend: _Ascend) -> tuple[Objective, Array]:
    """The likelihood of a mixed model for the markers, and an x near its maximum."""
    if study.design.sampled_paths and study.design.sampling.knots > 1:
        # That maximum does not depend on the knots of a process, each of which makes every step dearer.
        coarse = study.with_knots(1)
        coarse_scaling = replace(scaling, structure=coarse.structure.markers_alone(coarse.design))
        _, x = _fit_markers(coarse, coarse_scaling, threads, ascend)
        return adapted(_mixed_model(study, scaling, threads), x), x

    objective = _mixed_model(study, scaling, threads)
    x = scaling.scaled(_first_theta(scaling))
    if scaling.structure.is_gaussian and not has_many_parameters(scaling.size):
        return objective, ascend_roughly(objective, x, _FOR_SMALL_MIXED_MODEL).x
    return ascend(objective, x)


def _mixed_model(study: Study, scaling: Scaling, threads: int) -> Objective:
    structure = scaling.structure
    case = study.cohort.augmented.weights / study.cohort.weights.mean()
    rule = gauss_hermite([1] * structure.dimensions) if structure.is_gaussian else ladder(structure)[0]
    return Objective(study.marker_layout(structure), scaling, case, unadapted(len(case), rule), threads=threads)


def _after_em(objective: Objective, x: Array) -> tuple[Objective, Array]:
    """One run of EM, with the points placed for its start."""
    objective = adapted(objective, x)
    return objective, run_em(objective, x, Log(_EM_ITERATIONS), cycles=_EM_CYCLES)


def _near_maximum(objective: Objective, x: Array) -> tuple[Objective, Array]:
    """Two such runs, and then quasi-Newton steps."""
    objective, x = _after_em(*_after_em(objective, x))
    return approach(objective, x, Log(_APPROACH_STEPS))
