"""Making start-stop rows from one row per subject and the times of their events."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.spaces import stripped
from ltrc_pp.data.times import tie
from ltrc_pp.errors import DataError, DataWarning, counted, some, warn

Listed = dict[Any, tuple[Array, Array, Array]]  # by kind, the `who`, `when` and `back` of `_Dated`


class _Dated(NamedTuple):
    """All events, with one value for times that differ by rounding alone."""

    who: Array  # (events,) the row of `subjects`
    label: Array  # (events,) the number of the kind
    first: Array  # (subjects,) entry
    last: Array  # (subjects,) exit
    when: Array  # (events,)
    back: Array  # (events,) the end of the pause after it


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
        are missing or infinite if it did not happen. A tuple of a time and a 0/1 status, as in `("ill_time",
        "ill")`, may stand for a column. Or a table with one row per event.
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
    finals = [at_exit] if isinstance(at_exit, str) else at_exit
    used = _names([entry, exit, finals, first_state, list(events.values()) if _names_columns(events) else []])
    table = columns.read_table("subjects", subjects, id, used)
    for name in (name for name in (id, first_state, *finals) if name in table):
        refuse_missing_words(table, name)
    ids, (first, last) = pd.Index(table[id]), (columns.numbers(table, name) for name in (entry, exit))
    _refuse(columns.is_missing(table[id]) | ids.duplicated(), ids, "`subjects` must have one row for each id")
    followed = np.isfinite(first + last) & (first <= last)
    _refuse(~followed, ids, f"`subjects` needs an '{entry}', and an '{exit}' after it")
    if _names_columns(events) and until is not None:
        raise DataError("`until` is a column of a table of events. Give `events` as such a table.")
    listed = (
        _from_columns(table, events, last)
        if _names_columns(events)
        else _from_table(events, ids, id, time, kind, until)
    )
    names = ["start", "stop", *["state", "to"] * (first_state is not None), *["at_risk"] * (until is not None)]
    kept = table.frame.drop(columns=[*finals, *({entry, exit, first_state} & set(names) & set(table.frame))])
    names += [*listed, *finals, *kept]
    if taken := [name for name in names if names.count(name) > 1]:
        raise DataError(f"The rows get a column '{taken[0]}', and that name is taken. Rename the column or the event.")
    for name in finals:
        happened = columns.events(table, name, table[name])
        _refuse(np.isnan(happened), ids, f"`subjects` needs a value of '{name}'")
        listed[name] = np.flatnonzero(happened), last[happened > 0], last[happened > 0]
    dated = _dated(listed, first, last)
    who, when, label = dated.who, dated.when, dated.label * (first_state is None)
    _refuse(when > dated.last[who], ids[who], f"An event comes after '{exit}'. Correct the times, or leave it out")
    _refuse(dated.back < when, ids[who], f"'{until}' is before '{time}'. Correct the times")
    twice = pd.DataFrame({"key": pairs(who, when), "label": label}).duplicated().to_numpy()
    _refuse(twice, ids[who], "Two events come at the same time, and one row cannot end in both. Keep one, or part them")
    if (early := when <= dated.first[who]).any():
        which = f"{counted(early.sum(), 'event')} at or before '{entry}' (ids {some(ids[who[early]])})"
        roles = ["the state at entry"] * (first_state is not None) + ["any pause that lasts past it"] * (
            until is not None
        )
        warn(f"{which} will {'only set ' + ' and '.join(roles) if roles else 'not count'}.", DataWarning)
    initial = (
        table[first_state].to_numpy(object)
        if first_state in table
        else np.full(len(ids), stripped(first_state), object)
    )
    subject, made = _rows(dated, list(listed), None if first_state is None else initial, until is not None)
    kept = kept.iloc[subject].reset_index(drop=True)
    return pd.concat([kept[[id]], pd.DataFrame(made), kept.drop(columns=id)], axis=1)


def _dated(listed: Listed, first: Array, last: Array) -> _Dated:
    who, when, back = (np.concatenate(own) for own in zip(*listed.values(), (np.empty(0, int), [], [])))
    label = np.repeat(np.arange(len(listed)), [len(own[0]) for own in listed.values()])
    times = tie(np.concatenate([first, last, when, np.minimum(back, np.maximum(last[who], when))]))
    return _Dated(who, label, *np.split(times, np.cumsum([len(first), len(last), len(who)])))


def _rows(dated: _Dated, kinds: list[Any], initial: Array | None, pauses: bool) -> tuple[Array, dict[Any, Array]]:
    """Each row's subject, and the new columns."""
    who, label, first, last, when, back = dated
    cuts, everyone, counts = pairs(np.tile(who, 2), np.append(when, back)), np.arange(len(first)), when > first[who]
    cuts = cuts[(cuts.imag > np.tile(first[who], 2)) & (cuts.imag < np.tile(last[who], 2))]
    ends = np.union1d(cuts, pairs(everyone, last))
    subject, row = ends.real.astype(int), np.searchsorted(ends, pairs(who, when))
    start = np.where(np.diff(subject, prepend=-1) != 0, first[subject], np.roll(ends.imag, 1))
    made: dict[Any, Array] = {"start": start, "stop": ends.imag}
    if initial is not None:
        keys = np.append(pairs(everyone, np.full(len(first), -np.inf)), pairs(who, when))
        reached, order = np.array(kinds, object)[label], np.argsort(keys)
        made["state"] = np.append(initial, reached)[order][latest_before(keys[order], subject, ends.imag)]
        made["to"] = np.full(len(ends), "censored", object)
        made["to"][row[counts]] = reached[counts]
    for place, name in enumerate(kinds):
        made[name] = np.bincount(row[(label == place) & counts], minlength=len(ends))
    if pauses:
        begun, over = (np.searchsorted(np.sort(pairs(who, edge)), ends) for edge in (when, back))
        made["at_risk"] = (begun == over).astype(int)
    return subject, made


def _names_columns(events: Any) -> bool:
    def is_names(given: Any) -> bool:
        return isinstance(given, str) or (np.iterable(given) and all(map(is_names, given)))

    return isinstance(events, Mapping) and all(map(is_names, events.values()))


def _names(given: Any) -> list[str]:
    """All the text in some nested lists."""
    if isinstance(given, str):
        return [given]
    return [name for part in given for name in _names(part)] if np.iterable(given) else []


def _from_columns(table: Table, events: Mapping[Any, Any], exit: Array) -> Listed:
    listed = {}
    for name, own in events.items():
        times = np.column_stack(list(_times(table, own, exit)))
        who, place = np.nonzero(times < np.inf)
        listed[name] = who, times[who, place], times[who, place]
    return listed


def _times(table: Table, given: Any, exit: Array) -> Iterator[Array]:
    """The event times in a column, in a pair of a time and a status, or in each of several of those."""
    if isinstance(given, str):
        times = columns.numbers(table, given)
        if np.isfinite(times).all() and 1 < np.sum(times == exit) < len(times):
            raise DataError(
                f"`subjects`, column '{given}', has a time for everyone, and for {np.sum(times == exit):,} it is their "
                f"exit, as a censoring time would be. To say which are events, give a pair: ('{given}', 'status')."
            )
        yield times
    elif (
        isinstance(given, tuple)
        and len(given) == 2
        and all(isinstance(each, str) for each in given)
        and _is_status(table[given[1]])
    ):
        times, happened = columns.numbers(table, given[0]), columns.events(table, given[1], table[given[1]])
        unclear = np.where(np.isnan(happened), np.isfinite(times), (happened > 0) & ~np.isfinite(times))
        _refuse(
            unclear,
            pd.Index(table[table.group]),
            f"`subjects` has one of '{given[0]}' and '{given[1]}' without the other",
        )
        yield np.where(happened > 0, times, np.nan)
    else:
        for each in given:
            yield from _times(table, each, exit)


def _is_status(values: pd.Series) -> bool:
    """Whether a column holds words or the codes 0, 1 and 2, and so no times."""
    numbers = pd.to_numeric(values[~columns.is_missing(values)].astype(object), errors="coerce").astype(float)
    return bool(len(numbers) and (numbers.isna().all() or numbers.isin([0, 1, 2]).all()))


def _from_table(events: Any, ids: pd.Index, id: str, time: str, kind: str, until: str | None) -> Listed:
    table = columns.read_table("events", events, id, _names([time, kind, until]))
    if kind in table:
        refuse_missing_words(table, kind)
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
