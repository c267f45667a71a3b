"""The weights of the rows of time, for jumps that are a tensor."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.design.inputs import WeightPlan
from ltrc_pp.design.ties import TiedJumps
from ltrc_pp.graph.operations import Tensor


def by_time(ties: TiedJumps, values: Tensor) -> Tensor:
    """`TiedJumps.by_time`, for a tensor."""
    if not ties.has_ties:
        return values
    return pt.inc_subtensor(pt.zeros(ties.times)[ties.time], values)


def planned_row_weights(jumps: Tensor, plan: WeightPlan) -> Tensor:
    """`design.row_weights`, with all that the jumps do not touch worked out: a graph of few nodes."""
    if plan.ties.has_ties:
        jumps = pt.concatenate([by_time(plan.ties, jumps), by_time(plan.ties, jumps * (plan.ties.risk_share - 1))])
    if not len(plan.source):
        return pt.concatenate([jumps[plan.direct], np.append(plan.fixed, 0.0)])
    power = np.arange(len(plan.lagrange))
    shift = special.comb(power[:, None], power) * (-plan.centre[:, None, None]) ** np.tril(power[:, None] - power)
    to_nodes = plan.lagrange @ (shift * (plan.zoom[:, None] ** power)[:, :, None])
    terms = jumps[np.append(0, plan.source)][:, None] * np.vstack([0 * power, plan.position[:, None] ** power])
    running = pt.cumsum(terms, axis=0)
    packed = pt.as_tensor(to_nodes) @ (running[plan.last] - running[plan.first])[:, :, None]
    return pt.concatenate([jumps[plan.direct], packed.ravel(), np.append(plan.fixed, 0.0)])
