"""Shards in this process, and what every team does with one."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ltrc_pp.parallel.threads import one_blas_thread

Held = Sequence[Any]  # one value for each shard, wherever the team keeps it


@dataclass(frozen=True)
class Threads:
    """Threads share the data and start at once, but gain less from more cores than processes do."""

    count: int = 1
    is_open = True

    def holds(self, *held: Held) -> bool:
        """Whether these values can still be worked on."""
        return True

    def hold(self, values: Sequence[Any]) -> Held:
        """Hand over a value for each shard."""
        return values

    def keep(self, task: Callable[..., Any], shared: Any, *held: Held) -> Held:
        """Hold task(shared, *a shard's values) for each shard."""
        return self.gather(task, shared, *held)

    def gather(self, task: Callable[..., Any], shared: Any, *held: Held) -> list[Any]:
        """Return task(shared, *a shard's values) for each shard."""
        if min(self.count, len(held[0])) == 1:
            return [run(task, shared, *values) for values in zip(*held)]
        with ThreadPoolExecutor(self.count) as pool:
            return list(pool.map(partial(run, task, shared), *held))


def run(task: Callable[..., Any], shared: Any, *values: Any) -> Any:
    """Do one shard's share of a task. A trial step may overflow, and is then refused."""
    with one_blas_thread(), np.errstate(all="ignore"):
        return task(shared, *values)


def home(shard: int, workers: int) -> int:
    """The worker that a shard belongs to: the sum of the digits of its number in base `workers`, modulo that.

    Each digit stands for a split of the subjects, so the last digit alone would give a worker shards of one kind.
    """
    if workers <= 1:
        return 0
    digit_sum = 0
    while shard:
        shard, digit = divmod(shard, workers)
        digit_sum += digit
    return digit_sum % workers


def shards_by_home(shards: int, workers: int) -> dict[int, list[int]]:
    """Those of each worker that has any."""
    by_home: dict[int, list[int]] = {}
    for shard in range(shards):
        by_home.setdefault(home(shard, workers), []).append(shard)
    return by_home
