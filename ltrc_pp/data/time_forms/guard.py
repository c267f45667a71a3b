"""Refusing a column that is the running time in another form, with what to write in its place."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.sources import outcome_columns
from ltrc_pp.data.time_forms.curves import is_parabola_in_each, smooth_curve, steps
from ltrc_pp.data.time_forms.lines import best_line
from ltrc_pp.data.time_forms.records import FEWEST, Records, baseline_numbers, quoted
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.formulas import Formulas

_SAMPLE = 1000  # the most subjects who are looked at, as they show a rule as well as all do


def find_time_forms(formulas: Formulas, cohort: Cohort, subjects: pd.DataFrame, row_subject: Array) -> dict[str, str]:
    """The covariates of `visits` that are the running time in another form, each with what to write for it.

    `subjects` has their rows in order. The advice may name the columns that are the same on all of a subject's rows.
    """
    names = [name for name in _in_terms(formulas) if name in cohort.visit_columns and len(cohort.changing(name))]
    if not names:
        return {}
    unknown_at_entry = set(outcome_columns(formulas)) - {formulas.rows.entry.column}
    excluded = {*names, formulas.id, formulas.time, *unknown_at_entry}
    candidates = subjects[[name for name in subjects if name not in excluded]]
    first_rows = np.searchsorted(row_subject, np.arange(len(cohort)))
    baseline = {}
    for name, by_row in baseline_numbers(candidates).items():
        at_entry = by_row[first_rows]
        if np.array_equal(at_entry[row_subject], by_row):
            baseline[name] = at_entry
    of_parts = cohort.part_covariates
    advice = {}
    for name in names:
        if name in of_parts:
            by_part = {column: values[cohort.parts.subject] for column, values in baseline.items()}
            advice[name] = _advice(formulas, cohort.by_part, name, by_part)
        else:
            advice[name] = _advice(formulas, cohort, name, baseline)
    return {name: text for name, text in advice.items() if text}


def check_hazards(formulas: Formulas, cohort: Cohort) -> None:
    """Refuse a form of the running time that a hazard reads, through a trajectory or by itself.

    Start-stop rows say for how long a value holds, so a hazard may read theirs. Strata cannot depend on time otherwise.
    """
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    through_markers = formulas.covariates([factor for path in paths for factor in formulas.path_factors(path)])
    terms = [factor for cause in formulas.causes for factor in cause.factors if factor not in cause.strata]
    direct = [name for name in formulas.covariates(terms) if name in cohort.carried]
    require_no_time_forms(cohort.time_forms, [*through_markers, *direct], "a hazard")


def require_no_time_forms(time_forms: Mapping[str, str], names: Collection[str], reader: str) -> None:
    """Refuse any of the `time_forms` that is among the covariates that some `reader` reads between visits."""
    for name, advice in time_forms.items():
        if advice and name in names:
            raise DataError(
                f"`visits`, column '{name}', is the running time in another form. A column keeps its last value "
                f"between visits and after them, so for {reader} that time would stand still. {advice} If it does "
                "change only in steps, move it from `visits` to start-stop rows of `subjects`, which a model with "
                "`states` cannot have."
            )


def _in_terms(formulas: Formulas) -> list[str]:
    """The covariates, but for those that only give limits or trials, which are set anew for each measurement."""
    factors = []
    for marker in formulas.markers:
        factors += [*marker.factors_of("value"), *marker.offsets]
    for cause in formulas.causes:
        factors += cause.factors
    return formulas.covariates([*factors, *formulas.class_factors])


def _advice(formulas: Formulas, cohort: Cohort, name: str, baseline: Mapping[str, Array]) -> str:
    """What to write in place of a column, if it is a function of time; or else nothing."""
    column = cohort.visit_columns[name]
    records = _sampled_records(cohort, column, baseline)
    if len(records.counts) < FEWEST:
        return ""
    time = quoted(formulas.time)
    if column.dtype == float:
        advice = _for_numbers(records, name, time, entry=formulas.rows.entry.column or "")
        if advice:
            return advice
    text = steps(records, time)
    return f"Write {text} in its place." if text else ""


def _sampled_records(cohort: Cohort, column: pd.Series, baseline: Mapping[str, Array]) -> Records:
    """A column's values for a sample of the subjects, with the first one of any that share a time."""
    records = Records(cohort.visit_subject, cohort.visit_time, encoded(column).astype(float), baseline)
    kept = column.notna().to_numpy() & np.isfinite(records.value)
    kept &= np.isin(records.subject, spaced(len(cohort), _SAMPLE))
    rows = np.flatnonzero(kept)
    repeats = (np.diff(records.subject[rows]) == 0) & (np.diff(records.time[rows]) == 0)
    kept[rows[1:][repeats]] = False
    return records.where(kept)


def _for_numbers(records: Records, name: str, time: str, entry: str) -> str:
    """The advice for a numeric column that follows a line or a curve, with the most definite first."""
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
