"""The posterior mean and covariance of b, in a sample of the subjects whose size is bounded."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, spaced, take
from ltrc_pp.design.layout import Batch
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import ladder
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.parallel.threads import one_blas_thread

_MOST_SUBJECTS = 2000
_FEWEST_SUBJECTS = 200  # that a sample is cut down to, however long b is
_MOST_CELLS = 2_000_000  # of the covariances


class EffectMoments(NamedTuple):
    """Some subjects, each in each of G latent classes, given all of their data."""

    subjects: Array  # (n,) in rising order
    shares: Array  # (n, G) the chance of the class
    mean: Array  # (n, G, d)
    covariance: Array  # (n, G, d, d)


def effect_moments(maximum: Maximum) -> EffectMoments:
    """Those of evenly spaced subjects among all who have any weight."""
    structure = maximum.study.structure
    weights = maximum.study.cohort.weights
    cells_per_subject = structure.classes * (structure.dimensions + 1) ** 2
    count = int(np.clip(_MOST_CELLS // cells_per_subject, _FEWEST_SUBJECTS, _MOST_SUBJECTS))
    weighted = np.flatnonzero(weights > 0)
    subjects = weighted[spaced(len(weighted), count)]
    places = np.full(len(weights), -1)
    places[subjects] = np.arange(len(subjects))

    likelihood = maximum.likelihood
    with one_blas_thread():
        by_shard = likelihood.on_shards(_of_shard, maximum.x, kept=likelihood.dealt(places))
    units, *moments = map(np.concatenate, zip(*(piece for pieces in by_shard for piece in pieces)))
    in_order = take(tuple(moments), np.argsort(units).reshape(len(subjects), structure.classes))
    return EffectMoments(subjects, *in_order)


def _of_shard(shard: Objective, places: Array, x: Array) -> list[tuple[Array, ...]]:
    """For each slice, its sampled units' places in the sample, and their shares, means and covariances."""
    layout = shard.layout
    is_sampled = (layout.sign > 0) & (places[layout.subject] >= 0)
    if len(shard.rule) == 1:  # enough for a likelihood in closed form, but not for a variance
        shard = shard.with_rule(ladder(shard.scaling.structure)[0])

    def moments(
        batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array
    ) -> tuple[Array, ...]:
        units, frame, points, mass, shares = take((batch.units, frame, points, mass, shares), is_sampled[batch.units])
        effects = frame @ points
        mean = effects @ mass[:, :, None]
        centred = effects - mean
        covariance = (centred * mass[:, None]) @ centred.transpose(0, 2, 1)
        place = places[layout.subject[units]] * layout.classes + units % layout.classes
        return place, shares, mean[:, :, 0], covariance

    return shard.posteriors_given_class(x, moments)
