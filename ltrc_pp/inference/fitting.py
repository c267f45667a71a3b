"""Running a fit: its start, its progress and its verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.em.maximize import WarmStart
from ltrc_pp.errors import closest
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.models.assembly import Problem
from ltrc_pp.models.names import labels, roles


def _warm_start(problem: Problem, start: Any) -> WarmStart | None:
    if start is None:
        return None
    structure, design, log_jumps = problem.structure, problem.study.design, None
    names = labels(design, structure)
    if isinstance(start, Fitted):
        other, known = start, labels(start.design, start.structure)
        values, same_grid = (
            pd.Series(other.report(other.x), known),
            np.array_equal(other.grid.time, problem.study.grid.time),
        )
        if known == names and same_grid and design.is_step and np.isfinite(other.x).all():
            log_jumps = other.log_jumps(other.x)
    elif isinstance(start, Mapping | pd.Series):
        values = pd.Series(start)
        if unknown := [str(label) for label in values.index if label not in names]:
            raise ValueError(f"`start` names the unknown parameter '{unknown[0]}'. {closest(unknown[0], names)}")
    else:
        raise TypeError("`start` must be a fit, or values by label such as a fit's `params`.")

    def warm(theta: Array) -> tuple[Array, Array | None]:
        defaults = pd.Series(structure.report(theta), names)
        return structure.unreport(start_values(values, defaults, roles(design, structure))), log_jumps

    return warm


def start_values(start: pd.Series, defaults: pd.Series, role: list[str]) -> Array:
    """Lay a user's starting values over the default ones."""
    values = start.astype(float).reindex(defaults.index).where(defaults.index.isin(start.index), defaults).to_numpy()
    bad = (
        ~np.isfinite(values) | (np.isin(role, ("positive",)) & (values <= 0)) | (np.isin(role, ("sd",)) & (values < 0))
    )
    if (bad := bad | (np.isin(role, ("corr",)) & (np.abs(values) > 1))).any():
        raise ValueError(f"`start` gives {defaults.index[bad][0]} the value {values[bad][0]}, which it cannot have.")
    return values
