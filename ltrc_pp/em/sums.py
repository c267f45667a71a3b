"""The sums over subjects that EM's formulas read. They are taken shard by shard, and within a shard slice by slice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Batch
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.objective import LogLikelihood, Objective, scatter

# Every unit's weighted points. Each shard keeps those of its units, wherever that shard is.
HeldPosteriors = Sequence[Any]


class PosteriorSums(NamedTuple):
    """Sums over the units, with their weights and signs."""

    log_likelihood: float  # less any penalty, and the log-jumps at the events
    first_moment: Array  # (q,) Σ E[b]
    second_moment: Array  # (q, q) Σ E[bb']


class CompleteSums(NamedTuple):
    """Sums of the expected complete-data log-likelihood, and of its parts."""

    log_likelihood: float  # less any penalty, and the log-jumps at the events
    statistics: Array  # those of each factor in turn
    gradient: Array  # in θ
    risk: Array  # (K,) Σ E[exp η] over those at risk


class _SlicePosterior(NamedTuple):
    frame: Array  # (n, q, 1 + q) takes the slice's points to values of b
    mass: Array  # (n, Q) each point's posterior probability, times its unit's weight
    sums: PosteriorSums


# The posteriors of one shard's slices, by the first unit of each.
_ShardPosterior = dict[int, _SlicePosterior]


def weigh_points(likelihood: LogLikelihood, x: Array) -> tuple[HeldPosteriors, PosteriorSums]:
    """Give each unit's points their posterior probabilities at x."""
    posteriors = likelihood.keep(_posterior_of_shard, x)
    return posteriors, PosteriorSums(*likelihood.total(_posterior_sums_of_shard, kept=posteriors))


def _posterior_of_shard(shard: Objective, x: Array) -> _ShardPosterior:
    structure = shard.scaling.structure
    parameters = structure.unpack(shard.scaling.theta(x))

    def of_slice(batch: Batch, log_likelihoods: Array, frame: Array, points: Array, chances: Array) -> _SlicePosterior:
        case = shard.signed[batch.units]
        mass = case[:, None] * chances
        effects = frame[:, : structure.effects] @ points
        weighted_effects = effects * (mass * structure.distribution.em_weights(effects, parameters))[:, None]
        sums = PosteriorSums(
            log_likelihood=float(case @ log_likelihoods),
            first_moment=np.einsum("nkq->k", weighted_effects),
            second_moment=(weighted_effects @ effects.transpose(0, 2, 1)).sum(axis=0),
        )
        return _SlicePosterior(frame, mass, sums)

    first_units = [int(batch.units[0]) for batch in shard.slices]
    return dict(zip(first_units, shard.posteriors(x, of_slice)))


def _posterior_sums_of_shard(shard: Objective, posterior: _ShardPosterior) -> PosteriorSums:
    values, first_moments, second_moments = zip(*(of_slice.sums for of_slice in posterior.values()))
    return PosteriorSums(sum(values), np.sum(first_moments, axis=0), np.sum(second_moments, axis=0))


def complete_sums(likelihood: LogLikelihood, posteriors: HeldPosteriors, theta: Array, jumps: Array) -> CompleteSums:
    """Average the complete-data log-likelihood at θ and `jumps` over those points."""
    return CompleteSums(*likelihood.total(_complete_sums_of_shard, theta, jumps, kept=posteriors))


def _complete_sums_of_shard(shard: Objective, posterior: _ShardPosterior, theta: Array, jumps: Array) -> CompleteSums:
    source = shard.layout.source
    kernel = shard.kernels.expected
    weights = row_weights(source, jumps)
    by_weight = np.zeros_like(weights)

    def of_slice(batch: Batch) -> tuple[Array, Array, Array]:
        frame, mass, _ = posterior[int(batch.units[0])]
        _, points, _ = shard.placed(batch)
        value, statistics, gradient, *by_row = kernel(theta, *shard.arguments(batch, weights), frame, points, mass)
        scatter(by_weight, batch, by_row)
        return value, statistics, gradient

    with np.errstate(all="ignore"):
        values, statistics, gradients = zip(*shard.map(of_slice, shard.slices))
        return CompleteSums(
            log_likelihood=float(np.sum(values)),
            statistics=np.sum(statistics, axis=0),
            gradient=np.sum(gradients, axis=0),
            risk=-jump_gradient(source, jumps, by_weight),
        )
