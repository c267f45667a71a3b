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

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The symbols in the package's own texts.
_IN_ASCII = {"γ": "gamma", "λ": "lambda", "Λ": "Lambda", "Σ": "Sigma", "χ": "chi", "μ": "mu", "σ": "sigma"}
_IN_ASCII |= {"²": "^2", "×": "x", "±": "+/-", "−": "-", "–": "-", "…": "...", "≤": "<=", "≥": ">=", "∞": "inf"}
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
    package, frame, level = str(Path(__file__).parent), currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Have the warnings of a block say which of several fits they are about."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for each in caught:
            warn(f"{subject}: {each.message}", each.category)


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


def closest_column(name: str, known: Iterable[object]) -> str:
    """`closest` for a name in a formula, which may be the first piece of one that needed backticks."""
    known = [str(each) for each in known]
    if whole := [each for each in known if each.startswith(name) and each[len(name) : len(name) + 1] in tuple(". -")]:
        return f"Did you mean `{whole[0]}`? A name with a dot, a space or a symbol needs backticks."
    return closest(name, known)


def require_memory(size: float, request: str, alternative: str) -> None:
    """Refuse a request of `size` bytes that the machine, or the container on it, could not hold."""
    limit = min(psutil.virtual_memory().total, *_container_limits(_CGROUPS, _OWN_CGROUPS))
    if size > 0.8 * limit:
        raise MemoryError(
            f"{request} would need about {size / 1e9:,.0f} GB of memory, and there is {limit / 1e9:,.0f} GB. "
            f"{alternative}"
        )


def _container_limits(root: Path, membership: Path) -> Iterator[float]:
    """The memory limits of this process's control groups and their parents, in versions 1 and 2 of Linux's scheme."""
    yield float("inf")
    groups = {Path()}
    with suppress(OSError):
        groups |= {Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()}
    for group in {each for own in groups for each in (own, *own.parents)}:
        for file in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def listed(parts: Sequence[str]) -> str:
    """Some words as a sentence lists them: a, b and c."""
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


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
    if count > MOST.get(argument, count):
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
