"""Refusing terms that the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign, strata_at
from ltrc_pp.design.inputs import Basis, Rows
from ltrc_pp.design.measurements import Measurements, root_mean_square, sum_up
from ltrc_pp.design.paths import rows_at
from ltrc_pp.errors import DataError, some

_NEGLIGIBLE = 1e-9  # of a column's own size
_FRAILTY = Basis(np.empty(0), np.empty((0, 0)), np.eye(1))
_FIRST_LOOK = 2000  # subjects; full rank among some is full rank among all


def check_terms(marker: MarkerDesign, basis: Basis) -> None:
    """Refuse a marker whose terms are collinear. An ordinal one's basis has a constant first."""
    name, fixed = marker.formula.name, ["the thresholds"] * marker.formula.ordinal + marker.fixed.names
    for root, names, kind in ((basis.fixed, fixed, "fixed"), (basis.random, marker.random_names, "random")):
        if found := _first_dependent(root, np.linalg.norm(root, axis=0), names):
            relation = f"collinear with {found[1]}" if found[1] else "zero on every row"
            raise DataError(f"In `visits`, the {kind} term '{found[0]}' of '{name}' is {relation}. Leave it out.")


def check_varies(marker: MarkerDesign, spread: float, response: Array) -> None:
    """Refuse a response that has nothing to model."""
    if spread <= 1e-12 * np.abs(response).max() or np.ptp(response) == 0:
        raise DataError(f"In `visits`, '{marker.formula.response.text}' does not vary about its fixed effects.")


def check_error(marker: MarkerDesign, measurements: Measurements, basis: Basis) -> None:
    """Refuse a marker that each subject's own trajectory would pass through exactly, as a baseline value does."""
    size, width = len(basis.random), len(basis.fixed) + 1
    for count in dict.fromkeys([min(len(measurements.counts), _FIRST_LOOK), len(measurements.counts)]):
        if not (first := measurements.of(np.arange(count))).counts.any():
            continue
        visits, squares, cross, gram = sum_up(first, basis)
        spectrum, vectors = np.linalg.eigh(gram.reshape(-1, size, size))
        regular = spectrum > 1e-10 * spectrum[:, -1:]
        own = (
            vectors.transpose(0, 2, 1)
            @ cross.reshape(-1, size, width)
            / np.sqrt(np.where(regular, spectrum, np.inf))[..., None]
        )
        total = squares.sum(axis=0).reshape(width, width)
        within = total - np.einsum("nki,nkj->ij", own, own)
        strength, mixes = np.linalg.eigh(within[:-1, :-1])
        used = strength > 1e-9 * visits.sum()
        left = within[-1, -1] - np.sum((within[-1, :-1] @ mixes[:, used]) ** 2 / strength[used])
        if left > 1e-11 * total[-1, -1] or (
            count == len(measurements.counts) and visits.sum() <= regular.sum() + used.sum()
        ):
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
        if not (found := _first_dependent(root_mean_square(contrasts), sizes, names)):
            return
        term, others = found
    relation = f"collinear with {others}" if others else "constant among the subjects at risk at each event time"
    raise DataError(
        f"The term '{term}' of '{cause.formula.name}' is {relation}, so `subjects` holds no information on its "
        "effect. Leave it out."
    )


def _contrasts(design: Design, cohort: Cohort, index: int, bases: Sequence[Basis], stride: int) -> tuple[Array, Array]:
    """Rows that span what a hazard's coefficients are estimated from, and each column's own size."""
    cause, course = design.causes[index], cohort.courses[index]
    spells = course.at_risk.select(
        (course.at_risk.subject % stride == 0) & (course.at_risk.stop > course.at_risk.start)
    )
    pieces = hazard_pieces(design, cause, cohort, spells)[0]
    if not len(pieces.subject):
        return np.zeros((1, len(cause.names))), np.ones(len(cause.names))
    if not cause.is_step:
        share = np.random.default_rng(0).uniform(0.01, 0.99, (4, len(pieces.subject)))
        time = (pieces.start + share * (pieces.stop - pieces.start)).ravel()
        features = _features(design, cause, cohort, bases, np.tile(pieces.subject, 4), time)
        features = np.roll(features, len(cause.baseline_names), axis=1)
        return features, np.sqrt(np.mean(features**2, axis=0))
    keys = pairs(strata_at(design, cause, cohort, course.subject, course.time), course.clock_time)
    keys = keys[cases := np.argsort(keys)]
    stratum, clocked = strata_at(design, cause, cohort, pieces.subject, pieces.stop), course.on_clock(pieces, keys.imag)
    first, last = (np.searchsorted(keys, pairs(stratum, edge), side="right") for edge in (clocked.start, clocked.stop))
    seen = np.flatnonzero(last > first)
    case = cases[np.concatenate([first[seen], (first + last)[seen] // 2, last[seen] - 1])]
    others = pieces.select(np.tile(seen, 3))
    subject = np.concatenate([others.subject, course.subject[:1], course.subject[case], course.subject[:1]])
    times = [course.from_clock(others, course.clock_time[case]), course.time[:1], course.time[case], course.time[:1]]
    both = _features(design, cause, cohort, bases, subject, np.concatenate(times))
    return np.subtract(*np.split(both, 2)), np.sqrt(np.mean(both**2, axis=0))


def _features(
    design: Design, cause: CauseDesign, cohort: Cohort, bases: Sequence[Basis], subject: Array, time: Array
) -> Array:
    """The hazard's columns under arbitrary trajectories, for which any dependence is structural."""
    rows: Rows = rows_at(design, cause, cohort, subject, time)
    values = {}
    for term, path in zip(design.paths(cause), rows.paths):
        basis, rng = bases[term.marker] if term.marker < len(bases) else _FRAILTY, np.random.default_rng(term.marker)
        coef = np.linalg.solve(basis.fixed, rng.normal(size=len(basis.fixed)))
        effects = rng.normal(size=(len(cohort), len(basis.random))) @ np.linalg.inv(basis.random).T
        values[term] = path.fixed @ coef + np.sum(path.random * effects[subject], axis=1)
    features, needs = rows.covariates.copy(), design.formulas.needs
    for column, product in enumerate(cause.products):
        for term in product:
            total = sum(values[path] for path in term.paths(needs))
            stand_in = np.sin(total * (1 + list(needs).index(term.function)) + 1)
            features[:, column] *= total if term in values else stand_in
    return features


def _first_dependent(root: Array, sizes: Array, names: Sequence[str]) -> tuple[str, str] | None:
    """Name the first column that the earlier ones explain, and those that do."""
    for column in np.flatnonzero(np.abs(np.diag(root)) <= _NEGLIGIBLE * sizes).tolist():
        share = np.abs(np.linalg.solve(root[:column, :column], root[:column, column])) * sizes[:column]
        return names[column], some(
            f"'{names[other]}'" for other in range(column) if share[other] > 1e-6 * sizes[column]
        )
    return None
