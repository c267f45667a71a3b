"""Refusing such a column wherever it would be read between visits, with what to write in its place."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.time_forms.curves import is_parabola_in_each, smooth_curve, steps
from ltrc_pp.data.time_forms.lines import best_line
from ltrc_pp.data.time_forms.records import FEWEST, Records, baseline_numbers, quoted
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas

_SAMPLE = 1000  # subjects, who show a rule as well as all do


def find_time_forms(formulas: Formulas, cohort: Cohort, subjects: pd.DataFrame, row_subject: Array) -> dict[str, str]:
    """The covariates of `visits` that are the running time in another form, each with what to write for it.

    `subjects` has their rows in order. The advice may name the columns that are the same on all of a subject's rows.
    """
    names = [name for name in _in_terms(formulas) if name in cohort.visit_columns and len(cohort.changing(name))]
    if not names:
        return {}
    outcomes = set(formulas.columns([part for cause in formulas.causes for part in cause.outcome.parts]))
    unfit = {*names, formulas.id, formulas.time, *(outcomes - {formulas.rows.entry.column})}
    by_row = baseline_numbers(subjects[[name for name in subjects if name not in unfit]])
    first_rows = np.searchsorted(row_subject, np.arange(len(cohort)))
    baseline = {
        name: values[first_rows]
        for name, values in by_row.items()
        if np.array_equal(values[first_rows][row_subject], values)
    }
    advice = {name: _advice(formulas, cohort, name, baseline) for name in names}
    return {name: text for name, text in advice.items() if text}


def check_hazards(formulas: Formulas, cohort: Cohort) -> None:
    """Refuse one that a hazard reads, through a trajectory or by itself.

    Start-stop rows say for how long a value holds, so a hazard may read theirs. Strata cannot depend on time otherwise.
    """
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    through_markers = formulas.covariates([factor for path in paths for factor in formulas.path_factors(path)])
    terms = [factor for cause in formulas.causes for factor in cause.factors if factor not in cause.strata]
    direct = [name for name in formulas.covariates(terms) if name in cohort.carried]
    require_no_time_forms(cohort.time_forms, [*through_markers, *direct], "a hazard")


def require_no_time_forms(time_forms: Mapping[str, str], names: Collection[str], reader: str) -> None:
    """Refuse any that is among these covariates."""
    for name, advice in time_forms.items():
        if name in names:
            raise DataError(
                f"`visits`, column '{name}', is the running time in another form. A column keeps its last value "
                f"between visits and after them, so for {reader} that time would stand still. {advice} If it does "
                "change only in steps, move it from `visits` to start-stop rows of `subjects`."
            )


def _in_terms(formulas: Formulas) -> list[str]:
    """The covariates, but for those that only give limits or trials, which are set anew for each measurement."""
    of_markers = [factor for marker in formulas.markers for factor in (*marker.factors_of("value"), *marker.offsets)]
    of_hazards = [factor for cause in formulas.causes for factor in cause.factors]
    return formulas.covariates([*of_markers, *of_hazards, *formulas.class_factors])


def _advice(formulas: Formulas, cohort: Cohort, name: str, baseline: Mapping[str, Array]) -> str:
    column = cohort.visit_columns[name]
    records = Records(cohort.visit_subject, cohort.visit_time, encoded(column).astype(float), baseline)
    recorded = column.notna().to_numpy() & np.isfinite(records.value)
    recorded &= np.isin(records.subject, spaced(len(cohort), _SAMPLE))
    rows = np.flatnonzero(recorded)
    repeats = (np.diff(records.subject[rows]) == 0) & (np.diff(records.time[rows]) == 0)
    recorded[rows[1:][repeats]] = False
    records = records.where(recorded)
    if len(records.counts) < FEWEST:
        return ""
    time = quoted(formulas.time)
    if column.dtype == float and (advice := _for_numbers(records, name, time, formulas.rows.entry.column or "")):
        return advice
    text = steps(records, time)
    return f"Write {text} in its place." if text else ""


def _for_numbers(records: Records, name: str, time: str, entry: str) -> str:
    line = best_line(records, name, time, quoted(entry))
    if line and not line.new_columns:
        return f"Write {line.text} in its place."
    if curve := smooth_curve(records, time):
        return f"In its place write {curve}."
    if line and len(line.new_columns) == 1:
        return f"Write {line.text} in its place, with each subject's {line.new_columns[0]} as a column of `subjects`."
    if line or is_parabola_in_each(records):
        return (
            f"In its place write the expression in {time} that it was computed by, such as I(level + rate * {time}), "
            "with each subject's constants as columns of `subjects`."
        )
    return ""
