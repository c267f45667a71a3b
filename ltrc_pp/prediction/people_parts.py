"""The parts of the people whom a standardized quantity is averaged over, where a hazard reads those."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, expand, pad
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.columns import Table, decoded, encoded
from ltrc_pp.data.parts import MOST_PARTS, read_parts
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas


def read_in_each_part(formulas: Formulas, names: Sequence[str]) -> list[str]:
    """Those of some covariates that the hazards only read through the parts, and that may so differ between them."""
    of_whole = formulas.covariates(formulas.factors_of_whole)
    return [name for name in names if name not in of_whole]


def side_by_side(by_part: Mapping[str, Array], counts: Array) -> dict[str, Array]:
    """Of some covariates of all subjects' parts in turn, those that differ within someone, as (n, most parts)."""
    places, _ = pad(counts, np.arange(len(counts)))
    tables = {name: values[places] for name, values in by_part.items()}
    return {name: table for name, table in tables.items() if (table != table[:, :1]).any()}


def of_fitted_parts(cohort: Cohort, names: Sequence[str]) -> dict[str, Array]:
    """Some covariates of the fitted subjects' parts at entry, `side_by_side`."""
    parts = cohort.by_part
    at_entry = parts.at(names, np.arange(len(parts)), np.nextafter(parts.entry, np.inf))
    return side_by_side({name: encoded(pd.Series(at_entry[name])) for name in names}, cohort.part_counts)


def with_parts_as_ids(frame: pd.DataFrame, formulas: Formulas) -> tuple[pd.DataFrame, Array]:
    """The rows of `over` that name a part, with an id for each part in place of the subject's, and their places."""
    if formulas.id not in frame or formulas.part not in frame:
        raise DataError(
            f"A hazard reads each subject's parts, so `over` must say which they have. Give it a row for each "
            f"'{formulas.part}' of each subject, with the columns '{formulas.id}' and '{formulas.part}'."
        )
    table = Table("over", frame, formulas.id)
    subject, ids = columns.index_ids(table)
    parts, _ = read_parts(table, formulas.part)
    if (subject < 0).any():
        raise DataError(f"`over` has rows without an '{formulas.id}', so it is not known whose parts they are.")
    is_named = parts != NO_PART
    counts = pd.Series(parts[is_named]).groupby(subject[is_named]).nunique().reindex(range(len(ids)), fill_value=0)
    is_faulty = ~counts.between(1, MOST_PARTS).to_numpy()
    if is_faulty.any():
        raise DataError(
            f"`over` must name from 1 to {MOST_PARTS} of each subject's '{formulas.part}', but does not for ids "
            f"{some(ids[is_faulty])}."
        )
    part_ids = [f"{id}: {part}" for id, part in zip(ids[subject], parts)]
    return frame.assign(**{formulas.id: part_ids})[is_named].reset_index(drop=True), np.flatnonzero(is_named)


def with_unmeasured_parts(design: Design, cohort: Cohort, counts: Array, covariates: Mapping[str, Array]) -> Cohort:
    """Newcomers with a visit at entry for each of their parts, which has its own covariates (n, most parts)."""
    subject, slot = expand(counts)
    visit_columns = {name: decoded(values[subject, slot], design.kinds[name]) for name, values in covariates.items()}
    return replace(
        cohort,
        spell_columns=cohort.spell_columns.drop(columns=list(covariates)),
        visit_subject=subject,
        visit_time=cohort.entry[subject],
        visit_columns=pd.DataFrame(visit_columns, pd.RangeIndex(len(subject))),
        visit_part=slot.astype(str),
        responses=tuple(np.full(len(subject), np.nan) for _ in design.markers),
    )
