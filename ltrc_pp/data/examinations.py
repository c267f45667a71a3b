"""Reading the column of states in `visits`, and refusing examinations that cannot have happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.events.base import Record
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.panel import SeenStates, simplest_explanation
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram

NO_EXAMINATION = -1


def read_codes(visits: Table, diagram: StateDiagram) -> Array:
    """Each row's place among the diagram's `codes`. In a model without moves, no row is an examination."""
    if diagram.panel is None:
        return np.full(len(visits.frame), NO_EXAMINATION)
    name = diagram.column
    known = pd.Index(diagram.codes, dtype=object)
    refuse_missing_words(visits, name, known=[code for code in diagram.codes if isinstance(code, str)])
    written, labels = pd.factorize(visits[name].mask(columns.is_missing(visits[name])))
    labels = pd.Index([columns.plain(label) for label in labels], dtype=object)
    places = columns.match_ids(labels, known)
    is_unknown = places < 0
    if is_unknown.any():
        rows = columns.by_code(is_unknown, written, gap=False)
        raise DataError(
            f"{visits.where(name, rows)} has the values {some(map(repr, labels[is_unknown]))}, but the model knows "
            f"{some(map(repr, diagram.codes))}. Add a Move() for a further state, list a code for several states in "
            "`one_of`, or leave the state missing where nobody looked."
        )
    return columns.by_code(places, written, gap=NO_EXAMINATION)


def first_times(codes: Array, subject: Array, time: Array, subjects: int) -> Array:
    """The time of each subject's first examination; NaN if they have none."""
    is_examination = (codes != NO_EXAMINATION) & (subject >= 0)
    first = np.full(subjects, np.nan)
    np.fmin.at(first, subject[is_examination], time[is_examination])
    return first


def seen_states(diagram: StateDiagram, codes: Array, subject: Array, time: Array, ids: pd.Index) -> SeenStates:
    """The examinations on the rows that have a subject and a time, if the diagram allows them.

    One that stands on several rows counts once. An exact entry comes after any other examination at its time.
    """
    rows = np.flatnonzero((codes != NO_EXAMINATION) & (subject >= 0) & ~np.isnan(time))
    seen = SeenStates(subject[rows], time[rows], codes[rows])
    turn_at_time = np.isin(seen.code, diagram.exact).astype(int) + np.isin(seen.code, diagram.fatal)
    seen = seen.select(np.lexsort((seen.code, turn_at_time, seen.time, seen.subject)))
    is_repeated = seen.is_at_same_time & (seen.code == np.roll(seen.code, 1))
    seen = seen.select(~is_repeated & ~_is_implied(diagram, seen))
    _check(diagram, seen, ids)
    repeats_end = np.isin(seen.code, diagram.fatal) & ~seen.is_first & ~seen.is_entry(diagram)
    return seen.select(~repeats_end)


def with_examined_span(record: Record, diagram: StateDiagram, seen: SeenStates, row_subject: Array) -> Record:
    """The record of the rows of `subjects`, each of which lasts from its subject's first examination to their last.

    A row's `state` is the first that was seen. It has `reached` no other, unless the last is a final one.
    """
    state = columns.by_code(seen.code[seen.is_first], row_subject, gap=-1)
    reached = columns.by_code(seen.reached(diagram.final), row_subject, gap=-1)
    stop = columns.by_code(seen.time[seen.is_last], row_subject, gap=np.nan)
    return replace(record, stop=stop, history=record.history._replace(state=state, reached=reached))


def require_one_row_each(subjects: Table, row_subject: Array) -> None:
    """Refuse start-stop rows, for which a `Move()` names no columns."""
    is_repeated = pd.Series(row_subject).duplicated(keep=False).to_numpy() & (row_subject >= 0)
    if is_repeated.any():
        raise DataError(
            f"{subjects.where(subjects.group, is_repeated)} has several rows for one subject. With Move(), give each "
            "subject one, and put a covariate that changes in `visits`."
        )


def remember_entry_states(formulas: Formulas, seen: SeenStates, weights: Array) -> None:
    """Let the formulas know the states that the fitted subjects entered in, with the commonest first."""
    recorded = formulas.diagram.recorded
    counts = np.bincount(seen.code[seen.is_first], weights)
    entered = [recorded[state] for state in np.argsort(-counts, kind="stable") if counts[state] > 0]
    for cause in formulas.causes:
        cause.outcome.event.memory.levels = entered


def _is_implied(diagram: StateDiagram, seen: SeenStates) -> Array:
    """Marks the codes that add nothing to a state at the same time, as "alive" on the day of a last examination."""
    could_be = diagram.meanings.copy()
    for true, read in diagram.mistakes:
        could_be[read, true] = True
    occasions = pairs(seen.subject, seen.time)
    is_implied = np.zeros(len(seen.code), bool)
    codes = np.flatnonzero(seen.code >= len(diagram.recorded))
    for state in range(len(diagram.recorded)):
        follows_from_it = diagram.meanings[:, could_be[state]].all(axis=1)
        is_beside_it = np.isin(occasions[codes], occasions[seen.code == state])
        is_implied[codes] |= follows_from_it[seen.code[codes]] & is_beside_it
    return is_implied


def _check(diagram: StateDiagram, seen: SeenStates, ids: pd.Index) -> None:
    def refuse(rows: Array, fault: str, advice: str) -> None:
        if rows.any():
            who = some(ids[np.unique(seen.subject[rows])])
            raise DataError(f"In `visits`, column '{diagram.column}', {fault} (ids {who}). {advice}.")

    is_entry = seen.is_entry(diagram)
    is_at_same_time = seen.is_at_same_time
    refuse(is_at_same_time & ~is_entry, "one time has two different states", "Keep one of them")
    refuse(
        seen.is_first & (seen.code >= len(diagram.recorded)),
        "follow-up begins with a code that stands for several states, but the first state is taken as given",
        "Leave the state missing until one is known",
    )
    refuse(
        is_at_same_time & np.roll(seen.is_first, 1),
        "an exact state is entered at the very time of the first examination, and so with no time at risk",
        "Leave these subjects out, or record a later time",
    )

    is_impossible = simplest_explanation(diagram, seen).is_impossible
    names = [repr(code) for code in diagram.codes]
    successions = [f"{names[seen.code[row - 1]]} then {names[seen.code[row]]}" for row in np.flatnonzero(is_impossible)]
    refuse(
        is_impossible,
        f"no moves of the model can give {some(successions)}, after what was seen before",
        "Correct the states or their times, add the Move() that is lacking, or allow for mistakes with `misread`",
    )
