"""What can be learned of a user's family by evaluating its log-density, a function of y, m and its arguments."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.probes import Probed, scattered

# The values of m that are tried, some of which suit any family.
_TRAJECTORIES = (0.3, 0.6, 2.0, 7.0, 40.0, -1.3)
# The values of y that are tried.
_RESPONSES = (0.0, 0.4, 1.0, 3.0, 50.0, -2.0)
# The sizes of the arguments that are tried. A scale suits the first ones, and a shape the last.
_ARGUMENT_SIZES = (0.2, 1.0, 6.0, 30.0)
# The number of combinations of parameters at which a response is tried, before it is called impossible.
_COMBINATIONS = 200
# The distances from m and from zero at which a density is evaluated, to integrate it.
_DISTANCES = np.geomspace(1e-9, 1e9, 8001)
# Those at which its symmetry is judged.
_FEW_DISTANCES = _DISTANCES[::40]
# The chances of counts are summed up to this one.
_LARGEST_COUNT = 20_000
# To tell chances from a density, they are summed over so many whole numbers on each side of zero,
_COUNTS_TRIED = 500
# and must then miss 1 by less than this.
_SUM_ERROR = 1e-10
# How much a density's integral may miss 1, for the mean from the same grid to be trusted.
_INTEGRAL_ERROR = 1e-4
# How much that mean may miss m, in mean absolute deviations.
_MEAN_ERROR = 2e-3
# How much the log-densities on the two sides of m may differ, absolutely or as a share.
_SYMMETRY_ERROR = 1e-6
# A log-density this far below its peak need not be symmetric.
_NEGLIGIBLE_DROP = 30


def has_impossible_points(log_density: Probed) -> bool:
    """Whether some measurement is possible at one value of m and impossible at another, as with a negative mean."""
    sizes = np.geomspace(0.01, 100, 9)
    past_landmarks = 1.1 * np.array(log_density.landmarks)
    trajectories = np.concatenate([-sizes, sizes, past_landmarks])
    # The arguments after y and m lie between 0.2 and 0.8: all positive, all negative, and each negative alone.
    count = log_density.arguments - 2
    magnitudes = 0.2 + 0.6 * scattered(count, 1)[:, 0]
    signs = [np.ones(count), -np.ones(count), *(1 - 2 * np.eye(count))]
    for y, sign in product(_RESPONSES, signs):
        is_possible = np.isfinite(_at(log_density, y, trajectories, sign * magnitudes))
        if is_possible.any() and not is_possible.all():
            return True
    return False


def is_ever_possible(log_density: Probed, y: Array, linked: Array, given: Sequence[Array | None]) -> Array:
    """Marks the responses that have a density at some m and parameters. Arguments that are `given` stay as they are.

    `linked` are the responses on the scale of m.
    """
    is_possible = np.zeros(len(y), dtype=bool)
    scale = np.abs(y).max(initial=1.0)
    for parameters in _parameters_to_try(len(given), scale):
        arguments = [parameter if column is None else column for parameter, column in zip(parameters, given)]
        for m in (linked, linked + 1, linked - 1, linked / 2, *_TRAJECTORIES):
            if is_possible.all():
                return is_possible
            probes = np.array(np.broadcast_arrays(y, m, *arguments))[:, ~is_possible]
            is_possible[~is_possible] = log_density.at(probes) > -np.inf
    return is_possible


def is_of_whole_numbers(log_density: Probed) -> bool:
    """Whether it gives whole numbers their chances. Those add up to 1, and unlike a wide density's, only there."""
    counts = np.arange(-_COUNTS_TRIED, _COUNTS_TRIED + 1.0)
    others = log_density.arguments - 1
    # The other arguments are small shares, or small whole numbers, as trials are.
    for arguments in (0.1 + 0.8 * scattered(others, 1), np.ceil(1 + 3 * scattered(others, 1))):
        held = np.repeat(arguments, len(counts), axis=1)
        whole, halves = (np.nansum(np.exp(log_density.at(np.vstack([counts + shift, held])))) for shift in (0, 0.5))
        if abs(whole - 1) < _SUM_ERROR and abs(halves - 1) > _INTEGRAL_ERROR:
            return True
    return False


def _parameters_to_try(count: int, scale: float) -> Array:
    """Combinations of values, one to a row, among which each parameter is small, large and negative."""
    values = np.array([0.5, 0.5, 3.0, 1e-6, 2 * scale, -0.5, -2 * scale])
    choices = (scattered(count, _COMBINATIONS).T * len(values)).astype(int)
    return np.vstack([np.full(count, 0.5), values[choices]])


def has_mean_m(log_density: Probed, is_probability: Sequence[bool]) -> bool:
    """Whether a measurement's mean is m: by symmetry, or else wherever the density can be integrated accurately."""
    # A probability lies between 0.55 and 0.95, and any other argument is that share of each size.
    shares = 0.55 + 0.4 * scattered(len(is_probability), len(_ARGUMENT_SIZES))
    argument_sets = np.where(np.c_[is_probability], shares, shares * _ARGUMENT_SIZES).T
    cases = list(product(_TRAJECTORIES, argument_sets))
    if all(_is_symmetric(log_density, m, arguments) for m, arguments in cases):
        return True
    errors = np.array([_error_of_mean(log_density, m, arguments) for m, arguments in cases])
    errors = errors[~np.isnan(errors)]
    return len(errors) > 0 and bool((errors < _MEAN_ERROR).all())


def _is_symmetric(log_density: Probed, m: float, arguments: Array) -> bool:
    """Whether the density is symmetric about m. Far out one side may overflow before the other, so that is ignored."""
    above = _at(log_density, m + _FEW_DISTANCES, m, arguments)
    below = _at(log_density, m - _FEW_DISTANCES, m, arguments)
    if not np.isfinite(above).any():
        return False
    matters = np.fmax(above, below) > np.nanmax(above) - _NEGLIGIBLE_DROP
    agrees = np.isclose(above, below, rtol=_SYMMETRY_ERROR, atol=_SYMMETRY_ERROR)
    return bool(agrees[matters].all())


def _error_of_mean(log_density: Probed, m: float, arguments: Array) -> float:
    """|E y − m| / E|y − m|, for a density or else for the chances of counts. NaN if neither can be summed here."""
    grid = np.unique([-_DISTANCES, _DISTANCES, m - _DISTANCES, m + _DISTANCES])
    counts = np.arange(_LARGEST_COUNT, dtype=float)
    for y, widths in ((grid, np.gradient(grid)), (counts, 1.0)):
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(np.exp(_at(log_density, y, m, arguments))) * widths
            deviations = masses * np.abs(y - m)
            is_far = np.abs(y) > y.max() / 10
            share_of_far_tail = deviations[is_far].sum() / deviations.sum()
            if abs(masses.sum() - 1) < _INTEGRAL_ERROR and share_of_far_tail < _INTEGRAL_ERROR:
                return float(abs(masses @ (y - m)) / deviations.sum())
    return np.nan


def _at(log_density: Probed, y: Array | float, m: Array | float, arguments: Array) -> Array:
    return log_density.at(np.array(np.broadcast_arrays(y, m, *arguments)))
