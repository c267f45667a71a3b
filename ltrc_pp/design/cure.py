"""Latent classes in which a hazard is nil, but for any background."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import decoded
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import IMPOSSIBLE, Rows
from ltrc_pp.errors import DataError, FormulaError, some
from ltrc_pp.formulas.evaluation import Columns, as_column, evaluate
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula


def is_cured(formulas: Formulas, cause: CauseFormula, columns: Columns) -> Array:
    """Marks the rows on which the condition in a hazard's `cure()` holds. The columns have the latent class."""
    condition = cause.cure
    assert condition is not None
    classes = columns[formulas.class_column]
    values = np.asarray(as_column(condition, evaluate(condition, columns, formulas.context), len(classes)), object)
    if not set(values) <= {0, 1}:
        raise FormulaError(
            f"cure({condition.text}) must be true or false in each class. Name the class of the cured, as in "
            f"cure({formulas.class_column} == {np.asarray(classes).tolist()[-1]!r})."
        )
    return values == 1


def cured_classes(design: Design, cause: CauseDesign) -> Array:
    """Marks the latent classes that are cured of a cause: (G,)."""
    if cause.formula.cure is None or design.classes is None:
        return np.zeros(design.class_count, bool)
    levels = decoded(np.arange(design.class_count), list(design.classes.levels))
    return is_cured(design.formulas, cause.formula, {design.formulas.class_column: levels})


def cured_of_any(design: Design) -> Array:
    """Marks the latent classes that are cured of some cause: (G,)."""
    return np.any([cured_classes(design, cause) for cause in design.causes], axis=0)


def cure_offsets(formulas: Formulas, cause: CauseFormula, columns: Columns) -> tuple[Array, ...]:
    """The offset that makes exp(η) zero on the rows of the cured; none for a hazard without `cure()`."""
    if cause.cure is None:
        return ()
    return (np.where(is_cured(formulas, cause, columns), IMPOSSIBLE, 0.0),)


def as_if_uncured(cause: CauseFormula, rows: Rows) -> Rows:
    """A hazard's rows with that offset at zero, whatever their class."""
    if cause.cure is None:
        return rows
    *written, of_cure = rows.offsets
    return rows._replace(offsets=(*written, np.zeros_like(of_cure)))


def check_cures(design: Design, cohort: Cohort) -> None:
    """Refuse a cure of everyone or of nobody, and a subject whose events leave them no class."""
    if design.classes is None:
        return
    known = cohort.known_classes[:, None]
    is_possible = (known < 0) | (known == np.arange(design.class_count))
    for cause, process in zip(design.causes, cohort.processes):
        condition = cause.formula.cure
        if condition is None:
            continue
        cured = cured_classes(design, cause)
        if cured.all() or (len(cured) > 1 and not cured.any()):
            raise FormulaError(
                f"cure({condition.text}) must hold in some of the classes {some(map(repr, design.classes.levels))}, "
                "and not in all."
            )
        if cause.formula.background is not None:
            continue
        # Examinations do not show which moves were made, so anyone may have made this one.
        cases = np.arange(len(cohort)) if design.formulas.diagram.panel else process.subject
        is_possible[cases] &= ~cured
        without_class = ~is_possible.any(axis=1)
        if without_class.any():
            had = "may have made the move" if design.formulas.diagram.panel else "had the event of"
            raise DataError(
                f"Ids {some(cohort.ids[without_class])} {had} '{cause.formula.name}', but each class that is open to "
                f"them is cured of it. Leave a gap for them in any column '{design.formulas.class_column}', keep one "
                "class free of every cure(), or add a background() that the cured have too."
            )
