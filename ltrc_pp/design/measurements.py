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
from ltrc_pp.design.wide import compact_path, is_wide
from ltrc_pp.formulas.evaluation import Columns
from ltrc_pp.formulas.markers import CENSORING_SIDES
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.formulas.rounding import onto_limit

_RIDGE = 0.02  # the first fit's penalty on a smooth's bends, relative to the size of its straight line
_QR_ROWS = 50_000  # decomposed at once, which bounds the memory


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

    @property
    def rows(self) -> Array:
        """The rows that each subject takes in a batch."""
        return self.counts

    def select(self, rows: Array) -> "Measurements":
        """Some of the visits."""
        subject = self.subject[rows]
        return Measurements(
            subject=subject,
            time=self.time[rows],
            response=self.response[rows],
            path=take(self.path, rows),
            offset=self.offset[rows],
            given=take(self.given, rows),
            counts=np.bincount(subject, minlength=len(self.counts)),
        )

    def of(self, chosen: Array) -> "Measurements":
        """The visits of some subjects, who are numbered anew."""
        rows, subject = rows_of_groups(self.subject, chosen)
        return replace(self.select(rows), subject=subject, counts=self.counts[chosen])

    def padded(self, subjects: Array) -> Visits:
        """The visits of some subjects, as a rectangle. It has no columns if nobody has a visit."""
        rows, present = pad(self.counts, subjects)
        rows = rows[:, : len(self.response)]
        return Visits(
            response=self.response[rows],
            present=present[:, : len(self.response)].astype(float),
            path=compact_path(take(self.path, rows)),
            offset=self.offset[rows],
            given=take(self.given, rows),
        )

    def summed(self, basis: Basis) -> Sums:
        """Each subject's sums of squares and products, which are all that a Gaussian marker needs."""
        residual = self.response - self.offset - self.path.fixed @ basis.anchor
        into_basis = np.linalg.inv(basis.fixed)
        if is_wide(len(into_basis)):
            columns, by_subject = self._in_few_columns(into_basis)
            coordinates: tuple[Array, ...] = (by_subject,)
        else:
            columns = into_basis.T @ self.path.fixed.T
            coordinates = ()
        fixed = [*columns, residual]
        random = list(np.linalg.inv(basis.random).T @ self.path.random.T)
        return Sums(
            visits=self.counts.astype(float),
            squares=self._sums_of_products(fixed, fixed),
            cross=self._sums_of_products(random, fixed),
            gram=self._sums_of_products(random, random),
            coordinates=coordinates,
        )

    def _in_few_columns(self, into_basis: Array) -> tuple[Array, Array]:
        """U' (k, visits) and each subject's C (n, k, p), for which UC is their design times `into_basis`.

        A row of the design is the subject's first row, plus the changes since then in the few columns that have any.
        """
        design = self.path.fixed
        first_rows = np.zeros((len(self.counts), design.shape[1]))
        measured, starts = self._first_visits()
        first_rows[measured] = design[starts]
        is_later_visit = self.subject[1:] == self.subject[:-1]
        is_changing = (design[1:] != design[:-1])[is_later_visit].any(axis=0)
        changes = design[:, is_changing] - first_rows[:, is_changing][self.subject]

        # With orthonormal directions, U is as well conditioned as the design is in its basis.
        directions, triangle = np.linalg.qr(into_basis[is_changing].T)
        columns = np.vstack([np.ones(len(design)), triangle @ changes.T])
        coordinates = np.empty((len(self.counts), len(columns), design.shape[1]))
        coordinates[:, 0] = first_rows @ into_basis
        coordinates[:, 1:] = directions.T
        return columns, coordinates

    def _first_visits(self) -> tuple[Array, Array]:
        """The subjects who have any visit, and the row of their first."""
        measured = np.flatnonzero(self.counts)
        return measured, (np.cumsum(self.counts) - self.counts)[measured]

    def _sums_of_products(self, left: list[Array], right: list[Array]) -> Array:
        """Each subject's sum over their visits of each left column times each right one: (n, left × right)."""
        measured, starts = self._first_visits()
        totals = np.zeros((len(self.counts), len(left) * len(right)))
        totals[measured] = np.transpose([np.add.reduceat(first * second, starts) for first in left for second in right])
        return totals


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
    marker = design.markers[index]
    formula = marker.formula
    count = len(subject)
    if count:
        path = path_on(design, marker, columns, cohort, subject)
        extras = [numbers_of(expression, columns, design.formulas.context, count) for expression in formula.extras]
    else:
        path = empty_path(design, MarkerTerm("value", index))
        extras = [np.empty(0)] * len(formula.extras)
    offsets = extras[: len(formula.offsets)]
    given = dict(zip(formula.given, extras[len(formula.offsets) :]))

    def refuse_if_not_finite(values: Array, text: str) -> None:
        require_finite(values[:, None], [text], cohort.ids, subject, "at a visit")

    require_finite_path(design, marker, path, cohort.ids, subject, "at a visit")
    for expression, values in zip(formula.offsets, offsets):
        refuse_if_not_finite(values, expression.text)
    for name, values in given.items():
        is_no_limit = values == CENSORING_SIDES.get(name, np.nan)
        refuse_if_not_finite(np.where(is_no_limit, 0.0, values), formula.given[name].text)
    for name, limit in given.items():
        if name in CENSORING_SIDES:
            response = onto_limit(response, limit, CENSORING_SIDES[name])
    refuse_if_not_finite(np.where(np.isnan(response), 0.0, response), formula.response.text)
    return Measurements(
        subject=subject,
        time=columns[design.formulas.time],
        response=response,
        path=path,
        offset=sum(offsets, np.broadcast_to(0.0, count)),
        given=tuple(given.values()),
        counts=np.bincount(subject, minlength=len(cohort)),
    )


def root_mean_square(matrix: Array) -> Array:
    """The upper-triangular R with a positive diagonal for which R'R is the mean of the rows' outer products."""
    starts = range(0, len(matrix), _QR_ROWS)
    chunks = [np.linalg.qr(matrix[start : start + _QR_ROWS], mode="r") for start in starts]
    width = matrix.shape[1]
    # The rows of zeros keep R square if there are fewer rows than columns.
    root = np.linalg.qr(np.vstack([*chunks, np.zeros((width, width))]), mode="r") / np.sqrt(len(matrix))
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def least_squares(path: Path, response: Array, smooths: Sequence[Smooth] = (), first: int = 0) -> tuple[Basis, float]:
    """A marker's orthonormal coordinates, and the spread of its residuals about the least-squares fit.

    Any smooths, whose columns count from the `first`, get a light penalty, as the data need not determine them.
    """
    root = root_mean_square(np.column_stack([path.fixed, response]))
    for smooth in smooths:
        size_of_line = np.linalg.norm(root[:, first + smooth.columns[0]])
        bends = np.eye(len(root))[first + smooth.penalized]
        penalized = np.vstack([root, _RIDGE * size_of_line * np.sqrt(smooth.roughness)[:, None] * bends])
        root = root_mean_square(penalized) * np.sqrt(len(penalized))
    of_design = root[:-1, :-1]
    sizes = np.maximum(np.linalg.norm(of_design, axis=0), np.finfo(float).tiny)
    anchor = np.linalg.lstsq(of_design / sizes, root[:-1, -1])[0] / sizes
    return Basis(anchor, of_design, root_mean_square(path.random)), float(root[-1, -1])
