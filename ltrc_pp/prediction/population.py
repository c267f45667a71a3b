"""What a fit says of chosen covariates and marker values: mean trajectories, hazard ratios, Λ and survival."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import snap
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Moments
from ltrc_pp.design.paths import path_at, rows_at
from ltrc_pp.design.rows import EXACT_LADDER, plan_rows
from ltrc_pp.em.rules import gauss_hermite
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.formulas.hazards import MarkerTerm
from ltrc_pp.inference.derived import Estimate, delta_method
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.visits import planned_readings
from ltrc_pp.prediction.profiles import Profiles

_NODES = {1: 80, 2: 30, 3: 14}  # per direction, by the number of trajectories that a measurement depends on


def mean_trajectory(
    results: Results, marker: int, profiles: Sequence[Profiles], times: Array, scale: str, kind: str
) -> Estimate:
    """The mean for each profile and time, less that of the second profiles if there are two sets."""
    require_choice("scale", scale, ("link", "response"))
    mean_of = _mean_response if scale == "response" else _mean_link
    first, *others = (mean_of(results.fitted, marker, own, *_each_time(own, times)) for own in profiles)
    return delta_method(results, lambda theta: first(theta) - sum(other(theta) for other in others), kind)


def _each_time(profiles: Profiles, times: Array) -> tuple[Array, Array]:
    return np.repeat(np.arange(len(profiles.cohort)), len(times)), np.tile(times, len(profiles.cohort))


def _mean_link(fitted: FittedModel, marker: int, at: Profiles, subject: Array, time: Array) -> Callable[[Array], Array]:
    formulas = fitted.design.formulas
    at.require(formulas.covariates([factor for term in formulas.markers[marker].fixed for factor in term]))
    fixed = path_at(fitted.design, MarkerTerm("value", marker), at.cohort, subject, time).fixed
    return lambda theta: fixed @ fitted.structure.unpack(theta).coefs[marker]


def _mean_response(
    fitted: FittedModel, marker: int, at: Profiles, subject: Array, time: Array
) -> Callable[[Array], Array]:
    """The mean over b, which matters only along the few directions that a visit's trajectories load on."""
    formulas, structure = fitted.design.formulas, fitted.structure
    if structure.heavy:
        raise ValueError("With Student-t random effects, a mean trajectory is only given with scale='link'.")
    limits = [formulas.markers[marker].given[name] for name in structure.markers[marker].limits]
    factors = [factor for index in formulas.owned_by(marker) for factor in formulas.markers[index].factors]
    at.require(formulas.covariates([factor for factor in factors if factor not in limits]))
    readings = planned_readings(fitted.design, at.cohort, marker, subject, time)
    size = min(len(readings.parts), structure.effects)
    rule, loadings = (
        gauss_hermite([_NODES.get(size, 6)] * size),
        np.zeros((len(time), len(readings.parts), structure.effects)),
    )
    for place, (index, visits) in enumerate(readings.parts.items()):
        loadings[:, place, structure.spans[index]] = visits.path.random

    def mean(theta: Array) -> Array:
        parameters = structure.unpack(theta)
        directions = np.linalg.qr((loadings @ parameters.factor).transpose(0, 2, 1))[0]
        m, arguments = readings.at(structure, parameters, parameters.factor @ directions @ rule.nodes)
        return structure.markers[marker].mean(m, arguments) @ np.exp(rule.log_weights)

    return mean


def log_hazard_ratio(
    results: Results, cause: int, at: Profiles, versus: Profiles, times: Array | None, kind: str
) -> Estimate:
    """η of each profile less that of its counterpart, at each time. Terms that do not change need no values."""
    design = _held(results.fitted.design, ())
    own, formulas, written = design.causes[cause], design.formulas, results.fitted.design.causes[cause]
    changed = {name for name in at.written if (_values(at, name) != _values(versus, name)).any()}
    reads = {each.text: {each.text} for term in own.formula.terms for each in term}
    reads |= {each.text: set(formulas.columns([each])) for each in own.covariates.factors}
    inputs = [set().union(*(reads[text] for text in texts)) for texts in own.covariates.column_factors[1:]]
    moving = np.array([not changed.isdisjoint(names) for names in inputs], dtype=bool)
    offsets = [names for each in own.formula.offsets if changed & (names := set(formulas.columns([each])))]
    needed = set().union(*(names for names, moves in zip(inputs, moving) if moves), *offsets)
    if changed & set(formulas.columns(written.formula.strata)):
        raise DataError("Each stratum has a baseline of its own, so there is no hazard ratio between two of them.")
    if not needed:
        raise DataError(
            f"`at` and `versus` differ in nothing that '{own.formula.name}' reads. Marker terms are held fixed, so a "
            "covariate that only acts through a marker has no hazard ratio here."
        )
    if times is None and formulas.time in needed:
        raise DataError("This hazard ratio changes over time. Give `times`.")
    at.require(sorted(needed - {formulas.time}))
    rows = _each_time(at, results.fitted.grid.time[:1] if times is None else times)
    (first, shift), (second, other_shift) = (_columns(design, written, cause, each, *rows) for each in (at, versus))
    difference, place = (first - second)[:, : len(moving)] * moving, results.fitted.structure.places.hazards[cause]
    return delta_method(results, lambda theta: difference @ theta[place][: len(moving)] + shift - other_shift, kind)


def _values(profiles: Profiles, name: str) -> Array:
    return np.asarray(profiles.cohort.spell_columns.get(name, profiles.written[name]))


def _held(design: Design, stratified: Sequence[int]) -> Design:
    """The design with each marker term as a constant 1, and with strata for some causes alone."""

    def hold(index: int, cause: CauseDesign) -> CauseDesign:
        formula = replace(cause.formula, marker_terms={}, after={})
        if index in stratified:
            return replace(cause, formula=formula)
        return CauseDesign(replace(formula, strata=()), cause.covariates, ("",), cause.baselines[:1])

    return replace(design, causes=tuple(hold(*pair) for pair in enumerate(design.causes)))


def _columns(
    design: Design, written: CauseDesign, cause: int, at: Profiles, subject: Array, time: Array
) -> tuple[Array, Array]:
    """The columns that η is linear in, and its offset."""
    rows = rows_at(design, design.causes[cause], at.cohort, subject, time)
    return rows.covariates * at.multipliers(written)[subject, : rows.covariates.shape[1]], sum(
        rows.offsets, np.zeros(len(time))
    )


def cumulative_hazards(results: Results, causes: Sequence[int], at: Profiles, times: Array, start: float) -> Estimate:
    """The sum of some causes' H from `start` to each time, for each profile, with errors that allow for every jump."""
    fitted, formulas = results.fitted, results.fitted.design.formulas
    for cause in (formulas.causes[index] for index in causes):
        at.require([*cause.placeholders, *formulas.covariates(cause.factors)])
    starts = [own.start for each in causes for own in fitted.design.causes[each].baselines]
    starts += [0.0 for each in causes if formulas.causes[each].outcome.resets]
    earliest = min([fitted.follow_up.first, *filter(np.isfinite, starts)])
    edges = snap(np.append(max(start, earliest), times), fitted.event_times)
    edges, place = np.unique(np.maximum(edges, edges[0]), return_inverse=True)
    parts = [_accumulate(results, causes, at, profile, edges) for profile in range(len(at.cohort))]
    return Estimate(*(np.concatenate([own[place[1:]] for own in each]) for each in zip(*parts)))


def _accumulate(results: Results, causes: Sequence[int], at: Profiles, profile: int, edges: Array) -> Estimate:
    fitted, design = results.fitted, _held(results.fitted.design, causes)
    scaling, places, count = fitted.scaling, fitted.structure.places, len(edges)
    spells = Spells(np.full(count, profile), np.append(edges[0], edges[:-1]), edges)
    timing = plan_rows(design, at.cohort, fitted.grid, [spells] * len(design.causes), EXACT_LADDER[5])
    source, jumps = timing.source, np.exp(fitted.x[scaling.size :])
    direct, fixed = (source.direct, source.fixed) if isinstance(source, Moments) else (np.empty(0, int), source)
    weights, total = np.append(jumps[direct], fixed), np.zeros(count)
    by_theta, by_jump, period = np.zeros((count, len(fitted.theta))), np.zeros(len(jumps)), np.zeros(len(jumps), int)
    for cause, nodes in ((each, timing.causes[each]) for each in causes if len(timing.causes[each].time)):
        columns, offset = _columns(
            design, fitted.design.causes[cause], cause, at, spells.subject[nodes.interval], nodes.time
        )
        level = places.levels.start + cause
        shares = weights[nodes.slot] * np.exp(
            columns @ fitted.theta[places.hazards[cause]] + offset + fitted.theta[level]
        )
        total += (own := np.bincount(nodes.interval, shares, count))
        np.add.at(by_theta[:, places.hazards[cause]], nodes.interval, columns * shares[:, None])
        by_theta[:, level] = own
        if cause in design.steps:
            by_jump[direct[nodes.slot]], period[direct[nodes.slot]] = shares, nodes.interval
    variances = [
        results.information.variance(slope @ scaling.matrix, by_jump * (period <= index))
        for index, slope in enumerate(np.cumsum(by_theta, axis=0))
    ]
    return Estimate(np.cumsum(total), np.sqrt(np.maximum(variances, 0)))
