"""Averaging a target over each subject's b, given their history."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.layout import Batch, Layout, in_order
from ltrc_pp.design.path_knots import KNOT_COUNTS
from ltrc_pp.design.rows import NO_EVENTS, Resolution
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted, with_ones
from ltrc_pp.integration.rules import Rule
from ltrc_pp.models.assembly import measure_markers, summed
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.new_groups import NewGroups
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.sampled_paths import on_knots
from ltrc_pp.prediction.targets import Fineness, Target

# Subjects × periods that are held at once.
_CHUNK = 100_000
# In turning the points: the weight of the direction in which the target varies, beside the posterior's non-normality.
_WEIGHT_OF_TARGET = 3
# And that of all the directions in which a serial process varies.
_WEIGHT_OF_PATH = 0.5

TargetOf = Callable[[Request, Fineness], Target]


class Settings(NamedTuple):
    """How finely a prediction is computed."""

    fineness: Fineness
    rule: Rule  # for b
    new_groups: NewGroups
    area_parts: int
    knots: int = KNOT_COUNTS[0]  # of a serial process that a hazard reads

    def applied_to(self, request: Request) -> Request:
        """A request whose fit has these areas and knots."""
        return on_knots(request.with_area_parts(self.area_parts), self.knots)


def chunks_of(count: int, cells: int) -> list[Array]:
    """The subjects in groups that can be held at once, if each takes so many cells."""
    chunk_count = int(np.ceil(count * cells / _CHUNK))
    return np.array_split(np.arange(count), min(chunk_count, count))


def prepared(request: Request, target_of: TargetOf, settings: Settings) -> tuple[Objective, Target]:
    """The subjects' points, and their target."""
    request = settings.applied_to(request)
    target = target_of(request.augmented, settings.fineness)
    layout = layout_for(request, study_for(request), settings.fineness.rows)
    return points_for(request, layout, target, settings.rule), target


def study_for(request: Request) -> Study:
    """The `study_of` a request's subjects."""
    return request.once("study", lambda: study_of(request.fitted, request.cohort))


def layout_for(request: Request, study: Study, resolution: Resolution) -> Layout:
    """That study's rows of time."""
    return request.once(("layout", resolution), lambda: study.layout(resolution, denominators=False))


def study_of(fitted: FittedModel, cohort: Cohort) -> Study:
    """Any subjects' data under a fit, as far as they bear on b."""
    measurements = measure_markers(fitted.structure, fitted.design, cohort.augmented)
    return Study(
        structure=fitted.structure,
        design=fitted.design,
        cohort=cohort,
        markers=summed(fitted.structure, measurements, fitted.bases),
        bases=fitted.bases,
        first_fits=(),
        grid=fitted.grid,
        # The jumps at the subjects' earlier events do not depend on b, and so say nothing of it.
        events=NO_EVENTS,
        truncation=fitted.truncation,
    )


def placed(fitted: FittedModel, study: Study, x: Array, *, resolution: Resolution, rule: Rule) -> Objective:
    """Such a study's likelihood, with a rule placed at each subject's posterior of b."""
    return _placed_on(fitted, study.layout(resolution, denominators=False), x, rule)


def _placed_on(fitted: FittedModel, layout: Layout, x: Array, rule: Rule) -> Objective:
    objective = Objective(
        layout,
        fitted.scaling,
        case=np.ones(len(layout.sign) // layout.classes),
        points=unadapted(len(layout.sign), rule),
        all_deaths=np.ones(layout.jumps),
        groups=fitted.groups,
    )
    return adapted(objective, x)


def points_for(request: Request, layout: Layout, target: Target, rule: Rule) -> Objective:
    """Points for b given the history, turned so that most of them lie along the direction that the target varies in."""
    x = request.mean_centre
    key = ("points", layout.resolution, x.tobytes(), rule.nodes.tobytes())
    objective = request.once(key, lambda: _placed_on(request.fitted, layout, x, rule))
    effect_count = request.fitted.structure.dimensions
    if not effect_count:
        return objective
    outcomes_at = target.prepare(x)
    steps = np.hstack([np.eye(effect_count), -np.eye(effect_count)])

    def direction(batch: Batch, log_likelihoods: Array, frame: Array, *_: Array) -> Array:
        """How much the target changes from one step below the centre to one above it, along each axis."""
        probes = with_ones(objective.points.centre[batch.units, :, None] + steps)
        reported = target.finish(outcomes_at(batch.units, frame, probes))
        by_outcome = target.error_scale(reported).sum(axis=2)
        # The outcomes get unequal weights, since the plain sum of the states' chances would not vary.
        totals = np.arange(1, by_outcome.shape[1] + 1) @ by_outcome
        above, below = np.split(totals, 2, axis=1)
        gradient = _WEIGHT_OF_TARGET * np.nan_to_num(above - below)
        return np.concatenate([gradient[:, None], *_along_paths(request.fitted.structure, frame)], axis=1)

    directions = in_order(objective.slices, objective.posteriors(x, direction))
    return replace(objective, points=objective.points.turned(directions))


def _along_paths(structure: Structure, frame: Array) -> Iterator[Array]:
    """Yield the directions (n, ·, q) in which each process varies, so that its slow waves come before the rest."""
    for span in structure.spans_of_within:
        spread = np.nan_to_num(frame[:, span, 1:])
        size = np.sqrt(np.sum(spread**2, axis=(1, 2), keepdims=True))
        yield _WEIGHT_OF_PATH * spread / np.maximum(size, TINY)


def average(objective: Objective, target: Target, xs: Iterable[Array], new_groups: NewGroups) -> Array:
    """A target's mean over b, any classes and any new groups' effects, and then over some xs: (n, outcomes, T)."""

    def by_subject(by_slice: Iterable[Array]) -> Array:
        return objective.subject_totals(in_order(objective.slices, list(by_slice)))

    def log_likelihoods_and_means(x: Array) -> tuple[Array, Array]:
        outcomes_at = target.prepare(x)

        def of_slice(
            batch: Batch, log_likelihoods: Array, frame: Array, points: Array, weights: Array
        ) -> tuple[Array, Array]:
            outcomes = outcomes_at(batch.units, frame, points)
            return log_likelihoods, np.einsum("notq,nq->not", outcomes, weights)

        log_likelihoods, means = zip(*objective.posteriors(x, of_slice))
        return by_subject(log_likelihoods), by_subject(means)

    subject_count = len(objective.case)
    at_each_x = [new_groups.mean(x, subject_count, log_likelihoods_and_means) for x in xs]
    return target.finish(np.mean(at_each_x, axis=0))
