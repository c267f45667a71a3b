"""Getting from far away to near the maximum: EM steps, and quasi-Newton ones on rough second derivatives."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import rough_curvature
from ltrc_pp.em.squarem import em_iterates
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective
from ltrc_pp.integration.points import Points
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.maximization.rounds import RoughAscentSettings, ascend_roughly, usual_limits

# The most rounds of an approach.
_ROUNDS = 6
# How near the maximum it gets, in standard errors.
_TOLERANCE = 0.3
# The least variance along an axis of the whitened Σ, when the coordinates are turned.
_VARIANCE_FLOOR = 1e-6


def run_em(likelihood: LogLikelihood, x: Array, log: Log, cycles: int = 1) -> Array:
    """Take EM steps, which are safe far from the maximum. Their start is only recorded in an empty log."""
    reached = x
    for steps, (reached, value) in enumerate(em_iterates(likelihood, x, cycles)):
        if steps > 0 or not log.rows:
            log.add("em", value, likelihood, reached)
        if log.is_full:
            break
    return reached


def approach(likelihood: AnyLogLikelihood, x: Array, log: Log) -> tuple[AnyLogLikelihood, Array]:
    """Get near the maximum on the outer product of the subjects' scores. The coordinates change on the way."""
    if likelihood.scaling.size == 0:
        return likelihood, x
    settings = RoughAscentSettings(
        limits=usual_limits(likelihood, _TOLERANCE),
        rounds=_ROUNDS,
        curvature=lambda prepared, state: rough_curvature(prepared, state.x),
        prepare=_turned_and_placed,
    )
    near = ascend_roughly(likelihood, x, settings, log)
    return near.likelihood, near.x


def _turned_and_placed(likelihood: AnyLogLikelihood, x: Array) -> tuple[AnyLogLikelihood, Array]:
    likelihood, x = along_axes(likelihood, x)
    if len(likelihood.rule) > 1:  # a single point is only used where the integral is exact
        likelihood = adapted(likelihood, x)
    return likelihood, x


def along_axes(likelihood: AnyLogLikelihood, x: Array) -> tuple[AnyLogLikelihood, Array]:
    """The same parameters, in coordinates along Σ's principal axes. The points must then be placed anew."""
    theta = likelihood.scaling.theta(x)
    log_jumps = x[likelihood.scaling.size :]
    scaling = likelihood.scaling.turned(theta)
    turned = replace(likelihood.with_points(_centred_at_zero), scaling=scaling)
    return turned, np.append(scaling.scaled(theta, _VARIANCE_FLOOR), log_jumps)


def _centred_at_zero(shard: Objective) -> Points:
    return replace(shard.points, centre=np.zeros_like(shard.points.centre))
