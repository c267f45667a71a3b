"""Families of a few possible outcomes: yes or no, successes out of trials, and ordered levels."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family, expit

# What is added to the successes and to the failures, so that their log-odds are finite.
_ADDED_COUNT = 0.3


class Bernoulli(Family):
    """y is 1 with log-odds m."""

    _built_in_as = "bernoulli"
    _needs_error = True
    support = "0 or 1"

    def log_density(self, y: Tensor, m: Tensor) -> Tensor:
        return -pt.softplus((1 - 2 * y) * m)

    def random(self, rng: np.random.Generator, m: Array) -> Array:
        return rng.binomial(1, special.expit(m)).astype(float)

    def link(self, y: Array) -> Array:
        """Log-odds of −1.5 for a 0, and of 1.5 for a 1."""
        return 3 * y - 1.5

    def mean(self, m: Array) -> Array:
        return expit(m)

    def variance(self, m: Array) -> Array:
        return special.expit(m) * special.expit(-m)

    def allows(self, y: Array) -> Array:
        return np.isin(y, (0, 1))


class _Successes(Family):
    columns = ("trials",)
    support = "a whole number from 0 to its trials, which must be a whole number too"

    def link(self, y: Array, trials: Array) -> Array:
        return np.log((y + _ADDED_COUNT) / (trials - y + _ADDED_COUNT))

    def mean(self, m: Array, trials: Array) -> Array:
        return trials * expit(m)

    def allows(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y <= trials) & (y == np.round(y)) & (trials == np.round(trials))


class Binomial(_Successes):
    """y counts the successes in some trials, each with log-odds m."""

    _built_in_as = "binomial"

    def log_density(self, y: Tensor, m: Tensor, trials: Tensor) -> Tensor:
        return _log_choose(trials, y) + y * m - trials * pt.softplus(m)

    def random(self, rng: np.random.Generator, m: Array, trials: Array) -> Array:
        return rng.binomial(np.asarray(trials, dtype=int), special.expit(m)).astype(float)

    def variance(self, m: Array, trials: Array) -> Array:
        return trials * special.expit(m) * special.expit(-m)


class BetaBinomial(_Successes):
    """y is binomial, with a chance that is drawn at each visit from a beta distribution about expit(m)."""

    _built_in_as = "beta_binomial"

    def log_density(self, y: Tensor, m: Tensor, trials: Tensor, kappa: Tensor) -> Tensor:
        a = kappa * pt.sigmoid(m)
        b = kappa * pt.sigmoid(-m)
        constant = _log_choose(trials, y) + pt.gammaln(kappa) - pt.gammaln(trials + kappa)
        return constant + pt.gammaln(y + a) - pt.gammaln(a) + pt.gammaln(trials - y + b) - pt.gammaln(b)

    def random(self, rng: np.random.Generator, m: Array, trials: Array, kappa: Array) -> Array:
        chance = rng.beta(kappa * special.expit(m), kappa * special.expit(-m))
        return rng.binomial(np.asarray(trials, dtype=int), chance).astype(float)

    def variance(self, m: Array, trials: Array, kappa: Array) -> Array:
        return trials * special.expit(m) * special.expit(-m) * (kappa + trials) / (kappa + 1)

    def start(self, spread: float) -> dict[str, float]:
        return {"kappa": 16 / spread**2 + 1}


class Ordinal(Family):
    """y is at most its k-th level with log-odds threshold[k] − m. The levels are 0, 1, 2, … unless they are given."""

    _built_in_as = "ordinal"
    _needs_error = True

    def __init__(self, scores: Sequence[float] | Array = ()) -> None:
        self.scores = tuple(map(float, scores))

    def levels(self, threshold: Sequence[Tensor]) -> Array:
        """The values that y takes."""
        return np.array(self.scores or range(len(threshold) + 1), dtype=float)

    def log_density(self, y: Tensor, m: Tensor, threshold: Sequence[Tensor]) -> Tensor:
        """log(expit(u) − expit(l)), where u and l are the thresholds above and below y, less m.

        It is computed as expit(u)·expit(−l)·(1 − exp(l − u)), which loses no digits in either tail. The highest level
        lacks the first factor, the lowest the second, and both the third.
        """
        indicators = [pt.eq(y, level).astype("float64") for level in self.levels(threshold)]
        above = sum(indicator * cut for indicator, cut in zip(indicators[:-1], threshold))
        below = sum(indicator * cut for indicator, cut in zip(indicators[1:], threshold))
        first_factor = (indicators[-1] - 1) * pt.softplus(m - above)
        second_factor = (indicators[0] - 1) * pt.softplus(below - m)
        total = first_factor + second_factor
        for indicator, (low, high) in zip(indicators[1:], pairwise(threshold)):
            total = total + indicator * pt.log1mexp(low - high)
        return total

    def random(self, rng: np.random.Generator, m: Array, threshold: Sequence[float]) -> Array:
        latent = rng.logistic(m)
        thresholds_passed = np.count_nonzero([latent > cut for cut in threshold], axis=0)
        return self.levels(threshold)[thresholds_passed]

    def link(self, y: Array) -> Array:
        """The logit of each response's mid-rank, as a share of all."""
        _, level, counts = np.unique(y, return_inverse=True, return_counts=True)
        mid_ranks = np.cumsum(counts) - counts / 2
        return special.logit(mid_ranks / len(y))[level]

    def mean(self, m: Array, threshold: Sequence[float]) -> Array:
        return _mean_of(self.levels(threshold), m, threshold)

    def variance(self, m: Array, threshold: Sequence[float]) -> Array:
        return _mean_of(self.levels(threshold) ** 2, m, threshold) - self.mean(m, threshold) ** 2


def _mean_of(values: Array, m: Array, threshold: Sequence[float]) -> Array:
    """The mean of a value for each level: the first, plus each rise times the chance of passing its threshold."""
    return values[0] + sum(rise * expit(m - cut) for rise, cut in zip(np.diff(values), threshold))


def _log_choose(trials: Tensor, y: Tensor) -> Tensor:
    return pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
