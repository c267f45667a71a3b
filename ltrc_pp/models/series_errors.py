"""The errors of measurement in a series, given b, at a cost that grows with the visits as the likelihood's does.

In the letters of `factors/correlated.py`, let r = y − Xγ − Zb, and let R be the errors' part of V. Given y, the random
effects and the values w in b, the errors have the mean R·V⁻¹(r − Cβ), where β = (K − C'V⁻¹C)⁻¹(w − C'V⁻¹r).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, group_totals, leaves, rows_of_groups
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Series
from ltrc_pp.design.layout import group_by_size
from ltrc_pp.design.measurements import measure
from ltrc_pp.design.series import places_in_series, series_of
from ltrc_pp.graph.covariances import NumPyAlgebra
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.subroutines import building
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.correlated import CorrelatedFactor
from ltrc_pp.models.numeric_series import values_of
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.symbolic import symbolic


class Smoothed(NamedTuple):
    """What is known of each measurement of one marker, on the scale of any estimated link."""

    true_value: Array  # the mean of the measurement less its error
    standardized: Array  # (V⁻¹r)_j / √(V⁻¹)_jj: the error of its prediction from the others, over the SD of that


class _Solved(NamedTuple):
    """Some subjects' series, with V⁻¹ applied."""

    response: Array  # (n, J)
    solutions: Array  # (n, J, 1 + k) V⁻¹[r, C]
    inverse_diagonal: Array  # (n, J)
    with_values: Array  # (n, J, k) C
    among_values: Array  # (n, k, k) K
    error_sds: Array  # (n, J, markers) as in `SeriesCovariance`
    correlated_sds: Array  # (n, J, markers) those times the correlations between different markers


def smoothed_visits(
    structure: Structure, design: Design, cohort: Cohort, marker: int, *, theta: Array, effects: Array
) -> Smoothed:
    """One marker's measurements in a cohort whose latent classes are given, at each subject's b."""
    (factor,) = (factor for factor in structure.series if marker in factor.markers)
    measured = {index: measure(design, cohort, index) for index in factor.markers}
    true_value = np.empty(len(measured[marker].time))
    standardized = np.empty(len(true_value))
    rows = 1 + sum((visits.counts for visits in measured.values()), np.zeros(len(cohort), int))
    for group in group_by_size(rows + factor.rows_of_matrix(rows)):
        subjects = np.sort(group)
        some = cohort.select(subjects)
        of_some = {index: visits.of(subjects) for index, visits in measured.items()}
        series = series_of(design, some, of_some, factor.processes)
        solved = _Solved(*_solver(structure, factor)(theta, effects[subjects, : structure.effects], *leaves(series)))
        errors = _mean_errors(solved, series.occasion, effects[subjects, values_of(structure, factor)])

        places = places_in_series(some, factor.markers)
        is_wanted = places.marker == factor.markers.index(marker)
        their_visits, _ = rows_of_groups(measured[marker].subject, subjects)
        visits = their_visits[places.measurement[is_wanted]]
        true_value[visits] = (solved.response - errors)[is_wanted]
        standardized[visits] = (solved.solutions[:, :, 0] / np.sqrt(solved.inverse_diagonal))[is_wanted]
    return Smoothed(true_value, standardized)


def _mean_errors(solved: _Solved, occasion: Array, values: Array) -> Array:
    """R·V⁻¹(r − Cβ): (n, J)."""
    of_residuals, of_values = np.split(solved.solutions, [1], axis=2)
    products = solved.with_values.transpose(0, 2, 1)
    beta = np.linalg.solve(solved.among_values - products @ of_values, values[:, :, None] - products @ of_residuals)
    scaled = solved.error_sds * (of_residuals - of_values @ beta)

    occasions = occasion.astype(int)
    totals = group_totals(occasions.ravel(), scaled.reshape(occasions.size, -1))[occasions]
    return np.sum(solved.error_sds * scaled + solved.correlated_sds * totals, axis=2)


@lru_cache(maxsize=64)
def _solver(structure: Structure, factor: CorrelatedFactor) -> Function:
    with building():
        theta = symbolic(1)
        random_effects = symbolic(2)
        series: Series = factor.symbolic(structure)
        model = factor.model(Graph(structure, structure.unpack(theta), bases=()), series)
        covariance = model.covariance
        residuals = model.response - model.level - (model.random * random_effects[:, None]).sum(axis=2)
        with_values, among_values = model.covariances_of_values()
        columns = pt.concatenate([residuals[:, :, None], with_values], axis=2)
        error_sds = covariance.error_sds
        correlated_sds = 0 * error_sds if covariance.correlations is None else error_sds @ covariance.correlations
        inverted = NumPyAlgebra().invert(covariance, columns)
        outputs = [model.response, *inverted, with_values, among_values, error_sds, correlated_sds]
        return interpret([theta, random_effects, *leaves(series)], outputs)
