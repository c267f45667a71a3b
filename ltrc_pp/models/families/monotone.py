"""A Gaussian family behind an estimated link: H(y) is normal about m."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import legendre
from scipy import special
from scipy.interpolate import BSpline

from ltrc_pp.arrays import Array
from ltrc_pp.design.learned import piecewise
from ltrc_pp.formulas.nodes import PiecewisePolynomial
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.base import Family
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.parameters.transforms import ops_for
from ltrc_pp.models.polynomials import piecewise_at

_TABLE = 2001  # values of y, among which H is inverted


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
        """The coefficients between, for which H(y) = y."""
        return np.convolve(np.pad(self.knots, 2, mode="edge"), np.ones(3) / 3, "valid")[1:-1]

    def transformed(self, y: Any, link: Sequence[Any], derivative: bool = False) -> Any:
        """H(y) or its derivative, of arrays or of tensors."""
        (low, *_, high), ops = self.knots, ops_for(y)
        coefs, beyond = [np.float64(low), *link, np.float64(high)], y - ops.clip(y, np.float64(low), np.float64(high))
        total = 1.0 * (ops.abs(beyond) > 0) if derivative else np.float64(low) + beyond
        for before, after, step in zip(coefs, coefs[1:], _steps(self.knots)):
            total = total + (after - before) * piecewise_at(step, y, derivative)
        return total

    def untransformed(self, normal: Array, link: Sequence[float]) -> Array:
        """The y within the knots at which H(y) has some values."""
        table = np.linspace(self.knots[0], self.knots[-1], _TABLE)
        return np.interp(normal, self.transformed(table, link), table)

    def normalized(self, y: Tensor, link: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """H(y), and the logarithm of its derivative."""
        y = pt.as_tensor(y)
        return self.transformed(y, link), pt.log(pt.maximum(self.transformed(y, link, derivative=True), 1e-300))

    def log_density(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor]) -> Tensor:
        normal, log_jacobian = self.normalized(y, link)
        return Gaussian().log_density(normal, m, sigma) + log_jacobian

    def log_cdf(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor], where: Tensor = True) -> Tensor:
        return Gaussian().log_cdf(self.transformed(pt.as_tensor(y), link), m, sigma)

    def log_survival(self, y: Tensor, m: Tensor, sigma: Tensor, link: Sequence[Tensor], where: Tensor = True) -> Tensor:
        return Gaussian().log_survival(self.transformed(pt.as_tensor(y), link), m, sigma)

    def random(self, rng: np.random.Generator, m: Array, sigma: Array, link: Sequence[Any]) -> Array:
        return self.untransformed(rng.normal(m, sigma), [np.ravel(each)[0] for each in link])

    def mean(self, m: Array, sigma: Array, link: Sequence[float]) -> Array:  # type: ignore[override]
        return self.knots[0] + self._moment(1, m, sigma, link)

    def variance(self, m: Array, sigma: Array, link: Sequence[float]) -> Array:
        return np.maximum(self._moment(2, m, sigma, link) - self._moment(1, m, sigma, link) ** 2, 0)

    def _moment(self, power: int, m: Array, sigma: Array, link: Sequence[float]) -> Array:
        """A moment about the first knot, as an integral over y of the chance of a value above it."""
        total, ends = (
            np.zeros(np.broadcast_shapes(np.shape(m), np.shape(sigma))),
            self.transformed(np.array(self.knots), link),
        )
        for low, high, rise in zip(self.knots, self.knots[1:], np.diff(ends)):
            nodes, weights = legendre.leggauss(int(np.clip(4 + 2 * rise / np.min(sigma, initial=np.inf), 4, 200)))
            y = low + (high - low) * (nodes + 1) / 2
            for normal, weight in zip(
                self.transformed(y, link), weights * (high - low) / 2 * (y - self.knots[0]) ** (power - 1)
            ):
                total += power * weight * special.ndtr((m - normal) / sigma)
        return total


@lru_cache
def _steps(knots: tuple[float, ...]) -> list[PiecewisePolynomial]:
    """The I-splines: for each rise between two coefficients, the sum of the later B-splines, which is flat beyond."""
    edges, count = np.pad(knots, 3, mode="edge"), len(knots) + 2
    splines = (BSpline(edges, 1.0 * (np.arange(count) >= first), 3) for first in range(1, count))
    found = (piecewise(lambda y, own=own: own(np.clip(y, knots[0], knots[-1])), np.array(knots)) for own in splines)
    return [each for each in found if each is not None]
