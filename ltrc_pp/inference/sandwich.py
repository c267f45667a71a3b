"""The sandwich covariance, and whether it differs from the information's by more than chance allows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.em.estimate import Maximum
from ltrc_pp.em.objective import Objective, row_weights
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.models.names import roles

_FALSE_ALARMS = 0.01  # over all parameters together
# Ratios of standard errors that matter. In small samples the sandwich tends to be too small in any case.
_LARGER, _SMALLER = 1.25, 0.6
_FEWEST = 20  # degrees of freedom, with fewer of which a small sandwich says nothing


class Sandwich(NamedTuple):
    """The spread of the subjects' influences on the estimates."""

    covariance: Array  # (p, p) of the scaled parameters
    freedom: Array  # for each reported parameter, that of the χ² which its variance is like; NaN if unknown


def sandwich_of(fitted: FittedModel, maximum: Maximum, information: Information, scale: float) -> Sandwich:
    """Sum the squares of the influences. `scale` is the mean case weight, which the objective has divided out."""
    scores = maximum.likelihood.joined(maximum.likelihood.each(_scores, maximum.x, information.response))
    influences = scores @ information.covariance * scale
    squares = (influences @ jacobian(fitted.report, fitted.x[: fitted.scaling.size]).T) ** 2
    with np.errstate(all="ignore"):
        return Sandwich(influences.T @ influences, 2 * len(squares) / (squares / squares.mean(axis=0)).var(axis=0))


def disagreements(fitted: FittedModel, sandwich: Sandwich, information: Information) -> list[tuple[int, float, float]]:
    """The reported parameters whose two standard errors differ much, if any of them does so beyond chance."""
    robust, plain = (np.diag(fitted.report_covariance(each.covariance)) for each in (sandwich, information))
    skipped = ("baseline", "sd", "corr")  # Σ's errors differ near its boundary even if the model is right
    tested = ~np.isin(roles(fitted.design, fitted.structure), skipped) & np.isfinite(sandwich.freedom)
    with np.errstate(all="ignore"):
        ratio, freedom = robust / plain, sandwich.freedom
        above, below = special.chdtrc(freedom, freedom * ratio), special.chdtr(freedom, freedom * ratio)
        chance = 2 * tested.sum() * np.where(ratio > 1, above, np.where(freedom < _FEWEST, 1, below))
        found = np.flatnonzero(tested & ((ratio > _LARGER**2) | (ratio < _SMALLER**2)))
    alarm = (chance[found] < _FALSE_ALARMS).any()
    return [(int(own), float(robust[own] ** 0.5), float(plain[own] ** 0.5)) for own in found if alarm]


def _scores(objective: Objective, x: Array, responses: Array) -> Array:
    """Each subject's weighted score, with the jumps profiled out."""
    layout, jumps, count = objective.layout, objective.jumps(x), len(objective.signed)
    with one_blas_thread():
        scores, upstream = objective.scores(x)
        scores = scores @ objective.scaling.matrix
        fixed = row_weights(layout.source, 0 * jumps)
        # The jumps follow each parameter, which changes the rows' weights and the jump at the subject's own event.
        for column, response in enumerate(responses.T if layout.jumps else ()):
            change = (row_weights(layout.source, jumps * response) - fixed) * upstream
            scores[:, column] += np.bincount(objective.owners, change, count)
            scores[: len(objective.case), column] += objective.case * objective.over_events(response)
    return objective.subject_totals(scores)
