"""Second derivatives of the log-likelihood: rough ones from one pass over the subjects, and exact ones."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.effects_information import effects_information
from ltrc_pp.ascent.newton import Curvature, Iterate, JumpBlock, evaluate, information_times, measure_curvature
from ltrc_pp.design.row_weights import jump_gradient
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.rules import ladder
from ltrc_pp.models.scaling import Scaling

FEW = 12  # up to this many parameters, exact second derivatives cost less than the steps that rough ones would add
_ROUGH_POINTS = 60
_STEP = 1e-6


def rough_curvature(objective: LogLikelihood, state: Iterate, directions: Array | None = None) -> Curvature:
    """The outer product of the subjects' scores, along the scaled parameters or along some `directions` in θ."""
    directions = objective.scaling.matrix if directions is None else directions
    squares, total = objective.total(_score_products, state.x, directions)
    centred = squares - np.outer(total, total) / objective.case.sum()
    spectrum, vectors = np.linalg.eigh(centred + _penalty_information(objective, state, directions) @ directions)
    size, deaths = len(spectrum), objective.deaths
    # The scores vanish along a direction in which Σ is becoming singular, but the true curvature does not.
    stiffness = np.maximum(spectrum + 0.02 * np.median(spectrum), 1e-9)
    block = JumpBlock(np.maximum(deaths, 1e-3), *np.empty((2, 0, len(deaths))))
    return Curvature(spectrum, vectors, stiffness, np.zeros((size, len(deaths))), block)


def _score_products(shard: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    scores = np.nan_to_num(shard.subject_totals(shard.scores(x)[0] @ directions))
    return scores.T / np.where(shard.case > 0, shard.case, np.inf) @ scores, scores.sum(axis=0)


def exact_curvature(objective: LogLikelihood, state: Iterate) -> Curvature:
    """The curvature for Newton steps, which needs fewer points than the gradient does."""
    rules = ladder(objective.scaling.structure)
    coarse = [rule for rule in rules if len(rule) <= max(_ROUGH_POINTS, len(objective.rule) // 16)] or rules[:1]
    if len(coarse[-1]) <= len(objective.rule) / 2:
        objective = objective.with_rule(coarse[-1])
        own = evaluate(objective, state.x)
    else:
        own = state
    rows = np.nan_to_num(information_rows(objective, own), nan=0.0, posinf=0.0, neginf=0.0)
    return measure_curvature(objective, own, objective.deaths, objective.layout.cause, rows, state.gradient)


def information_rows(objective: LogLikelihood, state: Iterate, advance: Callable[[], None] = lambda: None) -> Array:
    """The rows of the observed information that belong to the scaled parameters: (p, p + K).

    The distribution of b takes one pass, and the time-fixed columns of a hazard or a marker take one between them.
    Each direction that is left takes a difference of two gradients.
    """
    scaling, size = objective.scaling, objective.scaling.size
    fixed_entries = [entry for group in objective.layout.time_fixed for entry in group.entries]
    fixed, effects = _moving_alone(scaling, fixed_entries), _of_effects(objective)
    if objective.groups.is_integrated:  # those passes hold the groups' effects still
        fixed, effects = fixed[:, :0], effects[:, :0]
    rest = linalg.null_space(np.hstack([fixed, effects]).T) if fixed.size + effects.size else np.eye(size)
    rows = np.empty((0, len(state.x)))
    for direction in rest.T:
        rows = np.vstack([rows, information_times(objective, state, np.pad(direction, (0, len(state.x) - size)))])
        advance()
    if fixed.size:
        own = objective.total(_time_fixed_rows, state.x, scaling.matrix @ fixed)[0]
        own[:, :size] += _penalty_information(objective, state, scaling.matrix @ fixed) @ scaling.matrix
        rows = np.vstack([rows, own])
    directions = np.hstack([rest, fixed, effects])
    if effects.size:
        moves = scaling.matrix @ effects
        among, by_jump = objective.total(effects_information, state.x, moves)
        among += _penalty_information(objective, state, moves) @ moves
        own = np.linalg.solve(directions.T, np.vstack([rows[:, :size] @ effects, among])).T
        rows = np.vstack([rows, np.hstack([own, by_jump])])
    advance()
    return np.linalg.solve(directions.T, rows)


def _moving_alone(scaling: Scaling, entries: Sequence[int]) -> Array:
    """The directions in the scaled parameters that each move one of some entries of θ by its own size."""
    count = len(scaling.sizes)
    directions = np.linalg.inv(scaling.matrix[:count, :count])[:, entries] * scaling.sizes[entries]
    return np.pad(directions, ((0, scaling.size - count), (0, 0)))


def _of_effects(objective: LogLikelihood) -> Array:
    """Orthonormal directions for the mean and the covariance of b, if that is one normal distribution for all.

    A marker with time-fixed columns keeps its γ out. Those may be nearly collinear with its other columns, which would
    magnify the difference between two ways of integrating.
    """
    scaling, structure = objective.scaling, objective.scaling.structure
    if not structure.distribution.is_normal or structure.classes > 1 or structure.entry.size:
        return np.empty((scaling.size, 0))
    taken = {group.shift for group in objective.layout.time_fixed}
    free = {entry for own in structure.places.coefs if own.start not in taken for entry in range(own.start, own.stop)}
    means = _moving_alone(scaling, [entry for _, entry in structure.shared if entry in free])
    return np.hstack([np.linalg.qr(means)[0], np.eye(scaling.size)[:, len(scaling.sizes) :]])


def _time_fixed_rows(shard: Objective, x: Array, directions: Array) -> tuple[Array]:
    """The information along the time-fixed columns' directions in θ, which come in the order of the columns."""
    remaining = iter(directions.T)
    scaling, (scores, upstream), jumps, rows = shard.scaling, shard.scores(x), shard.jumps(x), []
    for shift, entries, values in shard.layout.time_fixed:
        step = _STEP * (1.0 if (is_level := shift >= len(scaling.sizes)) else scaling.sizes[shift])
        moved, moved_upstream = shard.scores(x, step * np.eye(1, scaling.structure.size, shift)[0])
        # A hazard's columns are centred through its level, which then moves with their coefficients.
        centring = [is_level * own[shift] for own in islice(remaining, len(entries))]
        shifts = values * scaling.sizes[entries] + centring
        shifts, change = shifts[shard.layout.subject].T / step, upstream - moved_upstream
        by_jump = [jumps * jump_gradient(shard.layout.source, jumps, own[shard.owners] * change) for own in shifts]
        rows.append(np.hstack([shifts @ (scores - moved) @ scaling.matrix, by_jump]))
    return (np.vstack(rows),)


def _penalty_information(objective: LogLikelihood, state: Iterate, directions: Array) -> Array:
    """The information in a prior or a penalty, which the subjects' scores lack, times k directions in θ: (k, θ)."""
    layout, theta = objective.layout, objective.scaling.theta(state.x)
    gradients = [layout.penalized(theta + _STEP * direction)[1] for direction in directions.T]
    return (layout.penalized(theta)[1] - np.reshape(gradients, directions.T.shape)) / _STEP
