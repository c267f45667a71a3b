"""Computing a response, a time or an event from a table, with NaN where it is missing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.errors import DataError
from ltrc_pp.formulas import evaluation, expressions
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import SEE_GAPS
from ltrc_pp.formulas.markers import CENSORING_SIDES, MarkerFormula

# So many of a response's first values show whether it is written as yes and no.
_SAMPLED_FOR_WORDS = 100


def compute(
    table: Table, expression: Expression, formulas: Formulas, fitting: bool, ends: Sequence[float] = ()
) -> Array:
    """The numbers that an expression gives, of which only `ends` may be infinite. When `fitting`, it learns here."""
    labels = expressions.label_columns([expression])
    for name in labels.intersection(formulas.columns([expression])):
        refuse_missing_words(table, name)
    inputs: dict[str, Any] = {}
    for name in formulas.columns([expression]):
        if name in labels or expression.memory.order_of(name):
            inputs[name] = columns.covariate(table, name, labels=True).array
        else:
            inputs[name] = columns.numbers(table, name)
    values, gaps = _evaluate(table, expression, inputs, formulas, fitting=fitting)
    result = columns.numbers(table, expression.text, values)
    is_wrongly_infinite = np.isinf(result) & ~np.isin(result, ends)
    is_undefined = np.isnan(result) & ~gaps
    bad = is_wrongly_infinite | is_undefined
    if bad.any():
        raise DataError(
            f"{table.where(expression.text, bad)} is not finite. Correct the values, set them to missing, or use a "
            "transformation that is defined for them. Values below a detection limit belong in censored()."
        )
    return result


def visit_times(visits: Table, formulas: Formulas) -> Array:
    """The time of each row of `visits`."""
    return compute(visits, expressions.column(formulas.time), formulas, fitting=False)


def responses(table: Table, marker: MarkerFormula, formulas: Formulas, fitting: bool) -> Array:
    """A marker's measurements, which may be written as yes and no, and may be infinitely far past a limit."""
    response = marker.response
    if response.column and table[response.column].dtype.kind not in "iuf":
        sample = table[response.column].dropna()[:_SAMPLED_FOR_WORDS]
        words = sample.astype(str).str.strip().str.lower()
        if words.isin(list(columns.EVENT_WORDS)).any():
            refuse_missing_words(table, response.column)
            return columns.events(table, response.column, table[response.column])
    ends = [CENSORING_SIDES[side] for side in marker.given if side in CENSORING_SIDES]
    return compute(table, response, formulas, fitting, ends=ends)


def events(table: Table, event: Expression, formulas: Formulas) -> Array:
    """A cause's event indicators."""
    if event.column:
        refuse_missing_words(table, event.column)
        return columns.events(table, event.column, table[event.column])
    labels = expressions.label_columns([event])
    inputs: dict[str, Any] = {}
    for name in formulas.columns([event]):
        values = columns.covariate(table, name, labels=name in labels)
        is_text = values.dtype == "category" and not pd.api.types.is_numeric_dtype(values.cat.categories)
        if is_text:
            refuse_missing_words(table, name)
        if name in labels or is_text or values.dtype == "boolean":
            inputs[name] = values.array
        else:
            inputs[name] = np.asarray(values)
    indicators, _ = _evaluate(table, event, inputs, formulas, fitting=True)
    return columns.events(table, event.text, indicators)


def _evaluate(
    table: Table, expression: Expression, inputs: dict[str, Any], formulas: Formulas, *, fitting: bool
) -> tuple[pd.Series, Array]:
    """An expression's values, and the rows on which it lacks an input."""
    gaps = np.zeros(len(table.frame), bool)
    for column in inputs.values():
        gaps |= pd.isna(column)
    if gaps.all() and not _sees_gaps(expression):
        return pd.Series(np.full(len(gaps), np.nan)), gaps
    if fitting:
        computed = evaluation.learn(expression, inputs, formulas.context, is_term=False)
    else:
        evaluation.require_by_row(expression, "on new tables it would not mean what it meant in the fit")
        computed = evaluation.evaluate(expression, inputs, formulas.context)
    values = evaluation.as_column(expression, computed, len(gaps))
    if _sees_gaps(expression):
        return values, gaps
    # A comparison would turn a gap into an answer. The user's own code is left to deal with gaps as it likes.
    if pd.api.types.is_bool_dtype(values.dtype):
        values = values.astype("Float64").mask(gaps)
    elif expression.is_listed:
        values = values.mask(gaps)
    return values, gaps


def _sees_gaps(expression: Expression) -> bool:
    """Whether it calls a function that is meant to be given missing values."""
    return not SEE_GAPS.isdisjoint(map(called, expression.calls))
