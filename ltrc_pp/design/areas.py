"""How finely time is cut for the `area` of a trajectory that is no polynomial.

A trajectory that is linear in its parameters has designs that are known beforehand, so its pieces are cut until their
integrals settle. A curve's shape depends on the estimates, so a fit and a prediction each try the `AREA_PARTS` in turn.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.data.spells import Spells, chained

CURVED_NODES = 20  # in each part of a smooth piece of a curve
AREA_PARTS = (1, 2, 4, 8, 16, 32, 64)

_NODES, _WEIGHTS = legendre.leggauss(12)  # exact up to degree 23
_TOLERANCE = 1e-8  # the error in a part, as a share of the integral of a column's absolute value over the whole piece
_CUT = 0.4  # off the middle, about which an odd function has no error in either rule
_MOST_CUTS = 30  # leave 1e-12 of a piece, which is little enough for log t and 1/√t
_MOST_PARTS = 1000  # that a piece is in at once, on average; each can hold a whole cycle of a sine
_LEAST_SIZE = 1e-5  # of a column, so that nothing is cut for the rounding error in one that is zero
_DIVERGENT = 1e-4  # an error that is left after those, as the same share, shows that there is no integral

Designs = Callable[[Array, Array], Array]  # (subject, time) → (rows, columns)


def mean_over(designs: Designs, pieces: Spells) -> Array:
    """The designs' means over pieces on which they are close to polynomials: (pieces, columns)."""
    return _WEIGHTS / 2 @ _on_nodes(designs, pieces)


def cut_until_settled(designs: Designs, pieces: Spells, time_scale: float) -> tuple[Spells, Array]:
    """Cut smooth pieces until `mean_over` is accurate on each. Also give the subjects whose integrals diverge."""
    values = _on_nodes(designs, pieces)
    size = _WEIGHTS / 2 @ np.abs(values) * _lengths(pieces) + _LEAST_SIZE * time_scale
    most_parts = _MOST_PARTS * len(pieces)
    integral = _WEIGHTS / 2 @ values * _lengths(pieces)
    settled = []
    for _ in range(_MOST_CUTS):
        cut = pieces.start + _CUT * (pieces.stop - pieces.start)
        parts = chained(Spells(pieces.subject, pieces.start, cut), Spells(pieces.subject, cut, pieces.stop))
        by_part = mean_over(designs, parts) * _lengths(parts)
        with np.errstate(invalid="ignore"):  # a design that is not finite is refused where it is used
            error = np.abs(by_part[: len(pieces)] + by_part[len(pieces) :] - integral)
        divergent = pieces.subject[(error > _DIVERGENT * size).any(axis=1)]
        is_rough = (error > _TOLERANCE * size).any(axis=1)
        settled.append(pieces.select(~is_rough))
        in_rough = np.tile(is_rough, 2)
        pieces = parts.select(in_rough)
        integral = by_part[in_rough]
        size = np.maximum(np.tile(size, (2, 1))[in_rough], np.abs(integral))
        if not 0 < len(pieces) <= most_parts:
            break
    every = chained(*settled, pieces)
    return every.select(np.lexsort((every.stop, every.start, every.subject))), divergent


def curved_rule(parts: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and weights that add up to 1, with a Gauss-Legendre rule on each of so many equal parts."""
    nodes, weights = legendre.leggauss(CURVED_NODES)
    shares = (np.arange(parts)[:, None] + (nodes + 1) / 2) / parts
    return shares.ravel(), np.tile(weights / 2, parts) / parts


def _on_nodes(designs: Designs, pieces: Spells) -> Array:
    """(pieces, nodes, columns)."""
    time = pieces.start[:, None] + _lengths(pieces) * (_NODES + 1) / 2
    values = designs(np.repeat(pieces.subject, len(_NODES)), time.ravel())
    return values.reshape(*time.shape, values.shape[1])


def _lengths(pieces: Spells) -> Array:
    return (pieces.stop - pieces.start)[:, None]
