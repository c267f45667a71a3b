"""The factor of Gaussian measurements that are correlated even given the random effects.

A subject's series is y = Xγ + Zb + e, where e has the covariance V of the errors and of the `WithinTerm`s. With
r = y − Xγ, its log-density

    −(r − Zb)'V⁻¹(r − Zb) / 2 − log det(2πV) / 2

is still quadratic in b. If C is the covariance of e with those terms' values w, and K is theirs, then given y and b

    w is N( C'V⁻¹(r − Zb), K − C'V⁻¹C ).

So all that is needed is [r, Z, C]'V⁻¹[r, Z, C].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, map_leaves
from ltrc_pp.design.inputs import Series, Visits
from ltrc_pp.design.series import series_of
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.graph.covariances import Separated, identity_like
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.models.factors.base import (
    BatchUnits,
    Expected,
    FactorArrays,
    GaussianForm,
    LikelihoodFactor,
    NormalValues,
    Observer,
    PosteriorPoints,
    Simulator,
    Weights,
)
from ltrc_pp.models.factors.markers import TrajectoryFactor
from ltrc_pp.models.symbolic import symbolic, symbolic_visits
from ltrc_pp.models.trajectory import AnyEffects, by_subject
from ltrc_pp.models.within import SerialProcess, TermInSeries, WithinTerm

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure

# The share of its variance that is added to each value in b, so that two knots may be at one time.
_JITTER = 1e-9
# A value that has none, as Brownian motion at its origin, counts as having this share of that of all.
_FLOOR = 1e-6
# A full covariance matrix of J rows takes the memory of J² over this many rows at a point.
_CELLS_PER_ROW = 16


class SeriesMember(TrajectoryFactor):
    """A marker whose density is in a `CorrelatedFactor`. This gives its parameters."""

    def rows(self, data: Any) -> int:
        return 0


class SeriesCovariance(NamedTuple):
    """V, for a model whose errors have these SDs on the rows."""

    series: Series
    error_sds: Tensor  # (n, J, markers) each row's in the place of its marker
    correlations: Tensor | None  # (n or 1, markers, markers) of the errors, less the identity
    terms: Sequence[tuple[WithinTerm, TermInSeries]]

    @property
    def diagonal(self) -> Tensor:
        """The errors' variances (n, J), with 1 on padding."""
        return (self.error_sds**2).sum(axis=2) + (1 - self.series.present)

    def of_errors(self) -> Tensor:
        """The errors' part of V: (n, J, J)."""
        occasion = self.series.occasion
        is_together = pt.eq(occasion[:, :, None], occasion[:, None])
        independent = self.diagonal[:, :, None] * identity_like(is_together)
        if self.correlations is None:
            return independent
        return independent + is_together * (self.error_sds @ self.correlations @ self.error_sds.transpose(0, 2, 1))

    def matrix(self) -> Tensor:
        """V: (n, J, J)."""
        return reduce(add, [term.among_visits(inputs) for term, inputs in self.terms], self.of_errors())

    def separated(self) -> tuple[Tensor, Separated] | None:
        """V as a diagonal plus a semiseparable matrix. Correlated errors are a state that lasts for one occasion."""
        if not all(term.is_markov for term, _ in self.terms):
            return None
        pieces = [piece for term, inputs in self.terms for piece in term.separated(inputs)]
        if self.correlations is not None:
            occasion = self.series.occasion
            goes_on = pt.eq(occasion, pt.concatenate([occasion[:, :1], occasion[:, :-1]], axis=1))
            decay = goes_on[:, :, None] * pt.ones_like(self.error_sds)
            pieces.append(Separated(self.error_sds, decay, self.error_sds @ self.correlations))
        return self.diagonal, Separated(*(pt.concatenate(parts, axis=2) for parts in zip(*pieces)))


class SeriesModel(NamedTuple):
    """Some subjects' series at given parameters. All is zero on padding."""

    response: Tensor  # (n, J) y, after any estimated link
    level: Tensor  # (n, J) Xγ
    random: Tensor  # (n, J, q) Z
    log_jacobian: Tensor  # (n,) of those links
    covariance: SeriesCovariance

    def covariances_of_values(self) -> tuple[Tensor, Tensor]:
        """Those of the factor's values in b: with its measurements (n, J, k), and among themselves (n, k, k)."""
        sampled = [(term, inputs) for term, inputs in self.covariance.terms if term.size]
        if not sampled:
            return self.random[:, :, :0], self.random[:, :0, :0]
        with_values = pt.concatenate([term.with_values(inputs) for term, inputs in sampled], axis=2)
        blocks = [(term.size, term.among_values(inputs)) for term, inputs in sampled]
        return with_values, _with_jitter(_block_diagonal(blocks))


class _Products(NamedTuple):
    """Each subject's log-density as constant + shift'b − b'·precision·b / 2, and their values w given b."""

    constant: Tensor  # (n,)
    shift: Tensor  # (n, q)
    precision: Tensor  # (n, q, q)
    values: NormalValues | None


@dataclass(frozen=True)
class CorrelatedFactor(LikelihoodFactor):
    """The measurements of some Gaussian `markers`, which some `terms` or their correlated errors tie together.

    It may have no marker, if only others read its terms.
    """

    markers: tuple[int, ...]
    terms: tuple[int, ...]  # by their places in `Structure.within`
    processes: tuple[int, ...]  # those of them that are serial processes
    is_markov: bool

    def arrays(self, units: BatchUnits) -> FactorArrays:
        measured = {marker: units.measurements(marker) for marker in self.markers}
        return FactorArrays(series_of(units.design, units.cohort.select(units.subjects), measured, self.processes))

    def symbolic(self, structure: "Structure") -> Series:
        return Series(
            visits=tuple(symbolic_visits(structure, marker) for marker in self.markers),
            present=symbolic(2),
            occasion=symbolic(2),
            slots=symbolic(3),
            clocks=tuple(symbolic(2) for _ in self.processes),
            knots=tuple(symbolic(2) for _ in self.processes),
        )

    def blank(self, data: Series) -> Series:
        first_row: Series = map_leaves(lambda array: array[:, :1].copy(), data)
        visits = tuple(visits.absent() for visits in data.visits)
        return first_row._replace(visits=visits, present=np.zeros_like(first_row.present), knots=data.knots)

    def rows(self, data: Series) -> int:
        return int(self.rows_of_matrix(data.present.shape[1]))

    def rows_of_matrix(self, length: Any) -> Any:
        """The rows at a point whose memory the covariance of a series of some length takes."""
        return 0 if self.is_markov else length**2 // _CELLS_PER_ROW

    def log_density(self, graph: "Graph", data: Series, weights: Weights, effects: AnyEffects) -> None:
        return None

    def gaussian_form(self, graph: "Graph", data: Series, size: int) -> GaussianForm | None:
        if not self.markers:
            return None
        constant, shift, precision, _ = self._products(graph.without_root(), data)
        root = graph.root
        precision_in_u = (root @ precision @ root.transpose(0, 2, 1)).reshape((constant.shape[0], size * size))
        return GaussianForm(constant, (root * shift[:, None]).sum(axis=2).T, precision_in_u.T)

    def values_given_effects(self, graph: "Graph", data: Series) -> NormalValues | None:
        return self._products(graph.without_root(), data).values

    def expected(self, graph: "Graph", data: Series, weights: Weights, posterior: PosteriorPoints) -> Expected:
        constant, shift, precision, _ = self._products(graph.without_root(), data)
        second_moment = posterior.second_moment.reshape(precision.shape, ndim=3)
        linear = (shift * posterior.first_moment).sum()
        return Expected((constant * posterior.total).sum() + linear - (precision * second_moment).sum() / 2)

    def observe(self, observer: Observer, graph: "Graph", data: Series, weights: Weights, effects: AnyEffects) -> None:
        if not self.markers:
            return
        constant, shift, precision, _ = self._products(graph.without_root(), data)
        entries = [effects.entry(index) for index in range(graph.structure.effects)]
        if entries:
            b = pt.concatenate(entries, axis=1)
            constant += (b * (shift - (precision * b[:, None]).sum(axis=2) / 2)).sum(axis=1)
        observer.density("correlated_measurements", constant)

    def draw(self, simulator: Simulator) -> None:
        if self.markers:
            simulator.correlated_measurements(self)

    def model(self, graph: "Graph", series: Series) -> SeriesModel:
        """The means and the covariance of the series."""
        structure = graph.structure
        zeros = pt.zeros_like(series.present)
        response = zeros
        level = zeros
        log_jacobian = zeros
        width = structure.effects + sum(term.columns for term in structure.within)
        loadings = pt.zeros((*zeros.shape, width))
        error_sds = []
        for index, visits in zip(self.markers, series.visits):
            normalized, of_link = _normalized(graph, index, visits)
            trajectory = graph.terms(None).with_columns_of_within().along(MarkerTerm("value", index), visits.path)
            response += normalized * visits.present
            log_jacobian += of_link * visits.present
            level += (trajectory.level + visits.offset) * visits.present
            for span, loading in trajectory.loadings:
                loadings = pt.inc_subtensor(loadings[:, :, span], loading * visits.present[:, :, None])
            error_sds.append(visits.present * by_subject(pt.exp(graph.parameters.extras[index][0]), dimensions=2))

        terms = []
        for place, index in enumerate(self.terms):
            loading = loadings[:, :, structure.columns_of_within[index]]
            terms.append(
                (structure.within[index], TermInSeries(graph.parameters.within[index], loading, series, place))
            )
        covariance = SeriesCovariance(series, pt.stack(error_sds or [zeros], axis=2), self._correlations(graph), terms)
        return SeriesModel(response, level, loadings[:, :, : structure.effects], log_jacobian.sum(axis=1), covariance)

    def _correlations(self, graph: "Graph") -> Tensor | None:
        """Those of its markers' errors, with zeros on the diagonal."""
        by_pair = []
        for place, pair in enumerate(graph.structure.error_pairs):
            if pair[0] in self.markers:
                first, second = (np.equal(self.markers, marker) for marker in pair)
                where = 1.0 * (np.outer(first, second) | np.outer(second, first))
                by_pair.append(by_subject(pt.tanh(graph.parameters.errors[place]), dimensions=3) * where[None])
        return reduce(add, by_pair) if by_pair else None

    @subroutine
    def _products(self, graph: "Graph", series: Series) -> _Products:
        model = self.model(graph, series)
        with_values, among_values = model.covariances_of_values()
        residual = (model.response - model.level)[:, :, None]
        columns = [residual, model.random, with_values]
        products, log_determinant = graph.algebra.solve(model.covariance, pt.concatenate(columns, axis=2))

        of_effects = slice(1, 1 + graph.structure.effects)
        of_values = slice(of_effects.stop, None)
        normalizer = log_determinant + series.present.sum(axis=1) * np.log(2 * np.pi)
        constant = model.log_jacobian - (products[:, 0, 0] + normalizer) / 2
        values = None
        if size := sum(term.size for term, _ in model.covariance.terms):
            root = graph.algebra.root(among_values - products[:, of_values, of_values])
            values = NormalValues(products[:, of_values, 0], -products[:, of_values, of_effects], root, size)
        return _Products(constant, products[:, of_effects, 0], products[:, of_effects, of_effects], values)


def _normalized(graph: "Graph", index: int, visits: Visits) -> tuple[Tensor, Tensor]:
    """A marker's responses after any estimated link, and the logarithm of its derivative."""
    marker = graph.structure.markers[index]
    arguments = marker.arguments(graph.parameters.extras[index], (), lambda _: None, partial(by_subject, dimensions=2))
    return marker.normalized(visits.response, arguments)


def _block_diagonal(blocks: Sequence[tuple[int, Tensor]]) -> Tensor:
    """Some matrices (n, size, size), each with its size, down the diagonal of one."""
    if len(blocks) == 1:
        return blocks[0][1]
    total = sum(size for size, _ in blocks)
    joined = pt.zeros((blocks[0][1].shape[0], total, total))
    start = 0
    for size, block in blocks:
        place = slice(start, start + size)
        joined = pt.inc_subtensor(joined[:, place, place], block)
        start += size
    return joined


def _with_jitter(covariance: Tensor) -> Tensor:
    """Covariances that stay regular when all that the measurements say is taken from them."""
    identity = identity_like(covariance)
    variances = (covariance * identity).sum(axis=2, keepdims=True)
    floor = _FLOOR * variances.sum(axis=1, keepdims=True) + np.sqrt(TINY)
    return covariance + identity * _JITTER * (variances + floor)


def correlated_factors(
    read_terms: Sequence[Sequence[int]], within: Sequence[WithinTerm], error_pairs: Sequence[tuple[int, int]]
) -> list[CorrelatedFactor]:
    """One for each set of markers and terms that are tied together, given the terms that each Gaussian marker reads."""
    links = [{("term", index)} for index in range(len(within))]
    links += [{("marker", marker), ("term", index)} for marker, terms in enumerate(read_terms) for index in terms]
    links += [{("marker", marker) for marker in pair} for pair in error_pairs]
    tied: list[set[tuple[str, int]]] = []
    for link in links:
        joined = link.union(*(members for members in tied if members & link))
        tied = [*(members for members in tied if not members & link), joined]

    factors = []
    for members in sorted(map(sorted, tied)):
        terms = tuple(index for kind, index in members if kind == "term")
        factor = CorrelatedFactor(
            markers=tuple(index for kind, index in members if kind == "marker"),
            terms=terms,
            processes=tuple(index for index in terms if isinstance(within[index], SerialProcess)),
            is_markov=all(within[index].is_markov for index in terms),
        )
        factors.append(factor)
    return factors
