"""Piecewise cubics through a few knots, for times between the first knot and the last.

They are SciPy's `CubicSpline` and `PchipInterpolator`. Every fit with late entry needs them, and `scipy.interpolate`
takes about as long to import as a small fit takes to run.
"""

import numpy as np

from ltrc_pp.arrays import Array


def natural_spline(knots: Array, values: Array, time: Array) -> Array:
    """The natural cubic splines with these values (knots, c), at some times: (times, c)."""
    # The slopes are those that make the second derivative continuous, and zero at the ends.
    equations = np.zeros((len(knots), len(knots)))
    right_sides = np.zeros(values.shape)
    for piece, width in enumerate(np.diff(knots)):
        ends = slice(piece, piece + 2)
        equations[ends, ends] += np.array([[2, 1], [1, 2]]) / width
        right_sides[ends] += 3 * (values[piece + 1] - values[piece]) / width**2
    return _hermite(knots, values, np.linalg.solve(equations, right_sides), time)


def monotone_cubic(knots: Array, values: Array, time: Array) -> Array:
    """The PCHIP curve through some values (knots,) that rise throughout or fall throughout, at some times."""
    widths = np.diff(knots)
    secants = np.diff(values) / widths
    slopes = np.full(len(knots), secants[0])
    if len(knots) > 2:
        # At an inner knot the slope is a weighted harmonic mean of the secants on either side.
        weight_before = 2 * widths[1:] + widths[:-1]
        weight_after = widths[1:] + 2 * widths[:-1]
        with np.errstate(divide="ignore"):
            slopes[1:-1] = (weight_before + weight_after) / (weight_before / secants[:-1] + weight_after / secants[1:])
        slopes[0] = _end_slope(widths, secants)
        slopes[-1] = _end_slope(widths[::-1], secants[::-1])
    return _hermite(knots, values[:, None], slopes[:, None], time)[:, 0]


def _end_slope(widths: Array, secants: Array) -> float:
    """At the first knot, the slope of the parabola through the first three; 0 if that points the wrong way."""
    slope = secants[0] + (secants[0] - secants[1]) * widths[0] / (widths[0] + widths[1])
    return float(slope) if np.sign(slope) == np.sign(secants[0]) else 0.0


def _hermite(knots: Array, values: Array, slopes: Array, time: Array) -> Array:
    """The cubics that have these values and slopes (knots, c) at both ends of each piece."""
    piece = np.searchsorted(knots[1:-1], time, side="right")
    width = np.diff(knots)[piece, None]
    passed = (time - knots[piece])[:, None] / width
    left = 1 - passed
    of_start = (1 + 2 * passed) * values[piece] + passed * width * slopes[piece]
    of_stop = (1 + 2 * left) * values[piece + 1] - left * width * slopes[piece + 1]
    return left**2 * of_start + passed**2 * of_stop
