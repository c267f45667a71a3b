"""Asking whether text such as "NA" is a missing value or a label."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.columns import Table
from ltrc_pp.data.spaces import stripped
from ltrc_pp.errors import DataError

# As R, Stata, SAS, SPSS, Excel, SQL and pandas write a gap. "Na" is sodium, and "None" is a common treatment.
MISSING_WORDS = frozenset(
    {"NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NA", "NaN", "nan", "NAN", "NaT"}
    | {"NULL", "Null", "null", "#NULL!", "\\N", "."}
)


def refuse_missing_words(table: Table, column: str, known: Collection[Any] = (), rows: Array | bool = True) -> None:
    """Refuse such text on some rows of a column of labels, unless a categorical declares it or it is `known`."""
    values = table[column]
    if isinstance(values.dtype, pd.CategoricalDtype) or not pd.api.types.is_string_dtype(values.dtype):
        return
    doubtful = MISSING_WORDS.difference(map(stripped, known))
    words = [label for label in values.unique() if stripped(label) in doubtful]
    if not words:
        return
    marked = values.isin(words).to_numpy(bool) & rows
    if not marked.any():
        return
    word = stripped(values[marked].iloc[0])
    written = f"{table.name}['{column}']"
    if known:
        if_label = "The fit has not seen it as a level"
    else:
        if_label = f"If it is a real level, as NA is for North America, declare it with pd.Categorical({written})"
    raise DataError(
        f"{table.where(column, marked)} has the text {word!r}. Is that a missing value or a level? If it is missing, "
        f"use {written}.replace({word!r}, None), or read the file with na_values={word!r}. {if_label}."
    )
