"""The earlier times at which a weighted area, or a value with an estimated lag, reads a trajectory.

Either is Σ c·f(ago)·m(t − ago) / Σ c·f(ago) over some times. These rules give the times and c, which do not depend on
the parameters. The graph computes f, which does.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.design.areas import composite_rule

# The Gauss-Legendre nodes of a weighted area, in each part of a smooth piece.
WEIGHT_NODES = 8
# The times between its limits from which a lagged value is interpolated, for each of a design's `area_parts`. The
# number is even, so that none is in the middle, where the lag starts.
_LAG_NODES = 8
# The most of those parts. A smooth trajectory needs no more, and one that bends gains too little from them.
MOST_LAG_PARTS = 8
# Stands for the length of a piece that has none, so that the mean over an instant is the value there.
_NO_LENGTH = 1e-100


class PastRule(NamedTuple):
    """K earlier times for each row: (rows, K) each."""

    ago: Array
    weights: Array  # c


def rule_for_weight(nearest: Array, furthest: Array, is_present: Array, parts: int) -> PastRule:
    """Gauss-Legendre rules on some smooth pieces (rows, P), whose ends are so long ago.

    They are even in √ago, since a weight that fades fast counts the latest times alone.
    """
    nodes, node_weights = composite_rule(*legendre.leggauss(WEIGHT_NODES), parts)
    first_root = np.sqrt(nearest)[:, :, None]
    width = np.sqrt(np.maximum(furthest, _NO_LENGTH))[:, :, None] - first_root
    root = first_root + width * nodes
    weights = is_present[:, :, None] * np.maximum(width, _NO_LENGTH) * root * node_weights
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    return PastRule(ago=(root**2).reshape(len(root), -1), weights=weights.reshape(len(root), -1))


def rule_for_lag(shortest: float, longest: float, rows: int, parts: int) -> PastRule:
    """Chebyshev's points and their barycentric weights. With f = 1 / (lag − ago) they give the polynomial through m."""
    count = _LAG_NODES * parts
    angles = np.pi * (np.arange(count) + 0.5) / count
    ago = shortest + (longest - shortest) * (1 - np.cos(angles)) / 2
    weights = (-1.0) ** np.arange(count) * np.sin(angles)
    return PastRule(ago=np.tile(ago, (rows, 1)), weights=np.tile(weights, (rows, 1)))
