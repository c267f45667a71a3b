"""A model's trajectories and hazards as PyTensor expressions, which the factors and the predictions share."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import add, mul
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.arrays import TINY
from ltrc_pp.design.inputs import Basis, Inputs, Rows, Visits
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.graph.covariances import Algebra
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.graph.whitening import Whitening, whiten_by_rows
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.terms import TermInputs, Terms
from ltrc_pp.models.trajectory import AnyEffects, Predictor, by_subject, hazard_sum, of_groups


class Graph(NamedTuple):
    """A model at some parameters. With a last axis of subjects on each, derivatives come subject by subject."""

    structure: Structure
    parameters: Parameters
    bases: tuple[Basis, ...]
    whiten: Whitening = whiten_by_rows
    hazard_sum: Callable[..., Tensor] = hazard_sum
    log_event_weights: Mapping[int, Tensor] = {}  # by cause, for MCMC alone; see `bayes.event_weights`
    mean: Tensor | None = None  # (n, q) each unit's mean of b, where that depends on entry
    algebra: Algebra = Algebra()

    @property
    def root(self) -> Tensor:
        """L': (n or 1, q, q)."""
        return root_of(self.parameters.factor)

    def with_root(self, factor: Tensor) -> "Graph":
        """The same with another L."""
        return self._replace(parameters=self.parameters._replace(factor=factor))

    def without_root(self) -> "Graph":
        """The same with nothing of b's distribution, so that what does not read that is computed only once."""
        return self.with_root(())._replace(mean=None)

    def given_class(self, inputs: Inputs) -> "Graph":
        """The graph in which each unit has the L of its latent class, if those differ."""
        if not self.structure.class_covariance.size:
            return self
        is_in_class = inputs.membership[0].level
        by_class = self.structure.class_factors(self.parameters)
        masked = [_with_axis_of_units(factor) * is_in_class[:, level] for level, factor in enumerate(by_class)]
        return self.with_root(reduce(add, masked))

    def given_entry(self, inputs: Inputs) -> "Graph":
        """The graph in which each unit has b = μ(e) + ω(e)·Lu, if the likelihood is the adjusted one."""
        if not inputs.entry:
            return self
        mean, scale = self.structure.entry.at(self.parameters.entry, inputs.entry[0])
        factor = scale.T[:, None] * _with_axis_of_units(self.parameters.factor)
        return self.with_root(factor)._replace(mean=mean)

    def terms(self, effects: AnyEffects | None) -> Terms:
        """The trajectories and the terms at some random effects."""
        return Terms(self.structure, self.parameters, effects)

    def at_visits(self, marker: int, visits: Visits, effects: AnyEffects | None) -> Predictor:
        """A trajectory at its visits, with their offsets. One that reads a process is in a `CorrelatedFactor`."""
        trajectory = self.terms(effects).along(MarkerTerm("value", marker, is_trend=True), visits.path)
        return trajectory._replace(level=trajectory.level + visits.offset)

    def measured(self, marker: int, visits: Mapping[int, Visits], effects: AnyEffects) -> tuple[Tensor, Arguments]:
        """The m of one marker's visits, and the rest of what their density depends on, each up to (n, J, Q).

        `visits` has those of the marker and of its family's parameters, by trajectory.
        """

        def trajectory(index: int) -> Tensor:
            return self.at_visits(index, visits[index], effects).at(effects)

        given = [column[:, :, None] for column in visits[marker].given]
        extras = self.parameters.extras[marker]
        shaped = partial(by_subject, dimensions=3)
        return trajectory(marker), self.structure.markers[marker].arguments(extras, given, trajectory, shaped)

    def term_inputs(self, cause: int, rows: Rows) -> TermInputs:
        """What a hazard's terms are computed from."""
        shape = self.structure.causes[cause].shape
        return TermInputs(shape, rows.paths, rows.columns, pt.zeros_like(rows.time), rows.time)

    def predictor(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """η, with the logarithm of a smooth baseline. If the rows have a background, log(rate + exp η): (n, R, Q)."""
        log_excess = self._log_hazard(cause, rows, effects, self._log_baseline(cause, rows)).as_log_hazard(effects)
        return _with_background(log_excess, rows, log_weights=0.0)

    def log_shares_of_hazard(self, cause: int, rows: Rows, log_weights: Tensor, effects: AnyEffects) -> Tensor:
        """The logarithm of each row's share of H: (n, R, Q)."""
        log_hazard = self._log_hazard(cause, rows, effects, self._log_baseline(cause, rows) + log_weights)
        return _with_background(log_hazard.as_log_hazard(effects), rows, log_weights)

    def relative_risk(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """η without the baseline: (n, R, Q)."""
        return self._log_hazard(cause, rows, effects, log_baseline=0.0).as_log_hazard(effects)

    def features(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """The columns that the relative risk's η is linear in: (n, R, c, Q)."""
        ones = effects.along(pt.ones_like(rows.time), [])
        value_of = partial(self.terms(effects).value, self.term_inputs(cause, rows))
        products = self.structure.causes[cause].shape.products
        columns = [reduce(mul, map(value_of, product), ones) for product in products]
        marker_terms = pt.stack(columns, axis=2) if columns else ones[:, :, None]
        return rows.covariates[..., None] * marker_terms

    def at_events(self, cause: int, events: Tensor, rows: Rows, effects: AnyEffects) -> Tensor:
        """Σ η over each subject's events: (n, Q)."""
        return (events[:, :, None] * self.predictor(cause, rows, effects)).sum(axis=1)

    def cumulative_hazard(self, cause: int, rows: Rows, weights: Tensor, effects: AnyEffects) -> Tensor:
        """H = Σ weight·exp(η), which is without any background: (n, Q)."""
        log_hazard = self._log_hazard(cause, rows, effects, self._log_baseline(cause, rows))
        # Interpolation can turn a huge H negative at a far-out point, which must not then look likely.
        return pt.abs(self.hazard_sum(weights, log_hazard, effects))

    def _log_baseline(self, cause: int, rows: Rows) -> Tensor:
        hazard = self.structure.causes[cause]
        return hazard.baseline.log_hazard(rows.baseline, self.parameters.hazards[cause][hazard.terms :])

    @subroutine
    def _log_hazard(self, cause: int, rows: Rows, effects: AnyEffects, log_baseline: Tensor) -> Predictor:
        """The logarithm of the hazard (2.2) of Su and Wang (2012): η = log λ + α·m + w'β.

        Any offsets, groups' effects and frailty are added.
        """
        hazard = self.structure.causes[cause]
        level = by_subject(self.parameters.levels[cause], dimensions=2)
        of_the_groups = [of_groups(groups, hazard.group_effects, self.parameters) for groups in rows.groups]
        fixed = reduce(add, [*rows.offsets, *of_the_groups], pt.zeros_like(rows.time) + level + log_baseline)

        loadings = []
        frailty = self.structure.frailties.get(cause)
        if frailty is not None:
            loadings.append((frailty.span, pt.ones_like(rows.time)[:, :, None]))

        coefs = self.parameters.hazards[cause][: hazard.terms]
        terms = self.terms(effects).total(self.term_inputs(cause, rows), rows.covariates, coefs, rows.unchanging)
        return Predictor(fixed, loadings, []).plus(terms)


def _with_background(log_excess: Tensor, rows: Rows, log_weights: Tensor | float) -> Tensor:
    """log(weight·rate + exp(log_excess)), if the rows have a background rate. Either term may be zero."""
    if not rows.background:
        return log_excess
    log_rate = (pt.log(pt.maximum(rows.background[0], TINY)) + log_weights)[:, :, None]
    larger = disconnected_grad(pt.maximum(log_excess, log_rate))
    return larger + pt.log(pt.exp(log_excess - larger) + pt.exp(log_rate - larger))


def root_of(factor: Tensor) -> Tensor:
    """L' (n or 1, q, q), from an L that may have a last axis of units."""
    return factor.transpose(2, 1, 0) if factor.ndim == 3 else factor.T[None]


def _with_axis_of_units(factor: Tensor) -> Tensor:
    return factor if factor.ndim == 3 else factor[:, :, None]
