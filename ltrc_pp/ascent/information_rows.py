"""The parameters' rows of the observed information, with few passes over the subjects."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.effects_information import effects_information
from ltrc_pp.ascent.newton import GRADIENT_STEP, Iterate, information_times
from ltrc_pp.design.row_weights import jump_gradient
from ltrc_pp.differences import forward_jacobian
from ltrc_pp.integration.objective import LogLikelihood, Nudge, Objective
from ltrc_pp.models.scaling import Scaling


def information_rows(likelihood: LogLikelihood, state: Iterate, advance: Callable[[], None] = lambda: None) -> Array:
    """The rows of the observed information that belong to the scaled parameters: (p, p + K).

    The distribution of b takes one pass, and the time-fixed columns of a hazard or a marker take one between them.
    Each direction that is left takes a difference of two gradients.
    """
    scaling = likelihood.scaling
    size = scaling.size
    if likelihood.groups.is_integrated:  # those passes would hold the groups' effects still
        of_time_fixed = of_effects = np.empty((size, 0))
    else:
        entries = [entry for columns in likelihood.layout.time_fixed for entry in columns.entries]
        of_time_fixed = _moving_alone(scaling, entries)
        of_effects = _directions_of_effects(likelihood)
    covered = np.hstack([of_time_fixed, of_effects])
    remaining = linalg.null_space(covered.T) if covered.size else np.eye(size)
    directions = np.hstack([remaining, covered])

    # Each row is the information times one of those directions, in their order.
    rows = np.empty((remaining.shape[1], len(state.x)))
    for index, direction in enumerate(remaining.T):
        rows[index] = information_times(likelihood, state, np.pad(direction, (0, len(state.x) - size)))
        advance()
    if of_time_fixed.size:
        rows = np.vstack([rows, _time_fixed_rows(likelihood, state.x, of_time_fixed)])
    if of_effects.size:
        rows = np.vstack([rows, _effects_rows(likelihood, state.x, of_effects, directions, earlier_rows=rows)])
    advance()
    return np.linalg.solve(directions.T, rows)


def penalty_information(likelihood: LogLikelihood, x: Array, moves: Array) -> Array:
    """The information in any prior or penalty, which the subjects' scores lack, times k moves of θ: (k, θ)."""

    def gradient_at(theta: Array) -> Array:
        return likelihood.layout.penalized(theta)[1]

    return -forward_jacobian(gradient_at, likelihood.scaling.theta(x), step=GRADIENT_STEP, directions=moves.T).T


def _moving_alone(scaling: Scaling, entries: Sequence[int]) -> Array:
    """The directions in the scaled parameters that each move one of some entries of θ by its typical size."""
    count = len(scaling.sizes)
    directions = np.linalg.inv(scaling.matrix[:count, :count])[:, entries] * scaling.sizes[entries]
    return np.pad(directions, ((0, scaling.size - count), (0, 0)))


def _directions_of_effects(likelihood: LogLikelihood) -> Array:
    """Orthonormal directions for the mean and the covariance of b, if that is normal and there are no latent classes.

    A marker with time-fixed columns keeps its γ out, as all do if b depends on entry. Those terms may be nearly
    collinear with its other columns, which would magnify the difference between two ways of integrating.
    """
    scaling = likelihood.scaling
    structure = scaling.structure
    of_factor = np.eye(scaling.size)[:, len(scaling.sizes) :]
    has_other_values = structure.dimensions > structure.effects or (not structure.effects and structure.series)
    if not structure.distribution.is_normal or structure.classes > 1 or has_other_values:
        return np.empty((scaling.size, 0))
    if structure.entry.size:
        saves_passes = of_factor.shape[1] > structure.effects + 1
        return of_factor if saves_passes else np.empty((scaling.size, 0))
    shifted_entries = {columns.levers[0] for columns in likelihood.layout.time_fixed}
    free_entries: set[int] = set()
    for coefs in structure.places.coefs:
        if coefs.start not in shifted_entries:
            free_entries.update(range(coefs.start, coefs.stop))
    of_mean = _moving_alone(scaling, [entry for _, entry in structure.shared if entry in free_entries])
    return np.hstack([np.linalg.qr(of_mean).Q, of_factor])


def _effects_rows(
    likelihood: LogLikelihood, x: Array, of_effects: Array, directions: Array, earlier_rows: Array
) -> Array:
    """The information times the directions `of_effects`, which are the last of all `directions`.

    One pass gives it among those and with the log-jumps. By symmetry, the earlier rows hold the rest.
    """
    scaling = likelihood.scaling
    moves = scaling.matrix @ of_effects
    among_effects, by_jump = likelihood.total(effects_information, x, moves)
    among_effects += penalty_information(likelihood, x, moves) @ moves
    with_others = earlier_rows[:, : scaling.size] @ of_effects
    by_parameter = np.linalg.solve(directions.T, np.vstack([with_others, among_effects])).T
    return np.hstack([by_parameter, by_jump])


def _time_fixed_rows(likelihood: LogLikelihood, x: Array, directions: Array) -> Array:
    """The information times the directions of the time-fixed columns' coefficients."""
    scaling = likelihood.scaling
    moves = scaling.matrix @ directions
    (rows,) = likelihood.total(_time_fixed_rows_of_shard, x, moves)
    rows[:, : scaling.size] += penalty_information(likelihood, x, moves) @ scaling.matrix
    return rows


def _time_fixed_rows_of_shard(shard: Objective, x: Array, moves: Array) -> tuple[Array]:
    """The subjects' part of that, for moves of θ (θ, c) that come in the order of the columns.

    Such a coefficient merely shifts each subject's log-hazard, trajectory or mean of b, by their value of its column.
    So one difference of the subjects' scores, under a shift that is common to all, serves for all such columns.
    """
    scaling = shard.scaling
    layout = shard.layout
    jumps = shard.jumps(x)
    scores, by_weight = shard.scores(x)
    rows = []
    first_column = 0
    for columns in layout.time_fixed:
        shifts = columns.values * scaling.sizes[columns.entries]
        lever = columns.levers[0]
        is_hazard_level = lever >= len(scaling.sizes)
        if is_hazard_level:
            # A hazard's columns are centred through its level, which then moves with their coefficients.
            shifts = shifts + moves[lever, first_column : first_column + len(columns.entries)]
            step = GRADIENT_STEP
        else:
            step = GRADIENT_STEP * scaling.sizes[lever]
        first_column += len(columns.entries)

        shifted_scores, shifted_by_weight = shard.scores(x, Nudge(columns.levers, step * columns.unit_shift))
        shifts_in_steps = shifts[layout.subject].T / step  # (c, units)
        by_parameter = shifts_in_steps @ (scores - shifted_scores) @ scaling.matrix
        fall_by_weight = by_weight - shifted_by_weight
        by_jump = [
            jumps * jump_gradient(layout.source, jumps, of_column[shard.owners] * fall_by_weight)
            for of_column in shifts_in_steps
        ]
        rows.append(np.hstack([by_parameter, by_jump]))
    return (np.vstack(rows),)
