"""From the user's tables to a `Cohort`, with an account of every row that is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import checks, columns
from ltrc_pp.data.cohort import Cohort, Spells
from ltrc_pp.data.columns import Table
from ltrc_pp.errors import DataError, DataWarning, FormulaError, closest, counted, some, warn
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas


@dataclass(frozen=True)
class Sources:
    """The two tables with their rows' subjects, which are −1 on a row without an id."""

    visits: Table
    subjects: Table
    ids: pd.Index
    visit_subject: Array
    row_subject: Array
    subject_columns: pd.DataFrame  # covariates, one row per row of `subjects`
    visit_columns: pd.DataFrame  # covariates, one row per row of `visits`


def read_cohort(formulas: Formulas, visits: Any, subjects: Any, weights: str | None) -> Cohort:
    """Check the tables for a fit, and warn once of all that is left out."""
    cause = formulas.causes[0]
    sources = read_sources(formulas, visits, subjects, [cause.entry, cause.exit], [weights] if weights else [], True)
    table, ids, subject = sources.subjects, sources.ids, sources.row_subject
    entry, exit = (compute(table, part, formulas) for part in (cause.entry, cause.exit))
    events = np.column_stack([_events(table, each.event, formulas) for each in formulas.causes])
    weight = _weights(table, weights, subject)
    gaps = {cause.entry.text: np.isnan(entry), cause.exit.text: np.isnan(exit)}
    gaps |= {each.event.text: np.isnan(events[:, index]) for index, each in enumerate(formulas.causes)}
    time = visit_times(sources.visits, formulas)
    usable, notes = usable_subjects(sources, gaps | {weights or "": np.isnan(weight)}, formulas)
    rows = np.flatnonzero(np.append(usable, False)[subject])
    if not len(rows):
        raise DataError(f"No subject in `{table.name}` can be used. " + " ".join(f"{note}." for note in notes))
    start, stop = np.split(checks.tie(np.concatenate([entry[rows], exit[rows]])), 2)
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
    cohort = _within_follow_up(cohort, sources, number[sources.visit_subject], time, formulas)
    checks.check_events(cohort, formulas, table.name)
    warn_of_left_out(cohort)
    return cohort


def warn_of_left_out(cohort: Cohort) -> None:
    """Give one warning for everything that was left out."""
    if cohort.left_out:
        warn(f"Left out: {'; '.join(cohort.left_out)}. Fill in or correct these rows to use them.", DataWarning)


def read_sources(
    formulas: Formulas, visits: Any, subjects: Any, clock: Sequence[Expression], extra: Sequence[str], outcomes: bool
) -> Sources:
    """Find each covariate's table and each row's subject. The `clock` tells one long table's spells apart."""
    visits = columns.read_table("visits", visits, formulas.group)
    names = formulas.covariates(formulas.factors)
    long = subjects is None
    subjects = visits if long else columns.read_table("subjects", subjects, formulas.group)
    for name in names:
        if name not in subjects and name not in visits:
            known = [*subjects.frame.columns, *visits.frame.columns]
            raise FormulaError(f"Neither `visits` nor `subjects` has a column '{name}'. {closest(name, known)}")
    if long:
        required = [*formulas.columns([*clock, *(cause.event for cause in formulas.causes if outcomes)]), *extra]
        subjects = _subjects_of(visits, formulas.columns(clock), required, names)
    row_subject, ids = columns.index_ids(subjects)
    codes, seen = columns.index_ids(visits)
    found = columns.match_ids(seen, ids)
    if (found < 0).any():
        raise DataError(
            f"`visits`, column '{formulas.group}', has ids that `subjects` lacks: {some(seen[found < 0])}. "
            "Add those subjects, or leave their visits out."
        )
    own = _covariates(subjects, [name for name in names if name in subjects], formulas)
    others = _covariates(visits, [name for name in names if name not in subjects], formulas)
    sources = Sources(visits, subjects, ids, np.append(found, -1)[codes], row_subject, own, others)
    if not long:
        _refuse_two_meanings(sources)
    return sources


def compute(table: Table, expression: Expression, formulas: Formulas) -> Array:
    """The numbers that an expression gives on a table, with NaN where they are missing."""
    labels = set(expressions.label_columns(expression))
    inputs = {
        name: columns.covariate(table, name, True) if name in labels else pd.Series(columns.numbers(table, name))
        for name in formulas.columns([expression])
    }
    value = expressions.as_series(expression.evaluate(inputs, formulas.context), len(table.frame))
    result, gaps = columns.numbers(table, expression.text, value), _any_gap(inputs, len(table.frame))
    if pd.api.types.is_bool_dtype(value.dtype):  # a comparison hides a gap
        result[gaps] = np.nan
    if (bad := np.isinf(result) | (np.isnan(result) & ~gaps)).any():
        raise DataError(
            f"{table.where(expression.text, bad)} is not finite. Correct the values, set them to missing, or use a "
            "transformation that is defined for them."
        )
    return result


def visit_times(visits: Table, formulas: Formulas) -> Array:
    """The time of each row of `visits`."""
    return compute(visits, expressions.column(formulas.time), formulas)


def _merge_spells(spells: Spells, values: pd.DataFrame) -> tuple[Spells, pd.DataFrame]:
    """Join adjacent intervals that have the same covariates, so that splitting rows changes nothing."""
    leads = spells.is_first | (spells.start != np.roll(spells.stop, 1))
    for _, column in values.items():
        leads |= np.diff(pd.factorize(column)[0], prepend=-2) != 0
    merged = Spells(spells.subject[leads], spells.start[leads], spells.stop[np.roll(leads, -1)])
    return merged, _tidy(values[leads])


def with_visits(cohort: Cohort, sources: Sources, subject: Array, time: Array, formulas: Formulas) -> Cohort:
    """Add the rows of `visits` whose `subject` is not −1, and note those that have gaps."""
    notes, table = list(cohort.left_out), sources.visits
    if (untimed := (subject >= 0) & np.isnan(time)).any():
        notes.append(f"{counted(untimed.sum(), 'visit')} with a missing time in {table.where(formulas.time, untimed)}")
    kept = (subject >= 0) & ~untimed
    table, values = table.keep(kept), sources.visit_columns[kept]
    keys = pairs(subject[kept], time[kept])
    order = np.argsort(keys, kind="stable")
    responses = []
    for marker in formulas.markers:
        response = _response(table, marker.response, formulas)
        gaps = {marker.response.text: np.isnan(response)}
        gaps |= {name: values[name].isna().to_numpy() for name in formulas.covariates(marker.factors) if name in values}
        if (missing := np.any(list(gaps.values()), axis=0)).any():
            where = table.where("', '".join(name for name, rows in gaps.items() if rows.any()), missing)
            notes.append(f"{counted(missing.sum(), 'visit')} for marker '{marker.name}', missing in {where}")
        responses.append(np.where(missing, np.nan, response)[order])
    return replace(
        cohort,
        visit_subject=subject[kept][order],
        visit_time=time[kept][order],
        visit_columns=values.iloc[order].reset_index(drop=True),
        responses=tuple(responses),
        left_out=tuple(notes),
    )


def _within_follow_up(cohort: Cohort, sources: Sources, subject: Array, time: Array, formulas: Formulas) -> Cohort:
    for edge in (cohort.entry[subject], cohort.exit[subject]):
        time = np.where(np.abs(time - edge) <= checks.rounding(edge), edge, time)
    timed = (subject >= 0) & ~np.isnan(time)
    checks.check_clocks(subject[timed], time[timed], cohort.entry, cohort.exit, cohort.ids, formulas)
    if (after := timed & (time > cohort.exit[subject])).any():
        note = f"{counted(after.sum(), 'visit')} after exit in {sources.visits.where(formulas.time, after)}"
        cohort = replace(cohort, left_out=(*cohort.left_out, note))
    cohort = with_visits(cohort, sources, np.where(after, -1, subject), time, formulas)
    return replace(cohort, visit_columns=_tidy(cohort.visit_columns))


def usable_subjects(
    sources: Sources, gaps: Mapping[str, Array], formulas: Formulas, relevant: Array | bool = True
) -> tuple[Array, list[str]]:
    """Mark the subjects who lack nothing, given the `gaps` in the rows of `subjects`, and note the others."""
    count, subject, notes = len(sources.ids), sources.row_subject, []
    gaps = {**gaps, **{name: values.isna().to_numpy() for name, values in sources.subject_columns.items()}}
    lacking = {
        name: np.bincount(subject[rows & relevant & (subject >= 0)], minlength=count) > 0 for name, rows in gaps.items()
    }
    for name in formulas.covariates(formulas.hazard_factors):
        if name in sources.visit_columns:
            recorded = sources.visit_columns[name].notna().to_numpy() & (sources.visit_subject >= 0)
            lacking[name] = np.bincount(sources.visit_subject[recorded], minlength=count) == 0
    unusable = np.any(list(lacking.values()), axis=0)
    if unusable.any():
        names = "', '".join(name for name, subjects in lacking.items() if subjects.any())
        theirs = counted(np.append(unusable, False)[sources.visit_subject].sum(), "visit")
        notes.append(
            f"{counted(unusable.sum(), 'subject')} (with {theirs}) missing in `{sources.subjects.name}`, "
            f"column '{names}' (ids {some(sources.ids[unusable])})"
        )
        compared = {name for factor in formulas.factors if factor.compares(formulas.time) for name in factor.names}
        if any(lacking[name].any() for name in compared & set(lacking)):
            notes[-1] += ", though a time that never comes should be np.inf rather than missing"
    tables = {sources.subjects.name: subject, sources.visits.name: sources.visit_subject}
    for table, rows in tables.items():
        if (rows < 0).any():
            notes.append(f"{counted((rows < 0).sum(), 'row')} of `{table}` with a missing '{formulas.group}'")
    return ~unusable, notes


def _subjects_of(visits: Table, clock: list[str], required: list[str], covariates: list[str]) -> Table:
    """Collapse one long table to a row per spell. Covariates that vary within a spell stay with the visits."""
    subject = columns.index_ids(visits)[0]
    times = {name: pd.Series(columns.numbers(visits, name)) for name in clock}
    # A value written on only some of a subject's rows holds for the rest of them.
    filled = [values.groupby(subject).ffill().groupby(subject).bfill() for values in times.values()]
    spell = visits.frame.groupby([subject, *(checks.tie(v.fillna(0).to_numpy()) for v in filled)]).ngroup().to_numpy()
    frame = {}
    for name in dict.fromkeys([visits.group, *(name for name in required if name in visits), *covariates]):
        groups = times.get(name, visits[name].mask(columns.is_missing(visits[name]))).groupby(spell)
        varies = (groups.nunique().to_numpy() > 1)[spell] & (subject >= 0) & (name not in clock)
        if varies.any() and name in required:
            raise DataError(
                f"{visits.where(name, varies)} differs between a subject's rows. Repeat one value on every row, "
                "or pass `subjects` as a table of its own."
            )
        if not varies.any():
            frame[name] = groups.first()
    absent = [name for name in visits.frame.columns if name not in frame and name not in covariates]
    return Table(visits.name, pd.DataFrame(frame).reindex(columns=[*frame, *dict.fromkeys(absent)]), visits.group)


def _refuse_two_meanings(sources: Sources) -> None:
    """A column that both tables have is read from `subjects`, which is only safe if visits add nothing to it."""
    for name, values in sources.subject_columns.items():
        if name in sources.visits:
            distinct = sources.visits[name].groupby(sources.visit_subject).nunique().drop(-1, errors="ignore")
            more = distinct > values.groupby(sources.row_subject).nunique().reindex(distinct.index).clip(lower=1)
            if more.any():
                raise DataError(
                    f"Both tables have a column '{name}', and in `visits` it changes over time (ids "
                    f"{some(sources.ids[distinct.index[more]])}). Rename one, so that it is clear which is meant."
                )


def _covariates(table: Table, names: list[str], formulas: Formulas) -> pd.DataFrame:
    labels = {name for factor in formulas.factors for name in expressions.label_columns(factor)}
    labels |= {part.text for cause in formulas.causes for part in cause.strata}
    values = {name: columns.covariate(table, name, name in labels) for name in names}
    return pd.DataFrame(values, index=table.frame.index)


def _response(table: Table, response: Expression, formulas: Formulas) -> Array:
    if response.names == [response.text]:
        words = table[response.text].dropna()[:100].astype(str).str.strip().str.lower()
        if len(words) and words.isin(["yes", "no", "true", "false"]).all():
            return columns.events(table, response.text, table[response.text])
    return compute(table, response, formulas)


def _events(table: Table, event: Expression, formulas: Formulas) -> Array:
    if event.names == [event.text]:
        return columns.events(table, event.text, table[event.text])
    labels = set(expressions.label_columns(event))
    inputs = {name: columns.covariate(table, name, name in labels) for name in formulas.columns([event])}
    for name, values in inputs.items():
        if name not in labels and isinstance(values.dtype, pd.CategoricalDtype):
            inputs[name] = pd.Series(np.asarray(values))
    value = expressions.as_series(event.evaluate(inputs, formulas.context), len(table.frame))
    result = columns.events(table, event.text, value)
    if not any(expressions.called(call) in ("isna", "notna", "isnan", "isfinite") for call in event.calls):
        result[_any_gap(inputs, len(result))] = np.nan
    return result


def _weights(table: Table, name: str | None, subject: Array) -> Array:
    if name is None:
        return np.ones(len(subject))
    weights = columns.numbers(table, name)
    varies = pd.Series(weights).groupby(subject).transform("nunique").to_numpy() > 1
    if (bad := ((weights < 0) | np.isinf(weights) | varies) & (subject >= 0)).any():
        raise DataError(f"{table.where(name, bad)} must give each subject one finite weight that is not negative.")
    return weights


def _any_gap(inputs: Mapping[str, pd.Series], length: int) -> Array:
    return np.any([np.zeros(length, bool), *(values.isna().to_numpy() for values in inputs.values())], axis=0)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    factors = {name: values.cat.remove_unused_categories() for name, values in frame.select_dtypes("category").items()}
    return frame.assign(**factors).reset_index(drop=True)
