"""A Gaussian family behind an estimated link: H(y) is normal about m."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.polynomial import legendre
from scipy import special

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.learned import piecewise
from ltrc_pp.formulas.nodes import PiecewisePolynomial
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.parameters.transforms import ops_for
from ltrc_pp.models.polynomials import piecewise_at, piecewise_slope

# The number of values of y among which H is inverted.
_TABLE_SIZE = 2001
# The fewest Gauss-Legendre nodes between two knots, for a moment. Two more are taken for each σ by which H rises there,
_LEAST_NODES = 4
# up to this number.
_MOST_NODES = 200
# Values of m × nodes that are held at once.
_CELLS = 100_000


class Monotone(Family):
    """H is a cubic spline whose coefficients rise from the first knot to the last, and H(y) = y beyond those.

    `link` is the coefficients between. A measurement that is drawn or predicted is held within the knots.
    """

    _built_in_as = "gaussian"

    def __init__(self, knots: Sequence[float]) -> None:
        self.knots = tuple(knots)

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("sigma",)

    @property
    def straight(self) -> Array:
        """The coefficients between, for which H(y) = y: the means of three knots in a row."""
        padded = np.pad(self.knots, 2, mode="edge")
        return np.convolve(padded, np.ones(3) / 3, mode="valid")[1:-1]

    def transformed(self, y: Any, link: Sequence[Any]) -> Any:
        """H(y), of arrays or of tensors."""
        total = np.float64(self.knots[0]) + self._beyond_knots(y)
        for rise, spline in zip(self._rises(link), _i_splines(self.knots)):
            total = total + rise * piecewise_at(spline, y)
        return total

    def slope(self, y: Any, link: Sequence[Any]) -> Any:
        """H′(y), which is 1 beyond the knots."""
        is_beyond = ops_for(y).abs(self._beyond_knots(y)) > 0
        total = 1.0 * is_beyond
        for rise, spline in zip(self._rises(link), _i_splines(self.knots)):
            total = total + rise * piecewise_slope(spline, y)
        return total

    def _beyond_knots(self, y: Any) -> Any:
        """How far y is above the last knot, or as a negative number below the first."""
        return y - ops_for(y).clip(y, np.float64(self.knots[0]), np.float64(self.knots[-1]))

    def _rises(self, link: Sequence[Any]) -> list[Any]:
        """The rise from each of the spline's coefficients to the next."""
        coefs = [np.float64(self.knots[0]), *link, np.float64(self.knots[-1])]
        return [after - before for before, after in pairwise(coefs)]

    def untransformed(self, normal: Array, link: Sequence[float]) -> Array:
        """The y within the knots at which H(y) has some values."""
        table, splines = _table(self.knots)
        return np.interp(normal, self._at_splines(splines, link), table)

    def _at_splines(self, splines: Array, link: Sequence[float]) -> Array:
        """H at some y within the knots, from the I-splines' values there."""
        return self.knots[0] + np.array(self._rises(link)) @ splines

    def normalized(self, y: Tensor, link: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """H(y), and the logarithm of its derivative."""
        y = pt.as_tensor(y)
        return self.transformed(y, link), pt.log(pt.maximum(self.slope(y, link), TINY))

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor]) -> Tensor:
        normal, log_jacobian = self.normalized(y, link)
        return Gaussian().log_density(normal, m, sigma) + log_jacobian

    def log_cdf(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor], where: Tensor = True) -> Tensor:
        return Gaussian().log_cdf(self.transformed(pt.as_tensor(y), link), m, sigma)

    def log_survival(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor], where: Tensor = True) -> Tensor:
        return Gaussian().log_survival(self.transformed(pt.as_tensor(y), link), m, sigma)

    def random(self, rng: np.random.Generator, m: Array, sigma: Array, link: Sequence[Any]) -> Array:
        coefs = [np.ravel(coef)[0] for coef in link]  # PyMC broadcasts each of them
        return self.untransformed(rng.normal(m, sigma), coefs)

    def mean(self, m: Array, sigma: Array, link: Sequence[float]) -> Array:  # type: ignore[override]
        return self.knots[0] + self._moment(1, m, sigma, link)

    def variance(self, m: Array, sigma: Array, link: Sequence[float]) -> Array:
        first = self._moment(1, m, sigma, link)
        second = self._moment(2, m, sigma, link)
        return np.maximum(second - first**2, 0)

    def _moment(self, power: int, m: Array, sigma: Array, link: Sequence[float]) -> Array:
        """E (y − k)^power about the first knot k: ∫ power·(y − k)^(power − 1)·Φ((m − H(y)) / σ) dy over the knots."""
        total = np.zeros(np.broadcast_shapes(np.shape(m), np.shape(sigma)))
        least_sigma = np.min(sigma, initial=np.inf)
        rises = np.diff(self._at_splines(_at_knots(self.knots), link))
        counts = np.clip(_LEAST_NODES + 2 * rises / least_sigma, _LEAST_NODES, _MOST_NODES).astype(int)
        y, weights, splines = _quadrature(self.knots, tuple(counts.tolist()))
        normals = self._at_splines(splines, link)
        weights = power * weights * (y - self.knots[0]) ** (power - 1)
        at_once = max(_CELLS // max(total.size, 1), 1)
        for first in range(0, len(y), at_once):
            nodes = slice(first, first + at_once)
            total += special.ndtr((np.expand_dims(m, -1) - normals[nodes]) / np.expand_dims(sigma, -1)) @ weights[nodes]
        return total


def _splines_at(knots: tuple[float, ...], y: Array) -> Array:
    """Each I-spline's values: (splines, y)."""
    return np.array([piecewise_at(spline, y) for spline in _i_splines(knots)])


@lru_cache
def _at_knots(knots: tuple[float, ...]) -> Array:
    return _splines_at(knots, np.array(knots))


@lru_cache
def _table(knots: tuple[float, ...]) -> tuple[Array, Array]:
    """The values of y among which H is inverted, and the I-splines there."""
    y = np.linspace(knots[0], knots[-1], _TABLE_SIZE)
    return y, _splines_at(knots, y)


def _quadrature(knots: tuple[float, ...], counts: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """So many Gauss-Legendre nodes between each two knots, their weights, and the I-splines there."""
    by_piece = [_on_piece(knots, piece, count) for piece, count in enumerate(counts)]
    y, weights, splines = (np.concatenate(parts, axis=-1) for parts in zip(*by_piece))
    return y, weights, splines


@lru_cache(maxsize=1024)
def _on_piece(knots: tuple[float, ...], piece: int, count: int) -> tuple[Array, Array, Array]:
    low, high = knots[piece : piece + 2]
    nodes, weights = legendre.leggauss(count)
    y = low + (high - low) * (nodes + 1) / 2
    return y, weights * (high - low) / 2, _splines_at(knots, y)


@lru_cache
def _i_splines(knots: tuple[float, ...]) -> list[PiecewisePolynomial]:
    """For each rise between two coefficients, the sum of the later B-splines. It goes from 0 to 1 within the knots."""
    edges = np.pad(knots, 3, mode="edge")
    count = len(knots) + 2

    def flat_beyond(spline: "scipy.interpolate.BSpline", y: Array) -> Array:
        return spline(np.clip(y, knots[0], knots[-1]))

    polynomials = []
    for first in range(1, count):
        coefs = np.where(np.arange(count) >= first, 1.0, 0.0)
        polynomial = piecewise(partial(flat_beyond, scipy.interpolate.BSpline(edges, coefs, k=3)), np.array(knots))
        if polynomial is not None:
            polynomials.append(polynomial)
    return polynomials
