"""Rules that turn an expectation over a standard normal vector into a weighted sum over points.

An integrand is usually far from constant along a few directions only. Those come first, and get most of the nodes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.models.structure import Structure

# Nodes along the first, second, third and fourth direction.
_LADDER = (
    (5, 3, 2, 2),
    (7, 5, 3, 3),
    (11, 7, 5, 3),
    (15, 9, 7, 5),
    (23, 11, 9, 7),
    (35, 15, 11, 9),
    (55, 23, 15, 11),
    (95, 35, 19, 13),
    (161, 55, 19, 13),
    (275, 65, 19, 13),
)
_MANY_POINTS = 10_000
_WIDTHS = (1.6, 1.4, 1.2, 1.1)  # of Sobol points along the same directions, where a posterior may have a long tail
_VERSIONS = 128
_STRETCH, _FURTHEST = 0.4, 40.0


@dataclass(frozen=True)
class Rule:
    """Points and weights for a standard normal vector."""

    nodes: Array  # (q, Q), or (versions, q, Q), of which the units take one each, in turn
    log_weights: Array  # (Q,), or likewise (versions, Q)
    scrambled: "Callable[[int], Rule] | None" = None  # gives the same rule with other versions, by number

    def __len__(self) -> int:
        return int(self.nodes.shape[-1])

    def of(self, units: Array) -> tuple[Array, Array]:
        """The nodes and the log-weights for some units."""
        if self.nodes.ndim == 2:
            return self.nodes, self.log_weights
        own = units % len(self.nodes)
        return self.nodes[own], self.log_weights[own] if self.log_weights.ndim == 2 else self.log_weights


def gauss_hermite(counts: Sequence[int]) -> Rule:
    """The product rule with these numbers of nodes along each direction."""
    return reduce(_product, map(_one_direction, counts), Rule(np.empty((0, 1)), np.zeros(1)))


def is_product(structure: Structure) -> bool:
    """Whether a model has so few random effects that a product rule serves it better than Sobol points."""
    return structure.effects <= (4 if structure.is_conjugate else 3)


def ladder(structure: Structure) -> tuple[Rule, ...]:
    """Ever finer rules for a model's random effects."""
    return _suited_ladder(structure.effects, is_product(structure), structure.distribution.is_normal)


def fewest_points(structure: Structure) -> Rule:
    """The coarsest rule for the likelihood. Its closed form needs one point, though EM's moments of b need more."""
    return gauss_hermite([1] * structure.effects) if structure.has_closed_form else ladder(structure)[0]


def suited(rule: Rule, structure: Structure) -> Rule:
    """A rule for normal random effects, stretched if the model's are not."""
    return rule if structure.distribution.is_normal else _stretched(rule)


@lru_cache
def _suited_ladder(size: int, product: bool, is_normal: bool) -> tuple[Rule, ...]:
    rules = _ladder(size, product)
    return rules if is_normal else tuple(map(_stretched, rules[1:] if product else rules))


@lru_cache
def _ladder(size: int, product: bool) -> tuple[Rule, ...]:
    if product:
        counts = [each[:size] for each in _LADDER]
        return tuple(
            _without_corners(gauss_hermite(own))
            for own, last in zip(counts, [(), *counts])
            if math.prod(last) <= _MANY_POINTS
        )
    first = int(np.ceil(np.log2(size + 1)))
    return tuple(_sobol(size, 2**power) for power in range(first, max(first + 4, 12)))


def focused_ladder(structure: Structure) -> tuple[Rule, ...]:
    """Ever finer rules for one subject's prediction, in which no errors cancel."""
    return tuple(suited(rule, structure) for rule in _focused_ladder(structure.effects))


@lru_cache
def _focused_ladder(size: int) -> tuple[Rule, ...]:
    if size <= 4:
        return _ladder(size, product=True)
    least = 2 ** max(int(np.ceil(np.log2(size))) + 2, 7)
    rules = (_sobol(size, least * 4**level) for level in range(4))
    return tuple(Rule(rule.nodes[0], rule.log_weights[0]) for rule in rules)


def even_rule(size: int, most: int) -> Rule:
    """A rule that favours no direction, with about so many points at most."""
    if size <= 3:
        return gauss_hermite([min(int(most ** (1 / size)), 80)] * size)
    rule = _sobol(size, 2 ** int(np.log2(most)), widths=())
    return Rule(rule.nodes[0], rule.log_weights[0])


def monte_carlo(rng: np.random.Generator, units: int, size: int, draws: int) -> Rule:
    """Independent draws for each unit, in antithetic pairs."""
    half = rng.standard_normal((units, size, draws // 2))
    return Rule(np.concatenate([half, -half], axis=2), np.full(draws // 2 * 2, -np.log(draws // 2 * 2)))


def _stretched(rule: Rule) -> Rule:
    """A rule with its outer nodes moved further out, where heavy tails still have mass."""
    nodes = np.sinh(_STRETCH * rule.nodes) / _STRETCH
    change = np.log(np.cosh(_STRETCH * rule.nodes)) + (rule.nodes**2 - nodes**2) / 2
    kept = np.abs(nodes).reshape(-1, len(rule)).max(axis=0) < _FURTHEST
    scrambled = rule.scrambled and partial(_stretched_anew, rule.scrambled)
    return Rule(nodes[..., kept], (rule.log_weights + change.sum(axis=-2))[..., kept], scrambled)


def _stretched_anew(scrambled: Callable[[int], Rule], number: int) -> Rule:
    return _stretched(scrambled(number))


def _one_direction(count: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(count)
    kept = np.abs(nodes) < 12  # further out, a node could only overflow
    return Rule(nodes[None, kept], np.log(weights[kept] / weights.sum()))


def _product(first: Rule, second: Rule) -> Rule:
    nodes = np.vstack([np.repeat(first.nodes, len(second), axis=1), np.tile(second.nodes, len(first))])
    return Rule(nodes, np.add.outer(first.log_weights, second.log_weights).ravel())


def _without_corners(rule: Rule) -> Rule:
    """A product rule without its corners, whose weights are negligible. The first direction keeps its range."""
    radii = np.where(np.arange(len(rule.nodes)) == 0, 10, 6.5)[:, None]
    kept = np.sum((rule.nodes / radii) ** 2, axis=0) < 1 + (len(rule.nodes) == 1)
    return Rule(rule.nodes[:, kept], rule.log_weights[kept])


@lru_cache(maxsize=64)
def _sobol(size: int, pairs: int, number: int = 0, widths: tuple[float, ...] = _WIDTHS) -> Rule:
    """Scrambled Sobol points, mirrored and rescaled so that they integrate every cubic exactly.

    Each version is scrambled anew, so that subjects' errors cancel where one shared rule's would add up.
    """
    from scipy.stats import qmc  # scipy.stats is slow to import

    digits = (qmc.Sobol(size, rng=0, bits=30).random(pairs).T * 2**30).astype(np.int64)
    rng = np.random.default_rng([pairs, number] if number else pairs)
    shifts = rng.integers(2**30, size=(min(_VERSIONS, max(2**14 // pairs, 8)), size, 1))
    shifts[0] *= number > 0  # the first version, which predictions use, is the sequence as SciPy scrambles it
    normal = special.ndtri(((digits ^ shifts) + 0.5) / 2**30)
    # Unequal weights leave too few points to rescale, if there are hardly more pairs than directions.
    half = normal * np.append(widths if pairs > 2 * size else (), np.ones(size))[:size, None]
    log_weights = special.log_softmax(np.sum(normal**2 - half**2, axis=1) / 2, axis=1)
    half = np.linalg.solve(np.linalg.cholesky(half * np.exp(log_weights)[:, None] @ half.transpose(0, 2, 1)), half)
    nodes, log_weights = np.concatenate([half, -half], axis=2), np.hstack([log_weights] * 2) - np.log(2)
    return Rule(nodes, log_weights, partial(_sobol, size, pairs, widths=widths))
