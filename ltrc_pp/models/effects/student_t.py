"""Multivariate t random effects."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.normal import Normal
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.parameters.transforms import POSITIVE, Parameter

# The degrees of freedom that a fit starts from.
_FIRST_DF = 8.0
# Above these degrees of freedom, they are taken to have run off to infinity.
_ENDLESS_DF = 1000.0


class MultivariateT(Distribution):
    """b is normal with covariance Σ / w, where νw has a χ² distribution with ν degrees of freedom."""

    name = "student_t"
    description = "multivariate t; random_sd and random_corr describe its scale"
    advice = "The random effects' tails are no heavier than normal; use random_effects='normal'."
    parameters = (Parameter("nu", POSITIVE),)
    first = np.log([_FIRST_DF])

    def log_density(self, u: Tensor, **shapes: Tensor) -> Tensor:
        nu = shapes["nu"]
        size = self.size
        constant = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(nu * np.pi)
        return constant - (nu + size) / 2 * pt.log1p((u * u).sum(axis=0) / nu)

    def draw(self, rng: np.random.Generator, shape: tuple[int, int, int], **shapes: Array) -> Array:
        normal = Normal(self.size).draw(rng, shape)
        w = rng.chisquare(shapes["nu"], shape[1:]) / shapes["nu"]
        return normal / np.sqrt(w)

    def em_weights(self, effects: Array, parameters: Parameters) -> Array:
        """E[w | b] = (ν + q) / (ν + u'u)."""
        nu = self.shapes(parameters.shapes)["nu"]
        u = np.linalg.pinv(np.nan_to_num(parameters.factor)) @ effects
        return (nu + self.size) / (nu + np.sum(u**2, axis=1))

    def pymc_twin(self) -> Callable[..., Tensor]:
        import pymc as pm

        return partial(pm.MvStudentT.dist, mu=np.zeros(self.size), scale=np.eye(self.size))

    def runaways(self, entries: Array) -> list[int]:
        return [0] if entries[0] > np.log(_ENDLESS_DF) else []

    def require_exponential_moments(self, parameters: Parameters) -> None:
        raise ValueError(
            "With Student-t random effects exp(m) has no finite mean, so this marker has none on the scale of its "
            "response. Use the link scale."
        )

    def require_mean_response(self) -> None:
        raise ValueError("With Student-t random effects, a mean trajectory is only given with scale='link'.")
