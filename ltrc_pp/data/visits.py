"""Adding the visits to a cohort, with an account of every measurement that is left out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns, computing
from ltrc_pp.data.cohort import NO_PART, Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.examinations import NO_EXAMINATION
from ltrc_pp.data.levels import ordinal_responses
from ltrc_pp.data.parts import read_parts
from ltrc_pp.data.sources import Sources
from ltrc_pp.errors import DataWarning, counted, warn
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas

_USUAL_LOSS = 0.1  # the largest share of visits at which a marker is taken to be missing by mishap
_MANY_ROWS = 20  # more than would all hold another test by chance


def with_visits(cohort: Cohort, sources: Sources, subject: Array, formulas: Formulas, fitting: bool) -> Cohort:
    """Add the rows of `visits` whose `subject` is not −1, and warn once of all that the cohort has left out."""
    notes = list(cohort.left_out)
    time = sources.time
    filled = sources.measured | sources.visit_columns.notna().any(axis=1).to_numpy()
    untimed = (subject >= 0) & np.isnan(time) & filled
    if untimed.any():
        where = sources.visits.where(formulas.time, untimed)
        notes.append(f"{counted(untimed.sum(), 'visit')} with a missing time in {where}")

    kept = (subject >= 0) & ~np.isnan(time)
    table = sources.visits.keep(kept)
    covariates = sources.visit_columns[kept]
    order = np.argsort(pairs(subject[kept], time[kept]), kind="stable")
    is_melted = _is_melted(sources.visit_subject)
    parts, part_labels = read_parts(table, formulas.part) if formulas.part else (None, None)
    responses = {}
    for index in formulas.measured:
        marker = formulas.markers[index]
        lacking = covariates.filter(_covariates_at_visits(formulas, index)).isna()
        if marker.ordinal:
            usable = ~lacking.any(axis=1).to_numpy()
            response = ordinal_responses(table, marker, formulas, fitting=fitting, usable=usable)
        else:
            response = computing.responses(table, marker, formulas, fitting)
        empty = np.isnan(response)
        missed = np.zeros_like(empty) if is_melted else _missed(table, empty, sources.measured[kept], formulas)
        missed &= sources.codes[kept] == NO_EXAMINATION
        if parts is not None:
            missed &= ~_only_names_a_part(subject[kept], parts, sources.measured[kept])
        gaps = {marker.response.text: missed}
        for name, rows in lacking.items():
            gaps[name] = gaps.get(name, False) | (rows.to_numpy() & ~empty)
        if formulas.is_measured_by_part(index):
            gaps[formulas.part] = (parts == NO_PART) & ~empty
        lost = np.any(list(gaps.values()), axis=0)
        if lost.any():
            notes.append(_note_on_lost_visits(table, marker.name, gaps, lost))
        responses[index] = np.where(lost, np.nan, response)[order]
    if notes:
        warn(f"Left out: {'; '.join(notes)}. Fill in or correct these rows to use them.", DataWarning)

    visit_columns = dict(covariates.items())
    for name, rows in sources.agreeing_rows.items():
        visit_columns[name] = sources.subject_columns[name].array[rows[kept]]
    return replace(
        cohort,
        visit_subject=subject[kept][order],
        visit_time=time[kept][order],
        visit_columns=pd.DataFrame(visit_columns, covariates.index).iloc[order].reset_index(drop=True),
        responses=all_responses(formulas, responses, len(order)),
        left_out=tuple(notes),
        visit_part=None if parts is None else parts[order],
        part_labels=part_labels,
    )


def _only_names_a_part(subject: Array, parts: Array, measured: Array) -> Array:
    """Marks the rows without a measurement that are their part's only one, and so are there to say that it exists."""
    is_repeated = pd.DataFrame({"subject": subject, "part": parts}).duplicated(keep=False).to_numpy()
    return ~is_repeated & ~measured & (parts != NO_PART)


def _covariates_at_visits(formulas: Formulas, marker: int) -> list[str]:
    """The covariates that a measurement of one marker needs."""
    factors: list[Expression] = []
    for trajectory in formulas.owned_by(marker):
        factors += formulas.visit_factors(trajectory)
    return formulas.covariates(factors)


def _note_on_lost_visits(table: Table, marker: str, gaps: Mapping[str, Array], lost: Array) -> str:
    names = "', '".join(name for name, rows in gaps.items() if rows.any())
    return f"{counted(lost.sum(), 'visit')} for marker '{marker}', missing in {table.where(names, lost)}"


def all_responses(formulas: Formulas, measured: Mapping[int, Array], visits: int) -> tuple[Array, ...]:
    """`Cohort.responses`, from those of the measured markers. Every other trajectory counts where those read it."""
    responses = {}
    for marker, response in measured.items():
        for trajectory in formulas.owned_by(marker):
            responses[trajectory] = response
    for trajectory, formula in enumerate(formulas.markers):
        if not formula.hidden:
            continue
        is_read = np.zeros(visits, bool)
        for reader in formulas.measured:
            if trajectory in formulas.seen_through(reader):
                is_read |= ~np.isnan(measured[reader])
        responses[trajectory] = np.where(is_read, 0.0, np.nan)
    return tuple(responses[trajectory] for trajectory in sorted(responses))


def _is_melted(subject: Array) -> bool:
    """Whether every subject has the same number of rows, as when each has a cell for every planned visit."""
    _, counts = np.unique(subject[subject >= 0], return_counts=True)
    return bool(len(counts) > 1 and counts.min() == counts.max() > 1)


def _missed(table: Table, empty: Array, measured: Array, formulas: Formulas) -> Array:
    """Among the rows that are `empty` of a marker, those that are visits at which it is usually measured.

    The others are no loss, and are of three sorts:

    - They come from another marker's table: they fill columns that this marker's rows never do, or fill none.
    - They hold another marker, and are so many that the two are evidently measured at different visits.
    - The table has a column for each test, and they hold the other tests.
    """
    if not empty.any() or empty.all():
        return np.zeros_like(empty)
    others = table.frame.drop(columns=[formulas.id, formulas.time])
    filled = np.array([~columns.is_missing(values) for _, values in others.items()])  # (columns, rows)
    if _is_pivoted(filled, empty):
        return np.zeros_like(empty)

    missed = empty.copy()
    are_measured_apart = np.sum(empty & measured) > _USUAL_LOSS * measured.sum()
    if are_measured_apart:
        missed &= ~measured
    goes_with_marker = filled[:, ~empty].any(axis=1)
    missed &= ~filled[~goes_with_marker].any(axis=0)
    # A companion goes with the marker, but is not filled on exactly the same rows.
    is_companion = goes_with_marker & (filled != ~empty).any(axis=1)
    if is_companion.any():
        missed &= filled[is_companion].any(axis=0)
    return missed


def _is_pivoted(filled: Array, empty: Array) -> bool:
    """Whether the rows without a response are those of other tests. `filled` marks the cells (columns, rows)."""
    in_use = filled.any(axis=0)
    filled = filled[:, in_use]
    empty = empty[in_use]
    is_response = (filled == ~empty).all(axis=1)
    is_partly_filled = filled.any(axis=1) & ~filled.all(axis=1)
    tests = filled[is_partly_filled & ~is_response]
    if not len(tests) or empty.sum() <= min(_MANY_ROWS, _USUAL_LOSS * len(empty)):
        return False
    are_patchy = np.median(tests.mean(axis=1)) < 1 - _USUAL_LOSS
    all_hold_a_test = tests[:, empty].any(axis=0).all()
    return bool(are_patchy and all_hold_a_test)
