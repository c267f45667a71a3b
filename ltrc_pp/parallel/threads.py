"""Keeping BLAS to one thread, so that results repeat exactly and cores go to whole slices instead."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import joblib
from threadpoolctl import ThreadpoolController

from ltrc_pp.parallel.allocator import reusing_memory

_lock = threading.Lock()
_limits: list[ExitStack] = []  # one for each fit under way; the first knows the user's own settings


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, and reuse freed memory meanwhile.

    Both settings belong to the whole process, so they are restored when the last of several threads is done with them.
    """
    with _lock:
        settings = ExitStack()
        if not _limits:
            settings.enter_context(_limited_blas())
            settings.enter_context(reusing_memory())
        _limits.append(settings)
    try:
        yield
    finally:
        with _lock:
            _limits.pop().close()


@contextmanager
def _limited_blas() -> Iterator[None]:
    """A limit that one thread may set and another lift."""
    limit = _controller().limit(limits=1, user_api="blas")
    _hand_over()
    try:
        yield
    finally:
        limit.restore_original_limits()
        _hand_over()


def _hand_over() -> None:
    """From 3.8, threadpoolctl ignores all threads but the one that set a limit, until that leaves a `with` block."""
    with _controller().limit():
        pass


def available_threads() -> int:
    """The cores that one fit may use: all of them, unless it is itself one of several joblib tasks."""
    return 1 if is_inside_a_task() else int(joblib.cpu_count())


def is_inside_a_task() -> bool:
    """Whether this code runs as one of several joblib tasks."""
    backend, _ = joblib.parallel.get_active_backend()
    return bool(backend.nesting_level)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
