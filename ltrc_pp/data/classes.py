"""Reading the classes that are known for some subjects, where the others' are latent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.comparisons import Labels, check_labels
from ltrc_pp.data.groups import subject_labels, tables_of
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.classes import ClassFormula
from ltrc_pp.formulas.formulas import Formulas


def with_classes(
    cohort: Cohort, sources: Sources, usable: Array, formulas: Formulas, levels: Sequence[Any] | None = None
) -> Cohort:
    """The cohort with a column for the class, which has a gap where that is latent. A fit has its `levels`."""
    formula = formulas.classes
    if formula is None:
        return cohort
    name = formula.name
    tables = [(table, subject) for table, subject in tables_of(sources) if name in table]
    if tables:
        first_table, _ = tables[0]
        advice = "a subject stays in one class. Give each subject one value, or none"
        labels = subject_labels(tables, len(usable), name, advice)
        column = first_table[name]
    else:
        labels = pd.Series(pd.Categorical([None] * len(usable)))
        column = labels

    if levels is None:
        levels = _levels(formula, labels, column)
        check_labels(formulas, {name: Labels(levels, is_ordered=getattr(column.dtype, "ordered", False))})
    elif tables:
        refuse_missing_words(first_table, name, known=levels)

    places = columns.match_ids(labels.cat.categories, pd.Index(levels, dtype=object))
    if (places < 0).any():
        raise DataError(
            f"The column '{name}' has the values {some(map(repr, labels.cat.categories[places < 0]))}, which are no "
            f"classes of the fit. Use {some(map(repr, levels))}, or leave the value missing."
        )
    known = columns.by_code(places, labels.cat.codes, gap=-1)
    return with_known_classes(cohort, name, known[usable], levels)


def with_known_classes(cohort: Cohort, name: str, known: Array, levels: Sequence[Any]) -> Cohort:
    """The cohort with each subject's class, as its place among the levels; −1 where it is latent."""
    column = columns.decoded(known[cohort.spells.subject], list(levels))
    return replace(cohort, spell_columns=cohort.spell_columns.assign(**{name: column}), class_column=name)


def check_covariates(cohort: Cohort, formulas: Formulas) -> None:
    """Refuse a covariate of the classes' formula that changes during follow-up."""
    for name in formulas.covariates(formulas.class_factors):
        changing = cohort.changing(name)
        if len(changing):
            raise DataError(
                f"The column '{name}' changes during follow-up (ids {some(cohort.ids[changing])}), but a subject's "
                "class never does. In `classes`, use a column that holds its value at entry."
            )


def _levels(formula: ClassFormula, labels: pd.Series, column: pd.Series) -> list[Any]:
    """A categorical's own levels, or the values that occur, or else the numbers from 0."""
    if column.dtype == "category" and len(column.cat.categories) == formula.count:
        return [columns.plain(level) for level in column.cat.categories]
    seen = labels.cat.categories.tolist()
    if len(seen) == formula.count:
        return seen
    numbers = list(range(formula.count))
    if set(seen) <= set(numbers):
        return numbers
    raise DataError(
        f"'{formula.text}' asks for {formula.count} classes, but the column '{formula.name}' has {len(seen)} values "
        f"({some(map(repr, seen))}), which are taken as known classes. If they are, make it a Categorical with a "
        "level for each class. If not, give the classes another name."
    )
