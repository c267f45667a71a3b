"""The observed information, with no matrix over all jumps.

Among the log-jumps the information is D − M, where D counts the events at each time and M, the information lost by not
seeing b, is smooth in time. A few Hessian-vector products therefore describe M as well as the results need. They are
taken with each log-jump divided by its `spread`, D^−1/2, so that D is the identity.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.ascent.information_rows import information_rows
from ltrc_pp.ascent.newton import GRADIENT_STEP, Iterate, evaluate
from ltrc_pp.design.rows import LADDER
from ltrc_pp.differences import central_jacobian, forward_difference
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.integration.rules import is_product, ladder
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.maximization.refinement import refine_until_accurate
from ltrc_pp.parallel.threads import one_blas_thread

# A variance of scaled parameters, beyond which the data leave a direction free, as under a singular Σ.
WIDEST = 4.0
# The share by which a standard error may be off without a warning.
_TOLERANCE = 0.02
# The least information that any direction is given before inverting.
_LEAST_INFORMATION = 1e-10
# The step for the delta method, in scaled units.
_DELTA_METHOD_STEP = 1e-6

# A coarser rule than the fit's serves if it has more points than these: as a rule, and in a large cohort.
_ENOUGH_POINTS = 100
_ENOUGH_PRODUCT_POINTS_IF_LARGE = 30
_ENOUGH_SOBOL_POINTS_IF_LARGE = 50

# Fewer steps serve if they would move no estimate by more than this, in scaled units.
_SLIGHT_MOVE = 0.005

# The most products with M that are taken.
_MOST_PRODUCTS = 60
# They end sooner once so many in a row have each changed every variance by less than this share.
_CALM_PRODUCTS = 2
_SETTLED_VARIANCE = 2e-4
# Or once no untried direction has this much bearing on the variances, as a squared length.
_LEAST_BEARING = 1e-7
# A part of the products that lies outside the tried directions is dropped below this squared length.
_LEAST_SQUARED_LENGTH = 1e-12
# The least share of the information in the jumps that M may leave along any direction.
_LEAST_SHARE_KEPT = 1e-6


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
        """The sum of `for_weights` and `for_bias`. The subjects' influences show neither."""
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
        variances, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.clip(variances, 0, WIDEST))

    def with_jumps(self, move: Array) -> Array:
        """A move of the scaled parameters, and then that of the log-jumps which follows from it."""
        return np.append(move, self.response @ move)

    def profile_gradient(self, gradient: Array) -> Array:
        """From a function's derivatives in x, those in the scaled parameters when the log-jumps follow them."""
        by_parameter, by_jump = np.split(gradient, [len(self.covariance)])
        return by_parameter + by_jump @ self.response

    def weighted(self, scale: float) -> "Information":
        """That of `scale` times as many subjects."""
        return replace(self, covariance=self.covariance / scale, spread=self.spread / np.sqrt(scale))

    def solve(self, gradients: Array) -> Array:
        """The covariance of all of x, times a vector."""
        size = len(self.covariance)
        product = self.with_jumps(self.covariance @ self.profile_gradient(gradients))
        whitened = gradients[size:] * self.spread
        product[size:] += self.spread * (whitened + self.basis @ (self.excess * (whitened @ self.basis)))
        return product

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """The variance of each function with these derivatives in x."""
        return Variances.known(np.array([gradient @ self.solve(gradient) for gradient in gradients]))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        size = len(self.covariance)
        draws = []
        for _ in range(count):
            move = self.with_jumps(self.root @ rng.standard_normal(size))
            draws.append(x + move + np.pad(self.jump_noise(rng), (size, 0)))
        return draws

    def jump_noise(self, rng: np.random.Generator) -> Array:
        """One draw of how the log-jumps vary at given parameters."""
        # A jump of few events is far from log-normal; a gamma keeps its mean and variance right.
        events = np.where(self.spread > 0, self.spread, 1.0) ** -2
        separate = np.log(np.maximum(rng.gamma(events, 1 / events), TINY))
        shared = self.basis @ (np.sqrt(np.maximum(self.excess, 0)) * rng.standard_normal(len(self.excess)))
        return separate + self.spread * shared


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivatives of a cheap function of the scaled parameters, for the delta method."""
    return central_jacobian(function, x, step=_DELTA_METHOD_STEP)


class _InformationUnderRule(NamedTuple):
    likelihood: LogLikelihood
    state: Iterate
    information: Information


def observed_information(
    likelihood: LogLikelihood, x: Array, scale: float, advance: Callable[[], None], checked: bool = True
) -> Information:
    """Invert the information at x. `scale` is the mean case weight, which the likelihood has divided out.

    Where a subject's own data say much of b, as many events do of a frailty, the information is a small difference of
    two large integrals, and needs more points than the estimates do. If it is `checked`, it gets them.
    """
    with one_blas_thread():  # the fit's last steps may have left such a narrow posterior's points behind
        likelihood = adapted(_with_fewer_points(likelihood), x)
    rules = ladder(likelihood.scaling.structure) if checked else ()
    finer_likelihoods = (likelihood.with_rule(rule) for rule in rules if len(rule) > len(likelihood.rule))

    def measured(under: LogLikelihood) -> _InformationUnderRule:
        with one_blas_thread():
            state = evaluate(under, x)
        return _InformationUnderRule(under, state, _inverse(under, state, advance))

    accepted, error_of_rule = refine_until_accurate(
        measured(likelihood),
        finer_likelihoods,
        error_against=_change_in_errors,
        adopt=lambda current, finer: measured(finer),
        tolerance=_TOLERANCE,
    )
    error = max(error_of_rule, accepted.information.error)
    return replace(accepted.information.weighted(scale), error=0.0 if error < _TOLERANCE else error)


def with_fewer_steps(maximum: Maximum) -> LogLikelihood:
    """A fit's likelihood, with the fewest steps between examinations that are good enough for its standard errors.

    A large cohort has more only because those errors are small. Each doubling of the steps doubles their cost.
    """
    likelihood = maximum.likelihood
    if not (likelihood.layout.has_inexact_steps and likelihood.is_large) or maximum.last_curvature is None:
        return likelihood
    for resolution in LADDER[: LADDER.index(maximum.resolution)]:
        coarser = likelihood.with_rows(maximum.study, resolution)
        with one_blas_thread():
            _, gradient = coarser(maximum.x)
        if np.abs(maximum.last_curvature.solve(gradient)).max() < _SLIGHT_MOVE:
            return coarser
    return likelihood


def _with_fewer_points(likelihood: LogLikelihood) -> LogLikelihood:
    """Standard errors need less accuracy than estimates do, so past a hundred points a coarser rule serves.

    A large cohort only has that many because its standard errors are small, and does with fewer.
    """
    structure = likelihood.scaling.structure
    if not likelihood.is_large:
        enough = _ENOUGH_POINTS
    elif is_product(structure):
        enough = _ENOUGH_PRODUCT_POINTS_IF_LARGE
    else:
        enough = _ENOUGH_SOBOL_POINTS_IF_LARGE
    coarser = [rule for rule in ladder(structure) if enough < len(rule) < len(likelihood.rule)]
    return likelihood.with_rule(coarser[-1]) if coarser else likelihood


def _change_in_errors(current: _InformationUnderRule, finer: LogLikelihood) -> float:
    """The share by which finer points would change a standard error: that of the parameter which they change most.

    One product of a random direction with the change in the information picks the parameter, and another measures it.
    Directions are in the coordinates in which the present information is the identity.
    """
    likelihood, state, information = current
    x = state.x
    root = information.root
    of_parameters = likelihood.scaling.gradients(x) @ root
    of_parameters = of_parameters / np.maximum(np.linalg.norm(of_parameters, axis=1, keepdims=True), TINY)

    def gradient_gap(at: Array) -> Array:
        return finer(at)[1] - likelihood(at)[1]

    with one_blas_thread():
        gap_at_x = finer(x)[1] - state.gradient

        def change_along(direction: Array) -> Array:
            """The change in the information, times a direction, as each parameter sees it."""
            move = information.with_jumps(root @ direction)
            step = GRADIENT_STEP / np.abs(move).max(initial=GRADIENT_STEP)
            change = -forward_difference(gradient_gap, x, move, step=step, value=gap_at_x)
            return of_parameters @ (information.profile_gradient(change) @ root)

        # A standard error changes by half the share that the information does.
        random_signs = np.random.default_rng(0).choice([-1.0, 1.0], len(root))
        rough_changes = np.abs(change_along(random_signs)) / 2
        if rough_changes.max() < _TOLERANCE / 2:
            return float(rough_changes.max())
        worst = of_parameters[rough_changes.argmax()]
        return float(np.abs(change_along(worst) * (of_parameters @ worst)).max() / 2)


class _LowRankInverse(NamedTuple):
    """(I − M)⁻¹ as I + V·diag(excess)·V'."""

    basis: Array  # (K, r) V
    excess: Array  # (r,)

    def times(self, columns: Array) -> Array:
        return columns + self.basis @ (self.excess[:, None] * (self.basis.T @ columns))


def _inverse(likelihood: LogLikelihood, state: Iterate, advance: Callable[[], None]) -> Information:
    """The parameters' covariance is (A − B'(I − M)⁻¹B)⁻¹, where A is their block and B has the cross terms."""
    x = state.x
    size = likelihood.scaling.size
    deaths = likelihood.deaths
    spread = np.where(deaths > 0, deaths, np.inf) ** -0.5
    with one_blas_thread():
        rows = information_rows(likelihood, state, advance)
        if not np.isfinite(rows).all():
            raise ArithmeticError("The likelihood cannot be differentiated at this fit, so it has no standard errors.")
        among_parameters = (rows[:, :size] + rows[:, :size].T) / 2
        cross = (rows[:, size:] * spread).T
        gradient_in_jumps = likelihood.gradient_in_jumps(x)

        def lost_information_times(direction: Array) -> Array:
            move = direction * spread
            step = GRADIENT_STEP / np.abs(move).max()
            slope = forward_difference(gradient_in_jumps, x[size:], move, step=step, value=state.gradient[size:])
            advance()
            return direction + slope * spread

        inverse, error = _explore(lost_information_times, among_parameters, cross, deaths)
    solved_cross = inverse.times(cross)
    return Information(
        covariance=_invert(among_parameters - cross.T @ solved_cross),
        response=-solved_cross * spread[:, None],
        spread=spread,
        basis=inverse.basis,
        excess=inverse.excess,
        error=error,
    )


def _explore(
    lost_information_times: Callable[[Array], Array], among_parameters: Array, cross: Array, deaths: Array
) -> tuple[_LowRankInverse, float]:
    """Find (I − M)⁻¹, by applying M in turn to the untried direction that the variances depend on most.

    If that does not settle, the second result is the share by which its second half moved a standard error.
    """
    jump_count, size = cross.shape
    levels = _levels_of_baseline(deaths)
    targets = np.hstack([cross, levels])
    tried = np.empty((jump_count, 0))
    images = np.empty((jump_count, 0))
    inverse = _LowRankInverse(basis=np.empty((jump_count, 0)), excess=np.empty(0))
    past_variances: list[Array] = []
    calm_products = 0
    for _ in range(min(jump_count, _MOST_PRODUCTS)):
        solved_cross, solved_levels = np.split(inverse.times(targets), [size], axis=1)
        covariance = _invert(among_parameters - cross.T @ solved_cross)
        variances = np.append(np.diag(covariance), np.sum(levels * solved_levels, axis=0))
        if past_variances and np.abs(variances / past_variances[-1] - 1).max() < _SETTLED_VARIANCE:
            calm_products += 1
        else:
            calm_products = 0
        past_variances.append(variances)

        # How the log-jumps move with one standard error of each parameter, and with each level.
        bearings = np.hstack([solved_cross @ (covariance / np.sqrt(np.diag(covariance))), solved_levels])
        direction = _leading_direction(bearings, tried)
        if calm_products >= _CALM_PRODUCTS or direction is None:
            return inverse, 0.0
        tried = np.column_stack([tried, direction])
        images = np.column_stack([images, lost_information_times(direction)])
        inverse = _low_rank_inverse(tried, images)

    if jump_count <= _MOST_PRODUCTS:  # every direction has been tried
        return inverse, 0.0
    halfway = past_variances[(len(past_variances) - 1) // 2]
    return inverse, float(np.abs(np.sqrt(past_variances[-1] / halfway) - 1).max())


def _levels_of_baseline(deaths: Array) -> Array:
    """Directions (K, 2) for the level of Λ and of its first half. They stand in for what bands and predictions need."""
    whole = np.sqrt(deaths)
    first_half = np.where(np.arange(len(deaths)) < len(deaths) / 2, whole, 0.0)
    return np.column_stack([whole, first_half]) / max(np.linalg.norm(whole), TINY)


def _leading_direction(columns: Array, tried: Array) -> Array | None:
    """The first principal direction of what the `tried` ones leave of some columns; None if that is next to nothing."""
    for _ in range(2):  # the second projection removes the rounding error of the first
        columns = columns - tried @ (tried.T @ columns)
    squared_lengths, combinations = np.linalg.eigh(columns.T @ columns)
    if squared_lengths[-1] < _LEAST_BEARING:
        return None
    return columns @ combinations[:, -1] / np.sqrt(squared_lengths[-1])


def _low_rank_inverse(tried: Array, images: Array) -> _LowRankInverse:
    """(I − M)⁻¹, for the symmetric M that has these images and is zero on all that they leave unknown."""
    inside = tried.T @ images
    outside = images - tried @ inside
    squared_lengths, combinations = np.linalg.eigh(outside.T @ outside)
    is_kept = squared_lengths > _LEAST_SQUARED_LENGTH
    combinations = combinations[:, is_kept]
    lengths = np.sqrt(squared_lengths[is_kept])

    # M in an orthonormal basis: the tried directions, and then those that their images add.
    coupling = combinations * lengths
    unknown = np.zeros((len(lengths), len(lengths)))
    shares_lost, vectors = np.linalg.eigh(np.block([[(inside + inside.T) / 2, coupling], [coupling.T, unknown]]))
    along_tried, along_added = np.split(vectors, [len(inside)])
    basis = tried @ along_tried + outside @ (combinations / lengths @ along_added)
    return _LowRankInverse(basis, excess=1 / np.maximum(1 - shares_lost, _LEAST_SHARE_KEPT) - 1)


def _invert(information: Array) -> Array:
    """Invert, allowing for directions in which a singular Σ's factor turns without changing Σ."""
    spectrum, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.maximum(np.abs(spectrum), _LEAST_INFORMATION) @ vectors.T
