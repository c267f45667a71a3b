"""States that were seen at examinations, and the fewest moves that could have given them.

Those moves stand in for the events wherever a rough idea of them will do: in the crude rates that a fit starts from,
and in placing a baseline's knots. The likelihood never reads them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ltrc_pp.arrays import Array, closes_group, expand, opens_group, rows_of_groups, take
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.data.spells import Spells
from ltrc_pp.formulas.states import StateDiagram

# A mistake counts as so many moves, so that one is only supposed where no short way explains a reading.
_MOVES_PER_MISTAKE = 3.0
# A move that was never needed starts as if it had so many events.
_FEWEST_EVENTS = 0.5


class SeenStates(NamedTuple):
    """Examinations, in order of subject and time. Every subject has one at entry, which shows their true state."""

    subject: Array
    time: Array
    code: Array  # a place among `StateDiagram.codes`

    @property
    def is_first(self) -> Array:
        """Marks each subject's first examination."""
        return opens_group(self.subject)

    @property
    def is_last(self) -> Array:
        """Marks each subject's last examination."""
        return closes_group(self.subject)

    @property
    def is_at_same_time(self) -> Array:
        """Marks the examinations at the very time of the subject's one before."""
        return ~self.is_first & (self.time == np.roll(self.time, 1))

    def reached(self, ending_states: Sequence[int]) -> Array:
        """Each subject's `History.reached`: their last state if it is one of these, and otherwise their first."""
        last = self.code[self.is_last]
        return np.where(np.isin(last, ending_states), last, self.code[self.is_first])

    def select(self, rows: Array) -> "SeenStates":
        """Some of the examinations."""
        return SeenStates(*take(self, rows))

    def of(self, chosen: Array) -> "SeenStates":
        """Those of some subjects, who are numbered anew."""
        rows, subject = rows_of_groups(self.subject, chosen)
        return self.select(rows)._replace(subject=subject)

    def is_entry(self, diagram: StateDiagram) -> Array:
        """Marks each first record of an exact state after entry, which is when that state began."""
        _, first_records = np.unique(self.subject * len(diagram.codes) + self.code, return_index=True)
        is_first_record = np.zeros(len(self.code), bool)
        is_first_record[first_records] = True
        return is_first_record & np.isin(self.code, diagram.exact) & ~self.is_first


class Routes:
    """The shortest ways between two states that pass through no exact one."""

    def __init__(self, diagram: StateDiagram) -> None:
        size = len(diagram.names)
        self.cause = np.full((size, size), -1)  # of the move from one state to another
        for move in diagram.moves:
            self.cause[move.source, move.target] = move.cause
        is_unseen_move = self.cause >= 0
        is_unseen_move[:, diagram.exact] = False
        self.length, self.before = csgraph.shortest_path(is_unseen_move.astype(float), return_predecessors=True)

        # A way into an exact state ends in one move that was seen.
        self.entry_length = np.full((size, size), np.inf)
        for state in diagram.exact:
            by_last_state = self.length + np.where(self.cause[:, state] >= 0, 1.0, np.inf)
            self.entry_length[:, state] = by_last_state.min(axis=1)
            self.before[:, state] = by_last_state.argmin(axis=1)
        self.direct_entry_length = np.where(self.entry_length == 1, 1.0, np.inf)


class Explanation(NamedTuple):
    """The true state at each examination that takes the fewest moves and mistakes."""

    state: Array
    is_impossible: Array  # marks each subject's first examination that nothing explains


def simplest_explanation(diagram: StateDiagram, seen: SeenStates) -> Explanation:
    """Viterbi's algorithm, with numbers of moves for costs."""
    routes = Routes(diagram)
    lengths = np.array([routes.length, routes.entry_length, routes.direct_entry_length])
    # Which of those lengths lead to each examination.
    kind = np.where(seen.is_entry(diagram), np.where(seen.is_at_same_time, 2, 1), 0)

    reading_costs = np.where(diagram.meanings, 0.0, np.inf)
    first_costs = reading_costs.copy()
    for true, read in diagram.mistakes:
        reading_costs[read, true] = _MOVES_PER_MISTAKE
    costs = np.where(seen.is_first[:, None], first_costs[seen.code], reading_costs[seen.code])

    rows_by_turn = _rows_by_turn(seen)
    came_from = np.zeros(costs.shape, int)
    for rows in rows_by_turn[1:]:
        by_earlier_state = costs[rows - 1, :, None] + lengths[kind[rows]]
        came_from[rows] = by_earlier_state.argmin(axis=1)
        costs[rows] += by_earlier_state.min(axis=1)

    state = costs.argmin(axis=1)
    for rows in reversed(rows_by_turn[1:]):
        state[rows - 1] = came_from[rows, state[rows]]
    is_unexplained = np.isinf(costs).all(axis=1)
    return Explanation(state, is_impossible=is_unexplained & ~np.roll(is_unexplained & ~seen.is_last, 1))


def _rows_by_turn(seen: SeenStates) -> list[Array]:
    """The subjects' first examinations, their second ones, and so on."""
    _, turn = expand(np.bincount(seen.subject))
    return np.split(np.argsort(turn, kind="stable"), np.cumsum(np.bincount(turn))[:-1])


@dataclass(frozen=True)
class MoveProcess(CountingProcess):
    """A move, whose events are those of the simplest explanation. Anyone who is followed may be at risk of it."""

    earliest: Array  # (events,) the examination before each
    latest: Array  # and the one after it
    in_source: Spells  # the time in a state that it starts from, by that explanation
    last_in_source: float  # the last examination that found anyone there; ∞ if none did

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.earliest, self.latest

    @property
    def seen_at(self) -> Array:
        return self.latest

    @property
    def last_free(self) -> float:
        return self.last_in_source

    @property
    def last_look(self) -> float:
        return np.inf

    @property
    def probably_at_risk(self) -> Spells:
        return self.in_source if len(self.in_source) else super().probably_at_risk

    def crude_count(self, weights: Array) -> float:
        return super().crude_count(weights) or _FEWEST_EVENTS


def move_processes(diagram: StateDiagram, spells: Spells, seen: SeenStates) -> tuple[MoveProcess, ...]:
    """Each move's process. The moves between two examinations are spaced evenly."""
    routes = Routes(diagram)
    state = simplest_explanation(diagram, seen).state
    later = np.flatnonzero(~seen.is_first)
    origin = state[later - 1]
    is_entry = seen.is_entry(diagram)[later]
    lengths = np.where(is_entry, routes.entry_length[origin, state[later]], routes.length[origin, state[later]])
    move_counts = np.where(np.isfinite(lengths), lengths, 0).astype(int)

    # A gap has a stay for each state on its route, which is traced back from the last.
    gap, place = expand(move_counts + 1)
    stay_state = state[later][gap]
    for moves_back in range(1, move_counts.max(initial=0) + 1):
        rows = np.flatnonzero(place == move_counts[gap] - moves_back)
        stay_state[rows] = routes.before[origin[gap[rows]], stay_state[rows + 1]]

    earliest = seen.time[later - 1][gap]
    latest = seen.time[later][gap]
    stay_counts = np.where(is_entry, np.maximum(move_counts, 1), move_counts + 1)  # an exact state's has no length
    length = (latest - earliest) / stay_counts[gap]
    start = np.minimum(earliest + place * length, latest)
    stays = Spells(seen.subject[later][gap], start, np.minimum(start + length, latest))
    ends_in_move = place < move_counts[gap]
    cause_of_move = np.where(ends_in_move, routes.cause[stay_state, np.roll(stay_state, -1)], -1)

    processes = []
    for cause in range(len(diagram.causes)):
        events = np.flatnonzero(cause_of_move == cause)
        sources = [move.source for move in diagram.ways(cause)]
        times_in_source = seen.time[np.isin(state, sources)]
        process = MoveProcess(
            at_risk=spells,
            subject=stays.subject[events],
            time=stays.stop[events],
            exact=np.zeros(len(events), bool),
            resets=np.empty(0, complex),
            earliest=earliest[events],
            latest=latest[events],
            in_source=stays.select(np.isin(stay_state, sources)).within(-np.inf, np.inf),
            last_in_source=float(times_in_source.max()) if len(times_in_source) else np.inf,
        )
        processes.append(process)
    return tuple(processes)
