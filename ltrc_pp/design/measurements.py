"""Each marker's visits, reduced to what its likelihood needs."""

from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array, pad, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at_visits, require_finite
from ltrc_pp.design.inputs import Basis, Path, Sums, Visits


@dataclass(frozen=True)
class Measurements:
    """One marker's visits, one row each, in order of subject and time."""

    subject: Array
    time: Array
    response: Array
    path: Path
    counts: Array  # (n,) visits per subject

    def head(self, subjects: int) -> "Measurements":
        """The visits of the first few subjects."""
        rows = np.s_[: self.counts[:subjects].sum()]
        return Measurements(
            self.subject[rows], self.time[rows], self.response[rows], take(self.path, rows), self.counts[:subjects]
        )

    def padded(self, subjects: Array) -> Visits:
        """The visits of some subjects, as a rectangle."""
        rows, present = pad(self.counts, subjects)
        if not len(self.response):
            path = Path(*(np.zeros((*rows.shape, part.shape[1])) for part in self.path))
            return Visits(np.ones(rows.shape), np.zeros(rows.shape), path)
        return Visits(self.response[rows], present.astype(float), take(self.path, rows))


def measure(design: Design, cohort: Cohort, index: int) -> Measurements:
    """Evaluate one marker's design at its visits."""
    marker = design.markers[index]
    rows, columns = columns_at_visits(design.formulas, cohort, index)
    subject = cohort.visit_subject[rows]
    if len(rows):
        path = marker.evaluate(columns, len(rows))
    else:
        path = Path(np.empty((0, len(marker.fixed.names))), np.empty((0, len(marker.random_names))))
    require_finite(path.fixed, marker.fixed.names, cohort.ids, subject, "at a visit")
    require_finite(path.random, marker.random_names, cohort.ids, subject, "at a visit")
    counts = np.bincount(subject, minlength=len(cohort))
    return Measurements(subject, cohort.visit_time[rows], cohort.responses[index][rows], path, counts)


def root_mean_square(matrix: Array) -> Array:
    """The upper-triangular R with a positive diagonal for which R'R is the mean of the rows' outer products."""
    chunks = [np.linalg.qr(matrix[start : start + 50_000], mode="r") for start in range(0, len(matrix), 50_000)]
    root = np.linalg.qr(np.vstack([*chunks, np.zeros((matrix.shape[1],) * 2)]), mode="r") / np.sqrt(len(matrix))
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def least_squares(path: Path, response: Array) -> tuple[Basis, float]:
    """A marker's orthonormal coordinates, and the spread of its residuals about the least-squares fit."""
    root = root_mean_square(np.column_stack([path.fixed, response]))
    anchor = np.linalg.lstsq(root[:-1, :-1] / (size := _sizes(root[:-1, :-1])), root[:-1, -1])[0] / size
    return Basis(anchor, root[:-1, :-1], root_mean_square(path.random)), float(root[-1, -1])


def _sizes(root: Array) -> Array:
    return np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)


def sum_up(measurements: Measurements, basis: Basis) -> Sums:
    """A Gaussian marker's sums of squares and products, per subject."""
    fixed, random = measurements.path
    residual = measurements.response - fixed @ basis.anchor
    left = [*np.linalg.inv(basis.fixed).T @ fixed.T, residual]
    right = list(np.linalg.inv(basis.random).T @ random.T)
    seen = np.flatnonzero(measurements.counts)
    starts = (np.cumsum(measurements.counts) - measurements.counts)[seen]

    def products(firsts: list[Array], seconds: list[Array]) -> Array:
        totals = np.zeros((len(measurements.counts), len(firsts) * len(seconds)))
        totals[seen] = np.transpose([np.add.reduceat(first * second, starts) for first in firsts for second in seconds])
        return totals

    return Sums(measurements.counts.astype(float), products(left, left), products(right, left), products(right, right))
