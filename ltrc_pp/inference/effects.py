"""Draws from each subject's posterior of random effects."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule

_CANDIDATES = 24
_DF = 5  # of the Student-t proposal, whose tails are heavier than any posterior's
_WARM_UP = 3


class DrawnEffects(NamedTuple):
    """A draw of each subject's latent class and random effects."""

    units: Array  # (n,) the subject of the augmented cohort that stands for each
    effects: Array  # (n·G, q) b in every class


def draw_effects(objective: Objective, xs: Iterable[Array], rng: np.random.Generator) -> Iterator[DrawnEffects]:
    """Yield a draw from the posterior at each x in turn.

    Each step picks b, by importance weight, among the current value and fresh candidates. That is a Markov chain with
    the exact posterior as its target (iterated sampling-importance-resampling), and it seldom stays put.
    """
    state, cold, classes = np.zeros(objective.points.centre.shape), True, objective.layout.classes
    first = np.arange(len(objective.case)) * classes
    for x in xs:
        for _ in range(1 + _WARM_UP * cold):
            state, effects = _step(objective, x, state, rng)
        cold, drawn = False, draw_classes(objective.by_class(x)[0], rng) if classes > 1 else 0
        yield DrawnEffects(first + drawn, effects[: len(first) * classes])


def draw_classes(chances: Array, rng: np.random.Generator) -> Array:
    """One class for each row of chances (n, G). A single class takes no random number."""
    if chances.shape[1] == 1:
        return np.zeros(len(chances), int)
    return np.sum(np.cumsum(chances, axis=1)[:, :-1] < rng.random((len(chances), 1)), axis=1)


def _step(objective: Objective, x: Array, state: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    units, size = state.shape
    nodes = rng.standard_normal((units, size, _CANDIDATES))
    nodes /= np.sqrt(rng.chisquare(_DF, (units, 1, _CANDIDATES)) / _DF)
    nodes[:, :, 0], luck = state, rng.random((units, 1))
    squares = np.sum(nodes * nodes, axis=1)
    proposal = Rule(nodes, (_DF + size) / 2 * np.log1p(squares / _DF) - squares / 2)

    def pick(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, _: Array) -> tuple[Array, Array]:
        chosen = np.minimum(np.sum(np.cumsum(mass, axis=1) < luck[batch.units], axis=1), _CANDIDATES - 1)
        own = points[np.arange(len(chosen)), :, chosen]
        return nodes[batch.units, :, chosen], np.einsum("nkj,nj->nk", frame, own)

    candidates = replace(objective, points=replace(objective.points, rule=proposal))
    by_slice = candidates.posteriors_given_class(x, pick)
    picked, effects = (in_order(candidates.slices, pieces) for pieces in zip(*by_slice))
    return picked, effects
