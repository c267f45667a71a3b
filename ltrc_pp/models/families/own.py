"""A family of the user's own, as it was when the model was made."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.graph.frozen import PickledByValue, frozen
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import Traced, traced_by_name
from ltrc_pp.models.families.base import Family, NoMeanError, arguments_of, names_taken, with_what_it_names
from ltrc_pp.models.families.density_checks import has_impossible_points, has_mean_m, is_ever_possible
from ltrc_pp.models.parameters.transforms import ops_for

# The method that a measurement at each limit needs.
TAILS = {"lower": "log_cdf", "upper": "log_survival"}


class LogChance:
    """One of a family's methods that gives a log-density or the logarithm of a tail, as a function of tensors."""

    def __init__(self, method: Callable[..., Tensor], arguments: tuple[str, ...]) -> None:
        self.traced = traced_by_name(method, unnamed=2, axes=dict.fromkeys(arguments, 1))
        self.has_impossible_points = has_impossible_points(self.traced.probed())

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value at y, m and the family's arguments, in the stable form that PyTensor would give it."""
        tensors = [pt.as_tensor(argument) for argument in arguments]
        return kept_finite(self.traced, tensors) if self.has_impossible_points else self.traced.stable(*tensors)


def kept_finite(log_chance: Traced, arguments: Sequence[Tensor]) -> Tensor:
    """A user's function, with `IMPOSSIBLE` and no derivatives wherever it is infinite or undefined."""
    # A value of b that is impossible has no weight, but zero times its derivatives would be NaN. The inner switch
    # stops those, and the outer one keeps the value finite.
    # It is +∞ where a divisor rounds to zero, as the chance of a positive count does far out in m.
    as_written = log_chance.stable(*arguments)
    is_possible = (as_written > IMPOSSIBLE) & (as_written < np.inf)
    shielded = [pt.switch(is_possible, argument, 1.0) for argument in arguments]
    return pt.switch(is_possible, log_chance.stable(*shielded), IMPOSSIBLE)


def finite_or_impossible(log_chances: Array) -> Array:
    """The same for an array of its values."""
    return np.where((log_chances > IMPOSSIBLE) & (log_chances < np.inf), log_chances, IMPOSSIBLE)


class OwnFamily(PickledByValue, Family):
    """A user's family. Its PyTensor methods are traced, and its NumPy ones are those of a frozen copy."""

    def __init__(self, family: Family) -> None:
        self._density = LogChance(family.log_density, arguments_of(family))
        self._copy = frozen(family)
        self._tails: dict[str, LogChance] = {}
        # `Family` has these as attributes of its class, and here they differ from one instance to the next.
        vars(self).update(
            unbounded=self._copy.unbounded,
            probabilities=self._copy.probabilities,
            columns=self._copy.columns,
            support=family.support,
        )

    @property
    def name(self) -> str:
        return self._copy.name

    @property
    def _argument_names(self) -> tuple[str, ...]:
        return arguments_of(self._copy)

    @property
    def _needs_error(self) -> bool:
        return self._copy._needs_error

    @property
    def has_impossible_points(self) -> bool:
        """Whether some values of m rule out a measurement that others allow."""
        return self._density.has_impossible_points

    def count_impossible(self, y: Array, m: Array, arguments: Mapping[str, Any]) -> int:
        """How many measurements have no density at these values of m and of the arguments."""
        return int(np.count_nonzero(self.log_densities(y, m, arguments) == IMPOSSIBLE))

    def log_densities(self, y: Array, m: Array, arguments: Mapping[str, Any]) -> Array:
        """The log-density of each measurement, or `IMPOSSIBLE`."""
        probes = np.array(np.broadcast_arrays(y, m, *self._in_order(arguments)))
        return finite_or_impossible(self._density.traced.probed().at(probes))

    def defines(self, method: str) -> bool:
        """Whether the user has written one of the optional methods."""
        bound = getattr(self._copy, method)
        return getattr(bound, "__func__", None) is not getattr(Family, method)

    @property
    def _has_tails(self) -> bool:
        return self.defines("log_cdf")

    def log_density(self, y: Tensor, m: Tensor, **arguments: Tensor) -> Tensor:
        return self._density(y, m, *self._in_order(arguments))

    def log_cdf(self, y: Tensor, m: Tensor, where: Tensor = True, **arguments: Tensor) -> Tensor:
        return self._tail("lower")(y, m, *self._in_order(arguments))

    def log_survival(self, y: Tensor, m: Tensor, where: Tensor = True, **arguments: Tensor) -> Tensor:
        return self._tail("upper")(y, m, *self._in_order(arguments))

    def random(self, rng: np.random.Generator, m: Array, *arguments: Array) -> Array:
        return self._copy.random(rng, m, *arguments)

    def link(self, y: Array, **columns: Array) -> Array:
        return with_what_it_names(self._copy.link, y, columns)

    def allows(self, y: Array, **columns: Array) -> Array:
        """Those that the user's `allows` accepts. If it accepts all, those that the density gives some chance."""
        allowed = np.array(with_what_it_names(self._copy.allows, y, columns), dtype=bool)
        if not allowed.all():
            return allowed
        with np.errstate(all="ignore"):
            linked = self.link(y, **columns)
        given = [columns.get(name) for name in self._argument_names]
        return is_ever_possible(self._density.traced.probed(), y, linked, given)

    def mean(self, m: Array, **arguments: Array) -> Array:
        if ops_for(m) is pt:
            return self.traced_mean.stable(m, *(arguments[name] for name in self._mean_arguments))
        self.require_mean()
        return with_what_it_names(self._copy.mean, m, arguments)

    def variance(self, m: Array, **arguments: Array) -> Array:
        return self._copy.variance(m, **arguments)

    def start(self, spread: float) -> dict[str, float]:
        """A `start` of the user's own holds over the defaults of `log_density`."""
        return Family.start(self._copy, spread) | self._copy.start(spread)

    @property
    def defaults(self) -> dict[str, Any]:
        """The defaults of the arguments of `log_density`."""
        return self._copy._defaults

    def require_mean(self) -> None:
        """Refuse to pass m off as the expected measurement, unless the density shows that it is."""
        if not self.defines("mean") and not self._has_mean_m:
            raise NoMeanError(
                f"{self.name} has no method `mean`, and as far as its density shows, m is not its mean. Define "
                "mean(self, m, ...) too, to return the expected measurement."
            )

    @cached_property
    def traced_mean(self) -> Traced:
        """`mean` for tensors, as `mean(y)` in a formula reads it."""
        return traced_by_name(self._copy.mean, unnamed=1, axes=dict.fromkeys(self._mean_arguments, 1))

    def traces(self, limits: tuple[str, ...]) -> dict[str, Traced]:
        """The methods that the likelihood of a marker with these limits is computed from, by name."""
        traces = {"log_density": self._density.traced}
        for limit in limits:
            traces[TAILS[limit]] = self._tail(limit).traced
        return traces

    def probed_moments(self) -> dict[str, Probed]:
        """Any `mean` and `variance`, as functions of m and all the arguments."""

        def probed(method: Callable[..., Array]) -> Probed:
            def by_position(m: Array, *values: Array) -> Array:
                return with_what_it_names(method, m, dict(zip(self._argument_names, values)))

            return Probed(by_position, arguments=1 + len(self._argument_names))

        written = [name for name in self._copy._moments_apart_from_density if self.defines(name)]
        return {name: probed(getattr(self._copy, name)) for name in written}

    @cached_property
    def _has_mean_m(self) -> bool:
        is_probability = [name in self.probabilities for name in self._argument_names]
        return has_mean_m(self._density.traced.probed(), is_probability)

    @property
    def _mean_arguments(self) -> tuple[str, ...]:
        """The family's arguments that the user's `mean` names."""
        return names_taken(self._copy.mean, self._argument_names)

    def _tail(self, limit: str) -> LogChance:
        """A tail is only traced for a model that is censored, as PyMC has none for some distributions."""
        if limit not in self._tails:
            self._tails[limit] = LogChance(getattr(self._copy, TAILS[limit]), self._argument_names)
        return self._tails[limit]

    def _in_order(self, arguments: Mapping[str, Tensor]) -> list[Tensor]:
        return [arguments[name] for name in self._argument_names]
