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
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataError, closest_column
from ltrc_pp.formulas.brackets import Grouping
from ltrc_pp.formulas.formulas import Formulas

Rows = Sequence[tuple[Table, Array]]  # tables, each with its rows' subjects
SEPARATOR = ":"  # between the columns in the name of a grouping, and between their values in that of a group
# Why a subject cannot be in two groups.
_WHOLE_SUBJECTS = (
    "a group's effects are shared by whole subjects. Give each subject one group, such as their first, or use the "
    "column as a covariate. For parts of a subject, such as eyes, group by both columns, as in (1 | id:eye)"
)
# Why a bracket cannot split a subject.
_NO_PARTS = (
    "only a column of `visits` can tell a subject's parts apart. If the ids are numbered within that column, join the "
    "two into one column of ids"
)
# Subjects are taken for parts of a person if their whole group has this share of their events with them. Separate
# subjects seldom have their events at the same times, even on a coarse clock.
_SHARE_OF_COPIES = 0.9
# That share is only judged on at least so many events.
_FEWEST_COPIES = 3


def subject_column(names: Sequence[str], visits: Any, subjects: Any, has_markers: bool) -> str | None:
    """Which of the columns that brackets are grouped by holds the ids: "id", or else the one with the most values.

    A model of events alone may have brackets for groups only.
    """
    if not names:
        return None
    if len(names) == 1 and has_markers:
        return names[0]
    frame = as_frame("subjects", subjects, names) if visits is None else as_frame("visits", visits, names)
    frame = columns.with_index_as_columns(frame)
    candidates = []
    for column in frame.columns:
        if column in names or (not has_markers and str(column).lower() == "id"):
            candidates.append(column)
    if not candidates:  # reading the tables will say that the column is missing
        return "id" if "id" in names else names[0]
    # A name that several columns share has a count for each of them.
    return max(candidates, key=lambda column: (column == "id", np.max(frame[column].nunique())))


def check_guessed_id(cohort: Cohort, id: str) -> None:
    """Refuse subjects that are evidently parts of a person, as eyes are: all of a group have each event together."""
    for name, groups in cohort.memberships.items():
        group = groups.cat.codes.to_numpy()
        if any(_has_events_together(process, group) for process in cohort.processes):
            raise DataError(
                f"'{id}' was taken for the column of ids, but all of one '{name}' have their events together, so each "
                f"event would count several times. If '{name}' holds the subjects, pass id='{name}' and group their "
                f"parts by '{name}:{id}'. If the events really are separate, pass id='{id}'."
            )


def _has_events_together(process: CountingProcess, group: Array) -> bool:
    """Whether nearly every event in a group of several subjects comes to all of them at once."""
    sizes = np.bincount(group)
    in_company = sizes[group[process.subject]] > 1
    event_group = group[process.subject[in_company]]
    keys = pairs(event_group, process.time[in_company])
    _, occasion, copies = np.unique(keys, return_inverse=True, return_counts=True)
    is_shared_by_all = copies[occasion] == sizes[event_group]
    return bool(len(is_shared_by_all) >= _FEWEST_COPIES and is_shared_by_all.mean() >= _SHARE_OF_COPIES)


def tables_of(sources: Sources) -> Rows:
    """`subjects` and `visits`, each with its rows' subjects. One long table stands for both."""
    visits = (sources.visits, sources.visit_subject)
    if sources.subjects.name == sources.visits.name:
        return [visits]
    return [(sources.subjects, sources.row_subject), visits]


def memberships_of(sources: Sources, groupings: Sequence[Grouping]) -> pd.DataFrame:
    """Each subject's group under each grouping, with a gap where the tables have none."""
    return read_memberships(tables_of(sources), len(sources.ids), groupings)


def check_whole_subjects(sources: Sources, formulas: Formulas) -> None:
    """Refuse a subject's own bracket, such as `(1 | site:id)`, whose other column would split them."""
    brackets = [bracket for marker in formulas.markers for bracket in marker.random]
    brackets += [cause.frailty for cause in formulas.causes if cause.frailty]
    names = [name for bracket in brackets for name in bracket.grouping]
    for name in dict.fromkeys(names):
        if name != formulas.id:
            subject_labels(tables_of(sources), len(sources.ids), name, why_one=_NO_PARTS)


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
    tuples = pd.Series(list(zip(*texts)), dtype=object)
    complete_codes, combinations = pd.factorize(tuples)
    codes = np.full(len(is_complete), -1)
    codes[is_complete] = complete_codes
    return pd.Series(pd.Categorical.from_codes(codes, combinations))


def _is_combined(values: pd.Series) -> bool:
    return all(isinstance(group, tuple) for group in values.cat.categories)


def fitted_memberships(memberships: pd.DataFrame, usable: Array, id: str) -> pd.DataFrame:
    """The groups of the subjects who are fitted. A grouping must have several groups, some with several subjects."""
    frame = memberships[usable].reset_index(drop=True)
    for name, values in frame.items():
        values = values.cat.remove_unused_categories()
        if _is_combined(values):
            labels = [quoted_label(group, SEPARATOR) for group in values.cat.categories]
            values = values.cat.rename_categories(labels).cat.reorder_categories(sorted(labels))
        frame[name] = values
        count = len(values.cat.categories)
        if count == 1:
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
            as_ids = columns.match_ids(groups, pd.Index(levels[name], dtype=object))
            as_text = find_codes([(str(group),) for group in groups], levels[name], SEPARATOR)
            places = np.where(as_ids < 0, as_text, as_ids)
        codes = columns.by_code(places, values.cat.codes, gap=-1)
        frame[name] = columns.decoded(codes, list(levels[name]))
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
    """One column's value for each of `count` subjects, from the first table that has it.

    `why_one` is what to tell the user if a subject has several.
    """
    by_table = []
    for table, subject in tables:
        if name in table:
            by_table.append(_labels_in_table(table, subject, count, name=name, why_one=why_one))
    if not by_table:
        known = [column for table, _ in tables for column in table.frame.columns]
        raise DataError(
            f"No table has the column '{name}', which random effects are grouped by. {closest_column(name, known)} "
            "To predict for a new group, give it missing values."
        )
    if len(by_table) > 1 and not columns.may_agree(*by_table).all():
        raise DataError(f"Both tables have a column '{name}', with different values. Rename or drop one.")
    return by_table[0]


def _labels_in_table(table: Table, subject: Array, count: int, *, name: str, why_one: str) -> pd.Series:
    row_codes, levels = columns.index_ids(replace(table, group=name))
    filled = (row_codes >= 0) & (subject >= 0)
    subject_codes = np.full(count, -1)
    subject_codes[subject[filled]] = row_codes[filled]
    disagrees = filled & (subject_codes[subject] != row_codes)
    if disagrees.any():
        raise DataError(f"{table.where(name, disagrees)} changes within a subject, but {why_one}.")
    return pd.Series(columns.decoded(subject_codes, [columns.plain(level) for level in levels]))
