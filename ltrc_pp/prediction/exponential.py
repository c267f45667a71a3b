"""Kolmogorov's forward equations over one period of constant hazards: a matrix exponential, for many small chains.

With A the generator times the period's length, masses p at the start become exp(A) p at the end, and their mean over
the period is ∫₀¹ exp(uA) p du. There is a chain for each subject, period and value of the random effects. Unless a
closed form exists, they are solved by the same `Exponential` as in the likelihood of states seen at examinations.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.graph.exponential import Exponential
from ltrc_pp.prediction.arithmetic import slices_of, sum_of

# So many chains are solved at once, which keeps their series in the processor's cache.
_CHAINS_AT_ONCE = 3000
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

    shape = (len(masses), *masses[0].shape)
    start = np.reshape(masses, (len(masses), -1))
    hazards = [arc.hazard.ravel() for arc in arcs]
    end = np.empty_like(start)
    mean = np.empty_like(start)
    for chains in slices_of(start.shape[1], most=_CHAINS_AT_ONCE):
        generator = np.zeros((len(start), *start[:, chains].shape))
        for arc, hazard in zip(arcs, hazards):
            generator[arc.source, arc.source] -= hazard[chains]
            generator[arc.target, arc.source] += hazard[chains]
        solved = Exponential(generator, start[:, chains])
        end[:, chains] = solved.end
        mean[:, chains] = solved.mean()
    return Evolution(end=list(end.reshape(shape)), mean=list(mean.reshape(shape)))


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
