"""Curves that assume no model, all with late entry: Kaplan-Meier, Aalen-Johansen, mean counts and Turnbull."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.risk_sets import at_risk, product_limit
from ltrc_pp.diagnostics.labels import state_labels, survival_label
from ltrc_pp.formulas.states import StateDiagram

_SETTLED = 1e-6  # the change in any hazard at which Turnbull's iteration ends
_MOST_ITERATIONS = 5000


class Estimator(NamedTuple):
    """Some curves, as a function of a cohort, its weights, a start and some times: (curves, T)."""

    name: str
    quantity: str
    labels: Sequence[str]
    curves: Callable[[Cohort, Array, float, Array], Array]
    caveat: str = ""  # what a figure of them must say
    counted: Sequence[int] = ()  # the causes whose events they count, besides any that move subjects between states


def estimator_for(diagram: StateDiagram, cause: int | None) -> Estimator:
    """The curve of one cause's events, or else that which says most of all causes."""
    if cause is None and diagram.transitions:
        return Estimator("Aalen-Johansen", "Chance of each state", state_labels(diagram), partial(_states, diagram))
    if cause is None and len(diagram.terminal) == len(diagram.causes):
        return Estimator("Kaplan-Meier", survival_label(diagram), [""], _kaplan_meier)
    cause = (diagram.illnesses or diagram.recurrent)[0] if cause is None else cause
    name = diagram.labels[cause]
    if cause in diagram.illnesses:
        curves = partial(_turnbull, diagram.illnesses.index(cause))
        if not diagram.terminal:
            return Estimator("Turnbull", f"Free of {name}", [""], curves)
        caveat = "Onsets that no examination found are left out, of the data and of the fit alike."
        return Estimator("Turnbull", f"Not found to have {name}", [""], curves, caveat)
    if any(way.target in diagram.reaching(cause) for way in diagram.ways(cause)):
        curves = partial(_counts, diagram, cause)
        return Estimator("Mean count", f"Mean number of events: {name}", [""], curves, counted=[cause])
    return Estimator("Aalen-Johansen", f"Cumulative incidence of {name}", [""], partial(_counts, diagram, cause))


def _kaplan_meier(cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    spells = cohort.spells
    event = spells.is_last & (cohort.ending >= 0)[spells.subject]
    steps, surviving, _ = product_limit(spells.start, spells.stop, event, weights[spells.subject], start)
    return _at(steps, 1.0, surviving, times)[None]


def _states(diagram: StateDiagram, cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    steps, chances = _aalen_johansen(diagram, cohort, weights, start)
    return chances[np.searchsorted(steps, times, side="right")].T


def _counts(diagram: StateDiagram, cause: int, cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    """The sum of a cause's hazards, each times the chance of being at risk of it."""
    steps, chances = _aalen_johansen(diagram, cohort, weights, start)
    ways = diagram.ways(cause)
    counts = sum(
        chances[:-1, way.source] * _hazards(diagram, cohort, weights, cause, way.source, steps) for way in ways
    )
    return _at(steps, 0.0, np.cumsum(counts), times)[None]


def _aalen_johansen(diagram: StateDiagram, cohort: Cohort, weights: Array, start: float) -> tuple[Array, Array]:
    """The event times, and the chance of each state before the first and after each. Illnesses count for nothing."""
    spells, size = cohort.spells, len(diagram.names)
    steps = np.unique(spells.stop[cohort.history.events.any(axis=1) & (spells.stop > start)])
    matrices = np.tile(np.eye(size), (len(steps), 1, 1))
    for move in diagram.moves:
        hazards = _hazards(diagram, cohort, weights, move.cause, move.source, steps)
        matrices[:, move.source, move.target] += hazards
        matrices[:, move.source, move.source] -= hazards
    reach = 1
    while reach < len(steps):  # the running product, by doubling
        matrices[reach:], reach = matrices[:-reach] @ matrices[reach:], 2 * reach
    return steps, np.vstack([np.eye(size)[diagram.start], matrices[:, diagram.start]])


def _hazards(diagram: StateDiagram, cohort: Cohort, weights: Array, cause: int, source: int, steps: Array) -> Array:
    """Nelson and Aalen's increments for a cause, among those in one state."""
    history = cohort.history
    state = diagram.state_of(history.state, np.zeros(history.first_seen.shape, bool))
    spells = cohort.spells.select(exposed := (state == source) & ~history.paused[:, cause])
    own, events = weights[spells.subject], history.events[exposed, cause] & np.isin(spells.stop, steps)
    counts = np.bincount(np.searchsorted(steps, spells.stop[events]), own[events], len(steps))
    return counts / np.where(counts > 0, at_risk(spells.start, spells.stop, steps, own), 1)


def _turnbull(place: int, cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    """Turnbull's estimate, on intervals that allow for late entry, by EM for the hazards.

    Whoever was never found ill is censored at their last examination, even if they died later.
    """
    history, first = cohort.history, cohort.spells.is_first
    free, seen = history.last_free[first, place], history.first_seen[first, place]
    free, found = np.where(free == seen, np.nextafter(free, -np.inf), free), np.isfinite(seen) & (weights > 0)
    # An interval that can hold mass runs from a last examination to a first finding or an entry, with none between.
    ends, lefts = np.unique(np.append(seen[found], cohort.entry)), np.unique(free[weights > 0])
    steps = ends[np.diff(np.searchsorted(lefts, ends), prepend=0) > 0]
    sure, own = at_risk(cohort.entry, free, steps, weights), weights[found]
    low, high = (np.searchsorted(steps, edge[found], side="right") for edge in (free, seen))

    def covering(values: Array) -> Array:
        """The sum of the cases' values over those whose window holds each step."""
        return np.cumsum(np.bincount(low, values, len(steps) + 1) - np.bincount(high, values, len(steps) + 1))[:-1]

    hazards = (covering(np.ones(len(own))) > 0) / (1 + len(steps))
    for _ in range(_MOST_ITERATIONS):
        surviving = np.append(1.0, np.cumprod(1 - hazards))
        shares = own / np.maximum(surviving[low] - surviving[high], 1e-300)
        reached = surviving[:-1] * covering(shares)
        exposed = sure + reached - covering(shares * surviving[high])
        earlier, hazards = hazards, np.clip(hazards * reached / np.maximum(exposed, 1e-300), 0, 1 - 1e-4)
        if np.abs(hazards - earlier).max(initial=0) < _SETTLED:
            break
    return _at(steps, 1.0, np.cumprod(1 - hazards * (steps > start)), times)[None]


def _at(steps: Array, first: float, values: Array, times: Array) -> Array:
    return np.append(first, values)[np.searchsorted(steps, times, side="right")]
