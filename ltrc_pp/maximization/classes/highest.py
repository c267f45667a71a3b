"""The fit of a model with latent classes: search, finish each maximum that may be the highest, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.maximization.accuracy import first_accuracy
from ltrc_pp.maximization.classes.labels import is_unchanged, order_by_size
from ltrc_pp.maximization.classes.search import SAME_MAXIMUM, Search, Summit
from ltrc_pp.maximization.climb import finish_from
from ltrc_pp.maximization.estimate import Iteration, Log, Maximum, Met, Options
from ltrc_pp.maximization.start import WarmStart
from ltrc_pp.models.study import Study

# A rough maximum is finished too if its log-likelihood trails the best one's by less than this.
_RIVAL_GAP = 2.0
# The most of those that are finished.
_MOST_RIVALS = 2


class _Finished(NamedTuple):
    maximum: Maximum
    history: list[Iteration]

    @property
    def merit(self) -> float:
        """The log-likelihood, lowered so that a maximum at infinity or in doubt only wins if it is clearly higher."""
        if self.maximum.runaways or self.maximum.trouble:
            return self.maximum.value - SAME_MAXIMUM
        return self.maximum.value


def highest_maximum(
    study: Study, options: Options, log: Log, rng: np.random.Generator, *, warm: WarmStart | None
) -> Maximum:
    """The highest maximum that the search finds. There is none to do if a start tells all classes apart."""
    search = Search(study, options, log)
    log.fallback = partial(search.best_so_far, study)
    summits = search.summits(None if warm is None else warm.theta_given(search.first_theta))
    accuracy = first_accuracy(study, options)
    accuracy = replace(accuracy, rows=min(max(accuracy.rows, search.accuracy.rows), accuracy.finest_rows))

    def finished(theta: Array) -> _Finished:
        log.restart()
        maximum = finish_from(accuracy, search.scaling, theta, log, rng)
        return _Finished(maximum, log.rows)

    # Each summit's log-likelihood less the first's. Those that are finished get more accurate gaps.
    gaps = np.array([summit.value - summits[0].value for summit in summits]) * search.mean_weight
    rivals = np.flatnonzero((gaps < 0) & (gaps > -_RIVAL_GAP * search.mean_weight))[:_MOST_RIVALS]
    places = [0, *rivals]
    candidates = [finished(search.in_order(summits[place].x)) for place in places]
    gaps[places] = [(candidate.maximum.value - candidates[0].maximum.value) * log.scale for candidate in candidates]

    winner = int(np.argmax([candidate.merit for candidate in candidates]))
    best = candidates[winner].maximum
    log.rows = candidates[winner].history
    order = order_by_size(study, best.theta)
    if not is_unchanged(order):  # two sizes were nearly the same, and finishing has swapped them
        best = finished(search.in_order(search.x_of(best.theta), order)).maximum
    return replace(best, maxima=_maxima_met(summits, gaps - gaps[places[winner]], same=SAME_MAXIMUM * log.scale))


def _maxima_met(summits: Sequence[Summit], gaps: Array, same: float) -> tuple[Met, ...]:
    """The maxima from the highest down, with those joined whose gaps from the fit's are less than `same`."""
    gaps = np.where(np.abs(gaps) < same, 0.0, gaps)
    by_gap: dict[float, Met] = {}
    for summit, gap in zip(summits, gaps.tolist()):
        met = by_gap.get(gap, Met(gap, starts=0, has_empty_class=summit.has_empty_class))
        by_gap[gap] = met._replace(starts=met.starts + summit.starts)
    return tuple(sorted(by_gap.values(), reverse=True))
