"""Drawn cohorts as the two tables that a model takes."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.data.examinations import NO_EXAMINATION
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.data.groups import grouping_values
from ltrc_pp.data.levels import as_written
from ltrc_pp.data.parts import as_labelled
from ltrc_pp.errors import DataError, require_count, require_memory, warn
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.models.names import unused
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.drawn_outcomes import why_not_drawn
from ltrc_pp.prediction.drawn_states import codes_at
from ltrc_pp.prediction.replicates import Replicate, covariates_at, parts_at
from ltrc_pp.prediction.schedules import OF_WHOLE, Schedule
from ltrc_pp.prediction.units import Transformation

# The memory that is allowed for each row of the tables.
_BYTES_PER_ROW = 100.0


class Replicates(NamedTuple):
    """Cohorts drawn from a fit, told apart by a first column, `replicate`."""

    visits: pd.DataFrame
    subjects: pd.DataFrame


class PriorReplicates(Replicates):
    """Cohorts drawn from priors. They unpack as the two tables, and `parameters` has a row for each `replicate`."""

    parameters: pd.DataFrame


def require_room(study: Study, count: int) -> None:
    """Refuse a number of cohorts that is none, or whose tables memory could not hold."""
    cohort = study.cohort.written_out
    rows_per_cohort = len(cohort) + len(cohort.visit_time)
    bytes_needed = _BYTES_PER_ROW * rows_per_cohort * require_count("replicates", count, 1)
    require_memory(bytes_needed, f"{count:,} cohorts", "Ask for fewer `replicates`.")


def replicate_tables(study: Study, replicates: Iterable[Replicate]) -> Replicates:
    """Stack the replicates. What was drawn is named by its text in the formulas."""
    formulas = study.design.formulas
    cohort = study.cohort.written_out
    visit_tables = []
    subject_tables = []
    for replicate in replicates:
        subject_table = _subject_table(formulas, replicate)
        visit_table = _visit_table(formulas, cohort, replicate)
        visit_tables.append(_with_outcomes(formulas, replicate, visit_table, taken=subject_table.columns))
        subject_tables.append(subject_table)
    for factor in study.structure.further:
        if reason := why_not_drawn(factor, formulas):
            warn(f"The drawn cohorts have no '{factor.formula.outcome}', since {reason}.", UserWarning)
    number_column = unused("replicate", [*visit_tables[0].columns, *subject_tables[0].columns])
    visits = _stacked(visit_tables, number_column)
    subjects = _stacked(subject_tables, number_column)
    return Replicates(_with_measured_units(study, visits, taken=subjects.columns), subjects)


def _with_measured_units(study: Study, visits: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    """With a column such as `bili` behind each response such as log(bili), if one value of it gives each draw."""
    formulas = study.design.formulas
    for index in formulas.measured:
        transformation = Transformation(formulas, index)
        with suppress(DataError):
            if transformation.column not in (*visits, *taken) and not transformation.formula.ordinal:
                drawn = visits[_column_name(transformation.formula.response)].to_numpy(float)
                visits[transformation.column] = transformation.inverse.exactly(drawn)
    return visits


def _stacked(tables: list[pd.DataFrame], number_column: str) -> pd.DataFrame:
    """Some tables one below the other, with each one's number in a first column."""
    stacked = pd.concat(dict(enumerate(tables)), names=[number_column])
    return stacked.reset_index(level=0).reset_index(drop=True)


def _visit_table(formulas: Formulas, cohort: Cohort, replicate: Replicate) -> pd.DataFrame:
    """One row for each visit. One at which nothing was recorded is left out, unless a part needs it as its row."""
    visits = replicate.visits
    covariates = covariates_at(cohort, visits)
    columns: dict[str, Any] = {formulas.id: cohort.ids[visits.subject]}
    parts = parts_at(cohort, visits)
    if parts is not None:
        is_factor = formulas.part in covariates.select_dtypes("category")  # whose order of levels must be kept
        columns[formulas.part] = covariates[formulas.part] if is_factor else as_labelled(cohort, parts)
    columns[formulas.time] = visits.time
    responses = {index: _on_rows_of_parts(visits, drawn) for index, drawn in replicate.responses.items()}
    for index, drawn in responses.items():
        response = formulas.markers[index].response
        columns[_column_name(response)] = as_written(drawn, response.memory)
    seen = replicate.cohort.seen_states
    if seen is None:
        is_empty = np.isnan(list(responses.values()) or [visits.time]).all(axis=0)
    else:
        codes = codes_at(seen, visits.subject, visits.time)
        columns[formulas.diagram.column] = _written_codes(formulas.diagram, codes)
        is_empty = np.isnan(list(responses.values())).all(axis=0) & (codes == NO_EXAMINATION)
        is_empty &= ~_changes_covariate(cohort, visits)
    table = _with_covariates(columns, covariates)
    return table[~is_empty | _stands_for_part(visits, is_empty)]


def _written_codes(diagram: StateDiagram, codes: Array) -> Any:
    """The states and codes as the user writes them, with a gap wherever there is no examination."""
    return pd.array(diagram.codes).take(codes, allow_fill=True)


def _changes_covariate(cohort: Cohort, visits: Schedule) -> Array:
    """Marks the visits from which a covariate that is carried forward has a new value."""
    changes = [carried.keys for carried in cohort.carried.values()]
    return np.isin(pairs(visits.subject, visits.time), np.concatenate([np.empty(0, complex), *changes]))


def _on_rows_of_parts(visits: Schedule, responses: Array) -> Array:
    """Some responses, with each that has a row to itself moved to its part's row at that time, if there is room."""
    if visits.measures_part.all():
        return responses
    free_rows = pd.Series(np.arange(len(responses))).where(visits.measures_part & np.isnan(responses))
    hosts = free_rows.groupby([visits.subject, visits.slot, visits.time]).transform("first")
    moves = hosts[~visits.measures_part & ~np.isnan(responses)].dropna().drop_duplicates().astype(int)
    moved = responses.copy()
    moved[moves] = responses[moves.index]
    moved[moves.index] = np.nan
    return moved


def _stands_for_part(visits: Schedule, is_empty: Array) -> Array:
    """Marks the first visit of each part whose visits are all empty."""
    of_part = pd.Series(is_empty).groupby([visits.subject, visits.slot])
    return (of_part.transform("all") & (of_part.cumcount() == 0)).to_numpy() & (visits.slot != OF_WHOLE)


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
    if cohort.is_weighted:
        weight_column = unused("weight", [*columns, *cohort.spell_columns])
        columns[weight_column] = cohort.weights[subject]
    if cohort.class_column:
        drawn_column = unused(f"{cohort.class_column}_drawn", [*columns, *cohort.spell_columns])
        columns[drawn_column] = cohort.in_classes(replicate.classes).spell_columns[cohort.class_column]
    for index, rows in replicate.outcomes.items():
        for name, values in _columns_of_subjects(formulas.further[index], rows).items():
            if name not in columns and name not in covariates:
                columns[name] = pd.Series(values, rows.subject).reindex(subject).to_numpy()
    return _with_covariates(columns, covariates)


def _columns_of_factor(factor: FactorFormula, rows: FactorRows) -> dict[str, Array]:
    """A factor's outcomes and the columns that it is given, by name."""
    return {factor.outcome: rows.outcome, **dict(zip(factor.columns, rows.columns.T))}


def _columns_of_subjects(factor: FactorFormula, rows: FactorRows) -> dict[str, Array]:
    """Those and any column of times, if each subject has one outcome."""
    if factor.is_at_visits:
        return {}
    times = {factor.time: rows.time} if isinstance(factor.time, str) else {}
    return _columns_of_factor(factor, rows) | times


def _with_outcomes(
    formulas: Formulas, replicate: Replicate, visits: pd.DataFrame, taken: Collection[str]
) -> pd.DataFrame:
    """With each outcome of a factor on a visit's row at its time, or else on a row of its own."""
    ids = replicate.cohort.ids
    keys = [formulas.id, formulas.time]
    for index, rows in replicate.outcomes.items():
        factor = formulas.further[index]
        if not factor.is_at_visits:
            continue
        columns = {name: values for name, values in _columns_of_factor(factor, rows).items() if name not in taken}
        outcomes = pd.DataFrame(columns | {formulas.id: ids[rows.subject], formulas.time: rows.time})
        numbered = [table.set_index([*keys, table.groupby(keys).cumcount()]) for table in (visits, outcomes)]
        names = list(dict.fromkeys([*visits, *outcomes]))
        visits = numbered[0].combine_first(numbered[1]).reset_index(keys)[names].reset_index(drop=True)
        visits = visits.iloc[np.lexsort((visits[formulas.time], ids.get_indexer(visits[formulas.id])))]
    return visits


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
