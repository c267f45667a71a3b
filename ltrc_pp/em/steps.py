"""The E-step and the M-step of Su and Wang (2012), section 3, and their acceleration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import FEW, rough_curvature
from ltrc_pp.ascent.newton import Curvature, Iterate, measure_curvature
from ltrc_pp.design.inputs import Sums
from ltrc_pp.design.layout import Batch
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.objective import LogLikelihood, Objective, scatter


@dataclass(frozen=True)
class Expectation:
    """The posterior of b at x, as weighted points. Sums over units carry their weights and signs."""

    x: Array
    value: float  # the log-likelihood
    posteriors: Sequence[Any]  # each shard keeps its own `_Posterior`
    first: Array  # Σ E[b]
    second: Array  # Σ E[bb']


class _Posterior(NamedTuple):
    pieces: dict[int, tuple[Array, Array]]  # the frame and the points' masses, by the first unit of each slice
    sums: tuple[float, Array, Array]


class Complete(NamedTuple):
    """The expected complete-data log-likelihood, and what its closed-form maxima need."""

    profile: float  # with the jumps at their maximum, up to a constant
    gradient: Array  # in θ, at the given jumps
    risk: Array  # (K,) Σ E[exp η] over those at risk
    residuals: Array  # per marker, Σ E[(y − m)²]


def e_step(objective: LogLikelihood, x: Array) -> Expectation:
    """Weight each subject's points by their posterior probability."""
    value, first, second = objective.total(_sums, kept=(posteriors := objective.keep(_posterior, x)))
    value += objective.deaths @ objective.log_jumps(x) + objective.layout.penalized(objective.scaling.theta(x))[0]
    return Expectation(x, float(value) if np.isfinite(value) else -np.inf, posteriors, first, second)


def _sums(shard: Objective, posterior: _Posterior) -> tuple[float, Array, Array]:
    return posterior.sums


def _posterior(objective: Objective, x: Array) -> _Posterior:
    structure = objective.scaling.structure
    parameters = structure.unpack(objective.scaling.theta(x))

    def summarize(batch: Batch, values: Array, frame: Array, points: Array, posterior: Array) -> tuple[Array, ...]:
        case = objective.signed[batch.units]
        mass, effects = case[:, None] * posterior, frame @ points
        weighted = effects * (mass * structure.distribution.em_weights(effects, parameters))[:, None]
        return (
            case @ values,
            np.einsum("nkq->k", weighted),
            (weighted @ effects.transpose(0, 2, 1)).sum(axis=0),
            frame,
            mass,
        )

    values, first, second, frames, masses = zip(*objective.posteriors(x, summarize))
    pieces = {int(batch.units[0]): piece for batch, piece in zip(objective.slices, zip(frames, masses))}
    return _Posterior(pieces, (sum(map(float, values)), np.sum(first, axis=0), np.sum(second, axis=0)))


def complete(objective: LogLikelihood, expectation: Expectation, theta: Array, jumps: Array) -> Complete:
    """Average the complete-data log-likelihood at θ and `jumps` over the E-step's points."""
    total, residuals, gradient, risk = objective.total(_complete, theta, jumps, kept=expectation.posteriors)
    with np.errstate(all="ignore"):
        best = breslow(objective.deaths, risk, jumps)
        profile = total + (jumps - best) @ risk + objective.deaths @ _log(best)
    penalty, by_penalty = objective.layout.penalized(theta)
    return Complete(float(profile) + penalty, gradient + by_penalty, risk, residuals)


def _complete(shard: Objective, posterior: _Posterior, theta: Array, jumps: Array) -> tuple[Array, ...]:
    weights, kernel = row_weights(shard.layout.source, jumps), shard.kernels.expected
    upstream = np.zeros_like(weights)

    def evaluate(batch: Batch) -> list[Array]:
        (frame, mass), points = posterior.pieces[int(batch.units[0])], shard.placed(batch)[1]
        results = kernel(theta, *shard.arguments(batch, weights), frame, points, mass)
        scatter(upstream, batch, results[3:])
        return results[:3]

    with np.errstate(all="ignore"):
        totals = [np.sum(each, axis=0) for each in zip(*shard.map(evaluate, shard.slices))]
        return *totals, -jump_gradient(shard.layout.source, jumps, upstream)


def breslow(deaths: Array, risk: Array, old: Array) -> Array:
    """λ_k = d_k / Σ E[exp η(t_k)]. The conditional likelihood's sum can be negative, and then the old jump stays."""
    return np.divide(deaths, risk, out=old.copy(), where=risk > 0)


def m_step(
    objective: LogLikelihood, expectation: Expectation, curvature: Curvature | None = None
) -> tuple[Array, Curvature]:
    """The next x, and the curvature of its Newton step, which later steps may reuse."""
    scaling, structure = objective.scaling, objective.scaling.structure
    theta, jumps = scaling.theta(expectation.x), objective.jumps(expectation.x)
    jumps = breslow(objective.deaths, complete(objective, expectation, theta, jumps).risk, jumps)
    theta, reached, curvature = _newton_step(objective, expectation, theta, jumps, curvature)
    jumps = breslow(objective.deaths, reached.risk, jumps)
    for index, marker in enumerate(structure.markers):
        if marker.has_sums:
            theta[structure.places.extras[index]] = (
                np.log(reached.residuals[index] / sum(objective.each(_visits, index))) / 2
            )
    if structure.has_one_population:  # any other distribution of b is left to the quasi-Newton steps
        theta = _with_population(objective, expectation, theta)
    return np.append(scaling.scaled(theta), _log(jumps)), curvature


def _with_population(objective: LogLikelihood, expectation: Expectation, theta: Array) -> Array:
    """θ with the paper's μ and Σ updated."""
    scaling, structure, theta = objective.scaling, objective.scaling.structure, theta.copy()
    factor = structure.unpack(theta).factor
    shift, cov = _population(expectation, factor @ factor.T, objective, [effect for effect, _ in structure.shared])
    theta[[entry for _, entry in structure.shared]] += shift
    spectrum, vectors = np.linalg.eigh(np.linalg.solve(scaling.mixing, np.linalg.solve(scaling.mixing, cov).T))
    theta[structure.places.factor] = (scaling.mixing @ vectors * np.sqrt(np.abs(spectrum))).ravel()
    return theta


def iterate(objective: LogLikelihood, x: Array, cycles: int) -> Iterator[tuple[Array, float]]:
    """Yield EM iterates and their log-likelihoods, with a SQUAREM leap (Varadhan and Roland, 2008) after every two.

    Ends early once a step gains little, or gains nothing even when shortened.
    """
    current, curvature = e_step(objective, x), None
    yield x, current.value
    for _ in range(cycles if np.isfinite(current.value) else 0):
        trail = [current.x]
        for _ in range(2):
            target, curvature = m_step(objective, current, curvature)
            trials = (e_step(objective, current.x + share * (target - current.x)) for share in (1, 0.5, 0.1))
            if (better := next((trial for trial in trials if trial.value >= current.value), None)) is None:
                return
            gain, current = better.value - current.value, better
            trail.append(current.x)
            yield current.x, current.value
            if gain < 0.05:
                return
        step, change = trail[1] - trail[0], trail[2] - 2 * trail[1] + trail[0]
        length = np.clip(np.linalg.norm(step) / max(np.linalg.norm(change), 1e-300), 1, 4)
        if (leap := e_step(objective, trail[0] + 2 * length * step + length**2 * change)).value > current.value:
            current = leap
            yield current.x, current.value


def _newton_step(
    objective: LogLikelihood,
    expectation: Expectation,
    theta: Array,
    jumps: Array,
    curvature: Curvature | None,
) -> tuple[Array, Complete, Curvature]:
    """One Newton step, halved until it helps, for the parameters whose update has no closed form."""
    directions = _open_directions(objective)
    size, start = directions.shape[1], complete(objective, expectation, theta, jumps)

    def gradient_of(result: Complete) -> Array:
        return np.append(result.gradient @ directions, objective.deaths - jumps * result.risk)

    def function(z: Array) -> tuple[float, Array]:
        return 0.0, gradient_of(complete(objective, expectation, theta + directions @ z[:size], jumps))

    state = Iterate(np.zeros(size + len(jumps)), start.profile, gradient_of(start))
    if curvature is None and size > FEW:
        curvature = rough_curvature(objective, state._replace(x=expectation.x), directions)
    curvature = curvature or measure_curvature(function, state, objective.deaths)
    step = directions @ curvature.solve(state.gradient)[:size]
    for halvings in range(6 if size else 0):
        trial = theta + step / 2**halvings
        if (reached := complete(objective, expectation, trial, jumps)).profile >= start.profile:
            return trial, reached, curvature
    return theta, start, curvature


def _open_directions(objective: LogLikelihood) -> Array:
    scaling, structure = objective.scaling, objective.scaling.structure
    hazards = sum(place.stop - place.start for place in structure.places.hazards)
    closed = {entry for _, entry in structure.shared}
    closed |= {place.start for place, marker in zip(structure.places.extras, structure.markers) if marker.has_sums}
    # The parameters of b's own distribution are left to the quasi-Newton steps.
    entries = [entry for entry in range(hazards, structure.places.shapes.start) if entry not in closed]
    return np.hstack([scaling.matrix[:, :hazards], np.eye(structure.size)[:, entries] * scaling.sizes[entries]])


def _population(
    expectation: Expectation, cov: Array, objective: LogLikelihood, movable: list[int]
) -> tuple[Array, Array]:
    """The paper's μ and Σ: the shift of γ, and the covariance of b about it.

    Each denominator of the conditional likelihood adds Σ less its own moment, so the fixed point is the maximum.
    """
    total, net = objective.case.sum(), objective.signed.sum() / objective.layout.classes
    mean, second = expectation.first / total, cov + (expectation.second - net * cov) / total
    shift = np.zeros(len(mean))
    shift[movable] = mean[movable]
    centred = second - np.outer(shift, mean) - np.outer(mean, shift) + np.outer(shift, shift)
    return shift[movable], centred * objective.scaling.structure.correlated


def _visits(objective: Objective, marker: int) -> float:
    sums = [(batch.units, batch.inputs.markers[marker]) for batch in objective.layout.batches]
    total = sum(float(objective.signed[units] @ data.visits) for units, data in sums if isinstance(data, Sums))
    return total / objective.layout.classes


def _log(jumps: Array) -> Array:
    return np.log(np.where(jumps > 0, jumps, 1.0))
