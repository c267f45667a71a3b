"""Shards in worker processes on this machine, which are started once and serve every later fit.

Each shard has one worker for its home, which keeps its rows from one step to the next. A pool of joblib's would give
each task to whichever worker is free. This process keeps only a recipe for each value, from which a worker makes the
value when it is first needed, and from which a new worker makes it again if the old one dies.
"""

import os
import signal
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import joblib
from joblib.externals import loky

from ltrc_pp.parallel.local import Held, run, shards_by_home
from ltrc_pp.parallel.orphans import end_with

# A step is given up when its worker has died this many times over it.
_MOST_DEATHS = 4
# The key of the values that are being gathered, which no worker keeps.
_GATHERED = ""

ByShard = Mapping[int, Any]


class _Recipe(NamedTuple):
    """How each shard's value is made: as task(given, *its values of the parts), or with no task as given[shard]."""

    key: str
    task: Callable[..., Any] | None
    given: Any
    parts: tuple["_Recipe", ...] = ()


class _WorkOrder(NamedTuple):
    """A recipe as one worker is sent it: with the keys of its parts, and with no other worker's shards."""

    task: Callable[..., Any] | None
    given: Any
    part_keys: list[str]


class _Handle(list[None]):
    """Stands for a value on each shard. Workers keep those values for as long as this lives."""

    def __init__(
        self, shard_count: int, task: Callable[..., Any] | None, given: Any, parts: tuple[_Recipe, ...] = ()
    ) -> None:
        super().__init__([None] * shard_count)
        self.recipe = _Recipe(uuid.uuid4().hex, task, given, parts)
        _LIVE_HANDLES[self.recipe.key] = self


@dataclass(frozen=True)
class Processes:
    """A team of worker processes. Values are only made when something is gathered."""

    count: int
    owner: int = field(default_factory=os.getpid)  # a forked child cannot use its parent's workers

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as a team with no workers."""
        return Processes, (0,)

    @property
    def is_open(self) -> bool:
        """Whether tasks can still be sent."""
        return self.count > 0 and self.owner == os.getpid()

    def holds(self, *held: Held) -> bool:
        """Whether these values can still be worked on."""
        return self.is_open

    def hold(self, values: Sequence[Any]) -> Held:
        """Hand over a value for each shard."""
        return _Handle(len(values), task=None, given=values)

    def keep(self, task: Callable[..., Any], shared: Any, *held: Any) -> Held:
        """Hold task(shared, *a shard's values) for each shard."""
        parts = tuple(handle.recipe for handle in held)
        return _Handle(len(held[0]), task, shared, parts)

    def gather(self, task: Callable[..., Any], shared: Any, *held: Any) -> list[Any]:
        """Return task(shared, *a shard's values) for each shard."""
        parts = tuple(handle.recipe for handle in held)
        recipe = _Recipe(_GATHERED, task, shared, parts)
        shard_count = len(held[0])
        shards_by_worker = shards_by_home(shard_count, self.count)

        results: dict[int, Any] = {}
        with _LOCK:
            while len(_WORKERS) <= max(shards_by_worker):
                _WORKERS.append(_Worker())
            futures = {number: _WORKERS[number].start(recipe, shards) for number, shards in shards_by_worker.items()}
            for number, shards in shards_by_worker.items():
                results.update(_WORKERS[number].finish(futures[number], recipe, shards))
        return [results[shard] for shard in range(shard_count)]


class _Worker:
    """One process, and the keys of the values that it has."""

    def __init__(self) -> None:
        self.pool = _new_process()
        self.keys: set[str] = set()
        self.keys_when_finished: set[str] = set()

    def start(self, recipe: _Recipe, shards: list[int]) -> Future[ByShard]:
        """Send a recipe, with any of its parts that the worker lacks."""
        orders: dict[str, _WorkOrder] = {}
        self._add_orders(orders, recipe, shards)
        wanted = {key for key in (*self.keys, *orders) if key in _LIVE_HANDLES}
        # Until the new values are known to have been made, the worker is only counted on for those that it had.
        self.keys &= wanted
        self.keys_when_finished = wanted
        picklable_orders = joblib.wrap_non_picklable_objects(orders, keep_wrapper=False)
        try:
            return self.pool.submit(_work, picklable_orders, shards, wanted)
        except BrokenExecutor as error:
            failed: Future[ByShard] = Future()
            failed.set_exception(error)
            return failed

    def _add_orders(self, orders: dict[str, _WorkOrder], recipe: _Recipe, shards: list[int]) -> None:
        """Order a recipe's values, after those of its parts, unless the worker has them or will have."""
        if recipe.key in self.keys or recipe.key in orders:
            return
        for part in recipe.parts:
            self._add_orders(orders, part, shards)
        given = recipe.given
        if recipe.task is None:
            given = {shard: given[shard] for shard in shards}
        orders[recipe.key] = _WorkOrder(recipe.task, given, [part.key for part in recipe.parts])

    def finish(self, future: Future[ByShard], recipe: _Recipe, shards: list[int]) -> ByShard:
        """Wait for the results. If the process has died, start another and send it the recipe."""
        deaths = 0
        while True:
            try:
                results = future.result()
            except BrokenExecutor as error:
                self.pool = _new_process()
                self.keys = set()
                deaths += 1
                if deaths == _MOST_DEATHS:
                    raise RuntimeError(f"A worker died {deaths} times over one step. It may lack memory.") from error
                future = self.start(recipe, shards)
            else:
                self.keys = self.keys_when_finished
                return results


def _new_process() -> ProcessPoolExecutor:
    # joblib's way of starting a process does not run the user's script again.
    context = loky.backend.get_context("loky")
    return ProcessPoolExecutor(max_workers=1, mp_context=context, initializer=_begin, initargs=(os.getpid(),))


# In the parent process.
_LOCK = threading.Lock()  # lets one thread at a time use the workers
_LIVE_HANDLES: WeakValueDictionary[str, _Handle] = WeakValueDictionary()
_WORKERS: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WORKERS.clear)

# In a worker: its values, by key.
_VALUES: dict[str, ByShard] = {}


def _begin(parent: int) -> None:
    """Set a new worker up."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # an interrupt is the parent's to deal with
    end_with(parent)


def _work(orders: Mapping[str, _WorkOrder], shards: list[int], wanted: set[str]) -> ByShard:
    """In a worker: make the values that are ordered, drop all but the `wanted`, and return those being gathered."""
    for key, order in orders.items():
        _VALUES[key] = _make(order, shards)
    results = _VALUES[_GATHERED]
    for key in set(_VALUES) - wanted:
        del _VALUES[key]
    return results


def _make(order: _WorkOrder, shards: list[int]) -> ByShard:
    if order.task is None:
        return order.given
    values = {}
    for shard in shards:
        parts = [_VALUES[key][shard] for key in order.part_keys]
        values[shard] = run(order.task, order.given, *parts)
    return values
