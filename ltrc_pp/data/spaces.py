"""Taking the spaces off the ends of labels and of the names of columns."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.errors import DataError


def stripped(label: Any) -> Any:
    """Text without the spaces at its ends, and anything else as it is."""
    return label.strip() if isinstance(label, str) else label


def is_padded(label: Any) -> bool:
    """Whether a label is text with a space at either end."""
    return isinstance(label, str) and label != label.strip()


def stripped_labels(values: pd.Series) -> pd.Series:
    """A column with its text stripped. A categorical stays one, and keeps its order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _stripped_categorical(values)
    if not pd.api.types.is_string_dtype(values.dtype):
        return values
    codes, labels = pd.factorize(values)
    if not any(map(is_padded, labels)):
        return values
    clean = np.array([*map(stripped, labels), None], dtype=object)
    return pd.Series(clean[codes], values.index)


def _stripped_categorical(values: pd.Series) -> pd.Series:
    if not any(map(is_padded, values.cat.categories)):
        return values
    places, levels = pd.factorize(values.cat.categories.map(stripped))
    codes = np.append(places, -1)[values.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=values.cat.ordered), values.index)


def with_stripped_names(name: str, frame: pd.DataFrame, used: Collection[str]) -> pd.DataFrame:
    """The table with its columns' names stripped, or else spelled as they are among the `used` names."""
    written = [*frame.columns, *frame.index.names]
    if not any(map(is_padded, [*written, *used])):
        return frame
    spellings: dict[Any, list[Any]] = {}
    for column in dict.fromkeys(written):
        spellings.setdefault(stripped(column), []).append(column)
    renamed = {}
    for bare, columns in spellings.items():
        wanted = [column for column in used if stripped(column) == bare]
        if len(columns) == 1:
            if columns[0] not in wanted:
                renamed[columns[0]] = wanted[0] if wanted else bare
            continue
        is_spelled_exactly = any(map(is_padded, wanted)) and set(wanted) <= set(columns)
        if wanted and not is_spelled_exactly:
            raise DataError(
                f"`{name}` has the columns {' and '.join(map(repr, columns))}, whose names differ only in the spaces "
                "at their ends, so a formula could mean either. Rename or drop all but one."
            )
    levels = [renamed.get(level, level) for level in frame.index.names]
    frame = frame.rename(columns=renamed)
    frame.index = frame.index.set_names(levels)
    return frame
