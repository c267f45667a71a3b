"""exp(A)p for many small Markov chains at once, with its derivatives. The last axis of every array counts the chains.

A is a generator times a length of time: A[to, from] is a cumulative hazard, and a column adds up to minus what leaves
the chain altogether. With λ the largest hazard of leaving any state, B = A + λI has no negative entry, and

    exp(A)p = exp(−λ) Σ Bᵏp / k!

(Jensen's uniformization). No term cancels another, so a small chance keeps its digits and none turns negative.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array

# The series ends once λᵏ / k! is below this.
_PRECISION = 1e-11
# It has so many terms more than there are states, so that a state that is several moves away is reached precisely.
_SPARE_TERMS = 3
# A chain with a larger λ is solved over a short part of its time, which is then doubled.
_LARGEST_FOR_SERIES = 4.0


class Derivatives(NamedTuple):
    """Those of g'exp(A)p, for some weights g."""

    by_masses: Array  # (states, chains)
    by_generator: Array  # (states, states, chains)


class Exponential:
    """The masses (states, chains) at the `end` of a time over which the `generator` (states, states, chains) held."""

    def __init__(self, generator: Array, masses: Array) -> None:
        self._is_fast = _fastest_exit(generator) > _LARGEST_FOR_SERIES
        self._doubled: _Doubled | None = None
        if self._is_fast.any():
            self._doubled = _Doubled(generator.compress(self._is_fast, axis=2), masses.compress(self._is_fast, axis=1))
            generator = np.where(self._is_fast, 0.0, generator)
        self._series = _Series(generator, masses)
        self.end = self._series.end()
        if self._doubled:
            self.end[..., self._is_fast] = self._doubled.end()

    def mean(self) -> Array:
        """The masses on average over that time: ∫₀¹ exp(uA)p du."""
        mean = self._series.mean()
        if self._doubled:
            mean[..., self._is_fast] = self._doubled.mean()
        return mean

    def derivatives(self, weights: Array) -> Derivatives:
        """Those of the sum of the masses at the end, with these weights."""
        derivatives = self._series.derivatives(weights)
        if self._doubled:
            for of_all, of_fast in zip(derivatives, self._doubled.derivatives(weights[..., self._is_fast])):
                of_all[..., self._is_fast] = of_fast
        return derivatives


class _Series:
    """The sum above."""

    def __init__(self, generator: Array, masses: Array, precision: float = _PRECISION) -> None:
        states = len(generator)
        self.fastest = _fastest_exit(generator)
        self.shifted = generator.copy()
        for state in range(states):
            self.shifted[state, state] += self.fastest
        self.terms = max(_terms_for(float(np.fmax.reduce(self.fastest, initial=0.0)), precision), states + _SPARE_TERMS)
        self.powers = _powers(self.shifted, masses, self.terms)
        self.decay = np.exp(-self.fastest)

    def end(self) -> Array:
        return self.decay * _combined(_inverse_factorials(self.terms), self.powers)

    def mean(self) -> Array:
        """Bᵏp has the weight ∫₀¹ exp(−λu) uᵏ du / k!, which integration by parts gives from the next one's."""
        weight = np.zeros_like(self.decay)
        mean = np.zeros_like(self.powers[0])
        inverse_factorials = _inverse_factorials(self.terms + 1)
        for order in reversed(range(self.terms)):
            weight = self.fastest * weight + self.decay * inverse_factorials[order + 1]
            mean += weight * self.powers[order]
        return mean

    def derivatives(self, weights: Array) -> Derivatives:
        """That in A is exp(−λ) Σ (B'ʲg)(Bᵏp)' / (j + k + 1)!."""
        backward_powers = _powers(self.shifted.swapaxes(0, 1), self.decay * weights, self.terms)
        partners = _combined(_weights_of_pairs(self.terms), self.powers)
        return Derivatives(
            by_masses=_combined(_inverse_factorials(self.terms), backward_powers),
            by_generator=np.einsum("jtc,jsc->tsc", backward_powers, partners),
        )


class _Doubled:
    """exp(A) as exp(A / 2ᵈ) squared d times."""

    def __init__(self, generator: Array, masses: Array) -> None:
        states, chains = masses.shape
        self.masses = masses
        self.doublings = int(np.ceil(np.log2(_fastest_exit(generator).max())))
        # Each column of a matrix is a chain of its own, which starts in one state. Each squaring doubles its error.
        short = np.tile(generator / 2**self.doublings, states)
        self.columns = _Series(short, np.repeat(np.eye(states), chains, axis=1), _PRECISION / 2**self.doublings)
        self.squares = [self.columns.end().reshape(generator.shape)]
        for _ in range(self.doublings):
            self.squares.append(_product(self.squares[-1], self.squares[-1]))

    def end(self) -> Array:
        return _applied(self.squares[-1], self.masses)

    def mean(self) -> Array:
        mean = _applied(self.columns.mean().reshape(self.squares[0].shape), self.masses)
        for matrix in self.squares[:-1]:
            mean = (mean + _applied(matrix, mean)) / 2
        return mean

    def derivatives(self, weights: Array) -> Derivatives:
        states, chains = weights.shape
        by_matrix = weights[:, None] * self.masses
        for matrix in reversed(self.squares[:-1]):
            transposed = matrix.swapaxes(0, 1)
            by_matrix = _product(by_matrix, transposed) + _product(transposed, by_matrix)
        by_short = self.columns.derivatives(by_matrix.reshape(states, -1)).by_generator
        return Derivatives(
            by_masses=_applied(self.squares[-1].swapaxes(0, 1), weights),
            by_generator=by_short.reshape(states, states, states, chains).sum(axis=2) / 2**self.doublings,
        )


def _applied(matrices: Array, vectors: Array, out: Array | None = None) -> Array:
    return np.einsum("tsc,sc->tc", matrices, vectors, out=out)


def _product(left: Array, right: Array) -> Array:
    return np.einsum("tkc,ksc->tsc", left, right)


def _fastest_exit(generator: Array) -> Array:
    """Each chain's λ."""
    return -generator.diagonal().min(axis=1)


def _terms_for(fastest: float, precision: float) -> int:
    terms = 1
    bound = fastest
    while bound > precision:
        terms += 1
        bound *= fastest / terms
    return terms


def _powers(matrices: Array, vectors: Array, count: int) -> Array:
    """p, Bp, B²p and so on: (count, states, chains)."""
    powers = np.empty((count, *vectors.shape))
    powers[0] = vectors
    for order in range(1, count):
        _applied(matrices, powers[order - 1], out=powers[order])
    return powers


def _combined(coefficients: Array, powers: Array) -> Array:
    """Linear combinations of the powers."""
    combined = coefficients @ powers.reshape(len(powers), -1)
    return combined.reshape(*coefficients.shape[:-1], *powers.shape[1:])


@cache
def _inverse_factorials(count: int) -> Array:
    return 1 / special.factorial(np.arange(count))


@cache
def _weights_of_pairs(count: int) -> Array:
    orders = np.arange(count)
    return 1 / special.factorial(orders[:, None] + orders + 1)
