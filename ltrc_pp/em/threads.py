"""Keeping BLAS to one thread, so that results repeat exactly and cores go to whole slices instead."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # one for each fit under way; the first knows the user's own setting


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the whole process, so it is restored when the last of several threads is done with it."""
    # Once glibc has freed a block this large it keeps smaller ones for reuse, which spares each slice its page faults.
    np.empty(4_000_000)
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def available_threads() -> int:
    """The cores that one fit may use: all of them, unless it is itself one of several joblib tasks."""
    inside_a_task = (joblib.parallel.get_active_backend()[0].nesting_level or 0) > 0
    return 1 if inside_a_task else int(joblib.cpu_count())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
