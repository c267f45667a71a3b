"""Starting values and coordinates, from a fit of the markers alone."""

from itertools import islice

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.design.paths import rows_at
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.converge import approach, run_em
from ltrc_pp.em.curvature import FEW
from ltrc_pp.em.estimate import Log
from ltrc_pp.em.newton import ascend, evaluate, measure_curvature
from ltrc_pp.em.objective import Likelihood, Objective
from ltrc_pp.em.points import unadapted
from ltrc_pp.em.rules import gauss_hermite, ladder
from ltrc_pp.em.scaling import Scaling, make_scaling
from ltrc_pp.em.steps import Shared, breslow
from ltrc_pp.formulas.hazards import OWN_PATHS
from ltrc_pp.models.kernels import kernels_for
from ltrc_pp.models.structure import FIRST_FRAILTY, Structure
from ltrc_pp.models.study import Study

_TYPICAL_ROWS = 20_000
_START_STEPS = 15


def first_guess(study: Study, threads: int) -> tuple[Scaling, Array]:
    """Coordinates for the joint fit, and a θ with the markers' own fit and no effect on any hazard."""
    structure, case = study.structure, study.cohort.weights / study.cohort.weights.mean()
    objective, x = _fit_markers(study, case, threads)
    theta = structure.with_no_hazard(objective.scaling.structure.unpack(objective.scaling.theta(x)))
    features = typical_features(study, theta, objective.posterior_means(x))
    cohort, penalties = study.cohort, []
    for index, (cause, place) in enumerate(zip(study.design.causes, structure.places.hazards)):
        spells = cohort.courses[index].at_risk.within(-np.inf, np.inf)
        events, exposure = (
            case[cohort.courses[index].subject].sum(),
            case[spells.subject] * (spells.stop - spells.start),
        )
        if cause.formula.offsets:
            exposure *= np.exp(sum(rows_at(study.design, cause, cohort, spells.subject, spells.stop).offsets))
        constant = np.concatenate([baseline.constant for baseline in cause.baselines])
        theta[place][len(cause.names) :] = np.log(events / exposure.sum()) * constant
        penalties.append(cause.penalty / events)
    return make_scaling(structure, study.bases, study.sketches, features, penalties), theta


def with_jumps(objective: Likelihood, scaled: Array) -> Array:
    """Add Breslow's jumps to scaled parameters, as if surviving told nothing about b."""
    jumps = np.full(objective.layout.jumps, 1e-30)
    if not len(jumps):
        return scaled
    return with_better_jumps(objective, np.append(scaled, np.log(jumps)))


def with_better_jumps(objective: Likelihood, x: Array) -> Array:
    """x after EM's step in the jumps alone. By Fisher's identity the risk sets' sums are derivatives in them."""
    risk = -objective.total(Objective.sums, objective.scaling.theta(x), jumps := objective.jumps(x))[2]
    return np.append(x[: objective.scaling.size], np.log(np.maximum(breslow(objective.deaths, risk, jumps), 1e-300)))


def shared_terms(study: Study, structure: Structure | None = None) -> Shared:
    """Pair each random effect with the fixed effect of the same term, where there is one.

    EM moves the mean of such an effect into γ. That would change a hazard that reads the effect alone.
    """
    structure = structure or study.structure
    apart = {path.marker for cause in structure.causes for path in cause.paths if path.function in OWN_PATHS}
    return [
        (span.start + index, place.start + marker.fixed.names.index(name))
        for own, (marker, span, place) in enumerate(zip(study.design.markers, structure.spans, structure.places.coefs))
        for index, name in enumerate(marker.random_names)
        if name in marker.fixed.names and own not in apart
    ]


def even_shares(structure: Structure) -> Array:
    """SDs of the orthonormal random terms that share each marker's variance evenly."""
    counts = [marker.random for marker in structure.markers]
    return np.repeat(counts, counts) ** -0.5


def _fit_markers(study: Study, case: Array, threads: int) -> tuple[Objective, Array]:
    structure = study.structure.markers_alone
    scaling = make_scaling(structure, study.bases, study.sketches)
    theta = scaling.origin.copy()
    theta[structure.places.factor] = (scaling.mixing * 0.7 * even_shares(structure)).ravel()
    closed_form = structure.is_gaussian
    rule = gauss_hermite([1] * structure.effects) if closed_form else ladder(structure)[0]
    objective = Objective(study.marker_layout(), scaling, case, unadapted(len(case), rule), threads)
    x = scaling.scaled(theta)
    if scaling.size > FEW or not closed_form:
        for _ in range(2):
            objective = objective if closed_form else adapted(objective, x)
            x = run_em(objective, x, shared_terms(study, structure), Log(300), cycles=2)
        return approach(objective, x, Log(_START_STEPS), few=0)
    for _ in range(12):
        state = evaluate(objective, x)
        curvature = measure_curvature(objective, state, objective.deaths)
        states = [state, *islice(ascend(objective, state, curvature, 0.1), 15)]
        x = states[-1].x
        if len(states) <= 15:
            break
    return objective, x


def typical_features(study: Study, theta: Array, effects: Array) -> list[Array]:
    """Each cause's columns when some subjects were last at risk, given the random effects of their markers."""
    cohort, features = study.cohort, []
    frailties = FIRST_FRAILTY * np.random.default_rng(0).standard_normal((len(effects), study.structure.frailties))
    effects = np.hstack([effects, frailties])
    for cause, course, kernel in zip(study.design.causes, cohort.courses, kernels_for(study.structure, False).features):
        spells = course.at_risk.within(-np.inf, np.inf)
        spells = spells.select(np.flatnonzero(last := spells.is_last)[spaced(last.sum(), _TYPICAL_ROWS)])
        rows = rows_at(study.design, cause, cohort, spells.subject[:, None], spells.stop[:, None])
        frame, points = effects[spells.subject, :, None], np.ones((len(spells), 1, 1))
        features.append(kernel(theta, study.bases, rows, frame, points)[0][:, 0, :, 0])
    return features
