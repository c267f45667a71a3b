"""The model as a `pm.Model`, from the expressions in `likelihood`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.bayes.draws import jump_variable
from ltrc_pp.bayes.pymc_markers import observe_marker
from ltrc_pp.bayes.pymc_variables import Priors, Whitened, standardized_effects
from ltrc_pp.design.baselines import PenalizedSpline
from ltrc_pp.design.inputs import Inputs, Moments
from ltrc_pp.design.layout import Batch, Layout
from ltrc_pp.models.families import Tensor
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.likelihood import Effects, Graph
from ltrc_pp.models.marker import Marker
from ltrc_pp.models.names import Variable, observed_names, stems, variables
from ltrc_pp.models.structure import Parameters
from ltrc_pp.models.study import Study
from ltrc_pp.models.sums import planned_row_weights
from ltrc_pp.models.visits import Readings


@dataclass(frozen=True)
class Guide:
    """What an EM fit lends the PyMC model: its rows and points, and coordinates to sample in."""

    layout: Layout  # one batch of subjects, and perhaps one of denominators
    points: Sequence[tuple[Any, Array, Array]]  # per batch: the stand-in, the points and their log-weights
    visits: Sequence[Readings]
    working: tuple[
        Any, ...
    ]  # each marker's sums, or those of a Gaussian likeness with σ = 1; None without random effects
    theta: Array
    covariance: Array  # of θ
    log_jumps: Array  # (K,) at θ's levels
    jump_slopes: Array  # (K, entries of θ) how the log-jumps, levels included, follow a cause's coefficients


def build(study: Study, guide: Guide, priors: Priors, distribution: Callable[..., Tensor] | None) -> Any:
    """Declare the priors, the random effects and the observed variables."""
    layout = guide.layout
    named = variables(study.design, study.structure)
    coords = {each.dim: each.terms for each in named if each.terms} | {"subject": study.cohort.ids.to_numpy()}
    with pm.Model(coords=coords) as model:
        parameters, log_jumps = _parameters(study, guide, priors, named)
        graph = Graph(study.structure, parameters, study.bases)
        if isinstance(layout.source, Moments):
            weights = planned_row_weights(pt.exp(log_jumps), layout.source)
        else:
            weights = pt.as_tensor(np.append(layout.source, 0.0))
        case = study.cohort.weights[layout.subject] * layout.sign
        if (study.cohort.weights == 1).all():
            effects = _random_effects(graph, guide, priors, distribution)
            for name, visits in zip(observed_names(study.design, study.structure).values(), guide.visits):
                observe_marker(graph, name, visits, effects)
            _observe_causes(study, graph, layout, weights, log_jumps, Effects(effects[:, :, None], None))
        else:
            # A weight multiplies a subject's whole log-likelihood, which is only defined with b integrated out.
            marginal = _integrated(graph, layout.batches[0], weights, *guide.points[0])
            jumps = (study.cohort.weights[layout.events.subject] * log_jumps[layout.events.place]).sum()
            pm.Potential("weighted_likelihood", (study.cohort.weights * marginal).sum() + jumps)
        for batch, points in zip(layout.batches[1:], guide.points[1:]):
            unmeasured = replace(batch, inputs=batch.inputs._replace(markers=()))
            pm.Potential("late_entry", (case[batch.units] * _integrated(graph, unmeasured, weights, *points)).sum())
    return model


def _parameters(study: Study, guide: Guide, priors: Priors, named: list[Variable]) -> tuple[Parameters, Tensor]:
    structure, count = study.structure, len(study.structure.causes)
    places, remaining = structure.places, iter(named)

    def vector(variable: Variable, start: int) -> Tensor:
        own = slice(start, start + len(variable.terms))
        return priors.create(variable, Whitened(guide.theta[own], guide.covariance[own, own]))

    terms = [vector(next(remaining), place.start) for place in places.hazards]
    coefs = tuple(vector(next(remaining), place.start) for place in places.coefs)
    extras = []
    for group in structure.extras:
        created = [(each, priors.create(next(remaining)).flatten()) for each in group]
        extras.append([entry for each, own in created for entry in each.to_link([own[i] for i in range(each.size)])])
    factor = priors.create(next(remaining))[:, None] * priors.correlation_root(next(remaining), structure.correlated)
    levels = structure.unpack(guide.theta).levels
    baselines = [_baseline(study, guide, priors, next(remaining), cause, terms[cause]) for cause in range(count)]
    steps = study.design.steps
    log_jumps = pt.concatenate([baselines[cause] - levels[cause] for cause in steps]) if steps else pt.zeros(0)
    hazards = tuple(
        own if cause in steps else pt.concatenate([own, baselines[cause]]) for cause, own in enumerate(terms)
    )
    for cause, own in zip(study.design.causes, hazards):
        if isinstance(cause.baselines[0], PenalizedSpline):
            bends = (own[:, None] * cause.penalty * own).sum() * min(study.cohort.weights.mean(), 1)
            pm.Potential(f"{stems(study.design)[cause.formula.name]}_baseline_smoothness", -bends / 2)
    return Parameters(hazards, coefs, tuple(extras), factor, levels), log_jumps


def _baseline(study: Study, guide: Guide, priors: Priors, variable: Variable, cause: int, terms: Tensor) -> Tensor:
    """The log-jumps, or a smooth baseline's coefficients, with every covariate and marker at zero.

    What is sampled is the baseline less the part that follows the cause's coefficients, which would slow the sampler.
    """
    place = study.structure.places.hazards[cause]
    own = slice(place.start, place.start + study.structure.causes[cause].terms)
    if cause in study.design.steps:
        rows, variable = study.jumps.cause == cause, jump_variable(study.design, study.grid, cause)
        pm.modelcontext(None).add_coord(variable.dim, variable.terms)
        estimate = guide.log_jumps[rows] + study.structure.unpack(guide.theta).levels[cause]
        slopes, options = guide.jump_slopes[rows, own], {}
    else:
        rest, covariance = slice(own.stop, place.stop), guide.covariance
        estimate, slopes = guide.theta[rest], np.linalg.solve(covariance[own, own], covariance[own, rest]).T
        options = {"default_transform": Whitened(estimate, covariance[rest, rest] - slopes @ covariance[own, rest])}
    if variable.name in priors.given:
        return priors.create(variable)
    sigma = priors.defaults[variable.name].parameters["sigma"]
    centred = pm.Normal(f"{variable.name}_centred", estimate, sigma, dims=variable.dim, **options)
    return pm.Deterministic(
        variable.name, centred + (slopes * (terms - guide.theta[own])).sum(axis=1), dims=variable.dim
    )


def _random_effects(graph: Graph, guide: Guide, priors: Priors, distribution: Callable[..., Tensor] | None) -> Tensor:
    structure, parameters = graph.structure, graph.parameters
    extras = tuple(own if marker.is_gaussian else [0.0] for marker, own in zip(structure.markers, parameters.extras))
    markers = tuple(Marker(Gaussian(), marker.fixed, marker.random) for marker in structure.markers)
    likeness = Graph(replace(structure, markers=markers), parameters._replace(extras=extras), graph.bases)
    frame = likeness.gaussian_posterior(Inputs(guide.working, ()), len(guide.layout.batches[0].units), of_u=True)[1]
    make: Callable[..., Tensor]
    if structure.heavy:
        make = partial(pm.MvStudentT.dist, mu=np.zeros(structure.effects), scale=np.eye(structure.effects))
        standardized = standardized_effects(frame, structure.effects, make, [pt.exp(parameters.extras[-1][0])])
    else:
        make, shapes = distribution or pm.Normal.dist, priors.of_distribution(distribution)
        standardized = standardized_effects(frame, structure.effects, make, shapes)
    effects = (standardized[:, None, :] * parameters.factor).sum(axis=2)
    return pm.Deterministic("random_effects", effects, dims=("subject", "random_effect"))


def _observe_causes(
    study: Study, graph: Graph, layout: Layout, weights: Tensor, log_jumps: Tensor, effects: Effects
) -> None:
    """Each cause as a counting process. A replicate is the Poisson count over the subject's own time at risk.

    An illness that is only seen at visits has no such count, nor has a cause whose hazard it changes.
    """
    batch, names = layout.batches[0], [stems(study.design)[cause.name] for cause in study.design.formulas.causes]
    inputs, weights = map_leaves(pt.as_tensor, batch.inputs), tuple(weights[slots] for slots in batch.slots)
    unobserved = {}
    for index, (risk, name) in enumerate(zip(inputs.causes, names)):
        log_hazards = graph.at_events(index, risk.events, risk.at_events, effects)[:, 0]
        if index in study.design.steps:
            subject, place = take(layout.events, layout.cause[layout.events.place] == index)
            log_hazards = pt.inc_subtensor(log_hazards[subject], log_jumps[place])
        total, count = (
            graph.cumulative_hazard(index, risk.at_risk, weights[index], effects)[:, 0],
            batch.inputs.causes[index].events.sum(axis=1),
        )
        if any(index in group for group in study.structure.illnesses):
            unobserved[index] = log_hazards - total
            continue
        pm.CustomDist(
            f"{name}_event",
            log_hazards / np.maximum(count, 1),
            total,
            logp=lambda event, log_hazard, total: event * log_hazard - total,
            dist=lambda log_hazard, total, size: pm.Poisson.dist(pt.switch(total < 1e15, total, 1e15), size=size),
            observed=count,
            dims="subject",
        )
    for group, onset in zip(study.structure.illnesses, graph.onsets(inputs, weights, effects)):
        density = onset.log_density[:, 0] + sum(unobserved[index] for index in group)
        pm.Potential(f"{names[group[0]]}_onset", density, dims="subject")


def _integrated(
    graph: Graph, batch: Batch, weights: Tensor, stand_in: Any, points: Array, log_weights: Array
) -> Tensor:
    inputs, stand_in, at = map_leaves(pt.as_tensor, (batch.inputs, stand_in, points))
    gaussian, _, given = graph.integrand(inputs, tuple(weights[slots] for slots in batch.slots), stand_in or None, at)
    return gaussian + pt.logsumexp(given + log_weights, axis=1)
