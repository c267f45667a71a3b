"""The joint model, written once. EM, the information, predictions and PyMC all use these expressions."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.inputs import Basis, Inputs, Path, Rows, StandIn, Sums, Visits
from ltrc_pp.formulas.hazards import MarkerTerm
from ltrc_pp.models.associations import needs_of
from ltrc_pp.models.evaluator import stable_form
from ltrc_pp.models.families import Tensor
from ltrc_pp.models.marker import Arguments
from ltrc_pp.models.onset import Hazards, Unseen, unseen
from ltrc_pp.models.structure import Parameters, Structure


class Effects(NamedTuple):
    """The seam for b: each subject's random effects at Q points, as `frame @ points`.

    Without points, the frame is b itself and Q is 1.
    """

    frame: Tensor  # (n, q, 1 + q) a centre, then a spread
    points: Tensor | None  # (n, 1 + q, Q) the first row is all ones

    def along(self, level: Tensor, loadings: list[tuple[slice, Tensor]]) -> Tensor:
        """level + Σ loading·b, for a level (n, R) and loadings (n, R, ·) on spans of b: (n, R, Q)."""
        if self.points is None:
            terms = [(loading * self.frame[:, None, span, 0]).sum(axis=-1) for span, loading in loadings]
            return reduce(add, terms, level)[:, :, None]
        if not loadings:
            return level[:, :, None] * self.points[:, 0][:, None]
        # Multiplying the small matrices first leaves one product, and one derivative, of the size of the result.
        slopes = reduce(add, [loading @ self.frame[:, span] for span, loading in loadings])
        return pt.inc_subtensor(slopes[:, :, 0], level) @ self.points


class Graph(NamedTuple):
    """A model at some parameters. With a last axis of subjects on each, derivatives come subject by subject."""

    structure: Structure
    parameters: Parameters
    bases: tuple[Basis, ...]

    @property
    def _root(self) -> Tensor:
        """L': (n or 1, q, q)."""
        factor = self.parameters.factor
        return factor.transpose(2, 1, 0) if factor.ndim == 3 else factor.T[None]

    def trajectory(self, marker: int, path: Path, effects: Effects, offset: Tensor | None = None) -> Tensor:
        """m = x'γ + z'b, plus any offset (n, R): (n, R, Q)."""
        level = self.average(marker, path) if offset is None else self.average(marker, path) + offset
        return effects.along(level, self.loading(marker, path.random))

    def average(self, marker: int, path: Path) -> Tensor:
        """x'γ: (n, R)."""
        if marker >= len(self.structure.markers) or not self.structure.markers[marker].fixed:
            return pt.zeros(path.fixed.shape[:2])
        return combine(path.fixed, self.parameters.coefs[marker])

    def loading(self, marker: int, random: Tensor) -> list[tuple[slice, Tensor]]:
        """z with its span of b, unless the marker has no random effects."""
        span = self.structure.spans[marker]
        return [(span, random)] * (span.stop > span.start)

    def marker_term(self, cause: int, term: MarkerTerm, rows: Rows, effects: Effects) -> Tensor:
        """A path, such as a value or a slope, or a user's function of paths: (n, R, Q)."""
        if term in (paths := self.structure.causes[cause].paths):
            return self.trajectory(term.marker, rows.paths[paths.index(term)], effects)
        own = next(each for each in self.structure.associations if each.name == term.function)
        inputs = {path.function: self.marker_term(cause, path, rows, effects) for path in term.paths(needs_of((own,)))}
        inputs |= {"time": rows.time[:, :, None]} if "time" in own.arguments else {}
        return stable_form(lambda *values: own.function(**dict(zip(inputs, values))), *inputs.values())

    def predictor(self, cause: int, rows: Rows, effects: Effects) -> Tensor:
        """η = α·m + w'β, with any offsets, a frailty and a smooth baseline's logarithm: (n, R, Q)."""
        shape, coefs = self.structure.causes[cause], self.parameters.hazards[cause]
        level = reduce(add, rows.offsets, pt.zeros_like(rows.time) + _by_subject(self.parameters.levels[cause], 2))
        loadings = [] if shape.frailty is None else self.loading(shape.frailty, pt.ones_like(rows.time)[:, :, None])
        curved = []
        for product in dict.fromkeys(shape.products):
            strength = combine(
                rows.covariates, (coefs.T * np.array([float(own == product) for own in shape.products])).T
            )
            if not product:
                level += strength
            elif len(product) == 1 and product[0] in shape.paths:
                marker, path = product[0].marker, rows.paths[shape.paths.index(product[0])]
                level += strength * self.average(marker, path)
                loadings += self.loading(marker, strength[:, :, None] * path.random)
            else:
                terms = [self.marker_term(cause, term, rows, effects) for term in product]
                curved.append(reduce(mul, terms, strength[:, :, None]))
        linear = effects.along(level, loadings)
        # A curved term can overflow exp at a far-out point, where a huge hazard serves as well as an infinite one.
        return pt.minimum(reduce(add, curved, linear), 300.0) if curved else linear

    def features(self, cause: int, rows: Rows, effects: Effects) -> Tensor:
        """The columns that η is linear in: (n, R, c, Q)."""
        one = effects.along(pt.ones_like(rows.time), [])
        columns = [
            reduce(mul, [self.marker_term(cause, term, rows, effects) for term in product], one)
            for product in self.structure.causes[cause].products
        ]
        return rows.covariates[..., None] * (pt.stack(columns, axis=2) if columns else one[:, :, None])

    def cumulative_hazard(self, cause: int, rows: Rows, weights: Tensor, effects: Effects) -> Tensor:
        """H = Σ weight·exp(η): (n, Q)."""
        risk = pt.exp(self.predictor(cause, rows, effects))
        total = (weights[:, :, None] * risk).sum(axis=1) if effects.points is None else (weights[:, None] @ risk)[:, 0]
        # Interpolation can turn a huge H negative at a far-out point, which must not then look likely.
        return pt.abs(total)

    def at_events(self, cause: int, events: Tensor, rows: Rows, effects: Effects) -> Tensor:
        """Σ η over each subject's events: (n, Q)."""
        return (events[:, :, None] * self.predictor(cause, rows, effects)).sum(axis=1)

    def onsets(self, inputs: Inputs, weights: tuple[Tensor, ...], effects: Effects) -> list[Unseen]:
        """For each illness, the part of the likelihood from the time in which it may have begun."""
        found, remaining = [], iter(weights[len(inputs.causes) :])
        for (illness, *others), (log_weights, log_unseen, (own, *doubts)) in zip(
            self.structure.illnesses, inputs.onsets
        ):
            log_rates = self.predictor(illness, own.at_risk, effects)
            rates = next(remaining)[:, :, None] * pt.exp(log_rates)
            hazards, gain = [], pt.zeros_like(log_rates[:, 0])
            for cause, doubt in zip(others, doubts):
                weight, events = next(remaining)[:, :, None], inputs.causes[cause].events
                both = (self._when_well(cause, doubt.at_risk), doubt.at_risk)
                well, ill = (weight * pt.exp(self.predictor(cause, rows, effects)) for rows in both)
                hazards.append(Hazards(well, ill, doubt.before))
                # `Risk` has the event as it is for someone who was, or was not, seen to be ill.
                gain += self.at_events(cause, events, doubt.at_events, effects)
                gain -= self.at_events(cause, events, inputs.causes[cause].at_events, effects)
            itself = Hazards(rates, rates, own.before)
            found.append(unseen(log_rates + log_weights[:, :, None], itself, hazards, gain, log_unseen[:, None]))
        return found

    def _when_well(self, cause: int, rows: Rows) -> Rows:
        return rows._replace(covariates=rows.covariates * (1.0 - np.array(self.structure.causes[cause].after)))

    def survival(self, inputs: Inputs, weights: tuple[Tensor, ...], effects: Effects) -> Tensor:
        """Σ over causes of Σ η(event) − H, which lacks only the logarithm of the jump at each event: (n, Q)."""
        terms = [
            self.at_events(cause, risk.events, risk.at_events, effects)
            - self.cumulative_hazard(cause, risk.at_risk, weights[cause], effects)
            for cause, risk in enumerate(inputs.causes)
        ]
        return reduce(add, terms + [each.log_density for each in self.onsets(inputs, weights, effects)])

    def measured(
        self, marker: int, markers: Sequence[Any] | Mapping[int, Any], effects: Effects
    ) -> tuple[Tensor, Arguments]:
        """The m of one marker's visits, and the rest of what their density depends on, each up to (n, J, Q)."""

        def at_visits(index: int) -> Tensor:
            return self.trajectory(index, markers[index].path, effects, markers[index].offset)

        own = self.structure.markers[marker]
        extras = [_by_subject(self.parameters.extras[marker][entry], 3) for entry in range(own.size)]
        return at_visits(marker), own.arguments(extras, [each[:, :, None] for each in markers[marker].given], at_visits)

    def measurements(self, marker: int, markers: Sequence[Any], effects: Effects) -> Tensor:
        """The log-density of one marker's visits: (n, Q)."""
        visits, own = markers[marker], self.structure.markers[marker]
        density = own.log_density(visits.response[:, :, None], *self.measured(marker, markers, effects))
        if effects.points is None:
            return (visits.present[:, :, None] * density).sum(axis=1)
        return (visits.present[:, None] @ density)[:, 0]

    def given_effects(self, inputs: Inputs, weights: tuple[Tensor, ...], effects: Effects) -> Tensor:
        """The log-density of all but the Gaussian markers, given b: (n, Q)."""
        terms = [
            self.measurements(index, inputs.markers, effects)
            for index, data in enumerate(inputs.markers)
            if isinstance(data, Visits) and self.structure.markers[index].owner is None
        ]
        terms += [self.survival(inputs, weights, effects)] if inputs.causes else []
        return reduce(add, terms) if terms else pt.zeros_like(effects.frame[:, :1, 0])

    def residual_sums(self, marker: int, sums: Sums, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With r = y − Xγ and A = Z·factor, each subject's r'r (n,), A'r (k, n) and A'A (k², n)."""
        basis, coefs = self.bases[marker], self.parameters.coefs[marker]
        if coefs.ndim == 2:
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

    def pull(self, stand_in: StandIn) -> Tensor:
        """A stand-in's h: (n, q)."""
        markers, (_, coefs, extras, *_) = self.structure.markers, self.parameters
        total = stand_in.slope
        for index, drift in zip((index for index, own in enumerate(markers) if not own.is_gaussian), stand_in.drifts):
            if (marker := markers[index]).locations > marker.fixed:
                total -= combine(drift, pt.concatenate([coefs[index], pt.stack([extras[index][0]])]))
            elif marker.fixed:
                total -= combine(drift, coefs[index])
        return total

    def stood_in(self, stand_in: StandIn, effects: Effects) -> Tensor:
        """The logarithm of a stand-in at the points: (n, Q)."""
        frame, points = effects
        form = -0.5 * frame.transpose(0, 2, 1) @ stand_in.bend @ frame
        form = pt.inc_subtensor(form[:, :1], self.pull(stand_in)[:, None] @ frame)
        return (points * (form @ points)).sum(axis=1)

    def tails(self, standardized: Tensor) -> Tensor:
        """The log of the multivariate t density of u, (n, q, Q), over the normal one that the closed form assumes."""
        freedom, size = _by_subject(pt.exp(self.parameters.extras[-1][0]), 2), self.structure.effects
        squares = (standardized * standardized).sum(axis=1)
        constant = pt.gammaln((freedom + size) / 2) - pt.gammaln(freedom / 2) - size / 2 * pt.log(freedom / 2)
        return constant - (freedom + size) / 2 * pt.log1p(squares / freedom) + squares / 2

    def integrand(
        self, inputs: Inputs, weights: tuple[Tensor, ...], stand_in: StandIn | None, points: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The part of the log-likelihood in closed form (n,), the frame of b, and the rest at the points (n, Q)."""
        closed, frame = self.gaussian_posterior(inputs, points.shape[0], stand_in, of_u=self.structure.heavy)
        if self.structure.heavy:
            tails, frame = self.tails(frame @ points), self._root.transpose(0, 2, 1) @ frame
        rest = self.given_effects(inputs, weights, effects := Effects(frame, points))
        rest = rest + tails if self.structure.heavy else rest
        return closed, frame, rest - self.stood_in(stand_in, effects) if stand_in else rest

    def gaussian_posterior(
        self, inputs: Inputs, count: Tensor, stand_in: StandIn | None = None, of_u: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The Gaussian markers' marginal log-density (n,), and the frame [mean, root of covariance] of b given them.

        With b = Lu, the precision of u is I + A'A/σ², which stays regular where Σ is singular. A `stand_in`
        counts as one more such marker. `of_u` asks for the frame of u.
        """
        size, factor, root = self.structure.effects, self.parameters.factor, self._root
        density, shift = pt.zeros((count,)), pt.zeros((size, count))
        precision = pt.zeros((size * size, count)) + np.eye(size).reshape(-1, 1)
        for marker, sums in enumerate(inputs.markers):
            if isinstance(sums, Sums):
                log_sigma = self.parameters.extras[marker][0]
                squares, cross, gram = self.residual_sums(marker, sums, factor[self.structure.spans[marker]])
                weight = pt.exp(-2 * log_sigma)
                density -= squares * (weight / 2) + sums.visits * (log_sigma + np.log(2 * np.pi) / 2)
                shift, precision = shift + cross * weight, precision + gram * weight
        if stand_in is not None:
            shift += (root * self.pull(stand_in)[:, None]).sum(axis=2).T
            precision += (root @ stand_in.bend @ root.transpose(0, 2, 1)).reshape((-1, size * size)).T
        copies = (np.eye(size)[:, :, None] if of_u else root.transpose(1, 2, 0)) + pt.zeros((count,))
        solved, log_determinant = _whiten(precision.reshape((size, size, count)), [shift[:, None], copies], size)
        centre, spread = solved[:, 0], solved[:, 1:]
        mean = (spread * centre[:, None]).sum(axis=0)
        frame = pt.concatenate([mean[None], spread]).transpose(2, 1, 0)
        return density + (centre * centre).sum(axis=0) / 2 - log_determinant, frame


def combine(design: Tensor, coefs: Tensor) -> Tensor:
    """A design (n, R, c) times coefficients (c,), as one matrix product, or times each subject's own (c, n)."""
    if coefs.ndim == 2:
        return (design @ coefs.T[:, :, None])[:, :, 0]
    count, rows, columns = design.shape
    return pt.dot(design.reshape((count * rows, columns)), coefs).reshape((count, rows))


def _by_subject(value: Any, dimensions: int) -> Tensor:
    """A number as it is, and one for each subject with axes to broadcast along."""
    return value.dimshuffle(0, *"x" * (dimensions - 1)) if getattr(value, "ndim", 0) else value


def _own_residual_sums(sums: Sums, residual: Tensor, loading: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Graph.residual_sums` for each subject's own residual (n, p + 1, 1) and loading (n, k, q)."""
    count, width, size = residual.shape[0], residual.shape[1], loading.shape[2]
    squares = (residual * (sums.squares.reshape((count, width, width)) @ residual)).sum(axis=(1, 2))
    cross = loading @ (sums.cross.reshape((count, size, width)) @ residual)
    gram = loading @ sums.gram.reshape((count, size, size)) @ loading.transpose(0, 2, 1)
    return squares, cross[:, :, 0].T, gram.reshape((count, -1)).T


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, None, :, None] * right[None, :, None, :]).reshape((left.shape[0] * right.shape[0], -1))


def _whiten(precision: Tensor, sides: list[Any], size: int) -> tuple[Tensor, Tensor]:
    """C⁻¹·sides and log det C, where CC' is the precision. Subjects are the last axis, and are all done at once."""
    rest, rows, pivots = pt.concatenate([precision, *sides], axis=1), [], []
    for left in range(size - 1, -1, -1):
        pivots.append(pt.sqrt(rest[0, 0]))
        row = rest[0, 1:] / pivots[-1]
        rows.append(row[left:])
        rest = rest[1:, 1:] - row[:left, None] * row
    return pt.stack(rows), pt.log(reduce(mul, pivots))
