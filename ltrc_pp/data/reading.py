"""From the user's tables to the `Cohort` that is fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import checks, columns, computing
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.data.columns import Table
from ltrc_pp.data.sources import Sources, read_sources, usable_subjects
from ltrc_pp.data.times import snap, tie
from ltrc_pp.data.visits import with_visits
from ltrc_pp.errors import DataError, counted
from ltrc_pp.formulas.formulas import Formulas


def read_cohort(formulas: Formulas, visits: Any, subjects: Any, weights: str | None, keep_later: bool) -> Cohort:
    """Check the tables for a fit, and warn once of all that is left out. `keep_later` keeps visits after exit."""
    cause, sources = formulas.causes[0], read_sources(formulas, visits, subjects, [weights] if weights else [])
    table, ids, subject = sources.subjects, sources.ids, sources.row_subject
    entry, exit = sources.start, computing.compute(table, cause.exit, formulas, fitting=True)
    events = np.column_stack([computing.events(table, each.event, formulas) for each in formulas.causes])
    weight = _weights(table, weights, subject)
    gaps = {cause.entry.text: np.isnan(entry), cause.exit.text: np.isnan(exit)}
    gaps |= {each.event.text: np.isnan(events[:, index]) for index, each in enumerate(formulas.causes)}
    usable, notes = usable_subjects(sources, gaps | {weights or "": np.isnan(weight)}, formulas)
    rows = np.flatnonzero(np.append(usable, False)[subject])
    start, stop = np.split(tie(np.concatenate([entry[rows], exit[rows]])), 2)
    order = np.lexsort((events[rows].sum(axis=1), stop, start, subject[rows]))
    rows, number = rows[order], np.append(np.where(usable, np.cumsum(usable) - 1, -1), -1)
    spells, ids = Spells(number[subject[rows]], start[order], stop[order]), ids[usable]
    checks.check_follow_up(spells, events[rows] > 0, ids, formulas, table.name)
    last = rows[spells.is_last]
    cohort = Cohort(
        ids,
        np.where(events[last].any(axis=1), events[last].argmax(axis=1), -1),
        weight[last],
        *_merge_spells(spells, sources.subject_columns.iloc[rows]),
        left_out=tuple(notes),
    )
    sources = replace(sources, time=snap(sources.time, np.append(start, stop)))
    cohort = _within_follow_up(cohort, sources, number[sources.visit_subject], formulas, keep_later)
    checks.check_events(cohort, formulas, table.name)
    return cohort


def _merge_spells(spells: Spells, values: pd.DataFrame) -> tuple[Spells, pd.DataFrame]:
    """Join adjacent intervals that have the same covariates, so that splitting rows changes nothing."""
    leads = spells.is_first | (spells.start != np.roll(spells.stop, 1))
    for _, column in values.items():
        leads |= np.diff(pd.factorize(column)[0], prepend=-2) != 0
    merged = Spells(spells.subject[leads], spells.start[leads], spells.stop[np.roll(leads, -1)])
    return merged, _tidy(values[leads], pd.DataFrame())


def _within_follow_up(cohort: Cohort, sources: Sources, subject: Array, formulas: Formulas, keep_later: bool) -> Cohort:
    time = sources.time
    timed = (subject >= 0) & ~np.isnan(time) & sources.measured
    # Visits may go on for long after an event, but the first of them should not come after it.
    first = time == pd.Series(time).where(timed).groupby(subject).transform("min").to_numpy() if keep_later else timed
    telling = timed & (first | (cohort.cause[subject] < 0) | (time <= cohort.exit[subject]))
    checks.check_clocks(subject[telling], time[telling], cohort.entry, cohort.exit, cohort.ids, formulas)
    after = (time > cohort.exit[subject]) & (not keep_later)
    if (lost := after & timed).any():
        note = f"{counted(lost.sum(), 'visit')} after exit in {sources.visits.where(formulas.time, lost)}"
        cohort = replace(cohort, left_out=(*cohort.left_out, note))
    cohort = with_visits(cohort, sources, np.where(after, -1, subject), formulas, fitting=True)
    return replace(cohort, visit_columns=_tidy(cohort.visit_columns, cohort.spell_columns))


def _weights(table: Table, name: str | None, subject: Array) -> Array:
    if name is None:
        return np.ones(len(subject))
    weights = columns.numbers(table, name)
    varies = pd.Series(weights).groupby(subject).transform("nunique").to_numpy() > 1
    if (bad := ((weights < 0) | np.isinf(weights) | varies) & (subject >= 0)).any():
        raise DataError(f"{table.where(name, bad)} must give each subject one finite weight that is not negative.")
    return weights


def _tidy(frame: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """Give factors the levels that they have in `like`, or else those that are in use."""
    frame = frame.reset_index(drop=True)
    for name, values in frame.select_dtypes("category").items():
        levels = like[name].cat.categories if name in like else values.cat.remove_unused_categories().cat.categories
        frame[name] = values.cat.set_categories(levels)
    return frame
