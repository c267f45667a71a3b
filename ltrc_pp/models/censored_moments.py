"""What limits do to the mean and the variance of measurements, by simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array

# The number of draws of each measurement.
_DRAWS = 1000
# Where the limits leave less than this share of the variance, few of those draws lie between them.
_LITTLE_LEFT = 0.5
# Such a measurement is drawn as often again for each of up to so many copies of it,
_MOST_COPIES = 100
# while all of them together have no more copies than this.
_COPIES_IN_ALL = 20_000


class Drawn(NamedTuple):
    """One draw of each of some measurements, less its mean without the limits."""

    uncensored: Array
    censored: Array


class EffectOfLimits(NamedTuple):
    """For each measurement."""

    shift: Array  # of its mean
    variance_ratio: Array


Sampler = Callable[[np.random.Generator], Drawn]


def effect_of_limits(sampler_of: Callable[[Array], Sampler], count: int) -> EffectOfLimits:
    """That on so many measurements. `sampler_of` takes the places of some, which may repeat."""
    rng = np.random.default_rng(0)
    effect = _simulated(sampler_of(np.arange(count)), rng)
    uncertain = np.flatnonzero(effect.variance_ratio < _LITTLE_LEFT)
    copies = min(_MOST_COPIES, _COPIES_IN_ALL // max(len(uncertain), 1))
    if len(uncertain) and copies > 1:
        of_copies = _simulated(sampler_of(np.repeat(uncertain, copies)), rng)
        effect.shift[uncertain] = of_copies.shift.reshape(-1, copies).mean(axis=1)
        effect.variance_ratio[uncertain] = of_copies.variance_ratio.reshape(-1, copies).mean(axis=1)
    return effect


def _simulated(draw: Sampler, rng: np.random.Generator) -> EffectOfLimits:
    """The uncensored draws are a control variate, so that far from the limits no Monte Carlo error is left."""
    sums: Array | float = 0.0
    for _ in range(_DRAWS):
        uncensored, censored = draw(rng)
        sums += np.array([uncensored, uncensored**2, censored, censored**2])
    uncensored_mean, uncensored_square, censored_mean, censored_square = np.divide(sums, _DRAWS)
    uncensored_variance = np.maximum(uncensored_square - uncensored_mean**2, TINY)
    censored_variance = np.maximum(censored_square - censored_mean**2, 0)
    variance_ratio = censored_variance / uncensored_variance
    return EffectOfLimits(shift=censored_mean - variance_ratio * uncensored_mean, variance_ratio=variance_ratio)
