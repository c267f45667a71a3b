"""Placing each unit's points at its posterior of b."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import TINY, Array, leaves, map_leaves
from ltrc_pp.design.groups import effects_at
from ltrc_pp.design.inputs import Approximation, GroupRows, Visits
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.wide import all_columns
from ltrc_pp.integration.modes import Modes, spread_over, survey
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective, PlacedFor, cut
from ltrc_pp.integration.points import Points, find_modes, orient, with_ones
from ltrc_pp.integration.rules import is_product, ladder

_STEP = 1e-6  # of b in `Scaling.mixing`'s units, for the differences of gradients that give a Hessian
_SHORT_MOVE = 0.03  # in any scaled parameter, and on average in the log-jumps
_OFF_CENTRE = 1.0  # posterior standard deviations, beyond which the points no longer serve
_UNLIKELY = 1e-4  # the chance of a class, below which its points do not matter
_PILOT = 64  # Sobol points that measure a posterior's moments
_POINTS_PER_EFFECT = 4  # about how many a search for the modes evaluates at once, which sizes its slices
_OVERFLOWING = 1e10  # a gradient above this says nothing of the curvature
_RIDGE = 1e-6  # of the trace, for a subject with fewer visits than random effects
_SINGULAR = 1e-8  # of a frame's largest singular value
# A pilot rule is rough, so what it measures is believed only within these limits, in units of the present points.
_VARIANCES_BY_MOMENTS = (0.5, 4.0)
_VARIANCES_BY_GRADIENTS = (0.6, 2.5)
_LONGEST_MOVE = 2.0
_STEEPEST = 1e3


class _Placement(NamedTuple):
    """Where one slice's points go. All but the modes are as in `Points`."""

    centre: Array
    spread: Array
    log_volume: Array
    non_normality: Array
    approximation: Approximation | tuple[()] = ()
    modes: Modes | tuple[()] = ()


def adapted(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with new Gaussian approximations, and each unit's points centred and scaled at its posterior.

    Where b is integrated out exactly, they already are. A large cohort's stay while x is near where they were placed.
    """
    structure = likelihood.scaling.structure
    if not structure.dimensions or structure.has_closed_form or _may_stay(likelihood, x):
        return likelihood
    return replace(likelihood.with_points(_placed, x), placed_for=PlacedFor(likelihood.scaling, x))


def _may_stay(likelihood: LogLikelihood, x: Array) -> bool:
    """The last steps of a large cohort are short, as its standard errors are. Its integration error is measured too."""
    placed_for = likelihood.placed_for
    if placed_for is None or placed_for.scaling is not likelihood.scaling:
        return False
    if not likelihood.is_large or likelihood.layout.group_places.size:  # the groups' effects move without x
        return False
    of_parameters, of_jumps = np.split(np.abs(x - placed_for.x), [likelihood.scaling.size])
    of_baseline = of_jumps @ likelihood.deaths / max(likelihood.deaths.sum(), TINY)
    return bool(max(of_parameters.max(initial=0), of_baseline) < _SHORT_MOVE)


def is_left_behind(likelihood: LogLikelihood, x: Array) -> bool:
    """Whether some unit's posterior at x has moved away from its points, as a narrow one does with a short step."""
    return any(likelihood.on_shards(_is_off_centre, x))


def _is_off_centre(objective: Objective, x: Array) -> bool:
    def offset(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Array:
        means = objective.points.rule.of(batch.units)[0] @ mass[:, :, None]
        matters = (objective.signed[batch.units] != 0) & (shares > _UNLIKELY)
        return np.abs(means[matters]).max(initial=0.0)

    return bool(np.max(objective.posteriors_given_class(x, offset)) > _OFF_CENTRE)


def _placed(objective: Objective, x: Array) -> Points:
    """One shard's points, first at each unit's mode, and then moved to suit a posterior that is not normal."""
    structure = objective.scaling.structure
    theta = objective.theta(x)
    weights = row_weights(objective.layout.source, objective.jumps(x))
    bending = np.array(structure.bending)
    batches = list(cut(objective.layout.batches, _POINTS_PER_EFFECT * structure.dimensions * (1 + bending.sum())))

    def place(batch: Batch) -> _Placement:
        with np.errstate(all="ignore"):
            return _at_modes(objective, batch, (theta, *objective.arguments(batch, weights)), bending)

    by_slice = objective.map(place, batches)
    joined = (in_order(batches, pieces) for pieces in zip(*map(leaves, by_slice)))
    placement: _Placement = map_leaves(lambda _: next(joined), by_slice[0])
    points = Points(
        centre=placement.centre,
        spread=placement.spread,
        log_volume=placement.log_volume,
        non_normality=placement.non_normality,
        rule=objective.points.rule,
        approximation=placement.approximation or None,
    )
    if objective.is_nearly_normal:
        return points
    # A skewed posterior is better served by its mean and spread than by its mode and Hessian. Under a curve, the
    # Hessian does not tell which directions are least normal either.
    if is_product(structure) and not bending.any():
        return _by_moments(replace(objective, points=points), x)
    points = _by_gradients(replace(objective, points=points), x)
    return spread_over(points, placement.modes) if placement.modes else points


def _at_modes(objective: Objective, batch: Batch, data: tuple[Any, ...], bending: Array) -> _Placement:
    """A slice's points at its modes, with any Gaussian approximation made anew there. `data` starts with θ."""
    kernels = objective.kernels
    approximation = objective.approximation(batch)
    start = objective.points.centre[batch.units]
    modes = None
    if bending.any():
        start, modes = _surveyed(objective, batch, data, bending)
    mode, precision = find_modes(kernels.at_points(*data, approximation), start)
    if not approximation:
        return _Placement(mode, *orient(precision))

    effects = kernels.frame_of(*data, approximation)[0] @ with_ones(mode[:, :, None])
    approximation = _approximation(objective, batch, data, effects)
    # The new approximation changes what v means, so the mode is found again in its frame.
    frame = kernels.frame_of(*data, approximation)[0]
    start = np.zeros_like(mode)
    if modes is not None:
        modes = modes._replace(places=_in_frame(frame, modes.places))
        start = modes.places[:, :, 0]
    mode, precision = find_modes(kernels.at_points(*data, approximation), start)
    spread = frame[:, : approximation.hessian.shape[1], 1:]
    absorbed = spread.transpose(0, 2, 1) @ approximation.hessian @ spread
    return _Placement(mode, *orient(precision, absorbed), approximation, modes or ())


def _surveyed(objective: Objective, batch: Batch, data: tuple[Any, ...], bending: Array) -> tuple[Array, Modes]:
    """Each unit's heaviest mode among the points' own values of v, and all of its modes as values of b."""
    kernels = objective.kernels
    approximation = objective.approximation(batch)
    flat = map_leaves(np.zeros_like, approximation)
    centre = with_ones(objective.points.centre[batch.units, :, None])
    present_frame = kernels.frame_of(*data, approximation)[0]
    prior_frame = kernels.frame_of(*data, flat)[0]
    known_mode = _in_frame(prior_frame, present_frame @ centre)[:, :, 0]
    modes = survey(kernels.at_points(*data, flat), known_mode, np.eye(len(bending))[bending])
    effects = prior_frame @ with_ones(modes.places)
    return _in_frame(present_frame, effects)[:, :, 0], modes._replace(places=effects)


def _in_frame(frame: Array, effects: Array) -> Array:
    """The v for which frame @ [1, v] is some values of b, (n, q, K). Where Σ is singular, it is the shortest."""
    frame = np.nan_to_num(frame)
    from_centre = np.nan_to_num(effects) - frame[:, :, :1]
    sizes = np.maximum(np.linalg.norm(frame[:, :, 1:], axis=2, keepdims=True), TINY)
    return np.linalg.pinv(frame[:, :, 1:] / sizes, _SINGULAR) @ (from_centre / sizes)


def _approximation(objective: Objective, batch: Batch, data: tuple[Any, ...], mode: Array) -> Approximation:
    """Match the gradient and the Hessian of all but the Gaussian markers' part, at each unit's mode (n, q, 1)."""
    structure = objective.scaling.structure
    mixing = objective.scaling.mixing
    parameters = structure.unpack(data[0])
    slope, hessian = _slope_and_curvature(objective, data, mode)
    gradient = slope + (hessian @ mode[:, : structure.effects])[:, :, 0]

    visits_by_marker: dict[int, Visits] = {}
    for factor, factor_data in zip(structure.factors, batch.inputs.factors):
        visits_by_marker |= factor.visits(factor_data)
    drifts = []
    group_drifts = []
    for index in sorted(visits_by_marker):
        visits = visits_by_marker[index]
        marker = structure.markers[index]
        span = structure.spans[index]
        overlap = _overlap(visits, mixing[span, span], thresholds=marker.locations - marker.fixed)
        of_locations, of_groups = np.split(hessian[:, :, span] @ overlap, [marker.locations], axis=2)
        drifts.append(of_locations)
        locations = np.append(parameters.coefs[index], parameters.extras[index])[: marker.locations]
        gradient = gradient + of_locations @ locations
        for rows in visits.path.groups:
            places = rows.places[:, :1].sum(axis=1, keepdims=True)
            group_drifts.append(GroupRows(of_groups, places))
            gradient = gradient + (of_groups * effects_at(parameters.group_effects, places)).sum(axis=2)
    return Approximation(gradient, hessian, tuple(drifts), tuple(group_drifts))


def _slope_and_curvature(objective: Objective, data: tuple[Any, ...], mode: Array) -> tuple[Array, Array]:
    """That gradient in b (n, q), and the negative Hessian (n, q, q) without any directions in which it is negative."""
    mixing = objective.scaling.mixing
    unmixing = np.linalg.inv(mixing)
    count, dimensions = mode.shape[:2]
    size = len(mixing)
    of_effects = np.pad(mixing, ((0, dimensions - size), (0, 0)))  # any values that follow them in b stay put
    frame = np.concatenate([mode, np.broadcast_to(of_effects, (count, dimensions, size))], axis=2)
    # The mode and one step along each axis are the points of a single call.
    probes = np.broadcast_to(with_ones(_STEP * np.eye(size, size + 1, k=1)), (count, size + 1, size + 1))
    gradients = objective.kernels.gradient_in_points(*data, frame, probes)[0][:, 1:]
    is_usable = (np.abs(gradients) < _OVERFLOWING).all(axis=(1, 2), keepdims=True)
    gradients = np.where(is_usable, gradients, 0.0)
    curvature = (gradients[:, :, :1] - gradients[:, :, 1:]) / _STEP
    spectrum, vectors = np.linalg.eigh((curvature + curvature.transpose(0, 2, 1)) / 2)
    vectors = unmixing.T @ vectors
    hessian = vectors * np.maximum(spectrum, 0)[:, None] @ vectors.transpose(0, 2, 1)
    return gradients[:, :, 0] @ unmixing, hessian


def _overlap(visits: Visits, mixing: Array, thresholds: int) -> Array:
    """The least-squares regression of a subject's fixed design on their random design: (n, q, p).

    A threshold acts as an intercept with the opposite sign. The columns of any groups' effects come last.
    """
    fixed = np.pad(all_columns(visits.path), ((0, 0), (0, 0), (0, thresholds)), constant_values=-1.0)
    fixed = np.concatenate([fixed, *(rows.columns for rows in visits.path.groups)], axis=2)
    random = visits.path.random @ mixing * visits.present[:, :, None]
    transposed = random.transpose(0, 2, 1)
    gram = transposed @ random
    ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2)[:, None, None] + TINY
    return mixing @ np.linalg.solve(gram + ridge * np.eye(len(mixing)), transposed @ fixed)


def _by_moments(objective: Objective, x: Array) -> Points:
    """The points moved to the mean and spread that a small product rule measures."""
    structure = objective.scaling.structure
    rung = 0 if structure.dimensions > 2 else 2
    pilot = objective.with_rule(ladder(structure)[rung])

    def moments(batch: Batch, values: Array, frame: Array, at: Array, mass: Array, _: Array) -> tuple[Array, Array]:
        nodes = pilot.points.rule.of(batch.units)[0]
        mean = nodes @ mass[:, :, None]
        second_moment = (nodes * mass[:, None]) @ nodes.swapaxes(-1, -2)
        return mean[:, :, 0], second_moment - mean * mean.transpose(0, 2, 1)

    means, covariances = zip(*pilot.posteriors_given_class(x, moments))
    mean = np.nan_to_num(in_order(pilot.slices, means))
    spectrum, vectors = np.linalg.eigh(np.nan_to_num(in_order(pilot.slices, covariances)))
    variances = np.clip(spectrum, *_VARIANCES_BY_MOMENTS)
    root = np.linalg.cholesky(vectors * variances[:, None] @ vectors.transpose(0, 2, 1))
    return objective.points.moved(mean, root)


def _by_gradients(objective: Objective, x: Array) -> Points:
    """The points moved likewise, and turned so that the directions that are least normal come first.

    Let g be the gradient of the log-ratio of the posterior to the normal density of the nodes z. By Stein's identity
    E z = E g and E zz' = I + E gz', which few Sobol points measure well, as g vanishes where the posterior is normal.
    """
    pilot = objective.with_rule(next(rule for rule in ladder(objective.scaling.structure) if len(rule) >= _PILOT))
    theta = objective.theta(x)
    weights = row_weights(objective.layout.source, objective.jumps(x))
    kernel = objective.kernels.at_points

    def moments(batch: Batch) -> tuple[Array, Array, Array]:
        """E g, E gz' and E gg'."""
        at, log_weights = pilot.points.at(batch.units)
        nodes = pilot.points.rule.of(batch.units)[0]
        values, in_points = kernel(theta, *pilot.arguments(batch, weights), pilot.approximation(batch))(at)
        with np.errstate(all="ignore"):
            in_nodes = pilot.points.spread[batch.units].transpose(0, 2, 1) @ (in_points - at)[:, 1:] + nodes
            gradients = np.clip(np.nan_to_num(in_nodes), -_STEEPEST, _STEEPEST)
            weighted = gradients * np.nan_to_num(special.softmax(values + log_weights, axis=1))[:, None]
        return weighted.sum(axis=2), weighted @ nodes.swapaxes(-1, -2), weighted @ gradients.transpose(0, 2, 1)

    by_slice = pilot.map(moments, pilot.slices)
    mean, excess, activity = (in_order(pilot.slices, pieces) for pieces in zip(*by_slice))
    mean = mean / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True) / _LONGEST_MOVE, 1)
    turn = np.linalg.eigh(activity)[1][:, :, ::-1]
    excess_covariance = excess - mean[:, :, None] * mean[:, None]
    variances = np.clip(1 + np.sum(turn * (excess_covariance @ turn), axis=1), *_VARIANCES_BY_GRADIENTS)
    return objective.points.moved(mean, turn * np.sqrt(variances)[:, None])
