"""Refitting with other case weights, which is how subjects are resampled or held out without copying any data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import FEW, exact_curvature
from ltrc_pp.ascent.newton import Curvature, evaluate
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.rows import EXACT_LADDER, LADDER
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule, ladder
from ltrc_pp.maximization.accuracy import compare
from ltrc_pp.maximization.classes.labels import exchangeable, is_unchanged, order_like, relabelled
from ltrc_pp.maximization.converge import Ascent, finish, undetermined
from ltrc_pp.maximization.estimate import Log, Maximum
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.tasks import is_parallel
from ltrc_pp.parallel.threads import one_blas_thread

_ACCURACY = 0.1  # standard errors; a refit that finer sums would move further is done again with them


class Refit(NamedTuple):
    """A refit's x, with −∞ for the jumps that it has no event at, or why there is none."""

    x: Array | None
    trouble: str = ""
    runaways: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Refitter:
    """All that a worker needs to refit: the objective, finer ones to check each result with, and the estimate."""

    objective: Objective
    finer: Layout
    finer_rules: tuple[Rule, ...]
    x: Array
    curvature: Curvature | None  # the whole fit's, if measuring each refit's own would be costly
    shares: Array  # (n, G) the whole fit's posterior chances of the latent classes
    exchangeable: Array  # (G,) those whose labels a refit may have swapped

    @property
    def closeness(self) -> float:
        """How near its maximum a refit must get, in standard errors."""
        return 0.002 if self.curvature is None else 0.02

    def with_case(self, case: Array) -> Refit:
        """Maximize under new case weights, starting from the estimate."""
        return self._refit(replace(self.objective, case=case))

    def with_copies(self, counts: Array) -> Refit:
        """The same with each subject counted so many times as often, and their groups with them."""
        return self._refit(self.objective.copied(counts))

    def _refit(self, objective: Objective) -> Refit:
        scaling = objective.scaling
        objective = replace(objective, groups=Groups(self.objective.theta(self.x)[scaling.structure.size :]))
        seen = objective.deaths > 0
        more = np.log(np.divide(objective.deaths, self.objective.deaths, out=np.ones(len(seen)), where=seen))
        start = np.append(scaling.scaled(scaling.theta(self.x), floor=1e-4), self.x[scaling.size :] + more)
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                lost = undetermined(ascent := self._in_order(self._maximize(objective, start)))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return Refit(None, f"the arithmetic failed ({error})")
        state, trouble = ascent.state, ascent.trouble
        if trouble or lost:
            return Refit(None, trouble, lost)
        log_jumps, effects = (
            np.where(seen, state.x[scaling.size :], -np.inf),
            ascent.objective.theta(state.x)[scaling.structure.size :],
        )
        return Refit(np.concatenate([state.x[: scaling.size], log_jumps, effects]))

    def _in_order(self, ascent: Ascent) -> Ascent:
        """The same maximum with each latent class under the label that its members have in the whole fit."""
        objective, x = ascent.objective, ascent.state.x
        if ascent.trouble or self.exchangeable.sum() < 2:
            return ascent
        if is_unchanged(order := order_like(self.shares, objective.by_class(x)[0], objective.case, self.exchangeable)):
            return ascent
        assert isinstance(objective, Objective)
        if (start := relabelled(objective, x, order)) is None:
            return ascent._replace(trouble="its latent classes could not be matched to the fit's")
        return self._maximize(objective, start)

    def _maximize(self, objective: Objective, start: Array) -> Ascent:
        ascent = finish(objective, start, Log(300), self.curvature, tolerance=self.closeness)
        for place, rule in enumerate(self.finer_rules):
            finer = replace(ascent.objective, layout=self.finer).with_rule(rule)
            if not ascent.trouble and compare(finer, ascent, _ACCURACY)[0] <= _ACCURACY:
                return ascent
            if place and ascent.trouble:
                return ascent
            if place + 1 < len(self.finer_rules) or ascent.trouble:
                ascent = finish(finer, start, Log(300), tolerance=self.closeness)
        return ascent._replace(trouble=ascent.trouble or "its integrals are not accurate with the most points tried")


def make_refitter(study: Study, maximum: Maximum, n_jobs: int | None) -> Refitter:
    """Prepare to refit. Workers that run side by side keep to one thread each."""
    objective, resolution = maximum.quadrature, maximum.resolution
    objective = replace(objective, threads=1 if is_parallel(n_jobs) else objective.threads)
    finer_rules = tuple(rule for rule in ladder(objective.scaling.structure) if len(rule) > len(objective.points))
    resolutions = study.resolutions(0, exact=True) if resolution in EXACT_LADDER else LADDER
    finer = next((each for each in resolutions if each.parts > resolution.parts), resolution)
    with one_blas_thread():
        shared = exact_curvature(objective, evaluate(objective, maximum.x)) if objective.scaling.size > FEW else None
        shares = objective.by_class(maximum.x)[0] if study.structure.classes > 1 else np.empty((0, 1))
    finer_rules = finer_rules or (objective.points.rule,) * 2
    return Refitter(objective, study.layout(finer), finer_rules, maximum.x, shared, shares, exchangeable(study))


@dataclass(frozen=True, eq=False)
class Resampler:
    """Fits any bootstrap resample, by its number."""

    refitter: Refitter
    seed: int
    people: int | None  # how many the weights stand for, if they are frequencies
    cluster: Array  # (n,) the unit that each subject is drawn with

    def counts(self, index: int) -> Array:
        """What one resample multiplies the case weights by, which depends on the seed and its number alone."""
        rng, case = np.random.default_rng([self.seed, index]), self.refitter.objective.case
        if self.people is not None:
            return rng.multinomial(self.people, case / case.sum()) * len(case) / self.people / np.maximum(case, 1e-300)
        count = self.cluster.max() + 1
        return np.bincount(rng.integers(count, size=count), minlength=count)[self.cluster]


def resample(resampler: Resampler, index: int) -> Refit:
    """Fit one bootstrap resample."""
    return resampler.refitter.with_copies(resampler.counts(index))


def simultaneous_band(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """A band that holds a share `level` of rising curves (draws × times) at all times at once.

    It is the sup-t band on the log scale. Before the time from which every curve is positive, it runs from zero up to
    its first proper upper limit.
    """
    proper = (draws > 0).all(axis=0) & (estimate > 0)
    errors = np.log(draws[:, proper] / estimate[proper])
    spread = np.maximum(errors.std(axis=0, ddof=1), 1e-300)
    width = np.quantile(np.abs(errors / spread).max(axis=1, initial=0), level) * spread
    lower, upper = np.zeros(len(estimate)), np.full(len(estimate), np.inf)
    lower[proper], upper[proper] = estimate[proper] * np.exp(-width), estimate[proper] * np.exp(width)
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
