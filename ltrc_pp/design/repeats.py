"""Refusing a marker that only repeats others, as a copy, the same test in other units or a total does."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.design.identification import scatter_of
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.errors import DataError, some

_MOST_VISITS = 20_000  # a relation that holds at so many holds at all
_FEWEST_VISITS = 30  # at fewer, two binary markers may agree by chance
_EXACT = 1e-10  # of a marker's variance, which covers single precision
# Others cannot predict an error that is independent of theirs. If they leave no more than this share of its variance,
# what they leave is rounding.
_ROUNDING = 0.01


class _Readings(NamedTuple):
    """A marker's mean response at each distinct (subject, time)."""

    keys: Array
    values: Array


def check_repeats(markers: Mapping[str, Measurements], gaussian_bases: Mapping[str, Basis]) -> None:
    """Refuse a marker that is a linear function of earlier ones. One that has a basis may be rounded besides."""
    if len(markers) < 2:
        return
    readings = {name: _readings(visits) for name, visits in markers.items()}
    names = list(markers)
    for place, name in enumerate(names[1:], 1):
        earlier = tuple(names[:place])
        for others in dict.fromkeys([*((other,) for other in earlier), earlier]):
            unexplained = _unexplained(readings[name], [readings[other] for other in others])
            if _is_negligible(unexplained, markers[name], gaussian_bases.get(name)):
                raise DataError(
                    f"In `visits`, the marker '{name}' is a linear function of {some(map(repr, others))}, so the same "
                    "measurements would count twice, and their effects could not be told apart. Leave one out."
                )


def _readings(visits: Measurements) -> _Readings:
    keys, place = np.unique(pairs(visits.subject[:_MOST_VISITS], visits.time[:_MOST_VISITS]), return_inverse=True)
    return _Readings(keys, np.bincount(place, visits.response[:_MOST_VISITS]) / np.bincount(place))


def _unexplained(marker: _Readings, others: Sequence[_Readings]) -> float:
    """The variance of a marker about its regression on others; infinite if too few visits have them all."""
    everything = [marker, *others]
    shared = reduce(np.intersect1d, [readings.keys for readings in everything])
    fewest_own = min(len(readings.keys) for readings in everything)
    if len(shared) < max(_FEWEST_VISITS + len(others), fewest_own / 2):
        return np.inf
    table = np.column_stack([values[np.searchsorted(keys, shared)] for keys, values in everything])
    if np.ptp(table[:, 0]) == 0:
        return np.inf
    table -= table.mean(axis=0)
    regressors = table[:, 1:] / np.maximum(table[:, 1:].std(axis=0), np.finfo(float).tiny)
    return float(np.var(table[:, 0] - regressors @ np.linalg.lstsq(regressors, table[:, 0], rcond=None)[0]))


def _is_negligible(unexplained: float, visits: Measurements, basis: Basis | None) -> bool:
    variance = visits.response.var()
    if unexplained <= _EXACT * variance:
        return True
    if basis is None or unexplained > _ROUNDING * variance:
        return False
    scatter = scatter_of(visits, basis)
    return scatter.degrees_of_freedom > 0 and unexplained <= _ROUNDING * scatter.squares / scatter.degrees_of_freedom
