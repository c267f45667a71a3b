"""Shards on a Dask cluster."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from ltrc_pp.parallel.local import Held, home, run


@dataclass(frozen=True)
class Cluster:
    """Each value is the result of a task, so Dask computes it again if its worker dies."""

    client: Any
    workers: tuple[str, ...]  # the shards' homes, though Dask may move one

    def __reduce__(self) -> tuple[Any, ...]:
        return Cluster, (None, ())

    @property
    def is_open(self) -> bool:
        """Whether tasks can still be sent."""
        return self.client is not None and self.client.status == "running"

    def holds(self, *held: Held) -> bool:
        """Whether these values can still be worked on. A restart cancels them all."""
        return self.is_open and not any(future.cancelled() for own in held for future in own)

    def hold(self, values: Sequence[Any]) -> Held:
        """Send each shard's value to its worker."""
        return [self._send(value, self._home(index)) for index, value in enumerate(values)]

    def keep(self, task: Callable[..., Any], shared: Any, *held: Held) -> Held:
        """Hold task(shared, *a shard's values) for each shard."""
        both = self._send((task, shared), {})
        return [
            self.client.submit(_on_a_worker, both, *own, pure=False, **self._home(index))
            for index, own in enumerate(zip(*held))
        ]

    def gather(self, task: Callable[..., Any], shared: Any, *held: Held) -> list[Any]:
        """Return task(shared, *a shard's values) for each shard."""
        return [parcel.value for parcel in self.client.gather(self.keep(task, shared, *held))]

    def _home(self, shard: int) -> dict[str, Any]:
        return (
            {"workers": [self.workers[home(shard, len(self.workers))]], "allow_other_workers": True}
            if self.workers
            else {}
        )

    def _send(self, value: Any, placement: dict[str, Any]) -> Any:
        # Data that were scattered would be lost with their worker. The scheduler keeps those that are part of a task.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(_received, _Parcel(value), pure=False, **placement)


class _Parcel:
    """A value that Dask does not search for its own keys, and that tells it what a move would cost."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return _size(self.value)


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = [getattr(value, each.name) for each in fields(value)] if is_dataclass(value) else value
    return sum(map(_size, parts)) if isinstance(parts, tuple | list) else sys.getsizeof(value)


def _received(parcel: _Parcel) -> _Parcel:
    return parcel


def _on_a_worker(both: _Parcel, *own: _Parcel) -> _Parcel:
    return _Parcel(run(*both.value, *(each.value for each in own)))
