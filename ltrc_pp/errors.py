"""The package's exceptions and warnings, and the wording that their messages share."""

import difflib
import warnings
from collections.abc import Iterable, Sequence
from inspect import currentframe
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import SupportsInt

import psutil


class DataError(ValueError):
    """The tables cannot be used as they are."""


class FormulaError(ValueError):
    """A formula cannot be read, or describes a model that cannot be fitted."""


class DataWarning(UserWarning):
    """Rows were left out, or something in the tables looks unintended."""


class ConvergenceWarning(UserWarning):
    """A fit's numbers may not be a well-determined maximum of the likelihood."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line, however deep in the package it arises."""
    package, frame, level = str(Path(__file__).parent), currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(values: Iterable[object]) -> str:
    """List up to five distinct values."""
    shown = list(islice(dict.fromkeys(values), 6))
    return ", ".join(map(str, shown[:5])) + (", …" if len(shown) > 5 else "")


def counted(number: SupportsInt, noun: str) -> str:
    """Write a number with its noun, as in "1 visit" and "1,200 visits"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def closest(name: str, known: Iterable[object]) -> str:
    """Suggest the known name that was probably meant, or else list some."""
    names = {str(candidate).lower(): str(candidate) for candidate in known}
    if match := difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5):
        return f"Did you mean '{names[match[0]]}'?"
    return f"Known names: {some(names.values())}."


def require_memory(size: float, request: str, alternative: str) -> None:
    """Refuse a request of `size` bytes that the machine, or the container on it, could not hold."""
    limit = psutil.virtual_memory().total
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    if size > 0.8 * limit:
        raise MemoryError(
            f"{request} would need about {size / 1e9:,.0f} GB of memory, and there is {limit / 1e9:,.0f} GB. "
            f"{alternative}"
        )


def require_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a setting that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(argument: str, value: object, least: int) -> int:
    """Refuse a setting that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: float) -> float:
    """Refuse a coverage that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability, such as 0.95, not {level!r}.")
    return level


def choose(kind: str, name: object, names: list[str] | tuple[str, ...]) -> int:
    """The place of a name that the user gave, or left out because there is only one."""
    if name is None and len(names) > 1:
        raise ValueError(f"Say which {kind} is meant, with {kind}= one of {', '.join(map(repr, names))}.")
    if name is not None and str(name) not in names:
        raise ValueError(f"The model has no {kind} '{name}'. {closest(str(name), names)}")
    return 0 if name is None else names.index(str(name))
