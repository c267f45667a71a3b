"""Steps for a model with latent classes, from which the search and the relabelling are made.

Both rest on EM's M-step over the classes: maximizing with each subject's shares of them held. That takes any partition
of the subjects to parameters, whichever of those the formulas let differ between the classes.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.design.layout import Batch
from ltrc_pp.em.curvature import rough_curvature
from ltrc_pp.em.newton import Iterate, ascend, evaluate
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective

_ROUND = 20  # quasi-Newton steps, after which the points and the curvature are renewed
_REACH = 2.0  # the longest step, in scaled units
LONGEST = 200  # steps
ROUGH = 0.05  # standard errors from a maximum


class Climb(NamedTuple):
    """Where some steps have led."""

    x: Array
    value: float
    has_ended: bool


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


def climb(objective: Objective, x: Array, steps: int, tolerance: float = ROUGH) -> Climb:
    """Take up to so many quasi-Newton steps, from the outer product of the subjects' scores."""
    reached, has_ended = Climb(x, -np.inf, False), False
    while True:
        objective = adapted(objective, x)
        state = evaluate(objective, x)
        if not state.value > reached.value:  # what the last round gained, if anything, was integration error
            return reached._replace(has_ended=True)
        reached = Climb(x, state.value, has_ended)
        if has_ended or steps <= 0:
            return reached
        taken = _round(objective, state, min(steps, _ROUND), tolerance)
        x, has_ended, steps = taken[-1].x, len(taken) <= min(steps, _ROUND) // 2, steps - _ROUND


def _round(objective: Objective, state: Iterate, steps: int, tolerance: float) -> list[Iterate]:
    curvature = rough_curvature(objective, state)
    # The parameters of classes that are closed have no scores, and must not set the floor for the others.
    spectrum = curvature.spectrum
    floor = 0.02 * np.median(spectrum[spectrum >= 1e-9 * spectrum[-1]])
    curvature = replace(curvature, stiffness=np.maximum(spectrum + floor, 1e-9))
    return [state, *islice(ascend(objective, state, curvature, tolerance, _REACH), steps)]


def fitted_to(objective: Objective, x: Array, shares: Array, steps: int, tolerance: float = ROUGH) -> Array:
    """The x that suits these shares (n, G), or as near to it as so many steps get."""
    return climb(with_held(objective, shares), x, steps, tolerance).x


def class_scores(objective: Objective, x: Array) -> Array:
    """Each subject's derivatives in the scaled parameters, were they known to be in each class: (n, G, p)."""
    everywhere = with_held(adapted(objective, x), np.ones((len(objective.case), objective.layout.classes)))
    scores = replace(everywhere, case=np.ones(len(objective.case)), all_deaths=objective.deaths).scores(x)[0]
    scores[:, objective.scaling.structure.places.membership] = 0
    return np.nan_to_num(objective.layout.by_class(scores @ objective.scaling.matrix))
