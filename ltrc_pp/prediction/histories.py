"""What is known of subjects at a landmark. Exits, events and later visits are never read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import checks, columns
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.data.columns import Table
from ltrc_pp.data.sources import read_sources, usable_subjects
from ltrc_pp.data.times import read_times, rounding, snap, tie
from ltrc_pp.data.visits import with_visits
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, some
from ltrc_pp.inference.fitted import FittedModel


def read_histories(fitted: FittedModel, visits: Any, subjects: Any, landmark: Any) -> tuple[Cohort, Array]:
    """New tables as a cohort whose follow-up ends at the landmark, and each subject's landmark."""
    design, formulas = fitted.design, fitted.design.formulas
    if visits is None:
        known = columns.read_table("subjects", subjects, formulas.group)
        needed = [formulas.time, *formulas.columns([marker.response for marker in formulas.markers])]
        needed += [name for name in formulas.covariates(formulas.factors) if name not in known]
        visits = pd.DataFrame({name: np.empty(0) for name in [formulas.group, *needed]})
    factors = [name for name, kind in design.kinds.items() if isinstance(kind, list)]
    sources = read_sources(formulas, visits, subjects, [landmark] if isinstance(landmark, str) else [], factors)
    table, subject, start = sources.subjects, sources.row_subject, snap(tie(sources.start), fitted.grid.time)
    time, marks = (
        snap(sources.time, np.append(start, fitted.grid.time)),
        landmarks(landmark, sources.ids, table, subject),
    )
    marks = snap(snap(marks, start), fitted.grid.time)
    cutoff = np.append(marks + rounding(marks), np.inf)
    known_by_then = (start <= cutoff[subject]) | ~(start > pd.Series(start).groupby(subject).transform("min"))
    seen = ~(time > cutoff[sources.visit_subject]) & (sources.visit_subject >= 0)
    sources = replace(
        sources,
        time=time,
        subject_columns=conform(design, table, sources.subject_columns, known_by_then),
        visit_columns=conform(design, sources.visits, sources.visit_columns, seen),
    )
    usable, notes = usable_subjects(sources, {formulas.causes[0].entry.text: np.isnan(start)}, formulas, known_by_then)
    number = np.append(np.where(usable, np.cumsum(usable) - 1, -1), -1)
    rows = np.flatnonzero((number[subject] >= 0) & known_by_then)
    rows = rows[np.lexsort((start[rows], subject[rows]))]
    own, marks, ids = number[subject[rows]], marks[usable], sources.ids[usable]
    if (twice := (np.diff(own) == 0) & (np.diff(start[rows]) == 0)).any():
        raise DataError(
            f"`{table.name}` has rows with one id and one start (ids {some(ids[own[1:][twice]])}). Keep one."
        )
    spells, values = _until(own, start[rows], marks), sources.subject_columns.iloc[rows].reset_index(drop=True)
    cohort = Cohort(ids, np.full(len(ids), -1), np.ones(len(ids)), spells, values, left_out=tuple(notes))
    visitor, reach = number[sources.visit_subject], (design.time_scale, fitted.follow_up.typical, fitted.follow_up.lead)
    timed = (visitor >= 0) & ~np.isnan(time) & sources.measured
    checks.check_new_clocks(visitor[timed], time[timed], cohort.entry, ids, formulas, reach)
    return with_visits(cohort, sources, np.where(seen, visitor, -1), formulas, fitting=False), marks


def as_of(cohort: Cohort, chosen: Array, marks: Array) -> Cohort:
    """Some of a cohort's subjects, in rising order, as they were known at their landmarks."""
    number, cutoff = np.full(len(cohort), -1), np.full(len(cohort), -np.inf)
    number[chosen], cutoff[chosen] = np.arange(len(chosen)), marks + rounding(marks)
    spells = cohort.spells
    rows = (number[spells.subject] >= 0) & (spells.is_first | (spells.start <= cutoff[spells.subject]))
    seen = cohort.visit_time <= cutoff[cohort.visit_subject]
    return Cohort(
        cohort.ids[chosen],
        np.full(len(chosen), -1),
        cohort.weights[chosen],
        _until(number[spells.subject[rows]], spells.start[rows], marks),
        cohort.spell_columns[rows].reset_index(drop=True),
        number[cohort.visit_subject[seen]],
        cohort.visit_time[seen],
        cohort.visit_columns[seen].reset_index(drop=True),
        tuple(response[seen] for response in cohort.responses),
    )


def landmarks(landmark: Any, ids: pd.Index, table: Table | None = None, subject: Array | None = None) -> Array:
    """One landmark per id, from a number, a mapping by id, or a column's name or values in `table`."""
    marks = np.full(len(ids), np.nan)
    if isinstance(landmark, pd.Series) and landmark.index.name != ids.name and table is not None:
        landmark = landmark.to_numpy()  # computed from the columns of `subjects`, so its index is not the ids
    if isinstance(landmark, Mapping | pd.Series):
        given = pd.Series(landmark)
        found = columns.match_ids(given.index, ids)
        marks[found[found >= 0]] = read_times("landmark", given)[found >= 0]
    elif np.ndim(landmark) == 0 and not isinstance(landmark, str):
        marks[:] = read_times("landmark", landmark)
    elif table is not None and subject is not None:
        values = columns.numbers(table, landmark) if isinstance(landmark, str) else read_times("landmark", landmark)
        if values.shape != subject.shape:
            raise DataError(f"`landmark` has {len(values)} values, but `{table.name}` has {len(subject)} rows.")
        own = pd.Series(tie(values)[subject >= 0]).groupby(subject[subject >= 0])
        if (several := own.nunique().to_numpy() > 1).any():
            raise DataError(f"`landmark` differs between the rows of ids {some(ids[several])}. Give each subject one.")
        marks[:] = own.first()
    else:
        raise DataError("For the fitted subjects, give `landmark` as one number or as a Series indexed by id.")
    if not np.isfinite(marks).all():
        raise DataError(f"`landmark` has no finite value for ids {some(ids[~np.isfinite(marks)])}. Give each one.")
    return marks


def _until(subject: Array, start: Array, marks: Array) -> Spells:
    """Intervals that each last until the next one starts, and the last one until the landmark."""
    is_last = np.diff(subject, append=-1) != 0
    return Spells(subject, start, np.where(is_last, np.maximum(marks[subject], start), np.roll(start, -1)))


def conform(design: Design, table: Table, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Give covariates the types and levels that they had in the fit. Only the marked rows matter."""
    conformed = {}
    for name, values in frame.items():
        kind, values = design.kinds[name], values.where(rows)
        if isinstance(kind, list):
            conformed[name] = columns.as_levels(table, name, values, kind)
        elif kind == "flag":
            conformed[name] = pd.Series(columns.events(table, name, values)).astype("boolean")
        else:
            conformed[name] = pd.Series(columns.numbers(table, name, values))
    return pd.DataFrame(conformed, index=frame.index)
