"""The weight of each row of time, as a linear function of the jumps of Λ."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.design.inputs import Moments
from ltrc_pp.models.families import Tensor


def row_weights(jumps: Tensor, plan: Moments, nodes: int) -> Tensor:
    """The exact rows' jumps, then Σ λ_k·ℓ(t_k) for each node's Lagrange polynomial ℓ, then any fixed weights.

    A last zero is for padding.
    """
    term, moments = jumps[plan.source], []
    for _ in range(nodes):
        running = pt.concatenate([np.zeros(1), pt.cumsum(term)])
        moments.append(running[plan.last] - running[plan.first])
        term = term * plan.position
    # Pascal's triangle, a row at a time, moves the moments from the cell's origin to the piece's midpoint.
    rest, scale, local = pt.stack(moments), pt.ones_like(plan.zoom), []
    for _ in range(nodes):
        local.append(rest[0] * scale)
        rest, scale = rest[1:] - plan.centre * rest[:-1], scale * plan.zoom
    packed = pt.dot(pt.stack(local).T, plan.lagrange.T)
    return pt.concatenate([jumps[plan.direct], packed.ravel(), plan.fixed, np.zeros(1)])


def planned_row_weights(jumps: Tensor, plan: Moments) -> Tensor:
    """`row_weights` for a plan of arrays, with all that the jumps do not touch worked out: a graph of few nodes."""
    power = np.arange(len(plan.lagrange))
    shift = special.comb(power[:, None], power) * (-plan.centre[:, None, None]) ** np.tril(power[:, None] - power)
    to_nodes = plan.lagrange @ (shift * (plan.zoom[:, None] ** power)[:, :, None])
    terms = jumps[np.append(0, plan.source)][:, None] * np.vstack([0 * power, plan.position[:, None] ** power])
    running = pt.cumsum(terms, axis=0)
    packed = pt.as_tensor(to_nodes) @ (running[plan.last] - running[plan.first])[:, :, None]
    return pt.concatenate([jumps[plan.direct], packed.ravel(), np.append(plan.fixed, 0.0)])
