"""Estimating the weights of all smooth terms and penalized baselines at once.

Each penalty is read as a normal prior. The weights maximize the marginal likelihood, with all parameters integrated out
by Laplace's method. That is done for the quadratic which the optimizer has already measured, so it costs no pass over
the subjects. "Degrees of freedom" (df) are effective numbers of penalized coefficients.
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

# How many updates go the whole way to the best weights.
_WHOLE_UPDATES = 4
# A log-weight has turned back if two changes in a row are opposite, and their product is larger than this.
_TURNING_BACK = 0.05
# The weights have settled if no spline's df would change by this much.
_SETTLED_DF = 0.02
# A change in df below this leaves the data's curvature as it was.
_SLIGHT_DF = 0.3
# A spline with so few df is straight, and a stronger penalty would change nothing.
_STRAIGHT_DF = 0.01
# The data say nothing of a spline that has fewer df than this under the weakest penalty.
_NO_DF = _STRAIGHT_DF / 100
# The factors by which one update may change a weight.
_UPDATE_FACTORS = np.exp(np.linspace(-10, 10, 2001))
# The factors of a weight over which intervals are averaged.
_INTERVAL_FACTORS = np.exp(np.linspace(-25, 15, 801))
# Intervals leave out the weights that give more df than 1 + 10 × the estimate's. Those hardly count for a curve that
# bends, but the shapes that they let in would swamp the error of one that is straight.
_SPARE_DF = 1.0
_MOST_DF_RATIO = 10.0
# How many times the weights are each made the best given the others.
_MOST_SWEEPS = 30
# A shape on which the data have less information than this, beside the prior's 1, is hardly known.
_LITTLE_INFORMATION = 0.05
# Such a shape is given enough information to lie within this many standard errors of zero.
_FARTHEST_SHAPE = 3.0
# The least posterior variance of a shape, as a share of its prior variance.
_LEAST_VARIANCE = 1e-14


class SplineShapes(NamedTuple):
    """The independent shapes of one spline, with all else profiled out. Each has a prior variance of 1."""

    information: Array  # (r,) I, of the data
    score: Array  # (r,) s, at zero
    axes: Array  # (r, r)

    def evidence(self, factors: Array) -> Array:
        """The log marginal likelihood under each factor f of the weight: Σ [s²/(I + f) − log(1 + I/f)] / 2."""
        precision = self.information + factors[:, None]
        return np.sum(self.score**2 / precision - np.log(precision / factors[:, None]), axis=1) / 2

    def df(self, factors: Array) -> Array:
        """The degrees of freedom under each factor f: Σ I/(I + f)."""
        return np.sum(self.information / (self.information + factors[:, None]), axis=1)

    def best_factor(self) -> float:
        """The factor of greatest evidence, short of those that all give a straight line."""
        df = self.df(_UPDATE_FACTORS)
        most_df = df[0]
        if most_df < _NO_DF:
            return 1.0
        bends = df >= min(_STRAIGHT_DF, most_df)
        evidence = np.where(bends, self.evidence(_UPDATE_FACTORS), -np.inf)
        return float(_UPDATE_FACTORS[np.argmax(evidence)])

    def added_covariance(self) -> Array:
        """How far other weights would move the estimates, under a flat prior on the SD that a weight stands for."""
        most_df = _SPARE_DF + _MOST_DF_RATIO * self.df(np.ones(1))
        factors = _INTERVAL_FACTORS[self.df(_INTERVAL_FACTORS) <= most_df]
        chances = special.softmax(self.evidence(factors) - np.log(factors) / 2)
        variance_changes = 1 / (self.information + factors[:, None]) - 1 / (self.information + 1)
        moves = variance_changes * self.score @ self.axes.T
        return moves.T * chances @ moves


@dataclass(frozen=True)
class Splines:
    """The log-likelihood as a quadratic in z, the penalized coefficients over their prior SDs."""

    rows: Array  # (r, p) how z moves with the scaled parameters
    owner: Array  # (r,) the spline that each entry belongs to
    information: Array  # (r, r) of the data, with all else profiled out
    score: Array  # (r,) at z = 0

    @property
    def count(self) -> int:
        """The number of splines."""
        return int(self.owner[-1]) + 1

    def shapes_of(self, spline: int, factors: Array) -> SplineShapes:
        """One spline's shapes, if the others' weights are multiplied by these factors."""
        inside = self.owner == spline
        outside = ~inside
        cross = self.information[np.ix_(outside, inside)]
        others_precision = self.information[np.ix_(outside, outside)] + np.diag(factors[self.owner[outside]])
        others_response = np.linalg.solve(others_precision, cross)
        spectrum, axes = np.linalg.eigh(self.information[np.ix_(inside, inside)] - cross.T @ others_response)
        score = (self.score[inside] - self.score[outside] @ others_response) @ axes
        # Where the data say little, the log-likelihood may happen to be flat or convex, but it does not rise for ever.
        least_information = np.minimum((score / _FARTHEST_SHAPE) ** 2, _LITTLE_INFORMATION)
        return SplineShapes(np.maximum(spectrum, least_information), score, axes)

    def df(self, factors: Array) -> Array:
        """Each spline's degrees of freedom, if the weights are multiplied by these factors."""
        precision = self.information + np.diag(factors[self.owner])
        by_coefficient = np.diag(np.linalg.solve(precision, self.information))
        return np.bincount(self.owner, by_coefficient).clip(0)

    def best_factors(self) -> Array:
        """What to multiply each weight by: the best for one given the others, in turn, until none changes."""
        factors = np.ones(self.count)
        for _ in range(_MOST_SWEEPS):
            before = factors.copy()
            for spline in range(self.count):
                factors[spline] = self.shapes_of(spline, factors).best_factor()
            if np.array_equal(factors, before):
                break
        return factors


def splines_at(penalties: Sequence[Smoothness], scaling: Scaling, peak: Array, covariance: Array) -> Splines:
    """The quadratic in z, from the scaled parameters at which the penalized quadratic peaks, and their covariance."""
    roots = [np.sqrt(penalty.smoothing) * penalty.root_in(len(scaling.origin)) for penalty in penalties]
    to_z = np.vstack(roots)
    rows = to_z @ scaling.matrix
    variances, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    precision = axes / np.clip(variances, _LEAST_VARIANCE, 1) @ axes.T
    return Splines(
        rows=rows,
        owner=np.repeat(np.arange(len(roots)), [len(root) for root in roots]),
        information=precision - np.eye(len(rows)),
        score=precision @ to_z @ scaling.theta(peak),
    )


def added_covariance(splines: Splines, covariance: Array) -> Array:
    """What the scaled parameters' covariance gains by each weight's not being known."""
    added = np.zeros_like(covariance)
    for spline in range(splines.count):
        rows = splines.rows[splines.owner == spline]
        response = np.linalg.solve(rows @ covariance @ rows.T, rows @ covariance)
        added += response.T @ splines.shapes_of(spline, np.ones(splines.count)).added_covariance() @ response
    return added


class Reweighting(NamedTuple):
    """A study with its weights as an ascent suggests them, and where to go on from if they have changed."""

    study: Study
    likelihood: LogLikelihood
    x: Array
    curvature: Curvature | None  # None if it must be measured again
    has_settled: bool


def next_share(tried: Sequence[Study]) -> float:
    """How much of the way the next update goes, after the weights of these studies.

    Where two maxima are about as high, each one's quadratic may point to the other. So after a few whole updates the
    share is a half, and once a weight has turned back it is halved at each update.
    """
    if len(tried) <= _WHOLE_UPDATES:
        return 1.0
    weights = [[penalty.smoothing for penalty in study.smoothness] for study in tried[_WHOLE_UPDATES:]]
    changes = np.diff(np.log(weights), axis=0)
    turns_back = np.any(changes[1:] * changes[:-1] < -_TURNING_BACK, axis=1)
    updates_since_turning = np.count_nonzero(np.logical_or.accumulate(turns_back))
    return float(0.5 ** (1 + updates_since_turning))


def reweighted(study: Study, ascent: Ascent, share: float) -> Reweighting:
    """Move the weights a `share` of the way to the best ones, unless that would hardly change any spline."""
    likelihood = ascent.likelihood
    state = ascent.state
    curvature = ascent.curvature
    scaling = likelihood.scaling
    mean_weight = max(study.cohort.weights.mean(), 1)
    peak = state.x[: scaling.size] + curvature.covariance @ curvature.profile_gradient(state.gradient)
    splines = splines_at(study.smoothness, scaling, peak, curvature.covariance / mean_weight)

    unchanged = np.ones(splines.count)
    factors = splines.best_factors() ** share
    df_change = np.abs(splines.df(factors) - splines.df(unchanged)).max()
    factors = np.where(df_change >= _SETTLED_DF, factors, unchanged)
    study = _with_weights_times(study, splines, factors)
    if df_change < _SETTLED_DF:
        return Reweighting(study, likelihood, state.x, curvature, has_settled=True)

    # One Newton step, of at most 1 in any entry, foresees the maximum under the new weights.
    renewed = replace(likelihood, layout=replace(likelihood.layout, penalties=study.weighted_penalties))
    stiffer = curvature.plus(splines.rows.T * (factors[splines.owner] - 1) @ splines.rows / mean_weight)
    theta = scaling.theta(state.x)
    added_gradient = (renewed.layout.penalized(theta)[1] - likelihood.layout.penalized(theta)[1]) @ scaling.matrix
    step = stiffer.solve(state.gradient + np.pad(added_gradient, (0, len(state.x) - scaling.size)))
    x = state.x + step / max(np.abs(step).max(), 1)
    keeps_curvature = df_change < _SLIGHT_DF and ascent.is_freshly_measured
    return Reweighting(study, renewed, x, curvature=stiffer if keeps_curvature else None, has_settled=False)


def _with_weights_times(study: Study, splines: Splines, factors: Array) -> Study:
    """The study with each weight multiplied by its factor, and with the degrees of freedom that this gives."""
    weightings = {}
    for penalty, factor, df in zip(study.smoothness, factors, splines.df(factors)):
        weightings[penalty.label] = Weighting(float(penalty.smoothing * factor), float(penalty.unpenalized + df))
    return replace(study, design=study.design.reweighted(weightings))
