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
    rest, rows, pivots = pt.concatenate([matrices, sides], axis=1), [], []
    for left in range(size - 1, -1, -1):
        pivots.append(pt.sqrt(rest[0, 0]))
        row = rest[0, 1:] / pivots[-1]
        rows.append(row[left:])
        rest = rest[1:, 1:] - row[:left, None] * row
    return pt.stack(rows), pt.log(reduce(mul, pivots))


def whiten_at_once(matrices: Tensor, sides: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """As one node that NumPy runs, whose derivative is one more."""
    solved, log_determinant, _ = Whiten()(matrices, sides)
    return solved, log_determinant


class Whiten(Op):
    """Its third output is C', in the upper triangle, for the derivative alone."""

    __props__ = ()

    def make_node(self, matrices: Tensor, sides: Tensor) -> Apply:
        return Apply(self, [matrices, sides], [pt.dtensor3(), pt.dvector(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        (size, width, count), (matrices, sides) = inputs[1].shape, inputs
        rest = np.concatenate([matrices, sides], axis=1, out=np.empty((size, size + width, count)))
        for index in range(size):
            row = rest[index, index:]
            row -= np.einsum("kn,kjn->jn", rest[:index, index], rest[:index, index:])
            row /= np.sqrt(row[0])
        storage[0][0], storage[2][0] = rest[:, size:], rest[:, :size]
        storage[1][0] = np.log(np.einsum("kkn->kn", rest[:, :size])).sum(axis=0)

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        given = (
            pt.zeros_like(output) if isinstance(own.type, DisconnectedType) else own
            for output, own in zip(outputs, upstream[:2])
        )
        return list(WhitenGradient()(outputs[2], outputs[0], *given))

    L_op = pullback  # its name in PyTensor 2


class WhitenGradient(Op):
    """The derivatives in the matrices, for symmetric changes of those, and in the sides (Murray, 2016)."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        upper, solved, by_solved, by_determinant = inputs
        (size, width, count), diagonal = solved.shape, np.eye(len(upper))[:, :, None]
        both = np.empty((size, width + size, count))
        both[:, :width] = by_solved
        inner = diagonal * by_determinant - np.einsum("imn,jmn->ijn", both[:, :width], solved)
        np.multiply(inner, np.tri(size)[:, :, None] - diagonal / 2, out=both[:, width:])
        _substitute_back(upper, both)
        storage[0][0] = _substitute_back(upper, both[:, width:].transpose(1, 0, 2))
        storage[1][0] = both[:, :width]


def _substitute_back(upper: Array, sides: Array) -> Array:
    for index in reversed(range(len(upper))):
        sides[index] -= np.einsum("kn,kjn->jn", upper[index, index + 1 :], sides[index + 1 :])
        sides[index] /= upper[index, index]
    return sides
