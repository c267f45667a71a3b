"""Each marker's measurements as an observed variable of the PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ltrc_pp.arrays import leaves, map_leaves
from ltrc_pp.design.inputs import IMPOSSIBLE, Visits
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.families import is_built_in
from ltrc_pp.models.families.bounded import Ordinal
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.marker import Arguments, MarkerModel
from ltrc_pp.models.trajectory import GivenEffects
from ltrc_pp.models.visits import Readings

_LARGEST_LOG_MEAN = 30  # of a replicate, so that a count fits in an integer
_LEAST_SHAPE = 1e-300  # of a beta distribution, which must stay positive


def observe_marker(graph: Graph, name: str, readings: Readings, effects: Tensor) -> None:
    """Add one marker to the current model. The graph sees each visit as a subject of its own."""
    marker = graph.structure.markers[readings.marker]
    visits = readings.visits
    by_trajectory = {index: _each_visit_alone(part) for index, part in readings.parts.items()}
    m, named = graph.measured(readings.marker, by_trajectory, GivenEffects(effects[visits.subject]))
    # PyMC takes a flat list of parameters, so a vector such as the thresholds is taken apart and put together again.
    nested = tuple(tuple(value) if isinstance(value, list) else value for value in named.values())

    def arguments(flat: tuple[Any, ...]) -> Arguments:
        values = iter(flat)
        return dict(zip(named, map_leaves(lambda _: next(values), nested)))

    def log_density(y: Tensor, m: Tensor, *flat: Tensor) -> Tensor:
        density = marker.log_density(y, m, arguments(flat))
        if is_built_in(marker.family):
            return density
        return pt.switch(pt.eq(density, IMPOSSIBLE), -np.inf, density)  # or a chain could start at such a point

    def twin(m: Tensor, *rest: Tensor) -> Tensor:
        return draw(marker, m, arguments(rest[:-1]), rest[-1])

    def draw_with_numpy(m: Any, *flat: Any, rng: np.random.Generator, size: Any) -> Any:
        return marker.draw(rng, np.broadcast_to(m, size or m.shape), arguments(flat))

    has_twin = is_built_in(marker.family) and not isinstance(marker.family, Monotone)
    how_to_draw = {"dist": twin} if has_twin else {"random": draw_with_numpy}
    parameters = [tensor[:, 0, 0] if tensor.ndim else tensor for tensor in leaves((m, nested))]
    pm.modelcontext(None).add_coord(f"{name}_visit", np.arange(len(visits.time)))
    pm.CustomDist(name, *parameters, logp=log_density, **how_to_draw, observed=visits.response, dims=f"{name}_visit")


def _each_visit_alone(visits: Measurements) -> Visits:
    """Constants (visits, 1, …), as if each visit were a subject's only one."""
    flat = Visits(visits.response, np.ones(len(visits.time)), visits.path, visits.offset, visits.given)
    return Visits(*map_leaves(lambda array: pt.as_tensor(array[:, None].copy()), flat))


def draw(marker: MarkerModel, m: Tensor, arguments: Arguments, size: Any) -> Tensor:
    """Measurements from PyMC's own distributions, which its compilers know."""
    family = marker.family
    parameters = marker.family_arguments(arguments)
    if not isinstance(family, Ordinal):
        return marker.clipped(_TWINS[family.name](m, size, **parameters), arguments, pt)
    thresholds = parameters["threshold"]
    levels = family.levels(thresholds)
    latent = pm.Logistic.dist(m, 1, size=size)
    rises = [pt.switch(latent > threshold, rise, 0.0) for rise, threshold in zip(np.diff(levels), thresholds)]
    return levels[0] + sum(rises)


def _mean(m: Tensor) -> Tensor:
    return pt.exp(pt.minimum(m, _LARGEST_LOG_MEAN))


def _gamma(m: Tensor, size: Any, alpha: Tensor) -> Tensor:
    return pm.Gamma.dist(alpha, alpha / _mean(m), size=size)


def _beta(m: Tensor, size: Any, kappa: Tensor) -> Tensor:
    alpha = pt.maximum(kappa * pt.sigmoid(m), _LEAST_SHAPE)
    beta = pt.maximum(kappa * pt.sigmoid(-m), _LEAST_SHAPE)
    return pm.Beta.dist(alpha, beta, size=size)


_TWINS: dict[str, Callable[..., Tensor]] = {
    "gaussian": lambda m, size, sigma: pm.Normal.dist(m, sigma, size=size),
    "student_t": lambda m, size, sigma, nu: pm.StudentT.dist(nu, mu=m, sigma=sigma, size=size),
    "gamma": _gamma,
    "beta": _beta,
    "hurdle_gamma": lambda m, size, psi, alpha: _gamma(m, size, alpha) * pm.Bernoulli.dist(psi, size=size),
    "hurdle_lognormal": lambda m, size, psi, sigma: (
        pm.LogNormal.dist(m, sigma, size=size) * pm.Bernoulli.dist(psi, size=size)
    ),
    "bernoulli": lambda m, size: pm.Bernoulli.dist(logit_p=m, size=size),
    "binomial": lambda m, size, trials: pm.Binomial.dist(trials.astype("int64"), logit_p=m, size=size),
    "beta_binomial": lambda m, size, trials, kappa: pm.Binomial.dist(trials.astype("int64"), _beta(m, size, kappa)),
    "poisson": lambda m, size: pm.Poisson.dist(_mean(m), size=size),
    "negative_binomial": lambda m, size, alpha: pm.Poisson.dist(_gamma(m, size, alpha)),
    "zero_inflated_poisson": lambda m, size, psi: pm.Poisson.dist(_mean(m) * pm.Bernoulli.dist(psi, size=size)),
    "zero_inflated_negative_binomial": lambda m, size, psi, alpha: pm.Poisson.dist(
        _gamma(m, size, alpha) * pm.Bernoulli.dist(psi, size=size)
    ),
}
