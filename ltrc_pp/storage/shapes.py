"""Checking that the parts of a file fit one another, so that a fault shows on loading and not as a wrong number.

The checksum finds damage, but whoever changes a file can also change its checksum.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.counting import History
from ltrc_pp.data.parts import MOST_PARTS, places_of_labels
from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.cells import stretches_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.echoes import Echoes
from ltrc_pp.design.path_knots import KNOT_COUNTS
from ltrc_pp.design.rows import EXACT_LADDER, LADDER_BETWEEN_KNOTS
from ltrc_pp.design.smooths import Smooth
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.classes import ClassRecord
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.status import Counts
from ltrc_pp.integration.laplace import Expansion
from ltrc_pp.models.log_prior import DISTRIBUTIONS, PriorTerm
from ltrc_pp.models.parameters.prior import JointNormal
from ltrc_pp.models.structure import Structure

# A B-spline repeats its end knots, so a file may have so many more than a formula may ask for.
_REPEATED_KNOTS = 64
# The most times with nobody at risk that a stratum may have. Only those over 1% of the follow-up are kept.
_MOST_GAPS = 102


def require(condition: Any, what: str) -> None:
    """Refuse a part that does not fit the rest."""
    if not condition:
        raise ValueError(f"its {what} do not fit the rest")


def _require_shape(shape: tuple[int, ...], what: str, *arrays: Any) -> None:
    require(all(isinstance(array, np.ndarray) and array.shape == shape for array in arrays), what)


def _require_indices(indices: Any, count: int, what: str, lowest: int = 0) -> None:
    """Refuse all but whole numbers from `lowest` to `count` − 1."""
    require(indices.dtype.kind == "i" and ((indices >= lowest) & (indices < count)).all(), what)


def _require_numbers(values: Iterable[Any], what: str) -> None:
    require(all(isinstance(value, int | float) for value in values), what)


def _require_texts(values: Iterable[Any], what: str) -> None:
    require(all(isinstance(value, str) for value in values), what)


def _is_index(value: Any, count: int) -> bool:
    return type(value) is int and 0 <= value < count


# The design.


def require_small(memory: Any) -> None:
    """Refuse what an expression is said to have learned, if it is more than any learns."""
    pending = [memory]
    value_count = 0
    while pending:
        part = pending.pop()
        value_count += part.size if isinstance(part, np.ndarray) else 1
        if isinstance(part, list):
            pending += part
        elif isinstance(part, dict):
            pending += part.values()
            _check_knots_and_levels(part)
    require_within(value_count, "values that a term learns", "a saved term")


def _check_knots_and_levels(learned: Mapping[str, Any]) -> None:
    if "knots" in learned:
        require_within(np.size(learned["knots"]) - _REPEATED_KNOTS, "knots", "a saved spline")
    is_whole_memory = "by_row" in learned
    if is_whole_memory and learned.get("levels") is not None:
        level_count = len(learned["levels"])
        require_within(level_count, "levels of a response", "a saved response")
        places = learned.get("places") or range(level_count)
        require(len(places) == level_count and (np.diff(places) > 0).all(), "levels")


def check_smooth(smooth: Smooth) -> None:
    """Refuse a penalty that does not fit its smooth's columns."""
    weight, df = smooth.weighting
    require(0 < weight < np.inf, "smooths")
    require(0 <= df <= len(smooth.columns), "smooths")
    require(smooth.roughness.shape == smooth.penalized.shape and (smooth.roughness > 0).all(), "smooths")


def check_entry(design: Design) -> None:
    """Refuse a dependence on entry that does not fit its model."""
    assert design.entry is not None
    what = "terms of entry"
    entry = design.entry
    basis = entry.basis

    knots = len(basis.knots)
    _require_shape((knots,), what, basis.knots, basis.ranks)
    _require_shape((knots, max(knots - 1, 0)), what, basis.shapes)
    require(knots != 1 and (np.diff(basis.knots) > 0).all(), what)
    _require_shape((len(basis.states),), what, basis.states, basis.state_shares)

    free_coefficients = int(entry.moves.sum())
    _require_shape((len(design.random_names), basis.width), what, entry.moves)
    _require_shape((free_coefficients, free_coefficients), what, entry.root)
    require(len(entry.names) == basis.width, what)
    require(set(entry.covariates) <= set(design.kinds), what)
    require(entry.class_columns.dtype.kind == "i" and np.isin(entry.class_columns, basis.linear).all(), what)


def check_sampling(design: Design) -> None:
    """Refuse settings of the serial processes and of the subjects' parts that no fit has."""
    what = "settings"
    knots, further_knots, from_origin, parts, wanted = design.sampling
    formulas = design.formulas
    require(type(knots) is int and knots in KNOT_COUNTS and not further_knots and not wanted, what)
    require(type(from_origin) is bool and type(parts) is int and 1 <= parts <= MOST_PARTS, what)
    require(isinstance(formulas.part, str) and len(design.clock_scales) == len(formulas.processes), what)
    require(len(design.spreads) == (len(formulas.markers) if formulas.part else 0), what)
    require({*design.part_covariates, *design.shared_covariates, *design.changing_at_visits} <= set(design.kinds), what)


# The model and its estimates.


def _check_model(fitted: FittedModel) -> None:
    """Refuse estimates whose shapes are not those of their model."""
    _check_event_times(fitted)
    _check_estimates(fitted)
    require(fitted.design.entry is None or fitted.truncation.follows_entry, "terms of entry")
    _check_follow_up(fitted)
    _check_strata(fitted)
    _check_groups(fitted)
    diagram = fitted.design.formulas.diagram
    require(bool(diagram.entered) == bool(diagram.panel) and set(diagram.entered) <= set(diagram.recorded), "states")
    if fitted.prior:
        for term in fitted.prior.terms:
            _check_prior(term, fitted.scaling.size)


def _check_event_times(fitted: FittedModel) -> None:
    what = "event times"
    grid = fitted.grid
    times = len(grid.time)
    require(times > 0, what)
    _require_shape((times,), what, grid.time, grid.cause, grid.stratum, grid.tied)
    _require_shape((times,), what, fitted.at_risk, fitted.events)
    require(grid.tied.dtype.kind == "i" and (grid.tied > 0).all(), what)
    _require_indices(grid.cause, len(fitted.design.causes), what)


def _check_estimates(fitted: FittedModel) -> None:
    structure = fitted.structure
    scaling = fitted.scaling
    before_factor = structure.places.factor.start  # the entries of θ before those of L, where Σ = LL'
    parameters = before_factor + int(np.tril(structure.correlated).sum())
    jumps = len(fitted.jumps.time)

    _require_shape((structure.size,), "scales", scaling.origin)
    _require_shape((structure.size, parameters), "scales", scaling.matrix)
    _require_shape((before_factor,), "scales", scaling.sizes)
    _require_shape((structure.effects, structure.effects), "scales", scaling.mixing)
    _require_shape((parameters + jumps,), "estimates", fitted.x)
    require(np.shape(fitted.competing) in ((), (jumps,)) and np.all(np.greater(fitted.competing, 0)), "estimates")
    for basis, marker in zip(fitted.bases, structure.markers, strict=True):
        _require_shape((marker.fixed,), "bases", basis.anchor)
        _require_shape((marker.fixed, marker.fixed), "bases", basis.fixed)
        _require_shape((marker.random, marker.random), "bases", basis.random)


def _check_follow_up(fitted: FittedModel) -> None:
    follow_up = fitted.follow_up
    require(all(isinstance(time, float) for time in (follow_up.first, follow_up.typical, follow_up.lead)), "times")
    _check_echoes(follow_up.echoes, fitted.design)
    require(set(follow_up.time_forms) <= set(fitted.design.kinds), "covariates")
    _require_texts(follow_up.time_forms.values(), "covariates")


def _check_echoes(echoes: Echoes, design: Design) -> None:
    """Refuse a record of the covariates that repeat the outcome or the entry, unless they are the model's."""
    what = "covariates"
    changes, onsets, outcomes, entries = echoes
    require(isinstance(onsets, list) and isinstance(outcomes, list), what)
    require({*changes, *onsets, *outcomes, *entries} <= set(design.kinds), what)
    for name, line in entries.items():
        require(design.kinds[name] == "number" and np.isfinite(line).all(), what)
        if line != []:
            _, slope = line
            require(slope != 0, what)
    for causes in changes.values():
        require(causes and all(_is_index(cause, len(design.causes)) for cause in causes), what)


def _check_strata(fitted: FittedModel) -> None:
    grid = fitted.grid
    follow_up = fitted.follow_up
    by_cause = zip(fitted.design.causes, follow_up.ends, follow_up.gaps, follow_up.early, strict=True)
    for index, (cause, ends, gaps, early) in enumerate(by_cause):
        strata = len(cause.strata)
        _require_texts(cause.strata, "strata")
        _require_indices(grid.stratum[grid.cause == index], strata, "strata")
        _require_shape((strata,), "strata", ends, early)
        _require_shape((len(gaps), 3), "strata", gaps)  # each has a stratum, a start and a stop
        require(len(gaps) <= _MOST_GAPS * strata and np.isin(gaps[:, 0], range(strata)).all(), "strata")
        require(len(cause.baselines) == strata, "strata")
        require(all(baseline.is_sound() for baseline in cause.baselines), "baselines")


def _check_groups(fitted: FittedModel) -> None:
    groups = fitted.design.groups
    require(set(groups.levels) == {effect.grouping for effect in groups.effects}, "groups")
    for levels in groups.levels.values():
        require(len(levels) > 1 and len(set(levels)) == len(levels), "groups")
    if fitted.groups.expansion is not None:
        _check_expansion(fitted.groups.expansion, fitted)


def _check_expansion(expansion: Expansion, fitted: FittedModel) -> None:
    """Refuse a point of Laplace's method that is not of this model's groups."""
    what = "groups"
    groups = fitted.design.groups
    theta_size = fitted.structure.size
    effects = groups.size
    effects_per_cell = len(groups.effects)
    cells = len(expansion.cells)
    jumps = len(fitted.jumps.time)
    require(effects_per_cell > 0, what)

    _require_shape((fitted.scaling.size,), what, expansion.scaled)
    _require_shape((theta_size,), what, expansion.theta)
    _require_shape((theta_size + effects + jumps,), what, expansion.tilt)
    _require_shape((jumps,), what, expansion.log_jumps, expansion.stretch, expansion.share)
    _require_shape((effects,), what, expansion.effects, expansion.copies, expansion.score)
    _require_shape((cells, effects_per_cell), what, expansion.cells)
    _require_shape((cells, effects_per_cell, effects_per_cell), what, expansion.information)
    stretches = expansion.stretch.max(initial=-1) + 1
    _require_shape((effects, theta_size + stretches), what, expansion.cross)

    _require_indices(expansion.stretch, jumps, what)
    _require_indices(expansion.cells, effects, what)
    require(np.array_equal(np.unique(expansion.cells), range(effects)), what)
    require((groups.effect_of[expansion.cells] == range(effects_per_cell)).all(), what)


def _check_prior(term: PriorTerm, parameters: int) -> None:
    distribution, arguments, joint = term.prior
    _require_texts([term.label, distribution], "priors")
    _require_indices(term.entries, parameters, "priors")
    expected = {name.removeprefix("1/") for name in DISTRIBUTIONS.get(distribution, ()) if name}
    require(set(arguments) == expected, "priors")
    count = len(term.entries)
    if joint is not None:
        _check_joint_prior(joint, count)
        count = int(joint.is_own.sum())
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            require(value.dtype.kind == "f" and set(value.shape) <= {count}, "priors")
        else:
            require(isinstance(value, float), "priors")


def _check_joint_prior(joint: JointNormal, entries: int) -> None:
    what = "priors"
    _require_shape((entries,), what, joint.centre, joint.is_own, joint.is_logged)
    _require_shape((len(joint.root), entries), what, joint.root)
    require(joint.is_own.dtype == joint.is_logged.dtype == bool and 0 < len(joint.root) <= joint.is_own.sum(), what)
    require(np.isfinite(joint.root).all() and np.isfinite(joint.centre).all(), what)
    _require_texts(joint.given, what)
    if joint.lower is not None:
        _require_shape((int(joint.is_own.sum()),), what, joint.lower)


# A bootstrap.


def check_bootstrap(fitted: FittedModel, state: Mapping[str, Any]) -> None:
    """Refuse resamples that are not those of their model."""
    _check_model(fitted)
    what = "resamples"
    causes = fitted.design.causes
    resamples = len(state["resamples"])
    _require_shape((resamples,), what, state["resamples"])
    _require_shape((resamples, fitted.scaling.size), what, state["draws"])
    for cause, stratum, times, values in state["curves"]:
        require(_is_index(cause, len(causes)), what)
        require(_is_index(stratum, len(causes[cause].strata)), what)
        _require_shape((len(times),), what, times)
        _require_shape((resamples, len(times)), what, values)
    require(all(isinstance(number, int) for number in state["failures"]), what)
    _require_texts(state["failures"].values(), what)
    require(isinstance(state["interrupted"], bool), what)
    _require_texts([*state["provenance"], *state["provenance"].values()], what)


# A fit's covariances and its report.


def check_results(results: Results) -> None:
    """Refuse covariances and reports that are not those of their model."""
    fitted = results.fitted
    _check_model(fitted)
    _check_information(results.information, fitted)
    _check_sandwich(results)
    _check_counts(results.status.counts, fitted.structure)
    _check_class_record(results.status.classes, fitted.structure)
    _check_report(results)


def _check_information(information: Information, fitted: FittedModel) -> None:
    what = "covariances"
    parameters = fitted.scaling.size
    jumps = len(fitted.jumps.time)
    rank = len(information.excess)
    _require_shape((parameters, parameters), what, information.covariance)
    _require_shape((jumps, parameters), what, information.response)
    _require_shape((jumps,), what, information.spread)
    _require_shape((jumps, rank), what, information.basis)
    _require_shape((rank,), what, information.excess)
    _require_numbers([information.error], what)
    for part in (information.for_weights, information.for_bias):
        require(np.shape(part) in ((), (parameters, parameters)) and np.isfinite(part).all(), what)


def _check_sandwich(results: Results) -> None:
    what = "covariances"
    sandwich = results.sandwich
    parameters = results.fitted.scaling.size
    _require_shape((parameters, parameters), what, sandwich.covariance)
    _require_shape((parameters,), what, sandwich.df, sandwich.interval_df)
    require((sandwich.interval_df >= 1).all() and float(sandwich.baseline_df) >= 1, what)
    require(isinstance(sandwich.is_corrected, bool), what)
    if not results.has_data and results.stretch_covariance is not None:
        stretches = stretches_of(results.fitted.jumps).max() + 1
        size = parameters + stretches
        _require_shape((size, size), what, results.stretch_covariance)


def _check_counts(counts: Counts, structure: Structure) -> None:
    what = "counts"
    require(len(counts.events) == len(structure.causes), what)
    require(len(counts.visits) == len(structure.markers), what)
    _require_numbers([*counts.events, *counts.visits], what)
    _require_numbers([counts.subjects, counts.late, counts.later, counts.clusters, counts.total_weight], what)
    require(len(counts.outcomes) == len(structure.further), what)
    _require_numbers([counts.examinations, *counts.outcomes], what)
    require(counts.subjects > 0, what)
    require(counts.weight_type in WEIGHT_TYPES, what)
    _require_texts([counts.cluster, *counts.left_out], what)


def _check_class_record(record: ClassRecord, structure: Structure) -> None:
    latent_classes = structure.classes if structure.classes > 1 else 0
    require(len(record.shares) == len(record.members) == latent_classes, "classes")
    _require_numbers([*record.shares, *record.members, record.entropy], "classes")
    for gap, starts, empty in record.maxima:
        _require_numbers([gap, starts, empty], "classes")


def _check_report(results: Results) -> None:
    what = "reports"
    status = results.status
    require(status.method in ("em", "mcem"), what)
    _require_numbers([status.log_likelihood, status.integration_error, results.fitted.design.time_scale], what)
    for iteration in status.history:
        _require_numbers([iteration.log_likelihood, iteration.points], what)
    _require_texts([status.trouble, status.caution, *status.undetermined, *results.fingerprints.values()], what)
    _require_texts(status.doubts, what)
    if status.monte_carlo is not None:
        _require_shape((len(results.labels),), what, status.monte_carlo)


# The subjects' data.


def check_data(fitted: FittedModel, cohort: Cohort, data: Mapping[str, Any]) -> None:
    """Refuse subjects' data that are not those of the fit."""
    structure = fitted.structure
    design = fitted.design
    _check_subjects(cohort)
    _check_visits(cohort, structure)
    require((cohort.visit_part is None) != bool(design.formulas.part), "parts")
    if cohort.visit_part is not None:
        _require_shape(cohort.visit_time.shape, "parts", cohort.visit_part)
        require(cohort.part_counts.max() <= design.sampling.parts, "parts")
        require(cohort.part_labels is not None, "parts")
        require((places_of_labels(cohort, cohort.visit_part[cohort.visit_part != NO_PART]) >= 0).all(), "parts")
    _check_history(cohort.history, len(cohort.spells.subject), design.formulas)
    _check_examinations(cohort, design.formulas.diagram)
    _check_memberships(cohort, design)
    _check_outcomes(cohort, design.formulas)
    require(set(design.kinds) == {*cohort.spell_columns, *cohort.visit_columns}, "covariates")

    _require_shape((len(fitted.x),), "estimates", data["x"])
    _require_shape((len(cohort), structure.dimensions), "estimates", data["effects"])
    if design.classes:
        _require_shape((len(cohort), structure.classes), "classes", data["class_shares"])
    require(tuple(data["resolution"]) in (*LADDER_BETWEEN_KNOTS, *EXACT_LADDER), "settings")
    require(isinstance(data["points"], int), "settings")


def _check_subjects(cohort: Cohort) -> None:
    subjects = len(cohort)
    spells = cohort.spells
    _require_shape((subjects,), "subjects", cohort.weights)
    _require_shape((len(spells.subject),), "subjects", spells.start, spells.stop)
    _require_indices(spells.subject, subjects, "subjects")
    require(np.array_equal(spells.subject[spells.is_first], range(subjects)), "subjects")
    _require_shape((subjects,), "clusters", cohort.cluster)
    _require_indices(cohort.cluster, subjects, "clusters")
    _require_texts([cohort.cluster_name], "clusters")


def _check_visits(cohort: Cohort, structure: Structure) -> None:
    visits = len(cohort.visit_time)
    require(len(cohort.responses) == len(structure.markers), "visits")
    _require_shape((visits,), "visits", cohort.visit_subject, cohort.visit_time, *cohort.responses)
    _require_indices(cohort.visit_subject, len(cohort), "visits")


def _check_history(history: History, rows: int, formulas: Formulas) -> None:
    what = "events"
    diagram = formulas.diagram
    for flags in (history.events, history.paused):
        _require_shape((rows, len(formulas.causes)), what, flags)
        require(flags.dtype.kind == "b", what)
    for states in (history.state, history.reached):
        _require_shape((rows,), what, states)
        _require_indices(states, len(diagram.recorded), what, lowest=-1)
    for times in (history.last_free, history.first_seen):
        _require_shape((rows, len(diagram.illnesses)), what, times)
        require(times.dtype.kind == "f", what)


def _check_examinations(cohort: Cohort, diagram: StateDiagram) -> None:
    what = "examinations"
    seen = cohort.seen_states
    require((seen is None) == (diagram.panel is None), what)
    if seen is None:
        return
    _require_shape((len(seen.subject),), what, *seen)
    _require_indices(seen.subject, len(cohort), what)
    _require_indices(seen.code, len(diagram.codes), what)
    require(np.array_equal(seen.subject[seen.is_first], range(len(cohort))), what)
    require((np.diff(seen.time)[~seen.is_first[1:]] >= 0).all(), what)
    require(np.array_equal(seen.code[seen.is_first], cohort.history.state), what)


def _check_outcomes(cohort: Cohort, formulas: Formulas) -> None:
    what = "outcomes of factors"
    for rows, factor in zip(cohort.further, formulas.further, strict=True):
        count = len(rows.subject)
        _require_shape((count,), what, rows.subject, rows.time, rows.outcome)
        _require_shape((count, len(factor.columns)), what, rows.columns)
        _require_indices(rows.subject, len(cohort), what)
        require((np.diff(rows.subject) >= 0).all(), what)


def _check_memberships(cohort: Cohort, design: Design) -> None:
    memberships = cohort.memberships
    require(set(memberships) == set(design.group_levels), "groups")
    require(memberships.notna().all(axis=None), "groups")
    require(memberships.empty or len(memberships) == len(cohort), "groups")
