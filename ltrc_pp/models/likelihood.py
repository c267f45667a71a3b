"""The joint model, written once. EM, the information, predictions and PyMC all use these expressions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.inputs import Approximation, Basis, Inputs, Risk, Rows, Sums, Visits
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.whitening import Whitening, whiten_by_rows
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.mixture import Mixed, log_chances, mix
from ltrc_pp.models.onset import Unseen, WindowHazards, unseen
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.terms import TermInputs, Terms
from ltrc_pp.models.trajectory import (
    AnyEffects,
    Effects,
    Predictor,
    by_point,
    by_subject,
    combine,
    hazard_sum,
    of_groups,
)


class Graph(NamedTuple):
    """A model at some parameters. With a last axis of subjects on each, derivatives come subject by subject."""

    structure: Structure
    parameters: Parameters
    bases: tuple[Basis, ...]
    whiten: Whitening = whiten_by_rows
    hazard_sum: Callable[..., Tensor] = hazard_sum
    log_event_weights: Mapping[int, Tensor] = {}  # by cause, for MCMC alone; see `bayes.event_weights`
    mean: Tensor | None = None  # (n, q) each unit's mean of b, where that depends on entry

    @property
    def _root(self) -> Tensor:
        """L': (n or 1, q, q)."""
        factor = self.parameters.factor
        return factor.transpose(2, 1, 0) if factor.ndim == 3 else factor.T[None]

    def terms(self, effects: AnyEffects | None) -> Terms:
        """The trajectories and the terms at some random effects."""
        return Terms(self.structure, self.parameters, effects)

    def sources(self, cause: int, rows: Rows) -> TermInputs:
        """What a hazard's terms are computed from."""
        return TermInputs(
            self.structure.causes[cause].shape, rows.paths, rows.columns, pt.zeros_like(rows.time), rows.time
        )

    def predictor(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """η, with the logarithm of a smooth baseline: (n, R, Q)."""
        return self._eta(cause, rows, effects, self._log_baseline(cause, rows)).as_log_hazard(effects)

    def relative_risk(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """η without the baseline: (n, R, Q)."""
        return self._eta(cause, rows, effects, 0.0).as_log_hazard(effects)

    def _log_baseline(self, cause: int, rows: Rows) -> Tensor:
        shape = self.structure.causes[cause]
        return shape.baseline.log_hazard(rows.baseline, self.parameters.hazards[cause][shape.terms :])

    def _eta(self, cause: int, rows: Rows, effects: AnyEffects, baseline: Tensor) -> Predictor:
        """η = α·m + w'β, with any offsets, groups' effects and a frailty, plus a `baseline` (n, R)."""
        shape, parameters = self.structure.causes[cause], self.parameters
        coefs, level = parameters.hazards[cause][: shape.terms], by_subject(parameters.levels[cause], 2)
        shared = [of_groups(each, shape.group_effects, parameters) for each in rows.groups]
        total = Predictor(reduce(add, [*rows.offsets, *shared], pt.zeros_like(rows.time) + level + baseline), [], [])
        if frailty := self.structure.frailties.get(cause):
            total.loadings.append((frailty.span, pt.ones_like(rows.time)[:, :, None]))
        return total.plus(self.terms(effects).total(self.sources(cause, rows), rows.covariates, coefs))

    def features(self, cause: int, rows: Rows, effects: AnyEffects) -> Tensor:
        """The columns that the relative risk's η is linear in: (n, R, c, Q)."""
        one = effects.along(pt.ones_like(rows.time), [])
        value = partial(self.terms(effects).value, self.sources(cause, rows))
        columns = [reduce(mul, map(value, product), one) for product in self.structure.causes[cause].shape.products]
        return rows.covariates[..., None] * (pt.stack(columns, axis=2) if columns else one[:, :, None])

    def cumulative_hazard(self, cause: int, rows: Rows, weights: Tensor, effects: AnyEffects) -> Tensor:
        """H = Σ weight·exp(η): (n, Q)."""
        total = self.hazard_sum(weights, self._eta(cause, rows, effects, self._log_baseline(cause, rows)), effects)
        # Interpolation can turn a huge H negative at a far-out point, which must not then look likely.
        return pt.abs(total)

    def events_and_total(self, cause: int, risk: Risk, weights: Tensor, effects: AnyEffects) -> tuple[Tensor, Tensor]:
        """Σ η(event) and H: (n, Q) each. With weights for the events, H is at least weight·exp(η) at a typical one."""
        at_events = self.at_events(cause, risk.events, risk.at_events, effects)
        total = self.cumulative_hazard(cause, risk.at_risk, weights, effects)
        if cause not in self.log_event_weights:
            return at_events, total
        count = risk.events.sum(axis=1)[:, None]
        log_least = (at_events + self.log_event_weights[cause][:, None]) / pt.maximum(count, 1)
        return at_events, pt.maximum(total, pt.switch(count > 0, pt.exp(log_least), -1.0))

    def at_events(self, cause: int, events: Tensor, rows: Rows, effects: AnyEffects) -> Tensor:
        """Σ η over each subject's events: (n, Q)."""
        return (events[:, :, None] * self.predictor(cause, rows, effects)).sum(axis=1)

    def onsets(self, inputs: Inputs, weights: tuple[Tensor, ...], effects: AnyEffects) -> list[Unseen]:
        """For each illness, the part of the likelihood from the time in which it may have begun."""
        found, remaining = [], iter(weights[len(inputs.causes) :])
        for (illness, *others), (log_weights, log_unseen, (own, *windows)) in zip(
            self.structure.illnesses, inputs.onsets
        ):
            log_rates = self.predictor(illness, own.at_risk, effects)
            rates = by_point(next(remaining)) * pt.exp(log_rates)
            hazards, gain = [], pt.zeros_like(log_rates[:, 0])
            for cause, window in zip(others, windows):
                weight, events = by_point(next(remaining)), inputs.causes[cause].events
                both = (self._when_well(cause, window.at_risk), window.at_risk)
                well, ill = (weight * pt.exp(self.predictor(cause, rows, effects)) for rows in both)
                hazards.append(WindowHazards(well, ill, window.before))
                # `Risk` has the event as it is for someone who was, or was not, seen to be ill.
                gain += self.at_events(cause, events, window.at_events, effects)
                gain -= self.at_events(cause, events, inputs.causes[cause].at_events, effects)
            itself = WindowHazards(rates, rates, own.before)
            found.append(unseen(log_rates + log_weights[:, :, None], itself, hazards, gain, log_unseen[:, None]))
        return found

    def _when_well(self, cause: int, rows: Rows) -> Rows:
        return rows._replace(covariates=rows.covariates * (1.0 - np.array(self.structure.causes[cause].after)))

    def survival(self, inputs: Inputs, weights: tuple[Tensor, ...], effects: Effects) -> Tensor:
        """Σ over causes of Σ η(event) − H, which lacks only the logarithm of the jump at each event: (n, Q)."""
        terms = []
        for cause, risk in enumerate(inputs.causes):
            at_events, total = self.events_and_total(cause, risk, weights[cause], effects)
            terms.append(at_events - total)
        return reduce(add, terms + [each.log_density for each in self.onsets(inputs, weights, effects)])

    def at_visits(self, marker: int, visits: Visits, effects: AnyEffects | None) -> Predictor:
        """A trajectory at its visits, with their offsets."""
        own = self.terms(effects).along(MarkerTerm("value", marker), visits.path)
        return own._replace(level=own.level + visits.offset)

    def measured(
        self, marker: int, markers: Sequence[Any] | Mapping[int, Any], effects: AnyEffects
    ) -> tuple[Tensor, Arguments]:
        """The m of one marker's visits, and the rest of what their density depends on, each up to (n, J, Q)."""

        def at_visits(index: int) -> Tensor:
            return self.at_visits(index, markers[index], effects).at(effects)

        own, given = self.structure.markers[marker], [each[:, :, None] for each in markers[marker].given]
        return at_visits(marker), own.arguments(
            self.parameters.extras[marker], given, at_visits, partial(by_subject, dimensions=3)
        )

    def measurements(self, marker: int, markers: Sequence[Any], effects: AnyEffects) -> Tensor:
        """The log-density of one marker's visits: (n, Q)."""
        visits, own = markers[marker], self.structure.markers[marker]
        density = own.log_density(visits.response[:, :, None], *self.measured(marker, markers, effects))
        return effects.total(visits.present, density)

    def given_effects(
        self, inputs: Inputs, weights: tuple[Tensor, ...], effects: Effects, whole: bool = False
    ) -> Tensor:
        """The log-density, given b, of all but the Gaussian markers, or if `whole` of all but their sums: (n, Q)."""
        terms = [
            self.measurements(index, inputs.markers, effects)
            for index, (data, own) in enumerate(zip(inputs.markers, self.structure.markers))
            if isinstance(data, Visits) and own.is_measured and (whole or not own.is_gaussian)
        ]
        terms += [self.survival(inputs, weights, effects)] if inputs.causes else []
        return reduce(add, terms) if terms else pt.zeros_like(effects.frame[:, :1, 0])

    def residual_sums(self, marker: int, sums: Sums, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With r = y − Xγ and A = Z·factor, each subject's r'r (n,), A'r (k, n) and A'A (k², n)."""
        basis, coefs = self.bases[marker], self.parameters.coefs[marker]
        if factor.ndim == 3:
            coefs = coefs if coefs.ndim == 2 else coefs[:, None] + pt.zeros_like(sums.visits)
            residual = pt.concatenate(
                [pt.dot(basis.anchor - coefs.T, basis.fixed.T), pt.ones_like(coefs.T[:, :1])], axis=1
            )
            return _own_residual_sums(sums, residual[:, :, None], factor.transpose(2, 1, 0) @ basis.random.T)
        residual = pt.concatenate([pt.dot(basis.fixed, basis.anchor - coefs), np.ones(1)])
        loading = pt.dot(basis.random, factor).T
        squares = pt.dot(sums.squares, _kron(residual[None], residual[None])[0])
        return (
            squares,
            pt.dot(_kron(loading, residual[None]), sums.cross.T),
            pt.dot(_kron(loading, loading), sums.gram.T),
        )

    def visit_sums(self, marker: int, visits: Visits, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`residual_sums` and the log-Jacobian (n,), for a Gaussian marker whose design or link has parameters."""
        own, linear, present = self.structure.markers[marker], self.at_visits(marker, visits, None), visits.present
        arguments = own.arguments(self.parameters.extras[marker], (), lambda _: None, partial(by_subject, dimensions=2))
        response, log_jacobian = own.normalized(visits.response, arguments)
        residual, count = (response - linear.level) * present, present.shape[0]
        parts = [each @ self._root[:, :, span].transpose(0, 2, 1) for span, each in linear.loadings]
        loading = (reduce(add, parts) * present[:, :, None]).transpose(0, 2, 1)
        cross, gram = (loading @ residual[:, :, None])[:, :, 0], loading @ loading.transpose(0, 2, 1)
        gram = gram.reshape((count, size**2))
        return (residual * residual).sum(axis=1), cross.T, gram.T, (present * log_jacobian).sum(axis=1)

    def pull(self, approximation: Approximation) -> Tensor:
        """A Gaussian approximation's h: (n, q)."""
        markers, coefs, extras = self.structure.markers, self.parameters.coefs, self.parameters.extras
        total = approximation.gradient
        for index, drift in zip((index for index, own in enumerate(markers) if not own.has_sums), approximation.drifts):
            if (marker := markers[index]).locations > marker.fixed:
                total -= combine(drift, pt.concatenate([coefs[index], pt.stack([extras[index][0]])]))
            elif marker.fixed:
                total -= combine(drift, coefs[index])
        for rows, marker in zip(approximation.group_drifts, (own for own in markers if own.group_effects)):
            total -= of_groups(rows, marker.group_effects, self.parameters)
        return total

    def approximated(self, approximation: Approximation, effects: Effects) -> Tensor:
        """The logarithm of a Gaussian approximation at the points: (n, Q)."""
        frame, points = effects
        form = -0.5 * frame.transpose(0, 2, 1) @ approximation.hessian @ frame
        form = pt.inc_subtensor(form[:, :1], self.pull(approximation)[:, None] @ frame)
        return (points * (form @ points)).sum(axis=1)

    def log_prior(self, inputs: Inputs) -> list[Tensor]:
        """The log-chance of each unit's latent class, (n,); nothing if there are none."""
        coefs, count = self.parameters.membership, self.structure.classes
        return [log_chances(each, coefs, count) + each.ruled_out for each in inputs.membership]

    def over_classes(self, inputs: Inputs, joint: Tensor) -> Mixed:
        """Sum the log-likelihoods (n,) of each subject's units."""
        return mix(joint, inputs.membership[0], self.structure.classes) if inputs.membership else Mixed(1.0, joint)

    def _in_own_classes(self, inputs: Inputs) -> "Graph":
        """The graph in which each unit has its own class's L, if those differ."""
        if not self.structure.class_covariance.size:
            return self
        level, factors = inputs.membership[0].level, self.structure.class_factors(self.parameters)
        parts = [(own if own.ndim == 3 else own[:, :, None]) * level[:, index] for index, own in enumerate(factors)]
        return self._replace(parameters=self.parameters._replace(factor=reduce(add, parts)))

    def given_entry(self, inputs: Inputs) -> "Graph":
        """The graph in which each unit has b = μ(e) + ω(e)·Lu, if the likelihood is the adjusted one."""
        if not inputs.entry:
            return self
        mean, scale = self.structure.entry.at(self.parameters.entry, inputs.entry[0])
        factor = self.parameters.factor
        factor = scale.T[:, None] * (factor if factor.ndim == 3 else factor[:, :, None])
        return self._replace(parameters=self.parameters._replace(factor=factor), mean=mean)

    def integrand(
        self, inputs: Inputs, weights: tuple[Tensor, ...], approximation: Approximation | None, points: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The part of the log-likelihood in closed form (n,), the frame of b, and the rest at the points (n, Q)."""
        prior = self.log_prior(inputs)
        own = self._in_own_classes(inputs).given_entry(inputs)
        if not self.structure.effects:
            none = Effects(points[:, :0], points)
            closed = reduce(add, prior, pt.zeros_like(points[:, 0, 0]))
            return closed, none.frame, self.given_effects(inputs, weights, none)
        posterior = partial(own.gaussian_posterior, inputs, points.shape[0], approximation)
        closed, frame, terms = self.structure.distribution.weigh(posterior, own._root, points, self.parameters.shapes)
        closed = reduce(add, prior, closed)
        if own.mean is not None:
            frame = pt.inc_subtensor(frame[:, :, 0], own.mean)
        return closed, frame, reduce(add, terms, self.remainder(inputs, weights, approximation, Effects(frame, points)))

    def remainder(
        self, inputs: Inputs, weights: tuple[Tensor, ...], approximation: Approximation | None, effects: Effects
    ) -> Tensor:
        """The part of the log-density given b that the closed form leaves out: (n, Q)."""
        given = self.given_effects(inputs, weights, effects)
        return given - self.approximated(approximation, effects) if approximation else given

    def gaussian_factor(
        self, inputs: Inputs, count: Tensor, approximation: Approximation | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Gaussian markers' log-density at b = μ + Lu as c + h'u − u'Ku/2: c (n,), h (q, n) and K (q, q, n).

        An `approximation` counts as one more such marker.
        """
        if self.mean is None:
            return self._quadratic_form(inputs, count, approximation, self.structure.effects)
        # b is [μ, L] times [1, u], so the first row of that form holds what μ adds to c and to h.
        with_mean = pt.concatenate([self.mean.T[:, None], self.parameters.factor], axis=1)
        graph = self._replace(parameters=self.parameters._replace(factor=with_mean))
        density, shift, precision = graph._quadratic_form(inputs, count, approximation, 1 + self.structure.effects)
        return density + shift[0] - precision[0, 0] / 2, shift[1:] - precision[1:, 0], precision[1:, 1:]

    def _quadratic_form(
        self, inputs: Inputs, count: Tensor, approximation: Approximation | None, size: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same at b = Lu, for an L with `size` columns."""
        factor = self.parameters.factor
        root = self._root
        density, shift = pt.zeros((count,)), pt.zeros((size, count))
        precision = pt.zeros((size * size, count))
        for marker, data in enumerate(inputs.markers):
            if isinstance(data, Sums):
                visits = data.visits
                squares, cross, gram = self.residual_sums(marker, data, factor[self.structure.spans[marker]])
            elif self.structure.markers[marker].is_gaussian:
                squares, cross, gram, log_jacobian = self.visit_sums(marker, data, size)
                visits, density = data.present.sum(axis=1), density + log_jacobian
            else:
                continue
            weight = pt.exp(-2 * (log_sigma := self.parameters.extras[marker][0]))
            density -= squares * (weight / 2) + visits * (log_sigma + np.log(2 * np.pi) / 2)
            shift, precision = shift + cross * weight, precision + gram * weight
        if approximation is not None:
            shift += (root * self.pull(approximation)[:, None]).sum(axis=2).T
            precision += _between(factor, approximation.hessian, size).reshape((-1, size * size)).T
        return density, shift, precision.reshape((size, size, count))

    def gaussian_posterior(
        self, inputs: Inputs, count: Tensor, approximation: Approximation | None, outer: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The Gaussian markers' marginal log-density (n,), and the frame [mean, root of covariance] given them.

        The precision of u is I + K, which stays regular where Σ is singular. The frame is that of outer'·u, so of b
        if `outer` (n or 1, q, q) is L'.
        """
        size, (density, shift, precision) = self.structure.effects, self.gaussian_factor(inputs, count, approximation)
        sides = pt.concatenate([shift[:, None], outer.transpose(1, 2, 0) + pt.zeros((count,))], axis=1)
        solved, log_determinant = self.whiten(precision + np.eye(size)[:, :, None], sides, size)
        centre, spread = solved[:, 0], solved[:, 1:]
        mean = (spread * centre[:, None]).sum(axis=0)
        frame = pt.concatenate([mean[None], spread]).transpose(2, 1, 0)
        return density + (centre * centre).sum(axis=0) / 2 - log_determinant, frame


def _own_residual_sums(sums: Sums, residual: Tensor, loading: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Graph.residual_sums` for each subject's own residual (n, p + 1, 1) and loading (n, k, q)."""
    count, width, size = residual.shape[0], residual.shape[1], loading.shape[2]
    squares = (residual * (sums.squares.reshape((count, width, width)) @ residual)).sum(axis=(1, 2))
    cross = loading @ (sums.cross.reshape((count, size, width)) @ residual)
    gram = loading @ sums.gram.reshape((count, size, size)) @ loading.transpose(0, 2, 1)
    return squares, cross[:, :, 0].T, gram.reshape((count, -1)).T


def _between(factor: Tensor, hessian: Tensor, size: int) -> Tensor:
    """L'JL for symmetric J (n, q, q). An L that all subjects share takes two plain products, which compile well."""
    if factor.ndim == 3:
        return factor.transpose(2, 1, 0) @ hessian @ factor.transpose(2, 0, 1)
    half = pt.dot(hessian.reshape((-1, size)), factor).reshape((-1, size, size)).transpose(0, 2, 1)
    return pt.dot(half.reshape((-1, size)), factor).reshape((-1, size, size))


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, None, :, None] * right[None, :, None, :]).reshape((left.shape[0] * right.shape[0], -1))
