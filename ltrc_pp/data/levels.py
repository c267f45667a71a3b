"""An ordinal response: its levels, and the numbers that stand for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns, computing
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.expressions import Expression, Memory
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula


def scores_of(memory: Memory) -> Array:
    """The levels themselves if they are rising numbers, and otherwise their places among all declared ones, from 0."""
    levels = memory.levels or []
    if _are_numbers(levels):
        return np.array(levels, dtype=float)
    if memory.places:
        return np.array(memory.places, dtype=float)
    return np.arange(len(levels), dtype=float)


def as_written(responses: Array, memory: Memory) -> Any:
    """Responses with their labels in place of their scores, if they have labels."""
    if memory.levels is None or _are_numbers(memory.levels):
        return responses
    codes = np.where(np.isnan(responses), -1, np.searchsorted(scores_of(memory), responses))
    return pd.Categorical.from_codes(codes, memory.levels, ordered=True)


def ordinal_responses(table: Table, marker: MarkerFormula, formulas: Formulas, fitting: bool, usable: Array) -> Array:
    """Each measurement's score. When `fitting`, the levels are those that the usable rows have."""
    response = marker.response
    memory = response.memory
    written = table[response.column] if response.column else None
    if written is None:
        has_labels = False
    elif fitting:
        has_labels = _is_ordered(written)
        if not has_labels:
            _refuse_unordered(table, response.text, written)
    else:
        has_labels = not _are_numbers(memory.levels or ())

    if has_labels:
        refuse_missing_words(table, response.text, known=memory.levels or (), rows=usable)
        values = columns.covariate(table, response.text, labels=True)
    else:
        values = pd.Series(computing.responses(table, marker, formulas, fitting))
    if fitting:
        _learn_levels(response, values[usable], written)

    codes = columns.as_levels(table, response.text, values.where(usable), memory.levels or []).cat.codes.to_numpy()
    # An unusable row is left out by the caller, who must see that it held a measurement.
    scores = columns.by_code(scores_of(memory), codes, gap=0.0)
    return np.where(values.isna(), np.nan, scores)


def _learn_levels(response: Expression, values: pd.Series, written: pd.Series | None) -> None:
    """Have a response remember the levels in use, and their places among any that its column declares."""
    _, distinct = pd.factorize(values, sort=True)
    levels = [columns.plain(level) for level in distinct]
    response.memory.levels = levels
    require_within(len(levels), "levels of a response", response.text)
    if written is not None and _is_ordered(written):
        declared = [columns.plain(level) for level in written.cat.categories]
        response.memory.places = [declared.index(level) for level in levels]


def _are_numbers(levels: Sequence[Any]) -> bool:
    """Whether levels are rising numbers, which can be their own scores."""
    return all(isinstance(level, int | float) for level in levels) and list(levels) == sorted(levels)


def _is_ordered(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)


def _refuse_unordered(table: Table, column: str, values: pd.Series) -> None:
    words = values[~columns.is_missing(values)].drop_duplicates().astype(str).str.strip()
    is_binary = words.str.lower().isin(list(columns.EVENT_WORDS)).all()
    if not is_binary and pd.to_numeric(words, errors="coerce").isna().all():
        raise DataError(
            f"`{table.name}`, column '{column}', has the labels {some(map(repr, words))}, whose order is not known. "
            f"Give it with pd.Categorical({table.name}['{column}'], categories=[lowest, …, highest], ordered=True)."
        )
