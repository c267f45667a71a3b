"""Running many refits through joblib: in this process, on local workers or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import joblib

Shared = TypeVar("Shared")
Result = TypeVar("Result")


def run_tasks(
    task: Callable[[Shared, int], Result], shared: Shared, count: int, n_jobs: int | None
) -> Iterator[tuple[int, Result]]:
    """Yield (i, task(shared, i)) for each i below `count`, as the results come in."""
    with _sent_once(shared):
        calls = (joblib.delayed(_numbered)(task, shared, index) for index in range(count))
        yield from joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")(calls)


def is_parallel(n_jobs: int | None) -> bool:
    """Whether tasks would run side by side."""
    return bool(joblib.effective_n_jobs(n_jobs) > 1)


def available_threads() -> int:
    """The cores that one fit may use: all of them, unless it is itself one of several joblib tasks."""
    inside_a_task = (joblib.parallel.get_active_backend()[0].nesting_level or 0) > 0
    return 1 if inside_a_task else int(joblib.cpu_count())


def _numbered(task: Callable[[Shared, int], Result], shared: Shared, index: int) -> tuple[int, Result]:
    return index, task(shared, index)


def _sent_once(shared: Any) -> AbstractContextManager[Any]:
    """On Dask, give every worker its own copy beforehand, so that losing one worker loses no data."""
    client = getattr(joblib.parallel.get_active_backend()[0], "client", None)
    return nullcontext() if client is None else joblib.parallel_config("dask", client=client, scatter=[shared])
