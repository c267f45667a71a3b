"""Baselines whose logarithm is linear in their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import snap
from ltrc_pp.design.baselines import BaselineForm, Jumps, Knots, singular_power
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.errors import DataError, some
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.trajectory import combine

# By default a piecewise baseline has an inner knot for every so many distinct event times,
_TIMES_PER_KNOT = 10
# and no more than this number of them.
_MOST_KNOTS = 6
# The fewest significant digits in the label of a piece.
_LEAST_DIGITS = 5
# The significant digits that tell any two floats apart.
_MOST_DIGITS = 17


class LogLinear(BaselineForm):
    """log λ(t) is `columns` times the coefficients."""

    def log_hazard(self, columns: Tensor, entries: Tensor) -> Tensor:
        return combine(columns, entries)

    def _log_hazard_at(self, time: Array, entries: Array) -> Array:
        return self.columns(time) @ entries


@dataclass(frozen=True)
class Constant(LogLinear):
    """log λ(t) = a."""

    earliest: float = 0.0  # the origin, unless someone is at risk before that

    name = "constant"
    is_flat: ClassVar[bool] = True

    @property
    def labels(self) -> tuple[str, ...]:
        return ("Intercept",)

    @property
    def start(self) -> float:
        return self.earliest

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        if not evidence.outcome.can_pass_unseen:
            evidence.require_events(len(self.labels), self.name)
        return replace(self, earliest=min(evidence.first, self.origin))

    def is_sound(self) -> bool:
        return bool(np.isfinite(self.earliest))

    def columns(self, time: Array) -> Array:
        return np.ones((len(time), 1))

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        return np.exp(entries[0]) * np.maximum(times - max(start, self.start), 0)


@dataclass(frozen=True)
class Gompertz(Constant):
    """log λ(t) = a + b·t, where t is the time since the origin."""

    name = "gompertz"
    is_flat = False

    @property
    def labels(self) -> tuple[str, ...]:
        return ("Intercept", "time")

    def first_entries(self, log_rate: float) -> Array:
        return np.array([log_rate, 0.0])

    def columns(self, time: Array) -> Array:
        return np.column_stack([np.ones(len(time)), time - self.origin])

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        """Λ(s + d) − Λ(s) = λ(s)·(exp(b·d) − 1) / b."""
        intercept, slope = entries
        start = max(start, self.start)
        length = np.maximum(times - start, 0)
        return np.exp(intercept + slope * (start - self.origin)) * length * special.exprel(slope * length)

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        return ["A Gompertz baseline's Intercept is log λ at the origin, and `time` is its rise in each unit of time."]


@dataclass(frozen=True)
class Weibull(LogLinear):
    """log λ(t) = a + b·log t, where t is the time since the origin. Its shape parameter is 1 + b."""

    name = "weibull"
    least_entries = (-np.inf, -1.0)
    labels = ("Intercept", "log(time)")

    @property
    def start(self) -> float:
        return self.origin

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        if not evidence.outcome.can_pass_unseen:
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
        since_origin = np.maximum(time - self.origin, np.finfo(float).tiny)
        return np.column_stack([np.ones(len(time)), np.log(since_origin)])

    def trend(self, time: Array) -> Array:
        return self.columns(time)[:, 1]

    def time_power(self, parts: int) -> float:
        return singular_power(parts)

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        """Λ(t) − Λ(start), where Λ(t) = exp(a)·t^shape / shape."""
        shape = 1 + entries[1]
        first = max(start - self.origin, 0.0)
        last = np.maximum(times - self.origin, first)
        with np.errstate(divide="ignore"):
            at_first = np.exp(entries[0] + shape * np.log(first))
            at_last = np.exp(entries[0] + shape * np.log(last))
        return (at_last - at_first) / shape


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
        first = evidence.first
        distinct = evidence.distinct
        if isinstance(chosen, np.ndarray):
            inner = snap(chosen, np.concatenate([distinct.earliest, distinct.latest, [first, last]]))
        else:
            shares = np.linspace(0, 1, chosen + 2)[1:-1]
            inner = self._spread(distinct, shares, last)
        inner = inner[(inner > first) & (inner < last)]
        return (first, *inner.tolist(), last)

    def _spread(self, distinct: Evidence, shares: Array, last: float) -> Array:
        """Inner knots at these shares of the events."""
        return distinct.quantiles(shares)


@dataclass(frozen=True)
class Piecewise(WithKnots):
    """λ is constant from just after each knot to the next. It keeps its last value after the last exit."""

    name = "piecewise"
    is_flat = True

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        evidence.require_events(1, self.name)
        distinct = evidence.distinct
        usual = min(len(distinct.latest) // _TIMES_PER_KNOT, _MOST_KNOTS)
        pieces = replace(self, knots=self._knots(evidence, knots, usual, evidence.last))
        empty = []
        for label, (start, stop) in zip(pieces.labels, pairwise(pieces.knots)):
            if not distinct.any_in(start, stop):
                empty.append(label)
        if empty:
            raise DataError(
                f"{evidence.where} has no event from {some(empty)}, so its hazard there would be zero. Drop a knot."
            )
        return pieces

    @property
    def labels(self) -> tuple[str, ...]:
        """The pieces' ends, with as many digits as tell them apart."""
        for digits in range(_LEAST_DIGITS, _MOST_DIGITS + 1):
            ends = [f"{knot:.{digits}g}" for knot in self.knots]
            if len(set(ends)) == len(set(self.knots)):
                break
        return tuple(f"{start} to {stop}" for start, stop in pairwise(ends))

    def columns(self, time: Array) -> Array:
        """Which piece each time is in."""
        piece = np.searchsorted(self.knots[1:-1], time)
        return np.eye(len(self.knots) - 1)[piece]
