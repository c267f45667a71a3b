"""Families of counts with no upper bound."""

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family, exp, zero_unless

# The cap on the log mean of a Poisson draw, since NumPy refuses a mean beyond the range of its integers.
_LARGEST_LOG_MEAN = 40
# The same for a negative binomial draw, whose mean is first multiplied by a gamma draw.
_LARGEST_MIXED_LOG_MEAN = 30


class _Count(Family):
    support = "a count: a whole number that is not negative"

    def link(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def mean(self, m: Array) -> Array:
        return exp(m)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))


class Poisson(_Count):
    """y is a count with mean exp(m)."""

    _built_in_as = "poisson"

    def log_density(self, y: Tensor, m: Tensor) -> Tensor:
        return y * m - pt.exp(m) - pt.gammaln(y + 1)

    def random(self, rng: np.random.Generator, m: Array) -> Array:
        return rng.poisson(np.exp(np.minimum(m, _LARGEST_LOG_MEAN))).astype(float)

    def variance(self, m: Array) -> Array:
        return np.exp(m)


class NegativeBinomial(_Count):
    """y is a count with mean μ = exp(m) and variance μ + μ² / α."""

    _built_in_as = "negative_binomial"

    def log_density(self, y: Tensor, m: Tensor, alpha: Tensor) -> Tensor:
        odds = m - pt.log(alpha)
        return (
            pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1) + y * odds - (y + alpha) * pt.softplus(odds)
        )

    def random(self, rng: np.random.Generator, m: Array, alpha: Array) -> Array:
        mean = np.exp(np.minimum(m, _LARGEST_MIXED_LOG_MEAN))
        return rng.poisson(rng.gamma(alpha, mean / alpha)).astype(float)

    def variance(self, m: Array, alpha: Array) -> Array:
        return np.exp(m) + np.exp(2 * m) / alpha


class ZeroInflatedPoisson(_Count):
    """y is a Poisson count with chance ψ, and otherwise 0."""

    _built_in_as = "zero_inflated_poisson"
    probabilities = ("psi",)

    def log_density(self, y: Tensor, m: Tensor, psi: Tensor) -> Tensor:
        return _inflated(y, Poisson().log_density(y, m), psi)

    def random(self, rng: np.random.Generator, m: Array, psi: Array) -> Array:
        return zero_unless(rng, Poisson().random(rng, m), chance=psi)

    def mean(self, m: Array, psi: Array) -> Array:  # type: ignore[override]
        return psi * exp(m)

    def variance(self, m: Array, psi: Array) -> Array:
        return psi * (np.exp(m) + (1 - psi) * np.exp(2 * m))


class ZeroInflatedNegativeBinomial(_Count):
    """y is a negative binomial count with chance ψ, and otherwise 0."""

    _built_in_as = "zero_inflated_negative_binomial"
    probabilities = ("psi",)

    def log_density(self, y: Tensor, m: Tensor, psi: Tensor, alpha: Tensor) -> Tensor:
        return _inflated(y, NegativeBinomial().log_density(y, m, alpha), psi)

    def random(self, rng: np.random.Generator, m: Array, psi: Array, alpha: Array) -> Array:
        return zero_unless(rng, NegativeBinomial().random(rng, m, alpha), chance=psi)

    def mean(self, m: Array, psi: Array) -> Array:  # type: ignore[override]
        return psi * exp(m)

    def variance(self, m: Array, psi: Array, alpha: Array) -> Array:
        return psi * (np.exp(m) + (1 - psi + 1 / alpha) * np.exp(2 * m))


def _inflated(y: Tensor, log_chance: Tensor, psi: Tensor) -> Tensor:
    """The log of ψ·P(y) for y above 0, and of 1 − ψ + ψ·P(0) at 0."""
    zero = pt.log(1 - psi + psi * pt.exp(log_chance) + TINY)
    return pt.switch(y > 0, pt.log(psi) + log_chance, zero)
