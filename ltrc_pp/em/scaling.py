"""The linear map between θ, in the user's units, and the centred, whitened coordinates that are optimized."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.models.sketches import Sketch
from ltrc_pp.models.structure import FIRST_FREEDOM, Parameters, Structure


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
        moves = self.structure.unpack(self.matrix[:, len(self.sizes) + np.flatnonzero(rows == columns)]).factor
        return np.einsum("ijj->ij", moves)

    def theta(self, x: Array) -> Array:
        """θ, from the leading entries of x."""
        return self.origin + self.matrix @ x[: self.size]

    def slopes(self, x: Array) -> Array:
        """The derivatives in the scaled parameters of each coefficient, family parameter and free entry of Σ."""
        parts, moves = self.structure.unpack(self.theta(x)), self.structure.unpack(self.matrix).factor
        half = np.einsum("ikp,jk->ijp", moves, parts.factor)
        slopes = np.vstack(
            [self.matrix[: len(self.sizes)], (half + half.transpose(1, 0, 2))[np.tril(self.structure.correlated)]]
        )
        return slopes[slopes.any(axis=1)]

    def whitened_cov(self, theta: Array) -> Array:
        """Σ for orthonormal random terms, as a share of each marker's variance."""
        root = np.linalg.solve(self.mixing, self.structure.unpack(theta).factor)
        return root @ root.T

    def scaled(self, theta: Array, floor: float = 1e-14) -> Array:
        """The x with the same coefficients and Σ. Pivots stay above `floor`, since a zero one would never move."""
        count, free = len(self.sizes), np.tril(self.structure.correlated)
        root = np.linalg.solve(self.axes, self.structure.unpack(theta).factor)
        spectrum, vectors = np.linalg.eigh(root @ root.T)
        root = root_mean_square(vectors.T * np.sqrt(np.maximum(spectrum, floor) * len(spectrum))[:, None]).T
        return np.append(np.linalg.solve(self.matrix[:count, :count], (theta - self.origin)[:count]), root[free])

    def turned(self, theta: Array) -> "Scaling":
        """Coordinates along Σ's principal axes, the longest first.

        A singular Σ then has its zero pivots last. Anywhere else they would let L turn without changing Σ, and so
        leave the likelihood with curved, flat valleys.
        """
        cov, blocks, turn = self.whitened_cov(theta), np.array(self.structure.blocks), np.zeros_like(self.mixing)
        for block in np.unique(blocks):
            own = np.ix_(blocks == block, blocks == block)
            vectors = np.linalg.eigh(cov[own])[1][:, ::-1]
            turn[own] = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
        matrix = self.matrix.copy()
        matrix[self.structure.places.factor, len(self.sizes) :] = _factor_moves(self.structure, self.mixing @ turn)
        return replace(self, matrix=matrix)


def _factor_moves(structure: Structure, axes: Array) -> Array:
    """How L moves with each free entry of the triangle."""
    return np.kron(axes, np.eye(structure.effects))[:, np.tril(structure.correlated).ravel()]


def make_scaling(
    structure: Structure,
    bases: Sequence[Basis],
    sketches: Sequence[Sketch],
    features: Sequence[Array] = (),
    penalties: Sequence[Array] = (),
) -> Scaling:
    """Choose coordinates from the markers' designs, and from typical values (rows, c) of each cause's columns.

    `penalties` are those on each cause's coefficients, per event.
    """
    spreads = [sketch.spread for sketch in sketches]
    # A smooth baseline has columns that take up the others' means. A step one has the level.
    centres = [own.mean(axis=0) * (cause.terms == own.shape[1]) for own, cause in zip(features, structure.causes)]
    roots = [_regular_root(own - centre, own, penalty) for own, centre, penalty in zip(features, centres, penalties)]
    roots += [basis.fixed / spread for basis, spread in zip(bases, spreads)]
    roots += [
        np.diag([1 / spread if own.role == "unbounded" else 1.0 for own in marker.parameters for _ in range(own.size)])
        for marker, spread in zip(structure.markers, spreads)
        if marker.size
    ]
    mixing, root = _mixing(structure, bases, spreads), block_diag(*roots, np.eye(int(structure.heavy)))
    matrix = block_diag(np.linalg.inv(root), _factor_moves(structure, mixing))
    for sketch, coefs, extras in zip(sketches, structure.places.coefs, structure.places.extras):
        if sketch.centre is not None:
            matrix[extras.start] += sketch.centre @ matrix[coefs]
    levels = [-centre @ matrix[place] for centre, place in zip(centres, structure.places.hazards)]
    origin = Parameters(
        tuple(np.zeros_like(centre) for centre in centres),
        tuple(basis.anchor for basis in bases),
        (*(sketch.extras for sketch in sketches), *[np.log([FIRST_FREEDOM])] * structure.heavy),
        np.zeros_like(mixing),
        np.zeros(len(centres)),
    )
    return Scaling(
        structure, structure.pack(origin), np.vstack([matrix, *levels]), mixing, 1 / np.linalg.norm(root, axis=0)
    )


def _regular_root(deviations: Array, values: Array, penalty: Array) -> Array:
    """A root of the second moments plus a penalty, kept regular even if these rows happen to be collinear.

    They are if they miss a rare level. Such a direction keeps its columns' own scale: stretched, it would hide a
    coefficient that runs off.
    """
    size = np.sqrt(np.mean(deviations**2, axis=0))
    rough = np.sqrt(np.mean(values**2, axis=0))
    scale = np.where(size > 1e-10 * rough, size, np.where(rough > 0, rough, 1.0))
    padded = np.vstack([deviations / scale, np.zeros((len(scale),) * 2)]) / np.sqrt(len(values))
    _, spreads, directions = np.linalg.svd(padded, full_matrices=False)
    ridge = np.where(spreads > 1e-10, 1e-5, 1.0)[:, None] * directions * scale
    strength, axes = np.linalg.eigh(penalty)
    ridge = np.vstack([ridge, (axes * np.sqrt(np.abs(strength))).T[strength > 0]])
    return root_mean_square(np.vstack([deviations, ridge * np.sqrt(len(values))]))


def _mixing(structure: Structure, bases: Sequence[Basis], spreads: Sequence[float]) -> Array:
    """Whiten random terms only among those that may correlate, so that zeros of Σ stay zeros."""
    mixing, blocks = np.eye(structure.effects), np.array(structure.blocks)
    for basis, spread, span in zip(bases, spreads, structure.spans):
        for block in np.unique(blocks[span]):
            own = np.flatnonzero(blocks[span] == block)
            root = root_mean_square(basis.random[:, own]) * np.sqrt(len(basis.random))
            mixing[np.ix_(span.start + own, span.start + own)] = spread * np.linalg.inv(root)
    return mixing
