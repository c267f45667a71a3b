"""The quasi-Newton finish: rounds of steps until a maximum is known to be reached, or it is known why not.

Points for b only integrate well near the x that they were placed for, and the curvature only measures a distance near
the x that it was measured at. So a maximum is only accepted at the end of a round that began close to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import exact_curvature
from ltrc_pp.ascent.newton import Curvature, Iterate, escape_saddle, evaluate
from ltrc_pp.integration.adaptation import is_left_behind
from ltrc_pp.integration.expansion import renewed
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.integration.rules import is_product
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.maximization.rounds import REACH, largest_change, take_round, usual_limits
from ltrc_pp.maximization.troubles import (
    AtEdgeOfPrior,
    FalseGains,
    OutOfIterations,
    Overflowed,
    Stalled,
    Trouble,
    Unsettled,
)

# A round that begins further than this from the maximum, in standard errors, cannot be the last.
_FAR = 1.0
# It therefore stops this near, in standard errors.
_TOLERANCE_IF_FAR = 0.05
# A round that gains less log-likelihood than this has stalled.
_NO_GAIN = 1e-9
# The steps are at the edge of a prior if it rules out this share of the next one.
_SHARE_OF_STEP = 1e-3

# A move, in scaled units, that no posterior of b is narrow enough to mind.
_SLIGHT_MOVE = 0.005
# By how much placing the points anew can change the log-likelihood, under a product rule and with Sobol points.
_NOISE_OF_PRODUCT_RULE = 0.1
_NOISE_OF_SOBOL_POINTS = 1.0
# A round that loses more than that is taken back, if it has moved further than this in scaled units.
_SUSPECT_MOVE = 0.1
# The next round may then go this many times less far.
_REACH_DIVISOR = 3
# With less reach than this, in scaled units, the fit gives up.
_LEAST_REACH = 0.05
# After so many rounds in a row have converged, the points stay where they are.
_CALM_ROUNDS_TO_HOLD_POINTS = 4

# A curvature is reused for so many rounds in a row that converge.
_CALM_ROUNDS_TO_REUSE = 2
# With more parameters than this, it costs more than all the steps do.
_COSTLY_PARAMETERS = 48
# How far the coefficients may have drifted from where it was measured, in scaled units: for it to count as fresh, to
# be reused, and to judge a maximum.
_FRESH_DRIFT = 0.1
_STALE_DRIFT = 0.3
_TRUSTED_DRIFT = 0.5
# A costly one only goes stale after so many standard errors, since a resample moves about that far.
_STALE_STANDARD_ERRORS = 3
# That lets a coefficient drift at most this many times further than it otherwise may.
_MOST_LEEWAY = 5


class FinishSettings(NamedTuple):
    """How to finish."""

    tolerance: float  # how near the maximum the steps must get, in standard errors
    rounds: int = 100
    moves_points: bool = True  # Monte Carlo draws stay where they are

    @property
    def accepted_distance(self) -> float:
        """How far the maximum may still seem by the curvature alone, which lacks what L-BFGS has learned."""
        return max(min(30 * self.tolerance, 0.05), 3 * self.tolerance, 0.005)


class Ascent(NamedTuple):
    """Where a round of quasi-Newton steps has ended."""

    likelihood: LogLikelihood
    start: Iterate  # where the round began
    state: Iterate
    curvature: Curvature
    measured_at: Array  # the x at which the curvature was measured
    reach: float = REACH  # of the next round
    calm_rounds: int = 0  # the rounds in a row that have converged
    steps: int = 0  # of the last round
    trouble: Trouble | None = Unsettled()  # None at a maximum

    @property
    def is_unsettled(self) -> bool:
        """Whether more rounds are called for."""
        return isinstance(self.trouble, Unsettled)

    @property
    def distance_moved(self) -> float:
        """How far the last round went, in scaled units."""
        return largest_change(self.start.x, self.state.x)

    @property
    def drift(self) -> float:
        """How far the coefficients are from where the curvature was measured. Σ's factor can turn without effect."""
        scaling = self.likelihood.scaling
        coefficients = len(scaling.sizes)
        moves = np.abs(self.state.x - self.measured_at)[:coefficients]
        if scaling.size > _COSTLY_PARAMETERS:
            standard_errors = np.sqrt(np.diag(self.curvature.covariance))[:coefficients]
            moves = moves / np.clip(_STALE_STANDARD_ERRORS * standard_errors / _STALE_DRIFT, 1, _MOST_LEEWAY)
        return float(moves.max(initial=0))

    @property
    def is_freshly_measured(self) -> bool:
        """Whether the curvature is that of the present estimates, or nearly."""
        return self.drift < _FRESH_DRIFT

    @property
    def has_curvature_worth_keeping(self) -> bool:
        """Whether it is costly to measure, and was measured near the present estimates."""
        is_costly = self.likelihood.scaling.size > _COSTLY_PARAMETERS or self.likelihood.groups.is_integrated
        return is_costly and self.drift < _STALE_DRIFT


def finish(
    likelihood: LogLikelihood, x: Array, log: Log, settings: FinishSettings, *, curvature: Curvature | None = None
) -> Ascent:
    """Take rounds of steps from x, with a `curvature` that was measured near there if one is known."""
    if settings.moves_points:
        likelihood = renewed(likelihood, x)
    state = evaluate(likelihood, x)
    if curvature is None:
        curvature = exact_curvature(likelihood, state)
    ascent = Ascent(likelihood, start=state, state=state, curvature=curvature, measured_at=x)
    for number in range(settings.rounds):
        if number > 0:
            ascent = _ready_for_round(ascent, log, settings)
        ascent = _after_round(ascent, log, settings)
        if not ascent.is_unsettled:
            break
    return ascent


def _ready_for_round(ascent: Ascent, log: Log, settings: FinishSettings) -> Ascent:
    """Place the points anew, and measure the curvature again if it has gone stale."""
    x = ascent.state.x
    likelihood = ascent.likelihood
    if settings.moves_points and ascent.calm_rounds < _CALM_ROUNDS_TO_HOLD_POINTS:
        likelihood = renewed(likelihood, x)
    state = evaluate(likelihood, x)

    noise = _NOISE_OF_PRODUCT_RULE if is_product(likelihood.scaling.structure) else _NOISE_OF_SOBOL_POINTS
    if state.value < ascent.start.value - noise and ascent.distance_moved > _SUSPECT_MOVE:
        # The round's gain was integration error: the hazards moved further than the points could follow.
        log.discard(ascent.steps)
        return ascent._replace(state=ascent.start, reach=min(ascent.reach, ascent.distance_moved) / _REACH_DIVISOR)

    ascent = ascent._replace(likelihood=likelihood, state=state)
    is_serving_well = 0 < ascent.calm_rounds <= _CALM_ROUNDS_TO_REUSE and ascent.drift < _STALE_DRIFT
    if is_serving_well or ascent.has_curvature_worth_keeping:
        return ascent
    return ascent._replace(curvature=exact_curvature(likelihood, state), measured_at=x)


def _after_round(ascent: Ascent, log: Log, settings: FinishSettings) -> Ascent:
    """Take one round of steps, and judge where it has led."""
    likelihood = ascent.likelihood
    start = ascent.state
    if not np.isfinite(start.value):
        return ascent._replace(trouble=Overflowed())
    if ascent.reach < _LEAST_REACH:
        return ascent._replace(trouble=FalseGains())

    is_far = ascent.curvature.distance(start.gradient) > _FAR
    tolerance = max(settings.tolerance, _TOLERANCE_IF_FAR) if is_far else settings.tolerance
    taken = take_round(likelihood, start, ascent.curvature, usual_limits(likelihood, tolerance, ascent.reach), log=log)
    calm_rounds = ascent.calm_rounds + 1 if taken.has_converged else 0
    ascent = ascent._replace(start=start, state=taken.end, calm_rounds=calm_rounds, steps=taken.steps)
    if _is_at_edge_of_prior(ascent):
        return ascent._replace(trouble=AtEdgeOfPrior())

    gain = taken.end.value - start.value
    began_close = not is_far and gain < likelihood.groups.trusted_gain + settings.tolerance
    if taken.has_converged and began_close and ascent.drift < _TRUSTED_DRIFT:
        higher = escape_saddle(likelihood, taken.end, ascent.curvature)
        if higher is not None:
            return ascent._replace(state=higher, calm_rounds=0)
        if ascent.curvature.distance(taken.end.gradient) < settings.accepted_distance:
            if settings.moves_points and _has_left_points_behind(ascent):
                return ascent._replace(likelihood=replace(likelihood, placed_for=None), calm_rounds=0)
            return ascent._replace(trouble=None)
        if gain < _NO_GAIN and np.array_equal(ascent.measured_at, start.x):
            return ascent._replace(trouble=Stalled())
    if log.is_full:
        return ascent._replace(trouble=OutOfIterations(log.limit))
    return ascent


def _is_at_edge_of_prior(ascent: Ascent) -> bool:
    """Whether a prior rules out the very beginning of the next step."""
    likelihood = ascent.likelihood
    x = ascent.state.x + _SHARE_OF_STEP * ascent.curvature.solve(ascent.state.gradient)
    log_prior, _ = likelihood.layout.penalized(likelihood.scaling.theta(x))
    return log_prior == -np.inf


def _has_left_points_behind(ascent: Ascent) -> bool:
    """Points that stay put hold the steps back, and so make a maximum where there is none."""
    x = ascent.state.x
    placed_for = ascent.likelihood.placed_for
    placed_at = ascent.start.x if placed_for is None else placed_for.x
    return largest_change(placed_at, x) > _SLIGHT_MOVE and is_left_behind(ascent.likelihood, x)
