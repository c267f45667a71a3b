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
from ltrc_pp.formulas.expressions import Memory
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula


def scores_of(memory: Memory) -> Array:
    """The levels themselves if they are rising numbers, and otherwise their places among all declared ones, from 0."""
    levels = memory.levels or []
    return np.array(levels if _are_numbers(levels) else memory.places or range(len(levels)), dtype=float)


def as_written(responses: Array, memory: Memory) -> Any:
    """Responses with their labels in place of their scores, if they have labels."""
    if memory.levels is None or _are_numbers(memory.levels):
        return responses
    codes = np.where(np.isnan(responses), -1, np.searchsorted(scores_of(memory), responses))
    return pd.Categorical.from_codes(codes, memory.levels, ordered=True)


def ordinal_responses(table: Table, marker: MarkerFormula, formulas: Formulas, fitting: bool, usable: Array) -> Array:
    """Each measurement's score. When `fitting`, the levels are those that the usable rows have."""
    response = marker.response
    memory, written = response.memory, table[response.column] if response.column else None
    if written is not None and (_is_ordered(written) if fitting else not _are_numbers(memory.levels or ())):
        refuse_missing_words(table, response.text, memory.levels or (), usable)
        values = columns.covariate(table, response.text, labels=True)
    else:
        if fitting and written is not None:
            _refuse_unordered(table, response.text, written)
        values = pd.Series(computing.responses(table, marker, formulas, fitting))
    if fitting:
        memory.levels = [columns.plain(each) for each in pd.factorize(values[usable], sort=True)[1]]
        require_within(len(memory.levels), "levels of a response", response.text)
        if written is not None and _is_ordered(written):
            memory.places = list(map([columns.plain(each) for each in written.cat.categories].index, memory.levels))
    levels = memory.levels or []
    codes = columns.as_levels(table, response.text, values.where(usable), levels).cat.codes.to_numpy()
    # An unusable row is left out by the caller, who must see that it held a measurement.
    return np.where(values.isna(), np.nan, np.append(scores_of(memory), 0.0)[codes])


def _are_numbers(levels: Sequence[Any]) -> bool:
    return all(isinstance(each, int | float) for each in levels) and list(levels) == sorted(levels)


def _is_ordered(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)


def _refuse_unordered(table: Table, column: str, values: pd.Series) -> None:
    words = values[~columns.is_missing(values)].drop_duplicates().astype(str).str.strip()
    binary = words.str.lower().isin(["yes", "no", "true", "false"]).all()
    if not binary and pd.to_numeric(words, errors="coerce").isna().all():
        raise DataError(
            f"`{table.name}`, column '{column}', has the labels {some(map(repr, words))}, whose order is not known. "
            f"Give it with pd.Categorical({table.name}['{column}'], categories=[lowest, …, highest], ordered=True)."
        )
