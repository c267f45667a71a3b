"""Baselines whose logarithm is linear in their coefficients."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import snap
from ltrc_pp.design.baselines import BaselineForm, Jumps, Knots, singular_power
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.errors import DataError, some
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.trajectory import combine


class LogLinear(BaselineForm):
    """log λ(t) is `columns` times the coefficients."""

    def log_hazard(self, columns: Tensor, entries: Tensor) -> Tensor:
        return combine(columns, entries)

    def _log_hazard_at(self, time: Array, entries: Array) -> Array:
        return self.columns(time) @ entries


@dataclass(frozen=True)
class Weibull(LogLinear):
    """log λ(t) = a + b·log t, where t is the time since the origin. Its shape parameter is 1 + b."""

    name = "weibull"
    prior_sd = 100.0
    labels = ("Intercept", "log(time)")

    @property
    def start(self) -> float:
        return self.origin

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        evidence.require_events(2, self.name)
        if evidence.first < self.origin:
            raise DataError(
                f"A Weibull baseline starts at time 0, but {evidence.where} has an entry at {evidence.first:g}. "
                "Shift the clock, or say when risk begins with origin=."
            )
        return self

    def first_entries(self, log_rate: float) -> Array:
        return np.array([log_rate, 0.0])

    def columns(self, time: Array) -> Array:
        return np.column_stack([np.ones(len(time)), np.log(np.maximum(time - self.origin, np.finfo(float).tiny))])

    def time_power(self, parts: int) -> float:
        return singular_power(parts)

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        start, times, shape = max(start - self.origin, 0.0), times - self.origin, 1 + entries[1]
        with np.errstate(divide="ignore"):
            last, first = (np.exp(entries[0] + shape * np.log(np.maximum(own, start))) for own in (times, start))
        return (last - first) / shape


@dataclass(frozen=True)
class WithKnots(LogLinear):
    """A log-linear baseline whose knots run from the earliest entry to the last exit."""

    takes_knots = True

    @property
    def start(self) -> float:
        return self.knots[0]

    def is_sound(self) -> bool:
        return len(self.knots) > 1 and bool((np.diff(self.knots) >= 0).all())

    def _knots(self, evidence: Evidence, chosen: Knots, usual: int, last: float) -> tuple[float, ...]:
        """All knots up to `last`, with the inner ones as they were chosen, or else the `usual` number of them.

        There are fewer than usual if the examinations are too far apart to show so much of the hazard's shape.
        """
        if chosen is not None:
            return self._placed(evidence, chosen, last)
        for count in range(usual, 0, -1):
            knots = self._placed(evidence, count, last)
            if evidence.resolves(replace(self, knots=knots).columns):
                return knots
        return self._placed(evidence, 0, last)

    def _placed(self, evidence: Evidence, chosen: int | Array, last: float) -> tuple[float, ...]:
        """All knots up to `last`, from the inner ones or their number."""
        first, distinct = evidence.first, evidence.distinct
        if isinstance(chosen, np.ndarray):
            inner = snap(chosen, np.concatenate([distinct.earliest, distinct.latest, [first, last]]))
        else:
            inner = self._spread(distinct, np.linspace(0, 1, chosen + 2)[1:-1], last)
        return (first, *inner[(inner > first) & (inner < last)].tolist(), last)

    def _spread(self, distinct: Evidence, shares: Array, last: float) -> Array:
        """Inner knots at these shares of the events."""
        return distinct.quantiles(shares)


@dataclass(frozen=True)
class Piecewise(WithKnots):
    """λ is constant from just after each knot to the next. It keeps its last value after the last exit."""

    name = "piecewise"

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        evidence.require_events(1, self.name)
        distinct = evidence.distinct
        pieces = replace(self, knots=self._knots(evidence, knots, min(len(distinct.latest) // 10, 6), evidence.last))
        if empty := [label for label, ends in zip(pieces.labels, pairwise(pieces.knots)) if not distinct.any_in(*ends)]:
            raise DataError(
                f"{evidence.where} has no event from {some(empty)}, so its hazard there would be zero. Drop a knot."
            )
        return pieces

    @property
    def labels(self) -> tuple[str, ...]:
        """The pieces' ends, with as many digits as tell them apart."""
        spellings = ([f"{knot:.{digits}g}" for knot in self.knots] for digits in range(5, 18))
        ends = next(each for each in spellings if len(set(each)) == len(set(self.knots)))
        return tuple(f"{start} to {stop}" for start, stop in pairwise(ends))

    def columns(self, time: Array) -> Array:
        """Which piece each time is in."""
        return np.eye(len(self.knots) - 1)[np.searchsorted(self.knots[1:-1], time)]
