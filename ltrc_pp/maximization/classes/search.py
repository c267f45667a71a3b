"""Looking for the highest maximum of a likelihood with latent classes, without any random start.

Classes are opened one at a time. Each class of the best fit so far is cut in two in several ways, all of those starts
take a few steps, and the best third are followed to their maxima. `docs/methods.md` describes the cuts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.subsample import subsample
from ltrc_pp.design.truncation import Modified
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import fewest_points
from ltrc_pp.maximization.accuracy import first_accuracy
from ltrc_pp.maximization.classes.labels import class_chances, exchangeable, order_by_size, relabelled
from ltrc_pp.maximization.classes.steps import Climb, class_scores, climb, few_steps, shares_at, with_held, with_open
from ltrc_pp.maximization.estimate import Iteration, Log, Options
from ltrc_pp.maximization.start import first_guess, with_jumps
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Threads

_FEWEST = 2.0  # the expected number of subjects, below which a class is taken to be empty
SAME = 0.05  # the difference in the log-likelihood within which two maxima are one
_MOST, _EACH = 4000, 1500  # subjects, beyond which a sample is searched; and those in it for each outcome
_DIRECTIONS, _TAIL = 6, 0.15  # along which a class is cut; and the share that a cut in the tail takes
_HELD, _HEAT, _FINALISTS = 5, 8, 4  # steps with the shares held, then free ones; and the fewest starts that go on
_COARSE = 1.0  # the change in the log-likelihood for which finer rows of time are taken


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


class Search:
    """A study, or a sample of a large one, with few points and rows, on which many starts can be afforded."""

    def __init__(self, study: Study, options: Options, log: Log) -> None:
        self.study, self.team, self.log = subsample(study, _MOST, _EACH), options.workers or Threads(), log
        self.accuracy = first_accuracy(self.study, replace(options, exact=False))
        self.scaling, self.first = first_guess(self.study, options.threads)
        self.objective, weights = self._likelihood(self.study), self.study.cohort.weights
        # The races are run under the modified likelihood, which has a third of the conditional one's rows.
        is_modified = not len(self.study.before_entry)
        self.quick = self.objective if is_modified else self._likelihood(replace(self.study, truncation=Modified()))
        self.is_free, self.scale = exchangeable(study), weights.mean()
        self.best = self.first  # the θ of the highest maximum so far

    def best_so_far(self, study: Study) -> tuple[Objective, Array, float]:
        """The likelihood of the whole study, that maximum's x, and its value."""
        objective = self._likelihood(study)
        x = with_jumps(objective, self.scaling.scaled(self.best, 1e-4))
        objective = adapted(objective, x)
        return objective, x, objective(x)[0]

    def _likelihood(self, study: Study) -> Objective:
        layout, weights = study.layout(self.accuracy.resolution), study.cohort.weights
        points = unadapted(len(layout.sign), fewest_points(study.structure))
        return Objective(layout, self.scaling, weights / weights.mean(), points)

    def x_of(self, theta: Array) -> Array:
        """The x of some θ, with jumps that suit it."""
        return with_jumps(self.objective, self.scaling.scaled(theta, 1e-4))

    def _tells_apart(self, x: Array) -> bool:
        """Whether all classes differ at x, as those of a start must if its steps are to lead anywhere."""
        shares = shares_at(self.objective, x)
        logs = np.log(np.maximum(shares, 1e-300) / class_chances(self.study, self.scaling.theta(x)))
        return bool((np.ptp(logs[:, :, None] - logs[:, None], axis=0) + np.eye(logs.shape[1]) > 1e-6).all())

    def summits(self, theta: Array | None) -> list[Summit]:
        """The maxima that opening the last class leads to, the best first.

        Those with known members are open from the start, and so are all if a given θ tells them apart.
        """
        x, classes = self.x_of(self.first if theta is None else theta), np.arange(len(self.is_free))
        is_open = np.isin(classes, known) if (known := self.study.cohort.known_classes).max() >= 0 else classes == 0
        is_open |= theta is not None and self._tells_apart(x)
        found = self._settled(is_open, [climb(with_open(self.quick, is_open), x)])
        for new in np.flatnonzero(~is_open).tolist():
            shares = shares_at(with_open(self.objective, is_open), x := found[0].x)
            is_open[new] = True
            objective = with_open(self.quick, is_open)
            starts = self.team.hold(list(self._splits(objective, x, shares, new)))
            heat = sorted(self.team.gather(_heat, objective, starts), key=lambda each: -each.value)
            found = self._settled(is_open, self._followed(objective, heat[: max(len(heat) // 3, _FINALISTS)]))
        return found

    def in_order(self, x: Array, order: Array | None = None) -> Array:
        """The θ of a maximum with its classes in some order, by default that of their sizes."""
        order = order_by_size(self.study, self.scaling.theta(x)) if order is None else order
        found = relabelled(self.objective, x, order)
        return self.scaling.theta(x if found is None else found)

    def _splits(self, objective: Objective, x: Array, shares: Array, new: int) -> Iterator[Start]:
        """Starts in which the new class takes a part of an old one, less those who are known to be in that."""
        is_latent = self.study.cohort.known_classes < 0

        def split(old: int, moving: Array | float) -> Array:
            result = shares.copy()
            result[:, new] = shares[:, old] * moving * is_latent
            result[:, old] -= result[:, new]
            return result

        for old in np.flatnonzero(shares.any(axis=0)).tolist():
            twins = few_steps(with_held(objective, split(old, 0.5)), x, 2 * _HELD).x
            scores, weights = class_scores(objective, twins), objective.case * shares[:, old]
            for moving in _cuts(scores[:, new] - scores[:, old], weights):
                yield Start(twins, split(old, moving))
                if not (self.is_free[old] and self.is_free[new]):
                    yield Start(twins, split(old, ~moving))

    def _followed(self, objective: Objective, climbs: Sequence[Climb]) -> list[Climb]:
        """The distinct maxima that some climbs lead to, the highest first."""
        found: list[Climb] = []
        for each in sorted(self.team.gather(_final, objective, self.team.hold(climbs)), key=lambda own: -own.value):
            if found and found[-1].value - each.value < SAME:
                found[-1] = found[-1]._replace(starts=found[-1].starts + each.starts)
            else:
                found.append(each)
        return found

    def _settled(self, is_open: Array, climbs: Sequence[Climb]) -> list[Summit]:
        """A race's maxima under the study's own likelihood. One with an empty class comes after all others."""
        self._refines_rows(is_open, climbs[0].x)
        is_stale = self.objective is not self.quick
        while is_stale:
            climbs = self._followed(with_open(self.objective, is_open), climbs)
            is_stale = self._refines_rows(is_open, climbs[0].x)
        objective, found = with_open(self.objective, is_open), []
        for each in climbs:
            sizes = shares_at(objective, each.x).sum(axis=0)[is_open]
            found.append(Summit(*each, bool(sizes.min() < _FEWEST)))
        self.best = self.scaling.theta(found[0].x)
        self.log.listener(Iteration("search", found[0].value * self.scale, len(objective.rule)))
        return sorted(found, key=lambda each: each.has_empty_class)

    def _refines_rows(self, is_open: Array, x: Array) -> bool:
        """Take finer rows while that changes much, and say if it did. A small class's baseline can be very steep."""
        value, first = adapted(with_open(self.objective, is_open), x)(x)[0], self.objective
        while not self.objective.layout.is_exact and self.accuracy.rows + 2 < len(self.accuracy.resolutions):
            accuracy = replace(self.accuracy, rows=self.accuracy.rows + 1)
            finer = self.objective.with_rows(self.study, accuracy.resolution)
            before, value = value, adapted(with_open(finer, is_open), x)(x)[0]
            if not abs(value - before) > _COARSE:
                break
            self.accuracy, self.objective = accuracy, finer
        return self.objective is not first


def _heat(objective: Objective, start: Start) -> Climb:
    return few_steps(objective, few_steps(with_held(objective, start.shares), start.x, _HELD).x, _HEAT)


def _final(objective: Objective, earlier: Climb) -> Climb:
    return climb(objective, earlier.x)._replace(starts=earlier.starts)


def _cuts(scores: Array, weights: Array) -> Iterator[Array]:
    """Ways to mark a part of a class, from its members' scores (n, p) for differing from the rest of it.

    The directions are those of the least and the greatest kurtosis, along which a mixture's groups lie apart (Tyler,
    Critchley, Dümbgen and Oja, 2009). Each is cut at the median, and in its longer tail.
    """
    weights = weights / weights.sum()
    centred = scores - weights @ scores
    spectrum, vectors = np.linalg.eigh(centred.T * weights @ centred)
    if not (kept := spectrum > max(1e-4 * spectrum[-1], 1e-20)).any():  # no parameter tells the two apart
        yield np.arange(len(scores)) % 2 == 0
        return
    white = centred @ (vectors[:, kept] / np.sqrt(spectrum[kept]))
    axes = np.linalg.eigh(white.T * (weights * np.sum(white**2, axis=1)) @ white)[1]
    for along in np.delete(white @ axes, np.s_[_DIRECTIONS // 2 : -_DIRECTIONS // 2], axis=1).T:
        along = along * (np.sign(weights @ along**3) or 1.0)
        for share in (0.5, _TAIL):
            yield along > np.quantile(along, 1 - share, weights=weights, method="inverted_cdf")
