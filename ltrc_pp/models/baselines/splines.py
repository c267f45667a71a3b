"""Baselines whose logarithm is a cubic spline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import Knots
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.design.penalties import Quadratic, Smoothness, Weighting
from ltrc_pp.models.baselines.log_linear import WithKnots

_DRIFT = 3.0  # the prior SD of the change in a log-hazard across a stretch without events
_PENALIZED_KNOTS = 10  # however coarse the times, since the penalty determines what they do not
_GAP = 0.25  # a stretch without events is long from this share of the distance between two knots


@dataclass(frozen=True)
class Spline(WithKnots):
    """log λ(t) is a cubic B-spline. It starts at the earliest entry, and is constant after the last exit."""

    gaps: tuple[tuple[float, float], ...] = ()  # long stretches without an event

    name = "spline"
    prior_sd = 5.0

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        own = self._watched_knots(evidence, knots, min(len(evidence.distinct.latest) // 25, 5))
        return replace(self, knots=own, gaps=_gaps(np.array(own), evidence.distinct))

    def is_sound(self) -> bool:
        return super().is_sound() and np.size(self.gaps) < 2000

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        if not (gaps := [gap for each in forms for gap in each.gaps]):
            return []
        start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
        return [
            f"There is no event between times {start:.3g} and {stop:.3g}. In such stretches a light penalty keeps the "
            "spline baseline finite; the log-likelihood is reported without it."
        ]

    @property
    def labels(self) -> tuple[str, ...]:
        """The basis functions' numbers."""
        return tuple(str(index) for index in range(len(self.knots) + 2))

    def columns(self, time: Array) -> Array:
        """The B-spline basis."""
        return self._basis(np.clip(time, self.knots[0], self.knots[-1]))

    def penalty(self, label: str = "") -> Quadratic:
        """A light penalty in the gaps, if there are any.

        Without it log λ would sink towards −∞ in a gap, where its normal approximation says that it may be anything.
        It is a normal prior on the change of log λ across each gap: length · ∫ slope² dt, over a variance.
        """
        nodes, weights = legendre.leggauss(8)
        penalty = np.zeros((len(self.labels),) * 2)
        for start, stop in self.gaps:
            slopes = self._basis(start + (stop - start) * (nodes + 1) / 2, 1) * (stop - start) / _DRIFT
            penalty += slopes.T * weights / 2 @ slopes
        return Quadratic(penalty)

    @property
    def _basis(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(len(self.labels)), 3)

    def _watched_knots(self, evidence: Evidence, chosen: Knots, usual: int) -> tuple[float, ...]:
        """Past the last examination that found anyone free of the event, nothing would hold a spline down."""
        evidence.require_events(8, self.name)
        latest = chosen.max(initial=evidence.first) if isinstance(chosen, np.ndarray) else evidence.first
        return self._knots(evidence, chosen, usual, evidence.watched if evidence.watched > latest else evidence.last)


@dataclass(frozen=True)
class PenalizedSpline(Spline):
    """A spline with more knots than it needs, which a penalty draws towards a straight line."""

    smoothing: float = 1.0  # the penalty's weight, which a fit estimates
    df: float = 0.0  # the effective number of coefficients that this leaves

    name = "penalized_spline"
    prior_sd = 10.0

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        chosen = _PENALIZED_KNOTS if knots is None else knots
        smoothing = len(evidence.latest) / 500  # this first weight leaves about four effective coefficients
        return replace(self, knots=self._watched_knots(evidence, chosen, _PENALIZED_KNOTS), smoothing=smoothing)

    def penalty(self, label: str = "") -> Smoothness:
        """The smoothing times ∫ (log λ)″² dt, on a clock that runs from 0 to 1 over the follow-up."""
        nodes, weights = legendre.leggauss(2)
        widths, span = np.diff(self.knots), self.knots[-1] - self.knots[0]
        second = self._basis((np.array(self.knots[:-1])[:, None] + np.outer(widths, nodes + 1) / 2).ravel(), 2)
        spectrum, axes = np.linalg.eigh(span**3 * (second.T * np.outer(widths, weights / 2).ravel() @ second))
        return Smoothness.of((axes[:, 2:] * np.sqrt(spectrum[2:])).T, self.smoothing, label)

    @property
    def effective_size(self) -> float:
        return self.df

    def reweighted(self, label: str, weightings: Mapping[str, Weighting]) -> Self:
        return replace(self, smoothing=weightings[label].weight, df=weightings[label].df)

    def is_sound(self) -> bool:
        return super().is_sound() and 0 < self.smoothing < np.inf and 0 <= self.df <= len(self.labels)

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        sizes = ", ".join(f"{each.df:.1f}" for each in forms)
        return [
            f"A penalized spline's smoothness is estimated, and leaves it {sizes} effective coefficients; 2 is a "
            "straight line in log λ. The log-likelihood is without the penalty."
        ]

    def _spread(self, distinct: Evidence, shares: Array, last: float) -> Array:
        """Evenly spaced inner knots."""
        return distinct.first + (last - distinct.first) * shares


def _gaps(knots: Array, distinct: Evidence) -> tuple[tuple[float, float], ...]:
    """The long stretches in which no event can have come."""
    starts, stops = np.append(knots[0], np.maximum.accumulate(distinct.latest)), np.append(distinct.earliest, knots[-1])
    places = np.searchsorted(knots[1:-1], (starts + stops) / 2)
    return tuple(map(tuple, np.column_stack([starts, stops])[stops - starts > _GAP * np.diff(knots)[places]].tolist()))
