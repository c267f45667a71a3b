"""`States`: how the states between which `Move()`s lead are recorded at examinations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError, some

State = str | int | float


@dataclass(frozen=True)
class States:
    """A column of states that are seen only at examinations.

    Follow-up runs from a subject's first state, which is taken as given, to their last. Between two examinations any
    of the model's `Move()`s may have happened, any number of times.

    Parameters
    ----------
    column : str
        The column of `visits`. A row on which it is missing is no examination.
    exact : list, optional
        States whose time of entry is known, such as death. The state just before that time is not.
    one_of : dict, optional
        Codes that stand for any of several states, such as `{"alive": ["well", "ill"]}`.
    misread : dict, optional
        For each true state, the states that it can be taken for. The chance of each mistake is estimated, and is
        labelled as in `misread[2 as 1]`.

    Examples
    --------
    >>> import ltrc_pp as lp
    >>> states = lp.States("grade", exact=[4], one_of={9: [1, 2, 3]}, misread={1: [2], 2: [1, 3], 3: [2]})
    >>> states.mistakes
    [(1, 2), (2, 1), (2, 3), (3, 2)]
    """

    column: str
    _: KW_ONLY
    exact: Sequence[State] = ()
    one_of: Mapping[State, Sequence[State]] = field(default_factory=dict)
    misread: Mapping[State, Sequence[State]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise TypeError("States() takes the name of the column of states, and not the column itself.")
        object.__setattr__(self, "exact", _states("exact", self.exact))
        object.__setattr__(self, "one_of", _states_by_key("one_of", self.one_of))
        object.__setattr__(self, "misread", _states_by_key("misread", self.misread))

    def __hash__(self) -> int:
        return hash((self.column, self.exact, tuple(self.one_of.items()), tuple(self.misread.items())))

    @property
    def mistakes(self) -> list[tuple[State, State]]:
        """Each true state with one that it can be taken for, in the order of their chances among the parameters."""
        return [(true, read) for true, readings in self.misread.items() for read in readings]


def check_states(seen: States, *, named: Sequence[State], final: Sequence[State], recurring: Sequence[State]) -> None:
    """Refuse what does not suit the states that the moves name. Some are `final`, and some can be returned to."""
    mistaken = [state for pair in seen.mistakes for state in pair]
    covered = [state for states in seen.one_of.values() for state in states]
    for argument, states in {"exact": seen.exact, "one_of": covered, "misread": mistaken}.items():
        if unknown := [state for state in states if state not in named]:
            raise FormulaError(
                f"`{argument}` has the state {unknown[0]!r}, which no Move() names. They name {_listed(named)}."
            )
    if ambiguous := [code for code in seen.one_of if code in named]:
        raise FormulaError(f"{ambiguous[0]!r} is both a state and a code in `one_of`. Choose another code.")
    if unmistaken := [true for true, read in seen.mistakes if true == read]:
        raise FormulaError(f"`misread` lists {unmistaken[0]!r} under itself. List only the mistakes.")
    for state in seen.exact:
        if state in mistaken:
            raise FormulaError(f"{state!r} is exact, so it takes no part in a mistake. Leave it out of `misread`.")
        if state in covered and state in final:
            raise FormulaError(
                f"Every entry into the exact state {state!r} is recorded, so no code in `one_of` can stand for it. "
                "A row that says nothing should have a missing state."
            )
        if state in recurring:
            raise FormulaError(
                f"The exact state {state!r} can be left and entered again, so a second record of it could be a "
                "stay or a return. Leave it out of `exact`, or use Transition() if all moves' times are known."
            )


def as_state(value: Any) -> State | None:
    """A label as text or a plain number; None if it is neither."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value if isinstance(value, State) else None


def in_sorted_order(states: Iterable[State]) -> list[State]:
    """The distinct states, with numbers before text."""
    return sorted(set(states), key=lambda state: (isinstance(state, str), state))


def _states(argument: str, values: Any) -> tuple[State, ...]:
    """A list of states, or a single one."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    states = []
    for value in values:
        state = as_state(value)
        if state is None:
            raise TypeError(f"The states in `{argument}` are numbers or text, and {value!r} is neither.")
        states.append(state)
    return tuple(in_sorted_order(states))


def _states_by_key(argument: str, given: Any) -> dict[State, tuple[State, ...]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` is a dict of lists of states, not {given!r}.")
    by_key = {_states(argument, [key])[0]: _states(argument, values) for key, values in given.items()}
    if empty := [key for key, states in by_key.items() if not states]:
        raise ValueError(f"`{argument}` lists no state for {empty[0]!r}. Add some, or leave it out.")
    return {key: by_key[key] for key in in_sorted_order(by_key)}


def _listed(states: Sequence[State]) -> str:
    return some(map(repr, states))
