"""A user's factor's rows, with the paths that it reads on them."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pad, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Path
from ltrc_pp.design.measurements import planned
from ltrc_pp.design.paths import empty_path, path_at
from ltrc_pp.formulas.nodes import EFFECT_PATHS, FrailtyTerm, RandomTerm


class FactorOutcomes(NamedTuple):
    """Each unit's rows of one factor, as a rectangle."""

    outcome: Array  # (n, J)
    present: Array  # (n, J) 1 on a real row, and 0 on padding
    columns: tuple[Array, ...]  # (n, J) each
    paths: tuple[Path, ...]


def padded_outcomes(design: Design, cohort: Cohort, index: int, subjects: Array) -> FactorOutcomes:
    """Those of some subjects. The rectangle has no columns if none of them has an outcome."""
    all_rows = cohort.rows_of_factor(index, design.formulas.further[index])
    rows = all_rows.of(subjects)
    places, present = pad(np.bincount(rows.subject, minlength=len(subjects)), np.arange(len(subjects)))
    places = places[:, : len(rows.time)]
    paths = factor_paths(design, cohort, index, rows._replace(subject=subjects[rows.subject]))
    return FactorOutcomes(
        outcome=rows.outcome[places],
        present=present[:, : len(rows.time)].astype(float),
        columns=tuple(column[places] for column in rows.columns.T),
        paths=take(paths, places),
    )


def factor_paths(design: Design, cohort: Cohort, index: int, rows: FactorRows) -> tuple[Path, ...]:
    """The design of each term that a factor reads, on some of its rows."""
    terms = design.formulas.further[index].paths
    return tuple(_path_on(design, cohort.for_markers, term, rows) for term in terms)


def _path_on(design: Design, cohort: Cohort, term: RandomTerm, rows: FactorRows) -> Path:
    if isinstance(term, FrailtyTerm):
        return path_at(design, term, cohort, rows.subject, rows.time)
    if not len(rows.time):
        path = empty_path(design, term)
        return Path(path.fixed, path.random) if term.function in EFFECT_PATHS else path
    if term.is_current_value:  # with the covariates of any visit at that time, as a measurement has them
        return planned(design, cohort, term.marker, rows.subject, rows.time).path
    return path_at(design, term, cohort, rows.subject, rows.time)
