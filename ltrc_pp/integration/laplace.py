"""The groups' effects u, integrated out by Laplace's method.

Write u = Fv, where F is the factor of their covariance and v is standard normal. With H for the information in u and
A = I + F'HF, the marginal log-likelihood is ℓ(x, u) − v'v/2 − log det A / 2 at the mode of v.

Like the points for b, the mode is placed once in a while and follows x in between: ℓ is expanded in u about one x, and
the mode at any other is that of the expansion. How H changes with x is kept to the first order, as a tilt. So at the
place of the expansion the value and the gradient are those of Laplace's approximation itself, except that the mode
follows a step baseline's jumps only in stretches. If the groups are many and small, the second order matters too, and
is kept as a bend.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import Array, expand
from ltrc_pp.design.groups import GroupDesign
from ltrc_pp.integration.arrowhead import Arrowhead
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.scaling import Scaling

_FURTHEST = 3.0  # the change in a stretch of log-jumps that the effects follow


class Added(NamedTuple):
    """What the groups add to the log-likelihood at given effects."""

    value: float
    by_scaled: Array
    by_log_jump: Array | float


@dataclass(frozen=True)
class Groups:
    """Effects that are held at given values, as they are at zero until a fit is near its maximum."""

    held: Array = field(default_factory=lambda: np.empty(0))

    is_integrated: ClassVar[bool] = False
    trusted_gain: ClassVar[float] = 0.5  # in the log-likelihood, within which a round of steps has ended near its start

    def theta(self, scaling: Scaling, x: Array, jumps: int) -> Array:
        """θ and then u. An x may have its own u, after so many log-jumps."""
        theta, given = scaling.theta(x), x[scaling.size + jumps :]
        return np.append(theta, given if len(given) else self._effects(scaling, theta, x[scaling.size :]))

    def added(self, scaling: Scaling, x: Array, theta: Array, by_effect: Array) -> Added:
        """Nothing depends on the groups' SDs here, so a spring keeps them where they start."""
        place, gradient = scaling.structure.places.group_factor, np.zeros(scaling.size)
        gradient[place] = -x[place]
        return Added(-float(x[place] @ x[place]) / 2, gradient, 0.0)

    def draw(self, scaling: Scaling, x: Array, rng: np.random.Generator) -> Array:
        """u, given the data and an x that has none."""
        return self.held

    def _effects(self, scaling: Scaling, theta: Array, log_jumps: Array) -> Array:
        return self.held


class Expansion(NamedTuple):
    """ℓ near one θ, log-jumps and u. A cell is the subjects who have all of their groups in common."""

    scaled: Array
    theta: Array
    log_jumps: Array  # (K,)
    effects: Array  # (U,)
    cells: Array  # (C, m) the places of each cell's effects
    copies: Array  # (U,) how many times each group counts; the next three are for one of those
    score: Array  # (U,)
    information: Array  # (C, m, m)
    cross: Array  # (U, θ + S) the information between u and θ, and the common factor on each stretch of jumps
    stretch: Array  # (K,) that each jump is in
    share: Array  # (K,) of its stretch's events
    tilt: Array  # (θ + U + K,) the gradient of −log det A / 2 through H


class Bend(NamedTuple):
    """The information that the tilt lacks, as it was at some scaled parameters."""

    scaled: Array
    information: Array  # (p, p)


class _Mode(NamedTuple):
    factor: Array  # (m, m) F for one group
    spread: sparse.csr_array  # (U, U) F
    matrix: Arrowhead  # A


@dataclass(frozen=True, kw_only=True)
class Laplace(Groups):
    """Effects that follow x."""

    design: GroupDesign
    at: Expansion
    bend: Bend | None = None

    is_integrated = True
    trusted_gain = 0.002

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_latest"}

    def added(self, scaling: Scaling, x: Array, theta: Array, by_effect: Array) -> Added:
        """The prior's part and the determinant's, with all that the mode's moves add to the gradient."""
        at, size, place = self.at, scaling.structure.size, scaling.structure.places.group_factor
        scaled, log_jumps = np.split(x, [scaling.size])
        (factor, spread, matrix), (pull, shares) = self._mode(scaling, theta), self._pull(theta[:size], log_jumps)
        standardized, effects = matrix.solve(spread.T @ pull), theta[size:]
        tilt_theta, tilt_effects, tilt_jumps = np.split(at.tilt, [size, size + len(effects)])
        score = (by_effect + tilt_effects) / np.maximum(at.copies, 1e-300)
        adjoint = matrix.solve(spread.T @ score - standardized)
        by_theta, by_stretch = np.split(-(at.copies * (spread @ adjoint)) @ at.cross, [size])
        rows, columns, entries = self._pattern
        products = (score - self._times(spread @ adjoint))[rows] * standardized[columns]
        products += (pull - self._times(effects))[rows] * adjoint[columns]
        by_volume = np.tensordot(at.copies[at.cells[:, 0]], at.information @ factor @ matrix.by_cell, 1)
        by_theta[place] += np.bincount(entries, at.copies[rows] * products) - by_volume[self.design.triangle]
        moves = np.concatenate([theta - np.append(at.theta, at.effects), self._changes(log_jumps)])
        value = at.tilt @ moves - at.copies @ (standardized**2 / 2 + matrix.log_pivots)
        bent = np.zeros(len(scaled)) if self.bend is None else self.bend.information @ (scaled - at.scaled)
        by_scaled, by_log_jump = (by_theta + tilt_theta) @ scaling.matrix - bent, by_stretch[at.stretch] * shares
        return Added(float(value - bent @ (scaled - at.scaled) / 2), by_scaled, by_log_jump + tilt_jumps)

    def df(self, scaling: Scaling, theta: Array) -> float:
        """The effective number of coefficients in u."""
        return float(np.sum(self.at.information * self.by_cell(scaling, theta)))

    def own_terms(self, scaling: Scaling, x: Array) -> Array:
        """Each entry of u's share of what is added, with ℓ's own change as the mode moves. Its x has no u."""
        theta = scaling.theta(x)
        _, spread, matrix = self._mode(scaling, theta)
        standardized = matrix.solve(spread.T @ self._pull(theta, x[scaling.size :])[0])
        by_effect = self.at.copies * self.at.score + self.at.tilt[len(theta) :][: self.design.size]
        return by_effect * (spread @ standardized) - self.at.copies * (standardized**2 / 2 + matrix.log_pivots)

    def by_cell(self, scaling: Scaling, theta: Array) -> Array:
        """The covariance of each cell's effects, given the data and the parameters: (C, m, m)."""
        factor, _, matrix = self._mode(scaling, theta)
        return factor @ matrix.by_cell @ factor.T

    def variances(self, scaling: Scaling, theta: Array) -> Array:
        """Its diagonal, for each entry of u."""
        variances = np.empty(self.design.size)
        variances[self.at.cells] = np.einsum("cii->ci", self.by_cell(scaling, theta))
        return variances

    def covariance_times(self, scaling: Scaling, theta: Array, sides: Array) -> Array:
        """The whole of that covariance times a vector or a matrix."""
        _, spread, matrix = self._mode(scaling, theta)
        return spread @ matrix.solve(spread.T @ sides)

    def draw(self, scaling: Scaling, x: Array, rng: np.random.Generator) -> Array:
        """From the normal approximation."""
        _, spread, matrix = self._mode(scaling, theta := scaling.theta(x))
        return self._effects(scaling, theta, x[scaling.size :]) + spread @ matrix.draw(rng)

    def copied(self, factors: Array) -> "Laplace":
        """With each group counted so many times as often, but for the tilt in θ and the jumps."""
        tilt = self.at.tilt.copy()
        tilt[len(self.at.theta) :][: len(factors)] *= factors
        return replace(self, at=self.at._replace(copies=self.at.copies * factors, tilt=tilt))

    def _effects(self, scaling: Scaling, theta: Array, log_jumps: Array) -> Array:
        return self.covariance_times(scaling, theta, self._pull(theta, log_jumps)[0])

    def _changes(self, log_jumps: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(self.at.share > 0, log_jumps - self.at.log_jumps, 0.0)

    def _pull(self, theta: Array, log_jumps: Array) -> tuple[Array, Array]:
        """The expansion's gradient at u = 0, and the derivative of each stretch's log-factor in its log-jumps."""
        at, count = self.at, self.at.cross.shape[1] - len(theta)
        grown = at.share * np.exp(np.minimum(self._changes(log_jumps), 100))
        totals = np.maximum(np.bincount(at.stretch, grown, count), 1e-300)
        moves = np.append(theta - at.theta, np.clip(np.log(totals), -_FURTHEST, _FURTHEST))
        return self._at_zero - at.cross @ moves, grown / totals[at.stretch]

    @cached_property
    def _at_zero(self) -> Array:
        return self.at.score + self._times(self.at.effects)

    def _times(self, effects: Array) -> Array:
        """H times a vector."""
        products = self.at.information @ effects[self.at.cells][:, :, None]
        return np.bincount(self.at.cells.ravel(), products.ravel(), len(effects))

    def _mode(self, scaling: Scaling, theta: Array) -> _Mode:
        entries, latest = theta[scaling.structure.places.group_factor], vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], entries):
            design, (rows, columns, which) = self.design, self._pattern
            factor = group_factor(design.triangle, entries)
            spread = sparse.csr_array((entries[which], (rows, columns)), (design.size,) * 2)
            leading = design.starts[design.is_leading] + np.arange(design.counts[design.is_leading][0])[:, None]
            blocks = factor.T @ self.at.information @ factor
            matrix = Arrowhead(design.size, self.at.cells, blocks, leading, design.is_leading)
            vars(self)["_latest"] = latest = entries.copy(), _Mode(factor, spread, matrix)
        return latest[1]  # type: ignore[no-any-return]

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """The rows and columns of F's entries, and the entry of θ's block that each one is."""
        rows, columns = np.nonzero(self.design.triangle)
        which, group = expand(self.design.counts[rows])
        return self.design.starts[rows][which] + group, self.design.starts[columns][which] + group, which
