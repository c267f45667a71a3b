"""The seam for b: each subject's points, placed where their posterior is.

The points are values of v, which is standard normal given a subject's Gaussian markers and a Gaussian approximation
to the rest. The graph turns v into b at any θ, so the points follow the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Approximation
from ltrc_pp.integration.rules import Rule

Density = Callable[[Array], Sequence[Array]]
FLATTEST = 0.25  # the least precision that a posterior is taken to have, as a share of the prior's


@dataclass(frozen=True)
class Points:
    """A rule, moved and stretched to fit each unit."""

    centre: Array  # (units, q)
    spread: Array  # (units, q, q)
    log_volume: Array  # (units,) log det of the spread
    non_normality: (
        Array  # (units, q) along each of the spread's columns, the share of the precision that is not Gaussian
    )
    rule: Rule
    approximation: Approximation | None = None

    def __len__(self) -> int:
        return len(self.rule)

    def at(self, units: Array) -> tuple[Array, Array]:
        """Some units' points [1, v], (n, 1 + q, Q), and the logarithms of their weights, (n, Q)."""
        (nodes, log_weights), size = self.rule.of(units), self.centre.shape[1]
        frame = np.zeros((len(units), size + 1, size + 1))
        frame[:, 0, 0], frame[:, 1:, 0], frame[:, 1:, 1:] = 1, self.centre[units], self.spread[units]
        nodes = with_ones(nodes)
        points = (
            frame @ nodes
            if nodes.ndim == 3
            else (frame.reshape(-1, size + 1) @ nodes).reshape(len(units), size + 1, -1)
        )
        tilt = np.einsum("...kq,...kq->...q", nodes, nodes) - np.einsum("nkq,nkq->nq", points, points)
        return points, tilt / 2 + log_weights + self.log_volume[units, None]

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
        """The points turned to suit a further direction that matters, (units, q), such as a prediction's gradient."""
        along = np.einsum("nk,nkj->nj", interest, self.spread)
        non_normality, turn = np.linalg.eigh(
            along[:, :, None] * along[:, None] + self.non_normality[:, None] * np.eye(along.shape[1])
        )
        return replace(self, spread=_signed(self.spread @ turn[:, :, ::-1]), non_normality=non_normality[:, ::-1])


def with_ones(points: Array) -> Array:
    """Put a row of ones above points (…, q, Q)."""
    return np.concatenate([np.ones((*points.shape[:-2], 1, points.shape[-1])), points], axis=-2)


def unadapted(units: int, rule: Rule) -> Points:
    """A rule as it stands, for every unit."""
    size = rule.nodes.shape[-2]
    return Points(
        np.zeros((units, size)),
        np.broadcast_to(np.eye(size), (units, size, size)),
        np.zeros(units),
        np.zeros((units, size)),
        rule,
    )


def find_modes(density: Density, start: Array, steps: int = 50) -> tuple[Array, Array]:
    """Each unit's mode of density(v) − |v|²/2, (n, q), and the precision there, (n, q, q), by damped Newton steps.

    `density` takes points [1, v] and returns its values and their derivatives.
    """
    mode = start.copy()
    value, gradient, precision = _expand(density, mode)
    reach = np.ones(len(mode))
    for _ in range(steps):
        step = np.linalg.solve(precision, gradient[..., None])[..., 0]
        step = np.where(np.sum(step * gradient, axis=1, keepdims=True) > 0, step, gradient)
        gain = np.sum(step * gradient, axis=1) * reach
        if gain.max() < 1e-3:
            break
        trial = mode + step * (reach / np.maximum(np.abs(step).max(axis=1) / 3, 1))[:, None]
        found = _expand(density, trial)
        better = found[0] >= value
        for old, new in zip((mode, value, gradient, precision), (trial, *found)):
            old[better] = new[better]
        reach = np.where(better, 1.0, reach / 4)
    return mode, precision


def _expand(density: Density, at: Array) -> tuple[Array, Array, Array]:
    size, step = at.shape[1], 1e-5
    values, gradients = density(with_ones(at[:, :, None] + step * np.eye(size, size + 1, 1)))
    hessian = (gradients[:, 1:, 1:] - gradients[:, 1:, :1]) / step
    value, gradient = values[:, 0] - np.sum(at * at, axis=1) / 2, gradients[:, 1:, 0] - at
    # Where the integrand overflows, or its Hessian is too large to be inverted, head back to the origin.
    broken = ~(np.isfinite(value) & (np.abs(hessian).max(axis=(1, 2)) < 1e12))
    value[broken], gradient[broken], hessian[broken] = -np.inf, -at[broken], 0
    return value, gradient, np.eye(size) - (hessian + hessian.transpose(0, 2, 1)) / 2


def orient(precision: Array, absorbed: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """A root of each inverse precision with the least normal direction first, its log-determinant, and how far
    from normal each direction is.

    `absorbed` (n, q, q) is the part of the precision that a Gaussian approximation has taken over.
    """
    spectrum, vectors = np.linalg.eigh(precision)
    spectrum = np.maximum(spectrum, FLATTEST)
    spread, non_normality = vectors / np.sqrt(spectrum)[:, None], np.abs(1 - 1 / spectrum)
    if np.ndim(absorbed):
        non_normality, turn = np.linalg.eigh(
            spread.transpose(0, 2, 1) @ absorbed @ spread + non_normality[:, None] * np.eye(non_normality.shape[1])
        )
        spread = spread @ turn
    order = np.argsort(-non_normality, axis=1)
    spread, non_normality = (
        np.take_along_axis(spread, order[:, None], axis=2),
        np.take_along_axis(non_normality, order, axis=1),
    )
    return _signed(spread), -np.log(spectrum).sum(axis=1) / 2, non_normality


def _signed(spread: Array) -> Array:
    """An eigenvector's sign is arbitrary, and Sobol points are not symmetric in it."""
    return spread * np.where(spread.sum(axis=1, keepdims=True) < 0, -1, 1)
