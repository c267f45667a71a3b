"""The fitted subjects in cells, whose members have all of their groups in common."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at, columns_at_visits
from ltrc_pp.design.groups import GroupDesign, group_columns
from ltrc_pp.design.rows import Grid
from ltrc_pp.errors import DataError, require_memory

_STRETCHES, _MOST_STRETCHES = 12, 120  # of one baseline's jumps, and of all


@dataclass(frozen=True)
class Cells:
    """What integrating over the groups' effects must know of a cohort."""

    design: GroupDesign
    places: Array  # (C, m) of each cell's effects in u
    of_subject: Array  # (n,)
    moments: Array  # (m, m) δ'·moments·δ is the square of a change that would matter, for a change δ of those
    stretch: Array  # (K,) the effects follow the jumps through a common factor on each of a few stretches
    copies: Array  # (U,) the weight of each effect's prior beside the log-likelihood

    def by_group(self, values: Array) -> Array:
        """For each entry of u, a value (n,) that all subjects of its group have in common."""
        result = np.empty(self.design.size, values.dtype)
        result[self.places[self.of_subject]] = values[:, None]
        return result


def cells_of(design: Design, cohort: Cohort, jumps: Grid, moments: Array) -> Cells:
    """Those of a cohort, for a model that has groups."""
    groups = design.groups
    places, of_subject = np.unique(groups.places(cohort.memberships, len(cohort)), axis=0, return_inverse=True)
    border = groups.counts[~groups.is_leading].sum()
    require_memory(32.0 * border * groups.size, "So many groups under several groupings", "Use fewer groupings.")
    copies = np.full(groups.size, 1 / max(cohort.weights.mean(), 1))  # as for a spline's penalty
    return Cells(groups, places, of_subject.ravel(), moments, stretches_of(jumps), copies)


def group_moments(design: Design, cohort: Cohort, spreads: list[float]) -> Array:
    """The mean products of the columns that the effects multiply, over the square of each marker's spread.

    Columns that are collinear within a grouping are refused.
    """
    blocks, formulas, everyone = [], design.formulas, np.arange(len(cohort))
    for index, (own, spread) in enumerate(zip(design.parts, [1.0] * len(design.causes) + spreads)):
        if not own.groups:
            continue
        if index < len(design.causes):
            factors = design.causes[index].group_factors
            subject, columns = everyone, columns_at(formulas, cohort, factors, everyone, cohort.exit)
        else:
            subject, _, columns = columns_at_visits(formulas, cohort, index - len(design.causes))
        values = np.nan_to_num(group_columns(own.groups, columns, len(subject)), posinf=0.0, neginf=0.0) / spread
        blocks.append(values.T @ values / len(values))
    return _checked(design.groups, linalg.block_diag(np.eye(0), *blocks))


def _checked(groups: GroupDesign, moments: Array) -> Array:
    for index, effect in enumerate(groups.effects):
        peers = [place for place, each in enumerate(groups.effects[: index + 1]) if each[:2] == effect[:2]]
        sizes = np.sqrt(np.diag(moments)[peers])
        if not sizes.all() or np.linalg.eigvalsh(moments[np.ix_(peers, peers)] / np.outer(sizes, sizes))[0] < 1e-12:
            raise DataError(f"The term of '{effect.label}' is zero, or collinear with those before it. Leave it out.")
    return moments


def stretches_of(jumps: Grid) -> Array:
    """Equal numbers of successive jumps of each baseline, or of each cause if there are very many strata."""
    baseline = np.unique(jumps.cause * 2**32 + jumps.stratum, return_inverse=True)[1]
    if baseline.max(initial=0) >= _MOST_STRETCHES:
        baseline = np.unique(jumps.cause, return_inverse=True)[1]
    counts, rank = np.bincount(baseline), np.argsort(np.lexsort((jumps.time, baseline)))
    each = np.clip(_MOST_STRETCHES // max(len(counts), 1), 1, _STRETCHES)
    part = (rank - (np.cumsum(counts) - counts)[baseline]) * each // counts[baseline]
    return np.unique(baseline * each + part, return_inverse=True)[1]
