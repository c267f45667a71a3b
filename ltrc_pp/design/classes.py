"""The multinomial logit for the latent classes, as the arrays that the graph reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.entry import EntryDesign
from ltrc_pp.design.inputs import IMPOSSIBLE, Membership
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.classes import ClassFormula


@dataclass(frozen=True)
class ClassDesign:
    """The classes' labels, and the columns that their chances depend on."""

    formula: ClassFormula
    matrix: Matrix
    levels: tuple[Any, ...]
    entry: EntryDesign | None = None  # under the adjusted likelihood

    @property
    def entry_names(self) -> list[str]:
        """The labels of the columns that follow the formula's."""
        return [self.entry.names[place] for place in self.entry.class_columns] if self.entry else []

    def columns(self, cohort: Cohort) -> Array:
        """Each subject's columns: (n, c)."""
        if self.entry is None:
            return self.formula_columns(cohort)
        of_entry = self.entry.basis.columns(cohort)[:, self.entry.class_columns]
        return np.hstack([self.formula_columns(cohort), of_entry])

    def formula_columns(self, cohort: Cohort) -> Array:
        """Those of the formula, at entry."""
        covariates = cohort.at(self.matrix.variables, np.arange(len(cohort)), np.nextafter(cohort.entry, np.inf))
        values = self.matrix.evaluate(covariates, len(cohort))
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise DataError(
                f"The terms of '{self.formula.text}' are not finite for ids {some(cohort.ids[~finite])}. Correct "
                "their values."
            )
        return values

    def membership(self, columns: Array, known: Array) -> Membership:
        """The rows of each subject in each class, from their columns and their known classes (−1 for none)."""
        count = len(self.levels)
        level, known = np.tile(np.eye(count), (len(columns), 1)), np.repeat(known, count)
        design = level[:, 1:, None] * np.repeat(columns, count, axis=0)[:, None]
        ruled_out = (known >= 0) & (known != level.argmax(axis=1))
        zeros = np.zeros(len(level))
        return Membership(level, design.reshape(len(level), -1), zeros, IMPOSSIBLE * ruled_out, zeros - 1)
