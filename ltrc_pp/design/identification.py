"""Refusing terms that the data cannot tell apart."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array, leaves, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.classes import ClassDesign
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, strata_at
from ltrc_pp.design.inputs import Basis, Path, Rows
from ltrc_pp.design.measurements import Measurements, root_mean_square, sum_up
from ltrc_pp.design.paths import rows_at
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.nodes import Column, Constant, Node, Operation, RandomTerm, paths_of, walk

_NEGLIGIBLE = 1e-9  # of a column's own size
_FRAILTY = Basis(np.empty(0), np.empty((0, 0)), np.eye(1))
_FIRST_LOOK = 2000  # subjects; full rank among some is full rank among all


def check_terms(marker: MarkerDesign, basis: Basis) -> None:
    """Refuse a marker whose terms are collinear. An ordinal one's basis has a constant first."""
    name, fixed = marker.formula.name, ["the thresholds"] * marker.fixed.skipped + marker.fixed.names
    for root, names, kind in ((basis.fixed, fixed, "fixed"), (basis.random, marker.random_names, "random")):
        if found := _first_dependent(root, np.linalg.norm(root, axis=0), names):
            relation = f"collinear with {found[1]}" if found[1] else "zero on every row"
            raise DataError(f"In `visits`, the {kind} term '{found[0]}' of '{name}' is {relation}. {_remedy(found[0])}")


def check_classes(classes: ClassDesign, root: Array) -> None:
    """Refuse collinear terms in the classes' formula, whose columns have this root."""
    if found := _first_dependent(root, np.linalg.norm(root, axis=0), classes.matrix.names):
        relation = f"collinear with {found[1]}" if found[1] else "zero for every subject"
        raise DataError(f"The term '{found[0]}' of '{classes.formula.text}' is {relation}. Leave it out.")


def check_varies(marker: MarkerDesign, spread: float, response: Array) -> None:
    """Refuse a response that has nothing to model."""
    if spread <= 1e-12 * np.abs(response).max() or np.ptp(response) == 0:
        raise DataError(f"In `visits`, '{marker.formula.response.text}' does not vary about its fixed effects.")


class Scatter(NamedTuple):
    """Of a marker about the fixed terms and each subject's own, all fitted by least squares."""

    squares: float  # the residual sum of squares
    degrees_of_freedom: float
    total_squares: float


def scatter_of(measurements: Measurements, basis: Basis) -> Scatter:
    """What is left of the measurements when each subject has a trajectory of their own."""
    size = len(basis.random)
    width = len(basis.fixed) + 1  # the response comes last
    visits, squares, cross, gram = sum_up(measurements, basis)
    spectrum, vectors = np.linalg.eigh(gram.reshape(-1, size, size))
    regular = spectrum > 1e-10 * spectrum[:, -1:]
    lengths = np.sqrt(np.where(regular, spectrum, np.inf))
    projections = vectors.transpose(0, 2, 1) @ cross.reshape(-1, size, width) / lengths[..., None]
    total = squares.sum(axis=0).reshape(width, width)
    within = total - np.einsum("nki,nkj->ij", projections, projections)
    strength, mixes = np.linalg.eigh(within[:-1, :-1])
    used = strength > 1e-9 * visits.sum()
    left = within[-1, -1] - np.sum((within[-1, :-1] @ mixes[:, used]) ** 2 / strength[used])
    return Scatter(left, visits.sum() - regular.sum() - used.sum(), total[-1, -1])


def check_error(marker: MarkerDesign, measurements: Measurements, basis: Basis) -> None:
    """Refuse a marker that each subject's own trajectory would pass through exactly, as a baseline value does."""
    everyone = len(measurements.counts)
    for count in dict.fromkeys([min(everyone, _FIRST_LOOK), everyone]):
        if not (first := measurements.of(np.arange(count))).counts.any():
            continue
        scatter = scatter_of(first, basis)
        if scatter.squares > 1e-11 * scatter.total_squares or (count == everyone and scatter.degrees_of_freedom <= 0):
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
    for stride in dict.fromkeys([max(len(cohort) // _FIRST_LOOK, 1), 1]):
        contrasts, sizes = _contrasts(design, cohort, index, bases, stride)
        names = ["the baseline"] * (contrasts.shape[1] - len(cause.names)) + cause.names
        # A penalty determines what the data do not.
        penalized = [len(names) - len(cause.names) + place for each in cause.smooths for place in each.penalized]
        kept = np.delete(np.arange(len(names)), penalized)
        if not (found := _first_dependent(root_mean_square(contrasts[:, kept]), sizes[kept], [names[i] for i in kept])):
            return
        term, others = found
    relation = f"collinear with {others}" if others else "constant among the subjects at risk at each event time"
    raise DataError(
        f"The term '{term}' of '{cause.formula.name}' is {relation}, so the data hold no information on its effect. "
        f"{_remedy(term)}"
    )


def _remedy(term: str) -> str:
    """What to do about a column that some others explain. One column of a spline cannot be left out."""
    spline = re.match(r"(bs|ns|cr|cs|cc|poly)\(.*\)(?=\[\d+\]$)", term)
    if not spline:
        return "Leave it out."
    if spline[1] in ("cr", "cs", "cc") and "constraints" not in term:
        return f"{spline[1]}() holds a constant of its own. Give it constraints='center', or write ns()."
    return f"Give {spline[0]} fewer columns, or leave out any term that it repeats."


def _contrasts(design: Design, cohort: Cohort, index: int, bases: Sequence[Basis], stride: int) -> tuple[Array, Array]:
    """Rows that span what a hazard's coefficients are estimated from, and each column's own size."""
    cause, process = design.causes[index], cohort.processes[index]
    spells = process.at_risk.select(
        (process.at_risk.subject // design.class_count % stride == 0) & (process.at_risk.stop > process.at_risk.start)
    )
    pieces = hazard_pieces(design, cause, cohort, spells)[0]
    if not len(pieces.subject):
        return np.zeros((1, len(cause.names))), np.ones(len(cause.names))
    if not cause.form.jumps_at(process.clock_time).any():
        share = np.random.default_rng(0).uniform(0.01, 0.99, (4, len(pieces.subject)))
        time = (pieces.start + share * (pieces.stop - pieces.start)).ravel()
        rows = rows_at(design, cause, cohort, np.tile(pieces.subject, 4), time)
        baseline = cause.baseline_gradient(rows.baseline, cause.first_entries(0.0))
        # These times may miss a short piece of the baseline, which is no fault of the terms.
        span = linalg.orth(baseline, 1e-7) if baseline.size else baseline
        features = np.hstack([span, _features(design, cause, cohort, bases, np.tile(pieces.subject, 4), rows)])
        return features, np.sqrt(np.mean(features**2, axis=0))
    keys = pairs(strata_at(design, cause, cohort, process.subject, process.time), process.clock_time)
    keys = keys[cases := np.argsort(keys)]
    stratum, clocked = (
        strata_at(design, cause, cohort, pieces.subject, pieces.stop),
        process.on_clock(pieces, keys.imag),
    )
    first, last = (np.searchsorted(keys, pairs(stratum, edge), side="right") for edge in (clocked.start, clocked.stop))
    seen = np.flatnonzero(last > first)
    case = cases[np.concatenate([first[seen], (first + last)[seen] // 2, last[seen] - 1])]
    others = pieces.select(np.tile(seen, 3))
    subject = np.concatenate([others.subject, process.subject[:1], process.subject[case], process.subject[:1]])
    times = [
        process.from_clock(others, process.clock_time[case]),
        process.time[:1],
        process.time[case],
        process.time[:1],
    ]
    both = _features(
        design, cause, cohort, bases, subject, rows_at(design, cause, cohort, subject, np.concatenate(times))
    )
    return np.subtract(*np.split(both, 2)), np.sqrt(np.mean(both**2, axis=0))


def _features(
    design: Design, cause: CauseDesign, cohort: Cohort, bases: Sequence[Basis], subject: Array, rows: Rows
) -> Array:
    """The hazard's columns under arbitrary trajectories, for which any dependence is structural."""
    seeded, needs = [(basis, seed) for seed, basis in enumerate(bases)], design.formulas.needs
    frailties = {own: (_FRAILTY, seed) for seed, own in enumerate(design.formulas.frail, len(bases))}

    def trajectory(term: RandomTerm, path: Path) -> Array:
        basis, seed = term.pick(seeded, frailties)
        rng = np.random.default_rng(seed)
        if path.reads or path.columns:  # all that matters of a curve is that it varies with what it reads
            varies = any(design.markers[own].random_names for own in design.formulas.behind(seed))
            designs = sum(own.sum(axis=1) / (np.abs(own).max(initial=0) or 1) for own in leaves(path))
            return np.sin((1 + seed + len(str(term))) * designs + varies * rng.normal(size=len(cohort))[subject])
        coef = np.linalg.solve(basis.fixed, rng.normal(size=len(basis.fixed)))
        effects = rng.normal(size=(len(cohort), len(basis.random))) @ np.linalg.inv(basis.random).T
        return path.fixed @ coef + np.sum(path.random * effects[subject], axis=1)

    values: dict[Node, Array] = {term: trajectory(term, path) for term, path in zip(design.paths(cause), rows.paths)}

    def value(node: Node) -> Array | float:
        """Sums and products are taken as they are, and any other function as one that nothing else resembles."""
        match node:
            case Constant():
                return node.value
            case Column():
                return rows.columns[node.place][:, 0]
            case Operation(name="add" | "sub" | "mul" | "neg") | Operation(name="truediv", parts=(_, Constant())):
                return getattr(operator, node.name)(*map(value, node.parts))
        if node not in values:
            inputs = [rows.columns[each.place][:, 0] for each in walk(node) if isinstance(each, Column)]
            total = sum([*(values[path] for path in paths_of([node], needs)), *inputs])
            values[node] = np.sin(total * (1 + len(values)) + 1)
        return values[node]

    features = rows.covariates.copy()
    for column, product in enumerate(cause.products):
        for node in product:
            features[:, column] *= value(node)
    return features


def _first_dependent(root: Array, sizes: Array, names: Sequence[str]) -> tuple[str, str] | None:
    """Name the first column that the earlier ones explain, and those that do."""
    for column in np.flatnonzero(np.abs(np.diag(root)) <= _NEGLIGIBLE * sizes).tolist():
        share = np.abs(np.linalg.solve(root[:column, :column], root[:column, column])) * sizes[:column]
        return names[column], some(
            f"'{names[other]}'" for other in range(column) if share[other] > 1e-6 * sizes[column]
        )
    return None
