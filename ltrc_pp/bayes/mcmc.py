"""Guiding the PyMC model with an EM fit. PyMC is imported on first use."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.priors import priors_for, read_priors
from ltrc_pp.graph.operations import BUILDING
from ltrc_pp.inference.fitting import Fitter, attempt_fit, warn_of_fit
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import real_readings
from ltrc_pp.parallel.threads import available_threads


def guiding_fit(study: Study, fitter: Fitter = attempt_fit) -> Results:
    """The fit that lends the sampler its coordinates: by maximum likelihood, or the posterior mode if that fails."""
    options = Options(threads=available_threads())
    results = fitter(study, options, None, None, False)
    if results.status.trouble:
        return warn_of_fit(fitter(with_priors(study, {}), options, None, None, False))
    return results


def pymc_model(
    results: Results,
    priors: Mapping[str, Any],
    distribution: Callable[..., Any] | None,
) -> Any:
    """The `pm.Model` of a study."""
    from ltrc_pp.bayes.pymc_model import build, is_summed_out
    from ltrc_pp.bayes.pymc_parameters import Guide
    from ltrc_pp.bayes.pymc_points import quadrature_of
    from ltrc_pp.bayes.pymc_variables import Priors, hyperparameters

    study, maximum, information = results.study, results.maximum, results.information
    structure, scaling = study.structure, maximum.objective.scaling
    defaults, priors = priors_for(study), read_priors(study, priors, hyperparameters(distribution))
    layout = study.layout(maximum.resolution, whole=True)
    if distribution is not None and not structure.distribution.is_normal:
        name = structure.distribution.name.replace("student_t", "Student-t")
        raise ValueError(f"This model already has {name} random effects, so `random_effects` cannot replace them.")
    if distribution is not None and (len(layout.batches) > 1 or is_summed_out(study)):
        raise ValueError(
            "Case weights, latent classes and the conditional likelihood integrate over normal random effects, so they "
            "cannot be combined with `random_effects`. They can with JointModel(..., random_effects='student_t')."
        )
    # PyMC's L is Σ's own Cholesky factor, so the points must be placed for that one.
    theta = scaling.theta(scaling.scaled(maximum.theta, floor=1e-3))
    factor, log_jumps = structure.unpack(theta).factor, maximum.x[scaling.size :]
    theta[structure.places.factor] = np.linalg.cholesky(factor @ factor.T).ravel()
    spread, place = structure.class_covariance, structure.places.class_factor
    theta[place] = spread.unreport(spread.report(theta[place]))
    held = Groups(results.fitted.group_effects(results.fitted.x))
    plain = Scaling(structure, np.zeros(len(theta)), np.eye(len(theta)), scaling.mixing, scaling.sizes)
    objective = adapted(replace(maximum.objective, scaling=plain, groups=held), np.append(theta, log_jumps))
    visits = [
        real_readings(study.design, study.cohort.in_classes(0), index) for index in study.design.formulas.measured
    ]
    covariance = scaling.matrix @ information.given_weights.covariance @ scaling.matrix.T
    guide = Guide(
        layout,
        [quadrature_of(objective, batch) for batch in layout.batches],
        visits,
        theta,
        covariance,
        log_jumps,
        _jump_slopes(study, scaling, information),
        results.fitted.groups,
        results.class_shares,
    )
    # Single precision cannot hold the differences of running sums that the rows' weights are.
    with BUILDING, pytensor.config.change_flags(floatX="float64"):
        return build(study, guide, Priors(defaults, priors), distribution)


def _jump_slopes(study: Study, scaling: Scaling, information: Information) -> Array:
    """Regress each log-jump on its cause's coefficients, under the estimate's covariance."""
    places, slopes = study.structure.places, np.zeros((len(information.response), study.structure.size))
    for cause in study.jumps.causes:
        rows, own = study.jumps.cause == cause, scaling.matrix[place := places.hazards[cause]]
        cross = (information.response[rows] + scaling.matrix[places.levels][cause]) @ information.covariance @ own.T
        slopes[rows, place] = np.linalg.solve(own @ information.covariance @ own.T, cross.T).T
    return slopes
