"""The information in the distribution of normal random effects, in one pass over the subjects.

Write b = δ + Lu, where δ is the part of γ whose terms are random too. These are most of a large model's parameters,
but they act through b alone, so second derivatives in b at each point give all of theirs. The log-density given b is
h'b − b'Kb/2, which has a closed form, plus a remainder r(b). The points follow the closed form's posterior as δ and L
move, so that no two large terms are subtracted. "Standard errors" in `docs/methods.md` derives the sums.

Throughout, j and k count the p directions of δ and L, and b is in the `_coordinates` of each unit. A slice has n
units, each with q random effects, Q points and R rows of time.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import GRADIENT_STEP
from ltrc_pp.design.inputs import Inputs
from ltrc_pp.design.layout import Batch
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.objective import Objective, scatter
from ltrc_pp.integration.points import with_ones
from ltrc_pp.models.scaling import Scaling


class Moves(NamedTuple):
    """L, and how it and δ change along each direction."""

    factor: Array  # (q, q) L
    of_mean: Array  # (p, q) dδ
    of_factor: Array  # (p, q, q) dL

    @property
    def of_cov(self) -> Array:
        """dΣ = dL·L' + L·dL': (p, q, q)."""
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
    by_row: list[Array]  # (n, R, p) for each hazard: second derivatives in a row's weight and along each direction


def effects_information(shard: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """The information among some directions in θ (size, p) that move δ and L alone, and with the log-jumps (p, K)."""
    source = shard.layout.source
    theta = shard.scaling.theta(x)
    jumps = shard.jumps(x)
    moves = _moves(shard.scaling, theta, directions)
    weights = row_weights(source, jumps)
    by_weight = np.zeros((len(weights) if len(jumps) else 0, directions.shape[1]))

    def hessian_of(batch: Batch) -> Array:
        case = shard.signed[batch.units]
        with np.errstate(all="ignore"):
            closed = _closed_form(shard, batch, theta=theta, weights=weights, moves=moves)
            moments = _moments(shard, batch, theta=theta, weights=weights, moves=moves, closed=closed)
            scatter(by_weight, batch, [case[:, None, None] * by_row for by_row in moments.by_row])
            return _closed_hessian(moves, closed, case) + _remainder_hessian(moves, closed, moments, case)

    hessian = np.sum(shard.map(hessian_of, shard.slices), axis=0)
    by_jump = [jumps * jump_gradient(source, jumps, of_direction) for of_direction in by_weight.T]
    return -(hessian + hessian.T) / 2, -np.reshape(by_jump, (len(hessian), len(jumps)))


def _moves(scaling: Scaling, theta: Array, directions: Array) -> Moves:
    structure = scaling.structure
    unmixing = np.linalg.inv(scaling.mixing)
    of_mean = np.zeros((structure.effects, directions.shape[1]))
    for effect, entry in structure.shared:
        of_mean[effect] = directions[entry]
    return Moves(
        factor=unmixing @ structure.unpack(theta).factor,
        of_mean=(unmixing @ of_mean).T,
        of_factor=unmixing @ structure.unpack(directions).factor.transpose(2, 0, 1),
    )


def _closed_form(shard: Objective, batch: Batch, *, theta: Array, weights: Array, moves: Moves) -> ClosedForm:
    # With the mixing in place of L, the kernel gives h and K in these coordinates.
    mixing_theta = theta.copy()
    mixing_theta[shard.scaling.structure.places.factor] = shard.scaling.mixing.ravel()
    data = (*shard.arguments(batch, weights), shard.approximation(batch))
    linear, quadratic = shard.kernels.gaussian_factor(mixing_theta, *data)
    precision = quadratic.T  # K
    shrinkage = np.linalg.inv(np.eye(len(moves.factor)) + moves.factor @ moves.factor.T @ precision)
    score = (linear.T[:, None] @ shrinkage)[:, 0]
    shifts = moves.of_mean + np.tensordot(score, moves.of_cov, (1, 2))
    return ClosedForm(shrinkage=shrinkage, information=precision @ shrinkage, score=score, shifts=shifts)


def _closed_hessian(moves: Moves, closed: ClosedForm, case: Array) -> Array:
    """The Hessian of a linear mixed model: tr(M·dΣ_j·M·dΣ_k)/2 + tr(dL_j'(gg' − M)dL_k) − shift_j'·M·shift_k."""
    weighted_information = case[:, None, None] * closed.information
    information_squared = np.einsum("nab,ncd->bcda", weighted_information, closed.information, optimize=True)
    excess_of_scores = (case * closed.score.T) @ closed.score - weighted_information.sum(axis=0)
    return (
        _between(moves.of_cov, information_squared, moves.of_cov) / 2
        + _inner_products(excess_of_scores @ moves.of_factor, moves.of_factor)
        - _summed_over_units(closed.shifts @ weighted_information, closed.shifts)
    )


def _remainder_hessian(moves: Moves, closed: ClosedForm, moments: Moments, case: Array) -> Array:
    """E[db'·r″·db + r′·d²b] + Cov[r′·db], where db = N(shift + dL·e). It is symmetric but for the order of j and k."""
    of_factor = moves.of_factor
    shifts = closed.shifts

    hessian = case[:, None, None, None] * moments.hessian
    shift_by_deviation = np.tensordot(shifts, hessian[..., 1:], ((0, 2), (0, 1)))
    through_hessian = (
        _summed_over_units(shifts @ hessian[..., 0], shifts)
        + 2 * _inner_products(shift_by_deviation, of_factor)
        + _between(of_factor, moments.hessian_by_squares.transpose(0, 2, 1, 3), of_factor)
    )

    gradient = case[:, None, None] * moments.gradient
    mean_gradient = gradient[:, :, 0]
    gradient_by_deviation = gradient[:, :, 1:]
    products = np.einsum("nac,nbd->abdc", gradient_by_deviation, closed.information, optimize=True)
    through_gradient = (
        2 * _inner_products(closed.score.T @ mean_gradient @ of_factor, of_factor)
        - 2 * _summed_over_units(np.tensordot(mean_gradient, moves.of_cov, (1, 2)) @ closed.information, shifts)
        - _between(moves.of_cov + of_factor @ moves.factor.T, products, of_factor)
    )
    return through_hessian + through_gradient + moments.score_covariance


def _moments(
    shard: Objective, batch: Batch, *, theta: Array, weights: Array, moves: Moves, closed: ClosedForm
) -> Moments:
    """Average r's derivatives over the points. Each factor carries the root of a point's posterior weight."""
    case = shard.signed[batch.units, None, None]
    approximation, points, log_weights = shard.placed(batch)
    data = (*shard.arguments(batch, weights), approximation)
    frame, mass = shard.kernels.standardized(theta, *data, points, log_weights)
    root_mass = np.sqrt(mass)  # (n, Q)
    deviations = frame[:, :, 1:] @ points[:, 1:]  # (n, q, Q) e
    unit_count, effect_count, point_count = deviations.shape
    one_and_deviations = (with_ones(deviations) * root_mass[:, None]).transpose(0, 2, 1)

    def outer_products(left: Array, right: Array) -> Array:
        """At each point, with the pairs of effects along one axis: (n, q², Q)."""
        return (left[:, :, None] * right[:, None]).reshape(unit_count, -1, point_count)

    effects = moves.factor @ frame @ points
    derivatives = _derivatives(shard, theta, data, effects=effects, root_mass=root_mass, shrinkage=closed.shrinkage)
    gradient, *weight_gradients = next(derivatives)

    # r′·db along each direction, less its posterior mean.
    flat_of_factor = moves.of_factor.reshape(-1, effect_count**2)
    scores = closed.shifts @ gradient + flat_of_factor @ outer_products(gradient, deviations)
    scores -= (scores @ root_mass[:, :, None]) * root_mass[:, None]
    score_covariance = (case * (scores @ scores.transpose(0, 2, 1))).sum(axis=0)

    squares = outer_products(case * root_mass[:, None] * deviations, deviations)
    hessian_columns = []
    columns_by_squares = []
    weight_columns: list[list[Array]] = [[] for _ in weight_gradients]
    for gradient_change, *weight_changes in derivatives:
        hessian_columns.append(gradient_change @ one_and_deviations)
        columns_by_squares.append((gradient_change @ squares.transpose(0, 2, 1)).sum(axis=0))
        for columns, change in zip(weight_columns, weight_changes):
            columns.append(change @ one_and_deviations)

    by_row = []
    for weight_gradient, columns in zip(weight_gradients, weight_columns):
        covariance_with_scores = weight_gradient @ scores.transpose(0, 2, 1)
        by_row.append(covariance_with_scores + _along_moves(np.stack(columns, axis=2), closed.shifts, flat_of_factor))
    return Moments(
        gradient=gradient @ one_and_deviations,
        hessian=np.stack(hessian_columns, axis=1),
        hessian_by_squares=np.reshape(columns_by_squares, (effect_count,) * 4),
        score_covariance=score_covariance,
        by_row=by_row,
    )


def _derivatives(
    shard: Objective, theta: Array, data: Sequence[Any], *, effects: Array, root_mass: Array, shrinkage: Array
) -> Iterator[list[Array]]:
    """r's gradients along N's columns and in the rows' weights, at b (n, q, Q). Then their change along each column.

    They come one column at a time, so that the Hessians of all points are never held together.
    """
    bases, inputs, weights, approximation = data
    point_count = root_mass.shape[1]
    point_weights = tuple(np.broadcast_to(rows[:, :, None], (*rows.shape, point_count)) for rows in weights)
    arguments = (theta, bases, inputs, point_weights, approximation)
    points = with_ones(effects)
    mean, mixing = _coordinates(shard.scaling, theta, inputs, units=len(effects))

    def gradients_at(shift: Array) -> list[Array]:
        frame = np.concatenate([mean + mixing @ shift[:, :, None], mixing], axis=2)
        in_points, *in_weights = shard.kernels.by_point(*arguments, frame, points, root_mass)
        along_columns = shrinkage.transpose(0, 2, 1) @ in_points[:, 1:]
        return [along_columns, *in_weights] if shard.layout.jumps else [along_columns]

    gradients = gradients_at(np.zeros(effects.shape[:2]))
    yield gradients
    for column in shrinkage.transpose(2, 0, 1):
        shifted = gradients_at(GRADIENT_STEP * column)
        yield [(after - before) / GRADIENT_STEP for after, before in zip(shifted, gradients)]


def _coordinates(scaling: Scaling, theta: Array, inputs: Inputs, units: int) -> tuple[Array, Array]:
    """Each unit's origin (n, q, 1) and axes (n, q, q) for b: those of the mixing, or μ(e) and ω(e) times those."""
    structure = scaling.structure
    columns = inputs.entry[0] if inputs.entry else np.empty((units, 0))
    mean, scale = structure.entry.at(structure.unpack(theta).entry, columns)
    return mean[:, :, None], scale[:, :, None] * scaling.mixing


def _along_moves(changes: Array, shifts: Array, flat_of_factor: Array) -> Array:
    """The means of derivatives times [1, e], (n, R, q, 1 + q), as derivatives along each direction: (n, R, p)."""
    by_deviation = changes[..., 1:].reshape(*changes.shape[:2], -1)
    return changes[..., 0] @ shifts.transpose(0, 2, 1) + by_deviation @ flat_of_factor.T


def _inner_products(left: Array, right: Array) -> Array:
    """Σ left[j, a, b]·right[k, a, b]."""
    return np.tensordot(left, right, ((1, 2), (1, 2)))


def _between(left: Array, tensor: Array, right: Array) -> Array:
    """Σ left[j, a, b]·tensor[a, b, c, d]·right[k, c, d]."""
    return _inner_products(np.tensordot(left, tensor), right)


def _summed_over_units(left: Array, right: Array) -> Array:
    """Σ left[n, j, a]·right[n, k, a]."""
    return np.tensordot(left, right, ((0, 2), (0, 2)))
