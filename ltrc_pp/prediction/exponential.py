"""Kolmogorov's forward equations over one period of constant hazards: a matrix exponential, for many small chains.

SciPy's takes the chains one at a time, and there is one for each subject, period and value of the random effects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array

_PRECISION = 1e-12


class Arc(NamedTuple):
    """A way from one compartment to another."""

    source: int
    target: int
    hazard: Array  # summed over the period


def mean_survival(hazard: Array) -> Array:
    """(1 − exp(−H)) / H: the mean survival over a period in which a constant hazard adds up to H."""
    negative = np.minimum(-hazard, -1e-300)
    return np.expm1(negative) / negative


def hazard_for(mean: Array) -> Array:
    """The inverse of `mean_survival`, by Newton's method."""
    wanted = 1 / np.clip(mean, 1e-12, 1)
    hazard = wanted - 1 / wanted
    for _ in range(4):
        hazard = np.maximum(hazard, 1e-300)
        reached = 1 / mean_survival(hazard)
        hazard = hazard + (wanted - reached) / np.clip(reached * (1 + hazard - reached) / hazard, 0.5, 1)
    return np.maximum(hazard, 0)


def evolve(masses: Sequence[Array], arcs: Sequence[Arc]) -> tuple[Sequence[Array], Sequence[Array]]:
    """Each compartment's mass at the end of the period, and its mean over the period."""
    leaving: dict[int, Array] = {}
    for source, _, hazard in arcs:
        leaving[source] = leaving[source] + hazard if source in leaving else hazard
    if not any(arc.target in leaving for arc in arcs):
        return _one_move(masses, arcs, leaving)
    start, fastest = np.array(masses), np.max(list(leaving.values()), axis=0)
    stiff = fastest > 1
    end, mean = _series(start, [arc._replace(hazard=arc.hazard * ~stiff) for arc in arcs])
    if stiff.any():
        own = [arc._replace(hazard=arc.hazard[stiff]) for arc in arcs]
        end[:, stiff], mean[:, stiff] = _by_squaring(start[:, stiff], own, float(fastest.max()))
    return list(np.maximum(end, 0)), list(mean)


def _one_move(
    masses: Sequence[Array], arcs: Sequence[Arc], leaving: dict[int, Array]
) -> tuple[Sequence[Array], Sequence[Array]]:
    """The closed form, which there is if nobody can move twice."""
    end, mean = list(masses), list(masses)
    for source, total in leaving.items():
        end[source], mean[source] = masses[source] * np.exp(-total), masses[source] * mean_survival(total)
    for source, target, hazard in arcs:
        share = 1.0 if hazard is leaving[source] else hazard / np.maximum(leaving[source], 1e-300)
        end[target] = end[target] + mean[source] * hazard
        mean[target] = mean[target] + (masses[source] - mean[source]) * share
    return end, mean


def _series(start: Array, arcs: Sequence[Arc]) -> tuple[Array, Array]:
    """Taylor's series, for hazards that add up to no more than 1 in any compartment."""
    size = 2 * max(sum(arc.hazard for arc in arcs if arc.source == own.source).max() for own in arcs)  # type: ignore[union-attr]
    term, end, mean, order, bound = start, start.copy(), start.copy(), 1, 1.0
    while bound > _PRECISION * size and size > 0:
        change = np.zeros_like(term)
        for source, target, hazard in arcs:
            moved = term[source] * hazard
            change[source] -= moved
            change[target] += moved
        term = change / order
        end += term
        mean += term / (order + 1)
        order, bound = order + 1, bound * size / order
    return end, mean


def _by_squaring(start: Array, arcs: Sequence[Arc], fastest: float) -> tuple[Array, Array]:
    """Find the matrices of a short part of the period, and double that part until it is the whole."""
    doublings, (size, count) = int(np.ceil(np.log2(fastest))) + 2, start.shape
    identity = np.repeat(np.eye(size)[:, :, None], count, axis=2)
    short = _series(identity, [arc._replace(hazard=arc.hazard / 2**doublings) for arc in arcs])
    transition, mean = np.moveaxis(short[0], 2, 0).copy(), np.einsum("tsm,sm->mt", short[1], start)[:, :, None]
    for _ in range(doublings):
        mean, transition = (mean + transition @ mean) / 2, transition @ transition
    return np.einsum("mts,sm->tm", transition, start), mean[:, :, 0].T
