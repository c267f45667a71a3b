"""Solving with each subject's covariance matrix. The first axis counts the subjects.

A Markov process has a semiseparable covariance, whose Cholesky factor takes one pass over the visits (Foreman-Mackey
and others, 2017, doi:10.3847/1538-3881/aa9332). That pass is the Kalman filter, in other letters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.whitening import zero_if_disconnected


class Separated(NamedTuple):
    """Covariances as Σ_k left[i, k]·decay[i, k]·…·decay[j + 1, k]·right[j, k], for rows i ≥ j. Each is (n, J, k)."""

    left: Tensor
    decay: Tensor
    right: Tensor


class Covariance(Protocol):
    """Each subject's covariance matrix of J rows."""

    def matrix(self) -> Tensor:
        """In full: (n, J, J)."""

    def separated(self) -> tuple[Tensor, Separated] | None:
        """As a diagonal (n, J) plus a semiseparable matrix, if it is one."""


class Solved(NamedTuple):
    """What a normal density needs of a covariance V and some columns X."""

    products: Tensor  # (n, c, c) X'V⁻¹X
    log_determinant: Tensor  # (n,) of V


class Inverted(NamedTuple):
    """What the residuals need of a covariance V and some columns X."""

    solutions: Tensor  # (n, J, c) V⁻¹X
    diagonal: Tensor  # (n, J) of V⁻¹


@dataclass(frozen=True)
class Algebra:
    """Ordinary nodes, which any compiler can take. Their cost grows with the cube of the rows."""

    def root(self, matrices: Tensor) -> Tensor:
        """The lower Cholesky factors."""
        return pt.linalg.cholesky(matrices, on_error="nan")

    def solve(self, covariance: Covariance, columns: Tensor) -> Solved:
        """For columns (n, J, c)."""
        root = self.root(covariance.matrix())
        whitened = self._divided(root, columns)
        pivots = (root * identity_like(root)).sum(axis=2)
        return Solved(whitened.transpose(0, 2, 1) @ whitened, 2 * pt.log(pivots).sum(axis=1))

    def _divided(self, root: Tensor, columns: Tensor) -> Tensor:
        return pt.linalg.solve_triangular(root, columns, lower=True, check_finite=False)


class NumPyAlgebra(Algebra):
    """Nodes that NumPy runs for all subjects at once. A semiseparable covariance costs one step for each row."""

    def root(self, matrices: Tensor) -> Tensor:
        return Root()(matrices)

    def solve(self, covariance: Covariance, columns: Tensor) -> Solved:
        separated = covariance.separated()
        if separated is None:
            return super().solve(covariance, columns)
        diagonal, (left, decay, right) = separated
        innovations, pivots, _, _ = Filter()(diagonal, left, decay, right, columns)
        weighted = innovations / pivots[:, :, None]
        return Solved(weighted.transpose(0, 2, 1) @ innovations, pt.log(pivots).sum(axis=1))

    def invert(self, covariance: Covariance, columns: Tensor) -> Inverted:
        """V⁻¹X is the derivative of X'V⁻¹X / 2 in X, and V⁻¹ that of log det V in V: the filter's steps in reverse."""
        separated = covariance.separated()
        if separated is None:
            whitening = Inverse()(self.root(covariance.matrix()))
            return Inverted(whitening.transpose(0, 2, 1) @ (whitening @ columns), (whitening**2).sum(axis=1))
        diagonal, form = separated
        inputs = [diagonal, *form, columns]
        outputs = Filter()(*inputs)
        innovations, pivots, _, _ = outputs
        *_, solutions = Filter().pullback(inputs, outputs, [innovations / pivots[:, :, None], pt.zeros_like(pivots)])
        inverse_diagonal, *_ = Filter().pullback(inputs, outputs, [pt.zeros_like(innovations), 1 / pivots])
        return Inverted(solutions, inverse_diagonal)

    def _divided(self, root: Tensor, columns: Tensor) -> Tensor:
        return Inverse()(root) @ columns


def identity_like(matrices: Tensor) -> Tensor:
    """The identity (1, J, J), for matrices (n, J, J)."""
    return pt.eye(matrices.shape[1], dtype="float64")[None]


class Root(Op):
    """The lower Cholesky factors. All are NaN if some matrix has none."""

    __props__ = ()

    def make_node(self, matrices: Tensor) -> Apply:
        return Apply(self, [matrices], [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        try:
            storage[0][0] = np.linalg.cholesky(inputs[0])
        except np.linalg.LinAlgError:
            storage[0][0] = np.full(inputs[0].shape, np.nan)

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        """For symmetric changes of the matrices (Murray, 2016)."""
        (root,) = outputs
        inverse = Inverse()(root)
        half_on_diagonal = pt.tri(root.shape[1], dtype="float64")[None] - identity_like(root) / 2
        inner = (root.transpose(0, 2, 1) @ upstream[0]) * half_on_diagonal
        return [inverse.transpose(0, 2, 1) @ inner @ inverse]

    L_op = pullback  # its name in PyTensor 2


class Inverse(Op):
    """The inverses of lower-triangular matrices."""

    __props__ = ()

    def make_node(self, triangles: Tensor) -> Apply:
        return Apply(self, [triangles], [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        (triangles,) = inputs
        inverse = np.zeros(triangles.shape)
        for row in range(triangles.shape[1]):
            pivot = triangles[:, row, row]
            known = triangles[:, row, None, :row] @ inverse[:, :row, :row]
            inverse[:, row, :row] = -known[:, 0] / pivot[:, None]
            inverse[:, row, row] = 1 / pivot
        storage[0][0] = inverse

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        transposed = outputs[0].transpose(0, 2, 1)
        return [-(transposed @ upstream[0] @ transposed)]

    L_op = pullback


class Filter(Op):
    """For V = LDL' with a unit lower-triangular L, gives the innovations L⁻¹·columns and the pivots D.

    It takes the diagonal and the `Separated` matrix whose sum V is, and the columns. What the rows so far explain of
    the k states is one matrix: k columns for its covariance, and then its value in each of the columns. So one
    recursion serves for both. Its last two outputs hold that, and what it leaves, for the derivative alone.
    """

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3(), pt.dmatrix(), pt.dtensor4(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        pivots, left, decay = map(_subjects_last, inputs[:3])
        unexplained = _subjects_last(np.concatenate(inputs[3:], axis=2))
        rows, size, count = left.shape
        explained = np.zeros((rows + 1, size, unexplained.shape[1], count))
        for row in range(rows):
            now = np.multiply(explained[row], decay[row, :, None], out=explained[row + 1])
            now[:, :size] *= decay[row]
            rest = unexplained[row]
            rest -= np.einsum("kn,kcn->cn", left[row], now)
            pivots[row] += np.einsum("kn,kn->n", left[row], rest[:size])
            now += (rest[:size] / pivots[row])[:, None] * rest
        storage[0][0] = _subjects_first(unexplained[:, size:])
        storage[1][0] = _subjects_first(pivots)
        storage[2][0] = explained
        storage[3][0] = unexplained

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], upstream: Sequence[Tensor]) -> list[Tensor]:
        _, left, decay, _, _ = inputs
        innovations, pivots, explained, unexplained = outputs
        by_innovations = zero_if_disconnected(upstream[0], like=innovations)
        by_pivots = zero_if_disconnected(upstream[1], like=pivots)
        by_row = [left, decay, pivots, by_pivots]
        return list(FilterGradient()(*by_row, by_innovations, explained, unexplained))

    L_op = pullback


class FilterGradient(Op):
    """The derivatives in the inputs of `Filter`, by its steps in reverse."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix(), *(pt.dtensor3() for _ in range(4))])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Sequence[list[Any]]) -> None:
        left, decay, pivots, by_pivots = map(_subjects_last, inputs[:4])
        by_innovations, explained, unexplained = inputs[4:]
        rows, size, _ = left.shape
        gains = unexplained[:, :size] / pivots[:, None]
        by_unexplained = np.zeros(unexplained.shape)
        by_unexplained[:, size:] = np.moveaxis(by_innovations, 0, -1)

        by_decayed = np.empty(explained[1:].shape)
        by_now = np.zeros(explained.shape[1:])
        for row in reversed(range(rows)):
            through_gain = np.einsum("kcn,cn->kn", by_now, unexplained[row]) / pivots[row]
            by_pivots[row] -= np.einsum("kn,kn->n", gains[row], through_gain)
            by_rest = by_unexplained[row]
            by_rest += np.einsum("kn,kcn->cn", gains[row], by_now)
            by_rest[:size] += through_gain + by_pivots[row] * left[row]
            np.subtract(by_now, left[row, :, None] * by_rest, out=by_decayed[row])
            by_now = by_decayed[row] * decay[row, :, None]
            by_now[:, :size] *= decay[row]

        # The rest is no part of the recursion. A covariance decays along both of its axes, and a column along one.
        covariances, states = np.split(explained[:-1], [size], axis=2)
        by_covariances, by_states = np.split(by_decayed, [size], axis=2)
        by_right, by_columns = np.split(by_unexplained, [size], axis=1)
        reach = np.einsum("jkln,jln->jkn", covariances, decay * by_right)
        reach += np.einsum("jkcn,jcn->jkn", states, by_columns)
        by_left = by_pivots[:, None] * unexplained[:, :size] - decay * reach
        products = by_covariances * covariances
        by_decay = np.einsum("jkln,jln->jkn", products + products.transpose(0, 2, 1, 3), decay)
        by_decay += np.einsum("jkcn,jkcn->jkn", by_states, states)
        for place, derivative in zip(storage, (by_pivots, by_left, by_decay, by_right, by_columns)):
            place[0] = _subjects_first(derivative)


def _subjects_last(array: Array) -> Array:
    """A copy in which one row of all subjects lies together."""
    return np.moveaxis(array, 0, -1).copy()


def _subjects_first(array: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(array, -1, 0))
