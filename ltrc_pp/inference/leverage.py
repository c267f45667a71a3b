"""The sandwich's correction for few clusters, and its degrees of freedom; see "Few clusters" in methods.md.

A fit is drawn towards each independent unit by that unit's leverage L, its share of the information, so the unit's
score at the estimates is too small. Bell and McCaffrey (2002) multiply it by (I − L)^−1/2, and take the degrees of
freedom of a t interval from Satterthwaite's approximation. Both are worked out along k directions of x in which the
whole information is the identity: the parameters, and the level of each step baseline.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ltrc_pp.arrays import TINY, Array, group_totals, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.rows import Grid
from ltrc_pp.differences import forward_difference
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.scores import subject_scores, unit_scores
from ltrc_pp.integration.expansion import expanded_at
from ltrc_pp.maximization.estimate import Maximum

# A unit with more leverage hardly shows its own variance, which is then taken from the model (Fay and Graubard, 2001).
MOST_LEVERAGE = 0.75
# If no unit has this share of any parameter's information, the correction would be under half a percent.
NEGLIGIBLE_SHARE = 0.01
MOST_UNITS = 1000  # whose leverage is kept; the others have less than one part in so many
MOST_LEVELS = 30  # strata with a direction of their own, each of which takes a pass over the subjects
_STEP = 1e-4  # in standard errors, for differences of the scores
_LEAST_INFORMATION = 1e-3  # that a level's direction is taken to have, where about 1 is expected


@dataclass(frozen=True)
class Leverage:
    """The leverage of the m units who have the most, by its eigenvalues and eigenvectors."""

    directions: Array  # (len(x), k)
    units: Array  # (m,)
    unit_count: int  # all of them
    shares: Array  # (m, k) the eigenvalues
    axes: Array  # (m, k, k)
    scores: Array  # (m, k) along the directions
    variances: Array  # (m,) what the model takes a score's variance to be, over its information

    @property
    def missing_scores(self) -> Array:
        """What the correction adds to each unit's scores: (m, k)."""
        return np.einsum("mik,mk,mjk,mj->mi", self.axes, self._stretch - 1, self.axes, self.scores, optimize=True)

    @property
    def unseen_variance(self) -> Array:
        """The model's variance of the scores where a unit's leverage is too great to be corrected for: (k, k)."""
        unseen = self.variances[:, None] * self.shares * (1 - (1 - self.shares) * self._stretch**2)
        return np.einsum("mik,mk,mjk->ij", self.axes, unseen, self.axes, optimize=True)

    def degrees_of_freedom(self, slopes: Array) -> float:
        """Satterthwaite's, for the variance of an estimate with these derivatives (k,) along the directions."""
        along_axes = slopes @ self.axes
        by_unit = self.variances * np.sum(self.shares * along_axes**2, axis=1)
        pulls = np.einsum("mik,mk->mi", self.axes, self.shares * self._stretch * along_axes)
        pulls *= np.sqrt(self.variances)[:, None]
        between_units = np.sum((pulls.T @ pulls) ** 2) - np.sum(np.sum(pulls**2, axis=1) ** 2)
        total = by_unit.sum()
        if not total > 0:
            return self.unit_count - 1.0
        if len(self.units) < self.unit_count:
            total = max(total, np.median(self.variances) * slopes @ slopes)
        return float(np.clip(total**2 / (np.sum(by_unit**2) + between_units), 1, self.unit_count - 1))

    @property
    def _stretch(self) -> Array:
        """The eigenvalues of (I − L)^−1/2."""
        return (1 - np.minimum(self.shares, MOST_LEVERAGE)) ** -0.5


def leverage_of(maximum: Maximum, information: Information, is_confined: Array) -> Leverage:
    """Measure each unit's leverage, by differences of its scores.

    The `information` is that of the objective, whose case weights have a mean of 1. `is_confined` marks the jumps of
    strata within one unit, which are not moved.
    """
    cohort = maximum.study.cohort
    size = len(information.covariance)
    of_parameters = np.vstack([information.root, information.response @ information.root])
    levels = _levels(maximum.study.jumps, maximum.reached.deaths, ~is_confined)
    of_levels = np.pad(levels, ((size, 0), (0, 0)))
    directions = np.hstack([of_parameters, of_levels])
    units = _influential_units(maximum, of_parameters @ information.root.T)
    scores_at = partial(_scores_at, maximum, directions)
    scores = scores_at(maximum.x)

    count = directions.shape[1]
    by_unit = np.zeros((len(units), count, count))
    whole = np.ones(count)  # the information of all units along each direction
    if len(units):
        for column, direction in enumerate(directions.T):
            unit_information = -forward_difference(scores_at, maximum.x, direction, step=_STEP, value=scores)
            by_unit[:, column] = unit_information[units]
            if column >= size:  # a level's length is only known roughly until here
                whole[column] = max(unit_information[:, column].sum(), _LEAST_INFORMATION)
    lengths = np.sqrt(whole)
    by_unit = np.nan_to_num(by_unit + by_unit.transpose(0, 2, 1)) / (2 * np.outer(lengths, lengths))
    shares, axes = np.linalg.eigh(by_unit)
    return Leverage(
        directions=directions / lengths,
        units=units,
        unit_count=len(np.unique(cohort.independent[cohort.weights > 0])),
        shares=np.clip(shares, 0, 1),
        axes=axes,
        scores=scores[units] / lengths,
        variances=_score_variances(cohort)[units],
    )


def _scores_at(maximum: Maximum, directions: Array, x: Array) -> Array:
    """The units' scores at an x near the maximum. Those of groups are only right where their expansion was measured."""
    moved = replace(maximum, reached=expanded_at(maximum.likelihood, x), x=x)
    return unit_scores(moved, directions)


def _levels(jumps: Grid, deaths: Array, is_moved: Array) -> Array:
    """Moves of some log-jumps (K, ·) that each raise one baseline by about a standard error."""
    _, baseline = np.unique(pairs(jumps.cause, jumps.stratum), return_inverse=True)
    if baseline.max(initial=0) >= MOST_LEVELS:
        _, baseline = np.unique(jumps.cause, return_inverse=True)
    events = np.bincount(baseline, np.where(is_moved, deaths, 0.0))
    with_events = np.flatnonzero(events)
    is_raised = is_moved[:, None] & (baseline[:, None] == with_events)
    return np.where(is_raised, 1 / np.sqrt(events[with_events]), 0.0)


def _influential_units(maximum: Maximum, moves: Array) -> Array:
    """The units with the largest shares of the subjects' squared influences along some moves, if any is large."""
    cohort = maximum.study.cohort
    count = cohort.independent.max() + 1
    if count <= 1 / NEGLIGIBLE_SHARE:
        return np.arange(count)
    squares = group_totals(cohort.independent, subject_scores(maximum, moves) ** 2)
    shares = np.max(squares / np.maximum(squares.sum(axis=0), TINY), axis=1, initial=0)
    if not shares.max() > NEGLIGIBLE_SHARE:
        return np.empty(0, int)
    return np.argsort(-shares, kind="stable")[:MOST_UNITS]


def _score_variances(cohort: Cohort) -> Array:
    """For each unit, the variance of its score over its information, if the model is right."""
    people = cohort.weight_type.people(cohort.weights)
    case = cohort.weights / cohort.weights.mean()
    squares = np.bincount(cohort.independent, case**2 / np.where(people > 0, people, 1))
    return squares / np.maximum(np.bincount(cohort.independent, case), TINY)
