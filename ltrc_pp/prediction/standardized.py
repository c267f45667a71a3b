"""Chances, times and counts that are averaged over b and over a population: standardization, or the g-formula."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.data.times import snap
from ltrc_pp.design.design import strata_at
from ltrc_pp.errors import DataError, require_memory
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.jump_probes import JumpProbes
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction import events
from ltrc_pp.prediction.averaging import Settings, TargetOf, average, choose_settings, chunks_of, periods_for, prepared
from ltrc_pp.prediction.foresight import moving_causes, require_known_hazards
from ltrc_pp.prediction.new_groups import lacking
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.scenarios import Patterns
from ltrc_pp.progress import progress_bar

_SAMPLED = 40  # subjects on whom settings are chosen; derivatives take so many for each column that varies
_STEP = 1e-6
_ROUGH = 0.01  # the relative error in the means up to which fewer periods serve for their derivatives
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


def request_for(results: Results, patterns: Patterns, times: Array) -> Request:
    """The predictions that a standardized quantity is the mean of."""
    fitted, cohort = results.fitted, patterns.cohort
    return Request(
        fitted, cohort, cohort.entry, np.tile(times, (len(cohort), 1)), [fitted.x], [], 0.95, 0, results.progressbar
    )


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
        self.results, self.patterns, self.times, self.measure = results, patterns, times, measure
        self.fitted, self.start, self.sides, self.ratio = results.fitted, float(patterns.cohort.entry[0]), sides, ratio
        self.outcomes = list(measure.outcomes(self.fitted.design.formulas.diagram).values())
        self.shares = patterns.shares()
        require_known_hazards(
            request_for(results, patterns, times), measure.causes(self.fitted.design.formulas.diagram)
        )

    @property
    def value(self) -> Array:
        return self._compared(self._means)

    def at(self, xs: Sequence[Array]) -> Array:
        """Each draw also gives the subjects new weights, if they are a sample of the population."""
        means, population = (
            np.array(self._sums(self.patterns, self._settings[0], [(x, self.shares) for x in xs])),
            self.patterns.population,
        )
        if population.cluster is not None:
            rng = np.random.default_rng(0)
            for own in means:
                weights = self.results.cohort.reweighted(rng)
                shares = (np.bincount(row, weights / weights.sum(), len(self._each)) for row in self.patterns.pattern)
                own += np.array(list(shares)) @ self._each - self._means
        greatest = np.tile(self.measure.greatest(self.times - self.start), len(self.outcomes))
        return np.array([self._compared(np.clip(own, 0, greatest)) for own in means])

    def variances(self, results: Results, kind: str) -> Variances:
        of_the_fit = results.uncertainty(kind).variances(self._gradients())
        return of_the_fit._replace(values=of_the_fit.values + self._between_subjects(kind) + self._within_groups())

    @cached_property
    def _settings(self) -> tuple[Settings, int]:
        pilot, count = self.patterns.thinned(_SAMPLED), len(self.patterns.cohort)
        request = request_for(self.results, pilot, self.times)
        with one_blas_thread():
            shares, unknown = pilot.shares().toarray(), lacking(self.fitted, self.patterns.cohort)
            return choose_settings(
                request, self.measure.target_of, periods_for(request), count, lambda: None, unknown, shares
            )

    @cached_property
    def _each(self) -> Array:
        """Each pattern's own values at the estimates: (patterns, outcomes × T)."""
        count, width = len(self.patterns.cohort), len(self.outcomes) * len(self.times)
        require_memory(32.0 * count * width, f"{len(self.times):,} times for {count:,} subjects", "Ask for fewer.")
        return np.vstack([values for _, _, values in self._evaluate(self.patterns, self._settings[0], [self.fitted.x])])

    @cached_property
    def _means(self) -> Array:
        """(scenarios, outcomes × T)"""
        return self.shares @ self._each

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

    def _evaluate(
        self, patterns: Patterns, settings: Settings, xs: Sequence[Array]
    ) -> Iterator[tuple[Array, int, Array]]:
        """Yield a chunk of patterns, the place of an x, and their values there."""
        request = request_for(self.results, patterns, self.times)
        chunks = chunks_of(len(patterns.cohort), len(self.times) + self._settings[1])
        with (
            one_blas_thread(),
            progress_bar("Standardizing", len(chunks) * len(xs), request.progressbar) as advance,
        ):
            for chunk in chunks:
                objective, target = prepared(request.select(chunk), self.measure.target_of, settings)
                for index, x in enumerate(xs):
                    yield (
                        chunk,
                        index,
                        average(objective, target, [x], settings.new_groups)[:, self.outcomes].reshape(len(chunk), -1),
                    )
                    advance()

    def _sums(
        self, patterns: Patterns, settings: Settings, wanted: Sequence[tuple[Array, sparse.csc_array]]
    ) -> list[Array]:
        """For each x and matrix, the matrix times the patterns' values at that x."""
        sums = [np.zeros((shares.shape[0], len(self.outcomes) * len(self.times))) for _, shares in wanted]
        for chunk, index, values in self._evaluate(patterns, settings, [x for x, _ in wanted]):
            sums[index] += wanted[index][1][:, chunk[0] : chunk[-1] + 1] @ values
        return sums

    def _gradients(self) -> Iterator[Array]:
        """Each entry's derivatives in x, by finite differences. They are means, which a sample gives well enough."""
        fitted, x, sample = self.fitted, self.fitted.x, self.patterns.thinned(_SAMPLED * self._varying)
        cohort = sample.cohort
        probes, size = self._probes(), fitted.scaling.size
        groups = [(sample.shares(), [np.eye(1, len(x), index)[0] for index in range(size)])]
        for each in probes:
            cause = fitted.design.causes[each.cause]
            stratum = strata_at(fitted.design, cause, cohort, np.arange(len(cohort)), cohort.entry)
            groups.append((sample.shares(stratum, len(cause.strata)), list(each.directions())))
        by_parameter, *by_probe = self._differences(sample, x, groups)
        elapsed = np.resize(self.times - self.start, by_parameter.shape[2])
        for entry, time in enumerate(np.resize(snap(self.times, fitted.event_times), len(elapsed))):
            gradient = np.pad(by_parameter[:, 0, entry], (0, len(x) - size))
            for each, measured in zip(probes, by_probe):
                resets = fitted.design.formulas.causes[each.cause].outcome.resets
                gradient[each.places] = each.spread(measured[:, :, entry], elapsed[entry] if resets else time)
            yield gradient

    @property
    def _varying(self) -> int:
        """About how many coefficients and strata belong to the covariates that differ between the subjects."""
        design, names = self.fitted.design, set(self.patterns.population.covariates)
        matrices = [*(cause.covariates for cause in design.causes), *(marker.fixed for marker in design.markers)]
        count = sum(len(cause.strata) - 1 for cause in design.causes) + 2 * len(design.groups.effects)
        for matrix in matrices:
            varying = {factor.text for factor in matrix.factors if names & set(factor.names)}
            count += sum(bool(varying & set(texts)) for texts in matrix.column_factors)
        return max(count, 1)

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
        fineness = (settings := self._settings[0]).fineness
        rough = settings._replace(
            fineness=fineness._replace(periods=min(fineness.periods, max(fineness.periods // 8, 8)))
        )
        if rough.fineness != fineness:
            coarse, fine = (self._sums(sample, each, wanted[:1])[0] for each in (rough, settings))
            settings = rough if np.abs(coarse - fine).max() <= _ROUGH * np.abs(fine).max() else settings
        sums = self._sums(sample, settings, wanted)
        ends, changes = np.cumsum([1 + len(moves) for _, moves in groups]), []
        for own in (np.array(sums[first:last]) for first, last in pairwise([0, *ends])):
            by_part = own.reshape(len(own), scenarios, -1, own.shape[2]).swapaxes(1, 2)
            changes.append(self._change(by_part - by_part[0])[1:] / _STEP)
        return changes

    def _within_groups(self) -> Array | float:
        """The variance that comes of the groups' effects, given x. One move of each serves for all of its groups."""
        fitted, groups, cohort = self.fitted, self.fitted.design.groups, self.patterns.cohort
        if not fitted.groups.is_integrated:
            return 0.0
        x, moves = fitted.with_groups(fitted.x, fitted.group_effects(fitted.x)), []
        for effect, (codes, count) in enumerate(zip(groups.codes(cohort.memberships, len(cohort)).T, groups.counts)):
            shares = self.patterns.shares(codes % (count + 1), count + 1)  # new groups come last
            moves.append((shares, [fitted.with_groups(np.zeros(len(x)), groups.effect_of == effect)]))
        gradients = np.vstack([own[0, :-1] for own in self._differences(self.patterns, x, moves)])
        return np.sum(gradients * fitted.laplace.covariance_times(fitted.scaling, fitted.theta, gradients), axis=0)

    def _between_subjects(self, kind: str) -> Array | float:
        """The variance that comes of the subjects' being a sample. The information takes weights as frequencies."""
        population = self.patterns.population
        if population.cluster is None:
            return 0.0
        weights = population.weights
        deviations = self._change(self._each[self.patterns.pattern.T] - self._means) / weights.sum()
        if kind == "information":
            return weights @ deviations**2
        totals = group_totals(population.cluster, weights[:, None] * deviations)
        cohort = self.results.cohort
        if cohort.clusters is None:
            return (1 / cohort.weight_type.copies(weights)) @ totals**2
        return np.sum(totals**2, axis=0) * len(totals) / (len(totals) - 1)
