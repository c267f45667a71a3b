"""Guarded quasi-Newton ascent, which converges where EM crawls: at and near a singular Σ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array

Function = Callable[[Array], tuple[float, Array]]
_MEMORY = 40


class Iterate(NamedTuple):
    """A point, with the log-likelihood and its gradient there."""

    x: Array
    value: float
    gradient: Array


@dataclass(frozen=True)
class JumpBlock:
    """The information among the log-jumps: exact along a few shifts of them, and otherwise diagonal."""

    diagonal: Array  # (K,)
    shifts: Array  # (r, K), orthonormal under the information
    images: Array  # (r, K) the information times each

    def solve(self, gradients: Array) -> Array:
        """Divide gradients (…, K) by it."""
        along = gradients @ self.shifts.T
        rest = (gradients - along @ self.images) / self.diagonal
        return rest + (along - rest @ self.images.T) @ self.shifts


@dataclass(frozen=True)
class Curvature:
    """An approximate information matrix, which is exact in the parameters' rows."""

    spectrum: Array  # of the parameters' information, with the jumps profiled out
    vectors: Array
    stiffness: Array  # the spectrum, made positive and damped where a full step would be long
    response: Array  # (p, K) the cross terms over the jumps' block
    block: JumpBlock

    def solve(self, gradient: Array) -> Array:
        """The Newton step for a gradient."""
        own, jumps = np.split(gradient, [len(self.spectrum)])
        step = self.vectors @ ((own - self.response @ jumps) @ self.vectors / self.stiffness)
        return np.append(step, self.block.solve(jumps) - step @ self.response)

    def plus(self, information: Array) -> "Curvature":
        """With more information among the scaled parameters, as from a penalty."""
        spectrum, vectors = np.linalg.eigh(self.vectors * self.spectrum @ self.vectors.T + information)
        return replace(self, spectrum=spectrum, vectors=vectors, stiffness=np.maximum(np.abs(spectrum), 1e-9))

    def distance(self, gradient: Array) -> float:
        """The most standard errors by which that step could move any estimate."""
        return float(np.sqrt(abs(gradient @ self.solve(gradient))))

    @property
    def covariance(self) -> Array:
        """A rough covariance of the scaled parameters."""
        return self.vectors / np.maximum(np.abs(self.spectrum), 1e-12) @ self.vectors.T


def evaluate(function: Function, x: Array) -> Iterate:
    """The state at a point."""
    return Iterate(x, *function(x))


def information_times(function: Function, state: Iterate, direction: Array) -> Array:
    """The information times a direction, as a difference of two gradients."""
    return (state.gradient - function(state.x + 1e-6 * direction)[1]) / 1e-6


def measure_curvature(
    function: Function,
    state: Iterate,
    deaths: Array,
    cause: Array | None = None,
    rows: Array | None = None,
    gradient: Array | None = None,
) -> Curvature:
    """Difference the gradient along each parameter, unless those `rows` are known, and along each `cause`'s jumps.

    The steps are damped to suit the state's gradient, or a more accurate `gradient`.
    """
    size, gradient = len(state.x) - len(deaths), state.gradient if gradient is None else gradient

    def times_information(direction: Array) -> Array:
        return np.nan_to_num(information_times(function, state, direction), nan=0.0, posinf=0.0, neginf=0.0)

    if rows is None:
        rows = np.reshape(
            [times_information(np.eye(1, len(state.x), index)[0]) for index in range(size)], (size, len(state.x))
        )
    shifts = np.empty((0, len(deaths))) if cause is None else (np.unique(cause)[:, None] == cause) * (deaths > 0) * 1.0
    images = np.reshape([times_information(np.append(np.zeros(size), shift))[size:] for shift in shifts], shifts.shape)
    strength, mixes = np.linalg.eigh(shifts @ images.T)
    mixes = (mixes[:, strength > 1e-3] / np.sqrt(strength[strength > 1e-3])).T
    diagonal = np.where(deaths > 0, np.maximum(deaths, deaths - gradient[size:]), 1.0)
    block = JumpBlock(diagonal, mixes @ shifts, mixes @ images)
    response = block.solve(rows[:, size:])
    profile = rows[:, :size] - response @ rows[:, size:].T
    spectrum, vectors = np.linalg.eigh(np.nan_to_num((profile + profile.T) / 2, posinf=0.0, neginf=0.0))
    pull = np.abs((gradient[:size] - response @ gradient[size:]) @ vectors)
    return Curvature(spectrum, vectors, np.maximum(np.abs(spectrum), np.maximum(pull / 2, 1e-9)), response, block)


def line_search(function: Function, state: Iterate, step: Array, longest: float) -> Iterate | None:
    """Shorten a step until it raises the function; None if it never does."""
    step = step / max(np.abs(step).max() / longest, 1.0)
    rounding = 1e-13 * abs(state.value) + 1e-11
    for _ in range(12):
        trial, promised = evaluate(function, state.x + step), step @ state.gradient
        if trial.value >= state.value + 1e-4 * promised - rounding:
            return trial
        step = step * np.clip(promised / (2 * (promised + state.value - trial.value)), 0.1, 0.5)
    return None


def ascend(
    function: Function, state: Iterate, curvature: Curvature, tolerance: float, longest: float = 4.0
) -> Iterator[Iterate]:
    """Yield L-BFGS iterates, until a step is under `tolerance` standard errors or no step helps.

    No step changes an entry of x by more than `longest`.
    """
    memory: list[tuple[Array, Array]] = []
    while True:
        step = _direction(state.gradient, memory, curvature)
        if step @ state.gradient < tolerance**2 or (trial := line_search(function, state, step, longest)) is None:
            return
        moved, change = trial.x - state.x, state.gradient - trial.gradient
        if moved @ change > 1e-3 * (moved @ state.gradient):
            memory = [*memory[1 - _MEMORY :], (moved, change)]
        yield (state := trial)


def escape_saddle(function: Function, state: Iterate, curvature: Curvature) -> Iterate | None:
    """Find a higher point along a direction of negative curvature, such as a zero pivot of Σ can hide."""
    if not len(curvature.spectrum) or curvature.spectrum[0] > -1e-3:
        return None
    direction = np.append(curvature.vectors[:, 0], -curvature.vectors[:, 0] @ curvature.response)
    direction *= np.sign(direction @ state.gradient) or 1.0
    trials = (evaluate(function, state.x + length * direction) for length in (0.3, 0.1, 0.03, 0.01, 0.003))
    return next((trial for trial in trials if trial.value > state.value + 1e-6), None)


def _direction(gradient: Array, memory: list[tuple[Array, Array]], curvature: Curvature) -> Array:
    shares = []
    for moved, change in reversed(memory):
        shares.append(moved @ gradient / (moved @ change))
        gradient = gradient - shares[-1] * change
    step = curvature.solve(gradient)
    for (moved, change), share in zip(memory, reversed(shares)):
        step += moved * (share - change @ step / (moved @ change))
    return step
