"""Baseline hazards. A smooth one is a set of columns in the linear predictor; a step function has none."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array

_DRIFT = 3.0  # the prior SD of the change in a log-hazard across a stretch without events


@dataclass(frozen=True)
class Baseline:
    """log λ(t) as columns times coefficients."""

    knots: tuple[float, ...] = ()  # from the earliest entry to the last exit
    name: ClassVar[str]

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns' labels."""
        return ()

    @property
    def start(self) -> float:
        """The data say nothing of the hazard before this time."""
        return self.knots[0] if self.knots else -np.inf

    @property
    def constant(self) -> Array:
        """The coefficients that make log λ equal to 1 at all times."""
        return np.ones(len(self.labels))

    @property
    def penalty(self) -> Array:
        """The matrix P of a penalty c'Pc/2 on the coefficients."""
        return np.zeros((len(self.labels),) * 2)

    def columns(self, time: Array) -> Array:
        """The columns at some times."""
        return np.empty((len(time), 0))


@dataclass(frozen=True)
class Step(Baseline):
    """One free jump at each event time. It has no columns: the jumps weight the rows instead."""

    name: ClassVar[str] = "step"


@dataclass(frozen=True)
class Weibull(Baseline):
    """log λ(t) = a + b·log t, whose shape parameter is 1 + b."""

    name: ClassVar[str] = "weibull"
    labels = ("Intercept", "log(time)")
    start = 0.0
    constant = np.array([1.0, 0.0])

    def columns(self, time: Array) -> Array:
        """The constant and log t."""
        return np.column_stack([np.ones(len(time)), np.log(np.maximum(time, np.finfo(float).tiny))])


@dataclass(frozen=True)
class Piecewise(Baseline):
    """λ is constant from just after each knot to the next. It keeps its last value after the last exit."""

    name: ClassVar[str] = "piecewise"

    @property
    def labels(self) -> tuple[str, ...]:
        """The pieces' ends, with as many digits as tell them apart."""
        spellings = ([f"{knot:.{digits}g}" for knot in self.knots] for digits in range(5, 18))
        ends = next(each for each in spellings if len(set(each)) == len(set(self.knots)))
        return tuple(f"{start} to {stop}" for start, stop in pairwise(ends))

    def columns(self, time: Array) -> Array:
        """Which piece each time is in."""
        return np.eye(len(self.knots) - 1)[np.searchsorted(self.knots[1:-1], time)]


@dataclass(frozen=True)
class Spline(Baseline):
    """log λ(t) is a cubic B-spline. It starts at the earliest entry, and is constant after the last exit."""

    gaps: tuple[tuple[float, float], ...] = ()  # long stretches without an event
    name: ClassVar[str] = "spline"

    @property
    def labels(self) -> tuple[str, ...]:
        """The basis functions' numbers."""
        return tuple(str(index) for index in range(len(self.knots) + 2))

    def columns(self, time: Array) -> Array:
        """The B-spline basis."""
        return self._basis(np.clip(time, self.knots[0], self.knots[-1]))

    @property
    def penalty(self) -> Array:
        """The matrix P of the penalty c'Pc/2 on the coefficients, which is zero if there are no gaps.

        Without it log λ would sink towards −∞ in a gap, where its normal approximation says that it may be anything.
        It is a normal prior on the change of log λ across each gap: length · ∫ slope² dt, over a variance.
        """
        nodes, weights = legendre.leggauss(8)
        penalty = np.zeros((len(self.labels),) * 2)
        for start, stop in self.gaps:
            slopes = self._basis(start + (stop - start) * (nodes + 1) / 2, 1) * (stop - start) / _DRIFT
            penalty += slopes.T * weights / 2 @ slopes
        return penalty

    @property
    def _basis(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(len(self.labels)), 3)


@dataclass(frozen=True)
class PenalizedSpline(Spline):
    """A spline with more knots than it needs, which a penalty draws towards a straight line."""

    smoothing: float = 1.0  # the penalty's weight, which a fit estimates
    freedom: float = 0.0  # the effective number of coefficients that this leaves
    name: ClassVar[str] = "penalized_spline"

    @property
    def penalty(self) -> Array:
        """The smoothing times ∫ bend² dt, on a clock that runs from 0 to 1 over the follow-up."""
        nodes, weights = legendre.leggauss(2)
        widths, span = np.diff(self.knots), self.knots[-1] - self.knots[0]
        bends = self._basis((np.array(self.knots[:-1])[:, None] + np.outer(widths, nodes + 1) / 2).ravel(), 2)
        return self.smoothing * span**3 * (bends.T * np.outer(widths, weights / 2).ravel() @ bends)


BASELINES: dict[str, type[Baseline]] = {kind.name: kind for kind in (Step, Spline, Weibull, Piecewise, PenalizedSpline)}
