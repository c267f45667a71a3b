"""Inference for penalized splines: what their estimated weights add to a covariance, their tests and their curves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.smooths import Smooth
from ltrc_pp.errors import closest, some
from ltrc_pp.inference.comparison import ChiSquareTest, chi_square
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.maximization.smoothing import added_covariance, splines_at
from ltrc_pp.parallel.threads import one_blas_thread

_ROUNDED_DOWN = 0.05  # the excess over a whole number of degrees of freedom that does not count for one more
_MOST_MISSED = 0.1  # of the information on a shape that the data determine, and so of its chi-square


class SmoothTerm(NamedTuple):
    """A smooth, with the formula that it belongs to."""

    owner: str
    smooth: Smooth
    first: int  # where that formula's coefficients begin in θ

    @property
    def label(self) -> str:
        """Its row in a summary."""
        return f"{self.owner}_smooth[{self.smooth.label}]"

    @property
    def entries(self) -> Array:
        """Its coefficients in θ."""
        return self.first + np.array(self.smooth.columns)

    def at(self, theta: Array, basis: Array) -> Array:
        """Its curve, with the coefficient of any term that it multiplies."""
        curve = basis @ theta[self.entries]
        if self.smooth.margin is None:
            return curve
        return curve + theta[self.first + self.smooth.margin]

    def is_called(self, name: str) -> bool:
        """Whether a name is its row in the summary or its term, spaces aside."""
        labels = (self.label.replace(" ", ""), self.smooth.label.replace(" ", ""))
        return name.replace(" ", "") in labels


def smooth_terms(fitted: FittedModel) -> list[SmoothTerm]:
    """The smooths of the hazards, and then those of the markers."""
    places = fitted.structure.places
    terms = []
    for part, place in zip(fitted.design.parts, (*places.hazards, *places.coefs)):
        for smooth in part.smooths:
            terms.append(SmoothTerm(part.formula.name, smooth, first=place.start))
    return terms


def find_smooth(fitted: FittedModel, name: str | None) -> SmoothTerm:
    """One of them, by its row in the summary or by its term. The only one needs no name."""
    terms = smooth_terms(fitted)
    if not terms:
        raise ValueError("The model has no smooth term. Write one as s(x).")
    matches = [term for term in terms if name is None or term.is_called(str(name))]
    if not matches:
        labels = [term.label for term in terms]
        raise ValueError(f"The model has no smooth '{name}'. {closest(str(name), labels)}")
    if len(matches) > 1:
        raise ValueError(f"Say which smooth is meant: {some(repr(term.label) for term in matches)}.")
    return matches[0]


def allowing_for_weights(information: Information, maximum: Maximum, scale: float) -> Information:
    """The information's covariance, averaged over the splines' weights. `scale` is the mean case weight."""
    penalties = maximum.study.smoothness
    if not penalties:
        return information
    covariance = information.covariance
    with one_blas_thread():
        _, gradient = maximum.likelihood(maximum.x)
        peak = maximum.x + scale * information.solve(gradient)
    capped_scale = min(scale, 1)  # case weights below 1 are not taken to mean fewer subjects
    splines = splines_at(penalties, maximum.reached.scaling, peak, capped_scale * covariance)
    for_weights = added_covariance(splines, capped_scale * covariance) / capped_scale
    penalized = splines.rows @ covariance
    for_bias = capped_scale * penalized.T @ penalized
    return replace(information, covariance=covariance + for_weights, for_weights=for_weights, for_bias=for_bias)


def smooth_test(fitted: FittedModel, term: SmoothTerm, covariance: Array, model_based: Array) -> ChiSquareTest:
    """Test that a smooth is flat, along as many directions as it has effective coefficients (after Wood, 2013).

    Both covariances are of the scaled parameters, at known weights. The second tells how much the penalty shrinks.
    """
    rows = fitted.scaling.matrix[term.entries]
    spread = rows @ covariance @ rows.T
    contrasts = _contrasts(spread, rows @ model_based @ rows.T, term.smooth.penalty(term.owner).matrix)
    estimates = fitted.theta[term.entries] @ contrasts
    statistic = estimates @ np.linalg.solve(contrasts.T @ spread @ contrasts, estimates)
    return chi_square(statistic, df=len(estimates))


def _contrasts(spread: Array, model_based: Array, penalty: Array) -> Array:
    """The contrasts of a smooth's coefficients that are tested, as columns.

    The basis is orthonormal on all fitted rows, so the curve varies most along the leading axes of its `spread`. But if
    the data lie on a part of those rows, as a level's do, it varies most where it is only extrapolated. The contrasts
    are then those that the penalty shrinks least.
    """
    variances, axes = np.linalg.eigh(model_based)
    sds = np.sqrt(np.maximum(variances, np.finfo(float).eps * variances[-1]))
    root = axes * sds
    shrinkage, shapes = np.linalg.eigh(root.T @ penalty @ root)  # the eigenvalues of I − F, in rising order
    effective_df = np.sum(1 - shrinkage**2)  # tr(2F − F²)
    rank = int(np.clip(np.ceil(effective_df - _ROUNDED_DOWN), 1, len(sds)))
    least_shrunk = shapes[:, :rank]

    _, axes_of_spread = np.linalg.eigh(spread)
    most_variable = axes_of_spread[:, -rank:]
    span, _ = np.linalg.qr(root.T @ most_variable)
    covered = np.sum((span.T @ least_shrunk) ** 2, axis=0)
    missed = (1 - shrinkage[:rank]) * (1 - covered)
    if missed.max() <= _MOST_MISSED:
        return most_variable
    return axes / sds @ least_shrunk
