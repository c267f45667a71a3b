"""What a family is: the density of a measurement given the trajectory."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY, arguments_after, parameter_of

exp, expit = POSITIVE.values, PROBABILITY.values  # of arrays or tensors, so that a mean can enter a hazard too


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
        return pt.log1mexp(pt.minimum(self.log_cdf(y, m, *parameters, **named), -1e-300))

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
        scales = {"sigma": spread / 2, "scale": spread / 2, "nu": 6.0} | dict.fromkeys(self.probabilities, 0.7)
        starts = {name: 0.0 if name in self.unbounded else scales.get(name, 1.0) for name in self.parameters}
        for name, default in self._defaults.items():
            if name in starts and parameter_of(self, name).transform.allows_start(default):
                starts[name] = float(default)
        return starts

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
        return type(self).log_cdf is not Family.log_cdf

    @property
    def _argument_names(self) -> tuple[str, ...]:
        return arguments_after(self.log_density, 2)

    @property
    def _defaults(self) -> dict[str, Any]:
        """The defaults of the arguments of `log_density`. None stands for no default."""
        defaults = {name: argument.default for name, argument in inspect.signature(self.log_density).parameters.items()}
        stated = {name: default for name, default in defaults.items() if default is not inspect.Parameter.empty}
        return {name: default for name, default in stated.items() if default is not None}


def arguments_of(family: Family) -> tuple[str, ...]:
    """The names of a family's parameters and columns, in the order in which its methods take them."""
    return family._argument_names


def with_what_it_names(method: Callable[..., Array], first: Array, arguments: Mapping[str, Any]) -> Array:
    """Call one of a family's methods with those of some arguments that it takes."""
    taken = inspect.signature(method).parameters
    if any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
        return method(first, **arguments)
    return method(first, **{name: arguments[name] for name in list(taken)[1:] if name in arguments})
