"""Shards on a Dask cluster."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from ltrc_pp.parallel.local import Held, home, run, shards_by_home
from ltrc_pp.parallel.threads import one_blas_thread


@dataclass(frozen=True)
class Cluster:
    """A team of Dask workers. Each value is the result of a task, so Dask computes it again if its worker dies."""

    client: Any
    workers: tuple[str, ...]  # the shards' homes, with a worker once for each of its threads. Dask may move a shard

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as a team with no client."""
        return Cluster, (None, ())

    @property
    def is_open(self) -> bool:
        """Whether tasks can still be sent."""
        return self.client is not None and self.client.status == "running"

    def holds(self, *held: Held) -> bool:
        """Whether these values can still be worked on. A restart cancels them all."""
        return self.is_open and not any(future.cancelled() for futures in held for future in futures)

    def hold(self, values: Sequence[Any]) -> Held:
        """Send each shard's value to its worker."""
        return [self._send(value, self._placement(shard)) for shard, value in enumerate(values)]

    def keep(self, task: Callable[..., Any], shared: Any, *held: Held) -> Held:
        """Hold task(shared, *a shard's values) for each shard."""
        task_and_shared = self._send((task, shared), placement={})
        return [
            self.client.submit(_on_a_worker, task_and_shared, *values, pure=False, **self._placement(shard))
            for shard, values in enumerate(zip(*held))
        ]

    def gather(self, task: Callable[..., Any], shared: Any, *held: Held) -> list[Any]:
        """Return task(shared, *a shard's values) for each shard.

        The shards of one home are one task, since each task costs the scheduler milliseconds.
        """
        values_by_shard = list(zip(*held))
        by_home = shards_by_home(len(values_by_shard), len(self.workers) or len(values_by_shard))
        task_and_shared = _Parcel((task, shared))
        futures = []
        for shards in by_home.values():
            values = [list(values_by_shard[shard]) for shard in shards]
            futures.append(self._submit(_on_a_home, task_and_shared, values, **self._placement(shards[0])))
        results: dict[int, Any] = {}
        for shards, parcel in zip(by_home.values(), self.client.gather(futures)):
            results.update(zip(shards, parcel.value))
        return [results[shard] for shard in range(len(values_by_shard))]

    def _placement(self, shard: int) -> dict[str, Any]:
        """The arguments of `submit` that ask for a shard's home."""
        if not self.workers:
            return {}
        worker = self.workers[home(shard, len(self.workers))]
        return {"workers": [worker], "allow_other_workers": True}

    def _send(self, value: Any, placement: dict[str, Any]) -> Any:
        # Data that were scattered would be lost with their worker. The scheduler keeps those that are part of a task.
        return self._submit(_received, _Parcel(value), **placement)

    def _submit(self, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False, **placement)


class _Parcel:
    """A value that Dask does not search for its own keys, and that tells it what a move would cost."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return _size(self.value)


def _size(value: Any) -> int:
    """The bytes in a value, with the arrays inside its dataclasses, tuples and lists."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        return sum(_size(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, tuple | list):
        return sum(_size(part) for part in value)
    return sys.getsizeof(value)


def _received(parcel: _Parcel) -> _Parcel:
    return parcel


def _on_a_worker(task_and_shared: _Parcel, *parcels: _Parcel) -> _Parcel:
    task, shared = task_and_shared.value
    values = [parcel.value for parcel in parcels]
    return _Parcel(run(task, shared, *values))


def _on_a_home(task_and_shared: _Parcel, parcels_by_shard: list[list[_Parcel]]) -> _Parcel:
    with one_blas_thread():  # so that one shard's memory is reused for the next
        return _Parcel([_on_a_worker(task_and_shared, *parcels).value for parcels in parcels_by_shard])
