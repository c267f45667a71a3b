"""Checking the heaps that hold a file's text attributes. HDF5 loops for ever on one with a stretch of zeros in it.

The layout is that of the global heap in the HDF5 file format specification, version 3.0, section III.E.
"""

import mmap
import os
import struct
from typing import BinaryIO

# The bytes that a heap begins with.
_SIGNATURE = b"GCOL\x01"
# An object's header has its number and its size. A heap's is as long, and has its size in the same place.
_HEADER = struct.Struct("<H6xQ")
# The number of the object that stands for a heap's free space.
_FREE_SPACE = 0
# An object's data are padded to a multiple of so many bytes.
_ALIGNMENT = 8


def require_sound_heaps(stream: BinaryIO) -> None:
    """Raise a ValueError unless each heap's objects lead from its start to its end."""
    if os.fstat(stream.fileno()).st_size == 0:
        return  # an empty file cannot be mapped
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_SIGNATURE, 0)
        while start >= 0:
            _, heap_size = _HEADER.unpack_from(content, start)
            end = start + heap_size
            # HDF5 reads no heap that would run past the end of the file. Such bytes are data, as of a long id.
            search_from = start + 1
            if end <= len(content):
                search_from = _walk_objects(content, start + _HEADER.size, end)
            start = content.find(_SIGNATURE, search_from)


def _walk_objects(content: mmap.mmap, place: int, end: int) -> int:
    """Step from each object of a heap to the next, as HDF5 would, and return the place after the last."""
    while place + _HEADER.size <= end:
        number, size = _HEADER.unpack_from(content, place)
        if number == _FREE_SPACE:
            step = size  # which counts the header too
        else:
            padding = -size % _ALIGNMENT
            step = _HEADER.size + size + padding
        if not 0 < step <= end - place:
            raise ValueError("a heap is damaged")
        place += step
    return place
