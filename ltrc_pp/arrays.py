"""Small operations on arrays, and on nested tuples of them, that every package uses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, above zero


def leaves(tree: Any) -> Iterator[Any]:
    """Yield the arrays in nested tuples."""
    if isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    else:
        yield tree


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to each array in nested tuples, and keep the nesting."""
    if not isinstance(tree, tuple):
        return function(tree)
    branches = [map_leaves(function, branch) for branch in tree]
    return type(tree)(*branches) if hasattr(tree, "_fields") else tuple(branches)


def take(tree: Any, subjects: Array | slice | tuple[slice, slice | None]) -> Any:
    """Select subjects from each array in nested tuples."""
    return map_leaves(lambda array: array[subjects], tree)


def expand(counts: Array) -> tuple[Array, Array]:
    """For parents with `counts` children each, give every child's parent and its place among its siblings."""
    parent = np.repeat(np.arange(len(counts)), counts)
    first_child = np.cumsum(counts) - counts
    return parent, np.arange(len(parent)) - first_child[parent]


def opens_group(group: Array) -> Array:
    """Marks each group's first row, where rows are in order of `group` and groups are numbered from 0."""
    return np.diff(group, prepend=-1) != 0


def closes_group(group: Array) -> Array:
    """Marks each group's last row, likewise."""
    return np.diff(group, append=-1) != 0


def rows_of_groups(group: Array, chosen: Array) -> tuple[Array, Array]:
    """The rows of some groups, where rows are in order of `group`, and each one's place among the `chosen`."""
    first = np.searchsorted(group, chosen)
    sizes = np.searchsorted(group, chosen, side="right") - first
    parent, place = expand(sizes)
    return first[parent] + place, parent


def pad(counts: Array, chosen: Array) -> tuple[Array, Array]:
    """Index the consecutive children of the chosen parents as a rectangle, and say which places are real.

    Padding repeats a real child, so that whatever is computed from it stays finite.
    """
    width = max(counts[chosen].max(initial=0), 1)
    places = np.arange(width)
    sizes = counts[chosen, None]
    ends = np.cumsum(counts)[chosen, None]
    children = np.minimum(ends - sizes + places, ends - 1)
    return np.maximum(children, 0), places < sizes


def pairs(group: Array, time: Array) -> Array:
    """Join groups and times into keys that sort by group and then by time, as complex numbers do."""
    keys = np.empty(np.shape(time), complex)
    keys.real = group
    keys.imag = time
    return keys


def latest_before(keys: Array, group: Array, time: Array) -> Array:
    """Find each group's last sorted key strictly before `time`, or its first key if none is."""
    previous = np.maximum(np.searchsorted(keys, pairs(group, time)) - 1, 0)
    is_of_earlier_group = keys.real[previous] < group
    index = np.where(is_of_earlier_group, previous + 1, previous)
    return np.minimum(index, len(keys) - 1)


def spaced(count: int, most: int) -> Array:
    """Up to `most` evenly spaced places among `count`."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def group_totals(group: Array, values: Array) -> Array:
    """The sums of some rows (rows, ·) in each group, where groups are numbered from 0."""
    rows = np.arange(len(group))
    membership = sparse.csr_array((np.ones(len(group)), (group, rows)))
    return membership @ values
