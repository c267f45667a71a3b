"""Reading the events, states and intervals on the rows of `subjects`, and refusing an impossible history."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, take
from ltrc_pp.data import columns, computing
from ltrc_pp.data.columns import Table
from ltrc_pp.data.courses import History
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import tie
from ltrc_pp.errors import DataError, DataWarning, counted, some, warn
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.outcomes import Outcome

Fault = tuple[Array, str, str]  # the rows that have it, what it is, and what to do


@dataclass(frozen=True)
class Record:
    """The rows as the table has them. States that no formula names are numbered after those that one does."""

    stop: Array
    history: History
    entries: Array  # (rows, intervals) each `Interval`'s own entry
    gaps: dict[str, Array]  # by column, the rows that lack a value


def read_record(table: Table, subject: Array, formulas: Formulas, fitting: bool) -> Record:
    """Read all that the left sides name. For predictions, what only ends follow-up is not read."""
    count, gaps = len(table.frame), dict[str, Array]()
    events, paused = np.zeros((2, count, len(formulas.causes)), bool)
    state, reached, limits = np.full(count, -1), np.full(count, -1), [np.empty((3, count, 0))]

    def noted(text: str, values: Array) -> Array:
        gaps[text] = np.isnan(values)
        return values

    if formulas.states:
        state, reached = _states(table, formulas, gaps, fitting)
        if fitting and (column := formulas.moves.at_risk):
            column.memory.levels = [name for place, name in enumerate(formulas.states) if place in state]
    for index, own in enumerate(cause.outcome for cause in formulas.causes):
        if own.kind == "Transition":
            sources = [formulas.states.index(each) for each in own.sources]
            events[:, index] = np.isin(state, sources) & (reached == formulas.states.index(own.target))
        elif own.kind == "Interval" and (fitting or not formulas.ends(index)):
            limits.append(_limits(table, subject, own, formulas, fitting)[:, :, None])
            gaps |= {own.entry.text: np.isnan(limits[-1][0, :, 0]), own.exit.text: np.isnan(limits[-1][1, :, 0])}
        elif own.kind == "Interval":
            limits.append(np.full((3, count, 1), np.inf))
        elif fitting or own.kind == "Recurrent":
            events[:, index] = noted(own.event.text, computing.events(table, own.event, formulas)) > 0
            if own.at_risk is not None:
                paused[:, index] = noted(own.at_risk.text, computing.events(table, own.at_risk, formulas)) == 0
    entries, free, seen = np.concatenate(limits, axis=2)
    if formulas.rows.kind == "Interval":
        stop = np.where(np.isfinite(seen), np.maximum(seen, free), free).max(axis=1)
    elif fitting or formulas.has_episodes:
        stop = noted(formulas.rows.exit.text, computing.compute(table, formulas.rows.exit, formulas, fitting))
    else:
        stop = np.full(count, np.inf)
    return Record(stop, History(events, paused, state, reached, free, seen), entries, gaps)


def _limits(table: Table, subject: Array, outcome: Outcome, formulas: Formulas, fitting: bool) -> Array:
    """An `Interval`'s entry, last_free and first_seen. A value on one of a subject's rows holds for all of them."""
    parts = (outcome.entry, outcome.exit, outcome.event)
    values = (computing.compute(table, each, formulas, fitting, never=each is outcome.event) for each in parts)
    entry, free, seen = (pd.Series(np.where(own == np.inf, np.nan, own)).groupby(subject) for own in values)
    for part, own in ((outcome.exit, free), (outcome.event, seen)):
        if (differ := (own.transform("nunique").to_numpy() > 1) & (subject >= 0)).any():
            raise DataError(
                f"{table.where(part.text, differ)} differs between a subject's rows. Give each subject one."
            )
    return np.array([entry.transform("min"), free.transform("first"), seen.transform("first").fillna(np.inf)])


def _states(table: Table, formulas: Formulas, gaps: dict[str, Array], fitting: bool) -> tuple[Array, Array]:
    """Each row's state, and that just after it.

    A value of `to` that is no state, such as "censored", is no move. So is a missing one, if no row says so otherwise.
    """
    outcome, known = formulas.moves, list(formulas.states)
    codes: list[Array] = []
    for part in filter(None, (outcome.at_risk, outcome.event)):
        values = columns.covariate(table, part.text, labels=True).astype("category")
        found = columns.match_ids(values.cat.categories, pd.Index(known, dtype=object))
        if not codes:
            others = values.cat.categories[found < 0].tolist()
            found[found < 0], known = len(known) + np.arange(len(others)), known + others
        codes.append(np.append(found, -1)[values.cat.codes])
        gaps[part.text] = values.isna().to_numpy()
    state, reached, missing = codes[0], np.where(codes[1] < 0, *codes), gaps[outcome.event.text]
    if missing.any() and (reached != state)[~missing].all():
        gaps[outcome.event.text] = np.zeros_like(missing)
        if fitting:
            warn(
                f"{table.where(outcome.event.text, missing)} is missing on {counted(missing.sum(), 'row')}, and every "
                "other row ends in a move, so those are taken as censored. Write 'censored' there to confirm it.",
                DataWarning,
            )
    return state, reached


def in_order(record: Record, rows: Array, subject: Array, start: Array) -> tuple[Array, Spells, Record]:
    """Some rows in order of subject and time, with one value for times that differ by rounding alone."""
    history = take(record.history, rows)
    times = np.column_stack([start[rows], record.stop[rows], record.entries[rows], *history[-2:]])
    times[np.isfinite(times)] = tie(times[np.isfinite(times)])
    order = np.lexsort((history.events.sum(axis=1), times[:, 1], times[:, 0], subject[rows]))
    entries, free, seen = np.hsplit(times[order, 2:], 3)
    history = take(history, order)._replace(last_free=free, first_seen=seen)
    spells = Spells(subject[rows[order]], times[order, 0], times[order, 1])
    return rows[order], spells, replace(record, stop=spells.stop, history=history, entries=entries)


def checked(
    spells: Spells, record: Record, ids: pd.Index, formulas: Formulas, table: str, closed: bool = True
) -> History:
    """The history of rows that are in order, if it can have happened. They are not `closed` if more may follow."""
    history = record.history
    faults = [*_of_intervals(spells, record, formulas, closed), *_of_rows(spells, history, formulas)]
    for rows, fault, advice in faults:
        if rows.any():
            raise DataError(f"In `{table}`, {fault} (ids {some(ids[spells.subject[rows]])}). {advice}.")
    moves = [index for index, cause in enumerate(formulas.causes) if cause.outcome.sources]
    if (idle := (history.reached != history.state) & ~history.events[:, moves].any(axis=1)).any():
        warn(
            f"In `{table}`, the state changes on {counted(idle.sum(), 'row')} in a way that no Transition() describes "
            f"(ids {some(ids[spells.subject[idle]])}). The fit takes that as censoring, and predictions leave it out.",
            DataWarning,
        )
    state, reached = (np.where(each < len(formulas.states), each, -1) for each in (history.state, history.reached))
    return history._replace(state=state, reached=reached)


def _of_rows(spells: Spells, history: History, formulas: Formulas) -> list[Fault]:
    entry, exit, events = formulas.rows.entry.text, formulas.rows.exit.text, history.events
    outcomes = [cause.outcome for cause in formulas.causes]
    final = [index for index, own in enumerate(outcomes) if own.kind == "Surv"]
    overlap = ~spells.is_first & (spells.start < np.roll(spells.stop, 1))
    early = "End follow-up there, or write Recurrent(start, stop, event) if it can happen more than once"
    return [
        (spells.stop < spells.start, f"'{exit}' is before '{entry}'", "Put both on one clock, in Surv(entry, exit, …)"),
        (
            events.any(axis=1) & (spells.stop == spells.start),
            f"an event has no time at risk, as '{exit}' equals '{entry}'",
            "Leave these subjects out, or record a later exit",
        ),
        (overlap, f"rows of one id overlap in '{entry}' and '{exit}'", "Remove duplicates, or correct the intervals"),
        *(
            (
                events[:, own] & ~spells.is_last,
                f"'{outcomes[own].event.text}' is on a row that is not the id's last",
                early,
            )
            for own in final
        ),
        (events[:, final].sum(axis=1) > 1, "two causes' events are on one row", "Give each subject one cause at most"),
        *(
            (
                events[:, index] & history.paused[:, index],
                f"'{own.event.text}' ends a row on which '{own.at_risk.text}' is false",
                "Put each event on the row at risk that it ends",
            )
            for index, own in enumerate(outcomes)
            if own.at_risk is not None
        ),
        (
            ~spells.is_first & (history.state != np.roll(history.reached, 1)),
            "a row's state is not the one that the row before it ended in",
            "Correct the states, or add the row that is missing",
        ),
    ]


def _of_intervals(spells: Spells, record: Record, formulas: Formulas, closed: bool) -> list[Fault]:
    entry, exit = (each[spells.subject] for each in (spells.start[spells.is_first], spells.stop[spells.is_last]))
    outcomes, faults = [cause.outcome for cause in formulas.causes if cause.outcome.kind == "Interval"], []
    for outcome, own, free, seen in zip(outcomes, record.entries.T, *(each.T for each in record.history[-2:])):
        first, last, found = (f"'{part.text}'" for part in outcome.parts)
        inside = (spells.start < seen) & ((spells.stop > free) | ((spells.stop == free) & (free == seen)))
        unwatched = np.isfinite(seen) & (np.bincount(spells.subject, inside) == 0)[spells.subject]
        known = np.isfinite(free)  # as it is unless it was not read
        faults += [
            (seen < free, f"an interval ends before it starts: {found} is before {last}", "Correct the two times"),
            (free < entry, f"{last} is before {first}", "Someone never seen after entry was last free at entry"),
            (known & (own != entry), f"{first} is not the start of the id's first row", "Give both one entry"),
            (known & (free > exit) & closed, f"{last} is after '{formulas.rows.exit.text}'", "Put both on one clock"),
            (
                unwatched & closed,
                f"there is no time at risk between {last} and {found}",
                "Leave out those who were ill at entry, or correct the times",
            ),
        ]
    return faults
