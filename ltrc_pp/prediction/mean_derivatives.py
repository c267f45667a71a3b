"""The derivatives of standardized means in x, for the delta method; see "Draws and predictions" in methods.md.

They are forward differences. All moves of x are evaluated in one pass, so that each chunk of patterns is laid out once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import snap
from ltrc_pp.design.design import strata_at
from ltrc_pp.inference.groups import Following
from ltrc_pp.inference.jump_probes import JumpProbes
from ltrc_pp.prediction.means import Means
from ltrc_pp.prediction.patterns import Patterns
from ltrc_pp.prediction.refinement import first_accurate

# The step of a forward difference, in the units of x.
_STEP = 1e-6
# Up to so many distinct subjects, derivatives are means over all. Past that they are means over a sample.
_ALL_UP_TO = 120
# The size of the first sample, which is doubled until it is accurate.
_FIRST_SAMPLE = 80
# The random moves of x along which a sample is judged.
_RANDOM_MOVES = 4
# The error that a sample may have along those, as a share of each entry's own spread along them.
_SAMPLING_ERROR = 0.02
# An entry whose spread is below this share of the largest is not judged.
_NEGLIGIBLE_SPREAD = 1e-6
# The derivatives are found with so many times fewer periods, if that hardly changes any mean,
_PERIOD_SAVING = 8
# but with no fewer than this.
_FEWEST_PERIODS = 8
# The relative change in a mean that is allowed for that,
_ROUGH_RELATIVE_ERROR = 0.01
# and the absolute one.
_ROUGH_ABSOLUTE_ERROR = 1e-9


@dataclass(frozen=True)
class ScenarioContrast:
    """How the scenarios' means become the entries that are reported.

    With one side they are the means. With two, they are the first half of the scenarios less the second half.
    """

    sides: int
    is_ratio: bool  # then logarithms are compared

    def of(self, means: Array) -> Array:
        """The entries, from the means (scenarios, outcomes × T)."""
        with np.errstate(all="ignore"):
            if self.is_ratio:
                means = np.log(means)
            return self._first_less_second(means).ravel()

    def change(self, means: Array, moves: Array) -> Array:
        """The changes in the entries (…, ·) for small changes (…, scenarios, outcomes × T) of the means."""
        if self.is_ratio:
            with np.errstate(all="ignore"):
                moves = np.nan_to_num(moves / means, posinf=0, neginf=0)
        return self._first_less_second(moves).reshape(*moves.shape[:-2], -1)

    def _first_less_second(self, by_scenario: Array) -> Array:
        first, *others = np.split(by_scenario, self.sides, axis=-2)
        return first - sum(others)


class _MovesOfX(NamedTuple):
    """Some directions of x, with the weights of the patterns in the sums that are differentiated along them."""

    shares: sparse.csc_array  # (scenarios × parts, patterns)
    directions: Sequence[Array]


class _MeasuredSlopes(NamedTuple):
    """The derivatives from which each entry's gradient is put together."""

    by_parameter: Array  # (parameters, entries)
    by_probe: list[tuple[JumpProbes, Array]]  # (directions, strata, entries) for each step baseline
    following: Following | None  # how any groups' effects follow x


class MeanDerivatives:
    """The derivatives of the entries of a standardized quantity, at the estimates. Each is measured once."""

    def __init__(
        self, patterns: Patterns, contrast: ScenarioContrast, means: Array, *, coarsest: Means, fine: Means
    ) -> None:
        self.patterns = patterns
        self.contrast = contrast
        self.means = means
        self.coarsest = coarsest
        self.fine = fine
        self.results = fine.results
        self.fitted = fine.results.fitted
        self.times = fine.times
        self.start = float(patterns.cohort.entry[0])

    def gradients(self) -> Iterator[Array]:
        """Each entry's derivatives in x, one entry at a time."""
        return self._gradients_from(self._slopes)

    @cached_property
    def by_group_effect(self) -> Array:
        """The derivatives in the groups' effects: (U, entries). One move of an effect serves for all of its groups."""
        groups = self.fitted.design.groups
        cohort = self.patterns.cohort
        x = self._x_with_effects_held()
        codes_by_effect = groups.codes(cohort.memberships, len(cohort)).T
        moves = []
        for effect, (codes, group_count) in enumerate(zip(codes_by_effect, groups.counts)):
            group = codes % (group_count + 1)  # new groups come last
            direction = self.fitted.with_groups(np.zeros(len(x)), groups.effect_of == effect)
            moves.append(_MovesOfX(self.patterns.shares(group, group_count + 1), [direction]))
        return np.vstack([by_group[0, :-1] for by_group in self._differences(self.patterns, x, moves)])

    @cached_property
    def _slopes(self) -> _MeasuredSlopes:
        fitted = self.fitted
        sample = self._sample()
        cohort = sample.cohort
        all_probes = self._probes()
        x = self._x_with_effects_held()
        moves = [_MovesOfX(sample.shares(), list(np.eye(fitted.scaling.size, len(x))))]
        for probes in all_probes:
            cause = fitted.design.causes[probes.cause]
            stratum = strata_at(fitted.design, cause, cohort, np.arange(len(cohort)), cohort.entry)
            directions = [np.pad(direction, (0, len(x) - len(direction))) for direction in probes.directions()]
            moves.append(_MovesOfX(sample.shares(stratum, len(cause.strata)), directions))
        by_parameter, *by_probe = self._differences(sample, x, moves)
        return _MeasuredSlopes(
            by_parameter=by_parameter[:, 0],
            by_probe=list(zip(all_probes, by_probe)),
            following=Following(fitted) if fitted.groups.is_integrated else None,
        )

    def _gradients_from(self, slopes: _MeasuredSlopes) -> Iterator[Array]:
        fitted = self.fitted
        entry_count = slopes.by_parameter.shape[1]
        times = np.resize(snap(self.times, fitted.event_times), entry_count)
        elapsed = np.resize(self.times - self.start, entry_count)
        for entry in range(entry_count):
            gradient = np.pad(slopes.by_parameter[:, entry], (0, len(fitted.x) - fitted.scaling.size))
            for probes, measured in slopes.by_probe:
                resets = fitted.design.formulas.causes[probes.cause].outcome.resets
                until = elapsed[entry] if resets else times[entry]
                gradient[probes.places] = probes.spread(measured[:, :, entry], until)
            if slopes.following:
                gradient = gradient + slopes.following.gradient(self.by_group_effect[:, entry])
            yield gradient

    def _change(self, moves: Array) -> Array:
        return self.contrast.change(self.means, moves)

    def _sample(self) -> Patterns:
        """Subjects whose mean has the derivatives of everyone's. Those who matter most are likeliest to be in it."""
        patterns = self.patterns
        if patterns.distinct_subjects <= _ALL_UP_TO:
            return patterns
        slopes = self._slopes_along_random_moves()
        exact = self._change(np.array([patterns.shares() @ along_move for along_move in slopes]))
        spread = _root_mean_square(exact)
        has_spread = spread > _NEGLIGIBLE_SPREAD * spread.max()
        by_subject = _root_mean_square([self._change(along_move[patterns.pattern.T]) for along_move in slopes])
        influence = np.max(by_subject[:, has_spread] / spread[has_spread], axis=1, initial=0)

        def is_accurate(count: int) -> bool:
            sample, kept = patterns.sample(count, influence)
            sampled = self._change(np.array([sample.shares() @ along_move[kept] for along_move in slopes]))
            is_close = _root_mean_square(sampled - exact) <= _SAMPLING_ERROR * spread
            return bool(is_close[has_spread].all())

        counts = _doublings(_FIRST_SAMPLE, until=patterns.distinct_subjects)
        sample, _ = patterns.sample(first_accurate(counts, is_accurate), influence)
        return sample

    def _slopes_along_random_moves(self) -> Array:
        """Rough derivatives along some draws from the sampling distribution of x: (moves, patterns, outcomes × T)."""
        information = self.results.information
        size = self.fitted.scaling.size
        x = self.fitted.x
        rng = np.random.default_rng(0)
        moves = [information.with_jumps(information.root @ rng.standard_normal(size)) for _ in range(_RANDOM_MOVES)]
        moves = [move + np.pad(information.jump_noise(rng), (size, 0)) for move in moves]
        moved = [x + _STEP * move for move in moves]
        values = self.coarsest.by_pattern(self.patterns, [x, *moved])
        return (values[1:] - values[0]) / _STEP

    def _probes(self) -> list[JumpProbes]:
        """For each step baseline, the jumps ahead, and any before the start that tell who survives to it."""
        fitted = self.fitted
        last = float(snap(self.times.max(), fitted.event_times))
        conditions_on_survival = len(fitted.truncation.before_entry(self.patterns.cohort)) > 0
        all_probes = []
        for cause in fitted.jumps.causes:
            if fitted.design.formulas.causes[cause].outcome.resets:
                limits = [0.0, last - self.start]
            elif conditions_on_survival:
                limits = [-np.inf, self.start, last]
            else:
                limits = [self.start, last]
            probes = JumpProbes(fitted, cause, limits)
            if probes.count:
                all_probes.append(probes)
        return all_probes

    def _differences(self, sample: Patterns, x: Array, all_moves: Sequence[_MovesOfX]) -> list[Array]:
        """For each matrix of shares and its directions, the entries' derivatives: (directions, parts, entries)."""
        xs = []
        shares = []
        for moves in all_moves:
            xs += [x, *(x + _STEP * direction for direction in moves.directions)]
            shares += [moves.shares] * (1 + len(moves.directions))
        sums = self._fine_enough_for(sample).sums(sample, xs, shares)

        scenario_count = len(self.means)
        derivatives = []
        first = 0
        for moves in all_moves:
            count = 1 + len(moves.directions)
            by_scenario = np.reshape(sums[first : first + count], (count, scenario_count, -1, self.fine.entries))
            by_part = by_scenario.swapaxes(1, 2)
            derivatives.append(self._change(by_part - by_part[0])[1:] / _STEP)
            first += count
        return derivatives

    def _fine_enough_for(self, sample: Patterns) -> Means:
        """The way to compute the means that are differenced: with fewer periods, if that hardly changes any."""
        periods = self.fine.settings.fineness.periods
        if periods <= _FEWEST_PERIODS:
            return self.fine
        fewer = self.fine.with_periods(max(periods // _PERIOD_SAVING, _FEWEST_PERIODS))
        (with_fewer,) = fewer.sums(sample, [self.fitted.x], [sample.shares()])
        (with_all,) = self.fine.sums(sample, [self.fitted.x], [sample.shares()])
        if np.allclose(with_fewer, with_all, rtol=_ROUGH_RELATIVE_ERROR, atol=_ROUGH_ABSOLUTE_ERROR):
            return fewer
        return self.fine

    def _x_with_effects_held(self) -> Array:
        """The estimates, followed by any groups' effects, which then stay where they are as the rest moves."""
        return self.fitted.with_groups(self.fitted.x, self.fitted.group_effects(self.fitted.x))


def _doublings(first: int, until: int) -> list[int]:
    """A number, its double, and so on up to the first that reaches another."""
    counts = [first]
    while counts[-1] < until:
        counts.append(2 * counts[-1])
    return counts


def _root_mean_square(values: ArrayLike) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=0))
