"""The factors of Gaussian markers: the linear mixed model (2.1) of Su and Wang (2012), y = Xγ + Zb + error.

With the residual r = y − Xγ and the loading A = ZL, a subject's J visits have the log-density

    −(r'r − 2·r'Au + u'A'Au) / 2σ² − J·log(σ√2π),

which is quadratic in u. So these factors are integrated out in closed form, and need no points.
"""

from collections.abc import Mapping
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, map_leaves
from ltrc_pp.design.inputs import Basis, Sums, Visits
from ltrc_pp.design.wide import is_wide
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.models.factors.base import BatchUnits, Expected, FactorArrays, GaussianForm, PosteriorPoints, Weights
from ltrc_pp.models.factors.markers import MarkerFactor
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.symbolic import symbolic
from ltrc_pp.models.trajectory import AnyEffects, by_subject, combine

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure


class _Products(NamedTuple):
    """Each subject's sums over visits, for an L with k columns."""

    squares: Tensor  # (n,) r'r
    cross: Tensor  # (k, n) A'r
    gram: Tensor  # (k², n) A'A

    @subroutine
    def as_form(self, visits: Tensor, log_sigma: Tensor) -> GaussianForm:
        """The log-density of so many visits."""
        precision = pt.exp(-2 * log_sigma)
        log_normalizer = log_sigma + np.log(2 * np.pi) / 2
        constant = -(self.squares * (precision / 2) + visits * log_normalizer)
        return GaussianForm(constant, self.cross * precision, self.gram * precision)


class GaussianVisitsFactor(MarkerFactor):
    """A Gaussian marker whose design or link has parameters, so that its products are summed anew at every θ."""

    def log_density(self, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> None:
        return None

    def gaussian_form(self, graph: "Graph", data: Any, size: int) -> GaussianForm:
        (visits,) = data
        present = visits.present
        extras = graph.parameters.extras[self.index]
        arguments = self.marker.arguments(extras, (), lambda _: None, partial(by_subject, dimensions=2))
        response, log_jacobian = self.marker.normalized(visits.response, arguments)
        trajectory = graph.at_visits(self.index, visits, effects=None)

        residual = (response - trajectory.level) * present
        by_span = [random @ graph.root[:, :, span].transpose(0, 2, 1) for span, random in trajectory.loadings]
        loading = (reduce(add, by_span) * present[:, :, None]).transpose(0, 2, 1)
        cross = (loading @ residual[:, :, None])[:, :, 0]
        gram = (loading @ loading.transpose(0, 2, 1)).reshape((present.shape[0], size**2))
        products = _Products((residual * residual).sum(axis=1), cross.T, gram.T)

        form = products.as_form(present.sum(axis=1), log_sigma=extras[0])
        return form._replace(constant=form.constant + (present * log_jacobian).sum(axis=1))

    def expected(self, graph: "Graph", data: Any, weights: Weights, posterior: PosteriorPoints) -> Expected:
        return Expected((posterior.mass * self.of_measurements(graph, data, posterior.effects)).sum())


class GaussianSumsFactor(MarkerFactor):
    """Any other Gaussian marker. Its data are `Sums`, so its cost does not grow with the visits."""

    statistics = 2

    def arrays(self, units: BatchUnits) -> FactorArrays:
        return FactorArrays(units.markers[self.index].padded(units.subjects))

    def symbolic(self, structure: "Structure") -> Sums:
        return Sums(
            visits=symbolic(1),
            squares=symbolic(2),
            cross=symbolic(2),
            gram=symbolic(2),
            coordinates=(symbolic(3),) if is_wide(self.marker.fixed) else (),
        )

    def blank(self, data: Sums) -> Any:
        return map_leaves(np.zeros_like, data)

    def rows(self, data: Sums) -> int:
        return 0

    def visits(self, data: Sums) -> Mapping[int, Visits]:
        return {}

    def log_density(self, graph: "Graph", data: Sums, weights: Weights, effects: AnyEffects) -> None:
        return None

    def gaussian_form(self, graph: "Graph", data: Sums, size: int) -> GaussianForm:
        span = graph.structure.spans[self.index]
        products = self._products(graph, data, graph.parameters.factor[span])
        return products.as_form(data.visits, log_sigma=graph.parameters.extras[self.index][0])

    def expected(self, graph: "Graph", data: Sums, weights: Weights, posterior: PosteriorPoints) -> Expected:
        """The statistics are Σ E[(y − m)²], which needs only two moments of b, and the number of visits."""
        span = graph.structure.spans[self.index]
        products = self._products(graph, data, np.eye(graph.structure.effects)[span])
        squared_errors = (
            (posterior.total * products.squares).sum()
            - 2 * (products.cross.T * posterior.first_moment).sum()
            + (products.gram.T * posterior.second_moment).sum()
        )
        visits = (posterior.total * data.visits).sum()
        log_sigma = graph.parameters.extras[self.index][0]
        log_density = -squared_errors * pt.exp(-2 * log_sigma) / 2 - visits * log_sigma
        return Expected(log_density, (squared_errors, visits))

    def closed_form_entries(self, places: Parameters) -> list[int]:
        return [places.extras[self.index].start]

    def closed_form_update(self, statistics: Array) -> Array:
        """log σ, where σ² = Σ_i Σ_j E[(y_ij − m_i(t_ij))²] / Σ_i J_i (Su and Wang, 2012, section 3)."""
        squared_errors, visits = statistics
        return np.array([np.log(squared_errors / visits) / 2])

    def _products(self, graph: "Graph", sums: Sums, factor: Tensor) -> _Products:
        """For the marker's rows of L, which has a last axis of subjects if it differs between them."""
        basis = graph.bases[self.index]
        coefs = graph.parameters.coefs[self.index]
        if factor.ndim == 2 and sums.coordinates:
            return _wide_products(sums, basis, coefs, factor)
        if factor.ndim == 2:
            return _common_products(sums, basis, coefs, factor)
        if coefs.ndim == 1:
            coefs = coefs[:, None] + pt.zeros_like(sums.visits)
        return _products_by_subject(sums, basis, coefs, factor)


@subroutine
def _common_products(sums: Sums, basis: Basis, coefs: Tensor, factor: Tensor) -> _Products:
    """With one γ (p,) and one L (q, k) for everyone, each sum is one matrix product over all subjects."""
    residual = pt.concatenate([pt.dot(basis.fixed, basis.anchor - coefs), np.ones(1)])[None]
    loading = pt.dot(basis.random, factor).T
    return _Products(
        squares=pt.dot(sums.squares, _kronecker(residual, residual)[0]),
        cross=pt.dot(_kronecker(loading, residual), sums.cross.T),
        gram=pt.dot(_kronecker(loading, loading), sums.gram.T),
    )


@subroutine
def _wide_products(sums: Sums, basis: Basis, coefs: Tensor, factor: Tensor) -> _Products:
    """The same for a wide design, in which that γ gives each subject their own coefficients of U."""
    from_anchor = pt.dot(basis.fixed, basis.anchor - coefs)
    squares, cross = _residual_sums(sums, combine(sums.coordinates[0], from_anchor), size=basis.random.shape[0])
    loading = pt.dot(basis.random, factor).T
    gram = pt.dot(_kronecker(loading, loading), sums.gram.T)
    return _Products(squares, pt.dot(loading, cross[:, :, 0].T), gram)


@subroutine
def _products_by_subject(sums: Sums, basis: Basis, coefs: Tensor, factor: Tensor) -> _Products:
    """With a γ (p, n) and an L (q, k, n) for each subject."""
    from_anchor = pt.dot(basis.anchor - coefs.T, basis.fixed.T)
    if sums.coordinates:
        from_anchor = combine(sums.coordinates[0], from_anchor.T)
    loading = factor.transpose(2, 1, 0) @ basis.random.T
    count = from_anchor.shape[0]
    size = loading.shape[2]
    squares, cross = _residual_sums(sums, from_anchor, size)
    gram = loading @ sums.gram.reshape((count, size, size)) @ loading.transpose(0, 2, 1)
    return _Products(squares, (loading @ cross)[:, :, 0].T, gram.reshape((count, -1)).T)


def _residual_sums(sums: Sums, from_anchor: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """r'r (n,) and Z'r (n, size, 1), if each subject's r is that at the anchor plus U times their `from_anchor`."""
    residual = pt.concatenate([from_anchor, pt.ones_like(sums.visits)[:, None]], axis=1)[:, :, None]
    count = residual.shape[0]
    width = residual.shape[1]
    squares = residual * (sums.squares.reshape((count, width, width)) @ residual)
    return squares.sum(axis=(1, 2)), sums.cross.reshape((count, size, width)) @ residual


def _kronecker(left: Tensor, right: Tensor) -> Tensor:
    products = left[:, None, :, None] * right[None, :, None, :]
    return products.reshape((left.shape[0] * right.shape[0], -1))
