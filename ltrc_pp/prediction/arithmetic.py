"""Small pieces of arithmetic that the predictions share."""

from collections.abc import Callable, Sequence

import numpy as np

from ltrc_pp.arrays import Array


def sum_of(terms: Sequence[Array]) -> Array:
    """The sum of one or more arrays, which may broadcast. A single one is not copied."""
    return sum(terms[1:], terms[0])


def joined(parts: Sequence[Array], axis: int) -> Array:
    """Arrays end to end along an axis. A single one is not copied."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, axis=axis)


def slices_of(count: int, most: int) -> list[slice]:
    """Consecutive slices that cover `count` places, each with up to `most` of them, and at least one."""
    size = max(most, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def bisect(is_reached: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """The least values between `low` and `high` at which a condition holds, if it then holds at all higher ones."""
    for _ in range(halvings):
        middle = (low + high) / 2
        reached = is_reached(middle)
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return high
