"""What a fit says of chosen covariates and marker values: mean trajectories, hazard ratios, Λ and survival."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.columns import encoded
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.time_forms.guard import require_no_time_forms
from ltrc_pp.data.times import snap
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.paths import path_at
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.design.rows import EXACT_LADDER, Nodes, plan_rows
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
from ltrc_pp.prediction.held import HeldHazard, held_design
from ltrc_pp.prediction.profiles import Profiles
from ltrc_pp.prediction.targets import marker_spread
from ltrc_pp.prediction.units import Units

_STEP = 1e-4  # of a marker's spread, for a central difference


def mean_trajectory(
    fitted: FittedModel, marker: int, profiles: Sequence[Profiles], times: Array, scale: str
) -> Quantity:
    """The mean for each profile and time, less that of the second profiles if there are two sets."""
    require_choice("scale", scale, list(SCALES))
    if len(times) > 1:
        formulas = fitted.design.formulas
        factors = formulas.path_factors(MarkerTerm("value", marker))
        factors += measurement_factors(formulas, marker) if scale == "response" else []
        require_no_time_forms(fitted.follow_up.time_forms, formulas.covariates(factors), "this curve")
    first, *others = (SCALES[scale](fitted, marker, side, *_each_time(side, times)) for side in profiles)
    return OfParameters(fitted, lambda theta: first(theta) - sum(other(theta) for other in others))


def _each_time(profiles: Profiles, times: Array) -> tuple[Array, Array]:
    return np.repeat(np.arange(len(profiles.cohort)), len(times)), np.tile(times, len(profiles.cohort))


def _mean_link(fitted: FittedModel, marker: int, at: Profiles, subject: Array, time: Array) -> Callable[[Array], Array]:
    """The mean of a trajectory over b."""
    formulas, structure, term = fitted.design.formulas, fitted.structure, MarkerTerm("value", marker)
    is_linear = structure.markers[marker].is_linear
    for own in (formulas.markers[index] for index in formulas.behind(marker)):
        at.require(formulas.covariates(own.factors_of("mean")))
    entry_columns = _entry_columns(fitted, at, subject)
    is_centred = is_linear and entry_columns is None
    if not is_centred or np.abs(mean_effects(structure, fitted.theta)).max(initial=0) > 1e-3:
        at.require(formulas.covariates(formulas.path_factors(term)) + _for_covariance(fitted))
    path = path_at(fitted.design, term, at.cohort, subject, time)
    loadings, path = _loadings(fitted, {marker: path}), take(path, np.s_[:, None])
    classes = _classes(fitted, at)[subject]

    def mean(theta: Array) -> Array:
        if is_centred:
            effects, weights = mean_effects(structure, theta)[classes, :, None], np.ones(1)
        else:
            effects, weights = population_points(structure, theta, loadings, classes, entry_columns)
        return trajectory_at(structure, term, theta, path, *as_points(effects))[:, 0] @ weights

    return mean


def _entry_columns(fitted: FittedModel, at: Profiles, subject: Array) -> Array | None:
    """What b depends on in an adjusted fit, if the profiles say when they entered. Their state is left unknown."""
    entry = fitted.design.entry
    if entry is None or not (names := [name for name in entry.covariates if name in at.given]):
        return None
    return entry.basis.at_times(at.cohort.spell_columns[names[0]].to_numpy(float))[subject]


def _for_covariance(fitted: FittedModel) -> list[str]:
    """What a profile must have for its Σ to be known."""
    return [fitted.design.formulas.class_column] if fitted.structure.class_covariance.size else []


def _classes(fitted: FittedModel, at: Profiles) -> Array:
    name = fitted.design.formulas.class_column
    return encoded(at.cohort.spell_columns[name]) if name else np.zeros(len(at.cohort), int)


def _loadings(fitted: FittedModel, paths: Mapping[int, Path]) -> Array:
    """The directions of b (n, k, q) along which some trajectories vary."""
    structure, rows, read = fitted.structure, [], set[int]()
    for index, path in paths.items():
        rows.append(np.zeros((len(path.random), structure.effects)))
        rows[-1][:, structure.spans[index]] = path.random
        read |= {place for own in fitted.design.formulas.behind(index)[1:] for place in np.r_[structure.spans[own]]}
    units = [np.broadcast_to(np.eye(structure.effects)[place], rows[0].shape) for place in sorted(read)]
    return np.stack([own for own in rows if own.any()] + units or rows, axis=1)


def _mean_response(
    fitted: FittedModel, marker: int, at: Profiles, subject: Array, time: Array
) -> Callable[[Array], Array]:
    """The mean of a measurement over b."""
    formulas, structure = fitted.design.formulas, fitted.structure
    structure.distribution.require_mean_response()
    fitted.require_mean(marker)
    limits = [formulas.markers[marker].given[name] for name in structure.markers[marker].limits]
    factors = [factor for index in formulas.owned_by(marker) for factor in formulas.visit_factors(index)]
    at.require(formulas.covariates([factor for factor in factors if factor not in limits]) + _for_covariance(fitted))
    readings = planned_readings(fitted.design, at.cohort, marker, subject, time)
    loadings = _loadings(fitted, {index: visits.path for index, visits in readings.parts.items()})
    entry_columns = _entry_columns(fitted, at, subject)

    def mean(theta: Array) -> Array:
        effects, weights = population_points(structure, theta, loadings, _classes(fitted, at)[subject], entry_columns)
        return structure.markers[marker].mean(*readings.at(structure, theta, effects)) @ weights

    return mean


def _mean_measured(
    fitted: FittedModel, marker: int, at: Profiles, subject: Array, time: Array
) -> Callable[[Array], Array]:
    """The mean of a trajectory over b, in the units of the marker's column."""
    units = Units(fitted, marker)
    mean = _mean_link(fitted, marker, at, subject, time)
    return lambda theta: units.to_measured(theta, mean(theta))


SCALES = {"link": _mean_link, "response": _mean_response, "measured": _mean_measured}


def measured_limits(fitted: FittedModel, marker: int, at: Profiles, times: Array) -> Limits:
    """Wald limits in those units that are symmetric on the model's scale, and so stay within the column's range."""
    to_measured = partial(Units(fitted, marker).to_measured, fitted.theta)
    m = _mean_link(fitted, marker, at, *_each_time(at, times))(fitted.theta)
    step = _STEP * marker_spread(fitted, marker)
    slope = (to_measured(m + step) - to_measured(m - step)) / (2 * step)
    return lambda value, reach: value + to_measured(m + reach / slope) - to_measured(m)


def link(fitted: FittedModel, marker: int, values: Array | None) -> tuple[Array, Quantity]:
    """Some values of a response, by default over its whole range, and the estimated link at them."""
    own, formula = fitted.structure.markers[marker], fitted.design.formulas.markers[marker]
    if not isinstance(family := own.family, Monotone):
        raise ValueError(f"'{formula.name}' has no estimated link. Write monotone({formula.response.text}).")
    y = np.linspace(family.knots[0], family.knots[-1], 101) if values is None else values

    def transformed(theta: Array) -> Array:
        arguments = own.arguments(fitted.structure.unpack(theta).extras[marker], (), lambda _: 0.0)
        return family.transformed(y, arguments["link"])

    return y, OfParameters(fitted, transformed)


def smooth(fitted: FittedModel, label: str, values: Array) -> Quantity:
    """A smooth term at some values of its argument."""
    term = find_smooth(fitted, label)
    return OfParameters(fitted, partial(term.at, basis=term.smooth.basis(values)))


def log_hazard_ratio(fitted: FittedModel, cause: int, at: Profiles, versus: Profiles, times: Array | None) -> Quantity:
    """η of each profile less that of its counterpart, at each time. Terms that do not change need no values."""
    hazard, formulas = HeldHazard(fitted, held_design(fitted.design, ()), cause), fitted.design.formulas
    versus.require(at.given)
    read = [name for name in at.given if name in fitted.design.kinds or name in hazard.formula.settable]
    changed = {name for name in read if (_values(fitted, at, name) != _values(fitted, versus, name)).any()}
    moving, needed = hazard.keep_moving(changed)
    if changed & set(formulas.columns(hazard.formula.strata)):
        raise DataError("Each stratum has a baseline of its own, so there is no hazard ratio between two of them.")
    _require_moved_together(formulas, hazard.formula, changed)
    if not needed:
        raise DataError(
            f"`at` and `versus` differ in nothing that '{hazard.formula.name}' reads. Marker terms are held fixed, so "
            "a covariate that only acts through a marker has no hazard ratio here."
        )
    if times is None and formulas.time in needed:
        raise DataError("This hazard ratio changes over time. Give `times`.")
    at.require(sorted(needed - {formulas.time}))
    when = _each_time(at, fitted.grid.time[:1] if times is None else times)
    first, second = (hazard.rows(profiles, *when, kept=moving) for profiles in (at, versus))
    if not all(np.isfinite(hazard.relative_risk(fitted.theta, rows)).all() for rows in (first, second)):
        raise DataError(f"The terms of '{hazard.formula.name}' are not finite at some values in `at` or `versus`.")
    return OfParameters(fitted, lambda theta: hazard.relative_risk(theta, first) - hazard.relative_risk(theta, second))


def _require_moved_together(formulas: Formulas, cause: CauseFormula, changed: set[str]) -> None:
    """Refuse to move one function of a trajectory while another function of the very same stays put."""
    reads = {text: set(paths_of([term], formulas.needs)) for text, term in cause.reads.terms.items()}
    for moved, held in product(sorted(changed & set(reads)), sorted(set(reads) - changed)):
        if reads[moved] & reads[held]:
            raise DataError(
                f"'{moved}' and '{held}' are functions of one trajectory, so one cannot stay put while the other "
                f"moves. Give the value of '{held}' too, in both `at` and `versus`."
            )


def _values(fitted: FittedModel, profiles: Profiles, name: str) -> Array:
    if name in profiles.cohort.spell_columns:
        return np.asarray(profiles.cohort.spell_columns[name])
    return profiles.term(name, fitted, fitted.theta)


class CumulativeHazards(Quantity):
    """The sum of some causes' H from `start` to each time, for each profile."""

    def __init__(self, fitted: FittedModel, causes: Sequence[int], at: Profiles, times: Array, start: float) -> None:
        formulas, design = fitted.design.formulas, held_design(fitted.design, causes)
        hazards = [HeldHazard(fitted, design, cause) for cause in causes]
        for own in hazards:
            read = sorted(set().union(*map(own.inputs, own.formula.reads.nodes)) - {formulas.time})
            at.require(dict.fromkeys([*own.formula.settable, *formulas.covariates(own.formula.factors), *read]))
        starts = [own.start for each in causes for own in fitted.design.causes[each].baselines]
        starts += [0.0 for each in causes if formulas.causes[each].outcome.resets]
        earliest = min([fitted.follow_up.first, *filter(np.isfinite, starts)])
        edges = snap(np.append(max(start, earliest), times), fitted.event_times)
        edges, place = np.unique(np.maximum(edges, edges[0]), return_inverse=True)
        self.fitted, self.asked = fitted, place[1:]
        self.curves = [_Curve(hazards, at, profile, edges) for profile in range(len(at.cohort))]

    @property
    def value(self) -> Array:
        return self.at([self.fitted.x])[0]

    def at(self, xs: Sequence[Array]) -> Array:
        return np.array([np.concatenate([curve.at(x)[self.asked] for curve in self.curves]) for x in xs])

    def variances(self, results: Results, kind: str) -> Variances:
        uncertainty = results.uncertainty(kind)
        by_curve = [take(uncertainty.variances(curve.gradients()), self.asked) for curve in self.curves]
        return Variances(*map(np.concatenate, zip(*by_curve)))


class _Curve:
    """One profile's H at rising edges."""

    def __init__(self, hazards: Sequence[HeldHazard], at: Profiles, profile: int, edges: Array) -> None:
        self.fitted, self.count, design = hazards[0].fitted, len(edges), hazards[0].design
        spells = Spells(np.full(self.count, profile), np.append(edges[0], edges[:-1]), edges)
        self.timing = plan_rows(design, at.cohort, self.fitted.grid, [spells] * len(design.causes), EXACT_LADDER[5])
        self.rows = {
            own: own.rows(at, spells.subject[nodes.interval], nodes.time)
            for own in hazards
            if len((nodes := self.timing.causes[own.cause]).time)
        }
        if not all(np.isfinite(own.relative_risk(self.fitted.theta, rows)).all() for own, rows in self.rows.items()):
            raise DataError("A hazard's terms are not finite at some values in `at`.")

    def at(self, x: Array) -> Array:
        """Its values."""
        parts = [np.bincount(nodes.interval, shares, self.count) for _, nodes, shares in self._shares(x)]
        return np.cumsum(sum(parts, np.zeros(self.count)))

    def gradients(self) -> Iterator[Array]:
        """The derivatives of each value in x, at the estimates."""
        fitted, source = self.fitted, self.timing.source
        by_theta = np.zeros((self.count, len(fitted.theta)))
        by_time = np.zeros(source.ties.times)
        period = np.zeros(source.ties.times, int)
        for hazard, nodes, shares in self._shares(fitted.x):
            entries, gradients = hazard.gradients(self.rows[hazard])
            np.add.at(by_theta, (nodes.interval[:, None], entries), gradients * shares[:, None])
            is_jump = nodes.slot < len(source.direct)
            place = source.direct[nodes.slot[is_jump]]
            by_time[place] = shares[is_jump]
            period[place] = nodes.interval[is_jump]
        jumps = self._jumps(fitted.x)
        by_jump = jumps * (by_time / np.maximum(source.ties.by_time(jumps), 1e-300))[source.ties.time]
        for index, gradient in enumerate(np.cumsum(by_theta, axis=0)):
            yield np.append(gradient @ fitted.scaling.matrix, by_jump * (period <= index)[source.ties.time])

    def _jumps(self, x: Array) -> Array:
        """One cause's own jumps, or those under which exp(−H) is the chance that none of several has come."""
        if len(self.rows) > 1:
            return np.exp(self.fitted.predictive_log_jumps(x))
        return np.exp(self.fitted.centred_log_jumps(x))

    def _shares(self, x: Array) -> Iterator[tuple[HeldHazard, Nodes, Array]]:
        """Each cause with its rows, and what each of those adds to H."""
        scaling = self.fitted.scaling
        weights = row_weights(self.timing.source, self._jumps(x))
        for hazard, rows in self.rows.items():
            nodes = self.timing.causes[hazard.cause]
            yield hazard, nodes, weights[nodes.slot] * np.exp(hazard.predictor(scaling.theta(x), rows))
