"""Two-part families: a measurement is above zero with chance ψ, and otherwise exactly zero."""

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family, exp, zero_unless
from ltrc_pp.models.families.continuous import Gamma, Gaussian


class _Hurdle(Family):
    probabilities = ("psi",)
    support = "0 or above"
    _needs_error = False  # the zeros say nothing of m, and so cannot lie on it

    def link(self, y: Array) -> Array:
        """log y. A zero says nothing of m, so it is given the mean of the others."""
        is_positive = y > 0
        logs = np.log(np.where(is_positive, y, 1.0))
        typical = logs[is_positive].mean() if is_positive.any() else 0.0
        return np.where(is_positive, logs, typical)

    def allows(self, y: Array) -> Array:
        return y >= 0


class HurdleGamma(_Hurdle):
    """A value above zero is gamma, with mean exp(m) and shape α."""

    _built_in_as = "hurdle_gamma"

    def log_density(self, y: Tensor, m: Tensor, psi: Tensor, alpha: Tensor) -> Tensor:
        positive_y = pt.switch(y > 0, y, 1.0)
        return _two_parts(y, Gamma().log_density(positive_y, m, alpha), psi)

    def random(self, rng: np.random.Generator, m: Array, psi: Array, alpha: Array) -> Array:
        return zero_unless(rng, Gamma().random(rng, m, alpha), chance=psi)

    def mean(self, m: Array, psi: Array) -> Array:  # type: ignore[override]
        return psi * exp(m)

    def variance(self, m: Array, psi: Array, alpha: Array) -> Array:
        return psi * (1 - psi + 1 / alpha) * np.exp(2 * m)

    def start(self, spread: float) -> dict[str, float]:
        return super().start(spread) | Gamma().start(spread)


class HurdleLogNormal(_Hurdle):
    """The logarithm of a value above zero is N(m, σ²)."""

    _built_in_as = "hurdle_lognormal"

    def log_density(self, y: Tensor, m: Tensor, psi: Tensor, sigma: Tensor) -> Tensor:
        log_y = pt.log(pt.switch(y > 0, y, 1.0))
        return _two_parts(y, Gaussian().log_density(log_y, m, sigma) - log_y, psi)

    def random(self, rng: np.random.Generator, m: Array, psi: Array, sigma: Array) -> Array:
        return zero_unless(rng, rng.lognormal(m, sigma), chance=psi)

    def mean(self, m: Array, psi: Array, sigma: Array) -> Array:  # type: ignore[override]
        return psi * exp(m + sigma**2 / 2)

    def variance(self, m: Array, psi: Array, sigma: Array) -> Array:
        return psi * np.exp(2 * m + sigma**2) * (np.exp(sigma**2) - psi)


def _two_parts(y: Tensor, log_density: Tensor, psi: Tensor) -> Tensor:
    """log ψ + the log-density for y above 0, and log(1 − ψ) at 0."""
    chance_of_part = pt.switch(y > 0, psi, 1 - psi)
    is_positive = y > 0
    return pt.log(chance_of_part + TINY) + is_positive * log_density
