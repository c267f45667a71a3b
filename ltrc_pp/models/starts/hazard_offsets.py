"""What curves and marker terms without a coefficient add to a log-hazard, which its baseline's prior must allow for."""

from collections.abc import Callable

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Rows
from ltrc_pp.models.numeric import hazard_nodes_at
from ltrc_pp.models.parameters.base import AddedTerms, Block, FirstLook
from ltrc_pp.models.structure import Structure

# The draws from the default priors of the curves' parameters, at which the curves are tried.
_DRAWS = 20
# They are linear in their parameters if a plane misses them there by no more than this share of their size.
_LINEAR = 1e-8
# The most doubt about a log-hazard's level, which stands for any that is not finite too.
_MOST_DOUBT = 100.0


def added_terms(
    structure: Structure, look: FirstLook, cause: int, theta: Array, rows: Rows, effects: Array
) -> AddedTerms:
    """Those of one hazard, on some rows (n, 1, ·) at some effects (n, q), where its curves' parameters start at θ."""
    offsets = structure.causes[cause].shape.offsets
    if not offsets:
        return AddedTerms(at_start=np.zeros(len(effects)), slopes=np.empty((len(effects), 0)))
    blocks = [block for block in structure.blocks_of_curves(cause) if not _has_smooth(block)]
    entries = structure.table.entries_of(blocks)
    priors = [prior for block in blocks for prior in block.priors(look)]
    sds = np.concatenate([np.empty(0), *(np.ravel(prior.parameters["sigma"]) for prior in priors)])

    def added(move: Array) -> Array:
        moved = theta.copy()
        moved[entries] += move
        with np.errstate(all="ignore"):
            return np.sum(hazard_nodes_at(structure, cause, offsets, theta=moved, rows=rows, effects=effects), axis=0)

    at_start = added(np.zeros(len(entries)))
    moves = sds * np.random.default_rng(0).standard_normal((_DRAWS, len(entries)))
    changes = np.array([added(move) - at_start for move in moves])
    slopes = _slopes(lambda move: added(move) - at_start, sds, len(at_start))
    if np.isfinite(changes).all() and np.abs(moves @ slopes.T - changes).max() <= _LINEAR * np.abs(changes).max():
        names = tuple(variable.name for block in blocks for variable in block.variables if variable.labels)
        return AddedTerms(at_start, slopes, centre=theta[entries], variables=names)
    levels = np.nan_to_num(changes.mean(axis=1), nan=_MOST_DOUBT).clip(-_MOST_DOUBT, _MOST_DOUBT)
    return AddedTerms(at_start, slopes=np.empty((len(at_start), 0)), doubt=float(np.sqrt(np.mean(levels**2))))


def _has_smooth(block: Block) -> bool:
    return any(variable.role == "smooth" and variable.terms for variable in block.variables)


def _slopes(change: Callable[[Array], Array], steps: Array, rows: int) -> Array:
    """The change on each row for each unit of each parameter: (rows, parameters)."""
    by_parameter = [change(move) / step for move, step in zip(np.diag(steps), steps)]
    return np.column_stack([np.empty((rows, 0)), *by_parameter])
