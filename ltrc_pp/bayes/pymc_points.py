"""The points at which the PyMC model integrates over b, and a cheap sum of a hazard at a product rule's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Approximation
from ltrc_pp.design.layout import Batch
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import Points
from ltrc_pp.integration.rules import Rule
from ltrc_pp.models.trajectory import Effects, Predictor, hazard_sum


class Quadrature(NamedTuple):
    """A batch's points, where an EM fit has placed them."""

    approximation: Approximation | tuple[()]
    points: Array  # (n, 1 + q, Q)
    log_weights: Array  # (n, Q)
    hazard_sum: Callable[..., Tensor]  # the cheapest way to sum a hazard at them


class ProductPoints(NamedTuple):
    """A product rule's points, as sums of a node along its first direction and a node along all the others."""

    first: Array  # (n, 1 + q, A)
    others: Array  # (n, 1 + q, B) whose first row is zero, so that a linear function's level counts once
    pairs: Array  # (Q,) each point's place among the A·B sums


def quadrature_of(objective: Objective, batch: Batch) -> Quadrature:
    """Take a batch's points from an objective."""
    grid = grid_of(objective.points, batch.units)
    approximation = objective.approximation(batch)
    points, log_weights = objective.points.at(batch.units)
    cheapest_sum = hazard_sum if grid is None else partial(hazard_sum_on, grid)
    return Quadrature(approximation, points, log_weights, cheapest_sum)


def grid_of(points: Points, units: Array) -> ProductPoints | None:
    """Some units' points as an A × B grid. None if they are no grid, or if A + B is over half of their number."""
    nodes = points.rule.nodes
    if nodes.ndim > 2 or len(nodes) < 2:
        return None
    is_first = np.arange(len(nodes))[:, None] == 0
    first_nodes, row = np.unique(np.where(is_first, nodes, 0.0), axis=1, return_inverse=True)
    other_nodes, column = np.unique(np.where(is_first, 0.0, nodes), axis=1, return_inverse=True)
    if first_nodes.shape[1] + other_nodes.shape[1] > len(points) / 2:
        return None

    def placed(nodes: Array) -> Array:
        """Where each unit's points would be under a rule with these nodes."""
        rule = Rule(nodes, np.zeros(nodes.shape[1]))
        return replace(points, rule=rule).at(units)[0]

    centre = placed(np.zeros((len(nodes), 1)))
    pairs = row.ravel() * other_nodes.shape[1] + column.ravel()
    return ProductPoints(first=placed(first_nodes), others=placed(other_nodes) - centre, pairs=pairs)


def hazard_sum_on(grid: ProductPoints, weights: Tensor, predictor: Predictor, effects: Effects) -> Tensor:
    """`hazard_sum`. If η is linear in b, exp(η) is a product of two factors, so a row takes A + B exponentials."""
    if predictor.curved:
        return hazard_sum(weights, predictor, effects)

    def factor_at(points: Array) -> Tensor:
        return pt.exp(predictor.at(effects._replace(points=pt.as_tensor(points))))

    weighted_first = weights[:, :, None] * factor_at(grid.first)  # (n, R, A)
    sums = weighted_first.transpose(0, 2, 1) @ factor_at(grid.others)  # (n, A, B)
    return sums.reshape((len(grid.first), -1))[:, grid.pairs]
