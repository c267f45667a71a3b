"""The weights of the rows of time, for jumps that are a tensor."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.design.inputs import WeightPlan
from ltrc_pp.graph.operations import Tensor


def planned_row_weights(jumps: Tensor, plan: WeightPlan) -> Tensor:
    """`design.row_weights`, with all that the jumps do not touch worked out: a graph of few nodes."""
    if not len(plan.source):
        return pt.concatenate([jumps[plan.direct], np.append(plan.fixed, 0.0)])
    power = np.arange(len(plan.lagrange))
    shift = special.comb(power[:, None], power) * (-plan.centre[:, None, None]) ** np.tril(power[:, None] - power)
    to_nodes = plan.lagrange @ (shift * (plan.zoom[:, None] ** power)[:, :, None])
    terms = jumps[np.append(0, plan.source)][:, None] * np.vstack([0 * power, plan.position[:, None] ** power])
    running = pt.cumsum(terms, axis=0)
    packed = pt.as_tensor(to_nodes) @ (running[plan.last] - running[plan.first])[:, :, None]
    return pt.concatenate([jumps[plan.direct], packed.ravel(), np.append(plan.fixed, 0.0)])
