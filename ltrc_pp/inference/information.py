"""The observed information, with no matrix over all jumps.

Among the log-jumps the information is D − M, where D counts the events at each time and M, the information lost by not
seeing b, is smooth in time. A few Hessian-vector products therefore describe M as well as the results need.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent import subsample
from ltrc_pp.ascent.curvature import information_rows
from ltrc_pp.ascent.newton import evaluate
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.integration.rules import is_product, ladder
from ltrc_pp.parallel.threads import one_blas_thread

_SETTLED = 2e-4  # relative change in any variance
_MOST_PRODUCTS = 60
_TOLERANCE = 0.02  # relative change in any standard error
WIDEST = 4.0  # a variance of scaled parameters; beyond it the data leave a direction free, as under a singular Σ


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
    error: float = 0.0  # the share by which a standard error may be off, if it is more than the tolerance
    for_weights: Array | float = 0.0  # the part of the covariance that comes of estimating the splines' weights
    for_bias: Array | float = 0.0  # and the part that allows for what their penalties may have smoothed away

    @property
    def given_weights(self) -> "Information":
        """The inverse of the information itself, as if those weights were known."""
        return replace(self, covariance=self.covariance - self.for_weights, for_weights=0.0)

    @property
    def allowance(self) -> Array:
        """Both parts. The subjects' influences show neither."""
        return np.zeros_like(self.covariance) + self.for_weights + self.for_bias

    @property
    def caution(self) -> str:
        """What a user must be told of its accuracy, if anything."""
        if not self.error:
            return ""
        return (
            f"The standard errors did not settle with the finest integration that is tried, and may be off by "
            f"{self.error:.0%}. Check them with bootstrap()."
        )

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance, capped along directions that the data do not determine."""
        spectrum, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.clip(spectrum, 0, WIDEST))

    def with_jumps(self, move: Array) -> Array:
        """A move of the scaled parameters, and then that of the log-jumps which follows from it."""
        return np.append(move, self.response @ move)

    def weighted(self, scale: float) -> "Information":
        """That of `scale` times as many subjects."""
        return replace(self, covariance=self.covariance / scale, spread=self.spread / np.sqrt(scale))

    def solve(self, gradients: Array) -> Array:
        """The covariance of all of x, times a vector."""
        by_parameter, by_jump = np.split(gradients, [len(self.covariance)])
        result, own = self.with_jumps(self.covariance @ (by_parameter + by_jump @ self.response)), by_jump * self.spread
        result[len(by_parameter) :] += self.spread * (own + self.basis @ (self.excess * (own @ self.basis)))
        return result

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """The variance of each function with these derivatives in x."""
        return Variances.known(np.array([own @ self.solve(own) for own in gradients]))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        size = len(self.covariance)
        moves = (self.with_jumps(self.root @ rng.standard_normal(size)) for _ in range(count))
        return [x + move + np.pad(self.jump_noise(rng), (size, 0)) for move in moves]

    def jump_noise(self, rng: np.random.Generator) -> Array:
        """One draw of how the log-jumps vary at given parameters."""
        # A jump of few events is far from log-normal; a gamma keeps its mean and variance right.
        events = np.where(self.spread > 0, self.spread, 1.0) ** -2
        gamma = np.log(np.maximum(rng.gamma(events, 1 / events), 1e-300))
        shared = self.basis @ (np.sqrt(np.maximum(self.excess, 0)) * rng.standard_normal(len(self.excess)))
        return gamma + self.spread * shared


def observed_information(
    objective: LogLikelihood, x: Array, scale: float, advance: Callable[[], None], checked: bool = True
) -> Information:
    """Invert the information at x. `scale` is the mean case weight, which the objective has divided out.

    Where a subject's own data say much of b, as many events do of a frailty, the information is a small difference of
    two large integrals, and needs more points than the estimates do. If it is `checked`, it gets them.
    """
    with one_blas_thread():  # the fit's last steps may have left such a narrow posterior's points behind
        objective = adapted(_with_fewer_points(objective), x)
    found, change = _inverse(objective, x, advance), 0.0
    finer_rules = [rule for rule in ladder(objective.scaling.structure) if len(rule) > len(objective.rule) and checked]
    for finer in map(objective.with_rule, finer_rules):
        if (change := _change(found, objective, finer, x)) < _TOLERANCE:
            break
        objective, found = finer, _inverse(finer, x, advance)
    error = max(change, found.error) if not max(change, found.error) < _TOLERANCE else 0.0
    return replace(found.weighted(scale), error=error)


def _change(found: Information, objective: LogLikelihood, finer: LogLikelihood, x: Array) -> float:
    """The share by which finer points would change a standard error: that of the parameter which they change most.

    One product of a random direction with the change in the information picks the parameter, and another measures it.
    """
    rows = objective.scaling.gradients(x) @ found.root
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)

    def difference(direction: Array) -> Array:
        """The change in the information along a direction, where the information is the identity."""
        move = found.with_jumps(found.root @ direction)
        step = 1e-6 / np.abs(move).max(initial=1e-6)
        change = (gap - finer(x + step * move)[1] + objective(x + step * move)[1]) / step
        return (change[: len(found.root)] + change[len(found.root) :] @ found.response) @ found.root

    with one_blas_thread():
        gap = finer(x)[1] - objective(x)[1]
        changes = np.abs(rows @ difference(np.random.default_rng(0).choice([-1.0, 1.0], len(found.root)))) / 2
        if changes.max() < _TOLERANCE / 2:
            return float(changes.max())
        return float(np.abs(rows @ difference(worst := rows[changes.argmax()]) * (rows @ worst)).max() / 2)


def _inverse(objective: LogLikelihood, x: Array, advance: Callable[[], None]) -> Information:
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
            moved = objective.in_jumps(x + np.append(np.zeros(size), step * direction * spread))[1]
            advance()
            return direction - (gradient[size:] - moved) * spread / step

        basis, excess, error = _explore(lost, own, cross, np.sqrt(deaths))
    solved = cross + basis @ (excess[:, None] * (basis.T @ cross))
    covariance = _invert(own - cross.T @ solved)
    return Information(covariance, -solved * spread[:, None], spread, basis, excess, error)


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivatives of a cheap function of the scaled parameters, for the delta method."""
    columns = [(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    return np.transpose(columns) if columns else np.empty((len(function(x)), 0))


def _with_fewer_points(objective: LogLikelihood) -> LogLikelihood:
    """Standard errors need less accuracy than estimates do, so past a hundred points a coarser rule serves.

    A large cohort only has that many because its standard errors are small, and does with fewer.
    """
    structure = objective.scaling.structure
    least = 100 if len(objective.case) < subsample.LARGE else 30 if is_product(structure) else 50
    coarser = [rule for rule in ladder(structure) if least < len(rule) < len(objective.rule)]
    return objective.with_rule(coarser[-1]) if coarser else objective


def _explore(lost: Callable[[Array], Array], own: Array, cross: Array, overall: Array) -> tuple[Array, Array, float]:
    """Find V and the excess, by applying M in turn to the direction that the variances depend on most.

    If that does not settle, the third result is the share by which its second half moved a standard error.
    """
    count = len(cross)
    tried, images = np.empty((count, 0)), np.empty((count, 0))
    basis, excess, earlier, calm = tried, np.empty(0), list[Array](), 0
    # The level of Λ and of its first half stand in for what bands and predictions need.
    extras = np.column_stack([overall, overall * (np.arange(count) < count / 2)]) / max(np.linalg.norm(overall), 1e-300)
    targets = np.hstack([cross, extras])
    while tried.shape[1] < min(count, _MOST_PRODUCTS):
        solved = targets + basis @ (excess[:, None] * (basis.T @ targets))
        covariance = _invert(own - cross.T @ solved[:, :-2])
        variances = np.append(np.diag(covariance), np.sum(extras * solved[:, -2:], axis=0))
        calm = calm + 1 if earlier and np.abs(variances / earlier[-1] - 1).max() < _SETTLED else 0
        leaning = np.hstack([solved[:, :-2] @ (covariance / np.sqrt(np.diag(covariance))), solved[:, -2:]])
        for _ in range(2):
            leaning -= tried @ (tried.T @ leaning)
        strength, mixes = np.linalg.eigh(leaning.T @ leaning)
        if calm >= 2 or strength[-1] < 1e-7:
            return basis, excess, 0.0
        direction = leaning @ mixes[:, -1] / np.sqrt(strength[-1])
        earlier.append(variances)
        tried, images = np.column_stack([tried, direction]), np.column_stack([images, lost(direction)])
        basis, excess = _low_rank_inverse(tried, images)
    if count <= _MOST_PRODUCTS:
        return basis, excess, 0.0
    return basis, excess, float(np.abs(np.sqrt(earlier[-1] / earlier[(len(earlier) - 1) // 2]) - 1).max())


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
