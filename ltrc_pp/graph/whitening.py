"""Solving with the Cholesky factors of many small symmetric matrices at once. The last axis counts the matrices.

Both functions take matrices (q, q, n) and sides (q, m, n), and give C⁻¹·sides and log det C, where CC' is a matrix.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor

Whitening = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]


def whiten_by_rows(matrices: Tensor, sides: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """As ordinary nodes, which any compiler can take. Their derivative has about fifty for each row."""
    rest = pt.concatenate([matrices, sides], axis=1)  # what is still to be eliminated
    solved_rows = []
    pivots = []  # the diagonal of C
    for rows_left in reversed(range(size)):
        pivot = pt.sqrt(rest[0, 0])
        row = rest[0, 1:] / pivot
        pivots.append(pivot)
        solved_rows.append(row[rows_left:])
        rest = rest[1:, 1:] - row[:rows_left, None] * row
    return pt.stack(solved_rows), pt.log(reduce(mul, pivots))


def whiten_at_once(matrices: Tensor, sides: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """As one node that NumPy runs, whose derivative is one more."""
    solved, log_determinant, _ = Whiten()(matrices, sides)
    return solved, log_determinant


class Whiten(Op):
    """Gives C⁻¹·sides and log det C. Its third output is C', in the upper triangle, for the derivative alone."""

    __props__ = ()

    def make_node(self, matrices: Tensor, sides: Tensor) -> Apply:
        return Apply(self, [matrices, sides], [pt.dtensor3(), pt.dvector(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        matrices, sides = inputs
        size, width, count = sides.shape
        # One row at a time, [matrices | sides] becomes [C' | C⁻¹·sides].
        joined = np.concatenate([matrices, sides], axis=1, out=np.empty((size, size + width, count)))
        for index in range(size):
            row = joined[index, index:]
            row -= np.einsum("kn,kjn->jn", joined[:index, index], joined[:index, index:])
            row /= np.sqrt(row[0])
        upper = joined[:, :size]
        pivots = np.einsum("kkn->kn", upper)
        storage[0][0] = joined[:, size:]
        storage[1][0] = np.log(pivots).sum(axis=0)
        storage[2][0] = upper

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        solved, log_determinant, upper = outputs
        by_solved = zero_if_disconnected(upstream[0], like=solved)
        by_determinant = zero_if_disconnected(upstream[1], like=log_determinant)
        return list(WhitenGradient()(upper, solved, by_solved, by_determinant))

    L_op = pullback  # its name in PyTensor 2


class WhitenGradient(Op):
    """The derivatives in the matrices, for symmetric changes of those, and in the sides (Murray, 2016)."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        upper, solved, by_solved, by_determinant = inputs
        size, width, count = solved.shape
        identity = np.eye(size)[:, :, None]
        # Φ keeps a matrix's lower triangle, and halves its diagonal.
        phi = np.tri(size)[:, :, None] - identity / 2

        # The derivative in the sides is C'⁻¹·by_solved, and that in the matrices is (C'⁻¹·Φ(inner)·C⁻¹)'.
        joined = np.empty((size, width + size, count))
        by_sides = joined[:, :width]
        by_matrices = joined[:, width:]
        by_sides[...] = by_solved
        inner = identity * by_determinant - np.einsum("imn,jmn->ijn", by_sides, solved)
        np.multiply(inner, phi, out=by_matrices)
        _substitute_back(upper, joined)
        storage[0][0] = _substitute_back(upper, by_matrices.transpose(1, 0, 2))
        storage[1][0] = by_sides


def zero_if_disconnected(derivative: Tensor, like: Tensor) -> Tensor:
    """PyTensor marks the derivative in an output that nothing reads as disconnected."""
    return pt.zeros_like(like) if isinstance(derivative.type, DisconnectedType) else derivative


def _substitute_back(upper: Array, sides: Array) -> Array:
    """Overwrite some sides with upper⁻¹·sides, and return them."""
    for index in reversed(range(len(upper))):
        sides[index] -= np.einsum("kn,kjn->jn", upper[index, index + 1 :], sides[index + 1 :])
        sides[index] /= upper[index, index]
    return sides
