"""Reading the left side of an entry of `survival`, which says what kind of event it is."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, called

State = str | int | float
_FORMS = {
    "Surv": "Surv(entry, exit, event) or Surv(exit, event)",
    "Recurrent": "Recurrent(start, stop, event), which may take at_risk= and clock=",
    "Transition": "Transition(start, stop, state == 'a', to == 'b'), which may take clock=",
    "Interval": "Interval(entry, last_free, first_seen) or Interval(last_free, first_seen)",
}
_SETTINGS = {"Recurrent": {"at_risk", "clock"}, "Transition": {"clock"}}


@dataclass(frozen=True)
class Outcome:
    """A kind of event, with the columns that record it.

    For an `Interval`, `exit` is when it was last known not to have happened, and `event` when it was first seen. For a
    `Transition`, `at_risk` and `event` are the columns of the state on a row and of the state that the row ends in.
    """

    kind: str
    entry: Expression
    exit: Expression
    event: Expression
    at_risk: Expression | None = None
    resets: bool = False  # whether the baseline's clock starts again
    sources: tuple[State, ...] = ()
    target: State = ""

    @property
    def parts(self) -> list[Expression]:
        """All that is computed from the table."""
        return [self.entry, self.exit, self.event, *filter(None, [self.at_risk])]

    @property
    def condition(self) -> str:
        """The event, as messages name it."""
        return f"{self.event.text} == {self.target!r}" if self.kind == "Transition" else self.event.text


def read_outcome(left: str, text: str, context: Mapping[str, Any]) -> Outcome:
    """Read the left side of the formula `text`."""
    call = expressions.parse(left).tree
    if not isinstance(call, ast.Call) or (kind := called(call)) not in _FORMS:
        raise FormulaError(
            f"'{text}' must start with {_FORMS['Surv']}, or else with Recurrent(), Transition() or Interval()."
        )
    settings = {str(each.arg): each.value for each in call.keywords}
    counts = {"Recurrent": (3,), "Transition": (4,)}.get(kind, (2, 3))
    if len(call.args) not in counts or set(settings) - _SETTINGS.get(kind, set()):
        raise FormulaError(f"'{text}' must start with {_FORMS[kind]}.")
    clock = _constant(settings["clock"], context) if "clock" in settings else "forward"
    if clock not in ("forward", "reset"):
        raise FormulaError(f"In '{text}', `clock` must be 'forward' or 'reset', in quotes.")
    if kind != "Transition":
        entry, exit, event = map(expressions.part, [ast.Constant(0.0), *call.args][-3:])
        at_risk = expressions.part(settings["at_risk"]) if "at_risk" in settings else None
        return Outcome(kind, entry, exit, event, at_risk, clock == "reset")
    (state, sources), (to, targets) = (_states(each, text, context) for each in call.args[2:])
    if len(targets) > 1 or targets[0] in sources or state.column == to.column:
        raise FormulaError(
            f"'{text}' must lead to one state that it does not start from, as in {_FORMS[kind]}. An event that leaves "
            "the state as it is can be Recurrent()."
        )
    entry, exit = map(expressions.part, call.args[:2])
    return Outcome(kind, entry, exit, to, state, clock == "reset", sources, targets[0])


def _states(node: ast.expr, text: str, context: Mapping[str, Any]) -> tuple[Expression, tuple[State, ...]]:
    """The column that a condition reads, and the states for which it holds."""
    options: list[tuple[ast.expr, Sequence[ast.expr]]] = []
    match node:
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            options = [(left, [right]), (right, [left])]
        case ast.Call(func=ast.Attribute(value=column, attr="isin"), args=[ast.List(elts=own) | ast.Tuple(elts=own)]):
            options = [(column, own)]
    for column, nodes in options:
        states = [_constant(each, context) for each in nodes]
        if isinstance(column, ast.Name) and column.id not in context and states and None not in states:
            return expressions.column(column.id), tuple(each for each in dict.fromkeys(states) if each is not None)
    raise FormulaError(
        f"In '{text}', '{ast.unparse(node)}' must compare a column with a state, as in state == 'ill', or with "
        "several, as in state.isin(['healthy', 'ill'])."
    )


def _constant(node: ast.expr, context: Mapping[str, Any]) -> State | None:
    value = context.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)
    return value if isinstance(value, State) else None


def check_outcomes(outcomes: Sequence[Outcome]) -> None:
    """Refuse kinds of event that cannot share one table of rows."""
    rows = [each for each in outcomes if each.kind != "Interval"]
    if len({(ast.dump(each.entry.tree), ast.dump(each.exit.tree)) for each in rows}) > 1:
        raise FormulaError(
            "Competing causes must have the same entry and exit in Surv(), and so must Recurrent() and Transition(); "
            "only the event differs."
        )
    transitions = [each for each in rows if each.kind == "Transition"]
    if len({tuple(part.text for part in each.parts) for each in transitions}) > 1:
        raise FormulaError("Every Transition() must read the same two columns, one for the state and one for the next.")
    moves = [(source, each.target) for each in transitions for source in each.sources]
    if twice := [move for move in moves if moves.count(move) > 1]:
        raise FormulaError(f"The transition from {twice[0][0]!r} to {twice[0][1]!r} has two hazards. Keep one.")
    if transitions and len(rows) < len(outcomes):
        raise FormulaError(
            "Transition() needs to know the state at every time, and Interval() leaves it unknown, so the two cannot "
            "be combined. Write death as a Surv() with after(…) in its hazard."
        )
