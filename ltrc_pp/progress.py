"""A progress display that only appears once a task has turned out to be slow."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

PATIENCE = 2.0  # seconds for which a task runs before its progress is shown
Element = TypeVar("Element")


@contextmanager
def progress_bar(title: str, total: int | None, enabled: bool) -> Iterator[Callable[..., None]]:
    """Give a function to call after each step, with a few words on how things stand."""
    start = time.monotonic()
    steps = 0
    display: Progress | None = None

    def advance(status: str = "") -> None:
        nonlocal steps, display
        steps += 1
        if display is None and enabled and time.monotonic() - start >= PATIENCE:
            display = _display(title, total, start)
        if display is not None:
            display.update(display.task_ids[0], completed=steps, description=status)
            display.start()

    try:
        yield advance
    finally:
        if display is not None:
            display.stop()


def _display(title: str, total: int | None, start: float) -> "Progress":
    """The display of one task, which has run since `start`."""
    from rich import progress  # rich is slow to import
    from rich.console import Console

    # Without ipywidgets, rich's notebook display would only warn.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    columns: list[str | progress.ProgressColumn] = [
        title,
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        "{task.description}",
    ]
    display = progress.Progress(*columns, console=console, redirect_stdout=False, get_time=time.monotonic)
    display.add_task("", total=total)
    display.tasks[0].start_time = start
    return display


def counting(items: Iterable[Element], advance: Callable[..., None]) -> Iterator[Element]:
    """Pass items on, and count each as a step once it has been dealt with."""
    for element in items:
        yield element
        advance()
