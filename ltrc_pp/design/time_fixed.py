"""Columns that keep one value for each subject, as most covariates do.

To a subject, a change in any such coefficient is only a shift of their log-hazard or of their trajectory. So one
second derivative, in that shift, serves for all of them.
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at
from ltrc_pp.design.matrices import Matrix

# With fewer time-fixed columns than this there is too little to gain.
_FEWEST_COLUMNS = 4


class TimeFixed(NamedTuple):
    """The time-fixed columns of one hazard or one marker, or those of entry in one random effect's mean."""

    entries: Array  # (c,) the columns' coefficients in θ
    values: Array  # (n, c)
    levers: Array  # (k,) entries of θ by which each subject can be shifted
    unit_shift: Array  # (n, k) the moves of those that shift each by 1

    def of(self, chosen: Array) -> "TimeFixed":
        """Those of some subjects."""
        return self._replace(values=self.values[chosen], unit_shift=self.unit_shift[chosen])


def beside_intercept(intercept: int, entries: Array, values: Array) -> TimeFixed:
    """Columns of a formula whose intercept is this entry of θ."""
    return TimeFixed(entries, values, levers=np.array([intercept]), unit_shift=np.ones((len(values), 1)))


def without_intercept(entries: Array, values: Array) -> TimeFixed:
    """Columns whose own coefficients must serve to shift a subject. One who has only zeros is not shifted by any."""
    squared_lengths = np.sum(values**2, axis=1, keepdims=True)
    unit_shift = np.divide(values, squared_lengths, out=np.zeros_like(values), where=squared_lengths > 0)
    return TimeFixed(entries, values, levers=entries, unit_shift=unit_shift)


def time_fixed_columns(design: Design, cohort: Cohort, matrix: Matrix) -> tuple[Array, Array]:
    """The places of a matrix's time-fixed columns, and their values (n, c); none if there are too few to gain."""
    varying = {design.formulas.time, design.formulas.class_column, *cohort.visit_columns}
    varying |= {name for name in cohort.spell_columns if len(cohort.changing(name))}
    fixed_factors = {"1"} | {factor.text for factor in matrix.factors if varying.isdisjoint(factor.names)}
    places = np.flatnonzero([fixed_factors.issuperset(factors) for factors in matrix.column_factors])
    reads_visits = not set(cohort.carried).isdisjoint(matrix.variables)
    if len(places) < _FEWEST_COLUMNS or not _has_intercept(matrix) or reads_visits:
        return np.empty(0, int), np.empty((len(cohort), 0))

    everyone = np.arange(len(cohort))
    columns = columns_at(design.formulas, cohort.in_classes(0), matrix.factors, everyone, cohort.exit)
    values = matrix.evaluate(columns, len(cohort))[:, places]
    return places, np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _has_intercept(matrix: Matrix) -> bool:
    """Whether the first column is the intercept, which is the term with no factors."""
    return not matrix.terms[0] and not matrix.skipped
