"""A nonparametric curve of the events: in the data, in resamples of them, and in cohorts drawn from the fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.diagnostics.nonparametric import estimator_for
from ltrc_pp.diagnostics.replicated import Simulation
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.replicates import Replicate

# The most event times at which a curve is computed, unless times are given.
_MOST_TIMES = 500


class Comparison:
    """A nonparametric estimator, to be applied to several cohorts at the same times.

    Each set of curves is (curves, T), at some `times` or else at up to 500 of the real event times.
    """

    def __init__(self, results: Results, cause: str | None, start: float, times: Array | None = None) -> None:
        if results.fitted.design.formulas.diagram.panel:
            raise ValueError(
                "This curve needs the times of the events, and moves between examinations are never seen. Use "
                "plots.prevalence() or state_pairs()."
            )
        self.results = results
        self.cohort = results.cohort
        self.start = start
        cause_index = None if cause is None else results.fitted.cause_index(cause)
        self.estimator = estimator_for(results.fitted.design.formulas.diagram, cause_index)
        event_times = np.unique(np.concatenate([process.seen_at for process in self.cohort.processes]))
        event_times = event_times[event_times > start]
        if not len(event_times):
            raise ValueError(f"There is no event after start={start:g}.")
        self.is_at_events = times is None
        if times is None:
            first = max(start, self.cohort.entry.min())
            times = np.append(first, event_times[spaced(len(event_times), _MOST_TIMES)])
        self.times = np.unique(np.maximum(times, start))
        self.labels = [label or f"{self.estimator.name}, with late entry" for label in self.estimator.labels]

    def observed(self) -> Array:
        """The data's curves."""
        return self._curves(self.cohort, self.cohort.weights)

    def resampled(self, count: int, frequencies: bool) -> Array:
        """The curves of `count` Bayesian bootstrap resamples of the data."""
        resamples = random_weights(self.cohort, count, frequencies)
        return np.array([self._curves(self.cohort, weights) for weights in resamples])

    def replicated(self, count: int, posterior: Any, seed: int | None) -> Array:
        """The curves of `count` cohorts that are drawn from the fit."""
        return Simulation(self.results, count, posterior, seed).values(self)

    @property
    def needed(self) -> list[Expression]:
        """What the curves depend on, besides the moves between states."""
        formulas = self.results.fitted.design.formulas
        return formulas.factors_of([formulas.causes[cause] for cause in self.estimator.counted])

    def of_replicate(self, drawn: Replicate) -> Array:
        """The curves of one drawn cohort."""
        return self._curves(drawn.cohort, self.cohort.written_out.weights)

    def _curves(self, cohort: Cohort, weights: Array) -> Array:
        return self.estimator.curves(cohort, weights, self.start, self.times)


def random_weights(cohort: Cohort, count: int, frequencies: bool) -> Iterator[Array]:
    """A Bayesian bootstrap's weights: for the people whom the weights stand for, or else for rows or clusters."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        if frequencies:
            yield rng.gamma(cohort.weights)
        else:
            cluster_weights = rng.exponential(size=cohort.cluster.max() + 1)
            yield cohort.weights * cluster_weights[cohort.cluster]
