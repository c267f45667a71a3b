"""The left side of an entry of `survival`, which says what kind of event it is. The kinds are in `data/events`."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, called, keywords_of
from ltrc_pp.formulas.panel import State, States
from ltrc_pp.formulas.states import StateDiagram


@dataclass(frozen=True)
class Outcome(ABC):
    """A kind of event as a formula writes it, with the columns that record it."""

    entry: Expression
    exit: Expression
    event: Expression
    at_risk: Expression | None = None
    resets: bool = False  # whether the baseline's clock starts again
    origin: float | None = field(default=None, kw_only=True)  # when risk begins, if the user has said

    kind: ClassVar[str]  # the name by which formulas call it
    usage: ClassVar[str]  # how it is written, for messages
    counts: ClassVar[tuple[int, ...]] = (2, 3)  # the numbers of arguments that it may have: one less without an entry
    settings: ClassVar[tuple[str, ...]] = ()  # the keywords that it may have
    can_pass_unseen: ClassVar[bool] = False  # whether it may have happened though no record shows it

    @classmethod
    def from_call(cls, call: ast.Call, resets: bool, text: str, context: Mapping[str, Any]) -> Self:
        """Read a call that has the right arguments, of which the first is the entry."""
        entry, exit, event = map(expressions.part, call.args)
        settings = keywords_of(call)
        at_risk = expressions.part(settings["at_risk"]) if "at_risk" in settings else None
        return cls(entry, exit, event, at_risk=at_risk, resets=resets)

    def seen_as(self, states: States | None, time: str) -> Self:
        """The outcome in a model with these `states`, and this column of the visits' times."""
        if states is not None:
            raise FormulaError(
                f"With `states`, follow-up is that of the examinations, so {self.kind}() has no rows to read. Write "
                "every hazard as a Move(), and death as a move into a state that is listed in `exact`."
            )
        return self

    @abstractmethod
    def join(self, diagram: StateDiagram, cause: int) -> None:
        """Enter the cause in the state diagram, in the role that this kind of event has."""

    @property
    def parts(self) -> list[Expression]:
        """All that is computed from `subjects`."""
        parts = [self.entry, self.exit, self.event]
        if self.at_risk is not None:
            parts.append(self.at_risk)
        return parts

    @property
    def at_visits(self) -> list[Expression]:
        """All that is read from `visits`."""
        return []

    @property
    def rows(self) -> list[tuple[Expression, Expression]]:
        """The start and the stop of the rows of `subjects`, if it names them."""
        return [(self.entry, self.exit)]

    @property
    def episode_stops(self) -> list[Expression]:
        """The rows' stop, if follow-up goes on after its events, so that a prediction must read it."""
        return []

    @property
    def clock_start(self) -> float:
        """The time, on its baseline's clock, at which that starts."""
        if self.resets or self.origin is None:
            return 0.0
        return self.origin

    def clock(self, time: str) -> str:
        """The name of the time that its baseline runs on."""
        return "Time since the last event" if self.resets else time

    def method(self, label: str) -> list[str]:
        """What a paper's methods must say of how its events were seen."""
        return []

    def check_beside(self, other: "Outcome") -> None:
        """Refuse to share one table of rows with another cause."""
        spellings = {(ast.dump(entry.tree), ast.dump(exit.tree)) for entry, exit in (*self.rows, *other.rows)}
        if len(spellings) > 1:
            raise FormulaError(
                "Competing causes must have the same entry and exit in Surv(), and so must Recurrent() and "
                "Transition(); only the event differs."
            )

    def require_single(self, error: Exception) -> None:
        """Raise an error, unless each subject has at most one such event, at a known time, and nothing after it."""
        raise error

    def require_known_times(self, error: Exception) -> None:  # noqa: B027
        """Raise an error if the events' times are only known to lie in intervals."""

    def recorded_times(self, times: Array) -> Array:
        """Those of its event times that stand in the table as they are, and so were not computed."""
        return times[:0] if self.resets else times


def read_outcome(
    left: str, text: str, context: Mapping[str, Any], kinds: Sequence[type[Outcome]], origin: float | None
) -> Outcome:
    """Read the left side of the formula `text` as one of these kinds. An entry that is left out is the origin."""
    call = expressions.parse(left).tree
    kind_by_name = {kind.kind: kind for kind in kinds}
    if not isinstance(call, ast.Call) or called(call) not in kind_by_name:
        _, *others, last = (f"{name}()" for name in kind_by_name)
        raise FormulaError(f"'{text}' must start with {kinds[0].usage}, or else with {', '.join(others)} or {last}.")
    kind = kind_by_name[called(call)]
    settings = keywords_of(call)
    if len(call.args) not in kind.counts or any(setting not in kind.settings for setting in settings):
        raise FormulaError(f"'{text}' must start with {kind.usage}.")
    clock = constant_of(settings["clock"], context) if "clock" in settings else "forward"
    if clock not in ("forward", "reset"):
        raise FormulaError(f"In '{text}', `clock` must be 'forward' or 'reset', in quotes.")
    if len(call.args) < max(kind.counts):
        entry = ast.parse(repr(origin or 0.0), mode="eval").body
        call = ast.Call(call.func, [entry, *call.args], call.keywords)
    resets = clock == "reset"
    return replace(kind.from_call(call, resets, text, context), origin=origin)


def constant_of(node: ast.expr, context: Mapping[str, Any]) -> State | None:
    """The text or the number that an argument is, or that it names in the context."""
    value = context.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)
    return value if isinstance(value, State) else None
