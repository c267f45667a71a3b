"""The part of the likelihood that is Gaussian in b, and so is integrated in closed form.

It holds the factors that have a `GaussianForm`, and any Gaussian `Approximation` to the others. The points then only
have to integrate what that approximation misses.
"""

from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.inputs import Approximation
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.graph.whitening import Whitening
from ltrc_pp.models.expressions import Graph, root_of
from ltrc_pp.models.factors.base import BoundFactor, GaussianForm
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.trajectory import Effects, combine, of_groups


class QuadraticInU(NamedTuple):
    """constant + shift'u − u'·precision·u / 2."""

    constant: Tensor  # (n,)
    shift: Tensor  # (q, n)
    precision: Tensor  # (q, q, n)


class GaussianPart(NamedTuple):
    """That part for some units."""

    graph: Graph
    factors: Sequence[BoundFactor]
    approximation: Approximation | None
    units: Tensor | int  # their number

    def log_density(self) -> QuadraticInU:
        """As a function of u, where b = μ + Lu."""
        graph = self.graph
        size = graph.structure.effects
        if graph.mean is None:
            return self._summed(graph, size)
        # b is [μ, L] times [1, u], so the first row of that form holds what μ adds to the constant and to the shift.
        with_mean = pt.concatenate([graph.mean.T[:, None], graph.parameters.factor], axis=1)
        constant, shift, precision = self._summed(graph.with_root(with_mean), 1 + size)
        return QuadraticInU(
            constant=constant + shift[0] - precision[0, 0] / 2,
            shift=shift[1:] - precision[1:, 0],
            precision=precision[1:, 1:],
        )

    def posterior(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        """Its marginal log-density (n,) for a standard normal u, and the frame [mean, root of covariance] given it.

        The posterior precision of u is I + precision, which stays regular where Σ is singular. The frame is that of
        outer'·u, so of b if `outer` (n or 1, q, q) is L'.
        """
        return _posterior(self.log_density(), outer, self.graph.structure.effects, self.graph.whiten)

    def frame_of_u(self) -> Tensor:
        """The frame of u itself: (n, q, 1 + q)."""
        return self.posterior(np.eye(self.graph.structure.effects)[None])[1]

    def _summed(self, graph: Graph, size: int) -> QuadraticInU:
        """The log-density at b = Lu, for an L with `size` columns."""
        total = _flat_form(self.units, size)
        for factor, data, _ in self.factors:
            form = factor.gaussian_form(graph, data, size)
            if form is not None:
                total = _sum_of_forms(total, form)
        if self.approximation is not None:
            linear = _linear_term(graph, self.approximation)
            total = _with_approximation(total, linear, self.approximation.hessian, graph.parameters.factor, size)
        return _as_quadratic(total, size)


@subroutine
def _posterior(form: QuadraticInU, outer: Tensor, size: int, whiten: Whitening) -> tuple[Tensor, Tensor]:
    constant, shift, precision = form
    outer_by_unit = outer.transpose(1, 2, 0) + pt.zeros_like(constant)
    sides = pt.concatenate([shift[:, None], outer_by_unit], axis=1)
    solved, log_determinant = whiten(precision + np.eye(size)[:, :, None], sides, size)
    centre = solved[:, 0]
    spread = solved[:, 1:]
    mean = (spread * centre[:, None]).sum(axis=0)
    frame = pt.concatenate([mean[None], spread]).transpose(2, 1, 0)
    return constant + (centre * centre).sum(axis=0) / 2 - log_determinant, frame


@subroutine
def _flat_form(units: Tensor | int, size: int) -> GaussianForm:
    return GaussianForm(pt.zeros((units,)), pt.zeros((size, units)), pt.zeros((size * size, units)))


@subroutine
def _sum_of_forms(first: GaussianForm, second: GaussianForm) -> GaussianForm:
    return GaussianForm(*map(add, first, second))


@subroutine
def _with_approximation(form: GaussianForm, linear: Tensor, hessian: Tensor, factor: Tensor, size: int) -> GaussianForm:
    """With h'b − b'Jb/2 added, at b = Lu."""
    shift = (root_of(factor) * linear[:, None]).sum(axis=2).T
    precision = _hessian_in_u(factor, hessian, size).reshape((-1, size * size)).T
    return GaussianForm(form.constant, form.shift + shift, form.precision + precision)


@subroutine
def _as_quadratic(form: GaussianForm, size: int) -> QuadraticInU:
    return QuadraticInU(form.constant, form.shift, form.precision.reshape((size, size, form.constant.shape[0])))


def log_approximation(graph: Graph, approximation: Approximation, effects: Effects) -> Tensor:
    """h'b − b'Jb/2 at the points: (n, Q)."""
    structure = graph.structure
    if structure.dimensions > structure.effects:
        effects = effects._replace(frame=effects.frame[:, : structure.effects])
    return _quadratic_at(_linear_term(graph, approximation), approximation.hessian, effects)


def of_random_effects(structure: Structure, points: Tensor) -> Tensor:
    """The rows of some points [1, v] that the random effects depend on."""
    return points[:, : 1 + structure.effects] if structure.dimensions > structure.effects else points


def with_values(graph: Graph, factors: Sequence[BoundFactor], frame: Tensor) -> Tensor:
    """The frame of all of b, from that of the random effects (n, q, 1 + q).

    Each of the `WithinTerm`s' values takes one more entry of the points.
    """
    structure = graph.structure
    if structure.dimensions == structure.effects:
        return frame
    start = structure.effects
    of_effects = slice(0, 1 + start)
    whole = pt.zeros((frame.shape[0], structure.dimensions, 1 + structure.dimensions))
    whole = pt.inc_subtensor(whole[:, :start, of_effects], frame)
    for factor, data, _ in factors:
        values = factor.values_given_effects(graph, data)
        if values is None:
            continue
        stop = start + values.size
        whole = pt.inc_subtensor(whole[:, start:stop, 0], values.intercept)
        whole = pt.inc_subtensor(whole[:, start:stop, of_effects], values.slopes @ frame)
        whole = pt.inc_subtensor(whole[:, start:stop, 1 + start : 1 + stop], values.root)
        start = stop
    return whole


@subroutine
def _quadratic_at(linear: Tensor, hessian: Tensor, effects: Effects) -> Tensor:
    frame, points = effects
    form = -0.5 * frame.transpose(0, 2, 1) @ hessian @ frame
    form = pt.inc_subtensor(form[:, :1], linear[:, None] @ frame)
    return (points * (form @ points)).sum(axis=1)


def _linear_term(graph: Graph, approximation: Approximation) -> Tensor:
    """The h of an approximation, which follows the markers' coefficients and their groups' effects: (n, q)."""
    markers = graph.structure.markers
    parameters = graph.parameters
    total = approximation.gradient

    drifting = [index for index, marker in enumerate(markers) if not marker.has_sums]
    for index, drift in zip(drifting, approximation.drifts):
        marker = markers[index]
        if marker.locations > marker.fixed:
            first_threshold = pt.stack([parameters.extras[index][0]])
            total -= combine(drift, pt.concatenate([parameters.coefs[index], first_threshold]))
        elif marker.fixed:
            total -= combine(drift, parameters.coefs[index])

    with_groups = [marker for marker in markers if marker.group_effects]
    for marker, rows in zip(with_groups, approximation.group_drifts):
        total -= of_groups(rows, marker.group_effects, parameters)
    return total


def _hessian_in_u(factor: Tensor, hessian: Tensor, size: int) -> Tensor:
    """L'JL for symmetric J (n, q, q). An L that all subjects share takes two plain products, which compile well."""
    if factor.ndim == 3:
        return factor.transpose(2, 1, 0) @ hessian @ factor.transpose(2, 0, 1)
    half = pt.dot(hessian.reshape((-1, size)), factor).reshape((-1, size, size)).transpose(0, 2, 1)
    return pt.dot(half.reshape((-1, size)), factor).reshape((-1, size, size))
