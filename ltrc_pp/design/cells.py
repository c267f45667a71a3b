"""The fitted subjects in cells, whose members have all of their groups in common."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at, columns_at_visits
from ltrc_pp.design.groups import GroupDesign, group_columns
from ltrc_pp.design.rows import Grid, baseline_key
from ltrc_pp.errors import DataError, require_memory

# The jumps of one baseline are divided into this many stretches, at most.
_STRETCHES_PER_BASELINE = 12
# And those of all baselines together into this many, so that each has fewer if there are many strata.
_MOST_STRETCHES = 120
# The memory allowed for each pair of an entry of u and an entry outside the largest grouping.
_BYTES_PER_PAIR = 32.0
# Columns are collinear if their matrix of correlations about zero has an eigenvalue below this.
_COLLINEAR = 1e-12


@dataclass(frozen=True)
class Cells:
    """What integrating over the groups' effects u must know of a cohort."""

    design: GroupDesign
    places: Array  # (C, m) of each cell's effects in u
    of_subject: Array  # (n,) each subject's cell
    moments: Array  # (m, m) from `group_moments`: a change δ of a cell's effects matters if δ'·moments·δ is about 1
    stretch: Array  # (K,) of each jump. The effects follow the jumps through a common factor on each stretch
    copies: Array  # (U,) the weight of each effect's prior beside the log-likelihood

    def by_group(self, values: Array) -> Array:
        """For each entry of u, a value (n,) that all subjects of its group have in common."""
        result = np.empty(self.design.size, values.dtype)
        result[self.places[self.of_subject]] = values[:, None]
        return result


def cells_of(design: Design, cohort: Cohort, jumps: Grid, moments: Array) -> Cells:
    """The cells of a cohort, for a model that has groups."""
    groups = design.groups
    places_by_subject = groups.places(cohort.memberships, len(cohort))
    places, of_subject = np.unique(places_by_subject, axis=0, return_inverse=True)
    outside_largest = groups.counts[~groups.is_leading].sum()
    memory = _BYTES_PER_PAIR * outside_largest * groups.size
    require_memory(memory, "So many groups under several groupings", "Use fewer groupings.")
    prior_weight = 1 / max(cohort.weights.mean(), 1)  # as for a spline's penalty
    return Cells(
        design=groups,
        places=places,
        of_subject=of_subject.ravel(),
        moments=moments,
        stretch=stretches_of(jumps),
        copies=np.full(groups.size, prior_weight),
    )


def group_moments(design: Design, cohort: Cohort, spreads: list[float]) -> Array:
    """The mean products of the columns that the effects multiply, over the square of each marker's spread.

    A hazard's columns are taken at exit, and a marker's at its visits. Those collinear within a grouping are refused.
    """
    formulas = design.formulas
    everyone = np.arange(len(cohort))
    blocks = [np.eye(0)]
    for cause in design.causes:
        if cause.groups:
            columns = columns_at(formulas, cohort, cause.group_factors, everyone, cohort.exit)
            values = group_columns(cause.groups, columns, len(cohort))
            blocks.append(_mean_products(values, spread=1.0))
    for index, (marker, spread) in enumerate(zip(design.markers, spreads)):
        if marker.groups:
            subject, _, columns = columns_at_visits(formulas, cohort, index)
            values = group_columns(marker.groups, columns, len(subject))
            blocks.append(_mean_products(values, spread))
    moments = linalg.block_diag(*blocks)
    _require_full_rank(design.groups, moments)
    return moments


def _mean_products(values: Array, spread: float) -> Array:
    """X'X / (n·spread²), with zero for any value that is not finite."""
    scaled = np.nan_to_num(values, posinf=0.0, neginf=0.0) / spread
    return scaled.T @ scaled / len(scaled)


def _require_full_rank(groups: GroupDesign, moments: Array) -> None:
    """Refuse the first effect whose column is zero, or is explained by earlier ones of its formula and grouping."""
    places_so_far: dict[tuple[str, str], list[int]] = {}
    for place, effect in enumerate(groups.effects):
        peers = places_so_far.setdefault((effect.owner, effect.grouping), [])
        peers.append(place)
        block = moments[np.ix_(peers, peers)]
        sizes = np.sqrt(np.diag(block))
        if not sizes.all() or np.linalg.eigvalsh(block / np.outer(sizes, sizes))[0] < _COLLINEAR:
            raise DataError(f"The term of '{effect.label}' is zero, or collinear with those before it. Leave it out.")


def stretches_of(jumps: Grid) -> Array:
    """The number of each jump's stretch.

    Stretches hold equal numbers of successive jumps of one baseline, or of one cause if there are very many strata.
    """
    _, baseline = np.unique(baseline_key(jumps.cause, jumps.stratum), return_inverse=True)
    if baseline.max(initial=0) >= _MOST_STRETCHES:
        _, baseline = np.unique(jumps.cause, return_inverse=True)
    counts = np.bincount(baseline)
    per_baseline = np.clip(_MOST_STRETCHES // max(len(counts), 1), 1, _STRETCHES_PER_BASELINE)

    rank = np.argsort(np.lexsort((jumps.time, baseline)))
    first_rank = np.cumsum(counts) - counts
    rank_in_baseline = rank - first_rank[baseline]
    stretch_in_baseline = rank_in_baseline * per_baseline // counts[baseline]
    _, stretch = np.unique(baseline * per_baseline + stretch_in_baseline, return_inverse=True)
    return stretch
