"""Estimating how smooth each penalized spline baseline is.

The penalty is read as a normal prior on the spline's second derivative. Its weight maximizes the marginal likelihood,
with all parameters integrated out by Laplace's method. Each round does that for the quadratic likelihood at the last
fit.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import BaselineForm, Reweighting
from ltrc_pp.em.estimate import Log, Maximum, Options
from ltrc_pp.em.maximize import WarmStart, maximize
from ltrc_pp.inference.information import observed_information
from ltrc_pp.models.study import Study

UNSMOOTHED = "the smoothness of a baseline did not settle"
_ROUNDS = 15
_SETTLED = 0.02  # in effective coefficients


def maximize_smoothly(
    study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None
) -> Maximum:
    """The maximum of the penalized likelihood, whose study has the smoothness of its baselines estimated."""
    if not study.design.smoothed:
        return maximize(study, options, log, rng, warm)
    for index in range(_ROUNDS):
        maximum = maximize(study, replace(options, method="em"), log, rng, warm)
        if maximum.trouble or maximum.runaways:
            return maximum
        warm = _from(maximum)
        # Later rounds go half of the way, in case the quadratics point back and forth.
        study, settled = _smoother(study, maximum, 1.0 if index < 4 else 0.5)
        if settled:
            break
    if options.method != "em" or not settled:
        maximum = maximize(study, options, log, rng, warm)
    return replace(maximum, study=study, trouble=maximum.trouble or UNSMOOTHED * (not settled))


def _from(maximum: Maximum) -> WarmStart:
    scaling = maximum.reached.scaling
    levels = scaling.structure.unpack(maximum.theta).levels[maximum.reached.layout.cause]
    return lambda _: (maximum.theta, maximum.x[scaling.size :] + levels)


def _smoother(study: Study, maximum: Maximum, share: float) -> tuple[Study, bool]:
    """The study with each weight moved towards its best value, or with the same weights if all are near enough."""
    matrix, scale = maximum.reached.scaling.matrix, max(study.cohort.weights.mean(), 1)
    information = observed_information(maximum.likelihood, maximum.x, scale, lambda: None, checked=False)
    covariance = matrix @ information.covariance @ matrix.T

    def both(baseline: BaselineForm, entries: Array) -> Reweighting:
        return baseline.reweighted(maximum.theta[entries], covariance[np.ix_(entries, entries)], share)

    causes, entries = study.design.causes, np.arange(study.structure.size)
    trials = [
        [both(each, entries[place][cause.baseline_place(stratum)]) for stratum, each in enumerate(cause.baselines)]
        for cause, place in zip(causes, study.structure.places.hazards)
    ]
    settled = all(change < _SETTLED for own in trials for *_, change in own)
    chosen = (tuple(kept if settled else moved for kept, moved, _ in own) for own in trials)
    causes = tuple(replace(cause, baselines=own) for cause, own in zip(causes, chosen))
    return replace(study, design=replace(study.design, causes=causes)), settled
