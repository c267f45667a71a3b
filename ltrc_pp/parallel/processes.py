"""Shards in worker processes on this machine, which are started once and serve every later fit."""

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

from ltrc_pp.parallel.local import Held, home, run
from ltrc_pp.parallel.orphans import end_with

_ATTEMPTS = 4


class _Recipe(NamedTuple):
    """How each shard's value is made, so that a new worker can make it again: by a task, or else as it is `given`."""

    key: str
    task: Callable[..., Any] | None
    given: Any
    parts: tuple["_Recipe", ...] = ()


class _Handle(list[None]):
    """Workers keep a recipe's values for as long as this lives."""

    def __init__(self, count: int, *recipe: Any) -> None:
        super().__init__([None] * count)
        self.recipe = _Recipe(uuid.uuid4().hex, *recipe)
        _WANTED[self.recipe.key] = self


@dataclass(frozen=True)
class Processes:
    """Values are only made when something is gathered."""

    count: int
    owner: int = field(default_factory=os.getpid)  # a forked child cannot use its parent's workers

    def __reduce__(self) -> tuple[Any, ...]:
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
        return _Handle(len(values), None, values)

    def keep(self, task: Callable[..., Any], shared: Any, *held: Any) -> Held:
        """Hold task(shared, *a shard's values) for each shard."""
        return _Handle(len(held[0]), task, shared, tuple(each.recipe for each in held))

    def gather(self, task: Callable[..., Any], shared: Any, *held: Any) -> list[Any]:
        """Return task(shared, *a shard's values) for each shard."""
        recipe, shards = _Recipe("", task, shared, tuple(each.recipe for each in held)), range(len(held[0]))
        shares = {
            place: own for place in range(self.count) if (own := [s for s in shards if home(s, self.count) == place])
        }
        with _LOCK:
            _WORKERS.extend(_Worker() for _ in range(max(shares) + 1 - len(_WORKERS)))
            started = {place: _WORKERS[place].start(recipe, own) for place, own in shares.items()}
            found = [_WORKERS[place].finish(started[place], recipe, own) for place, own in shares.items()]
        results = {shard: value for own in found for shard, value in own.items()}
        return [results[shard] for shard in shards]


class _Worker:
    """One process, and the keys of the values that it has."""

    def __init__(self) -> None:
        # joblib's way of starting a process does not run the user's script again.
        context = loky.backend.get_context("loky")
        self.pool, self.has = ProcessPoolExecutor(1, context, _begin, (os.getpid(),)), set[str]()

    def start(self, recipe: _Recipe, shards: list[int]) -> Future[Any]:
        steps = {}

        def plan(own: _Recipe) -> None:
            if own.key not in self.has and own.key not in steps:
                for part in own.parts:
                    plan(part)
                given = own.given if own.task else {shard: own.given[shard] for shard in shards}
                steps[own.key] = own.task, given, [part.key for part in own.parts]

        plan(recipe)
        kept = {key for key in (*self.has, *steps) if key in _WANTED}
        # Until these are known to have been made, the worker is only counted on for those that it had.
        self.has, self.making, future = self.has & kept, kept, Future[Any]()
        try:
            return self.pool.submit(_work, joblib.wrap_non_picklable_objects(steps, keep_wrapper=False), shards, kept)
        except BrokenExecutor as error:
            future.set_exception(error)
            return future

    def finish(self, future: Future[Any], recipe: _Recipe, shards: list[int], attempts: int = _ATTEMPTS) -> Any:
        try:
            result = future.result()
        except BrokenExecutor as error:
            vars(self).update(vars(_Worker()))
            if attempts == 1:
                raise RuntimeError(f"A worker died {_ATTEMPTS} times over one step. It may lack memory.") from error
            return self.finish(self.start(recipe, shards), recipe, shards, attempts - 1)
        self.has = self.making
        return result


_LOCK = threading.Lock()
_WANTED: WeakValueDictionary[str, _Handle] = WeakValueDictionary()
_WORKERS: list[_Worker] = []
_VALUES: dict[str, Mapping[int, Any]] = {}  # in a worker, by key and by shard
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WORKERS.clear)


def _begin(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # an interrupt is the parent's to deal with
    end_with(parent)


def _work(steps: Mapping[str, tuple[Any, Any, list[str]]], shards: list[int], kept: set[str]) -> Mapping[int, Any]:
    for key, (task, given, parts) in steps.items():
        _VALUES[key] = (
            {own: run(task, given, *(_VALUES[part][own] for part in parts)) for own in shards} if task else given
        )
    result = _VALUES[""]
    for key in set(_VALUES) - kept:
        del _VALUES[key]
    return result
