"""Where work runs, as joblib's settings say: in this process, on local workers or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Any, TypeVar

import joblib

from ltrc_pp.errors import require_count
from ltrc_pp.parallel import Cluster, Processes
from ltrc_pp.parallel.orphans import end_with
from ltrc_pp.parallel.threads import available_threads, is_inside_a_task

Shared = TypeVar("Shared")
Result = TypeVar("Result")


def run_tasks(
    task: Callable[[Shared, int], Result], shared: Shared, count: int, n_jobs: int | None
) -> Iterator[tuple[int, Result]]:
    """Yield (i, task(shared, i)) for each i below `count`, as the results come in."""
    with _sent_once(shared):
        calls = (joblib.delayed(_numbered)(task, shared, index, os.getpid()) for index in range(count))
        yield from joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")(calls)


def is_parallel(n_jobs: int | None) -> bool:
    """Whether tasks would run side by side."""
    return bool(joblib.effective_n_jobs(n_jobs) > 1)


def workers_for(n_jobs: int | None, threads: int | None) -> tuple[int, Processes | Cluster | None]:
    """A fit's threads in this process, and its workers: a Dask cluster's, if joblib has been told of one."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"`n_jobs` is a number of workers, or −1 for all of them, not {n_jobs!r}.")
    cores = available_threads()
    count = _worker_count(n_jobs, cores)
    threads = min(count, cores) if threads is None else require_count("threads", threads, 1)
    if n_jobs == 1 or is_inside_a_task():
        return threads, None

    client = _dask_client()
    if client is not None:
        threads_by_worker = client.nthreads()
        addresses = sorted(threads_by_worker)
        used = addresses[: _worker_count(n_jobs, len(addresses))]
        homes = [address for address in used for _ in range(threads_by_worker[address])]
        return threads, Cluster(client, tuple(homes))

    # A child of `multiprocessing` may have no children, if it is a pool's, or else would wait for them when it ends.
    is_child = multiprocessing.parent_process() is not None
    if n_jobs is None or count <= 1 or is_child:
        return threads, None
    return threads, Processes(count)


def _worker_count(n_jobs: int | None, available: int) -> int:
    """The number that `n_jobs` asks for. None and −1 mean all, −2 all but one, and so on."""
    if n_jobs is None:
        return available
    if n_jobs > 0:
        return n_jobs
    return max(available + 1 + n_jobs, 1)


def _dask_client() -> Any:
    """The client of the Dask cluster that joblib has been told of, or None."""
    backend, _ = joblib.parallel.get_active_backend()
    return getattr(backend, "client", None)


def _numbered(task: Callable[[Shared, int], Result], shared: Shared, index: int, caller: int) -> tuple[int, Result]:
    end_with(caller)
    return index, task(shared, index)


def _sent_once(shared: Any) -> AbstractContextManager[Any]:
    """On Dask, give every worker its own copy beforehand, so that losing one worker loses no data."""
    client = _dask_client()
    if client is None:
        return nullcontext()
    return joblib.parallel_config("dask", client=client, scatter=[shared])
