"""Making start-stop rows from one row per subject and the times of their events."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, opens_group, pairs
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.spaces import stripped
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import tie
from ltrc_pp.errors import DataError, DataWarning, counted, some, warn


class _Occurrences(NamedTuple):
    """The events of one kind."""

    subject: Array  # the row of `subjects`
    time: Array
    resumes: Array  # the end of the pause after it, or else its own time


ByKind = dict[Any, _Occurrences]


class _Timeline(NamedTuple):
    """All follow-up and all events, with one value for times that differ by rounding alone."""

    entry: Array  # (subjects,)
    exit: Array  # (subjects,)
    kinds: list[Any]  # their names
    subject: Array  # (events,) the row of `subjects`
    kind: Array  # (events,) the place among `kinds`
    time: Array  # (events,)
    resumes: Array  # (events,) the end of the pause after it

    @property
    def is_after_entry(self) -> Array:
        """Marks the events that count."""
        return self.time > self.entry[self.subject]

    @property
    def keys(self) -> Array:
        """The events' (subject, time) keys."""
        return pairs(self.subject, self.time)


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
    has_states = first_state is not None
    has_pauses = until is not None
    events_are_columns = _names_columns(events)
    final_events = [at_exit] if isinstance(at_exit, str) else at_exit

    # Read the subjects.
    used = _names([entry, exit, final_events, first_state])
    if events_are_columns:
        used += _names(events.values())
    table = columns.read_table("subjects", subjects, id, used)
    for name in (id, first_state, *final_events):
        if name in table:
            refuse_missing_words(table, name)
    ids = pd.Index(table[id])
    entry_times, exit_times = _follow_up(table, ids, entry, exit)

    # Read the events.
    if not events_are_columns:
        by_kind = _from_table(events, ids, id=id, time=time, kind=kind, until=until)
    elif has_pauses:
        raise DataError("`until` is a column of a table of events. Give `events` as such a table.")
    else:
        by_kind = _from_columns(table, events, exit_times)
    new_names = ["start", "stop"]
    if has_states:
        new_names += ["state", "to"]
    if has_pauses:
        new_names += ["at_risk"]
    replaced = {entry, exit, first_state} & set(new_names) & set(table.frame)
    repeated = table.frame.drop(columns=[*final_events, *replaced])
    _refuse_taken_names([*new_names, *by_kind, *final_events, *repeated])
    for name in final_events:
        by_kind[name] = _at_exit(table, ids, name, exit_times)

    # Check their times.
    timeline = _timeline(by_kind, entry_times, exit_times)
    event_ids = ids[timeline.subject]
    after_exit = timeline.time > timeline.exit[timeline.subject]
    _refuse(after_exit, event_ids, f"An event comes after '{exit}'", "Correct the times, or leave it out")
    _refuse(timeline.resumes < timeline.time, event_ids, f"'{until}' is before '{time}'", "Correct the times")
    _refuse_simultaneous(timeline, event_ids, has_states=has_states)
    _warn_of_early_events(timeline, event_ids, entry, has_states=has_states, has_pauses=has_pauses)

    # Cut the rows.
    rows = _cut(timeline)
    new_columns: dict[Any, Array] = {"start": rows.start, "stop": rows.stop}
    if has_states:
        new_columns |= _state_columns(timeline, rows, _first_states(table, first_state))
    new_columns |= _event_columns(timeline, rows)
    if has_pauses:
        new_columns["at_risk"] = _is_at_risk(timeline, rows).astype(int)
    repeated = repeated.iloc[rows.subject].reset_index(drop=True)
    return pd.concat([repeated[[id]], pd.DataFrame(new_columns), repeated.drop(columns=id)], axis=1)


def _follow_up(table: Table, ids: pd.Index, entry: str, exit: str) -> tuple[Array, Array]:
    """Each subject's entry and exit, from the columns of those names."""
    entry_times = columns.numbers(table, entry)
    exit_times = columns.numbers(table, exit)
    _refuse(columns.is_missing(table[table.group]) | ids.duplicated(), ids, "`subjects` must have one row for each id")
    is_followed = np.isfinite(entry_times + exit_times) & (entry_times <= exit_times)
    _refuse(~is_followed, ids, f"`subjects` needs an '{entry}', and an '{exit}' after it")
    return entry_times, exit_times


def _first_states(table: Table, first_state: Any) -> Array:
    """Each subject's first state, from a column or from one value for all."""
    if first_state in table:
        return table[first_state].to_numpy(object)
    return np.full(len(table.frame), stripped(first_state), object)


def _refuse_taken_names(names: list[Any]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"The rows get a column '{name}', and that name is taken. Rename the column or the event.")


def _refuse_simultaneous(timeline: _Timeline, event_ids: pd.Index, *, has_states: bool) -> None:
    """A row can end in events of several kinds, but not in two of one kind, nor in two moves between states."""
    occasions = pd.DataFrame({"key": timeline.keys})
    if not has_states:
        occasions["kind"] = timeline.kind
    fault = "Two events come at the same time, and one row cannot end in both"
    _refuse(occasions.duplicated().to_numpy(), event_ids, fault, "Keep one, or part them")


def _warn_of_early_events(
    timeline: _Timeline, event_ids: pd.Index, entry: str, *, has_states: bool, has_pauses: bool
) -> None:
    early = ~timeline.is_after_entry
    if not early.any():
        return
    roles = []
    if has_states:
        roles.append("the state at entry")
    if has_pauses:
        roles.append("any pause that lasts past it")
    effect = f"only set {' and '.join(roles)}" if roles else "not count"
    which = f"{counted(early.sum(), 'event')} at or before '{entry}' (ids {some(event_ids[early])})"
    warn(f"{which} will {effect}.", DataWarning)


def _timeline(by_kind: ByKind, entry: Array, exit: Array) -> _Timeline:
    """Join the events of all kinds, and end any pause at exit."""
    no_events = _Occurrences(np.empty(0, int), np.empty(0), np.empty(0))  # in case there is no kind at all
    parts = [*by_kind.values(), no_events]
    subject = np.concatenate([part.subject for part in parts])
    time = np.concatenate([part.time for part in parts])
    resumes = np.concatenate([part.resumes for part in parts])
    resumes = np.minimum(resumes, np.maximum(exit[subject], time))
    kind = np.repeat(np.arange(len(by_kind)), [len(part.subject) for part in by_kind.values()])
    tied = tie(np.concatenate([entry, exit, time, resumes]))
    entry, exit, time, resumes = np.split(tied, np.cumsum([len(entry), len(exit), len(time)]))
    return _Timeline(entry, exit, kinds=list(by_kind), subject=subject, kind=kind, time=time, resumes=resumes)


def _cut(timeline: _Timeline) -> Spells:
    """Each subject's follow-up, cut at every event and at the end of every pause."""
    cut_subject = np.tile(timeline.subject, 2)
    cut_time = np.append(timeline.time, timeline.resumes)
    is_inside = (cut_time > timeline.entry[cut_subject]) & (cut_time < timeline.exit[cut_subject])
    exits = pairs(np.arange(len(timeline.exit)), timeline.exit)
    ends = np.union1d(pairs(cut_subject, cut_time)[is_inside], exits)
    subject = ends.real.astype(int)
    stop = ends.imag
    is_first = opens_group(subject)
    start = np.where(is_first, timeline.entry[subject], np.roll(stop, 1))
    return Spells(subject, start, stop)


def _row_of_events(timeline: _Timeline, rows: Spells) -> Array:
    """The row that each event ends, if it comes after entry."""
    return np.searchsorted(pairs(rows.subject, rows.stop), timeline.keys)


def _state_columns(timeline: _Timeline, rows: Spells, first_states: Array) -> dict[str, Array]:
    """The state on each row, and the one that it ends in. Each event leads to the state of its own name."""
    reached = np.array(timeline.kinds, object)[timeline.kind]
    count = len(first_states)
    beginnings = pairs(np.arange(count), np.full(count, -np.inf))
    keys = np.append(beginnings, timeline.keys)
    order = np.argsort(keys)
    states = np.append(first_states, reached)[order]
    state = states[latest_before(keys[order], rows.subject, rows.stop)]

    to = np.full(len(rows), "censored", object)
    after_entry = timeline.is_after_entry
    to[_row_of_events(timeline, rows)[after_entry]] = reached[after_entry]
    return {"state": state, "to": to}


def _event_columns(timeline: _Timeline, rows: Spells) -> dict[Any, Array]:
    """For each kind of event, 1 on the rows that it ends."""
    row = _row_of_events(timeline, rows)
    indicators = {}
    for place, name in enumerate(timeline.kinds):
        is_counted = (timeline.kind == place) & timeline.is_after_entry
        indicators[name] = np.bincount(row[is_counted], minlength=len(rows))
    return indicators


def _is_at_risk(timeline: _Timeline, rows: Spells) -> Array:
    """Marks the rows before whose stop every pause that has begun has also ended."""
    stops = pairs(rows.subject, rows.stop)
    begun = np.searchsorted(np.sort(timeline.keys), stops)
    ended = np.searchsorted(np.sort(pairs(timeline.subject, timeline.resumes)), stops)
    return begun == ended


def _names_columns(events: Any) -> bool:
    """Whether `events` names columns of `subjects`, and is not a table of its own."""

    def is_names(given: Any) -> bool:
        return isinstance(given, str) or (np.iterable(given) and all(map(is_names, given)))

    return isinstance(events, Mapping) and all(map(is_names, events.values()))


def _names(given: Any) -> list[str]:
    """All the text in some nested lists."""
    if isinstance(given, str):
        return [given]
    if not np.iterable(given):
        return []
    return [name for part in given for name in _names(part)]


def _at_exit(table: Table, ids: pd.Index, name: str, exit: Array) -> _Occurrences:
    """The events of a column that says whether follow-up ended in one."""
    happened = columns.events(table, name, table[name])
    _refuse(np.isnan(happened), ids, f"`subjects` needs a value of '{name}'")
    subject = np.flatnonzero(happened)
    return _Occurrences(subject, time=exit[subject], resumes=exit[subject])


def _from_columns(table: Table, events: Mapping[Any, Any], exit: Array) -> ByKind:
    """The events whose times are columns of `subjects`."""
    by_kind = {}
    for name, given in events.items():
        times = np.column_stack(list(_times(table, given, exit)))
        subject, column = np.nonzero(times < np.inf)
        time = times[subject, column]
        by_kind[name] = _Occurrences(subject, time, resumes=time)
    return by_kind


def _times(table: Table, given: Any, exit: Array) -> Iterator[Array]:
    """The event times in a column, in a pair of a time and a status, or in each of several of those."""
    if isinstance(given, str):
        yield _times_in_column(table, given, exit)
    elif _is_time_and_status(table, given):
        yield _times_with_status(table, *given)
    else:
        for part in given:
            yield from _times(table, part, exit)


def _times_in_column(table: Table, name: str, exit: Array) -> Array:
    times = columns.numbers(table, name)
    at_exit = np.sum(times == exit)
    if np.isfinite(times).all() and 1 < at_exit < len(times):
        raise DataError(
            f"`subjects`, column '{name}', has a time for everyone, and for {at_exit:,} it is their "
            f"exit, as a censoring time would be. To say which are events, give a pair: ('{name}', 'status')."
        )
    return times


def _times_with_status(table: Table, time: str, status: str) -> Array:
    times = columns.numbers(table, time)
    happened = columns.events(table, status, table[status])
    lacks_status = np.isnan(happened) & np.isfinite(times)
    lacks_time = (happened > 0) & ~np.isfinite(times)
    ids = pd.Index(table[table.group])
    _refuse(lacks_status | lacks_time, ids, f"`subjects` has one of '{time}' and '{status}' without the other")
    return np.where(happened > 0, times, np.nan)


def _is_time_and_status(table: Table, given: Any) -> bool:
    """Whether it is a pair of columns whose second holds words or the codes 0, 1 and 2, and so no times."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and all(isinstance(name, str) for name in given)
    if not is_pair:
        return False
    values = table[given[1]]
    filled = values[~columns.is_missing(values)]
    if not len(filled):
        return False
    numbers = pd.to_numeric(filled.astype(object), errors="coerce").astype(float)
    return bool(numbers.isna().all() or numbers.isin([0, 1, 2]).all())


def _from_table(events: Any, ids: pd.Index, *, id: str, time: str, kind: str, until: str | None) -> ByKind:
    """The events of a table that has a row for each."""
    table = columns.read_table("events", events, id, _names([time, kind, until]))
    if kind in table:
        refuse_missing_words(table, kind)
    event_ids = pd.Index(table[id])
    times = columns.numbers(table, time)
    subject = columns.match_ids(event_ids, ids)
    resumes = times if until is None else columns.numbers(table, until)
    resumes = np.where(np.isnan(resumes), times, resumes)
    _refuse(subject < 0, event_ids, "`events` has ids that `subjects` lacks")
    if kind == "event" and kind not in table:
        kinds = pd.Series(kind, table.frame.index)
    else:
        kinds = columns.covariate(table, kind, labels=True)
    is_incomplete = ~np.isfinite(times) | kinds.isna().to_numpy()
    _refuse(is_incomplete, event_ids, f"Each row of `events` needs a '{time}' and a kind")
    by_kind = {}
    for name, rows in kinds.groupby(kinds, observed=True).indices.items():
        by_kind[name] = _Occurrences(subject[rows], times[rows], resumes[rows])
    return by_kind


def _refuse(rows: Array, ids: pd.Index, fault: str, advice: str = "Correct them") -> None:
    """Refuse a fault, if any row has it."""
    if rows.any():
        raise DataError(f"{fault} (ids {some(ids[rows])}). {advice}.")
