"""What would point to one person, in a report or a file that is to be shared."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError

# A point in a shared figure stands for at least so many subjects, as is usual for the cells of published health tables.
FEWEST_SUBJECTS = 5


class Level(NamedTuple):
    """A value of a factor, a stratum or a grouping."""

    column: str
    label: str
    ids: frozenset[str]  # of the subjects who have it

    @property
    def is_an_id(self) -> bool:
        """Whether it is named after one of its subjects. Site 1 may hold subject 1, among others, by chance."""
        names = self.ids & {self.label, *self.label.split(":")}
        if len(self.ids) == 1:
            return bool(names)
        return any(not re.fullmatch(r"[-\d.]+", name) for name in names)

    @property
    def is_personal(self) -> bool:
        """Whether it points to one subject."""
        return len(self.ids) == 1 or self.is_an_id


def without_ids(message: str) -> str:
    """A message less the ids that it lists. An id may hold any character, so where the list ends is not sought."""
    message = re.sub(r" \(ids .*\)", "", message, flags=re.DOTALL)
    return re.sub(r"\bids .*", "some subjects …", message, flags=re.DOTALL)


def covariate_levels(design: Design, cohort: Cohort) -> Iterator[Level]:
    """The levels of the factors and the strata, which the parameters' labels may hold."""
    strata = [stratum for cause in design.formulas.causes for stratum in cause.strata]
    stratified = design.formulas.covariates(strata)
    for name, kind in design.kinds.items():
        is_factor = isinstance(kind, list)
        if not is_factor and name not in stratified:
            continue
        if name in cohort.spell_columns:
            yield from _levels(name, cohort.spell_columns[name], cohort.ids[cohort.spells.subject])
        else:
            yield from _levels(name, cohort.visit_columns[name], cohort.ids[cohort.visit_subject])


def require_no_ids_as_levels(design: Design, cohort: Cohort) -> None:
    """Refuse to save, as if it held no ids, a model that cannot be read without them."""
    for level in covariate_levels(design, cohort):
        if level.is_an_id:
            raise DataError(
                f"Some levels of '{level.column}', such as '{level.label}', are subjects' ids, and a file with "
                "data=False would have to keep them. Give those levels other names, and fit again."
            )


def group_names_without_ids(design: Design, cohort: Cohort) -> dict[str, list[Any]]:
    """Each grouping's names, with a number for any group that is named after one of its subjects."""
    names = {}
    for grouping, groups in design.group_levels.items():
        levels = _levels(grouping, cohort.memberships[grouping], cohort.ids)
        revealing = {level.label for level in levels if level.is_an_id}
        names[grouping] = list(groups)
        for place, group in enumerate(groups):
            if as_label(group) in revealing:
                names[grouping][place] = f"(unnamed {place})"
    return names


def as_label(value: Any) -> str:
    """A level or an id as labels spell it, in which 2.0 is 2."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def bin_edges(values: Array, subject: Array, count: int) -> Array:
    """The inner edges of up to `count` bins (·, edge] of about equal size, each with enough subjects to hide one."""
    quantiles = np.quantile(values, np.linspace(0, 1, count + 1)[1:-1], method="lower")
    edges = [-np.inf]
    for edge in np.unique(quantiles):
        below = subject[(values > edges[-1]) & (values <= edge)]
        above = subject[values > edge]
        if min(len(pd.unique(below)), len(pd.unique(above))) >= FEWEST_SUBJECTS:
            edges.append(edge)
    return np.array(edges[1:])


def _levels(name: str, values: pd.Series, ids: pd.Index) -> Iterator[Level]:
    """The levels of one column, given the id on each of its rows."""
    row_ids = pd.Series([as_label(id) for id in ids], index=values.index)
    for level, holders in row_ids.groupby(values, observed=True):
        yield Level(name, as_label(level), frozenset(holders))
