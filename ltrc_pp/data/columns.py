"""Turning one column, as analysts have it, into numbers, events, labels or ids."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.spaces import stripped_labels
from ltrc_pp.errors import DataError, DataWarning, closest_column, some, warn

_EVENT_WORDS = {"yes": 1, "true": 1, "no": 0, "false": 0}
_NUMBER_LIKE = r"[<>≤≥~=]*\s*[-+−]?[\d.,' ]*\d[\d.,' ]*%?"
_DATE_LIKE = r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}.*"
_MOST_NUMBERED_LEVELS = 20  # a categorical with more of them, and with other text too, holds measurements


@dataclass(frozen=True)
class Table:
    """One of the user's tables, under the name that messages give it."""

    name: str
    frame: pd.DataFrame
    group: str

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __getitem__(self, column: str) -> pd.Series:
        if column not in self:
            raise DataError(f"`{self.name}` has no column '{column}'. {closest_column(column, self.frame.columns)}")
        if isinstance(values := self.frame[column], pd.DataFrame):
            raise DataError(f"`{self.name}` has several columns named '{column}'. Rename or drop all but one.")
        return values

    def where(self, column: str, rows: Any) -> str:
        """Name this table, a column and the subjects on some rows."""
        return f"`{self.name}`, column '{column}' (ids {some(self[self.group][np.asarray(rows)])})"

    def keep(self, rows: Array) -> "Table":
        """The table with only some rows."""
        return Table(self.name, self.frame[rows].reset_index(drop=True), self.group)


def read_table(name: str, table: Any, group: str, used: Collection[str] = (), verbatim: Collection[str] = ()) -> Table:
    """One of the user's tables, less its wholly empty rows.

    The ids and the labels in the `used` columns lose the spaces at their ends, but for the `verbatim` columns.
    """
    used = [group, *used]
    frame = as_frame(name, table, used, group)
    indexed = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(indexed) if indexed else frame).reset_index(drop=True)
    if frame.shape[1] == 1 and (marks := [mark for mark in ";\t,| " if mark in str(frame.columns[0])]):
        raise DataError(
            f"`{name}` is one column wide ({frame.columns[0]!r}), so it was probably read with the wrong separator. "
            f"Read it again with sep={marks[0]!r}."
        )
    for place, column in enumerate(frame.columns):
        if column in used and column not in verbatim:
            frame.isetitem(place, stripped_labels(frame.iloc[:, place]))
    result = Table(name, frame, group)
    empty = is_missing(result[group])
    if not empty.any():
        return result
    empty[empty] = np.all([is_missing(values) for _, values in frame[empty].items()], axis=0)
    return result.keep(~empty)


def is_missing(values: pd.Series) -> Array:
    """Mark the gaps in a column, blank text among them."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = _distinct(values)
    return np.append((distinct.astype(str).str.strip() == "").to_numpy(bool), True)[codes]


def numbers(table: Table, column: str, values: pd.Series | None = None) -> Array:
    """Read a column, or the values computed from it, as floats with NaN for gaps."""
    values = table[column] if values is None else values
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, distinct = _distinct(values)
    _refuse_dates(table, column, distinct, codes >= 0)
    text, parsed = distinct.astype(str).str.strip(), _parse(distinct)
    stray = np.isnan(parsed) & (text != "").to_numpy(bool)
    if stray.any():
        raise DataError(
            f"{table.where(column, np.append(stray, False)[codes])} should hold numbers but has text: "
            f"{some(map(repr, text[stray]))}. Correct these values or set them to missing; for decimal commas, read "
            f"the file with decimal=','. If the column really holds labels, write C({column})."
        )
    return np.append(parsed, np.nan)[codes]


def events(table: Table, column: str, values: pd.Series) -> Array:
    """Read event indicators as 0, 1 or NaN."""
    codes, distinct = _distinct(values)
    text = distinct.astype(str).str.strip().str.lower()
    parsed = np.where(text.isin(list(_EVENT_WORDS)), text.map(_EVENT_WORDS).to_numpy(float), _parse(distinct))
    unknown = ~np.isin(parsed, (0, 1)) & (text != "").to_numpy(bool)
    if unknown.any():
        code = distinct[unknown].iloc[0] if np.isnan(parsed[unknown][0]) else f"{parsed[unknown].max():g}"
        example = f"{column} == {code!r}" if np.isnan(parsed[unknown][0]) else f"{column} == {code}"
        raise DataError(
            f"{table.where(column, np.append(unknown, False)[codes])} has the event codes {some(distinct)}, which are "
            f"ambiguous. Use 0/1, true/false or yes/no, or say which code is the event, as in `{example}`."
        )
    return np.append(parsed, np.nan)[codes]


def covariate(table: Table, column: str, labels: bool) -> pd.Series:
    """Read a covariate as floats, nullable booleans or a categorical; `labels` says that it was declared a factor."""
    values = table[column]
    if pd.api.types.is_numeric_dtype(values.dtype) and not pd.api.types.is_bool_dtype(values.dtype) and not labels:
        return pd.Series(numbers(table, column))
    codes, distinct = _distinct(values)
    if len(distinct) and all(isinstance(value, bool | np.bool_) for value in distinct[:3]):
        return pd.Series(numbers(table, column)).astype("boolean")
    text = distinct.astype(str).str.strip()
    filled = (text != "").to_numpy(bool)
    if not labels and not _declares_labels(values, distinct[filled]):
        _refuse_dates(table, column, distinct, codes >= 0)
        numeric = ~np.isnan(_parse(distinct))
        if numeric.any() or text[filled].str.fullmatch(_NUMBER_LIKE).all():
            return pd.Series(numbers(table, column))
    warn_of_near_duplicates(table, column)
    levels = [plain(value) for value in distinct[filled]]
    return pd.Series(pd.Categorical.from_codes(np.append(np.where(filled, filled.cumsum() - 1, -1), -1)[codes], levels))


def _declares_labels(values: pd.Series, distinct: pd.Series) -> bool:
    """Whether a column is a categorical, and not one of dates or of measurements with stray text."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or distinct.empty:
        return False
    if isinstance(distinct.iloc[0], datetime.date | datetime.timedelta | pd.Period):
        return False
    numeric = ~np.isnan(_parse(distinct))
    if numeric.all():
        return True
    numbered = numeric | distinct.astype(str).str.fullmatch(f"{_NUMBER_LIKE}|{_DATE_LIKE}").to_numpy(bool)
    return bool(numbered.sum() <= _MOST_NUMBERED_LEVELS)


def as_levels(table: Table, column: str, values: pd.Series, levels: list[Any]) -> pd.Series:
    """Recode a covariate to the levels that a fit knows."""
    codes, distinct = _distinct(values)
    found = match_ids(pd.Index(distinct), pd.Index(levels, dtype=object))
    if (found < 0).any():
        raise DataError(
            f"{table.where(column, np.append(found < 0, False)[codes])} has levels that the fit has not seen: "
            f"{some(map(repr, distinct[found < 0]))}. Use one of {some(map(repr, levels))}."
        )
    return pd.Series(pd.Categorical.from_codes(np.append(found, -1)[codes], levels))


def may_agree(first: pd.Series, second: pd.Series) -> Array:
    """Mark the rows on which two columns have the same value, whatever their types, or either has none."""

    def read(values: pd.Series) -> tuple[Array, Array]:
        if pd.api.types.is_numeric_dtype(values.dtype):
            return values.to_numpy(dtype=float, na_value=np.nan), np.full(len(values), None)
        codes, distinct = _distinct(values)
        text = distinct.astype(str).str.strip()
        parsed = np.fmin(_parse(distinct), text.str.lower().map(_EVENT_WORDS).to_numpy(float))
        return np.append(parsed, np.nan)[codes], np.append(text.to_numpy(object), "")[codes]

    (ours, our_text), (theirs, their_text) = read(first), read(second)
    same_text = np.isnan(ours) & np.isnan(theirs) & (our_text == their_text)
    # One table may have been kept in single precision.
    return np.isclose(ours, theirs, rtol=1e-6, atol=0) | same_text | is_missing(first) | is_missing(second)


def index_ids(table: Table) -> tuple[Array, pd.Index]:
    """Number the subjects in the order of their ids; a row without an id gets −1."""
    codes, ids = pd.factorize(table[table.group].mask(is_missing(table[table.group])))
    ids = pd.Index(np.asarray(ids), name=table.group).infer_objects()
    if ids.dtype.kind == "f" and (np.abs(ids) >= 2 ** (np.finfo(ids.dtype).nmant + 1)).any():
        raise DataError(
            f"`{table.name}`, column '{table.group}', holds long ids as floats, which have lost their last digits. "
            "Read it as text, or with dtype='Int64'."
        )
    order = ids.argsort() if pd.api.types.is_numeric_dtype(ids.dtype) else ids.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], ids[order]


def match_ids(wanted: pd.Index, known: pd.Index) -> Array:
    """Find ids among the known ones, even if one table has 7, and the other 7.0 or "007"; −1 where there is none."""
    found = known.get_indexer(wanted)
    for convert in (_as_text, _as_number):
        if (found < 0).any() and (keys := convert(known)).is_unique and not keys.hasnans:
            found = np.where(found < 0, keys.get_indexer(convert(wanted)), found)
    return found


def _as_text(ids: pd.Index) -> pd.Index:
    return ids.astype(str).str.strip().str.removesuffix(".0")


def _as_number(ids: pd.Index) -> pd.Index:
    return pd.Index(pd.to_numeric(ids.astype(object), errors="coerce"))


def plain(value: Any) -> Any:
    """A level as a whole number, a float or text, which a file can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _distinct(values: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's code, −1 for a gap, and the distinct values in order."""
    codes, distinct = pd.factorize(values, sort=True)
    return codes, pd.Series(distinct.to_numpy(object), dtype=object)


def _parse(distinct: pd.Series) -> Array:
    """The number that each value stands for, or NaN."""
    text = distinct.astype(str).str.strip()
    parsed = np.select([distinct.eq(False), distinct.eq(True)], [0.0, 1.0], np.nan)
    # pandas says which texts are numbers, and NumPy reads them to the last digit.
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy(bool)
    parsed[numeric] = text[numeric].to_numpy(str).astype(float)
    return parsed


def _refuse_dates(table: Table, column: str, distinct: pd.Series, rows: Array) -> None:
    if distinct.empty:
        return
    if isinstance(distinct[0], datetime.timedelta | np.timedelta64):
        kind, line = "durations", f"{table.name}['{column}'] / pd.Timedelta(days=365.25)"
    elif (
        isinstance(distinct[0], datetime.date | pd.Period) or distinct[:20].astype(str).str.fullmatch(_DATE_LIKE).all()
    ):
        kind, line = "dates", f"(pd.to_datetime({table.name}['{column}']) - origin) / pd.Timedelta(days=365.25)"
    else:
        return
    origin = ", where `origin` is the date at which the clock starts, such as birth" if kind == "dates" else ""
    raise DataError(
        f"{table.where(column, rows)} holds {kind}, where numbers are needed. For years, use "
        f"{table.name}['{column}'] = {line}{origin}."
    )


def warn_of_near_duplicates(table: Table, column: str) -> None:
    """Warn of labels that were probably meant to be one."""
    codes, levels = _distinct(table[column])
    levels = levels[levels.astype(str).str.strip() != ""]
    plain = levels.astype(str).str.normalize("NFKC").str.lower().str.replace(r"\s+", "", regex=True)
    alike = levels[plain.duplicated(keep=False)]
    if len(alike):
        rarest = min(alike.index, key=np.bincount(codes[codes >= 0]).__getitem__)
        warn(
            f"{table.where(column, codes == rarest)} has levels that differ only in letter case or spaces, or in "
            f"how a character is encoded: {some(map(repr, alike))}. They count as different levels; merge them with "
            ".str.normalize('NFKC').str.lower().",
            DataWarning,
        )


def encoded(values: pd.Series) -> Array:
    """A covariate that has been read, as numbers: a factor's are the places of its levels."""
    return values.cat.codes.to_numpy() if values.dtype == "category" else values.to_numpy(float, na_value=np.nan)


def decoded(values: Array, kind: str | list[Any]) -> Any:
    """Those numbers as a covariate of one kind: "number", "flag", or a factor with these levels."""
    if isinstance(kind, list):
        return pd.Categorical.from_codes(values.astype(int), kind)
    return {"flag": partial(pd.array, dtype="boolean"), "number": partial(np.array, dtype=float)}[kind](values)
