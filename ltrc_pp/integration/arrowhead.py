"""The Cholesky factor of a matrix that is block diagonal but for a border.

That is the shape of the information in the groups' effects. The grouping with the most coefficients gives one small
block for each of its groups, and any others give the border, which is kept sparse until it has been eliminated.

With the blocks first, write A = [[D, B], [B', E]]. The border's Schur complement is S = E − B'D⁻¹B, and with W = D⁻¹B,

    A⁻¹ = [[D⁻¹ + W·S⁻¹·W', −W·S⁻¹], [−S⁻¹·W', S⁻¹]].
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
        self.leading = leading
        self.is_leading = is_leading
        self.border = np.delete(np.arange(size), leading.ravel())
        block_count, width = leading.shape
        border_size = len(self.border)

        # Each cell's places among the rows of D, and among those of E.
        renumbered = np.empty(size, int)
        renumbered[leading.ravel()] = np.arange(leading.size)
        renumbered[self.border] = np.arange(border_size)
        self.cell_leading = renumbered[cells[:, is_leading]]
        self.cell_border = renumbered[cells[:, ~is_leading]]
        self.cell_block = self.cell_leading[:, 0] // width

        leading_rows = blocks[:, is_leading]
        on_diagonal = leading_rows[:, :, is_leading].reshape(len(cells), -1)
        diagonal = group_totals(self.cell_block, on_diagonal).reshape(block_count, width, width) + np.eye(width)
        self.inverse_roots = np.linalg.inv(np.linalg.cholesky(diagonal))
        self.inverses = self.inverse_roots.transpose(0, 2, 1) @ self.inverse_roots  # D⁻¹, block by block

        self.follow: Any = np.zeros((leading.size, 0))  # W, which is sparse if there is a border
        self.schur_root = np.empty((0, 0))  # the Cholesky factor of S
        if border_size:
            between = leading_rows[:, :, ~is_leading]
            within_border = blocks[:, ~is_leading][:, :, ~is_leading]
            cross = _summed(between, self.cell_leading, self.cell_border, shape=(leading.size, border_size))
            corner = _summed(within_border, self.cell_border, self.cell_border, shape=(border_size, border_size))
            inverse = sparse.bsr_array((self.inverses, np.arange(block_count), np.arange(block_count + 1)))
            self.follow = inverse.tocsr() @ cross
            schur = np.eye(border_size) + (corner - cross.T @ self.follow).toarray()
            self.schur_root = np.linalg.cholesky(schur)

    @property
    def log_pivots(self) -> Array:
        """The logarithms of the factor's diagonal, which add up to half of log det A."""
        of_blocks = -np.log(np.einsum("gii->gi", self.inverse_roots)).ravel()
        of_border = np.log(np.diag(self.schur_root))
        return self._joined(of_blocks, of_border)

    def solve(self, sides: Array) -> Array:
        """A⁻¹ times a vector or a matrix."""
        by_block = sides[self.leading].reshape(*self.leading.shape, -1)
        flat_shape = (self.leading.size, *sides.shape[1:])
        of_border = self._schur_inverse @ (sides[self.border] - self.follow.T @ by_block.reshape(flat_shape))
        of_blocks = (self.inverses @ by_block).reshape(flat_shape) - self.follow @ of_border
        return self._joined(of_blocks, of_border)

    def draw(self, rng: np.random.Generator) -> Array:
        """A normal vector whose covariance is A⁻¹."""
        of_border = rng.standard_normal(len(self.border)) @ self.schur_root.T @ self._schur_inverse
        given_border = (rng.standard_normal(self.leading.shape)[:, None] @ self.inverse_roots).ravel()
        return self._joined(given_border - self.follow @ of_border, of_border)

    @cached_property
    def by_cell(self) -> Array:
        """Each cell's rows and columns of A⁻¹: (C, m, m)."""
        if not len(self.border):
            return self.inverses[self.cell_block]
        width = self.leading.shape[1]
        cross = self.follow @ self._schur_inverse
        diagonal = self.inverses.copy()
        for row, column in np.ndindex(width, width):
            diagonal[:, row, column] += self.follow[row::width].multiply(cross[column::width]).sum(axis=1)
        between = -cross[self.cell_leading[:, :, None], self.cell_border[:, None]]
        corner = self._schur_inverse[self.cell_border[:, :, None], self.cell_border[:, None]]
        blocks = np.block([[diagonal[self.cell_block], between], [between.transpose(0, 2, 1), corner]])
        leading_first = np.argsort(~self.is_leading, kind="stable")
        as_given = np.argsort(leading_first)
        return blocks[:, as_given][:, :, as_given]

    @cached_property
    def _schur_inverse(self) -> Array:
        """S⁻¹, the border's part of A⁻¹."""
        if not len(self.border):
            return np.empty((0, 0))
        is_lower = True
        return linalg.cho_solve((self.schur_root, is_lower), np.eye(len(self.border)))

    def _joined(self, of_blocks: Array, of_border: Array) -> Array:
        """Rows for the blocks and for the border, put back in the order of A's."""
        joined = np.empty((len(of_blocks) + len(of_border), *of_blocks.shape[1:]))
        joined[self.leading.ravel()] = of_blocks
        joined[self.border] = of_border
        return joined


def _summed(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """The sum of some blocks (C, a, b), each placed at its rows (C, a) and its columns (C, b)."""
    row_of_entry, column_of_entry = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return sparse.csr_array((blocks.ravel(), (row_of_entry.ravel(), column_of_entry.ravel())), shape)
