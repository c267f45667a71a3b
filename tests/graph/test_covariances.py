"""Solving with semiseparable and with full covariances, against NumPy and finite differences."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import pytest

from ltrc_pp.graph.covariances import NumPyAlgebra, Root, Separated
from ltrc_pp.graph.evaluator import interpret

SUBJECTS, ROWS, STATES, COLUMNS = 3, 6, 2, 4


class InPieces(NamedTuple):
    diagonal: object
    pieces: Separated

    def separated(self):
        return self.diagonal, self.pieces


class InFull(NamedTuple):
    half: object

    def separated(self):
        return None

    def matrix(self):
        return self.half + self.half.transpose(0, 2, 1)


def written_out(diagonal, left, decay, right):
    matrices = diagonal[:, :, None] * np.eye(ROWS)
    for later in range(ROWS):
        for earlier in range(later + 1):
            term = (left[:, later] * decay[:, earlier + 1 : later + 1].prod(axis=1) * right[:, earlier]).sum(axis=1)
            matrices[:, later, earlier] += term
            matrices[:, earlier, later] = matrices[:, later, earlier]
    return matrices


def random_inputs(rng):
    left, decay, right = rng.uniform(0.2, 1, (3, SUBJECTS, ROWS, STATES))
    return [rng.uniform(3, 4, (SUBJECTS, ROWS)), left, decay, right, rng.normal(size=(SUBJECTS, ROWS, COLUMNS))]


@pytest.mark.parametrize("form", ["in pieces", "in full"])
def test_products_determinants_and_their_derivatives(form):
    rng = np.random.default_rng(0)
    *parts, columns = random_inputs(rng)
    matrices = written_out(*parts)
    arrays = [*parts, columns] if form == "in pieces" else [matrices / 2, columns]
    tensors = [pt.tensor(dtype="float64", shape=(None,) * array.ndim) for array in arrays]
    covariance = InPieces(tensors[0], Separated(*tensors[1:4])) if form == "in pieces" else InFull(tensors[0])
    products, log_determinant = NumPyAlgebra().solve(covariance, tensors[-1])
    total = (products * rng.normal(size=(SUBJECTS, COLUMNS, COLUMNS))).sum() + log_determinant.sum()
    function = interpret(tensors, [products, log_determinant, total, *pt.grad(total, tensors)])

    got_products, got_determinant, _, *gradients = function(*arrays)
    np.testing.assert_allclose(got_products, columns.transpose(0, 2, 1) @ np.linalg.solve(matrices, columns))
    np.testing.assert_allclose(got_determinant, np.linalg.slogdet(matrices)[1])
    for place, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        above, below = (
            function(*arrays[:place], arrays[place] + move, *arrays[place + 1 :])[2] for move in (step, -step)
        )
        assert (above - below) / 2 == pytest.approx((gradient * step).sum(), rel=1e-6)


def test_a_matrix_without_a_root_gives_no_number():
    matrices = pt.dtensor3()
    (root,) = interpret([matrices], [Root()(matrices)])(-np.eye(2)[None])
    assert np.isnan(root).all()
