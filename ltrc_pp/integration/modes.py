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
_STEPS = 20
_SAME = 4.0  # the squared distance, in posterior standard deviations, within which two modes are one
_NEGLIGIBLE = 1e-3  # share of the posterior


class Modes(NamedTuple):
    """Each unit's modes, the heaviest first."""

    places: Array  # (n, q, K)
    shares: Array  # (n, K) of the posterior, by Laplace's approximation; zero for one that repeats another


def survey(density: Density, known: Array, directions: Array) -> Modes:
    """Climb from a known place (n, q), and from both sides of the origin along some directions (k, q)."""
    count, size = known.shape
    starts = np.broadcast_to(_REACH * np.vstack([directions, -directions]), (count, 2 * len(directions), size))
    starts = np.concatenate([known[:, None], starts], axis=1)
    tries = starts.shape[1]

    def stacked(points: Array) -> tuple[Array, Array]:
        """Each start as a unit of its own."""
        together = points.reshape(count, tries, size + 1, -1).transpose(0, 2, 1, 3)
        values, gradients = density(together.reshape(count, size + 1, -1))
        gradients = gradients.reshape(together.shape).transpose(0, 2, 1, 3)
        return values.reshape(count * tries, -1), gradients.reshape(points.shape)

    modes, precision = find_modes(stacked, starts.reshape(-1, size), _STEPS)
    heights = stacked(with_ones(modes[:, :, None]))[0][:, 0] - np.sum(modes**2, axis=1) / 2
    heights = np.nan_to_num(heights, nan=-1e300, neginf=-1e300).reshape(count, tries)
    order = np.arange(count)[:, None] * tries + np.argsort(-heights, axis=1, kind="stable")
    modes, precision, heights = modes[order], precision[order], heights.ravel()[order]
    masses = heights - np.log(np.maximum(np.linalg.eigvalsh(precision), FLATTEST)).sum(axis=2) / 2
    gaps = modes[:, None] - modes[:, :, None]
    distances = np.einsum("nabi,naij,nabj->nab", gaps, precision, gaps)
    repeats = np.triu(distances < _SAME, 1).any(axis=1)
    shares = special.softmax(np.where(repeats, -np.inf, masses), axis=1)
    order = np.argsort(-shares, axis=1, kind="stable")
    shares = np.take_along_axis(np.where(shares < _NEGLIGIBLE, 0.0, shares), order, axis=1)
    return Modes(np.take_along_axis(modes.transpose(0, 2, 1), order[:, None], axis=2), shares)


def spread_over(points: Points, modes: Modes) -> Points:
    """Points that suit the heaviest mode, moved to the mean and the spread of all. The widest direction comes first."""
    steps = np.linalg.solve(points.spread, modes.places - modes.places[:, :, :1])
    shift, identity = (steps @ modes.shares[:, :, None])[:, :, 0], np.eye(steps.shape[1])
    between = (steps * modes.shares[:, None]) @ steps.transpose(0, 2, 1) - shift[:, :, None] * shift[:, None]
    spectrum, vectors = np.linalg.eigh(identity + between)
    root = (vectors * np.sqrt(spectrum)[:, None])[:, :, ::-1]
    return points.moved(shift, np.where(spectrum[:, -1, None, None] > 1.5, root, identity))
