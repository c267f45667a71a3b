"""Guiding the PyMC model with an EM fit. PyMC is imported on first use."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.followed import followed_entries
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.design.layout import Layout
from ltrc_pp.graph.operations import BUILDING
from ltrc_pp.inference.fitting import Fitter, attempt_fit, warn_of_fit
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import real_readings
from ltrc_pp.parallel.threads import available_threads

if TYPE_CHECKING:
    from ltrc_pp.bayes.pymc_model import Built
    from ltrc_pp.bayes.pymc_parameters import Guide

# The least eigenvalue of the guiding Σ, in the optimizer's coordinates, so that it has a Cholesky factor.
_COVARIANCE_FLOOR = 1e-3


def guiding_fit(study: Study, fitter: Fitter = attempt_fit) -> Results:
    """The fit that lends the sampler its coordinates: by maximum likelihood, or the posterior mode if that fails.

    A curve's vector seldom has a maximum without its prior, so the mode is then taken at once.
    """
    options = Options(threads=available_threads())

    def fit(study: Study) -> Results:
        start = None
        seed = None
        progressbar = False
        return fitter(study, options, start, seed, progressbar)

    if "vector" not in study.structure.table.roles:
        results = fit(study)
        if not results.status.trouble:
            return results
    return warn_of_fit(fit(with_priors(study, {})))


def pymc_model(results: Results, priors: Mapping[str, Any], distribution: Callable[..., Any] | None) -> "Built":
    """The `pm.Model` of a fitted study. Any `distribution` gives that of u, in place of the standard normal."""
    from ltrc_pp.bayes.pymc_model import build
    from ltrc_pp.bayes.pymc_variables import Priors, PymcEffects, hyperparameters

    study = results.study
    all_priors = Priors.of(study, priors, hyperparameters(distribution))
    layout = study.layout(results.maximum.resolution, whole=True)
    if distribution is not None:
        _require_replaceable_effects(study, layout)
        effects = PymcEffects(study.structure.effects, distribution, all_priors)
        study = replace(study, structure=replace(study.structure, distribution=effects))
    guide = _guide(results, layout)
    if study.structure.panel and find_spec("jax"):
        import_module("ltrc_pp.bayes.jax_passage")  # which makes the factor known to JAX
    # Single precision cannot hold the differences of running sums that the rows' weights are.
    with BUILDING, pytensor.config.change_flags(floatX="float64"):
        return build(study, guide, all_priors)


def _require_replaceable_effects(study: Study, layout: Layout) -> None:
    """Refuse another distribution of the random effects, unless they are normal and nothing integrates over them."""
    from ltrc_pp.bayes.pymc_model import is_summed_out

    distribution = study.structure.distribution
    if not distribution.is_normal:
        name = distribution.name.replace("student_t", "Student-t")
        raise ValueError(f"This model already has {name} random effects, so `random_effects` cannot replace them.")
    has_denominators = len(layout.batches) > 1
    if has_denominators or is_summed_out(study):
        raise ValueError(
            "Case weights, latent classes and the conditional likelihood integrate over normal random effects, so they "
            "cannot be combined with `random_effects`. They can with JointModel(..., random_effects='student_t')."
        )


def _guide(results: Results, layout: Layout) -> "Guide":
    """What a fit lends the PyMC model that has this layout."""
    from ltrc_pp.bayes.pymc_parameters import Guide
    from ltrc_pp.bayes.pymc_points import quadrature_of

    study = results.study
    information = results.information
    scaling = results.maximum.objective.scaling
    theta = _with_cholesky_factors(scaling, results.maximum.theta)
    log_jumps = results.maximum.x[scaling.size :]
    objective = _objective_at(results, theta, log_jumps)
    cohort = study.cohort.in_classes(0)
    return Guide(
        layout=layout,
        quadratures=[quadrature_of(objective, batch) for batch in layout.batches],
        visits=[real_readings(study.design, cohort, index) for index in study.design.formulas.measured],
        theta=theta,
        covariance=scaling.matrix @ information.given_weights.covariance @ scaling.matrix.T,
        log_jumps=log_jumps,
        jump_slopes=_jump_slopes(study, scaling, information),
        groups=results.fitted.groups,
        shares=results.class_shares,
    )


def _with_cholesky_factors(scaling: Scaling, theta: Array) -> Array:
    """θ with each covariance's own Cholesky factor. Those are PyMC's, so the points must be placed for them."""
    structure = scaling.structure
    theta = scaling.theta(scaling.scaled(theta, floor=_COVARIANCE_FLOOR))
    factor = structure.unpack(theta).factor
    theta[structure.places.factor] = np.linalg.cholesky(factor @ factor.T).ravel()
    block = structure.class_covariance
    sds_and_correlations = block.report(theta[structure.places.class_factor])
    theta[structure.places.class_factor] = block.unreport(sds_and_correlations)
    return theta


def _objective_at(results: Results, theta: Array, log_jumps: Array) -> Objective:
    """A fit's objective in the coordinates of θ itself, with its points placed there and the groups' effects held."""
    objective = results.maximum.objective
    unscaled = replace(objective.scaling, origin=np.zeros(len(theta)), matrix=np.eye(len(theta)))
    held = Groups(results.fitted.group_effects(results.fitted.x))
    return adapted(replace(objective, scaling=unscaled, groups=held), np.append(theta, log_jumps))


def _jump_slopes(study: Study, scaling: Scaling, information: Information) -> Array:
    """Regress each log-jump, with its cause's level, on that cause's coefficients, under the estimate's covariance."""
    places = study.structure.places
    slopes = np.zeros((len(information.response), study.structure.size))
    for cause in study.jumps.causes:
        rows = study.jumps.cause == cause
        # The derivatives of the coefficients, and of the log-jumps, in the scaled parameters.
        followed = followed_entries(study, cause)
        of_coefs = scaling.matrix[followed]
        of_jumps = information.response[rows] + scaling.matrix[places.levels][cause]
        coef_covariance = of_coefs @ information.covariance @ of_coefs.T
        cross_covariance = of_jumps @ information.covariance @ of_coefs.T
        slopes[np.ix_(rows, followed)] = np.linalg.solve(coef_covariance, cross_covariance.T).T
    return slopes
