"""Guessing the scale of a trajectory from a density, for a start."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

# The sizes of the positive parameters at which links are compared.
_TRIAL_SIZES = (0.3, 3.0, 30.0)
# What a response that is impossible under a link costs that link, in log-likelihood.
_IMPOSSIBLE_LOSS = 1e6


def under_likeliest_link(
    y: Array, columns: Sequence[Array], log_density: Callable[[Array, float], Array], *, is_discrete: bool
) -> Array:
    """Responses on the scale of m. `log_density` takes m, and a size for all positive parameters."""

    def log_likelihood(m: Array) -> float:
        by_size = np.array([log_density(m, size) for size in _TRIAL_SIZES])
        return float(np.where(np.isfinite(by_size), by_size, -_IMPOSSIBLE_LOSS).sum(axis=1).max())

    with np.errstate(all="ignore"):
        candidates = [m for m in _under_usual_links(y, columns, is_discrete) if np.isfinite(m).all()]
    return max(candidates, key=log_likelihood, default=y)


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
