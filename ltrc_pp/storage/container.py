"""The file that a fit is saved in: netCDF, with JSON for all that is not an array, a version and a checksum."""

import hashlib
import io
import json
import math
import operator
import os
from collections.abc import Mapping, Set, ValuesView
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError
from ltrc_pp.storage.files import writable, write_whole
from ltrc_pp.storage.heaps import require_sound_heaps
from ltrc_pp.version import __version__

FORMAT = "ltrc-pp fit"
FORMAT_VERSION = 7
_SPARE_BYTES, _MOST_PACKING = 2**24, 20  # a file's arrays may need this much, plus so many times the file's own size
_MOST_ARRAYS = 20_000
_COMPRESSION = {1, 2, 3}  # HDF5's numbers for deflate, shuffle and Fletcher-32; other filters would load a plug-in


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Write nested dicts, lists, numbers, text and arrays. The file appears whole or not at all."""
    import h5netcdf

    target, arrays = writable(path), dict[str, Array]()
    text = json.dumps(_encode(state, "", arrays))
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "checksum": _checksum(text, arrays),
    }
    variables = {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    variables["state"] = ["state_byte"], np.frombuffer(text.encode(), np.uint8)
    # HDF5 crashes Python if the disk fills up under it, so it only ever writes to memory.
    with h5netcdf.File(content := io.BytesIO(), "w") as dataset:
        dataset.attrs.update(attrs)
        for name, (dims, array) in variables.items():
            dataset.dimensions.update(dict(zip(dims, array.shape)))
            dataset.create_variable(name, dims, data=array)
    write_whole(target, content.getbuffer())


def read(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """The format version and the state that `write` wrote, or else refuse the file by name."""
    import h5py

    with open(os.path.expanduser(path), "rb") as stream:
        try:
            require_sound_heaps(stream)
            with h5py.File(stream) as file:
                version, checksum = _version(file.attrs, path), _text(file.attrs.get("checksum"))
                arrays = _read_arrays(file, _SPARE_BYTES + _MOST_PACKING * os.fstat(stream.fileno()).st_size, path)
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"'{path}' is damaged, or is not a saved fit: it cannot be read as netCDF.") from error
    text = arrays.pop("state", np.empty(0)).tobytes().decode(errors="replace")
    if checksum != _checksum(text, arrays):
        raise DataError(f"'{path}' is damaged: its contents do not match their checksum. Restore it, or fit again.")
    try:
        return version, _decode(json.loads(text), arrays, max([_MOST_ARRAYS, *(own.size for own in arrays.values())]))
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"'{path}' is damaged: it does not hold a whole fit.") from error


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _version(attributes: Any, path: Any) -> int:
    if _text(attributes.get("format")) != FORMAT:
        raise DataError(f"'{path}' is not a fit saved by ltrc-pp.")
    version = operator.index(np.asarray(attributes["format_version"]).item())
    if version > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {version}, from a newer ltrc-pp; this one ({__version__}) reads up to "
            f"version {FORMAT_VERSION}. Upgrade ltrc-pp."
        )
    if version < 1:
        raise DataError(f"'{path}' is damaged: there is no format version {version}.")
    return version


def _read_arrays(file: Any, allowed: int, path: Any) -> dict[str, Array]:
    """Read the variables, once what they declare is known to be plain numbers, in this file, of a fitting size."""
    import h5py

    if len(file) > _MOST_ARRAYS or not all(isinstance(file.get(name, getlink=True), h5py.HardLink) for name in file):
        raise DataError(f"'{path}' is not a saved fit: it links to other data, or has over {_MOST_ARRAYS:,} variables.")
    variables, needed = {name: each for name, each in file.items() if not each.is_scale}, 0
    for name, variable in variables.items():
        layout = variable.id.get_create_plist()
        filters = {layout.get_filter(index)[0] for index in range(layout.get_nfilters())}
        if variable.dtype.kind not in "fiu" or variable.is_virtual or variable.external or filters - _COMPRESSION:
            raise DataError(f"'{path}' is not a saved fit: its variable '{name}' is not a plain array of numbers.")
        chunk = variable.chunks or variable.shape
        chunks = math.prod(-(-size // max(own, 1)) for size, own in zip(variable.shape, chunk))
        needed += chunks * (math.prod(chunk) * (1 if name == "state" else 8) + 1000)
    if needed > allowed:
        raise DataError(
            f"'{path}' declares {needed / 1e6:,.0f} MB of arrays, far more than it holds, so it is not read."
        )
    return {name: np.asarray(variable[()]) for name, variable in variables.items()}


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """Turn a value into JSON's types, and move its arrays out. Every dict in the result is a tag."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        key = f"{''.join(filter(str.isidentifier, name.encode('ascii', 'ignore').decode()))}_{len(arrays)}"
        if value.size:
            arrays[key] = value.astype(float if value.dtype.kind == "f" else np.int64)
        return {"array": key if value.size else None, "shape": value.shape, "kind": value.dtype.kind}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key, name, arrays), _encode(own, str(key), arrays)] for key, own in value.items()]}
    if isinstance(value, pd.Series | pd.DataFrame):
        parts = value.to_numpy() if value.ndim == 1 else dict(value.items()), value.index.to_numpy()
        return {"series" if value.ndim == 1 else "frame": _encode(parts, name, arrays)}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return _encode(np.asarray(value), name, arrays)
    if isinstance(value, Set):
        return {"set": _encode(sorted(value, key=repr), name, arrays)}
    if isinstance(value, list | tuple | range | np.ndarray | ValuesView):
        return [_encode(own, name, arrays) for own in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"'{name}' is a {type(value).__name__}, which cannot be saved without pickle.")


def _decode(value: Any, arrays: dict[str, Array], longest: int) -> Any:
    """Undo `_encode`.

    So that a file cannot multiply its size, each array is handed out once, and an empty one has no axis over `longest`.
    """
    if isinstance(value, list):
        return [_decode(own, arrays, longest) for own in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decode(own, arrays, longest) for key, own in value["dict"]}
    if "set" in value:
        return set(_decode(value["set"], arrays, longest))
    for tag, kind in (("series", pd.Series), ("frame", pd.DataFrame)):
        if tag in value:
            content, index = _decode(value[tag], arrays, longest)
            if any(len(own) != len(index) for own in ([content] if tag == "series" else content.values())):
                raise ValueError("a table's columns are not as long as its index")
            return kind({key: list(own) for key, own in content.items()} if tag == "frame" else content, index)
    array = np.empty(0).reshape(value["shape"]) if value["array"] is None else arrays.pop(value["array"])
    if max(array.shape, default=0) > longest:
        raise ValueError("an empty array is declared to be huge")
    return array.astype({"f": float, "b": bool}.get(value["kind"], int))
