"""Adding the visits to a cohort, with an account of every measurement that is left out."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns, computing
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.levels import ordinal_responses
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataWarning, counted, warn
from ltrc_pp.formulas.formulas import Formulas

_USUAL_LOSS = 0.1  # the largest share of visits at which a marker is taken to be missing by mishap
_MANY_ROWS = 20  # more than would all hold another test by chance


def with_visits(cohort: Cohort, sources: Sources, subject: Array, formulas: Formulas, fitting: bool) -> Cohort:
    """Add the rows of `visits` whose `subject` is not −1, and warn once of all that the cohort has left out."""
    notes, table, time = list(cohort.left_out), sources.visits, sources.time
    filled = sources.measured | sources.visit_columns.notna().any(axis=1).to_numpy()
    if (untimed := (subject >= 0) & np.isnan(time) & filled).any():
        notes.append(f"{counted(untimed.sum(), 'visit')} with a missing time in {table.where(formulas.time, untimed)}")
    kept, melted = (subject >= 0) & ~np.isnan(time), _is_melted(sources.visit_subject)
    table, values, keys = table.keep(kept), sources.visit_columns[kept], pairs(subject[kept], time[kept])
    order, responses = np.argsort(keys, kind="stable"), dict[int, Array]()
    for index in formulas.measured:
        marker, factors = formulas.markers[index], map(formulas.visit_factors, formulas.owned_by(index))
        lacking = values.filter(formulas.covariates(list(chain(*factors)))).isna()
        if marker.ordinal:
            response = ordinal_responses(table, marker, formulas, fitting, ~lacking.any(axis=1).to_numpy())
        else:
            response = computing.responses(table, marker, formulas, fitting)
        empty = np.isnan(response)
        missed = np.zeros_like(empty) if melted else _missed(table, empty, sources.measured[kept], formulas)
        gaps = {marker.response.text: missed}
        for name, rows in lacking.items():
            gaps[name] = gaps.get(name, False) | (rows.to_numpy() & ~empty)
        if (lost := np.any(list(gaps.values()), axis=0)).any():
            where = table.where("', '".join(name for name, rows in gaps.items() if rows.any()), lost)
            notes.append(f"{counted(lost.sum(), 'visit')} for marker '{marker.name}', missing in {where}")
        responses[index] = np.where(lost, np.nan, response)[order]
    own = {name: sources.subject_columns[name].array[rows[kept]] for name, rows in sources.own_rows.items()}
    if notes:
        warn(f"Left out: {'; '.join(notes)}. Fill in or correct these rows to use them.", DataWarning)
    return replace(
        cohort,
        visit_subject=subject[kept][order],
        visit_time=time[kept][order],
        visit_columns=pd.DataFrame({**dict(values.items()), **own}, values.index).iloc[order].reset_index(drop=True),
        responses=all_responses(formulas, responses, len(order)),
        left_out=tuple(notes),
    )


def all_responses(formulas: Formulas, measured: Mapping[int, Array], visits: int) -> tuple[Array, ...]:
    """`Cohort.responses`, from those of the measured markers. Every other trajectory counts where those read it."""
    responses = {each: own for index, own in measured.items() for each in formulas.owned_by(index)}
    for index in (index for index, marker in enumerate(formulas.markers) if marker.hidden):
        readers = [measured[own] for own in formulas.measured if index in formulas.seen_through(own)]
        responses[index] = np.where(np.isnan([np.full(visits, np.nan), *readers]).all(axis=0), np.nan, 0.0)
    return tuple(responses[index] for index in sorted(responses))


def _is_melted(subject: Array) -> bool:
    """Whether every subject has the same number of rows, as when each has a cell for every planned visit."""
    counts = np.unique(subject[subject >= 0], return_counts=True)[1]
    return bool(len(counts) > 1 and counts.min() == counts.max() > 1)


def _missed(table: Table, empty: Array, measured: Array, formulas: Formulas) -> Array:
    """The rows without a response that are visits at which it is usually measured.

    The others come from another marker's table, and fill columns that this marker's rows never do, or fill none.
    Or they hold another marker, and are so many that the two are evidently measured at different visits. Or the
    table has a column for each test, and they hold the other tests.
    """
    if not empty.any() or empty.all():
        return np.zeros_like(empty)
    apart = measured & (np.sum(empty & measured) > _USUAL_LOSS * measured.sum())
    others = table.frame.drop(columns=[formulas.id, formulas.time])
    filled = np.array([~columns.is_missing(values) for _, values in others.items()])
    if _is_pivoted(filled, empty):
        return np.zeros_like(empty)
    shared = filled[:, ~empty].any(axis=1)
    companions = shared & (filled != ~empty).any(axis=1)
    return empty & ~apart & ~filled[~shared].any(axis=0) & (filled[companions].any(axis=0) | ~companions.any())


def _is_pivoted(filled: Array, empty: Array) -> bool:
    """Whether the rows without a response are those of other tests. `filled` marks the cells (columns, rows)."""
    in_use = filled.any(axis=0)
    filled = filled[:, in_use]
    empty = empty[in_use]
    is_response = (filled == ~empty).all(axis=1)
    tests = filled[~filled.all(axis=1) & filled.any(axis=1) & ~is_response]
    if not len(tests) or empty.sum() <= min(_MANY_ROWS, _USUAL_LOSS * len(empty)):
        return False
    are_patchy = np.median(tests.mean(axis=1)) < 1 - _USUAL_LOSS
    return bool(are_patchy and tests[:, empty].any(axis=0).all())
