"""The linear map between θ, in the user's units, and the centred, whitened coordinates that are optimized."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.models.parameters.base import FirstLook
from ltrc_pp.models.structure import Structure

_LEAST_ENTRY = 1e-5  # of a change that would matter: how far an SD is kept from zero, where it has no derivative


@dataclass(frozen=True)
class Scaling:
    """θ = origin + matrix·x. The last entries of x fill a lower-triangular matrix, and L is `axes` times it."""

    structure: Structure
    origin: Array
    matrix: Array
    mixing: Array  # (q, q) takes orthonormal random terms, each as wide as its marker, to b
    sizes: Array  # for each entry of θ before L, a change that would matter

    @property
    def size(self) -> int:
        """The number of free parameters, jumps aside."""
        return int(self.matrix.shape[1])

    @property
    def axes(self) -> Array:
        """(q, q): `mixing`, perhaps turned."""
        rows, columns = np.nonzero(np.tril(self.structure.correlated))
        pivots = len(self.sizes) + np.flatnonzero(rows == columns)
        moves = self.structure.unpack(self.matrix[:, pivots]).factor
        return np.einsum("ijj->ij", moves)

    def theta(self, x: Array) -> Array:
        """θ, from the leading entries of x."""
        return self.origin + self.matrix @ x[: self.size]

    def gradients(self, x: Array) -> Array:
        """The derivatives in the scaled parameters of each coefficient, family parameter and free entry of Σ."""
        factor = self.structure.unpack(self.theta(x)).factor
        moves_of_factor = self.structure.unpack(self.matrix).factor
        half = np.einsum("ikp,jk->ijp", moves_of_factor, factor)
        of_covariance = (half + half.transpose(1, 0, 2))[np.tril(self.structure.correlated)]
        gradients = np.vstack([self.matrix[: len(self.sizes)], of_covariance])
        return gradients[gradients.any(axis=1)]

    def whitened_cov(self, theta: Array) -> Array:
        """Σ for orthonormal random terms, as a share of each marker's variance."""
        root = np.linalg.solve(self.mixing, self.structure.unpack(theta).factor)
        return root @ root.T

    def scaled(self, theta: Array, floor: float = 1e-14) -> Array:
        """The x with the same coefficients and Σ. Pivots stay above `floor`, since a zero one would never move."""
        count = len(self.sizes)
        before_factor = np.linalg.solve(self.matrix[:count, :count], (theta - self.origin)[:count])
        root = np.linalg.solve(self.axes, self.structure.unpack(theta).factor)
        spectrum, vectors = np.linalg.eigh(root @ root.T)
        lengths = np.sqrt(np.maximum(spectrum, floor) * len(spectrum))
        triangle = root_mean_square(vectors.T * lengths[:, None]).T
        return np.append(before_factor, triangle[np.tril(self.structure.correlated)])

    def signs(self, x: Array) -> Array:
        """For each entry of the triangle, the sign of its column's pivot."""
        rows, columns = np.nonzero(np.tril(self.structure.correlated))
        pivots = x[len(self.sizes) : self.size][rows == columns]
        return np.where(pivots < 0, -1.0, 1.0)[columns]

    def off_zero(self, x: Array) -> Array:
        """x with no entry of the groups' or the classes' factors quite at zero, where an SD has no derivative."""
        place = slice(self.structure.places.group_factor.start, len(self.sizes))
        entries = self.theta(x)[place]
        least = _LEAST_ENTRY * self.sizes[place]
        x = x.copy()
        x[place] += np.where(np.abs(entries) < least, least - entries, 0.0) / self.sizes[place]
        return x

    def turned(self, theta: Array) -> "Scaling":
        """Coordinates along Σ's principal axes, the longest first.

        A singular Σ then has its zero pivots last. Anywhere else they would let L turn without changing Σ, and so
        leave the likelihood with curved, flat valleys.
        """
        covariance = self.whitened_cov(theta)
        groups = np.array(self.structure.groups)
        turn = np.zeros_like(self.mixing)
        for group in np.unique(groups):
            block = np.ix_(groups == group, groups == group)
            vectors = np.linalg.eigh(covariance[block])[1][:, ::-1]
            turn[block] = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
        matrix = self.matrix.copy()
        matrix[self.structure.places.factor, len(self.sizes) :] = _factor_moves(self.structure, self.mixing @ turn)
        return replace(self, matrix=matrix)


def _factor_moves(structure: Structure, axes: Array) -> Array:
    """How L moves with each free entry of the triangle."""
    return np.kron(axes, np.eye(structure.effects))[:, np.tril(structure.correlated).ravel()]


def make_scaling(structure: Structure, look: FirstLook) -> Scaling:
    """Choose coordinates from the scale that each block of θ has in these data."""
    table = structure.table
    mixing = _mixing(structure, look.bases, [fit.spread for fit in look.fits])
    roots = [block.root(look) for block in table.blocks if block.size and block.part not in ("factor", "levels")]
    root = block_diag(np.eye(0), *roots)
    matrix = block_diag(np.linalg.inv(root), _factor_moves(structure, mixing))
    matrix = np.pad(matrix, ((0, table.size - len(matrix)), (0, 0)))
    for block, place in zip(table.blocks, table.slices):
        for entry, other, weights in block.follows(look, table.places):
            matrix[place.start + entry] += weights @ matrix[other]
    return Scaling(structure, table.start(look), matrix, mixing, sizes=1 / np.linalg.norm(root, axis=0))


def _mixing(structure: Structure, bases: Sequence[Basis], spreads: Sequence[float]) -> Array:
    """Whiten random terms only among those that may correlate, so that zeros of Σ stay zeros."""
    mixing = np.eye(structure.effects)
    groups = np.array(structure.groups)
    for basis, spread, span in zip(bases, spreads, structure.spans):
        for group in np.unique(groups[span]):
            terms = np.flatnonzero(groups[span] == group)
            root = root_mean_square(basis.random[:, terms]) * np.sqrt(len(basis.random))
            mixing[np.ix_(span.start + terms, span.start + terms)] = spread * np.linalg.inv(root)
    return mixing
