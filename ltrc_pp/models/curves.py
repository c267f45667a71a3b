"""Curves: PyTensor functions that stand as terms, and whose other arguments are parameters."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.nodes import EVENT_TERMS, OWN_PATHS, PATHS
from ltrc_pp.formulas.reads import Signature
from ltrc_pp.graph.evaluator import stable_form
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import Traced, open_arguments, traced_by_name

Guess = Mapping[
    str, tuple[Sequence[float] | Array, float]
]  # for a parameter, values to try, and a change that would matter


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
        starts = {
            name: 0.0 if default is inspect.Parameter.empty else default
            for name, default in self.defaults.items()
            if name not in given
        }
        for name, start in starts.items():
            if not isinstance(start, Real) or not np.isfinite(float(start)):
                raise FormulaError(
                    f"`{name}` of {self.name}() is a parameter, so its default must be one finite number."
                )
        return {name: ([float(start)], max(abs(float(start)), 1.0)) for name, start in starts.items()}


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

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value, in the numerically stable form that PyTensor would give it."""
        return stable_form(self.traced.elementwise, *arguments)


@dataclass(frozen=True)
class BuiltInCurve(Curve):
    """One of ours, which finds its starts from the values of its first argument."""

    function: Callable[..., Tensor]
    starts: Callable[[Array], Guess] = lambda t: {}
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
        first = given.get(self.signature.arguments[0], np.zeros(1))
        return {**super().guess(given), **(self.starts(first) if np.ptp(first) > 0 else {})}


def regrowth(t: Tensor, shrink: Tensor, growth: Tensor) -> Tensor:
    """log(exp(−t·e^shrink) + exp(t·e^growth) − 1) from t = 0 on, written so that nothing overflows."""
    lost, gained = (pt.maximum(t, 0) * pt.exp(pt.minimum(rate, 50)) for rate in (shrink, growth))
    return gained + pt.log(pt.exp(-lost - gained) - pt.expm1(-gained) + 1e-300)


def change_point(t: Tensor, width: Tensor, change: Tensor, onset: Tensor) -> Tensor:
    """A slope that changes by `change`, over about four times the `width` around the `onset`."""
    width = pt.abs(width) + 1e-12
    return change * width * pt.softplus((t - onset) / width)


def logistic(t: Tensor, height: Tensor, midpoint: Tensor, scale: Tensor) -> Tensor:
    """A rise from 0 to `height`."""
    return height * pt.sigmoid((t - midpoint) * pt.exp(-scale))


def _regrowth_starts(t: Array) -> Guess:
    rate = -np.log(np.quantile(t[t > 0], 0.75)) if (t > 0).any() else 0.0
    return {"shrink": (rate + np.array([0.0, -1.5, 1.5]), 1.0), "growth": (rate + np.array([-1.0, -2.5, 0.0]), 1.0)}


def _change_point_starts(t: Array) -> Guess:
    onsets = np.quantile(t, [0.5, 0.25, 0.75, 0.9])
    return {"width": ([t.std() / 4], t.std() / 4), "change": ([0.0], np.inf), "onset": (onsets, t.std())}


def _logistic_starts(t: Array) -> Guess:
    midpoints = np.quantile(t, [0.5, 0.2, 0.8])
    return {"height": ([0.0], np.inf), "midpoint": (midpoints, t.std()), "scale": ([np.log(t.std() / 2)], 1.0)}


BUILT_IN_CURVES: dict[str, Curve] = {
    "regrowth": BuiltInCurve("regrowth", regrowth, _regrowth_starts, bends_at_zero=True),
    "change_point": BuiltInCurve("change_point", change_point, _change_point_starts),
    "logistic": BuiltInCurve("logistic", logistic, _logistic_starts),
}


def read_curves(functions: Mapping[str, Callable[..., Tensor]], taken: Sequence[str] = ()) -> dict[str, Curve]:
    """The built-in curves and the user's own, which may replace them. `taken` are the user's other functions."""
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise TypeError("`curves` is a dict of PyTensor functions by name.")
    reserved = {*PATHS, *OWN_PATHS, *EVENT_TERMS, *FUNCTIONS, *taken, "mean", "offset", "strata", "latent", "monotone"}
    for name, function in functions.items():
        if name in reserved or not str(name).isidentifier():
            raise FormulaError(f"The curve '{name}' needs a plain name that no other function in a formula has.")
        arguments = inspect.signature(function).parameters.values()
        if not arguments or any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in arguments):
            raise FormulaError(f"The curve '{name}' must name its arguments, as in `lambda t, rate=1.0: rate * t`.")
    traced = {name: OwnCurve.of(name, function, open_arguments(function)) for name, function in functions.items()}
    return BUILT_IN_CURVES | traced
