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
from ltrc_pp.data.examinations import NO_EXAMINATION, first_times, seen_states, with_examined_span
from ltrc_pp.data.factors import with_new_outcomes
from ltrc_pp.data.groups import SEPARATOR, as_known, memberships_of
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.outcomes import checked, read_record, sorted_rows
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.sources import Sources, gaps_in_starts, no_visits, read_sources, usable_subjects
from ltrc_pp.data.spaces import is_padded
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import read_times, rounding, snap, tie
from ltrc_pp.data.visits import with_visits
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.landmarks import as_of

# The number of a subject who is left out, or of one whom a row or a visit does not name.
_NOBODY = -1


def read_histories(fitted: FittedModel, visits: Any, subjects: Any, landmark: Any) -> tuple[Cohort, Array]:
    """New tables as a cohort whose follow-up ends at the landmark, and each subject's landmark."""
    sources = _read_tables(fitted, visits, subjects, landmark)
    landmarks = read_landmarks(landmark, sources.ids, sources.subjects, sources.row_subject)
    cohort, landmarks = _cohort_until(fitted, sources, landmarks)
    return as_of(fitted.design.formulas, cohort, landmarks), landmarks


def read_follow_up(fitted: FittedModel, visits: Any, subjects: Any) -> Cohort:
    """New tables of examinations as a fit would read them: up to each subject's last, which may be of their death."""
    sources = _read_tables(fitted, visits, subjects, landmark=None)
    is_examination = (sources.codes != NO_EXAMINATION) & (sources.visit_subject >= 0)
    last_times = np.full(len(sources.ids), sources.time[np.isfinite(sources.time)].min(initial=0.0))
    np.fmax.at(last_times, sources.visit_subject[is_examination], sources.time[is_examination])
    cohort, _ = _cohort_until(fitted, sources, last_times)
    return cohort


def _cohort_until(fitted: FittedModel, sources: Sources, landmarks: Array) -> tuple[Cohort, Array]:
    """All that the tables record up to the landmarks, and the landmarks of the subjects who are not left out."""
    design = fitted.design
    formulas = design.formulas
    row_subject = sources.row_subject

    # Times that differ only by rounding are made equal, to each other and to the fit's event times.
    start = snap(tie(sources.start), fitted.event_times)
    known_times = np.append(start, fitted.event_times)
    visit_time = snap(sources.time, known_times)
    landmarks = snap(snap(landmarks, start), fitted.event_times)

    # Only each subject's first row, and the rows and visits up to their landmark, are read.
    cutoff = np.append(landmarks + rounding(landmarks), np.inf)  # the last is for `_NOBODY`
    is_later_row = start > pd.Series(start).groupby(row_subject).transform("min")
    is_row_known = (start <= cutoff[row_subject]) | ~is_later_row
    is_visit_known = ~(visit_time > cutoff[sources.visit_subject]) & (sources.visit_subject >= 0)
    sources = replace(
        sources,
        start=start,
        time=visit_time,
        subject_columns=conform(design, sources.subjects, sources.subject_columns, is_row_known),
        visit_columns=conform(design, sources.visits, sources.visit_columns, is_visit_known),
    )
    record = _read_until(sources, formulas, known_times, cutoff[row_subject])

    # Subjects who lack a value that is needed are left out, and the others are numbered anew.
    gaps = gaps_in_starts(sources, formulas) | record.gaps
    is_usable, notes = usable_subjects(sources, gaps, formulas, is_row_known)
    number = np.append(np.where(is_usable, np.cumsum(is_usable) - 1, _NOBODY), _NOBODY)
    landmarks = landmarks[is_usable]
    ids = sources.ids[is_usable]

    visitor = number[sources.visit_subject]
    seen = None
    if formulas.diagram.panel:
        seen = _known_examinations(formulas, sources, visitor, is_visit_known, ids)
        record = with_examined_span(record, formulas.diagram, seen, number[row_subject])

    kept_rows = np.flatnonzero((number[row_subject] >= 0) & is_row_known)
    rows, spells, record = sorted_rows(record, kept_rows, number[row_subject], start)
    _require_distinct_starts(spells, ids, sources.subjects)
    spells = _closed_by_next_rows(spells)
    cohort = Cohort(
        ids=ids,
        weights=np.ones(len(ids)),
        causes=formulas.causes,
        spells=spells,
        history=checked(spells, record, ids, formulas, sources.subjects.name, closed=False),
        spell_columns=sources.subject_columns.iloc[rows].reset_index(drop=True),
        left_out=tuple(notes),
        memberships=as_known(memberships_of(sources, formulas.groupings)[is_usable], design.groups.levels),
        seen_states=seen,
    )
    cohort = with_classes(cohort, sources, is_usable, formulas, fitted.class_levels)

    if seen is None:  # or else the entries are the times of visits
        _check_clocks(fitted, cohort, sources, visitor)
    known_visitor = np.where(is_visit_known, visitor, _NOBODY)
    cohort = with_new_outcomes(cohort, sources, known_visitor, formulas)
    cohort = with_visits(cohort, sources, known_visitor, formulas, fitting=False)
    return replace(cohort, shared_covariates=design.shared_covariates), landmarks


def _known_examinations(
    formulas: Formulas, sources: Sources, visitor: Array, is_known: Array, ids: pd.Index
) -> SeenStates:
    """The examinations on the rows of `visits` that are known, and each subject's first in any case."""
    first_time = columns.by_code(first_times(sources.codes, visitor, sources.time, len(ids)), visitor, gap=np.nan)
    subject = np.where(is_known | (sources.time == first_time), visitor, _NOBODY)
    return seen_states(formulas.diagram, sources.codes, subject, sources.time, ids)


def _read_tables(fitted: FittedModel, visits: Any, subjects: Any, landmark: Any) -> Sources:
    formulas = fitted.design.formulas
    if visits is None and formulas.diagram.panel:
        raise TypeError(
            "A model with `states` predicts from `visits`, which must hold each subject's state at least once."
        )
    if visits is None:
        visits = no_visits(formulas, subjects)
    return read_sources(
        formulas,
        visits,
        subjects,
        extra=[landmark] if isinstance(landmark, str) else [],
        factors=[name for name, kind in fitted.design.kinds.items() if isinstance(kind, list)],
        verbatim=_padded_columns(fitted),
        carried=fitted.design.changing_at_visits,
    )


def _padded_columns(fitted: FittedModel) -> list[str]:
    """The columns whose labels have spaces at their ends in the fit, as they may in one saved by an earlier release."""
    design = fitted.design
    formulas = design.formulas
    labels = [(name, kind) for name, kind in design.kinds.items() if isinstance(kind, list)]
    for marker in formulas.markers:
        labels += [(name, marker.response.memory.levels or []) for name in marker.response.names]
    for cause in formulas.diagram.transitions:
        names = formulas.columns(formulas.causes[cause].outcome.parts)
        labels += [(name, formulas.diagram.recorded) for name in names]
    for grouping in formulas.groupings:
        groups = design.group_levels[SEPARATOR.join(grouping)]
        values = [value for group in groups for value in str(group).split(SEPARATOR)]
        labels += [(name, values) for name in grouping]
    return [name for name, levels in labels if any(map(is_padded, levels))]


def _read_until(sources: Sources, formulas: Formulas, known_times: Array, cutoff: Array) -> Record:
    """The rows' record. One that has not ended by its cutoff is open, and needs neither a stop nor an outcome."""
    record = read_record(sources.subjects, sources.row_subject, formulas, fitting=False)
    stop = snap(record.stop, known_times)
    has_ended = np.isfinite(stop) & (stop <= cutoff)
    history = record.history._replace(
        events=record.history.events & has_ended[:, None],
        reached=np.where(has_ended, record.history.reached, record.history.state),
    )
    outcomes = {expression.text for expression in formulas.episode_stops}
    outcomes |= {cause.outcome.event.text for cause in formulas.causes}
    gaps = {}
    for name, is_missing in record.gaps.items():
        gaps[name] = is_missing & has_ended if name in outcomes else is_missing
    return replace(record, stop=np.where(has_ended, stop, np.inf), history=history, gaps=gaps)


def _require_distinct_starts(spells: Spells, ids: pd.Index, table: Table) -> None:
    is_repeated = ~spells.is_first & (spells.start == np.roll(spells.start, 1))
    if is_repeated.any():
        repeated_ids = some(ids[spells.subject[is_repeated]])
        raise DataError(f"`{table.name}` has rows with one id and one start (ids {repeated_ids}). Keep one.")


def _closed_by_next_rows(spells: Spells) -> Spells:
    """With each open row that is not a subject's last ending where the next one starts."""
    is_open = np.isinf(spells.stop) & ~spells.is_last
    return replace(spells, stop=np.where(is_open, np.roll(spells.start, -1), spells.stop))


def _check_clocks(fitted: FittedModel, cohort: Cohort, sources: Sources, visitor: Array) -> None:
    """Check that all visits, even those after the landmark, are on the clock of the entries."""
    is_timed = (visitor >= 0) & ~np.isnan(sources.time) & sources.measured
    checks.check_new_clocks(
        visitor[is_timed],
        sources.time[is_timed],
        entry=cohort.entry,
        ids=cohort.ids,
        formulas=fitted.design.formulas,
        reach=(fitted.design.time_scale, fitted.follow_up.typical, fitted.follow_up.lead),
    )


def read_landmarks(landmark: Any, ids: pd.Index, table: Table | None = None, subject: Array | None = None) -> Array:
    """One landmark per id, from a number, a mapping by id, or a column's name or values in `table`."""
    landmarks = np.full(len(ids), np.nan)
    if isinstance(landmark, pd.Series) and landmark.index.name != ids.name and table is not None:
        landmark = landmark.to_numpy()  # computed from the columns of `subjects`, so its index is not the ids

    if isinstance(landmark, Mapping | pd.Series):
        by_id = pd.Series(landmark)
        place = columns.match_ids(by_id.index, ids)
        is_matched = place >= 0
        landmarks[place[is_matched]] = read_times("landmark", by_id)[is_matched]
    elif np.ndim(landmark) == 0 and not isinstance(landmark, str):
        landmarks[:] = read_times("landmark", landmark)
    elif table is not None and subject is not None:
        landmarks[:] = _landmarks_of_rows(landmark, ids, table, subject)
    else:
        raise DataError("For the fitted subjects, give `landmark` as one number or as a Series indexed by id.")

    is_lacking = ~np.isfinite(landmarks)
    if is_lacking.any():
        raise DataError(f"`landmark` has no finite value for ids {some(ids[is_lacking])}. Give each one.")
    return landmarks


def _landmarks_of_rows(landmark: Any, ids: pd.Index, table: Table, subject: Array) -> pd.Series:
    """Each subject's landmark, from a column's name or from a value for each row."""
    values = columns.numbers(table, landmark) if isinstance(landmark, str) else read_times("landmark", landmark)
    if values.shape != subject.shape:
        raise DataError(f"`landmark` has {len(values)} values, but `{table.name}` has {len(subject)} rows.")
    has_id = subject >= 0
    by_subject = pd.Series(tie(values)[has_id]).groupby(subject[has_id])
    has_several = by_subject.nunique().to_numpy() > 1
    if has_several.any():
        raise DataError(f"`landmark` differs between the rows of ids {some(ids[has_several])}. Give each subject one.")
    return by_subject.first()


def conform(design: Design, table: Table, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Give covariates the types and levels that they had in the fit. Only the marked rows matter."""
    conformed = {}
    for name, values in frame.items():
        kind = design.kinds[name]
        values = values.where(rows)
        if isinstance(kind, list):
            if name in table:
                refuse_missing_words(table, name, kind, rows)
            conformed[name] = columns.as_levels(table, name, values, kind)
        elif kind == "flag":
            conformed[name] = pd.Series(columns.events(table, name, values)).astype("boolean")
        else:
            conformed[name] = pd.Series(columns.numbers(table, name, values))
    return pd.DataFrame(conformed, index=frame.index)
