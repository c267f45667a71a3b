"""The weight of each row of time, as a linear function of the jumps of Λ, and that function's transpose."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import WeightPlan


def row_weights(plan: WeightPlan, jumps: Array) -> Array:
    """The exact rows' jumps, then Σ λ_k·ℓ(t_k) for each node's Lagrange polynomial ℓ, then any fixed weights.

    A last zero is for padding.
    """
    return weights_of_exposures(plan, plan.ties.exposures(jumps))


def weights_of_exposures(plan: WeightPlan, exposures: Array) -> Array:
    """The same from the jumps' `exposures`, which may have a first axis of draws."""
    draws = exposures.shape[:-1]
    of_exact_rows = exposures.take(plan.direct, axis=-1)
    of_nodes = np.moveaxis(_moments(plan, exposures), 0, -1) @ plan.lagrange.T
    fixed = np.broadcast_to(plan.fixed, (*draws, len(plan.fixed)))
    return np.concatenate([of_exact_rows, of_nodes.reshape(*draws, -1), fixed, np.zeros((*draws, 1))], axis=-1)


def _moments(plan: WeightPlan, exposures: Array) -> Array:
    """Σ λ_k·s_kᵖ over each piece, where s is time scaled to run from −1 to 1 across it: (powers, …, pieces)."""
    draws = exposures.shape[:-1]
    node_count = len(plan.lagrange)
    moments = np.empty((node_count, *draws, len(plan.first)))
    running_sum = np.zeros((*draws, len(plan.source) + 1))
    terms = exposures.take(plan.source, axis=-1)
    for power in range(node_count):
        np.cumsum(terms, axis=-1, out=running_sum[..., 1:])
        moments[power] = running_sum.take(plan.last, axis=-1) - running_sum.take(plan.first, axis=-1)
        terms = terms * plan.position
    # Pascal's triangle, a row at a time, moves the moments from the cell's origin to the piece's midpoint.
    for power in range(1, node_count):
        moments[power:] = (moments[power:] - plan.centre * moments[power - 1 : -1]) * plan.zoom
    return moments


def jump_gradient(plan: WeightPlan, jumps: Array, upstream: Array) -> Array:
    """Turn derivatives in the rows' weights into derivatives in the jumps, by the steps of `row_weights` in reverse."""
    if not len(jumps):
        return jumps
    node_count = len(plan.lagrange)
    exact_count = len(plan.direct)
    by_exact_row = upstream[:exact_count]
    by_node = upstream[exact_count : plan.first_fixed].reshape(-1, node_count)

    by_moment = plan.lagrange.T @ by_node.T
    for power in reversed(range(1, node_count)):
        by_moment[power:] *= plan.zoom
        by_moment[power - 1 : -1] -= plan.centre * by_moment[power:]

    # A term counts in each piece that has started and not yet ended. Horner's rule adds up the powers.
    term_count = len(plan.source)
    by_term = np.zeros(term_count)
    for by_piece in by_moment[::-1]:
        starting = np.bincount(plan.first, by_piece, minlength=term_count + 1)
        ending = np.bincount(plan.last, by_piece, minlength=term_count + 1)
        by_term = by_term * plan.position + np.cumsum((starting - ending)[:-1])

    exposure_count = 2 * plan.ties.times
    through_exact_rows = np.bincount(plan.direct, by_exact_row, minlength=exposure_count)
    through_terms = np.bincount(plan.source, by_term, minlength=exposure_count)
    return plan.ties.by_jump(through_exact_rows + through_terms)
