"""A whole fit: the highest of the maxima that a model's starts lead to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.maximization.accuracy import first_accuracy
from ltrc_pp.maximization.classes.labels import is_unchanged, order_by_size
from ltrc_pp.maximization.classes.search import SAME, Search, Summit
from ltrc_pp.maximization.climb import WarmStart, climb_from, finish_from
from ltrc_pp.maximization.estimate import Log, Maximum, Met, Options
from ltrc_pp.maximization.impossible import with_impossible_subjects_reported
from ltrc_pp.maximization.other_starts import other_start
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread

_BETTER = 0.01  # in the log-likelihood, by which another start must end higher
_RIVAL, _MOST_RIVALS = 2.0, 2  # by how much a rough maximum may trail and still be finished, and how many are


def maximize(
    study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None = None
) -> Maximum:
    """Find the maximum of a study's likelihood, from each start that its classes or a user's functions ask for."""
    structure = study.structure
    if structure.classes > 1 and not options.keeps_labels:
        with one_blas_thread(), np.errstate(all="ignore"):
            best = _with_classes(study, options, log, rng, warm)
    else:
        best = climb_from(study, options, log, rng, warm)
    for side in (1, -1):
        theta = None if log.is_full else other_start(best, side)
        if theta is None:
            continue
        steps = len(log.rows)
        other = climb_from(study, options, log, rng, partial(_given, theta))
        if other.value > best.value + _BETTER:
            best = replace(other, maxima=best.maxima)
        else:
            del log.rows[steps:]
    return with_impossible_subjects_reported(best)


def _given(theta: Array, default: Array) -> tuple[Array, None]:
    return theta, None


def _with_classes(
    study: Study, options: Options, log: Log, rng: np.random.Generator, warm: WarmStart | None
) -> Maximum:
    """Search, unless a start tells all latent classes apart, and finish each maximum that may be the highest."""
    search = Search(study, options, log)
    try:
        summits = search.summits(warm(search.first)[0] if warm else None)
    except KeyboardInterrupt:
        if options.interruptible:
            log.latest = search.best_so_far(study)
        raise
    accuracy = first_accuracy(study, options)
    accuracy = replace(accuracy, rows=min(max(accuracy.rows, search.accuracy.rows), len(accuracy.resolutions) - 1))

    def finished(theta: Array) -> Maximum:
        log.rows = []
        try:
            return finish_from(accuracy, search.scaling, theta, log, rng)
        except KeyboardInterrupt:
            if options.interruptible and not log.rows:
                log.latest = search.best_so_far(study)
            raise

    gaps = np.array([each.value - summits[0].value for each in summits]) * search.scale
    rivals = [0, *np.flatnonzero((gaps < 0) & (gaps > -_RIVAL * search.scale))[:_MOST_RIVALS]]
    tried = [(finished(search.in_order(summits[place].x)), log.rows) for place in rivals]
    gaps[rivals] = [(own.value - tried[0][0].value) * log.scale for own, _ in tried]
    # A maximum at infinity only wins if it is clearly higher.
    winner = int(np.argmax([own.value - SAME * bool(own.runaways or own.trouble) for own, _ in tried]))
    best, log.rows = tried[winner]
    if not is_unchanged(order := order_by_size(study, best.theta)):  # two sizes were nearly the same
        best = finished(search.in_order(search.x_of(best.theta), order))
    return replace(best, maxima=_met(summits, gaps - gaps[rivals[winner]], SAME * log.scale))


def _met(summits: Sequence[Summit], gaps: Array, same: float) -> tuple[Met, ...]:
    """The maxima from the highest down, with those joined that turned out to be the `same` as the fit's."""
    found: dict[float, Met] = {}
    for summit, gap in zip(summits, np.where(np.abs(gaps) < same, 0.0, gaps).tolist()):
        earlier = found.get(gap, Met(gap, 0, summit.has_empty_class))
        found[gap] = earlier._replace(starts=earlier.starts + summit.starts)
    return tuple(sorted(found.values(), reverse=True))
