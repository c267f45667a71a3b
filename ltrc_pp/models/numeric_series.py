"""The means and the covariances of correlated measurements as arrays, from the graph's own expressions."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ltrc_pp.arrays import Array, leaves, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Series
from ltrc_pp.design.measurements import measure
from ltrc_pp.design.series import Places, places_in_series, series_of
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.subroutines import building
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.correlated import CorrelatedFactor
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.symbolic import symbolic
from ltrc_pp.models.within import SerialProcess

# Entries of the subjects' covariance matrices that are held at once.
_CELLS_AT_ONCE = 2_000_000


class SeriesMoments(NamedTuple):
    """Some subjects' series, in full. On padding all is zero, but for variances of 1."""

    response: Array  # (n, J) after any estimated link
    level: Array  # (n, J) Xγ
    random: Array  # (n, J, q) Z
    covariance: Array  # (n, J, J) V, given the random effects
    of_errors: Array  # (n, J, J) the errors' part of V
    with_values: Array  # (n, J, k) the covariances with the factor's values in b
    among_values: Array  # (n, k, k)


class SeriesChunk(NamedTuple):
    """Consecutive subjects of a cohort."""

    subjects: slice
    places: Places
    moments: SeriesMoments


def series_moments(
    structure: Structure, design: Design, cohort: Cohort, factor: CorrelatedFactor, theta: Array
) -> Iterator[SeriesChunk]:
    """Yield one factor's series in a cohort whose latent classes are given, for so many subjects as can be held."""
    measured = {marker: measure(design, cohort, marker) for marker in factor.markers}
    series = series_of(design, cohort, measured, factor.processes)
    places = places_in_series(cohort, factor.markers)
    width = series.present.shape[1] + structure.dimensions
    at_once = max(_CELLS_AT_ONCE // width**2, 1)
    for first in range(0, len(cohort), at_once):
        subjects = slice(first, first + at_once)
        moments = moments_at(structure, factor, take(series, subjects), theta)
        yield SeriesChunk(subjects, take(places, subjects), moments)


def moments_at(structure: Structure, factor: CorrelatedFactor, series: Series, theta: Array) -> SeriesMoments:
    """Those of some series that are laid out already."""
    return SeriesMoments(*_moments(structure, factor)(theta, *leaves(series)))


def values_of(structure: Structure, factor: CorrelatedFactor) -> slice:
    """Where in b a factor's values are."""
    spans = [structure.spans_of_within[index] for index in factor.terms]
    return slice(spans[0].start, spans[-1].stop) if spans else slice(0, 0)


def process_covariance(process: SerialProcess, entries: Array, s: Array, t: Array) -> Array:
    """The covariances (S, T) of a process at two sets of its clock's values, given its entries of θ."""
    return _covariance(process)(entries, s[None], t[None])[0][0]


@lru_cache(maxsize=64)
def _moments(structure: Structure, factor: CorrelatedFactor) -> Function:
    with building():
        theta = symbolic(1)
        series: Series = factor.symbolic(structure)
        model = factor.model(Graph(structure, structure.unpack(theta), bases=()), series)
        covariance = model.covariance
        means = [model.response, model.level, model.random]
        covariances = [covariance.matrix(), covariance.of_errors(), *model.covariances_of_values()]
        return interpret([theta, *leaves(series)], [*means, *covariances])


@lru_cache(maxsize=64)
def _covariance(process: SerialProcess) -> Function:
    with building():
        entries = symbolic(1)
        s = symbolic(2)
        t = symbolic(2)
        return interpret(
            [entries, s, t], [process.form.covariance(s[:, :, None], t[:, None], *process.values(entries))]
        )
