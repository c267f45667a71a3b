"""Recognizing what a spreadsheet has around its data: a title above the header, and totals at the foot."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.spaces import stripped
from ltrc_pp.errors import DataError, some

_HEAD_ROWS = 30  # searched for the header, as a title and its notes seldom take more
_FOOT_ROWS = 5  # searched for totals, which may be followed by means, or by a note
_SAMPLED_ROWS = 100  # enough to rule out most sums without reading a long column
_FEWEST_ADDENDS = 4  # of fewer, a number may be the sum by chance, as 3 is of the ids 1 and 2
_ROUNDING = 1e-3  # the share by which a printed total may be off
# What pandas, Polars and R call a column that has no name.
_NO_NAME = re.compile(r"|Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|column_\d+|\.\.\.\d+|\d+")
# What only a row of totals is called.
_TOTAL = re.compile(r"(grand |sub-?|column )?totals?( *[:(].*| (all|n|of|patients|subjects)\b.*)?", re.IGNORECASE)
# Other names of such a row. These may also be somebody's name, or a level, so they need further evidence.
_SUMMARY = re.compile(r"(sums?|means?|average|median|all|overall|count|summe|gesamt|totaa?l|totale):?", re.IGNORECASE)


def refuse_title(name: str, frame: pd.DataFrame, used: Collection[str]) -> None:
    """Refuse a table whose header lacks the `used` names, which one of its first rows has."""
    wanted = set(map(stripped, used))
    in_header = wanted.intersection(map(stripped, [*frame.columns, *frame.index.names]))
    if len(in_header) > 1:
        return
    has_nameless = any(_NO_NAME.fullmatch(str(column)) for column in frame.columns)
    fewest_names = 1 if has_nameless and not in_header else 2
    for place, cells in enumerate(_rows(frame.iloc[:_HEAD_ROWS])):
        names = [cell for cell in dict.fromkeys(_texts(cells)) if cell in wanted]
        if len(names) >= fewest_names:
            raise DataError(
                f"`{name}` seems to have a title above its header: its columns are named "
                f"{some(map(repr, frame.columns))}, and row {place + 1} of its data holds the names "
                f"{some(map(repr, names))}. Read it again from the header on, as with skiprows={place + 1}, and one "
                "more for each blank line that was skipped."
            )


def refuse_totals(name: str, frame: pd.DataFrame, id: str) -> None:
    """Refuse a table one of whose last rows sums up those above it."""
    if id in frame.index.names and id not in frame.columns:
        frame = frame.reset_index(id)
    ids = frame[id] if list(frame.columns).count(id) == 1 else None
    end = _end_of_data(frame)
    first = max(end - _FOOT_ROWS, 1)
    if first >= end:
        return
    sample = frame.iloc[spaced(first, _SAMPLED_ROWS)].to_numpy(object)
    sampled_sums = [sum(number for number in map(_as_number, column) if number > 0) for column in sample.T]
    for place, cells in enumerate(_rows(frame.iloc[first:end]), first):
        if evidence := _evidence_of_totals(frame, ids, place, cells, sampled_sums):
            raise DataError(
                f"`{name}` seems to have a row of totals at its foot: row {place + 1:,} {evidence}. Leave out that "
                f"row and any notes below it, as with {name}.iloc[:{place}], or read the file with skipfooter=."
            )


def _evidence_of_totals(
    frame: pd.DataFrame, ids: pd.Series | None, place: int, cells: list[Any], sampled_sums: list[float]
) -> str:
    """What shows a row to be one of totals; empty if too little does.

    `cells` are the row's, after those of its index. `sampled_sums` are each column's over some of the rows above it.
    """
    row_id = None if ids is None else ids.iloc[place]
    for label in _texts([row_id, frame.index[place]]):
        if _TOTAL.fullmatch(label):
            return f"is named {label!r}"
    lacks_id = ids is not None and _is_blank(row_id)
    if ids is not None and not lacks_id and ids.iloc[:place].isin([row_id]).any():
        return ""  # it is one of a subject's several rows

    words = [text for text in _texts(cells) if _TOTAL.fullmatch(text) or _SUMMARY.fullmatch(text)]
    if words and ids is not None:
        is_word_among_numbers = stripped(row_id) in words and np.isfinite(_as_numbers(ids.iloc[:place].dropna())).all()
        is_new_word = lacks_id and words[0] not in _texts(frame.iloc[:place].to_numpy(object).ravel())
        if is_word_among_numbers or is_new_word:
            return f"has {words[0]!r}, and no subject's id"

    summed = []
    for column, cell in enumerate(cells[frame.index.nlevels :]):
        total = _as_number(cell)
        may_be_sum = 0 < total < np.inf and sampled_sums[column] <= 2 * total
        if may_be_sum and _is_sum(total, frame.iloc[:place, column]):
            summed.append(frame.columns[column])
    if not summed:
        return ""
    # In a wide table of counts, a few of a subject's cells may be such sums by chance.
    numeric_cells = np.isfinite(_as_numbers(frame.iloc[place])).sum()
    are_most = 2 * len(summed) >= numeric_cells
    is_more_than_chance = are_most and (len(summed) > 1 or bool(words))
    if lacks_id or is_more_than_chance:
        return f"holds the sums of the columns {some(map(repr, summed))}"
    return ""


def _is_sum(total: float, cells_above: pd.Series) -> bool:
    """Whether a number is the sum of the cells above it. With both signs among them, that would show little."""
    above = _as_numbers(cells_above)
    if (above < 0).any() or np.sum(above > 0) < _FEWEST_ADDENDS:
        return False
    return bool(abs(np.nansum(above) - total) <= _ROUNDING * total)


def _end_of_data(frame: pd.DataFrame) -> int:
    """The number of rows, less the wholly empty ones at the foot."""
    if not len(frame) or not all(map(_is_blank, frame.iloc[-1])):
        return len(frame)
    filled_rows = np.flatnonzero(frame.notna().any(axis=1))
    end = int(filled_rows.max(initial=-1)) + 1
    while end and all(map(_is_blank, frame.iloc[end - 1])):
        end -= 1
    return end


def _rows(frame: pd.DataFrame) -> list[list[Any]]:
    """Each row's cells, with its index: under a title of one cell, pandas takes all but the last column for that."""
    has_levels = isinstance(frame.index, pd.MultiIndex)
    labels = frame.index if has_levels else zip(frame.index)
    return [[*label, *cells] for label, cells in zip(labels, frame.to_numpy(object).tolist())]


def _texts(cells: Any) -> list[str]:
    return [cell.strip() for cell in cells if isinstance(cell, str)]


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))


def _as_number(cell: Any) -> float:
    try:
        return float(cell) if pd.api.types.is_scalar(cell) else np.nan
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _as_numbers(values: pd.Series) -> Array:
    if not pd.api.types.is_numeric_dtype(values.dtype):
        values = pd.to_numeric(values.astype(str), errors="coerce")
    return values.to_numpy(float, na_value=np.nan)
