"""A target's values for the patterns of a population, and their weighted sums, at any parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import Array
from ltrc_pp.errors import require_memory
from ltrc_pp.inference.results import Results
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.averaging import (
    Settings,
    TargetOf,
    average,
    choose_settings,
    chunks_of,
    difficulty,
    periods_for,
    prepared,
    rough_settings,
)
from ltrc_pp.prediction.new_groups import lacking
from ltrc_pp.prediction.patterns import Patterns
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import progress_bar

PILOT = 40  # subjects on whose mean the settings are chosen, after a rough look at everyone


def request_for(results: Results, patterns: Patterns, times: Array) -> Request:
    """The predictions that a standardized quantity is the mean of."""
    cohort = patterns.cohort
    each_time = np.tile(times, (len(cohort), 1))
    return Request.without_intervals(results.fitted, cohort, cohort.entry, each_time, results.fitted.x)


@dataclass(frozen=True)
class Means:
    """How to compute them. An entry is one outcome at one time."""

    results: Results
    target_of: TargetOf
    outcomes: Sequence[int]  # their places in the target
    times: Array
    settings: Settings
    periods: int  # that the target holds for each pattern

    @property
    def entries(self) -> int:
        """Their number."""
        return len(self.outcomes) * len(self.times)

    def with_periods(self, count: int) -> "Means":
        """With the time ahead in about so many periods."""
        return replace(self, settings=self.settings._replace(fineness=self.settings.fineness._replace(periods=count)))

    def by_pattern(self, patterns: Patterns, xs: Sequence[Array]) -> Array:
        """Each pattern's own values: (xs, patterns, entries)."""
        shape = len(xs), len(patterns.cohort), self.entries
        require_memory(32.0 * np.prod(shape), f"{len(self.times):,} times for {shape[1]:,} subjects", "Ask for fewer.")
        values = np.empty(shape)
        for chunk, place, of_chunk in self._evaluate(patterns, xs):
            values[place, chunk] = of_chunk
        return values

    def sums(self, patterns: Patterns, wanted: Sequence[tuple[Array, sparse.csc_array]]) -> list[Array]:
        """For each x and matrix, the matrix times the patterns' values at that x."""
        sums = [np.zeros((shares.shape[0], self.entries)) for _, shares in wanted]
        for chunk, place, of_chunk in self._evaluate(patterns, [x for x, _ in wanted]):
            sums[place] += wanted[place][1][:, chunk[0] : chunk[-1] + 1] @ of_chunk
        return sums

    def _evaluate(self, patterns: Patterns, xs: Sequence[Array]) -> Iterator[tuple[Array, int, Array]]:
        """Yield a chunk of patterns, the place of an x, and their values there."""
        request = request_for(self.results, patterns, self.times)
        chunks = chunks_of(len(patterns.cohort), len(self.times) + self.periods)
        bar = progress_bar("Standardizing", len(chunks) * len(xs), self.results.progressbar)
        with one_blas_thread(), bar as advance:
            for chunk in chunks:
                objective, target = prepared(request.select(chunk), self.target_of, self.settings)
                for place, x in enumerate(xs):
                    values = average(objective, target, [x], self.settings.new_groups)
                    yield chunk, place, values[:, self.outcomes].reshape(len(chunk), -1)
                    advance()


def settled_means(
    results: Results, patterns: Patterns, target_of: TargetOf, outcomes: Sequence[int], times: Array
) -> tuple[Means, Means]:
    """The coarsest way to compute them, and one that is fine enough."""
    request = request_for(results, patterns, times)
    count = len(patterns.cohort)
    rough = rough_settings(request, periods_for(request), count)
    pilot = patterns
    with one_blas_thread():
        if patterns.distinct_subjects > PILOT:
            chunks = chunks_of(count, len(times) + rough[1].fineness.periods)
            gaps = np.concatenate([difficulty(request.select(chunk), target_of, rough) for chunk in chunks])
            pilot, _ = patterns.sample(PILOT, gaps[patterns.pattern].max(axis=0))
        request = request_for(results, pilot, times)
        unknown = lacking(results.fitted, patterns.cohort)
        settings, periods = choose_settings(
            request, target_of, periods_for(request), count, lambda: None, unknown, pilot.shares().toarray()
        )
    fine = Means(results, target_of, outcomes, times, settings, periods)
    return replace(fine, settings=rough[0], periods=rough[1].fineness.periods), fine
