"""Finding the table and the row that each value comes from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data import columns, computing
from ltrc_pp.data.columns import Table
from ltrc_pp.data.comparisons import check_comparisons, check_new_comparisons
from ltrc_pp.data.events.base import kinds_of
from ltrc_pp.data.examinations import NO_EXAMINATION, first_times, read_codes, require_one_row_each
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.times import snap, tie
from ltrc_pp.errors import DataError, FormulaError, closest_column, counted, some
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas


@dataclass(frozen=True)
class Sources:
    """The two tables with their rows' subjects, which are −1 on a row without an id."""

    visits: Table
    subjects: Table
    ids: pd.Index
    visit_subject: Array
    row_subject: Array
    time: Array  # of each row of `visits`
    start: Array  # of each row of `subjects`
    measured: Array  # marks the rows of `visits` that hold a measurement or a state
    codes: Array  # of the state on each row of `visits`, or `NO_EXAMINATION`
    subject_columns: pd.DataFrame  # covariates, one row per row of `subjects`
    visit_columns: pd.DataFrame  # covariates that only `visits` has
    # For a covariate that both tables have, the row of `subjects` that each visit agrees with
    agreeing_rows: Mapping[str, Array]


def read_sources(
    formulas: Formulas,
    visits: Any,
    subjects: Any,
    extra: Sequence[str],
    factors: Collection[str] | None = None,
    verbatim: Collection[str] = (),
    carried: Collection[str] = (),
) -> Sources:
    """Read the tables for a fit, or for predictions if `factors` names the covariates that the fit has levels for.

    `extra` are further columns that `subjects` must have. The labels of the `verbatim` ones keep their spaces.
    The `carried` covariates of one long table stay with their visits, even if they happen not to change in it.
    """
    fitting = factors is None
    is_one_table = subjects is None
    used = [*formulas.table_columns, *extra]
    visits = columns.read_table("visits", visits, formulas.id, used=used, verbatim=verbatim)
    if is_one_table:
        subjects = visits
        as_given = [visits]
    else:
        subjects = columns.read_table("subjects", subjects, formulas.id, used=used, verbatim=verbatim)
        as_given = [subjects, visits]
    refuse_missing_words(subjects, formulas.id)
    names = formulas.recorded(formulas.factors)
    _check_names(names, visits, subjects)
    if fitting:
        _check_context(formulas, visits, subjects)
        _check_not_in_visits([*outcome_columns(formulas), *extra], visits, subjects)
    spell_of_visit = None
    if is_one_table:
        subjects, spell_of_visit = _subjects_of_long_table(visits, formulas, extra, carried, fitting=fitting)
    row_subject, ids = columns.index_ids(subjects)

    labels = formulas.labels if factors is None else factors
    subject_columns = _covariates(subjects, [name for name in names if name in subjects], labels)
    visit_columns = _covariates(visits, [name for name in names if name not in subjects], labels)
    if fitting:
        for name in subject_columns.select_dtypes("category"):
            refuse_missing_words(subjects, name)
        for name in visit_columns.select_dtypes("category"):
            refuse_missing_words(visits, name)
        check_comparisons(formulas, as_given)
    else:
        check_new_comparisons(formulas, _new_events(formulas), as_given)

    codes = read_codes(visits, formulas.diagram)
    measured = _has_measurement(visits, formulas) | (codes != NO_EXAMINATION)
    has_covariate = visit_columns.notna().any(axis=1).to_numpy()
    visit_subject = _subjects_of_visits(visits, ids, filled=measured | has_covariate)
    time = _visit_times(visits, formulas)
    if formulas.diagram.panel:
        require_one_row_each(subjects, row_subject)
        start = columns.by_code(first_times(codes, visit_subject, time, len(ids)), row_subject, gap=np.nan)
    else:
        start = computing.compute(subjects, formulas.rows.entry, formulas, fitting)
    start = snap(start, np.array([formulas.origin], float))
    sources = Sources(
        visits=visits,
        subjects=subjects,
        ids=ids,
        visit_subject=visit_subject,
        row_subject=row_subject,
        time=snap(time, start),
        start=start,
        measured=measured,
        codes=codes,
        subject_columns=subject_columns,
        visit_columns=visit_columns,
        agreeing_rows={},
    )
    return _with_agreeing_rows(sources, formulas, spell_of_visit)


def gaps_in_starts(sources: Sources, formulas: Formulas) -> dict[str, Array]:
    """Marks the rows of `subjects` that have no start, under the name of the column that should have given one."""
    column = formulas.diagram.column if formulas.diagram.panel else formulas.rows.entry.text
    return {column: np.isnan(sources.start)}


def outcome_columns(formulas: Formulas) -> list[str]:
    """The columns that the hazards' left sides read."""
    return formulas.columns([part for cause in formulas.causes for part in cause.outcome.parts])


def _response_columns(formulas: Formulas) -> list[str]:
    """The columns that the markers' left sides read."""
    return formulas.columns([marker.response for marker in formulas.markers])


def _outcomes_at_visits(formulas: Formulas) -> list[str]:
    """The columns of `visits` that the user's factors are densities of."""
    return [factor.outcome for factor in formulas.further if factor.is_at_visits]


def _has_measurement(visits: Table, formulas: Formulas) -> Array:
    """Marks the rows that hold any marker's measurement, or the outcome of any factor at visits."""
    measured = np.zeros(len(visits.frame), bool)
    outcomes = [name for name in _outcomes_at_visits(formulas) if name in visits]
    for name in [*_response_columns(formulas), *outcomes]:
        measured |= ~columns.is_missing(visits[name])
    return measured


def _with_agreeing_rows(sources: Sources, formulas: Formulas, spell_of_visit: Array | None) -> Sources:
    """Check the covariates that both tables have, and match the visits to rows wherever a marker needs that.

    In one long table, each visit's row is its `spell_of_visit`.
    """
    read_by_markers = formulas.covariates([factor for marker in formulas.markers for factor in marker.factors])
    has_several_rows = len(sources.row_subject) > len(sources.ids)
    agreeing_rows = {}
    for name in sources.subject_columns:
        if name not in sources.visits:
            continue
        rows = _agreeing_rows(sources, name) if spell_of_visit is None else spell_of_visit
        if has_several_rows and name in read_by_markers:
            agreeing_rows[name] = rows
    return replace(sources, agreeing_rows=agreeing_rows)


def _new_events(formulas: Formulas) -> list[Expression]:
    """The parts of the left sides that a prediction reads."""
    parts = []
    for cause, kind in enumerate(kinds_of(formulas.causes)):
        parts += kind.needed_to_predict(formulas.diagram, cause)
    return parts


def no_visits(formulas: Formulas, subjects: Any) -> pd.DataFrame:
    """An empty table with the columns that `visits` must have beside these subjects."""
    known = columns.read_table("subjects", subjects, formulas.id, formulas.table_columns)
    needed = [formulas.time, *_response_columns(formulas), *_outcomes_at_visits(formulas)]
    needed += [name for name in formulas.recorded(formulas.factors) if name not in known]
    return pd.DataFrame({name: np.empty(0) for name in [formulas.id, *needed]})


def without_markers(formulas: Formulas, visits: Any, subjects: Any) -> tuple[Formulas, Any, Any]:
    """A model of events alone, with its column of ids, and with its tables. One that has no times is `subjects`."""
    if formulas.diagram.panel and visits is None:
        raise TypeError("A model with `states` needs `visits`, which holds the examinations.")
    if subjects is None and visits is not None and not formulas.diagram.panel:
        has_times = formulas.time in as_frame("visits", visits, formulas.table_columns)
        if not has_times:
            subjects = visits
            visits = None
    if not formulas.id:
        name, table = ("visits", visits) if subjects is None else ("subjects", subjects)
        frame = as_frame(name, table, formulas.table_columns)
        columns.refuse_wrong_separator(name, frame)
        formulas = replace(formulas, id=_column_named_id(name, frame))
    if visits is None:
        visits = no_visits(formulas, subjects)[[formulas.id, formulas.time]]
    return formulas, visits, subjects


def _column_named_id(table: str, frame: pd.DataFrame) -> str:
    """The column "id", or else the first with that name in any letter case."""
    candidates = [name for name in (*frame.columns, *frame.index.names) if str(name).lower() == "id"]
    if not candidates:
        raise DataError(
            f"`{table}` has no column 'id'. Name the column of ids with `id=`, or if each row is a subject, add "
            "one with reset_index(names='id')."
        )
    return "id" if "id" in candidates else candidates[0]


def usable_subjects(
    sources: Sources, gaps: Mapping[str, Array], formulas: Formulas, relevant: Array | bool = True
) -> tuple[Array, list[str]]:
    """Mark the subjects who lack nothing, given the `gaps` in the rows of `subjects`, and note the others.

    Only gaps in the `relevant` rows count.
    """
    lacking = _subjects_lacking(sources, gaps, formulas, relevant)
    unusable = np.any(list(lacking.values()), axis=0)
    notes = []
    if unusable.any():
        lacking_columns = [name for name, subjects in lacking.items() if subjects.any()]
        notes.append(_note_on_unusable(sources, unusable, lacking_columns, formulas))
    row_subjects = {
        sources.subjects.name: sources.row_subject,
        sources.visits.name: sources.visit_subject[sources.measured],
    }
    for table, subject in row_subjects.items():
        lacks_id = subject < 0
        if lacks_id.any():
            notes.append(f"{counted(lacks_id.sum(), 'row')} of `{table}` with a missing '{formulas.id}'")
    if unusable.all():
        reasons = " ".join(f"{note}." for note in notes)
        raise DataError(f"No subject in `{sources.subjects.name}` can be used. {reasons}")
    return ~unusable, notes


def _subjects_lacking(
    sources: Sources, gaps: Mapping[str, Array], formulas: Formulas, relevant: Array | bool
) -> dict[str, Array]:
    """For each column, marks the subjects who lack a value that the model needs."""
    count = len(sources.ids)
    gaps = dict(gaps)
    for name, values in sources.subject_columns.items():
        gaps[name] = values.isna().to_numpy()
    rows_that_count = relevant & (sources.row_subject >= 0)
    lacking = {}
    for name, rows in gaps.items():
        lacking[name] = np.bincount(sources.row_subject[rows & rows_that_count], minlength=count) > 0
    # A hazard's covariate that only the visits have needs a value at one of them.
    for name in formulas.covariates(formulas.hazard_factors):
        if name in sources.visit_columns:
            recorded = sources.visit_columns[name].notna().to_numpy() & (sources.visit_subject >= 0)
            lacking[name] = np.bincount(sources.visit_subject[recorded], minlength=count) == 0
    return lacking


def _note_on_unusable(sources: Sources, unusable: Array, lacking_columns: list[str], formulas: Formulas) -> str:
    """Say who is left out, with how many visits, and for want of which columns."""
    by_table: dict[str, list[str]] = {}
    for name in lacking_columns:
        is_of_visits = name in sources.visit_columns and not sources.visit_columns.empty
        only_at_visits = is_of_visits or name in formulas.columns(formulas.rows.at_visits)
        place = "on every row of `visits`" if only_at_visits else f"in `{sources.subjects.name}`"
        by_table.setdefault(place, []).append(f"'{name}'")
    places = " or ".join(f"{place}, column {', '.join(names)}" for place, names in by_table.items())
    lost_visits = columns.by_code(unusable, sources.visit_subject, gap=False) & sources.measured
    who = f"{counted(unusable.sum(), 'subject')} (with {counted(lost_visits.sum(), 'visit')})"
    note = f"{who} missing {places} (ids {some(sources.ids[unusable])})"

    compared_with_time: set[str] = set()
    for factor in formulas.factors:
        if factor.compares(formulas.time):
            compared_with_time.update(factor.names)
    if compared_with_time.intersection(lacking_columns):
        note += ", though a time that never comes should be np.inf rather than missing"
    if any(name in sources.subject_columns for name in lacking_columns):
        note += "".join({kind.on_missing for kind in kinds_of(formulas.causes)})
    return note


def _check_names(names: list[str], visits: Table, subjects: Table) -> None:
    known = [*subjects.frame.columns, *visits.frame.columns]
    if unknown := [name for name in names if name not in known]:
        raise FormulaError(
            f"Neither `visits` nor `subjects` has a column '{unknown[0]}'. {closest_column(unknown[0], known)}"
        )


def _check_context(formulas: Formulas, visits: Table, subjects: Table) -> None:
    for expression in formulas.expressions:
        for name in expression.names:
            if name in formulas.context and (name in visits or name in subjects):
                raise FormulaError(
                    f"'{name}' is both a column and a name in `context`, and a formula could mean either. Rename one, "
                    "or leave it out."
                )


def _check_not_in_visits(names: list[str], visits: Table, subjects: Table) -> None:
    for name in names:
        if name in visits and name not in subjects:
            raise DataError(
                f"Only `visits` has the column '{name}', which is read from `subjects`. Add it there, or pass one long "
                "table as `visits`, without `subjects`."
            )


def _covariates(table: Table, names: list[str], labels: Collection[str]) -> pd.DataFrame:
    values = {name: columns.covariate(table, name, labels=name in labels) for name in names}
    return pd.DataFrame(values, index=table.frame.index)


def _subjects_of_visits(visits: Table, ids: pd.Index, filled: Array) -> Array:
    """The place of each visit's id among the `ids`. An unknown id is refused on a row that is `filled`."""
    codes, seen = columns.index_ids(visits)
    subject = columns.by_code(columns.match_ids(seen, ids), codes, gap=-1)
    strangers = (subject < 0) & (codes >= 0) & filled
    if strangers.any():
        raise DataError(
            f"`visits`, column '{visits.group}', has ids that `subjects` lacks: "
            f"{some(seen[np.unique(codes[strangers])])}. Add those subjects, or leave their visits out."
        )
    return subject


def _subjects_of_long_table(
    visits: Table, formulas: Formulas, extra: Sequence[str], carried: Collection[str], *, fitting: bool
) -> tuple[Table, Array]:
    """The table of `subjects` that one long table implies, and each visit's row in it."""
    if fitting:
        clock = formulas.columns([formulas.rows.entry, formulas.rows.exit])
        events = outcome_columns(formulas)
    else:
        clock = formulas.columns([formulas.rows.entry, *formulas.episode_stops])
        events = formulas.columns(_new_events(formulas))
    if formulas.diagram.panel:
        clock = []  # the examinations say when follow-up starts and stops
    covariates = formulas.recorded(formulas.factors)
    required = [*clock, *events, *extra]
    subjects, spell = _collapsed(visits, clock, required=required, covariates=covariates)
    left_to_visits = [name for name in carried if name in subjects and name not in required]
    return replace(subjects, frame=subjects.frame.drop(columns=left_to_visits)), spell


def _collapsed(visits: Table, clock: list[str], required: list[str], covariates: list[str]) -> tuple[Table, Array]:
    """Collapse one long table to a row per spell, and give each row's spell.

    A spell is a subject's rows with the same values in the `clock` columns. The `required` columns must have one value
    in each. Covariates that vary within a spell stay with the visits.
    """
    subject, _ = columns.index_ids(visits)
    times = {name: pd.Series(columns.numbers(visits, name)) for name in clock}
    keys = [subject]
    for values in times.values():
        # A value written on only some of a subject's rows holds for the rest of them.
        filled = values.groupby(subject).ffill().groupby(subject).bfill()
        keys.append(tie(filled.fillna(0).to_numpy()))
    spell = visits.frame.groupby(keys).ngroup().to_numpy()

    present = [name for name in required if name in visits]
    frame = {}
    for name in dict.fromkeys([visits.group, *present, *covariates]):
        if name in clock:
            frame[name] = times[name].groupby(spell).first()
            continue
        by_spell = visits[name].mask(columns.is_missing(visits[name])).groupby(spell)
        varies = (by_spell.nunique().to_numpy() > 1)[spell] & (subject >= 0)
        if not varies.any():
            frame[name] = by_spell.first()
        elif name in required:
            raise DataError(
                f"{visits.where(name, varies)} differs between a subject's rows. Repeat one value on every row, "
                "or pass `subjects` as a table of its own."
            )
    # The other columns keep their names, but are left empty.
    unused = [name for name in visits.frame.columns if name not in frame and name not in covariates]
    collapsed = pd.DataFrame(frame).reindex(columns=[*frame, *dict.fromkeys(unused)])
    return Table(visits.name, collapsed, visits.group), spell


def _agreeing_rows(sources: Sources, name: str) -> Array:
    """The row of `subjects` that holds at each visit, given a column of both tables. Two meanings are refused.

    Where one row stops and the next starts, the visit's own value says which of them it belongs to.
    """
    rows = np.flatnonzero((sources.row_subject >= 0) & ~np.isnan(sources.start))
    if not len(rows):
        return np.zeros(len(sources.time), int)
    keys = pairs(sources.row_subject[rows], sources.start[rows])
    order = np.argsort(keys)
    rows = rows[order]
    keys = keys[order]

    subject = sources.visit_subject
    time = np.nan_to_num(sources.time)
    row_before = rows[latest_before(keys, subject, time)]
    row_after = rows[latest_before(keys, subject, np.nextafter(time, np.inf))]
    in_subjects = sources.subjects[name]
    in_visits = sources.visits[name]
    agrees_before = columns.may_agree(in_subjects.iloc[row_before], in_visits)
    agrees_after = columns.may_agree(in_subjects.iloc[row_after], in_visits)
    has_row = (sources.row_subject[row_before] == subject) & ~np.isnan(sources.time)
    differ = has_row & ~agrees_before & ~agrees_after
    if differ.any():
        raise DataError(
            f"Both tables have a column '{name}', with different values (ids {some(sources.ids[subject[differ]])}). "
            "Rename or drop one, so that it is clear which is meant."
        )
    return np.where(agrees_before, row_before, row_after)


def _visit_times(visits: Table, formulas: Formulas) -> Array:
    """Where it matters which rows are of one visit, times that differ by rounding alone get one value."""
    times = computing.visit_times(visits, formulas)
    return tie(times) if formulas.has_series or formulas.diagram.panel else times
