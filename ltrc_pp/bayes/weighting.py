"""The importance weights of proposals: rough ones for all, and accurate ones for the heaviest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.pareto import pareto_smooth
from ltrc_pp.bayes.proposals import NormalProposal

# The fewest proposals with any weight, for Pareto smoothing to be tried.
_LEAST_POSSIBLE = 50
# A range of log-weights so narrow that it leaves no tail to fit.
_EVEN_RANGE = 1e-3
# The root mean square error, over the posterior, that may be left in the log-weights. No mean can move by more SDs
# than about this, and means move by far less, since a rough density has no error of first order at the mode.
_WEIGHT_TOLERANCE = 0.1
# The heaviest proposals are weighted accurately so many at a time.
_BATCH = 64
# One in so many of a round's proposals is weighted accurately whatever its weight, to measure that error on.
_PROPOSALS_PER_CHECK = 16
# The least effective number of such checks that the error is measured on.
_FEWEST_CHECKS = 8
# The squared error where it cannot be measured: that of two sets of weights that share nothing.
_WORST_SQUARED_ERROR = 8.0


@dataclass
class Proposal:
    """Parameters and jumps that are put forward as a draw."""

    x: Array
    step: Array  # of the scaled parameters, from the mode
    log_jump_density: float  # of the distribution that the jumps were drawn from
    rough: float  # the log-density of the posterior, roughly
    accurate: float | None = None  # and accurately, once that has been computed


class Round(NamedTuple):
    """Some proposals whose parameters come from one distribution."""

    source: NormalProposal
    proposals: list[Proposal]


class ImportanceWeights(NamedTuple):
    """The Pareto-smoothed weights of some proposals."""

    weights: Array  # which sum to 1
    pareto_k: float  # the shape of their tail

    @property
    def effective_size(self) -> float:
        """The number of independent draws that they are worth: 1 / Σ w²."""
        return float(1 / np.sum(self.weights**2))


def all_proposals(rounds: Sequence[Round]) -> list[Proposal]:
    """The proposals of some rounds, in the order of their weights."""
    return [proposal for one_round in rounds for proposal in one_round.proposals]


def weigh(rounds: Sequence[Round], accurate_density: Callable[[Array], float]) -> ImportanceWeights:
    """Weight all proposals against the mixture of the rounds' distributions.

    The heaviest are given an accurate density, a batch at a time, until the error of the rest is within the tolerance.
    That error is measured on a fair sample, since the heaviest are no guide to those that are roughly too light.

    Parameters
    ----------
    rounds
        Their proposals keep the accurate densities that are computed here.
    accurate_density
        The log-density of the posterior at an x.

    Returns
    -------
    ImportanceWeights
        In the order of `all_proposals`.
    """
    proposals = all_proposals(rounds)
    log_proposed = _log_mixture(rounds) + [proposal.log_jump_density for proposal in proposals]
    rough = np.array([proposal.rough for proposal in proposals]) - log_proposed

    def accurate_weights(indices: Array) -> Array:
        for index in indices:
            if proposals[index].accurate is None:
                proposals[index].accurate = accurate_density(proposals[index].x)
        return np.array([proposals[index].accurate for index in indices], dtype=float) - log_proposed[indices]

    is_known = _is_check(rounds)
    checks = np.flatnonzero(is_known)
    is_known |= [proposal.accurate is not None for proposal in proposals]
    log_weights = rough.copy()
    log_weights[is_known] = accurate_weights(np.flatnonzero(is_known))
    heaviest_first = np.argsort(-rough)
    waiting = heaviest_first[~is_known[heaviest_first]]
    while len(waiting):
        batch, waiting = np.split(waiting, [_BATCH])
        log_weights[batch] = accurate_weights(batch)
        as_light = checks[rough[checks] <= rough[batch[-1]]]
        error = _error_of(rough[as_light], log_weights[as_light])
        log_weights[waiting] = rough[waiting] + error.offset
        share_left = special.softmax(log_weights)[waiting].sum()
        if share_left * error.squared <= _WEIGHT_TOLERANCE**2:
            break
    return _smoothed(log_weights)


def _is_check(rounds: Sequence[Round]) -> Array:
    """Marks a fair sample of the proposals: the first of each round, which as Sobol points are spread evenly."""
    sizes = [len(one_round.proposals) for one_round in rounds]
    return np.concatenate([np.arange(size) < size // _PROPOSALS_PER_CHECK for size in sizes])


class _RoughError(NamedTuple):
    """How some rough log-weights differ from the accurate ones."""

    offset: float  # which gives them the accurate total, when it is added to them
    squared: float  # the weighted mean square of what is left


def _error_of(rough: Array, accurate: Array) -> _RoughError:
    """For weights r and a that each sum to 1, the mean square is taken as 4·Σ(√a − √r)².

    That is Σ a·(log a − log r)² if they are close, and stays finite if one of them is zero.
    """
    if not (np.isfinite(rough).any() and np.isfinite(accurate).any()):
        return _RoughError(0.0, _WORST_SQUARED_ERROR)
    offset = float(special.logsumexp(accurate) - special.logsumexp(rough))
    weights = special.softmax(accurate)
    if 1 / np.sum(weights**2) < _FEWEST_CHECKS:
        return _RoughError(offset, _WORST_SQUARED_ERROR)
    return _RoughError(offset, float(4 * np.sum((np.sqrt(weights) - np.sqrt(special.softmax(rough))) ** 2)))


def _log_mixture(rounds: Sequence[Round]) -> Array:
    """The log-density of each proposal's parameters, under the rounds' distributions in proportion to their sizes."""
    steps = np.array([proposal.step for proposal in all_proposals(rounds)])
    by_round = [np.log(len(proposals)) + source.log_density(steps) for source, proposals in rounds]
    return special.logsumexp(by_round, axis=0)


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
