"""Trajectories, m(t) = x(t)'γ + z(t)'b, and the values of b that they are evaluated at."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.inputs import GroupRows, Path, Unchanging
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.models.parameters.base import Parameters

Loadings = list[tuple[slice, Tensor]]  # spans of b, each with what multiplies it: (n, R, ·)

# The cap on a log-hazard with a curved term, so that exp does not overflow.
_LARGEST_LOG_HAZARD = 300.0


class Effects(NamedTuple):
    """The seam for b: each subject's random effects at Q points, as `frame @ points`."""

    frame: Tensor  # (n, q, 1 + q) a centre, then a spread
    points: Tensor  # (n, 1 + q, Q) the first row is all ones

    @subroutine
    def along(self, level: Tensor, loadings: Loadings) -> Tensor:
        """level + Σ loading·b, for a level (n, R): (n, R, Q)."""
        if not loadings:
            return level[:, :, None] * self.points[:, 0][:, None]
        # Multiplying the small matrices first leaves one product, and one derivative, of the size of the result.
        terms = [loading @ self.frame[:, span] for span, loading in _side_by_side(loadings)]
        weights = reduce(add, terms)
        return pt.inc_subtensor(weights[:, :, 0], level) @ self.points

    def entry(self, index: int) -> Tensor:
        """One of the random effects: (n, Q)."""
        return (self.frame[:, index, None] @ self.points)[:, 0]

    @subroutine
    def total(self, weights: Tensor, values: Tensor) -> Tensor:
        """The sum of values (n, R, Q) with weights (n, R), or with each point's own (n, R, Q): (n, Q)."""
        if weights.ndim == 3:
            return (weights * values).sum(axis=1)
        return (weights[:, None] @ values)[:, 0]


def _side_by_side(loadings: Loadings) -> Loadings:
    """The same sum in few terms: loadings on one span are added, and those on adjacent spans are joined."""
    runs: list[list[slice]] = []
    for start, stop in sorted({(span.start, span.stop) for span, _ in loadings}):
        if runs and runs[-1][-1].stop == start:
            runs[-1].append(slice(start, stop))
        else:
            runs.append([slice(start, stop)])

    def total_on(wanted: slice) -> Tensor:
        return reduce(add, [loading for span, loading in loadings if span == wanted])

    joined = []
    for run in runs:
        totals = [total_on(span) for span in run]
        loading = pt.concatenate(totals, axis=2) if len(totals) > 1 else totals[0]
        joined.append((slice(run[0].start, run[-1].stop), loading))
    return joined


class GivenEffects(NamedTuple):
    """One value of b for each subject, as in MCMC, so that Q is 1. Compilers do best without matrix products here."""

    values: Tensor  # (n, q)

    def along(self, level: Tensor, loadings: Loadings) -> Tensor:
        """As for `Effects`."""
        terms = [(loading * self.values[:, None, span]).sum(axis=-1) for span, loading in loadings]
        return reduce(add, terms, level)[:, :, None]

    def entry(self, index: int) -> Tensor:
        """As for `Effects`."""
        return self.values[:, index, None]

    def total(self, weights: Tensor, values: Tensor) -> Tensor:
        """As for `Effects`."""
        return (weights[:, :, None] * values).sum(axis=1)


AnyEffects = Effects | GivenEffects


class Predictor(NamedTuple):
    """A sum of terms. Those that are linear in b are kept apart, so that all of them take one pass over the points."""

    level: Tensor  # (n, R)
    loadings: Loadings
    curved: list[Tensor]  # (n, R, Q) each

    def plus(self, other: "Predictor") -> "Predictor":
        """The sum of two."""
        return Predictor(self.level + other.level, self.loadings + other.loadings, self.curved + other.curved)

    def times(self, strength: Tensor | None) -> "Predictor":
        """Its product with any strength (n, R)."""
        if strength is None:
            return self
        loadings = [(span, strength[:, :, None] * loading) for span, loading in self.loadings]
        curved = [strength[:, :, None] * values for values in self.curved]
        return Predictor(strength * self.level, loadings, curved)

    def at(self, effects: AnyEffects) -> Tensor:
        """Its values: (n, R, Q)."""
        return reduce(add, self.curved, effects.along(self.level, self.loadings))

    def as_log_hazard(self, effects: AnyEffects) -> Tensor:
        """Its values, capped if a curved term could overflow exp. So far out, a huge hazard serves as well."""
        values = self.at(effects)
        return pt.minimum(values, _LARGEST_LOG_HAZARD) if self.curved else values


def hazard_sum(weights: Tensor, predictor: Predictor, effects: AnyEffects) -> Tensor:
    """Σ weight·exp(η) over each subject's rows: (n, Q)."""
    return effects.total(weights, pt.exp(predictor.as_log_hazard(effects)))


class Trajectory(NamedTuple):
    """A marker's x'γ + z'b, or a frailty. Its slope and its area are the same expression of other designs."""

    marker: int | None  # whose γ it has, if it has any
    start: int  # its random effects, among all
    stop: int

    @property
    def span(self) -> slice:
        """Where its random effects are."""
        return slice(self.start, self.stop)

    def loadings(self, random: Tensor) -> Loadings:
        """z'b as loadings, for a design z (n, R, ·). There are none if it has no random effects."""
        return [(self.span, random)] if self.stop > self.start else []

    def predictor(self, path: Path, parameters: Parameters, strength: Tensor | None = None) -> Predictor:
        """The trajectory along a path that reads no other, times any strength (n, R)."""
        if self.marker is None:
            level = pt.zeros(path.fixed.shape[:2])
        else:
            level = combine(path.fixed, parameters.coefs[self.marker], path.unchanging)
        return Predictor(level, self.loadings(path.random), curved=[]).times(strength)


def of_groups(rows: GroupRows, indices: Sequence[int], parameters: Parameters) -> Tensor:
    """What the effects of each subject's groups add to one formula: (n, R). A group that u does not reach adds zero.

    `indices` are the formula's effects among the m that groups share. If each subject has their own θ, it is followed
    by that subject's m effects, and not by all of u.
    """
    effects = parameters.group_effects
    if effects.ndim == 2:
        return combine(rows.columns, effects[indices[0] : indices[-1] + 1])
    places = rows.places[:, :1]  # they are the same on all of a subject's rows
    padded = pt.concatenate([effects, np.zeros(1)])
    values = padded[pt.minimum(places.ravel().astype("int64"), effects.shape[0])]
    subject_effects = values.reshape(places.shape).sum(axis=1)
    return (rows.columns * subject_effects[:, None]).sum(axis=2)


@subroutine
def combine(design: Tensor, coefs: Tensor, unchanging: Sequence[Unchanging] = ()) -> Tensor:
    """A design (n, R, c) times coefficients (c,), as one matrix product, or times each subject's own (c, n).

    Any `unchanging` columns, which the design then lacks, are multiplied once for each subject.
    """
    if unchanging:
        values, places = unchanging[0]
        of_subjects = combine(values, coefs)[:, 0]
        return combine(design, coefs[places[0, 0].astype("int64")]) + of_subjects[:, None]
    if coefs.ndim == 2:
        return (design @ coefs.T[:, :, None])[:, :, 0]
    count, rows, columns = design.shape
    return pt.dot(design.reshape((count * rows, columns)), coefs).reshape((count, rows))


def by_subject(value: Any, dimensions: int) -> Tensor:
    """A number as it is, and one for each subject with axes to broadcast along."""
    if not getattr(value, "ndim", 0):
        return value
    new_axes = ["x"] * (dimensions - 1)
    return value.dimshuffle(0, *new_axes)


def by_point(weights: Tensor) -> Tensor:
    """Weights (n, R) with an axis to broadcast along the points, unless each point has its own."""
    return weights if weights.ndim == 3 else weights[:, :, None]
