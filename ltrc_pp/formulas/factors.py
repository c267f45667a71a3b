"""What a user's factor measures and what it reads, and refusing one that does not go with the formulas."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.global_parameters import GlobalsOfFormula
from ltrc_pp.formulas.hazards import CauseFormula, marker_functions
from ltrc_pp.formulas.nodes import FrailtyTerm, MarkerTerm, RandomTerm
from ltrc_pp.formulas.reads import FormulaReader, Scope


@dataclass(frozen=True)
class FactorFormula:
    """All that is known of a factor without running its code."""

    outcome: str  # the column that it is a density of
    time: str | float | None  # when a subject's one outcome was recorded; None if the visits have the outcomes
    columns: tuple[str, ...]  # the further columns that it is given
    reads: Mapping[str, str]  # the text of the term that each of some arguments stands for
    paths: tuple[RandomTerm, ...] = ()  # those terms, once they have been read

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the factor of '{self.outcome}'"

    @property
    def is_at_visits(self) -> bool:
        """Whether its outcomes are on rows of `visits`, and not one for each subject."""
        return self.time is None

    @property
    def table_columns(self) -> list[str]:
        """All columns that it asks the tables for."""
        return [self.outcome, *self.columns, *([self.time] if isinstance(self.time, str) else [])]

    @property
    def trajectories(self) -> list[int]:
        """The trajectories that it reads directly."""
        return [path.marker for path in self.paths if isinstance(path, MarkerTerm)]

    @property
    def text(self) -> str:
        """As a report shows it."""
        given = ", ".join([*self.reads.values(), *self.columns])
        return f"{self.outcome} | {given}" if self.is_at_visits else f"{self.outcome} at {self.time} | {given}"


def with_paths(factor: FactorFormula, scope: Scope, causes: Sequence[CauseFormula]) -> FactorFormula:
    """A factor with its terms read."""
    cause_names = [cause.name for cause in causes]
    with_frailty = [cause.name for cause in causes if cause.frailty]

    def read_frailty(text: str, call: ast.Call) -> FrailtyTerm:
        name = ", ".join(map(ast.unparse, call.args))
        if name not in with_frailty:
            advice = closest(name, with_frailty) if with_frailty else "None does."
            raise FormulaError(f"'{text}' must name an entry of `survival` that has a frailty, (1 | id). {advice}")
        return FrailtyTerm(cause_names.index(name))

    built_in = scope._replace(needs=marker_functions({}, {}), curves={}, context={})
    paths = []
    for text in factor.reads.values():
        expression = expressions.parse(text)
        reader = FormulaReader(built_in, {}, GlobalsOfFormula([], factor.outcome, []), read_frailty)
        _, _, reads = reader.read(terms=[], offsets=[expression])
        node = reads.offsets.get(expression.text)
        if not isinstance(node, MarkerTerm | FrailtyTerm) or node.parts:
            raise FormulaError(
                f"In {factor.label}, '{text}' must be one term: value(), slope(), area(), trend(), deviation(), "
                "effect() or frailty(), with any lag or window as a number. Do arithmetic in `log_density`, and list "
                "a column in `columns`."
            )
        paths.append(node)
    is_at_visits = factor.time == scope.time
    return replace(factor, paths=tuple(paths), time=None if is_at_visits else factor.time)
