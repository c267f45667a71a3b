"""The inverse of a monotone function that can only be evaluated, such as a user's transformation of a response."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.prediction.arithmetic import bisect

# The argument is sought as _SMALLEST · sinh(u), which is equally precise at every size, and of either sign.
# An argument below this size is taken as zero,
_SMALLEST = 1e-30
# and one above this size as infinite.
_LARGEST = 1e30
# The values of u at which a function is first evaluated. Their arguments are 5% apart.
_PLACES = np.arange(-2800, 2801) / 2800 * np.arcsinh(_LARGEST / _SMALLEST)
# Halvings of that range of u, which leave the last digits of a double.
_HALVINGS = 60
# For more values than this, the inverse is interpolated among so many.
MOST_SOLVED = 4001
# The relative error of a function that has levelled off.
_NOISE = 1e-12


@dataclass(frozen=True)
class Inverse:
    """The inverse of a monotone function.

    A value that the function never reaches is taken to the nearer end of its domain, which may be infinite.
    """

    function: Callable[[Array], Array]
    places: Array  # the values of u at which it is finite
    values: Array  # and its values there

    def __call__(self, values: Array) -> Array:
        values = np.asarray(values, float)
        finite = values[np.isfinite(values)]
        if finite.size > MOST_SOLVED:
            table = np.linspace(finite.min(), finite.max(), MOST_SOLVED)
            solved = self._solved(table)
            if np.isfinite(solved).all():
                return np.interp(values, table, solved)
        return self._solved(values)

    def exactly(self, values: Array) -> Array:
        """The inverse without interpolation, and with NaN for a value that the function never takes."""
        is_taken = (values >= self.values.min()) & (values <= self.values.max())
        return self._solved(np.where(is_taken, values, np.nan))

    @property
    def has_pole(self) -> bool:
        """Whether it is infinite at a finite value, as the inverse of 1/y is at zero."""
        ends = [0, -1]
        next_to_ends = [1, -2]
        levels_off = np.isclose(self.values[ends], self.values[next_to_ends], rtol=1e-6, atol=1e-9)
        is_unbounded = self.places[ends] == _PLACES[ends]
        return bool((levels_off & is_unbounded).any())

    def reaches(self, values: Array) -> Array:
        """Marks the values that lie strictly within the function's range."""
        return (values > self.values.min()) & (values < self.values.max())

    def _solved(self, values: Array) -> Array:
        """The arguments that give some values, by bisection in u."""
        direction = np.sign(self.values[-1] - self.values[0])

        def is_reached(places: Array) -> Array:
            reached = _evaluated(self.function, places)
            is_outside_domain = np.isnan(reached)
            is_short = np.where(is_outside_domain, places < self.places.mean(), direction * (values - reached) > 0)
            return ~is_short

        spacing = _PLACES[1] - _PLACES[0]
        low = np.full(values.shape, self.places[0] - spacing)
        high = np.full(values.shape, self.places[-1] + spacing)
        solved = _SMALLEST * np.sinh(bisect(is_reached, low, high, _HALVINGS))
        solved = np.where(np.abs(solved) > _LARGEST, np.copysign(np.inf, solved), solved)
        solved = np.where(np.abs(solved) < _SMALLEST, 0.0, solved)
        return np.where(np.isnan(values), np.nan, solved)


def inverse_of(function: Callable[[Array], Array]) -> Inverse | None:
    """A function's inverse over all numbers, or else over the positive ones, as for 1/y; None if it has neither."""
    values = _evaluated(function, _PLACES)
    is_finite = np.isfinite(values)
    for domain in (is_finite, is_finite & (_PLACES > 0)):
        if _is_monotone(values[domain]):
            return Inverse(function, _PLACES[domain], values[domain])
    return None


def _is_monotone(values: Array) -> bool:
    """Whether some values only rise or only fall, apart from rounding, and do so more than once."""
    changes = np.diff(values)
    changes = changes[np.abs(changes) > _NOISE * np.abs(values[1:])]
    return len(changes) > 1 and bool((changes > 0).all() or (changes < 0).all())


def _evaluated(function: Callable[[Array], Array], places: Array) -> Array:
    """A function at some values of u."""
    with np.errstate(all="ignore"):
        return np.reshape(function(_SMALLEST * np.sinh(places.ravel())), places.shape)
