"""Looking for further modes of each unit's posterior of b, which a curved trajectory may have.

Rules that are centred at one mode would all miss another, and so agree with one another on a wrong value. Spread over
both, they disagree until they are fine enough.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.integration.points import FLATTEST, Density, Points, find_modes, with_ones

_REACH = 1.5  # prior standard deviations, from which the searches start
_STEPS = 20  # Newton steps from each start
_SAME = 4.0  # the squared distance, in posterior standard deviations, within which two modes are one
_NEGLIGIBLE = 1e-3  # a mode with a smaller share of the posterior is left out
_WIDER = 1.5  # the points are only widened if all modes together have this many times the variance of one


class Modes(NamedTuple):
    """Each unit's modes, the heaviest first."""

    places: Array  # (n, q, K)
    shares: Array  # (n, K) of the posterior, by Laplace's approximation; zero for one that repeats another


def survey(density: Density, known: Array, directions: Array) -> Modes:
    """Climb from a known place (n, q), and from both sides of the origin along some directions (k, q)."""
    count, size = known.shape
    to_both_sides = _REACH * np.vstack([directions, -directions])
    other_starts = np.broadcast_to(to_both_sides, (count, len(to_both_sides), size))
    starts = np.concatenate([known[:, None], other_starts], axis=1)
    modes, precision, heights = _climb(density, starts)

    log_determinants = np.log(np.maximum(np.linalg.eigvalsh(precision), FLATTEST)).sum(axis=2)
    log_masses = heights - log_determinants / 2
    gaps = modes[:, None] - modes[:, :, None]
    distances = np.einsum("nabi,naij,nabj->nab", gaps, precision, gaps)
    repeats_a_higher = np.triu(distances < _SAME, k=1).any(axis=1)
    shares = special.softmax(np.where(repeats_a_higher, -np.inf, log_masses), axis=1)

    heaviest_first = np.argsort(-shares, axis=1, kind="stable")
    shares = np.where(shares < _NEGLIGIBLE, 0.0, shares)
    return Modes(
        places=np.take_along_axis(modes.transpose(0, 2, 1), heaviest_first[:, None], axis=2),
        shares=np.take_along_axis(shares, heaviest_first, axis=1),
    )


def _climb(density: Density, starts: Array) -> tuple[Array, Array, Array]:
    """The mode that each start (n, K, q) leads to, with its precision and its log-posterior, the highest first."""
    count, tries, size = starts.shape

    def density_by_start(points: Array) -> tuple[Array, Array]:
        """The density, with each start as a unit."""
        by_unit = points.reshape(count, tries, size + 1, -1).transpose(0, 2, 1, 3)
        values, gradients = density(by_unit.reshape(count, size + 1, -1))
        gradients = gradients.reshape(by_unit.shape).transpose(0, 2, 1, 3)
        return values.reshape(count * tries, -1), gradients.reshape(points.shape)

    modes, precision = find_modes(density_by_start, starts.reshape(-1, size), steps=_STEPS)
    values, _ = density_by_start(with_ones(modes[:, :, None]))
    heights = values[:, 0] - np.sum(modes**2, axis=1) / 2
    heights = np.nan_to_num(heights, nan=-1e300, neginf=-1e300)
    within_unit = np.argsort(-heights.reshape(count, tries), axis=1, kind="stable")
    order = np.arange(count)[:, None] * tries + within_unit
    return modes[order], precision[order], heights[order]


def spread_over(points: Points, modes: Modes) -> Points:
    """Points that suit the heaviest mode, moved to the mean and the spread of all. The widest direction comes first."""
    offsets = np.linalg.solve(points.spread, modes.places - modes.places[:, :, :1])
    mean = (offsets @ modes.shares[:, :, None])[:, :, 0]
    second_moment = (offsets * modes.shares[:, None]) @ offsets.transpose(0, 2, 1)
    between_modes = second_moment - mean[:, :, None] * mean[:, None]
    identity = np.eye(offsets.shape[1])
    spectrum, vectors = np.linalg.eigh(identity + between_modes)
    root = (vectors * np.sqrt(spectrum)[:, None])[:, :, ::-1]
    is_wider = spectrum[:, -1, None, None] > _WIDER
    return points.moved(mean, np.where(is_wider, root, identity))
