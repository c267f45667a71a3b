"""Derivatives in all of a step baseline's jumps, from those along a few directions.

The derivative of a chance in a log-jump is the jump times a smooth function of its time, up to the time that the
chance is for. So each stretch of jumps is moved twice, evenly and along a line, and that function is taken as a line.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.inference.fitted import FittedModel

_STRETCHES = 3  # between two limits
_NO_VARIANCE = 1e-8  # of the jumps' positions in a stretch, up to which the line is taken as flat


class JumpProbes:
    """The directions for one cause's jumps between some rising limits, at which the derivatives may change abruptly."""

    def __init__(self, fitted: FittedModel, cause: int, limits: Sequence[float]) -> None:
        jumps = fitted.jumps
        probed = np.flatnonzero((jumps.cause == cause) & (jumps.time > limits[0]) & (jumps.time <= limits[-1]))
        self.cause = cause
        self.time = jumps.time[probed]
        self.stratum = jumps.stratum[probed]
        self.places = fitted.scaling.size + probed  # of their logarithms in x
        self.length = len(fitted.x)
        self.sizes = np.exp(fitted.x[self.places])
        stretch, self.position = _stretches(self.time, limits)
        distinct, self.stretch = np.unique(stretch, return_inverse=True)
        self.count = len(distinct)

    def directions(self) -> Iterator[Array]:
        """Moves of x, two for each stretch. Each moves all strata, since a subject is only in one."""
        for stretch in range(self.count):
            for shape in (1.0, self.position):
                direction = np.zeros(self.length)
                direction[self.places] = np.where(self.stretch == stretch, shape, 0.0)
                yield direction

    def spread(self, measured: Array, until: float) -> Array:
        """A value's derivatives in the log-jumps, from those `measured` along the directions: (directions, strata).

        No jump after `until` bears on the value. In each stretch and stratum, the two measurements fix the line.
        """
        group = self.stratum * self.count + self.stretch
        sizes = np.where(self.time <= until, self.sizes, 0.0)
        even = measured[0::2][self.stretch, self.stratum]
        tilted = measured[1::2][self.stretch, self.stratum]

        def total(values: Array) -> Array:
            """The sum over each jump's stretch and stratum, weighted by the jumps."""
            return np.bincount(group, sizes * values)[group]

        mass = np.maximum(total(np.ones(len(sizes))), TINY)
        centre = total(self.position) / mass
        variance = total((self.position - centre) ** 2) / mass
        slope = (tilted - centre * even) / np.where(variance > _NO_VARIANCE, variance, np.inf)
        return sizes / mass * (even + (self.position - centre) * slope)


def _stretches(times: Array, limits: Sequence[float]) -> tuple[Array, Array]:
    """Each time's stretch, and its position in that from 0 to 1. The span between two limits is cut at quantiles."""
    spans = np.searchsorted(limits, times)
    stretch = np.zeros(len(times))
    position = np.zeros(len(times))
    for span in np.unique(spans):
        in_span = spans == span
        edges = np.quantile(times[in_span], np.linspace(0, 1, _STRETCHES + 1))
        part = np.searchsorted(edges[1:-1], times[in_span])
        widths = np.maximum(np.diff(edges)[part], TINY)
        stretch[in_span] = span * _STRETCHES + part
        position[in_span] = (times[in_span] - edges[part]) / widths
    return stretch, position
