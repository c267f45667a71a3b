"""Penalties: all that a fit adds to the log-likelihood, whether to keep a baseline smooth or to stand for a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ltrc_pp.arrays import Array


class Penalty(ABC):
    """A function of θ that is added to the log-likelihood."""

    @abstractmethod
    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Its value and its gradient."""

    def value(self, theta: Array) -> float:
        """Its value alone."""
        return self(theta)[0]

    def weight(self, mean_weight: float) -> float:
        """Its weight beside a log-likelihood that has been divided by the mean case weight."""
        return 1 / (mean_weight or 1)


@dataclass(frozen=True)
class Quadratic(Penalty):
    """−c'Pc/2, for some coefficients c."""

    matrix: Array  # P
    entries: Array = field(default_factory=lambda: np.empty(0, int), kw_only=True)  # of θ, once it has been placed

    def __call__(self, theta: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(theta))
        gradient[self.entries] = -self.matrix @ theta[self.entries]
        return float(gradient @ theta) / 2, gradient

    def at(self, entries: Array) -> Self:
        """The penalty, placed on these entries of θ."""
        return replace(self, entries=entries)

    def weight(self, mean_weight: float) -> float:
        """Weights below 1 are not taken to mean fewer subjects."""
        return 1 / max(mean_weight, 1)


class Weighting(NamedTuple):
    """How strongly a spline is penalized."""

    weight: float
    df: float  # the effective number of coefficients that this leaves


@dataclass(frozen=True)
class Smoothness(Quadratic):
    """The normal prior under which the entries of `root` @ c are independent, with an estimated precision."""

    root: Array  # (rank, coefficients)
    smoothing: float  # that precision
    label: str = ""

    @classmethod
    def of(cls, root: Array, smoothing: float, label: str = "") -> Self:
        """The penalty with P = smoothing · root'root."""
        return cls(matrix=smoothing * root.T @ root, root=root, smoothing=smoothing, label=label)

    @property
    def unpenalized(self) -> int:
        """The number of directions that it leaves free."""
        return int(self.root.shape[1] - len(self.root))

    def root_in(self, size: int) -> Array:
        """The root, for a θ of this size."""
        return self.root @ np.eye(size)[self.entries]
