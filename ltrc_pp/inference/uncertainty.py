"""The seam for uncertainty: a reported quantity is a function of x, and a source says how sure it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.inference.estimates import Estimate, Variances, from_draws, from_variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import jacobian
from ltrc_pp.inference.results import Results

STRATA_WITHIN_CLUSTERS = (
    "Some strata lie within one cluster or group, so resampling those says nothing of their baselines. This bootstrap "
    "serves for coefficients and hazard ratios. For curves and predictions, leave it out."
)
_DRAWS_FOR_A_MEAN = 200  # posterior draws that are averaged where no interval is asked for


class Quantity(ABC):
    """A vector function of the parameters and Λ."""

    most_draws: ClassVar[int | None] = None  # that are used, if each is costly

    @property
    @abstractmethod
    def value(self) -> Array:
        """At the estimates."""

    @abstractmethod
    def at(self, xs: Sequence[Array]) -> Array:
        """At some draws of x: (draws, ·)."""

    @abstractmethod
    def variances(self, results: Results, kind: str) -> Variances:
        """By the delta method, from one kind of covariance."""


@dataclass(frozen=True)
class OfParameters(Quantity):
    """A cheap function of θ, which does not read a step baseline's jumps."""

    fitted: FittedModel
    function: Callable[[Array], Array]

    @property
    def value(self) -> Array:
        return self._of_x(self.fitted.x)

    def at(self, xs: Sequence[Array]) -> Array:
        return np.array([self._of_x(x) for x in xs])

    def variances(self, results: Results, kind: str) -> Variances:
        gradients = jacobian(self._of_x, self.fitted.x[: self.fitted.scaling.size])
        return results.variances_of_parameters(gradients, kind)

    def _of_x(self, x: Array) -> Array:
        return self.function(self.fitted.scaling.theta(x))


class Draws(NamedTuple):
    """The values of x behind a prediction or a curve."""

    centres: Sequence[Array]  # what is reported is the mean over these
    spread: Sequence[Array]  # and its interval comes from these


class Source(ABC):
    """Where uncertainty comes from."""

    @abstractmethod
    def estimate(self, quantity: Quantity) -> Estimate:
        """A quantity with its uncertainty."""

    @abstractmethod
    def draws(self, count: int, seed: int | None) -> Draws:
        """Up to so many draws of x, for what has no derivatives or has random parts of its own."""


@dataclass(frozen=True)
class Asymptotic(Source):
    """The information or the sandwich."""

    results: Results
    kind: str

    def estimate(self, quantity: Quantity) -> Estimate:
        return from_variances(quantity.value, quantity.variances(self.results, self.kind))

    def draws(self, count: int, seed: int | None) -> Draws:
        return Draws([self.results.fitted.x], self.results.parameter_draws(count, seed, self.kind))


@dataclass(frozen=True)
class Resampled(Source):
    """A bootstrap. The estimates stay those of the fit."""

    fitted: FittedModel
    count: int
    x_of: Callable[[int], Array]  # each draw, by its number

    def estimate(self, quantity: Quantity) -> Estimate:
        return from_draws(quantity.value, self._draws_of(quantity))

    def draws(self, count: int, seed: int | None) -> Draws:
        return Draws([self.fitted.x], self._thinned(count))

    def _draws_of(self, quantity: Quantity) -> Array:
        return quantity.at(self._thinned(quantity.most_draws or self.count))

    def _thinned(self, most: int) -> list[Array]:
        return [self.x_of(index) for index in spaced(self.count, most)]


class ResampledParameters(Resampled):
    """A bootstrap of clusters that hold whole strata, whose baselines therefore never vary."""

    def estimate(self, quantity: Quantity) -> Estimate:
        if not isinstance(quantity, OfParameters):
            raise ValueError(STRATA_WITHIN_CLUSTERS)
        return super().estimate(quantity)

    def draws(self, count: int, seed: int | None) -> Draws:
        raise ValueError(STRATA_WITHIN_CLUSTERS)


class Posterior(Resampled):
    """Posterior draws, whose mean takes the place of the estimate."""

    def estimate(self, quantity: Quantity) -> Estimate:
        draws = self._draws_of(quantity)
        return from_draws(draws.mean(axis=0), draws)

    def draws(self, count: int, seed: int | None) -> Draws:
        if not count:
            return Draws(centres=self._thinned(_DRAWS_FOR_A_MEAN), spread=[])
        xs = self._thinned(count)
        return Draws(centres=xs, spread=xs)
