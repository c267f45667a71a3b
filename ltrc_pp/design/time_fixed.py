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
    """The time-fixed columns of one hazard or one marker."""

    shift: int  # the entry of θ that moves every subject by 1
    entries: Array  # (c,) the columns' coefficients in θ
    values: Array  # (n, c)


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
