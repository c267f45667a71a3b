"""Draws from each subject's posterior of random effects."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule

CANDIDATES = 24  # at each step, the current value among them
_DF = 5  # of the Student-t proposal, whose tails are heavier than any posterior's
WARM_UP = 3  # further steps before the first draw


class DrawnEffects(NamedTuple):
    """A draw of each subject's latent class and random effects."""

    units: Array  # (n,) the subject of the augmented cohort that stands for each
    effects: Array  # (n·G, q) b in every class


def draw_effects(objective: Objective, xs: Iterable[Array], rng: np.random.Generator) -> Iterator[DrawnEffects]:
    """Yield a draw from the posterior at each x in turn.

    Each step picks b, by importance weight, among the current value and fresh candidates. That is a Markov chain with
    the exact posterior as its target (iterated sampling-importance-resampling), and it seldom stays put.
    """
    classes = objective.layout.classes
    subjects = len(objective.case)
    first_units = np.arange(subjects) * classes
    state = np.zeros(objective.points.centre.shape)
    steps = 1 + WARM_UP
    for x in xs:
        for _ in range(steps):
            state, effects = _step(objective, x, state, rng)
        steps = 1
        units = first_units
        if classes > 1:
            chances, _ = objective.by_class(x)
            units = first_units + draw_classes(chances, rng)
        yield DrawnEffects(units, effects[: subjects * classes])


def draw_classes(chances: Array, rng: np.random.Generator) -> Array:
    """One class for each row of chances (n, G). A single class takes no random number."""
    if chances.shape[1] == 1:
        return np.zeros(len(chances), int)
    return inverse_cdf(chances, rng.random((len(chances), 1)))


def inverse_cdf(chances: Array, uniform: Array) -> Array:
    """The column that a uniform draw (n, 1) picks in each row of chances."""
    is_passed = np.cumsum(chances, axis=1)[:, :-1] < uniform
    return np.count_nonzero(is_passed, axis=1)


def draw_candidates(units: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """One step's random numbers: Student-t nodes (units, q, candidates), and the uniform (units, 1) that picks one."""
    nodes = rng.standard_normal((units, size, CANDIDATES))
    nodes /= np.sqrt(rng.chisquare(_DF, (units, 1, CANDIDATES)) / _DF)
    return nodes, rng.random((units, 1))


def importance_rule(nodes: Array) -> Rule:
    """The candidates as a rule. That integrates against the normal density, so each weight is it over the t density."""
    squares = np.sum(nodes * nodes, axis=1)
    return Rule(nodes, log_weights=(_DF + nodes.shape[1]) / 2 * np.log1p(squares / _DF) - squares / 2)


def _step(objective: Objective, x: Array, state: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """One step of the chain: each unit's new state, which is a node for its points, and the b that it stands for."""
    units, size = state.shape
    nodes, uniform = draw_candidates(units, size, rng)
    nodes[:, :, 0] = state

    def pick(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, _: Array) -> tuple[Array, Array]:
        chosen = inverse_cdf(mass, uniform[batch.units])
        chosen_points = points[np.arange(len(chosen)), :, chosen]
        return nodes[batch.units, :, chosen], np.einsum("nkj,nj->nk", frame, chosen_points)

    candidates = replace(objective, points=replace(objective.points, rule=importance_rule(nodes)))
    states, effects = zip(*candidates.posteriors_given_class(x, pick))
    return in_order(candidates.slices, states), in_order(candidates.slices, effects)
