"""Refitting with other case weights, which is how subjects are resampled or held out without copying any data."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.ascent.curvature import exact_curvature, has_many_parameters
from ltrc_pp.ascent.newton import Curvature, evaluate
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.rows import EXACT_LADDER, Resolution, ladder_of
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule, ladder
from ltrc_pp.maximization.accuracy import compare
from ltrc_pp.maximization.classes.labels import exchangeable, is_unchanged, order_like, relabelled
from ltrc_pp.maximization.converge import Ascent, FinishSettings, finish
from ltrc_pp.maximization.estimate import Log, Maximum
from ltrc_pp.maximization.refinement import refine_until_accurate
from ltrc_pp.maximization.runaways import not_at_zero, undetermined
from ltrc_pp.maximization.start import REFIT_FLOOR, StartingValues
from ltrc_pp.maximization.troubles import FailedArithmetic, InaccurateRefit, Trouble, UnmatchedClasses
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.tasks import is_parallel
from ltrc_pp.parallel.threads import one_blas_thread

# A refit that finer sums would move by more standard errors than this is done again with them.
_ACCURACY = 0.1
# How near its maximum a refit must get, in standard errors: with its own curvature, and with the whole fit's.
_CLOSENESS = 0.002
_CLOSENESS_IF_SHARED = 0.02
# The iterations that one ascent of a refit may take.
_MOST_ITERATIONS = 300


class Refit(NamedTuple):
    """A refit's x, with −∞ for the jumps that it has no event at, or why there is none."""

    x: Array | None
    trouble: Trouble | None = None
    runaways: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Refitter:
    """All that a worker needs to refit: the objective, finer sums to check each result with, and the estimate."""

    objective: Objective
    finer_layout: Layout
    finer_rules: tuple[Rule, ...]
    x: Array
    curvature: Curvature | None  # the whole fit's, if measuring each refit's would be costly
    shares: Array  # (n, G) the whole fit's posterior chances of the latent classes
    exchangeable: Array  # (G,) the classes whose labels a refit may have swapped

    def with_case(self, case: Array) -> Refit:
        """Maximize under new case weights, starting from the estimate."""
        return self._refit(replace(self.objective, case=case))

    def with_copies(self, counts: Array) -> Refit:
        """The same with each subject counted so many times as often, and their groups with them."""
        return self._refit(self.objective.copied(counts))

    def _refit(self, objective: Objective) -> Refit:
        size = objective.scaling.size
        first_group_effect = objective.scaling.structure.size
        objective = replace(objective, groups=Groups(self.objective.theta(self.x)[first_group_effect:]))
        start = self._first_point(objective)
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                ascent = self._in_order(self._maximize(objective, start))
                runaways = not_at_zero(ascent, undetermined(ascent))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return Refit(None, FailedArithmetic(str(error)))
        if ascent.trouble or runaways:
            return Refit(None, ascent.trouble, runaways)
        x = ascent.state.x
        log_jumps = np.where(objective.deaths > 0, x[size:], -np.inf)
        group_effects = ascent.likelihood.theta(x)[first_group_effect:]
        return Refit(np.concatenate([x[:size], log_jumps, group_effects]))

    def _first_point(self, objective: Objective) -> Array:
        """The estimate, with each jump in proportion to its events under the new weights."""
        scaling = objective.scaling
        deaths = objective.deaths
        event_ratios = np.divide(deaths, self.objective.deaths, out=np.ones(len(deaths)), where=deaths > 0)
        log_jumps = self.x[scaling.size :] + np.log(event_ratios)
        return StartingValues(scaling.theta(self.x), REFIT_FLOOR, log_jumps=log_jumps).first_point(objective)

    def _maximize(self, objective: Objective, start: Array) -> Ascent:
        """Ascend, and do so again with finer sums for as long as those would move the result."""
        settings = FinishSettings(_CLOSENESS if self.curvature is None else _CLOSENESS_IF_SHARED)
        finest = len(self.finer_rules) - 1

        def with_finer_sums(ascent: Ascent, place: int) -> Objective:
            reached = cast(Objective, ascent.likelihood)
            return replace(reached, layout=self.finer_layout).with_rule(self.finer_rules[place])

        def ascend_again(ascent: Ascent, place: int) -> Ascent:
            return finish(with_finer_sums(ascent, place), start, Log(_MOST_ITERATIONS), settings)

        def error_against(ascent: Ascent, place: int) -> float:
            if ascent.trouble:  # it has failed, however accurate its sums are
                return 0.0
            return compare(with_finer_sums(ascent, place), ascent, _ACCURACY).error

        def adopt(ascent: Ascent, place: int) -> Ascent:
            if place == finest:  # that only serves to check the one before it
                return ascent._replace(trouble=InaccurateRefit())
            return ascend_again(ascent, place)

        ascent = finish(objective, start, Log(_MOST_ITERATIONS), settings, curvature=self.curvature)
        places = range(finest + 1)
        if ascent.trouble:  # coarse sums may be to blame, so it gets one more chance
            ascent = ascend_again(ascent, places[0])
            places = places[1:]
        if not places:
            return ascent._replace(trouble=ascent.trouble or InaccurateRefit())
        return refine_until_accurate(ascent, places, error_against=error_against, adopt=adopt, tolerance=_ACCURACY)[0]

    def _in_order(self, ascent: Ascent) -> Ascent:
        """The same maximum with each latent class under the label that its members have in the whole fit."""
        if ascent.trouble or self.exchangeable.sum() < 2:
            return ascent
        objective = cast(Objective, ascent.likelihood)
        shares, _ = objective.by_class(ascent.state.x)
        order = order_like(self.shares, shares, objective.case, self.exchangeable)
        if is_unchanged(order):
            return ascent
        start = relabelled(objective, ascent.state.x, order)
        if start is None:
            return ascent._replace(trouble=UnmatchedClasses())
        return self._maximize(objective, start)


def make_refitter(study: Study, maximum: Maximum, n_jobs: int | None) -> Refitter:
    """Prepare to refit. Workers that run side by side keep to one thread each."""
    objective = maximum.quadrature
    objective = replace(objective, threads=1 if is_parallel(n_jobs) else objective.threads)
    finer_rules = tuple(rule for rule in ladder(objective.scaling.structure) if len(rule) > len(objective.points))
    if not finer_rules:  # the rows can still be refined: once to refit with, and once to check that
        finer_rules = (objective.rule, objective.rule)
    curvature = None
    shares = np.empty((0, 1))
    with one_blas_thread():
        if has_many_parameters(objective.scaling.size):
            curvature = exact_curvature(objective, evaluate(objective, maximum.x))
        if study.structure.classes > 1:
            shares, _ = objective.by_class(maximum.x)
    return Refitter(
        objective=objective,
        finer_layout=study.layout(_next_resolution(study, maximum.resolution)),
        finer_rules=finer_rules,
        x=maximum.x,
        curvature=curvature,
        shares=shares,
        exchangeable=exchangeable(study),
    )


def _next_resolution(study: Study, resolution: Resolution) -> Resolution:
    """The next finer resolution of the same kind, or this one if it is the finest."""
    resolutions = study.resolutions(0, exact=True) if resolution in EXACT_LADDER else ladder_of(study.design)
    if study.structure.panel:  # each has twice the steps of the last
        return next((finer for finer in resolutions if finer > resolution), resolution)
    return next((finer for finer in resolutions if finer.parts > resolution.parts), resolution)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Fits any bootstrap resample, by its number."""

    refitter: Refitter
    seed: int
    people: int | None  # how many the weights stand for, if they are frequencies
    cluster: Array  # (n,) the unit that each subject is drawn with

    def counts(self, index: int) -> Array:
        """What one resample multiplies the case weights by, which depends on the seed and its number alone."""
        rng = np.random.default_rng([self.seed, index])
        if self.people is not None:
            case = self.refitter.objective.case
            drawn_people = rng.multinomial(self.people, case / case.sum())
            return drawn_people * len(case) / self.people / np.maximum(case, TINY)
        clusters = self.cluster.max() + 1
        times_drawn = np.bincount(rng.integers(clusters, size=clusters), minlength=clusters)
        return times_drawn[self.cluster]


def resample(resampler: Resampler, index: int) -> Refit:
    """Fit one bootstrap resample."""
    return resampler.refitter.with_copies(resampler.counts(index))


def simultaneous_band(estimate: Array, draws: Array, level: float) -> tuple[Array, Array]:
    """A band that holds a share `level` of rising curves (draws × times) at all times at once.

    It is the sup-t band on the log scale. Before the time from which every curve is positive, it runs from zero up to
    its first proper upper limit.
    """
    is_positive = (draws > 0).all(axis=0) & (estimate > 0)
    log_errors = np.log(draws[:, is_positive] / estimate[is_positive])
    standard_errors = np.maximum(log_errors.std(axis=0, ddof=1), TINY)
    largest_t = np.abs(log_errors / standard_errors).max(axis=1, initial=0)
    half_width = np.quantile(largest_t, level) * standard_errors
    lower = np.zeros(len(estimate))
    upper = np.full(len(estimate), np.inf)
    lower[is_positive] = estimate[is_positive] * np.exp(-half_width)
    upper[is_positive] = estimate[is_positive] * np.exp(half_width)
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
