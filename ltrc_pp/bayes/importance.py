"""Approximate posterior draws: the normal approximation at the mode, corrected by importance sampling.

The weights are Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). A step baseline's jumps are
proposed and weighted with the parameters, so Pareto k speaks for them too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.export import posterior_to_arviz
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.pareto import pareto_smooth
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

# Above this Pareto k, the user is told not to trust the draws.
_WORST_K = 0.7
# The Pareto k at which to stop proposing. It is lower, since k is only known to about 0.1.
_SAFE_K = 0.6
# The share of their own number that the first proposals must be worth, to be the only ones.
_NEARLY_ALL = 0.8
# The effective number of draws at which a mean is known to 0.06 posterior SDs.
_ENOUGH_DRAWS = 300
# The most rounds of proposals.
_MOST_ROUNDS = 4
# The fewest proposals in a round.
_LEAST_PER_ROUND = 512
# The memory that is allowed for each entry of a proposal's x.
_BYTES_PER_VALUE = 32.0
# The fewest proposals with any weight, for Pareto smoothing to be tried.
_LEAST_POSSIBLE = 50
# A range of log-weights so narrow that it leaves no tail to fit.
_EVEN_RANGE = 1e-3
# The shares that are tried of a Newton step, which can overshoot.
_NEWTON_SHARES = (1, 0.5, 0.25, 0)
# The most Breslow steps for a proposal's jumps. What is left after them only makes the weights less even.
_MOST_BRESLOW_STEPS = 3
# The squared length of a Breslow step, in standard errors, after which the next would be negligible.
_SHORT_STEP = 1.0
# The floor of the ratio of expected to seen events, which under the conditional likelihood can be negative.
_LEAST_RATIO = 0.05


class Proposal(NamedTuple):
    """Parameters and jumps that are put forward as a draw."""

    x: Array
    step: Array  # of the scaled parameters, from the mode
    log_ratio: float  # of the posterior to the density that the jumps were drawn from


class ImportanceWeights(NamedTuple):
    """The Pareto-smoothed weights of some proposals."""

    weights: Array  # which sum to 1
    pareto_k: float  # the shape of their tail

    @property
    def effective_size(self) -> float:
        """The number of independent draws that they are worth: 1 / Σ w²."""
        return float(1 / np.sum(self.weights**2))


def approximate_posterior(results: Results, draws: int, seed: int | None) -> Any:
    """Draws under the fit's own priors, or else under the default ones."""
    mode = _mode(results)
    rng = np.random.default_rng(seed)
    # Sobol points are even in powers of two, so a round is half of the first such power that is enough.
    per_round = 2 ** (max(draws, 2 * _LEAST_PER_ROUND) - 1).bit_length() // 2
    memory = _BYTES_PER_VALUE * _MOST_ROUNDS * per_round * len(mode.fitted.x)
    require_memory(memory, f"{draws:,} draws of the baseline", "Ask for fewer `draws`.")

    target = _TargetDensity(mode, mode.maximum.quadrature)
    with one_blas_thread(), np.errstate(all="ignore"), progress_bar("Weighting", None, results.progressbar) as advance:
        proposals, weighting = _propose_in_rounds(target, per_round, rng, advance)
    _warn_if_unreliable(weighting)

    xs = [proposals[index].x for index in _resample(weighting.weights, draws, rng)]
    xs = _with_uncertain_smoothing(mode.information, xs, rng)
    xs = [mode.fitted.with_drawn_groups(x, rng) for x in xs]
    diagnostics = {"pareto_k": weighting.pareto_k, "importance_ess": weighting.effective_size}
    return posterior_to_arviz(results, mode.fitted, xs, diagnostics)


def _mode(results: Results) -> Results:
    """The fit itself if it has priors, and otherwise its model's fit under the default ones."""
    if results.fitted.prior is None:
        start = None if results.status.trouble else results.fitted
        options = Options(threads=available_threads())
        results = attempt_fit(with_priors(results.study, {}), options, start=start, progressbar=results.progressbar)
    if results.status.trouble:
        raise ValueError(f"There is no posterior mode to approximate at: {results.status.trouble} Use sample().")
    return results


class _TargetDensity(NamedTuple):
    """The posterior of the scaled parameters and the log-jumps."""

    mode: Results
    objective: Objective  # the mode's, by quadrature

    def log_density(self, x: Array) -> float:
        """Its logarithm, up to a constant."""
        scaling = self.objective.scaling
        is_mirror_image = (_pivots(scaling, x) * _pivots(scaling, self.mode.maximum.x) <= 0).any()
        if is_mirror_image:  # of another x that has the same Σ
            return -np.inf
        per_unit_weight = self.objective.in_jumps(x)[0]
        density = per_unit_weight * self.mode.cohort.weights.mean() + _log_volume(scaling, x)
        return density if np.isfinite(density) else -np.inf

    def with_best_jumps(self, step: Array) -> Array:
        """The x at which the parameters have moved from the mode, and the jumps have followed to about their best.

        Each Breslow step is corrected along V for what not seeing b does to the information. It is the step that is
        corrected and not the gradient, which grows exponentially with a log-jump that is too high.
        """
        information = self.mode.information
        x = self.mode.maximum.x + information.with_jumps(step)
        if not self.objective.layout.jumps:
            return x
        events = np.where(self.objective.deaths > 0, self.objective.deaths, 1.0)
        for _ in range(_MOST_BRESLOW_STEPS):
            gradient = np.nan_to_num(self.objective.in_jumps(x)[1], posinf=0, neginf=0)
            expected_over_seen = np.maximum(1 - gradient / events, _LEAST_RATIO)
            breslow = -np.log(expected_over_seen) * np.sqrt(events)
            corrected = breslow + information.basis @ (information.excess * (breslow @ information.basis))
            x[len(step) :] += corrected / np.sqrt(events)
            squared_length = self.mode.cohort.weights.mean() * corrected @ breslow
            if squared_length < _SHORT_STEP:
                break
        return x

    def normal_approximation(self) -> NormalProposal:
        """The normal approximation at the mode, moved to where the density of the scaled parameters peaks."""
        scaling = self.objective.scaling
        covariance = self.mode.information.given_weights.covariance

        def log_volume(scaled: Array) -> Array:
            return np.array([_log_volume(scaling, scaled)])

        def profile(step: Array) -> float:
            return self.log_density(self.with_best_jumps(step))

        # At the mode, the log-Jacobian is all that has a gradient.
        gradient = jacobian(log_volume, self.mode.maximum.x[: scaling.size])[0]
        steps = np.outer(_NEWTON_SHARES, covariance @ gradient)
        return NormalProposal(mean=max(steps, key=profile), root=np.linalg.cholesky(covariance))

    def propose(self, source: NormalProposal, count: int, rng: np.random.Generator) -> Iterator[Proposal]:
        """Sobol draws of the parameters, each with jumps that are drawn about the best ones for it."""
        for step in source.draw(count, rng):
            noise, log_noise_density = _jump_noise(self.mode.information, rng)
            x = self.with_best_jumps(step) + np.pad(noise, (len(step), 0))
            yield Proposal(x, step, log_ratio=self.log_density(x) - log_noise_density)


def _propose_in_rounds(
    target: _TargetDensity, per_round: int, rng: np.random.Generator, advance: Callable[..., Any]
) -> tuple[list[Proposal], ImportanceWeights]:
    """Propose until the weights are even enough. Each round's distribution is adapted to all the rounds before it."""
    sources = [target.normal_approximation()]
    proposals: list[Proposal] = []
    while True:
        proposals += counting(target.propose(sources[-1], per_round, rng), advance)
        weighting = _smoothed(_log_weights(proposals, sources))
        enough = _NEARLY_ALL * per_round if len(sources) == 1 else _ENOUGH_DRAWS
        is_even = weighting.pareto_k <= _SAFE_K and weighting.effective_size >= enough
        if is_even or len(sources) == _MOST_ROUNDS:
            return proposals, weighting
        steps = np.array([proposal.step for proposal in proposals])
        sources.append(sources[-1].adapted(steps, weighting.weights))


def _log_weights(proposals: Sequence[Proposal], sources: Sequence[NormalProposal]) -> Array:
    """The log-weights of proposals that came from some distributions in equal numbers, and so from their mixture."""
    steps = np.array([proposal.step for proposal in proposals])
    log_mixture = special.logsumexp([source.log_density(steps) for source in sources], axis=0)
    return np.array([proposal.log_ratio for proposal in proposals]) - log_mixture


def _smoothed(log_weights: Array) -> ImportanceWeights:
    """Pareto-smoothed weights. Those that are zero stay so."""
    is_possible = np.isfinite(log_weights)
    if is_possible.sum() < _LEAST_POSSIBLE:
        raise ValueError("The posterior is too far from normal to be approximated. Use sample().")
    if np.ptp(log_weights[is_possible]) < _EVEN_RANGE:  # as when the jumps are all that there is
        return ImportanceWeights(np.where(is_possible, 1 / is_possible.sum(), 0.0), pareto_k=0.0)
    smoothed = np.full(len(log_weights), -np.inf)
    smoothed[is_possible], pareto_k = pareto_smooth(log_weights[is_possible])
    return ImportanceWeights(special.softmax(smoothed), pareto_k)


def _warn_if_unreliable(weighting: ImportanceWeights) -> None:
    has_light_tail = weighting.pareto_k <= _WORST_K
    if has_light_tail and weighting.effective_size >= _ENOUGH_DRAWS:
        return
    remedy = "sample(), or more `draws`" if has_light_tail else "sample()"
    warn(
        f"These draws should not be trusted: the posterior is far from normal (Pareto k is {weighting.pareto_k:.2f}, "
        f"and the {len(weighting.weights):,} proposals are worth {weighting.effective_size:.0f}). Use {remedy}.",
        ConvergenceWarning,
    )


def _resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling in a random order. Repeats of one proposal stay side by side, so ArviZ's ESS sees them."""
    order = rng.permutation(len(weights))
    edges = np.cumsum(weights[order])[:-1]
    evenly_spaced = (rng.random() + np.arange(count)) / count
    return order[np.searchsorted(edges, evenly_spaced, side="right")]


def _with_uncertain_smoothing(information: Information, xs: list[Array], rng: np.random.Generator) -> list[Array]:
    """Draws with normal noise for the uncertainty of the splines' weights, which the proposals held fixed."""
    if not np.any(information.for_weights):
        return xs
    root = replace(information, covariance=np.asarray(information.for_weights)).root
    return [x + information.with_jumps(root @ rng.standard_normal(len(root))) for x in xs]


def _jump_noise(information: Information, rng: np.random.Generator) -> tuple[Array, float]:
    """One draw of the log-jumps less their best values, and its log-density up to a constant.

    A jump of d events is its best value times g ~ Gamma(d, d), which is exact in a Cox model. Where not seeing b has
    lost information, along V, the logarithms are moved on by V·diag(stretch)·V'·√d(g − 1) / √d.
    """
    spread = information.spread  # 1/√d, or 0 for a jump without events
    has_events = spread > 0
    events = np.where(has_events, spread, 1.0) ** -2
    gamma = np.maximum(rng.gamma(events, 1 / events), np.finfo(float).tiny)
    gamma = np.where(has_events, gamma, 1.0)
    log_gamma_density = events @ (np.log(gamma) - gamma + 1)

    is_lost = information.excess > 0
    basis = information.basis[:, is_lost]
    stretch = np.sqrt(1 + information.excess[is_lost]) - 1
    standardized = np.sqrt(events) * (gamma - 1)
    shared = basis @ (stretch * (standardized @ basis))
    _, log_jacobian = np.linalg.slogdet(np.eye(len(stretch)) + stretch[:, None] * ((basis.T * gamma) @ basis))
    return np.log(gamma) + spread * shared, float(log_gamma_density - log_jacobian)


class _CovarianceFactor(NamedTuple):
    """How x gives one covariance: Σ, that of the groups' effects, or that of the latent classes."""

    correlated: Array  # marks the effects that may correlate
    triangle: Array  # the lower-triangular matrix that entries of x fill
    factor: Array  # the factor of the covariance that this gives


def _covariance_factors(scaling: Scaling, x: Array) -> list[_CovarianceFactor]:
    structure = scaling.structure
    parts = structure.unpack(scaling.theta(x))
    blocks = structure.table.by_part(structure.table.blocks)
    triangle = group_factor(np.tril(structure.correlated), x[len(scaling.sizes) : scaling.size])
    factors = [_CovarianceFactor(structure.correlated, triangle, parts.factor)]
    for block, entries in ((blocks.group_factor, parts.group_factor), (blocks.class_factor, parts.class_factor)):
        triangle = group_factor(block.triangle, entries)
        factors.append(_CovarianceFactor(block.triangle | block.triangle.T, triangle, factor=triangle))
    return factors


def _pivots(scaling: Scaling, x: Array) -> Array:
    """The diagonals of the covariances' triangles, whose signs do not change the covariances."""
    return np.concatenate([np.diag(covariance.triangle) for covariance in _covariance_factors(scaling, x)])


def _log_volume(scaling: Scaling, x: Array) -> float:
    """The log-Jacobian from the scaled parameters to the log SDs and correlations that `LogPrior` is a density of.

    For a block of q effects it is Σ (q − k + 1)·log|pivot k| − (q + 1)·Σ log sd, up to a constant.
    """
    total = 0.0
    for correlated, triangle, factor in _covariance_factors(scaling, x):
        rest_of_block = np.triu(correlated).sum(axis=1)
        block_size = correlated.sum(axis=1)
        log_pivots = np.log(np.abs(np.diag(triangle)))
        log_sds = np.log(np.linalg.norm(factor, axis=1))
        total += rest_of_block @ log_pivots - (block_size + 1) @ log_sds
    return float(total)
