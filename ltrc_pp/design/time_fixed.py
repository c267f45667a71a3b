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


class TimeFixed(NamedTuple):
    """The time-fixed columns of one hazard or one marker."""

    shift: int  # the entry of θ that moves every subject by 1
    entries: Array  # (c,) the columns' coefficients in θ
    values: Array  # (n, c)


def time_fixed_columns(design: Design, cohort: Cohort, matrix: Matrix) -> tuple[Array, Array]:
    """The places of a matrix's time-fixed columns, and their values (n, c); none if there are too few to gain."""
    moving = {design.formulas.time, design.formulas.class_column, *cohort.visit_columns}
    moving |= {name for name in cohort.spell_columns if len(cohort.changing(name))}
    still = {factor.text for factor in matrix.factors if moving.isdisjoint(factor.names)}
    places = np.flatnonzero([set(texts) <= still | {"1"} for texts in matrix.column_factors])
    if len(places) < 4 or matrix.terms[0] or matrix.skipped or set(cohort.carried) & set(matrix.variables):
        return places[:0], np.empty((len(cohort), 0))
    columns = columns_at(design.formulas, cohort.in_classes(0), matrix.factors, np.arange(len(cohort)), cohort.exit)
    return places, np.nan_to_num(matrix.evaluate(columns, len(cohort))[:, places], posinf=0.0, neginf=0.0)
