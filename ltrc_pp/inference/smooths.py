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
        return basis @ theta[self.entries] + (
            0.0 if self.smooth.margin is None else theta[self.first + self.smooth.margin]
        )


def smooth_terms(fitted: FittedModel) -> list[SmoothTerm]:
    """Those of the hazards, and then those of the markers."""
    design, places = fitted.design, fitted.structure.places
    formulas = zip(design.parts, (*places.hazards, *places.coefs))
    return [SmoothTerm(own.formula.name, each, place.start) for own, place in formulas for each in own.smooths]


def find_smooth(fitted: FittedModel, name: str | None) -> SmoothTerm:
    """One of them, by its row in the summary or by its term. The only one needs no name."""
    terms = smooth_terms(fitted)
    if not terms:
        raise ValueError("The model has no smooth term. Write one as s(x).")
    wanted, labels = str(name).replace(" ", ""), [each.label for each in terms]
    found = [
        each
        for each in terms
        if name is None or wanted in (own.replace(" ", "") for own in (each.label, each.smooth.label))
    ]
    if not found:
        raise ValueError(f"The model has no smooth '{name}'. {closest(str(name), labels)}")
    if len(found) > 1:
        raise ValueError(f"Say which smooth is meant: {some(repr(each.label) for each in found)}.")
    return found[0]


def allowing_for_weights(information: Information, maximum: Maximum, scale: float) -> Information:
    """The information's covariance, averaged over the weights. `scale` is the mean case weight."""
    if not (penalties := maximum.study.smoothness):
        return information
    scaling, covariance = maximum.reached.scaling, information.covariance
    with one_blas_thread():
        peak = maximum.x + scale * information.solve(maximum.likelihood(maximum.x)[1])
    small = min(scale, 1)  # weights below 1 are not taken to mean fewer subjects
    splines = splines_at(penalties, scaling, peak, small * covariance)
    added, follow = added_covariance(splines, small * covariance) / small, splines.rows @ covariance
    return replace(information, covariance=covariance + added, for_weights=added, for_bias=small * follow.T @ follow)


def smooth_test(fitted: FittedModel, term: SmoothTerm, covariance: Array, model_based: Array) -> ChiSquareTest:
    """Test that a smooth is flat, along as many directions as it has effective coefficients (after Wood, 2013).

    Both covariances are of the scaled parameters, at known weights. The second tells how much the penalty shrinks.
    """
    rows = fitted.scaling.matrix[term.entries]
    spread = rows @ covariance @ rows.T
    contrasts = _contrasts(spread, rows @ model_based @ rows.T, term.smooth.penalty(term.owner).matrix)
    estimates = fitted.theta[term.entries] @ contrasts
    return chi_square(estimates @ np.linalg.solve(contrasts.T @ spread @ contrasts, estimates), len(estimates))


def _contrasts(spread: Array, model_based: Array, penalty: Array) -> Array:
    """Those of a smooth's coefficients that are tested, as columns.

    The basis is orthonormal on all fitted rows, so the curve varies most along the leading axes of its `spread`. But if
    the data lie on a part of those rows, as a level's do, it varies most where it is only extrapolated. The contrasts
    are then those that the penalty shrinks least.
    """
    variances, axes = np.linalg.eigh(model_based)
    sds = np.sqrt(np.maximum(variances, np.finfo(float).eps * variances[-1]))
    root = axes * sds
    shrinkage, shapes = np.linalg.eigh(root.T @ penalty @ root)  # the eigenvalues of I − F, in rising order
    rank = int(np.clip(np.ceil(np.sum(1 - shrinkage**2) - _ROUNDED_DOWN), 1, len(sds)))
    most_variable = np.linalg.eigh(spread)[1][:, -rank:]
    covered = np.linalg.qr(root.T @ most_variable)[0].T @ shapes[:, :rank]
    missed = (1 - shrinkage[:rank]) * (1 - np.sum(covered**2, axis=0))
    return most_variable if missed.max() <= _MOST_MISSED else axes / sds @ shapes[:, :rank]
