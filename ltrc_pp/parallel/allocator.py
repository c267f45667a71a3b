"""Having glibc keep freed arrays for reuse. Each slice of subjects otherwise pays for its memory in page faults.

glibc returns a freed block to the system if it is above the mmap threshold, and the top of its heap if that is above
the trim threshold. It raises both by itself when a large block is freed, unless the environment has fixed them. Dask
fixes the trim threshold low in its workers, where a fit of 10,000 subjects would then take twice the processor time.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Blocks up to this many bytes are kept for reuse. Larger ones still go back to the system when they are freed.
_LARGEST_KEPT = 32_000_000
# glibc's default for the mmap threshold, in bytes.
_DEFAULT_THRESHOLD = 128 * 1024
# mallopt takes a C int.
_LARGEST_INT = 2**31 - 1
# The numbers by which mallopt knows its two thresholds, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise the thresholds. If the environment has fixed them, they are put back afterwards."""
    np.empty(_LARGEST_KEPT, dtype=np.uint8)  # freed at once, which raises them unless they are fixed
    fixed_trim = _from_environment("MALLOC_TRIM_THRESHOLD_")
    if fixed_trim is None or platform.libc_ver()[0] != "glibc":
        yield
        return
    fixed_mmap = _from_environment("MALLOC_MMAP_THRESHOLD_")
    _set_thresholds(trim=max(fixed_trim, 2 * _LARGEST_KEPT), mmap=_LARGEST_KEPT)
    try:
        yield
    finally:
        _set_thresholds(trim=fixed_trim, mmap=_DEFAULT_THRESHOLD if fixed_mmap is None else fixed_mmap)


def _from_environment(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else None


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, min(trim, _LARGEST_INT))
    mallopt(_M_MMAP_THRESHOLD, min(mmap, _LARGEST_KEPT))
