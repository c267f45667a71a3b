"""A progress display that only appears once a task has turned out to be slow."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeVar

from rich import progress
from rich.console import Console

PATIENCE = 2.0  # seconds for which a task runs before its progress is shown
Element = TypeVar("Element")


@contextmanager
def progress_bar(title: str, total: int | None, enabled: bool) -> Iterator[Callable[..., None]]:
    """Give a function to call after each step, with a few words on how things stand."""
    # Without ipywidgets, rich's notebook display would only warn.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    columns: list[str | progress.ProgressColumn] = [
        title,
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    ]
    display = progress.Progress(*columns, "{task.description}", console=console, redirect_stdout=False)
    task = display.add_task("", total=total)
    start = time.monotonic()

    def advance(status: str = "") -> None:
        display.update(task, advance=1, description=status)
        if enabled and not display.live.is_started and time.monotonic() - start >= PATIENCE:
            display.start()

    try:
        yield advance
    finally:
        if display.live.is_started:
            display.stop()


def counting(items: Iterable[Element], advance: Callable[..., None]) -> Iterator[Element]:
    """Pass items on, and count each as a step once it has been dealt with."""
    for element in items:
        yield element
        advance()
