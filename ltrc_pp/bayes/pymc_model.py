"""The model as a `pm.Model`, from the expressions in `likelihood`."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.arrays import map_leaves, take
from ltrc_pp.bayes.draws import group_variable
from ltrc_pp.bayes.event_weights import log_event_weights
from ltrc_pp.bayes.priors import smooth_sd
from ltrc_pp.bayes.pymc_markers import observe_marker
from ltrc_pp.bayes.pymc_parameters import Guide, add_parameters
from ltrc_pp.bayes.pymc_points import Quadrature
from ltrc_pp.bayes.pymc_variables import Priors, effects_from_model, effects_from_pymc
from ltrc_pp.bayes.pymc_weights import by_time, planned_row_weights
from ltrc_pp.design.layout import Batch, Layout
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.maximization.classes.labels import exchangeable
from ltrc_pp.models.likelihood import Graph
from ltrc_pp.models.mixture import Mixed
from ltrc_pp.models.names import observed_names, stems
from ltrc_pp.models.study import Study
from ltrc_pp.models.trajectory import GivenEffects


def build(study: Study, guide: Guide, priors: Priors, distribution: Callable[..., Tensor] | None) -> Any:
    """Declare the priors, the random effects and the observed variables."""
    layout = guide.layout
    named = [*study.structure.table.variables, smooth_sd(study), group_variable(study.design)]
    coords = {each.dim: each.terms for each in named if each.terms} | {"subject": study.cohort.ids.to_numpy()}
    with pm.Model(coords=coords) as model:
        parameters, log_jumps = add_parameters(study, guide, priors)
        graph = Graph(study.structure, parameters, study.bases)
        weights = planned_row_weights(pt.exp(log_jumps), layout.source)
        at_events = by_time(layout.ties, layout.ties.event_share * log_jumps)
        case = study.cohort.weights[layout.subject] * layout.sign
        guarded = graph._replace(log_event_weights=log_event_weights(study, layout, at_events))
        if not is_summed_out(study):
            effects = _random_effects(graph, guide, priors, distribution)
            for name, visits in zip(observed_names(study.design, study.structure.table).values(), guide.visits):
                observe_marker(graph, name, visits, effects)
            _observe_causes(study, guarded, layout, weights, at_events, GivenEffects(effects))
        else:
            shares, marginal = _integrated(guarded, layout.batches[0], weights, guide.quadratures[0])
            jumps = (study.cohort.weights[layout.events.subject] * at_events[layout.events.place]).sum()
            name = "weighted_likelihood" if (study.cohort.weights != 1).any() else "marginal_likelihood"
            pm.Potential(name, (case[layout.batches[0].units] * marginal).sum() + jumps)
            _keep_labels(study, guide, shares)
        if study.structure.classes > 1:
            _start_at_the_fit(model, study, guide, priors)
        for batch, quadrature in zip(layout.batches[1:], guide.quadratures[1:]):
            unmeasured = replace(batch, inputs=batch.inputs._replace(markers=()))
            entered = _integrated(graph, unmeasured, weights, quadrature).values
            pm.Potential("late_entry", (case[batch.units] * entered).sum())
    return model


def is_summed_out(study: Study) -> bool:
    """Whether b is integrated out. A case weight multiplies that whole integral, and a latent class has its own."""
    return study.structure.classes > 1 or bool((study.cohort.weights != 1).any())


def _keep_labels(study: Study, guide: Guide, shares: Tensor) -> None:
    """Rule out the draws at which swapping two labels would agree better with the guiding fit's classes.

    That keeps one of the posterior's mirror images, so that a label means the same in every chain.
    """
    if len(pairs := list(combinations(np.flatnonzero(exchangeable(study)), 2))):
        weighted = guide.shares * study.cohort.weights[:, None]
        drawn = disconnected_grad(shares).reshape(weighted.shape)
        leads = [((weighted[:, a] - weighted[:, b]) * (drawn[:, a] - drawn[:, b])).sum() for a, b in pairs]
        pm.Potential("class_labels", pt.switch(pt.stack(leads).min() >= 0, 0.0, -np.inf))


def _start_at_the_fit(model: Any, study: Study, guide: Guide, priors: Priors) -> None:
    """At the priors' centres all classes are alike, and a chain from there can stay at a lesser maximum."""
    table = study.structure.table
    for variable, estimate in zip(table.variables, table.by_variable(table.report(guide.theta))):
        if variable.labels and (own := model.named_vars.get(variable.name)) in model.free_RVs:
            may_exclude_it = priors.replaces(variable) and model.rvs_to_transforms[own] is not None
            if not may_exclude_it:
                model.set_initval(own, estimate if variable.dim else estimate[0])


def _random_effects(graph: Graph, guide: Guide, priors: Priors, distribution: Callable[..., Tensor] | None) -> Tensor:
    structure = graph.structure
    subjects = len(guide.layout.batches[0].units)
    if not structure.effects:
        return pt.zeros((subjects, 0))
    measured = guide.layout.batches[0].inputs._replace(causes=(), onsets=())
    inputs, approximation = map_leaves(pt.as_tensor, (measured, guide.quadratures[0].approximation))
    graph = graph.given_entry(inputs)
    parameters = graph.parameters
    frame = graph.gaussian_posterior(inputs, subjects, approximation or None, np.eye(structure.effects)[None])[1]
    if distribution is None:
        standardized = effects_from_model(frame, structure.distribution, parameters.shapes)
    else:
        standardized = effects_from_pymc(frame, structure.effects, distribution, priors.of_distribution(distribution))
    if graph.mean is None:
        effects = (standardized[:, None, :] * parameters.factor).sum(axis=2)
    else:
        effects = graph.mean + (standardized[:, None, :] * parameters.factor.transpose(2, 0, 1)).sum(axis=2)
    return pm.Deterministic("random_effects", effects, dims=("subject", "random_effect"))


def _observe_causes(
    study: Study, graph: Graph, layout: Layout, weights: Tensor, at_events: Tensor, effects: GivenEffects
) -> None:
    """Each cause as a counting process. A replicate is the Poisson count over the subject's own time at risk.

    An illness that is only seen at visits has no such count, nor has a cause whose hazard it changes.
    `at_events` is the mean log-jump at each time at which a step baseline jumps.
    """
    batch, names = layout.batches[0], [stems(study.design)[cause.name] for cause in study.design.formulas.causes]
    inputs, weights = map_leaves(pt.as_tensor, batch.inputs), tuple(weights[slots] for slots in batch.slots)
    unobserved = {}
    for index, (risk, name) in enumerate(zip(inputs.causes, names)):
        log_hazards, total = (values[:, 0] for values in graph.events_and_total(index, risk, weights[index], effects))
        if index in study.jumps.causes:
            subject, place = take(layout.events, study.steps.cause[layout.events.place] == index)
            log_hazards = pt.inc_subtensor(log_hazards[subject], at_events[place])
        count = batch.inputs.causes[index].events.sum(axis=1)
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


def _integrated(graph: Graph, batch: Batch, weights: Tensor, quadrature: Quadrature) -> Mixed:
    inputs, approximation, at = map_leaves(pt.as_tensor, (batch.inputs, quadrature.approximation, quadrature.points))
    gaussian, _, given = graph._replace(hazard_sum=quadrature.hazard_sum).integrand(
        inputs, tuple(weights[slots] for slots in batch.slots), approximation or None, at
    )
    return graph.over_classes(inputs, gaussian + pt.logsumexp(given + quadrature.log_weights, axis=1))
