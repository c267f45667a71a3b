"""Chances, times and counts that are averaged over b and over a population: standardization, or the g-formula."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.data.times import snap
from ltrc_pp.design.design import strata_at
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.groups import Following
from ltrc_pp.inference.jump_probes import JumpProbes
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY
from ltrc_pp.prediction import events
from ltrc_pp.prediction.averaging import TargetOf
from ltrc_pp.prediction.foresight import moving_causes, require_finite_counts, require_known_hazards
from ltrc_pp.prediction.means import Means, request_for, settled_means
from ltrc_pp.prediction.patterns import Patterns

_STEP = 1e-6
# Up to so many distinct subjects, derivatives are means over all. Past that they are means over a sample, which grows
# until its error along some random moves of x is within a share of each entry's own spread along them.
_ALL_UP_TO = 120
_FIRST_SAMPLE = 80
_MOVES = 4
_SAMPLING_ERROR = 0.02
_ROUGH = 0.01  # the relative error in each mean up to which fewer periods serve for their derivatives
_SLACK = 0.05  # of the span of follow-up: how long before the first entry a curve may start


class Measure(NamedTuple):
    """What is averaged."""

    target_of: TargetOf
    outcomes: Callable[[StateDiagram], dict[str, int]]  # the names that are reported, with their places in the target
    greatest: Callable[[Array], Array]  # the most that it can be, by the time since the start
    causes: Callable[[StateDiagram], Sequence[int]] = moving_causes  # whose hazards it depends on


def _states(diagram: StateDiagram) -> dict[str, int]:
    places = sorted(range(len(diagram.names)), key=lambda state: state != diagram.start)
    return {diagram.names[place]: place for place in places}


def _causes(diagram: StateDiagram) -> dict[str, int]:
    return {name: place for place, name in enumerate(diagram.labels)}


def _every_cause(diagram: StateDiagram) -> range:
    return range(len(diagram.causes))


MEASURES = {
    "chance": Measure(events.states, _states, np.ones_like),
    "time": Measure(events.time_in_states, _states, np.asarray),
    "events": Measure(events.counts, _causes, lambda elapsed: np.full(len(elapsed), np.inf), _every_cause),
}


def read_span(fitted: FittedModel, start: Any, times: Array) -> tuple[float, Array]:
    """The start, which is by default the first entry, and the times with none before it."""
    design, first = fitted.design, fitted.follow_up.first
    last, slack = first + design.time_scale, _SLACK * design.time_scale
    start = first if start is None else start
    if not (isinstance(start, Real) and first - slack <= float(start) < last):
        raise DataError(
            f"`start` must be one time within follow-up, which runs from {first:g} to {last:g} on the clock of "
            f"'{design.formulas.time}', not {start!r}."
        )
    start = float(snap(float(start), fitted.event_times))
    if times.min() < start - (slack if start <= first else 1e-9 * design.time_scale):
        raise DataError(
            f"`times` has {times.min():g}, which is before the start, {start:g}. They are times on the clock of "
            f"'{design.formulas.time}', and not lengths of time."
        )
    return start, np.maximum(times, start)


def limits_for(greatest: Array) -> Callable[[Array, Array], Array]:
    """Wald limits on the logit scale of a share of the greatest value, or on the log scale where there is none."""

    def limits(value: Array, reach: Array) -> Array:
        bounded = greatest * PROBABILITY.limits(np.clip(value / greatest, 1e-15, 1 - 1e-15), reach / greatest)
        return np.where(
            reach[1] < 1e-9 * value, value, np.where(np.isfinite(greatest), bounded, POSITIVE.limits(value, reach))
        )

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
        self.sides = sides
        self.ratio = ratio
        self.start = float(patterns.cohort.entry[0])
        diagram = self.fitted.design.formulas.diagram
        request = request_for(results, patterns, times)
        require_known_hazards(request, measure.causes(diagram))
        require_finite_counts(request, measure.causes(diagram))
        outcomes = list(measure.outcomes(diagram).values())
        self.coarsest, self.fine = settled_means(results, patterns, measure.target_of, outcomes, times)

    @property
    def value(self) -> Array:
        return self._compared(self._means)

    def at(self, xs: Sequence[Array]) -> Array:
        """Each draw also gives the subjects new weights, if they are a sample of the population."""
        shares = self.patterns.shares()
        draws = np.array(self.fine.sums(self.patterns, [(x, shares) for x in xs]))
        if self.patterns.cluster is not None:
            rng = np.random.default_rng(0)
            for means in draws:
                weights = self.results.cohort.reweighted(rng)
                reweighted = replace(self.patterns, weights=weights / weights.sum())
                means += reweighted.shares() @ self._by_pattern - self._means
        greatest = np.resize(self.measure.greatest(self.times - self.start), self.fine.entries)
        return np.array([self._compared(np.clip(means, 0, greatest)) for means in draws])

    def variances(self, results: Results, kind: str) -> Variances:
        gradients = self._gradients()
        between_subjects = self._between_subjects(kind)
        of_the_fit = results.uncertainty(kind).variances(gradients())
        if kind == "sandwich" and self.patterns.cluster is not None and results.influences.is_confined.any():
            # Where a cluster has a baseline to itself, that baseline's error is a part of the spread between clusters.
            counted_twice = [results.influences.of_confined_jumps(gradient[None])[0] for gradient in gradients()]
            between_subjects = np.maximum(between_subjects - np.array(counted_twice), 0)
        return of_the_fit._replace(values=of_the_fit.values + between_subjects + self._within_groups())

    @cached_property
    def _by_pattern(self) -> Array:
        """Each pattern's own values at the estimates: (patterns, outcomes × T)."""
        return self.fine.by_pattern(self.patterns, [self.fitted.x])[0]

    @cached_property
    def _means(self) -> Array:
        """(scenarios, outcomes × T)"""
        return self.patterns.shares() @ self._by_pattern

    def _compared(self, means: Array) -> Array:
        with np.errstate(all="ignore"):
            first, *second = np.split(np.log(means) if self.ratio else means, self.sides)
            return (first - sum(second)).ravel()

    def _change(self, moves: Array) -> Array:
        """The changes in the entries (…, ·) for small changes (…, scenarios, outcomes × T) of the means."""
        with np.errstate(all="ignore"):
            first, *second = np.split(
                np.nan_to_num(moves / self._means, posinf=0, neginf=0) if self.ratio else moves, self.sides, axis=-2
            )
        return (first - sum(second)).reshape(*moves.shape[:-2], -1)

    def _gradients(self) -> Callable[[], Iterator[Array]]:
        """A function that yields each entry's derivatives in x, which are measured here by finite differences."""
        fitted = self.fitted
        size = fitted.scaling.size
        sample = self._sample()
        cohort = sample.cohort
        probes = self._probes()
        x = self._with_effects_held
        moves = [(sample.shares(), list(np.eye(size, len(x))))]
        for probe in probes:
            cause = fitted.design.causes[probe.cause]
            stratum = strata_at(fitted.design, cause, cohort, np.arange(len(cohort)), cohort.entry)
            directions = [np.pad(direction, (0, len(x) - len(direction))) for direction in probe.directions()]
            moves.append((sample.shares(stratum, len(cause.strata)), directions))
        by_parameter, *by_probe = self._differences(sample, x, moves)
        following = Following(fitted) if fitted.groups.is_integrated else None
        times = np.resize(snap(self.times, fitted.event_times), by_parameter.shape[2])
        elapsed = np.resize(self.times - self.start, len(times))

        def gradients() -> Iterator[Array]:
            for entry in range(len(times)):
                gradient = np.pad(by_parameter[:, 0, entry], (0, len(fitted.x) - size))
                for probe, measured in zip(probes, by_probe):
                    resets = fitted.design.formulas.causes[probe.cause].outcome.resets
                    gradient[probe.places] = probe.spread(measured[:, :, entry], (elapsed if resets else times)[entry])
                yield gradient + following.gradient(self._by_effect[:, entry]) if following else gradient

        return gradients

    def _sample(self) -> Patterns:
        """Subjects whose mean has the derivatives of everyone's. Those who matter most are likeliest to be in it."""
        patterns = self.patterns
        if patterns.distinct_subjects <= _ALL_UP_TO:
            return patterns
        slopes = self._slopes_by_pattern()
        exact = self._change(np.array([patterns.shares() @ along for along in slopes]))
        spread = _root_mean_square(exact)
        by_subject = _root_mean_square([self._change(along[patterns.pattern.T]) for along in slopes])
        has_spread = spread > 1e-6 * spread.max()
        sizes = np.max(by_subject[:, has_spread] / spread[has_spread], axis=1, initial=0)
        count = _FIRST_SAMPLE
        while True:
            sample, kept = patterns.sample(count, sizes)
            sampled = self._change(np.array([sample.shares() @ along[kept] for along in slopes]))
            is_accurate = _root_mean_square(sampled - exact) <= _SAMPLING_ERROR * spread
            if sample is patterns or is_accurate[has_spread].all():
                return sample
            count *= 2

    def _slopes_by_pattern(self) -> Array:
        """Rough derivatives along some draws from the sampling distribution of x: (moves, patterns, outcomes × T)."""
        information = self.results.information
        size = self.fitted.scaling.size
        rng = np.random.default_rng(0)
        moves = [information.with_jumps(information.root @ rng.standard_normal(size)) for _ in range(_MOVES)]
        moves = [move + np.pad(information.jump_noise(rng), (size, 0)) for move in moves]
        xs = [self.fitted.x, *(self.fitted.x + _STEP * move for move in moves)]
        values = self.coarsest.by_pattern(self.patterns, xs)
        return (values[1:] - values[0]) / _STEP

    def _probes(self) -> list[JumpProbes]:
        """For each step baseline, the jumps ahead, and any before the start that tell who survives to it."""
        fitted, last, probes = self.fitted, float(snap(self.times.max(), self.fitted.event_times)), []
        selects = len(fitted.truncation.before_entry(self.patterns.cohort)) > 0
        for cause in fitted.jumps.causes:
            if fitted.design.formulas.causes[cause].outcome.resets:
                limits = [0.0, last - self.start]
            else:
                limits = [-np.inf, self.start, last] if selects else [self.start, last]
            probes.append(JumpProbes(fitted, cause, limits))
        return [each for each in probes if each.count]

    def _differences(
        self, sample: Patterns, x: Array, groups: Sequence[tuple[sparse.csc_array, Sequence[Array]]]
    ) -> list[Array]:
        """For each matrix of shares and its directions, the entries' derivatives: (directions, parts, entries)."""
        scenarios = len(self._means)
        wanted = [(x + _STEP * move, shares) for shares, moves in groups for move in [np.zeros(len(x)), *moves]]
        sums = self._for_derivatives(sample).sums(sample, wanted)
        ends = np.cumsum([1 + len(moves) for _, moves in groups])
        changes = []
        for first, last in pairwise([0, *ends]):
            by_part = np.reshape(sums[first:last], (last - first, scenarios, -1, self.fine.entries)).swapaxes(1, 2)
            changes.append(self._change(by_part - by_part[0])[1:] / _STEP)
        return changes

    def _for_derivatives(self, sample: Patterns) -> Means:
        """An eighth of the periods, if that hardly changes any mean."""
        periods = self.fine.settings.fineness.periods
        if periods <= 8:
            return self.fine
        fewer = self.fine.with_periods(max(periods // 8, 8))
        (rough,), (fine,) = (means.sums(sample, [(self.fitted.x, sample.shares())]) for means in (fewer, self.fine))
        return fewer if np.allclose(rough, fine, rtol=_ROUGH, atol=1e-9) else self.fine

    @property
    def _with_effects_held(self) -> Array:
        """The estimates, followed by any groups' effects, which then stay where they are as the rest moves."""
        return self.fitted.with_groups(self.fitted.x, self.fitted.group_effects(self.fitted.x))

    @cached_property
    def _by_effect(self) -> Array:
        """The derivatives in the groups' effects: (U, entries). One move of an effect serves for all of its groups."""
        groups = self.fitted.design.groups
        cohort = self.patterns.cohort
        x = self._with_effects_held
        moves = []
        for effect, (codes, count) in enumerate(zip(groups.codes(cohort.memberships, len(cohort)).T, groups.counts)):
            shares = self.patterns.shares(codes % (count + 1), count + 1)  # new groups come last
            moves.append((shares, [self.fitted.with_groups(np.zeros(len(x)), groups.effect_of == effect)]))
        return np.vstack([changes[0, :-1] for changes in self._differences(self.patterns, x, moves)])

    def _within_groups(self) -> Array | float:
        """The variance that comes of those effects, given x."""
        fitted = self.fitted
        if not fitted.groups.is_integrated:
            return 0.0
        given_x = fitted.laplace.covariance_times(fitted.scaling, fitted.theta, self._by_effect)
        return np.sum(self._by_effect * given_x, axis=0)

    def _between_subjects(self, kind: str) -> Array | float:
        """The variance that comes of the subjects' being a sample. The information takes weights as frequencies."""
        if self.patterns.cluster is None:
            return 0.0
        weights = self.results.cohort.weights
        deviations = self._change(self._by_pattern[self.patterns.pattern.T] - self._means) / weights.sum()
        if kind == "information":
            return weights @ deviations**2
        totals = group_totals(self.patterns.cluster, weights[:, None] * deviations)
        cohort = self.results.cohort
        if cohort.clusters is None:
            return (1 / cohort.weight_type.copies(weights)) @ totals**2
        return np.sum(totals**2, axis=0) * len(totals) / (len(totals) - 1)


def _root_mean_square(values: ArrayLike) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=0))
