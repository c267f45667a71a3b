"""The log-densities of the usual default priors, written out so that a fit under them needs no PyMC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.prior import JointNormal, Prior


class WrittenDensity(NamedTuple):
    """A distribution on all numbers above some limit."""

    formula: Callable[..., Tensor]  # the log-density of values above it, given PyMC's arguments by name
    lower: float

    def log_density(self, values: Tensor, prior: Prior) -> Tensor:
        """The log-density of each value, under a prior of this kind."""
        arguments = {name: np.asarray(value, float) for name, value in prior.parameters.items()}
        inside = self.formula(values, **arguments)
        if self.lower == -np.inf:
            return inside
        return pt.switch(values > self.lower, inside, -np.inf)


def _normal(values: Tensor, mu: Array, sigma: Array) -> Tensor:
    return -pt.sqr((values - mu) / sigma) / 2 - np.log(np.sqrt(2 * np.pi) * sigma)


def _half_normal(values: Tensor, sigma: Array) -> Tensor:
    return -pt.sqr(values / sigma) / 2 - np.log(np.sqrt(np.pi / 2) * sigma)


def _log_normal(values: Tensor, mu: Array, sigma: Array) -> Tensor:
    logs = pt.log(values)
    return _normal(logs, mu, sigma) - logs


def _gamma(values: Tensor, alpha: Array, beta: Array) -> Tensor:
    return pt.log(values) * (alpha - 1) - values * beta + (alpha * np.log(beta) - special.gammaln(alpha))


def on_normal_scale(values: Tensor, is_logged: Array) -> Tensor:
    """Some values, with the logarithms of the marked ones."""
    if not is_logged.any():
        return values
    return pt.switch(is_logged, pt.log(pt.switch(is_logged, values, 1.0)), values)


def joint_log_density(values: Tensor, joint: JointNormal) -> Tensor:
    """The log-density of its own entries given the others."""
    normal = on_normal_scale(values, joint.is_logged)
    standardized = (joint.root * (normal - joint.centre)).sum(axis=1)
    log_jacobian = (normal * (joint.is_logged & joint.is_own).astype(float)).sum()
    inside = joint.log_constant - pt.sqr(standardized).sum() / 2 - log_jacobian
    return inside if joint.lower is None else pt.switch(joint.allows(values).all(), inside, -np.inf)


_WRITTEN = {
    "Normal": WrittenDensity(_normal, lower=-np.inf),
    "HalfNormal": WrittenDensity(_half_normal, lower=0.0),
    "LogNormal": WrittenDensity(_log_normal, lower=0.0),
    "Gamma": WrittenDensity(_gamma, lower=0.0),
}


def written_density(prior: Prior) -> WrittenDensity | None:
    """A prior's density if it is written out here. One with impossible arguments is left for PyMC to refuse."""
    if prior.distribution not in _WRITTEN or not prior.parameters:  # a user's own may have such a name
        return None
    for name, value in prior.parameters.items():
        least = -np.inf if name == "mu" else 0.0
        if not np.all(np.isfinite(value) & np.greater(value, least)):
            return None
    return _WRITTEN[prior.distribution]
