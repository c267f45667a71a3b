"""Having glibc keep freed arrays for reuse. Each slice of subjects otherwise pays for its memory in page faults."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_LARGE = 32_000_000  # bytes; larger blocks still go back to the system when they are freed
_TRIM, _MMAP = -1, -3  # mallopt's numbers for its two thresholds
_USUAL = 128 * 1024  # glibc's own value of both


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise the thresholds. Dask fixes them low in its workers, and there they are put back afterwards."""
    np.empty(_LARGE // 8)  # unless they are fixed, freeing one large block raises them
    trim, mmap = (os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("TRIM", "MMAP"))
    if not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    _set_thresholds(max(int(trim), 2 * _LARGE), _LARGE)
    try:
        yield
    finally:
        _set_thresholds(int(trim), int(mmap) if mmap.isdigit() else _USUAL)


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM, min(trim, 2**31 - 1))
    mallopt(_MMAP, min(mmap, _LARGE))
