"""The arrays that the model's graph reads, with their shapes.

Throughout, n counts subjects, R rows of time, J visits, Q points, p a marker's fixed effects, q random effects and
c a hazard's columns. The graph is built by filling these same containers with symbolic tensors.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Basis(NamedTuple):
    """Coordinates in which a marker's designs are orthonormal, so that sums of squares lose no digits."""

    anchor: Array  # (p,) least-squares coefficients
    fixed: Array  # (p, p) takes coefficients into these coordinates
    random: Array  # (q, q) the same for random effects


class Sums(NamedTuple):
    """All that matters of a Gaussian marker's visits. With r the residual at the anchor, W is [X, r]."""

    visits: Array  # (n,)
    squares: Array  # (n, (p + 1)²) W'W
    cross: Array  # (n, q (p + 1)) Z'W
    gram: Array  # (n, q²) Z'Z


class Path(NamedTuple):
    """The design of a trajectory, or of its slope or area."""

    fixed: Array  # (n, R, p)
    random: Array  # (n, R, q)


class Visits(NamedTuple):
    """Any other marker's visits, padded to one length."""

    response: Array  # (n, J)
    present: Array  # (n, J) 0 on padding
    path: Path


class Rows(NamedTuple):
    """What a hazard depends on, at some times for each subject."""

    time: Array  # (n, R)
    covariates: Array  # (n, R, c) with 1 in place of each marker term
    paths: tuple[Path, ...]


class Risk(NamedTuple):
    """One cause's part of the follow-up."""

    event: Array  # (n,)
    at_exit: Rows  # R is 1
    at_risk: Rows  # H is a weighted sum over these


class Block(NamedTuple):
    """Some subjects, with all of their data."""

    markers: tuple[Sums | Visits, ...]
    causes: tuple[Risk, ...]


class Moments(NamedTuple):
    """How the jumps of Λ become the weights of rows, for P compressed pieces of m nodes each."""

    direct: Array  # the jump behind each exact row
    source: Array  # (T,) the jump behind each entry of the running sums
    position: Array  # (T,) its time, measured within its cell
    first: Array  # (P,) where a piece starts in the running sums
    last: Array  # (P,) and where it ends
    centre: Array  # (P,) a piece's midpoint, measured within its cell
    zoom: Array  # (P,) the cell's width over the piece's
    lagrange: Array  # (m, m) each node's Lagrange polynomial, by rising powers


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


def take(tree: Any, subjects: Array | slice | tuple[slice, slice]) -> Any:
    """Select subjects from each array in nested tuples."""
    return map_leaves(lambda array: array[subjects], tree)


def expand(counts: Array) -> tuple[Array, Array]:
    """For items with `counts` children each, give every child's parent and its place among its siblings."""
    parent = np.repeat(np.arange(len(counts)), counts)
    return parent, np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]


def pad(counts: Array, chosen: Array) -> tuple[Array, Array]:
    """Index the consecutive children of the chosen parents as a rectangle, and say which places are real.

    Padding repeats a real child, so that whatever is computed from it stays finite.
    """
    places = np.arange(max(counts[chosen].max(initial=0), 1))
    present = places < counts[chosen, None]
    ends = np.cumsum(counts)[chosen, None]
    return np.maximum(np.minimum(ends - counts[chosen, None] + places, ends - 1), 0), present


def pairs(group: Array, time: Array) -> Array:
    """Join groups and times into keys that sort by group and then by time, as complex numbers do."""
    keys = np.empty(np.shape(time), complex)
    keys.real, keys.imag = group, time
    return keys


def latest_before(keys: Array, group: Array, time: Array) -> Array:
    """Find each group's last sorted key strictly before `time`, or its first key if none is."""
    index = np.maximum(np.searchsorted(keys, pairs(group, time)) - 1, 0)
    return np.minimum(index + (keys.real[index] < group), len(keys) - 1)


def spaced(count: int, most: int) -> Array:
    """Up to `most` evenly spaced places among `count`."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
