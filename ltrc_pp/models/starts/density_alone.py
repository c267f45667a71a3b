"""A first fit of the parameters of a user's density, with all else that it reads taken as known."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from ltrc_pp.arrays import Array
from ltrc_pp.differences import forward_jacobian
from ltrc_pp.models.parameters.base import DensityFit
from ltrc_pp.models.parameters.blocks import root_of_scores
from ltrc_pp.models.parameters.transforms import POSITIVE, UNBOUNDED, Parameter

# The most outcomes that are read.
MOST_ROWS = 3000
# The sizes at which a parameter without a default is tried.
_SIZES = 10.0 ** np.arange(-3, 7)
# So many times the coordinates are chosen anew,
_ROUNDS = 4
# and so many quasi-Newton steps are taken in them.
_STEPS = 25
# The step of a forward difference in an entry of θ.
_STEP = 1e-7

LogDensities = Callable[[Array], Array]  # of the outcomes, given the parameters' entries of θ


def fit_density(
    log_densities: LogDensities, parameters: Sequence[Parameter], defaults: Mapping[str, float]
) -> DensityFit:
    """The fit, from the entries that some parameters have by default."""
    with np.errstate(all="ignore"):
        entries = _best_sizes(log_densities, parameters, defaults)
        for _ in range(_ROUNDS):
            entries = _climbed(log_densities, entries, _root(log_densities, entries, parameters))
        return DensityFit(entries, _root(log_densities, entries, parameters))


def _best_sizes(log_densities: LogDensities, parameters: Sequence[Parameter], defaults: Mapping[str, float]) -> Array:
    """The entries with each parameter that has no default in turn at its likeliest power of ten, scales first."""
    entries = np.array([defaults.get(parameter.name, 0.0) for parameter in parameters])
    to_try = {POSITIVE: np.log([1, *_SIZES]), UNBOUNDED: np.array([0, *_SIZES, *-_SIZES])}
    for transform in (POSITIVE, UNBOUNDED, POSITIVE):
        for place, parameter in enumerate(parameters):
            if parameter.transform == transform and parameter.name not in defaults:
                candidates = np.tile(entries, (len(to_try[transform]), 1))
                candidates[:, place] = to_try[transform]
                entries = max(candidates, key=lambda candidate: log_densities(candidate).sum())
    return entries


def _root(log_densities: LogDensities, entries: Array, parameters: Sequence[Parameter]) -> Array:
    """A root of the information in one outcome."""
    steps = np.diag(np.maximum(np.abs(entries), 1))
    scores = forward_jacobian(log_densities, entries, step=_STEP, directions=steps) / np.diag(steps)
    return root_of_scores(np.nan_to_num(scores), parameters)


def _climbed(log_densities: LogDensities, entries: Array, root: Array) -> Array:
    """Entries further up. A pull towards the start, as strong as one outcome, keeps them finite under separation."""
    directions = np.linalg.inv(root)

    def loss(move: Array) -> float:
        by_row = log_densities(entries + directions @ move)
        return float(move @ move / 2 - by_row.sum()) / len(by_row)

    lowest = scipy.optimize.minimize(loss, np.zeros(len(entries)), method="BFGS", options={"maxiter": _STEPS})
    return entries + directions @ lowest.x if np.isfinite(lowest.fun) else entries
