"""Drawn cohorts as the two tables that a model takes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.data.groups import grouping_values
from ltrc_pp.data.levels import as_written
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.models.names import unused
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.replicates import Replicate, covariates_at


class Replicates(NamedTuple):
    """Cohorts drawn from a fit, told apart by a first column, `replicate`."""

    visits: pd.DataFrame
    subjects: pd.DataFrame


def replicate_tables(study: Study, replicates: Iterable[Replicate]) -> Replicates:
    """Stack the replicates. What was drawn is named by its text in the formulas."""
    formulas = study.design.formulas
    cohort = study.cohort.written_out
    visit_tables = []
    subject_tables = []
    for replicate in replicates:
        visit_tables.append(_visit_table(formulas, cohort, replicate))
        subject_tables.append(_subject_table(formulas, replicate))
    number_column = unused("replicate", [*visit_tables[0].columns, *subject_tables[0].columns])
    return Replicates(_stacked(visit_tables, number_column), _stacked(subject_tables, number_column))


def _stacked(tables: list[pd.DataFrame], number_column: str) -> pd.DataFrame:
    """Some tables one below the other, with each one's number in a first column."""
    stacked = pd.concat(dict(enumerate(tables)), names=[number_column])
    return stacked.reset_index(level=0).reset_index(drop=True)


def _visit_table(formulas: Formulas, cohort: Cohort, replicate: Replicate) -> pd.DataFrame:
    """One row for each visit. If there are markers, one at which none was measured is left out."""
    visits = replicate.visits
    columns: dict[str, Any] = {formulas.id: cohort.ids[visits.subject], formulas.time: visits.time}
    for index, drawn in replicate.responses.items():
        response = formulas.markers[index].response
        columns[_column_name(response)] = as_written(drawn, response.memory)
    table = _with_covariates(columns, covariates_at(cohort, visits))
    recorded = list(replicate.responses.values()) or [visits.time]
    is_empty = np.isnan(recorded).all(axis=0)
    return table[~is_empty]


def _subject_table(formulas: Formulas, replicate: Replicate) -> pd.DataFrame:
    """One row for each spell, with its outcome, groups, weight, latent class and covariates."""
    cohort = replicate.cohort
    subject = cohort.spells.subject
    columns: dict[str, Any] = {formulas.id: cohort.ids[subject]}
    for expression, values in _outcome_values(formulas, cohort).items():
        if expression.names:  # a constant, such as an entry at 0, needs no column
            columns[_column_name(expression)] = values

    covariates = cohort.spell_columns.dropna(axis=1, how="all")
    for column, groups in grouping_values(cohort.memberships, formulas.groupings).items():
        if column not in columns and column not in covariates:
            columns[column] = groups.iloc[subject].reset_index(drop=True)
    if (cohort.weights != 1).any():
        weight_column = unused("weight", [*columns, *cohort.spell_columns])
        columns[weight_column] = cohort.weights[subject]
    if cohort.class_column:
        drawn_column = unused(f"{cohort.class_column}_drawn", [*columns, *cohort.spell_columns])
        columns[drawn_column] = cohort.in_classes(replicate.classes).spell_columns[cohort.class_column]
    for name, values in replicate.columns.items():
        if name in columns or name in covariates:
            raise ValueError(f"A factor draws the column '{name}', which the model has already. Rename it.")
        columns[name] = values[subject]
    return _with_covariates(columns, covariates)


def _outcome_values(formulas: Formulas, cohort: Cohort) -> dict[Expression, Any]:
    """The value in each spell of each expression on the hazards' left sides. The first to give one decides."""
    spells = cohort.spells
    values: dict[Expression, Any] = {}
    for start, stop in formulas.rows.rows:
        values[start] = spells.start
        values[stop] = spells.stop
    for index, kind in enumerate(kinds_of(formulas.causes)):
        for expression, written in kind.written(formulas.diagram, index, spells, cohort.history).items():
            values.setdefault(expression, written)
    return values


def _column_name(expression: Expression) -> str:
    """An expression's text, without backticks if it is no more than a column."""
    bare_text = expression.text.strip("`")
    return bare_text if list(expression.names) == [bare_text] else expression.text


def _with_covariates(columns: dict[str, Any], covariates: pd.DataFrame) -> pd.DataFrame:
    """A table of some columns, followed by the covariates that are not among them."""
    other_covariates = covariates.drop(columns=list(columns), errors="ignore")
    return pd.DataFrame(columns).join(other_covariates)
