"""Approximate posterior draws: the normal approximation at the mode, corrected by importance sampling.

The weights are Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). A step baseline's jumps are
proposed and weighted with the parameters, so Pareto k speaks for them too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.export import posterior_to_arviz
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.proposals import NormalProposal
from ltrc_pp.errors import ConvergenceWarning, require_memory, warn
from ltrc_pp.inference.fitting import attempt_fit
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.progress import counting, progress_bar

_WORST_K = 0.7
_SAFE_K = 0.6  # at which to stop proposing, since k is only known to about 0.1
_NEARLY_ALL = 0.8  # the share of the first proposals that they must be worth, to be the only ones
_ENOUGH = 300  # effective draws, at which a mean is known to 0.06 posterior SDs
_MOST_ROUNDS = 4  # of proposals
_EVEN = 1e-3  # a range of log-weights that leaves no tail to fit
_NEWTON_SHARES = (1, 0.5, 0.25, 0)  # of a step that can overshoot
_BRESLOW_STEPS = 3  # the most; what is left only makes the weights less even
_SHORT_STEP = 1.0  # a squared length in standard errors, after which the next step would be negligible
_LEAST_RATIO = 0.05  # of expected to seen events, which under the conditional likelihood can be negative


class Proposal(NamedTuple):
    """Parameters and jumps that are put forward as a draw."""

    x: Array
    step: Array  # of the scaled parameters, from the mode
    log_ratio: float  # of the posterior to the density that the jumps were drawn from


def approximate_posterior(results: Results, draws: int, seed: int | None) -> Any:
    """Draws under the fit's own priors, or else under the default ones."""
    mode, rng = _mode(results), np.random.default_rng(seed)
    per_round = 2 ** (max(draws, 1024) - 1).bit_length() // 2  # Sobol points are even in powers of two
    memory = 32.0 * _MOST_ROUNDS * per_round * len(mode.fitted.x)
    require_memory(memory, f"{draws:,} draws of the baseline", "Ask for fewer `draws`.")
    proposals: list[Proposal] = []
    objective = mode.maximum.quadrature
    with one_blas_thread(), np.errstate(all="ignore"), progress_bar("Weighting", None, results.progressbar) as advance:
        sources = [_first_normal(mode, objective)]
        enough = _NEARLY_ALL * per_round
        for _ in range(_MOST_ROUNDS):
            proposals += counting(_proposals(mode, objective, sources[-1], per_round, rng), advance)
            weights, shape = _smoothed(_log_weights(proposals, sources))
            effective = float(1 / np.sum(weights**2))
            if shape <= _SAFE_K and effective >= enough:
                break
            steps = np.array([proposal.step for proposal in proposals])
            sources.append(sources[-1].adapted(steps, weights))
            enough = _ENOUGH
    count = len(proposals)
    if not (shape <= _WORST_K and effective >= _ENOUGH):
        warn(
            f"These draws should not be trusted: the posterior is far from normal (Pareto k is {shape:.2f}, and the "
            f"{count:,} proposals are worth {effective:.0f}). Use sample(){', or more `draws`' * (shape <= _WORST_K)}.",
            ConvergenceWarning,
        )
    # Repeats of one proposal stay side by side, so that ArviZ's ESS sees them.
    order = rng.permutation(count)
    chosen = order[np.searchsorted(np.cumsum(weights[order])[:-1], (rng.random() + np.arange(draws)) / draws, "right")]
    information = mode.information
    xs = [proposals[index].x for index in chosen]
    if np.any(information.for_weights):  # the proposals were weighted at the splines' estimated weights
        root = replace(information, covariance=np.asarray(information.for_weights)).root
        xs = [x + information.with_jumps(root @ rng.standard_normal(len(root))) for x in xs]
    xs = [mode.fitted.with_drawn_groups(x, rng) for x in xs]
    return posterior_to_arviz(results, mode.fitted, xs, {"pareto_k": shape, "importance_ess": effective})


def _mode(results: Results) -> Results:
    if results.fitted.prior is None:
        start, options = None if results.status.trouble else results.fitted, Options(threads=available_threads())
        results = attempt_fit(with_priors(results.study, {}), options, start, None, results.progressbar)
    if results.status.trouble:
        raise ValueError(f"There is no posterior mode to approximate at: {results.status.trouble} Use sample().")
    return results


def _first_normal(mode: Results, objective: Objective) -> NormalProposal:
    """The normal approximation at the mode, moved to where the density of the scaled parameters peaks."""
    scaling = objective.scaling
    covariance = mode.information.given_weights.covariance
    by_volume = jacobian(lambda scaled: np.array([_log_volume(scaling, scaled)]), mode.maximum.x[: scaling.size])[0]

    def profile(step: Array) -> float:
        return _log_posterior(mode, objective, _with_best_jumps(mode, objective, step))

    steps = np.outer(_NEWTON_SHARES, covariance @ by_volume)
    return NormalProposal(max(steps, key=profile), np.linalg.cholesky(covariance))


def _proposals(
    mode: Results, objective: Objective, source: NormalProposal, count: int, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Sobol draws of the parameters, each with jumps that are drawn about the best ones for it."""
    size = objective.scaling.size
    for step in source.draw(count, rng):
        noise, log_density = _jump_noise(mode.information, rng)
        x = _with_best_jumps(mode, objective, step) + np.pad(noise, (size, 0))
        yield Proposal(x, step, _log_posterior(mode, objective, x) - log_density)


def _log_weights(proposals: Sequence[Proposal], sources: Sequence[NormalProposal]) -> Array:
    """Those of proposals that came from some distributions in equal numbers, and so from their mixture."""
    steps = np.array([proposal.step for proposal in proposals])
    log_mixture = special.logsumexp([source.log_density(steps) for source in sources], axis=0)
    return np.array([proposal.log_ratio for proposal in proposals]) - log_mixture


def _jump_noise(information: Information, rng: np.random.Generator) -> tuple[Array, float]:
    """One draw of the log-jumps less their best values, and its log-density up to a constant.

    A jump of d events is its best value times g ~ Gamma(d, d), which is exact in a Cox model. Where not seeing b has
    lost information, along V, the logarithms are moved on by V·diag(stretch)·V'·√d(g − 1) / √d.
    """
    spread = information.spread
    is_lost = information.excess > 0
    basis = information.basis[:, is_lost]
    stretch = np.sqrt(1 + information.excess[is_lost]) - 1
    events = np.where(spread > 0, spread, 1.0) ** -2
    gamma = np.where(spread > 0, np.maximum(rng.gamma(events, 1 / events), np.finfo(float).tiny), 1.0)
    shared = basis @ (stretch * (np.sqrt(events) * (gamma - 1) @ basis))
    log_jacobian = np.linalg.slogdet(np.eye(len(stretch)) + stretch[:, None] * (basis.T * gamma @ basis))[1]
    return np.log(gamma) + spread * shared, float(events @ (np.log(gamma) - gamma + 1) - log_jacobian)


def _with_best_jumps(mode: Results, objective: Objective, step: Array) -> Array:
    """The x at which the parameters have moved from the mode, and the jumps have followed to about their best.

    Each Breslow step is corrected along V for what not seeing b does to the information. It is the step that is
    corrected and not the gradient, which grows exponentially with a log-jump that is too high.
    """
    information = mode.information
    x = mode.maximum.x + information.with_jumps(step)
    if not objective.layout.jumps:
        return x
    events = np.where(objective.deaths > 0, objective.deaths, 1.0)
    for _ in range(_BRESLOW_STEPS):
        gradient = np.nan_to_num(objective.in_jumps(x)[1], posinf=0, neginf=0)
        breslow = -np.log(np.maximum(1 - gradient / events, _LEAST_RATIO)) * np.sqrt(events)
        move = breslow + information.basis @ (information.excess * (breslow @ information.basis))
        x[len(step) :] += move / np.sqrt(events)
        if mode.cohort.weights.mean() * move @ breslow < _SHORT_STEP:
            break
    return x


def _log_posterior(mode: Results, objective: Objective, x: Array) -> float:
    """The density of the scaled parameters and the log-jumps, up to a constant."""
    scaling = objective.scaling
    if (_pivots(scaling, x) * _pivots(scaling, mode.maximum.x) <= 0).any():  # the mirror image of another Σ
        return -np.inf
    density = objective.in_jumps(x)[0] * mode.cohort.weights.mean() + _log_volume(scaling, x)
    return density if np.isfinite(density) else -np.inf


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
    if np.ptp(log_weights[possible]) < _EVEN:  # as when the jumps are all that there is
        return possible / possible.sum(), 0.0
    result[possible], shape = compat.pareto_smooth(log_weights[possible])
    return special.softmax(result), shape
