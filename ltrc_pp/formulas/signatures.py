"""The arguments of a curve, and which of them a call gives."""

import ast
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import called, keywords_of


class Turn(NamedTuple):
    """A value of an argument at which a curve jumps or bends."""

    at: float
    is_jump: bool
    belongs_above: bool  # whether the curve there is as it is just above

    def passed_by(self, argument: ast.expr) -> ast.expr:
        """The comparison that is true once the argument has gone past it."""
        operator = ast.GtE() if self.belongs_above else ast.Gt()
        return ast.Compare(argument, [operator], [ast.Constant(self.at)])


class Signature(NamedTuple):
    """What a formula must know of a curve."""

    arguments: tuple[str, ...]
    bends_at_zero: bool = False  # in its first argument
    vectors: Mapping[str, int] = {}  # the length of each argument that is a vector of parameters
    positive: tuple[str, ...] = ()  # the arguments that are estimated on the log scale, when it is a weight
    turns_in: Callable[[str], tuple[Turn, ...]] = lambda argument: ()

    @property
    def with_lengths(self) -> tuple[str, ...]:
        """The arguments, in which a vector is written as `level[3]`."""
        return tuple(f"{name}[{self.vectors[name]}]" if name in self.vectors else name for name in self.arguments)

    def given_in(self, call: ast.Call, text: str) -> dict[str, ast.expr]:
        """The arguments that a call does give, by name. `text` is that of the whole factor, for messages."""
        known = self.arguments
        by_position = dict(zip(known, call.args))
        by_name = keywords_of(call)
        given = by_position | by_name
        has_wrong_keyword = any(name not in known or name in by_position for name in by_name)
        if len(call.args) > len(known) or has_wrong_keyword or not given:
            raise FormulaError(
                f"In '{text}', {called(call)}() takes the arguments ({', '.join(known)}). Give at least one, and each "
                "only once; the others are estimated."
            )
        for name in given:
            if name in self.vectors:
                raise FormulaError(
                    f"In '{text}', `{name}` of {called(call)}() has an array for its default, so it is a vector of "
                    "parameters, which a call leaves out. To fix its values, use functools.partial."
                )
        return given
