"""What a family is: the density of a measurement given the trajectory."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.graph.frozen import frozen
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.models.families.links import under_likeliest_link
from ltrc_pp.models.families.pymc_distribution import PymcDistribution
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY, arguments_after, ops_for, parameter_of

# These two take arrays or tensors, so that a mean can enter a hazard too.
exp = POSITIVE.values
expit = PROBABILITY.values

# Where a probability starts.
_FIRST_PROBABILITY = 0.7
# Where degrees of freedom start, if they are called `nu`.
_FIRST_DF = 6.0


class NoMeanError(FormulaError, NotImplementedError):
    """A family does not say what a measurement's expected value is."""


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

    @staticmethod
    def from_pymc(
        distribution: Callable[..., Any],
        *,
        unbounded: Sequence[str] = (),
        probabilities: Sequence[str] = (),
        columns: Sequence[str] = (),
        link: Callable[..., Array] | None = None,
        mean: Callable[..., Any] | None = None,
    ) -> "Family":
        """Make a family whose density, tails, mean, variance and draws are those of a distribution of PyMC's.

        Parameters
        ----------
        distribution : function
            Takes the trajectory `m`, and returns the distribution of one measurement, continuous or discrete. Its
            other arguments become parameters or columns, as those of `log_density` do, and start at any defaults.
        unbounded, probabilities : list of str, optional
            The parameters that may be negative, and those between 0 and 1. All others are positive.
        columns : list of str, optional
            The arguments that the formula must give. One named `trials` always is.
        link : function, optional
            Takes responses to about the scale of `m`, for a start. By default it is whichever of the identity, the
            logarithm, the logit and the reciprocal makes the responses likeliest.
        mean : function, optional
            The expected measurement, from `m` and any of the arguments. By default it is PyMC's formula, or where
            there is none, an integral of the density, which `mean(y)` in a formula cannot read.

        Returns
        -------
        Family

        Examples
        --------
        >>> import pymc as pm
        >>> Family.from_pymc(lambda m, sigma, nu: pm.StudentT.dist(nu, mu=m, sigma=sigma)).parameters
        ('sigma', 'nu')
        """
        if not callable(distribution) or not open_arguments(distribution):
            raise TypeError("Family.from_pymc takes a function of m, such as `lambda m, b: pm.Laplace.dist(m, b)`.")
        lists = {"unbounded": unbounded, "probabilities": probabilities, "columns": columns}
        return PymcFamily(PymcDistribution(distribution), lists, _GivenMethods(link, mean))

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
    def _moments_apart_from_density(self) -> tuple[str, ...]:
        """The methods for moments that could differ between two families with one density."""
        return "mean", "variance"

    @property
    def _argument_names(self) -> tuple[str, ...]:
        return arguments_after(self.log_density, skipped=2)

    @property
    def _defaults(self) -> dict[str, Any]:
        """The defaults of the arguments of `log_density`. None stands for no default."""
        defaults = {}
        for name, argument in inspect.signature(self.log_density).parameters.items():
            if _is_given(argument.default):
                defaults[name] = argument.default
        return defaults


class _GivenMethods:
    """The functions that `Family.from_pymc` was given besides the distribution. A model keeps them as they are."""

    def __init__(self, link: Callable[..., Array] | None, mean: Callable[..., Any] | None) -> None:
        self.link = link
        self.mean = mean

    def __deepcopy__(self, _: dict[int, Any]) -> "_GivenMethods":
        return _GivenMethods(frozen(self.link), frozen(self.mean))


class PymcFamily(Family):
    """What `Family.from_pymc` returns."""

    def __init__(
        self, distribution: PymcDistribution, lists: Mapping[str, Sequence[str]], given: _GivenMethods
    ) -> None:
        self._distribution = distribution
        self._given = given
        listed = {kind: listed_arguments(kind, names, self._argument_names) for kind, names in lists.items()}
        if "trials" in self._argument_names and "trials" not in listed["columns"]:
            listed["columns"] += ("trials",)
        kind = "a whole number" if distribution.is_discrete else "a value"
        # `Family` has these as attributes of its class, and here they differ from one instance to the next.
        vars(self).update(listed, support=f"{kind} that the distribution allows")

    @property
    def name(self) -> str:
        return self._distribution.name

    def log_density(self, y: Tensor, m: Tensor, **arguments: Tensor) -> Tensor:
        return self._distribution.log_density(y, m, *self._in_order(arguments))

    def log_cdf(self, y: Tensor, m: Tensor, **arguments: Tensor) -> Tensor:
        return self._distribution.log_cdf(y, m, *self._in_order(arguments))

    def log_survival(self, y: Tensor, m: Tensor, **arguments: Tensor) -> Tensor:
        return self._distribution.log_survival(y, m, *self._in_order(arguments))

    def random(self, rng: np.random.Generator, m: Array, *arguments: Array) -> Array:
        return self._distribution.draw(rng, m, *arguments)

    def link(self, y: Array, **columns: Array) -> Array:
        if self._given.link is not None:
            return with_what_it_names(self._given.link, y, columns)

        def log_density(m: Array, size: float) -> Array:
            scales = {name: size for name in self.parameters if parameter_of(self, name).transform == POSITIVE}
            return self._distribution.log_density_at(y, m, *self._in_order(self.start(1.0) | scales | columns))

        def mean(m: Array) -> Array:
            typical = {name: np.median(values) for name, values in columns.items()}
            return self._distribution.typical_value(m, *self._in_order(self.start(1.0) | typical))

        is_discrete = self._distribution.is_discrete
        return under_likeliest_link(y, list(columns.values()), log_density, is_discrete=is_discrete, mean=mean)

    def allows(self, y: Array, **columns: Array) -> Array:
        return y % 1 == 0 if self._distribution.is_discrete else np.ones(len(y), dtype=bool)

    def mean(self, m: Array, **arguments: Array) -> Array:
        if self._given.mean is not None:
            return with_what_it_names(self._given.mean, m, arguments)
        formula = self._distribution.traced_mean
        if ops_for(m) is not pt and self._distribution.has_mean:
            return self._distribution.mean(m, *self._in_order(arguments))
        if formula is not None:
            return formula.elementwise(m, *self._in_order(arguments))
        raise NoMeanError(f"PyMC gives no mean of {self.name} here. Pass a function for it to from_pymc in `mean`.")

    def variance(self, m: Array, **arguments: Array) -> Array:
        return self._distribution.moments(m, *self._in_order(arguments)).variance

    @property
    def _moments_apart_from_density(self) -> tuple[str, ...]:
        return () if self._given.mean is None else ("mean",)

    @property
    def _argument_names(self) -> tuple[str, ...]:
        return self._distribution.names[1:]

    @property
    def _defaults(self) -> dict[str, Any]:
        defaults = open_arguments(self._distribution.function)
        return {name: defaults[name] for name in self._argument_names if _is_given(defaults[name])}

    def _in_order(self, arguments: Mapping[str, Any]) -> list[Any]:
        return [arguments[name] for name in self._argument_names]


def _is_given(default: Any) -> bool:
    return default is not inspect.Parameter.empty and default is not None


def listed_arguments(kind: str, names: Sequence[str], arguments: Sequence[str]) -> tuple[str, ...]:
    """A list such as `unbounded`, which may be one name alone, if it names nothing but arguments."""
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if name not in arguments:
            raise FormulaError(f"`{kind}` lists '{name}', which is not an argument. {closest(name, arguments)}")
    return names


def arguments_of(family: Family) -> tuple[str, ...]:
    """The names of a family's parameters and columns, in the order in which its methods take them."""
    return family._argument_names


def with_what_it_names(method: Callable[..., Array], first: Array, arguments: Mapping[str, Any]) -> Array:
    """Call one of a family's methods with its `first` argument, and with those of some others that it names."""
    return method(first, **{name: arguments[name] for name in names_taken(method, list(arguments))})


def names_taken(method: Callable[..., Any], names: Sequence[str]) -> tuple[str, ...]:
    """Those of some names that a method takes after its first argument."""
    taken = inspect.signature(method).parameters
    if any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
        return tuple(names)
    return tuple(name for name in list(taken)[1:] if name in names)


def zero_unless(rng: np.random.Generator, values: Array, chance: Array) -> Array:
    """Each of some values with this chance, and otherwise 0."""
    is_kept = rng.random(np.shape(values)) < chance
    return np.where(is_kept, values, 0.0)
