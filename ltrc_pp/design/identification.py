"""Refusing terms that the data cannot tell apart."""

import operator
import re
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array, leaves, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.cure import cured_classes
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, strata_at
from ltrc_pp.design.inputs import Basis, Path, Rows
from ltrc_pp.design.measurements import Measurements, root_mean_square
from ltrc_pp.design.paths import rows_at
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.nodes import Column, Constant, Node, Operation, RandomTerm, paths_of, walk

# A column is dependent if the earlier ones leave no more than this share of its size.
_NEGLIGIBLE = 1e-9
# An earlier column is named as explaining it if it makes up more than this share of its size.
_WORTH_NAMING = 1e-6
# A response does not vary if its residuals' spread is no more than this share of its largest value.
_NO_SPREAD = 1e-12
# A marker has no error if the subjects' trajectories leave no more than this share of its sum of squares.
_NO_ERROR = 1e-11
# A subject's visits determine the directions of b whose eigenvalues in Z'Z exceed this share of the largest.
_RANDOM_RANK = 1e-10
# A direction of γ varies within subjects if its sum of squares there exceeds this for each visit.
_FIXED_RANK = 1e-9
# A baseline's columns span the directions whose singular values exceed this share of the largest.
_BASELINE_RANK = 1e-7
# About this many subjects are looked at first, since full rank among some is full rank among all.
_FIRST_LOOK = 2000
# Under a smooth baseline, the hazard's columns are taken at this many random times in each piece of follow-up.
_TIMES_PER_PIECE = 4
# Arbitrary curves differ in their frequency, which is one of so many.
_FREQUENCIES = 997
# A frailty, as a trajectory with no fixed effect and one random effect.
_FRAILTY = Basis(anchor=np.empty(0), fixed=np.empty((0, 0)), random=np.eye(1))


class _Dependence(NamedTuple):
    """A column that earlier ones explain."""

    term: str
    others: str  # those, as a message lists them; empty if the column is zero

    def relation(self, if_zero: str) -> str:
        return f"collinear with {self.others}" if self.others else if_zero


def _first_dependent(root: Array, sizes: Array, names: Sequence[str]) -> _Dependence | None:
    """The first column that the earlier ones explain, from the triangular root of the columns' mean products."""
    dependent = np.flatnonzero(np.abs(np.diag(root)) <= _NEGLIGIBLE * sizes)
    if not len(dependent):
        return None
    column = int(dependent[0])
    coefficients = np.linalg.solve(root[:column, :column], root[:column, column])
    contributions = np.abs(coefficients) * sizes[:column]
    explaining = np.flatnonzero(contributions > _WORTH_NAMING * sizes[column]).tolist()
    return _Dependence(names[column], some(f"'{names[other]}'" for other in explaining))


def _remedy(term: str) -> str:
    """What to do about a column that some others explain. One column of a spline cannot be left out."""
    spline = re.match(r"(bs|ns|cr|cs|cc|poly)\(.*\)(?=\[\d+\]$)", term)
    if not spline:
        return "Leave it out."
    call = spline[0]
    function = spline[1]
    if function in ("cr", "cs", "cc") and "constraints" not in term:
        return f"{function}() holds a constant of its own. Give it constraints='center', or write ns()."
    return f"Give {call} fewer columns, or leave out any term that it repeats."


def check_terms(marker: MarkerDesign, basis: Basis) -> None:
    """Refuse a marker whose terms are collinear. An ordinal one's basis has a constant first."""
    fixed_names = marker.fixed.names
    if marker.fixed.skipped:
        fixed_names = ["the thresholds", *fixed_names]
    _check_marker_columns(marker, "fixed", basis.fixed, fixed_names)
    _check_marker_columns(marker, "random", basis.random, marker.random_names)


def part_moments(marker: MarkerDesign, visits: Measurements) -> Array:
    """The mean products of the columns of the parts' effects, which are refused if they are collinear."""
    if not visits.path.parts:
        return np.eye(0)
    root = root_mean_square(visits.path.parts[0].columns)
    _check_marker_columns(marker, "random", root, marker.part_names)
    return root.T @ root


def _check_marker_columns(marker: MarkerDesign, kind: str, root: Array, names: Sequence[str]) -> None:
    dependence = _first_dependent(root, np.linalg.norm(root, axis=0), names)
    if dependence:
        relation = dependence.relation(if_zero="zero on every row")
        raise DataError(
            f"In `visits`, the {kind} term '{dependence.term}' of '{marker.formula.name}' is {relation}. "
            f"{_remedy(dependence.term)}"
        )


def check_classes(classes: ClassDesign, root: Array) -> None:
    """Refuse collinear terms in the classes' formula, whose columns have this root."""
    dependence = _first_dependent(root, np.linalg.norm(root, axis=0), classes.matrix.names)
    if dependence:
        relation = dependence.relation(if_zero="zero for every subject")
        raise DataError(f"The term '{dependence.term}' of '{classes.formula.text}' is {relation}. Leave it out.")


def check_varies(marker: MarkerDesign, spread: float, response: Array) -> None:
    """Refuse a response that has nothing to model."""
    if spread <= _NO_SPREAD * np.abs(response).max() or np.ptp(response) == 0:
        raise DataError(f"In `visits`, '{marker.formula.response.text}' does not vary about its fixed effects.")


class Scatter(NamedTuple):
    """A marker's scatter when the fixed effects and every subject's random effects are fitted by least squares."""

    squares: float  # the residual sum of squares
    degrees_of_freedom: float
    total_squares: float  # the sum of squares about the fixed effects alone


def scatter_of(measurements: Measurements, basis: Basis) -> Scatter:
    """What is left of the measurements when each subject has a trajectory of their own.

    With W = [X, r], each subject's Z is projected out of W, and what remains of r is regressed on what remains of X.
    """
    effect_count = len(basis.random)
    sums = measurements.summed(basis)
    visit_count = sums.visits.sum()

    # Within subjects the sums of squares are W'W − Σ W'Z (Z'Z)⁻ Z'W, with a generalized inverse.
    eigenvalues, eigenvectors = np.linalg.eigh(sums.gram.reshape(-1, effect_count, effect_count))
    is_determined = eigenvalues > _RANDOM_RANK * eigenvalues[:, -1:]
    lengths = np.sqrt(np.where(is_determined, eigenvalues, np.inf))
    projections = eigenvectors.transpose(0, 2, 1) @ sums.cross_products() / lengths[..., None]
    total = sums.total_squares(np.ones(len(sums.visits)))
    within = total - np.tensordot(projections, projections, axes=([0, 1], [0, 1]))

    variation, directions = np.linalg.eigh(within[:-1, :-1])
    varies = variation > _FIXED_RANK * visit_count
    explained = np.sum((within[-1, :-1] @ directions[:, varies]) ** 2 / variation[varies])
    return Scatter(
        squares=within[-1, -1] - explained,
        degrees_of_freedom=visit_count - is_determined.sum() - varies.sum(),
        total_squares=total[-1, -1],
    )


def check_error(marker: MarkerDesign, measurements: Measurements, basis: Basis) -> None:
    """Refuse a marker that each subject's own trajectory would pass through exactly, as a baseline value does."""
    everyone = len(measurements.counts)
    sample_sizes = [_FIRST_LOOK, everyone] if everyone > _FIRST_LOOK else [everyone]
    for sample_size in sample_sizes:
        sample = measurements.of(np.arange(sample_size))
        if not sample.counts.any():
            continue
        scatter = scatter_of(sample, basis)
        has_error = scatter.squares > _NO_ERROR * scatter.total_squares
        too_few_visits_to_tell = sample_size == everyone and scatter.degrees_of_freedom <= 0
        if has_error or too_few_visits_to_tell:
            return
    raise DataError(
        f"In `visits`, '{marker.formula.response.text}' has no error about its own terms: each subject's trajectory "
        "passes through all of their visits. If one value was repeated on every row, use it as a covariate instead."
    )


def check_hazard(design: Design, cohort: Cohort, index: int, bases: Sequence[Basis]) -> None:
    """Refuse hazard terms that are collinear, or the same for all who are at risk at any one time."""
    cause = design.causes[index]
    if not cause.names:
        return
    stride = len(cohort) // _FIRST_LOOK
    if stride > 1 and not _hazard_dependence(design, cohort, index, bases, stride=stride):
        return
    dependence = _hazard_dependence(design, cohort, index, bases, stride=1)
    if dependence:
        relation = dependence.relation(if_zero="constant among the subjects at risk at each event time")
        if cause.formula.cure:
            relation = dependence.relation(if_zero="zero") + " among those who are not cured"
        raise DataError(
            f"The term '{dependence.term}' of '{cause.formula.name}' is {relation}, so the data hold no information "
            f"on its effect. {_remedy(dependence.term)}"
        )


class _Contrasts(NamedTuple):
    """Rows that span what a hazard's coefficients are estimated from. Any columns of the baseline come first."""

    rows: Array
    sizes: Array  # each column's root mean square, before any differences are taken


def _hazard_dependence(
    design: Design, cohort: Cohort, index: int, bases: Sequence[Basis], stride: int
) -> _Dependence | None:
    """A hazard's first dependent column, in the follow-up of one subject in every `stride`."""
    cause = design.causes[index]
    contrasts = _contrasts(design, cohort, index, bases, stride)
    baseline_width = contrasts.rows.shape[1] - len(cause.names)
    names = ["the baseline"] * baseline_width + cause.names
    # A penalty determines what the data do not.
    penalized = [baseline_width + place for smooth in cause.smooths for place in smooth.penalized]
    kept = np.delete(np.arange(len(names)), penalized)
    root = root_mean_square(contrasts.rows[:, kept])
    return _first_dependent(root, contrasts.sizes[kept], [names[column] for column in kept])


def _contrasts(design: Design, cohort: Cohort, index: int, bases: Sequence[Basis], stride: int) -> _Contrasts:
    cause = design.causes[index]
    process = cohort.processes[index]
    at_risk = process.at_risk
    is_sampled = (at_risk.subject // design.class_count) % stride == 0
    is_cured = cured_classes(design, cause)[at_risk.subject % design.class_count]
    spells = at_risk.select(is_sampled & ~is_cured & (at_risk.stop > at_risk.start))
    pieces, _ = hazard_pieces(design, cause, cohort, spells)
    if not len(pieces):
        return _Contrasts(np.zeros((1, len(cause.names))), np.ones(len(cause.names)))
    if cause.form.jumps_at(process.clock_time).any():
        return _within_risk_sets(design, cohort, index, bases, pieces)
    return _beside_smooth_baseline(design, cause, cohort, bases, pieces)


def _beside_smooth_baseline(
    design: Design, cause: CauseDesign, cohort: Cohort, bases: Sequence[Basis], pieces: Spells
) -> _Contrasts:
    """The columns of the baseline and of the hazard, at some random times well inside each piece."""
    share = np.random.default_rng(0).uniform(0.01, 0.99, (_TIMES_PER_PIECE, len(pieces)))
    time = (pieces.start + share * (pieces.stop - pieces.start)).ravel()
    subject = np.tile(pieces.subject, _TIMES_PER_PIECE)
    rows = rows_at(design, cause, cohort, subject, time)
    baseline = cause.baseline_gradient(rows.baseline, cause.first_entries(log_rate=0.0))
    if baseline.size:
        # These times may miss a short piece of the baseline, which is no fault of the terms.
        baseline = linalg.orth(baseline, _BASELINE_RANK)
    features = np.hstack([baseline, _features(design, cause, cohort, bases, subject, rows)])
    return _Contrasts(features, np.sqrt(np.mean(features**2, axis=0)))


def _within_risk_sets(design: Design, cohort: Cohort, index: int, bases: Sequence[Basis], pieces: Spells) -> _Contrasts:
    """The hazard's columns for someone at risk at an event, less those for the case, as in a partial likelihood.

    Each piece is a control for the first, the middle and the last of the events that it is at risk at.
    """
    cause = design.causes[index]
    process = cohort.processes[index]
    event_keys = pairs(strata_at(design, cause, cohort, process.subject, process.time), process.clock_time)
    event_order = np.argsort(event_keys)
    event_keys = event_keys[event_order]

    # Each piece is at risk at the events [first, last), in that order.
    stratum = strata_at(design, cause, cohort, pieces.subject, pieces.stop)
    clocked = process.on_clock(pieces, event_keys.imag)
    first = np.searchsorted(event_keys, pairs(stratum, clocked.start), side="right")
    last = np.searchsorted(event_keys, pairs(stratum, clocked.stop), side="right")
    at_risk = np.flatnonzero(last > first)
    first = first[at_risk]
    last = last[at_risk]
    event = event_order[np.concatenate([first, (first + last) // 2, last - 1])]
    controls = pieces.select(np.tile(at_risk, 3))

    # The first event is also compared with itself, so that there is always a row.
    control_subject = np.concatenate([controls.subject, process.subject[:1]])
    control_time = np.concatenate([process.from_clock(controls, process.clock_time[event]), process.time[:1]])
    case_subject = np.concatenate([process.subject[event], process.subject[:1]])
    case_time = np.concatenate([process.time[event], process.time[:1]])

    subject = np.concatenate([control_subject, case_subject])
    rows = rows_at(design, cause, cohort, subject, np.concatenate([control_time, case_time]))
    features = _features(design, cause, cohort, bases, subject, rows)
    of_controls, of_cases = np.split(features, 2)
    return _Contrasts(of_controls - of_cases, np.sqrt(np.mean(features**2, axis=0)))


def _features(
    design: Design, cause: CauseDesign, cohort: Cohort, bases: Sequence[Basis], subject: Array, rows: Rows
) -> Array:
    """The hazard's columns under arbitrary trajectories, for which any dependence is structural."""
    values: dict[Node, Array] = {}
    for term, path in zip(design.paths(cause), rows.paths):
        values[term] = _arbitrary_trajectory(design, bases, term, path, subject=subject, subject_count=len(cohort))
    needs = design.formulas.needs

    def value(node: Node) -> Array | float:
        """Sums and products are taken as they are, and any other function as one that nothing else resembles."""
        match node:
            case Constant():
                return node.value
            case Column():
                return rows.columns[node.place][:, 0]
            case Operation(name="add" | "sub" | "mul" | "neg") | Operation(name="truediv", parts=(_, Constant())):
                operands = [value(part) for part in node.parts]
                return getattr(operator, node.name)(*operands)
        if node not in values:
            trajectories = [values[term] for term in paths_of([node], needs)]
            columns = [rows.columns[part.place][:, 0] for part in walk(node) if isinstance(part, Column)]
            frequency = 1 + len(values)  # which no other node has
            values[node] = np.sin(sum(trajectories + columns) * frequency + 1)
        return values[node]

    features = rows.covariates.copy()
    for column, product in enumerate(cause.products):
        for node in product:
            features[:, column] *= value(node)
    return features


def _arbitrary_trajectory(
    design: Design, bases: Sequence[Basis], term: RandomTerm, path: Path, subject: Array, subject_count: int
) -> Array:
    """A term's values at random γ and b. All terms of one marker get the same, since its number seeds them."""
    frailty_numbers = {cause: len(bases) + place for place, cause in enumerate(design.formulas.causes_with_frailty)}
    number = term.pick(range(len(bases)), frailty_numbers)
    rng = np.random.default_rng(number)

    if path.has_nodes:  # all that matters of a curve is that it varies with what it reads
        total = np.zeros(len(subject))
        for array in leaves(path):
            largest = np.abs(array).max(initial=0)
            total += array.sum(axis=1) / (largest or 1)
        frequency = 1 + number + zlib.crc32(str(term).encode()) % _FREQUENCIES
        angle = frequency * total
        if any(design.formulas.markers[marker].differs_by_subject for marker in design.formulas.behind(number)):
            angle = angle + rng.normal(size=subject_count)[subject]
        return np.sin(angle)

    basis = term.pick(bases, dict.fromkeys(frailty_numbers, _FRAILTY))
    coefficients = np.linalg.solve(basis.fixed, rng.normal(size=len(basis.fixed)))
    effects = rng.normal(size=(subject_count, len(basis.random))) @ np.linalg.inv(basis.random).T
    values = path.fixed @ coefficients + np.sum(path.random * effects[subject], axis=1)
    for weights in path.processes:
        values += np.sum(weights * rng.normal(size=(subject_count, weights.shape[1]))[subject], axis=1)
    return values
