"""The derivatives of each subject's, or each independent unit's, log-likelihood at the estimates."""

from functools import partial

import numpy as np

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.integration.expansion import tilt_moves
from ltrc_pp.integration.laplace import Laplace
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.parallel.threads import one_blas_thread


def unit_scores(maximum: Maximum, moves: Array) -> Array:
    """The same as `subject_scores` for each independent unit, with any groups' effects integrated out."""
    likelihood, x, cohort = maximum.likelihood, maximum.x, maximum.study.cohort
    scores, groups, cells = subject_scores(maximum, moves), likelihood.groups, likelihood.cells
    if cells is None or not isinstance(groups, Laplace):
        return cohort.cluster_totals(scores)
    (shifts, factor), bend = tilt_moves(cells, groups.by_cell(likelihood.scaling, maximum.theta)), 0.0
    for shift in (side * each for each in shifts for side in (1, -1)):
        bend += likelihood.joined(likelihood.each(_moved_scores, x, moves, kept=likelihood.dealt(shift))) - scores
    terms, steps = partial(groups.own_terms, likelihood.scaling), 1e-5 / np.maximum(np.abs(moves).max(axis=0), 1e-100)
    own = np.transpose([(terms(x + move) - terms(x - move)) for move in (moves * steps).T]) / (2 * steps)
    return group_totals(cohort.independent, scores + factor * bend) + group_totals(
        cells.by_group(cohort.independent), own
    )


def subject_scores(maximum: Maximum, moves: Array) -> Array:
    """Each subject's weighted derivative along each column of `moves`, which are directions in x."""
    return maximum.likelihood.joined(maximum.likelihood.each(_scores, maximum.x, moves))


def _scores(objective: Objective, x: Array, moves: Array) -> Array:
    return _moved_scores(objective, 0.0, x, moves)


def _moved_scores(objective: Objective, shift: Array | float, x: Array, moves: Array) -> Array:
    """With the effects of each subject's groups moved by a `shift`."""
    layout, jumps, count, size = objective.layout, objective.jumps(x), len(objective.signed), objective.scaling.size
    with one_blas_thread():
        scores, upstream = objective.own_scores(objective.theta(x), jumps, shift)
        scores = scores[:, : objective.scaling.structure.size] @ (objective.scaling.matrix @ moves[:size])
        fixed = row_weights(layout.source, 0 * jumps)
        # A move of the jumps changes the rows' weights, and the jump at the subject's own event.
        for column, move in enumerate(moves[size:].T):
            change = (row_weights(layout.source, jumps * move) - fixed) * upstream
            scores[:, column] += np.bincount(objective.owners, change, count)
        at_events = np.transpose([objective.case * objective.over_events(move) for move in moves[size:].T])
    return objective.subject_totals(scores) + at_events
