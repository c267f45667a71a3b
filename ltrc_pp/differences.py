"""Derivatives by finite differences.

A forward difference costs one evaluation for each direction, and its error is of the order of the step. A central one
costs two, and its error is of the order of the step's square. The step is the caller's to choose, since it depends on
the scale of x and on how precisely the function is computed.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

# A function of an array, which returns a number or an array of any fixed shape.
Differentiable = Callable[[Array], Any]


def forward_difference(
    function: Differentiable, x: Array, direction: Array | float, *, step: float, value: Array | float | None = None
) -> Array:
    """The derivative along a direction d, as (f(x + step·d) − f(x)) / step. Pass f(x) as `value` if it is known."""
    if value is None:
        value = function(x)
    return (function(x + step * direction) - value) / step


def central_difference(function: Differentiable, x: Array, direction: Array | float, *, step: float) -> Array:
    """The derivative along a direction d, as (f(x + step·d) − f(x − step·d)) / (2·step)."""
    move = step * direction
    return (function(x + move) - function(x - move)) / (2 * step)


def forward_jacobian(
    function: Differentiable,
    x: Array,
    *,
    step: Array | float,
    directions: Iterable[Array] | None = None,
    value: Array | float | None = None,
) -> Array:
    """Forward differences along each axis of x, or along each of some directions.

    Parameters
    ----------
    function : callable
        f, which takes an array like x.
    x : ndarray
        Where to differentiate.
    step : float or ndarray
        One step for all directions, or one for each.
    directions : iterable of ndarray, optional
        Arrays like x, such as the rows of a matrix. By default x is a vector, and they are its axes.
    value : float or ndarray, optional
        f(x), if it is known.

    Returns
    -------
    ndarray
        It has the shape of f(x), and then one more axis for the directions.
    """
    if value is None:
        value = function(x)
    columns = [
        forward_difference(function, x, direction, step=length, value=value)
        for direction, length in _directions_with_steps(x, directions, step)
    ]
    if not columns:
        return np.empty((*np.shape(value), 0))
    return _as_last_axis(columns)


def central_jacobian(
    function: Differentiable, x: Array, *, step: Array | float, directions: Iterable[Array] | None = None
) -> Array:
    """Central differences, with the arguments and the result of `forward_jacobian`."""
    columns = [
        central_difference(function, x, direction, step=length)
        for direction, length in _directions_with_steps(x, directions, step)
    ]
    if not columns:
        return np.empty((*np.shape(function(x)), 0))
    return _as_last_axis(columns)


def axes(size: int, count: int | None = None) -> Iterator[Array]:
    """The unit vectors of length `size`, or the first `count` of them, one at a time so that no matrix is held."""
    for index in range(size if count is None else count):
        yield np.eye(1, size, index)[0]


def _directions_with_steps(
    x: Array, directions: Iterable[Array] | None, step: Array | float
) -> Iterator[tuple[Array, float]]:
    if directions is None:
        directions = axes(len(x))
    steps = np.asarray(step)
    for index, direction in enumerate(directions):
        yield direction, float(steps[index] if steps.ndim else steps)


def _as_last_axis(columns: list[Array]) -> Array:
    return np.moveaxis(np.array(columns), 0, -1)
