"""From the user's tables to the `Cohort` that is fitted."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, take
from ltrc_pp.data import checks, columns, outcomes
from ltrc_pp.data.classes import check_covariates, with_classes
from ltrc_pp.data.cohort import Cohort, differs
from ltrc_pp.data.columns import Table
from ltrc_pp.data.counting import History
from ltrc_pp.data.events.base import kind_of
from ltrc_pp.data.groups import check_group_labels, check_whole_subjects, fitted_memberships, memberships_of
from ltrc_pp.data.sources import Sources, read_sources, usable_subjects
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.time_forms.guard import check_hazards, find_time_forms
from ltrc_pp.data.times import snap
from ltrc_pp.data.visits import with_visits
from ltrc_pp.errors import DataError, counted
from ltrc_pp.formulas.formulas import Formulas


def read_cohort(
    formulas: Formulas, visits: Any, subjects: Any, weights: str | None, keep_later: bool, cluster: str | None = None
) -> Cohort:
    """Check the tables for a fit, and warn once of all that is left out. `keep_later` keeps visits after exit."""
    sources = read_sources(formulas, visits, subjects, [*filter(None, (weights, cluster))])
    table, subject = sources.subjects, sources.row_subject
    record, weight = outcomes.read_record(table, subject, formulas, fitting=True), _weights(table, weights, subject)
    gaps = {formulas.rows.entry.text: np.isnan(sources.start), **record.gaps, weights or "": np.isnan(weight)}
    clusters = None if cluster is None else _clusters(table, cluster, subject)
    if cluster is not None and clusters is not None:
        gaps[cluster] = gaps.get(cluster, False) | (clusters < 0)
    check_whole_subjects(sources, formulas)
    check_group_labels(sources, [*chain(*formulas.groupings), *filter(None, [cluster, formulas.class_column])])
    memberships = memberships_of(sources, formulas.groupings)
    gaps |= {name: gaps.get(name, False) | values.isna().to_numpy()[subject] for name, values in memberships.items()}
    checks.check_idle_gaps(sources, record, formulas)
    usable, notes = usable_subjects(sources, gaps, formulas)
    number, ids = np.append(np.where(usable, np.cumsum(usable) - 1, -1), -1), sources.ids[usable]
    rows, spells, record = outcomes.in_order(
        record, np.flatnonzero(number[subject] >= 0), number[subject], sources.start
    )
    history = outcomes.checked(spells, record, ids, formulas, table.name)
    merged = merge_spells(spells, history, _tidy(sources.subject_columns.iloc[rows], pd.DataFrame()))
    cohort = Cohort(ids, weight[rows[spells.is_last]], formulas.causes, *merged, left_out=tuple(notes))
    if formulas.groupings:
        cohort = replace(cohort, memberships=fitted_memberships(memberships, usable, formulas.id))
    if clusters is not None:
        numbers = np.unique(clusters[rows[spells.is_last]], return_inverse=True)[1]
        cohort = replace(cohort, clusters=numbers, cluster_name=cluster or "")
        if len(np.unique(cohort.cluster[cohort.weights > 0])) < 2:
            raise DataError(
                f"`{table.name}`, column '{cluster}', puts all subjects in one cluster. Leave out `cluster`."
            )
    known = np.concatenate([spells.start, spells.stop, history.last_free.ravel(), history.first_seen.ravel()])
    sources = replace(sources, time=snap(sources.time, known))
    cohort = _within_follow_up(cohort, sources, number[sources.visit_subject], formulas, keep_later)
    checks.check_events(cohort, formulas, table.name)
    check_covariates(cohort, formulas)
    cohort = replace(cohort, time_forms=find_time_forms(formulas, cohort, table.frame.iloc[rows], spells.subject))
    check_hazards(formulas, cohort)
    return with_classes(cohort, sources, usable, formulas)


def merge_spells(spells: Spells, history: History, values: pd.DataFrame) -> tuple[Spells, History, pd.DataFrame]:
    """Join adjacent intervals between which nothing happens, so that splitting rows changes nothing."""
    happened = history.events.any(axis=1) | (history.reached != history.state)
    apart = differs(values) | np.roll(happened, 1) | (history.paused != np.roll(history.paused, 1, axis=0)).any(axis=1)
    leads = ~spells.continues | apart
    return spells.joined(apart), take(history, np.roll(leads, -1)), values[leads].reset_index(drop=True)


def _within_follow_up(cohort: Cohort, sources: Sources, subject: Array, formulas: Formulas, keep_later: bool) -> Cohort:
    time, until = sources.time, kind_of(formulas.rows).visits_until(cohort.exit)
    keep_later = keep_later or bool(np.isinf(until).all())
    timed = (subject >= 0) & ~np.isnan(time) & sources.measured
    # Visits may go on for long after an event, but the first of them should not come after it.
    first = time == pd.Series(time).where(timed).groupby(subject).transform("min").to_numpy() if keep_later else timed
    ended = (cohort.cause >= 0) | np.isinf(until)
    telling = timed & (first | ~ended[subject] | (time <= cohort.exit[subject]))
    checks.check_clocks(subject[telling], time[telling], cohort.entry, cohort.exit, cohort.ids, formulas)
    checks.check_later_visits(subject[timed], time[timed], cohort.entry, cohort.exit, cohort.ids, formulas)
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


def _clusters(table: Table, name: str, subject: Array) -> Array:
    """Each row's cluster, by number; −1 if it is missing."""
    codes = columns.index_ids(replace(table, group=name))[0]
    varies = pd.Series(codes).where(codes >= 0).groupby(subject).transform("nunique").to_numpy() > 1
    if (bad := varies & (subject >= 0)).any():
        raise DataError(f"{table.where(name, bad)} differs between a subject's rows. Put each subject in one cluster.")
    return codes


def _tidy(frame: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """Give factors the levels that they have in `like`, or else those that are in use."""
    frame = frame.reset_index(drop=True)
    for name, values in frame.select_dtypes("category").items():
        levels = like[name].cat.categories if name in like else values.cat.remove_unused_categories().cat.categories
        frame[name] = values.cat.set_categories(levels)
    return frame
