"""The observed information, with no matrix over all jumps.

Among the log-jumps the information is D − M, where D counts the events at each time and M, the information lost by not
seeing b, is smooth in time. A few Hessian-vector products therefore describe M as well as the results need.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.em.curvature import information_rows
from ltrc_pp.em.newton import evaluate
from ltrc_pp.em.objective import Likelihood
from ltrc_pp.em.rules import is_product, ladder
from ltrc_pp.em.subsample import LARGE
from ltrc_pp.em.threads import one_blas_thread

_SETTLED = 2e-4  # relative change in any variance
_MOST_PRODUCTS = 60


@dataclass(frozen=True)
class Information:
    """The inverse of the observed information, in the optimizer's coordinates.

    Given the parameters, the log-jumps have covariance S(I + V·diag(excess)·V')S, where S is diag(spread).
    """

    covariance: Array  # (p, p) of the scaled parameters
    response: Array  # (K, p) how the log-jumps move with them
    spread: Array  # (K,)
    basis: Array  # (K, r) V
    excess: Array  # (r,)

    def variance(self, by_parameter: Array, by_jump: Array) -> float:
        """The variance of a function with these derivatives in the scaled parameters and in the log-jumps."""
        along, own = by_parameter + by_jump @ self.response, by_jump * self.spread
        return float(along @ self.covariance @ along + own @ own + self.excess @ (own @ self.basis) ** 2)

    def draw(self, rng: np.random.Generator, x: Array) -> Array:
        """One x from the estimate's sampling distribution."""
        spectrum, vectors = np.linalg.eigh(self.covariance)
        # A direction that the data leave free, as a singular Σ has, must not be followed for ever.
        own = vectors @ (np.sqrt(np.clip(spectrum, 0, 4)) * rng.standard_normal(len(spectrum)))
        return x + np.append(own, self.response @ own + self.jump_noise(rng))

    def jump_noise(self, rng: np.random.Generator) -> Array:
        """One draw of how the log-jumps vary at given parameters."""
        # A jump of few events is far from log-normal; a gamma keeps its mean and variance right.
        events = np.where(self.spread > 0, self.spread, 1.0) ** -2
        gamma = np.log(np.maximum(rng.gamma(events, 1 / events), 1e-300))
        shared = self.basis @ (np.sqrt(np.maximum(self.excess, 0)) * rng.standard_normal(len(self.excess)))
        return gamma + self.spread * shared


def observed_information(objective: Likelihood, x: Array, scale: float, advance: Callable[[], None]) -> Information:
    """Invert the information at x. `scale` is the mean case weight, which the objective has divided out."""
    objective = _with_fewer_points(objective)
    size, deaths = objective.scaling.size, objective.deaths
    spread = np.where(deaths > 0, deaths, np.inf) ** -0.5
    with one_blas_thread():
        state = evaluate(objective, x)
        rows = information_rows(objective, state, advance)
        if not np.isfinite(rows).all():
            raise ArithmeticError("The likelihood cannot be differentiated at this fit, so it has no standard errors.")
        own, cross, gradient = (rows[:, :size] + rows[:, :size].T) / 2, (rows[:, size:] * spread).T, state.gradient

        def lost(direction: Array) -> Array:
            step = 1e-6 / np.abs(direction * spread).max()
            moved = objective(x + np.append(np.zeros(size), step * direction * spread))[1]
            advance()
            return direction - (gradient - moved)[size:] * spread / step

        basis, excess = _explore(lost, own, cross, np.sqrt(deaths))
    solved = cross + basis @ (excess[:, None] * (basis.T @ cross))
    covariance = _invert(own - cross.T @ solved)
    return Information(covariance / scale, -solved * spread[:, None], spread / np.sqrt(scale), basis, excess)


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivatives of a cheap function of the scaled parameters, for the delta method."""
    return np.transpose([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


def _with_fewer_points(objective: Likelihood) -> Likelihood:
    """Standard errors need less accuracy than estimates do, so past a hundred points a coarser rule serves.

    A large cohort only has that many because its standard errors are small, and does with fewer.
    """
    structure = objective.scaling.structure
    least = 100 if len(objective.case) < LARGE else 30 if is_product(structure) else 50
    coarser = [rule for rule in ladder(structure) if least < len(rule) < len(objective.rule)]
    return objective.with_rule(coarser[-1]) if coarser else objective


def _explore(lost: Callable[[Array], Array], own: Array, cross: Array, overall: Array) -> tuple[Array, Array]:
    """Find V and the excess, by applying M to whichever direction the answer still leans on most."""
    count = len(cross)
    tried, images = np.empty((count, 0)), np.empty((count, 0))
    basis, excess, previous, calm = tried, np.empty(0), None, 0
    # The level of Λ and of its first half stand in for what bands and predictions need.
    extras = np.column_stack([overall, overall * (np.arange(count) < count / 2)]) / max(np.linalg.norm(overall), 1e-300)
    targets = np.hstack([cross, extras])
    while tried.shape[1] < min(count, _MOST_PRODUCTS):
        solved = targets + basis @ (excess[:, None] * (basis.T @ targets))
        covariance = _invert(own - cross.T @ solved[:, :-2])
        variances = np.append(np.diag(covariance), np.sum(extras * solved[:, -2:], axis=0))
        calm = calm + 1 if previous is not None and np.abs(variances / previous - 1).max() < _SETTLED else 0
        leaning = np.hstack([solved[:, :-2] @ (covariance / np.sqrt(np.diag(covariance))), solved[:, -2:]])
        for _ in range(2):
            leaning -= tried @ (tried.T @ leaning)
        strength, mixes = np.linalg.eigh(leaning.T @ leaning)
        if calm >= 2 or strength[-1] < 1e-7:
            break
        direction, previous = leaning @ mixes[:, -1] / np.sqrt(strength[-1]), variances
        tried, images = np.column_stack([tried, direction]), np.column_stack([images, lost(direction)])
        basis, excess = _low_rank_inverse(tried, images)
    return basis, excess


def _low_rank_inverse(tried: Array, images: Array) -> tuple[Array, Array]:
    """(I − M)⁻¹ − I, for the symmetric M that has these images and is zero on all that they leave unknown."""
    inner = tried.T @ images
    outside = images - tried @ inner
    strength, mixes = np.linalg.eigh(outside.T @ outside)
    mixes, lengths = mixes[:, strength > 1e-12], np.sqrt(strength[strength > 1e-12])
    core = np.block([[(inner + inner.T) / 2, mixes * lengths], [(mixes * lengths).T, np.zeros((len(lengths),) * 2)]])
    spectrum, vectors = np.linalg.eigh(core)
    basis = tried @ vectors[: len(inner)] + outside @ (mixes / lengths @ vectors[len(inner) :])
    return basis, 1 / np.maximum(1 - spectrum, 1e-6) - 1


def _invert(information: Array) -> Array:
    """Invert, allowing for directions in which a singular Σ's factor turns without changing Σ."""
    spectrum, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.maximum(np.abs(spectrum), 1e-10) @ vectors.T
