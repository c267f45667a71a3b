"""The points of `scipy.stats.qmc.Sobol(size, rng=0)`. Importing that would take as long as a small fit does."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array

BITS = 30  # binary digits of each coordinate
MOST_DIRECTIONS = 200  # that `sobol_directions.txt` has numbers for


def scrambled_points(size: int, count: int) -> Array:
    """The first points (size, count), as whole numbers below 2^BITS, with Matoušek's linear scrambling and a shift."""
    (rng,) = np.random.default_rng(0).spawn(1)
    powers = 2 ** np.arange(BITS)
    shift = rng.integers(2, size=(size, BITS), dtype=np.uint32) @ powers
    random_digits = rng.integers(2, size=(size, BITS, BITS), dtype=np.uint32)
    mixing = np.tril(random_digits, k=-1) + np.eye(BITS, dtype=int)

    highest_first = powers[::-1]
    digits = _directions(size)[:, None] // highest_first[:, None] % 2
    directions = highest_first @ (mixing @ digits % 2)

    # In the order of a Gray code, the points double by being reflected and moved along one more direction.
    points = shift[:, None]
    for direction in directions.T[: (count - 1).bit_length()]:
        points = np.hstack([points, points[:, ::-1] ^ direction[:, None]])
    return points[:, :count]


def normal_quantiles(digits: Array) -> Array:
    """Those at the middle of the cells that some whole numbers below 2^BITS stand for."""
    return special.ndtri((digits + 0.5) / 2**BITS)


@cache
def _directions(size: int) -> Array:
    """The direction numbers (size, BITS)."""
    lines = (files("ltrc_pp.integration") / "sobol_directions.txt").read_text().splitlines()
    table = [list(map(int, line.split())) for line in lines if not line.startswith("#")]
    if size > MOST_DIRECTIONS:
        raise ValueError(f"At most {MOST_DIRECTIONS} random effects can be integrated over, and there are {size}.")
    numbers = [[1] * BITS, *(_continued(polynomial, first) for polynomial, *first in table[: size - 1])]
    return np.array(numbers) << np.arange(BITS)[::-1]


def _continued(polynomial: int, first: list[int]) -> list[int]:
    """Sobol's recurrence: m_k = m_(k−s) ⊕ ⨁_j 2^j·a_j·m_(k−j), for a polynomial of degree s with coefficients a."""
    degree = len(first)
    lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
    numbers = list(first)
    while len(numbers) < BITS:
        following = numbers[-degree]
        for lag in lags:
            following ^= numbers[-lag] << lag
        numbers.append(following)
    return numbers
