"""The information in the distribution of normal random effects, in one pass over the subjects.

Write b = δ + Lu, where δ is the part of γ whose terms are random too. These are most of a large model's parameters,
but they act through b alone, so second derivatives in b at each point give all of theirs. The log-density given b is
h'b − b'Kb/2, which has a closed form, plus a remainder r(b). The points follow the closed form's posterior as δ and L
move, so that no two large terms are subtracted. `docs/methods.md` derives the sums.

Throughout, j and k count directions of δ and L, and b is in the coordinates of `Scaling.mixing`.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Batch
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.objective import Objective, scatter
from ltrc_pp.integration.points import with_ones

_STEP = 1e-6


class Moves(NamedTuple):
    """L, and how it and δ change along each direction."""

    factor: Array  # (q, q) L
    of_mean: Array  # (p, q) dδ
    of_factor: Array  # (p, q, q) dL

    @property
    def of_cov(self) -> Array:
        """dΣ: (p, q, q)."""
        half = self.of_factor @ self.factor.T
        return half + half.transpose(0, 2, 1)


class ClosedForm(NamedTuple):
    """What the closed form says of each unit."""

    shrinkage: Array  # (n, q, q) N = (I + ΣK)⁻¹, the share of a move of the prior that the posterior follows
    information: Array  # (n, q, q) M = KN, its information in δ
    score: Array  # (n, q) g = N'h, its gradient in δ
    shifts: Array  # (n, p, q) dδ + dΣ·g, which N turns into the move of its posterior mean


class Moments(NamedTuple):
    """Posterior means for each unit, with e for u less its mean under the closed form.

    The derivatives of r are along the columns of N.
    """

    gradient: Array  # (n, q, 1 + q) of r's gradient times [1, e]
    hessian: Array  # (n, q, q, 1 + q) of its Hessian times [1, e]
    hessian_by_squares: Array  # (q, q, q, q) of its Hessian times ee', summed over the units
    score_covariance: Array  # (p, p) of r's derivative along each direction, summed over the units
    by_row: list[Array]  # (n, R, p) each: second derivatives in a row's weight and along each direction


def effects_information(shard: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """The information among some directions in θ (size, p) that move δ and L alone, and with the log-jumps (p, K)."""
    scaling, source = shard.scaling, shard.layout.source
    structure, theta, jumps = scaling.structure, scaling.theta(x), shard.jumps(x)
    unmixing, of_mean = np.linalg.inv(scaling.mixing), np.zeros((structure.effects, directions.shape[1]))
    for effect, entry in structure.shared:
        of_mean[effect] = directions[entry]
    of_factor = unmixing @ structure.unpack(directions).factor.transpose(2, 0, 1)
    moves = Moves(unmixing @ structure.unpack(theta).factor, (unmixing @ of_mean).T, of_factor)
    weights = row_weights(source, jumps)
    upstream = np.zeros((len(weights) if len(jumps) else 0, len(of_factor)))

    def hessian_of(batch: Batch) -> Array:
        with np.errstate(all="ignore"):
            case, closed = shard.signed[batch.units], _closed_form(shard, batch, theta, weights, moves)
            moments = _moments(shard, batch, theta, weights, moves, closed)
            scatter(upstream, batch, [case[:, None, None] * own for own in moments.by_row])
            return _closed_hessian(moves, closed, case) + _remainder_hessian(moves, closed, moments, case)

    hessian = np.sum(shard.map(hessian_of, shard.slices), axis=0)
    by_jump = [jumps * jump_gradient(source, jumps, own) for own in upstream.T]
    return -(hessian + hessian.T) / 2, -np.reshape(by_jump, (len(hessian), len(jumps)))


def _closed_form(shard: Objective, batch: Batch, theta: Array, weights: Array, moves: Moves) -> ClosedForm:
    theta = theta.copy()
    theta[shard.scaling.structure.places.factor] = shard.scaling.mixing.ravel()
    data = *shard.arguments(batch, weights), shard.approximation(batch)
    pull, precision = (own.T for own in shard.kernels.gaussian_factor(theta, *data, shard.signed[batch.units]))
    shrinkage = np.linalg.inv(np.eye(len(moves.factor)) + moves.factor @ moves.factor.T @ precision)
    score = (pull[:, None] @ shrinkage)[:, 0]
    return ClosedForm(
        shrinkage, precision @ shrinkage, score, moves.of_mean + np.tensordot(score, moves.of_cov, (1, 2))
    )


def _closed_hessian(moves: Moves, closed: ClosedForm, case: Array) -> Array:
    """The Hessian of a linear mixed model's log-likelihood."""
    information, weighted = closed.information, case[:, None, None] * closed.information
    spread = (case * closed.score.T) @ closed.score - weighted.sum(axis=0)
    return (
        _between(moves.of_cov, np.einsum("nab,ncd->bcda", weighted, information, optimize=True), moves.of_cov) / 2
        + np.tensordot(spread @ moves.of_factor, moves.of_factor, ((1, 2), (1, 2)))
        - _summed(closed.shifts @ weighted, closed.shifts)
    )


def _remainder_hessian(moves: Moves, closed: ClosedForm, moments: Moments, case: Array) -> Array:
    """E[db'·r″·db + r′·d²b] + Cov[r′·db], where db = N(shift + dL·e). It is symmetric but for the order of j and k."""
    of_factor, shifts = moves.of_factor, closed.shifts
    hessian, gradient = case[:, None, None, None] * moments.hessian, case[:, None, None] * moments.gradient
    mixed = np.tensordot(shifts, hessian[..., 1:], ((0, 2), (0, 1)))
    along_moves = (
        _summed(shifts @ hessian[..., 0], shifts)
        + 2 * np.tensordot(mixed, of_factor, ((1, 2), (1, 2)))
        + _between(of_factor, moments.hessian_by_squares.transpose(0, 2, 1, 3), of_factor)
    )
    mean, by_spread = gradient[:, :, 0], gradient[:, :, 1:]
    products = np.einsum("nac,nbd->abdc", by_spread, closed.information, optimize=True)
    along_bends = (
        2 * np.tensordot(closed.score.T @ mean @ of_factor, of_factor, ((1, 2), (1, 2)))
        - 2 * _summed(np.tensordot(mean, moves.of_cov, (1, 2)) @ closed.information, shifts)
        - _between(moves.of_cov + of_factor @ moves.factor.T, products, of_factor)
    )
    return along_moves + along_bends + moments.score_covariance


def _moments(shard: Objective, batch: Batch, theta: Array, weights: Array, moves: Moves, closed: ClosedForm) -> Moments:
    """Average r's derivatives over the points. Each factor carries the root of a point's posterior weight."""
    (approximation, points, log_weights), case = shard.placed(batch), shard.signed[batch.units, None, None]
    data = *shard.arguments(batch, weights), approximation
    frame, mass = shard.kernels.standardized(theta, *data, points, log_weights)
    root, spread = np.sqrt(mass), frame[:, :, 1:] @ points[:, 1:]
    (count, size, many), extended = spread.shape, (with_ones(spread) * root[:, None]).transpose(0, 2, 1)
    derivatives = _derivatives(shard, theta, data, moves.factor @ frame @ points, root, closed.shrinkage)
    gradient, *by_weight = next(derivatives)

    of_factor = moves.of_factor.reshape(-1, size * size)
    scores = closed.shifts @ gradient + of_factor @ (gradient[:, :, None] * spread[:, None]).reshape(count, -1, many)
    scores -= (scores @ root[:, :, None]) * root[:, None]
    covariance = (case * (scores @ scores.transpose(0, 2, 1))).sum(axis=0)

    squares = ((case * root[:, None] * spread)[:, :, None] * spread[:, None]).reshape(count, -1, many)
    hessian, by_squares, mixed = [], [], []
    for change, *by_weight_change in derivatives:
        hessian.append(change @ extended)
        by_squares.append((change @ squares.transpose(0, 2, 1)).sum(axis=0))
        mixed.append([own @ extended for own in by_weight_change])
    by_row = [
        own @ scores.transpose(0, 2, 1) + _along_moves(np.stack(changes, axis=2), closed.shifts, of_factor)
        for own, *changes in zip(by_weight, *mixed)
    ]
    return Moments(gradient @ extended, np.stack(hessian, 1), np.reshape(by_squares, [size] * 4), covariance, by_row)


def _derivatives(
    shard: Objective, theta: Array, data: Sequence[Any], effects: Array, root: Array, shrinkage: Array
) -> Iterator[list[Array]]:
    """r's gradients along N's columns and in the rows' weights, at b (n, q, Q). Then their change along each column."""
    (bases, inputs, weights, approximation), mixing = data, shard.scaling.mixing
    weights = tuple(np.broadcast_to(own[:, :, None], (*own.shape, root.shape[1])) for own in weights)
    kernel, points = partial(shard.kernels.by_point, theta, bases, inputs, weights, approximation), with_ones(effects)

    def gradients(shift: Array) -> list[Array]:
        frame = mixing @ np.concatenate([shift[:, :, None], np.broadcast_to(np.eye(len(mixing)), shrinkage.shape)], 2)
        in_points, *in_weights = kernel(frame, points, root)
        return [shrinkage.transpose(0, 2, 1) @ in_points[:, 1:], *(in_weights if shard.layout.jumps else ())]

    yield (first := gradients(np.zeros(effects.shape[:2])))
    for column in shrinkage.transpose(2, 0, 1):
        yield [(moved - own) / _STEP for moved, own in zip(gradients(_STEP * column), first)]


def _along_moves(changes: Array, shifts: Array, of_factor: Array) -> Array:
    """The means of derivatives times [1, e], (n, R, q, 1 + q), as derivatives along each direction: (n, R, p)."""
    by_spread = changes[..., 1:].reshape(*changes.shape[:2], -1)
    return changes[..., 0] @ shifts.transpose(0, 2, 1) + by_spread @ of_factor.T


def _between(left: Array, tensor: Array, right: Array) -> Array:
    """Σ left[j, a, b]·tensor[a, b, c, d]·right[k, c, d]."""
    return np.tensordot(np.tensordot(left, tensor), right, ((1, 2), (1, 2)))


def _summed(left: Array, right: Array) -> Array:
    """Σ left[n, j, a]·right[n, k, a]."""
    return np.tensordot(left, right, ((0, 2), (0, 2)))
