"""The states that a model's causes move a subject between. Checks, prediction and simulation share it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.panel import State, States, check_states, in_sorted_order


class Move(NamedTuple):
    """A way to leave a state."""

    cause: int
    source: int
    target: int
    ill: bool = False  # whether the illness that the cause's hazard depends on has begun in the source


class _Situation(NamedTuple):
    """What a state consists of, unless it is that of a terminal cause."""

    recorded: int  # the place of its recorded state; 0 if the model has none
    illnesses: set[int]  # those that have begun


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
    panel: States | None = None  # if the transitions are moves, whose states are seen only at examinations
    entered: list[State] = field(default_factory=list)  # then the states at entry, with the commonest first

    @cached_property
    def recorded(self) -> list[State]:
        """The states that the transitions name: those that can be left, and then the others. Moves' are sorted."""
        states = [*self._sources, *self._targets]
        return in_sorted_order(states) if self.panel else list(dict.fromkeys(states))

    @property
    def codes(self) -> list[State]:
        """All that an examination can record: the states, and then the codes that stand for several."""
        return [*self.recorded, *(self.panel.one_of if self.panel else ())]

    @property
    def meanings(self) -> Array:
        """Marks the states that each of those stands for, if it is no mistake: (codes, states)."""
        one_of = self.panel.one_of if self.panel else {}
        return np.array([[state in one_of.get(code, [code]) for state in self.recorded] for code in self.codes])

    @property
    def exact(self) -> list[int]:
        """Among states that are seen at examinations, those whose time of entry is known."""
        return [self.recorded.index(state) for state in self.panel.exact] if self.panel else []

    @property
    def fatal(self) -> list[int]:
        """Those of them that are final, such as death. Whoever is followed is in none of these."""
        return [state for state in self.exact if state in self.recorded_final]

    @property
    def mistakes(self) -> list[tuple[int, int]]:
        """Each true state with one that an examination can take it for."""
        pairs = self.panel.mistakes if self.panel else []
        return [(self.recorded.index(true), self.recorded.index(read)) for true, read in pairs]

    @cached_property
    def recorded_final(self) -> list[int]:
        """The recorded states in which nobody is at risk of anything."""
        at_risk = self._sources
        has_other_causes = len(self.transitions) < len(self.causes)
        if has_other_causes:
            at_risk += self.occupied
        return [place for place, state in enumerate(self.recorded) if state not in at_risk]

    @property
    def first(self) -> int:
        """The first recorded state that no transition leads to, or else the first of all; −1 if there are none.

        Of states that are seen at examinations, it is the one that most subjects entered in.
        """
        if self.entered:
            return self.recorded.index(self.entered[0])
        targets = self._targets
        for place, state in enumerate(self.recorded):
            if state not in targets:
                return place
        return 0 if self.recorded else -1

    @property
    def labels(self) -> list[str]:
        """The causes' names, with "event" for one that the user has not named."""
        return ["event" if name == "hazard" else name for name in self.causes]

    @cached_property
    def names(self) -> list[str]:
        """The states' names."""
        labels = self.labels
        names = []
        for situation in self._situations:
            parts = [str(self.recorded[situation.recorded])] if self.recorded else []
            parts += [labels[illness] for illness in sorted(situation.illnesses)]
            names.append(" + ".join(parts))
        if not names[0]:
            names[0] = "healthy" if self.illnesses else "alive"
        return names + [labels[cause] for cause in self.terminal]

    @cached_property
    def absorbing(self) -> list[int]:
        """The states that nobody is followed in."""
        situations = self._situations
        recorded = [state for state, situation in enumerate(situations) if situation.recorded in self.recorded_final]
        of_terminal_causes = range(len(situations), len(self.names))
        return [*recorded, *of_terminal_causes]

    @cached_property
    def final(self) -> list[int]:
        """The states after which nothing more can happen: the absorbing ones, or an illness that is the only cause."""
        if self.illnesses and len(self.causes) == 1:
            return [1]  # the two states are healthy and ill
        return self.absorbing

    @cached_property
    def living(self) -> list[int]:
        """The states that are not final."""
        return [state for state in range(len(self.names)) if state not in self.final]

    @cached_property
    def moves(self) -> list[Move]:
        """The moves of all but the recurrent causes."""
        return [*self._moves_of_transitions(), *self._moves_of_illnesses(), *self._moves_of_terminal_causes()]

    @property
    def barring(self) -> list[int]:
        """The causes that would have kept someone out of the cohort, had they come before entry."""
        if self.panel:  # any move bears on the chance of being back in the first state by then
            return [*self.transitions]
        return sorted({move.cause for move in self.moves if move.source == self.start})

    @property
    def start(self) -> int:
        """The state in which everyone begins."""
        return max(self.first, 0) * len(self._illness_sets)

    @property
    def dependents(self) -> dict[int, list[int]]:
        """For each illness, the causes whose hazards it changes."""
        dependents = {}
        for illness in self.illnesses:
            dependents[illness] = [cause for cause in self.depends_on if self.depends_on[cause] == illness]
        return dependents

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
        at_risk = {way.source for way in ways}
        return any(move.target in at_risk for move in (*self.moves, *ways))

    def reaching(self, cause: int) -> list[int]:
        """The states from which a cause's event can still come."""
        states = {move.source for move in self.ways(cause)}
        for _ in self.names:  # no shortest route has more moves than there are states
            states |= {move.source for move in self.moves if move.target in states}
        return sorted(states)

    def state_of(self, recorded: Array, ill: Array) -> Array:
        """The states of people with these recorded states (n,) and illnesses (n, ·); negative if one is unknown."""
        illness_set = ill @ 2 ** np.arange(len(self.illnesses))
        if not self.recorded:
            return illness_set
        return recorded * len(self._illness_sets) + illness_set

    def competing(self, cause: str | None) -> list[str | None]:
        """The causes that a survival curve counts: the one that is named, or else all, if each ends follow-up."""
        if cause is None and len(self.terminal) == len(self.causes):
            return [*self.causes]
        return [cause]

    def counted(self, cause: str | None) -> str | None:
        """The cause whose events are counted: the one that is named, or else the only recurrent one."""
        if cause is None and len(self.recurrent) == 1:
            return self.causes[self.recurrent[0]]
        return cause

    def check(self) -> None:
        """Refuse transitions that cannot be fitted together."""
        moves = [(source, target) for sources, target in self.transitions.values() for source in sources]
        for source, target in moves:
            if moves.count((source, target)) > 1:
                raise FormulaError(f"The transition from {source!r} to {target!r} has two hazards. Keep one.")
        if self.panel:
            final = [self.recorded[state] for state in self.recorded_final]
            recurring = [self.recorded[state] for state in self._recurring]
            check_states(self.panel, named=self.recorded, final=final, recurring=recurring)
        if self.transitions and self.illnesses:
            raise FormulaError(
                "Transition() needs to know the state at every time, and Interval() leaves it unknown, so the two "
                "cannot be combined. Write death as a Surv() with after(…) in its hazard."
            )

    def require_no_history(self, message: str) -> None:
        """Refuse what has no meaning if anything can happen to a subject who is still followed."""
        if len(self.living) > 1 or self.recurrent:
            raise ValueError(message)

    @property
    def _recurring(self) -> set[int]:
        """The states that can be left and entered again."""
        return {move.source for move in self.moves if move.target in self.reaching(move.cause)}

    @property
    def _sources(self) -> list[State]:
        return [source for sources, _ in self.transitions.values() for source in sources]

    @property
    def _targets(self) -> list[State]:
        return [target for _, target in self.transitions.values()]

    @cached_property
    def _illness_sets(self) -> list[set[int]]:
        """Every set of illnesses. The set at place k has the j-th illness if bit j of k is set."""
        sets: list[set[int]] = [set()]
        for illness in self.illnesses:
            sets += [earlier | {illness} for earlier in sets]
        return sets

    @cached_property
    def _situations(self) -> list[_Situation]:
        """The recorded state and the illnesses of each state but those of the terminal causes."""
        places = range(max(len(self.recorded), 1))
        return [_Situation(place, illnesses) for place, illnesses in product(places, self._illness_sets)]

    def _state_with(self, recorded: int, illnesses: set[int]) -> int:
        return self._situations.index(_Situation(recorded, illnesses))

    def _moves_of_transitions(self) -> list[Move]:
        moves = []
        for cause, (sources, target) in self.transitions.items():
            for source, illnesses in product(sources, self._illness_sets):
                before = self._state_with(self.recorded.index(source), illnesses)
                after = self._state_with(self.recorded.index(target), illnesses)
                moves.append(Move(cause, before, after))
        return moves

    def _moves_of_illnesses(self) -> list[Move]:
        moves = []
        for state in self.living:
            recorded, begun = self._situations[state]
            for illness in self.illnesses:
                if illness not in begun:
                    moves.append(Move(illness, state, self._state_with(recorded, begun | {illness})))
        return moves

    def _moves_of_terminal_causes(self) -> list[Move]:
        moves = []
        for target, cause in enumerate(self.terminal, start=len(self._situations)):
            for source in self.living:
                is_ill = self.depends_on.get(cause) in self._situations[source].illnesses
                moves.append(Move(cause, source, target, ill=is_ill))
        return moves
