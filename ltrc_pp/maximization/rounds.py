"""Quasi-Newton steps in rounds. Within a round the points for b and the first curvature stay as they are.

Every such step of every fit is taken by `take_round`. `ascend_roughly` repeats rounds to get near a maximum, and
`converge.finish` repeats them until one is known to have been reached.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import Curvature, Iterate, evaluate, lbfgs_iterates
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood
from ltrc_pp.maximization.estimate import Log, Position

# The steps of an ordinary round.
ROUND_STEPS = 20
# How far any entry of x may go in one, in scaled units.
REACH = 2.0
# A round may take one more step for every so many parameters.
_PARAMETERS_PER_STEP = 8
# A round that has gone this share of its reach has used it up.
_NEARLY_ALL = 0.99


class RoundLimits(NamedTuple):
    """When a round ends."""

    tolerance: float  # once the next step would be shorter than this, in standard errors
    steps: int  # or after so many steps
    longest_step: float  # in any entry of x, in scaled units
    reach: float = math.inf  # or once some entry is this far from where the round began


def usual_limits(likelihood: LogLikelihood, tolerance: float, reach: float = REACH) -> RoundLimits:
    """Those of a round that must not go further than its points can follow."""
    steps = ROUND_STEPS + likelihood.scaling.size // _PARAMETERS_PER_STEP
    return RoundLimits(tolerance, steps, longest_step=reach, reach=reach)


class Round(NamedTuple):
    """How a round has ended."""

    end: Iterate
    steps: int
    has_converged: bool  # whether it ended for want of a useful step, and not at a limit


def take_round(
    likelihood: LogLikelihood, start: Iterate, curvature: Curvature, limits: RoundLimits, *, log: Log | None
) -> Round:
    """Take L-BFGS steps until they converge or meet a limit, and record them in any `log`."""
    if log is not None and log.is_full:
        return Round(start, steps=0, has_converged=False)
    state = start
    steps = 0
    iterates = lbfgs_iterates(
        likelihood, start, curvature, tolerance=limits.tolerance, longest_step=limits.longest_step
    )
    for state in iterates:
        steps += 1
        if log is not None:
            log.add("quasi-newton", state.value, likelihood, state.x)
        is_out_of_steps = steps == limits.steps or (log is not None and log.is_full)
        if is_out_of_steps or largest_change(start.x, state.x) > _NEARLY_ALL * limits.reach:
            return Round(state, steps, has_converged=False)
    return Round(state, steps, has_converged=True)


def largest_change(x: Array, other: Array) -> float:
    """The distance between two points, in the entry in which they differ most."""
    return float(np.abs(x - other).max())


def with_points_placed(likelihood: AnyLogLikelihood, x: Array) -> tuple[AnyLogLikelihood, Array]:
    """The usual preparation for a round: the points go to each posterior at x."""
    return adapted(likelihood, x), x


@dataclass(frozen=True)
class RoughAscentSettings:
    """How to get near a maximum."""

    limits: RoundLimits
    rounds: int
    curvature: Callable[[Any, Iterate], Curvature]  # measures it at the start of each round
    prepare: Callable[[Any, Array], tuple[Any, Array]] = with_points_placed  # the likelihood and x for a round
    last_round_steps: float = math.inf  # a round that converges is the last, unless it took more steps than this
    checks_last_round: bool = False  # whether its gain too must still be there with new points


def ascend_roughly(
    likelihood: AnyLogLikelihood, x: Array, settings: RoughAscentSettings, log: Log | None = None
) -> Position[AnyLogLikelihood]:
    """Take rounds until one converges. If new points show a round's gain to be integration error, stop before it."""
    likelihood, x = settings.prepare(likelihood, x)
    state = evaluate(likelihood, x)
    for number in range(1, settings.rounds + 1):
        if not np.isfinite(state.value) or (log is not None and log.is_full):
            break
        taken = take_round(likelihood, state, settings.curvature(likelihood, state), settings.limits, log=log)
        is_last = number == settings.rounds or (taken.has_converged and taken.steps <= settings.last_round_steps)
        if is_last and not settings.checks_last_round:
            return Position(likelihood, taken.end.x, taken.end.value)

        next_likelihood, x = settings.prepare(likelihood, taken.end.x)
        next_state = evaluate(next_likelihood, x)
        if not next_state.value > state.value:
            break
        likelihood = next_likelihood
        state = next_state
        if is_last:
            break
    return Position(likelihood, state.x, state.value)
