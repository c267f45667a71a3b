"""The posterior density that importance sampling weights by: under the fit's own points, or roughly under fewer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import ladder
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.scaling import Scaling

# The least and the most of the fit's points that a rough rule has, as shares. With fewer, most weights would have to be
# computed again, and more would save too little.
_LEAST_SHARE_OF_POINTS = 0.25
_MOST_SHARE_OF_POINTS = 0.5


@dataclass(frozen=True)
class PosteriorDensity:
    """The posterior of the scaled parameters and the log-jumps."""

    objective: Objective  # the log-likelihood and the log-prior, per unit of case weight
    mode: Array  # the x at which that is highest
    mean_weight: float
    tilt: Array  # is added to the objective's gradient
    kept: dict[bytes, Array] | None = None  # by x, the subjects' log-likelihoods, if those will be wanted again

    def __call__(self, x: Array) -> float:
        """Its logarithm, up to a constant."""
        factors = _covariance_factors(self.objective.scaling, x)
        is_mirror_image = (_pivots(factors) * self._pivots_at_mode <= 0).any()
        if is_mirror_image:  # of another x that has the same Σ
            return -np.inf
        per_unit_weight = self._value(x) + self.tilt @ (x - self.mode)
        density = per_unit_weight * self.mean_weight + _log_volume(factors)
        return density if np.isfinite(density) else -np.inf

    def by_subject(self, x: Array) -> Array:
        """Each subject's unweighted log-likelihood."""
        if self.kept is not None and x.tobytes() in self.kept:
            return self.kept[x.tobytes()]
        return self.objective.by_subject(x)

    def _value(self, x: Array) -> float:
        if self.kept is None:
            return self.objective.value(x)
        by_subject = self.kept[x.tobytes()] = self.objective.by_subject(x)
        return float(self.objective.case @ by_subject + self.objective.beyond_subjects(x))

    def log_volume(self, x: Array) -> float:
        """The part of it that comes of the change of variables, and is not in the objective."""
        return _log_volume(_covariance_factors(self.objective.scaling, x))

    def gradient_in_jumps(self, x: Array) -> Array:
        """Its gradient in the log-jumps, per unit of case weight."""
        return self.objective.in_jumps(x)[1] + self.tilt[self.objective.scaling.size :]

    def roughened(self) -> "PosteriorDensity":
        """The density under a rule with fewer points, tilted to have the same gradient at the mode.

        Returns
        -------
        PosteriorDensity
            That, or this very density if there is no such rule.
        """
        points = len(self.objective.rule)
        for rule in ladder(self.objective.scaling.structure):
            if not _LEAST_SHARE_OF_POINTS * points <= len(rule) <= _MOST_SHARE_OF_POINTS * points:
                continue
            rough = self.objective.with_rule(rule)
            value, gradient = rough(self.mode)
            if np.isfinite(value):
                return replace(self, objective=rough, tilt=self.tilt + self.objective(self.mode)[1] - gradient)
        return self

    @cached_property
    def _pivots_at_mode(self) -> Array:
        return _pivots(_covariance_factors(self.objective.scaling, self.mode))


class _CovarianceFactor(NamedTuple):
    """How x gives one covariance: Σ, or that of the groups' effects, the latent classes, the parts or a process."""

    correlated: Array  # marks the effects that may correlate
    triangle: Array  # the lower-triangular matrix that entries of x fill
    factor: Array  # the factor of the covariance that this gives


def _covariance_factors(scaling: Scaling, x: Array) -> list[_CovarianceFactor]:
    structure = scaling.structure
    parts = structure.unpack(scaling.theta(x))
    blocks = structure.table.by_part(structure.table.blocks)
    triangle = group_factor(np.tril(structure.correlated), x[len(scaling.sizes) : scaling.size])
    factors = [_CovarianceFactor(structure.correlated, triangle, parts.factor)]
    others = [(blocks.group_factor, parts.group_factor), (blocks.class_factor, parts.class_factor)]
    for block, entries in [*others, *zip(blocks.within, parts.within)]:
        triangle = block.factor(entries)
        factors.append(_CovarianceFactor(block.triangle | block.triangle.T, triangle, factor=triangle))
    return factors


def _pivots(factors: list[_CovarianceFactor]) -> Array:
    """The diagonals of the covariances' triangles, whose signs do not change the covariances."""
    return np.concatenate([np.diag(covariance.triangle) for covariance in factors])


def _log_volume(factors: list[_CovarianceFactor]) -> float:
    """The log-Jacobian from the scaled parameters to the log SDs and correlations that `LogPrior` is a density of.

    For a block of q effects it is Σ (q − k + 1)·log|pivot k| − (q + 1)·Σ log sd, up to a constant.
    """
    total = 0.0
    for correlated, triangle, factor in factors:
        rest_of_block = np.triu(correlated).sum(axis=1)
        block_size = correlated.sum(axis=1)
        log_pivots = np.log(np.abs(np.diag(triangle)))
        log_sds = np.log(np.linalg.norm(factor, axis=1))
        total += rest_of_block @ log_pivots - (block_size + 1) @ log_sds
    return float(total)
