"""Placing each unit's points at its posterior of b."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, leaves, map_leaves
from ltrc_pp.design.inputs import StandIn, Visits
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.em.objective import Objective, cut, row_weights
from ltrc_pp.em.points import Points, find_modes, orient, with_ones
from ltrc_pp.em.rules import is_product, ladder

_STEP = 1e-6


def adapted(objective: Objective, x: Array) -> Objective:
    """The objective with new stand-ins, and with each unit's points centred and scaled at its posterior."""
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
    skewed = not structure.is_gaussian or (objective.layout.sign < 0).any()
    return _matched(placed, x) if skewed and is_product(structure) else placed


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
    for visits, span, coefs in zip(batch.inputs.markers, structure.spans, structure.unpack(data[0]).coefs):
        if isinstance(visits, Visits):
            drifts.append(bend[:, :, span] @ _overlap(visits, mixing[span, span]))
            slope = slope + drifts[-1] @ coefs
    return StandIn(slope, bend, tuple(drifts))


def _overlap(visits: Visits, mixing: Array) -> Array:
    """The change of b that does to a subject's visits what a change of γ does, by least squares: (n, q, p)."""
    random = visits.path.random @ mixing * visits.present[:, :, None]
    across = random.transpose(0, 2, 1)
    gram = across @ random
    ridge = 1e-6 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
    return mixing @ np.linalg.solve(gram + ridge * np.eye(len(mixing)), across @ visits.path.fixed)


def _matched(objective: Objective, x: Array) -> Objective:
    """Move the points from each posterior's mode and bend to its mean and spread, which suit a skewed one better.

    Sobol points would measure those with more noise than they remove.
    """
    points, structure = objective.points, objective.scaling.structure
    pilot = objective.with_rule(ladder(structure)[0 if structure.effects > 2 else 2])

    def moments(batch: Batch, values: Array, frame: Array, at: Array, mass: Array) -> tuple[Array, Array]:
        nodes = pilot.points.rule.of(batch.units)[0]
        mean = nodes @ mass[:, :, None]
        return mean, (nodes * mass[:, None]) @ nodes.swapaxes(-1, -2) - mean * mean.transpose(0, 2, 1)

    mean, cov = (np.nan_to_num(in_order(pilot.slices, pieces)) for pieces in zip(*pilot.posteriors(x, moments)))
    spectrum, vectors = np.linalg.eigh(cov)
    root = np.linalg.cholesky(vectors * np.clip(spectrum, 0.5, 4)[:, None] @ vectors.transpose(0, 2, 1))
    volume = points.log_volume + np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    centre = points.centre + (points.spread @ mean)[:, :, 0]
    return replace(objective, points=replace(points, centre=centre, spread=points.spread @ root, log_volume=volume))
