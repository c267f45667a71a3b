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
    measured: Array  # marks the rows of `visits` that hold a measurement
    subject_columns: pd.DataFrame  # covariates, one row per row of `subjects`
    visit_columns: pd.DataFrame  # covariates that only `visits` has
    own_rows: Mapping[str, Array]  # for a covariate that both have, the row of `subjects` that each visit agrees with


def read_sources(
    formulas: Formulas,
    visits: Any,
    subjects: Any,
    extra: Sequence[str],
    factors: Collection[str] | None = None,
    verbatim: Collection[str] = (),
) -> Sources:
    """Read the tables for a fit, or for predictions if `factors` names the covariates that the fit has levels for.

    `extra` are further columns that `subjects` must have. The labels of the `verbatim` ones keep their spaces.
    """
    fitting, cause, long = factors is None, formulas.rows, subjects is None
    used = [*formulas.table_columns, *extra]
    visits = columns.read_table("visits", visits, formulas.id, used, verbatim)
    subjects = visits if long else columns.read_table("subjects", subjects, formulas.id, used, verbatim)
    tables = [visits] if long else [subjects, visits]
    refuse_missing_words(subjects, formulas.id)
    names = formulas.recorded(formulas.factors)
    _check_names(formulas, names, visits, subjects)
    if fitting:
        _check_context(formulas, visits, subjects)
        outcomes = formulas.columns([part for cause in formulas.causes for part in cause.outcome.parts])
        _check_not_in_visits([*outcomes, *extra], visits, subjects)
    own_row = None
    if long:
        clock = formulas.columns([cause.entry, *([cause.exit] if fitting else formulas.episode_stops)])
        events = outcomes if fitting else formulas.columns(_new_events(formulas))
        subjects, own_row = _subjects_of(visits, clock, [*clock, *events, *extra], names)
    row_subject, ids = columns.index_ids(subjects)
    labels = formulas.labels if factors is None else factors
    own = _covariates(subjects, [name for name in names if name in subjects], labels)
    others = _covariates(visits, [name for name in names if name not in subjects], labels)
    if fitting:
        for table, covariates in ((subjects, own), (visits, others)):
            for name in covariates.select_dtypes("category"):
                refuse_missing_words(table, name)
        check_comparisons(formulas, tables)
    else:
        check_new_comparisons(formulas, _new_events(formulas), tables)
    sources = formulas.columns([marker.response for marker in formulas.markers])
    measured = np.any(
        [np.zeros(len(visits.frame), bool), *(~columns.is_missing(visits[name]) for name in sources)], axis=0
    )
    visit_subject = _subjects_of_visits(visits, ids, measured | others.notna().any(axis=1).to_numpy())
    start, time = computing.compute(subjects, cause.entry, formulas, fitting), computing.visit_times(visits, formulas)
    start = snap(start, np.array([formulas.origin], float))
    found = Sources(
        visits, subjects, ids, visit_subject, row_subject, snap(time, start), start, measured, own, others, {}
    )
    rows = {name: own_row if own_row is not None else _agreeing_rows(found, name) for name in own if name in visits}
    at_visits = formulas.covariates([factor for marker in formulas.markers for factor in marker.factors])
    several = len(row_subject) > len(ids)
    return replace(found, own_rows={name: own for name, own in rows.items() if several and name in at_visits})


def _new_events(formulas: Formulas) -> list[Expression]:
    """The parts of the left sides that a prediction reads."""
    kinds = enumerate(kinds_of(formulas.causes))
    return [part for cause, kind in kinds for part in kind.needed_to_predict(formulas.diagram, cause)]


def no_visits(formulas: Formulas, subjects: Any) -> pd.DataFrame:
    """An empty table with the columns that `visits` must have beside these subjects."""
    known = columns.read_table("subjects", subjects, formulas.id, formulas.table_columns)
    needed = [formulas.time, *formulas.columns([marker.response for marker in formulas.markers])]
    needed += [name for name in formulas.recorded(formulas.factors) if name not in known]
    return pd.DataFrame({name: np.empty(0) for name in [formulas.id, *needed]})


def without_markers(formulas: Formulas, visits: Any, subjects: Any) -> tuple[Formulas, Any, Any]:
    """A model of events alone, with its column of ids, and with its tables. One that has no times is `subjects`."""
    if subjects is None and (visits is None or formulas.time not in as_frame("visits", visits, formulas.table_columns)):
        visits, subjects = None, visits
    if not formulas.id:
        frame = as_frame("subjects", visits if subjects is None else subjects, formulas.table_columns)
        found = [name for name in (*frame.columns, *frame.index.names) if str(name).lower() == "id"]
        if not found:
            raise DataError(
                "`subjects` has no column 'id'. Name the column of ids with `id=`, or if each row is a subject, add "
                "one with reset_index(names='id')."
            )
        formulas = replace(formulas, id="id" if "id" in found else found[0])
    if visits is None:
        visits = no_visits(formulas, subjects)[[formulas.id, formulas.time]]
    return formulas, visits, subjects


def usable_subjects(
    sources: Sources, gaps: Mapping[str, Array], formulas: Formulas, relevant: Array | bool = True
) -> tuple[Array, list[str]]:
    """Mark the subjects who lack nothing, given the `gaps` in the rows of `subjects`, and note the others."""
    count, subject, notes = len(sources.ids), sources.row_subject, []
    gaps = {**gaps, **{name: values.isna().to_numpy() for name, values in sources.subject_columns.items()}}
    lacking = {
        name: np.bincount(subject[rows & relevant & (subject >= 0)], minlength=count) > 0 for name, rows in gaps.items()
    }
    for name in formulas.covariates(formulas.hazard_factors):
        if name in sources.visit_columns:
            recorded = sources.visit_columns[name].notna().to_numpy() & (sources.visit_subject >= 0)
            lacking[name] = np.bincount(sources.visit_subject[recorded], minlength=count) == 0
    unusable = np.any(list(lacking.values()), axis=0)
    if unusable.any():
        by_table: dict[str, list[str]] = {}
        for name in (name for name, subjects in lacking.items() if subjects.any()):
            only_at_visits = name in sources.visit_columns
            place = "on every row of `visits`" if only_at_visits else f"in `{sources.subjects.name}`"
            by_table.setdefault(place, []).append(f"'{name}'")
        places = " or ".join(f"{place}, column {', '.join(names)}" for place, names in by_table.items())
        theirs = counted((np.append(unusable, False)[sources.visit_subject] & sources.measured).sum(), "visit")
        notes.append(
            f"{counted(unusable.sum(), 'subject')} (with {theirs}) missing {places} (ids {some(sources.ids[unusable])})"
        )
        compared = {name for factor in formulas.factors if factor.compares(formulas.time) for name in factor.names}
        if any(lacking[name].any() for name in compared & set(lacking)):
            notes[-1] += ", though a time that never comes should be np.inf rather than missing"
        if any(lacking[name].any() for name in sources.subject_columns):
            notes[-1] += "".join({kind.on_missing for kind in kinds_of(formulas.causes)})
    tables = {sources.subjects.name: subject, sources.visits.name: sources.visit_subject[sources.measured]}
    for table, rows in tables.items():
        if (rows < 0).any():
            notes.append(f"{counted((rows < 0).sum(), 'row')} of `{table}` with a missing '{formulas.id}'")
    if unusable.all():
        raise DataError(f"No subject in `{sources.subjects.name}` can be used. " + " ".join(f"{n}." for n in notes))
    return ~unusable, notes


def _check_names(formulas: Formulas, names: list[str], visits: Table, subjects: Table) -> None:
    known = [*subjects.frame.columns, *visits.frame.columns]
    if unknown := [name for name in names if name not in known]:
        raise FormulaError(
            f"Neither `visits` nor `subjects` has a column '{unknown[0]}'. {closest_column(unknown[0], known)}"
        )


def _check_context(formulas: Formulas, visits: Table, subjects: Table) -> None:
    for name in (name for expression in formulas.expressions for name in expression.names):
        if name in formulas.context and (name in visits or name in subjects):
            raise FormulaError(
                f"'{name}' is both a column and a name in `context`, and a formula could mean either. Rename one, or "
                "leave it out."
            )


def _check_not_in_visits(names: list[str], visits: Table, subjects: Table) -> None:
    for name in names:
        if name in visits and name not in subjects:
            raise DataError(
                f"Only `visits` has the column '{name}', which is read from `subjects`. Add it there, or pass one long "
                "table as `visits`, without `subjects`."
            )


def _covariates(table: Table, names: list[str], labels: Collection[str]) -> pd.DataFrame:
    values = {name: columns.covariate(table, name, name in labels) for name in names}
    return pd.DataFrame(values, index=table.frame.index)


def _subjects_of_visits(visits: Table, ids: pd.Index, filled: Array) -> Array:
    codes, seen = columns.index_ids(visits)
    subject = np.append(columns.match_ids(seen, ids), -1)[codes]
    if (strangers := (subject < 0) & (codes >= 0) & filled).any():
        raise DataError(
            f"`visits`, column '{visits.group}', has ids that `subjects` lacks: "
            f"{some(seen[np.unique(codes[strangers])])}. Add those subjects, or leave their visits out."
        )
    return subject


def _subjects_of(visits: Table, clock: list[str], required: list[str], covariates: list[str]) -> tuple[Table, Array]:
    """Collapse one long table to a row per spell, and give each row's spell.

    Covariates that vary within a spell stay with the visits.
    """
    subject = columns.index_ids(visits)[0]
    times = {name: pd.Series(columns.numbers(visits, name)) for name in clock}
    # A value written on only some of a subject's rows holds for the rest of them.
    filled = [values.groupby(subject).ffill().groupby(subject).bfill() for values in times.values()]
    spell = visits.frame.groupby([subject, *(tie(each.fillna(0).to_numpy()) for each in filled)]).ngroup().to_numpy()
    frame = {}
    for name in dict.fromkeys([visits.group, *(name for name in required if name in visits), *covariates]):
        groups = times.get(name, visits[name].mask(columns.is_missing(visits[name]))).groupby(spell)
        varies = (groups.nunique().to_numpy() > 1)[spell] & (subject >= 0) & (name not in clock)
        if varies.any() and name in required:
            raise DataError(
                f"{visits.where(name, varies)} differs between a subject's rows. Repeat one value on every row, "
                "or pass `subjects` as a table of its own."
            )
        if not varies.any():
            frame[name] = groups.first()
    absent = [name for name in visits.frame.columns if name not in frame and name not in covariates]
    collapsed = pd.DataFrame(frame).reindex(columns=[*frame, *dict.fromkeys(absent)])
    return Table(visits.name, collapsed, visits.group), spell


def _agreeing_rows(sources: Sources, name: str) -> Array:
    """The row of `subjects` that holds at each visit, given a column of both tables. Two meanings are refused.

    Where one row stops and the next starts, the visit's own value says which of them it belongs to.
    """
    rows = np.flatnonzero((sources.row_subject >= 0) & ~np.isnan(sources.start))
    if not len(rows):
        return np.zeros(len(sources.time), int)
    keys = pairs(sources.row_subject[rows], sources.start[rows])
    rows, keys, subject = rows[order := np.argsort(keys)], keys[order], sources.visit_subject
    time = np.nan_to_num(sources.time)
    before, after = (rows[latest_before(keys, subject, at)] for at in (time, np.nextafter(time, np.inf)))
    ours, theirs = sources.subjects[name], sources.visits[name]
    earlier, later = (columns.may_agree(ours.iloc[own], theirs) for own in (before, after))
    if (differ := ~earlier & ~later & (sources.row_subject[before] == subject) & ~np.isnan(sources.time)).any():
        raise DataError(
            f"Both tables have a column '{name}', with different values (ids {some(sources.ids[subject[differ]])}). "
            "Rename or drop one, so that it is clear which is meant."
        )
    return np.where(earlier, before, after)
