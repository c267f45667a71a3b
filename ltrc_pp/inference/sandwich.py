"""The sandwich covariance, and whether it differs from the information's by more than chance allows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.inference.leverage import Leverage, leverage_of
from ltrc_pp.inference.scores import unit_scores
from ltrc_pp.inference.strata import confined_jumps
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.parallel.threads import one_blas_thread

NEEDS_INDEPENDENT_UNITS = (
    "needs independent sets of subjects, but crossed groups link them all. Use kind='information'."
)
_TELLING_PRIOR = 0.02  # a share of the information; a normal prior has more wherever it alone stops a separation
_TOGETHER = 32  # directions in one pass over the subjects
_NO_VARIANCE = 1e-12  # an eigenvalue of a covariance under this share of the largest is zero

# When the sandwich's standard errors are said to disagree with the information's.
_FALSE_ALARMS = 0.01  # the level of the test, over all parameters together
_LARGER = 1.25  # a ratio of the two above this matters
_SMALLER = 0.6  # and one below this; in small samples the sandwich tends to be too small in any case
_FEWEST_DF = 20  # with fewer degrees of freedom, a small sandwich says nothing
# The errors of variances differ near their boundary even if the model is right.
_UNTESTED_ROLES = ("baseline", "smooth", "sd", "corr", "process", "part_sd", "part_corr")


class Sandwich(NamedTuple):
    """The spread of the independent units' influences on the estimates."""

    covariance: Array  # (p, p) of the scaled parameters
    df: Array  # for each reported parameter, that of the χ² which its squared influences are like; NaN if unknown
    interval_df: Array  # for each, that of its t interval; infinite if intervals are normal
    baseline_df: float  # the same for the level of a step baseline
    is_corrected: bool  # for the units' leverage

    def df_of(self, fitted: FittedModel, gradients: Array, variances: Array) -> Array:
        """The degrees of freedom of functions with these variances, and derivatives (·, p) in the scaled parameters.

        Each is a harmonic mean of those of the parameters and the baseline, by their parts in the variance.
        """
        if np.isinf(self.baseline_df):
            return np.full(len(variances), np.inf)
        reporting = jacobian(fitted.report, fitted.x[: fitted.scaling.size])
        errors = np.sqrt(np.maximum(np.diag(reporting @ self.covariance @ reporting.T), TINY))
        in_errors = np.nan_to_num(reporting / errors[:, None])

        # Write each function as a sum of the reported parameters, each in its standard errors.
        gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
        loadings = np.linalg.lstsq(in_errors.T, gradients.T)[0].T
        parts = loadings**2
        of_parameters = np.sum(gradients @ self.covariance * gradients, axis=1)
        of_baseline = np.maximum(variances - of_parameters, 0) + TINY
        total = parts.sum(axis=1) + of_baseline
        return total / (parts @ (1 / self.interval_df) + of_baseline / self.baseline_df)

    def widening(self, rng: np.random.Generator) -> float:
        """A draw of the factor that takes a normal draw of all estimates to a t, with their median df."""
        df = np.median(np.append(self.interval_df, self.baseline_df))
        return 1.0 if np.isinf(df) else float(np.sqrt(df / rng.chisquare(df)))


@dataclass(frozen=True)
class Influences:
    """How far each independent unit moves the parameters and the jumps, which is worked out when it is used."""

    maximum: Maximum
    information: Information
    scale: float  # the mean case weight
    is_corrected: bool

    @cached_property
    def inverse(self) -> Information:
        """The inverse information of the objective, whose weights have a mean of 1, at known weights of any splines."""
        return self.information.given_weights.weighted(1 / self.scale)

    @cached_property
    def leverage(self) -> Leverage:
        """The units' shares of the information."""
        return leverage_of(self.maximum, self.inverse, self.is_confined)

    def of(self, gradients: Array) -> Array:
        """Terms (·, m) whose products add up to the covariance of m functions with these derivatives in x.

        There is one for each unit, and then some for what the units cannot show.
        """
        return np.vstack([self._of_units(gradients), self._unseen.T @ gradients.T])

    def of_confined_jumps(self, gradients: Array) -> Array:
        """What the strata within one cluster add to those functions' variances, which is taken from the model."""
        by_jump = gradients[:, len(self.information.covariance) :]
        return np.sum((by_jump * self.information.spread)[:, self.is_confined] ** 2, axis=1)

    @cached_property
    def is_confined(self) -> Array:
        """Marks the jumps of those strata."""
        return confined_jumps(self.maximum.study)

    def _of_units(self, gradients: Array) -> Array:
        """Each unit's influence on the functions: its score times the inverse information, times their gradients."""
        moves = np.transpose([self.inverse.solve(gradient) for gradient in gradients])
        influences = unit_scores(self.maximum, moves.reshape(gradients.shape[::-1]))
        if self.is_corrected:
            slopes = self.leverage.directions.T @ gradients.T
            influences[self.leverage.units] += self.leverage.missing_scores @ slopes
        return influences / np.sqrt(self.maximum.study.cohort.copies)[:, None]

    def draw(self, rng: np.random.Generator, widening: float) -> Array:
        """A move of x by one Newton step of a Bayesian bootstrap, in which each unit's weight gets a random factor."""
        objective = self.maximum.objective
        cohort = self.maximum.study.cohort
        of_jumps = slice(objective.scaling.size, None)
        shape = cohort.copies / widening**2
        factors = rng.gamma(shape, 1 / shape)
        reweighted = objective.copied(factors[cohort.independent])
        _, gradient = reweighted(self.maximum.x)
        move = self._capped.solve(gradient - self._gradient)
        # A jump is in proportion to the weight of its own events, and its logarithm is far from linear in that.
        event_ratio = reweighted.deaths / np.maximum(objective.deaths, TINY)
        move[of_jumps] += np.log(np.maximum(event_ratio, TINY)) - (event_ratio - 1)
        if self.is_corrected:
            move += self.leverage.directions @ ((factors[self.leverage.units] - 1) @ self.leverage.missing_scores)
        if self.is_confined.any():
            move[of_jumps] += np.where(self.is_confined, self.information.jump_noise(rng), 0.0)
        return move + widening * self._unseen @ rng.standard_normal(self._unseen.shape[1])

    @cached_property
    def _unseen(self) -> Array:
        """Independent moves of x (len(x), ·) for the penalties and priors, and for units of great leverage."""
        allowance = _symmetric_root(self.information.allowance + self._share_of_priors())
        moves = np.vstack([allowance, self.information.response @ allowance])
        if not self.is_corrected:
            return moves
        return np.hstack([moves, self.leverage.directions @ _symmetric_root(self.leverage.unseen_variance)])

    def _share_of_priors(self) -> Array:
        """V·P·V, for the curvature P of the priors and of the penalties with fixed weights.

        No unit shows this part of the covariance V. Where it is large the data are sparse, as in a group with no
        events, and their scores hardly vary. So along such a direction the sandwich is brought up to V.
        """
        curvature = self._curvature_of_priors()
        if not curvature.any():
            return curvature
        root = root_of(self.information.given_weights.covariance)
        shares, axes = np.linalg.eigh(root.T @ curvature @ root)
        shares = np.clip(shares, 0, 1)
        is_sparse = shares > _TELLING_PRIOR
        if is_sparse.any():
            gradients = axes[:, is_sparse].T @ np.linalg.pinv(root)
            gradients = np.pad(gradients, ((0, 0), (0, len(self.maximum.x) - len(root))))
            shown = np.sum(self._of_units(gradients) ** 2, axis=0)
            shares[is_sparse] = np.maximum(shares[is_sparse], 1 - shown)
        return root @ (axes * shares) @ axes.T @ root.T

    def _curvature_of_priors(self) -> Array:
        """P, in the scaled parameters."""
        scaling = self.maximum.reached.scaling
        penalties = self.maximum.study.weighted_penalties
        fixed = [(weight, penalty) for weight, penalty in penalties if not isinstance(penalty, Smoothness)]
        if not fixed:
            return np.zeros((scaling.size, scaling.size))

        def slope(x: Array) -> Array:
            gradient = sum(weight * penalty(scaling.theta(x))[1] for weight, penalty in fixed)
            return self.scale * gradient @ scaling.matrix

        curvature = -jacobian(slope, self.maximum.x[: scaling.size])
        return np.nan_to_num(curvature + curvature.T) / 2

    @cached_property
    def _capped(self) -> Information:
        """The inverse information, with its variances capped where the data leave a direction free."""
        return replace(self.inverse, covariance=self.inverse.root @ self.inverse.root.T)

    @cached_property
    def _gradient(self) -> Array:
        return self.maximum.objective(self.maximum.x)[1]


def root_of(covariance: Array) -> Array:
    """A root of a covariance, without the directions in which it is zero."""
    spectrum, vectors = np.linalg.eigh(covariance)
    is_positive = spectrum > _NO_VARIANCE * spectrum.max(initial=0)
    return vectors[:, is_positive] * np.sqrt(spectrum[is_positive])


def _symmetric_root(covariance: Array) -> Array:
    """The root that rounding cannot turn, so that one seed gives the same draws after a fit is saved and loaded."""
    spectrum, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(spectrum, 0)) @ vectors.T


def sandwich_of(fitted: FittedModel, influences: Influences) -> Sandwich:
    """Sum the squares of the influences."""
    size = fitted.scaling.size
    cohort = influences.maximum.study.cohort
    normal_intervals = np.full(size, np.inf)
    is_one_unit = not cohort.independent.any()
    if is_one_unit:
        return Sandwich(
            covariance=np.full((size, size), np.nan),
            df=np.full(size, np.nan),
            interval_df=normal_intervals,
            baseline_df=np.inf,
            is_corrected=False,
        )

    terms = influences.of(np.eye(size, len(fitted.x)))
    covariance = terms.T @ terms
    reporting = jacobian(fitted.report, fitted.x[:size])
    of_units = terms[: len(cohort.copies)]
    squares = (of_units @ reporting.T) ** 2
    with np.errstate(all="ignore"):
        df = 2 * len(squares) / (squares / squares.mean(axis=0)).var(axis=0)
    if not influences.is_corrected:
        return Sandwich(covariance, df, interval_df=normal_intervals, baseline_df=np.inf, is_corrected=False)

    leverage = influences.leverage
    interval_df = [leverage.degrees_of_freedom(slopes) for slopes in reporting @ leverage.directions[:size]]
    is_level = np.arange(leverage.directions.shape[1]) >= size
    baseline_df = leverage.degrees_of_freedom(np.where(is_level, 1.0, 0.0))
    return Sandwich(covariance, df, interval_df=np.array(interval_df), baseline_df=baseline_df, is_corrected=True)


class Disagreement(NamedTuple):
    """A reported parameter whose two standard errors differ."""

    row: int
    robust: float  # the sandwich's
    model_based: float  # the information's


def disagreements(fitted: FittedModel, sandwich: Sandwich, information: Information) -> list[Disagreement]:
    """The reported parameters whose two standard errors differ much, if any of them does so beyond chance."""
    robust = np.diag(fitted.report_covariance(sandwich.covariance))
    model_based = np.diag(fitted.report_covariance(information.covariance))
    df = sandwich.df
    is_tested = ~np.isin(fitted.structure.table.roles, _UNTESTED_ROLES) & np.isfinite(df)
    with np.errstate(all="ignore"):
        ratio = robust / model_based
        upper_tail = special.chdtrc(df, df * ratio)
        lower_tail = np.where(df < _FEWEST_DF, 1, special.chdtr(df, df * ratio))
        p_values = 2 * is_tested.sum() * np.where(ratio > 1, upper_tail, lower_tail)  # with Bonferroni's factor
        differs_much = (ratio > _LARGER**2) | (ratio < _SMALLER**2)
    rows = np.flatnonzero(is_tested & differs_much)
    if not (p_values[rows] < _FALSE_ALARMS).any():
        return []
    return [Disagreement(int(row), float(robust[row] ** 0.5), float(model_based[row] ** 0.5)) for row in rows]


@dataclass(frozen=True)
class SandwichOfParameters:
    """The sandwich as the uncertainty of functions that read no jump of a step baseline."""

    fitted: FittedModel
    sandwich: Sandwich
    information: Information

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """The variances of the functions with these derivatives in the scaled parameters."""
        slopes = np.array(list(gradients))
        variances = np.sum(slopes @ self.sandwich.covariance * slopes, axis=1)
        return Variances(variances, self.sandwich.df_of(self.fitted, slopes, variances))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        normal = replace(self.information, covariance=self.sandwich.covariance).draws(rng, x, count)
        return [x + self.sandwich.widening(rng) * (drawn - x) for drawn in normal]


@dataclass(frozen=True)
class SandwichWithJumps:
    """The sandwich as the uncertainty of the parameters and the jumps together, which needs the subjects."""

    fitted: FittedModel
    sandwich: Sandwich
    influences: Influences

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """The variances of the functions with these derivatives in x."""
        size = self.fitted.scaling.size
        variances = []
        profiled = []  # the derivatives in the parameters, with the jumps following them
        for batch in _in_batches(gradients):
            of_units = np.sum(self.influences.of(batch) ** 2, axis=0)
            variances.append(of_units + self.influences.of_confined_jumps(batch))
            profiled.append(batch[:, :size] + batch[:, size:] @ self.influences.information.response)
        values = np.concatenate(variances)
        return Variances(values, self.sandwich.df_of(self.fitted, np.vstack(profiled), values))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        with one_blas_thread():
            return [x + self.influences.draw(rng, self.sandwich.widening(rng)) for _ in range(count)]


def _in_batches(gradients: Iterable[Array]) -> Iterator[Array]:
    """Gradients stacked a few at a time, so that they need not all be held at once."""
    remaining = iter(gradients)
    while batch := list(islice(remaining, _TOGETHER)):
        yield np.array(batch)
