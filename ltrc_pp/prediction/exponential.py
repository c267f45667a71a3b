"""Kolmogorov's forward equations over one period of constant hazards: a matrix exponential, for many small chains.

With A the generator times the period's length, masses p at the start become exp(A) p at the end, and their mean over
the period is ∫₀¹ exp(uA) p du. SciPy's exponential takes the chains one at a time, and there is one for each subject,
period and value of the random effects.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.prediction.arithmetic import sum_of

# Taylor's series ends when the bound on its terms is below this share of the bound on the first.
_SERIES_PRECISION = 1e-12
# Halvings of a period beyond those that bring its largest total hazard down to 1.
_SPARE_HALVINGS = 2
# The least mean survival that is inverted, which keeps the hazard finite.
_LEAST_MEAN_SURVIVAL = 1e-12
# Steps of Newton's method in that inversion.
_NEWTON_STEPS = 4


class Arc(NamedTuple):
    """A way from one compartment to another."""

    source: int
    target: int
    hazard: Array  # summed over the period


class Evolution(NamedTuple):
    """The masses of the compartments over a period."""

    end: Sequence[Array]
    mean: Sequence[Array]


def mean_survival(hazard: Array) -> Array:
    """(1 − exp(−H)) / H: the mean survival over a period in which a constant hazard adds up to H."""
    negative = np.minimum(-hazard, -TINY)
    return np.expm1(negative) / negative


def hazard_for(mean: Array) -> Array:
    """The inverse of `mean_survival`, by Newton's method on its reciprocal, whose slope lies between 1/2 and 1."""
    wanted = 1 / np.clip(mean, _LEAST_MEAN_SURVIVAL, 1)
    hazard = wanted - 1 / wanted
    for _ in range(_NEWTON_STEPS):
        hazard = np.maximum(hazard, TINY)
        reached = 1 / mean_survival(hazard)
        slope = np.clip(reached * (1 + hazard - reached) / hazard, 0.5, 1)
        hazard = hazard + (wanted - reached) / slope
    return np.maximum(hazard, 0)


def evolve(masses: Sequence[Array], arcs: Sequence[Arc]) -> Evolution:
    """Each compartment's mass at the end of the period, and its mean over the period."""
    leaving = _hazards_of_leaving(arcs)
    can_move_twice = any(arc.target in leaving for arc in arcs)
    if not can_move_twice:
        return _in_closed_form(masses, arcs, leaving)

    start = np.array(masses)
    fastest = np.max(list(leaving.values()), axis=0)
    is_stiff = fastest > 1
    gentle_arcs = [arc._replace(hazard=np.where(is_stiff, 0.0, arc.hazard)) for arc in arcs]
    end, mean = _by_series(start, gentle_arcs)
    if is_stiff.any():
        stiff_arcs = [arc._replace(hazard=arc.hazard[is_stiff]) for arc in arcs]
        end[:, is_stiff], mean[:, is_stiff] = _by_squaring(start[:, is_stiff], stiff_arcs, float(fastest.max()))
    return Evolution(end=list(np.maximum(end, 0)), mean=list(mean))


def _hazards_of_leaving(arcs: Sequence[Arc]) -> dict[int, Array]:
    """The total hazard out of each compartment that can be left."""
    by_source: dict[int, list[Array]] = {}
    for arc in arcs:
        by_source.setdefault(arc.source, []).append(arc.hazard)
    return {source: sum_of(hazards) for source, hazards in by_source.items()}


def _in_closed_form(masses: Sequence[Array], arcs: Sequence[Arc], leaving: Mapping[int, Array]) -> Evolution:
    """Competing risks, in which nobody can move twice."""
    end = list(masses)
    mean = list(masses)
    for source, total in leaving.items():
        end[source] = masses[source] * np.exp(-total)
        mean[source] = masses[source] * mean_survival(total)
    for source, target, hazard in arcs:
        is_only_exit = hazard is leaving[source]
        share = 1.0 if is_only_exit else hazard / np.maximum(leaving[source], TINY)
        end[target] = end[target] + mean[source] * hazard
        mean[target] = mean[target] + (masses[source] - mean[source]) * share
    return Evolution(end, mean)


def _by_series(start: Array, arcs: Sequence[Arc]) -> tuple[Array, Array]:
    """Σ Aᵏp / k! and Σ Aᵏp / (k + 1)!, for hazards that add up to no more than 1 in any compartment."""
    norm = 2 * max(total.max() for total in _hazards_of_leaving(arcs).values())  # of A
    end = start.copy()
    mean = start.copy()
    term = start
    order = 1
    bound = 1.0  # on the size of the latest term
    while bound > _SERIES_PRECISION * norm and norm > 0:
        change = np.zeros_like(term)
        for source, target, hazard in arcs:
            moved = term[source] * hazard
            change[source] -= moved
            change[target] += moved
        term = change / order
        end += term
        mean += term / (order + 1)
        bound = bound * norm / order
        order += 1
    return end, mean


def _by_squaring(start: Array, arcs: Sequence[Arc], fastest: float) -> tuple[Array, Array]:
    """The same for any hazards: find the matrices of a short part of the period, and double it up to the whole."""
    compartments, chains = start.shape
    doublings = int(np.ceil(np.log2(fastest))) + _SPARE_HALVINGS
    short_arcs = [arc._replace(hazard=arc.hazard / 2**doublings) for arc in arcs]
    identity = np.repeat(np.eye(compartments)[:, :, None], chains, axis=2)
    to_end, to_mean = _by_series(identity, short_arcs)

    # The indices are t for the target, s for the source and m for the chain.
    transition = np.moveaxis(to_end, 2, 0).copy()
    mean = np.einsum("tsm,sm->mt", to_mean, start)[:, :, None]
    for _ in range(doublings):
        mean = (mean + transition @ mean) / 2
        transition = transition @ transition
    end = np.einsum("mts,sm->tm", transition, start)
    return end, mean[:, :, 0].T
