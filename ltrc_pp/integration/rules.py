"""Rules that turn an expectation over a standard normal vector into a weighted sum over points.

An integrand is usually far from constant along a few directions only. Those come first, and get most of the nodes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.integration import sobol
from ltrc_pp.models.structure import Structure

# The product rules, from the coarsest to the finest: their nodes along the first, second, third and fourth direction.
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
_MANY_POINTS = 10_000  # the ladder of product rules ends with the first that has more
_MOST_PER_DIRECTION = 80  # nodes of a product rule that favours no direction
_FURTHEST_NODE = 12  # standard deviations; further out, a node could only overflow
_FIRST_RADIUS = 10  # standard deviations, out to which a product rule keeps its nodes along the first direction
_OTHER_RADIUS = 6.5  # and along the others

_WIDTHS = (1.8, 1.3, 1.1, 1.05)  # of Sobol points along the first directions, where a posterior may have a long tail
_MOST_VERSIONS = 128  # scramblings of one Sobol rule
_FEWEST_VERSIONS = 8
_PAIRS_IN_ALL_VERSIONS = 2**14  # between those limits, a rule has as many versions as give this many pairs of points
_FEWEST_SOBOL_RULES = 4  # in a ladder, each with twice the points of the last
_FINEST_POWER = 11  # a ladder for a fit goes on to at least 2 to this power pairs
_FIRST_FOCUSED_POWER = 7  # one for a prediction starts with at least 2 to this power
# For a prediction from a serial process: the nodes along the first direction, and a factor of the others' points.
_PATH_LADDER = ((7, 1), (11, 1), (17, 2), (27, 4), (43, 16))

_STRETCH = 0.4  # for heavy tails a node z is moved to sinh(_STRETCH·z) / _STRETCH
_FURTHEST_STRETCHED = 40.0  # and is dropped if it then lies beyond this


class Rule:
    """Points and weights for a standard normal vector."""

    def __init__(self, nodes: Array, log_weights: Array, scrambled: "Callable[[int], Rule] | None" = None) -> None:
        self._nodes = nodes
        self._log_weights = log_weights
        self.scrambled = scrambled  # gives the same rule with other versions, by number

    @property
    def nodes(self) -> Array:
        """(q, Q), or (versions, q, Q), of which the units take one each, in turn."""
        return self._nodes

    @property
    def log_weights(self) -> Array:
        """(Q,), or likewise (versions, Q)."""
        return self._log_weights

    def __len__(self) -> int:
        return int(self.nodes.shape[-1])

    def of(self, units: Array) -> tuple[Array, Array]:
        """The nodes and the log-weights for some units."""
        if self.nodes.ndim == 2:
            return self.nodes, self.log_weights
        version = units % len(self.nodes)
        if self.log_weights.ndim == 1:
            return self.nodes[version], self.log_weights
        return self.nodes[version], self.log_weights[version]


def gauss_hermite(counts: Sequence[int]) -> Rule:
    """The product rule with these numbers of nodes along each direction."""
    rule = Rule(nodes=np.empty((0, 1)), log_weights=np.zeros(1))
    for count in counts:
        rule = _product(rule, _one_direction(count))
    return rule


def is_product(structure: Structure) -> bool:
    """Whether a model has so few random effects that a product rule serves it better than Sobol points."""
    most_effects = 4 if structure.is_conjugate else 3
    return structure.dimensions <= most_effects and not structure.has_ridges


def ladder(structure: Structure) -> tuple[Rule, ...]:
    """Ever finer rules for a model's random effects."""
    return _suited_ladder(structure.dimensions, is_product(structure), _heavy_directions(structure))


def first_with(points: int, rules: Sequence[Rule]) -> int:
    """The place of the coarsest of some rules that has at least so many points, or else of the finest."""
    return next((place for place, rule in enumerate(rules) if len(rule) >= points), len(rules) - 1)


def fewest_points(structure: Structure) -> Rule:
    """The coarsest rule for the likelihood. Its closed form needs one point, though EM's moments of b need more."""
    if structure.has_closed_form:
        return gauss_hermite([1] * structure.dimensions)
    return ladder(structure)[0]


def suited(rule: Rule, structure: Structure) -> Rule:
    """A rule for normal random effects, stretched if the model's are not."""
    heavy = _heavy_directions(structure)
    return _stretched(rule, heavy) if heavy else rule


def _heavy_directions(structure: Structure) -> int:
    """How many of the first directions may have heavy tails: those of the random effects, and that of the hazards."""
    return 0 if structure.distribution.is_normal else min(structure.effects + 1, structure.dimensions)


@lru_cache
def _suited_ladder(size: int, product: bool, heavy: int) -> tuple[Rule, ...]:
    rules = _product_ladder(size) if product else _sobol_ladder(size)
    if not heavy:
        return rules
    if product:
        rules = rules[1:]
    return tuple(_stretched(rule, heavy) for rule in rules)


@lru_cache
def _product_ladder(size: int) -> tuple[Rule, ...]:
    rules = []
    for counts in _LADDER:
        rules.append(_without_corners(gauss_hermite(counts[:size])))
        if math.prod(counts[:size]) > _MANY_POINTS:
            break
    return tuple(rules)


@lru_cache
def _sobol_ladder(size: int) -> tuple[Rule, ...]:
    """The first rule has just more pairs of points than there are directions."""
    first_power = int(np.ceil(np.log2(size + 1)))
    powers = range(first_power, max(first_power + _FEWEST_SOBOL_RULES, _FINEST_POWER + 1))
    return tuple(_SobolRule(size, 2**power) for power in powers)


def focused_ladder(structure: Structure) -> tuple[Rule, ...]:
    """Ever finer rules for one subject's prediction, in which no errors cancel."""
    has_path = any(process.size for process in structure.processes)
    size = structure.dimensions
    if size <= len(_LADDER[0]) and not structure.has_ridges:  # a ridge may run along a line of a product's nodes
        rules = _product_ladder(size)
    elif has_path:
        rules = _ladder_for_paths(size)
    else:
        rules = _focused_sobol_ladder(size)
    return tuple(suited(rule, structure) for rule in rules)


@lru_cache(maxsize=16)
def _ladder_for_paths(size: int) -> tuple[Rule, ...]:
    """A path has many directions, of which one holds nearly all that matters. That one gets Gauss-Hermite nodes."""
    fewest_pairs = 2 ** math.ceil(math.log2(size + 1))
    rules: list[Rule] = []
    for nodes, factor in _PATH_LADDER:
        others = _first_version(_SobolRule(size - 1, factor * fewest_pairs, widths=()))
        rules.append(_product(_one_direction(nodes), others))
        if len(rules[-1]) > _MANY_POINTS:
            break
    return tuple(rules)


@lru_cache
def _focused_sobol_ladder(size: int) -> tuple[Rule, ...]:
    first_power = max(int(np.ceil(np.log2(size))) + 2, _FIRST_FOCUSED_POWER)
    pair_counts = [2**first_power * factor for factor in (1, 4, 16, 64)]
    return tuple(_first_version(_SobolRule(size, pairs)) for pairs in pair_counts)


def even_rule(size: int, most: int) -> Rule:
    """A rule that favours no direction, with about so many points at most."""
    if size <= 3:
        per_direction = min(int(most ** (1 / size)), _MOST_PER_DIRECTION)
        return gauss_hermite([per_direction] * size)
    pairs = 2 ** int(np.log2(most))
    return _first_version(_SobolRule(size, pairs, widths=()))


def monte_carlo(rng: np.random.Generator, units: int, size: int, draws: int) -> Rule:
    """Independent draws for each unit, in antithetic pairs."""
    pairs = draws // 2
    half = rng.standard_normal((units, size, pairs))
    return Rule(nodes=np.concatenate([half, -half], axis=2), log_weights=np.full(2 * pairs, -np.log(2 * pairs)))


def _first_version(rule: Rule) -> Rule:
    return Rule(rule.nodes[0], rule.log_weights[0])


def _stretched(rule: Rule, heavy: int) -> Rule:
    """A rule with the outer nodes along its first directions moved further out, where heavy tails still have mass."""
    is_heavy = np.arange(rule.nodes.shape[-2])[:, None] < heavy
    nodes = np.where(is_heavy, np.sinh(_STRETCH * rule.nodes) / _STRETCH, rule.nodes)
    log_jacobian = is_heavy * np.log(np.cosh(_STRETCH * rule.nodes))
    log_density_ratio = (rule.nodes**2 - nodes**2) / 2
    log_weights = rule.log_weights + (log_jacobian + log_density_ratio).sum(axis=-2)
    kept = np.abs(nodes).reshape(-1, len(rule)).max(axis=0) < _FURTHEST_STRETCHED
    scrambled = None if rule.scrambled is None else partial(_stretched_anew, rule.scrambled, heavy)
    return Rule(nodes[..., kept], log_weights[..., kept], scrambled)


def _stretched_anew(scrambled: Callable[[int], Rule], heavy: int, number: int) -> Rule:
    return _stretched(scrambled(number), heavy)


def _one_direction(count: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(count)
    kept = np.abs(nodes) < _FURTHEST_NODE
    return Rule(nodes[None, kept], np.log(weights[kept] / weights.sum()))


def _product(first: Rule, second: Rule) -> Rule:
    nodes = np.vstack([np.repeat(first.nodes, len(second), axis=1), np.tile(second.nodes, len(first))])
    return Rule(nodes, np.add.outer(first.log_weights, second.log_weights).ravel())


def _without_corners(rule: Rule) -> Rule:
    """A product rule without its corners, whose weights are negligible. The first direction keeps its range."""
    size = len(rule.nodes)
    radii = np.where(np.arange(size) == 0, _FIRST_RADIUS, _OTHER_RADIUS)[:, None]
    squared_distances = np.sum((rule.nodes / radii) ** 2, axis=0)
    limit = 2 if size == 1 else 1  # a single direction has no corners, and keeps every node
    kept = squared_distances < limit
    return Rule(rule.nodes[:, kept], rule.log_weights[kept])


class _SobolRule(Rule):
    """A rule whose points are made when they are first needed. A fit uses few rules, and a worker is sent no points."""

    def __init__(self, size: int, pairs: int, number: int = 0, widths: tuple[float, ...] = _WIDTHS) -> None:
        self._settings = (size, pairs, number, widths)
        self.scrambled = partial(_SobolRule, size, pairs, widths=widths)

    def __len__(self) -> int:
        _, pairs, _, _ = self._settings
        return 2 * pairs

    @property
    def nodes(self) -> Array:
        return _sobol(*self._settings).nodes

    @property
    def log_weights(self) -> Array:
        return _sobol(*self._settings).log_weights


@lru_cache(maxsize=64)
def _sobol(size: int, pairs: int, number: int, widths: tuple[float, ...]) -> Rule:
    """Scrambled Sobol points, mirrored and rescaled so that they integrate every cubic exactly.

    Each version is scrambled anew, so that subjects' errors cancel where one shared rule's would add up.
    """
    normal = _scrambled_normal_points(size, pairs, number)

    # Unequal weights leave too few points to rescale, if there are hardly more pairs than directions.
    used_widths = widths if pairs > 2 * size else ()
    half = normal * np.append(used_widths, np.ones(size))[:size, None]
    log_weights = special.log_softmax(np.sum(normal**2 - half**2, axis=1) / 2, axis=1)

    # Whitening makes the second moments exact, and mirroring the odd ones.
    second_moment = half * np.exp(log_weights)[:, None] @ half.transpose(0, 2, 1)
    half = np.linalg.inv(np.linalg.cholesky(second_moment)) @ half
    return Rule(np.concatenate([half, -half], axis=2), np.hstack([log_weights, log_weights]) - np.log(2))


def _scrambled_normal_points(size: int, count: int, number: int) -> Array:
    """Normal quantiles of Sobol points (versions, size, count). Each version has a random shift of their digits."""
    digits = sobol.scrambled_points(size, count)
    versions = min(_MOST_VERSIONS, max(_PAIRS_IN_ALL_VERSIONS // count, _FEWEST_VERSIONS))
    rng = np.random.default_rng([count, number] if number else count)
    shifts = rng.integers(2**sobol.BITS, size=(versions, size, 1))
    if number == 0:
        shifts[0] = 0  # the first version, which predictions use, is the sequence itself
    return sobol.normal_quantiles(digits ^ shifts)
