"""Chances, times and counts that are averaged over b and over a population: standardization, or the g-formula."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.data.times import snap
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY
from ltrc_pp.prediction import events
from ltrc_pp.prediction.averaging import TargetOf
from ltrc_pp.prediction.foresight import moving_causes, require_finite_counts, require_known_covariates
from ltrc_pp.prediction.mean_derivatives import MeanDerivatives, ScenarioContrast
from ltrc_pp.prediction.means import request_for, settled_means
from ltrc_pp.prediction.patterns import Patterns

# How long before the first entry a curve may start, as a share of the span of follow-up.
_EARLY_START = 0.05
# How long before a later start a time may lie through rounding, as a share of that span.
_ROUNDING = 1e-9
# A share is kept so far from 0 and 1, so that its logit is finite.
_LEAST_SHARE = 1e-15
# An interval whose half-width is below this share of the value is reported as that value.
_NEGLIGIBLE_WIDTH = 1e-9


class Measure(NamedTuple):
    """What is averaged."""

    target_of: TargetOf
    outcomes: Callable[[StateDiagram], dict[str, int]]  # the names that are reported, with their places in the target
    greatest: Callable[[Array], Array]  # the most that it can be, by the time since the start
    causes: Callable[[StateDiagram], Sequence[int]] = moving_causes  # whose hazards it depends on


def _places_of_states(diagram: StateDiagram) -> dict[str, int]:
    """The states by name. Unless they are seen at examinations, the one that everyone starts in comes first."""
    places = list(range(len(diagram.names)))
    if not diagram.panel:
        places.sort(key=lambda state: state != diagram.start)
    return {diagram.names[place]: place for place in places}


def _places_of_causes(diagram: StateDiagram) -> dict[str, int]:
    return {name: place for place, name in enumerate(diagram.labels)}


def _every_cause(diagram: StateDiagram) -> range:
    return range(len(diagram.causes))


def _unbounded(elapsed: Array) -> Array:
    return np.full(len(elapsed), np.inf)


MEASURES = {
    "chance": Measure(events.states, outcomes=_places_of_states, greatest=np.ones_like),
    "time": Measure(events.time_in_states, outcomes=_places_of_states, greatest=np.asarray),
    "events": Measure(events.counts, outcomes=_places_of_causes, greatest=_unbounded, causes=_every_cause),
}


def read_start(fitted: FittedModel, start: Any) -> float:
    """The start, which is by default the first entry."""
    design = fitted.design
    first = fitted.follow_up.first
    last = first + design.time_scale
    slack = _EARLY_START * design.time_scale
    if start is None:
        start = first
    if not (isinstance(start, Real) and first - slack <= float(start) < last):
        raise DataError(
            f"`start` must be one time within follow-up, which runs from {first:g} to {last:g} on the clock of "
            f"'{design.formulas.time}', not {start!r}."
        )
    return float(snap(float(start), fitted.event_times))


def read_span(fitted: FittedModel, start: Any, times: Array) -> tuple[float, Array]:
    """That start, and the times with none before it."""
    design = fitted.design
    start = read_start(fitted, start)
    allowed_before = (_EARLY_START if start <= fitted.follow_up.first else _ROUNDING) * design.time_scale
    if times.min() < start - allowed_before:
        raise DataError(
            f"`times` has {times.min():g}, which is before the start, {start:g}. They are times on the clock of "
            f"'{design.formulas.time}', and not lengths of time."
        )
    return start, np.maximum(times, start)


def limits_for(greatest: Array) -> Callable[[Array, Array], Array]:
    """Wald limits on the logit scale of a share of the greatest value, or on the log scale where there is none."""

    def limits(value: Array, reach: Array) -> Array:
        share = np.clip(value / greatest, _LEAST_SHARE, 1 - _LEAST_SHARE)
        on_logit_scale = greatest * PROBABILITY.limits(share, reach / greatest)
        on_log_scale = POSITIVE.limits(value, reach)
        both_ends = np.where(np.isfinite(greatest), on_logit_scale, on_log_scale)
        is_certain = reach[1] < _NEGLIGIBLE_WIDTH * value
        return np.where(is_certain, value, both_ends)

    return limits


class Standardized(Quantity):
    """The means under one list of scenarios, or their differences from those under a second, or their log-ratios.

    Entries go by scenario, then outcome, then time.
    """

    most_draws = 1000

    def __init__(
        self, results: Results, patterns: Patterns, times: Array, measure: Measure, sides: int, ratio: bool
    ) -> None:
        self.results = results
        self.fitted = results.fitted
        self.patterns = patterns
        self.times = times
        self.measure = measure
        self.contrast = ScenarioContrast(sides, is_ratio=ratio)
        self.start = float(patterns.cohort.entry[0])
        diagram = self.fitted.design.formulas.diagram
        request = request_for(results, patterns, times)
        require_known_covariates(request, measure.causes(diagram))
        require_finite_counts(request, measure.causes(diagram))
        outcomes = list(measure.outcomes(diagram).values())
        self.coarsest, self.fine = settled_means(results, patterns, measure.target_of, outcomes=outcomes, times=times)

    @property
    def largest_mean(self) -> float:
        """That of any scenario, outcome and time."""
        return float(self._means.max())

    @property
    def value(self) -> Array:
        return self.contrast.of(self._means)

    def at(self, xs: Sequence[Array]) -> Array:
        """Each draw also gives the subjects new weights, if they are a sample of the population."""
        draws = np.array(self.fine.sums(self.patterns, xs, [self.patterns.shares()] * len(xs)))
        if self.patterns.cluster is not None:
            rng = np.random.default_rng(0)
            for means in draws:
                weights = self.results.cohort.reweighted(rng)
                reweighted = replace(self.patterns, weights=weights / weights.sum())
                means += reweighted.shares() @ self._by_pattern - self._means
        greatest = np.resize(self.measure.greatest(self.times - self.start), self.fine.entries)
        return np.array([self.contrast.of(np.clip(means, 0, greatest)) for means in draws])

    def variances(self, results: Results, kind: str) -> Variances:
        """The delta method's variances, and those that come of the sample of subjects and of the groups' effects."""
        gradients = self._derivatives.gradients()
        between_subjects = self._variance_between_subjects(kind)
        of_the_fit = results.uncertainty(kind).variances(gradients)
        if kind == "sandwich" and self.patterns.cluster is not None and results.influences.is_confined.any():
            # Where a cluster has a baseline to itself, that baseline's error is a part of the spread between clusters.
            counted_twice = [
                results.influences.of_confined_jumps(gradient[None])[0] for gradient in self._derivatives.gradients()
            ]
            between_subjects = np.maximum(between_subjects - np.array(counted_twice), 0)
        return of_the_fit._replace(values=of_the_fit.values + between_subjects + self._variance_of_group_effects())

    @cached_property
    def _by_pattern(self) -> Array:
        """Each pattern's own values at the estimates: (patterns, outcomes × T)."""
        return self.fine.by_pattern(self.patterns, [self.fitted.x])[0]

    @cached_property
    def _means(self) -> Array:
        """Each scenario's means at the estimates: (scenarios, outcomes × T)."""
        return self.patterns.shares() @ self._by_pattern

    @cached_property
    def _derivatives(self) -> MeanDerivatives:
        return MeanDerivatives(self.patterns, self.contrast, self._means, coarsest=self.coarsest, fine=self.fine)

    def _variance_of_group_effects(self) -> Array | float:
        """The variance that comes of the groups' effects, given x."""
        fitted = self.fitted
        if not fitted.groups.is_integrated:
            return 0.0
        by_effect = self._derivatives.by_group_effect
        covariances = fitted.laplace.covariance_times(fitted.scaling, fitted.theta, by_effect)
        return np.sum(by_effect * covariances, axis=0)

    def _variance_between_subjects(self, kind: str) -> Array | float:
        """The variance that comes of the subjects' being a sample. The information takes weights as frequencies."""
        if self.patterns.cluster is None:
            return 0.0
        cohort = self.results.cohort
        weights = cohort.weights
        by_subject = self._by_pattern[self.patterns.pattern.T]
        deviations = self.contrast.change(self._means, by_subject - self._means) / weights.sum()
        if kind == "information":
            return weights @ deviations**2
        totals = group_totals(self.patterns.cluster, weights[:, None] * deviations)
        if cohort.clusters is None:
            return (1 / cohort.weight_type.copies(weights)) @ totals**2
        return np.sum(totals**2, axis=0) * len(totals) / (len(totals) - 1)
