"""Looking for the highest maximum of a likelihood with latent classes, without any random start.

Classes are opened one at a time. Each class of the best fit so far is cut in two in several ways. Those starts then
race: all take a few steps in a heat, and the best third are followed to their maxima. See "The search" in
`docs/methods.md`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.cure import cured_of_any
from ltrc_pp.design.truncation import Modified
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import fewest_points
from ltrc_pp.maximization.accuracy import Accuracy, first_accuracy
from ltrc_pp.maximization.classes.cuts import cuts
from ltrc_pp.maximization.classes.labels import class_chances, exchangeable, order_by_size, relabelled
from ltrc_pp.maximization.classes.partitions import Partition, Partitions
from ltrc_pp.maximization.classes.plateaus import plateau_shares
from ltrc_pp.maximization.classes.steps import Climb, class_scores, climb, few_steps, shares_at, with_held, with_open
from ltrc_pp.maximization.estimate import Iteration, Log, Options, Position
from ltrc_pp.maximization.refinement import refine_until_accurate
from ltrc_pp.maximization.start import REFIT_FLOOR, StartingValues, first_guess
from ltrc_pp.models.study import Study
from ltrc_pp.models.subsample import case_cohort_sample
from ltrc_pp.parallel import Threads
from ltrc_pp.parallel.threads import one_blas_thread

# Two maxima are one if their log-likelihoods differ by less than this.
SAME_MAXIMUM = 0.05
# A class is taken to be empty if it is expected to have fewer subjects than this.
_FEWEST_MEMBERS = 2.0
# Two classes are alike if the log-ratio of their likelihoods varies by no more than this between the subjects.
_ALIKE = 1e-6
# The least posterior chance whose logarithm is taken.
_LEAST_SHARE = 1e-300

# From so many subjects on, a sample is searched.
_MOST_SUBJECTS = 4000
# It has up to so many of those with each cause's event, and of those with none.
_PER_OUTCOME = 1500
# Finer rows of time are taken if they change the log-likelihood by more than this.
_LARGE_CHANGE = 1.0

# The steps that make a new class the twin of an old one.
_TWIN_STEPS = 10
# The steps of a heat: with the shares held, and then on the likelihood.
_HELD_STEPS = 5
_FREE_STEPS = 8
# The fewest starts that go on from it.
_FEWEST_FINALISTS = 4


class Start(NamedTuple):
    """An x, and the shares of the classes (n, G) to fit from there."""

    x: Array
    shares: Array


class Summit(NamedTuple):
    """A maximum that the search has met."""

    x: Array
    value: float
    starts: int  # that led to it
    has_empty_class: bool


class _RatedRows(NamedTuple):
    """One choice of the rows of time, and the log-likelihood that it gives at some x."""

    accuracy: Accuracy
    objective: Objective
    value: float


class Search:
    """A study, or a sample of a large one, with few points and rows, on which many starts can be afforded."""

    def __init__(self, study: Study, options: Options, log: Log) -> None:
        is_large = np.count_nonzero(study.cohort.weights) >= _MOST_SUBJECTS
        self.study = case_cohort_sample(study, _PER_OUTCOME) if is_large else study
        self.mean_weight = self.study.cohort.weights.mean()
        self.is_exchangeable = exchangeable(study)
        self.team = options.workers or Threads()
        self.log = log
        self.partitions = options.partitions or Partitions()
        self.accuracy = first_accuracy(self.study, replace(options, exact=False))
        self.scaling, self.first_theta = first_guess(self.study, options.threads)
        self.best_theta = self.first_theta  # that of the highest maximum so far
        self.objective = self._objective_of(self.study)
        # The races are run under the modified likelihood, which has a third of the conditional one's rows.
        self.for_races = self.objective
        if len(self.study.before_entry):
            self.for_races = self._objective_of(replace(self.study, truncation=Modified()))

    def _objective_of(self, study: Study) -> Objective:
        layout = study.layout(self.accuracy.resolution)
        weights = study.cohort.weights
        points = unadapted(len(layout.sign), fewest_points(study.structure))
        return Objective(layout, self.scaling, weights / weights.mean(), points)

    def x_of(self, theta: Array) -> Array:
        """The x of some θ, with jumps that suit it."""
        return StartingValues(theta, REFIT_FLOOR).first_point(self.objective)

    def in_order(self, x: Array, order: Array | None = None) -> Array:
        """The θ of a maximum with its classes in some order, by default that of their sizes."""
        if order is None:
            order = order_by_size(self.study, self.scaling.theta(x))
        reordered = relabelled(self.objective, x, order)
        return self.scaling.theta(x if reordered is None else reordered)

    def best_so_far(self, study: Study) -> Position[Objective]:
        """The highest maximum so far, under the likelihood of the whole study."""
        with one_blas_thread(), np.errstate(all="ignore"):
            objective = self._objective_of(study)
            x = StartingValues(self.best_theta, REFIT_FLOOR).first_point(objective)
            objective = adapted(objective, x)
            value, _ = objective(x)
        return Position(objective, x, value)

    def summits(self, theta: Array | None) -> list[Summit]:
        """The maxima that opening the last class leads to, the best first.

        The cured and classes with known members are open from the start, and so are all if a given θ tells them apart.
        Those that an earlier search has opened are taken from it.
        """
        x = self.x_of(self.first_theta if theta is None else theta)
        classes = np.arange(self.study.structure.classes)
        known_classes = self.study.cohort.known_classes
        if theta is not None and self._tells_apart(x):
            is_open = np.ones(len(classes), bool)
        elif known_classes.max() >= 0:
            is_open = np.isin(classes, known_classes)
        else:
            is_open = np.zeros(len(classes), bool)
        # The cured differ from the others at any start. Beside them there must be a class that can have the events.
        is_cured = cured_of_any(self.study.design)
        is_open |= is_cured
        if not (is_open & ~is_cured).any():
            is_open[np.argmin(is_cured)] = True

        if theta is None and is_cured.any():
            summits = self._summits_with_cure(x, is_open)
        else:
            summits = self._as_summits([climb(with_open(self.for_races, is_open), x)], is_open)
        if not is_open.all() and not is_cured.any():
            summits, is_open = self._resumed(summits, is_open)
        shares = shares_at(with_open(self.objective, is_open), summits[0].x)
        for new in np.flatnonzero(~is_open).tolist():
            is_open[new] = True
            objective = with_open(self.for_races, is_open)
            starts = list(self._splits(objective, summits[0].x, shares, new))
            summits = self._as_summits(self._race(objective, starts), is_open)
            shares = shares_at(with_open(self.objective, is_open), summits[0].x)
            self.partitions.note(self.study.truncation.name, Partition(shares[:, is_open], summits[0].value))
        return summits

    def _summits_with_cure(self, x: Array, is_open: Array) -> list[Summit]:
        """The maxima that x and the guesses at who is cured lead to, the highest first even if it has no cured."""
        objective = with_open(self.for_races, is_open)
        climbs = [Climb(x, -np.inf)]
        for shares in plateau_shares(self.study, shares_at(objective, x)):
            climbs.append(climb(with_held(objective, shares), x))
        # Late entry favours the cured, so the races' likelihood may lack a maximum that the study's own has.
        summits = self._as_summits(self._followed(with_open(self.objective, is_open), climbs), is_open)
        return sorted(summits, key=lambda summit: -summit.value)

    def _resumed(self, summits: list[Summit], is_open: Array) -> tuple[list[Summit], Array]:
        """The maximum of an earlier search for fewer classes, and those marked; or these, if it is not reached again.

        A maximum is a fixed point of EM, so the M-step for its shares leads to it.
        """
        earlier = self.partitions.finest_below(self.study.truncation.name, len(is_open))
        if earlier is None:
            return summits, is_open
        count = earlier.shares.shape[1]
        was_open = np.arange(len(is_open)) < count
        shares = np.pad(earlier.shares, ((0, 0), (0, len(is_open) - count)))
        objective = with_open(self.for_races, was_open)
        after_m_step = climb(with_held(objective, shares), summits[0].x).x
        resumed = self._as_summits([climb(objective, after_m_step)], was_open)
        if resumed[0].value > earlier.value - SAME_MAXIMUM:
            return resumed, was_open
        return summits, is_open

    def _tells_apart(self, x: Array) -> bool:
        """Whether all classes differ at x, as those of a start must if its steps are to lead anywhere."""
        shares = np.maximum(shares_at(self.objective, x), _LEAST_SHARE)
        log_likelihoods = np.log(
            shares / class_chances(self.study, self.scaling.theta(x))
        )  # up to a subject's constant
        log_ratios = log_likelihoods[:, :, None] - log_likelihoods[:, None]
        differ = np.ptp(log_ratios, axis=0) > _ALIKE
        return bool((differ | np.eye(len(differ), dtype=bool)).all())

    def _splits(self, objective: Objective, x: Array, shares: Array, new: int) -> Iterator[Start]:
        """Starts in which the new class takes a part of an old one, less those who are known to be in that."""
        may_move = self.study.cohort.known_classes < 0

        def split(old: int, moved: Array) -> Array:
            """The shares once so much of each subject's has gone from the old class to the new one."""
            after = shares.copy()
            after[:, new] = np.where(may_move, moved, 0.0)
            after[:, old] -= after[:, new]
            return after

        for old in np.flatnonzero(shares.any(axis=0)).tolist():
            of_old = shares[:, old]
            as_twins = few_steps(with_held(objective, split(old, of_old / 2)), x, _TWIN_STEPS).x
            scores = class_scores(objective, as_twins)
            labels_matter = not (self.is_exchangeable[old] and self.is_exchangeable[new])
            for is_cut_off in cuts(scores[:, new] - scores[:, old], objective.case * of_old):
                yield Start(as_twins, split(old, np.where(is_cut_off, of_old, 0.0)))
                if labels_matter:
                    yield Start(as_twins, split(old, np.where(is_cut_off, 0.0, of_old)))

    def _race(self, objective: Objective, starts: Sequence[Start]) -> list[Climb]:
        """The distinct maxima that the best starts of a heat lead to, the highest first."""
        after_heat = _highest_first(self.team.gather(_run_heat, objective, self.team.hold(starts)))
        finalists = after_heat[: max(len(after_heat) // 3, _FEWEST_FINALISTS)]
        return self._followed(objective, finalists)

    def _followed(self, objective: Objective, climbs: Sequence[Climb]) -> list[Climb]:
        """The distinct maxima that some climbs lead to, the highest first."""
        maxima: list[Climb] = []
        for reached in _highest_first(self.team.gather(_follow, objective, self.team.hold(climbs))):
            if maxima and maxima[-1].value - reached.value < SAME_MAXIMUM:
                maxima[-1] = maxima[-1]._replace(starts=maxima[-1].starts + reached.starts)
            else:
                maxima.append(reached)
        return maxima

    def _as_summits(self, maxima: Sequence[Climb], is_open: Array) -> list[Summit]:
        """A race's maxima under the study's own likelihood. One with an empty class comes after all others."""
        self._refine_rows(maxima[0].x, is_open)
        climbed_on = self.for_races
        while self.objective is not climbed_on:
            climbed_on = self.objective
            maxima = self._followed(with_open(self.objective, is_open), maxima)
            self._refine_rows(maxima[0].x, is_open)

        objective = with_open(self.objective, is_open)
        summits = []
        for maximum in maxima:
            members = shares_at(objective, maximum.x).sum(axis=0)[is_open]
            has_empty_class = bool(members.min() < _FEWEST_MEMBERS)
            summits.append(Summit(maximum.x, maximum.value, maximum.starts, has_empty_class))
        self.best_theta = self.scaling.theta(summits[0].x)
        self.log.listener(Iteration("search", summits[0].value * self.mean_weight, len(objective.rule)))
        return sorted(summits, key=lambda summit: summit.has_empty_class)

    def _refine_rows(self, x: Array, is_open: Array) -> None:
        """Take finer rows while that changes the log-likelihood much. A small class's baseline can be very steep."""

        def rated(accuracy: Accuracy, objective: Objective) -> _RatedRows:
            value, _ = adapted(with_open(objective, is_open), x)(x)
            return _RatedRows(accuracy, objective, value)

        def finer_rows() -> Iterator[_RatedRows]:
            """All but the finest, which a fit needs in order to check the one before it."""
            objective = self.objective
            for rows in range(self.accuracy.rows + 1, self.accuracy.finest_rows):
                if objective.layout.is_exact:
                    return
                accuracy = replace(self.accuracy, rows=rows)
                objective = objective.with_rows(self.study, accuracy.resolution)
                yield rated(accuracy, objective)

        if self.objective.layout.is_exact:
            return
        chosen, _ = refine_until_accurate(
            rated(self.accuracy, self.objective),
            finer_rows(),
            error_against=lambda current, finer: np.nan_to_num(abs(finer.value - current.value)),
            adopt=lambda current, finer: finer,
            tolerance=_LARGE_CHANGE,
        )
        self.accuracy = chosen.accuracy
        self.objective = chosen.objective


def _highest_first(climbs: Sequence[Climb]) -> list[Climb]:
    return sorted(climbs, key=lambda reached: -reached.value)


def _run_heat(objective: Objective, start: Start) -> Climb:
    with_shares_held = few_steps(with_held(objective, start.shares), start.x, _HELD_STEPS)
    return few_steps(objective, with_shares_held.x, _FREE_STEPS)


def _follow(objective: Objective, earlier: Climb) -> Climb:
    return climb(objective, earlier.x)._replace(starts=earlier.starts)
