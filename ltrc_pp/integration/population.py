"""Averages over the distribution of b itself, given no subject's data."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.integration.rules import even_rule, gauss_hermite, suited
from ltrc_pp.models.numeric import log_ratios_at
from ltrc_pp.models.structure import Structure

_NODES = {1: 80, 2: 30, 3: 14, 4: 7}  # per direction, by the number of directions
_POINTS = 8000  # at most, where there are more directions, or the distribution is not normal
_ASTRAY = 0.1  # the logarithm of a total probability at which a density must be wrong, and not just its integral
_CHECKED_SHIFTS = (0.0, 0.5)  # of a density's parameters from their starts, at which its total is checked


def population_points(
    structure: Structure, theta: Array, loadings: Array, classes: Array, entry_columns: Array | None = None
) -> tuple[Array, Array]:
    """Values of b (n, q, Q) and their weights (Q,), for averaging functions of loadings·b, with loadings (n, k, q).

    `classes` (n,) are the latent classes whose Σ they have. With `entry_columns` (n, ·) they are of those who entered
    then, and otherwise of all the enrolled.
    """
    if not structure.effects:
        return np.empty((len(loadings), 0, 1)), np.ones(1)
    parameters = structure.unpack(theta)
    factors = structure.class_factors(parameters)
    if entry_columns is None:
        factors = [structure.entry.among_the_enrolled(parameters.entry, factor) for factor in factors]
        return _centred_points(structure, theta, factors, loadings=loadings, classes=classes)
    mean, scale = structure.entry.at(parameters.entry, entry_columns)
    effects, weights = _centred_points(structure, theta, factors, loadings=loadings * scale[:, None], classes=classes)
    return mean[:, :, None] + scale[:, :, None] * effects, weights


def _centred_points(
    structure: Structure, theta: Array, factors: Sequence[Array], loadings: Array, classes: Array
) -> tuple[Array, Array]:
    """The same for b = Lu, with each class's L among the `factors`."""
    roots = np.array([structure.distribution.root_of(factor) for factor in factors])
    if structure.distribution.is_normal:  # then b matters only along the directions that are loaded on
        size = min(loadings.shape[1:])
        rule = gauss_hermite([_NODES[size]] * size) if size in _NODES else even_rule(size, _POINTS)
        directions, _ = np.linalg.qr((loadings @ roots[classes]).transpose(0, 2, 1))
        return roots[classes] @ directions @ rule.nodes, np.exp(rule.log_weights)
    u, log_weights = _standard_points(structure, theta)
    by_class = roots @ u
    is_one_class = np.ptp(classes) == 0  # then all rows are views of the same points
    effects = by_class[classes[:1]] if is_one_class else by_class[classes]
    return np.broadcast_to(effects, (len(loadings), *u.shape)), special.softmax(log_weights)


def mean_effects(structure: Structure, theta: Array) -> Array:
    """E b in each latent class: (G, q). It is zero for every built-in distribution."""
    if not structure.distribution.has_own_code:
        return np.zeros((structure.classes, structure.effects))
    loadings = np.ones((structure.classes, 1, structure.effects))
    effects, weights = population_points(structure, theta, loadings, np.arange(structure.classes))
    return effects @ weights


def check_density(structure: Structure) -> None:
    """Refuse a user's density of the random effects that does not integrate to 1, at its starting values or near."""
    distribution = structure.distribution
    if not distribution.has_own_code:
        return
    theta = np.zeros(structure.size)
    for shift in _CHECKED_SHIFTS:
        theta[structure.places.shapes] = distribution.first + shift
        _, log_weights = _standard_points(structure, theta)
        log_total = special.logsumexp(log_weights)
        if not abs(log_total) < _ASTRAY:
            raise FormulaError(
                f"The density of {distribution.name} integrates to {np.exp(log_total):.3g}, not 1. Its log_density "
                "must keep every constant, be finite for every u, and have a scale near 1."
            )


def _standard_points(structure: Structure, theta: Array) -> tuple[Array, Array]:
    """Values of u (q, Q), and the logarithms of their weights under the model's standard distribution."""
    rule = suited(even_rule(structure.effects, _POINTS), structure)
    return rule.nodes, rule.log_weights + log_ratios_at(structure, theta, rule.nodes)
