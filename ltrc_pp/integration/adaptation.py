"""Placing each unit's points at its posterior of b."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, leaves, map_leaves
from ltrc_pp.design.groups import effects_at
from ltrc_pp.design.inputs import Approximation, GroupRows, Visits
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.integration.modes import Modes, spread_over, survey
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective, cut
from ltrc_pp.integration.points import Points, find_modes, orient, with_ones
from ltrc_pp.integration.rules import is_product, ladder

_STEP = 1e-6
_OFF_CENTRE = 1.0  # posterior standard deviations
_UNLIKELY = 1e-4  # the chance of a class, below which its points do not matter
_PILOT = 64  # Sobol points


def adapted(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with new Gaussian approximations, and each unit's points centred and scaled at its posterior.

    Where b is integrated out exactly, they already are.
    """
    structure = likelihood.scaling.structure
    return likelihood.with_points(_placed, x) if structure.effects and not structure.has_closed_form else likelihood


def is_left_behind(likelihood: LogLikelihood, x: Array) -> bool:
    """Whether some unit's posterior at x has moved away from its points, as a narrow one does with a short step."""
    return any(likelihood.each(_is_off_centre, x))


def _is_off_centre(objective: Objective, x: Array) -> bool:
    def offset(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Array:
        means = objective.points.rule.of(batch.units)[0] @ mass[:, :, None]
        return np.abs(means[(objective.signed[batch.units] != 0) & (shares > _UNLIKELY)]).max(initial=0.0)

    return bool(np.max(objective.posteriors_given_class(x, offset)) > _OFF_CENTRE)


def _placed(objective: Objective, x: Array) -> Points:
    structure, theta = objective.scaling.structure, objective.theta(x)
    weights, kernels = row_weights(objective.layout.source, objective.jumps(x)), objective.kernels
    bending = np.array(structure.bending)
    batches = list(cut(objective.layout.batches, 4 * structure.effects * (1 + bending.sum())))

    def adapt(batch: Batch) -> tuple[Any, ...]:
        data, approximation = (theta, *objective.arguments(batch, weights)), objective.approximation(batch)
        with np.errstate(all="ignore"):
            start, modes = objective.points.centre[batch.units], None
            if bending.any():
                start, modes = _surveyed(objective, batch, data, bending)
            mode, precision = find_modes(partial(kernels.at_points, *data, approximation), start)
            if not approximation:
                return mode, *orient(precision), (), ()
            at = with_ones(mode[:, :, None])
            approximation = _approximation(objective, batch, data, kernels.frame_of(*data, approximation, at)[0] @ at)
            frame = kernels.frame_of(*data, approximation, at)[0]
            modes = modes and modes._replace(places=_in_frame(frame, modes.places))
            start = modes.places[:, :, 0] if modes else np.zeros_like(mode)
            mode, precision = find_modes(partial(kernels.at_points, *data, approximation), start)
            absorbed = frame[:, :, 1:].transpose(0, 2, 1) @ approximation.hessian @ frame[:, :, 1:]
            return mode, *orient(precision, absorbed), approximation, modes or ()

    results = objective.map(adapt, batches)
    joined = (in_order(batches, pieces) for pieces in zip(*map(leaves, results)))
    centre, spread, volume, non_normality, approximation, modes = map_leaves(lambda _: next(joined), results[0])
    placed = replace(
        objective, points=Points(centre, spread, volume, non_normality, objective.points.rule, approximation or None)
    )
    if objective.is_nearly_normal:
        return placed.points
    # A skewed posterior is better served by its mean and spread than by its mode and Hessian. Under a curve, the
    # Hessian does not tell which directions are least normal either.
    points = (_by_moments if is_product(structure) and not bending.any() else _by_gradients)(placed, x)
    return spread_over(points, modes) if modes else points


def _surveyed(objective: Objective, batch: Batch, data: tuple[Any, ...], bending: Array) -> tuple[Array, Modes]:
    """Each unit's heaviest mode among the points' own values of v, and all of its modes as values of b."""
    kernels, approximation = objective.kernels, objective.approximation(batch)
    centre, blank = with_ones(objective.points.centre[batch.units, :, None]), map_leaves(np.zeros_like, approximation)
    own, prior = (kernels.frame_of(*data, each, centre)[0] for each in (approximation, blank))
    known = _in_frame(prior, own @ centre)[:, :, 0]
    modes = survey(partial(kernels.at_points, *data, blank), known, np.eye(len(bending))[bending])
    effects = prior @ with_ones(modes.places)
    return _in_frame(own, effects)[:, :, 0], modes._replace(places=effects)


def _in_frame(frame: Array, effects: Array) -> Array:
    """The v for which frame @ [1, v] is some values of b, (n, q, K). Where Σ is singular, it is the shortest."""
    frame, effects = np.nan_to_num(frame), np.nan_to_num(effects)
    sizes = np.maximum(np.linalg.norm(frame[:, :, 1:], axis=2, keepdims=True), 1e-300)
    return np.linalg.pinv(frame[:, :, 1:] / sizes, 1e-8) @ ((effects - frame[:, :, :1]) / sizes)


def _approximation(objective: Objective, batch: Batch, data: tuple[Any, ...], mode: Array) -> Approximation:
    """Match the gradient and the Hessian of all but the Gaussian markers' part, at each unit's mode (n, q, 1)."""
    structure, mixing = objective.scaling.structure, objective.scaling.mixing
    size, unmixing = structure.effects, np.linalg.inv(mixing)
    frame = np.concatenate([mode, np.broadcast_to(mixing, (len(mode), size, size))], axis=2)
    probes = np.broadcast_to(with_ones(_STEP * np.eye(size, size + 1, 1)), (len(mode), size + 1, size + 1))
    gradients = objective.kernels.gradient_in_points(*data, frame, probes)[0][:, 1:]
    gradients = np.where((np.abs(gradients) < 1e10).all(axis=(1, 2), keepdims=True), gradients, 0.0)
    change = (gradients[:, :, :1] - gradients[:, :, 1:]) / _STEP
    spectrum, vectors = np.linalg.eigh((change + change.transpose(0, 2, 1)) / 2)
    vectors = unmixing.T @ vectors
    hessian = vectors * np.maximum(spectrum, 0)[:, None] @ vectors.transpose(0, 2, 1)
    gradient, drifts = gradients[:, :, 0] @ unmixing + (hessian @ mode)[:, :, 0], []
    parts, shared = structure.unpack(data[0]), []
    for index, (visits, marker, span) in enumerate(zip(batch.inputs.markers, structure.markers, structure.spans)):
        if isinstance(visits, Visits):
            overlap = _overlap(visits, mixing[span, span], marker.locations - marker.fixed)
            own, of_groups = np.split(hessian[:, :, span] @ overlap, [marker.locations], axis=2)
            drifts.append(own)
            gradient = gradient + own @ np.append(parts.coefs[index], parts.extras[index])[: marker.locations]
            for rows in visits.path.groups:
                shared.append(GroupRows(of_groups, places := rows.places[:, :1].sum(axis=1, keepdims=True)))
                gradient = gradient + (of_groups * effects_at(parts.group_effects, places)).sum(axis=2)
    return Approximation(gradient, hessian, tuple(drifts), tuple(shared))


def _overlap(visits: Visits, mixing: Array, thresholds: int) -> Array:
    """The least-squares regression of a subject's fixed design on their random design: (n, q, p).

    A threshold acts as an intercept with the opposite sign. The columns of any groups' effects come last.
    """
    fixed = np.pad(visits.path.fixed, ((0, 0), (0, 0), (0, thresholds)), constant_values=-1.0)
    fixed = np.concatenate([fixed, *(each.columns for each in visits.path.groups)], axis=2)
    random = visits.path.random @ mixing * visits.present[:, :, None]
    across = random.transpose(0, 2, 1)
    gram = across @ random
    ridge = 1e-6 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
    return mixing @ np.linalg.solve(gram + ridge * np.eye(len(mixing)), across @ fixed)


def _by_moments(objective: Objective, x: Array) -> Points:
    """The points moved to the mean and spread that a small product rule measures."""
    structure = objective.scaling.structure
    pilot = objective.with_rule(ladder(structure)[0 if structure.effects > 2 else 2])

    def moments(batch: Batch, values: Array, frame: Array, at: Array, mass: Array, _: Array) -> tuple[Array, Array]:
        nodes = pilot.points.rule.of(batch.units)[0]
        mean = nodes @ mass[:, :, None]
        return mean[:, :, 0], (nodes * mass[:, None]) @ nodes.swapaxes(-1, -2) - mean * mean.transpose(0, 2, 1)

    by_slice = pilot.posteriors_given_class(x, moments)
    mean, cov = (np.nan_to_num(in_order(pilot.slices, pieces)) for pieces in zip(*by_slice))
    spectrum, vectors = np.linalg.eigh(cov)
    root = np.linalg.cholesky(vectors * np.clip(spectrum, 0.5, 4)[:, None] @ vectors.transpose(0, 2, 1))
    return objective.points.moved(mean, root)


def _by_gradients(objective: Objective, x: Array) -> Points:
    """The points moved likewise, and turned so that the directions that are least normal come first.

    Let g be the gradient of the log-ratio of the posterior to the normal density of the nodes z. By Stein's identity
    E z = E g and E zz' = I + E gz', which few Sobol points measure well, as g vanishes where the posterior is normal.
    """
    pilot = objective.with_rule(next(rule for rule in ladder(objective.scaling.structure) if len(rule) >= _PILOT))
    theta, weights = objective.theta(x), row_weights(objective.layout.source, objective.jumps(x))
    points, kernel = pilot.points, objective.kernels.at_points

    def moments(batch: Batch) -> tuple[Array, Array, Array]:
        (at, log_weights), nodes = points.at(batch.units), points.rule.of(batch.units)[0]
        values, gradients = kernel(theta, *pilot.arguments(batch, weights), pilot.approximation(batch), at)
        with np.errstate(all="ignore"):
            gradients = points.spread[batch.units].transpose(0, 2, 1) @ (gradients - at)[:, 1:] + nodes
            gradients = np.clip(np.nan_to_num(gradients), -1e3, 1e3)
            weighted = gradients * np.nan_to_num(special.softmax(values + log_weights, axis=1))[:, None]
        return weighted.sum(axis=2), weighted @ nodes.swapaxes(-1, -2), weighted @ gradients.transpose(0, 2, 1)

    mean, excess, activity = (in_order(pilot.slices, pieces) for pieces in zip(*pilot.map(moments, pilot.slices)))
    mean = mean / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True) / 2, 1)
    turn = np.linalg.eigh(activity)[1][:, :, ::-1]
    variances = 1 + np.sum(turn * ((excess - mean[:, :, None] * mean[:, None]) @ turn), axis=1)
    return objective.points.moved(mean, turn * np.sqrt(np.clip(variances, 0.6, 2.5))[:, None])
