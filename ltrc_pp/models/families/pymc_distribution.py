"""A distribution of PyMC's that a function makes of m and some arguments: its density, tails, moments and draws."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.frozen import frozen
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.probes import Probed, scattered
from ltrc_pp.graph.sampler import Sampler, generators_of
from ltrc_pp.graph.traced import Traced, for_each_element, open_arguments
from ltrc_pp.models.families.moments import Summary, integrated_moments, summed_moments

# The nodes that integrate a density on each side: at first, and where those did not do.
_NODES = (81, 1201)
# So many values of a density are computed at a time.
_VALUES_AT_ONCE = 200_000
# How much PyMC's formula for a mean may miss the integral, in standard deviations.
_MEAN_ERROR = 0.02
# The number of combinations of arguments at which that is tried.
_PROBES = 40


class PymcDistribution:
    """Methods take m and then the function's other arguments, in its order, and are elementwise in them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.names = tuple(open_arguments(function))

    def __deepcopy__(self, _: dict[int, Any]) -> "PymcDistribution":
        """A model's copy keeps what the function reads now."""
        return PymcDistribution(frozen(self.function))

    def __reduce__(self) -> tuple[Any, ...]:
        return PymcDistribution, (self.function,)

    def variable(self, *arguments: Tensor) -> Tensor:
        """What the function returns."""
        m, *others = arguments
        return self.function(m, **dict(zip(self.names[1:], others)))

    @cached_property
    def _of_numbers(self) -> Tensor:
        """The distribution for single numbers."""
        with BUILDING:
            variable = self.variable(*(pt.dscalar() for _ in self.names))
        if not isinstance(variable, pt.TensorVariable) or variable.ndim or not generators_of(variable):
            raise FormulaError(
                "The function for Family.from_pymc must return the distribution of one measurement, as "
                "`lambda m, sigma: pm.Normal.dist(m, sigma)` does."
            )
        return variable

    @property
    def name(self) -> str:
        """What PyMC calls it."""
        return str(getattr(self._of_numbers.owner.op, "_print_name", ["PyMC"])[0])

    @property
    def is_discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return not self._of_numbers.dtype.startswith("float")

    def _elementwise(
        self, quantity: Callable[..., Tensor], arguments: Sequence[Tensor], at: Sequence[Tensor]
    ) -> Tensor:
        """quantity(distribution, *at), for vectors."""

        def of_numbers(*numbers: Tensor) -> Tensor:
            return quantity(self.variable(*numbers[len(at) :]), *numbers[: len(at)])

        return for_each_element(of_numbers, *at, *arguments)

    def log_density(self, y: Tensor, *arguments: Tensor) -> Tensor:
        """Its log-density, or the log of the chance of a whole number."""
        import pymc as pm

        return self._elementwise(pm.logp, arguments, at=[y])

    def log_cdf(self, y: Tensor, *arguments: Tensor) -> Tensor:
        """log P(Y ≤ y)."""
        import pymc as pm

        return self._tail(pm.logcdf, pt.floor(y) if self.is_discrete else y, arguments)

    def log_survival(self, y: Tensor, *arguments: Tensor) -> Tensor:
        """log P(Y ≥ y)."""
        import pymc as pm

        return self._tail(pm.logccdf, pt.ceil(y) - 1 if self.is_discrete else y, arguments)

    def _tail(self, quantity: Callable[..., Tensor], y: Tensor, arguments: Sequence[Tensor]) -> Tensor:
        try:
            return self._elementwise(quantity, arguments, at=[y])
        except NotImplementedError as error:
            raise FormulaError(
                f"censored() needs a distribution function, and PyMC has none for {self.name}. Choose another "
                "distribution, or subclass lp.Family and write `log_cdf`."
            ) from error

    @cached_property
    def _probed_density(self) -> Probed:
        """Its log-density, for vectors of numbers."""
        return Traced(self.log_density, [1] * (1 + len(self.names))).probed()

    def log_density_at(self, y: Array, *arguments: Array) -> Array:
        """Its log-density, for arrays that broadcast together."""
        return _at(self._probed_density, y, *arguments)

    @cached_property
    def traced_mean(self) -> Traced | None:
        """PyMC's formula for the mean, if it has one and the density bears it out. A support point would not do."""
        from pymc.distributions.moments.means import mean
        from pymc.exceptions import UndefinedMomentException

        try:
            traced = self._traced(mean)
        except (NotImplementedError, UndefinedMomentException):
            return None
        integral = self.moments(*self._probes)
        is_off = np.abs(traced.probed().at(self._probes) - integral.mean) > _MEAN_ERROR * np.sqrt(integral.variance)
        return None if is_off.any() else traced

    @cached_property
    def has_mean(self) -> bool:
        """Whether it has a finite mean at some ordinary arguments."""
        return bool(np.isfinite(self.mean(*self._probes)).any())

    @property
    def _probes(self) -> Array:
        """Ordinary arguments, each of which is now a probability and now a small whole number: (arguments, ·)."""
        spread = scattered(2 * len(self.names), _PROBES).reshape(2, len(self.names), _PROBES)
        return np.where(spread[0] < 0.5, 0.1 + 0.8 * spread[1], np.ceil(1 + 5 * spread[1]))

    def mean(self, *arguments: Array) -> Array:
        """Its mean; NaN where none was found."""
        if self.traced_mean is None:
            return self.moments(*arguments).mean
        return _at(self.traced_mean.probed(), *arguments)

    def typical_value(self, *arguments: Array) -> Array:
        """Its mean if PyMC has a formula for that, and otherwise some value that is possible."""
        return _at(self._support_point if self.traced_mean is None else self.traced_mean.probed(), *arguments)

    def moments(self, *arguments: Array) -> Summary:
        """Its mean and variance, from the density."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        columns = _flat(*arguments)
        moments = np.full((2, columns.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            centre = self._likely_values(columns)
            for nodes in _NODES:
                unknown = np.flatnonzero(np.isnan(moments[0]) & np.isfinite(centre))
                at_once = _VALUES_AT_ONCE // nodes
                for start in range(0, len(unknown), at_once):
                    rows = unknown[start : start + at_once]
                    moments[:, rows] = self._moments_about(centre[rows], columns[:, rows], nodes)
        return Summary(moments[0].reshape(shape), moments[1].reshape(shape))

    def _moments_about(self, centre: Array, columns: Array, nodes: int) -> Summary:
        if self.is_discrete:
            return summed_moments(self.log_density_at, columns, centre)
        return integrated_moments(self.log_density_at, columns, centre, nodes)

    def _likely_values(self, columns: Array) -> Array:
        """The likeliest of a few guesses other than zero, which may be a hurdle; NaN if none is possible."""
        m = columns[0]
        guesses = np.array([self._support_point.at(columns), m, np.exp(m), special.expit(m), np.ones_like(m)])
        if self.is_discrete:
            guesses = np.round(guesses)
        log_densities = self.log_density_at(guesses, *columns)
        is_usable = np.isfinite(log_densities) & (guesses != 0)
        best = np.where(is_usable, log_densities, -np.inf).argmax(axis=0)
        return np.where(is_usable.any(axis=0), guesses[best, np.arange(len(m))], np.nan)

    @cached_property
    def _support_point(self) -> Probed:
        """A value that PyMC knows to be possible, or if it knows none, −1."""
        from pymc.distributions.distribution import support_point

        try:
            return self._traced(support_point).probed()
        except NotImplementedError:
            return Probed(lambda *_: -1.0, len(self.names))

    def _traced(self, quantity: Callable[[Tensor], Tensor]) -> Traced:
        """Some quantity of the distribution, as a function of its arguments."""
        return Traced(lambda *arguments: self._elementwise(quantity, arguments, at=[]), [1] * len(self.names))

    def draw(self, rng: np.random.Generator, *arguments: Array) -> Array:
        """One value for each element; NaN where the distribution refuses its arguments."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        columns = _flat(*arguments)
        try:
            return _sampler_of(self, ("float64",) * len(columns))(rng, columns).reshape(shape)
        except TypeError:  # as a number of trials must be an integer
            dtypes = tuple("int64" if (column % 1 == 0).all() else "float64" for column in columns[1:])
            return _sampler_of(self, ("float64", *dtypes))(rng, columns).reshape(shape)


def _flat(*arrays: Array) -> Array:
    """Arrays that broadcast together, as the rows of a matrix."""
    return np.array([array.ravel() for array in np.broadcast_arrays(*arrays)], float)


def _at(function: Probed, *arrays: Array) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return function.at(_flat(*arrays)).reshape(shape)


@lru_cache(maxsize=16)
def _sampler_of(distribution: PymcDistribution, dtypes: tuple[str, ...]) -> Sampler:
    """What draws from a distribution whose arguments have these types."""
    return Sampler(distribution.variable, dtypes)
