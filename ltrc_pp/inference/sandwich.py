"""The sandwich covariance, and whether it differs from the information's by more than chance allows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.inference.leverage import Leverage, leverage_of
from ltrc_pp.inference.scores import unit_scores
from ltrc_pp.inference.strata import confined_jumps
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.parallel.threads import one_blas_thread

_FALSE_ALARMS = 0.01  # over all parameters together
# Ratios of standard errors that matter. In small samples the sandwich tends to be too small in any case.
_LARGER, _SMALLER = 1.25, 0.6
_FEWEST = 20  # degrees of freedom, with fewer of which a small sandwich says nothing
NEEDS_INDEPENDENT_UNITS = (
    "needs independent sets of subjects, but crossed groups link them all. Use kind='information'."
)
_TELLING_PRIOR = 0.02  # a share of the information; a normal prior has more wherever it alone stops a separation
_TOGETHER = 32  # directions in one pass over the subjects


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
        in_errors = reporting / np.sqrt(np.maximum(np.diag(reporting @ self.covariance @ reporting.T), 1e-300))[:, None]
        gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
        parts = np.linalg.lstsq(np.nan_to_num(in_errors).T, gradients.T)[0].T ** 2
        of_baseline = np.maximum(variances - np.sum(gradients @ self.covariance * gradients, axis=1), 0) + 1e-300
        return (parts.sum(axis=1) + of_baseline) / (parts @ (1 / self.interval_df) + of_baseline / self.baseline_df)

    def widening(self, rng: np.random.Generator) -> float:
        """A draw of the factor that takes a normal draw of all estimates to a t, with their typical freedom."""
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
        """That of the units."""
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
        moves = np.transpose([self.inverse.solve(gradient) for gradient in gradients])
        influences = unit_scores(self.maximum, moves.reshape(gradients.shape[::-1]))
        if self.is_corrected:
            slopes = self.leverage.directions.T @ gradients.T
            influences[self.leverage.units] += self.leverage.missing_scores @ slopes
        return influences / np.sqrt(self.maximum.study.cohort.copies)[:, None]

    def draw(self, rng: np.random.Generator, widening: float) -> Array:
        """A move of x by one Newton step of a Bayesian bootstrap, in which each unit's weight gets a random factor."""
        objective, cohort = self.maximum.objective, self.maximum.study.cohort
        shape = cohort.copies / widening**2
        factors = rng.gamma(shape, 1 / shape)
        reweighted = objective.copied(factors[cohort.independent])
        move = self._capped.solve(reweighted(self.maximum.x)[1] - self._gradient)
        # A jump is in proportion to the weight of its own events, and its logarithm is far from linear in that.
        more = reweighted.deaths / np.maximum(objective.deaths, 1e-300)
        move[objective.scaling.size :] += np.log(np.maximum(more, 1e-300)) - (more - 1)
        if self.is_corrected:
            move += self.leverage.directions @ ((factors[self.leverage.units] - 1) @ self.leverage.missing_scores)
        if self.is_confined.any():
            move[objective.scaling.size :] += self.is_confined * self.information.jump_noise(rng)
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
        scaling = self.maximum.reached.scaling
        fixed = [pair for pair in self.maximum.study.weighted_penalties if not isinstance(pair[1], Smoothness)]
        if not fixed:
            return np.zeros((scaling.size, scaling.size))

        def slope(x: Array) -> Array:
            gradient = sum(weight * penalty(scaling.theta(x))[1] for weight, penalty in fixed)
            return self.scale * gradient @ scaling.matrix

        curvature = -jacobian(slope, self.maximum.x[: scaling.size])
        return np.nan_to_num(curvature + curvature.T) / 2

    @cached_property
    def _capped(self) -> Information:
        return replace(self.inverse, covariance=self.inverse.root @ self.inverse.root.T)

    @cached_property
    def _gradient(self) -> Array:
        return self.maximum.objective(self.maximum.x)[1]


def root_of(covariance: Array) -> Array:
    """A root of a covariance, without the directions in which it is zero."""
    spectrum, vectors = np.linalg.eigh(covariance)
    is_positive = spectrum > 1e-12 * spectrum.max(initial=0)
    return vectors[:, is_positive] * np.sqrt(spectrum[is_positive])


def _symmetric_root(covariance: Array) -> Array:
    """The root that rounding cannot turn, so that one seed gives the same draws after a fit is saved and loaded."""
    spectrum, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(spectrum, 0)) @ vectors.T


def sandwich_of(fitted: FittedModel, influences: Influences) -> Sandwich:
    """Sum the squares of the influences."""
    size, cohort = fitted.scaling.size, influences.maximum.study.cohort
    normal = np.full(size, np.inf)
    if not cohort.independent.any():
        return Sandwich(np.full((size, size), np.nan), np.full(size, np.nan), normal, np.inf, is_corrected=False)
    terms = influences.of(np.eye(size, len(fitted.x)))
    reporting = jacobian(fitted.report, fitted.x[:size])
    squares = (terms[: len(cohort.copies)] @ reporting.T) ** 2
    with np.errstate(all="ignore"):
        df = 2 * len(squares) / (squares / squares.mean(axis=0)).var(axis=0)
    if not influences.is_corrected:
        return Sandwich(terms.T @ terms, df, normal, np.inf, is_corrected=False)
    leverage = influences.leverage
    interval_df = [leverage.degrees_of_freedom(slopes) for slopes in reporting @ leverage.directions[:size]]
    of_levels = np.arange(leverage.directions.shape[1]) >= size
    baseline_df = leverage.degrees_of_freedom(of_levels.astype(float))
    return Sandwich(terms.T @ terms, df, np.array(interval_df), baseline_df, is_corrected=True)


def disagreements(fitted: FittedModel, sandwich: Sandwich, information: Information) -> list[tuple[int, float, float]]:
    """The reported parameters whose two standard errors differ much, if any of them does so beyond chance."""
    robust, plain = (np.diag(fitted.report_covariance(each.covariance)) for each in (sandwich, information))
    skipped = ("baseline", "smooth", "sd", "corr")  # Σ's errors differ near its boundary even if the model is right
    tested = ~np.isin(fitted.structure.table.roles, skipped) & np.isfinite(sandwich.df)
    with np.errstate(all="ignore"):
        ratio, df = robust / plain, sandwich.df
        above, below = special.chdtrc(df, df * ratio), special.chdtr(df, df * ratio)
        chance = 2 * tested.sum() * np.where(ratio > 1, above, np.where(df < _FEWEST, 1, below))
        found = np.flatnonzero(tested & ((ratio > _LARGER**2) | (ratio < _SMALLER**2)))
    alarm = (chance[found] < _FALSE_ALARMS).any()
    return [(int(own), float(robust[own] ** 0.5), float(plain[own] ** 0.5)) for own in found if alarm]


@dataclass(frozen=True)
class SandwichOfParameters:
    """The sandwich as the uncertainty of functions that read no jump of a step baseline."""

    fitted: FittedModel
    sandwich: Sandwich
    information: Information

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """Those of the functions with these derivatives in the scaled parameters."""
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
        """Those of the functions with these derivatives in x."""
        size, remaining = self.fitted.scaling.size, iter(gradients)
        variances, profiled = [], []
        while len(some := np.array(list(islice(remaining, _TOGETHER)))):
            variances.append(np.sum(self.influences.of(some) ** 2, axis=0) + self.influences.of_confined_jumps(some))
            profiled.append(some[:, :size] + some[:, size:] @ self.influences.information.response)
        values = np.concatenate(variances)
        return Variances(values, self.sandwich.df_of(self.fitted, np.vstack(profiled), values))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        with one_blas_thread():
            return [x + self.influences.draw(rng, self.sandwich.widening(rng)) for _ in range(count)]
