"""Serial processes: the built-in ones, and those of the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.graph.covariances import Separated
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import Traced, traced_by_name
from ltrc_pp.models.parameters.transforms import (
    POSITIVE,
    SPREAD,
    Parameter,
    arguments_after,
    first_entries,
    parameter_of,
)

# A range that is so many times longer than the visits span, or shorter than their gaps, is as good as at its limit.
_FAR = 50


class Process:
    """A serial process w(t) in a marker's trajectory. It is Gaussian with mean 0, and each subject has their own.

    To add one, subclass this and write `covariance`. Its arguments after `s` and `t` become parameters, named after the
    marker and the process (`bili_walk_scale`). An argument's default, if it has one, is where a fit starts.

    Attributes
    ----------
    unbounded : tuple of str
        The parameters that may be negative.
    probabilities : tuple of str
        The parameters that lie between 0 and 1. All others are positive.

    Examples
    --------
    >>> class Smooth(Process):
    ...     def covariance(self, s, t, sd, length=2.0):
    ...         return sd**2 * pt.exp(-(((s - t) / length) ** 2) / 2)
    """

    unbounded: ClassVar[tuple[str, ...]] = ()
    probabilities: ClassVar[tuple[str, ...]] = ()

    def covariance(self, s: Tensor, t: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return the covariance of w(s) and w(t) as an elementwise PyTensor expression. Times count from the origin."""
        raise NotImplementedError("A process must define covariance(self, s, t, ...).")


class ProcessForm(ABC):
    """A kind of process, as the graph uses it. Methods take its parameters' values in order, shaped to broadcast."""

    parameters: tuple[Parameter, ...]
    description = "a Gaussian process with a covariance of the analyst's own"
    has_slope = False
    has_own_code = False
    is_markov = True  # and so has `separated`
    starts_at_origin = False
    without_range = ""  # what it becomes as any range shrinks and its SD grows

    @abstractmethod
    def covariance(self, s: Tensor, t: Tensor, *values: Tensor) -> Tensor:
        """That of w(s) and w(t)."""

    def between(self, first: str, s: Tensor, second: str, t: Tensor, *values: Tensor) -> Tensor:
        """That of the path's "value" or "slope" at s, and of one of those at t."""
        return self.covariance(s, t, *values)

    def separated(self, t: Tensor, gap: Tensor, *values: Tensor) -> list[Separated]:
        """The terms of the covariance among rising times, each of which is a `gap` after the one before."""
        raise NotImplementedError

    def limit(self, entries: Array, scale: ClockScale) -> str:
        """What it has become at these entries of θ, if that is another term, and neither noise nor a constant."""
        return ""

    @abstractmethod
    def starts(self, scale: ClockScale, sd: float) -> list[float]:
        """Entries of θ with which a path changes by about `sd` during a subject's visits."""


def _range_between(scale: ClockScale) -> float:
    """A range that the visits can tell both from noise and from a constant."""
    return float(np.sqrt(scale.gap * scale.span))


@dataclass(frozen=True)
class Brownian(ProcessForm):
    """sd²·min(s, t). It is zero up to the origin."""

    parameters = (Parameter("sd", SPREAD),)
    description = "Brownian motion"
    starts_at_origin = True

    def covariance(self, s: Tensor, t: Tensor, *values: Tensor) -> Tensor:
        (sd,) = values
        return sd**2 * pt.maximum(pt.minimum(s, t), 0)

    def separated(self, t: Tensor, gap: Tensor, *values: Tensor) -> list[Separated]:
        one = pt.ones_like(t)
        return [Separated(left=one, decay=one, right=self.covariance(t, t, *values))]

    def starts(self, scale: ClockScale, sd: float) -> list[float]:
        return [sd / np.sqrt(scale.span + max(scale.first, 0))]


@dataclass(frozen=True)
class OrnsteinUhlenbeck(ProcessForm):
    """sd²·exp(−|s − t| / range)."""

    parameters = (Parameter("sd", SPREAD), Parameter("range", POSITIVE))
    without_range = "the noise"
    description = "a stationary Ornstein-Uhlenbeck process"

    def covariance(self, s: Tensor, t: Tensor, *values: Tensor) -> Tensor:
        sd, range_ = values
        return sd**2 * pt.exp(-pt.abs(s - t) / range_)

    def separated(self, t: Tensor, gap: Tensor, *values: Tensor) -> list[Separated]:
        sd, range_ = values
        one = pt.ones_like(t)
        return [Separated(left=one, decay=pt.exp(-gap / range_), right=sd**2 * one)]

    def starts(self, scale: ClockScale, sd: float) -> list[float]:
        return [sd, np.log(_range_between(scale))]


@dataclass(frozen=True)
class IntegratedOrnsteinUhlenbeck(ProcessForm):
    """The integral of that from the origin (Taylor, Cumberland and Sy, 1994).

    With times in ranges and g(t) = t − 1 + exp(−t), its covariance is (sd·range)²·[g(s) + g(t) − g(|s − t|)].
    """

    parameters = OrnsteinUhlenbeck.parameters
    description = "an integrated Ornstein-Uhlenbeck process"
    without_range = "Brownian motion"
    has_slope = True
    starts_at_origin = True

    def covariance(self, s: Tensor, t: Tensor, *values: Tensor) -> Tensor:
        sd, range_ = values
        s, t = (pt.maximum(time, 0) / range_ for time in (s, t))
        return (sd * range_) ** 2 * (_bend(s) + _bend(t) - _bend(pt.abs(s - t)))

    def between(self, first: str, s: Tensor, second: str, t: Tensor, *values: Tensor) -> Tensor:
        match first, second:
            case "value", "value":
                return self.covariance(s, t, *values)
            case "value", "slope":
                return self._value_with_slope(s, t, *values)
            case "slope", "value":
                return self._value_with_slope(t, s, *values)
        return OrnsteinUhlenbeck().covariance(pt.maximum(s, 0), pt.maximum(t, 0), *values)

    def _value_with_slope(self, s: Tensor, t: Tensor, sd: Tensor, range_: Tensor) -> Tensor:
        """The covariance's derivative in t."""
        s, t = (pt.maximum(time, 0) for time in (s, t))
        return sd**2 * range_ * (pt.sign(t - s) * pt.expm1(-pt.abs(t - s) / range_) - pt.expm1(-t / range_))

    def separated(self, t: Tensor, gap: Tensor, *values: Tensor) -> list[Separated]:
        sd, range_ = values
        t = pt.maximum(t, 0) / range_
        one = pt.ones_like(t)
        variance = (sd * range_) ** 2
        lasting = Separated(left=one, decay=one, right=variance * (t + _bend(t)))
        fading = Separated(left=one, decay=pt.exp(-gap / range_), right=variance * pt.expm1(-t))
        return [lasting, fading]

    def limit(self, entries: Array, scale: ClockScale) -> str:
        range_ = np.exp(entries[1])
        if range_ > _FAR * (scale.span + max(scale.first, 0)):
            return "a random slope"
        return self.without_range if range_ < scale.gap / _FAR else ""

    def starts(self, scale: ClockScale, sd: float) -> list[float]:
        range_ = _range_between(scale)
        return [sd / np.sqrt(range_ * (scale.span + max(scale.first, 0))), np.log(range_)]


def _bend(t: Tensor) -> Tensor:
    return t + pt.expm1(-t)


@dataclass(frozen=True)
class OwnProcess(ProcessForm):
    """A user's `Process`, as it was when the model was made."""

    traced: Traced
    parameters: tuple[Parameter, ...] = field()
    default_entries: tuple[float, ...] = field(compare=False)  # 0 for a parameter that has no default

    has_own_code = True
    is_markov = False

    @classmethod
    def of(cls, process: Process) -> "OwnProcess":
        """Trace its covariance."""
        names = arguments_after(process.covariance, skipped=2)
        parameters = tuple(parameter_of(process, name) for name in names)
        defaults = first_entries(process.covariance, parameters)
        traced = traced_by_name(process.covariance, unnamed=2, axes=dict.fromkeys(names, 1))
        return cls(traced, parameters, default_entries=tuple(defaults.get(name, 0.0) for name in names))

    def covariance(self, s: Tensor, t: Tensor, *values: Tensor) -> Tensor:
        return self.traced.stable(s, t, *values) + pt.zeros_like(s + t)

    def starts(self, scale: ClockScale, sd: float) -> list[float]:
        return list(self.default_entries)


BUILT_IN_PROCESSES: dict[str, ProcessForm] = {
    "brownian": Brownian(),
    "ou": OrnsteinUhlenbeck(),
    "integrated_ou": IntegratedOrnsteinUhlenbeck(),
}
# The names in formulas that a user's process may not take.
_RESERVED = {*FUNCTIONS, "value", "slope", "area", "trend", "mean", "offset", "strata", "latent", "monotone"}


def read_processes(given: Mapping[str, Process], taken: Sequence[str] = ()) -> dict[str, ProcessForm]:
    """The user's processes, and the built-in ones whose names neither those nor their other functions have `taken`."""
    if not isinstance(given, Mapping) or not all(isinstance(process, Process) for process in given.values()):
        raise TypeError("`processes` is a dict of instances of `lp.Process` by name, such as {'walk': Walk()}.")
    for name, process in given.items():
        if name in _RESERVED or name in taken or not str(name).isidentifier():
            raise FormulaError(f"The process '{name}' needs a plain name that no other function in a formula has.")
        if type(process).covariance is Process.covariance:
            raise FormulaError(f"The process '{name}' must define covariance(self, s, t, ...).")
    built_in = {name: form for name, form in BUILT_IN_PROCESSES.items() if name not in taken}
    return built_in | {name: OwnProcess.of(process) for name, process in given.items()}
