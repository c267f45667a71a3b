"""What a user's factor is given on some of its rows, at given parameters and random effects, as arrays."""

import numpy as np

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.design.design import Design
from ltrc_pp.design.factors import factor_paths
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.numeric import as_points, trajectory_at
from ltrc_pp.models.structure import Structure


def terms_and_columns(
    structure: Structure,
    design: Design,
    cohort: Cohort,
    factor: OwnFactor,
    rows: FactorRows,
    *,
    theta: Array,
    effects: Array,
) -> list[Array]:
    """A factor's arguments other than the outcome and the parameters, for each subject's b (n, q): (rows,) each."""
    points = as_points(effects[rows.subject])
    read = []
    for term, path in zip(factor.formula.paths, factor_paths(design, cohort, factor.index, rows)):
        read.append(trajectory_at(structure, term, theta, take(path, np.s_[:, None]), *points)[:, 0, 0])
    return [*read, *rows.columns.T]
