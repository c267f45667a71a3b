"""Following simulated people from one event to the next."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.event_times import draw_event_times
from ltrc_pp.datasets.parts import Cause, Columns, Interval, Population, Recurrent, Transition, schedule
from ltrc_pp.formulas.states import StateDiagram

_MOST_EVENTS = 1000  # for one person


class SimulatedFollowUp(NamedTuple):
    """What became of the enrolled."""

    outcomes: dict[str, Any]  # columns by subject: `exit`, `event`, `outcome`, and when each illness was seen
    rows: pd.DataFrame | None  # start-stop rows, if there are recurrent events or transitions
    onsets: Columns  # when each illness truly began, as `<name>_onset`


def first_events(rng: np.random.Generator, people: Population, causes: Mapping[str, Cause], end: float) -> Columns:
    """The `event_time` and the `cause` of everyone's first event that is not a recurrent one."""
    time, cause = _Lives(people, causes).next_events(rng, start=np.zeros(len(people.effects)), end=end)
    return {"event_time": time, "cause": cause}


def follow(
    rng: np.random.Generator, people: Population, causes: Mapping[str, Cause], first: pd.DataFrame, censoring: Array
) -> SimulatedFollowUp:
    """Follow people from their `first` events on, until they reach an absorbing state or are censored."""
    lives = _Lives(people, causes)
    exit, outcome = lives.run(rng, first, censoring)
    entry = people.columns["entry"]
    outcomes: dict[str, Any] = {
        "exit": exit,
        "event": np.where(outcome == "censored", 0, 1),
        "outcome": outcome.tolist(),
    }
    events = lives.events
    for name, cause in causes.items():
        if isinstance(cause, Interval):
            visits = schedule(rng, cause.visits, entry, exit)
            last_free, first_seen = _visits_around(lives.onsets[name], visits, entry)
            outcomes[f"{name}_last_free"] = last_free
            outcomes[f"{name}_first_seen"] = first_seen
        elif isinstance(cause, Recurrent):
            events += _recurrences(rng, people, name=name, cause=cause, exit=exit, onsets=lives.onsets)
    needs_rows = any(isinstance(cause, Recurrent | Transition) for cause in causes.values())
    rows = _start_stop_rows(pd.concat(events), causes, entry, exit) if needs_rows else None
    onsets = {f"{name}_onset": onset for name, onset in lives.onsets.items()}
    return SimulatedFollowUp(outcomes, rows, onsets)


class _Lives:
    """People on their way through the state diagram. Recurrent events change no state, and are drawn afterwards."""

    def __init__(self, people: Population, causes: Mapping[str, Cause]) -> None:
        count = len(people.effects)
        self.people = people
        self.causes = causes
        self.diagram = _diagram(causes)
        self.state = np.zeros(count, int)
        self.last_transition = np.zeros(count)  # its time, or 0 before the first
        self.onsets = {name: np.full(count, np.inf) for name, cause in causes.items() if isinstance(cause, Interval)}
        self.events: list[pd.DataFrame] = []  # the `id`, `stop` and `kind` of those that are seen when they happen

    def next_events(self, rng: np.random.Generator, start: Array, end: float) -> tuple[Array, Array]:
        """The time and the cause of the next event after each `start`; infinity and "none" if there is none."""
        times = {"none": np.full(len(start), np.inf)}
        for index, (name, cause) in enumerate(self.causes.items()):
            if isinstance(cause, Recurrent):
                continue
            at_risk = np.isin(self.state, [move.source for move in self.diagram.ways(index)])
            clock_start = _clock_start(cause, self.last_transition)
            times[name] = draw_event_times(
                rng,
                partial(self.people.hazard, cause, clock_start, self.onsets),
                start=np.where(at_risk, start, np.inf),
                end=end,
                breaks=self.people.breaks,
                exact_after=self.people.columns["entry"],
            )
        names = np.array(list(times))
        by_cause = np.array(list(times.values()))
        return by_cause.min(axis=0), names[by_cause.argmin(axis=0)]

    def run(self, rng: np.random.Generator, first: pd.DataFrame, censoring: Array) -> tuple[Array, Array]:
        """Go from the `first` events to the last. Give each person's exit, and its cause or "censored"."""
        count = len(censoring)
        exit = censoring.copy()
        outcome = np.full(count, "censored", object)
        time = first["event_time"].to_numpy(float)
        cause = first["cause"].to_numpy(object)
        for _ in range(_MOST_EVENTS):
            start = np.full(count, np.inf)  # of the wait for the next event, in those who are still followed
            for index, name in enumerate(self.causes):
                who = np.flatnonzero((cause == name) & (time <= censoring))
                self._move(who, index, time[who])
                is_absorbed = np.isin(self.state[who], self.diagram.absorbing)
                staying = who[~is_absorbed]
                leaving = who[is_absorbed]
                start[staying] = time[staying]
                exit[leaving] = time[leaving]
                outcome[leaving] = name
            if not np.isfinite(start).any():
                return exit, outcome
            time, cause = self.next_events(rng, start, end=float(censoring.max()))
        raise ValueError(f"Someone has over {_MOST_EVENTS} events. Lower the hazards.")

    def _move(self, who: Array, index: int, time: Array) -> None:
        """Let some people have the event of the cause with this index."""
        name = self.diagram.causes[index]
        cause = self.causes[name]
        if isinstance(cause, Interval):
            self.onsets[name][who] = time
        else:
            self.events.append(pd.DataFrame({"id": who, "stop": time, "kind": name}))
        if isinstance(cause, Transition):
            self.last_transition[who] = time
        targets = {move.source: move.target for move in self.diagram.ways(index)}
        self.state[who] = [targets[source] for source in self.state[who]]


def _diagram(causes: Mapping[str, Cause]) -> StateDiagram:
    """The state diagram, in which the first transition's source is state 0."""
    diagram = StateDiagram(list(causes))
    for index, cause in enumerate(causes.values()):
        if isinstance(cause, Transition):
            diagram.transitions[index] = ((cause.source,), cause.target)
        elif isinstance(cause, Interval):
            diagram.illnesses.append(index)
        elif isinstance(cause, Recurrent):
            diagram.recurrent.append(index)
        else:
            diagram.terminal.append(index)
    return diagram


def _clock_start(cause: Cause, last_event: Array) -> Array:
    """When the clock of a cause's baseline began for each person: at their last event if it resets, or else at 0."""
    if isinstance(cause, Recurrent | Transition) and cause.clock == "reset":
        return last_event
    return np.zeros(len(last_event))


def _recurrences(
    rng: np.random.Generator, people: Population, *, name: str, cause: Recurrent, exit: Array, onsets: Columns
) -> list[pd.DataFrame]:
    """A cause's events, each with the time `until` which the next cannot come, and the ends of those pauses."""
    breaks = np.column_stack([people.breaks, *onsets.values()])
    last_event = people.columns["entry"]
    at_risk_from = people.columns["entry"]
    events = []
    for _ in range(_MOST_EVENTS):
        time = draw_event_times(
            rng,
            partial(people.hazard, cause, _clock_start(cause, last_event), onsets),
            start=np.where(at_risk_from < exit, at_risk_from, np.inf),
            end=float(exit.max()),
            breaks=breaks,
            exact_after=at_risk_from,
        )
        last_event = time.clip(max=exit)
        pause = cause.pause(rng, len(time)) if cause.pause else 0
        at_risk_from = time + pause

        who = np.flatnonzero(time <= exit)
        returns_after_pause = (at_risk_from > time) & (at_risk_from < exit)
        returning = who[returns_after_pause[who]]
        events.append(pd.DataFrame({"id": who, "stop": time[who], "kind": name, "until": at_risk_from[who]}))
        events.append(pd.DataFrame({"id": returning, "stop": at_risk_from[returning], "kind": ""}))
        if len(who) == 0:
            return events
    raise ValueError(f"Someone has over {_MOST_EVENTS} events. Lower the hazard of '{name}'.")


def _visits_around(onset: Array, visits: pd.DataFrame, entry: Array) -> tuple[Array, Array]:
    """The last visit before an illness began, or else entry; and the first visit after, or else NaN."""
    who = visits["id"].to_numpy()
    time = visits["time"].to_numpy()
    is_ill = time >= onset[who]
    last_free = entry.astype(float)
    first_seen = np.full(len(entry), np.nan)
    np.maximum.at(last_free, who[~is_ill], time[~is_ill])
    np.fmin.at(first_seen, who[is_ill], time[is_ill])
    return last_free, first_seen


def _start_stop_rows(events: pd.DataFrame, causes: Mapping[str, Cause], entry: Array, exit: Array) -> pd.DataFrame:
    """A row up to each event, each end of a pause, and each exit."""
    exits = pd.DataFrame({"id": np.arange(len(exit)), "stop": exit, "kind": ""})
    stops = pd.concat([events, exits]).drop_duplicates(["id", "stop"]).sort_values(["id", "stop"], ignore_index=True)
    who = stops["id"]
    kind = stops["kind"]
    previous_stop = stops["stop"].groupby(who).shift()
    rows = pd.DataFrame({"id": who, "start": previous_stop.fillna(pd.Series(entry[who])), "stop": stops["stop"]})

    targets = {name: cause.target for name, cause in causes.items() if isinstance(cause, Transition)}
    if targets:
        reached = kind.map(targets).astype(object)
        first_state = _diagram(causes).recorded[0]
        rows["state"] = _latest_before(reached, who).fillna(first_state)
        rows["to"] = reached.fillna("censored")
    for name, cause in causes.items():
        if not isinstance(cause, Transition | Interval):
            rows[name] = np.where(kind == name, 1, 0)
        if isinstance(cause, Recurrent) and cause.pause:
            end_of_pause = _latest_before(stops["until"].where(kind == name), who)
            rows[f"{name}_at_risk"] = np.where(end_of_pause > rows["start"], 0, 1)
    return rows


def _latest_before(values: pd.Series, who: pd.Series) -> pd.Series:
    """For each row, the latest value on an earlier row of the same person; a gap if there is none."""
    return values.groupby(who).shift().groupby(who).ffill()
