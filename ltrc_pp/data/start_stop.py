"""Making start-stop rows from one row per subject and the times of their events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.times import tie
from ltrc_pp.errors import DataError, DataWarning, counted, some, warn


def start_stop(
    subjects: Any,
    events: Any,
    *,
    id: str = "id",
    entry: str = "entry",
    exit: str = "exit",
    time: str = "time",
    kind: str = "event",
    until: str | None = None,
    at_exit: str | Sequence[str] = (),
    first_state: Any = None,
) -> pd.DataFrame:
    """Cut each subject's follow-up at their events, for `Recurrent` and `Transition`.

    Parameters
    ----------
    subjects : DataFrame
        One row per subject. Its columns are repeated on each of the subject's rows.
    events : dict or DataFrame
        For each kind of event, the column or columns of `subjects` with its times, as in `{"ill": "age_ill"}`, which
        are missing or infinite if it did not happen. Or a table with one row per event.
    id, entry, exit : str
        The columns of `subjects`.
    time, kind : str
        The columns of a table of events. If it has no column "event", all are of one kind by that name.
    until : str, optional
        A column of that table with the end of a pause, such as a discharge. If it is missing there was no pause.
    at_exit : str or list of str
        Columns of `subjects` that say whether follow-up ended in an event, such as `"died"`.
    first_state : optional
        Everyone's first state, or the column with each subject's. Each event then leads to the state of its own name.

    Returns
    -------
    DataFrame
        With `start`, `stop` and a 0/1 column for each kind of event. `until` adds `at_risk`, and `first_state` adds
        `state` and `to`, which is "censored" where the state does not change.

    Warns
    -----
    DataWarning
        If there are events at or before entry. They only set the state at entry, and any pause.

    Examples
    --------
    >>> people = {"id": [1, 2], "entry": [60, 64], "exit": [70, 72], "age_ill": [65, None], "dead": [1, 0]}
    >>> rows = start_stop(people, {"ill": "age_ill"}, at_exit="dead", first_state="healthy")
    >>> rows[["id", "start", "stop", "state", "to"]].to_numpy().tolist()
    [[1, 60.0, 65.0, 'healthy', 'ill'], [1, 65.0, 70.0, 'ill', 'dead'], [2, 64.0, 72.0, 'healthy', 'censored']]
    """
    table, finals = columns.read_table("subjects", subjects, id), [at_exit] if isinstance(at_exit, str) else at_exit
    ids = pd.Index(table[id])
    _refuse(columns.is_missing(table[id]) | ids.duplicated(), ids, "`subjects` must have one row for each id")
    first, last = (columns.numbers(table, name) for name in (entry, exit))
    _refuse(
        ~(np.isfinite(first + last) & (first <= last)), ids, f"`subjects` needs an '{entry}', and an '{exit}' after it"
    )
    listed = _from_columns(table, events) if _names_columns(events) else _from_table(events, ids, id, time, kind, until)
    for name in finals:
        happened = columns.events(table, name, table[name])
        _refuse(np.isnan(happened), ids, f"`subjects` needs a value of '{name}'")
        listed[name] = np.flatnonzero(happened), last[happened > 0], last[happened > 0]
    who, when, back = (np.concatenate(own) for own in zip(*listed.values(), (np.empty(0, int), [], [])))
    label = np.repeat(np.arange(len(listed)), [len(own[0]) for own in listed.values()])
    back = np.minimum(back, np.maximum(last[who], when))
    first, last, when, back = np.split(
        tie(np.concatenate([first, last, when, back])), np.cumsum([len(ids)] * 2 + [len(who)])
    )
    _refuse(when > last[who], ids[who], f"An event comes after '{exit}'. Correct the times, or leave it out")
    _refuse(back < when, ids[who], f"'{until}' is before '{time}'. Correct the times")
    twice = pd.DataFrame({"key": pairs(who, when), "label": label * (first_state is None)}).duplicated().to_numpy()
    _refuse(twice, ids[who], "Two events come at the same time, and one row cannot end in both. Keep one, or part them")
    if (early := when <= first[who]).any():
        warn(
            f"{counted(early.sum(), 'event')} at or before '{entry}' (ids {some(ids[who[early]])}) will not count.",
            DataWarning,
        )
    cuts = pairs(np.tile(who, 2), np.append(when, back))
    cuts = cuts[(cuts.imag > np.tile(first[who], 2)) & (cuts.imag < np.tile(last[who], 2))]
    ends = np.union1d(cuts, pairs(np.arange(len(ids)), last))
    subject, row = ends.real.astype(int), np.searchsorted(ends, pairs(who, when))
    made = {
        "start": np.where(np.diff(subject, prepend=-1) != 0, first[subject], np.roll(ends.imag, 1)),
        "stop": ends.imag,
    }
    if first_state is not None:
        initial = (
            table[first_state].to_numpy(object) if first_state in table else np.full(len(ids), first_state, object)
        )
        keys = np.append(pairs(np.arange(len(ids)), np.full(len(ids), -np.inf)), pairs(who, when))
        names = np.append(initial, np.array(list(listed), object)[label])[order := np.argsort(keys)]
        made["state"], made["to"] = (
            names[latest_before(keys[order], subject, ends.imag)],
            np.full(len(ends), "censored", object),
        )
        made["to"][row[~early]] = np.array(list(listed), object)[label[~early]]
    for place, name in enumerate(listed):
        made[name] = np.bincount(row[(label == place) & ~early], minlength=len(ends))
    if until is not None:
        begun, over = (np.searchsorted(np.sort(pairs(who, edge)), ends) for edge in (when, back))
        made["at_risk"] = (begun == over).astype(int)
    kept = table.frame.drop(columns=[*finals, *[first_state] * (first_state in made and first_state in table)])
    if taken := [name for name in made if name in kept and name not in (entry, exit)] + [
        name for name in listed if name in ("start", "stop")
    ]:
        raise DataError(f"The rows get a column '{taken[0]}', and that name is taken. Rename the column or the event.")
    kept = kept.drop(columns=list(made), errors="ignore").iloc[subject].reset_index(drop=True)
    return pd.concat([kept[[id]], pd.DataFrame(made), kept.drop(columns=id)], axis=1)


Listed = dict[
    Any, tuple[Array, Array, Array]
]  # by kind: each event's row of `subjects`, its time, the end of its pause


def _names_columns(events: Any) -> bool:
    return isinstance(events, Mapping) and all(
        isinstance(name, str) for own in events.values() for name in np.ravel(own)
    )


def _from_columns(table: Table, events: Mapping[Any, Any]) -> Listed:
    listed = {}
    for name, own in events.items():
        times = np.column_stack([columns.numbers(table, str(column)) for column in np.ravel(own)])
        who, place = np.nonzero(times < np.inf)
        listed[name] = who, times[who, place], times[who, place]
    return listed


def _from_table(events: Any, ids: pd.Index, id: str, time: str, kind: str, until: str | None) -> Listed:
    table = columns.read_table("events", events, id)
    theirs, when = pd.Index(table[id]), columns.numbers(table, time)
    who, back = columns.match_ids(theirs, ids), when if until is None else columns.numbers(table, until)
    _refuse(who < 0, theirs, "`events` has ids that `subjects` lacks")
    kinds = (
        columns.covariate(table, kind, labels=True)
        if kind in table or kind != "event"
        else pd.Series(kind, table.frame.index)
    )
    _refuse(~np.isfinite(when) | kinds.isna().to_numpy(), theirs, f"Each row of `events` needs a '{time}' and a kind")
    back = np.where(np.isnan(back), when, back)
    return {
        name: (who[rows], when[rows], back[rows]) for name, rows in kinds.groupby(kinds, observed=True).indices.items()
    }


def _refuse(rows: Array, ids: pd.Index, message: str) -> None:
    if rows.any():
        fault, _, advice = message.partition(". ")
        raise DataError(f"{fault} (ids {some(ids[rows])}). {advice or 'Correct them'}.")
