"""Where to cut a latent class in two."""

from collections.abc import Iterator

import numpy as np

from ltrc_pp.arrays import Array

# A class is cut along so many directions of least kurtosis, and as many of greatest.
_DIRECTIONS_AT_EACH_END = 3
# The shares of a class that a cut takes: half, and a tail.
_CUT_SHARES = (0.5, 0.15)
# The scores do not vary along a direction whose variance is below this share of the largest, or below this amount.
_LEAST_SHARE_OF_VARIANCE = 1e-4
_LEAST_VARIANCE = 1e-20


def cuts(scores: Array, weights: Array) -> Iterator[Array]:
    """Ways to mark a part of a class, from its members' scores (n, p) for differing from the rest of it.

    The directions are those of the least and the greatest kurtosis, along which a mixture's groups lie apart (Tyler,
    Critchley, Dümbgen and Oja, 2009). Each is cut at the median, and in its longer tail.
    """
    weights = weights / weights.sum()
    whitened = _whitened(scores, weights)
    if whitened.shape[1] == 0:  # no parameter tells the two parts apart
        yield np.arange(len(scores)) % 2 == 0
        return
    fourth_moments = whitened.T * (weights * np.sum(whitened**2, axis=1)) @ whitened
    _, by_rising_kurtosis = np.linalg.eigh(fourth_moments)
    middle = slice(_DIRECTIONS_AT_EACH_END, -_DIRECTIONS_AT_EACH_END)
    for positions in np.delete(whitened @ by_rising_kurtosis, middle, axis=1).T:
        if weights @ positions**3 < 0:  # the longer tail goes to the right
            positions = -positions
        for share in _CUT_SHARES:
            yield positions > np.quantile(positions, 1 - share, weights=weights, method="inverted_cdf")


def _whitened(scores: Array, weights: Array) -> Array:
    """The principal components along which the scores vary, each with mean 0 and variance 1."""
    centred = scores - weights @ scores
    variances, vectors = np.linalg.eigh(centred.T * weights @ centred)
    varies = variances > max(_LEAST_SHARE_OF_VARIANCE * variances[-1], _LEAST_VARIANCE)
    return centred @ (vectors[:, varies] / np.sqrt(variances[varies]))
