"""Starting values and coordinates, from a fit of the markers alone."""

from itertools import islice

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import FEW
from ltrc_pp.ascent.newton import ascend, evaluate, measure_curvature
from ltrc_pp.em.steps import breslow
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import gauss_hermite, ladder
from ltrc_pp.maximization.converge import approach, run_em
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.models.parameters.base import FirstLook
from ltrc_pp.models.scaling import Scaling, make_scaling
from ltrc_pp.models.starts.first_look import even_shares, first_look, with_features
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study

_START_STEPS = 15
_NO_JUMP = np.log(1e-30)


def first_guess(study: Study, threads: int) -> tuple[Scaling, Array]:
    """Coordinates for the joint fit, and a θ with the markers' own fit and no effect on any hazard."""
    theta, effects = markers_alone(study, threads, look := first_look(study))
    return make_scaling(study.structure, with_features(study, look, theta, effects)), theta


def markers_alone(study: Study, threads: int, look: FirstLook | None = None) -> tuple[Array, Array]:
    """That θ, and the posterior means of the markers' random effects in the augmented cohort."""
    structure, look, count = study.structure, look or first_look(study), len(study.cohort.augmented)
    alone, theta, effects = structure.markers_alone(study.design), np.empty(0), np.empty((count, 0))
    if study.design.formulas.measured:
        objective, x = _fit_markers(study, alone, look, threads)
        theta, effects = objective.scaling.theta(x), objective.posterior_means(x)
    elif structure.markers:
        theta, effects = _first_theta(make_scaling(alone, look)), np.zeros((count, alone.effects))
    return structure.with_no_hazard(alone.unpack(theta), look), effects


def _first_theta(scaling: Scaling) -> Array:
    theta = scaling.origin.copy()
    theta[scaling.structure.places.factor] = (scaling.mixing * 0.7 * even_shares(scaling.structure)).ravel()
    return theta


def with_jumps(objective: LogLikelihood, scaled: Array) -> Array:
    """Add Breslow's jumps to scaled parameters, as if surviving told nothing about b.

    Under the conditional likelihood a small risk set's sum can be negative. Its jump is then taken from its neighbours.
    """
    x = with_better_jumps(objective, np.append(scaled, np.full(objective.layout.jumps, _NO_JUMP)))
    log_jumps = x[len(scaled) :]
    lacking, found = np.isclose(log_jumps, _NO_JUMP), (log_jumps > _NO_JUMP + 1)
    if found.any():
        log_jumps[lacking] = np.interp(np.flatnonzero(lacking), np.flatnonzero(found), log_jumps[found])
    return x


def with_better_jumps(objective: LogLikelihood, x: Array) -> Array:
    """x after EM's step in the jumps alone. By Fisher's identity the risk sets' sums are derivatives in them."""
    if not objective.layout.jumps:
        return x
    risk = -objective.total(Objective.jump_sums, objective.scaling.theta(x), jumps := objective.jumps(x))[1]
    return np.append(x[: objective.scaling.size], np.log(np.maximum(breslow(objective.deaths, risk, jumps), 1e-300)))


def _fit_markers(study: Study, structure: Structure, look: FirstLook, threads: int) -> tuple[Objective, Array]:
    case = study.cohort.augmented.weights / study.cohort.weights.mean()
    scaling = make_scaling(structure, look)
    theta = _first_theta(scaling)
    closed_form = structure.is_gaussian
    rule = gauss_hermite([1] * structure.effects) if closed_form else ladder(structure)[0]
    objective = Objective(study.marker_layout(structure), scaling, case, unadapted(len(case), rule), threads)
    x = scaling.scaled(theta)
    if scaling.size > FEW or not closed_form:
        for _ in range(2):
            objective = objective if closed_form else adapted(objective, x)
            x = run_em(objective, x, Log(300), cycles=2)
        return approach(objective, x, Log(_START_STEPS), few=0)
    for _ in range(12):
        state = evaluate(objective, x)
        curvature = measure_curvature(objective, state, objective.deaths)
        states = [state, *islice(ascend(objective, state, curvature, 0.1), 15)]
        x = states[-1].x
        if len(states) <= 15:
            break
    return objective, x
