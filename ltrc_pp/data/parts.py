"""Reading which part of a subject, such as an eye or a lesion, each visit is of."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.errors import DataError, FormulaError, closest_column, counted, some
from ltrc_pp.formulas.brackets import Grouping
from ltrc_pp.formulas.formulas import Formulas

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


def read_parts(table: Table, name: str) -> tuple[Array, pd.Index]:
    """Each row's part as text, and the distinct labels as the column has them."""
    if name not in table:
        if not len(table.frame):
            return np.empty(0, str), pd.Index([], name=name)
        advice = closest_column(name, list(table.frame.columns))
        raise DataError(f"`visits` has no column '{name}', which says what each row measures. {advice}")
    refuse_missing_words(table, name)
    codes, levels = columns.index_ids(replace(table, group=name))
    parts = np.array([*_as_text(levels), NO_PART])[codes]
    _refuse_two_spellings(table, name, parts)
    return parts, levels


def _refuse_two_spellings(table: Table, name: str, parts: Array) -> None:
    """Refuse labels within one subject that differ only in case, in spaces, or by a final stop or ".0"."""
    subject, _ = columns.index_ids(table)
    named = pd.DataFrame({"subject": subject, "label": parts}, dtype=object)[parts != NO_PART].drop_duplicates()
    named["meant"] = columns.loosely_spelled(named["label"]).str.rstrip(".,;").str.removesuffix(".0")
    alike = named[named.duplicated(["subject", "meant"], keep=False)]
    if len(alike):
        where = table.where(name, np.isin(np.arange(len(parts)), alike.index))
        labels = some(map(repr, alike["label"].unique()))
        raise DataError(f"{where} has labels within one subject that look like one part: {labels}. Spell them alike.")


def unseen_parts(table: Table, name: str, is_wanted: Array, is_kept: Array) -> list[str]:
    """A note of any parts that the wanted rows name, but the kept ones do not."""
    subject, _ = columns.index_ids(table)
    part, _ = columns.index_ids(replace(table, group=name))
    keys = pairs(subject, part)
    is_unseen = is_wanted & (part >= 0) & ~np.isin(keys, keys[is_kept])
    if not is_unseen.any():
        return []
    count = len(np.unique(keys[is_unseen]))
    return [f"{counted(count, 'part')} with no row up to exit in {table.where(name, is_unseen)}"]


def _as_text(labels: pd.Index) -> list[str]:
    return [str(columns.plain(label)) for label in labels]


def names_of_parts(cohort: Cohort) -> Array:
    """The text that names each of a cohort's `parts`, which is `NO_PART` for a subject who has none."""
    assert cohort.visit_part is not None
    names = np.full(len(cohort.parts.subject), NO_PART, dtype=object)
    is_named = cohort.visit_part != NO_PART
    names[parts_of_visits(cohort)[is_named]] = cohort.visit_part[is_named]
    return names.astype(str)


def parts_of_visits(cohort: Cohort) -> Array:
    """The number of each visit's part among the cohort's `parts`. One that names none gets the subject's first."""
    return cohort.parts.first[cohort.visit_subject] + cohort.visit_slots


def places_of_labels(cohort: Cohort, names: Array) -> Array:
    """Where some parts' names are among the cohort's `part_labels`; −1 for `NO_PART`."""
    assert cohort.part_labels is not None
    place_of = {name: place for place, name in enumerate(_as_text(cohort.part_labels))}
    return np.array([place_of.get(name, -1) for name in names], int)


def as_labelled(cohort: Cohort, names: Array) -> pd.Index:
    """Some parts' names as the user's column has them, with a gap for `NO_PART`."""
    assert cohort.part_labels is not None
    places = places_of_labels(cohort, names)
    return pd.Index(pd.Series(cohort.part_labels).reindex(places))


def in_order_of_labels(cohort: Cohort) -> Array:
    """The numbers of a cohort's `parts` as a table lists them: by subject, and then by label."""
    return np.lexsort((places_of_labels(cohort, names_of_parts(cohort)), cohort.parts.subject))


def shared_covariates(cohort: Cohort) -> tuple[str, ...]:
    """The covariates that change in the whole subject: parts that are seen together agree in them, and some are."""
    if not cohort.has_several_parts:
        return ()
    of_parts = cohort.part_covariates
    shared = []
    for name in cohort.carried:
        is_recorded = cohort.visit_columns[name].notna().to_numpy() & (cohort.visit_part != NO_PART)
        slots = pd.Series(cohort.visit_slots[is_recorded])
        parts_seen = slots.groupby([cohort.visit_subject[is_recorded], cohort.visit_time[is_recorded]]).nunique()
        if name not in of_parts and (parts_seen > 1).any() and len(cohort.changing(name)):
            shared.append(name)
    return tuple(shared)


def differs_by_part(cohort: Cohort, formulas: Formulas, marker: int) -> bool:
    """Whether a trajectory or its measurements differ between a subject's parts, by their effects or covariates."""
    if not formulas.part:
        return False
    factors = [factor for index in formulas.owned_by(marker) for factor in formulas.visit_factors(index)]
    reads_parts = not {formulas.part, *cohort.split_covariates}.isdisjoint(formulas.covariates(factors))
    return reads_parts or formulas.is_measured_by_part(marker)


def most_parts(cohort: Cohort) -> int:
    """The most parts that a subject has, and at least 1."""
    most = int(cohort.part_counts.max(initial=1))
    if most > MOST_PARTS:
        ids = cohort.ids[cohort.part_counts > MOST_PARTS]
        raise DataError(f"Ids {some(ids)} have up to {most:,} parts, and the limit is {MOST_PARTS}.")
    return most


def check_parts(cohort: Cohort, formulas: Formulas, known_of_parts: Sequence[str]) -> None:
    """Refuse what could not be read of a subject's parts.

    A few new subjects cannot show which covariates belong to the parts, so those of the fitted cohort are given.
    """
    if not formulas.part:
        return
    if formulas.hazards_read_parts:
        require_known_parts(cohort, formulas)
    of_parts = {*known_of_parts, *cohort.split_covariates}
    _require_named_rows(cohort, formulas, known_of_parts)
    clocks = [process.clock for _, process in formulas.processes]
    readers = {"a hazard": formulas.factors_of_whole, "a serial process, which the parts share,": clocks}
    for reader, factors in readers.items():
        for name in formulas.covariates(factors):
            if name in of_parts:
                ids = cohort.ids[(cohort.part_covariates | cohort.split_covariates)[name]]
                raise DataError(
                    f"`visits`, column '{name}' (ids {some(ids)}) differs from one "
                    f"'{formulas.part}' to another, but {reader} needs one value of it. Sum it up in a column of its "
                    "own."
                )


def _require_named_rows(cohort: Cohort, formulas: Formulas, of_parts: Sequence[str]) -> None:
    """Refuse a covariate of the parts on a row that names none, from where it would reach them all."""
    has_lost_label = (cohort.visit_part == NO_PART) & (cohort.part_counts > 0)[cohort.visit_subject]
    for name, values in cohort.visit_columns.filter(of_parts).items():
        is_astray = has_lost_label & values.notna().to_numpy()
        if is_astray.any():
            ids = cohort.ids[np.unique(cohort.visit_subject[is_astray])]
            raise DataError(
                f"`visits`, column '{name}', belongs to each '{formulas.part}', but has values on rows that name none "
                f"(ids {some(ids)}). Fill in '{formulas.part}' there, or leave '{name}' empty."
            )


def require_known_parts(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse subjects whose visits name no part."""
    has_none = cohort.part_counts == 0
    if has_none.any():
        raise DataError(
            f"Ids {some(cohort.ids[has_none])} have no row in `visits` up to their exit or landmark, so it is not "
            f"known which '{formulas.part}' they have. Give each such part a row, whose measurement may be empty."
        )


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
