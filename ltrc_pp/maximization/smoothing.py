"""Estimating the weights of all smooth terms and penalized baselines at once.

Each penalty is read as a normal prior. The weights maximize the marginal likelihood, with all parameters integrated out
by Laplace's method. That is done for the quadratic which the optimizer has already measured, so it costs no pass over
the subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import Curvature
from ltrc_pp.design.penalties import Smoothness, Weighting
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.maximization.converge import Ascent
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study

UNSMOOTHED = "the smoothness of a penalized spline did not settle"
MOST_UPDATES, _WHOLE_UPDATES = 20, 4
_TURN = 0.05  # the product of two opposite changes in a log-weight that counts as turning back
_SETTLED = 0.02  # in effective coefficients
_SLIGHT = 0.3  # a change in those that leaves the data's curvature as it was
_STRAIGHT = 0.01  # penalized effective coefficients, at which a stronger penalty would change nothing
_FACTORS = np.exp(np.linspace(-10, 10, 2001))  # by which one update may change a weight
_ALL_FACTORS = np.exp(np.linspace(-25, 15, 801))  # over which intervals are averaged
# Intervals leave out the weights that give more penalized coefficients than 1 + 10 × the estimate's. Those hardly count
# for a curve that bends, but the shapes that they let in would swamp the error of one that is straight.
_SPARE_DF = 1.0
_MOST_DF_RATIO = 10.0
_SWEEPS = 30
_LITTLE, _FARTHEST = 0.05, 3.0  # information beside the prior's, and the standard errors that such a shape may show


class SplineShapes(NamedTuple):
    """The independent shapes of one spline, with all else profiled out. Each has a prior variance of 1."""

    information: Array  # (r,) of the data
    score: Array  # (r,) at zero
    axes: Array  # (r, r)

    def evidence(self, factors: Array) -> Array:
        """The log marginal likelihood, up to a constant, if the weight is multiplied by each factor."""
        precision = self.information + factors[:, None]
        return np.sum(self.score**2 / precision - np.log(precision / factors[:, None]), axis=1) / 2

    def df(self, factors: Array) -> Array:
        """The effective number of penalized coefficients under each."""
        return np.sum(self.information / (self.information + factors[:, None]), axis=1)

    def best_factor(self) -> float:
        """The one of greatest evidence, short of those that all give a straight line."""
        df = self.df(_FACTORS)
        if df[0] < _STRAIGHT / 100:  # the data say nothing of it
            return 1.0
        return float(_FACTORS[np.argmax(np.where(df >= min(_STRAIGHT, df[0]), self.evidence(_FACTORS), -np.inf))])

    def added_covariance(self) -> Array:
        """How far other weights would move the estimates, under a flat prior on the SD that a weight stands for."""
        most_df = _SPARE_DF + _MOST_DF_RATIO * self.df(np.ones(1))
        factors = _ALL_FACTORS[self.df(_ALL_FACTORS) <= most_df]
        chances = special.softmax(self.evidence(factors) - np.log(factors) / 2)
        changes = 1 / (self.information + factors[:, None]) - 1 / (self.information + 1)
        moves = changes * self.score @ self.axes.T
        return moves.T * chances @ moves


@dataclass(frozen=True)
class Splines:
    """The log-likelihood as a quadratic in z, the penalized coefficients over their prior SDs."""

    rows: Array  # (r, p) how z moves with the scaled parameters
    owner: Array  # (r,) the penalty that each entry belongs to
    information: Array  # (r, r) of the data, with all else profiled out
    score: Array  # (r,) at z = 0

    def modes(self, index: int, factors: Array) -> SplineShapes:
        """One spline's, if the others' weights are multiplied by these factors."""
        own, others = self.owner == index, self.owner != index
        cross = self.information[np.ix_(others, own)]
        rest = self.information[np.ix_(others, others)] + np.diag(factors[self.owner[others]])
        follow = np.linalg.solve(rest, cross)
        spectrum, axes = np.linalg.eigh(self.information[np.ix_(own, own)] - cross.T @ follow)
        score = (self.score[own] - self.score[others] @ follow) @ axes
        # Where the data say little, the log-likelihood may happen to be flat or convex, but it does not rise for ever.
        return SplineShapes(np.maximum(spectrum, np.minimum((score / _FARTHEST) ** 2, _LITTLE)), score, axes)

    def df(self, factors: Array) -> Array:
        """Each spline's effective number of penalized coefficients."""
        precision = self.information + np.diag(factors[self.owner])
        return np.bincount(self.owner, np.diag(np.linalg.solve(precision, self.information))).clip(0)

    def best_factors(self) -> Array:
        """What to multiply each weight by: the best for one given the others, in turn, until none changes."""
        factors = np.ones(self.owner[-1] + 1)
        for _ in range(_SWEEPS):
            before = factors.copy()
            for index in range(len(factors)):
                factors[index] = self.modes(index, factors).best_factor()
            if np.array_equal(factors, before):
                break
        return factors


def splines_at(penalties: Sequence[Smoothness], scaling: Scaling, peak: Array, covariance: Array) -> Splines:
    """From the scaled parameters at which the penalized quadratic peaks, and their covariance."""
    roots = [np.sqrt(each.smoothing) * each.root_in(len(scaling.origin)) for each in penalties]
    root, owner = np.vstack(roots), np.repeat(np.arange(len(roots)), list(map(len, roots)))
    rows = root @ scaling.matrix
    spectrum, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    precision = axes / np.clip(spectrum, 1e-14, 1) @ axes.T
    return Splines(rows, owner, precision - np.eye(len(rows)), precision @ root @ scaling.theta(peak))


def added_covariance(splines: Splines, covariance: Array) -> Array:
    """What the scaled parameters' covariance gains by each weight's not being known."""
    added, factors = np.zeros_like(covariance), np.ones(splines.owner[-1] + 1)
    for index in range(len(factors)):
        rows = splines.rows[splines.owner == index]
        follow = np.linalg.solve(rows @ covariance @ rows.T, rows @ covariance)
        added += follow.T @ splines.modes(index, factors).added_covariance() @ follow
    return added


class Update(NamedTuple):
    """A study with its weights as an ascent suggests them, and where to go on from."""

    study: Study
    objective: LogLikelihood  # the ascent's own, if the weights have settled
    x: Array
    curvature: Curvature | None


def next_share(tried: Sequence[Study]) -> float:
    """How much of the way the next update goes, after the weights of these studies.

    Where two maxima are about as high, each one's quadratic may point to the other. So after a few whole updates the
    share is a half, and once a weight has turned back it is halved at each update.
    """
    if len(tried) <= _WHOLE_UPDATES:
        return 1.0
    moves = np.diff(np.log([[each.smoothing for each in study.smoothness] for study in tried[_WHOLE_UPDATES:]]), axis=0)
    turned = np.any(moves[1:] * moves[:-1] < -_TURN, axis=1)
    return float(0.5 ** (1 + np.logical_or.accumulate(turned).sum()))


def updated(study: Study, ascent: Ascent, share: float) -> Update:
    """Move the weights a `share` of the way to the best ones, unless that would hardly change any spline."""
    objective, state, curvature = ascent.objective, ascent.state, ascent.curvature
    if not (penalties := study.smoothness):
        return Update(study, objective, state.x, curvature)
    scaling, scale = objective.scaling, max(study.cohort.weights.mean(), 1)
    own, by_jump = np.split(state.gradient, [scaling.size])
    peak = state.x[: scaling.size] + curvature.covariance @ (own - curvature.response @ by_jump)
    splines = splines_at(penalties, scaling, peak, curvature.covariance / scale)
    factors, now = splines.best_factors() ** share, splines.df(np.ones(len(penalties)))
    change = np.abs(splines.df(factors) - now).max()
    factors = factors ** (change >= _SETTLED)
    weightings = {
        each.label: Weighting(float(each.smoothing * factor), float(each.unpenalized + df))
        for each, factor, df in zip(penalties, factors, splines.df(factors))
    }
    study = replace(study, design=study.design.reweighted(weightings))
    if change < _SETTLED:
        return Update(study, objective, state.x, curvature)
    moved = replace(objective, layout=replace(objective.layout, penalties=study.weighted_penalties))
    stiffer = curvature.plus(splines.rows.T * (factors[splines.owner] - 1) @ splines.rows / scale)
    theta = scaling.theta(state.x)
    pull = (moved.layout.penalized(theta)[1] - objective.layout.penalized(theta)[1]) @ scaling.matrix
    step = stiffer.solve(state.gradient + np.pad(pull, (0, len(by_jump))))
    x = state.x + step / max(np.abs(step).max(), 1)
    return Update(study, moved, x, stiffer if change < _SLIGHT and ascent.is_freshly_measured else None)
