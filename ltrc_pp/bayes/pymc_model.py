"""The model as a `pm.Model`, from the expressions in `likelihood`."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.arrays import map_leaves
from ltrc_pp.bayes.draws import group_variable
from ltrc_pp.bayes.event_weights import log_event_weights
from ltrc_pp.bayes.priors import smooth_sd
from ltrc_pp.bayes.pymc_hazards import named_hazards
from ltrc_pp.bayes.pymc_observer import PymcObserver
from ltrc_pp.bayes.pymc_parameters import Guide, add_parameters
from ltrc_pp.bayes.pymc_points import Quadrature
from ltrc_pp.bayes.pymc_variables import Priors, Whitened, effects_from_model
from ltrc_pp.bayes.pymc_weights import by_time, planned_row_weights
from ltrc_pp.design.inputs import Approximation, Inputs
from ltrc_pp.design.layout import Batch
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.maximization.classes.labels import exchangeable
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.base import BoundFactor, bind
from ltrc_pp.models.gaussian_part import GaussianPart
from ltrc_pp.models.likelihood import integrand_of, log_mean_over_effects
from ltrc_pp.models.mixture import Mixed, over_classes
from ltrc_pp.models.study import Study
from ltrc_pp.models.trajectory import GivenEffects


class _Constants(NamedTuple):
    """A batch as constants of the PyMC model."""

    inputs: Inputs
    factors: list[BoundFactor]
    approximation: Approximation | None
    quadrature: Quadrature


class Built(NamedTuple):
    """A PyMC model, with what it was made from and what it could record besides."""

    model: Any
    priors: Priors
    hazards: Mapping[str, Tensor]  # by name: (n,) each
    starts: Mapping[Tensor, Any]  # by variable, where its chains should begin, if that matters

    def naming(self, names: Iterable[str]) -> Any:
        """The model, once it has those of the `hazards` that are among some names."""
        with self.model:
            for name in names:
                if name in self.hazards:
                    pm.Deterministic(name, self.hazards[name], dims="subject")
        return self.model

    def set_starts(self) -> None:
        """Make those the model's initial values. PyMC then refuses to copy it, as `pm.do` must."""
        for variable, start in self.starts.items():
            self.model.set_initval(variable, start)


def build(study: Study, guide: Guide, priors: Priors) -> Built:
    """Declare the priors, the random effects and the observed variables."""
    layout = guide.layout
    case = study.cohort.weights[layout.subject] * layout.sign
    hazards = {}
    with pm.Model(coords=coords_of(study)) as model:
        parameters, log_jumps = add_parameters(study, guide, priors)
        weights = planned_row_weights(pt.exp(log_jumps), layout.source)
        log_jumps_by_time = by_time(layout.ties, layout.ties.event_share * log_jumps)
        graph = Graph(study.structure, parameters, study.bases)
        guarded = graph._replace(log_event_weights=log_event_weights(study, layout, log_jumps_by_time))

        subjects = _as_constants(study, layout.batches[0], guide.quadratures[0], weights)
        if is_summed_out(study):
            shares, log_likelihoods = _integrated(guarded, subjects)
            at_events = study.cohort.weights[layout.events.subject] * log_jumps_by_time[layout.events.place]
            name = "weighted_likelihood" if study.cohort.is_weighted else "marginal_likelihood"
            pm.Potential(name, (case[layout.batches[0].units] * log_likelihoods).sum() + at_events.sum())
            _keep_labels(study, guide, shares)
        else:
            effects = _with_values(graph, subjects, _random_effects(graph, subjects, len(study.cohort)))
            observer = PymcObserver(study, graph, guide.visits, effects, log_jumps_by_time)
            for factor, data, factor_weights in subjects.factors:
                factor.observe(observer, guarded, data, factor_weights, GivenEffects(effects))
            observer.add_potentials()
            hazards = named_hazards(study, graph, effects, observer.cumulative_hazards)
        # At the priors' centres all classes are alike, and a chain from there can stay at a lesser maximum. So it can
        # under the conditional likelihood, at one where hardly anyone survives to entry.
        has_lesser_maxima = study.structure.classes > 1 or len(layout.batches) > 1
        starts = _estimates(model, study, guide, priors) if has_lesser_maxima else {}

        for batch, quadrature in zip(layout.batches[1:], guide.quadratures[1:]):  # the denominators of (2.4)
            late = _as_constants(study, batch, quadrature, weights)
            surviving = [bound for bound in late.factors if bound.factor.bears_on_entry]
            log_chances_of_entry = _integrated(graph, late._replace(factors=surviving)).values
            pm.Potential("late_entry", (case[batch.units] * log_chances_of_entry).sum())
    built = Built(model, priors, hazards, starts)
    if study.structure.classes > 1:  # whose labels are only kept from there
        built.set_starts()
    return built


def coords_of(study: Study) -> dict[Any, Any]:
    """The labels along each dimension of the parameters, and the subjects' ids."""
    variables = [*study.structure.table.variables, smooth_sd(study), group_variable(study.design)]
    coords = {variable.dim: variable.terms for variable in variables if variable.terms}
    return coords | {"subject": study.cohort.ids.to_numpy()}


def _as_constants(study: Study, batch: Batch, quadrature: Quadrature, weights: Tensor) -> _Constants:
    inputs = map_leaves(pt.as_tensor, batch.inputs)
    factors = bind(study.structure.factors, inputs.factors, [weights[slots] for slots in batch.slots])
    approximation = map_leaves(pt.as_tensor, quadrature.approximation)
    return _Constants(inputs, factors, approximation or None, quadrature)


def is_summed_out(study: Study) -> bool:
    """Whether b is integrated out. A case weight multiplies that whole integral, and a latent class has its own."""
    return study.structure.classes > 1 or study.cohort.is_weighted


def _keep_labels(study: Study, guide: Guide, shares: Tensor) -> None:
    """Rule out the draws at which swapping two labels would agree better with the guiding fit's classes.

    That keeps one of the posterior's mirror images, so that a label means the same in every chain.
    """
    pairs = list(combinations(np.flatnonzero(exchangeable(study)), 2))
    if not pairs:
        return
    fitted = guide.shares * study.cohort.weights[:, None]
    drawn = disconnected_grad(shares).reshape(fitted.shape)
    agreements = [
        ((fitted[:, first] - fitted[:, second]) * (drawn[:, first] - drawn[:, second])).sum() for first, second in pairs
    ]
    pm.Potential("class_labels", pt.switch(pt.stack(agreements).min() >= 0, 0.0, -np.inf))


def _estimates(model: Any, study: Study, guide: Guide, priors: Priors) -> dict[Tensor, Any]:
    """The guiding fit's values of the variables that are sampled themselves, if their priors must allow them."""
    table = study.structure.table
    estimates = {}
    for variable, estimate in zip(table.variables, table.by_variable(table.report(guide.theta))):
        random_variable = model.named_vars.get(variable.name)
        if not variable.labels or random_variable not in model.free_RVs:
            continue
        is_unbounded = isinstance(model.rvs_to_transforms[random_variable], Whitened | None)
        may_exclude_it = priors.replaces(variable) and not is_unbounded
        if not may_exclude_it:
            estimates[random_variable] = estimate if variable.dim else estimate[0]
    return estimates


def _random_effects(graph: Graph, subjects: _Constants, count: int) -> Tensor:
    """b (n, q). It is sampled in the frame of each subject's Gaussian part, where it is nearly standard normal."""
    structure = graph.structure
    if not structure.effects:
        return pt.zeros((count, 0))
    graph = graph.given_entry(subjects.inputs)
    frame = GaussianPart(graph, subjects.factors, subjects.approximation, count).frame_of_u()
    standardized = effects_from_model(frame, structure.distribution, graph.parameters.shapes)
    factor = graph.parameters.factor
    if graph.mean is None:
        effects = (standardized[:, None, :] * factor).sum(axis=2)
    else:
        effects = graph.mean + (standardized[:, None, :] * factor.transpose(2, 0, 1)).sum(axis=2)
    return pm.Deterministic("random_effects", effects, dims=("subject", "random_effect"))


def _with_values(graph: Graph, subjects: _Constants, effects: Tensor) -> Tensor:
    """All of b. What is sampled of the processes' and the parts' values is standard normal given the measurements."""
    by_factor = [factor.values_given_effects(graph, data) for factor, data, _ in subjects.factors]
    normal = [values for values in by_factor if values is not None]
    if not normal:
        return effects
    sizes = [values.size for values in normal]
    pm.modelcontext(None).add_coord("within_value", np.arange(sum(sizes)))
    standardized = pm.Normal("within_standardized", dims=("subject", "within_value"))
    pieces = [effects] if graph.structure.effects else []
    for values, stop in zip(normal, np.cumsum(sizes)):
        drawn = values.intercept + (values.root * standardized[:, None, stop - values.size : stop]).sum(axis=2)
        pieces.append(drawn + (values.slopes * effects[:, None]).sum(axis=2))
    return pt.concatenate(pieces, axis=1)


def _integrated(graph: Graph, units: _Constants) -> Mixed:
    """Some units' log-likelihoods, with b and any latent classes summed out."""
    quadrature = units.quadrature
    graph = graph._replace(hazard_sum=quadrature.hazard_sum)
    integrand = integrand_of(graph, units.inputs, units.factors, units.approximation, pt.as_tensor(quadrature.points))
    integral = log_mean_over_effects(integrand, quadrature.log_weights)
    return over_classes(graph, units.inputs, integral.log_value)
