"""A sample of a large cohort that has nearly its curvature, since those who tell most are the likeliest to be drawn.

A subject's leverage is s'J⁻¹s, where s is their score and J = Σ ss'. The few who have a rare level or a rare event
share a leverage of 1 between them, so the sample does not miss them.
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.layout import Layout
from ltrc_pp.integration.objective import LogLikelihood, Objective

# About so many subjects are drawn for each parameter, and at least so many in all.
_PER_PARAMETER = 60
_FEWEST = 4000
# A sample saves too little if it is more than this share of the cohort.
_LARGEST_SHARE = 1 / 3
# Where the model holds, J is the information too. A sample with under this share of J in any direction is not believed.
_LEAST_SHARE_OF_SCORES = 0.1


class TellingSample(NamedTuple):
    """The likelihood of the sample, whose weights make it stand for the cohort's."""

    likelihood: LogLikelihood
    score_products: Array  # (p, p) the cohort's J, in the scaled parameters

    def bears_out(self, rows: Array) -> bool:
        """Whether its rows of the information (p, p + K) are nowhere much flatter than the cohort's scores say."""
        information = rows[:, : len(rows)]
        excess = (information + information.T) / 2 - _LEAST_SHARE_OF_SCORES * self.score_products
        return bool(np.linalg.eigvalsh(excess).min() > 0)


def telling_sample(likelihood: LogLikelihood, x: Array) -> TellingSample | None:
    """Draw one, or give None where the curvature is to be measured on everyone.

    That is so with groups, and with a spline whose weight is estimated from the curvature.
    """
    subjects = len(likelihood.case)
    size = likelihood.scaling.size
    wanted = max(_PER_PARAMETER * size, _FEWEST)
    if not likelihood.is_large or not size or wanted > _LARGEST_SHARE * subjects:
        return None
    if likelihood.layout.group_places.size or likelihood.layout.has_estimated_penalty:
        return None
    scores = likelihood.keep(_scores_of, x)
    (products,) = likelihood.total(_products_of, kept=scores)
    if not np.isfinite(products).all():
        return None
    # Half of the sample is drawn evenly, and half by leverages, which add up to the number of parameters.
    even_chance = wanted / 2 / subjects
    by_leverage = wanted / 2 / size * np.linalg.pinv(products, hermitian=True)
    return TellingSample(likelihood.with_layouts(_drawn, even_chance, by_leverage, kept=scores), products)


def _scores_of(shard: Objective, x: Array) -> Array:
    """Each subject's score in the scaled parameters, times the root of their weight: (n, p)."""
    by_unit, _ = shard.scores(x)
    weighted = shard.subject_totals(by_unit @ shard.scaling.matrix)
    return weighted / np.sqrt(np.maximum(shard.case, TINY))[:, None]


def _products_of(shard: Objective, scores: Array) -> tuple[Array]:
    return (scores.T @ scores,)


def _drawn(shard: Objective, scores: Array, even_chance: float, by_leverage: Array) -> Layout:
    """A systematic sample of a shard's subjects, with at least one of them."""
    chances = np.minimum(even_chance + np.sum(scores @ by_leverage * scores, axis=1), 1.0)
    is_drawn = np.diff(np.ceil(np.cumsum(chances)), prepend=0.0) > 0
    return shard.layout.sampled(np.where(is_drawn, 1 / chances, 0.0))
