"""Derivatives in all of a step baseline's jumps, from those along a few directions.

The derivative of a chance in a log-jump is the jump times a smooth function of its time, up to the time that the
chance is for. So each stretch of jumps is moved twice, evenly and along a line, and that function is taken as a line.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.inference.fitted import FittedModel

_STRETCHES = 3  # between two limits


class JumpProbes:
    """The directions for one cause's jumps between some rising limits, at which the derivatives may change abruptly."""

    def __init__(self, fitted: FittedModel, cause: int, limits: Sequence[float]) -> None:
        jumps, self.cause = fitted.jumps, cause
        self.own = np.flatnonzero((jumps.cause == cause) & (jumps.time > limits[0]) & (jumps.time <= limits[-1]))
        self.time, self.stratum = jumps.time[self.own], jumps.stratum[self.own]
        self.places, self.length = fitted.scaling.size + self.own, len(fitted.x)
        self.sizes = np.exp(fitted.x[self.places])
        span = np.searchsorted(limits, self.time)
        stretch, self.position = np.zeros(len(span)), np.zeros(len(span))
        for each in np.unique(span):
            times = self.time[span == each]
            edges = np.quantile(times, np.linspace(0, 1, _STRETCHES + 1))
            stretch[span == each] = each * _STRETCHES + (own := np.searchsorted(edges[1:-1], times))
            self.position[span == each] = (times - edges[own]) / np.maximum(np.diff(edges)[own], 1e-300)
        distinct, self.stretch = np.unique(stretch, return_inverse=True)
        self.count = len(distinct)

    def directions(self) -> Iterator[Array]:
        """Moves of x, two for each stretch. Each moves all strata, since a subject is only in one."""
        for stretch in range(self.count):
            for shape in (1.0, self.position):
                direction = np.zeros(self.length)
                direction[self.places] = (self.stretch == stretch) * shape
                yield direction

    def spread(self, measured: Array, until: float) -> Array:
        """The derivatives in its log-jumps, from those (directions, strata) of a value that no later jump bears on."""
        group, sizes = self.stratum * self.count + self.stretch, self.sizes * (self.time <= until)
        even, tilted = (measured[first::2][self.stretch, self.stratum] for first in (0, 1))

        def total(values: Array) -> Array:
            return np.bincount(group, sizes * values)[group]

        mass = np.maximum(total(np.ones(len(sizes))), 1e-300)
        centre = total(self.position) / mass
        variance = total((self.position - centre) ** 2) / mass
        slope = (tilted - centre * even) / np.where(variance > 1e-8, variance, np.inf)
        return sizes / mass * (even + (self.position - centre) * slope)
