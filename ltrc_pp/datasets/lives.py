"""Following simulated people from one event to the next."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.event_times import draw_event_times
from ltrc_pp.datasets.parts import Cause, Columns, Interval, Population, Recurrent, Transition, schedule
from ltrc_pp.formulas.states import StateDiagram

_MOST_EVENTS = 1000  # for one person


def first_events(rng: np.random.Generator, people: Population, causes: Mapping[str, Cause], end: float) -> Columns:
    """The `event_time` and the `cause` of everyone's first event that is not a recurrent one."""
    count = len(people.effects)
    onsets = {name: np.full(count, np.inf) for name, own in causes.items() if isinstance(own, Interval)}
    zeros = np.zeros(count)
    time, cause = _next_events(rng, people, causes, zeros, zeros, np.zeros(count, int), onsets, end)
    return {"event_time": time, "cause": cause}


def follow(
    rng: np.random.Generator, people: Population, causes: Mapping[str, Cause], first: pd.DataFrame, censoring: Array
) -> tuple[dict[str, Any], pd.DataFrame | None, Columns]:
    """From the first events on: each subject's outcome, any start-stop rows, and when each illness began."""
    count, end = len(censoring), float(censoring.max())
    time, cause = first["event_time"].to_numpy(float, copy=True), first["cause"].to_numpy(object, copy=True)
    onsets = {name: np.full(count, np.inf) for name, own in causes.items() if isinstance(own, Interval)}
    state, zero, exit, outcome = (
        np.zeros(count, int),
        np.zeros(count),
        censoring.copy(),
        np.full(count, "censored", object),
    )
    diagram, events = _diagram(causes), []
    for _ in range(_MOST_EVENTS):
        start = np.full(count, np.inf)
        for index, (name, own) in enumerate(causes.items()):
            who = np.flatnonzero((cause == name) & (time <= censoring))
            if isinstance(own, Interval):
                onsets[name][who] = time[who]
            else:
                events.append(pd.DataFrame({"id": who, "stop": time[who], "kind": name}))
            if isinstance(own, Transition):
                zero[who] = time[who]
            targets = {move.source: move.target for move in diagram.ways(index)}
            state[who] = [targets[source] for source in state[who]]
            ended = np.isin(state[who], diagram.absorbing)
            start[who[~ended]] = time[who[~ended]]
            exit[who[ended]], outcome[who[ended]] = time[who[ended]], name
        if not np.isfinite(start).any():
            break
        time, cause = _next_events(rng, people, causes, start, zero, state, onsets, end)
    else:
        raise ValueError(f"Someone has over {_MOST_EVENTS} events. Lower the hazards.")
    result: dict[str, Any] = {"exit": exit, "event": (outcome != "censored").astype(int), "outcome": outcome.tolist()}
    for name, own in causes.items():
        if isinstance(own, Interval):
            result |= _screened(rng, name, own, people.columns["entry"], exit, onsets[name])
        elif isinstance(own, Recurrent):
            events += _recurrences(rng, people, name, own, exit, onsets)
    episodes = any(isinstance(own, Recurrent | Transition) for own in causes.values())
    rows = _rows(pd.concat(events), causes, people.columns["entry"], exit) if episodes else None
    return result, rows, {f"{name}_onset": own for name, own in onsets.items()}


def _diagram(causes: Mapping[str, Cause]) -> StateDiagram:
    """The state diagram, in which the first transition's source is state 0."""
    diagram = StateDiagram(list(causes))
    for index, own in enumerate(causes.values()):
        if isinstance(own, Transition):
            diagram.transitions[index] = (own.source,), own.target
        elif isinstance(own, Interval):
            diagram.illnesses.append(index)
        elif isinstance(own, Recurrent):
            diagram.recurrent.append(index)
        else:
            diagram.terminal.append(index)
    return diagram


def _next_events(
    rng: np.random.Generator,
    people: Population,
    causes: Mapping[str, Cause],
    start: Array,
    zero: Array,
    state: Array,
    onsets: Columns,
    end: float,
) -> tuple[Array, Array]:
    """The time and the cause of the next event after each `start`, for those who entered their `state` at `zero`."""
    times, diagram = {"none": np.full(len(start), np.inf)}, _diagram(causes)
    for index, (name, own) in enumerate(causes.items()):
        if index in diagram.recurrent:
            continue
        exposed = np.isin(state, [move.source for move in diagram.ways(index)])
        hazard = partial(people.hazard, own, zero * (getattr(own, "clock", "") == "reset"), onsets)
        times[name] = draw_event_times(
            rng, hazard, people.breaks, end, people.columns["entry"], np.where(exposed, start, np.inf)
        )
    every = np.array(list(times.values()))
    return every.min(axis=0), np.array(list(times))[every.argmin(axis=0)]


def _recurrences(
    rng: np.random.Generator, people: Population, name: str, cause: Recurrent, exit: Array, onsets: Columns
) -> list[pd.DataFrame]:
    """A cause's events, and the ends of the pauses after them."""
    start = zero = people.columns["entry"]
    events, breaks = [], np.column_stack([people.breaks, *onsets.values()])
    for _ in range(_MOST_EVENTS):
        hazard = partial(people.hazard, cause, zero * (cause.clock == "reset"), onsets)
        time = draw_event_times(rng, hazard, breaks, float(exit.max()), start, np.where(start < exit, start, np.inf))
        who = np.flatnonzero(time <= exit)
        zero, start = time.clip(max=exit), time + (cause.pause(rng, len(time)) if cause.pause else 0)
        back = who[(start > time)[who] & (start < exit)[who]]
        events.append(pd.DataFrame({"id": who, "stop": time[who], "kind": name, "until": start[who]}))
        events.append(pd.DataFrame({"id": back, "stop": start[back], "kind": ""}))
        if not len(who):
            return events
    raise ValueError(f"Someone has over {_MOST_EVENTS} events. Lower the hazard of '{name}'.")


def _screened(rng: np.random.Generator, name: str, cause: Interval, entry: Array, exit: Array, onset: Array) -> Columns:
    """The last visit before an illness began, and the first after."""
    who, time = (values.to_numpy() for _, values in schedule(rng, cause.visits, entry, exit).items())
    free, seen, ill = entry.astype(float), np.full(len(entry), np.nan), time >= onset[who]
    np.maximum.at(free, who[~ill], time[~ill])
    np.fmin.at(seen, who[ill], time[ill])
    return {f"{name}_last_free": free, f"{name}_first_seen": seen}


def _rows(events: pd.DataFrame, causes: Mapping[str, Cause], entry: Array, exit: Array) -> pd.DataFrame:
    """A row up to each event, each end of a pause, and each exit."""
    ends = pd.concat([events, pd.DataFrame({"id": np.arange(len(exit)), "stop": exit, "kind": ""})])
    ends = ends.drop_duplicates(["id", "stop"]).sort_values(["id", "stop"], ignore_index=True)
    who, kind = ends["id"], ends["kind"]
    rows = pd.DataFrame(
        {"id": who, "start": ends["stop"].groupby(who).shift().fillna(pd.Series(entry[who])), "stop": ends["stop"]}
    )
    if targets := {name: own.target for name, own in causes.items() if isinstance(own, Transition)}:
        reached = kind.map(targets).astype(object)
        rows["state"] = reached.groupby(who).shift().groupby(who).ffill().fillna(_diagram(causes).recorded[0])
        rows["to"] = reached.fillna("censored")
    for name, own in causes.items():
        if not isinstance(own, Transition | Interval):
            rows[name] = (kind == name).astype(int)
        if isinstance(own, Recurrent) and own.pause:
            until = ends["until"].where(kind == name).groupby(who).shift().groupby(who).ffill()
            rows[f"{name}_at_risk"] = (~(until > rows["start"])).astype(int)
    return rows
