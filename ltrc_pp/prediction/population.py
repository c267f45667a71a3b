"""What a fit says of chosen covariates and marker values: mean trajectories, hazard ratios, Λ and survival."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array, take
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.time_forms.guard import require_no_time_forms
from ltrc_pp.data.times import snap
from ltrc_pp.design.background import expected_events
from ltrc_pp.design.cure import cured_classes
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.paths import path_at
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import EXACT_LADDER, Nodes, plan_rows
from ltrc_pp.differences import central_difference
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.formulas.nodes import MarkerTerm, paths_of
from ltrc_pp.inference.estimates import Limits, Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.smooths import find_smooth
from ltrc_pp.inference.uncertainty import OfParameters, Quantity
from ltrc_pp.integration.population import mean_effects, population_points
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.numeric import as_points, trajectory_at
from ltrc_pp.models.visits import planned_readings
from ltrc_pp.prediction.foresight import measurement_factors
from ltrc_pp.prediction.held import HeldHazard, HeldRows, held_design
from ltrc_pp.prediction.profiles import Profiles
from ltrc_pp.prediction.targets import marker_spread
from ltrc_pp.prediction.units import Units
from ltrc_pp.prediction.within_means import response_over_within, trajectory_over_within

# The step of a central difference in a trajectory, as a share of the marker's spread.
_STEP = 1e-4
# A mean of b up to this size is taken as zero in deciding which covariates a profile needs.
_NEGLIGIBLE_MEAN = 1e-3
# The values of a response at which its link is shown, unless others are asked for.
_LINK_POINTS = 101
# The rows of time for a profile's H: every jump of a step baseline, and many parts for a smooth one.
_CURVE_RESOLUTION = EXACT_LADDER[5]

OfTheta = Callable[[Array], Array]


class _ProfileTimes(NamedTuple):
    """Each of some profiles at each of some times."""

    profiles: Profiles
    subject: Array  # the profile of each pair
    time: Array


def _at_times(profiles: Profiles, times: Array) -> _ProfileTimes:
    count = len(profiles.cohort)
    return _ProfileTimes(profiles, subject=np.repeat(np.arange(count), len(times)), time=np.tile(times, count))


def mean_trajectory(
    fitted: FittedModel, marker: int, profiles: Sequence[Profiles], times: Array, scale: str
) -> Quantity:
    """The mean for each profile and time, less that of the second profiles if there are two sets."""
    require_choice("scale", scale, list(SCALES))
    if len(times) > 1:
        formulas = fitted.design.formulas
        factors = formulas.path_factors(MarkerTerm("value", marker))
        if scale == "response":
            factors += measurement_factors(formulas, marker)
        require_no_time_forms(fitted.follow_up.time_forms, formulas.covariates(factors), "this curve")
    mean_on_scale = SCALES[scale]
    first, *others = [mean_on_scale(fitted, marker, _at_times(side, times)) for side in profiles]
    return OfParameters(fitted, lambda theta: first(theta) - sum(other(theta) for other in others))


def _mean_link(fitted: FittedModel, marker: int, rows: _ProfileTimes) -> OfTheta:
    """The mean of a trajectory over b."""
    formulas = fitted.design.formulas
    structure = fitted.structure
    at, subject, time = rows
    term = MarkerTerm("value", marker, is_trend=True)
    for index in formulas.behind(marker):
        at.require(formulas.covariates(formulas.markers[index].factors_of("mean")))
    entry_columns = _entry_columns(fitted, at, subject)
    # The mean of a linear trajectory is its value at the mean of b.
    is_at_mean = structure.markers[marker].is_linear and entry_columns is None
    if not is_at_mean or np.abs(mean_effects(structure, fitted.theta)).max(initial=0) > _NEGLIGIBLE_MEAN:
        at.require(formulas.covariates(formulas.path_factors(term)) + _needed_for_covariance(fitted))
    path = path_at(fitted.design, term, at.cohort, subject, time)
    loadings = _loadings(fitted, {marker: path})
    one_time_each = take(path, np.s_[:, None])
    classes = _classes(fitted, at)[subject]
    bends_within = bool(structure.markers[marker].within_read) and not structure.markers[marker].is_linear
    over_within = trajectory_over_within(fitted, marker, at.cohort, subject, time) if bends_within else None

    def mean(theta: Array) -> Array:
        if is_at_mean:
            effects = mean_effects(structure, theta)[classes, :, None]
            weights = np.ones(1)
        else:
            effects, weights = population_points(structure, theta, loadings, classes, entry_columns)
        if over_within:
            return over_within(theta, effects) @ weights
        points = as_points(_with_zero_values(fitted, effects))
        return trajectory_at(structure, term, theta, one_time_each, *points)[:, 0] @ weights

    return mean


def _mean_response(fitted: FittedModel, marker: int, rows: _ProfileTimes) -> OfTheta:
    """The mean of a measurement over b."""
    formulas = fitted.design.formulas
    structure = fitted.structure
    at, subject, time = rows
    structure.distribution.require_mean_response()
    fitted.require_mean(marker)
    limits = [formulas.markers[marker].given[name] for name in structure.markers[marker].limits]
    factors = [factor for factor in measurement_factors(formulas, marker) if factor not in limits]
    at.require(formulas.covariates(factors) + _needed_for_covariance(fitted))
    readings = planned_readings(fitted.design, at.cohort, marker, subject, time)
    loadings = _loadings(fitted, {index: visits.path for index, visits in readings.parts.items()})
    entry_columns = _entry_columns(fitted, at, subject)
    classes = _classes(fitted, at)[subject]
    model = structure.markers[marker]
    reads_within = any(structure.markers[index].within_read for index in formulas.owned_by(marker))
    bends_within = reads_within and not (model.is_its_mean and model.is_linear)
    over_within = response_over_within(fitted, marker, at.cohort, subject, time) if bends_within else None

    def mean(theta: Array) -> Array:
        effects, weights = population_points(structure, theta, loadings, classes, entry_columns)
        if over_within:
            return over_within(theta, effects) @ weights
        m, arguments = readings.at(structure, theta, _with_zero_values(fitted, effects))
        return model.mean(m, arguments) @ weights

    return mean


def _with_zero_values(fitted: FittedModel, effects: Array) -> Array:
    """Random effects (n, q, Q) as all of b, with the processes and the parts' effects at their mean."""
    structure = fitted.structure
    return np.pad(effects, ((0, 0), (0, structure.dimensions - structure.effects), (0, 0)))


def _mean_measured(fitted: FittedModel, marker: int, rows: _ProfileTimes) -> OfTheta:
    """The mean of a trajectory over b, in the units of the marker's column."""
    units = Units(fitted, marker)
    mean = _mean_link(fitted, marker, rows)
    return lambda theta: units.to_measured(theta, mean(theta))


SCALES = {"link": _mean_link, "response": _mean_response, "measured": _mean_measured}


def _entry_columns(fitted: FittedModel, at: Profiles, subject: Array) -> Array | None:
    """What b depends on in an adjusted fit, if the profiles say when they entered. Their state is left unknown."""
    entry = fitted.design.entry
    if entry is None:
        return None
    names = [name for name in entry.covariates if name in at.given]
    if not names:
        return None
    entry_times = at.cohort.spell_columns[names[0]].to_numpy(float)
    return entry.basis.at_times(entry_times)[subject]


def _needed_for_covariance(fitted: FittedModel) -> list[str]:
    """What a profile must have for its Σ to be known."""
    return [fitted.design.formulas.class_column] if fitted.structure.class_covariance.size else []


def _classes(fitted: FittedModel, at: Profiles) -> Array:
    """The code of each profile's latent class."""
    name = fitted.design.formulas.class_column
    return encoded(at.cohort.spell_columns[name]) if name else np.zeros(len(at.cohort), int)


def _loadings(fitted: FittedModel, paths: Mapping[int, Path]) -> Array:
    """The directions of b (n, k, q) along which some trajectories vary.

    Each has the direction of its own z, and one for each effect of the other trajectories that it reads.
    """
    structure = fitted.structure
    of_trajectories = []
    effects_read: set[int] = set()
    for marker, path in paths.items():
        loading = np.zeros((len(path.random), structure.effects))
        loading[:, structure.spans[marker]] = path.random
        of_trajectories.append(loading)
        for other in fitted.design.formulas.behind(marker)[1:]:
            effects_read.update(np.r_[structure.spans[other]])

    directions = [loading for loading in of_trajectories if loading.any()]
    for effect in sorted(effects_read):
        directions.append(np.broadcast_to(np.eye(structure.effects)[effect], of_trajectories[0].shape))
    if not directions:
        directions = of_trajectories
    return np.stack(directions, axis=1)


def measured_limits(fitted: FittedModel, marker: int, at: Profiles, times: Array) -> Limits:
    """Wald limits in the column's units that are symmetric on the model's scale, and so stay within its range."""
    to_measured = partial(Units(fitted, marker).to_measured, fitted.theta)
    m = _mean_link(fitted, marker, _at_times(at, times))(fitted.theta)
    slope = central_difference(to_measured, m, direction=1.0, step=_STEP * marker_spread(fitted, marker))

    def limits(value: Array, reach: Array) -> Array:
        return value + to_measured(m + reach / slope) - to_measured(m)

    return limits


def link(fitted: FittedModel, marker: int, values: Array | None) -> tuple[Array, Quantity]:
    """Some values of a response, by default over its whole range, and the estimated link at them."""
    model = fitted.structure.markers[marker]
    formula = fitted.design.formulas.markers[marker]
    family = model.family
    if not isinstance(family, Monotone):
        raise ValueError(f"'{formula.name}' has no estimated link. Write monotone({formula.response.text}).")
    y = np.linspace(family.knots[0], family.knots[-1], _LINK_POINTS) if values is None else values

    def transformed(theta: Array) -> Array:
        arguments = model.arguments(fitted.structure.unpack(theta).extras[marker], (), lambda _: 0.0)
        return family.transformed(y, arguments["link"])

    return y, OfParameters(fitted, transformed)


def smooth(fitted: FittedModel, label: str, values: Array) -> Quantity:
    """A smooth term at some values of its argument."""
    term = find_smooth(fitted, label)
    return OfParameters(fitted, partial(term.at, basis=term.smooth.basis(values)))


def log_hazard_ratio(fitted: FittedModel, cause: int, at: Profiles, versus: Profiles, times: Array | None) -> Quantity:
    """η of each profile less that of its counterpart, at each time. Terms that do not change need no values."""
    formulas = fitted.design.formulas
    hazard = HeldHazard(fitted, held_design(fitted.design, stratified=()), cause)
    versus.require(at.given)
    changed = _differing(fitted, hazard.formula, at, versus)
    is_changing, needed = hazard.keep_only_changing(changed)
    if changed & set(formulas.columns(hazard.formula.strata)):
        raise DataError("Each stratum has a baseline of its own, so there is no hazard ratio between two of them.")
    _require_moved_together(formulas, hazard.formula, changed)
    if formulas.class_column in at.given:
        cured = cured_classes(fitted.design, fitted.design.causes[cause])
        if cured[_classes(fitted, at)].any() or cured[_classes(fitted, versus)].any():
            raise DataError(f"The cured have no hazard to compare. Leave out '{formulas.class_column}'.")
    if not needed:
        raise DataError(
            f"`at` and `versus` differ in nothing that '{hazard.formula.name}' reads. Marker terms are held fixed, so "
            "a covariate that only acts through a marker has no hazard ratio here."
            + (" The ratio is that of the excess, whatever the background." if hazard.formula.background else "")
        )
    if times is None:
        if formulas.time in needed:
            raise DataError("This hazard ratio changes over time. Give `times`.")
        times = fitted.grid.time[:1]  # any time will do
    at.require(sorted(needed - {formulas.time}))

    _, subject, time = _at_times(at, times)
    first = hazard.rows(at, subject, time, kept=is_changing)
    second = hazard.rows(versus, subject, time, kept=is_changing)
    if not (hazard.is_finite(first) and hazard.is_finite(second)):
        raise DataError(f"The terms of '{hazard.formula.name}' are not finite at some values in `at` or `versus`.")
    return OfParameters(fitted, lambda theta: hazard.relative_risk(theta, first) - hazard.relative_risk(theta, second))


def _differing(fitted: FittedModel, cause: CauseFormula, at: Profiles, versus: Profiles) -> set[str]:
    """The covariates, and the cause's marker terms, in which some profile differs from its counterpart."""

    def values(profiles: Profiles, name: str) -> Array:
        if name in profiles.cohort.spell_columns:
            return np.asarray(profiles.cohort.spell_columns[name])
        return profiles.term(name, fitted, fitted.theta)

    names = [name for name in at.given if name in fitted.design.kinds or name in cause.settable]
    return {name for name in names if (values(at, name) != values(versus, name)).any()}


def _require_moved_together(formulas: Formulas, cause: CauseFormula, changed: set[str]) -> None:
    """Refuse to move one function of a trajectory while another function of the very same stays put."""
    paths = {text: set(paths_of([term], formulas.needs)) for text, term in cause.reads.terms.items()}
    moved_terms = sorted(set(paths) & changed)
    held_terms = sorted(set(paths) - changed)
    for moved, held in product(moved_terms, held_terms):
        if paths[moved] & paths[held]:
            raise DataError(
                f"'{moved}' and '{held}' are functions of one trajectory, so one cannot stay put while the other "
                f"moves. Give the value of '{held}' too, in both `at` and `versus`."
            )


class CumulativeHazards(Quantity):
    """The sum of some causes' H from `start` to each time, for each profile."""

    def __init__(self, fitted: FittedModel, causes: Sequence[int], at: Profiles, times: Array, start: float) -> None:
        design = held_design(fitted.design, stratified=causes)
        hazards = [HeldHazard(fitted, design, cause) for cause in causes]
        for hazard in hazards:
            at.require(_needed_by(hazard))
        start = max(start, _earliest_time_at_risk(fitted, causes))
        start_and_times = snap(np.append(start, times), fitted.event_times)
        edges, place = np.unique(np.maximum(start_and_times, start_and_times[0]), return_inverse=True)
        self.fitted = fitted
        self.asked = place[1:]  # the place of each time among the edges
        self.curves = [_CumulativeCurve(hazards, at, profile, edges) for profile in range(len(at.cohort))]

    @property
    def value(self) -> Array:
        return self.at([self.fitted.x])[0]

    def at(self, xs: Sequence[Array]) -> Array:
        values = []
        for x in xs:
            values.append(np.concatenate([curve.at(x)[self.asked] for curve in self.curves]))
        return np.array(values)

    def variances(self, results: Results, kind: str) -> Variances:
        uncertainty = results.uncertainty(kind)
        by_curve = [take(uncertainty.variances(curve.gradients()), self.asked) for curve in self.curves]
        return Variances(*map(np.concatenate, zip(*by_curve)))


def _needed_by(hazard: HeldHazard) -> list[str]:
    """The marker terms and the covariates that a profile must have for a whole hazard to be known."""
    formulas = hazard.fitted.design.formulas
    formula = replace(hazard.formula, background=hazard.design.causes[hazard.cause].formula.background)
    of_nodes: set[str] = set()
    for node in formula.reads.nodes:
        of_nodes |= hazard.inputs(node)
    names = [*formula.settable, *formulas.covariates(formula.factors), *sorted(of_nodes - {formulas.time})]
    return list(dict.fromkeys(names))


def _earliest_time_at_risk(fitted: FittedModel, causes: Sequence[int]) -> float:
    """The first entry, or any earlier time at which one of these causes' baselines begins."""
    starts = [fitted.follow_up.first]
    for cause in causes:
        starts += [baseline.start for baseline in fitted.design.causes[cause].baselines if np.isfinite(baseline.start)]
        if fitted.design.formulas.causes[cause].outcome.resets:
            starts.append(0.0)
    return min(starts)


class _CumulativeCurve:
    """One profile's H at rising edges."""

    def __init__(self, hazards: Sequence[HeldHazard], at: Profiles, profile: int, edges: Array) -> None:
        self.fitted = hazards[0].fitted
        self.edge_count = len(edges)
        design = hazards[0].design
        # An interval ends at each edge. The first has no length.
        intervals = Spells(np.full(len(edges), profile), start=np.append(edges[0], edges[:-1]), stop=edges)
        by_cause = [intervals] * len(design.causes)
        self.timing = plan_rows(design.net, at.cohort, self.fitted.grid, by_cause, resolution=_CURVE_RESOLUTION)
        self.rows: dict[HeldHazard, HeldRows] = {}
        for hazard in hazards:
            nodes = self.timing.causes[hazard.cause]
            if len(nodes.time):
                self.rows[hazard] = hazard.rows(at, intervals.subject[nodes.interval], nodes.time)
        if not all(hazard.is_finite(rows) for hazard, rows in self.rows.items()):
            raise DataError("A hazard's terms are not finite at some values in `at`.")

        self.of_background = np.zeros(len(edges))  # what that adds to H in each interval
        for hazard in hazards:
            cause = design.causes[hazard.cause]
            if cause.formula.background:
                self.of_background += expected_events(design, cause, at.cohort, intervals)

    def at(self, x: Array) -> Array:
        """H at each edge."""
        by_interval = self.of_background.copy()
        for _, nodes, increments in self._increments(x):
            by_interval += np.bincount(nodes.interval, increments, minlength=self.edge_count)
        return np.cumsum(by_interval)

    def gradients(self) -> Iterator[Array]:
        """The derivatives in x of H at each edge, at the estimates."""
        fitted = self.fitted
        source = self.timing.source
        ties = source.ties
        by_theta = np.zeros((self.edge_count, len(fitted.theta)))
        increment_at_time = np.zeros(ties.times)
        interval_of_time = np.zeros(ties.times, int)
        for hazard, nodes, increments in self._increments(fitted.x):
            entries, gradients = hazard.gradients(self.rows[hazard])
            np.add.at(by_theta, (nodes.interval[:, None], entries), gradients * increments[:, None])
            is_jump = nodes.slot < len(source.direct)
            event_time = source.direct[nodes.slot[is_jump]]
            increment_at_time[event_time] = increments[is_jump]
            interval_of_time[event_time] = nodes.interval[is_jump]

        # The derivative in a log-jump is that jump's part of what its time adds to H.
        jumps = self._jumps(fitted.x)
        risk_at_time = increment_at_time / np.maximum(ties.by_time(jumps), TINY)
        by_log_jump = jumps * risk_at_time[ties.time]
        interval_of_jump = interval_of_time[ties.time]
        for edge, gradient in enumerate(np.cumsum(by_theta, axis=0)):
            by_passed_jump = np.where(interval_of_jump <= edge, by_log_jump, 0.0)
            yield np.append(gradient @ fitted.scaling.matrix, by_passed_jump)

    def _jumps(self, x: Array) -> Array:
        """One cause's own jumps, or those under which exp(−H) is the chance that none of several has come."""
        if len(self.rows) > 1:
            return np.exp(self.fitted.predictive_log_jumps(x))
        return np.exp(self.fitted.centred_log_jumps(x))

    def _increments(self, x: Array) -> Iterator[tuple[HeldHazard, Nodes, Array]]:
        """Each cause with its rows, and what each of those adds to H besides any background."""
        theta = self.fitted.scaling.theta(x)
        weights = row_weights(self.timing.source, self._jumps(x))
        for hazard, rows in self.rows.items():
            nodes = self.timing.causes[hazard.cause]
            yield hazard, nodes, weights[nodes.slot] * np.exp(hazard.predictor(theta, rows))
