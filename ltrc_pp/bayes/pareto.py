"""Pareto smoothing of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

ArviZ has it too, but takes longer to import than a small posterior takes to draw.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import TINY, Array

# The tail is this share of the weights, or so many times the root of their number if that is fewer.
_TAIL_SHARE = 0.2
_TAIL_PER_ROOT = 3
# The fewest weights that a tail is fitted to.
_SHORTEST_TAIL = 5
# The shape is shrunk towards this value, as by so many further weights in the tail.
_PRIOR_SHAPE = 0.5
_PRIOR_COUNT = 10
# Zhang and Stephens' grid has this many values more than the root of the tail's length.
_LEAST_GRID = 30
# Their prior for k/σ has a scale of one over so many first quartiles.
_PRIOR_QUARTILES = 3


class GeneralizedPareto(NamedTuple):
    """The distribution with P(X > x) = (1 + k·x/σ)^(−1/k)."""

    shape: float  # k
    scale: float  # σ

    def quantiles(self, chances: Array) -> Array:
        """σ·((1 − p)^(−k) − 1) / k."""
        return self.scale * special.boxcox(1 / (1 - chances), self.shape)


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Replace the largest weights by the quantiles of a generalized Pareto distribution that is fitted to them.

    Parameters
    ----------
    log_weights
        The logarithms of the weights, all finite.

    Returns
    -------
    smoothed : Array
        The logarithms of the smoothed weights, up to a constant.
    shape : float
        Pareto k. It is infinite, and nothing is smoothed, if too few weights stand out from the rest to fit a tail.
    """
    smoothed = log_weights - log_weights.max()
    weights = np.exp(smoothed)
    order = np.argsort(weights)
    tail_length = math.ceil(min(_TAIL_SHARE * len(weights), _TAIL_PER_ROOT * math.sqrt(len(weights))))
    threshold = max(weights[order[-tail_length - 1]], TINY)
    tail = order[weights[order] > threshold]
    if len(tail) < _SHORTEST_TAIL:
        return smoothed, math.inf
    fitted = _fitted_to(weights[tail] - threshold)
    midpoints = (np.arange(len(tail)) + 0.5) / len(tail)
    smoothed[tail] = np.minimum(np.log(threshold + fitted.quantiles(midpoints)), 0)  # none beyond the largest
    return smoothed, fitted.shape


def _fitted_to(excesses: Array) -> GeneralizedPareto:
    """The estimate of Zhang and Stephens (2009) from sorted values: the posterior mean of r = k/σ, over a grid.

    Given r, the likelihood is highest at k = mean log(1 + r·x), where it is n·(log(r/k) − k − 1).
    """
    count = len(excesses)
    grid_size = _LEAST_GRID + math.isqrt(count)
    first_quartile = excesses[int(count / 4 + 0.5) - 1]
    prior_quantiles = np.sqrt(grid_size / (np.arange(grid_size) + 0.5)) - 1
    ratios = prior_quantiles / (_PRIOR_QUARTILES * first_quartile) - 1 / excesses[-1]
    shapes = np.log1p(np.outer(ratios, excesses)).mean(axis=1)
    ratio = special.softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = np.log1p(ratio * excesses).mean()
    shrunk = (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT)
    return GeneralizedPareto(shape=float(shrunk), scale=float(shape / ratio))
