"""Curves: PyTensor functions that stand as terms, and whose other arguments are parameters."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.nodes import EFFECT_PATHS, EVENT_TERMS, PATHS
from ltrc_pp.formulas.signatures import Signature, Turn
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed, scattered
from ltrc_pp.graph.traced import Traced, open_arguments, traced_by_name
from ltrc_pp.graph.vectors import with_vectors
from ltrc_pp.models.curve_turns import turns_of

# The names in formulas that a user's curve may not take.
_RESERVED = {*PATHS, *EFFECT_PATHS, *EVENT_TERMS, *FUNCTIONS, "mean", "offset", "strata", "latent", "monotone"}
# The cap on the logarithms of the rates of `regrowth`, so that they do not overflow.
_LARGEST_LOG_RATE = 50
# What is added to the width of a `change_point` and to the half-life of a `decay`, which are divided by.
_LEAST_WIDTH = 1e-12


class CurveStart(NamedTuple):
    """Where one parameter of a curve may start."""

    levels: Sequence[float] | Array  # the values to try, the likeliest first
    spread: float  # a change in it that would matter, or infinity if only the data can tell


Guess = Mapping[str, CurveStart]  # by parameter


@dataclass(frozen=True)
class Curve(ABC):
    """A function whose parameters start from their defaults."""

    name: str

    has_own_code = False

    @property
    @abstractmethod
    def defaults(self) -> Mapping[str, Any]:
        """The default of each argument, in their order."""

    @property
    def signature(self) -> Signature:
        """Its arguments."""
        return Signature(tuple(self.defaults), vectors={name: len(vector) for name, vector in self.vectors.items()})

    @property
    def vectors(self) -> dict[str, Array]:
        """The defaults of the arguments that are vectors of parameters."""
        return {name: default for name, default in self.defaults.items() if isinstance(default, np.ndarray)}

    @property
    def identity(self) -> Any:
        """What tells its graph from another's."""
        return self.name

    @abstractmethod
    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value."""

    def on_rows(self, arguments: Sequence[Tensor], zeros: Tensor) -> Tensor:
        """Its value on the rows that these zeros (n, R, 1) stand for, whatever its arguments vary along."""
        if not self.vectors:
            return self(*arguments) + zeros
        by_name = zip(self.defaults, arguments)
        return self(*(argument if name in self.vectors else argument + zeros for name, argument in by_name))

    def guess(self, given: Mapping[str, Array]) -> Guess:
        """Where its parameters start, given typical values of the arguments that are no parameters."""
        starts = {}
        for name, default in self.defaults.items():
            if name in given or name in self.vectors:
                continue
            start = 0.0 if default is inspect.Parameter.empty else default
            if not isinstance(start, Real) or not np.isfinite(float(start)):
                raise FormulaError(
                    f"`{name}` of {self.name}() is a parameter, so its default must be one finite number, or an array."
                )
            level = float(start)
            starts[name] = CurveStart([level], spread=max(abs(level), 1.0))
        return starts


@dataclass(frozen=True)
class OwnCurve(Curve):
    """A user's curve, as it was when the model was made."""

    written_defaults: Mapping[str, Any]
    traced: Traced

    has_own_code = True

    @classmethod
    def of(cls, name: str, function: Callable[..., Tensor], defaults: Mapping[str, Any]) -> Self:
        """Trace a function of the arguments that have these defaults."""
        defaults = {argument: _read_default(default, argument, name) for argument, default in defaults.items()}
        return cls(name, defaults, traced_by_name(function, unnamed=0, axes=dict.fromkeys(defaults, 1)))

    @property
    def defaults(self) -> Mapping[str, Any]:
        return self.written_defaults

    @property
    def identity(self) -> Any:
        return self.name, self.traced.identity, tuple(self.signature.vectors.items())

    @property
    def signature(self) -> Signature:
        return super().signature._replace(turns_in=self.turns_in)

    def turns_in(self, argument: str) -> tuple[Turn, ...]:
        """The values of an argument at which it jumps or bends."""
        if self.traced.is_smooth:
            return ()
        numbers = [name for name in self.defaults if name not in self.vectors]
        return turns_of(self.probed(), numbers.index(argument), self.traced.numbers)

    @property
    def label(self) -> str:
        """What messages and files call it."""
        return f"the curve {self.name}()"

    def probed(self) -> Probed:
        """The same function, of arrays. Any vectors are held at values that follow no pattern."""
        return self.probed_at(scale=1.0)

    def probed_at(self, scale: float) -> Probed:
        """The same, with those values of the vectors multiplied by a number."""
        of_all = self.traced.probed()
        if not self.vectors:
            return of_all
        lengths = self.signature.vectors
        # Squared, since those numbers mostly rise in equal steps, with which a broken line would not bend.
        held = dict(zip(lengths, scale * scattered(len(lengths), max(lengths.values())) ** 2))

        def of_numbers(*arrays: Array) -> Array:
            numbers = iter(arrays)
            return of_all.function(
                *(held[name][: lengths[name]] if name in held else next(numbers) for name in self.defaults)
            )

        return Probed(of_numbers, of_all.arguments - len(held), of_all.landmarks, self.signature.with_lengths)

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value, in the numerically stable form that PyTensor would give it."""
        if self.vectors:
            return with_vectors(self.traced, tuple(name in self.vectors for name in self.defaults), *arguments)
        return self.traced.stable(*arguments)


def _read_default(default: Any, argument: str, curve: str) -> Any:
    """A copy of a default that is an array, a list or the like, as a vector of floats. Any other stays as it is."""
    if isinstance(default, str) or not isinstance(default, Sized):
        return default
    values = np.array(default)
    if values.ndim == 0:
        return values.item()
    if values.ndim > 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise FormulaError(
            f"`{argument}` of {curve}() is a vector of parameters, so its default must be finite numbers along one "
            "axis, as np.zeros(5) is. For a matrix, reshape such a vector inside the function."
        )
    require_within(values.size, "entries in a curve's vector", f"{argument} of {curve}()")
    return values.astype(float)


@dataclass(frozen=True)
class BuiltInCurve(Curve):
    """One of the package's curves, which finds its starts from the values of its first argument."""

    function: Callable[..., Tensor]
    starts: Callable[[Array], Guess] = lambda t: {}  # by default, each parameter starts from its default
    bends_at_zero: bool = False
    positive: tuple[str, ...] = ()

    @property
    def defaults(self) -> Mapping[str, Any]:
        return open_arguments(self.function)

    @property
    def signature(self) -> Signature:
        return Signature(tuple(self.defaults), self.bends_at_zero, positive=self.positive)

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)

    def guess(self, given: Mapping[str, Array]) -> Guess:
        starts = dict(super().guess(given))
        t = given.get(self.signature.arguments[0])
        if t is not None and np.ptp(t) > 0:
            starts.update(self.starts(t))
        return starts


def regrowth(t: Tensor, shrink: Tensor, growth: Tensor) -> Tensor:
    """log(exp(−t·e^shrink) + exp(t·e^growth) − 1) from t = 0 on, written so that nothing overflows."""
    lost = pt.maximum(t, 0) * pt.exp(pt.minimum(shrink, _LARGEST_LOG_RATE))
    gained = pt.maximum(t, 0) * pt.exp(pt.minimum(growth, _LARGEST_LOG_RATE))
    return gained + pt.log(pt.exp(-lost - gained) - pt.expm1(-gained) + TINY)


def change_point(t: Tensor, width: Tensor, change: Tensor, onset: Tensor) -> Tensor:
    """A slope that changes by `change`, over about four times the `width` around the `onset`."""
    width = pt.abs(width) + _LEAST_WIDTH
    return change * width * pt.softplus((t - onset) / width)


def logistic(t: Tensor, height: Tensor, midpoint: Tensor, scale: Tensor) -> Tensor:
    """A rise from 0 to `height`: height·expit((t − midpoint) / e^scale)."""
    return height * pt.sigmoid((t - midpoint) * pt.exp(-scale))


def decay(t: Tensor, half_life: Tensor) -> Tensor:
    """2^(−t / half_life)."""
    return pt.exp(-np.log(2) * t / (pt.abs(half_life) + _LEAST_WIDTH))


def _regrowth_starts(t: Array) -> Guess:
    """Rates about the reciprocal of the upper quartile of the times after 0."""
    later = t[t > 0]
    log_rate = -np.log(np.quantile(later, 0.75)) if len(later) else 0.0
    return {
        "shrink": CurveStart(log_rate + np.array([0.0, -1.5, 1.5]), spread=1.0),
        "growth": CurveStart(log_rate + np.array([-1.0, -2.5, 0.0]), spread=1.0),
    }


def _change_point_starts(t: Array) -> Guess:
    return {
        "width": CurveStart([t.std() / 4], spread=t.std() / 4),
        "change": CurveStart([0.0], spread=np.inf),
        "onset": CurveStart(np.quantile(t, [0.5, 0.25, 0.75, 0.9]), spread=t.std()),
    }


def _logistic_starts(t: Array) -> Guess:
    return {
        "height": CurveStart([0.0], spread=np.inf),
        "midpoint": CurveStart(np.quantile(t, [0.5, 0.2, 0.8]), spread=t.std()),
        "scale": CurveStart([np.log(t.std() / 2)], spread=1.0),
    }


def _decay_starts(t: Array) -> Guess:
    return {"half_life": CurveStart(np.ptp(t) * np.array([1 / 5, 1 / 20, 1]), spread=np.ptp(t) / 5)}


BUILT_IN_CURVES: dict[str, Curve] = {
    "regrowth": BuiltInCurve("regrowth", regrowth, _regrowth_starts, bends_at_zero=True),
    "change_point": BuiltInCurve("change_point", change_point, _change_point_starts),
    "logistic": BuiltInCurve("logistic", logistic, _logistic_starts),
    "decay": BuiltInCurve("decay", decay, _decay_starts, positive=("half_life",)),
}


def read_curves(functions: Mapping[str, Callable[..., Tensor]], taken: Sequence[str] = ()) -> dict[str, Curve]:
    """The built-in curves and the user's own, which may replace them. `taken` are the user's other functions."""
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise TypeError("`curves` is a dict of PyTensor functions by name.")
    for name, function in functions.items():
        if name in _RESERVED or name in taken or not str(name).isidentifier():
            raise FormulaError(f"The curve '{name}' needs a plain name that no other function in a formula has.")
        if not _names_its_arguments(function):
            raise FormulaError(f"The curve '{name}' must name its arguments, as in `lambda t, rate=1.0: rate * t`.")
    traced = {name: OwnCurve.of(name, function, open_arguments(function)) for name, function in functions.items()}
    return BUILT_IN_CURVES | traced


def _names_its_arguments(function: Callable[..., Tensor]) -> bool:
    """Whether it has arguments, and each of them can be passed by its name."""
    kinds = {argument.kind for argument in inspect.signature(function).parameters.values()}
    return bool(kinds) and kinds <= {inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY}
