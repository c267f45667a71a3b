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
        """The labels of the columns for entry, which follow the formula's."""
        if self.entry is None:
            return []
        return [self.entry.names[place] for place in self.entry.class_columns]

    def columns(self, cohort: Cohort) -> Array:
        """Each subject's columns: (n, c)."""
        if self.entry is None:
            return self.formula_columns(cohort)
        of_entry = self.entry.basis.columns(cohort)[:, self.entry.class_columns]
        return np.hstack([self.formula_columns(cohort), of_entry])

    def formula_columns(self, cohort: Cohort) -> Array:
        """The formula's columns, just after each subject's entry."""
        just_after_entry = np.nextafter(cohort.entry, np.inf)
        covariates = cohort.at(self.matrix.variables, np.arange(len(cohort)), just_after_entry)
        values = self.matrix.evaluate(covariates, len(cohort))
        is_finite = np.isfinite(values).all(axis=1)
        if not is_finite.all():
            raise DataError(
                f"The terms of '{self.formula.text}' are not finite for ids {some(cohort.ids[~is_finite])}. Correct "
                "their values."
            )
        return values

    def membership(self, columns: Array, known: Array) -> Membership:
        """A row for each subject in each class, from their columns and their known classes (−1 for none)."""
        class_count = len(self.levels)
        unit_count = len(columns) * class_count
        level = np.tile(np.eye(class_count), (len(columns), 1))
        # Each class but the first has a block of coefficients, and a unit's columns are zero outside its class's.
        blocks = level[:, 1:, None] * np.repeat(columns, class_count, axis=0)[:, None]
        known_class = np.repeat(known, class_count)
        is_ruled_out = (known_class >= 0) & (known_class != level.argmax(axis=1))
        return Membership(
            level=level,
            columns=blocks.reshape(unit_count, -1),
            closed=np.zeros(unit_count),
            ruled_out=np.where(is_ruled_out, IMPOSSIBLE, 0.0),
            held=np.full(unit_count, -1.0),
        )
