"""Approximate posterior draws: the normal approximation at the mode, corrected by importance sampling.

A step baseline's jumps are proposed and weighted with the parameters, so Pareto k speaks for them too. See "Posteriors"
in `docs/methods.md`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes import log_likelihoods, log_priors
from ltrc_pp.bayes.density import PosteriorDensity
from ltrc_pp.bayes.draws import values_of
from ltrc_pp.bayes.export import posterior_to_arviz
from ltrc_pp.bayes.jump_proposals import Centre, after_breslow_steps, following_linearly, jump_noise
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.proposals import NormalProposal
from ltrc_pp.bayes.weighting import ImportanceWeights, Proposal, Round, all_proposals, weigh
from ltrc_pp.errors import ConvergenceWarning, require_memory, warn
from ltrc_pp.inference.fitting import attempt_fit
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.progress import progress_bar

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
# The shares that are tried of a Newton step, which can overshoot.
_NEWTON_SHARES = (1, 0.5, 0.25, 0)
# With a step baseline, a round has so many times as many proposals as the pilot that shows if Breslow steps pay.
_ROUND_PER_PILOT = 8
# They do if their mean squared length, in standard errors, is above this. Going without costs about that share of the
# effective size, which the pilot's own proposals about make up for.
_WORTHWHILE_MOVE = 0.08


def approximate_posterior(results: Results, draws: int, seed: int | None) -> Any:
    """Draws under the fit's own priors, or else under the default ones."""
    mode = _mode(results)
    rng = np.random.default_rng(seed)
    # Sobol points are even in powers of two, so a round is half of the first such power that is enough.
    per_round = 2 ** (max(draws, 2 * _LEAST_PER_ROUND) - 1).bit_length() // 2
    memory = _BYTES_PER_VALUE * _MOST_ROUNDS * per_round * len(mode.fitted.x)
    require_memory(memory, f"{draws:,} draws of the baseline", "Ask for fewer `draws`.")

    with one_blas_thread(), np.errstate(all="ignore"), progress_bar("Weighting", None, results.progressbar) as advance:
        accurate, rough = _densities(mode, most_proposals=_MOST_ROUNDS * per_round)
        proposer = _Proposer(rough, rough is accurate, mode.information, rng, advance)
        proposals, weighting = _propose_in_rounds(proposer, accurate, per_round)
    _warn_if_unreliable(weighting)

    xs = [proposals[index].x for index in _resample(weighting.weights, draws, rng)]
    xs = _with_uncertain_smoothing(mode.information, xs, rng)
    xs = [mode.fitted.with_drawn_groups(x, rng) for x in xs]
    diagnostics = {"pareto_k": weighting.pareto_k, "importance_ess": weighting.effective_size}
    idata = posterior_to_arviz(results, mode.fitted, xs, diagnostics)
    _add_log_prior(mode, idata)
    _add_log_likelihood(mode, rough, xs, idata)
    return idata


def _densities(mode: Results, most_proposals: int) -> tuple[PosteriorDensity, PosteriorDensity]:
    """The accurate density and the rough one, which may be the same. That keeps what a `log_likelihood` is made of."""
    maximum = mode.maximum
    mean_weight = float(mode.cohort.weights.mean())
    accurate = PosteriorDensity(maximum.quadrature, maximum.x, mean_weight, tilt=np.zeros_like(maximum.x))
    rough = accurate.roughened()
    if log_likelihoods.why_none(mode.fitted) or log_likelihoods.why_too_many(mode.cohort, most_proposals):
        return accurate, rough
    keeping = replace(rough, kept={})
    return keeping if rough is accurate else accurate, keeping


def _add_log_prior(mode: Results, idata: Any) -> None:
    posterior = compat.group(idata, "posterior")
    by_variable = log_priors.of_mode(mode.study, values_of(mode.study.structure.table.variables, posterior))
    compat.add_group(idata, "log_prior", log_priors.as_group(by_variable, posterior))


def _add_log_likelihood(mode: Results, rough: PosteriorDensity, xs: list[Array], idata: Any) -> None:
    """Give `idata` that group, or the reason for which it has none. A rough rule's error at the mode is taken off."""
    why_none = log_likelihoods.why_none(mode.fitted) or log_likelihoods.why_too_many(mode.cohort, len(xs))
    if why_none:
        idata["posterior"].attrs["no_log_likelihood"] = why_none
        return
    with one_blas_thread(), np.errstate(all="ignore"):
        error = rough.by_subject(rough.mode) - mode.maximum.quadrature.by_subject(rough.mode)
        by_draw = log_likelihoods.at_draws(rough.by_subject, xs, mode.progressbar) - error
    group = log_likelihoods.as_group(mode.cohort, by_draw, compat.group(idata, "posterior"))
    compat.add_group(idata, "log_likelihood", group)


def _mode(results: Results) -> Results:
    """The fit itself if it has priors, and otherwise its model's fit under the default ones."""
    if results.fitted.prior is None:
        start = None if results.status.trouble else results.fitted
        options = Options(threads=available_threads())
        results = attempt_fit(with_priors(results.study, {}), options, start=start, progressbar=results.progressbar)
    if results.status.trouble:
        raise ValueError(f"There is no posterior mode to approximate at: {results.status.trouble} Use sample().")
    return results


class _Proposer(NamedTuple):
    """All that proposals are made with."""

    density: PosteriorDensity  # a rough one, if there is any
    is_accurate: bool  # whether there is none
    information: Information
    rng: np.random.Generator
    advance: Callable[..., Any]  # the progress bar
    centring: Callable[[PosteriorDensity, Information, Array], Centre] = after_breslow_steps

    def centre(self, step: Array) -> Centre:
        """The parameters a step from the mode, and the jumps that follow them."""
        return self.centring(self.density, self.information, step)

    def about(self, centre: Centre, step: Array) -> Proposal:
        """The proposal of those parameters, with jumps that are drawn about the centre's."""
        noise, log_jump_density = jump_noise(self.information, self.rng)
        x = centre.x + np.append(np.zeros(len(step)), noise)
        log_density = self.density(x)
        self.advance()
        return Proposal(x, step, log_jump_density, log_density, accurate=log_density if self.is_accurate else None)

    def propose(self, source: NormalProposal, count: int) -> list[Proposal]:
        """Sobol draws of the parameters, each with its jumps."""
        return [self.about(self.centre(step), step) for step in source.draw(count, self.rng)]

    def after_pilot(self, source: NormalProposal, count: int) -> tuple["_Proposer", list[Proposal]]:
        """One that takes no Breslow steps if some first proposals hardly needed them, and those proposals."""
        if not self.density.objective.layout.jumps:
            return self, []
        steps = source.draw(count, self.rng)
        centres = [self.centre(step) for step in steps]
        pilot = [self.about(centre, step) for centre, step in zip(centres, steps)]
        if np.mean([centre.squared_move for centre in centres]) <= _WORTHWHILE_MOVE:
            return self._replace(centring=following_linearly), pilot
        return self, pilot

    def normal_approximation(self) -> NormalProposal:
        """The normal approximation at the mode, moved to where the density of the scaled parameters peaks."""
        covariance = self.information.given_weights.covariance

        def log_volume(scaled: Array) -> Array:
            return np.array([self.density.log_volume(scaled)])

        def profile(step: Array) -> float:
            return self.density(self.centre(step).x)

        # At the mode, the log-Jacobian is all that has a gradient.
        gradient = jacobian(log_volume, self.density.mode[: len(covariance)])[0]
        steps = np.outer(_NEWTON_SHARES, covariance @ gradient)
        return NormalProposal(mean=max(steps, key=profile), root=np.linalg.cholesky(covariance))


def _propose_in_rounds(
    proposer: _Proposer, accurate: PosteriorDensity, per_round: int
) -> tuple[list[Proposal], ImportanceWeights]:
    """Propose until the weights are even enough. Each round's distribution is adapted to all the rounds before it."""
    source = proposer.normal_approximation()
    proposer, pilot = proposer.after_pilot(source, per_round // _ROUND_PER_PILOT)
    rounds = [Round(source, pilot + proposer.propose(source, per_round))]
    while True:
        proposals = all_proposals(rounds)
        weighting = weigh(rounds, accurate)
        enough = _NEARLY_ALL * len(proposals) if len(rounds) == 1 else _ENOUGH_DRAWS
        is_even = weighting.pareto_k <= _SAFE_K and weighting.effective_size >= enough
        if is_even or len(rounds) == _MOST_ROUNDS:
            return proposals, weighting
        source = source.adapted(np.array([proposal.step for proposal in proposals]), weighting.weights)
        rounds.append(Round(source, proposer.propose(source, per_round)))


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
