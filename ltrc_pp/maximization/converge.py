"""Maximizing a log-likelihood by quasi-Newton steps, and saying why when that fails."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import FEW, exact_curvature, rough_curvature
from ltrc_pp.ascent.newton import Curvature, Iterate, ascend, escape_saddle, evaluate
from ltrc_pp.em.steps import iterate
from ltrc_pp.integration.adaptation import adapted, is_left_behind
from ltrc_pp.integration.expansion import renewed
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective
from ltrc_pp.integration.points import Points
from ltrc_pp.integration.rules import is_product
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.models.scaling import Scaling

TOLERANCE = 1e-4  # standard errors from the maximum
UNSETTLED = "the steps did not settle"
AT_AN_EDGE = "the steps ran into the edge of a bounded prior, where a mode has no standard errors"
_ROUND = 20  # quasi-Newton steps before the points are renewed
_REACH = 2.0  # or how far they may go, in scaled units
_MANY = 4 * FEW  # parameters, above which the curvature costs more than all the steps do
_SLIGHT = 0.005  # a move, in scaled units, that no posterior of b is narrow enough to mind
_STALE = 0.3  # how far the coefficients may go from where the curvature was measured
_FAR, _NOTHING = 4.0, 0.01  # from its start, in steps that would matter; and in the log-likelihood
_FLAT = 30.0  # a standard error, per SD of a term, at which nothing is known of its coefficient


class Ascent(NamedTuple):
    """Where a round of quasi-Newton steps has ended."""

    objective: LogLikelihood
    start: Iterate  # where the round began, and its points were placed
    state: Iterate
    curvature: Curvature
    measured_at: Array  # the x at which the curvature was measured
    reach: float = _REACH
    calm: int = 0  # the rounds in a row that ended by themselves
    steps: int = 0  # of the last round
    trouble: str = UNSETTLED  # empty at a maximum

    @property
    def is_freshly_measured(self) -> bool:
        """Whether the curvature is that of the present estimates, or nearly."""
        return _drift(self) < _STALE / 3


def run_em(objective: LogLikelihood, x: Array, log: Log, cycles: int = 1) -> Array:
    """Take EM steps, which are safe far from the maximum."""
    for index, (reached, value) in enumerate(iterate(objective, x, cycles)):
        x = reached
        if index or not log.rows:
            log.add("em", value, objective, x)
        if log.is_full:
            break
    return x


def approach(
    objective: AnyLogLikelihood, x: Array, log: Log, rounds: int = 6, few: int = FEW
) -> tuple[AnyLogLikelihood, Array]:
    """Get near the maximum on rough second derivatives, if there are so many parameters that exact ones are costly."""
    last = None
    for _ in range(rounds if objective.scaling.size > few else 0):
        objective, x = along_axes(objective, x)
        objective = adapted(objective, x) if len(objective.rule) > 1 else objective
        first = evaluate(objective, x)
        if last is not None and not first.value > last[1].value:
            return last[0], last[1].x
        if log.is_full or not np.isfinite(first.value):
            break
        state, ended, _ = _steps(objective, first, rough_curvature(objective, first), 0.3, _REACH, log)
        x, last = state.x, (objective, first)
        if ended:
            break
    return objective, x


def along_axes(objective: AnyLogLikelihood, x: Array) -> tuple[AnyLogLikelihood, Array]:
    """The same parameters, in coordinates along Σ's principal axes. The points must then be placed anew."""
    theta, size = objective.scaling.theta(x), objective.scaling.size
    scaling = objective.scaling.turned(theta)
    return replace(objective.with_points(_uncentred), scaling=scaling), np.append(scaling.scaled(theta, 1e-6), x[size:])


def _uncentred(shard: Objective) -> Points:
    return replace(shard.points, centre=np.zeros_like(shard.points.centre))


def finish(
    objective: LogLikelihood,
    x: Array,
    log: Log,
    curvature: Curvature | None = None,
    adapt: bool = True,
    tolerance: float = TOLERANCE,
    rounds: int = 100,
) -> Ascent:
    """Take quasi-Newton steps in rounds, until one ends close to where its points and curvature were set up."""
    objective = renewed(objective, x) if adapt else objective
    state = evaluate(objective, x)
    ascent = Ascent(objective, state, state, curvature or exact_curvature(objective, state), x)
    for index in range(rounds):
        ascent = _round(_renewed(ascent, log, adapt) if index else ascent, log, tolerance)
        # Points that stay put hold the steps back, and so make a maximum where there is none.
        moved = adapt and not ascent.trouble and _distance(ascent.state.x, ascent.start.x) > _SLIGHT
        if moved and is_left_behind(ascent.objective, ascent.state.x):
            ascent = ascent._replace(trouble=UNSETTLED, calm=0)
        if ascent.trouble != UNSETTLED:
            break
    return ascent


def _renewed(ascent: Ascent, log: Log, adapt: bool) -> Ascent:
    """Place the points anew, and measure the curvature again if it has gone stale."""
    x, objective = ascent.state.x, ascent.objective
    objective = renewed(objective, x) if adapt and ascent.calm < 4 else objective
    state, moved = evaluate(objective, x), _distance(x, ascent.start.x)
    noise = 0.1 if is_product(objective.scaling.structure) else 1.0  # what placing the points anew can change
    if state.value < ascent.start.value - noise and moved > 0.1:
        # The round's gain was integration error: the hazards moved further than the points could follow.
        log.discard(len(log.rows) - ascent.steps)
        return ascent._replace(state=ascent.start, reach=min(ascent.reach, moved) / 3)
    ascent = ascent._replace(objective=objective, state=state)
    if (ascent.calm in (1, 2) and _drift(ascent) < _STALE) or is_worth_keeping(ascent):
        return ascent
    return ascent._replace(curvature=exact_curvature(objective, state), measured_at=x)


def is_worth_keeping(ascent: Ascent) -> bool:
    """Whether to reuse the curvature: it is costly to measure, and was measured near the current estimates."""
    is_costly = ascent.objective.scaling.size > _MANY or ascent.objective.groups.is_integrated
    return is_costly and _drift(ascent) < _STALE


def _round(ascent: Ascent, log: Log, tolerance: float) -> Ascent:
    """One round of steps, and whether it has reached a maximum."""
    objective, first, curvature = ascent.objective, ascent.state, ascent.curvature
    if not np.isfinite(first.value):
        return ascent._replace(trouble="the likelihood overflowed")
    if ascent.reach < 0.05:
        return ascent._replace(trouble="the integral over the random effects is not accurate enough")
    far = curvature.distance(first.gradient) > 1
    state, ended, steps = _steps(
        objective, first, curvature, max(tolerance, 0.05) if far else tolerance, ascent.reach, log
    )
    ascent = ascent._replace(start=first, state=state, calm=(ascent.calm + 1) * ended, steps=steps)
    gain = state.value - first.value
    if _is_blocked(objective, state, curvature):
        return ascent._replace(trouble=AT_AN_EDGE)
    if ended and not far and gain < objective.groups.trusted_gain + tolerance and _drift(ascent) < 0.5:
        if (higher := escape_saddle(objective, state, curvature)) is not None:
            return ascent._replace(state=higher, calm=0)
        if curvature.distance(state.gradient) < max(min(30 * tolerance, 0.05), 3 * tolerance, 0.005):
            return ascent._replace(trouble="")
        if gain < 1e-9 and ascent.measured_at is first.x:
            return ascent._replace(trouble="no step raises the likelihood, though its gradient is not zero")
    return ascent._replace(trouble=f"it reached max_iterations={log.limit}") if log.is_full else ascent


def _is_blocked(objective: LogLikelihood, state: Iterate, curvature: Curvature) -> bool:
    """Whether a prior rules out the first thousandth of the next step."""
    theta = objective.scaling.theta(state.x + 1e-3 * curvature.solve(state.gradient))
    return objective.layout.penalized(theta)[0] == -np.inf


def _steps(
    objective: LogLikelihood, first: Iterate, curvature: Curvature, tolerance: float, reach: float, log: Log
) -> tuple[Iterate, bool, int]:
    """Take steps until they converge, which the flag tells, or until there are too many or they leave the `reach`."""
    state, taken = first, 0
    for taken, state in enumerate(() if log.is_full else ascend(objective, first, curvature, tolerance, reach), 1):
        log.add("quasi-newton", state.value, objective, state.x)
        if taken == _ROUND + len(curvature.spectrum) // 8 or log.is_full or _distance(state.x, first.x) > 0.99 * reach:
            return state, False, taken
    return state, not log.is_full, taken


def _drift(ascent: Ascent) -> float:
    """How far the coefficients are from where the curvature was measured. Σ's factor can turn without effect.

    If it is costly to measure, three standard errors count as near, since a resample moves about that far.
    """
    count = len(ascent.objective.scaling.sizes)
    moves = np.abs(ascent.state.x - ascent.measured_at)[:count]
    if ascent.objective.scaling.size > _MANY:
        moves = moves / np.clip(3 * np.sqrt(np.diag(ascent.curvature.covariance))[:count] / _STALE, 1, 5)
    return float(moves.max(initial=0))


def _distance(x: Array, other: Array) -> float:
    return float(np.abs(x - other).max())


def runaways(scaling: Scaling, covariance: Array) -> tuple[int, ...]:
    """The entries of θ along which the likelihood has gone flat, as it does on the way to infinity."""
    count = scaling.structure.places.group_factor.start  # a singular factor can turn without any effect
    variances, directions = np.linalg.eigh(covariance[:count, :count])
    moves = np.abs(scaling.matrix[:count, :count] @ directions[:, variances > _FLAT**2]) / scaling.sizes[:count, None]
    return tuple(np.flatnonzero((moves > 0.3 * moves.max(axis=0, initial=0)).any(axis=1)).tolist())


def undetermined(ascent: Ascent) -> tuple[int, ...]:
    """The entries of θ that an ascent has left undetermined, or was taking to infinity."""
    if not np.isfinite(ascent.state.value):
        return ()
    flat = runaways(ascent.objective.scaling, ascent.curvature.covariance)
    return tuple(sorted({*flat, *_levelled_off(ascent.objective, ascent.state)}))


def _levelled_off(objective: LogLikelihood, state: Iterate) -> tuple[int, ...]:
    """The families' parameters that have gone far, to where a step back costs nothing.

    Out there a log-density is a small difference of large terms, and its curvature is lost in their rounding error.
    """
    scaling, structure = objective.scaling, objective.scaling.structure
    count, places, lost = len(scaling.sizes), structure.places, []
    modelled = [own for own, marker in zip(places.coefs, structure.markers) if not marker.is_measured]
    travelled = (scaling.theta(state.x) - scaling.origin)[:count] / scaling.sizes
    for entry in (entry for own in (*places.extras, places.shapes, *modelled) for entry in range(own.start, own.stop)):
        if abs(travelled[entry]) > _FAR:
            back = np.linalg.solve(scaling.matrix[:count, :count], np.eye(count)[entry]) * scaling.sizes[entry]
            x = state.x - np.sign(travelled[entry]) * np.pad(back, (0, len(state.x) - count))
            if state.value - objective(x)[0] < _NOTHING:
                lost.append(entry)
    return tuple(lost)
