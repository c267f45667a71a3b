"""The part of the likelihood that is Gaussian in b, and so is integrated in closed form.

It holds the factors that have a `GaussianForm`, and any Gaussian `Approximation` to the others. The points then only
have to integrate what that approximation misses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.inputs import Approximation
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.base import BoundFactor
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
        size = self.graph.structure.effects
        constant, shift, precision = self.log_density()
        outer_by_unit = outer.transpose(1, 2, 0) + pt.zeros((self.units,))
        sides = pt.concatenate([shift[:, None], outer_by_unit], axis=1)
        solved, log_determinant = self.graph.whiten(precision + np.eye(size)[:, :, None], sides, size)
        centre = solved[:, 0]
        spread = solved[:, 1:]
        mean = (spread * centre[:, None]).sum(axis=0)
        frame = pt.concatenate([mean[None], spread]).transpose(2, 1, 0)
        return constant + (centre * centre).sum(axis=0) / 2 - log_determinant, frame

    def frame_of_u(self) -> Tensor:
        """The frame of u itself: (n, q, 1 + q)."""
        return self.posterior(np.eye(self.graph.structure.effects)[None])[1]

    def _summed(self, graph: Graph, size: int) -> QuadraticInU:
        """The log-density at b = Lu, for an L with `size` columns."""
        constant = pt.zeros((self.units,))
        shift = pt.zeros((size, self.units))
        precision = pt.zeros((size * size, self.units))
        for factor, data, _ in self.factors:
            form = factor.gaussian_form(graph, data, size)
            if form is not None:
                constant += form.constant
                shift += form.shift
                precision += form.precision
        if self.approximation is not None:
            shift += (graph.root * _linear_term(graph, self.approximation)[:, None]).sum(axis=2).T
            in_u = _hessian_in_u(graph.parameters.factor, self.approximation.hessian, size)
            precision += in_u.reshape((-1, size * size)).T
        return QuadraticInU(constant, shift, precision.reshape((size, size, self.units)))


def log_approximation(graph: Graph, approximation: Approximation, effects: Effects) -> Tensor:
    """h'b − b'Jb/2 at the points: (n, Q)."""
    frame, points = effects
    form = -0.5 * frame.transpose(0, 2, 1) @ approximation.hessian @ frame
    form = pt.inc_subtensor(form[:, :1], _linear_term(graph, approximation)[:, None] @ frame)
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
