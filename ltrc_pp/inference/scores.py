"""The derivatives of each subject's, or each independent unit's, log-likelihood at the estimates."""

from functools import partial

import numpy as np

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.differences import central_jacobian
from ltrc_pp.integration.expansion import tilt_moves
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.parallel.threads import one_blas_thread

_STEP = 1e-5  # the largest change of an entry of x, in a difference of what the groups add


def unit_scores(maximum: Maximum, moves: Array) -> Array:
    """The same as `subject_scores` for each independent unit, with any groups' effects integrated out."""
    likelihood = maximum.likelihood
    cohort = maximum.study.cohort
    cells = likelihood.cells
    scores = subject_scores(maximum, moves)
    if cells is None or not likelihood.groups.is_integrated:
        return cohort.cluster_totals(scores)
    laplace = likelihood.groups.as_laplace(cells.design)

    # Each subject's part in the tilt is a second difference of their scores in their groups' effects.
    shifts, to_tilt = tilt_moves(cells, laplace.by_cell(likelihood.scaling, maximum.theta))
    second_differences = np.zeros_like(scores)
    for shift in shifts:
        for signed_shift in (shift, -shift):
            by_shard = likelihood.on_shards(_shifted_scores, maximum.x, moves, kept=likelihood.dealt(signed_shift))
            second_differences += likelihood.joined(by_shard) - scores
    of_subjects = group_totals(cohort.independent, scores + to_tilt * second_differences)

    added = partial(laplace.added_by_effect, likelihood.scaling)
    steps = _STEP / np.maximum(np.abs(moves).max(axis=0), 1e-100)
    by_effect = central_jacobian(added, maximum.x, step=steps, directions=moves.T)
    of_groups = group_totals(cells.by_group(cohort.independent), by_effect)
    return of_subjects + of_groups


def subject_scores(maximum: Maximum, moves: Array) -> Array:
    """Each subject's weighted derivative along each column of `moves`, which are directions in x."""
    likelihood = maximum.likelihood
    return likelihood.joined(likelihood.on_shards(_scores, maximum.x, moves))


def _scores(shard: Objective, x: Array, moves: Array) -> Array:
    return _shifted_scores(shard, shift=0.0, x=x, moves=moves)


def _shifted_scores(shard: Objective, shift: Array | float, x: Array, moves: Array) -> Array:
    """One shard's scores, with the effects of each subject's groups moved by a `shift`."""
    scaling = shard.scaling
    source = shard.layout.source
    jumps = shard.jumps(x)
    parameter_moves, jump_moves = np.split(moves, [scaling.size])
    with one_blas_thread():
        by_theta, by_row = shard.scores_with_groups(shard.theta(x), jumps, shift)
        scores = by_theta[:, : scaling.structure.size] @ (scaling.matrix @ parameter_moves)

        # A move of the jumps changes the rows' weights, and the jump at the subject's event.
        without_jumps = row_weights(source, 0 * jumps)
        for column, move in enumerate(jump_moves.T):
            change = (row_weights(source, jumps * move) - without_jumps) * by_row
            scores[:, column] += np.bincount(shard.owners, change, minlength=len(shard.signed))
        at_events = np.transpose([shard.case * shard.over_events(move) for move in jump_moves.T])
    return shard.subject_totals(scores) + at_events
