"""What a family is: the density of a measurement given the trajectory."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY, arguments_after, parameter_of

# These two take arrays or tensors, so that a mean can enter a hazard too.
exp = POSITIVE.values
expit = PROBABILITY.values

# Where a probability starts.
_FIRST_PROBABILITY = 0.7
# Where degrees of freedom start, if they are called `nu`.
_FIRST_DF = 6.0


class Family:
    """The distribution of a measurement `y`, given the trajectory `m` at its time.

    To add a family, subclass this and write `log_density`. Its arguments after `y` and `m` become parameters, named
    after the marker (`bili_sigma`), unless the formula gives them as columns, as `p(y, trials)` does. Their
    defaults, if they have any, are where a fit starts. The other methods are optional. `mean` may name any of those
    arguments too, and `link` and `allows` any of the columns.

    Attributes
    ----------
    unbounded : tuple of str
        The parameters that may be negative.
    probabilities : tuple of str
        The parameters that lie between 0 and 1. All others are positive.
    columns : tuple of str
        The arguments that are never estimated, so that the formula must give them.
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
    probabilities: ClassVar[tuple[str, ...]] = ()
    columns: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "a value that the family allows"

    def log_density(self, y: Tensor, m: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the log-density, constants included, as an elementwise PyTensor expression."""
        raise NotImplementedError("A family must define log_density(self, y, m, ...).")

    def log_cdf(self, y: Tensor, m: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the log of the chance of a value below `y`. A continuous family that has it can be `censored()`."""
        raise NotImplementedError(f"Define {self.name}.log_cdf(self, y, m, ...) to use it with censored().")

    def log_survival(self, y: Tensor, m: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the log of the chance of a value above `y`. By default it follows from `log_cdf`."""
        log_cdf = self.log_cdf(y, m, *parameters, **named)
        return pt.log1mexp(pt.minimum(log_cdf, -TINY))

    def random(self, rng: np.random.Generator, m: Array, *parameters: Any, **named: Any) -> Array:
        """Return one measurement for each value of `m`. Simulation and predictive draws use it."""
        raise NotImplementedError(f"Define {self.name}.random(self, rng, m, ...) to draw measurements from it.")

    def link(self, y: Array, *columns: Any, **named: Any) -> Array:
        """Return responses roughly on the scale of `m`, for starting values."""
        return y

    def mean(self, m: Array, *parameters: Any, **named: Any) -> Array:
        """Return the expected measurement. Without this method it is `m`, if the density shows that to be so.

        For `mean(y)` in a formula it must take tensors as well as arrays.
        """
        return m

    def variance(self, m: Array, *parameters: Any, **named: Any) -> Array:
        """Return the variance of a measurement, for standardized residuals."""
        return np.full_like(m, np.nan)

    def allows(self, y: Array, *columns: Any, **named: Any) -> Array:
        """Return which responses are in the support."""
        return np.ones(len(y), dtype=bool)

    def start(self, spread: float) -> dict[str, float]:
        """Return starting values, given the spread of the linked responses about their fixed effects."""
        return {name: self._first_value(name, spread) for name in self.parameters}

    def _first_value(self, name: str, spread: float) -> float:
        """A parameter's default if that is a possible value, and otherwise one that suits its range and its name."""
        default = self._defaults.get(name)
        if parameter_of(self, name).transform.allows_start(default):
            return float(self._defaults[name])
        if name in self.unbounded:
            return 0.0
        if name in self.probabilities:
            return _FIRST_PROBABILITY
        if name in ("sigma", "scale"):
            return spread / 2
        return _FIRST_DF if name == "nu" else 1.0

    @property
    def name(self) -> str:
        """The name that reports give the family."""
        return str(vars(type(self)).get("_built_in_as", type(self).__name__))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the family's parameters."""
        return tuple(name for name in arguments_of(self) if name not in self.columns)

    @property
    def _needs_error(self) -> bool:
        """Whether the likelihood has no maximum if the measurements lie on the trajectories. Counts may do so."""
        return not {"sigma", "scale"}.isdisjoint(self.parameters)

    @property
    def _has_tails(self) -> bool:
        """Whether it can be censored."""
        return type(self).log_cdf is not Family.log_cdf

    @property
    def _argument_names(self) -> tuple[str, ...]:
        return arguments_after(self.log_density, skipped=2)

    @property
    def _defaults(self) -> dict[str, Any]:
        """The defaults of the arguments of `log_density`. None stands for no default."""
        defaults = {}
        for name, argument in inspect.signature(self.log_density).parameters.items():
            if argument.default is not inspect.Parameter.empty and argument.default is not None:
                defaults[name] = argument.default
        return defaults


def arguments_of(family: Family) -> tuple[str, ...]:
    """The names of a family's parameters and columns, in the order in which its methods take them."""
    return family._argument_names


def with_what_it_names(method: Callable[..., Array], first: Array, arguments: Mapping[str, Any]) -> Array:
    """Call one of a family's methods with its `first` argument, and with those of some others that it names."""
    taken = inspect.signature(method).parameters
    if any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
        return method(first, **arguments)
    return method(first, **{name: arguments[name] for name in list(taken)[1:] if name in arguments})


def zero_unless(rng: np.random.Generator, values: Array, chance: Array) -> Array:
    """Each of some values with this chance, and otherwise 0."""
    is_kept = rng.random(np.shape(values)) < chance
    return np.where(is_kept, values, 0.0)
