"""A move between states that are seen only at examinations. `data/examinations.py` reads those."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.counting import History
from ltrc_pp.data.events.base import EventKind, EventReader
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.panel import State, States, as_state
from ltrc_pp.formulas.states import StateDiagram


@dataclass(frozen=True)
class MoveKind(EventKind):
    """`event` is the column of states, and `entry` and `exit` are that of the visits' times.

    The column of states remembers those that the fitted subjects entered in, with the commonest first.
    """

    sources: tuple[State, ...] = ()
    target: State = ""
    states: States | None = None

    kind = "Move"
    usage = "Move(1, 2), Move('well', 'ill') or Move(['well', 'ill'], 'dead')"
    counts = (2,)
    can_pass_unseen = True

    @classmethod
    def from_call(cls, call: ast.Call, resets: bool, text: str, context: Mapping[str, Any]) -> Self:
        sources, targets = (_states_in(argument, text, context) for argument in call.args)
        if len(targets) > 1 or targets[0] in sources:
            raise FormulaError(f"'{text}' must lead to one state that it does not start from, as in {cls.usage}.")
        unknown = expressions.column("")  # until `seen_as` is told the columns
        return cls(entry=unknown, exit=unknown, event=unknown, sources=sources, target=targets[0])

    def seen_as(self, states: States | None, time: str) -> Self:
        if states is None:
            raise FormulaError("Move() needs the column of states in `visits`, as in states=lp.States('state').")
        clock = expressions.column(time)
        return replace(self, entry=clock, exit=clock, event=expressions.column(states.column), states=states)

    def join(self, diagram: StateDiagram, cause: int) -> None:
        diagram.transitions[cause] = self.sources, self.target
        diagram.column = self.event.text
        diagram.panel = self.states
        diagram.entered = list(self.event.memory.levels or [])

    @property
    def parts(self) -> list[Expression]:
        return []

    @property
    def at_visits(self) -> list[Expression]:
        return [self.event]

    @property
    def rows(self) -> list[tuple[Expression, Expression]]:
        return []

    def require_known_times(self, error: Exception) -> None:
        raise error

    def recorded_times(self, times: Array) -> Array:
        return times[:0]

    def check_beside(self, other: Outcome) -> None:
        """Any other kind has been refused by its `seen_as`."""

    def read(self, reader: EventReader, cause: int) -> None:
        """`subjects` holds nothing of it."""

    def read_stops(self, reader: EventReader) -> None:
        """Nor does it hold when follow-up ends."""

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        return {}

    def ending(self, diagram: StateDiagram, last: History) -> Array:
        """Which move led to a final state is not known, so the first that can stands for all."""
        ending = np.full(len(last.reached), -1)
        for move in reversed(diagram.moves):
            if move.target in diagram.final:
                ending[last.reached == move.target] = move.cause
        return ending


def _states_in(node: ast.expr, text: str, context: Mapping[str, Any]) -> tuple[State, ...]:
    """The state that an argument is or names, or those that it lists."""
    members = node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else [node]
    states = [_state_of(member, context) for member in members]
    known = [state for state in states if state is not None]
    if not states or len(known) < len(states):
        raise FormulaError(
            f"In '{text}', '{ast.unparse(node)}' is no state. Write a number, or text in quotes: {MoveKind.usage}."
        )
    return tuple(dict.fromkeys(known))


def _state_of(node: ast.expr, context: Mapping[str, Any]) -> State | None:
    if isinstance(node, ast.Name):
        return as_state(context.get(node.id))
    with suppress(ValueError, TypeError):
        return as_state(ast.literal_eval(node))
    return None
