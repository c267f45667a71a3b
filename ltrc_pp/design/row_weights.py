"""The weight of each row of time, as a linear function of the jumps of Λ, and that function's transpose."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import WeightPlan


def row_weights(plan: WeightPlan, jumps: Array) -> Array:
    """The exact rows' jumps, then Σ λ_k·ℓ(t_k) for each node's Lagrange polynomial ℓ, then any fixed weights.

    A last zero is for padding.
    """
    nodes, running = len(plan.lagrange), np.zeros(len(plan.source) + 1)
    exposures = plan.ties.exposures(jumps)
    term, moments = exposures[plan.source], np.empty((nodes, len(plan.first)))
    for power in range(nodes):
        np.cumsum(term, out=running[1:])
        moments[power], term = running[plan.last] - running[plan.first], term * plan.position
    # Pascal's triangle, a row at a time, moves the moments from the cell's origin to the piece's midpoint.
    for power in range(1, nodes):
        moments[power:] = (moments[power:] - plan.centre * moments[power - 1 : -1]) * plan.zoom
    return np.concatenate([exposures[plan.direct], (moments.T @ plan.lagrange.T).ravel(), plan.fixed, [0.0]])


def jump_gradient(plan: WeightPlan, jumps: Array, upstream: Array) -> Array:
    """Turn derivatives in the rows' weights into derivatives in the jumps."""
    if not len(jumps):
        return jumps
    nodes, exact, length = len(plan.lagrange), len(plan.direct), len(plan.source) + 1
    moments = plan.lagrange.T @ upstream[exact : plan.first_fixed].reshape(-1, nodes).T
    for power in reversed(range(1, nodes)):
        moments[power:] *= plan.zoom
        moments[power - 1 : -1] -= plan.centre * moments[power:]
    by_term = np.zeros(length - 1)
    for own in moments[::-1]:
        changes = np.bincount(plan.first, own, length) - np.bincount(plan.last, own, length)
        by_term = by_term * plan.position + np.cumsum(changes[:-1])
    count = 2 * plan.ties.times
    by_exposure = np.bincount(plan.direct, upstream[:exact], count) + np.bincount(plan.source, by_term, count)
    return plan.ties.by_jump(by_exposure)
