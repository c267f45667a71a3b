"""Draws from each subject's posterior of random effects."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule

_CANDIDATES = 24
_DF = 5  # of the Student-t proposal, whose tails are heavier than any posterior's
_WARM_UP = 3


def draw_effects(objective: Objective, xs: Iterable[Array], rng: np.random.Generator) -> Iterator[Array]:
    """Yield b (n, q), drawn from its posterior at each x in turn.

    Each step picks, by importance weight, among the current value and fresh candidates. That is a Markov chain with
    the exact posterior as its target (iterated sampling-importance-resampling), and it seldom stays put.
    """
    state, cold = np.zeros(objective.points.centre.shape), True
    for x in xs:
        for _ in range(1 + _WARM_UP * cold):
            state, effects = _step(objective, x, state, rng)
        cold = False
        yield effects[: len(objective.case)]


def _step(objective: Objective, x: Array, state: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    units, size = state.shape
    nodes = rng.standard_normal((units, size, _CANDIDATES))
    nodes /= np.sqrt(rng.chisquare(_DF, (units, 1, _CANDIDATES)) / _DF)
    nodes[:, :, 0], luck = state, rng.random((units, 1))
    squares = np.sum(nodes * nodes, axis=1)
    proposal = Rule(nodes, (_DF + size) / 2 * np.log1p(squares / _DF) - squares / 2)

    def pick(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> tuple[Array, Array]:
        chosen = np.minimum(np.sum(np.cumsum(mass, axis=1) < luck[batch.units], axis=1), _CANDIDATES - 1)
        own = points[np.arange(len(chosen)), :, chosen]
        return nodes[batch.units, :, chosen], np.einsum("nkj,nj->nk", frame, own)

    candidates = replace(objective, points=replace(objective.points, rule=proposal))
    picked, effects = (in_order(candidates.slices, pieces) for pieces in zip(*candidates.posteriors(x, pick)))
    return picked, effects
