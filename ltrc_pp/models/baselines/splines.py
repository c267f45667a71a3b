"""Baselines whose logarithm is a cubic spline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import scipy
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import Knots
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.design.penalties import Quadratic, Smoothness, Weighting
from ltrc_pp.models.baselines.log_linear import WithKnots

# The splines are cubic.
_DEGREE = 3
# The fewest events that a spline is fitted to.
_LEAST_EVENTS = 8
# By default a spline has an inner knot for every so many distinct event times,
_TIMES_PER_KNOT = 25
# and no more than this number of them.
_MOST_KNOTS = 5
# A stretch without events is a gap if it is longer than this share of the distance between the knots around it.
_GAP_SHARE = 0.25
# The prior SD of the change in a log-hazard across a gap.
_DRIFT = 3.0
# The Gauss-Legendre nodes for the integral of the squared slope over a gap.
_GAP_NODES = 8
# A sound spline has fewer gaps than this.
_TOO_MANY_GAPS = 1000
# A penalized spline's inner knots, however coarse the times, since the penalty determines what they do not.
_PENALIZED_KNOTS = 10
# Its first weight is the number of events over this, which leaves about four effective coefficients.
_EVENTS_PER_WEIGHT = 500


@dataclass(frozen=True)
class Spline(WithKnots):
    """log λ(t) is a cubic B-spline. It starts at the earliest entry, and is constant after the last exit."""

    gaps: tuple[tuple[float, float], ...] = ()  # long stretches without an event
    is_of_move: bool = False  # then no stretch is sure to have one, and each between two knots counts as a gap

    name = "spline"

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        usual = min(len(evidence.distinct.latest) // _TIMES_PER_KNOT, _MOST_KNOTS)
        placed = self._watched_knots(evidence, knots, usual)
        if evidence.outcome.can_pass_unseen:
            return replace(self, knots=placed, gaps=tuple(pairwise(placed)), is_of_move=True)
        return replace(self, knots=placed, gaps=_gaps(np.array(placed), evidence.distinct))

    def is_sound(self) -> bool:
        return super().is_sound() and np.size(self.gaps) < 2 * _TOO_MANY_GAPS

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        if any(form.is_of_move for form in forms):
            return ["A light penalty on its slope keeps a move's spline finite; the log-likelihood is without it."]
        gaps = [gap for form in forms for gap in form.gaps]
        if not gaps:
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
        nodes, weights = legendre.leggauss(_GAP_NODES)
        size = len(self.labels)
        penalty = np.zeros((size, size))
        for start, stop in self.gaps:
            length = stop - start
            times = start + length * (nodes + 1) / 2
            slopes = self._basis(times, nu=1) * length / _DRIFT
            penalty += (slopes.T * weights / 2) @ slopes
        return Quadratic(penalty)

    @property
    def _basis(self) -> "scipy.interpolate.BSpline":
        """All basis functions at once. Called with `nu`, it gives their derivatives of that order."""
        return scipy.interpolate.BSpline(np.pad(self.knots, _DEGREE, mode="edge"), np.eye(len(self.labels)), _DEGREE)

    def _watched_knots(self, evidence: Evidence, chosen: Knots, usual: int) -> tuple[float, ...]:
        """The knots up to the last examination that found anyone free of the event, unless a chosen one is later.

        Past that examination, nothing would hold a spline down.
        """
        evidence.require_events(_LEAST_EVENTS, self.name)
        latest_chosen = chosen.max(initial=evidence.first) if isinstance(chosen, np.ndarray) else evidence.first
        last = evidence.watched if evidence.watched > latest_chosen else evidence.last
        return self._knots(evidence, chosen, usual, last)


@dataclass(frozen=True)
class PenalizedSpline(Spline):
    """A spline with more knots than it needs, which a penalty draws towards a straight line."""

    smoothing: float = 1.0  # the penalty's weight, which a fit estimates
    df: float = 0.0  # the effective number of coefficients that this leaves

    name = "penalized_spline"

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        chosen = _PENALIZED_KNOTS if knots is None else knots
        smoothing = len(evidence.latest) / _EVENTS_PER_WEIGHT
        return replace(self, knots=self._watched_knots(evidence, chosen, _PENALIZED_KNOTS), smoothing=smoothing)

    def penalty(self, label: str = "") -> Smoothness:
        """The smoothing times ∫ (log λ)″² dt, on a clock that runs from 0 to 1 over the follow-up."""
        # Between two knots the integrand is quadratic, so two nodes are exact.
        nodes, weights = legendre.leggauss(2)
        widths = np.diff(self.knots)
        times = (np.array(self.knots[:-1])[:, None] + np.outer(widths, nodes + 1) / 2).ravel()
        time_weights = np.outer(widths, weights / 2).ravel()
        curvatures = self._basis(times, nu=2)
        span = self.knots[-1] - self.knots[0]
        spectrum, axes = np.linalg.eigh(span**3 * ((curvatures.T * time_weights) @ curvatures))
        # The first two eigenvalues are zero: those of the straight lines.
        root = (axes[:, 2:] * np.sqrt(spectrum[2:])).T
        return Smoothness.of(root, self.smoothing, label)

    @property
    def effective_size(self) -> float:
        return self.df

    def reweighted(self, label: str, weightings: Mapping[str, Weighting]) -> Self:
        return replace(self, smoothing=weightings[label].weight, df=weightings[label].df)

    def is_sound(self) -> bool:
        return super().is_sound() and 0 < self.smoothing < np.inf and 0 <= self.df <= len(self.labels)

    @classmethod
    def notes(cls, forms: Sequence[Self]) -> list[str]:
        sizes = ", ".join(f"{form.df:.1f}" for form in forms)
        return [
            f"A penalized spline's smoothness is estimated, and leaves it {sizes} effective coefficients; 2 is a "
            "straight line in log λ. The log-likelihood is without the penalty."
        ]

    def _spread(self, distinct: Evidence, shares: Array, last: float) -> Array:
        """Evenly spaced inner knots."""
        return distinct.first + (last - distinct.first) * shares


def _gaps(knots: Array, distinct: Evidence) -> tuple[tuple[float, float], ...]:
    """The long stretches in which no event can have come."""
    starts = np.append(knots[0], np.maximum.accumulate(distinct.latest))
    stops = np.append(distinct.earliest, knots[-1])
    piece = np.searchsorted(knots[1:-1], (starts + stops) / 2)
    is_long = stops - starts > _GAP_SHARE * np.diff(knots)[piece]
    return tuple(zip(starts[is_long].tolist(), stops[is_long].tolist()))
