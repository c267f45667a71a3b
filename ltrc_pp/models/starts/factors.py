"""A first fit of each of the user's factors to its outcomes alone, with rough values of b taken as known."""

from collections.abc import Callable

import numpy as np
import scipy

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.differences import forward_jacobian
from ltrc_pp.models.factor_values import terms_and_columns
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.parameters.base import FirstFactorFit
from ltrc_pp.models.parameters.blocks import root_of_scores
from ltrc_pp.models.parameters.transforms import POSITIVE, UNBOUNDED, Parameter
from ltrc_pp.models.study import Study

# The most outcomes that are read.
_MOST_ROWS = 3000
# The sizes at which a parameter without a default is tried.
_SIZES = 10.0 ** np.arange(-3, 7)
# So many times the coordinates are chosen anew,
_ROUNDS = 4
# and so many quasi-Newton steps are taken in them.
_STEPS = 25
# The step of a forward difference in an entry of θ.
_STEP = 1e-7

LogDensities = Callable[[Array], Array]  # of the outcomes, given the factor's entries of θ


def first_factor_fit(study: Study, factor: OwnFactor, theta: Array, effects: Array) -> FirstFactorFit:
    """A factor's start and scale. `effects` has all of b for each subject of the augmented cohort."""
    parameters = factor.code.parameters
    if not parameters:
        return FirstFactorFit(np.empty(0), np.eye(0))
    cohort = study.cohort.augmented
    rows = cohort.rows_of_factor(factor.index, factor.formula)
    rows = rows.select(spaced(len(rows.time), _MOST_ROWS))
    given = terms_and_columns(study.structure, study.design, cohort, factor, rows, theta=theta, effects=effects)
    probed = factor.probed()

    def log_densities(entries: Array) -> Array:
        probes = np.array(np.broadcast_arrays(rows.outcome, *given, *factor.values(entries)))
        return np.fmax(probed.at(probes), IMPOSSIBLE)

    with np.errstate(all="ignore"):
        entries = _best_sizes(log_densities, factor)
        for _ in range(_ROUNDS):
            entries = _climbed(log_densities, entries, _root(log_densities, entries, parameters))
        return FirstFactorFit(entries, _root(log_densities, entries, parameters))


def _best_sizes(log_densities: LogDensities, factor: OwnFactor) -> Array:
    """The entries with each parameter that has no default in turn at its likeliest power of ten, scales first."""
    parameters = factor.code.parameters
    defaults = factor.code.first_entries
    entries = np.array([defaults.get(parameter.name, 0.0) for parameter in parameters])
    to_try = {POSITIVE: np.log([1, *_SIZES]), UNBOUNDED: np.array([0, *_SIZES, *-_SIZES])}
    for transform in (POSITIVE, UNBOUNDED, POSITIVE):
        for place, parameter in enumerate(parameters):
            if parameter.transform == transform and parameter.name not in defaults:
                candidates = np.tile(entries, (len(to_try[transform]), 1))
                candidates[:, place] = to_try[transform]
                entries = max(candidates, key=lambda candidate: log_densities(candidate).sum())
    return entries


def _root(log_densities: LogDensities, entries: Array, parameters: tuple[Parameter, ...]) -> Array:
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
