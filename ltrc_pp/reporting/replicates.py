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
    each = [(_visits(formulas, cohort, own), _subjects(formulas, own)) for own in replicates]
    name = unused("replicate", [*each[0][0], *each[0][1]])
    return Replicates(
        *(pd.concat(dict(enumerate(own)), names=[name]).reset_index(0).reset_index(drop=True) for own in zip(*each))
    )


def _visits(formulas: Formulas, cohort: Cohort, replicate: Replicate) -> pd.DataFrame:
    visits = replicate.visits
    measured = ~np.isnan(list(replicate.responses.values()) or [visits.time]).all(axis=0)
    columns: dict[str, Any] = {formulas.id: cohort.ids[visits.subject], formulas.time: visits.time}
    for index, drawn in replicate.responses.items():
        response = formulas.markers[index].response
        columns[_name(response)] = as_written(drawn, response.memory)
    return _with(columns, covariates_at(cohort, visits))[measured]


def _subjects(formulas: Formulas, replicate: Replicate) -> pd.DataFrame:
    cohort = replicate.cohort
    spells, parts = cohort.spells, dict[Expression, Any]()
    for start, stop in formulas.rows.rows:
        parts |= {start: spells.start, stop: spells.stop}
    for index, kind in enumerate(kinds_of(formulas.causes)):
        parts = parts | kind.written(formulas.diagram, index, spells, cohort.history) | parts
    columns: dict[str, Any] = {formulas.id: cohort.ids[spells.subject]}
    columns |= {_name(part): values for part, values in parts.items() if part.names}
    covariates = cohort.spell_columns.dropna(axis=1, how="all")
    for column, values in grouping_values(cohort.memberships, formulas.groupings).items():
        if column not in columns and column not in covariates:
            columns[column] = values.iloc[spells.subject].reset_index(drop=True)
    if (cohort.weights != 1).any():
        columns[unused("weight", [*columns, *cohort.spell_columns])] = cohort.weights[spells.subject]
    if name := cohort.class_column:
        drawn = cohort.in_classes(replicate.classes).spell_columns[name]
        columns[unused(f"{name}_drawn", [*columns, *cohort.spell_columns])] = drawn
    return _with(columns, covariates)


def _name(expression: Expression) -> str:
    return expression.names[0] if [expression.text.strip("`")] == list(expression.names) else expression.text


def _with(columns: dict[str, Any], covariates: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(columns).join(covariates.drop(columns=list(columns), errors="ignore"))
