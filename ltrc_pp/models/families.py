"""Marker families: the density of a measurement given the trajectory."""

import inspect
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError, closest

Tensor = Any


class Family:
    """The distribution of a measurement `y`, given the trajectory `m` at its time.

    To add a family, subclass this and write `log_density`. Its arguments after `y` and `m` become parameters, named
    after the marker (`bili_sigma`). The other methods are optional.

    Attributes
    ----------
    unbounded : tuple of str
        The parameters that may be negative. All others are positive.
    support : str
        The responses that `allows` accepts, in words, for error messages.

    Examples
    --------
    >>> class Logistic(Family):
    ...     def log_density(self, y, m, scale):
    ...         z = (y - m) / scale
    ...         return -z - 2 * pt.softplus(-z) - pt.log(scale)
    """

    unbounded: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "a value that the family allows"

    def log_density(self, y: Tensor, m: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the log-density, constants included, as an elementwise PyTensor expression."""
        raise NotImplementedError("A family must define log_density(self, y, m, ...).")

    def random(self, rng: np.random.Generator, m: Array, *parameters: Any, **named: Any) -> Array:
        """Return one measurement for each value of `m`. Simulation and predictive draws use it."""
        raise NotImplementedError(f"Define {self.name}.random(self, rng, m, ...) to draw measurements from it.")

    def link(self, y: Array) -> Array:
        """Return responses roughly on the scale of `m`, for starting values."""
        return y

    def mean(self, m: Array) -> Array:
        """Return the expected measurement."""
        return m

    def variance(self, m: Array, *parameters: Any, **named: Any) -> Array:
        """Return the variance of a measurement, for standardized residuals."""
        return np.full_like(m, np.nan)

    def allows(self, y: Array) -> Array:
        """Return which responses are in the support."""
        return np.ones(len(y), dtype=bool)

    def start(self, spread: float) -> dict[str, float]:
        """Return starting values, given the spread of the linked responses about their fixed effects."""
        scales = {"sigma": spread / 2, "scale": spread / 2, "nu": 6.0}
        return {name: 0.0 if name in self.unbounded else scales.get(name, 1.0) for name in self.parameters}

    @property
    def name(self) -> str:
        """The name that reports give the family."""
        return next((name for name, kind in FAMILIES.items() if type(self) is kind), type(self).__name__)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the family's parameters."""
        return tuple(inspect.signature(self.log_density).parameters)[2:]


class Gaussian(Family):
    """y ~ N(m, σ²)."""

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor) -> Tensor:
        return -0.5 * pt.square((y - m) / sigma) - pt.log(sigma) - 0.5 * np.log(2 * np.pi)

    def random(self, rng: np.random.Generator, m: Array, sigma: Array) -> Array:
        return rng.normal(m, sigma)

    def variance(self, m: Array, sigma: float) -> Array:
        return np.full_like(m, sigma**2)


class StudentT(Family):
    """(y − m) / σ has Student's distribution with ν degrees of freedom."""

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor, nu: Tensor) -> Tensor:
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu * np.pi) / 2 - pt.log(sigma)
        return constant - (nu + 1) / 2 * pt.log1p(pt.square(y - m) * (1 / (nu * sigma * sigma)))

    def random(self, rng: np.random.Generator, m: Array, sigma: Array, nu: Array) -> Array:
        return m + sigma * rng.standard_t(nu, size=np.shape(m))

    def variance(self, m: Array, sigma: float, nu: float) -> Array:
        return np.full_like(m, sigma**2 * nu / (nu - 2) if nu > 2 else np.nan)


class Bernoulli(Family):
    """y is 1 with log-odds m."""

    support = "0 or 1"

    def log_density(self, y: Tensor, m: Tensor) -> Tensor:
        return -pt.softplus((1 - 2 * y) * m)

    def random(self, rng: np.random.Generator, m: Array) -> Array:
        return rng.binomial(1, special.expit(m)).astype(float)

    def link(self, y: Array) -> Array:
        return 3 * y - 1.5

    def mean(self, m: Array) -> Array:
        return special.expit(m)

    def variance(self, m: Array) -> Array:
        return special.expit(m) * special.expit(-m)

    def allows(self, y: Array) -> Array:
        return np.isin(y, (0, 1))


class _Count(Family):
    support = "a count: a whole number that is not negative"

    def link(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def mean(self, m: Array) -> Array:
        return np.exp(m)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))


class Poisson(_Count):
    """y is a count with mean exp(m)."""

    def log_density(self, y: Tensor, m: Tensor) -> Tensor:
        return y * m - pt.exp(m) - pt.gammaln(y + 1)

    def random(self, rng: np.random.Generator, m: Array) -> Array:
        return rng.poisson(np.exp(np.minimum(m, 40))).astype(float)

    def variance(self, m: Array) -> Array:
        return np.exp(m)


class NegativeBinomial(_Count):
    """y is a count with mean μ = exp(m) and variance μ + μ² / α."""

    def log_density(self, y: Tensor, m: Tensor, alpha: Tensor) -> Tensor:
        odds = m - pt.log(alpha)
        return (
            pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1) + y * odds - (y + alpha) * pt.softplus(odds)
        )

    def random(self, rng: np.random.Generator, m: Array, alpha: Array) -> Array:
        return rng.poisson(rng.gamma(alpha, np.exp(np.minimum(m, 30)) / alpha)).astype(float)

    def variance(self, m: Array, alpha: float) -> Array:
        return np.exp(m) + np.exp(2 * m) / alpha


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | {"normal": "gaussian", "t": "student_t"}


def as_family(family: str | Family) -> Family:
    """Look a family up by name, or pass on the user's own."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(f"A family is a name or an instance of a subclass of lp.Family, not {family!r}.")
    if (spelling := "".join(filter(str.isalpha, family.lower()))) not in _SPELLINGS:
        raise FormulaError(f"There is no family '{family}'. {closest(family, FAMILIES)}")
    return FAMILIES[_SPELLINGS[spelling]]()
