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
from ltrc_pp.data.examinations import remember_entry_states, seen_states, with_examined_span
from ltrc_pp.data.factors import with_fitted_outcomes
from ltrc_pp.data.groups import check_group_labels, check_whole_subjects, fitted_memberships, memberships_of
from ltrc_pp.data.parts import check_parts, check_whole_markers, shared_covariates, unseen_parts
from ltrc_pp.data.sources import Sources, gaps_in_starts, read_sources, usable_subjects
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
    # Read the columns.
    sources = read_sources(formulas, visits, subjects, extra=[name for name in (weights, cluster) if name])
    table = sources.subjects
    record = outcomes.read_record(table, sources.row_subject, formulas, fitting=True)
    row_weights = _weights(table, weights, sources.row_subject)
    row_clusters = None if cluster is None else _clusters(table, cluster, sources.row_subject)
    memberships = _memberships(sources, formulas, cluster)

    # Leave out the subjects who lack a value, and number the others.
    gaps = gaps_in_starts(sources, formulas) | record.gaps
    gaps[weights or ""] = np.isnan(row_weights)
    if cluster is not None and row_clusters is not None:
        gaps[cluster] = gaps.get(cluster, False) | (row_clusters < 0)
    for name, groups in memberships.items():
        gaps[name] = gaps.get(name, False) | groups.isna().to_numpy()[sources.row_subject]
    checks.check_idle_gaps(sources, record, formulas)
    usable, notes = usable_subjects(sources, gaps, formulas)
    ids = sources.ids[usable]
    new_numbers = columns.numbered(usable)
    row_subject = columns.by_code(new_numbers, sources.row_subject, gap=-1)
    visit_subject = columns.by_code(new_numbers, sources.visit_subject, gap=-1)

    # Put their follow-up in order.
    diagram = formulas.diagram
    seen = None
    if diagram.panel:
        seen = seen_states(diagram, sources.codes, visit_subject, sources.time, ids)
        record = with_examined_span(record, diagram, seen, row_subject)
    rows, spells, record = outcomes.sorted_rows(record, np.flatnonzero(row_subject >= 0), row_subject, sources.start)
    with_times = sources.visits if diagram.panel else table
    history = outcomes.checked(spells, record, ids, formulas, with_times.name)
    covariates = _with_tidy_levels(sources.subject_columns.iloc[rows], like=pd.DataFrame())
    merged_spells, merged_history, spell_columns = merge_spells(spells, history, covariates)
    last_rows = rows[spells.is_last]
    cohort = Cohort(
        ids=ids,
        weights=row_weights[last_rows],
        causes=formulas.causes,
        spells=merged_spells,
        history=merged_history,
        spell_columns=spell_columns,
        left_out=tuple(notes),
        seen_states=seen,
    )
    if seen is not None:
        remember_entry_states(formulas, seen, cohort.weights)
    if formulas.groupings:
        cohort = replace(cohort, memberships=fitted_memberships(memberships, usable, formulas.id))
    if cluster is not None and row_clusters is not None:
        cohort = _with_clusters(cohort, row_clusters[last_rows], table.name, cluster)

    # Add the visits.
    known_times = np.concatenate([spells.start, spells.stop, history.last_free.ravel(), history.first_seen.ravel()])
    sources = replace(sources, time=snap(sources.time, known_times))
    cohort = _with_checked_visits(cohort, sources, visit_subject, formulas, keep_later=keep_later)

    # Check the whole.
    checks.check_events(cohort, formulas, table.name)
    checks.check_examined_covariates(cohort, formulas)
    check_covariates(cohort, formulas)
    check_parts(cohort, formulas, list(cohort.part_covariates))
    check_whole_markers(cohort, formulas)
    cohort = replace(cohort, shared_covariates=shared_covariates(cohort))
    cohort = replace(cohort, time_forms=find_time_forms(formulas, cohort, table.frame.iloc[rows], spells.subject))
    check_hazards(formulas, cohort)
    return with_classes(cohort, sources, usable, formulas)


def merge_spells(spells: Spells, history: History, values: pd.DataFrame) -> tuple[Spells, History, pd.DataFrame]:
    """Join adjacent intervals between which nothing happens, so that splitting rows changes nothing."""
    ends_in_event = history.events.any(axis=1) | (history.reached != history.state)
    follows_event = np.roll(ends_in_event, 1)
    pause_changes = (history.paused != np.roll(history.paused, 1, axis=0)).any(axis=1)
    apart = differs(values) | follows_event | pause_changes
    opens = ~spells.continues | apart
    closes = np.roll(opens, -1)
    return spells.joined(apart), take(history, closes), values[opens].reset_index(drop=True)


def _memberships(sources: Sources, formulas: Formulas, cluster: str | None) -> pd.DataFrame:
    """Each subject's groups, once the labels of groups, clusters and known classes have been checked."""
    check_whole_subjects(sources, formulas)
    names = list(chain.from_iterable(formulas.groupings))
    names += [name for name in (cluster, formulas.class_column) if name]
    check_group_labels(sources, names)
    return memberships_of(sources, formulas.groupings)


def _with_clusters(cohort: Cohort, codes: Array, table: str, name: str) -> Cohort:
    """The cohort with its subjects' clusters, of which there must be two or more."""
    _, clusters = np.unique(codes, return_inverse=True)
    if len(np.unique(clusters[cohort.weights > 0])) < 2:
        raise DataError(f"`{table}`, column '{name}', puts all subjects in one cluster. Leave out `cluster`.")
    return replace(cohort, clusters=clusters, cluster_name=name)


def _with_checked_visits(
    cohort: Cohort, sources: Sources, subject: Array, formulas: Formulas, *, keep_later: bool
) -> Cohort:
    """Check the visits' clock, and add those up to exit, or else all of them."""
    time = sources.time
    is_open_ended = np.isinf(kind_of(formulas.rows).visits_until(cohort.exit))
    keep_later = keep_later or bool(is_open_ended.all())
    timed = (subject >= 0) & ~np.isnan(time) & sources.measured
    after_exit = time > cohort.exit[subject]

    shows_clock = timed
    if keep_later:
        # Visits may go on for long after an event, but the first of them should not come after it.
        first_time = pd.Series(time).where(timed).groupby(subject).transform("min").to_numpy()
        may_go_on = (cohort.cause >= 0) | is_open_ended
        shows_clock = timed & ((time == first_time) | ~may_go_on[subject] | ~after_exit)
    if cohort.seen_states is None:  # or else entry and exit are the times of visits
        checks.check_clocks(subject[shows_clock], time[shows_clock], cohort, formulas)
        checks.check_later_visits(subject[timed], time[timed], cohort, formulas)

    if formulas.part:
        is_kept = ~np.isnan(time) & (keep_later | ~after_exit)
        notes = unseen_parts(sources.visits, formulas.part, is_wanted=subject >= 0, is_kept=is_kept)
        cohort = replace(cohort, left_out=(*cohort.left_out, *notes))
    if not keep_later:
        lost = after_exit & timed
        if lost.any():
            note = f"{counted(lost.sum(), 'visit')} after exit in {sources.visits.where(formulas.time, lost)}"
            cohort = replace(cohort, left_out=(*cohort.left_out, note))
        subject = np.where(after_exit, -1, subject)
    cohort = with_fitted_outcomes(cohort, sources, subject, formulas, keep_later=keep_later)
    cohort = with_visits(cohort, sources, subject, formulas, fitting=True)
    return replace(cohort, visit_columns=_with_tidy_levels(cohort.visit_columns, like=cohort.spell_columns))


def _weights(table: Table, name: str | None, subject: Array) -> Array:
    """Each row's case weight."""
    if name is None:
        return np.ones(len(subject))
    weights = columns.numbers(table, name)
    is_impossible = (weights < 0) | np.isinf(weights)
    bad = (is_impossible | columns.varies_within(weights, subject)) & (subject >= 0)
    if bad.any():
        raise DataError(f"{table.where(name, bad)} must give each subject one finite weight that is not negative.")
    return weights


def _clusters(table: Table, name: str, subject: Array) -> Array:
    """Each row's cluster, by number; −1 if it is missing."""
    codes, _ = columns.index_ids(replace(table, group=name))
    bad = columns.varies_within(np.where(codes >= 0, codes, np.nan), subject) & (subject >= 0)
    if bad.any():
        raise DataError(f"{table.where(name, bad)} differs between a subject's rows. Put each subject in one cluster.")
    return codes


def _with_tidy_levels(frame: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """Give factors the levels that they have in `like`, or else those that are in use."""
    frame = frame.reset_index(drop=True)
    for name, values in frame.select_dtypes("category").items():
        model = like[name] if name in like else values.cat.remove_unused_categories()
        frame[name] = values.cat.set_categories(model.cat.categories)
    return frame
