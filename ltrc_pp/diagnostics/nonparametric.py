"""Curves that assume no model, all with late entry: Kaplan-Meier, Aalen-Johansen, mean counts and Turnbull."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.risk_sets import at_risk, product_limit
from ltrc_pp.diagnostics.labels import state_labels, survival_label
from ltrc_pp.formulas.states import StateDiagram

_SETTLED = 1e-6  # the change in any hazard at which Turnbull's iteration ends
_MOST_ITERATIONS = 5000  # after which it ends in any case
_HIGHEST_HAZARD = 1 - 1e-4  # keeps survival above zero, so that later entrants still count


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
    if cause is not None:
        return _estimator_of_cause(diagram, cause)
    if diagram.transitions:
        curves = partial(_state_chances, diagram)
        return Estimator("Aalen-Johansen", "Chance of each state", labels=state_labels(diagram), curves=curves)
    if len(diagram.terminal) == len(diagram.causes):
        return Estimator("Kaplan-Meier", survival_label(diagram), labels=[""], curves=_kaplan_meier)
    candidates = diagram.illnesses or diagram.recurrent
    return _estimator_of_cause(diagram, candidates[0])


def _estimator_of_cause(diagram: StateDiagram, cause: int) -> Estimator:
    name = diagram.labels[cause]
    if cause in diagram.illnesses:
        curves = partial(_turnbull, diagram.illnesses.index(cause))
        if not diagram.terminal:
            return Estimator("Turnbull", f"Free of {name}", labels=[""], curves=curves)
        caveat = "Onsets that no examination found are left out, of the data and of the fit alike."
        return Estimator("Turnbull", f"Not found to have {name}", labels=[""], curves=curves, caveat=caveat)
    curves = partial(_mean_counts, diagram, cause)
    can_recur = any(way.target in diagram.reaching(cause) for way in diagram.ways(cause))
    if can_recur:
        return Estimator("Mean count", f"Mean number of events: {name}", labels=[""], curves=curves, counted=[cause])
    return Estimator("Aalen-Johansen", f"Cumulative incidence of {name}", labels=[""], curves=curves)


def _kaplan_meier(cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    """Survival from all causes, given survival to `start`."""
    spells = cohort.spells
    has_event = cohort.ending >= 0
    ends_in_event = spells.is_last & has_event[spells.subject]
    steps, surviving, _ = product_limit(spells.start, spells.stop, ends_in_event, weights[spells.subject], start)
    return _step_curve(steps, surviving, times, initial=1.0)


def _state_chances(diagram: StateDiagram, cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    """The chance of being in each state, for someone who is in the first one at `start`."""
    steps, chances = _aalen_johansen(diagram, cohort, weights, start)
    return chances[np.searchsorted(steps, times, side="right")].T


def _mean_counts(
    diagram: StateDiagram, cause: int, cohort: Cohort, weights: Array, start: float, times: Array
) -> Array:
    """The mean number of a cause's events by t: Σ P(in state s at u−) · dΛₛ(u), over states s and times u ≤ t."""
    steps, chances = _aalen_johansen(diagram, cohort, weights, start)
    increments = np.zeros(len(steps))
    for way in diagram.ways(cause):
        hazards = _nelson_aalen(diagram, cohort, weights, cause=cause, source=way.source, steps=steps)
        increments += chances[:-1, way.source] * hazards
    return _step_curve(steps, np.cumsum(increments), times, initial=0.0)


def _aalen_johansen(diagram: StateDiagram, cohort: Cohort, weights: Array, start: float) -> tuple[Array, Array]:
    """The event times, and the chance of each state before the first and after each. Illnesses count for nothing."""
    spells = cohort.spells
    ends_in_event = cohort.history.events.any(axis=1)
    steps = np.unique(spells.stop[ends_in_event & (spells.stop > start)])
    identity = np.eye(len(diagram.names))
    matrices = np.tile(identity, (len(steps), 1, 1))  # I + dΛ at each step
    for move in diagram.moves:
        hazards = _nelson_aalen(diagram, cohort, weights, cause=move.cause, source=move.source, steps=steps)
        matrices[:, move.source, move.target] += hazards
        matrices[:, move.source, move.source] -= hazards
    # The running product, by doubling: each matrix is the product of the `reach` latest factors.
    reach = 1
    while reach < len(steps):
        matrices[reach:] = matrices[:-reach] @ matrices[reach:]
        reach *= 2
    return steps, np.vstack([identity[diagram.start], matrices[:, diagram.start]])


def _nelson_aalen(
    diagram: StateDiagram, cohort: Cohort, weights: Array, *, cause: int, source: int, steps: Array
) -> Array:
    """Nelson and Aalen's increments for a cause, among those in the state `source`: events over the number at risk."""
    history = cohort.history
    no_illness = np.zeros(history.first_seen.shape, bool)
    state = diagram.state_of(history.state, no_illness)
    exposed = (state == source) & ~history.paused[:, cause]
    spells = cohort.spells.select(exposed)
    spell_weights = weights[spells.subject]
    ends_in_event = history.events[exposed, cause] & np.isin(spells.stop, steps)
    step_of_event = np.searchsorted(steps, spells.stop[ends_in_event])
    events = np.bincount(step_of_event, spell_weights[ends_in_event], minlength=len(steps))
    number_at_risk = at_risk(spells.start, spells.stop, steps, spell_weights)
    return events / np.where(events > 0, number_at_risk, 1)


def _turnbull(illness: int, cohort: Cohort, weights: Array, start: float, times: Array) -> Array:
    """Turnbull's estimate of staying free of one of the illnesses, on intervals that allow for late entry.

    Whoever was never found ill is censored at their last examination, even if they died later.
    """
    first_rows = cohort.spells.is_first
    last_free = cohort.history.last_free[first_rows, illness]
    first_seen = cohort.history.first_seen[first_rows, illness]
    # An exact onset gets the narrowest window that holds it.
    last_free = np.where(last_free == first_seen, np.nextafter(last_free, -np.inf), last_free)
    is_case = np.isfinite(first_seen) & (weights > 0)

    # An interval that can hold mass runs from a last examination to a first finding or an entry, with none between.
    right_ends = np.unique(np.append(first_seen[is_case], cohort.entry))
    left_ends = np.unique(last_free[weights > 0])
    follows_left_end = np.diff(np.searchsorted(left_ends, right_ends), prepend=0) > 0
    steps = right_ends[follows_left_end]

    hazards = _turnbull_hazards(
        known_at_risk=at_risk(cohort.entry, last_free, steps, weights),
        case_weights=weights[is_case],
        low=np.searchsorted(steps, last_free[is_case], side="right"),
        high=np.searchsorted(steps, first_seen[is_case], side="right"),
    )
    surviving = np.cumprod(1 - np.where(steps > start, hazards, 0.0))
    return _step_curve(steps, surviving, times, initial=1.0)


def _turnbull_hazards(known_at_risk: Array, case_weights: Array, low: Array, high: Array) -> Array:
    """The hazard at each step, by EM. Each case began at one of the steps from their `low` up to before their `high`.

    Each iteration divides the expected number of onsets at a step by the expected number at risk there.
    """
    step_count = len(known_at_risk)

    def sum_over_windows(values: Array) -> Array:
        """For each step, the sum of the values of the cases whose window holds it."""
        opening = np.bincount(low, values, minlength=step_count + 1)
        closing = np.bincount(high, values, minlength=step_count + 1)
        return np.cumsum(opening - closing)[:-1]

    is_in_a_window = sum_over_windows(np.ones(len(case_weights))) > 0
    hazards = np.where(is_in_a_window, 1 / (1 + step_count), 0.0)
    for _ in range(_MOST_ITERATIONS):
        surviving = np.append(1.0, np.cumprod(1 - hazards))
        window_chance = surviving[low] - surviving[high]
        scaled_weights = case_weights / np.maximum(window_chance, TINY)
        reaching = surviving[:-1] * sum_over_windows(scaled_weights)
        expected_onsets = hazards * reaching
        expected_at_risk = known_at_risk + reaching - sum_over_windows(scaled_weights * surviving[high])
        previous = hazards
        hazards = np.clip(expected_onsets / np.maximum(expected_at_risk, TINY), 0, _HIGHEST_HAZARD)
        if np.abs(hazards - previous).max(initial=0) < _SETTLED:
            break
    return hazards


def _step_curve(steps: Array, values: Array, times: Array, *, initial: float) -> Array:
    """A right-continuous step function at some times, as a set of one curve: (1, T)."""
    curve = np.append(initial, values)[np.searchsorted(steps, times, side="right")]
    return curve[None]
