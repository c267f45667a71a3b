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
    fitted = results.fitted
    cohort = results.cohort.augmented
    objective = results.maximum.quadrature
    theta = fitted.theta_at(fitted.x)

    # A subject who is never at risk of this cause has no weight.
    spells = cohort.processes[cause].at_risk
    first = spells.select(spells.is_first)
    time = cohort.entry.copy()
    time[first.subject] = first.start
    weights = np.zeros(len(cohort))
    weights[first.subject] = cohort.weights[first.subject]

    subject = np.arange(len(cohort))
    just_after = np.nextafter(time, np.inf)
    rows = rows_at(fitted.design, fitted.design.causes[cause], cohort, subject[:, None], just_after[:, None])

    def moments(batch: Batch, values: Array, frame: Array, points: Array, mass: Array, shares: Array) -> Array:
        """Each column's posterior mean and variance in each unit, and the chance of its class: (units, columns, 3)."""
        batch_rows = take(rows, objective.layout.augmented[batch.units])
        terms = features_at(fitted.structure, cause, theta, batch_rows, frame, points)[:, 0]
        mean = terms @ mass[:, :, None]
        variance = (terms - mean) ** 2 @ mass[:, :, None]
        return np.concatenate([mean, variance, np.broadcast_to(shares[:, None, None], mean.shape)], axis=2)

    with one_blas_thread():
        by_slice = objective.posteriors_given_class(results.maximum.x, moments)
    mean, variance, shares = in_order(objective.slices, by_slice)[: len(cohort)].T
    weights = weights * shares
    overall_mean = np.average(mean, axis=1, weights=weights)
    squares = variance + (mean - overall_mean[:, None]) ** 2
    return np.sqrt(np.average(squares, axis=1, weights=weights))
