"""The states that a model's causes move a subject between. Checks, prediction and simulation share it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError

State = str | int | float


class Move(NamedTuple):
    """A way to leave a state."""

    cause: int
    source: int
    target: int
    ill: bool = False  # whether the cause's own illness has happened in the source


@dataclass
class StateDiagram:
    """Each cause's kind of event enters it in one of four roles, and all else follows from those.

    A living state is a recorded state with a set of illnesses. After those comes one state for each terminal cause.
    """

    causes: list[str]
    depends_on: dict[int, int] = field(default_factory=dict)  # the illness that changes a cause's hazard
    occupied: list[State] = field(default_factory=list)  # the recorded states that subjects spent time in
    column: str = ""  # that holds the recorded states
    terminal: list[int] = field(default_factory=list)  # causes whose event ends follow-up
    recurrent: list[int] = field(default_factory=list)  # causes whose events change no state
    illnesses: list[int] = field(default_factory=list)  # causes whose one event begins unseen
    transitions: dict[int, tuple[tuple[State, ...], State]] = field(default_factory=dict)  # sources and target

    @cached_property
    def recorded(self) -> list[State]:
        """The states that the transitions name: those that can be left, and then the others."""
        sources = [state for own, _ in self.transitions.values() for state in own]
        return list(dict.fromkeys([*sources, *(target for _, target in self.transitions.values())]))

    @cached_property
    def recorded_final(self) -> list[int]:
        """The recorded states in which nobody is at risk of anything."""
        living = [state for own, _ in self.transitions.values() for state in own]
        if len(self.transitions) < len(self.causes):
            living += self.occupied
        return [place for place, state in enumerate(self.recorded) if state not in living]

    @property
    def first(self) -> int:
        """The first recorded state that no transition leads to, or else the first of all; −1 if there are none."""
        targets = [target for _, target in self.transitions.values()]
        return min(range(len(self.recorded)), key=lambda own: self.recorded[own] in targets, default=-1)

    @property
    def labels(self) -> list[str]:
        """The causes' names, with "event" for one that the user has not named."""
        return ["event" if name == "hazard" else name for name in self.causes]

    @cached_property
    def names(self) -> list[str]:
        """The states' names."""
        labels = self.labels
        names = [
            " + ".join([*map(str, self.recorded[place : place + 1]), *(labels[each] for each in sorted(ill))])
            for place, ill in self._combinations
        ]
        names[0] = names[0] or ("healthy" if self.illnesses else "alive")
        return names + [labels[cause] for cause in self.terminal]

    @cached_property
    def absorbing(self) -> list[int]:
        """The states that nobody is followed in."""
        states = self._combinations
        recorded = [state for state, (place, _) in enumerate(states) if place in self.recorded_final]
        return recorded + list(range(len(states), len(self.names)))

    @cached_property
    def final(self) -> list[int]:
        """The states after which nothing more can happen: the absorbing ones, or an illness that is the only cause."""
        return [1] if self.illnesses and len(self.causes) == 1 else self.absorbing

    @cached_property
    def living(self) -> list[int]:
        """The states that are not final."""
        return [state for state in range(len(self.names)) if state not in self.final]

    @cached_property
    def moves(self) -> list[Move]:
        """The moves of all but the recurrent causes."""
        states, moves = self._combinations, []
        for cause, (sources, target) in self.transitions.items():
            for source, ill in product(sources, self._illness_sets):
                ends = (states.index((self.recorded.index(each), ill)) for each in (source, target))
                moves.append(Move(cause, next(ends), next(ends)))
        for state in self.living:
            place, ill = states[state]
            moves += [Move(new, state, states.index((place, ill | {new}))) for new in self.illnesses if new not in ill]
        for target, cause in enumerate(self.terminal, len(states)):
            moves += [Move(cause, own, target, self.depends_on.get(cause) in states[own][1]) for own in self.living]
        return moves

    @property
    def barring(self) -> list[int]:
        """The causes that would have kept someone out of the cohort, had they come before entry."""
        return sorted({move.cause for move in self.moves if move.source == self.start})

    @property
    def start(self) -> int:
        """The state in which everyone begins."""
        return max(self.first, 0) * len(self._illness_sets)

    @property
    def dependents(self) -> dict[int, list[int]]:
        """For each illness, the causes whose hazards it changes."""
        return {own: [cause for cause, each in self.depends_on.items() if each == own] for own in self.illnesses}

    def ways(self, cause: int) -> list[Move]:
        """The moves that are a cause's events. A recurrent one leads from each living state back to it."""
        if cause in self.recurrent:
            return [Move(cause, state, state) for state in self.living]
        return [move for move in self.moves if move.cause == cause]

    def ends(self, cause: int) -> bool:
        """Whether nothing more can happen after a cause's event."""
        return all(move.target in self.final for move in self.ways(cause))

    def restarting(self, cause: int) -> list[int]:
        """The causes whose events start a cause's clock again, if it is one that resets."""
        return [cause] if cause in self.recurrent else [*self.transitions]

    def can_arrive(self, cause: int) -> bool:
        """Whether an event can put someone at risk of a cause, or start their time at risk of it anew."""
        ways = self.ways(cause)
        return any(move.target == way.source for move in (*self.moves, *ways) for way in ways)

    def reaching(self, cause: int) -> list[int]:
        """The states from which a cause's event can still come."""
        states = {move.source for move in self.ways(cause)}
        for _ in self.names:
            states |= {move.source for move in self.moves if move.target in states}
        return sorted(states)

    def state_of(self, recorded: Array, ill: Array) -> Array:
        """The states of people with these recorded states (n,) and illnesses (n, ·); negative if one is unknown."""
        illnesses = ill @ 2 ** np.arange(len(self.illnesses))
        return recorded * len(self._illness_sets) + illnesses if self.recorded else illnesses

    def competing(self, cause: str | None) -> list[str | None]:
        """The causes that a survival curve counts: the one that is named, or else all, if each ends follow-up."""
        return [*self.causes] if cause is None and len(self.terminal) == len(self.causes) else [cause]

    def counted(self, cause: str | None) -> str | None:
        """The cause whose events are counted: the one that is named, or else the only recurrent one."""
        return self.causes[self.recurrent[0]] if cause is None and len(self.recurrent) == 1 else cause

    def check(self) -> None:
        """Refuse transitions that cannot be fitted together."""
        moves = [(source, target) for sources, target in self.transitions.values() for source in sources]
        if twice := [move for move in moves if moves.count(move) > 1]:
            raise FormulaError(f"The transition from {twice[0][0]!r} to {twice[0][1]!r} has two hazards. Keep one.")
        if self.transitions and self.illnesses:
            raise FormulaError(
                "Transition() needs to know the state at every time, and Interval() leaves it unknown, so the two "
                "cannot be combined. Write death as a Surv() with after(…) in its hazard."
            )

    def require_no_history(self, message: str) -> None:
        """Refuse what has no meaning if anything can happen to a subject who is still followed."""
        if len(self.living) > 1 or self.recurrent:
            raise ValueError(message)

    @cached_property
    def _illness_sets(self) -> list[set[int]]:
        return [set(compress(self.illnesses, flags[::-1])) for flags in product((0, 1), repeat=len(self.illnesses))]

    @cached_property
    def _combinations(self) -> list[tuple[int, set[int]]]:
        """The recorded state and the illnesses of each state but those of the terminal causes."""
        return list(product(range(max(len(self.recorded), 1)), self._illness_sets))
