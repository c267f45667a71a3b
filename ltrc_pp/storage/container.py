"""The file that a fit is saved in: netCDF, with JSON for all that is not an array, a version and a checksum."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError
from ltrc_pp.version import __version__

FORMAT = "ltrc-pp fit"
FORMAT_VERSION = 1


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Write nested dicts, lists, numbers, text and arrays. The file appears whole or not at all."""
    import xarray as xr

    target, arrays = Path(path), dict[str, Array]()
    text = json.dumps(_encode(state, "", arrays))
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "checksum": _checksum(text, arrays),
    }
    variables = {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    variables["state"] = ["state_byte"], np.frombuffer(text.encode(), np.uint8)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder '{target.parent}' to save '{target.name}' in.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        xr.Dataset(variables, attrs=attrs).to_netcdf(partial, engine="h5netcdf")
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read what `write` wrote, or refuse the file by name."""
    import xarray as xr

    with open(path, "rb") as file:
        try:
            dataset = xr.load_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort")
        except Exception as error:
            raise DataError(f"'{path}' is damaged, or is not a saved fit: it cannot be read as netCDF.") from error
    if dataset.attrs.get("format") != FORMAT:
        raise DataError(f"'{path}' is not a fit saved by ltrc-pp.")
    version = dataset.attrs.get("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {version}, from a newer ltrc-pp; this one ({__version__}) reads up to "
            f"version {FORMAT_VERSION}. Upgrade ltrc-pp."
        )
    arrays = {str(name): variable.to_numpy() for name, variable in dataset.data_vars.items()}
    text = arrays.pop("state", np.empty(0)).tobytes().decode(errors="replace")
    if dataset.attrs.get("checksum") != _checksum(text, arrays) or version != FORMAT_VERSION:
        raise DataError(f"'{path}' is damaged: its contents do not match their checksum. Restore it, or fit again.")
    return _decode(json.loads(text), arrays)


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
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_encode(own, name, arrays) for own in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"'{name}' is a {type(value).__name__}, which cannot be saved without pickle.")


def _decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(own, arrays) for own in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decode(own, arrays) for key, own in value["dict"]}
    array = np.empty(value["shape"]) if value["array"] is None else arrays[value["array"]]
    return array.astype({"f": float, "b": bool}.get(value["kind"], int))
