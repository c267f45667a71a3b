"""Guarded quasi-Newton ascent, which converges where EM crawls: at and near a singular Σ.

Throughout, x holds p scaled parameters and then K log-jumps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.differences import axes, forward_difference

# Takes x, and returns the log-likelihood and its gradient.
Function = Callable[[Array], tuple[float, Array]]

# The step of a difference of two gradients, in scaled units.
GRADIENT_STEP = 1e-6
# The least information that a step assumes along any direction, so that it never divides by zero.
LEAST_STIFFNESS = 1e-9
# The same for a variance that is reported.
_LEAST_INFORMATION = 1e-12
# A shift of the log-jumps with less information than this is left to the diagonal.
_LEAST_SHIFT_INFORMATION = 1e-3

# How many past steps L-BFGS remembers.
_MEMORY = 40
# A step is only remembered if the slope along it has fallen by this share.
_LEAST_FALL_IN_SLOPE = 1e-3

# How many lengths a line search tries.
_MOST_TRIALS = 12
# Armijo's condition: a step must gain this share of what the slope promises.
_SUFFICIENT_GAIN = 1e-4
# A step that fails is cut to between these shares of its length.
_SHORTENING = (0.1, 0.5)
# What is allowed for rounding error in a log-likelihood: a share of it, and an amount.
_RELATIVE_ROUNDING = 1e-13
_ABSOLUTE_ROUNDING = 1e-11

# An eigenvalue of the information below this marks a saddle point.
_SADDLE_EIGENVALUE = -1e-3
# The steps that are tried away from one, in scaled units.
_ESCAPE_LENGTHS = (0.3, 0.1, 0.03, 0.01, 0.003)
# The log-likelihood that such a step must gain.
_ESCAPE_GAIN = 1e-6


class Iterate(NamedTuple):
    """A point, with the log-likelihood and its gradient there."""

    x: Array
    value: float
    gradient: Array


def evaluate(function: Function, x: Array) -> Iterate:
    """The log-likelihood and its gradient at a point."""
    value, gradient = function(x)
    return Iterate(x, value, gradient)


@dataclass(frozen=True)
class JumpBlock:
    """C, the information among the log-jumps: exact along a few shifts of them, and otherwise diagonal."""

    diagonal: Array  # (K,)
    shifts: Array  # (r, K), orthonormal under the information
    images: Array  # (r, K) the information times each

    def solve(self, gradients: Array) -> Array:
        """C⁻¹ times some gradients (…, K)."""
        along_shifts = gradients @ self.shifts.T
        remainder = (gradients - along_shifts @ self.images) / self.diagonal
        return remainder + (along_shifts - remainder @ self.images.T) @ self.shifts


@dataclass(frozen=True)
class Curvature:
    """An approximate information matrix, with blocks A for the parameters, C for the log-jumps, and B between them."""

    spectrum: Array  # (p,) the eigenvalues of A − BC⁻¹B', the information with the jumps profiled out
    vectors: Array  # (p, p) its eigenvectors
    stiffness: Array  # (p,) the spectrum, made positive and damped where a full step would be long
    response: Array  # (p, K) BC⁻¹
    block: JumpBlock  # C

    def profile_gradient(self, gradient: Array) -> Array:
        """The gradient in the parameters when the log-jumps follow them: (p,)."""
        by_parameter, by_jump = np.split(gradient, [len(self.spectrum)])
        return by_parameter - self.response @ by_jump

    def solve(self, gradient: Array) -> Array:
        """The Newton step for a gradient."""
        by_jump = gradient[len(self.spectrum) :]
        in_parameters = self.vectors @ (self.profile_gradient(gradient) @ self.vectors / self.stiffness)
        in_jumps = self.block.solve(by_jump) - in_parameters @ self.response
        return np.append(in_parameters, in_jumps)

    def distance(self, gradient: Array) -> float:
        """The most standard errors by which that step could move any estimate."""
        return float(np.sqrt(abs(gradient @ self.solve(gradient))))

    def plus(self, information: Array) -> "Curvature":
        """With more information among the scaled parameters, as from a penalty."""
        spectrum, vectors = np.linalg.eigh(self.vectors * self.spectrum @ self.vectors.T + information)
        stiffness = np.maximum(np.abs(spectrum), LEAST_STIFFNESS)
        return replace(self, spectrum=spectrum, vectors=vectors, stiffness=stiffness)

    @property
    def covariance(self) -> Array:
        """A rough covariance of the scaled parameters."""
        return self.vectors / np.maximum(np.abs(self.spectrum), _LEAST_INFORMATION) @ self.vectors.T


def information_times(function: Function, state: Iterate, direction: Array) -> Array:
    """The information times a direction, as a difference of two gradients."""

    def gradient_at(x: Array) -> Array:
        return function(x)[1]

    return -forward_difference(gradient_at, state.x, direction, step=GRADIENT_STEP, value=state.gradient)


def finite_or_zero(values: Array) -> Array:
    """With zero in place of whatever has overflowed."""
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def measure_curvature(function: Function, state: Iterate, deaths: Array) -> Curvature:
    """Difference the gradient along each parameter, and take the information among the log-jumps as diagonal."""
    size = len(state.x) - len(deaths)
    rows = [information_times(function, state, axis) for axis in axes(len(state.x), count=size)]
    no_shifts = np.empty((0, len(deaths)))
    block = JumpBlock(jump_diagonal(deaths, state.gradient), shifts=no_shifts, images=no_shifts)
    return curvature_from(finite_or_zero(np.reshape(rows, (size, len(state.x)))), block, state.gradient)


def jump_diagonal(deaths: Array, gradient: Array) -> Array:
    """The information in each log-jump: the larger of its events and its expected events. With none it is 1."""
    expected_deaths = deaths - gradient[len(gradient) - len(deaths) :]
    return np.where(deaths > 0, np.maximum(deaths, expected_deaths), 1.0)


def measure_jump_block(function: Function, state: Iterate, shifts: Array, diagonal: Array) -> JumpBlock:
    """Difference the gradient along some shifts (r, K) of the log-jumps, and keep a `diagonal` for the rest."""
    size = len(state.x) - len(diagonal)
    images = np.empty(shifts.shape)
    for index, shift in enumerate(shifts):
        images[index] = finite_or_zero(information_times(function, state, np.pad(shift, (size, 0))))[size:]
    spectrum, vectors = np.linalg.eigh(shifts @ images.T)
    is_informative = spectrum > _LEAST_SHIFT_INFORMATION
    whitening = (vectors[:, is_informative] / np.sqrt(spectrum[is_informative])).T
    return JumpBlock(diagonal, shifts=whitening @ shifts, images=whitening @ images)


def curvature_from(rows: Array, block: JumpBlock, gradient: Array) -> Curvature:
    """From the parameters' rows [A B] and the block C, damped so that this gradient's step is at most 2 on any axis."""
    size = len(rows)
    among_parameters, cross = np.split(rows, [size], axis=1)
    response = block.solve(cross)
    profiled = among_parameters - response @ cross.T
    spectrum, vectors = np.linalg.eigh(finite_or_zero((profiled + profiled.T) / 2))
    slopes = np.abs((gradient[:size] - response @ gradient[size:]) @ vectors)
    stiffness = np.maximum(np.abs(spectrum), np.maximum(slopes / 2, LEAST_STIFFNESS))
    return Curvature(spectrum, vectors, stiffness, response, block)


class _Secant(NamedTuple):
    """A past step, and how the gradient fell over it."""

    step: Array
    fall: Array


def lbfgs_iterates(
    function: Function, state: Iterate, curvature: Curvature, *, tolerance: float, longest_step: float
) -> Iterator[Iterate]:
    """Yield L-BFGS iterates, until a step is under `tolerance` standard errors or no step helps.

    No step changes an entry of x by more than `longest_step`.
    """
    memory: list[_Secant] = []
    while True:
        step = _lbfgs_step(state.gradient, memory, curvature)
        if step @ state.gradient < tolerance**2:
            return
        higher = _line_search(function, state, step, longest_step)
        if higher is None:
            return
        secant = _Secant(step=higher.x - state.x, fall=state.gradient - higher.gradient)
        if secant.step @ secant.fall > _LEAST_FALL_IN_SLOPE * (secant.step @ state.gradient):
            memory = [*memory, secant][-_MEMORY:]
        state = higher
        yield state


def _lbfgs_step(gradient: Array, memory: Sequence[_Secant], curvature: Curvature) -> Array:
    """The two-loop recursion: the curvature's Newton step, corrected by the steps that are remembered."""
    shares = []
    for past in reversed(memory):
        share = past.step @ gradient / (past.step @ past.fall)
        gradient = gradient - share * past.fall
        shares.append(share)
    step = curvature.solve(gradient)
    for past, share in zip(memory, reversed(shares)):
        step += past.step * (share - past.fall @ step / (past.step @ past.fall))
    return step


def _line_search(function: Function, state: Iterate, step: Array, longest_step: float) -> Iterate | None:
    """Shorten a step until it raises the function; None if it never does."""
    step = step / max(np.abs(step).max() / longest_step, 1.0)
    rounding = _RELATIVE_ROUNDING * abs(state.value) + _ABSOLUTE_ROUNDING
    for _ in range(_MOST_TRIALS):
        trial = evaluate(function, state.x + step)
        promised_gain = step @ state.gradient
        if trial.value >= state.value + _SUFFICIENT_GAIN * promised_gain - rounding:
            return trial
        peak_of_parabola = promised_gain / (2 * (promised_gain + state.value - trial.value))
        step = step * np.clip(peak_of_parabola, *_SHORTENING)
    return None


def escape_saddle(function: Function, state: Iterate, curvature: Curvature) -> Iterate | None:
    """Find a higher point along a direction of negative curvature, such as a zero pivot of Σ can hide."""
    if not len(curvature.spectrum) or curvature.spectrum[0] > _SADDLE_EIGENVALUE:
        return None
    in_parameters = curvature.vectors[:, 0]
    direction = np.append(in_parameters, -in_parameters @ curvature.response)
    if direction @ state.gradient < 0:
        direction = -direction
    for length in _ESCAPE_LENGTHS:
        trial = evaluate(function, state.x + length * direction)
        if trial.value > state.value + _ESCAPE_GAIN:
            return trial
    return None
