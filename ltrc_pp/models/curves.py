"""Curves: PyTensor functions that stand as terms, and whose other arguments are parameters."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.nodes import EFFECT_PATHS, EVENT_TERMS, PATHS
from ltrc_pp.formulas.reads import Signature
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import Traced, open_arguments, traced_by_name

# The names in formulas that a user's curve may not take.
_RESERVED = {*PATHS, *EFFECT_PATHS, *EVENT_TERMS, *FUNCTIONS, "mean", "offset", "strata", "latent", "monotone"}
# The cap on the logarithms of the rates of `regrowth`, so that they do not overflow.
_LARGEST_LOG_RATE = 50
# What is added to the width of a `change_point`, which is divided by.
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
        return Signature(tuple(self.defaults))

    @property
    def identity(self) -> Any:
        """What tells its graph from another's."""
        return self.name

    @abstractmethod
    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value."""

    def guess(self, given: Mapping[str, Array]) -> Guess:
        """Where its parameters start, given typical values of the arguments that are no parameters."""
        starts = {}
        for name, default in self.defaults.items():
            if name in given:
                continue
            start = 0.0 if default is inspect.Parameter.empty else default
            if not isinstance(start, Real) or not np.isfinite(float(start)):
                raise FormulaError(
                    f"`{name}` of {self.name}() is a parameter, so its default must be one finite number."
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
        return cls(name, defaults, traced_by_name(function, unnamed=0, axes=dict.fromkeys(defaults, 1)))

    @property
    def defaults(self) -> Mapping[str, Any]:
        return self.written_defaults

    @property
    def identity(self) -> Any:
        return self.name, self.traced.identity

    @property
    def label(self) -> str:
        """What messages and files call it."""
        return f"the curve {self.name}()"

    def probed(self) -> Probed:
        """The same function, of arrays."""
        return self.traced.probed()

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value, in the numerically stable form that PyTensor would give it."""
        return self.traced.stable(*arguments)


@dataclass(frozen=True)
class BuiltInCurve(Curve):
    """One of the package's curves, which finds its starts from the values of its first argument."""

    function: Callable[..., Tensor]
    starts: Callable[[Array], Guess] = lambda t: {}  # by default, each parameter starts from its default
    bends_at_zero: bool = False

    @property
    def defaults(self) -> Mapping[str, Any]:
        return open_arguments(self.function)

    @property
    def signature(self) -> Signature:
        return Signature(tuple(self.defaults), self.bends_at_zero)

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


BUILT_IN_CURVES: dict[str, Curve] = {
    "regrowth": BuiltInCurve("regrowth", regrowth, _regrowth_starts, bends_at_zero=True),
    "change_point": BuiltInCurve("change_point", change_point, _change_point_starts),
    "logistic": BuiltInCurve("logistic", logistic, _logistic_starts),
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
