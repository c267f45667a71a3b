"""A nonparametric curve of the events: in the data, in resamples of them, and in cohorts drawn from the fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.diagnostics.nonparametric import estimator_for
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.replicates import replicate


class Comparison:
    """Each set of curves is (curves, T), at some `times` or else at up to 500 of the real event times."""

    def __init__(self, results: Results, cause: str | None, start: float, times: Array | None = None) -> None:
        fitted, self.results, self.cohort, self.start = results.fitted, results, results.cohort, start
        diagram = fitted.design.formulas.diagram
        self.estimator = estimator_for(diagram, None if cause is None else fitted.cause_index(cause))
        events = np.unique(np.concatenate([each.seen_at for each in self.cohort.processes]))
        if not len(events := events[events > start]):
            raise ValueError(f"There is no event after start={start:g}.")
        if times is None:
            times = np.append(max(start, self.cohort.entry.min()), events[spaced(len(events), 500)])
        self.times = np.unique(np.maximum(times, start))
        self.labels = [label or f"{self.estimator.name}, with late entry" for label in self.estimator.labels]

    def observed(self) -> Array:
        """The data's curves."""
        return self._of(self.cohort, self.cohort.weights)

    def resampled(self, count: int, frequencies: bool) -> Array:
        """Those of a Bayesian bootstrap."""
        return np.array([self._of(self.cohort, weights) for weights in random_weights(self.cohort, count, frequencies)])

    def replicated(self, count: int, posterior: Any, seed: int | None) -> Array:
        """Those of cohorts that are drawn from the fit."""
        formulas = self.results.fitted.design.formulas
        counted = [formulas.causes[cause] for cause in self.estimator.counted]
        drawn = replicate(self.results, count, posterior, seed, needed=formulas.factors_of(counted))
        return np.array([self._of(replica.cohort, self.cohort.written_out.weights) for replica in drawn])

    def _of(self, cohort: Cohort, weights: Array) -> Array:
        return self.estimator.curves(cohort, weights, self.start, self.times)


def random_weights(cohort: Cohort, count: int, frequencies: bool) -> Iterator[Array]:
    """A Bayesian bootstrap's weights: for the people whom the weights stand for, or else for rows or clusters."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        if frequencies:
            yield rng.gamma(cohort.weights)
        else:
            yield cohort.weights * rng.exponential(size=cohort.cluster.max() + 1)[cohort.cluster]
