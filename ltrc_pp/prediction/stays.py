"""The mean length of one stay in a state: ∫ E exp(−H(t)) dt, with H the cumulative hazard of all ways out of it."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.rules import first_with
from ltrc_pp.prediction import events
from ltrc_pp.prediction.means import Means, request_for
from ltrc_pp.prediction.patterns import Patterns
from ltrc_pp.prediction.refinement import rough_settings, rules_for_effects
from ltrc_pp.prediction.scenarios import Scenario
from ltrc_pp.prediction.standardized import Measure

# The lengths of time after which all stays may be over, as multiples of the span of follow-up.
_LENGTHS = 2.0 ** np.arange(-4, 11)
# They are over once the chance of going on, times the length so far, is below this share of the mean.
_NEGLIGIBLE_REST = 1e-4
# The points for b with which that is judged. The longest stays are those of people far out in its tails.
_POINTS_FOR_TAILS = 15

STAY = Measure(events.stay, outcomes=lambda _: {"stay": 0}, greatest=np.asarray)


def in_each_state(diagram: StateDiagram, sides: Sequence[Sequence[Scenario]]) -> list[list[Scenario]]:
    """Each side's scenarios once for every state that can be left, unless they have states of their own."""
    if not diagram.recorded:
        raise ValueError(
            "A stay is in a state that a Move() or a Transition() leaves, and this model has neither. For the mean "
            "time to an event, use standardize(measure='time')."
        )
    if sides[0][0].state is not None:
        return [list(side) for side in sides]
    if sides[-1][0].state is not None:
        raise DataError(f"`at` needs a value for '{diagram.column}', since `versus` has one.")
    return [[scenario._replace(state=state) for scenario in side for state in diagram.living] for side in sides]


def names_of_states(diagram: StateDiagram, scenarios: Sequence[Scenario]) -> list[str]:
    """The state of each of those."""
    return [diagram.names[scenario.state] for scenario in scenarios if scenario.state is not None]


def read_until(until: Any, start: float) -> float:
    """The time up to which stays are counted, which is ∞ if none is given."""
    if until is None:
        return np.inf
    if not (isinstance(until, Real) and start < float(until) < np.inf):
        raise DataError(f"`until` must be one time on the model's clock after the start, {start:g}, not {until!r}.")
    return float(until)


def end_of_stays(results: Results, patterns: Patterns) -> float:
    """A time after which what is left of the stays adds nothing to any scenario's mean."""
    fitted = results.fitted
    start = float(patterns.cohort.entry[0])
    request = request_for(results, patterns, np.array([start]))
    rules = rules_for_effects(request)
    rough = rough_settings(request, periods=[1], subjects=len(patterns.cohort))
    settings = rough.finer._replace(rule=rules[first_with(_POINTS_FOR_TAILS, rules)])

    least_means = np.zeros(len(patterns.pattern))
    for length in _LENGTHS * fitted.design.time_scale:
        end = start + length
        means = Means(results, events.still_staying, outcomes=[0], times=np.array([end]), settings=settings, periods=1)
        (going_on,) = means.sums(patterns, [fitted.x], [patterns.shares()])
        rest = going_on[:, 0] * length
        least_means = np.maximum(least_means, rest)
        is_unfinished = rest > _NEGLIGIBLE_REST * least_means
        if not is_unfinished.any():
            return end
    diagram = fitted.design.formulas.diagram
    states = [repr(diagram.recorded[state]) for state in np.unique(patterns.start_states[is_unfinished])]
    raise DataError(
        f"Under the fitted hazards some stays in {some(states)} never end, or only so late that the mean would rest on "
        "them. That is so if a hazard falls with time, or stops with follow-up. Give `until`, to count each stay up to "
        "that time."
    )
