"""Steps for a model with latent classes, from which the search and the relabelling are made.

Both rest on EM's M-step over the classes: maximizing with each subject's shares of them held. That takes any partition
of the subjects to parameters, whichever of those the formulas let differ between the classes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import rough_curvature, with_ridge
from ltrc_pp.ascent.newton import Curvature, Iterate
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.rounds import REACH, ROUND_STEPS, RoughAscentSettings, RoundLimits, ascend_roughly

# How near a maximum the steps get, in standard errors.
_TOLERANCE = 0.05
# The most rounds of a climb.
_ROUNDS = 9
# A round that converges in up to so many steps is its last.
_LAST_ROUND_STEPS = 9
# An eigenvalue of the scores' products counts as zero below this share of the largest.
_NO_SCORE = 1e-9
# The share that marks a unit whose classes are not held.
_NOT_HELD = -1.0


class Climb(NamedTuple):
    """Where some steps have led."""

    x: Array
    value: float
    starts: int = 1  # that have met there


def with_open(objective: Objective, is_open: Array) -> Objective:
    """The likelihood in which only the marked classes (G,) exist. The others' parameters then have no effect."""
    by_class = np.where(is_open, 0.0, IMPOSSIBLE)
    return _with_membership(objective, closed=np.resize(by_class, len(objective.signed)))


def with_held(objective: Objective, shares: Array) -> Objective:
    """The expected complete-data log-likelihood under these shares (n, G). A chance of entry stays as it is."""
    of_denominators = np.full(len(objective.signed) - shares.size, _NOT_HELD)
    return _with_membership(objective, held=np.append(shares, of_denominators))


def _with_membership(objective: Objective, **by_unit: Array) -> Objective:
    """With other values, one for each unit, in some fields of every batch's membership."""
    batches = []
    for batch in objective.layout.batches:
        fields = {name: values[batch.units] for name, values in by_unit.items()}
        membership = batch.inputs.membership[0]._replace(**fields)
        batches.append(replace(batch, inputs=batch.inputs._replace(membership=(membership,))))
    return replace(objective, layout=replace(objective.layout, batches=tuple(batches)))


def shares_at(objective: Objective, x: Array) -> Array:
    """The subjects' posterior chances of the classes: (n, G)."""
    shares, _ = adapted(objective, x).by_class(x)
    return np.nan_to_num(shares)


def climb(objective: Objective, x: Array, tolerance: float = _TOLERANCE) -> Climb:
    """Go to the maximum that x leads to. Its value is taken with points that are placed there."""
    settings = RoughAscentSettings(
        limits=RoundLimits(tolerance, steps=ROUND_STEPS, longest_step=REACH),
        rounds=_ROUNDS,
        curvature=_curvature_of_open_classes,
        last_round_steps=_LAST_ROUND_STEPS,
        checks_last_round=True,
    )
    reached = ascend_roughly(objective, x, settings)
    return Climb(reached.x, reached.value)


def few_steps(objective: Objective, x: Array, steps: int) -> Climb:
    """Take one short round."""
    limits = RoundLimits(_TOLERANCE, steps=steps, longest_step=REACH)
    reached = ascend_roughly(objective, x, RoughAscentSettings(limits, rounds=1, curvature=_curvature_of_open_classes))
    return Climb(reached.x, reached.value)


def _curvature_of_open_classes(objective: Objective, state: Iterate) -> Curvature:
    """The rough curvature. The parameters of closed classes have no scores, and must not set its ridge."""
    curvature = rough_curvature(objective, state.x)
    spectrum = curvature.spectrum
    with_scores = spectrum[spectrum >= _NO_SCORE * spectrum[-1]]
    return replace(curvature, stiffness=with_ridge(spectrum, typical=np.median(with_scores)))


def class_scores(objective: Objective, x: Array) -> Array:
    """Each subject's derivatives in the scaled parameters, were they known to be in each class: (n, G, p)."""
    subjects = len(objective.case)
    in_every_class = with_held(adapted(objective, x), np.ones((subjects, objective.layout.classes)))
    unweighted = replace(in_every_class, case=np.ones(subjects), all_deaths=objective.deaths)
    scores, _ = unweighted.scores(x)
    scores[:, objective.scaling.structure.places.membership] = 0
    return np.nan_to_num(objective.layout.by_class(scores @ objective.scaling.matrix))
