"""A whole fit: the highest of the maxima that a model's starts lead to."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.risk_sets import risk_set_sizes
from ltrc_pp.maximization.classes.highest import highest_maximum
from ltrc_pp.maximization.climb import climb_from
from ltrc_pp.maximization.estimate import Log, Maximum, Options, Position
from ltrc_pp.maximization.impossible import with_impossible_subjects_reported
from ltrc_pp.maximization.other_starts import other_start
from ltrc_pp.maximization.start import WarmStart
from ltrc_pp.maximization.troubles import Interrupted
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread

# Another start's maximum is only taken if its log-likelihood is higher by this much.
_CLEAR_GAIN = 0.01
# The events that stand for none, where their logarithm is taken.
_NO_EVENTS = 1e-300


def maximize(
    study: Study, options: Options, log: Log, rng: np.random.Generator, *, warm: WarmStart | None = None
) -> Maximum:
    """Find the maximum of a study's likelihood. If the options allow it, an interrupt returns the fit so far."""
    try:
        return _best_of_all_starts(study, options, log, rng, warm=warm)
    except KeyboardInterrupt:
        position = log.so_far() if options.interruptible else None
        if position is None:
            raise
        return _interrupted_at(position, study)


def _best_of_all_starts(
    study: Study, options: Options, log: Log, rng: np.random.Generator, *, warm: WarmStart | None
) -> Maximum:
    """Climb from the first start, and from each that the latent classes or a user's functions ask for."""
    if study.structure.classes > 1 and not options.keeps_labels:
        with one_blas_thread(), np.errstate(all="ignore"):
            best = highest_maximum(study, options, log, rng, warm=warm)
    else:
        best = climb_from(study, options, log, rng, warm=warm)
    for side in (1, -1):
        theta = None if log.is_full else other_start(best, side)
        if theta is None:
            continue
        rows_before = len(log.rows)
        other = climb_from(study, options, log, rng, warm=_starting_at(theta))
        if other.value > best.value + _CLEAR_GAIN:
            best = replace(other, maxima=best.maxima)
        else:
            del log.rows[rows_before:]
    return with_impossible_subjects_reported(best)


def _starting_at(theta: Array) -> WarmStart:
    return WarmStart(lambda default_theta: theta)


def _interrupted_at(position: Position, study: Study) -> Maximum:
    """An interrupted fit. One that has no jumps yet gets those of Nelson and Aalen."""
    likelihood, x, value = position
    if len(x) == likelihood.scaling.size:
        at_risk = risk_set_sizes(study.design, study.cohort, study.grid)[study.grid.is_jump(study.design)]
        jumps = np.maximum(likelihood.deaths, _NO_EVENTS) / at_risk[likelihood.layout.ties.time]
        x = np.append(x, np.log(jumps))
    return Maximum(study, likelihood, x, value, trouble=Interrupted())
