"""Draws of the parameters and the random effects, side by side, so that one call of a kernel takes many of them.

Each pair of a draw and a subject is then a unit with a θ of its own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.groups import effects_at
from ltrc_pp.design.inputs import WeightPlan
from ltrc_pp.design.row_weights import weights_of_exposures
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points
from ltrc_pp.prediction.arithmetic import joined, slices_of

# Rows of time, over all pairs of a draw and a subject, that are computed in one call.
_ROWS_AT_ONCE = 30_000


class DrawnParameters:
    """D draws of x, for the subjects of an augmented cohort."""

    def __init__(self, fitted: FittedModel, cohort: Cohort, xs: Sequence[Array]) -> None:
        self.fitted = fitted
        self.xs = xs
        size = fitted.structure.size
        with_groups = [fitted.theta_at(x) for x in xs]
        self.thetas = np.array([theta[:size] for theta in with_groups])  # (D, size)
        places = fitted.design.groups.places(cohort.memberships, len(cohort))
        self._group_effects = np.zeros((len(xs), *places.shape))  # (D, n, m) those of each subject's own groups
        if places.size:
            self._group_effects[:] = [effects_at(theta[size:], places) for theta in with_groups]

    def __len__(self) -> int:
        return len(self.xs)

    def of_pairs(self, draw: Array, subject: Array) -> Array:
        """θ and then the effects of the subject's groups, for some pairs of a draw and a subject: (size + m, pairs)."""
        return np.hstack([self.thetas[draw], self._group_effects[draw, subject]]).T

    def likelihood_weights(self, plan: WeightPlan) -> Array:
        """Some rows' weights in the likelihood: (D, ·)."""
        return _weights(plan, self._log_jumps)

    def predictive_weights(self, plan: WeightPlan) -> Array:
        """Some rows' weights in a prediction: (D, ·)."""
        return _weights(plan, self._log_jumps + np.log(self.fitted.competing))

    @cached_property
    def _log_jumps(self) -> Array:
        return np.array([self.fitted.centred_log_jumps(x) for x in self.xs])


def _weights(plan: WeightPlan, log_jumps: Array) -> Array:
    with np.errstate(all="ignore"):
        exposures = np.array([plan.ties.exposures(jumps) for jumps in np.exp(log_jumps)])
        return weights_of_exposures(plan, exposures)


class Pairs(NamedTuple):
    """Some pairs of a draw and a subject, as the units of a kernel."""

    draw: Array
    subject: Array
    theta: Array  # (size + m, pairs)
    effects: tuple[Array, Array]  # b, as a frame and one point


class Draws(NamedTuple):
    """D draws of the parameters, each with one of every subject's latent class and random effects."""

    parameters: DrawnParameters
    units: Array  # (D, n) the subject of the augmented cohort that stands for each
    effects: Array  # (D, n·G, q) b in every class

    def computed(self, function: Callable[[Pairs], Array], subjects: Array, rows: int) -> Array:
        """A function (pairs, ·) at every draw for some subjects, each of whom has so many rows: (D, subjects, ·)."""
        count = len(self.parameters)
        every_draw = np.repeat(np.arange(count), len(subjects))
        every_subject = np.tile(subjects, count)
        parts = []
        for chosen in slices_of(len(every_draw), most=_ROWS_AT_ONCE // rows):
            draw = every_draw[chosen]
            subject = every_subject[chosen]
            theta = self.parameters.of_pairs(draw, subject)
            parts.append(function(Pairs(draw, subject, theta, as_points(self.effects[draw, subject]))))
        return joined(parts, axis=0).reshape(count, len(subjects), -1)
