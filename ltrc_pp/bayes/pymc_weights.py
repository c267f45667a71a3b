"""The weights of the rows of time, for jumps that are a tensor."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import WeightPlan
from ltrc_pp.design.ties import TiedJumps
from ltrc_pp.graph.operations import Tensor


def by_time(ties: TiedJumps, values: Tensor) -> Tensor:
    """The sum of some values over the jumps at each distinct time: `TiedJumps.by_time`, for a tensor."""
    if not ties.has_ties:
        return values
    return pt.inc_subtensor(pt.zeros(ties.times)[ties.time], values)


def planned_row_weights(jumps: Tensor, plan: WeightPlan) -> Tensor:
    """`design.row_weights`, with all that the jumps do not touch worked out: a graph of few nodes."""
    if plan.ties.has_ties:
        whole = by_time(plan.ties, jumps)
        correction_for_tied = by_time(plan.ties, jumps * (plan.ties.risk_share - 1))
        jumps = pt.concatenate([whole, correction_for_tied])
    parts = [jumps[plan.direct]]
    if len(plan.source):
        parts.append(_node_weights(jumps, plan).ravel())
    parts.append(np.append(plan.fixed, 0.0))
    return pt.concatenate(parts)


def _node_weights(jumps: Tensor, plan: WeightPlan) -> Tensor:
    """The weights of the nodes that stand for each run of jumps: Σ jump × the node's Lagrange polynomial.

    That is linear in the run's moments Σ jump × position^k, which are differences of running sums.
    """
    powers = np.arange(len(plan.lagrange))
    # The first row is zero, so that the running sums start from nothing.
    position_powers = np.vstack([np.zeros_like(powers), plan.position[:, None] ** powers])
    running_sums = pt.cumsum(jumps[np.append(0, plan.source)][:, None] * position_powers, axis=0)
    moments = running_sums[plan.last] - running_sums[plan.first]
    return pt.as_tensor(_moments_to_nodes(plan, powers)) @ moments[:, :, None]


def _moments_to_nodes(plan: WeightPlan, powers: Array) -> Array:
    """For each run, the matrix that takes its moments to its nodes' weights.

    The binomial theorem gives the moments of zoom·(position − centre), in which the Lagrange polynomials are written.
    """
    exponents = np.tril(powers[:, None] - powers)
    centring = special.comb(powers[:, None], powers) * (-plan.centre[:, None, None]) ** exponents
    zooming = plan.zoom[:, None] ** powers
    return plan.lagrange @ (centring * zooming[:, :, None])
