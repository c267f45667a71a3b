"""Reading the events, states and intervals on the rows of `subjects`, and refusing an impossible history."""

from dataclasses import replace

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


def sorted_rows(record: Record, rows: Array, subject: Array, start: Array) -> tuple[Array, Spells, Record]:
    """Some rows in order of subject and time, with one value for times that differ by rounding alone."""
    history = take(record.history, rows)
    times = np.column_stack(
        [start[rows], record.stop[rows], record.entries[rows], history.last_free, history.first_seen]
    )
    is_finite = np.isfinite(times)
    times[is_finite] = tie(times[is_finite])
    starts = times[:, 0]
    stops = times[:, 1]
    of_illnesses = times[:, 2:]

    order = np.lexsort((history.events.sum(axis=1), stops, starts, subject[rows]))
    entries, last_free, first_seen = np.hsplit(of_illnesses[order], 3)
    history = take(history, order)._replace(last_free=last_free, first_seen=first_seen)
    spells = Spells(subject[rows[order]], starts[order], stops[order])
    return rows[order], spells, replace(record, stop=spells.stop, history=history, entries=entries)


def checked(
    spells: Spells, record: Record, ids: pd.Index, formulas: Formulas, table: str, closed: bool = True
) -> History:
    """The history of rows that are in order, if it can have happened. They are not `closed` if more may follow."""
    for rows, fault, advice in _faults(spells, record, formulas, closed):
        if rows.any():
            raise DataError(f"In `{table}`, {fault} (ids {some(ids[spells.subject[rows]])}). {advice}.")

    history = record.history
    diagram = formulas.diagram
    if diagram.panel:
        return history
    ends_in_transition = history.events[:, list(diagram.transitions)].any(axis=1)
    unmodelled = (history.reached != history.state) & ~ends_in_transition
    if unmodelled.any():
        warn(
            f"In `{table}`, the state changes on {counted(unmodelled.sum(), 'row')} in a way that no Transition() "
            f"describes (ids {some(ids[spells.subject[unmodelled]])}). The fit takes that as censoring, and "
            "predictions leave it out.",
            DataWarning,
        )
    named_states = len(diagram.recorded)
    return history._replace(
        state=np.where(history.state < named_states, history.state, -1),
        reached=np.where(history.reached < named_states, history.reached, -1),
    )


def _faults(spells: Spells, record: Record, formulas: Formulas, closed: bool) -> list[Fault]:
    """All that could be wrong with the rows, with the most telling first."""
    by_cause = []
    for cause, kind in enumerate(kinds_of(formulas.causes)):
        by_cause.append(kind.faults(spells, record, formulas, cause, closed))
    faults = []
    # The rows' stops may have been worked out from the illnesses' columns, whose own faults then say more.
    for illness in formulas.diagram.illnesses:
        faults += by_cause[illness]
    faults += _faults_of_times(spells, record.history, formulas)
    for of_cause in by_cause:
        faults += of_cause
    return faults


def _faults_of_times(spells: Spells, history: History, formulas: Formulas) -> list[Fault]:
    """What could be wrong with the rows' starts and stops, whatever the kinds of event."""
    entry = formulas.rows.entry.text
    exit = formulas.rows.exit.text
    origin = -np.inf if formulas.origin is None else formulas.origin
    has_event = history.events.any(axis=1)
    overlaps = ~spells.is_first & (spells.start < np.roll(spells.stop, 1))
    backwards = spells.stop < spells.start
    # On another clock the censored would leave before they enter too.
    are_prevalent = has_event[backwards].all() and not backwards.all()
    if backwards.sum() > _MISTYPED_SHARE * len(backwards):
        if_backwards = "Put both on one clock, in Surv(entry, exit, …)"
    else:
        if_backwards = "Correct the times, or leave out those whose follow-up had ended before entry"
    return [
        Fault(
            spells.start < origin,
            f"'{entry}' is before origin={origin:g}, when risk begins",
            "Choose an earlier origin, or start their follow-up there",
        ),
        Fault(
            backwards & spells.is_first & are_prevalent,
            f"an event comes before entry, as '{exit}' is before '{entry}'",
            "Only events after entry count. Leave out those whose follow-up had ended by then, or correct the times",
        ),
        Fault(backwards, f"'{exit}' is before '{entry}'", if_backwards),
        Fault(
            has_event & (spells.stop == spells.start),
            f"an event has no time at risk, as '{exit}' equals '{entry}'",
            "Leave these subjects out, or record a later exit",
        ),
        Fault(
            overlaps,
            f"rows of one id overlap in '{entry}' and '{exit}'",
            "Remove duplicates, or correct the intervals",
        ),
    ]
