"""Baseline hazards. A smooth one is a set of columns in the linear predictor; a step function has none."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError

_DRIFT = 3.0  # the prior SD of the change in a log-hazard across a stretch without events
_GAP = 0.25  # such a stretch counts from this share of the distance between two knots


@dataclass(frozen=True)
class Step:
    """One free jump at each event time."""

    knots: tuple[float, ...] = ()
    name: ClassVar[str] = "step"
    labels: ClassVar[tuple[str, ...]] = ()
    start: ClassVar[float] = -np.inf

    def columns(self, time: Array) -> Array:
        """No columns: the jumps weight the rows instead."""
        return np.empty((len(time), 0))


@dataclass(frozen=True)
class Weibull:
    """log λ(t) = a + b·log t, whose shape parameter is 1 + b."""

    knots: tuple[float, ...] = ()
    name: ClassVar[str] = "weibull"
    labels: ClassVar[tuple[str, ...]] = ("Intercept", "log(time)")
    start: ClassVar[float] = 0.0

    def columns(self, time: Array) -> Array:
        """The constant and log t."""
        return np.column_stack([np.ones(len(time)), np.log(np.maximum(time, np.finfo(float).tiny))])


@dataclass(frozen=True)
class Spline:
    """log λ(t) is a cubic B-spline. It starts at the earliest entry, and is constant after the last exit."""

    knots: tuple[float, ...]
    gaps: tuple[tuple[float, float], ...] = ()  # long stretches without an event
    name: ClassVar[str] = "spline"

    @property
    def labels(self) -> tuple[str, ...]:
        """The basis functions' numbers."""
        return tuple(str(index) for index in range(len(self.knots) + 2))

    @property
    def start(self) -> float:
        """The data say nothing of the hazard before this time."""
        return self.knots[0]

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


Baseline = Step | Weibull | Spline
BASELINES: dict[str, type[Baseline]] = {"step": Step, "spline": Spline, "weibull": Weibull}


def choose_baseline(kind: str, events: Array, first: float, last: float, where: str) -> Baseline:
    """Set up one stratum's baseline from its event times and the span of its follow-up."""
    if kind == "step":
        return Step()
    distinct = np.unique(events)
    if len(distinct) < (least := 2 if kind == "weibull" else 8):
        raise DataError(
            f"A {kind} baseline needs {least} distinct event times, and {where} has {len(distinct)}. "
            "Merge strata, or use baseline='step'."
        )
    if kind == "spline":
        inner = int(np.clip(len(distinct) // 25, 0, 5))
        knots = np.array([first, *np.quantile(distinct, np.linspace(0, 1, inner + 2)[1:-1]), last])
        edges = np.unique([first, *distinct, last])
        widths = np.diff(knots)[np.searchsorted(knots, (edges[:-1] + edges[1:]) / 2) - 1]
        gaps = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > _GAP * widths]
        return Spline(tuple(knots.tolist()), tuple(map(tuple, gaps.tolist())))
    if first < 0:
        raise DataError(f"A Weibull baseline starts at time 0, but {where} has an entry at {first:g}. Shift the clock.")
    return Weibull()
