"""The inverse of a monotone function that can only be evaluated, such as a user's transformation of a response."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array

# The argument is sought as _TINY · sinh(u), which is as precise at every size up to _HUGE, of either sign.
_TINY = 1e-30
_HUGE = 1e30
_PLACES = np.arange(-2800, 2801) / 2800 * np.arcsinh(_HUGE / _TINY)  # 5% apart
_HALVINGS = 60  # of that range of u, which leave the last digits of a double
_TABLE = 4001  # for more values than this, the inverse is interpolated among so many
_NOISE = 1e-12  # the relative error of a function that has levelled off


@dataclass(frozen=True)
class Inverse:
    """A value that the function never reaches is taken to the nearer end of its domain, which may be infinite."""

    function: Callable[[Array], Array]
    places: Array  # the values of u at which it is finite
    values: Array  # and its values there

    def __call__(self, values: Array) -> Array:
        values = np.asarray(values, float)
        finite = values[np.isfinite(values)]
        if finite.size <= _TABLE:
            return self._solved(values)
        table = np.linspace(finite.min(), finite.max(), _TABLE)
        solved = self._solved(table)
        return np.interp(values, table, solved) if np.isfinite(solved).all() else self._solved(values)

    @property
    def has_pole(self) -> bool:
        """Whether it is infinite at a finite value, as the inverse of 1/y is at zero."""
        levels_off = np.isclose(self.values[[0, -1]], self.values[[1, -2]], rtol=1e-6, atol=1e-9)
        return bool((levels_off & (self.places[[0, -1]] == _PLACES[[0, -1]])).any())

    def reaches(self, values: Array) -> Array:
        """Marks the values that lie strictly within the function's range."""
        return (values > self.values.min()) & (values < self.values.max())

    def _solved(self, values: Array) -> Array:
        spacing = _PLACES[1] - _PLACES[0]
        low = np.full(values.shape, self.places[0] - spacing)
        high = np.full(values.shape, self.places[-1] + spacing)
        direction = np.sign(self.values[-1] - self.values[0])
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            reached = _evaluated(self.function, middle)
            is_short = np.where(np.isnan(reached), middle < self.places.mean(), direction * (values - reached) > 0)
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        solved = _TINY * np.sinh(high)
        solved = np.where(np.abs(solved) > _HUGE, np.copysign(np.inf, solved), solved)
        return np.where(np.isnan(values), np.nan, np.where(np.abs(solved) < _TINY, 0.0, solved))


def inverse_of(function: Callable[[Array], Array]) -> Inverse | None:
    """A function's inverse over all numbers, or else over the positive ones, as for 1/y; None if it has neither."""
    values = _evaluated(function, _PLACES)
    for domain in (np.isfinite(values), np.isfinite(values) & (_PLACES > 0)):
        rises = np.diff(values[domain])
        rises = rises[np.abs(rises) > _NOISE * np.abs(values[domain][1:])]
        if len(rises) > 1 and abs(np.sign(rises).sum()) == len(rises):
            return Inverse(function, _PLACES[domain], values[domain])
    return None


def _evaluated(function: Callable[[Array], Array], places: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.reshape(function(_TINY * np.sinh(places.ravel())), places.shape)
