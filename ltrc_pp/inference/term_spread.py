"""How much each term of a hazard varies between the fitted subjects, for hazard ratios per standard deviation."""

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.paths import rows_at
from ltrc_pp.inference.results import Results
from ltrc_pp.models.numeric import features_at
from ltrc_pp.parallel.threads import one_blas_thread


def term_sds(results: Results, cause: int) -> Array:
    """Each column's SD when the subjects first were at risk. A marker term's includes the spread of b's posteriors."""
    fitted, cohort, objective = results.fitted, results.cohort.augmented, results.maximum.quadrature
    spells, time, weights = cohort.processes[cause].at_risk, cohort.entry.copy(), np.zeros(len(cohort))
    first = spells.select(spells.is_first)
    time[first.subject], weights[first.subject] = first.start, cohort.weights[first.subject]
    subject, time = np.arange(len(cohort))[:, None], np.nextafter(time, np.inf)[:, None]
    rows = rows_at(fitted.design, fitted.design.causes[cause], cohort, subject, time)

    def moments(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Array:
        own = take(rows, objective.layout.augmented[batch.units])
        terms = features_at(fitted.structure, cause, fitted.theta_at(fitted.x), own, frame, points)[:, 0]
        mean = terms @ mass[:, :, None]
        return np.concatenate([mean, (terms - mean) ** 2 @ mass[:, :, None], shares[:, None, None] + 0 * mean], axis=2)

    with one_blas_thread():
        by_slice = objective.posteriors_given_class(results.maximum.x, moments)
    mean, variance, shares = in_order(objective.slices, by_slice)[: len(cohort)].T
    squares = variance + (mean - np.average(mean, axis=1, weights=(weights := weights * shares))[:, None]) ** 2
    return np.sqrt(np.average(squares, axis=1, weights=weights))
