"""The chain of `draw_effects` along the draws of x, with many of its steps in one call if the subjects are few.

A step depends on the one before it only through one of its candidates, and so mostly picks the same whatever that is.
All steps are therefore taken at once from a guess of their starts. Those whose start then turns out to be another are
taken again, until none is left. With the same random numbers, the result is that of taking the steps in turn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.layout import Batch
from ltrc_pp.inference.effects import CANDIDATES, WARM_UP, draw_candidates, draw_effects, importance_rule, inverse_cdf
from ltrc_pp.integration.objective import Objective
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.draws import DrawnParameters, Draws
from ltrc_pp.prediction.request import Request

# Steps are taken at once up to so many rows, over all units. Above it, the repeats cost more than the calls would.
_FEW_ROWS = 600
# A unit costs as much as so many rows, besides its own.
_ROWS_PER_UNIT = 20
# Rows × points in one call.
_CELLS_AT_ONCE = 300_000


class _Steps(NamedTuple):
    """The random numbers of S steps, which lead to D draws."""

    draw: Array  # (S,) the x at which each is taken
    nodes: Array  # (S, units, q, candidates)
    uniform: Array  # (S, units, 1) picks among the candidates
    class_uniform: Array  # (D, n, 1) picks among the latent classes


def posterior_draws(
    request: Request, objective: Objective, xs: Sequence[Array], rng: np.random.Generator, at_once: int
) -> Iterator[Draws]:
    """Yield a draw from each subject's posterior at each x, for so many xs at once."""
    cohort = request.cohort.augmented
    sets = (DrawnParameters(request.fitted, cohort, xs[chosen]) for chosen in slices_of(len(xs), most=at_once))
    rows = sum(len(batch.units) * (batch.rows + _ROWS_PER_UNIT) for batch in objective.layout.batches)
    if rows > _FEW_ROWS:
        in_turn = draw_effects(objective, xs, rng)
        for parameters in sets:
            units, effects = zip(*islice(in_turn, len(parameters)))
            yield Draws(parameters, np.array(units), np.array(effects))
        return

    state = np.zeros(objective.points.centre.shape)
    warm_up = WARM_UP
    for parameters in sets:
        steps = _draw_steps(objective, len(parameters), warm_up, rng)
        state, draws = _take_steps(objective, parameters, steps, state)
        warm_up = 0
        yield draws


def _draw_steps(objective: Objective, count: int, warm_up: int, rng: np.random.Generator) -> _Steps:
    """The random numbers of so many draws after a warm-up, in the order in which `draw_effects` takes them."""
    units, size = objective.points.centre.shape
    by_step = [draw_candidates(units, size, rng) for _ in range(warm_up)]
    class_uniform = np.zeros((count, len(objective.case), 1))
    for draw in range(count):
        by_step.append(draw_candidates(units, size, rng))
        if objective.layout.classes > 1:
            rng.random(out=class_uniform[draw])
    nodes, uniform = zip(*by_step)
    draw_of_step = np.maximum(np.arange(-warm_up, count), 0)
    return _Steps(draw_of_step, np.array(nodes), np.array(uniform), class_uniform)


def _take_steps(objective: Objective, parameters: DrawnParameters, steps: _Steps, start: Array) -> tuple[Array, Draws]:
    """The units' state after some steps (units, q), and the draws that those have given."""
    count = len(parameters)
    classes = objective.layout.classes
    weights = parameters.likelihood_weights(objective.layout.source)
    state = np.empty(start.shape)
    effects = np.empty((count, *start.shape))
    chances = np.ones((count, len(start)))
    for batch in objective.layout.batches:
        posteriors = _Posteriors(objective, batch, parameters, weights)
        state[batch.units], by_step = posteriors.walk(steps, start[batch.units])
        effects[:, batch.units] = by_step[-count:]
        if classes > 1:
            chances[:, batch.units] = posteriors.class_chances()
    drawn_classes = inverse_cdf(chances.reshape(-1, classes), steps.class_uniform.reshape(-1, 1))
    units = np.arange(len(objective.case)) * classes + drawn_classes.reshape(count, -1)
    return state, Draws(parameters, units, effects)


class _Posteriors:
    """The posteriors of one batch's n units under any of D draws. A subject's G units always go together."""

    def __init__(self, objective: Objective, batch: Batch, parameters: DrawnParameters, weights: Array) -> None:
        self.objective = objective
        self.batch = batch
        self.parameters = parameters
        self.weights = weights  # (D, ·) of the rows

    def walk(self, steps: _Steps, start: Array) -> tuple[Array, Array]:
        """The state after the last step (n, q), and b after each (S, n, q)."""
        units = self.batch.units
        classes = self.batch.classes
        states = np.tile(start, (1 + len(steps.draw), 1, 1))  # before each step, and after the last
        effects = np.empty(states[1:].shape)
        is_due = np.ones((len(steps.draw), len(units)), bool)
        while is_due.any():
            due_step, due_place = np.nonzero(is_due)
            earlier_states = states.copy()
            for chosen in self._slices(len(due_step), points=CANDIDATES):
                step = due_step[chosen]
                place = due_place[chosen]
                nodes = steps.nodes[step, units[place]]
                nodes[:, :, 0] = earlier_states[step, place]
                uniform = steps.uniform[step, units[place]]
                states[step + 1, place], effects[step, place] = self._picked(steps.draw[step], place, nodes, uniform)
            has_new_start = (states != earlier_states)[:-1].any(axis=2)
            of_subject = has_new_start.reshape(len(steps.draw), -1, classes).any(axis=2)
            is_due = np.repeat(of_subject, classes, axis=1)
        return states[-1], effects

    def class_chances(self) -> Array:
        """The posterior chance of each unit's class: (D, n)."""
        units = self.batch.units
        draw, place = np.divmod(np.arange(len(self.parameters) * len(units)), len(units))
        chances = np.empty(len(draw))
        for chosen in self._slices(len(draw), points=len(self.objective.points)):
            points, log_weights = self.objective.points.at(units[place[chosen]])
            _, _, _, chances[chosen] = self._posterior(draw[chosen], place[chosen], points, log_weights)
        return chances.reshape(-1, len(units))

    def _picked(self, draw: Array, place: Array, nodes: Array, uniform: Array) -> tuple[Array, Array]:
        """For some pairs of a draw and a unit, the candidate that is picked, and the b that it stands for."""
        units = self.batch.units[place]
        placed = self.objective.points
        candidates = replace(
            placed,
            centre=placed.centre[units],
            spread=placed.spread[units],
            log_volume=placed.log_volume[units],
            rule=importance_rule(nodes),
        )
        pair = np.arange(len(units))
        points, log_weights = candidates.at(pair)
        _, frame, mass, _ = self._posterior(draw, place, points, log_weights)
        with np.errstate(all="ignore"):
            chosen = inverse_cdf(mass, uniform)
            return nodes[pair, :, chosen], np.einsum("nkj,nj->nk", frame, points[pair, :, chosen])

    def _posterior(self, draw: Array, place: Array, points: Array, log_weights: Array) -> list[Array]:
        """The `posterior` kernel's results for some pairs of a draw and a unit."""
        objective = self.objective
        batch = self.batch
        theta = self.parameters.of_pairs(draw, batch.units[place])
        weights = tuple(self.weights[draw[:, None], slots[place]] for slots in batch.slots)
        data = (take(batch.inputs, place), weights, take(objective.approximation(batch), place))
        return objective.kernels.by_unit.posterior(theta, objective.layout.bases, *data, points, log_weights)

    def _slices(self, pairs: int, points: int) -> list[slice]:
        classes = self.batch.classes
        subjects = _CELLS_AT_ONCE // (classes * points * (self.batch.rows + _ROWS_PER_UNIT))
        return slices_of(pairs, most=classes * max(subjects, 1))
