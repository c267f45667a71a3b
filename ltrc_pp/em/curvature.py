"""Second derivatives of the log-likelihood: rough ones from one pass over the subjects, and exact ones."""

from collections.abc import Callable

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.em.newton import Curvature, JumpBlock, State, bend_along, evaluate, measure_curvature
from ltrc_pp.em.objective import Likelihood, Objective, jump_gradient
from ltrc_pp.em.rules import ladder

FEW = 12  # up to this many parameters, exact second derivatives cost less than the steps that rough ones would add
_ROUGH_POINTS = 60
_STEP = 1e-6


def rough_curvature(objective: Likelihood, state: State, directions: Array | None = None) -> Curvature:
    """The outer product of the subjects' scores, along the scaled parameters or along some `directions` in θ."""
    directions = objective.scaling.matrix if directions is None else directions
    squares, total = objective.total(_score_products, state.x, directions)
    centred = squares - np.outer(total, total) / objective.case.sum()
    spectrum, vectors = np.linalg.eigh(centred + _prior_bend(objective, state, directions) @ directions)
    size, deaths = len(spectrum), objective.deaths
    # The scores vanish along a direction in which Σ is becoming singular, but the true curvature does not.
    stiffness = np.maximum(spectrum + 0.02 * np.median(spectrum), 1e-9)
    block = JumpBlock(np.maximum(deaths, 1e-3), *np.empty((2, 0, len(deaths))))
    return Curvature(spectrum, vectors, stiffness, np.zeros((size, len(deaths))), block)


def _score_products(shard: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    scores = np.nan_to_num(shard.subject_totals(shard.scores(x)[0] @ directions))
    return scores.T / np.where(shard.case > 0, shard.case, np.inf) @ scores, scores.sum(axis=0)


def exact_curvature(objective: Likelihood, state: State) -> Curvature:
    """The curvature for Newton steps, which needs fewer points than the gradient does."""
    rules = ladder(objective.scaling.structure)
    coarse = [rule for rule in rules if len(rule) <= max(_ROUGH_POINTS, len(objective.rule) // 16)] or rules[:1]
    if len(coarse[-1]) < len(objective.rule) / 2:
        objective = objective.with_rule(coarse[-1])
        own = evaluate(objective, state.x)
    else:
        own = state
    rows = np.nan_to_num(information_rows(objective, own), nan=0.0, posinf=0.0, neginf=0.0)
    return measure_curvature(objective, own, objective.deaths, objective.layout.cause, rows, state.gradient)


def information_rows(objective: Likelihood, state: State, advance: Callable[[], None] = lambda: None) -> Array:
    """The rows of the observed information that belong to the scaled parameters: (p, p + K).

    Each is a difference of two gradients, except that all steady columns of a hazard or a marker share one.
    """
    scaling, groups = objective.scaling, objective.layout.steady
    count, directions = len(scaling.sizes), np.eye(scaling.size)
    rows = np.empty((scaling.size, len(state.x)))
    for index in sorted(set(range(scaling.size)) - {entry for group in groups for entry in group.entries}):
        rows[index] = bend_along(objective, state, np.eye(1, len(state.x), index)[0])
        advance()
    if not groups:
        return rows
    entries = np.concatenate([group.entries for group in groups])
    directions[:count, entries] = np.linalg.inv(scaling.matrix[:count, :count])[:, entries] * scaling.sizes[entries]
    rows[entries] = objective.total(_steady_rows, state.x, directions)[0]
    rows[entries, : scaling.size] += (
        _prior_bend(objective, state, scaling.matrix @ directions[:, entries]) @ scaling.matrix
    )
    advance()
    return np.linalg.solve(directions.T, rows)


def _steady_rows(shard: Objective, x: Array, directions: Array) -> tuple[Array]:
    """The information along the steady columns' directions."""
    scaling, (scores, upstream), jumps, rows = shard.scaling, shard.scores(x), shard.jumps(x), []
    for shift, entries, values in shard.layout.steady:
        step = _STEP * (1.0 if (is_level := shift >= len(scaling.sizes)) else scaling.sizes[shift])
        moved, moved_upstream = shard.scores(x, step * np.eye(1, scaling.structure.size, shift)[0])
        # A hazard's columns are centred through its level, which then moves with their coefficients.
        shifts = values * scaling.sizes[entries] + is_level * scaling.matrix[shift] @ directions[:, entries]
        shifts, change = shifts[shard.layout.subject].T / step, upstream - moved_upstream
        by_jump = [jumps * jump_gradient(shard.layout.source, jumps, own[shard.owners] * change) for own in shifts]
        rows.append(np.hstack([shifts @ (scores - moved) @ scaling.matrix, by_jump]))
    return (np.vstack(rows),)


def _prior_bend(objective: Likelihood, state: State, directions: Array) -> Array:
    """The information in a prior or a penalty, which the subjects' scores lack, times k directions in θ: (k, θ)."""
    layout, theta = objective.layout, objective.scaling.theta(state.x)
    slopes = [layout.penalized(theta + _STEP * direction)[1] for direction in directions.T]
    return (layout.penalized(theta)[1] - np.reshape(slopes, directions.T.shape)) / _STEP
