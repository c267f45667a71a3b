"""Reading which group each subject belongs to, such as their centre."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.combinations import find_codes, quoted_label, values_in
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataError, closest_column
from ltrc_pp.formulas.brackets import Grouping
from ltrc_pp.formulas.formulas import Formulas

Rows = Sequence[tuple[Table, Array]]  # tables, each with its rows' subjects
SEPARATOR = ":"  # between the columns in the name of a grouping, and between their values in that of a group
_WHOLE_SUBJECTS = (
    "a group's effects are shared by whole subjects. Give each subject one group, such as their first, or use the "
    "column as a covariate"
)
_NO_PARTS = (
    "random effects belong to whole subjects. Make each part a marker of its own. If the ids are numbered within that "
    "column, join the two into one column of ids"
)
# Separate subjects seldom have their events at the same times, even on a coarse clock.
_SHARE_OF_COPIES = 0.9


def subject_column(names: Sequence[str], visits: Any, subjects: Any, has_markers: bool) -> str | None:
    """Which of the columns that brackets are grouped by holds the ids: "id", or else the one with the most values.

    A model of events alone may have brackets for groups only.
    """
    if not names or (len(names) == 1 and has_markers):
        return next(iter(names), None)
    name, table = ("subjects", subjects) if visits is None else ("visits", visits)
    frame = as_frame(name, table, names)
    frame = frame.reset_index([level for level in frame.index.names if level is not None and level not in frame])
    known = [each for each in frame.columns if each in names or (not has_markers and str(each).lower() == "id")]
    return max(known or names, key=lambda each: (each == "id", np.max(frame[each].nunique()) if known else 0))


def check_guessed_id(cohort: Cohort, id: str) -> None:
    """Refuse subjects that are evidently parts of a person, as eyes are: all of a group have each event together."""
    for name, groups in cohort.memberships.items():
        group = groups.cat.codes.to_numpy()
        sizes = np.bincount(group)
        shared = []  # for each event in a group of several, whether all of them have it
        for process in cohort.processes:
            in_company = sizes[group[process.subject]] > 1
            event_group = group[process.subject[in_company]]
            keys = pairs(event_group, process.time[in_company])
            _, event, copies = np.unique(keys, return_inverse=True, return_counts=True)
            shared.append(copies[event] == sizes[event_group])
        if any(len(marks) > 2 and marks.mean() >= _SHARE_OF_COPIES for marks in shared):
            raise DataError(
                f"'{id}' was taken for the column of ids, but all of one '{name}' have their events together, so each "
                f"event would count several times. If '{name}' holds the subjects, pass id='{name}' and leave out the "
                f"bracket of '{id}'. If the events really are separate, pass id='{id}'."
            )


def tables_of(sources: Sources) -> Rows:
    """`subjects` and `visits`, each with its rows' subjects."""
    tables = {sources.subjects.name: (sources.subjects, sources.row_subject)}
    tables[sources.visits.name] = sources.visits, sources.visit_subject  # one long table stands for both
    return list(tables.values())


def memberships_of(sources: Sources, groupings: Sequence[Grouping]) -> pd.DataFrame:
    """Each subject's group under each grouping, with a gap where the tables have none."""
    return read_memberships(tables_of(sources), len(sources.ids), groupings)


def check_whole_subjects(sources: Sources, formulas: Formulas) -> None:
    """Refuse a bracket such as `(1 | id:eye)`, whose other column would split a subject."""
    brackets = [bracket for marker in formulas.markers for bracket in marker.random]
    brackets += [cause.frailty for cause in formulas.causes if cause.frailty]
    for name in dict.fromkeys(name for bracket in brackets for name in bracket.grouping if name != formulas.id):
        subject_labels(tables_of(sources), len(sources.ids), name, _NO_PARTS)


def check_group_labels(sources: Sources, names: Iterable[str]) -> None:
    """Check the labels of groups, clusters or known classes as those of a factor are checked."""
    for name in dict.fromkeys(names):
        tables = [table for table, _ in tables_of(sources) if name in table]
        if tables:
            refuse_missing_words(tables[0], name)
            if name not in sources.subject_columns.select_dtypes("category"):
                columns.warn_of_near_duplicates(tables[0], name)


def read_memberships(tables: Rows, count: int, groupings: Sequence[Grouping]) -> pd.DataFrame:
    """Each subject's groups from any tables, for `fitted_memberships` or `as_known` to name.

    Until then, a group that several columns define is the tuple of their values.
    """
    names = dict.fromkeys(name for grouping in groupings for name in grouping)
    labels = {name: subject_labels(tables, count, name, _WHOLE_SUBJECTS) for name in names}
    frame = {}
    for grouping in groupings:
        parts = [labels[name] for name in grouping]
        frame[SEPARATOR.join(grouping)] = parts[0] if len(parts) == 1 else _combined(parts)
    return pd.DataFrame(frame, pd.RangeIndex(count))


def _combined(parts: Sequence[pd.Series]) -> pd.Series:
    """The tuple of each subject's values, as text, with a gap if any of them is missing."""
    is_complete = np.all([part.notna() for part in parts], axis=0)
    texts = [part[is_complete].astype(str) for part in parts]
    codes = np.full(len(is_complete), -1)
    codes[is_complete], combinations = pd.factorize(pd.Series(list(zip(*texts)), dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes, combinations))


def _is_combined(values: pd.Series) -> bool:
    return all(isinstance(group, tuple) for group in values.cat.categories)


def fitted_memberships(memberships: pd.DataFrame, usable: Array, id: str) -> pd.DataFrame:
    """Those of the subjects who are fitted. A grouping must have several groups, some with several subjects."""
    frame = memberships[usable].reset_index(drop=True)
    for name, values in frame.items():
        values = values.cat.remove_unused_categories()
        if _is_combined(values):
            labels = [quoted_label(group, SEPARATOR) for group in values.cat.categories]
            values = values.cat.rename_categories(labels).cat.reorder_categories(sorted(labels))
        frame[name] = values
        if (count := len(values.cat.categories)) == 1:
            raise DataError(f"'{name}' has one level, so nothing varies between its groups. Leave its bracket out.")
        if count == len(frame):
            raise DataError(
                f"Each subject has a level of '{name}' to themselves, so it is '{id}' under another name. Group by "
                f"'{id}' instead."
            )
    return frame


def as_known(memberships: pd.DataFrame, levels: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """New subjects' groups among those of a fit, with a gap for any other."""
    frame = {}
    for name, values in memberships.items():
        groups = values.cat.categories
        if _is_combined(values):
            places = find_codes(groups.tolist(), levels[name], SEPARATOR)
        else:
            places = columns.match_ids(groups, pd.Index(levels[name], dtype=object))
            places = np.where(
                places < 0, find_codes([(str(group),) for group in groups], levels[name], SEPARATOR), places
            )
        frame[name] = columns.decoded(np.append(places, -1)[values.cat.codes], list(levels[name]))
    return pd.DataFrame(frame, pd.RangeIndex(len(memberships)))


def grouping_values(memberships: pd.DataFrame, groupings: Sequence[Grouping]) -> dict[str, pd.Series]:
    """Each fitted subject's value of each column that defines a group."""
    values: dict[str, pd.Series] = {}
    for grouping in sorted(groupings, key=len):  # a column that is a grouping itself has kept its type
        labels = memberships[SEPARATOR.join(grouping)]
        if len(grouping) == 1:
            values[grouping[0]] = labels
            continue
        by_group = [_values_of_group(label, grouping) for label in labels.cat.categories]
        by_subject = pd.DataFrame(by_group, columns=list(grouping)).iloc[labels.cat.codes]
        for name in grouping:
            values.setdefault(name, by_subject[name])
    return values


def _values_of_group(label: str, grouping: Grouping) -> tuple[str, ...]:
    values = values_in(label, len(grouping), SEPARATOR)
    if values is None:
        raise DataError(
            f"The saved fit does not say which colons of the group '{label}' separate the values of "
            f"'{SEPARATOR.join(grouping)}'. Fit the model again."
        )
    return values


def subject_labels(tables: Rows, count: int, name: str, why_one: str) -> pd.Series:
    """One column's value for each subject, from the first table that has it. `why_one` is for one who has several."""
    found = [_of_table(table, subject, count, name, why_one) for table, subject in tables if name in table]
    if not found:
        known = [each for table, _ in tables for each in table.frame.columns]
        raise DataError(
            f"No table has the column '{name}', which random effects are grouped by. {closest_column(name, known)} "
            "To predict for a new group, give it missing values."
        )
    if len(found) > 1 and not columns.may_agree(*found).all():
        raise DataError(f"Both tables have a column '{name}', with different values. Rename or drop one.")
    return found[0]


def _of_table(table: Table, subject: Array, count: int, name: str, why_one: str) -> pd.Series:
    codes, levels = columns.index_ids(replace(table, group=name))
    own, rows = np.full(count, -1), (codes >= 0) & (subject >= 0)
    own[subject[rows]] = codes[rows]
    if (moved := rows & (own[subject] != codes)).any():
        raise DataError(f"{table.where(name, moved)} changes within a subject, but {why_one}.")
    return pd.Series(columns.decoded(own, [columns.plain(each) for each in levels]))
