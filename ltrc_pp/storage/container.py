"""The file that a fit is saved in: netCDF, with JSON for all that is not an array, a version and a checksum."""

import hashlib
import io
import math
import operator
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError
from ltrc_pp.storage import tagged_json
from ltrc_pp.storage.files import writable, write_whole
from ltrc_pp.storage.heaps import require_sound_heaps
from ltrc_pp.version import __version__

FORMAT = "ltrc-pp fit"
FORMAT_VERSION = 10

# The variable that holds the JSON, as UTF-8 bytes.
_JSON_VARIABLE = "state"
# A file with more variables is refused.
_MOST_ARRAYS = 20_000
# An empty array may have an axis this long, or as long as the file's largest array.
_LONGEST_EMPTY_AXIS = 20_000
# A file's arrays may need so many times its own size in memory, which leaves room for compression,
_MOST_PACKING = 20
# and so many bytes more.
_SPARE_BYTES = 2**24
# The bytes that are counted for each chunk of an array, beside its numbers.
_BYTES_PER_CHUNK = 1000
# Every number is read as a 64-bit one.
_BYTES_PER_NUMBER = 8
# HDF5's numbers for deflate, shuffle and Fletcher-32. Any other filter would load a plug-in.
_BUILT_IN_FILTERS = {1, 2, 3}


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Write nested dicts, lists, numbers, text and arrays. The file appears whole or not at all."""
    import h5netcdf

    target = writable(path)
    text, arrays = tagged_json.dumps(state)
    json_bytes = text.encode("utf-8")
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "checksum": _checksum(json_bytes, arrays),
    }
    # HDF5 crashes Python if the disk fills up under it, so it only ever writes to memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as dataset:
        dataset.attrs.update(attributes)
        for name, array in arrays.items():
            dimensions = [f"{name}_{axis}" for axis in range(array.ndim)]
            _add_variable(dataset, name, dimensions, array)
        _add_variable(dataset, _JSON_VARIABLE, ["state_byte"], np.frombuffer(json_bytes, np.uint8))
    write_whole(target, content.getbuffer())


def _add_variable(dataset: Any, name: str, dimensions: list[str], array: Array) -> None:
    dataset.dimensions.update(dict(zip(dimensions, array.shape)))
    dataset.create_variable(name, dimensions, data=array)


def read(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """The format version and the state that `write` wrote, or else refuse the file by name."""
    import h5py

    with open(os.path.expanduser(path), "rb") as stream:
        try:
            require_sound_heaps(stream)
            with h5py.File(stream) as file:
                version = _format_version(file, path)
                checksum = _text_attribute(file, "checksum")
                file_size = os.fstat(stream.fileno()).st_size
                arrays = _read_arrays(file, file_size, path)
                json_bytes = arrays.pop(_JSON_VARIABLE).tobytes()
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"'{path}' is damaged, or is not a saved fit: it cannot be read as netCDF.") from error

    if checksum != _checksum(json_bytes, arrays):
        raise DataError(f"'{path}' is damaged: its contents do not match their checksum. Restore it, or fit again.")

    longest_axis = max([_LONGEST_EMPTY_AXIS, *(array.size for array in arrays.values())])
    try:
        state = tagged_json.loads(json_bytes.decode("utf-8"), arrays, longest_axis)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"'{path}' is damaged: it does not hold a whole fit.") from error
    return version, state


def _text_attribute(file: Any, name: str) -> str:
    return str(np.asarray(file.attrs.get(name), dtype=str))


def _format_version(file: Any, path: str | os.PathLike[str]) -> int:
    """The version of a file's format, if it is one that can be read."""
    if _text_attribute(file, "format") != FORMAT:
        raise DataError(f"'{path}' is not a fit saved by ltrc-pp.")
    version = operator.index(np.asarray(file.attrs["format_version"]).item())
    if version > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {version}, from a newer ltrc-pp; this one ({__version__}) reads up to "
            f"version {FORMAT_VERSION}. Upgrade ltrc-pp."
        )
    if version < 1:
        raise DataError(f"'{path}' is damaged: there is no format version {version}.")
    return version


def _read_arrays(file: Any, file_size: int, path: str | os.PathLike[str]) -> dict[str, Array]:
    """Read the variables, once what they declare is known to be plain numbers, in this file, of a fitting size."""
    if len(file) > _MOST_ARRAYS or _links_elsewhere(file):
        raise DataError(f"'{path}' is not a saved fit: it links to other data, or has over {_MOST_ARRAYS:,} variables.")

    # netCDF keeps its dimensions as what HDF5 calls scales.
    variables = {name: variable for name, variable in file.items() if not variable.is_scale}
    bytes_needed = 0
    for name, variable in variables.items():
        if not _is_plain_array(variable):
            raise DataError(f"'{path}' is not a saved fit: its variable '{name}' is not a plain array of numbers.")
        bytes_per_entry = 1 if name == _JSON_VARIABLE else _BYTES_PER_NUMBER
        bytes_needed += _bytes_to_read(variable, bytes_per_entry)
    if bytes_needed > _SPARE_BYTES + _MOST_PACKING * file_size:
        raise DataError(
            f"'{path}' declares {bytes_needed / 1e6:,.0f} MB of arrays, far more than it holds, so it is not read."
        )
    return {name: np.asarray(variable[()]) for name, variable in variables.items()}


def _links_elsewhere(file: Any) -> bool:
    import h5py

    links = (file.get(name, getlink=True) for name in file)
    return not all(isinstance(link, h5py.HardLink) for link in links)


def _is_plain_array(variable: Any) -> bool:
    """Whether a variable holds numbers, which lie in its own file and need no plug-in to unpack."""
    properties = variable.id.get_create_plist()
    filters = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
    lies_elsewhere = variable.is_virtual or variable.external
    return variable.dtype.kind in "fiu" and not lies_elsewhere and filters <= _BUILT_IN_FILTERS


def _bytes_to_read(variable: Any, bytes_per_entry: int) -> int:
    """The memory that a variable needs. HDF5 unpacks each chunk whole, even one that is larger than its array."""
    chunk_shape = variable.chunks or variable.shape
    chunks = 1
    for length, chunk_length in zip(variable.shape, chunk_shape):
        chunks *= math.ceil(length / max(chunk_length, 1))
    return chunks * (math.prod(chunk_shape) * bytes_per_entry + _BYTES_PER_CHUNK)


def _checksum(json_bytes: bytes, arrays: Mapping[str, Array]) -> str:
    """The SHA-256 of the JSON, followed by each array's name and its values as little-endian doubles."""
    digest = hashlib.sha256(json_bytes)
    for name in sorted(arrays):
        digest.update(name.encode("utf-8"))
        digest.update(np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()
