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
from ltrc_pp.models.parameters.blocks import CORRELATION_PRIOR, sds_and_correlations
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import SPREAD, Correlation, StandardDeviation, ops_for

# The SD that a group's effect starts from, as a share of one that would matter.
_FIRST_SD = 0.3
# The floor of a correlation matrix's eigenvalues, so that it has a Cholesky factor.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class GroupSD(StandardDeviation):
    """An SD that few groups may leave near zero."""

    def limits(self, estimate: Array, reach: Array) -> Array:
        return SPREAD.limits(estimate, reach)


class TriangleBlock(Block):
    """The free entries of a lower-triangular factor, row by row. They are reported as SDs and correlations."""

    def __init__(self, triangle: Array, variables: Sequence[Variable]) -> None:
        self.triangle = triangle  # marks the free entries
        self.pairs = np.triu(triangle.T, 1)  # marks the correlations that are reported
        super().__init__(variables)

    @property
    def size(self) -> int:
        return int(self.triangle.sum())

    def factor(self, entries: Any) -> Any:
        """The lower-triangular matrix that its entries fill."""
        return group_factor(self.triangle, entries)

    def report(self, entries: Any) -> list[Any]:
        if not self.size:
            return [entries] * len(self.variables)
        return sds_and_correlations(self.factor(entries), self.pairs)

    def unreport(self, values: Any) -> Array:
        if not self.size:
            return np.empty(0)
        sds, correlations = values
        upper = np.eye(len(self.triangle))
        upper[self.pairs] = correlations
        spectrum, vectors = np.linalg.eigh(upper, UPLO="U")
        root = np.linalg.cholesky((vectors * np.maximum(spectrum, _LEAST_EIGENVALUE)) @ vectors.T)
        return (sds[:, None] * root)[self.triangle]

    def log_jacobian(self, entries: Tensor) -> Any:
        """As for Σ, a prior is taken as a density of the logarithms of the SDs."""
        if not self.size:
            return 0.0
        sds, _ = self.report(entries)
        return pt.log(sds).sum()


class GroupBlock(TriangleBlock):
    """A factor of the covariance of the effects that groups share."""

    part = "group_factor"

    def __init__(self, groups: GroupDesign) -> None:
        labels = tuple(effect.label for effect in groups.effects)
        correlated = np.argwhere(np.triu(groups.triangle.T, 1))
        pairs = tuple(f"{labels[first]}, {groups.effects[second].term}" for first, second in correlated)
        sd = Variable("group_sd", role="group_sd", dim="group_term", terms=labels, transform=GroupSD())
        correlation = Variable("group_corr", role="group_corr", dim="group_pair", terms=pairs, transform=Correlation())
        super().__init__(groups.triangle, [sd, correlation])

    def start(self, look: FirstLook) -> Array:
        return np.diag(_FIRST_SD * self._units(look))[self.triangle]

    def root(self, look: FirstLook) -> Array:
        rows, _ = self.triangle.nonzero()
        return np.diag(1 / self._units(look)[rows])

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("HalfNormal", {"sigma": self._units(look)}), CORRELATION_PRIOR]

    def _units(self, look: FirstLook) -> Array:
        """Each effect's SD that would alone give its marker its spread, or its log hazard a spread of 1."""
        if not self.size:
            return np.empty(0)
        may_correlate = self.triangle | self.triangle.T
        moments = np.where(may_correlate, look.group_moments, 0.0)
        return np.sqrt(np.diag(np.linalg.inv(moments)))


def group_factor(triangle: Array, entries: Any) -> Any:
    """The factor that some entries of θ fill. They may be a tensor, and a second axis of theirs stays last."""
    # A zero goes after the entries, for every place outside the triangle to read.
    zero = 0 * entries[:1] if entries.ndim == 2 else np.zeros(1)
    padded = ops_for(entries).concatenate([entries, zero])
    places = np.where(triangle.ravel(), np.cumsum(triangle) - 1, triangle.sum())
    subject_axis = tuple(entries.shape)[1:]
    return padded[places].reshape((*triangle.shape, *subject_axis))
