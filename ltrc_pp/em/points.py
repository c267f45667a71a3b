"""The seam for b: rules that turn an expectation over random effects into a weighted sum over points.

The rules integrate over v, which is standard normal given a subject's Gaussian markers. What remains in the integrand
usually bends along one or two directions only, so each subject's rule is turned to put most of its nodes along those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array

# Nodes along the first, second, third and fourth direction.
_LADDER = (
    (5, 3, 2, 2),
    (7, 5, 3, 3),
    (11, 7, 5, 3),
    (15, 11, 7, 5),
    (23, 15, 9, 7),
    (35, 23, 13, 9),
    (55, 35, 19, 13),
    (95, 45, 19, 13),
    (161, 55, 19, 13),
    (275, 65, 19, 13),
)
_MANY_POINTS = 10_000
PRODUCT_LIMIT = 4  # with more random effects, Sobol points take over from the third direction on

Density = Callable[[Array], Sequence[Array]]


class Rule(NamedTuple):
    """Points and weights for a standard normal vector."""

    nodes: Array  # (q, Q), or (units, q, Q) when each unit has draws of its own
    log_weights: Array  # (Q,), or likewise (units, Q)


@dataclass(frozen=True)
class Points:
    """A rule, moved and stretched to fit each unit."""

    centre: Array  # (units, q)
    spread: Array  # (units, q, q)
    log_volume: Array  # (units,) log det of the spread
    rule: Rule

    def __len__(self) -> int:
        return int(self.rule.nodes.shape[-1])

    def at(self, units: Array) -> tuple[Array, Array]:
        """Some units' points [1, v], (n, 1 + q, Q), and the logarithms of their weights, (n, Q)."""
        nodes, size = self.rule.nodes, self.centre.shape[1]
        frame = np.zeros((len(units), size + 1, size + 1))
        frame[:, 0, 0], frame[:, 1:, 0], frame[:, 1:, 1:] = 1, self.centre[units], self.spread[units]
        nodes = with_ones(nodes[units] if nodes.ndim == 3 else nodes)
        points = (
            frame @ nodes
            if nodes.ndim == 3
            else (frame.reshape(-1, size + 1) @ nodes).reshape(len(units), size + 1, -1)
        )
        tilt = np.einsum("...kq,...kq->...q", nodes, nodes) - np.einsum("nkq,nkq->nq", points, points)
        log_weights = self.rule.log_weights[units] if self.rule.log_weights.ndim == 2 else self.rule.log_weights
        return points, tilt / 2 + log_weights + self.log_volume[units, None]


def with_ones(points: Array) -> Array:
    """Put a row of ones above points (…, q, Q)."""
    return np.concatenate([np.ones_like(points[..., :1, :]), points], axis=-2)


def unadapted(units: int, rule: Rule) -> Points:
    """A rule as it stands, for every unit."""
    size = rule.nodes.shape[-2]
    return Points(np.zeros((units, size)), np.broadcast_to(np.eye(size), (units, size, size)), np.zeros(units), rule)


def gauss_hermite(counts: Sequence[int]) -> Rule:
    """The product rule with these numbers of nodes along each direction."""
    return reduce(_product, map(_one_direction, counts))


@lru_cache
def ladder(size: int) -> tuple[Rule, ...]:
    """Ever finer rules for `size` random effects."""
    rules: list[Rule] = []
    for level, counts in enumerate(_LADDER):
        if size <= PRODUCT_LIMIT:
            rules.append(gauss_hermite(counts[:size]))
        else:
            pairs = 2 ** (int(np.ceil(np.log2(size - 2))) + 1 + level)
            rules.append(_product(gauss_hermite(counts[:2]), _sobol(size - 2, pairs)))
        if level >= 2 and len(rules[-1].log_weights) > _MANY_POINTS:
            break
    return tuple(rules)


def monte_carlo(rng: np.random.Generator, units: int, size: int, draws: int) -> Rule:
    """Independent draws for each unit, in antithetic pairs."""
    half = rng.standard_normal((units, size, draws // 2))
    return Rule(np.concatenate([half, -half], axis=2), np.full(draws // 2 * 2, -np.log(draws // 2 * 2)))


def _one_direction(count: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(count)
    kept = np.abs(nodes) < 12  # further out, a node could only overflow
    return Rule(nodes[None, kept], np.log(weights[kept] / weights.sum()))


def _product(first: Rule, second: Rule) -> Rule:
    nodes = np.vstack([np.repeat(first.nodes, len(second[1]), axis=1), np.tile(second.nodes, len(first[1]))])
    return Rule(nodes, np.add.outer(first.log_weights, second.log_weights).ravel())


def _sobol(size: int, pairs: int) -> Rule:
    """Scrambled Sobol points, mirrored and rescaled so that they integrate every cubic exactly."""
    from scipy.stats import qmc  # scipy.stats is slow to import

    half = special.ndtri(qmc.Sobol(size, rng=0).random(pairs)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / pairs), half)
    return Rule(np.hstack([half, -half]), np.full(2 * pairs, -np.log(2 * pairs)))


def find_modes(density: Density, start: Array) -> tuple[Array, Array]:
    """Each unit's mode of density(v) − |v|²/2, (n, q), and the precision there, (n, q, q), by damped Newton steps.

    `density` takes points [1, v] and returns its values and their derivatives.
    """
    mode = start.copy()
    value, slope, precision = _expand(density, mode)
    reach = np.ones(len(mode))
    for _ in range(50):
        step = np.linalg.solve(precision, slope[..., None])[..., 0]
        step = np.where(np.sum(step * slope, axis=1, keepdims=True) > 0, step, slope)
        gain = np.sum(step * slope, axis=1) * reach
        if gain.max() < 1e-3:
            break
        trial = mode + step * (reach / np.maximum(np.abs(step).max(axis=1) / 3, 1))[:, None]
        found = _expand(density, trial)
        better = found[0] >= value
        for old, new in zip((mode, value, slope, precision), (trial, *found)):
            old[better] = new[better]
        reach = np.where(better, 1.0, reach / 4)
    return mode, precision


def _expand(density: Density, at: Array) -> tuple[Array, Array, Array]:
    size, step = at.shape[1], 1e-5
    values, slopes = density(with_ones(at[:, :, None] + step * np.eye(size, size + 1, 1)))
    bend = (slopes[:, 1:, 1:] - slopes[:, 1:, :1]) / step
    value, slope = values[:, 0] - np.sum(at * at, axis=1) / 2, slopes[:, 1:, 0] - at
    # Where the integrand overflows, or bends too sharply for the precision to be inverted, head back to the origin.
    broken = ~(np.isfinite(value) & (np.abs(bend).max(axis=(1, 2)) < 1e12))
    value[broken], slope[broken], bend[broken] = -np.inf, -at[broken], 0
    return value, slope, np.eye(size) - (bend + bend.transpose(0, 2, 1)) / 2


def orient(precision: Array, interest: Array | None = None) -> tuple[Array, Array]:
    """A root of each inverse precision, most bent direction first, and its log-determinant.

    `interest` (n, q) is a further direction that matters, as the gradient of a quantity to be averaged.
    """
    spectrum, vectors = np.linalg.eigh(precision)
    spectrum = np.maximum(spectrum, 0.25)
    spread, bend = vectors / np.sqrt(spectrum)[:, None], np.abs(1 - 1 / spectrum)
    if interest is None:
        spread = np.take_along_axis(spread, np.argsort(-bend, axis=1)[:, None], axis=2)
    else:
        along = np.einsum("nk,nkj->nj", interest, spread)
        turned = np.linalg.eigh(along[:, :, None] * along[:, None] + bend[:, None] * np.eye(bend.shape[1]))[1]
        spread = spread @ turned[:, :, ::-1]
    # An eigenvector's sign is arbitrary, and Sobol points are not symmetric in it.
    return spread * np.where(spread.sum(axis=1, keepdims=True) < 0, -1, 1), -np.log(spectrum).sum(axis=1) / 2
