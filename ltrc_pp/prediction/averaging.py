"""Averaging a target over each subject's b, and choosing how finely to do so."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design import rows
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.errors import ConvergenceWarning, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted, with_ones
from ltrc_pp.integration.rules import Rule, focused_ladder
from ltrc_pp.models.assembly import measure_markers, summed
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.new_groups import NewGroups, lacking, rules_for
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import Fineness, Target

_TOLERANCE = 5e-4  # in a probability, or in a marker's own spread
_CHUNK = 100_000  # subjects × periods held at once
_FEW = 30  # predicted values
PILOT = 100  # subjects on whom the points and the rows are chosen, after a rough look at everyone
TargetOf = Callable[[Request, Fineness], Target]
Setting = TypeVar("Setting")


class Settings(NamedTuple):
    """How finely a prediction is computed."""

    fineness: Fineness
    level: int  # a place among the rules for b
    new_groups: NewGroups
    area_parts: int


def periods_for(request: Request) -> list[int]:
    """The numbers of periods to try. A clock that resets costs their square, so few subjects get more."""
    periods = [2**power for power in range(3, 14)]
    if any(cause.outcome.resets for cause in request.fitted.design.formulas.causes):
        first = int(np.log2(max(PILOT / len(request.cohort), 1)) / 2)
        periods = periods[first : first + 7]
    return [1, *periods]


def chunks_of(count: int, cells: int) -> list[Array]:
    """The subjects in groups that can be held at once, if each takes so many cells."""
    return np.array_split(np.arange(count), min(-(-count * cells // _CHUNK), count))


def prepared(request: Request, target_of: TargetOf, settings: Settings) -> tuple[Objective, Target]:
    """The subjects' points, and their target."""
    fineness, level, _, area_parts = settings
    request = request.with_area_parts(area_parts)
    target = target_of(request.augmented, fineness)
    return points_for(request, study_of(request.fitted, request.cohort), fineness.rows, target, level), target


def rough_settings(request: Request, periods: Sequence[int], subjects: int) -> tuple[Settings, Settings]:
    """The coarsest settings, and those with one step more of the rows, the periods and the points."""
    fitted = request.fitted
    resolutions = rows.resolutions_for(fitted.design, fitted.grid.steps(fitted.design), subjects)[:2]
    typical = rules_for(fitted, np.zeros(len(fitted.design.groups.effects), bool))[0]
    coarsest = Settings(Fineness(resolutions[0], periods[0]), 0, typical, fitted.design.area_parts)
    causes = fitted.design.formulas.causes
    needs_periods = len(causes) > 1 or causes[0].outcome.resets  # or else a chance has no error from them
    finer = Fineness(resolutions[-1], periods[:2][-1] if needs_periods else periods[0])
    return coarsest, coarsest._replace(fineness=finer, level=min(1, len(_rules(request)) - 1))


def difficulty(request: Request, target_of: TargetOf, rough: Sequence[Settings]) -> Array:
    """How much each subject's prediction differs between two settings: (n,)."""
    values = []
    for settings in rough:
        objective, target = prepared(request, target_of, settings)
        values.append(target.judged(average(objective, target, [_centre(request)], settings.new_groups)))
    return np.nan_to_num(np.abs(values[1] - values[0])).max(axis=(1, 2))


def choose_settings(
    pilot: Request,
    target_of: TargetOf,
    periods: Sequence[int],
    subjects: int,
    advance: Callable[..., None],
    unknown: Array,
    shares: Array | None = None,
) -> tuple[Settings, int]:
    """Refine any areas, the rows, the periods and the points, and give the number of periods that the target holds.

    With `shares` (·, n), it is the means under those weights that must settle, and not each subject's own values.
    `unknown` marks the groups' effects that some subject lacks, who need not be in the pilot.
    """
    area_parts = _settled_area_parts(pilot, target_of, periods[0], subjects)
    pilot = pilot.with_area_parts(area_parts)
    x, rules, study = _centre(pilot), _rules(pilot), study_of(pilot.fitted, pilot.cohort)
    resolutions, target_at = study.resolutions(subjects), cache(partial(target_of, pilot.augmented))
    first = Fineness(resolutions[0], periods[0])
    coarse = points_for(pilot, study, first.rows, target_at(first), 0)
    layout_at = cache(lambda own: coarse.layout if own == first.rows else study.layout(own, denominators=False))

    typical = rules_for(pilot.fitted, np.zeros_like(unknown))[0]

    def judged(target: Target, objective: Objective, new_groups: NewGroups = typical) -> Array:
        advance()
        values = average(objective, target, [x], new_groups)
        return target.judged(values if shares is None else np.tensordot(shares, values, 1))

    @cache
    def roughly(fineness: Fineness) -> Array:
        return judged(target_at(fineness), replace(coarse, layout=layout_at(fineness.rows)))

    def at_level(level: int) -> Array:
        return judged(target, objective.with_rule(rules[level]))

    resolution = first_settled(lambda own: roughly(Fineness(own, periods[0])), resolutions, "rows of time")
    fineness = Fineness(resolution, first_settled(lambda own: roughly(Fineness(resolution, own)), periods, "periods"))
    target = target_at(fineness)
    objective = coarse if fineness == first else points_for(pilot, study, resolution, target, 0)
    # The rules' errors change sign, so in a few values two of them may agree by chance.
    ahead = 2 if roughly(fineness).size < _FEW else 1
    level = first_settled(at_level, range(len(rules)), "points for the random effects", ahead)
    over_groups = partial(judged, target, objective.with_rule(rules[level]))
    new_groups = first_settled(over_groups, rules_for(pilot.fitted, unknown), "points for new groups", ahead)
    return Settings(fineness, level, new_groups, area_parts), target.periods * pilot.cohort.class_count


def _settled_area_parts(pilot: Request, target_of: TargetOf, periods: int, subjects: int) -> int:
    """The parts for the curves' areas: the fit's own, or more if the prediction needs them."""
    fitted = pilot.fitted
    if not fitted.design.finer_area_parts:
        return fitted.design.area_parts
    fineness = Fineness(rows.resolutions_for(fitted.design, fitted.jumps, subjects)[0], periods)
    typical = rules_for(fitted, np.zeros_like(lacking(fitted, pilot.cohort)))[0]

    def judged(parts: int) -> Array:
        objective, target = prepared(pilot, target_of, Settings(fineness, 0, typical, parts))
        return target.judged(average(objective, target, [_centre(pilot)], typical))

    # Far past the follow-up, two rules may agree because both step over a sharp turn. So keep about the fit's spacing.
    origin = pilot.cohort.origin
    stretch = (np.nanmax(pilot.times) - origin) / max(fitted.grid.time.max() - origin, fitted.design.time_scale)
    choices = fitted.design.area_parts, *fitted.design.finer_area_parts
    coarsest = min(fitted.design.area_parts * stretch / np.sqrt(2), choices[-2])
    return first_settled(judged, [parts for parts in choices if parts >= coarsest], "nodes for a curve's area")


def first_settled(
    compute: Callable[[Setting], Array], settings: Sequence[Setting], what: str, ahead: int = 1
) -> Setting:
    """The first setting from which the next, or so many `ahead`, change nothing; or else the last, with a warning.

    A single setting is one that has no error.
    """
    values, change = cache(lambda place: compute(settings[place])), 0.0
    for place, setting in enumerate(settings[:-1]):
        for finer in range(place + 1, min(place + 1 + ahead, len(settings))):
            if not (change := np.abs(values(finer) - values(place)).max()) < _TOLERANCE:
                break
        else:
            return setting
    if not change < _TOLERANCE:
        warn(
            f"The predictions did not settle with the most {what} that are tried, and may be off by {change:.2g}. "
            "Predict less far ahead, or from a simpler model.",
            ConvergenceWarning,
        )
    return settings[-1]


def _rules(request: Request) -> tuple[Rule, ...]:
    return focused_ladder(request.fitted.structure)


def _centre(request: Request) -> Array:
    return np.mean(request.centres, axis=0)


def study_of(fitted: FittedModel, cohort: Cohort) -> Study:
    """Any subjects' data under a fit, as far as they bear on b."""
    structure, design = fitted.structure, fitted.design
    markers = summed(structure, measure_markers(structure, design, cohort.augmented), fitted.bases)
    # The jumps at the subjects' earlier events do not depend on b, and so say nothing of it.
    return Study(structure, design, cohort, markers, fitted.bases, (), fitted.grid, rows.NO_EVENTS, fitted.truncation)


def placed(fitted: FittedModel, study: Study, resolution: rows.Resolution, rule: Rule, x: Array) -> Objective:
    """Such a study's likelihood, with a rule placed at each subject's posterior of b."""
    count, layout = len(study.cohort), study.layout(resolution, denominators=False)
    points, jumps = unadapted(len(layout.sign), rule), np.ones(layout.jumps)
    return adapted(Objective(layout, fitted.scaling, np.ones(count), points, all_deaths=jumps, groups=fitted.groups), x)


def points_for(request: Request, study: Study, resolution: rows.Resolution, target: Target, level: int) -> Objective:
    """Points for b given the history, turned so that most of them lie along the direction that the target varies in."""
    size, x = request.fitted.structure.effects, _centre(request)
    objective = placed(request.fitted, study, resolution, _rules(request)[level], x)
    if not size:
        return objective
    function = target.prepare(x)
    points = objective.points

    def direction(batch: Batch, values: Array, frame: Array, *_: Array) -> Array:
        probes = with_ones(points.centre[batch.units, :, None] + np.hstack([np.eye(size), -np.eye(size)]))
        each = target.judged(target.finish(function(batch.units, frame, probes))).sum(axis=2)
        outcomes = np.arange(1, each.shape[1] + 1) @ each  # the plain sum of the states' chances would not vary
        return 3 * np.nan_to_num(outcomes[:, :size] - outcomes[:, size:])

    interest = in_order(objective.slices, objective.posteriors(x, direction))
    return replace(objective, points=points.turned(interest))


def average(objective: Objective, target: Target, xs: Iterable[Array], new_groups: NewGroups) -> Array:
    """A target's mean over b, any classes and any new groups' effects, and then over some xs: (n, outcomes, T)."""

    def at(x: Array) -> tuple[Array, Array]:
        function = target.prepare(x)

        def weighted(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> tuple[Array, Array]:
            return values, np.einsum("notq,nq->not", function(batch.units, frame, points), mass)

        by_slice = zip(*objective.posteriors(x, weighted))
        values, means = (objective.subject_totals(in_order(objective.slices, pieces)) for pieces in by_slice)
        return values, means

    return target.finish(np.mean([new_groups.mean(x, len(objective.case), at) for x in xs], axis=0))
