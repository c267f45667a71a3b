"""Maximizing by quadrature: ascend, update any splines' weights, refine the integrals, and ascend again."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import Curvature
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.maximization.accuracy import Accuracy, Refinement, refine
from ltrc_pp.maximization.converge import Ascent, FinishSettings, finish
from ltrc_pp.maximization.estimate import Log, Maximum
from ltrc_pp.maximization.runaways import undetermined
from ltrc_pp.maximization.smoothing import next_share, reweighted
from ltrc_pp.maximization.troubles import OutOfIterationsAtMaximum, Unsettled, UnsettledSmoothness
from ltrc_pp.models.study import Study

# An ascent's integrals are checked after at most so many rounds, as a long one may be feeding on their error.
_ROUNDS_BETWEEN_CHECKS = 4
# The most times in a row that the splines' weights are updated.
_MOST_UPDATES = 20
# After an integration error of more standard errors than this, the curvature is in doubt too.
_LARGE_ERROR = 1.0


def maximize_by_quadrature(
    likelihood: LogLikelihood, x: Array, accuracy: Accuracy, log: Log, *, estimates_smoothness: bool = True
) -> Maximum:
    """Ascend and refine in turn, until the steps have settled and no finer points or rows would move them."""
    curvature = None
    for _ in range(log.limit):
        settings = FinishSettings(accuracy.closeness, rounds=_ROUNDS_BETWEEN_CHECKS)
        ascent = finish(likelihood, x, log, settings, curvature=curvature)
        if estimates_smoothness and accuracy.study.smoothness:
            study, ascent = _with_settled_smoothness(accuracy.study, ascent, log, settings)
            accuracy = replace(accuracy, study=study)

        runaways = () if ascent.is_unsettled else undetermined(ascent)
        if np.isfinite(ascent.state.value) and not log.is_full and not runaways:
            refinement = refine(accuracy, ascent)
        else:
            refinement = Refinement(accuracy, ascent.likelihood, error=np.nan, value=ascent.state.value)
        accuracy = refinement.accuracy
        likelihood = refinement.likelihood
        trouble = refinement.trouble or ascent.trouble
        if not refinement.is_finer and not isinstance(trouble, Unsettled):
            break
        x, curvature = _where_to_go_on(ascent, refinement, earlier_x=x)

    if trouble is None and not runaways and (log.is_full or refinement.is_finer):
        trouble = OutOfIterationsAtMaximum(log.limit)
    return Maximum(
        study=accuracy.study,
        reached=ascent.likelihood,
        x=ascent.state.x,
        value=refinement.value,
        runaways=runaways,
        trouble=trouble,
        integration_error=refinement.error,
        caution=refinement.caution,
        last_curvature=ascent.curvature,
    )


def _where_to_go_on(ascent: Ascent, refinement: Refinement, earlier_x: Array) -> tuple[Array, Curvature | None]:
    """The x for the next ascent, and its curvature if the last one's will do.

    An ascent that is in doubt is taken back altogether if the finer integrals rate its start higher than its end.
    """
    x = ascent.state.x
    is_in_doubt = refinement.error > _LARGE_ERROR or refinement.trouble is not None or ascent.trouble is not None
    if not is_in_doubt or ascent.has_curvature_worth_keeping:
        return x, ascent.curvature
    if refinement.is_finer and _value_at(refinement.likelihood, x) < _value_at(refinement.likelihood, earlier_x):
        return earlier_x, None
    return x, None


def _value_at(likelihood: LogLikelihood, x: Array) -> float:
    """The log-likelihood with its points placed for x."""
    return adapted(likelihood, x)(x)[0]


def _with_settled_smoothness(study: Study, ascent: Ascent, log: Log, settings: FinishSettings) -> tuple[Study, Ascent]:
    """Update the weights of the penalized splines and go on ascending, until they have settled."""
    tried = []
    for _ in range(_MOST_UPDATES):
        if ascent.trouble:
            return study, ascent
        tried.append(study)
        update = reweighted(study, ascent, next_share(tried))
        study = update.study
        if update.has_settled:
            return study, ascent
        ascent = finish(update.likelihood, update.x, log, settings, curvature=update.curvature)
    return study, ascent._replace(trouble=ascent.trouble or UnsettledSmoothness())
