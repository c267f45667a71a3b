"""What can be learned of a user's family by evaluating its log-density, a function of y, m and its arguments."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.probes import Probed, scattered

_TRAJECTORIES = (0.3, 0.6, 2.0, 7.0, 40.0, -1.3)  # values of m, some of which suit any family
_RESPONSES = (0.0, 0.4, 1.0, 3.0, 50.0, -2.0)
_DISTANCES = np.geomspace(1e-9, 1e9, 8001)  # from m and from zero, at which a density is evaluated
_LARGEST_COUNT = 20_000
_SIZES = (0.2, 1.0, 6.0, 30.0)  # of the arguments; a scale suits the first ones, and a shape the last
_INTEGRAL_ERROR = 1e-4  # by which a density's integral may miss 1, for the mean from the same grid to be trusted
_MEAN_ERROR = 2e-3  # in mean absolute deviations


def has_impossible_points(log_density: Probed) -> bool:
    """Whether some measurement is possible at one value of m and impossible at another, as with a negative mean."""
    sizes = np.geomspace(0.01, 100, 9)
    trajectories = np.concatenate([-sizes, sizes, 1.1 * np.array(log_density.landmarks)])
    signs = [(1.0,) * (log_density.arguments - 2), (-1.0,) * (log_density.arguments - 2)]
    signs += [tuple(1 - 2 * row) for row in np.eye(log_density.arguments - 2)]
    for y, sign in product(_RESPONSES, signs):
        arguments = np.multiply(sign, 0.2 + 0.6 * scattered(len(sign), 1)[:, 0])
        is_possible = np.isfinite(_at(log_density, y, trajectories, arguments))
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


def _parameters_to_try(count: int, scale: float) -> Array:
    """Combinations of values, one to a row, among which each parameter is small, large and negative."""
    values = np.array([0.5, 0.5, 3.0, 1e-6, 2 * scale, -0.5, -2 * scale])
    return np.vstack([np.full(count, 0.5), values[(scattered(count, 200).T * len(values)).astype(int)]])


def has_mean_m(log_density: Probed, is_probability: Sequence[bool]) -> bool:
    """Whether a measurement's mean is m: by symmetry, or else wherever the density can be integrated accurately."""
    shares = 0.55 + 0.4 * scattered(len(is_probability), len(_SIZES))
    cases = list(product(_TRAJECTORIES, np.where(np.c_[is_probability], shares, shares * _SIZES).T))
    if all(_is_symmetric(log_density, m, arguments) for m, arguments in cases):
        return True
    errors = np.array([_error_of_mean(log_density, m, arguments) for m, arguments in cases])
    errors = errors[~np.isnan(errors)]
    return bool(len(errors) and (errors < _MEAN_ERROR).all())


def _is_symmetric(log_density: Probed, m: float, arguments: Array) -> bool:
    """Far out, one side of a symmetric density may overflow before the other, so only nearer ones must be finite."""
    distances = _DISTANCES[::40]
    above = _at(log_density, m + distances, m, arguments)
    below = _at(log_density, m - distances, m, arguments)
    if not np.isfinite(above).any():
        return False
    matters = np.fmax(above, below) > np.nanmax(above) - 30
    return bool(np.isclose(above, below, rtol=1e-6, atol=1e-6)[matters].all())


def _error_of_mean(log_density: Probed, m: float, arguments: Array) -> float:
    """|E y − m| / E|y − m|, for a density or else for the chances of counts. NaN if neither can be summed here."""
    grid = np.unique([centre + side * _DISTANCES for centre in (0.0, m) for side in (-1, 1)])
    counts = np.arange(_LARGEST_COUNT, dtype=float)
    for y, widths in ((grid, np.gradient(grid)), (counts, 1.0)):
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(np.exp(_at(log_density, y, m, arguments))) * widths
            deviations = masses * np.abs(y - m)
            in_far_tail = deviations[np.abs(y) > y.max() / 10].sum() / deviations.sum()
            if abs(masses.sum() - 1) < _INTEGRAL_ERROR and in_far_tail < _INTEGRAL_ERROR:
                return float(abs(masses @ (y - m)) / deviations.sum())
    return np.nan


def _at(log_density: Probed, y: Array | float, m: Array | float, arguments: Array) -> Array:
    return log_density.at(np.array(np.broadcast_arrays(y, m, *arguments)))
