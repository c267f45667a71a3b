"""Families of continuous measurements. Their tails take `where`, outside which they need not be computed."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family, exp, expit
from ltrc_pp.models.families.tails import log_normal_cdf, log_tail

# The largest float below 1.
_NEARLY_ONE = 1 - 2**-53


class Gaussian(Family):
    """y ~ N(m, σ²)."""

    _built_in_as = "gaussian"

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor) -> Tensor:
        return -0.5 * pt.square((y - m) / sigma) - pt.log(sigma) - 0.5 * np.log(2 * np.pi)

    def log_cdf(self, y: Tensor, m: Tensor, sigma: Tensor, where: Tensor = True) -> Tensor:
        return log_normal_cdf((y - m) / sigma)

    def log_survival(self, y: Tensor, m: Tensor, sigma: Tensor, where: Tensor = True) -> Tensor:
        return log_normal_cdf((m - y) / sigma)

    def random(self, rng: np.random.Generator, m: Array, sigma: Array) -> Array:
        return rng.normal(m, sigma)

    def variance(self, m: Array, sigma: Array) -> Array:
        return np.zeros_like(m) + sigma**2


class StudentT(Family):
    """(y − m) / σ has Student's distribution with ν degrees of freedom."""

    _built_in_as = "student_t"

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor, nu: Tensor) -> Tensor:
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu * np.pi) / 2 - pt.log(sigma)
        return constant - (nu + 1) / 2 * pt.log1p(pt.square(y - m) * (1 / (nu * sigma * sigma)))

    def log_cdf(self, y: Tensor, m: Tensor, sigma: Tensor, nu: Tensor, where: Tensor = True) -> Tensor:
        def cdf(nu: Tensor, z: Tensor) -> Tensor:
            # With x = 1/2 + z / (2√(ν + z²)) the distribution is a symmetric beta one. This form of x keeps its digits.
            root = pt.sqrt(nu + z * z)
            near_zero = nu / (2 * root * (root + pt.abs(z)))
            return pt.betainc(nu / 2, nu / 2, pt.switch(z < 0, near_zero, 1 - near_zero))

        z = (y - m) / sigma
        log_density_of_z = self.log_density(y, m, sigma, nu) + pt.log(sigma)
        return log_tail(cdf, shapes=(nu,), x=z, log_density=log_density_of_z, where=where)

    def log_survival(self, y: Tensor, m: Tensor, sigma: Tensor, nu: Tensor, where: Tensor = True) -> Tensor:
        """By symmetry, y and m change places."""
        return self.log_cdf(m, y, sigma, nu, where=where)

    def random(self, rng: np.random.Generator, m: Array, sigma: Array, nu: Array) -> Array:
        return m + sigma * rng.standard_t(nu, size=np.shape(m))

    def variance(self, m: Array, sigma: Array, nu: Array) -> Array:
        return np.zeros_like(m) + sigma**2 * nu / np.where(nu > 2, nu - 2, np.nan)


class Gamma(Family):
    """y is positive, with mean μ = exp(m) and variance μ² / α."""

    _built_in_as = "gamma"
    _needs_error = True
    support = "above 0"

    def log_density(self, y: Tensor, m: Tensor, alpha: Tensor) -> Tensor:
        return alpha * pt.log(alpha) - pt.gammaln(alpha) + (alpha - 1) * pt.log(y) - alpha * (m + y * pt.exp(-m))

    def log_cdf(self, y: Tensor, m: Tensor, alpha: Tensor, where: Tensor = True) -> Tensor:
        x, log_density = self._standard(y, m, alpha)
        return log_tail(pt.gammainc, shapes=(alpha,), x=x, log_density=log_density, where=where)

    def log_survival(self, y: Tensor, m: Tensor, alpha: Tensor, where: Tensor = True) -> Tensor:
        x, log_density = self._standard(y, m, alpha)
        return log_tail(pt.gammaincc, shapes=(alpha,), x=x, log_density=log_density, where=where, sign=-1.0)

    def _standard(self, y: Tensor, m: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """y in units of the scale μ / α, and its log-density in those units."""
        return alpha * y * pt.exp(-m), self.log_density(y, m, alpha) + m - pt.log(alpha)

    def random(self, rng: np.random.Generator, m: Array, alpha: Array) -> Array:
        return np.maximum(rng.gamma(alpha, np.exp(m) / alpha), np.finfo(float).tiny)

    def link(self, y: Array) -> Array:
        return np.log(y)

    def mean(self, m: Array) -> Array:
        return exp(m)

    def variance(self, m: Array, alpha: Array) -> Array:
        return np.exp(2 * m) / alpha

    def allows(self, y: Array) -> Array:
        return y > 0

    def start(self, spread: float) -> dict[str, float]:
        return {"alpha": 4 / spread**2 + 0.5}


class Beta(Family):
    """y is a proportion, with mean μ = expit(m) and variance μ(1 − μ) / (1 + κ)."""

    _built_in_as = "beta"
    _needs_error = True
    support = "above 0 and below 1 (for values at those ends, use censored() with limits just inside them)"

    def log_density(self, y: Tensor, m: Tensor, kappa: Tensor) -> Tensor:
        a = kappa * pt.sigmoid(m)
        b = kappa * pt.sigmoid(-m)
        return pt.gammaln(kappa) - pt.gammaln(a) - pt.gammaln(b) + (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y)

    def log_cdf(self, y: Tensor, m: Tensor, kappa: Tensor, where: Tensor = True) -> Tensor:
        a = kappa * pt.sigmoid(m)
        b = kappa * pt.sigmoid(-m)
        return log_tail(pt.betainc, shapes=(a, b), x=y, log_density=self.log_density(y, m, kappa), where=where)

    def log_survival(self, y: Tensor, m: Tensor, kappa: Tensor, where: Tensor = True) -> Tensor:
        """1 − y is beta too, with the mean expit(−m)."""
        return self.log_cdf(1 - y, -m, kappa, where=where)

    def random(self, rng: np.random.Generator, m: Array, kappa: Array) -> Array:
        y = rng.beta(kappa * special.expit(m), kappa * special.expit(-m))
        return np.clip(y, TINY, _NEARLY_ONE)

    def link(self, y: Array) -> Array:
        return special.logit(y)

    def mean(self, m: Array) -> Array:
        return expit(m)

    def variance(self, m: Array, kappa: Array) -> Array:
        return special.expit(m) * special.expit(-m) / (1 + kappa)

    def allows(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def start(self, spread: float) -> dict[str, float]:
        return {"kappa": 16 / spread**2 + 1}
