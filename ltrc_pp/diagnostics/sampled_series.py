"""Some Gaussian markers' measurements in a bounded sample of subjects, with what all their data say of b.

Given the whole of b, which holds any values of processes and parts that a hazard reads, a subject's measurements are

    y = Xγ + Ub + e,

where e is normal with a known covariance, and is independent of b and of the events. So a function of e that has mean
zero keeps it when it is averaged over the posterior of b, whoever drops out, and whichever of the visits it reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice

import numpy as np

from ltrc_pp.arrays import Array, expand, group_totals, spaced, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.inputs import Series
from ltrc_pp.design.measurements import measure
from ltrc_pp.design.series import places_in_series, series_of, times_in_series
from ltrc_pp.inference.effect_moments import EffectMoments
from ltrc_pp.inference.results import Results
from ltrc_pp.models.factors.correlated import CorrelatedFactor
from ltrc_pp.models.numeric_series import SeriesMoments, moments_at
from ltrc_pp.models.structure import Structure

_MOST_ROWS = 40  # of one subject's series
_FEWEST_VISITS = 8  # that a series is thinned to, however many markers share it
_MOST_CELLS = 1_000_000  # of the subjects' covariance matrices
_FEWEST_SUBJECTS = 200  # that a sample is cut down to


@dataclass(frozen=True)
class SampledSeries:
    """The series of n units, each of which is a subject in one latent class."""

    structure: Structure
    factors: Sequence[CorrelatedFactor]  # independent of one another, given the random effects
    theta: Array
    cohort: Cohort  # the subjects
    series: Series  # of all their markers and processes, factor by factor
    marker: Array  # (n, J) each row's, among the model's; −1 on padding
    time: Array  # (n, J)
    shares: Array  # (n,) the posterior chance of the unit's class
    mean: Array  # (n, d) of the random effects, and then the factors' values, given all data
    covariance: Array  # (n, d, d) of those

    @cached_property
    def moments(self) -> SeriesMoments:
        """The means and the covariances at the estimates."""
        return self.moments_at(self.theta)

    def moments_at(self, theta: Array) -> SeriesMoments:
        """The same at any parameters. Each factor has its own graph, whichever others it is joined with."""
        visits = iter(self.series.visits)
        clocks = iter(self.series.clocks)
        knots = iter(self.series.knots)
        by_factor = []
        for factor in self.factors:
            series = self.series._replace(
                visits=tuple(islice(visits, len(factor.markers))),
                clocks=tuple(islice(clocks, len(factor.processes))),
                knots=tuple(islice(knots, len(factor.processes))),
            )
            by_factor.append(moments_at(self.structure, factor, series, theta))
        return reduce(_joined, by_factor)

    @property
    def markers(self) -> list[int]:
        """Those of all its factors."""
        return [marker for factor in self.factors for marker in factor.markers]

    @property
    def terms(self) -> list[int]:
        """Their processes and parts' effects, by their places in `Structure.within`."""
        return [term for factor in self.factors for term in factor.terms]

    @cached_property
    def on_values(self) -> Array:
        """The columns of U for the factors' values: (n, J, k)."""
        moments = self.moments
        return np.linalg.solve(moments.among_values, moments.with_values.mT).mT

    @cached_property
    def given_effects(self) -> Array:
        """The covariance of e: (n, J, J)."""
        return self.moments.covariance - self.on_values @ self.moments.with_values.mT

    @property
    def subject(self) -> Array:
        """Each unit's."""
        return np.arange(len(self.shares)) // self.structure.classes

    @property
    def weights(self) -> Array:
        """Each unit's share of its subject's case weight."""
        return self.shares * self.cohort.weights[self.subject]

    @property
    def lags(self) -> Array:
        """The time between each two rows: (n, J, J)."""
        return np.abs(self.time[:, :, None] - self.time[:, None])

    def between(self, first: int, second: int) -> Array:
        """Marks the pairs of rows (n, J, J) of which one is of each of two markers."""
        one_way = (self.marker == first)[:, :, None] & (self.marker == second)[:, None]
        return one_way | one_way.mT

    def variance_of_total(self, by_unit: Array) -> Array:
        """That of the sum of some weighted terms (n, ·) with mean zero, from the independent people or clusters."""
        cohort = self.cohort
        by_subject = group_totals(self.subject, by_unit)
        if cohort.clusters is not None:
            return np.sum(cohort.cluster_totals(by_subject) ** 2, axis=0)
        return (1 / cohort.weight_type.people(cohort.weights)) @ by_subject**2


def sampled_series(results: Results, markers: Sequence[int]) -> SampledSeries:
    """The series of some markers that have normal errors, together with any that they are tied to."""
    fitted = results.fitted
    structure = fitted.structure
    factors = _factors_of(structure, markers)
    markers = [marker for factor in factors for marker in factor.markers]
    processes = [process for factor in factors for process in factor.processes]
    cohort, effects = _sample(results, markers)
    units = cohort.augmented
    measured = {marker: measure(fitted.design, units, marker) for marker in markers}
    places = places_in_series(units, markers)

    every_entry = np.arange(structure.dimensions)
    spans = [
        slice(structure.effects),
        *(structure.spans_of_within[term] for factor in factors for term in factor.terms),
    ]
    entries = np.concatenate([every_entry[span] for span in spans])
    shape = (len(units), len(entries))
    return SampledSeries(
        structure=structure,
        factors=factors,
        theta=fitted.theta_at(fitted.x),
        cohort=cohort,
        series=series_of(fitted.design, units, measured, processes),
        marker=np.append(markers, -1)[places.marker],
        time=times_in_series(units, places),
        shares=effects.shares.ravel(),
        mean=effects.mean[:, :, entries].reshape(shape),
        covariance=effects.covariance[:, :, entries[:, None], entries].reshape(*shape, len(entries)),
    )


def _factors_of(structure: Structure, markers: Sequence[int]) -> list[CorrelatedFactor]:
    """The series that some markers are in, and a series of its own for each that is in none."""
    factors = [factor for factor in structure.series if not set(factor.markers).isdisjoint(markers)]
    alone = [marker for marker in markers if not structure.markers[marker].is_in_series]
    return factors + [CorrelatedFactor((marker,), terms=(), processes=(), is_markov=True) for marker in alone]


def _joined(first: SeriesMoments, second: SeriesMoments) -> SeriesMoments:
    """The moments of two factors on the same rows, each of which is zero on those of the other."""
    between = np.zeros((*first.among_values.shape[:2], second.among_values.shape[2]))
    return SeriesMoments(
        response=first.response + second.response,
        level=first.level + second.level,
        random=first.random + second.random,
        covariance=first.covariance + second.covariance,
        of_errors=first.of_errors + second.of_errors,
        with_values=np.concatenate([first.with_values, second.with_values], axis=2),
        among_values=np.block([[first.among_values, between], [between.mT, second.among_values]]),
    )


def _sample(results: Results, markers: Sequence[int]) -> tuple[Cohort, EffectMoments]:
    """As many subjects as some markers' matrices can be held for, with their long series thinned."""
    effects = results.effect_moments
    cohort = results.cohort
    most_visits = max(_MOST_ROWS // len(markers), _FEWEST_VISITS)
    rows = len(markers) * min(int(np.bincount(cohort.visit_subject).max()), most_visits)
    count = max(_MOST_CELLS // (cohort.class_count * rows**2), _FEWEST_SUBJECTS)
    effects = EffectMoments(*take(effects, spaced(len(effects.subjects), count)))
    return _thinned(cohort.select(effects.subjects), markers, most_visits), effects


def _thinned(cohort: Cohort, markers: Sequence[int], most: int) -> Cohort:
    """With some markers measured at each subject's first visits, and then at ever fewer, up to `most` in all.

    Whether a visit is kept depends on its rank alone, and so not on how long the subject went on to stay.
    """
    visits = np.flatnonzero(~np.isnan([cohort.responses[marker] for marker in markers]).all(axis=0))
    _, rank = expand(np.bincount(cohort.visit_subject[visits]))
    if rank.max(initial=0) < most:
        return cohort
    in_a_row = most // 2
    later_ranks = np.geomspace(in_a_row, rank.max(), most - in_a_row).round()
    is_dropped = np.zeros(len(cohort.visit_time), bool)
    is_dropped[visits] = (rank >= in_a_row) & ~np.isin(rank, later_ranks)
    responses = list(cohort.responses)
    for marker in markers:
        responses[marker] = np.where(is_dropped, np.nan, responses[marker])
    return replace(cohort, responses=tuple(responses))
