"""Guiding the PyMC model with an EM fit. PyMC is imported on first use."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.priors import priors_for, read_priors
from ltrc_pp.design.inputs import Path, Sums
from ltrc_pp.design.measurements import sum_up
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.estimate import Options
from ltrc_pp.em.scaling import Scaling
from ltrc_pp.em.threads import available_threads
from ltrc_pp.inference.fitting import attempt_fit, run_fit
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.results import Results
from ltrc_pp.models.evaluator import interpret
from ltrc_pp.models.operations import BUILDING
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import Readings, real_readings


def guiding_fit(study: Study) -> Results:
    """The fit that lends the sampler its coordinates: by maximum likelihood, or the posterior mode if that fails."""
    results = attempt_fit(study, options := Options(threads=available_threads()))
    return run_fit(with_priors(study, {}), options, None, None, False) if results.verdict.trouble else results


def pymc_model(
    results: Results,
    priors: Mapping[str, Any],
    distribution: Callable[..., Any] | None,
) -> Any:
    """The `pm.Model` of a study."""
    from ltrc_pp.bayes.pymc_model import Guide, build
    from ltrc_pp.bayes.pymc_variables import Priors, hyperparameters

    study, maximum, information = results.study, results.maximum, results.information
    structure, scaling = study.structure, maximum.objective.scaling
    defaults, priors = priors_for(study), read_priors(study, priors, hyperparameters(distribution))
    layout = study.layout(maximum.resolution, whole=True)
    if distribution is not None and structure.heavy:
        raise ValueError("This model already has Student-t random effects, so `random_effects` cannot replace them.")
    if distribution is not None and (len(layout.batches) > 1 or (study.cohort.weights != 1).any()):
        raise ValueError(
            "Case weights and the conditional likelihood integrate over normal random effects, so they cannot be "
            "combined with `random_effects`. They can with JointModel(..., random_effects='student_t')."
        )
    # PyMC's L is Σ's own Cholesky factor, so the points must be placed for that one.
    theta = scaling.theta(scaling.scaled(maximum.theta, floor=1e-3))
    factor, log_jumps = structure.unpack(theta).factor, maximum.x[scaling.size :]
    theta[structure.places.factor] = np.linalg.cholesky(factor @ factor.T).ravel()
    plain = Scaling(structure, np.zeros(len(theta)), np.eye(len(theta)), scaling.mixing, scaling.sizes)
    objective = adapted(replace(maximum.objective, scaling=plain), np.append(theta, log_jumps))
    visits = [real_readings(study.design, study.cohort, index) for index in study.design.formulas.measured]
    means = maximum.objective.posterior_means(maximum.x)
    likenesses = {
        index: _likeness(study, theta, readings, index, means)
        for readings in visits
        for index in readings.parts
        if structure.markers[index].random and not structure.markers[index].is_gaussian
    }
    working = tuple(data if isinstance(data, Sums) else likenesses.get(own) for own, data in enumerate(study.markers))
    covariance = scaling.matrix @ information.covariance @ scaling.matrix.T
    points = [(objective.stand_in(batch), *objective.points.at(batch.units)) for batch in layout.batches]
    guide = Guide(
        layout, points, visits, working, theta, covariance, log_jumps, _jump_slopes(study, scaling, information)
    )
    # Single precision cannot hold the differences of running sums that the rows' weights are.
    with BUILDING, pytensor.config.change_flags(floatX="float64"):
        return build(study, guide, Priors(defaults, priors), distribution)


def _likeness(study: Study, theta: Array, readings: Readings, index: int, means: Array) -> Sums:
    """Gaussian measurements of one trajectory, with the slope and bend that the real ones have at its fitted values."""
    structure, visits, shift = study.structure, readings.parts[index], pt.dvector()
    marker, parameters, effects = structure.markers[readings.marker], structure.unpack(theta), means[visits.subject]
    at = visits.path.fixed @ parameters.coefs[index] + np.sum(
        visits.path.random * effects[:, structure.spans[index]], 1
    )
    m, arguments = readings.at(structure, parameters, effects)
    if name := study.design.formulas.markers[index].parameter:
        arguments = {**arguments, name: marker.parameter(name).from_link([at + visits.offset + shift])[0]}
    with BUILDING, pytensor.config.change_flags(floatX="float64"):
        density = marker.log_density(pt.as_tensor(visits.response), pt.as_tensor(m) if name else m + shift, arguments)
        function = interpret([shift], [pt.grad(density.sum(), shift)], stabilize=structure.has_own_code)
    step = 1e-4 * study.sketches[index].spread
    low, high = (function(np.full(len(at), side * step))[0] for side in (-1, 1))
    bend = (low - high) / (2 * step)
    root = np.sqrt(np.maximum(bend, 0.1 * np.abs(bend).mean() + 1e-12))
    path = Path(*(design * root[:, None] for design in visits.path))
    return sum_up(
        replace(visits, response=at * root + (low + high) / 2 / root + visits.offset, path=path), study.bases[index]
    )


def _jump_slopes(study: Study, scaling: Scaling, information: Information) -> Array:
    """Regress each log-jump on its cause's coefficients, under the estimate's covariance."""
    places, slopes = study.structure.places, np.zeros((len(information.response), study.structure.size))
    for cause in study.design.steps:
        rows, own = study.jumps.cause == cause, scaling.matrix[place := places.hazards[cause]]
        cross = (information.response[rows] + scaling.matrix[places.levels][cause]) @ information.covariance @ own.T
        slopes[rows, place] = np.linalg.solve(own @ information.covariance @ own.T, cross.T).T
    return slopes
