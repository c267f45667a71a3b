"""Checking the heaps that hold a file's text attributes. HDF5 loops for ever on one with a stretch of zeros in it.

The layout is that of the global heap in the HDF5 file format specification, version 3.0, section III.E.
"""

import mmap
import os
import struct
from typing import BinaryIO

_SIGNATURE = b"GCOL\x01"
_HEADER = struct.Struct("<H6xQ")  # of an object: its number and its size. A heap's has its size in the same place.


def require_sound_heaps(stream: BinaryIO) -> None:
    """Raise a ValueError unless each heap's objects lead from its start to its end."""
    if not os.fstat(stream.fileno()).st_size:
        return
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        place = 0
        while (start := data.find(_SIGNATURE, place)) >= 0:
            place = start + _HEADER.size
            end = start + _HEADER.unpack_from(data, start)[1]
            # HDF5 reads no heap that would run past the end of the file. These bytes are data, such as a long id.
            if end > len(data):
                place = start + 1
                continue
            while place + _HEADER.size <= end:
                number, size = _HEADER.unpack_from(data, place)
                size = _HEADER.size + -(-size // 8) * 8 if number else size  # number 0 is the free space
                if not 0 < size <= end - place:
                    raise ValueError("a heap is damaged")
                place += size
