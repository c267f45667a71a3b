"""Placing each unit's points at its posterior of b."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, leaves, map_leaves
from ltrc_pp.design.inputs import StandIn, Visits
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.em.objective import AnyLikelihood, Objective, cut, row_weights
from ltrc_pp.em.points import Points, find_modes, orient, with_ones
from ltrc_pp.em.rules import is_product, ladder

_STEP = 1e-6
_PILOT = 64  # Sobol points


def adapted(likelihood: AnyLikelihood, x: Array) -> AnyLikelihood:
    """The likelihood with new stand-ins, and with each unit's points centred and scaled at its posterior."""
    return likelihood.with_points(_placed, x)


def _placed(objective: Objective, x: Array) -> Points:
    structure, theta = objective.scaling.structure, objective.scaling.theta(x)
    weights, kernels = row_weights(objective.layout.source, objective.jumps(x)), objective.kernels
    batches = list(cut(objective.layout.batches, 4 * structure.effects))

    def adapt(batch: Batch) -> tuple[Any, ...]:
        data, stand_in = (theta, *objective.arguments(batch, weights)), objective.stand_in(batch)
        with np.errstate(all="ignore"):
            mode, precision = find_modes(
                partial(kernels.at_points, *data, stand_in), objective.points.centre[batch.units]
            )
            if not stand_in:
                return mode, *orient(precision), ()
            at = with_ones(mode[:, :, None])
            stand_in = _stand_in(objective, batch, data, kernels.frame_of(*data, stand_in, at)[0] @ at)
            mode, precision = find_modes(partial(kernels.at_points, *data, stand_in), np.zeros_like(mode))
            root = kernels.frame_of(*data, stand_in, at)[0][:, :, 1:]
            return mode, *orient(precision, root.transpose(0, 2, 1) @ stand_in.bend @ root), stand_in

    results = objective.map(adapt, batches)
    joined = (in_order(batches, pieces) for pieces in zip(*map(leaves, results)))
    centre, spread, volume, bend, stand_in = map_leaves(lambda _: next(joined), results[0])
    placed = replace(objective, points=Points(centre, spread, volume, bend, objective.points.rule, stand_in or None))
    if structure.is_conjugate and (objective.layout.sign > 0).all():
        return placed.points
    # A skewed posterior is better served by its mean and spread than by its mode and bend.
    return (_by_moments if is_product(structure) else _by_slopes)(placed, x)


def _stand_in(objective: Objective, batch: Batch, data: tuple[Any, ...], mode: Array) -> StandIn:
    """The Gaussian with the slope and bend, at each unit's mode of b (n, q, 1), of all but the Gaussian markers."""
    structure, mixing = objective.scaling.structure, objective.scaling.mixing
    size, unmixing = structure.effects, np.linalg.inv(mixing)
    frame = np.concatenate([mode, np.broadcast_to(mixing, (len(mode), size, size))], axis=2)
    probes = np.broadcast_to(with_ones(_STEP * np.eye(size, size + 1, 1)), (len(mode), size + 1, size + 1))
    slopes = objective.kernels.slopes(*data, frame, probes)[0][:, 1:]
    slopes = np.where((np.abs(slopes) < 1e10).all(axis=(1, 2), keepdims=True), slopes, 0.0)
    change = (slopes[:, :, :1] - slopes[:, :, 1:]) / _STEP
    spectrum, vectors = np.linalg.eigh((change + change.transpose(0, 2, 1)) / 2)
    vectors = unmixing.T @ vectors
    bend = vectors * np.maximum(spectrum, 0)[:, None] @ vectors.transpose(0, 2, 1)
    slope, drifts = slopes[:, :, 0] @ unmixing + (bend @ mode)[:, :, 0], []
    parts = structure.unpack(data[0])
    for index, (visits, marker, span) in enumerate(zip(batch.inputs.markers, structure.markers, structure.spans)):
        if isinstance(visits, Visits):
            drifts.append(bend[:, :, span] @ _overlap(visits, mixing[span, span], marker.locations - marker.fixed))
            slope = slope + drifts[-1] @ np.append(parts.coefs[index], parts.extras[index])[: marker.locations]
    return StandIn(slope, bend, tuple(drifts))


def _overlap(visits: Visits, mixing: Array, thresholds: int) -> Array:
    """The change of b that does to a subject's visits what a change of γ does, by least squares: (n, q, p).

    A threshold acts as an intercept with the opposite sign.
    """
    fixed = np.pad(visits.path.fixed, ((0, 0), (0, 0), (0, thresholds)), constant_values=-1.0)
    random = visits.path.random @ mixing * visits.present[:, :, None]
    across = random.transpose(0, 2, 1)
    gram = across @ random
    ridge = 1e-6 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
    return mixing @ np.linalg.solve(gram + ridge * np.eye(len(mixing)), across @ fixed)


def _by_moments(objective: Objective, x: Array) -> Points:
    """The points moved to the mean and spread that a small product rule measures."""
    structure = objective.scaling.structure
    pilot = objective.with_rule(ladder(structure)[0 if structure.effects > 2 else 2])

    def moments(batch: Batch, values: Array, frame: Array, at: Array, mass: Array) -> tuple[Array, Array]:
        nodes = pilot.points.rule.of(batch.units)[0]
        mean = nodes @ mass[:, :, None]
        return mean[:, :, 0], (nodes * mass[:, None]) @ nodes.swapaxes(-1, -2) - mean * mean.transpose(0, 2, 1)

    mean, cov = (np.nan_to_num(in_order(pilot.slices, pieces)) for pieces in zip(*pilot.posteriors(x, moments)))
    spectrum, vectors = np.linalg.eigh(cov)
    root = np.linalg.cholesky(vectors * np.clip(spectrum, 0.5, 4)[:, None] @ vectors.transpose(0, 2, 1))
    return objective.points.moved(mean, root)


def _by_slopes(objective: Objective, x: Array) -> Points:
    """The points moved likewise, and turned so that the directions that are least normal come first.

    Let g be the slope of the log of the posterior over the normal that the nodes z stand for. By Stein's identity
    E z = E g and E zz' = I + E gz', which few Sobol points measure well, as g vanishes where the posterior is normal.
    """
    pilot = objective.with_rule(next(rule for rule in ladder(objective.scaling.structure) if len(rule) >= _PILOT))
    theta, weights = objective.scaling.theta(x), row_weights(objective.layout.source, objective.jumps(x))
    points, kernel = pilot.points, objective.kernels.at_points

    def moments(batch: Batch) -> tuple[Array, Array, Array]:
        (at, log_weights), nodes = points.at(batch.units), points.rule.of(batch.units)[0]
        values, slopes = kernel(theta, *pilot.arguments(batch, weights), pilot.stand_in(batch), at)
        with np.errstate(all="ignore"):
            slopes = points.spread[batch.units].transpose(0, 2, 1) @ (slopes - at)[:, 1:] + nodes
            slopes = np.clip(np.nan_to_num(slopes), -1e3, 1e3)
            weighted = slopes * np.nan_to_num(special.softmax(values + log_weights, axis=1))[:, None]
        return weighted.sum(axis=2), weighted @ nodes.transpose(0, 2, 1), weighted @ slopes.transpose(0, 2, 1)

    mean, excess, activity = (in_order(pilot.slices, pieces) for pieces in zip(*pilot.map(moments, pilot.slices)))
    mean = mean / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True) / 2, 1)
    turn = np.linalg.eigh(activity)[1][:, :, ::-1]
    variances = 1 + np.sum(turn * ((excess - mean[:, :, None] * mean[:, None]) @ turn), axis=1)
    return objective.points.moved(mean, turn * np.sqrt(np.clip(variances, 0.6, 2.5))[:, None])
