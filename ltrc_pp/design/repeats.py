"""Refusing a marker that only repeats others, as a copy, the same test in other units or a total does."""

from collections.abc import Mapping, Sequence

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


def check_repeats(markers: Mapping[str, Measurements], gaussian_bases: Mapping[str, Basis]) -> None:
    """Refuse a marker that is a linear function of earlier ones. One that has a basis may be rounded besides."""
    if len(markers) < 2:
        return
    readings = _readings(markers)
    names = list(markers)
    for place, name in enumerate(names[1:], 1):
        earlier = tuple(names[:place])
        # Each earlier marker is tried alone, and then all of them together.
        candidates: list[tuple[str, ...]] = [(other,) for other in earlier]
        if len(earlier) > 1:
            candidates.append(earlier)
        for others in candidates:
            unexplained = _unexplained(readings[name], [readings[other] for other in others])
            if _is_negligible(unexplained, markers[name], gaussian_bases.get(name)):
                raise DataError(
                    f"In `visits`, the marker '{name}' is a linear function of {some(map(repr, others))}, so the same "
                    "measurements would count twice, and their effects could not be told apart. Leave one out."
                )


def _readings(markers: Mapping[str, Measurements]) -> dict[str, Array]:
    """Each marker's mean response at each distinct (subject, time) of any of them; NaN where it was not measured."""
    used = slice(_MOST_VISITS)
    keys = [pairs(visits.subject[used], visits.time[used]) for visits in markers.values()]
    in_order = np.sort(np.concatenate(keys), kind="stable")
    distinct = in_order[np.append(True, in_order[1:] != in_order[:-1])]
    readings = {}
    for (name, visits), its_keys in zip(markers.items(), keys):
        place = np.searchsorted(distinct, its_keys)
        counts = np.bincount(place, minlength=len(distinct))
        totals = np.bincount(place, visits.response[used], minlength=len(distinct))
        readings[name] = totals / np.where(counts > 0, counts, np.nan)
    return readings


def _unexplained(marker: Array, others: Sequence[Array]) -> float:
    """The variance of a marker about its regression on others; infinite if too few visits have them all."""
    everything = np.array([marker, *others])
    is_measured = ~np.isnan(everything)
    table = everything[:, is_measured.all(axis=0)].T
    fewest_readings = is_measured.sum(axis=1).min()
    if len(table) < max(_FEWEST_VISITS + len(others), fewest_readings / 2):
        return np.inf
    if np.ptp(table[:, 0]) == 0:
        return np.inf
    table -= table.mean(axis=0)
    regressors = table[:, 1:] / np.maximum(table[:, 1:].std(axis=0), np.finfo(float).tiny)
    response = table[:, 0]
    coefficients = np.linalg.lstsq(regressors, response, rcond=None)[0]
    return float(np.var(response - regressors @ coefficients))


def _is_negligible(unexplained: float, visits: Measurements, basis: Basis | None) -> bool:
    """Whether the variance that other markers leave is nothing, or for a Gaussian marker no more than rounding."""
    variance = visits.response.var()
    if unexplained <= _EXACT * variance:
        return True
    if basis is None or unexplained > _ROUNDING * variance:
        return False
    scatter = scatter_of(visits, basis)
    return scatter.degrees_of_freedom > 0 and unexplained <= _ROUNDING * scatter.squares / scatter.degrees_of_freedom
