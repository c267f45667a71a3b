"""Nested values as JSON, with their arrays kept apart.

JSON has no arrays of numbers, sets or tables, and its keys are always text. So every JSON object here is a tag that
says what it stands for:

    {"dict": [[key, value], ...]}
    {"set": [member, ...]}
    {"series": [values, index]}
    {"frame": [dict of columns, index]}
    {"array": name among the arrays or null if it is empty, "shape": [...], "kind": NumPy's letter for its type}
"""

import json
import re
from collections.abc import Mapping, Set, ValuesView
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array


def dumps(state: Mapping[str, Any]) -> tuple[str, dict[str, Array]]:
    """The JSON text of a state, and the arrays that it names."""
    arrays: dict[str, Array] = {}
    text = json.dumps(_tagged(state, "", arrays))
    return text, arrays


def loads(text: str, arrays: Mapping[str, Array], longest_axis: int) -> Any:
    """Undo `dumps`.

    So that a file cannot multiply its size, each array is handed out once, and an empty one has no axis over
    `longest_axis`.
    """
    untagged = partial(_untagged, unused_arrays=dict(arrays), longest_axis=longest_axis)
    return json.loads(text, object_hook=untagged)


def _tagged(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """A value in JSON's types. Its arrays are added to `arrays`, and named after the key that they stand under."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return _tagged_array(value, name, arrays)
    if isinstance(value, Mapping):
        pairs = []
        for key, entry in value.items():
            pairs.append([_tagged(key, name, arrays), _tagged(entry, str(key), arrays)])
        return {"dict": pairs}
    if isinstance(value, pd.Series):
        return {"series": _tagged([value.to_numpy(), value.index.to_numpy()], name, arrays)}
    if isinstance(value, pd.DataFrame):
        return {"frame": _tagged([dict(value.items()), value.index.to_numpy()], name, arrays)}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return _tagged(np.asarray(value), name, arrays)
    if isinstance(value, Set):
        return {"set": _tagged(sorted(value, key=repr), name, arrays)}
    if isinstance(value, list | tuple | range | np.ndarray | ValuesView):
        return [_tagged(entry, name, arrays) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"'{name}' is a {type(value).__name__}, which cannot be saved without pickle.")


def _tagged_array(array: Array, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    key = None
    if array.size:
        stem = re.sub("[^A-Za-z_]", "", name)
        key = f"{stem}_{len(arrays)}"
        arrays[key] = array.astype(float if array.dtype.kind == "f" else np.int64)
    return {"array": key, "shape": array.shape, "kind": array.dtype.kind}


def _untagged(tag: dict[str, Any], unused_arrays: dict[str, Array], longest_axis: int) -> Any:
    """What one tag stands for. Those inside it have been read already."""
    if "dict" in tag:
        return dict(tag["dict"])
    if "set" in tag:
        return set(tag["set"])
    if "series" in tag:
        values, index = tag["series"]
        _require_same_length(values, index)
        return pd.Series(values, index)
    if "frame" in tag:
        columns, index = tag["frame"]
        for values in columns.values():
            _require_same_length(values, index)
        return pd.DataFrame({name: list(values) for name, values in columns.items()}, index)
    return _untagged_array(tag, unused_arrays, longest_axis)


def _untagged_array(tag: dict[str, Any], unused_arrays: dict[str, Array], longest_axis: int) -> Array:
    key = tag["array"]
    array = np.empty(0).reshape(tag["shape"]) if key is None else unused_arrays.pop(key)
    if max(array.shape, default=0) > longest_axis:
        raise ValueError("an empty array is declared to be huge")
    return array.astype({"f": float, "b": bool}.get(tag["kind"], int))


def _require_same_length(values: Any, index: Any) -> None:
    """Refuse a column that pandas would repeat to fill its index."""
    if len(values) != len(index):
        raise ValueError("a table's columns are not as long as its index")
