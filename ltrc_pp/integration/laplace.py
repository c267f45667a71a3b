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

from ltrc_pp.arrays import TINY, Array, expand
from ltrc_pp.design.cells import Cells
from ltrc_pp.design.groups import GroupDesign
from ltrc_pp.integration.arrowhead import Arrowhead
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.scaling import Scaling

_FURTHEST = 3.0  # the largest change in a stretch of log-jumps that the effects follow
_LARGEST_EXPONENT = 100  # a log-jump's change is cut off here, so that its exponential is finite


class Added(NamedTuple):
    """What the groups add to the log-likelihood at given effects, and to its gradient."""

    value: float
    by_scaled: Array
    by_log_jump: Array | float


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
    """The second derivatives of log det A / 2 that come through H; see "Effects of groups" in methods.md."""

    scaled: Array  # the parameters at which they were measured
    information: Array  # (p, p)


class EffectLikelihoods(NamedTuple):
    """ℓ in each entry of u with the others held, as the quadratic score·u − information·u²/2."""

    information: Array  # (U,)
    score: Array  # (U,) at u = 0


@dataclass(frozen=True)
class Groups:
    """Effects that are held at given values, as they are at zero until a fit is near its maximum."""

    held: Array = field(default_factory=lambda: np.empty(0))

    is_integrated: ClassVar[bool] = False
    trusted_gain: ClassVar[float] = 0.5  # in the log-likelihood, within which a round of steps has ended near its start

    @property
    def expansion(self) -> Expansion | None:
        """The expansion of ℓ that the effects follow, which is all that a file needs of them. Held ones have none."""
        return None

    def as_laplace(self, design: GroupDesign) -> "Laplace":
        """The approximation to the effects' posterior, for an answer that needs it. Held effects refuse."""
        if design.effects:
            raise ValueError("This fit stopped before it came to the groups' effects. Continue with start=fit.")
        raise ValueError("The model has no effects that groups share. Write one as (1 | site).")

    def theta(self, scaling: Scaling, x: Array, jumps: int) -> Array:
        """θ and then u. An x may carry a u, after so many log-jumps."""
        theta = scaling.theta(x)
        effects = x[scaling.size + jumps :]
        if not len(effects):
            effects = self._effects(scaling, theta, x[scaling.size :])
        return np.append(theta, effects)

    def added(self, scaling: Scaling, x: Array, theta: Array, by_effect: Array) -> Added:
        """Nothing depends on the groups' SDs here, so a quadratic penalty keeps them where they start."""
        place = scaling.structure.places.group_factor
        gradient = np.zeros(scaling.size)
        gradient[place] = -x[place]
        return Added(value=-float(x[place] @ x[place]) / 2, by_scaled=gradient, by_log_jump=0.0)

    def by_cell(self, scaling: Scaling, theta: Array) -> Array | None:
        """The covariance of each cell's effects, given the data and the parameters: (C, m, m). Held ones have none."""
        return None

    def effect_likelihoods(self) -> EffectLikelihoods | None:
        """What the data say of each effect by itself, if that has been measured."""
        return None

    def bend_near(self, scaled: Array, within: float) -> Bend | None:
        """Any bend that was measured with every scaled parameter within some distance of these."""
        return None

    def draw(self, scaling: Scaling, x: Array, rng: np.random.Generator) -> Array:
        """u, given the data and an x that has none."""
        return self.held

    def recounted(self, cells: Cells | None, counts: Array) -> tuple["Groups", Cells | None]:
        """The effects and their cells, once each subject counts so many times as often. A group has one count."""
        return self, cells

    def _effects(self, scaling: Scaling, theta: Array, log_jumps: Array) -> Array:
        return self.held


class _Factored(NamedTuple):
    """The matrices that depend on θ through F alone."""

    factor: Array  # (m, m) F for one group
    spread: sparse.csr_array  # (U, U) F
    precision: Arrowhead  # A, the posterior precision of v


class _FactorEntries(NamedTuple):
    """Where the entries of the whole F are, and what they are."""

    rows: Array
    columns: Array
    parameters: Array  # each entry's place in θ's block for F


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

    @property
    def expansion(self) -> Expansion:
        return self.at

    def as_laplace(self, design: GroupDesign) -> "Laplace":
        return self

    def added(self, scaling: Scaling, x: Array, theta: Array, by_effect: Array) -> Added:
        """−v'v/2 − log det A / 2, and its gradient with all that the mode's moves add to that of ℓ.

        `by_effect` is ℓ's gradient in u. The mode solves Av = F'g, where g is the expansion's score at u = 0, so one
        more solution with A, the adjoint, carries a gradient in v over to every parameter.
        """
        at = self.at
        size = scaling.structure.size
        scaled, log_jumps = np.split(x, [scaling.size])
        effects = theta[size:]
        tilt_theta, tilt_effects, tilt_jumps = np.split(at.tilt, [size, size + len(effects)])

        factor, spread, precision = self._factored(scaling, theta)
        score_at_zero, jump_shares = self._score_at_zero(theta[:size], log_jumps)
        standardized = precision.solve(spread.T @ score_at_zero)
        score = (by_effect + tilt_effects) / np.maximum(at.copies, TINY)
        adjoint = precision.solve(spread.T @ score - standardized)
        adjoint_effects = spread @ adjoint

        # θ and the jumps move the mode through g.
        by_theta, by_stretch = np.split(-(at.copies * adjoint_effects) @ at.cross, [size])

        # F moves the mode too, and is in log det A.
        rows, columns, parameters = self._factor_entries
        by_entry = (score - self._information_times(adjoint_effects))[rows] * standardized[columns]
        by_entry += (score_at_zero - self._information_times(effects))[rows] * adjoint[columns]
        through_mode = np.bincount(parameters, at.copies[rows] * by_entry)
        cell_copies = at.copies[at.cells[:, 0]]
        through_determinant = np.tensordot(cell_copies, at.information @ factor @ precision.by_cell, axes=1)
        by_theta[scaling.structure.places.group_factor] += through_mode - through_determinant[self.design.triangle]

        # All of them change H, which the tilt and the bend allow for.
        moves = np.concatenate([theta - np.append(at.theta, at.effects), self._log_jump_changes(log_jumps)])
        value = at.tilt @ moves - at.copies @ (standardized**2 / 2 + precision.log_pivots)
        scaled_move = scaled - at.scaled
        bent = np.zeros(len(scaled)) if self.bend is None else self.bend.information @ scaled_move
        return Added(
            value=float(value - bent @ scaled_move / 2),
            by_scaled=(by_theta + tilt_theta) @ scaling.matrix - bent,
            by_log_jump=by_stretch[at.stretch] * jump_shares + tilt_jumps,
        )

    def added_by_effect(self, scaling: Scaling, x: Array) -> Array:
        """Each entry of u's share of what is added, with ℓ's change as the mode moves. Its x has no u."""
        at = self.at
        theta = scaling.theta(x)
        _, spread, precision = self._factored(scaling, theta)
        score_at_zero, _ = self._score_at_zero(theta, x[scaling.size :])
        standardized = precision.solve(spread.T @ score_at_zero)
        by_effect = at.copies * at.score + at.tilt[len(theta) :][: self.design.size]
        return by_effect * (spread @ standardized) - at.copies * (standardized**2 / 2 + precision.log_pivots)

    def df(self, scaling: Scaling, theta: Array) -> float:
        """The effective number of coefficients in u: the trace of H times their covariance."""
        return float(np.sum(self.at.information * self.by_cell(scaling, theta)))

    def by_cell(self, scaling: Scaling, theta: Array) -> Array:
        factor, _, precision = self._factored(scaling, theta)
        return factor @ precision.by_cell @ factor.T

    def variances(self, scaling: Scaling, theta: Array) -> Array:
        """The variance of each entry of u, given the data and the parameters."""
        variances = np.empty(self.design.size)
        variances[self.at.cells] = np.einsum("cii->ci", self.by_cell(scaling, theta))
        return variances

    def covariance_times(self, scaling: Scaling, theta: Array, sides: Array) -> Array:
        """FA⁻¹F', the covariance of u given the data and the parameters, times a vector or a matrix."""
        _, spread, precision = self._factored(scaling, theta)
        return spread @ precision.solve(spread.T @ sides)

    def effect_likelihoods(self) -> EffectLikelihoods:
        at = self.at
        diagonals = np.einsum("cii->ci", at.information)
        information = np.bincount(at.cells.ravel(), diagonals.ravel())
        return EffectLikelihoods(information, score=at.score + information * at.effects)

    def bend_near(self, scaled: Array, within: float) -> Bend | None:
        if self.bend is None or np.abs(scaled - self.bend.scaled).max() > within:
            return None
        return self.bend

    def draw(self, scaling: Scaling, x: Array, rng: np.random.Generator) -> Array:
        """From the normal approximation."""
        theta = scaling.theta(x)
        _, spread, precision = self._factored(scaling, theta)
        return self._effects(scaling, theta, x[scaling.size :]) + spread @ precision.draw(rng)

    def recounted(self, cells: Cells | None, counts: Array) -> tuple[Groups, Cells | None]:
        if cells is None:
            return self, cells
        groups = self.copied(cells.by_group(counts))
        return groups, replace(cells, copies=groups.at.copies)

    def copied(self, factors: Array) -> "Laplace":
        """With each group counted so many times as often. The tilt in θ and in the jumps stays as it is."""
        first_effect = len(self.at.theta)
        tilt = self.at.tilt.copy()
        tilt[first_effect : first_effect + len(factors)] *= factors
        return replace(self, at=self.at._replace(copies=self.at.copies * factors, tilt=tilt))

    def _effects(self, scaling: Scaling, theta: Array, log_jumps: Array) -> Array:
        """The mode of u."""
        score_at_zero, _ = self._score_at_zero(theta, log_jumps)
        return self.covariance_times(scaling, theta, score_at_zero)

    def _log_jump_changes(self, log_jumps: Array) -> Array:
        """How far each log-jump is from the expansion's. One without events counts as unchanged."""
        with np.errstate(invalid="ignore"):
            return np.where(self.at.share > 0, log_jumps - self.at.log_jumps, 0.0)

    def _score_at_zero(self, theta: Array, log_jumps: Array) -> tuple[Array, Array]:
        """The expansion's gradient in u at u = 0, and the derivative of each stretch's log-factor in its log-jumps."""
        at = self.at
        stretch_count = at.cross.shape[1] - len(theta)
        grown = at.share * np.exp(np.minimum(self._log_jump_changes(log_jumps), _LARGEST_EXPONENT))
        stretch_factors = np.maximum(np.bincount(at.stretch, grown, minlength=stretch_count), TINY)
        log_factors = np.clip(np.log(stretch_factors), -_FURTHEST, _FURTHEST)
        moves = np.append(theta - at.theta, log_factors)
        return self._unmoved_score_at_zero - at.cross @ moves, grown / stretch_factors[at.stretch]

    @cached_property
    def _unmoved_score_at_zero(self) -> Array:
        """That gradient at the expansion's θ and jumps."""
        return self.at.score + self._information_times(self.at.effects)

    def _information_times(self, effects: Array) -> Array:
        """H times a vector."""
        products = self.at.information @ effects[self.at.cells][:, :, None]
        return np.bincount(self.at.cells.ravel(), products.ravel(), minlength=len(effects))

    def _factored(self, scaling: Scaling, theta: Array) -> _Factored:
        """F and A at some θ. The latest are kept, since several calls in a row ask for the same."""
        entries = theta[scaling.structure.places.group_factor]
        latest: tuple[Array, _Factored] | None = vars(self).get("_latest")
        if latest is not None:
            latest_entries, factored = latest
            if np.array_equal(latest_entries, entries):
                return factored
        factored = self._factorize(entries)
        vars(self)["_latest"] = (entries.copy(), factored)
        return factored

    def _factorize(self, entries: Array) -> _Factored:
        design = self.design
        rows, columns, parameters = self._factor_entries
        factor = group_factor(design.triangle, entries)
        spread = sparse.csr_array((entries[parameters], (rows, columns)), shape=(design.size, design.size))
        leading_groups = np.arange(design.counts[design.is_leading][0])
        precision = Arrowhead(
            size=design.size,
            cells=self.at.cells,
            blocks=factor.T @ self.at.information @ factor,
            leading=design.starts[design.is_leading] + leading_groups[:, None],
            is_leading=design.is_leading,
        )
        return _Factored(factor, spread, precision)

    @cached_property
    def _factor_entries(self) -> _FactorEntries:
        design = self.design
        rows, columns = np.nonzero(design.triangle)
        parameters, group = expand(design.counts[rows])
        return _FactorEntries(
            rows=design.starts[rows][parameters] + group,
            columns=design.starts[columns][parameters] + group,
            parameters=parameters,
        )
