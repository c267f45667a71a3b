"""The Cholesky factor of a matrix that is block diagonal but for a border.

That is the shape of the information in the groups' effects. The grouping with the most coefficients gives one small
block for each of its groups, and any others give the border, which is kept sparse until it has been eliminated.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ltrc_pp.arrays import Array, group_totals


class Arrowhead:
    """A = I + Σ blocks, each added to the rows and the columns that its cell has.

    `cells` is (C, m) and `blocks` (C, m, m). `leading` (G, l) has the places of each diagonal block, and `is_leading`
    (m,) marks the columns of `cells` that hold those.
    """

    def __init__(self, size: int, cells: Array, blocks: Array, leading: Array, is_leading: Array) -> None:
        self.leading, self.border, self.is_leading = leading, np.delete(np.arange(size), leading.ravel()), is_leading
        local = np.empty(size, int)
        local[leading.ravel()], local[self.border] = np.arange(leading.size), np.arange(len(self.border))
        self.first, self.second = local[cells[:, is_leading]], local[cells[:, ~is_leading]]
        (count, width), rest = leading.shape, len(self.border)
        own = blocks[:, is_leading][:, :, is_leading].reshape(len(cells), -1)
        diagonal = group_totals(self.first[:, 0] // width, own).reshape(count, width, width) + np.eye(width)
        self.inverse_roots = np.linalg.inv(np.linalg.cholesky(diagonal))
        self.inverses = self.inverse_roots.transpose(0, 2, 1) @ self.inverse_roots
        self.follow: Any = np.zeros((leading.size, 0))  # how the blocks follow the border; sparse if there is one
        self.root = np.empty((0, 0))
        if rest:
            cross = _summed(blocks[:, is_leading][:, :, ~is_leading], self.first, self.second, (leading.size, rest))
            corner = _summed(blocks[:, ~is_leading][:, :, ~is_leading], self.second, self.second, (rest, rest))
            self.follow = sparse.bsr_array((self.inverses, np.arange(count), np.arange(count + 1))).tocsr() @ cross
            self.root = np.linalg.cholesky(np.eye(rest) + (corner - cross.T @ self.follow).toarray())

    @property
    def log_pivots(self) -> Array:
        """The logarithms of the factor's diagonal, which add up to half of log det A."""
        return self._joined(-np.log(np.einsum("gii->gi", self.inverse_roots)).ravel(), np.log(np.diag(self.root)))

    def solve(self, sides: Array) -> Array:
        """A⁻¹ times a vector or a matrix."""
        first = sides[self.leading].reshape(*self.leading.shape, -1)
        flat = (self.leading.size, *sides.shape[1:])
        second = self._corner @ (sides[self.border] - self.follow.T @ first.reshape(flat))
        return self._joined((self.inverses @ first).reshape(flat) - self.follow @ second, second)

    def draw(self, rng: np.random.Generator) -> Array:
        """A normal vector whose covariance is A⁻¹."""
        second = rng.standard_normal(len(self.border)) @ self.root.T @ self._corner
        first = (rng.standard_normal(self.leading.shape)[:, None] @ self.inverse_roots).ravel()
        return self._joined(first - self.follow @ second, second)

    @cached_property
    def by_cell(self) -> Array:
        """Each cell's rows and columns of A⁻¹: (C, m, m)."""
        own, width = self.inverses, self.leading.shape[1]
        if not len(self.border):
            return own[self.first[:, 0] // width]
        cross, own = self.follow @ self._corner, own.copy()
        for row, column in np.ndindex(width, width):
            own[:, row, column] += self.follow[row::width].multiply(cross[column::width]).sum(axis=1)
        between = -cross[self.first[:, :, None], self.second[:, None]]
        corner = self._corner[self.second[:, :, None], self.second[:, None]]
        blocks = np.block([[own[self.first[:, 0] // width], between], [between.transpose(0, 2, 1), corner]])
        order = np.argsort(np.argsort(~self.is_leading, kind="stable"))
        return blocks[:, order][:, :, order]

    @cached_property
    def _corner(self) -> Array:
        """The border's own part of A⁻¹."""
        return linalg.cho_solve((self.root, True), np.eye(len(self.root))) if len(self.root) else self.root

    def _joined(self, first: Array, second: Array) -> Array:
        result = np.empty((len(first) + len(second), *first.shape[1:]))
        result[self.leading.ravel()], result[self.border] = first, second
        return result


def _summed(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    places = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return sparse.csr_array((blocks.ravel(), tuple(each.ravel() for each in places)), shape)
