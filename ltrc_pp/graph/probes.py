"""Telling whether two functions are the same by their values, which do not depend on how or where they were written.

The arguments that `probe_arguments` gives are part of the file format, since files hold the values at them.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.graph.operations import BUILDING

MOST_LANDMARKS = 24  # in one record
_LARGEST_LANDMARK = 1e15  # sizes from this one on are left out

# The values that each argument sweeps: sizes in any units and of either sign, each count or year of age, and dates.
_SIZES = np.geomspace(1e-3, 1e5, 96)
_COUNTS = np.arange(121.0)
_CALENDAR_YEARS = np.arange(1900.0, 2051, 5)
_SWEEP = np.concatenate([_SIZES, -_SIZES[::2], _COUNTS, _CALENDAR_YEARS])

_CODES = 5  # whole numbers below this are tried in all arguments at once, as the codes of categories
_CODE_PROBES = 100  # the number of such tries
_BESIDE = 1e-5  # how far to each side of a landmark a function is tried, as a share of it
_NUDGE = 1e-11  # a relative change in the arguments, which a value that rounding error has not spoilt hardly shows
_TOLERANCE = 1e-6  # relative, between a value and its record; PyTensor keeps some constants in single precision
_STEADY = _TOLERANCE / 100  # the most that the nudge may change a value that is recorded, relative to it
_DIGITS = 9  # the significant digits of a recorded value
_SMALL_QUANTILE = 0.25  # of the sizes of a function's values: those that count as small

Record = Mapping[str, list[Any]]


@dataclass(frozen=True)
class Probed:
    """An elementwise function of so many vectors. Its `landmarks` are where it may have a threshold."""

    function: Callable[..., Any]
    arguments: int
    landmarks: Sequence[float] = ()
    parameters: Sequence[str] = ()  # their names and ranges, where those are not settled by the values

    def record(self) -> Record:
        """Its values at the probes, with a gap wherever it has none that another machine would reproduce."""
        probes = probe_arguments(self.arguments, self.landmarks)
        values = self.at(probes)
        nudged = self.at(probes * (1 + _NUDGE))
        is_steady = _are_close(values, nudged, _STEADY)
        has_whole_argument = (probes % 1 == 0).any(axis=0)
        is_exact = np.isin(values, (0, 1)) & has_whole_argument  # as is an indicator at its threshold
        is_looked_up = np.isnan(nudged)  # as in a table by whole years
        kept = np.where(is_steady | is_looked_up | is_exact, values, np.nan)
        return {
            "landmarks": list(self.landmarks),
            "parameters": list(self.parameters),
            "values": [float(f"{value:.{_DIGITS}g}") for value in kept],
        }

    def agrees_with(self, record: Record) -> bool:
        """Whether it has the values that were recorded. One way to write a function may overflow before another."""
        if len(record["landmarks"]) > MOST_LANDMARKS:
            raise ValueError("A record has too many landmarks.")
        recorded = np.array(record["values"], float)
        values = self.at(probe_arguments(self.arguments, record["landmarks"]))
        if values.shape != recorded.shape or list(record["parameters"]) != list(self.parameters):
            return False
        in_both = np.isfinite(recorded) & np.isfinite(values)
        if in_both.sum() < np.isfinite(recorded).sum() / 2:
            return False
        return bool(_are_close(recorded, values, _TOLERANCE)[in_both].all())

    def at(self, probes: Array) -> Array:
        """Its values at some arguments (arguments, probes), with NaN at those that it refuses."""
        with BUILDING, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return self._where_defined(probes)

    def _where_defined(self, probes: Array) -> Array:
        """Try all probes at once, and if that fails, one at a time."""
        count = probes.shape[1]
        try:
            return np.broadcast_to(np.asarray(self.function(*probes.copy()), float), count)
        except Exception:  # the probes go far outside the data, as past the end of a life table
            if count == 1:
                return np.full(1, np.nan)
        return np.concatenate([self._where_defined(probes[:, [index]]) for index in range(count)])


def landmarks_among(numbers: Iterable[float]) -> list[float]:
    """Some of the sizes of these numbers, in rising order."""
    sizes = np.unique(np.abs(list(numbers)))
    sizes = sizes[(sizes > 0) & (sizes < _LARGEST_LANDMARK)]
    if len(sizes) == 0:
        return []
    return sizes[spaced(len(sizes), MOST_LANDMARKS)].tolist()


def probe_arguments(count: int, landmarks: Sequence[float]) -> Array:
    """Values of so many arguments: (count, probes).

    Each in turn sweeps a wide range, and both sides of each landmark, while the others are between 0 and 1, where any
    kind of parameter may be. Last, they all sweep it together, and take small whole values together.
    """
    beside = np.outer(landmarks, [1 - _BESIDE, 1, 1 + _BESIDE]).ravel()
    sweep = np.concatenate([_SWEEP, beside, -beside])
    moderate = 0.05 + 0.9 * scattered(count, len(sweep))  # from 0.05 to 0.95
    blocks = []
    for swept in range(count):
        block = moderate.copy()
        block[swept] = sweep
        blocks.append(block)
    if count > 1:
        blocks.append(sweep * (0.5 + moderate))
        blocks.append(np.floor(_CODES * scattered(count, _CODE_PROBES)))
    return np.hstack(blocks)


def scattered(rows: int, columns: int) -> Array:
    """Numbers between 0 and 1 that follow no pattern, and unlike NumPy's random ones are the same in every version."""
    steps = np.sqrt(np.pi + np.arange(rows))
    return np.outer(steps, np.arange(1, columns + 1)) % 1


def _are_close(values: Array, others: Array, tolerance: float) -> Array:
    """Whether each value is finite and within a relative tolerance of the other.

    A value near zero may be a difference of larger ones, so it is judged by the function's small values.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    small = np.quantile(sizes, _SMALL_QUANTILE) if len(sizes) else 0.0
    with np.errstate(all="ignore"):
        return np.isfinite(values) & (np.abs(values - others) <= tolerance * (np.abs(values) + small))
