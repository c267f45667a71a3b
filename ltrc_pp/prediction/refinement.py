"""Choosing how finely to compute a prediction: each setting in turn is refined until the answer settles."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.path_knots import KNOT_COUNTS
from ltrc_pp.design.rows import Resolution, resolutions_for
from ltrc_pp.errors import ConvergenceWarning, warn
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.rules import Rule, first_with, focused_ladder
from ltrc_pp.prediction.averaging import Settings, TargetOf, average, layout_for, points_for, prepared, study_for
from ltrc_pp.prediction.new_groups import NewGroups, no_new_groups, rules_for
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.sampled_paths import knot_counts, on_knots
from ltrc_pp.prediction.targets import Fineness, Target

# The change up to which a prediction has settled: in a probability, or on the target's scale for errors.
_TOLERANCE = 5e-4
# Two numbers of knots have points of their own, so the change between them holds the errors of both.
_SLACK_FOR_KNOTS = 2.0
# Subjects on whom the settings are chosen, after a rough look at everyone.
PILOT = 100
# With fewer predicted values than this, a rule must agree with the next two and not just with one.
_FEW_VALUES = 30
# The numbers of periods that are tried after a single one: 8 to 8,192.
_PERIOD_COUNTS = tuple(2**power for power in range(3, 14))
# How many of those are tried where a clock resets.
_COUNTS_WITH_RESETS = 7

Setting = TypeVar("Setting")


class RoughSettings(NamedTuple):
    """Two cheap settings. Subjects whose predictions differ between them are the hard ones."""

    coarsest: Settings
    finer: Settings  # with one step more of the rows, the periods and the points


def first_accurate(settings: Iterable[Setting], is_accurate: Callable[[Setting], bool]) -> Setting:
    """The first of some ever finer settings that is accurate enough, or else the last."""
    for setting in settings:
        if is_accurate(setting):
            break
    return setting


def first_settled(
    compute: Callable[[Setting], Array],
    settings: Sequence[Setting],
    what: str,
    ahead: int = 1,
    slack: float = 1.0,
) -> Setting:
    """The first setting from which the next, or so many `ahead`, change nothing; or else the last, with a warning.

    A single setting is one that has no error. `slack` multiplies the tolerance.
    """
    last = len(settings) - 1

    @cache
    def values_at(place: int) -> Array:
        return compute(settings[place])

    def change(place: int, finer: int) -> float:
        return np.abs(values_at(finer) - values_at(place)).max()

    def has_settled(place: int) -> bool:
        finer_places = range(place + 1, min(place + ahead, last) + 1)
        return all(change(place, finer) < slack * _TOLERANCE for finer in finer_places)

    chosen = first_accurate(range(len(settings)), has_settled)
    if chosen == last and last > 0:
        warn(
            f"The predictions did not settle with the most {what} that are tried, and may be off by "
            f"{change(last - 1, last):.2g}. Predict less far ahead, or from a simpler model.",
            ConvergenceWarning,
        )
    return settings[chosen]


def periods_for(request: Request) -> list[int]:
    """The numbers of periods to try. A clock that resets costs their square, so few subjects get more."""
    if not any(cause.outcome.resets for cause in request.fitted.design.formulas.causes):
        return [1, *_PERIOD_COUNTS]
    spare_work = max(PILOT / len(request.cohort), 1)
    doublings = int(np.log2(spare_work) / 2)
    return [1, *_PERIOD_COUNTS[doublings : doublings + _COUNTS_WITH_RESETS]]


def rough_settings(request: Request, periods: Sequence[int], subjects: int) -> RoughSettings:
    """The two settings of a rough look at so many subjects."""
    fitted = request.fitted
    design = fitted.design
    resolutions = resolutions_for(design, fitted.grid.steps(design), subjects)
    rules = rules_for_effects(request)
    coarsest = Settings(
        fineness=Fineness(resolutions[0], periods[0]),
        rule=rules[0],
        new_groups=no_new_groups(fitted),
        area_parts=design.area_parts,
    )
    causes = design.formulas.causes
    needs_periods = len(causes) > 1 or causes[0].outcome.resets  # or else a chance has no error from them
    finer_periods = _second_or_only(periods) if needs_periods else periods[0]
    finer = coarsest._replace(
        fineness=Fineness(_second_or_only(resolutions), finer_periods), rule=_second_or_only(rules)
    )
    return RoughSettings(coarsest, finer)


def difficulty(request: Request, target_of: TargetOf, rough: RoughSettings) -> Array:
    """How much each subject's prediction differs between the two rough settings: (n,)."""
    coarsest = _on_error_scale(request, target_of, rough.coarsest)
    finer = _on_error_scale(request, target_of, rough.finer)
    return np.nan_to_num(np.abs(finer - coarsest)).max(axis=(1, 2))


def choose_settings(
    pilot: Request,
    target_of: TargetOf,
    *,
    periods: Sequence[int],
    subjects: int,
    unknown_effects: Array,
    shares: Array | None = None,
    advance: Callable[..., None] = lambda: None,
) -> tuple[Settings, int]:
    """Refine any areas, the rows, the periods, the points and any knots. Also give the periods that the target holds.

    With `shares` (·, n), it is the means under those weights that must settle, and not each subject's own values.
    `unknown_effects` marks the groups' effects that one of all the `subjects` lacks, who need not be in the pilot.
    """
    area_parts = _settled_area_parts(pilot, target_of, periods[0], subjects)
    pilot = pilot.with_area_parts(area_parts)
    trials = _PilotPredictions(
        on_knots(pilot, KNOT_COUNTS[0]),
        target_of,
        fewest_periods=periods[0],
        subjects=subjects,
        shares=shares,
        advance=advance,
    )

    rows = first_settled(lambda rows: trials.roughly(Fineness(rows, periods[0])), trials.resolutions, "rows of time")
    slack = trials.target_at(Fineness(rows, periods[0])).slack_for_periods
    period_count = first_settled(lambda count: trials.roughly(Fineness(rows, count)), periods, "periods", slack=slack)
    fineness = Fineness(rows, period_count)
    target = trials.target_at(fineness)
    objective = trials.points_at(fineness)

    def with_rule(rule: Rule) -> Array:
        return trials.predict(target, objective.with_rule(rule), no_new_groups(pilot.fitted))

    # The rules' errors change sign, so in a few values two of them may agree by chance.
    ahead = 2 if trials.roughly(fineness).size < _FEW_VALUES else 1
    rule = first_settled(with_rule, rules_for_effects(pilot), "points for the random effects", ahead=ahead)
    with_settled_rule = objective.with_rule(rule)

    def with_new_groups(new_groups: NewGroups) -> Array:
        return trials.predict(target, with_settled_rule, new_groups)

    group_rules = rules_for(pilot.fitted, unknown_effects)
    new_groups = first_settled(with_new_groups, group_rules, "points for new groups", ahead=ahead)
    settings = Settings(fineness, rule, new_groups, area_parts)
    if pilot.fitted.design.sampled_paths:
        settings = _with_settled_knots(pilot, target_of, settings, shares)
        target = target_of(settings.applied_to(pilot).augmented, fineness)
    return settings, target.periods * pilot.cohort.class_count


def _with_settled_knots(pilot: Request, target_of: TargetOf, settings: Settings, shares: Array | None) -> Settings:
    """The settings with enough knots for the processes that the hazards read, and with points as fine."""
    rung = first_with(len(settings.rule), rules_for_effects(pilot))

    def with_knots(count: int) -> Settings:
        rules = rules_for_effects(pilot, count)
        return settings._replace(knots=count, rule=rules[min(rung, len(rules) - 1)])

    def predictions(count: int) -> Array:
        return _on_error_scale(pilot, target_of, with_knots(count), shares)

    what = "knots for a serial process"
    return with_knots(first_settled(predictions, knot_counts(pilot), what, slack=_SLACK_FOR_KNOTS))


class _PilotPredictions:
    """A pilot's predictions at the settings that are tried, which share what work they can."""

    def __init__(
        self,
        pilot: Request,
        target_of: TargetOf,
        *,
        fewest_periods: int,
        subjects: int,
        shares: Array | None,
        advance: Callable[..., None],
    ) -> None:
        self.pilot = pilot
        self.augmented = pilot.augmented
        self.target_of = target_of
        self.shares = shares
        self.advance = advance
        self.study = study_for(pilot)
        self.resolutions = self.study.resolutions(subjects)
        self._targets: dict[Fineness, Target] = {}
        self._rough_values: dict[Fineness, Array] = {}
        self._layouts: dict[Resolution, Layout] = {}
        self._coarsest = Fineness(self.resolutions[0], fewest_periods)
        self._coarsest_points = self._place_points(self._coarsest)

    def target_at(self, fineness: Fineness) -> Target:
        """The target, with time divided so finely."""
        if fineness not in self._targets:
            self._targets[fineness] = self.target_of(self.augmented, fineness)
        return self._targets[fineness]

    def points_at(self, fineness: Fineness) -> Objective:
        """The smallest rule for b, placed and turned with time divided so finely."""
        if fineness == self._coarsest:
            return self._coarsest_points
        return self._place_points(fineness)

    def predict(self, target: Target, objective: Objective, new_groups: NewGroups) -> Array:
        """The values that must settle, on the scale that their error is judged on."""
        self.advance()
        values = average(objective, target, [self.pilot.mean_centre], new_groups)
        if self.shares is not None:
            values = np.tensordot(self.shares, values, axes=1)
        return target.error_scale(values)

    def roughly(self, fineness: Fineness) -> Array:
        """Those values with time divided so finely, but with the points of the coarsest setting."""
        if fineness not in self._rough_values:
            target = self.target_at(fineness)
            objective = replace(self._coarsest_points, layout=self._layout_at(fineness.rows))
            self._rough_values[fineness] = self.predict(target, objective, no_new_groups(self.pilot.fitted))
        return self._rough_values[fineness]

    def _place_points(self, fineness: Fineness) -> Objective:
        target = self.target_at(fineness)
        return points_for(
            self.pilot, self._layout_at(fineness.rows), target, focused_ladder(self.pilot.fitted.structure)[0]
        )

    def _layout_at(self, resolution: Resolution) -> Layout:
        if resolution not in self._layouts:
            self._layouts[resolution] = layout_for(self.pilot, self.study, resolution)
        return self._layouts[resolution]


def _settled_area_parts(pilot: Request, target_of: TargetOf, periods: int, subjects: int) -> int:
    """The parts for the curves' areas: the fit's own, or more if the prediction needs them."""
    fitted = pilot.fitted
    design = fitted.design
    if not design.finer_area_parts:
        return design.area_parts
    coarsest = Settings(
        fineness=Fineness(resolutions_for(design, fitted.jumps, subjects)[0], periods),
        rule=rules_for_effects(pilot)[0],
        new_groups=no_new_groups(fitted),
        area_parts=design.area_parts,
    )

    # All trials share their points. Placed anew, those could turn on a rounding error, and outweigh the nodes.
    first_objective, _ = prepared(pilot, target_of, coarsest)

    def with_parts(parts: int) -> Array:
        request = coarsest._replace(area_parts=parts).applied_to(pilot)
        target = target_of(request.augmented, coarsest.fineness)
        layout = layout_for(request, study_for(request), coarsest.fineness.rows)
        objective = replace(first_objective, layout=layout)
        return target.error_scale(average(objective, target, [pilot.mean_centre], coarsest.new_groups))

    # Far past the follow-up, two rules may agree because both step over a sharp turn. So keep about the fit's spacing.
    origin = pilot.cohort.origin
    fitted_span = max(fitted.grid.time.max() - origin, design.time_scale)
    stretch = (np.nanmax(pilot.times) - origin) / fitted_span
    choices = [design.area_parts, *design.finer_area_parts]
    fewest = min(design.area_parts * stretch / np.sqrt(2), choices[-2])
    return first_settled(with_parts, [parts for parts in choices if parts >= fewest], "nodes for a curve's area")


def _on_error_scale(request: Request, target_of: TargetOf, settings: Settings, shares: Array | None = None) -> Array:
    """The predictions at some settings, or their means under `shares`, on the scale that their error is judged on."""
    objective, target = prepared(request, target_of, settings)
    values = average(objective, target, [request.mean_centre], settings.new_groups)
    return target.error_scale(values if shares is None else np.tensordot(shares, values, axes=1))


def rules_for_effects(request: Request, knots: int = KNOT_COUNTS[0]) -> tuple[Rule, ...]:
    """Ever finer rules for b, with the values of any serial process and the parts' effects that a request needs."""
    return focused_ladder(on_knots(request, knots).fitted.structure)


def _second_or_only(settings: Sequence[Setting]) -> Setting:
    return settings[1] if len(settings) > 1 else settings[0]
