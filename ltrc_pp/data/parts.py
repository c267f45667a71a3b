"""Reading which part of a subject, such as an eye or a lesion, each visit is of."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.errors import DataError, FormulaError, closest_column, some
from ltrc_pp.formulas.brackets import Grouping
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm

NO_PART = ""  # the label of a visit that names none
MOST_PARTS = 50  # of one subject
# A marker is taken to have been copied to the rows of all parts if it agrees between them at this share of visits,
_SHARE_OF_COPIES = 0.95
# and at more than so many.
_FEWEST_COPIES = 10


def part_column(groupings: Sequence[Grouping], id: str | None, visits: Any) -> str:
    """The column beside the ids in a bracket that has several values within a subject; empty if there is none."""
    of_groups = {name for grouping in groupings if id not in grouping for name in grouping}
    names = {name: None for grouping in groupings if id in grouping for name in grouping}
    candidates = [name for name in names if name != id and name not in of_groups]
    if not candidates or id is None or visits is None:
        return ""
    table = columns.read_table("visits", visits, id, used=candidates)
    subject, _ = columns.index_ids(table)
    parts = [name for name in candidates if name in table and _varies(table, name, subject)]
    if len(parts) > 1:
        raise FormulaError(
            f"The brackets split subjects by {some(map(repr, parts))}, but a model has one kind of part. Join those "
            "into one column."
        )
    return parts[0] if parts else ""


def _varies(table: Table, name: str, subject: Array) -> bool:
    codes, _ = columns.index_ids(replace(table, group=name))
    is_filled = (codes >= 0) & (subject >= 0)
    return bool((pd.Series(codes[is_filled]).groupby(subject[is_filled]).nunique() > 1).any())


def part_labels(table: Table, name: str) -> Array:
    """Each row's part, as text."""
    if name not in table:
        if not len(table.frame):
            return np.empty(0, str)
        advice = closest_column(name, list(table.frame.columns))
        raise DataError(f"`visits` has no column '{name}', which says what each row measures. {advice}")
    refuse_missing_words(table, name)
    columns.warn_of_near_duplicates(table, name)
    codes, levels = columns.index_ids(replace(table, group=name))
    return np.array([*(str(columns.plain(level)) for level in levels), NO_PART])[codes]


def most_parts(cohort: Cohort) -> int:
    """The most parts that a subject has, and at least 1."""
    most = int(cohort.part_counts.max(initial=1))
    if most > MOST_PARTS:
        ids = cohort.ids[cohort.part_counts > MOST_PARTS]
        raise DataError(f"Ids {some(ids)} have up to {most:,} parts, and the limit is {MOST_PARTS}.")
    return most


def check_parts(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse what a hazard could not read of a subject's parts."""
    if not formulas.part:
        return
    paths = [path for cause in formulas.causes for path in formulas.paths(cause)]
    reads_parts = any(isinstance(path, MarkerTerm) and path.across for path in paths)
    has_none = cohort.part_counts == 0
    if reads_parts and has_none.any():
        raise DataError(
            f"Ids {some(cohort.ids[has_none])} have no row in `visits` up to their exit or landmark, so it is not "
            f"known which '{formulas.part}' they have. Give each such part a row, whose measurement may be empty."
        )
    in_parts = [factor for path in paths if getattr(path, "across", "") for factor in formulas.path_factors(path)]
    of_whole = [factor for factor in formulas.hazard_factors if not factor.is_among(in_parts)]
    for name in formulas.covariates(of_whole):
        if name in cohort.carried:
            _require_one_value(cohort, name, formulas.part)


def check_whole_markers(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse a marker of the whole subject whose one measurement stands on the row of each of their parts."""
    for index in formulas.measured if formulas.part else ():
        if formulas.is_measured_by_part(index):
            continue
        at_one_time = pd.Series(cohort.responses[index]).groupby([cohort.visit_subject, cohort.visit_time])
        agrees = at_one_time.nunique()[at_one_time.count() > 1] == 1
        if agrees.sum() > _FEWEST_COPIES and agrees.mean() >= _SHARE_OF_COPIES:
            raise DataError(
                f"In `visits`, '{formulas.markers[index].name}' is the same on the rows of each '{formulas.part}', so "
                "one measurement would count several times. Keep it on one row of each visit, and leave the rest empty."
            )


def _require_one_value(cohort: Cohort, name: str, part: str) -> None:
    """Refuse a covariate of a whole subject that differs between their parts at one time."""
    values = cohort.visit_columns[name].reset_index(drop=True)
    differs = values.groupby([cohort.visit_subject, cohort.visit_time]).transform("nunique").to_numpy() > 1
    if differs.any():
        raise DataError(
            f"`visits`, column '{name}' (ids {some(cohort.ids[cohort.visit_subject[differs]])}) differs from one "
            f"'{part}' to another, but a hazard needs one value of it. Sum it up in a column of its own."
        )
