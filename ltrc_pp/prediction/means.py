"""A target's values for the patterns of a population, and their weighted sums, at any parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import Array
from ltrc_pp.errors import require_memory
from ltrc_pp.inference.results import Results
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.averaging import Settings, TargetOf, average, chunks_of, prepared
from ltrc_pp.prediction.new_groups import unknown_effects
from ltrc_pp.prediction.patterns import Patterns
from ltrc_pp.prediction.refinement import choose_settings, difficulty, periods_for, rough_settings
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import progress_bar

# Subjects on whose mean the settings are chosen, after a rough look at everyone.
_PILOT_SAMPLE = 40
# The memory that is allowed for each value of a pattern, in bytes.
_BYTES_PER_VALUE = 32.0


def request_for(results: Results, patterns: Patterns, times: Array) -> Request:
    """The predictions that a standardized quantity is the mean of."""
    cohort = patterns.cohort
    return Request.without_intervals(
        results.fitted,
        cohort,
        landmarks=cohort.entry,
        times=np.tile(times, (len(cohort), 1)),
        x=results.fitted.x,
        parts=patterns.most_parts,
    )


@dataclass(frozen=True)
class Means:
    """A way to compute the patterns' values and their means. An entry is one outcome at one time."""

    results: Results
    target_of: TargetOf
    outcomes: Sequence[int]  # their places in the target
    times: Array
    settings: Settings
    periods: int  # that the target holds for each pattern

    @property
    def entries(self) -> int:
        """The number of entries."""
        return len(self.outcomes) * len(self.times)

    def with_periods(self, count: int) -> "Means":
        """With the time ahead in about so many periods."""
        fineness = self.settings.fineness._replace(periods=count)
        return replace(self, settings=self.settings._replace(fineness=fineness))

    def by_pattern(self, patterns: Patterns, xs: Sequence[Array]) -> Array:
        """Each pattern's own values: (xs, patterns, entries)."""
        count = len(patterns.cohort)
        shape = (len(xs), count, self.entries)
        size = _BYTES_PER_VALUE * np.prod(shape)
        require_memory(size, f"{len(self.times):,} times for {count:,} subjects", "Ask for fewer.")
        values = np.empty(shape)
        for chunk, place, of_chunk in self._evaluate(patterns, xs):
            values[place, chunk] = of_chunk
        return values

    def sums(self, patterns: Patterns, xs: Sequence[Array], shares: Sequence[sparse.csc_array]) -> list[Array]:
        """For each x and its matrix of shares, that matrix times the patterns' values at x."""
        sums = [np.zeros((matrix.shape[0], self.entries)) for matrix in shares]
        for chunk, place, of_chunk in self._evaluate(patterns, xs):
            columns = slice(chunk[0], chunk[-1] + 1)
            sums[place] += shares[place][:, columns] @ of_chunk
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
    results: Results, patterns: Patterns, target_of: TargetOf, *, outcomes: Sequence[int], times: Array
) -> tuple[Means, Means]:
    """The coarsest way to compute the means, and one that is fine enough."""
    request = request_for(results, patterns, times)
    count = len(patterns.cohort)
    rough = rough_settings(request, periods_for(request), count)
    rough_periods = rough.finer.fineness.periods
    with one_blas_thread():
        pilot = patterns
        if patterns.distinct_subjects > _PILOT_SAMPLE:
            chunks = chunks_of(count, len(times) + rough_periods)
            by_pattern = np.concatenate([difficulty(request.select(chunk), target_of, rough) for chunk in chunks])
            by_subject = by_pattern[patterns.pattern].max(axis=0)
            pilot, _ = patterns.sample(_PILOT_SAMPLE, sizes=by_subject)
        pilot_request = request_for(results, pilot, times)
        settings, periods = choose_settings(
            pilot_request,
            target_of,
            periods=periods_for(pilot_request),
            subjects=count,
            unknown_effects=unknown_effects(results.fitted, patterns.cohort),
            shares=pilot.shares().toarray(),
        )
    fine = Means(results, target_of, outcomes=outcomes, times=times, settings=settings, periods=periods)
    coarsest = replace(fine, settings=rough.coarsest, periods=rough_periods)
    return coarsest, fine
