"""Families of a few possible outcomes: yes or no, successes out of trials, and ordered levels."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family, expit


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
        return np.log((y + 0.3) / (trials - y + 0.3))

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
        a, b = kappa * pt.sigmoid(m), kappa * pt.sigmoid(-m)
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
        # expit(u) − expit(l) is expit(u)·expit(−l)·(1 − exp(l − u)), which loses no digits in either tail.
        is_at = [pt.eq(y, level).astype("float64") for level in self.levels(threshold)]
        upper, lower = (sum(at * own for at, own in zip(places, threshold)) for places in (is_at[:-1], is_at[1:]))
        gaps = [at * pt.log1mexp(low - high) for at, low, high in zip(is_at[1:], threshold[:-1], threshold[1:])]
        return sum(gaps, (is_at[-1] - 1) * pt.softplus(m - upper) + (is_at[0] - 1) * pt.softplus(lower - m))

    def random(self, rng: np.random.Generator, m: Array, threshold: Sequence[float]) -> Array:
        latent = rng.logistic(m)
        return self.levels(threshold)[sum(latent > own for own in threshold)]

    def link(self, y: Array) -> Array:
        _, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        return special.logit((np.cumsum(counts) - counts / 2) / len(y))[place]

    def mean(self, m: Array, threshold: Sequence[float]) -> Array:
        return _mean_of(self.levels(threshold), m, threshold)

    def variance(self, m: Array, threshold: Sequence[float]) -> Array:
        return _mean_of(self.levels(threshold) ** 2, m, threshold) - self.mean(m, threshold) ** 2


def _mean_of(values: Array, m: Array, threshold: Sequence[float]) -> Array:
    return values[0] + sum(rise * expit(m - own) for rise, own in zip(np.diff(values), threshold))


def _log_choose(trials: Tensor, y: Tensor) -> Tensor:
    return pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
