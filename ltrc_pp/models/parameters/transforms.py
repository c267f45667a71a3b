"""The scales on which θ holds parameters, so that every real number stands for a value that is allowed."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.prior import Prior

# The SD of a default prior, in changes that would matter.
_PRIOR_WIDTH = 2.5
# The size at which the logarithm of a duration is held, so that neither it nor its square overflows.
_LARGEST_LOG_DURATION = 100.0


@dataclass(frozen=True)
class Transform:
    """A value that may be any number. Methods take arrays or tensors, with a vector's entries on the first axis."""

    name: ClassVar[str] = "unbounded"
    scale: ClassVar[str] = "its own scale"  # on which θ holds it, in words
    rule: ClassVar[str] = "finite"  # what a value must be, in words
    widest: ClassVar[float] = np.inf  # the longest step in θ that an optimizer should count as one unit

    def values(self, entries: Any) -> Any:
        """The values for some entries of θ."""
        return entries

    def entries(self, values: Any) -> Any:
        """The entries of θ for some values."""
        return values

    def log_jacobian(self, entries: Tensor) -> Any:
        """The logarithm of the Jacobian of `values`."""
        return 0.0

    def allows(self, values: Array) -> Array:
        """Which values are possible."""
        with np.errstate(all="ignore"):
            return np.isfinite(self.entries(values))

    def allows_start(self, default: Any) -> bool:
        """Whether the default of a user's argument is one possible value."""
        return isinstance(default, Real) and bool(self.allows(np.array(default, float)))

    def limits(self, estimate: Array, reach: Array) -> Array:
        """The limits of a Wald interval that is symmetric on this scale. `reach` is ± a quantile times the error."""
        return estimate + reach

    def unit(self, spread: float) -> float:
        """A change in θ that would matter, for a parameter of something that has this spread."""
        return spread

    def default_prior(self, entry: float, spread: float) -> Prior:
        """A weak prior about a starting value."""
        return Prior("Normal", {"mu": entry, "sigma": _PRIOR_WIDTH * spread})


class Positive(Transform):
    """θ holds the logarithm."""

    name = "positive"
    scale = "log scale"
    rule = "positive"
    widest = 3.0

    def values(self, entries: Any) -> Any:
        return ops_for(entries).exp(entries)

    def entries(self, values: Any) -> Any:
        return ops_for(values).log(values)

    def log_jacobian(self, entries: Tensor) -> Tensor:
        return entries.sum()

    def limits(self, estimate: Array, reach: Array) -> Array:
        return estimate * np.exp(reach / estimate)

    def unit(self, spread: float) -> float:
        return 1.0

    def default_prior(self, entry: float, spread: float) -> Prior:
        return Prior("LogNormal", {"mu": entry, "sigma": _PRIOR_WIDTH})


class Duration(Positive):
    """A length of time. The likelihood levels off towards zero and infinity, so a step may go far out."""

    name = "duration"

    def values(self, entries: Any) -> Any:
        ops = ops_for(entries)
        return ops.exp(ops.clip(entries, -_LARGEST_LOG_DURATION, _LARGEST_LOG_DURATION))


class Probability(Transform):
    """θ holds the logit."""

    name = "probability"
    scale = "logit scale"
    rule = "between 0 and 1"
    widest = 3.0

    def values(self, entries: Any) -> Any:
        if ops_for(entries) is pt:
            return pt.sigmoid(entries)
        return special.expit(entries)

    def entries(self, values: Any) -> Any:
        ops = ops_for(values)
        return ops.log(values) - ops.log(1 - values)

    def log_jacobian(self, entries: Tensor) -> Tensor:
        return -(pt.softplus(entries) + pt.softplus(-entries)).sum()

    def limits(self, estimate: Array, reach: Array) -> Array:
        return special.expit(special.logit(estimate) + reach / (estimate * (1 - estimate)))

    def unit(self, spread: float) -> float:
        return 1.0

    def default_prior(self, entry: float, spread: float) -> Prior:
        return Prior("Beta", {"alpha": 1.0, "beta": 1.0})


@dataclass(frozen=True)
class Between(Transform):
    """θ holds the logit of its share of the way from one limit to another."""

    low: float
    high: float

    name = "between"
    scale = "logit scale between its limits"
    rule = "between its limits"
    widest = 3.0

    def values(self, entries: Any) -> Any:
        return self.low + (self.high - self.low) * PROBABILITY.values(entries)

    def entries(self, values: Any) -> Any:
        return PROBABILITY.entries(self._share(values))

    def log_jacobian(self, entries: Tensor) -> Tensor:
        return PROBABILITY.log_jacobian(entries) + entries.size * np.log(self.high - self.low)

    def limits(self, estimate: Array, reach: Array) -> Array:
        width = self.high - self.low
        return self.low + width * PROBABILITY.limits(self._share(estimate), reach / width)

    def unit(self, spread: float) -> float:
        return 1.0

    def default_prior(self, entry: float, spread: float) -> Prior:
        return Prior("Uniform", {"lower": self.low, "upper": self.high})

    def _share(self, values: Any) -> Any:
        return (values - self.low) / (self.high - self.low)


class Ordered(Transform):
    """A rising vector. θ holds its first value, and the logarithm of each rise."""

    name = "ordered"

    def values(self, entries: Any) -> Any:
        ops = ops_for(entries)
        first_and_rises = ops.concatenate([entries[:1], ops.exp(entries[1:])])
        return ops.cumsum(first_and_rises, axis=0)

    def entries(self, values: Any) -> Any:
        ops = ops_for(values)
        return ops.concatenate([values[:1], ops.log(values[1:] - values[:-1])])

    def log_jacobian(self, entries: Tensor) -> Tensor:
        return entries[1:].sum()

    def unit(self, spread: float) -> float:
        return 1.0


class StandardDeviation(Positive):
    """One of Σ's, which may be zero. θ holds a factor of Σ, so only the range and the intervals apply."""

    def allows(self, values: Array) -> Array:
        return np.isfinite(values) & (values >= 0)


class Correlation(Transform):
    """Likewise one of Σ's correlations, whose intervals are on Fisher's scale."""

    def allows(self, values: Array) -> Array:
        return np.abs(values) <= 1

    def limits(self, estimate: Array, reach: Array) -> Array:
        return np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2))


class Spread(StandardDeviation):
    """An SD that θ holds with either sign, so that zero is an ordinary point."""

    name = "spread"
    scale = Transform.scale
    rule = "not negative"
    widest = np.inf

    def values(self, entries: Any) -> Any:
        return ops_for(entries).abs(entries)

    def entries(self, values: Any) -> Any:
        return values

    def log_jacobian(self, entries: Tensor) -> Tensor:
        """As for Σ, a prior is taken as a density of the logarithm."""
        return pt.log(pt.abs(entries)).sum()

    def limits(self, estimate: Array, reach: Array) -> Array:
        """On the log scale far from zero, and near zero on the SD's own, where the likelihood is quadratic in it."""
        scale = np.abs(reach)
        return np.maximum(scale * np.sinh(np.arcsinh(estimate / scale) + reach / np.hypot(estimate, scale)), 0)


class Fisher(Correlation):
    """A correlation that θ holds on Fisher's scale."""

    name = "correlation"
    scale = "Fisher's scale"
    rule = "between −1 and 1"

    def values(self, entries: Any) -> Any:
        return ops_for(entries).tanh(entries)

    def entries(self, values: Any) -> Any:
        return ops_for(values).arctanh(values)

    def log_jacobian(self, entries: Tensor) -> Tensor:
        return -2 * pt.log(pt.cosh(entries)).sum()

    def allows(self, values: Array) -> Array:
        return np.abs(values) < 1


UNBOUNDED = Transform()
SPREAD = Spread()
FISHER = Fisher()
POSITIVE = Positive()
DURATION = Duration()
PROBABILITY = Probability()
ORDERED = Ordered()


class Parameter(NamedTuple):
    """A named parameter of a family, a baseline or a distribution of random effects."""

    name: str
    transform: Transform
    size: int | None = None  # of a vector

    @property
    def length(self) -> int:
        """Its number of entries in θ."""
        return 1 if self.size is None else self.size


def parameter_of(owner: Any, name: str) -> Parameter:
    """A parameter of a user's class, which is positive unless the class lists it as something else."""
    if name in owner.unbounded:
        return Parameter(name, UNBOUNDED)
    if name in owner.probabilities:
        return Parameter(name, PROBABILITY)
    return Parameter(name, POSITIVE)


def arguments_after(method: Callable[..., Any], skipped: int) -> tuple[str, ...]:
    """The names of a method's arguments, but for its first few."""
    return tuple(inspect.signature(method).parameters)[skipped:]


def first_entries(method: Callable[..., Any], parameters: Sequence[Parameter]) -> dict[str, float]:
    """The entries of θ for those of a method's arguments that have defaults."""
    arguments = inspect.signature(method).parameters
    entries = {}
    for name, transform, _ in parameters:
        default = arguments[name].default
        if default is inspect.Parameter.empty:
            continue
        if not transform.allows_start(default):
            raise FormulaError(
                f"The default of `{name}` in {method.__qualname__} must be one number, "
                f"and {transform.rule}, not {default!r}."
            )
        entries[name] = float(transform.entries(default))
    return entries


def split(parameters: Sequence[Parameter], entries: Any) -> list[tuple[Parameter, Any]]:
    """Each parameter with its share of some entries of θ, which may be a tensor."""
    shares = []
    start = 0
    for parameter in parameters:
        place = start if parameter.size is None else slice(start, start + parameter.size)
        shares.append((parameter, entries[place]))
        start += parameter.length
    return shares


def ops_for(value: Any) -> Any:
    """PyTensor for a tensor, and otherwise NumPy."""
    return pt if isinstance(value, pt.TensorVariable) else np


def parameter_state(parameters: Sequence[Parameter]) -> list[str]:
    """What a file holds of a user's parameters, so that a class with other ones is not taken for theirs."""
    descriptions = []
    for parameter in parameters:
        per_effect = "" if parameter.size is None else ", per effect"
        descriptions.append(f"{parameter.name} ({parameter.transform.rule}{per_effect})")
    return descriptions
