"""What is known of subjects at a landmark. Nothing later is read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import checks, columns
from ltrc_pp.data.classes import with_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.events.base import Record
from ltrc_pp.data.groups import SEPARATOR, as_known, memberships_of
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.outcomes import checked, in_order, read_record
from ltrc_pp.data.sources import Sources, no_visits, read_sources, usable_subjects
from ltrc_pp.data.spaces import is_padded
from ltrc_pp.data.times import read_times, rounding, snap, tie
from ltrc_pp.data.visits import with_visits
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.landmarks import as_of


def read_histories(fitted: FittedModel, visits: Any, subjects: Any, landmark: Any) -> tuple[Cohort, Array]:
    """New tables as a cohort whose follow-up ends at the landmark, and each subject's landmark."""
    design, formulas = fitted.design, fitted.design.formulas
    if visits is None:
        visits = no_visits(formulas, subjects)
    factors = [name for name, kind in design.kinds.items() if isinstance(kind, list)]
    extra = [landmark] if isinstance(landmark, str) else []
    sources = read_sources(formulas, visits, subjects, extra, factors, _padded_columns(fitted))
    table, subject, start = sources.subjects, sources.row_subject, snap(tie(sources.start), fitted.event_times)
    time, marks = (
        snap(sources.time, np.append(start, fitted.event_times)),
        landmarks(landmark, sources.ids, table, subject),
    )
    marks = snap(snap(marks, start), fitted.event_times)
    cutoff = np.append(marks + rounding(marks), np.inf)
    known_by_then = (start <= cutoff[subject]) | ~(start > pd.Series(start).groupby(subject).transform("min"))
    seen = ~(time > cutoff[sources.visit_subject]) & (sources.visit_subject >= 0)
    sources = replace(
        sources,
        time=time,
        subject_columns=conform(design, table, sources.subject_columns, known_by_then),
        visit_columns=conform(design, sources.visits, sources.visit_columns, seen),
    )
    record = _read_until(sources, formulas, np.append(start, fitted.event_times), cutoff[subject])
    gaps = {formulas.rows.entry.text: np.isnan(start), **record.gaps}
    usable, notes = usable_subjects(sources, gaps, formulas, known_by_then)
    number, marks, ids = np.append(np.where(usable, np.cumsum(usable) - 1, -1), -1), marks[usable], sources.ids[usable]
    rows, spells, record = in_order(
        record, np.flatnonzero((number[subject] >= 0) & known_by_then), number[subject], start
    )
    if (twice := ~spells.is_first & (spells.start == np.roll(spells.start, 1))).any():
        raise DataError(
            f"`{table.name}` has rows with one id and one start (ids {some(ids[spells.subject[twice]])}). Keep one."
        )
    spells = replace(
        spells, stop=np.where(np.isinf(spells.stop) & ~spells.is_last, np.roll(spells.start, -1), spells.stop)
    )
    history, values = (
        checked(spells, record, ids, formulas, table.name, closed=False),
        sources.subject_columns.iloc[rows],
    )
    cohort = Cohort(
        ids, np.ones(len(ids)), formulas.causes, spells, history, values.reset_index(drop=True), left_out=tuple(notes)
    )
    cohort = replace(
        cohort, memberships=as_known(memberships_of(sources, formulas.groupings)[usable], design.groups.levels)
    )
    cohort = with_classes(cohort, sources, usable, formulas, fitted.class_levels)
    visitor, reach = number[sources.visit_subject], (design.time_scale, fitted.follow_up.typical, fitted.follow_up.lead)
    timed = (visitor >= 0) & ~np.isnan(time) & sources.measured
    checks.check_new_clocks(visitor[timed], time[timed], cohort.entry, ids, formulas, reach)
    cohort = with_visits(cohort, sources, np.where(seen, visitor, -1), formulas, fitting=False)
    return as_of(formulas, cohort, marks), marks


def _padded_columns(fitted: FittedModel) -> list[str]:
    """The columns whose labels have spaces at their ends in the fit, as they may in one saved by an earlier release."""
    design = fitted.design
    formulas = design.formulas
    labels = [(name, kind) for name, kind in design.kinds.items() if isinstance(kind, list)]
    labels += [
        (name, marker.response.memory.levels or []) for marker in formulas.markers for name in marker.response.names
    ]
    for cause in formulas.diagram.transitions:
        names = formulas.columns(formulas.causes[cause].outcome.parts)
        labels += [(name, formulas.diagram.recorded) for name in names]
    for grouping in formulas.groupings:
        groups = design.group_levels[SEPARATOR.join(grouping)]
        values = [value for group in groups for value in str(group).split(SEPARATOR)]
        labels += [(name, values) for name in grouping]
    return [name for name, levels in labels if any(map(is_padded, levels))]


def _read_until(sources: Sources, formulas: Formulas, known: Array, cutoff: Array) -> Record:
    """The rows' record. One that has not ended by its cutoff is open, and needs neither a stop nor an outcome."""
    record = read_record(sources.subjects, sources.row_subject, formulas, fitting=False)
    history, stop = record.history, snap(record.stop, known)
    ended, outcomes = np.isfinite(stop) & (stop <= cutoff), {each.text for each in formulas.episode_stops}
    outcomes |= {cause.outcome.event.text for cause in formulas.causes}
    return replace(
        record,
        stop=np.where(ended, stop, np.inf),
        history=history._replace(
            events=history.events & ended[:, None], reached=np.where(ended, history.reached, history.state)
        ),
        gaps={name: rows & ended if name in outcomes else rows for name, rows in record.gaps.items()},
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


def conform(design: Design, table: Table, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Give covariates the types and levels that they had in the fit. Only the marked rows matter."""
    conformed = {}
    for name, values in frame.items():
        kind, values = design.kinds[name], values.where(rows)
        if isinstance(kind, list):
            if name in table:
                refuse_missing_words(table, name, kind, rows)
            conformed[name] = columns.as_levels(table, name, values, kind)
        elif kind == "flag":
            conformed[name] = pd.Series(columns.events(table, name, values)).astype("boolean")
        else:
            conformed[name] = pd.Series(columns.numbers(table, name, values))
    return pd.DataFrame(conformed, index=frame.index)
