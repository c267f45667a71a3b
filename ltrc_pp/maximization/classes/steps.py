"""Steps for a model with latent classes, from which the search and the relabelling are made.

Both rest on EM's M-step over the classes: maximizing with each subject's shares of them held. That takes any partition
of the subjects to parameters, whichever of those the formulas let differ between the classes.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import rough_curvature
from ltrc_pp.ascent.newton import Iterate, ascend, evaluate
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.design.layout import Batch
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective

_ROUND = 20  # quasi-Newton steps, after which the points and the curvature are renewed
_REACH = 2.0  # the longest step, in scaled units
_ROUNDS = 10
_ROUGH = 0.05  # standard errors from a maximum


class Climb(NamedTuple):
    """Where some steps have led."""

    x: Array
    value: float
    starts: int = 1  # that have met there


def with_open(objective: Objective, is_open: Array) -> Objective:
    """The likelihood in which only the marked classes (G,) exist. The others' own parameters then have no effect."""
    return _with(objective, "closed", np.resize(IMPOSSIBLE * ~is_open, len(objective.signed)))


def with_held(objective: Objective, shares: Array) -> Objective:
    """The expected complete-data log-likelihood under these shares (n, G). A chance of entry stays as it is."""
    return _with(objective, "held", np.append(shares, np.full(len(objective.signed) - shares.size, -1.0)))


def _with(objective: Objective, name: str, values: Array) -> Objective:
    def changed(batch: Batch) -> Batch:
        membership = batch.inputs.membership[0]._replace(**{name: values[batch.units]})
        return replace(batch, inputs=batch.inputs._replace(membership=(membership,)))

    return replace(objective, layout=replace(objective.layout, batches=tuple(map(changed, objective.layout.batches))))


def shares_at(objective: Objective, x: Array) -> Array:
    """The subjects' posterior chances of the classes: (n, G)."""
    return np.nan_to_num(adapted(objective, x).by_class(x)[0])


def climb(objective: Objective, x: Array, tolerance: float = _ROUGH) -> Climb:
    """Take rounds of quasi-Newton steps, until one ends early."""
    reached, has_ended = Climb(x, -np.inf), False
    for _ in range(_ROUNDS):
        objective = adapted(objective, x)
        if not (state := evaluate(objective, x)).value > reached.value:  # any gain was integration error
            break
        reached = Climb(x, state.value)
        if has_ended:
            break
        taken = _round(objective, state, _ROUND, tolerance)
        x, has_ended = taken[-1].x, len(taken) <= _ROUND // 2
    return reached


def few_steps(objective: Objective, x: Array, steps: int) -> Climb:
    """Take one short round."""
    objective = adapted(objective, x)
    last = _round(objective, evaluate(objective, x), steps, _ROUGH)[-1]
    return Climb(last.x, last.value)


def _round(objective: Objective, state: Iterate, steps: int, tolerance: float) -> list[Iterate]:
    """A state and those after it, with the outer product of the subjects' scores as the first curvature."""
    if not np.isfinite(state.value):
        return [state]
    curvature = rough_curvature(objective, state)
    # The parameters of classes that are closed have no scores, and must not set the floor for the others.
    spectrum = curvature.spectrum
    floor = 0.02 * np.median(spectrum[spectrum >= 1e-9 * spectrum[-1]])
    curvature = replace(curvature, stiffness=np.maximum(spectrum + floor, 1e-9))
    return [state, *islice(ascend(objective, state, curvature, tolerance, _REACH), steps)]


def class_scores(objective: Objective, x: Array) -> Array:
    """Each subject's derivatives in the scaled parameters, were they known to be in each class: (n, G, p)."""
    everywhere = with_held(adapted(objective, x), np.ones((len(objective.case), objective.layout.classes)))
    scores = replace(everywhere, case=np.ones(len(objective.case)), all_deaths=objective.deaths).scores(x)[0]
    scores[:, objective.scaling.structure.places.membership] = 0
    return np.nan_to_num(objective.layout.by_class(scores @ objective.scaling.matrix))
