"""Reading the events, states and intervals on the rows of `subjects`, and refusing an impossible history."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.columns import Table
from ltrc_pp.data.counting import History
from ltrc_pp.data.events.base import EventReader, Fault, Record, kind_of, kinds_of
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import tie
from ltrc_pp.errors import DataError, DataWarning, counted, some, warn
from ltrc_pp.formulas.formulas import Formulas

_MISTYPED_SHARE = 0.2  # if more rows than this stop before they start, the fault is in the column


def read_record(table: Table, subject: Array, formulas: Formulas, fitting: bool) -> Record:
    """Read all that the left sides name. For predictions, what only ends follow-up is not read."""
    reader = EventReader(table, subject, formulas, fitting)
    for cause, kind in enumerate(kinds_of(formulas.causes)):
        kind.read(reader, cause)
    kind_of(formulas.rows).read_stops(reader)
    return reader.record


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
    history, diagram, kinds = record.history, formulas.diagram, kinds_of(formulas.causes)
    by_cause = [kind.faults(spells, record, formulas, cause, closed) for cause, kind in enumerate(kinds)]
    # The rows' stops may have been worked out from the illnesses' columns, whose own faults then say more.
    faults = [fault for illness in diagram.illnesses for fault in by_cause[illness]]
    faults += [*_of_rows(spells, history, formulas), *chain(*by_cause)]
    for rows, fault, advice in faults:
        if rows.any():
            raise DataError(f"In `{table}`, {fault} (ids {some(ids[spells.subject[rows]])}). {advice}.")
    moves = list(diagram.transitions)
    if (idle := (history.reached != history.state) & ~history.events[:, moves].any(axis=1)).any():
        warn(
            f"In `{table}`, the state changes on {counted(idle.sum(), 'row')} in a way that no Transition() describes "
            f"(ids {some(ids[spells.subject[idle]])}). The fit takes that as censoring, and predictions leave it out.",
            DataWarning,
        )
    state, reached = (np.where(each < len(diagram.recorded), each, -1) for each in (history.state, history.reached))
    return history._replace(state=state, reached=reached)


def _of_rows(spells: Spells, history: History, formulas: Formulas) -> list[Fault]:
    entry, exit, events = formulas.rows.entry.text, formulas.rows.exit.text, history.events
    overlap = ~spells.is_first & (spells.start < np.roll(spells.stop, 1))
    origin = -np.inf if formulas.origin is None else formulas.origin
    backwards = spells.stop < spells.start
    # On another clock the censored would leave before they enter too.
    are_prevalent = events[backwards].any(axis=1).all() and not backwards.all()
    return [
        (
            spells.start < origin,
            f"'{entry}' is before origin={origin:g}, when risk begins",
            "Choose an earlier origin, or start their follow-up there",
        ),
        (
            backwards & spells.is_first & are_prevalent,
            f"an event comes before entry, as '{exit}' is before '{entry}'",
            "Only events after entry count. Leave out those whose follow-up had ended by then, or correct the times",
        ),
        (
            backwards,
            f"'{exit}' is before '{entry}'",
            "Put both on one clock, in Surv(entry, exit, …)"
            if backwards.sum() > _MISTYPED_SHARE * len(backwards)
            else "Correct the times, or leave out those whose follow-up had ended before entry",
        ),
        (
            events.any(axis=1) & (spells.stop == spells.start),
            f"an event has no time at risk, as '{exit}' equals '{entry}'",
            "Leave these subjects out, or record a later exit",
        ),
        (overlap, f"rows of one id overlap in '{entry}' and '{exit}'", "Remove duplicates, or correct the intervals"),
    ]
