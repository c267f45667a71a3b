"""The distribution of a measurement given its trajectory m, from SciPy. `p` holds the family's parameters by name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

TRIALS = 9
LIMIT = -0.4  # of detection


class Family(NamedTuple):
    log_density: Callable  # of (y, m, p)
    mean: Callable  # of (m, p)


def continuous(make):
    return Family(lambda y, m, p: make(m, p).logpdf(y), lambda m, p: make(m, p).mean())


def discrete(make):
    return Family(lambda y, m, p: make(m, p).logpmf(y), lambda m, p: make(m, p).mean())


def with_zeros(family, chance_of_zero):
    """That family with chance ψ, and otherwise 0."""

    def log_density(y, m, p):
        if y == 0:
            return np.log(1 - p["psi"] + p["psi"] * chance_of_zero(m, p))
        return np.log(p["psi"]) + family.log_density(y, m, p)

    return Family(log_density, lambda m, p: p["psi"] * family.mean(m, p))


def inflated(family):
    return with_zeros(family, lambda m, p: np.exp(family.log_density(0, m, p)))


def hurdle(family):
    return with_zeros(family, lambda m, p: np.zeros_like(m))


def ordinal_chances(m, p):
    below = [special.expit(threshold - m) for threshold in p["threshold"]]
    return np.diff([np.zeros_like(m), *below, np.ones_like(m)], axis=0)


def censored_log_density(y, m, p):
    normal = stats.norm(m, p["sigma"])
    return normal.logcdf(LIMIT) if y <= LIMIT else normal.logpdf(y)


def linked_mean(m, p):
    errors = stats.norm.ppf((np.arange(100) + 0.5) / 100, scale=p["sigma"])
    return np.mean([np.interp(m + error, p["linked"], p["values"]) for error in errors], axis=0)


GAUSSIAN = continuous(lambda m, p: stats.norm(m, p["sigma"]))
GAMMA = continuous(lambda m, p: stats.gamma(p["alpha"], scale=np.exp(m) / p["alpha"]))
POISSON = discrete(lambda m, p: stats.poisson(np.exp(m)))
NEGATIVE_BINOMIAL = discrete(lambda m, p: stats.nbinom(p["alpha"], p["alpha"] / (p["alpha"] + np.exp(m))))
DENSITIES = {
    "gaussian": GAUSSIAN,
    "student_t": continuous(lambda m, p: stats.t(p["nu"], m, p["sigma"])),
    "gamma": GAMMA,
    "beta": continuous(lambda m, p: stats.beta(p["kappa"] * special.expit(m), p["kappa"] * special.expit(-m))),
    "bernoulli": discrete(lambda m, p: stats.bernoulli(special.expit(m))),
    "binomial": discrete(lambda m, p: stats.binom(TRIALS, special.expit(m))),
    "beta_binomial": discrete(
        lambda m, p: stats.betabinom(TRIALS, p["kappa"] * special.expit(m), p["kappa"] * special.expit(-m))
    ),
    "ordinal": Family(
        lambda y, m, p: np.log(ordinal_chances(m, p)[int(y)]),
        lambda m, p: np.tensordot(np.arange(4), ordinal_chances(m, p), 1),
    ),
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "zero_inflated_poisson": inflated(POISSON),
    "zero_inflated_negative_binomial": inflated(NEGATIVE_BINOMIAL),
    "hurdle_gamma": hurdle(GAMMA),
    "hurdle_lognormal": hurdle(continuous(lambda m, p: stats.lognorm(p["sigma"], scale=np.exp(m)))),
    "censored": Family(censored_log_density, GAUSSIAN.mean),
    "link": Family(lambda y, m, p: GAUSSIAN.log_density(np.interp(y, p["values"], p["linked"]), m, p), linked_mean),
}
