"""The block of θ for the spread of the effects that groups share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.groups import GroupDesign
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.base import Block, FirstLook, Variable
from ltrc_pp.models.parameters.blocks import sds_and_correlations
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Correlation, StandardDeviation, ops_for

_FIRST = 0.3  # an SD, as a share of one that would matter


@dataclass(frozen=True)
class GroupSD(StandardDeviation):
    """An SD that few groups may leave near zero."""

    def limits(self, estimate: Array, reach: Array) -> Array:
        """On the log scale far from zero, and near zero on the SD's own, where the likelihood is quadratic in it."""
        scale = np.abs(reach)
        return np.maximum(scale * np.sinh(np.arcsinh(estimate / scale) + reach / np.hypot(estimate, scale)), 0)


class TriangleBlock(Block):
    """The free entries of a lower-triangular factor, row by row. They are reported as SDs and correlations."""

    def __init__(self, triangle: Array, variables: Sequence[Variable]) -> None:
        self.triangle, self.pairs = triangle, np.triu(triangle.T, 1)
        super().__init__(variables)

    @property
    def size(self) -> int:
        return int(self.triangle.sum())

    def report(self, entries: Any) -> list[Any]:
        if not self.size:
            return [entries] * len(self.variables)
        return sds_and_correlations(group_factor(self.triangle, entries), self.pairs)

    def unreport(self, values: Any) -> Array:
        if not self.size:
            return np.empty(0)
        correlation = np.eye(len(self.triangle))
        correlation[self.pairs] = values[1]
        spectrum, vectors = np.linalg.eigh(correlation, UPLO="U")
        root = np.linalg.cholesky(vectors * np.maximum(spectrum, 1e-12) @ vectors.T)
        return (values[0][:, None] * root)[self.triangle]

    def log_jacobian(self, entries: Tensor) -> Any:
        """As for Σ."""
        return pt.log(self.report(entries)[0]).sum() if self.size else 0.0


class GroupBlock(TriangleBlock):
    """A factor of the covariance of the effects that groups share."""

    part = "group_factor"

    def __init__(self, groups: GroupDesign) -> None:
        labels, marked = tuple(each.label for each in groups.effects), np.argwhere(np.triu(groups.triangle.T, 1))
        pairs = tuple(f"{labels[row]}, {groups.effects[column].term}" for row, column in marked)
        sd = Variable("group_sd", "group_sd", "group_term", labels, transform=GroupSD())
        correlation = Variable("group_corr", "group_corr", "group_pair", pairs, transform=Correlation())
        super().__init__(groups.triangle, [sd, correlation])

    def start(self, look: FirstLook) -> Array:
        return np.diag(_FIRST * self._units(look))[self.triangle]

    def root(self, look: FirstLook) -> Array:
        return np.diag(1 / self._units(look)[self.triangle.nonzero()[0]])

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("HalfNormal", {"sigma": self._units(look)}), Prior("LKJ", {"eta": 1.5})]

    def _units(self, look: FirstLook) -> Array:
        """Each effect's SD that would alone give its marker its spread, or its log hazard a spread of 1."""
        return (
            np.sqrt(np.diag(np.linalg.inv(look.group_moments * (self.triangle | self.triangle.T))))
            if self.size
            else np.empty(0)
        )


def group_factor(triangle: Array, entries: Any) -> Any:
    """The factor that some entries of θ fill. They may be a tensor, and a second axis of theirs stays last."""
    padded = ops_for(entries).concatenate([entries, 0 * entries[:1] if entries.ndim == 2 else np.zeros(1)])
    places = np.where(triangle.ravel(), np.cumsum(triangle) - 1, triangle.sum())
    return padded[places].reshape((*triangle.shape, *tuple(entries.shape)[1:]))
