"""Checking that the parts of a file fit one another, so that a fault shows on loading and not as a wrong number."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.weights import WEIGHT_TYPES
from ltrc_pp.design.cells import stretches_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.rows import EXACT_LADDER, LADDER
from ltrc_pp.design.smooths import Smooth
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.laplace import Laplace
from ltrc_pp.models.log_prior import DISTRIBUTIONS, PriorTerm


def require(condition: Any, what: str) -> None:
    """Refuse a part that does not fit the rest."""
    if not condition:
        raise ValueError(f"its {what} do not fit the rest")


def require_small(learned: Any) -> None:
    """Refuse what a call is said to have learned, if it is more than any call learns."""
    pending, values = [learned], 0
    for each in pending:
        pending += list(each.values()) if isinstance(each, dict) else each if isinstance(each, list) else []
        values += each.size if isinstance(each, np.ndarray) else 1
        if isinstance(each, dict) and "knots" in each:
            require_within(np.size(each["knots"]) - 64, "knots", "a saved spline")  # its ends are repeated
        if isinstance(each, dict) and each.get("levels") is not None and "by_row" in each:
            require_within(len(each["levels"]), "levels of a response", "a saved response")
            places = each.get("places") or range(len(each["levels"]))
            require(len(places) == len(each["levels"]) and (np.diff(places) > 0).all(), "levels")
    require_within(values, "values that a term learns", "a saved term")


def checked_smooths(smooths: tuple[Smooth, ...]) -> tuple[Smooth, ...]:
    """Some smooths, if their penalties fit their columns."""
    for each in smooths:
        weight, df = each.weighting
        require(0 < weight < np.inf and 0 <= df <= len(each.columns), "smooths")
        require(each.roughness.shape == each.penalized.shape and (each.roughness > 0).all(), "smooths")
    return smooths


def check_entry(design: Design) -> None:
    """Refuse a dependence on entry that does not fit its model."""
    assert design.entry is not None
    entry = design.entry
    basis = design.entry.basis
    knots = len(basis.knots)
    free = int(entry.moves.sum())
    _shapes("terms of entry", (basis.knots, knots), (basis.shapes, knots, max(knots - 1, 0)), (basis.ranks, knots))
    _shapes("terms of entry", (basis.states, len(basis.states)), (basis.state_shares, len(basis.states)))
    _shapes("terms of entry", (entry.moves, len(design.random_names), basis.width), (entry.root, free, free))
    require(len(entry.names) == basis.width and knots != 1 and (np.diff(basis.knots) > 0).all(), "terms of entry")
    require(set(entry.covariates) <= set(design.kinds), "terms of entry")
    columns = entry.class_columns
    require(columns.dtype.kind == "i" and np.isin(columns, basis.linear).all(), "terms of entry")


def _check_model(fitted: FittedModel) -> None:
    """Refuse estimates whose shapes are not those of their model."""
    structure, scaling, grid, times = fitted.structure, fitted.scaling, fitted.grid, len(fitted.grid.time)
    free = structure.places.factor.start
    _shapes("event times", (grid.tied, times))
    require(grid.tied.dtype.kind == "i" and (grid.tied > 0).all(), "event times")
    size, jumps = free + int(np.tril(structure.correlated).sum()), len(fitted.jumps.time)
    _shapes("scales", (scaling.origin, structure.size), (scaling.matrix, structure.size, size), (scaling.sizes, free))
    _shapes("estimates", (scaling.mixing, *[structure.effects] * 2), (fitted.x, size + jumps))
    _shapes(
        "event times",
        (grid.time, times),
        (grid.cause, times),
        (grid.stratum, times),
        (fitted.at_risk, times),
        (fitted.events, times),
    )
    for basis, marker in zip(fitted.bases, structure.markers, strict=True):
        _shapes(
            "bases",
            (basis.anchor, marker.fixed),
            (basis.fixed, *[marker.fixed] * 2),
            (basis.random, *[marker.random] * 2),
        )
    require(np.shape(fitted.competing) in ((), (jumps,)) and np.all(np.greater(fitted.competing, 0)), "estimates")
    require(fitted.design.entry is None or fitted.truncation.follows_entry, "terms of entry")
    _check_baselines(fitted)
    _check_groups(fitted)
    for term in fitted.prior.terms if fitted.prior else ():
        _check_prior(term, size)


def check_bootstrap(fitted: FittedModel, state: Mapping[str, Any]) -> None:
    """Refuse resamples that are not those of their model."""
    _check_model(fitted)
    count = len(state["resamples"])
    _shapes("resamples", (state["resamples"], count), (state["draws"], count, fitted.scaling.size))
    for cause, stratum, times, values in state["curves"]:
        require(type(cause) is type(stratum) is int and min(cause, stratum) >= 0, "resamples")
        require(stratum < len(fitted.design.causes[cause].strata), "resamples")
        _shapes("resamples", (times, len(times)), (values, count, len(times)))
    require(all(isinstance(key, int) and isinstance(own, str) for key, own in state["failures"].items()), "resamples")
    require(isinstance(state["interrupted"], bool), "resamples")
    require(all(isinstance(text, str) for pair in state["provenance"].items() for text in pair), "resamples")


def check_results(results: Results) -> None:
    """Refuse covariances and reports that are not those of their model."""
    _check_model(fitted := results.fitted)
    structure, information, record = fitted.structure, results.information, results.status
    size, jumps, counts = fitted.scaling.size, len(fitted.jumps.time), record.counts
    _shapes("covariances", (results.sandwich.df, size), (results.sandwich.interval_df, size))
    require((np.append(results.sandwich.interval_df, float(results.sandwich.baseline_df)) >= 1).all(), "covariances")
    if not results.has_data and results.stretch_covariance is not None:
        summaries = size + stretches_of(fitted.jumps).max() + 1
        _shapes("covariances", (results.stretch_covariance, summaries, summaries))
    require(isinstance(results.sandwich.is_corrected, bool) and counts.weight_type in WEIGHT_TYPES, "covariances")
    _shapes("covariances", (information.covariance, size, size), (results.sandwich.covariance, size, size))
    for part in (information.for_weights, information.for_bias):
        require(np.shape(part) in ((), (size, size)) and np.isfinite(part).all(), "covariances")
    _shapes("covariances", (information.response, jumps, size), (information.spread, jumps))
    _shapes(
        "covariances",
        (information.basis, jumps, len(information.excess)),
        (information.excess, len(information.excess)),
    )
    require(len(counts.events) == len(structure.causes) and len(counts.visits) == len(structure.markers), "counts")
    numbers = [
        *counts.events,
        *counts.visits,
        counts.subjects,
        counts.late,
        counts.later,
        counts.clusters,
        counts.total_weight,
        record.log_likelihood,
    ]
    numbers += [
        record.integration_error,
        information.error,
        fitted.design.time_scale,
        *(each for row in record.history for each in row[1:]),
    ]
    require(all(isinstance(each, int | float) for each in numbers) and counts.subjects > 0, "counts")
    require(
        record.method in ("em", "mcem") and isinstance(record.trouble + record.caution + counts.cluster, str), "reports"
    )
    require(
        all(isinstance(each, str) for each in (*counts.left_out, *record.undetermined, *results.fingerprints.values())),
        "reports",
    )
    shares, members, entropy, maxima = record.classes
    require(len(shares) == len(members) == structure.classes * (structure.classes > 1), "classes")
    numbers = [*shares, *members, entropy, *(each for gap, starts, empty in maxima for each in (gap, starts, empty))]
    require(all(isinstance(each, int | float) for each in numbers), "classes")
    if record.monte_carlo is not None:
        _shapes("reports", (record.monte_carlo, len(results.labels)))


def check_data(fitted: FittedModel, cohort: Cohort, data: Mapping[str, Any]) -> None:
    """Refuse subjects' data that are not those of the fit."""
    count, spells, visits = len(cohort), cohort.spells, len(cohort.visit_time)
    rows = len(spells.subject)
    _shapes("subjects", (cohort.weights, count), (spells.start, rows), (spells.stop, rows))
    _shapes(
        "visits", (cohort.visit_subject, visits), (cohort.visit_time, visits), *((y, visits) for y in cohort.responses)
    )
    _shapes("estimates", (data["x"], len(fitted.x)), (data["effects"], count, fitted.structure.effects))
    if fitted.design.classes:
        _shapes("classes", (data["class_shares"], count, fitted.structure.classes))
    require(len(cohort.responses) == len(fitted.structure.markers), "visits")
    require(_among(cohort.visit_subject, 0, count), "subjects")
    _shapes("clusters", (cohort.cluster, count))
    require(_among(cohort.cluster, 0, count) and isinstance(cohort.cluster_name, str), "clusters")
    history, formulas = cohort.history, fitted.design.formulas
    widths = [[len(formulas.causes)]] * 2 + [[]] * 2 + [[len(formulas.diagram.illnesses)]] * 2
    _shapes("events", *((own, rows, *width) for own, width in zip(history, widths)))
    require("".join(own.dtype.kind for own in history) == "bbiiff", "events")
    require(_among(np.append(history.state, history.reached), -1, len(formulas.diagram.recorded)), "events")
    require(
        _among(spells.subject, 0, count) and np.array_equal(spells.subject[spells.is_first], range(count)), "subjects"
    )
    memberships = cohort.memberships
    require(set(memberships) == set(fitted.design.group_levels) and memberships.notna().all(axis=None), "groups")
    require(memberships.empty or len(memberships) == count, "groups")
    require(set(fitted.design.kinds) == {*cohort.spell_columns, *cohort.visit_columns}, "covariates")
    require(tuple(data["resolution"]) in (*LADDER, *EXACT_LADDER) and isinstance(data["points"], int), "settings")


def _check_baselines(fitted: FittedModel) -> None:
    grid, causes = fitted.grid, fitted.design.causes
    require(len(grid.time) and _among(grid.cause, 0, len(causes)), "event times")
    require(all(isinstance(getattr(fitted.follow_up, name), float) for name in ("first", "typical", "lead")), "times")
    follow_up = fitted.follow_up
    changes, onsets, outcomes, entries = follow_up.echoes
    require(isinstance(onsets, list) and isinstance(outcomes, list), "covariates")
    require({*changes, *onsets, *outcomes, *entries} <= set(fitted.design.kinds), "covariates")
    for name, line in entries.items():
        require(fitted.design.kinds[name] == "number" and np.isfinite(line).all(), "covariates")
        require(line == [] or (len(line) == 2 and line[1]), "covariates")
    require(set(follow_up.time_forms) <= set(fitted.design.kinds), "covariates")
    require(all(isinstance(advice, str) for advice in follow_up.time_forms.values()), "covariates")
    for changers in changes.values():
        require(changers and all(type(cause) is int and 0 <= cause < len(causes) for cause in changers), "covariates")
    by_cause = zip(causes, follow_up.ends, follow_up.gaps, follow_up.early, strict=True)
    for index, (cause, ends, gaps, early) in enumerate(by_cause):
        require(_among(grid.stratum[grid.cause == index], 0, len(cause.strata)), "strata")
        require(
            len(cause.baselines) == len(cause.strata) and all(isinstance(each, str) for each in cause.strata), "strata"
        )
        _shapes("strata", (ends, len(cause.strata)), (early, len(cause.strata)), (gaps, len(gaps), 3))
        require(len(gaps) <= 102 * len(cause.strata) and np.isin(gaps[:, 0], range(len(cause.strata))).all(), "strata")
        require(all(each.is_sound() for each in cause.baselines), "baselines")


def _check_groups(fitted: FittedModel) -> None:
    groups = fitted.design.groups
    require(set(groups.levels) == {each.grouping for each in groups.effects}, "groups")
    require(all(len(set(own)) == len(own) > 1 for own in groups.levels.values()), "groups")
    if not isinstance(fitted.groups, Laplace):
        return
    at, size, count, width = fitted.groups.at, fitted.structure.size, groups.size, len(groups.effects)
    jumps, cells = len(fitted.jumps.time), len(at.cells)
    _shapes(
        "groups",
        (at.scaled, fitted.scaling.size),
        (at.theta, size),
        (at.tilt, size + count + jumps),
        (at.cells, cells, width),
    )
    _shapes("groups", *((own, jumps) for own in (at.log_jumps, at.stretch, at.share)))
    _shapes(
        "groups", *((own, count) for own in (at.effects, at.copies, at.score)), (at.information, cells, width, width)
    )
    _shapes("groups", (at.cross, count, size + at.stretch.max(initial=-1) + 1))
    require(width and _among(at.stretch, 0, jumps) and _among(at.cells, 0, count), "groups")
    require(np.array_equal(np.unique(at.cells), range(count)), "groups")
    require((groups.effect_of[at.cells] == range(width)).all(), "groups")


def _check_prior(term: PriorTerm, parameters: int) -> None:
    (name, arguments), size = term.prior, len(term.entries)
    require(isinstance(term.label, str) and isinstance(name, str) and _among(term.entries, 0, parameters), "priors")
    require(set(arguments) == {each.removeprefix("1/") for each in DISTRIBUTIONS.get(name, ()) if each}, "priors")
    for value in arguments.values():
        is_array = isinstance(value, np.ndarray) and value.dtype.kind == "f" and set(value.shape) <= {size}
        require(isinstance(value, float) or is_array, "priors")


def _among(values: Any, low: int, high: int) -> bool:
    return bool(values.dtype.kind == "i" and ((values >= low) & (values < high)).all())


def _shapes(what: str, *expected: tuple[Any, ...]) -> None:
    require(all(isinstance(array, np.ndarray) and list(array.shape) == shape for array, *shape in expected), what)
