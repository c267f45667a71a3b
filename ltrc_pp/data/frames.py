"""Reading any kind of data frame as one of pandas."""

from collections.abc import Collection
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ltrc_pp.data.spaces import with_stripped_names
from ltrc_pp.data.spreadsheets import refuse_title, refuse_totals
from ltrc_pp.errors import DataError


def as_frame(name: str, table: Any, used: Collection[str] = (), id: str = "") -> pd.DataFrame:
    """Accept a pandas frame, a dict of columns, or any frame that narwhals reads, such as those of Polars and Arrow.

    A title above the header is recognized by the names of the `used` columns, and a row of totals by the column `id`.
    """
    frame = with_stripped_names(name, _as_pandas(name, table), used)
    refuse_title(name, frame, used)
    if id:
        refuse_totals(name, frame, id)
    return frame


def column_names(**tables: Any) -> list[str]:
    """The columns of those tables that were given."""
    return [column for name, table in tables.items() if table is not None for column in _as_pandas(name, table)]


def _as_pandas(name: str, table: Any) -> pd.DataFrame:
    if isinstance(table, dict):
        table = pd.DataFrame({column: _with_gaps(values) for column, values in table.items()})
    if isinstance(table, pd.DataFrame):
        return _with_categoricals(table)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(f"`{name}` must be a data frame, not {type(table).__name__}.")
    return pd.DataFrame({column: _values(frame.get_column(column)) for column in frame.columns})


def _values(column: Any) -> Any:
    """A column in a form that pandas takes. narwhals' own conversion would need PyArrow for Polars, and round ids."""
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    # The levels of a Polars Categorical have no order of the user's choosing.
    if column.dtype == nw.Categorical and not column.implementation.is_polars():
        return _from_dictionary(column)
    if column.dtype.is_nested() or (column.dtype.is_integer() and column.null_count()):
        return _with_gaps(column.to_list())
    return column.to_numpy()


def _with_categoricals(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each Arrow dictionary as a categorical, since pandas sorts those by their text."""
    frame = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            column = nw.from_native(frame.iloc[:, place], series_only=True)
            if column.dtype == nw.Categorical:
                frame.isetitem(place, _from_dictionary(column))
    return frame


def _from_dictionary(column: Any) -> pd.Categorical:
    """An Arrow dictionary as a categorical, with its levels in their order."""
    return column.to_arrow().to_pandas().array


def _with_gaps(values: Any) -> Any:
    """A list of whole numbers and None in a type that holds both. As floats, long ids would lose their last digits."""
    is_whole = isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) == "integer"
    if is_whole and pd.isna(list(values)).any():
        return np.array(values, dtype=object)
    return values
