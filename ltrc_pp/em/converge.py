"""Taking an objective to its maximum, and saying why when that fails."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.em.estimate import Log
from ltrc_pp.em.newton import Curvature, State, ascend, escape_saddle, evaluate, measure_curvature
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.scaling import Scaling
from ltrc_pp.em.steps import Shared, iterate

TOLERANCE = 1e-4  # standard errors from the maximum
UNSETTLED = "the steps did not settle"
_ROUND = 20  # quasi-Newton steps before the points and the curvature are renewed
_REACH = 2.0  # or how far they may go, in scaled units
_FLAT = 30.0  # a standard error, per SD of a term, at which nothing is known of its coefficient


def run_em(objective: Objective, x: Array, shared: Shared, log: Log, cycles: int = 1) -> Array:
    """Take EM steps, which are safe far from the maximum."""
    for index, (reached, value) in enumerate(iterate(objective, x, shared, cycles)):
        x = reached
        if index or not log.rows:
            log.add("em", value, objective)
        if log.is_full:
            break
    return x


def finish(
    objective: Objective,
    x: Array,
    log: Log,
    curvature: Curvature | None = None,
    adapt: bool = True,
    tolerance: float = TOLERANCE,
    rounds: int = 100,
) -> tuple[Objective, State, Curvature, str]:
    """Take quasi-Newton steps in rounds. Returns the last objective, state and curvature, and any trouble.

    The maximum is accepted once a round ends close to where its points and curvature were set up.
    """
    settled, reach, previous, mark = 0, _REACH, None, 0
    coefs = len(objective.scaling.sizes)  # Σ's factor comes after these, and can turn without effect
    for _ in range(rounds):
        objective = objective.adapted(x) if adapt and settled < 4 else objective
        first = state = evaluate(objective, x)
        if previous is not None and state.value < previous[1].value - 0.1 and _distance(x, previous[1].x) > 0.1:
            # The last round's gain was an artefact of points that had gone stale.
            (objective, first, curvature), reach = previous, min(reach, _distance(x, previous[1].x)) / 3
            state = first
            log.discard(mark)
        mark = len(log.rows)
        fresh = curvature is None
        curvature = curvature or measure_curvature(objective, state, objective.deaths, objective.layout.cause)
        if not np.isfinite(state.value):
            return objective, state, curvature, "the likelihood overflowed"
        if reach < 0.05:
            return objective, state, curvature, "the integral over the random effects is not accurate enough"
        far = fresh and curvature.distance(state.gradient) > 1
        state, ended = _round(objective, state, curvature, max(tolerance, 0.05) if far else tolerance, reach, log)
        gain = state.value - first.value
        if ended and not far and gain < 0.5 + tolerance and _distance(state.x[:coefs], first.x[:coefs]) < 0.5:
            if (higher := escape_saddle(objective, state, curvature)) is not None:
                state = higher
            elif curvature.distance(state.gradient) < max(30 * tolerance, 0.005):
                return objective, state, curvature, ""
            elif fresh and gain < 1e-9:
                return objective, state, curvature, "no step raises the likelihood, though its gradient is not zero"
        previous = objective, first, curvature
        if log.is_full:
            break
        x, curvature, settled = state.x, None, (settled + 1) * ended
    assert previous is not None
    return objective, state, previous[2], f"it reached max_iterations={log.limit}" if log.is_full else UNSETTLED


def _round(
    objective: Objective, first: State, curvature: Curvature, tolerance: float, reach: float, log: Log
) -> tuple[State, bool]:
    """Ascend until the steps end by themselves, which the flag tells, or until they have gone on or gone far."""
    state = first
    for taken, state in enumerate(() if log.is_full else ascend(objective, first, curvature, tolerance, reach), 1):
        log.add("quasi-newton", state.value, objective)
        if taken == _ROUND or log.is_full or _distance(state.x, first.x) > 0.99 * reach:
            return state, False
    return state, not log.is_full


def _distance(x: Array, other: Array) -> float:
    return float(np.abs(x - other).max())


def runaways(scaling: Scaling, covariance: Array) -> tuple[int, ...]:
    """The entries of θ along which the likelihood has gone flat, as it does on the way to infinity."""
    count = len(scaling.sizes)
    variances, directions = np.linalg.eigh(covariance[:count, :count])
    moves = np.abs(scaling.matrix[:count, :count] @ directions[:, variances > _FLAT**2]) / scaling.sizes[:, None]
    return tuple(np.flatnonzero((moves > 0.3 * moves.max(axis=0)).any(axis=1)).tolist())
