"""Each marker's visits, reduced to what its likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ltrc_pp.arrays import Array, pad, rows_of_groups, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at, columns_at_visits, require_finite
from ltrc_pp.design.inputs import Basis, Path, Sums, Visits
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.design.paths import empty_path, path_on, require_finite_path
from ltrc_pp.design.smooths import Smooth
from ltrc_pp.formulas.evaluation import Columns
from ltrc_pp.formulas.markers import LIMITS
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.rounding import onto_limit

_RIDGE = 0.02


@dataclass(frozen=True)
class Measurements:
    """One marker's visits, one row each, in order of subject and time."""

    subject: Array
    time: Array
    response: Array
    path: Path
    offset: Array
    given: tuple[Array, ...]  # the further columns that the family reads
    counts: Array  # (n,) visits per subject

    def select(self, rows: Array) -> "Measurements":
        """Some of the visits."""
        subject, *rest = take((self.subject, self.time, self.response, self.path, self.offset, self.given), rows)
        return Measurements(subject, *rest, counts=np.bincount(subject, minlength=len(self.counts)))  # type: ignore[misc]

    def of(self, chosen: Array) -> "Measurements":
        """The visits of some subjects, who are numbered anew."""
        rows, subject = rows_of_groups(self.subject, chosen)
        return replace(self.select(rows), subject=subject, counts=self.counts[chosen])

    def padded(self, subjects: Array) -> Visits:
        """The visits of some subjects, as a rectangle. It has no columns if nobody has a visit."""
        rows, present = (each[:, : len(self.response)] for each in pad(self.counts, subjects))
        return Visits(self.response[rows], present.astype(float), *take((self.path, self.offset, self.given), rows))


def measure(design: Design, cohort: Cohort, index: int) -> Measurements:
    """Evaluate one marker's design at its visits."""
    subject, response, columns = columns_at_visits(design.formulas, cohort, index)
    return _measurements(design, cohort, index, subject, columns, response)


def planned(design: Design, cohort: Cohort, index: int, subject: Array, time: Array) -> Measurements:
    """Visits that have not happened, at which covariates, trials and limits keep their latest values."""
    columns = columns_at(design.formulas, cohort, design.formulas.visit_factors(index), subject, time)
    # A real visit at that very time counts as the latest.
    columns |= cohort.at([name for name in columns if name in cohort.carried], subject, np.nextafter(time, np.inf))
    return _measurements(design, cohort, index, subject, columns, np.full(len(time), np.nan))


def _measurements(
    design: Design, cohort: Cohort, index: int, subject: Array, columns: Columns, response: Array
) -> Measurements:
    marker, count = design.markers[index], len(subject)
    formula, time = marker.formula, columns[design.formulas.time]
    if count:
        path = path_on(design, marker, columns, cohort, subject)
        extras = [numbers_of(each, columns, design.formulas.context, count) for each in formula.extras]
    else:
        path = empty_path(design, MarkerTerm("value", index))
        extras = [np.empty(0)] * len(formula.extras)
    require_finite_path(design, marker, path, cohort.ids, subject, "at a visit")
    for key, each, values in zip([*[""] * len(formula.offsets), *formula.given], formula.extras, extras):
        no_limit = values == LIMITS.get(key, np.nan)
        require_finite(np.where(no_limit, 0.0, values)[:, None], [each.text], cohort.ids, subject, "at a visit")
    offset, given = sum(extras[: len(formula.offsets)], np.broadcast_to(0.0, count)), extras[len(formula.offsets) :]
    for side, limit in zip(formula.given, given):
        response = onto_limit(response, limit, LIMITS[side]) if side in LIMITS else response
    require_finite(
        np.nan_to_num(response, posinf=np.inf, neginf=np.inf)[:, None],
        [formula.response.text],
        cohort.ids,
        subject,
        "at a visit",
    )
    return Measurements(
        subject, time, response, path, offset, tuple(given), np.bincount(subject, minlength=len(cohort))
    )


def root_mean_square(matrix: Array) -> Array:
    """The upper-triangular R with a positive diagonal for which R'R is the mean of the rows' outer products."""
    chunks = [np.linalg.qr(matrix[start : start + 50_000], mode="r") for start in range(0, len(matrix), 50_000)]
    root = np.linalg.qr(np.vstack([*chunks, np.zeros((matrix.shape[1],) * 2)]), mode="r") / np.sqrt(len(matrix))
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def least_squares(path: Path, response: Array, smooths: Sequence[Smooth] = (), first: int = 0) -> tuple[Basis, float]:
    """A marker's orthonormal coordinates, and the spread of its residuals about the least-squares fit.

    Any smooths, whose columns count from the `first`, get a light penalty, as the data need not determine them.
    """
    root = root_mean_square(np.column_stack([path.fixed, response]))
    for each in smooths:
        line = np.linalg.norm(root[:, first + each.columns[0]])
        ridge = _RIDGE * line * np.sqrt(each.roughness)[:, None] * np.eye(len(root))[first + each.penalized]
        root = root_mean_square(rows := np.vstack([root, ridge])) * np.sqrt(len(rows))
    anchor = np.linalg.lstsq(root[:-1, :-1] / (size := _sizes(root[:-1, :-1])), root[:-1, -1])[0] / size
    return Basis(anchor, root[:-1, :-1], root_mean_square(path.random)), float(root[-1, -1])


def _sizes(root: Array) -> Array:
    return np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)


def sum_up(measurements: Measurements, basis: Basis) -> Sums:
    """A Gaussian marker's sums of squares and products, per subject."""
    fixed, random = measurements.path.fixed, measurements.path.random
    residual = measurements.response - measurements.offset - fixed @ basis.anchor
    left = [*np.linalg.inv(basis.fixed).T @ fixed.T, residual]
    right = list(np.linalg.inv(basis.random).T @ random.T)
    seen = np.flatnonzero(measurements.counts)
    starts = (np.cumsum(measurements.counts) - measurements.counts)[seen]

    def products(firsts: list[Array], seconds: list[Array]) -> Array:
        totals = np.zeros((len(measurements.counts), len(firsts) * len(seconds)))
        totals[seen] = np.transpose([np.add.reduceat(first * second, starts) for first in firsts for second in seconds])
        return totals

    return Sums(measurements.counts.astype(float), products(left, left), products(right, left), products(right, right))
