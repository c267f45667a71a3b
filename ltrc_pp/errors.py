"""The package's exceptions and warnings, and the wording that their messages share."""

import difflib
import locale
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from inspect import currentframe
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import SupportsInt

import psutil

# Where Linux keeps its control groups, which set a container's or a batch job's limits.
_CGROUPS = Path("/sys/fs/cgroup")
# The file that lists the control groups of this process.
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
# The share of all memory that one request may take.
_USABLE_MEMORY = 0.8
# Any process has so many bytes, which take less time to use than its limits take to read.
_TRIFLING_MEMORY = 1e6
# The most values that a message lists.
_MOST_SHOWN = 5
# How like a known name a mistyped one must be, from 0 to 1, for that to be suggested.
_LEAST_LIKENESS = 0.5
# The symbols in the package's own texts.
_IN_ASCII = {
    "γ": "gamma",
    "λ": "lambda",
    "Λ": "Lambda",
    "Σ": "Sigma",
    "χ": "chi",
    "μ": "mu",
    "σ": "sigma",
    "²": "^2",
    "×": "x",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "∞": "inf",
}
# The most of each that a call may ask for, by the name of its argument. docs/limits.md lists them.
MOST = {"times": 100_000, "landmarks": 1000, "resamples": 100_000, "nodes": 300}


def printable(text: str) -> str:
    """Text that `print` can write where the encoding is not Unicode, as that of files and pipes is on Windows."""
    console = getattr(sys.stdout, "encoding", None) or "utf-8"
    encodings = (console, locale.getpreferredencoding(do_setlocale=False))
    for symbol, spelling in _IN_ASCII.items():
        if not all(symbol.encode(encoding, errors="ignore") for encoding in encodings):
            text = text.replace(symbol, spelling)
    return text.encode(console, errors="backslashreplace").decode(console)


class _InputError(ValueError):
    def __str__(self) -> str:
        return printable(super().__str__())


class DataError(_InputError):
    """The tables cannot be used as they are."""


class FormulaError(_InputError):
    """A formula cannot be read, or describes a model that cannot be fitted."""


class DataWarning(UserWarning):
    """Rows were left out, or something in the tables looks unintended."""


class ConvergenceWarning(UserWarning):
    """A fit's numbers may not be a well-determined maximum of the likelihood."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line, however deep in the package it arises."""
    package = str(Path(__file__).parent)
    frame = currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Have the warnings of a block say which of several fits they are about."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for warning in caught:
            warn(f"{subject}: {warning.message}", warning.category)


def some(values: Iterable[object]) -> str:
    """List up to five distinct values."""
    distinct = dict.fromkeys(values)
    text = ", ".join(map(str, islice(distinct, _MOST_SHOWN)))
    return f"{text}, …" if len(distinct) > _MOST_SHOWN else text


def counted(number: SupportsInt, noun: str) -> str:
    """Write a number with its noun, as in "1 visit" and "1,200 visits"."""
    ending = "" if number == 1 else "s"
    return f"{int(number):,} {noun}{ending}"


def closest(name: str, known: Iterable[object]) -> str:
    """Suggest the known name that was probably meant, or else list some."""
    names = {str(candidate).lower(): str(candidate) for candidate in known}
    matches = difflib.get_close_matches(name.lower(), names, n=1, cutoff=_LEAST_LIKENESS)
    if matches:
        return f"Did you mean '{names[matches[0]]}'?"
    return f"Known names: {some(names.values())}."


def closest_column(name: str, known: Iterable[object]) -> str:
    """`closest` for a name in a formula, which may be the first piece of one that needed backticks."""
    columns = [str(column) for column in known]
    for column in columns:
        if column.startswith((f"{name}.", f"{name} ", f"{name}-")):
            return f"Did you mean `{column}`? A name with a dot, a space or a symbol needs backticks."
    return closest(name, columns)


def require_memory(size: float, request: str, alternative: str) -> None:
    """Refuse a request of `size` bytes that the machine, or the container on it, could not hold."""
    if size < _TRIFLING_MEMORY:
        return
    limit = min([psutil.virtual_memory().total, *_container_limits()])
    if size > _USABLE_MEMORY * limit:
        raise MemoryError(
            f"{request} would need about {size / 1e9:,.0f} GB of memory, and there is {limit / 1e9:,.0f} GB. "
            f"{alternative}"
        )


def _container_limits() -> Iterator[int]:
    """The memory limits, in bytes, of this process's control groups and of their parents.

    psutil gives only the whole machine's memory, and Linux kills a process that passes one of these limits.
    """
    groups = {Path()}
    with suppress(OSError):  # other systems have no such file
        for line in _CGROUP_MEMBERSHIP.read_text().splitlines():  # such as "4:memory:/job/step"
            group = Path(line.split(":", maxsplit=2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    for group in groups:
        version_1 = _CGROUPS / "memory" / group / "memory.limit_in_bytes"
        version_2 = _CGROUPS / group / "memory.max"
        for file in (version_1, version_2):
            with suppress(OSError, ValueError):  # no such file, or "max" for no limit
                yield int(file.read_text())


def listed(parts: Sequence[str]) -> str:
    """Some words as a sentence lists them: a, b and c."""
    if len(parts) == 1:
        return parts[0]
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def shown_p(p_value: float) -> str:
    """A p-value as a sentence gives it."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def require_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a setting that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(argument: str, value: object, least: int) -> int:
    """Refuse a setting that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")
    require_size(int(value), argument)
    return int(value)


def require_size(count: int, argument: str) -> None:
    """Refuse more of something than its limit, if it has one."""
    if argument in MOST and count > MOST[argument]:
        raise ValueError(f"{count:,} {argument} are too many: the limit is {MOST[argument]:,}.")


def check_level(level: float) -> float:
    """Refuse a coverage that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability, such as 0.95, not {level!r}.")
    return level


def choose(kind: str, name: object, names: list[str] | tuple[str, ...]) -> int:
    """The place of a name that the user gave, or left out because there is only one."""
    if not names:
        raise ValueError(f"The model has no {kind}.")
    if name is None and len(names) > 1:
        raise ValueError(f"Say which {kind} is meant, with {kind}= one of {', '.join(map(repr, names))}.")
    if name is not None and str(name) not in names:
        raise ValueError(f"The model has no {kind} '{name}'. {closest(str(name), names)}")
    return 0 if name is None else names.index(str(name))
