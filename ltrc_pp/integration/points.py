"""The seam for b: each subject's points, placed where their posterior is.

The points are values of v, which is standard normal given a subject's Gaussian markers and a Gaussian approximation
to the rest. The graph turns v into b at any θ, so the points follow the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Approximation
from ltrc_pp.integration.rules import Rule

# Takes points [1, v], (n, 1 + q, Q), to a log-density there, (n, Q), and its derivatives, (n, 1 + q, Q).
Density = Callable[[Array], Sequence[Array]]

FLATTEST = 0.25  # the least precision that a posterior is taken to have, as a share of the prior's
_NEGLIGIBLE_GAIN = 1e-3  # in log-density: the search for modes ends when no unit's step promises more
_LONGEST_STEP = 3  # in any entry of v
_BACKTRACKING = 4  # a step that fails is tried again this many times shorter
_HESSIAN_STEP = 1e-5  # in v, for differences of the gradient
_LARGEST_CURVATURE = 1e12  # a Hessian with a larger entry is not inverted


@dataclass(frozen=True)
class Points:
    """A rule, moved and stretched to fit each unit."""

    centre: Array  # (units, q)
    spread: Array  # (units, q, q)
    log_volume: Array  # (units,) log det of the spread
    non_normality: Array  # (units, q) along each column of the spread, the share of the precision that is not Gaussian
    rule: Rule
    approximation: Approximation | None = None

    def __len__(self) -> int:
        return len(self.rule)

    def at(self, units: Array) -> tuple[Array, Array]:
        """Some units' points [1, v], (n, 1 + q, Q), and the logarithms of their weights, (n, Q)."""
        size = self.centre.shape[1]
        frame = np.zeros((len(units), size + 1, size + 1))
        frame[:, 0, 0] = 1
        frame[:, 1:, 0] = self.centre[units]
        frame[:, 1:, 1:] = self.spread[units]

        nodes, log_weights = self.rule.of(units)
        nodes = with_ones(nodes)
        if nodes.ndim == 3:
            points = frame @ nodes
        else:  # the units share their nodes, so one product of matrices serves all
            points = (frame.reshape(-1, size + 1) @ nodes).reshape(len(units), size + 1, -1)

        # The rule is for the standard normal density at the nodes, and the integral has it at the points.
        node_squares = np.einsum("...kq,...kq->...q", nodes, nodes)
        point_squares = np.einsum("nkq,nkq->nq", points, points)
        return points, (node_squares - point_squares) / 2 + log_weights + self.log_volume[units, None]

    def moved(self, shift: Array, root: Array) -> "Points":
        """The points with each node z taken to shift + root·z, for a shift (units, q) and a root (units, q, q)."""
        return replace(
            self,
            centre=self.centre + (self.spread @ shift[:, :, None])[:, :, 0],
            spread=_signed(self.spread @ root),
            log_volume=self.log_volume + np.linalg.slogdet(root)[1],
            non_normality=np.einsum("nk,nkj->nj", self.non_normality, root**2) / np.sum(root**2, axis=1),
        )

    def turned(self, interest: Array) -> "Points":
        """The points turned to suit further directions that matter, (units, ·, q), such as a prediction's gradient."""
        along = interest @ self.spread
        importance = along.transpose(0, 2, 1) @ along + _diagonal_matrices(self.non_normality)
        non_normality, turn = np.linalg.eigh(importance)
        return replace(self, spread=_signed(self.spread @ turn[:, :, ::-1]), non_normality=non_normality[:, ::-1])


def with_ones(points: Array) -> Array:
    """Put a row of ones above points (…, q, Q)."""
    return np.concatenate([np.ones((*points.shape[:-2], 1, points.shape[-1])), points], axis=-2)


def unadapted(units: int, rule: Rule) -> Points:
    """A rule as it stands, for every unit."""
    size = rule.nodes.shape[-2]
    return Points(
        centre=np.zeros((units, size)),
        spread=np.broadcast_to(np.eye(size), (units, size, size)),
        log_volume=np.zeros(units),
        non_normality=np.zeros((units, size)),
        rule=rule,
    )


class _LocalPosterior(NamedTuple):
    """Each unit's log-posterior density(v) − |v|²/2 near one value of v."""

    value: Array  # (n,)
    gradient: Array  # (n, q)
    precision: Array  # (n, q, q)


def find_modes(density: Density, start: Array, steps: int = 50) -> tuple[Array, Array]:
    """Each unit's mode of density(v) − |v|²/2, (n, q), and the precision there, (n, q, q), by damped Newton steps."""
    mode = start.copy()
    value, gradient, precision = _local_posterior(density, mode)
    damping = np.ones(len(mode))
    for _ in range(steps):
        newton = np.linalg.solve(precision, gradient[..., None])[..., 0]
        is_uphill = np.sum(newton * gradient, axis=1, keepdims=True) > 0
        step = np.where(is_uphill, newton, gradient)
        gain = np.sum(step * gradient, axis=1) * damping
        if gain.max() < _NEGLIGIBLE_GAIN:
            break
        overshoot = np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1)
        trial = mode + step * (damping / overshoot)[:, None]
        at_trial = _local_posterior(density, trial)
        is_better = at_trial.value >= value
        mode[is_better] = trial[is_better]
        value[is_better] = at_trial.value[is_better]
        gradient[is_better] = at_trial.gradient[is_better]
        precision[is_better] = at_trial.precision[is_better]
        damping = np.where(is_better, 1.0, damping / _BACKTRACKING)
    return mode, precision


def _local_posterior(density: Density, at: Array) -> _LocalPosterior:
    """One call of the density takes v and a step from it along each axis, which gives the Hessian too."""
    size = at.shape[1]
    steps = _HESSIAN_STEP * np.eye(size, size + 1, k=1)
    values, gradients = density(with_ones(at[:, :, None] + steps))
    value = values[:, 0] - np.sum(at * at, axis=1) / 2
    gradient = gradients[:, 1:, 0] - at
    hessian = (gradients[:, 1:, 1:] - gradients[:, 1:, :1]) / _HESSIAN_STEP

    # Where the integrand overflows, or its Hessian is too large to be inverted, head back to the origin.
    is_usable = np.isfinite(value) & (np.abs(hessian).max(axis=(1, 2)) < _LARGEST_CURVATURE)
    value[~is_usable] = -np.inf
    gradient[~is_usable] = -at[~is_usable]
    hessian[~is_usable] = 0
    return _LocalPosterior(value, gradient, precision=np.eye(size) - (hessian + hessian.transpose(0, 2, 1)) / 2)


def orient(precision: Array, absorbed: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """The `spread`, `log_volume` and `non_normality` of points for posteriors with these precisions (n, q, q).

    The spread is a root of the inverse precision, with the least normal direction first. `absorbed` (n, q, q) is the
    part of the precision that a Gaussian approximation has taken over.
    """
    spectrum, vectors = np.linalg.eigh(precision)
    spectrum = np.maximum(spectrum, FLATTEST)
    spread = vectors / np.sqrt(spectrum)[:, None]
    log_volume = -np.log(spectrum).sum(axis=1) / 2
    non_normality = np.abs(1 - 1 / spectrum)
    if np.ndim(absorbed):
        absorbed_share = spread.transpose(0, 2, 1) @ absorbed @ spread
        non_normality, turn = np.linalg.eigh(absorbed_share + _diagonal_matrices(non_normality))
        spread = spread @ turn
    order = np.argsort(-non_normality, axis=1)
    spread = np.take_along_axis(spread, order[:, None], axis=2)
    non_normality = np.take_along_axis(non_normality, order, axis=1)
    return _signed(spread), log_volume, non_normality


def _diagonal_matrices(diagonals: Array) -> Array:
    """(n, q, q) from (n, q)."""
    return diagonals[:, None] * np.eye(diagonals.shape[1])


def _signed(spread: Array) -> Array:
    """With each column's sum made positive. An eigenvector's sign is arbitrary, and Sobol points depend on it."""
    return spread * np.where(spread.sum(axis=1, keepdims=True) < 0, -1, 1)
