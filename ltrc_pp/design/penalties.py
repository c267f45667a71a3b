"""Penalties: all that a fit adds to the log-likelihood, whether to keep a baseline smooth or to stand for a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array

_STRAIGHT = 2.01  # effective coefficients, at which a stronger penalty would change nothing
_FACTORS = np.exp(np.linspace(-5, 5, 1001))  # by which one round may change the weight


class Penalty(ABC):
    """A function of θ that is added to the log-likelihood."""

    @abstractmethod
    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Its value and its gradient."""

    def weight(self, mean_weight: float) -> float:
        """Its weight beside a log-likelihood that has been divided by the mean case weight."""
        return 1 / (mean_weight or 1)


@dataclass(frozen=True)
class Quadratic(Penalty):
    """−c'Pc/2, for the coefficients c that begin at one entry of θ."""

    matrix: Array  # P
    first: int = 0

    def __call__(self, theta: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(theta))
        gradient[self.place] = -self.matrix @ theta[self.place]
        return float(gradient @ theta) / 2, gradient

    @property
    def place(self) -> slice:
        """Where the coefficients are."""
        return slice(self.first, self.first + len(self.matrix))

    def weight(self, mean_weight: float) -> float:
        """Weights below 1 are not taken to mean fewer subjects."""
        return 1 / max(mean_weight, 1)

    def in_mcmc(self, coefs: Any) -> list[Any]:
        """What it adds to the log-posterior, for a tensor c. That is nothing, as c has a proper prior there."""
        return []


class Smoothness(Quadratic):
    """A penalty that is a normal prior on a spline's second derivative, and whose weight is estimated."""

    def in_mcmc(self, coefs: Any) -> list[Any]:
        return [-(coefs[:, None] * self.matrix * coefs).sum() / 2]

    def best_factor(self, coefs: Array, covariance: Array) -> tuple[float, float, float]:
        """What to multiply it by, and the effective number of coefficients before and after."""
        root = linalg.cholesky(covariance, lower=True)
        # In these coordinates the penalized information is 1, of which the penalty has a share and the data the rest.
        shares, axes = np.linalg.eigh(root.T @ self.matrix @ root)
        shares, score = np.clip(shares[2:], 1e-12, 1), (axes.T @ linalg.solve_triangular(root, coefs, lower=True))[2:]
        precision = 1 - shares + _FACTORS[:, None] * shares
        evidence = np.sum(score**2 / precision - np.log(precision / _FACTORS[:, None]), axis=1)
        df = 2 + np.sum((1 - shares) / precision, axis=1)
        best = np.argmax(np.where(df >= min(_STRAIGHT, df[0]), evidence, -np.inf))
        return float(_FACTORS[best]), float(2 + np.sum(1 - shares)), float(df[best])
