"""Approximate posterior draws: the normal approximation at the mode, corrected by importance sampling.

The weights are Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). They are for the parameters alone. A
step baseline's jumps would make them too uneven, so those are integrated out, and drawn afterwards.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.export import posterior_to_arviz
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.em.estimate import Options
from ltrc_pp.errors import ConvergenceWarning, require_memory, warn
from ltrc_pp.inference.fitting import attempt_fit
from ltrc_pp.inference.information import jacobian
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.objective import Objective
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.progress import counting, progress_bar

_WORST_K = 0.7
_ENOUGH = 300  # effective draws, at which a mean is known to 0.06 posterior SDs
_PROBES = 128  # draws of the jumps at the mode


class Proposal(NamedTuple):
    """Parameters with the jumps that suit them best, and their marginal posterior over the proposal's density."""

    x: Array
    log_weight: float


def approximate_posterior(results: Results, draws: int, seed: int | None) -> Any:
    """Draws under the fit's own priors, or else under the default ones."""
    mode, rng = _mode(results), np.random.default_rng(seed)
    most = 2 ** (max(draws, 1024) - 1).bit_length()  # Sobol points are even in powers of two
    require_memory(32.0 * most * len(mode.fitted.x), f"{draws:,} draws of the baseline", "Ask for fewer `draws`.")
    proposals: list[Proposal] = []
    stream = _proposals(mode, most, rng)
    with one_blas_thread(), np.errstate(all="ignore"), progress_bar("Weighting", None, results.progressbar) as advance:
        for count in (most // 2, most):
            proposals += counting(islice(stream, most // 2), advance)
            weights, shape = _smoothed(np.array([each.log_weight for each in proposals]))
            effective = float(1 / np.sum(weights**2))
            if shape <= _WORST_K and effective >= 0.8 * count:
                break
    if not (shape <= _WORST_K and effective >= _ENOUGH):
        warn(
            f"These draws should not be trusted: the posterior is far from normal (Pareto k is {shape:.2f}, and the "
            f"{count:,} proposals are worth {effective:.0f}). Use sample(){', or more `draws`' * (shape <= _WORST_K)}.",
            ConvergenceWarning,
        )
    # Repeats of one proposal stay side by side, so that ArviZ's ESS sees them.
    order = rng.permutation(count)
    chosen = order[np.searchsorted(np.cumsum(weights[order])[:-1], (rng.random() + np.arange(draws)) / draws, "right")]
    information, fixed = mode.information, np.zeros(mode.fitted.scaling.size)
    xs = [proposals[index].x + np.append(fixed, information.jump_noise(rng)) for index in chosen]
    if np.any(information.for_weights):  # the proposals were weighted at the splines' estimated weights
        root = replace(information, covariance=np.asarray(information.for_weights)).root
        xs = [x + information.with_jumps(root @ rng.standard_normal(len(root))) for x in xs]
    xs = [mode.fitted.with_drawn_groups(x, rng) for x in xs]
    return posterior_to_arviz(results, xs, {"pareto_k": shape, "importance_ess": effective})


def _mode(results: Results) -> Results:
    if results.fitted.prior is None:
        start, options = None if results.status.trouble else results.fitted, Options(threads=available_threads())
        results = attempt_fit(with_priors(results.study, {}), options, start, None, results.progressbar)
    if results.status.trouble:
        raise ValueError(f"There is no posterior mode to approximate at: {results.status.trouble} Use sample().")
    return results


def _proposals(mode: Results, count: int, rng: np.random.Generator) -> Iterator[Proposal]:
    """Sobol draws from the normal approximation, which is moved to where the marginal density peaks."""
    from scipy.stats import qmc  # scipy.stats is slow to import

    objective, covariance = mode.maximum.quadrature, mode.information.given_weights.covariance
    scaling, shift_gradient = objective.scaling, _spread_gradient(mode, objective, rng)
    by_volume = jacobian(lambda own: np.array([_log_volume(scaling, own)]), mode.maximum.x[: scaling.size])[0]
    shifts = np.outer(
        [1, 0.5, 0.25, 0], covariance @ (shift_gradient + by_volume)
    )  # a Newton step, which can overshoot
    centre = max(shifts, key=lambda step: _profile(mode, objective, step)[1] + shift_gradient @ step)
    root = np.linalg.cholesky(covariance)
    for normal in qmc.MultivariateNormalQMC(np.zeros(scaling.size), rng=rng).random(count):
        x, density = _profile(mode, objective, step := centre + root @ normal)
        yield Proposal(x, density + shift_gradient @ step + normal @ normal / 2)


def _spread_gradient(mode: Results, objective: Objective, rng: np.random.Generator) -> Array:
    """The derivative in the parameters of what integrating over the jumps adds to maximizing over them.

    It is the mean of the profile's gradient as the jumps vary given the parameters, found by importance sampling. Each
    jump is proposed as a gamma, as in a Cox model, and stretched where not seeing b has lost information.
    """
    information, x, size = mode.information, mode.maximum.x, objective.scaling.size
    if not objective.layout.jumps:
        return np.zeros(size)
    scale, basis, spread = mode.cohort.weights.mean(), information.basis, information.spread
    events, stretch = np.where(spread > 0, spread, 1.0) ** -2, np.sqrt(1 + np.maximum(information.excess, 0)) - 1
    log_weights, gradients = [], []
    for _ in range(_PROBES):
        noise = np.log(np.maximum(rng.gamma(events, 1 / events), 1e-300)) * (spread > 0)
        moved = noise + spread * (basis @ (stretch * (noise * np.sqrt(events) @ basis)))
        value, gradient = objective(x + np.append(np.zeros(size), moved))
        log_weights.append(scale * value - events @ (noise - np.exp(noise)))
        gradients.append(np.nan_to_num(gradient[:size] + gradient[size:] @ information.response))
    return scale * special.softmax(log_weights) @ gradients


def _profile(mode: Results, objective: Objective, step: Array) -> tuple[Array, float]:
    """Move the parameters, let the jumps follow, and take one Breslow step: x and its log-posterior."""
    information, centre = mode.information, mode.maximum.x
    scaling, deaths = objective.scaling, objective.deaths
    x = centre + np.append(step, information.response @ step)
    if (_pivots(scaling, x) * _pivots(scaling, centre) <= 0).any():  # the mirror image of another Σ
        return x, -np.inf
    (value, shift_gradient), root = objective.in_jumps(x), np.sqrt(np.where(deaths > 0, deaths, np.inf))
    ratio, shared = np.maximum(1 - shift_gradient / root**2, 0.05), information.basis.T @ (shift_gradient / root)
    gain = deaths @ (ratio - 1 - np.log(ratio)) + information.excess @ shared**2 / 2
    x[scaling.size :] += information.basis @ (information.excess * shared) / root - np.log(ratio)
    density = (value + gain) * mode.cohort.weights.mean() + _log_volume(scaling, x)
    return x, density if np.isfinite(density) else -np.inf


def _factors(scaling: Scaling, x: Array) -> list[tuple[Array, Array, Array]]:
    """For Σ, the groups and the classes: which effects may correlate, the triangle that x fills, and the factor."""
    structure, table = scaling.structure, scaling.structure.table
    parts, blocks = structure.unpack(scaling.theta(x)), table.by_part(table.blocks)
    own = group_factor(np.tril(structure.correlated), x[len(scaling.sizes) : scaling.size])
    found = [(structure.correlated, own, parts.factor)]
    for block, entries in ((blocks.group_factor, parts.group_factor), (blocks.class_factor, parts.class_factor)):
        found.append((block.triangle | block.triangle.T, factor := group_factor(block.triangle, entries), factor))
    return found


def _pivots(scaling: Scaling, x: Array) -> Array:
    """The diagonals of those triangles."""
    return np.concatenate([np.diag(triangle) for _, triangle, _ in _factors(scaling, x)])


def _log_volume(scaling: Scaling, x: Array) -> float:
    """The log-Jacobian from the scaled parameters to the log SDs and correlations that `LogPrior` is a density of."""
    total = 0.0
    for correlated, triangle, factor in _factors(scaling, x):
        later, peers = np.triu(correlated).sum(axis=1), correlated.sum(axis=1)
        total += later @ np.log(np.abs(np.diag(triangle))) - (peers + 1) @ np.log(np.linalg.norm(factor, axis=1))
    return float(total)


def _smoothed(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights and their k. Those that are zero stay so."""
    possible, result = np.isfinite(log_weights), np.full(len(log_weights), -np.inf)
    if possible.sum() < 50:
        raise ValueError("The posterior is too far from normal to be approximated. Use sample().")
    if not np.ptp(log_weights[possible]):  # as when the jumps are all that there is
        return possible / possible.sum(), 0.0
    result[possible], shape = compat.pareto_smooth(log_weights[possible])
    return special.softmax(result), shape
