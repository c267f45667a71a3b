"""Guessing the scale of a trajectory from a density, for a start."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

# The sizes of the positive parameters at which links are compared.
_TRIAL_SIZES = (0.3, 3.0, 30.0)
# What a response that is impossible under a link costs that link, in log-likelihood.
_IMPOSSIBLE_LOSS = 1e6
# The sizes of m at which a mean is tabulated, so that it can be inverted.
_GRID = np.geomspace(1e-9, 1e12, 2000)
# Its inverse is taken in place of a usual link if that gains this much log-likelihood for each response.
_CLEAR_GAIN = 0.1


def under_likeliest_link(
    y: Array,
    columns: Sequence[Array],
    log_density: Callable[[Array, float], Array],
    *,
    is_discrete: bool,
    mean: Callable[[Array], Array] = lambda m: m,
) -> Array:
    """Responses on the scale of m. `log_density` takes m and a size for all positive parameters, and `mean` takes m."""

    def log_likelihood(m: Array) -> float:
        by_size = np.array([log_density(m, size) for size in _TRIAL_SIZES])
        return float(np.where(np.isfinite(by_size), by_size, -_IMPOSSIBLE_LOSS).sum(axis=1).max())

    with np.errstate(all="ignore"):
        candidates = [m for m in _under_usual_links(y, columns, is_discrete) if np.isfinite(m).all()]
        usual = max(candidates, key=log_likelihood, default=y)
        inverted = max(_with_that_mean(y + 0.5 if is_discrete else y, mean), key=log_likelihood, default=usual)
    is_far_likelier = log_likelihood(inverted) > log_likelihood(usual) + _CLEAR_GAIN * len(y)
    return inverted if is_far_likelier else usual


def _with_that_mean(y: Array, mean: Callable[[Array], Array]) -> Iterator[Array]:
    """Yield the m whose means the responses are: among all numbers, and among the positive and the negative ones."""
    for grid in (np.concatenate([-_GRID[::-1], _GRID]), _GRID, -_GRID):
        means = mean(grid)
        is_finite = np.isfinite(means)
        distinct, first, repeats = np.unique(means[is_finite], return_index=True, return_counts=True)
        is_own = repeats == 1  # a mean that rounds to its bound, as exp(m) does to 0, belongs to no one m
        distinct = distinct[is_own]
        m = grid[is_finite][first[is_own]]
        steps = np.diff(m)
        is_monotone = len(steps) and ((steps > 0).all() or (steps < 0).all())
        if is_monotone and ((distinct[0] <= y) & (y <= distinct[-1])).all():
            yield np.interp(y, distinct, m)


def _under_usual_links(y: Array, columns: Sequence[Array], is_discrete: bool) -> Iterator[Array]:
    """Yield the responses as they are, their logarithms, logits and reciprocals, and the same per unit of a column."""
    yield y
    sizes = np.abs(y)
    half_step = 0.5 if is_discrete else 0.0
    if not is_discrete and (sizes == 0).any():
        half_step = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    totals: list[Any] = [1.0, *columns, sizes.max(initial=1.0)]
    for total in totals:
        share = (sizes + half_step) / (total + 2 * half_step)
        yield from (share, 1 / share)
        for linked in (np.log((sizes + half_step) / total), np.log(share / (1 - share))):
            yield from (linked, -linked)
