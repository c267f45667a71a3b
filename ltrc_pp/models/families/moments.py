"""The mean and the variance of a distribution that is known by its log-density, by summing or integrating that."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array

# Takes values (n, ·), and then each of the distribution's arguments (n, 1).
LogDensity = Callable[..., Array]

# A tail ends where the log-density has fallen by this much.
_NEGLIGIBLE_DROP = 45.0
# No value is looked for beyond this size.
_LARGEST = 1e150
# The tanh-sinh rule runs this far to each side, which brings it within 1e-22 of an end.
_REACH = 3.5
# How much the total mass may miss 1.
_MASS_ERROR = 1e-3
# How much of a moment may lie beyond the end of a tail.
_TAIL_SHARE = 0.002
# So many whole numbers are summed at a time,
_COUNTS_AT_ONCE = 64
# and at most so many in all.
_MOST_COUNTS = 200_000


class Summary(NamedTuple):
    """Some distributions' means and variances: NaN where their mass could not be found."""

    mean: Array
    variance: Array


def integrated_moments(log_density: LogDensity, arguments: Array, centre: Array, nodes: int) -> Summary:
    """Those of continuous distributions with arguments (·, n), by the tanh-sinh rule on each side of a `centre`.

    There may be a point mass at either end, as after censoring, and at zero, as with a hurdle.
    """
    ends = [_end_of_tail(log_density, arguments, centre, limit) for limit in (-_LARGEST, _LARGEST)]
    steps, step = np.linspace(-_REACH, _REACH, nodes, retstep=True)
    shares = 1 / (1 + np.exp(np.pi * np.sinh(steps)))
    weights = step * np.pi * np.cosh(steps) * shares * shares[::-1]
    sums = np.zeros((3, len(centre)))
    mean_distance = np.zeros(len(centre))
    for end in ends:
        length = (centre - end)[:, None]
        values = end[:, None] + length * shares
        masses = _density(log_density, values, arguments) * np.abs(length) * weights
        of_side = _power_sums(np.where(values == end[:, None], 0.0, masses), values, centre)
        sums += of_side
        mean_distance += np.abs(of_side[1])
    sums = _with_point_masses(sums, log_density, arguments, centre, [*ends, np.zeros_like(centre)])

    # A tail may be negligible for the mass and not for a moment, which is then infinite.
    for end in ends:
        beyond = (2 * end - centre)[:, None]
        left_out = _power_sums(_density(log_density, beyond, arguments) * np.abs(end - centre)[:, None], beyond, centre)
        sums[1, np.abs(left_out[1]) > _TAIL_SHARE * mean_distance] = np.nan
        sums[2, left_out[2] > _TAIL_SHARE * sums[2]] = np.nan
    return _summary(sums, centre)


def summed_moments(log_density: LogDensity, arguments: Array, centre: Array) -> Summary:
    """Those of distributions on the whole numbers, which may have a further mass at zero."""

    def of_nearest(values: Array, *columns: Array) -> Array:
        return log_density(np.round(values), *columns)

    centre = np.round(centre)
    limits = (centre - _MOST_COUNTS / 2, centre + _MOST_COUNTS / 2)
    first, last = (np.round(_end_of_tail(of_nearest, arguments, centre, limit)) for limit in limits)
    zeros = np.zeros((len(centre), 1))
    sums = _power_sums(_density(log_density, zeros, arguments), zeros, centre)
    for offset in range(0, int((last - first).max()) + 1, _COUNTS_AT_ONCE):
        rows = np.flatnonzero(first + offset <= last)
        values = first[rows, None] + offset + np.arange(_COUNTS_AT_ONCE)
        masses = np.where(values == 0, 0.0, _density(log_density, values, arguments[:, rows]))
        sums[:, rows] += _power_sums(masses, values, centre[rows])
    return _summary(sums, centre)


def _density(log_density: LogDensity, values: Array, arguments: Array) -> Array:
    return np.nan_to_num(np.exp(log_density(values, *arguments[:, :, None])), posinf=0.0)


def _power_sums(masses: Array, values: Array, centre: Array) -> Array:
    """Σ mass·(value − centre)^k for k = 0, 1, 2: (3, n)."""
    distances = values - centre[:, None]
    return np.array([(masses * distances**power).sum(axis=1) for power in range(3)])


def _summary(sums: Array, centre: Array) -> Summary:
    mass = np.where(np.abs(sums[0] - 1) < _MASS_ERROR, sums[0], np.nan)
    shift = sums[1] / mass
    return Summary(centre + shift, np.maximum(sums[2] / mass - shift**2, 0))


def _with_point_masses(
    sums: Array, log_density: LogDensity, arguments: Array, centre: Array, places: list[Array]
) -> Array:
    """The sums with the density at some of these places taken as a mass: at those that bring the total nearest to 1."""
    columns = [place[:, None] for place in places]
    of_places = np.array([_power_sums(_density(log_density, at, arguments), at, centre) for at in columns])
    choices = np.array(list(product([0.0, 1.0], repeat=len(places))))
    totals = sums + np.tensordot(choices, np.nan_to_num(of_places), axes=1)
    best = np.abs(totals[:, 0] - 1).argmin(axis=0)
    return totals[best, :, np.arange(len(centre))].T


def _end_of_tail(log_density: LogDensity, arguments: Array, centre: Array, limit: Array | float) -> Array:
    """The last number towards a limit whose density is not negligible. Halving ranks finds an edge to the last bit."""

    def log_density_at(values: Array) -> Array:
        return log_density(values[:, None], *arguments[:, :, None])[:, 0]

    least = np.minimum(log_density_at(centre), 0) - _NEGLIGIBLE_DROP
    inside = _rank(centre)
    outside = _rank(np.broadcast_to(limit, centre.shape))
    for _ in range(64):
        middle = inside // 2 + outside // 2 + (inside & outside & 1)
        matters = log_density_at(_ranked(middle)) > least
        inside = np.where(matters, middle, inside)
        outside = np.where(matters, outside, middle)
    return _ranked(inside)


def _rank(values: Array) -> Array:
    """Each number's place among all floating-point numbers, counted from zero."""
    return np.sign(values).astype(np.int64) * np.abs(values).view(np.int64)


def _ranked(ranks: Array) -> Array:
    """The numbers in these places."""
    return np.sign(ranks) * np.abs(ranks).view(np.float64)
