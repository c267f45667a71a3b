"""A move from one recorded state to another."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table
from ltrc_pp.data.comparisons import labels_in, require_label
from ltrc_pp.data.counting import CountingProcess, History
from ltrc_pp.data.events.base import NEEDED_ON_ALL_ROWS, EventKind, EventReader, Fault, Record
from ltrc_pp.data.missing_words import refuse_missing_words
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataWarning, FormulaError, counted, some, warn
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.outcomes import Outcome, constant_of
from ltrc_pp.formulas.panel import State
from ltrc_pp.formulas.states import StateDiagram


@dataclass(frozen=True)
class TransitionKind(EventKind):
    """`at_risk` is the column of the state on a row, and `event` that of the state which the row ends in.

    The first transition's column of states remembers those that the fitted subjects spent time in.
    """

    sources: tuple[State, ...] = ()
    target: State = ""

    kind = "Transition"
    usage = "Transition(start, stop, state == 'a', to == 'b'), which may take clock="
    counts = (4,)
    settings = ("clock",)
    on_missing = NEEDED_ON_ALL_ROWS

    @classmethod
    def from_call(cls, call: ast.Call, resets: bool, text: str, context: Mapping[str, Any]) -> Self:
        start, stop, from_condition, to_condition = call.args
        state, sources = _compared_states(from_condition, text, context)
        to, targets = _compared_states(to_condition, text, context)
        if len(targets) > 1 or targets[0] in sources or state.column == to.column:
            raise FormulaError(
                f"'{text}' must lead to one state that it does not start from, as in {cls.usage}. An event that leaves "
                "the state as it is can be Recurrent()."
            )
        return cls(
            entry=expressions.part(start),
            exit=expressions.part(stop),
            event=to,
            at_risk=state,
            resets=resets,
            sources=sources,
            target=targets[0],
        )

    def join(self, diagram: StateDiagram, cause: int) -> None:
        diagram.transitions[cause] = self.sources, self.target
        diagram.occupied += self._state.memory.levels or []
        diagram.column = self._state.text

    @property
    def episode_stops(self) -> list[Expression]:
        return [self.exit]

    @property
    def absence(self) -> str:
        return f"'{self.event.text} == {self.target!r}' is never true from the state {some(map(repr, self.sources))}"

    def clock(self, time: str) -> str:
        return "Time in the state" if self.resets else time

    def check_beside(self, other: Outcome) -> None:
        super().check_beside(other)
        if not isinstance(other, TransitionKind):
            return
        if [part.text for part in self.parts] != [part.text for part in other.parts]:
            raise FormulaError(
                "Every Transition() must read the same two columns, one for the state and one for the next."
            )

    def read(self, reader: EventReader, cause: int) -> None:
        diagram = reader.formulas.diagram
        history = reader.record.history
        if cause == min(diagram.transitions):  # the first transition reads the states for all
            state, reached = self._read_states(reader)
            history.state[:] = state
            history.reached[:] = reached
            if reader.fitting:
                occupied = [name for number, name in enumerate(diagram.recorded) if number in state]
                self._state.memory.levels = occupied
        if reader.fitting:
            self._check_states(reader.table)
        reaches_target = history.reached == diagram.recorded.index(self.target)
        history.events[:, cause] = self._is_in_source(diagram, history) & reaches_target

    def needed_to_predict(self, diagram: StateDiagram, cause: int) -> list[Expression]:
        return self.parts

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        rows = ~spells.is_first & (record.history.state != np.roll(record.history.reached, 1))
        fault = "a row's state is not the one that the row before it ended in"
        return [Fault(rows, fault, "Correct the states, or add the row that is missing")]

    def rows_at_risk(self, diagram: StateDiagram, cause: int, history: History) -> Array:
        return ~history.paused[:, cause] & self._is_in_source(diagram, history)

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        exposed = self.rows_at_risk(diagram, cause, history)
        return self._on_rows(spells, exposed, history.events[:, cause], restarts=history.reached != history.state)

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        names = np.array([*diagram.recorded, "censored"], dtype=object)  # so that −1 is written as "censored"
        moved = history.reached != history.state
        return {self._state: names[history.state], self.event: names[np.where(moved, history.reached, -1)]}

    @property
    def _state(self) -> Expression:
        """The column of the state on each row."""
        return self.parts[-1]

    def _check_states(self, table: Table) -> None:
        """Refuse a state that is no label of either column."""
        starts = labels_in([table], self._state.text)
        ends = labels_in([table], self.event.text)
        if starts is None or ends is None or (starts.are_numbers and not starts.is_declared):
            return
        levels = [*starts.levels, *ends.levels]
        for state in self.sources:
            require_label("Transition()", self._state.text, state, levels)
        require_label("Transition()", self.event.text, self.target, [*ends.levels, *starts.levels])

    def _is_in_source(self, diagram: StateDiagram, history: History) -> Array:
        """Marks the rows in a state from which this move starts."""
        return np.isin(history.state, [diagram.recorded.index(source) for source in self.sources])

    def _read_states(self, reader: EventReader) -> tuple[Array, Array]:
        """Each row's state, and that just after it.

        A value of `to` that is no state, such as "censored", is no move. So is a missing one, if no row says so
        otherwise.
        """
        named = reader.formulas.diagram.recorded
        state_labels = _read_labels(reader, self._state, named)
        places = _places_among(state_labels, named)
        # The states that no formula names are numbered after those that one does.
        unnamed = state_labels.cat.categories[places < 0].tolist()
        places[places < 0] = len(named) + np.arange(len(unnamed))
        state = columns.by_code(places, state_labels.cat.codes, gap=-1)

        all_states = [*named, *unnamed]
        to_labels = _read_labels(reader, self.event, all_states)
        to = columns.by_code(_places_among(to_labels, all_states), to_labels.cat.codes, gap=-1)
        reached = np.where(to < 0, state, to)

        missing = to_labels.isna().to_numpy()
        if missing.any() and (reached != state)[~missing].all():
            reader.record.gaps[self.event.text] = np.zeros_like(missing)
            if reader.fitting:
                warn(
                    f"{reader.table.where(self.event.text, missing)} is missing on {counted(missing.sum(), 'row')}, "
                    "and every other row ends in a move, so those are taken as censored. Write 'censored' there to "
                    "confirm it.",
                    DataWarning,
                )
        return state, reached


def _compared_states(node: ast.expr, text: str, context: Mapping[str, Any]) -> tuple[Expression, tuple[State, ...]]:
    """The column that a condition reads, and the states for which it holds."""
    options: list[tuple[ast.expr, Sequence[ast.expr]]] = []
    match node:
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            options = [(left, [right]), (right, [left])]
        case ast.Call(
            func=ast.Attribute(value=column, attr="isin"),
            args=[ast.List(elts=members) | ast.Tuple(elts=members) | ast.Set(elts=members)],
        ):
            options = [(column, members)]
    for column, operands in options:
        constants = [constant_of(operand, context) for operand in operands]
        states = [constant for constant in constants if constant is not None]
        are_all_states = len(states) == len(operands) > 0
        if isinstance(column, ast.Name) and column.id not in context and are_all_states:
            return expressions.column(column.id), tuple(dict.fromkeys(states))
    raise FormulaError(
        f"In '{text}', '{ast.unparse(node)}' must compare a column with a state, as in state == 'ill', or with "
        "several, as in state.isin(['healthy', 'ill'])."
    )


def _read_labels(reader: EventReader, part: Expression, states: Sequence[State]) -> pd.Series:
    """A column of states as a categorical, once its missing values have been noted."""
    refuse_missing_words(reader.table, part.text, known=() if reader.fitting else states)
    labels = columns.covariate(reader.table, part.text, labels=True).astype("category")
    reader.record.gaps[part.text] = labels.isna().to_numpy()
    return labels


def _places_among(labels: pd.Series, states: Sequence[State]) -> Array:
    """The place of each of a categorical's levels among some states; −1 if it is none of them."""
    return columns.match_ids(labels.cat.categories, pd.Index(states, dtype=object))
