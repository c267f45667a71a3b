"""Turning one column, as analysts have it, into numbers, events, labels or ids."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.spaces import stripped_labels
from ltrc_pp.errors import DataError, DataWarning, closest_column, some, warn

# The words that stand for 1 and 0, in lower case.
EVENT_WORDS = {"yes": 1, "true": 1, "no": 0, "false": 0}
# Text that was meant as a number, such as "<0.5", "1,2" or "40%".
_NUMBER_LIKE = r"[<>≤≥~=]*\s*[-+−]?[\d.,' ]*\d[\d.,' ]*%?"
# Text that starts with a date, such as "2020-01-31" or "31/1/2020".
_DATE_LIKE = r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}.*"
# What may separate the columns of a text file.
_SEPARATORS = ";\t,| "
# A categorical with more levels that look like numbers, and with other text too, holds measurements.
_MOST_NUMBERED_LEVELS = 20
# So many of a column's distinct values show whether it holds booleans.
_SAMPLED_FOR_FLAGS = 3
# So many of them show whether it holds dates.
_SAMPLED_FOR_DATES = 20
# The relative difference that two tables' numbers may have, as one may have been kept in single precision.
_SINGLE_PRECISION = 1e-6


@dataclass(frozen=True)
class Table:
    """One of the user's tables, under the name that messages give it."""

    name: str
    frame: pd.DataFrame
    group: str  # the column of ids

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __getitem__(self, column: str) -> pd.Series:
        if column not in self:
            raise DataError(f"`{self.name}` has no column '{column}'. {closest_column(column, self.frame.columns)}")
        values = self.frame[column]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"`{self.name}` has several columns named '{column}'. Rename or drop all but one.")
        return values

    def where(self, column: str, rows: Any) -> str:
        """Name this table, a column and the subjects on some rows."""
        ids = self[self.group][np.asarray(rows)]
        return f"`{self.name}`, column '{column}' (ids {some(ids)})"

    def keep(self, rows: Array) -> "Table":
        """The table with only some rows."""
        return Table(self.name, self.frame[rows].reset_index(drop=True), self.group)


def read_table(name: str, table: Any, group: str, used: Collection[str] = (), verbatim: Collection[str] = ()) -> Table:
    """One of the user's tables, less its wholly empty rows.

    The ids and the labels in the `used` columns lose the spaces at their ends, but for the `verbatim` columns.
    """
    used = [group, *used]
    frame = with_index_as_columns(as_frame(name, table, used, id=group)).reset_index(drop=True)
    refuse_wrong_separator(name, frame)
    for place, column in enumerate(frame.columns):
        if column in used and column not in verbatim:
            frame.isetitem(place, stripped_labels(frame.iloc[:, place]))
    return _without_empty_rows(Table(name, frame, group))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with each named level of its index as a column, unless it has a column of that name."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def refuse_wrong_separator(name: str, frame: pd.DataFrame) -> None:
    """Refuse a table whose one column's name is all of a header."""
    if frame.shape[1] != 1:
        return
    header = frame.columns[0]
    for separator in _SEPARATORS:
        if separator in str(header):
            raise DataError(
                f"`{name}` is one column wide ({header!r}), so it was probably read with the wrong separator. "
                f"Read it again with sep={separator!r}."
            )


def _without_empty_rows(table: Table) -> Table:
    lacks_id = is_missing(table[table.group])
    if not lacks_id.any():
        return table
    gaps = [is_missing(values) for _, values in table.frame[lacks_id].items()]
    is_empty = np.zeros_like(lacks_id)
    is_empty[lacks_id] = np.all(gaps, axis=0)
    return table.keep(~is_empty)


def by_code(values: Any, codes: Any, *, gap: Any) -> Array:
    """Look up `values[codes]`, with the value `gap` wherever the code is −1."""
    return np.append(values, gap)[codes]


def numbered(marked: Array) -> Array:
    """Number the marked places from 0, and give the others −1."""
    return np.where(marked, np.cumsum(marked) - 1, -1)


def varies_within(values: Array, subject: Array) -> Array:
    """Mark the rows of the subjects who have more than one value. NaN does not count as one."""
    return pd.Series(values).groupby(subject).transform("nunique").to_numpy() > 1


def is_missing(values: pd.Series) -> Array:
    """Mark the gaps in a column, blank text among them."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = _distinct(values)
    is_blank = (_text(distinct) == "").to_numpy(bool)
    return by_code(is_blank, codes, gap=True)


def numbers(table: Table, column: str, values: pd.Series | None = None) -> Array:
    """Read a column, or the values computed from it, as floats with NaN for gaps."""
    if values is None:
        values = table[column]
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, distinct = _distinct(values)
    _refuse_dates(table, column, distinct, rows=codes >= 0)
    text = _text(distinct)
    parsed = _parse(distinct)
    stray = np.isnan(parsed) & (text != "").to_numpy(bool)
    if stray.any():
        rows = by_code(stray, codes, gap=False)
        raise DataError(
            f"{table.where(column, rows)} should hold numbers but has text: "
            f"{some(map(repr, text[stray]))}. Correct these values or set them to missing; for decimal commas, read "
            f"the file with decimal=','. If the column really holds labels, write C({column})."
        )
    return by_code(parsed, codes, gap=np.nan)


def events(table: Table, column: str, values: pd.Series) -> Array:
    """Read event indicators as 0, 1 or NaN."""
    if values.dtype.kind in "biuf":
        indicators = numbers(table, column, values)
        if np.isin(indicators, (0, 1)).all():
            return indicators
    codes, distinct = _distinct(values)
    text = _text(distinct).str.lower()
    is_word = text.isin(list(EVENT_WORDS))
    parsed = np.where(is_word, text.map(EVENT_WORDS).to_numpy(float), _parse(distinct))
    unknown = ~np.isin(parsed, (0, 1)) & (text != "").to_numpy(bool)
    if unknown.any():
        if np.isnan(parsed[unknown][0]):
            example = f"{column} == {distinct[unknown].iloc[0]!r}"
        else:
            example = f"{column} == {parsed[unknown].max():g}"
        rows = by_code(unknown, codes, gap=False)
        raise DataError(
            f"{table.where(column, rows)} has the event codes {some(distinct)}, which are "
            f"ambiguous. Use 0/1, true/false or yes/no, or say which code is the event, as in `{example}`."
        )
    return by_code(parsed, codes, gap=np.nan)


def covariate(table: Table, column: str, labels: bool) -> pd.Series:
    """Read a covariate as floats, nullable booleans or a categorical; `labels` says that it was declared a factor."""
    values = table[column]
    has_numbers = pd.api.types.is_numeric_dtype(values.dtype) and not pd.api.types.is_bool_dtype(values.dtype)
    if has_numbers and not labels:
        return pd.Series(numbers(table, column))
    codes, distinct = _distinct(values)
    if len(distinct) and all(isinstance(value, bool | np.bool_) for value in distinct[:_SAMPLED_FOR_FLAGS]):
        return pd.Series(numbers(table, column)).astype("boolean")
    text = _text(distinct)
    filled = (text != "").to_numpy(bool)
    if not labels and not _declares_labels(values, distinct[filled]):
        _refuse_dates(table, column, distinct, rows=codes >= 0)
        is_number = ~np.isnan(_parse(distinct))
        if is_number.any() or text[filled].str.fullmatch(_NUMBER_LIKE).all():
            return pd.Series(numbers(table, column))
    warn_of_near_duplicates(table, column)
    levels = [plain(value) for value in distinct[filled]]
    level_codes = by_code(numbered(filled), codes, gap=-1)
    return pd.Series(pd.Categorical.from_codes(level_codes, levels))


def _declares_labels(values: pd.Series, distinct: pd.Series) -> bool:
    """Whether a column is a categorical, and not one of dates or of measurements with stray text."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or distinct.empty:
        return False
    if isinstance(distinct.iloc[0], datetime.date | datetime.timedelta | pd.Period):
        return False
    is_number = ~np.isnan(_parse(distinct))
    if is_number.all():
        return True
    looks_like_one = distinct.astype(str).str.fullmatch(f"{_NUMBER_LIKE}|{_DATE_LIKE}").to_numpy(bool)
    return bool(np.sum(is_number | looks_like_one) <= _MOST_NUMBERED_LEVELS)


def as_levels(table: Table, column: str, values: pd.Series, levels: list[Any]) -> pd.Series:
    """Recode a covariate to the levels that a fit knows."""
    codes, distinct = _distinct(values)
    places = match_ids(pd.Index(distinct), pd.Index(levels, dtype=object))
    unseen = places < 0
    if unseen.any():
        rows = by_code(unseen, codes, gap=False)
        raise DataError(
            f"{table.where(column, rows)} has levels that the fit has not seen: "
            f"{some(map(repr, distinct[unseen]))}. Use one of {some(map(repr, levels))}."
        )
    return pd.Series(pd.Categorical.from_codes(by_code(places, codes, gap=-1), levels))


def may_agree(first: pd.Series, second: pd.Series) -> Array:
    """Mark the rows on which two columns have the same value, whatever their types, or either has none."""
    first_numbers, first_text = _numbers_and_text(first)
    second_numbers, second_text = _numbers_and_text(second)
    same_number = np.isclose(first_numbers, second_numbers, rtol=_SINGLE_PRECISION, atol=0)
    same_text = np.isnan(first_numbers) & np.isnan(second_numbers) & (first_text == second_text)
    return same_number | same_text | is_missing(first) | is_missing(second)


def _numbers_and_text(values: pd.Series) -> tuple[Array, Array]:
    """Each row's number, NaN if it has none, and its text. Yes and no count as numbers."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan), np.full(len(values), None)
    codes, distinct = _distinct(values)
    text = _text(distinct)
    from_words = text.str.lower().map(EVENT_WORDS).to_numpy(float)
    parsed = np.fmin(_parse(distinct), from_words)  # whichever is not NaN
    return by_code(parsed, codes, gap=np.nan), by_code(text.to_numpy(object), codes, gap="")


def index_ids(table: Table) -> tuple[Array, pd.Index]:
    """Number the subjects in the order of their ids; a row without an id gets −1."""
    written = table[table.group]
    codes, ids = pd.factorize(written.mask(is_missing(written)))
    ids = pd.Index(np.asarray(ids), name=table.group).infer_objects()
    if ids.dtype.kind == "f":
        first_inexact = 2 ** (np.finfo(ids.dtype).nmant + 1)
        if (np.abs(ids) >= first_inexact).any():
            raise DataError(
                f"`{table.name}`, column '{table.group}', holds long ids as floats, which have lost their last digits. "
                "Read it as text, or with dtype='Int64'."
            )
    order = ids.argsort() if pd.api.types.is_numeric_dtype(ids.dtype) else ids.astype(str).argsort()
    rank = np.argsort(order)
    return by_code(rank, codes, gap=-1), ids[order]


def match_ids(wanted: pd.Index, known: pd.Index) -> Array:
    """Find ids among the known ones, even if one table has 7, and the other 7.0 or "007"; −1 where there is none."""
    places = known.get_indexer(wanted)
    for convert in (_as_text, _as_number):
        if (places >= 0).all():
            break
        keys = convert(known)
        if keys.is_unique and not keys.hasnans:
            places = np.where(places < 0, keys.get_indexer(convert(wanted)), places)
    return places


def _as_text(ids: pd.Index) -> pd.Index:
    return ids.astype(str).str.strip().str.removesuffix(".0")


def _as_number(ids: pd.Index) -> pd.Index:
    return pd.Index(pd.to_numeric(ids.astype(object), errors="coerce"))


def plain(value: Any) -> Any:
    """A level as a whole number, a float or text, which a file can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _distinct(values: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's code, −1 for a gap, and the distinct values in order."""
    codes, distinct = pd.factorize(values, sort=True)
    return codes, pd.Series(distinct.to_numpy(object), dtype=object)


def _text(distinct: pd.Series) -> pd.Series:
    """Each value as text, without spaces at its ends."""
    return distinct.astype(str).str.strip()


def _parse(distinct: pd.Series) -> Array:
    """The number that each value stands for, or NaN."""
    text = _text(distinct)
    parsed = np.select([distinct.eq(False), distinct.eq(True)], [0.0, 1.0], np.nan)
    # pandas says which texts are numbers, and NumPy reads them to the last digit.
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy(bool)
    parsed[numeric] = text[numeric].to_numpy(str).astype(float)
    return parsed


def _refuse_dates(table: Table, column: str, distinct: pd.Series, rows: Array) -> None:
    """Refuse dates and durations, with the line of code that turns them into years."""
    if distinct.empty:
        return
    written = f"{table.name}['{column}']"
    if isinstance(distinct[0], datetime.timedelta | np.timedelta64):
        kind = "durations"
        in_years = f"{written} / pd.Timedelta(days=365.25)"
    elif _are_dates(distinct):
        kind = "dates"
        in_years = (
            f"(pd.to_datetime({written}) - origin) / pd.Timedelta(days=365.25), where `origin` is the date at which "
            "the clock starts, such as birth"
        )
    else:
        return
    raise DataError(
        f"{table.where(column, rows)} holds {kind}, where numbers are needed. For years, use {written} = {in_years}."
    )


def _are_dates(distinct: pd.Series) -> bool:
    if isinstance(distinct[0], datetime.date | pd.Period):
        return True
    return bool(distinct[:_SAMPLED_FOR_DATES].astype(str).str.fullmatch(_DATE_LIKE).all())


def warn_of_near_duplicates(table: Table, column: str) -> None:
    """Warn of labels that were probably meant to be one."""
    codes, levels = _distinct(table[column])
    levels = levels[_text(levels) != ""]
    alike = levels[loosely_spelled(levels).duplicated(keep=False)]
    if len(alike):
        row_counts = np.bincount(codes[codes >= 0])
        rarest = min(alike.index, key=lambda code: row_counts[code])
        warn(
            f"{table.where(column, codes == rarest)} has levels that differ only in letter case or spaces, or in "
            f"how a character is encoded: {some(map(repr, alike))}. They count as different levels; merge them with "
            ".str.normalize('NFKC').str.lower().",
            DataWarning,
        )


def loosely_spelled(labels: pd.Series) -> pd.Series:
    """As text without what a typist may vary: letter case, spaces, and how a character is encoded."""
    return labels.astype(str).str.normalize("NFKC").str.lower().str.replace(r"\s+", "", regex=True)


def encoded(values: pd.Series) -> Array:
    """A covariate that has been read, as numbers: a factor's are the places of its levels."""
    if values.dtype == "category":
        return values.cat.codes.to_numpy()
    return values.to_numpy(float, na_value=np.nan)


def decoded(values: Array, kind: str | list[Any]) -> Any:
    """Undo `encoded`, for a covariate of one kind: "number", "flag", or a factor with these levels."""
    if isinstance(kind, list):
        return pd.Categorical.from_codes(values.astype(int), kind)
    if kind == "flag":
        return pd.array(values, dtype="boolean")
    if kind == "number":
        return np.array(values, dtype=float)
    raise KeyError(kind)
