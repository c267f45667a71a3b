"""Baseline hazards. A smooth one is a set of columns in the linear predictor; a step function has none."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError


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
        basis = BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(len(self.labels)), 3)
        return basis(np.clip(time, self.knots[0], self.knots[-1]))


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
        return Spline((first, *np.quantile(distinct, np.linspace(0, 1, inner + 2)[1:-1]).tolist(), last))
    if first < 0:
        raise DataError(f"A Weibull baseline starts at time 0, but {where} has an entry at {first:g}. Shift the clock.")
    return Weibull()
