"""Where a user's curve jumps or bends in one of its arguments, so that sums over time can be cut there.

It is tried on both sides of the numbers that its code holds, of their first multiples, and of whole numbers. A turn
anywhere else is not found, and is left to the control of errors.
"""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.signatures import Turn
from ltrc_pp.graph.probes import Probed, scattered

_WHOLE_NUMBERS = np.arange(121.0)  # as far as ages go
# So many multiples are tried of so many single numbers, for steps such as floor(t / 2.5).
_MULTIPLES = np.arange(1.0, 41)
_MOST_MULTIPLIED = 4
# The curve is tried at these distances from a number, as shares of its size, or of `_LEAST_SIZE`.
_OFFSETS = 1e-6 * np.arange(-2, 3)
_LEAST_SIZE = 1e-3
# It jumps if it changes so many times more across the number than beside it.
_JUMP_RATIO = 100
# It bends if its slopes on the two sides differ by this share of their sum, and by more than their own changes do.
_BEND_SHARE = 0.01
# A change below this share of its value may be rounding error.
_ROUNDING = 1e-12


def turns_of(curve: Probed, argument: int, constants: list[Array]) -> tuple[Turn, ...]:
    """The turns of a curve, whose code holds these constants, in the argument at one place."""
    candidates = _candidates(constants)
    nearby = candidates[:, None] + np.maximum(np.abs(candidates), _LEAST_SIZE)[:, None] * _OFFSETS
    probes = np.repeat(0.05 + 0.9 * scattered(curve.arguments, 1), nearby.size, axis=1)
    probes[argument] = nearby.ravel()
    far_below, below, at, above, far_above = curve.at(probes).reshape(nearby.shape).T

    with np.errstate(all="ignore"):
        rounding = _ROUNDING * np.abs(at)
        before = below - far_below
        after = far_above - above
        beside = np.abs(before) + np.abs(after)
        jumps = np.abs(above - below) > _JUMP_RATIO * beside + rounding
        curvature = np.abs(at - below - before) + np.abs(above - at - after)
        bends = np.abs(after - before) > _BEND_SHARE * beside + _JUMP_RATIO * curvature + rounding
        belongs_above = np.abs(at - above) < np.abs(at - below)
    return tuple(
        Turn(float(candidates[place]), is_jump=bool(jumps[place]), belongs_above=bool(belongs_above[place]))
        for place in np.flatnonzero(jumps | bends)
    )


def _candidates(constants: list[Array]) -> Array:
    numbers = np.concatenate([np.empty(0), *(np.ravel(array) for array in constants)])
    single = np.unique(np.abs([array.item() for array in constants if array.size == 1]))
    widths = single[(single > 0) & (single != 1)][:_MOST_MULTIPLIED]
    multiples = np.outer(np.append(widths, 1 / widths), _MULTIPLES).ravel()
    candidates = np.unique(np.concatenate([numbers, -numbers, multiples, _WHOLE_NUMBERS]))
    return candidates[np.isfinite(candidates)]
