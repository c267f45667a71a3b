"""Taking an objective to its maximum, and saying why when that fails."""

from itertools import islice

import numpy as np

from ltrc_pp.data.arrays import Array
from ltrc_pp.em.estimate import Log
from ltrc_pp.em.newton import Curvature, State, ascend, escape_saddle, evaluate, measure_curvature
from ltrc_pp.em.objective import Objective
from ltrc_pp.em.scaling import Scaling
from ltrc_pp.em.steps import Shared, iterate

TOLERANCE = 1e-4  # standard errors from the maximum
_ROUND = 20  # quasi-Newton steps before the points and the curvature are renewed
_FLAT = 100.0  # a standard error, per SD of a term, at which nothing is known of its coefficient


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
) -> tuple[Objective, State, Curvature, str]:
    """Take quasi-Newton steps in rounds. Returns the last objective, state and curvature, and any trouble.

    The maximum is accepted once a round ends close to where its points and curvature were set up.
    """
    settled = 0
    for _ in range(log.limit + 1):
        objective = objective.adapted(x) if adapt and settled < 4 else objective
        first = state = evaluate(objective, x)
        fresh, curvature = curvature is None, curvature or measure_curvature(objective, state, objective.deaths)
        if not np.isfinite(state.value):
            return objective, state, curvature, "the likelihood overflowed"
        far = fresh and curvature.distance(state.gradient) > 1
        steps = ascend(objective, state, curvature, max(tolerance, 0.05) if far else tolerance)
        taken = 0
        for state in islice(steps, min(_ROUND, max(log.limit + 1 - len(log.rows), 0))):
            log.add("quasi-newton", state.value, objective)
            taken += 1
        ended, gain = taken < _ROUND and not log.is_full, state.value - first.value
        if ended and not far and gain < 0.5 + tolerance:
            if (higher := escape_saddle(objective, state, curvature)) is not None:
                state = higher
            elif curvature.distance(state.gradient) < max(30 * tolerance, 0.005):
                return objective, state, curvature, ""
            elif fresh and gain < 1e-9:
                return objective, state, curvature, "no step raises the likelihood, though its gradient is not zero"
        if log.is_full:
            break
        x, last, curvature, settled = state.x, curvature, None, settled + ended
    return objective, state, curvature or last, f"it reached max_iterations={log.limit}"


def runaways(scaling: Scaling, curvature: Curvature) -> tuple[int, ...]:
    """The entries of θ along which the likelihood has gone flat, as it does on the way to infinity."""
    count = len(scaling.sizes)
    variances, directions = np.linalg.eigh(curvature.covariance[:count, :count])
    moves = np.abs(scaling.matrix[:count, :count] @ directions[:, variances > _FLAT**2]) / scaling.sizes[:, None]
    return tuple(np.flatnonzero((moves > 0.3 * moves.max(axis=0)).any(axis=1)).tolist())
