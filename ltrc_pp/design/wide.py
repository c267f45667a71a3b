"""Designs with many columns, of which those that do not change within subjects are held once for each subject.

The graph only knows that a design is wide. Which of its columns change is read from the values, for each batch, so
one graph serves the fitted subjects and any others.
"""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Path, Rows, Unchanging

# With fewer columns than this, the graph's further steps would cost more than they save.
_FEWEST_COLUMNS = 8


def is_wide(column_count: int) -> bool:
    """Whether a design with so many columns holds the unchanging ones apart."""
    return column_count >= _FEWEST_COLUMNS


def compact_rows(rows: Rows) -> Rows:
    """A hazard's rows (n, R), with the unchanging columns of each wide design held apart."""
    covariates, unchanging = _split(rows.covariates)
    paths = tuple(compact_path(path) for path in rows.paths)
    return rows._replace(covariates=covariates, unchanging=unchanging, paths=paths)


def compact_path(path: Path) -> Path:
    """The same for a path, unless its trajectory has nodes."""
    if path.has_nodes:
        return path
    fixed, unchanging = _split(path.fixed)
    return path._replace(fixed=fixed, unchanging=unchanging)


def all_columns(path: Path) -> Array:
    """A path's fixed design with all of its columns on every row: (n, R, p)."""
    if not path.unchanging:
        return path.fixed
    values, places = path.unchanging[0]
    design = np.repeat(values, path.fixed.shape[1], axis=1)
    design[:, :, places[0, 0].astype(int)] = path.fixed
    return design


def _split(design: Array) -> tuple[Array, tuple[Unchanging, ...]]:
    """The columns of a wide design (n, R, c) that change within any subject, and the others. A narrow one is kept."""
    count, _, column_count = design.shape
    if not is_wide(column_count):
        return design, ()
    first_row = design[:, :1]
    is_on_rows = (design != first_row).any(axis=0).any(axis=0)
    if not is_on_rows.any():  # compiled matrix products cannot be relied on without any column
        is_on_rows[0] = True
    values = np.where(is_on_rows, 0.0, first_row.sum(axis=1, keepdims=True))  # the sum is 0 if there are no rows
    places = np.tile(np.flatnonzero(is_on_rows).astype(float), (count, 1, 1))
    return np.compress(is_on_rows, design, axis=2), (Unchanging(values, places),)
