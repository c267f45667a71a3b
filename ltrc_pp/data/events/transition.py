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
from ltrc_pp.formulas.states import State, StateDiagram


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
        (state, sources), (to, targets) = (_compared_states(each, text, context) for each in call.args[2:])
        if len(targets) > 1 or targets[0] in sources or state.column == to.column:
            raise FormulaError(
                f"'{text}' must lead to one state that it does not start from, as in {cls.usage}. An event that leaves "
                "the state as it is can be Recurrent()."
            )
        entry, exit = map(expressions.part, call.args[:2])
        return cls(entry, exit, to, state, resets, sources, targets[0])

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
        if isinstance(other, TransitionKind) and [each.text for each in self.parts] != [
            each.text for each in other.parts
        ]:
            raise FormulaError(
                "Every Transition() must read the same two columns, one for the state and one for the next."
            )

    def read(self, reader: EventReader, cause: int) -> None:
        diagram, history = reader.formulas.diagram, reader.record.history
        if cause == min(diagram.transitions):
            history.state[:], history.reached[:] = _read_states(reader, self, diagram.recorded)
            if reader.fitting:
                self._state.memory.levels = [
                    own for place, own in enumerate(diagram.recorded) if place in history.state
                ]
        if reader.fitting:
            self._check_states(reader.table)
        history.events[:, cause] = self._exposed(diagram, history) & (
            history.reached == diagram.recorded.index(self.target)
        )

    def needed_to_predict(self, diagram: StateDiagram, cause: int) -> list[Expression]:
        return self.parts

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        rows = ~spells.is_first & (record.history.state != np.roll(record.history.reached, 1))
        fault = "a row's state is not the one that the row before it ended in"
        return [(rows, fault, "Correct the states, or add the row that is missing")]

    def rows_at_risk(self, diagram: StateDiagram, cause: int, history: History) -> Array:
        return ~history.paused[:, cause] & self._exposed(diagram, history)

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        exposed = self.rows_at_risk(diagram, cause, history)
        return self._on_rows(spells, exposed, history.events[:, cause], history.reached != history.state)

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        names, moved = np.array([*diagram.recorded, "censored"], dtype=object), history.reached != history.state
        return {self._state: names[history.state], self.event: names[np.where(moved, history.reached, -1)]}

    @property
    def _state(self) -> Expression:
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

    def _exposed(self, diagram: StateDiagram, history: History) -> Array:
        return np.isin(history.state, [diagram.recorded.index(each) for each in self.sources])


def _compared_states(node: ast.expr, text: str, context: Mapping[str, Any]) -> tuple[Expression, tuple[State, ...]]:
    """The column that a condition reads, and the states for which it holds."""
    options: list[tuple[ast.expr, Sequence[ast.expr]]] = []
    match node:
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            options = [(left, [right]), (right, [left])]
        case ast.Call(
            func=ast.Attribute(value=column, attr="isin"),
            args=[ast.List(elts=own) | ast.Tuple(elts=own) | ast.Set(elts=own)],
        ):
            options = [(column, own)]
    for column, nodes in options:
        states = [constant_of(each, context) for each in nodes]
        if isinstance(column, ast.Name) and column.id not in context and states and None not in states:
            return expressions.column(column.id), tuple(each for each in dict.fromkeys(states) if each is not None)
    raise FormulaError(
        f"In '{text}', '{ast.unparse(node)}' must compare a column with a state, as in state == 'ill', or with "
        "several, as in state.isin(['healthy', 'ill'])."
    )


def _read_states(reader: EventReader, outcome: TransitionKind, known: list[State]) -> tuple[Array, Array]:
    """Each row's state, and that just after it.

    A value of `to` that is no state, such as "censored", is no move. So is a missing one, if no row says so otherwise.
    """
    table, gaps = reader.table, reader.record.gaps
    codes: list[Array] = []
    for part in filter(None, (outcome.at_risk, outcome.event)):
        refuse_missing_words(table, part.text, () if reader.fitting else known)
        values = columns.covariate(table, part.text, labels=True).astype("category")
        found = columns.match_ids(values.cat.categories, pd.Index(known, dtype=object))
        if not codes:
            others = values.cat.categories[found < 0].tolist()
            found[found < 0], known = len(known) + np.arange(len(others)), known + others
        codes.append(np.append(found, -1)[values.cat.codes])
        gaps[part.text] = values.isna().to_numpy()
    state, reached, missing = codes[0], np.where(codes[1] < 0, *codes), gaps[outcome.event.text]
    if missing.any() and (reached != state)[~missing].all():
        gaps[outcome.event.text] = np.zeros_like(missing)
        if reader.fitting:
            warn(
                f"{table.where(outcome.event.text, missing)} is missing on {counted(missing.sum(), 'row')}, and every "
                "other row ends in a move, so those are taken as censored. Write 'censored' there to confirm it.",
                DataWarning,
            )
    return state, reached
