"""The fit's own survival curve, and a check on the start of any curve."""

from collections.abc import Sequence

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.design.layout import in_order
from ltrc_pp.design.rows import LADDER
from ltrc_pp.em.estimate import Maximum
from ltrc_pp.em.points import ladder
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.errors import DataWarning, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.exposure import expose


def warn_if_unsteady(fitted: FittedModel, cause: int, stratum: int, start: float) -> None:
    """Warn that a curve includes early jumps that rest on a handful of subjects."""
    if (until := fitted.steady_from(cause, stratum)) is not None and until > start:
        warn(
            f"Fewer than 5 subjects were at risk at an early event, at time {until:g}, so Λ is unstable from there on. "
            f"Start the curve later, with start={np.ceil(until * 100) / 100:g} or more.",
            DataWarning,
        )


def risk_set_survival(
    fitted: FittedModel, cohort: Cohort, maximum: Maximum, edges: Array, xs: Sequence[Array]
) -> list[Array]:
    """Survival at rising `edges` under the mean fitted hazard of those at risk: for the estimate, then for each x.

    Those at risk at the end of a period stand for the whole of it. Of a large cohort, a few thousand stand for all.
    """
    spells = cohort.spells.select(spaced(len(cohort.spells.stop), 3000))
    spell, period = np.nonzero((spells.start[:, None] < edges[1:]) & (spells.stop[:, None] >= edges[1:]))
    subject, units = spells.subject[spell], np.arange(len(spell))
    exposure = expose(
        fitted, cohort, Spells(subject, edges[period], edges[period + 1]), units, len(units), 1, LADDER[0]
    )
    share = cohort.weights[subject] / np.maximum(np.bincount(period, cohort.weights[subject]), 1e-300)[period]
    objective = (
        maximum.objective.with_rule(ladder(fitted.structure.effects)[0])
        if maximum.monte_carlo is None
        else maximum.quadrature
    )

    def curve(x: Array) -> Array:
        frame, points, mass = (
            in_order(objective.slices, pieces)[subject]
            for pieces in zip(*objective.posteriors(np.where(np.isfinite(x), x, 0), lambda batch, values, *rest: rest))
        )
        hazards = np.einsum("ncq,nq->n", exposure.hazards(x, exposure.weights(x), units, frame, points)[:, :, 0], mass)
        return np.exp(-np.cumsum(np.append(0, np.bincount(period, share * hazards, len(edges) - 1))))

    with one_blas_thread():
        return [curve(x) for x in (fitted.x, *xs)]
