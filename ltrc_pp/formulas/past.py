"""Reading what a marker term takes of a trajectory's past: its `lag`, its `window` and its `weight`."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called, callee, keywords_of
from ltrc_pp.formulas.global_parameters import GlobalParameter, GlobalsOfFormula
from ltrc_pp.formulas.nodes import WINDOWED, Constant, Global, MarkerTerm, Weight
from ltrc_pp.formulas.signatures import Signature

# The paths whose lag may be estimated.
_OF_ONE_VALUE = (("value",), ("trend",), ("mean",))


def weights_in(factor: Expression, curves: Mapping[str, Signature]) -> list[ast.expr]:
    """What stands after each `weight=` in a factor, unless that is an argument of a curve."""
    keywords = [keywords_of(call) for call in factor.calls if callee(call) not in curves]
    return [settings["weight"] for settings in keywords if "weight" in settings]


@dataclass(frozen=True)
class PastReader:
    """Reads the settings in one call of a marker term. `text` is for messages."""

    call: ast.Call
    text: str
    curves: Mapping[str, Signature]
    context: Mapping[str, Any]
    estimated: GlobalsOfFormula

    def read(self, term: MarkerTerm, paths: tuple[str, ...]) -> MarkerTerm:
        """The term, which reads these paths, with its settings."""
        settings = self._settings(paths)
        if "window" in settings:
            term = term._replace(window=self._window(settings["window"]))
        if "weight" in settings:
            term = term._replace(weight=self._weight(settings["weight"], term.window))
        lag = settings.get("lag")
        if isinstance(lag, ast.Call) and callee(lag) == "between":
            return self._with_estimated_lag(term, lag, paths)
        if lag is not None:
            return term._replace(lag=self._length_of_time(lag, "lag"))
        return term

    def _settings(self, paths: tuple[str, ...]) -> dict[str, ast.expr]:
        allowed = ["lag"]
        if WINDOWED.intersection(paths):
            allowed.append("window")
        if "area" in paths:
            allowed.append("weight")
        keywords = [keyword for keyword in self.call.keywords if keyword.arg != "across"]
        if len(self.call.args) > 1 or any(keyword.arg not in allowed for keyword in keywords):
            raise FormulaError(
                f"'{self.text}': after its marker, {called(self.call)}() takes only {'= and '.join(allowed)}=."
            )
        return {str(keyword.arg): keyword.value for keyword in keywords}

    def _number(self, tree: ast.expr) -> float:
        """The value of some arithmetic on numbers and on the constants in `context`; NaN if it is not that."""
        expression = expressions.part(tree)
        is_constant = expression.is_listed and not expression.calls and set(expression.names) <= set(self.context)
        value = evaluate(expression, {}, self.context) if is_constant else None
        if isinstance(value, bool) or not isinstance(value, Real):
            return np.nan
        return float(value)

    def _length_of_time(self, tree: ast.expr, setting: str) -> float:
        length = self._number(tree)
        if not 0 <= length < np.inf:
            advice = " To estimate it, write lag=between(0, 2), with limits of your own." if setting == "lag" else ""
            raise FormulaError(
                f"In '{self.text}', `{setting}` must be a length of time: one number that is not negative.{advice}"
            )
        return length

    def _window(self, tree: ast.expr) -> float:
        window = self._length_of_time(tree, "window")
        if window == 0:
            raise FormulaError(f"In '{self.text}', `window` must be above zero.")
        return window

    def _with_estimated_lag(self, term: MarkerTerm, between: ast.Call, paths: tuple[str, ...]) -> MarkerTerm:
        if paths not in _OF_ONE_VALUE:
            raise FormulaError(f"'{self.text}': a lag can be estimated for value(), trend() and mean() alone.")
        limits = [self._number(argument) for argument in between.args]
        if between.keywords or len(limits) != 2 or not 0 <= limits[0] < limits[1] < np.inf:
            raise FormulaError(
                f"In '{self.text}', between() takes the shortest lag and then the longest, as in between(0, 2). "
                "Neither may be negative."
            )
        shortest, longest = limits
        lag = self.estimated.node(GlobalParameter(ast.unparse(self.call), "lag", limits=(shortest, longest)))
        return term._replace(lag=shortest, window=longest - shortest, estimated_lag=lag)

    def _weight(self, tree: ast.expr, window: float) -> Weight:
        """The weight in `weight=decay`, or in `weight=decay(half_life=2)`."""
        name = tree.id if isinstance(tree, ast.Name) else callee(tree)
        if name not in self.curves:
            raise FormulaError(
                f"In '{self.text}', `weight` must name a curve of how long ago, such as decay, or one that you pass in "
                f"`curves`. {closest(name, list(self.curves))}"
            )
        signature = self.curves[name]
        ago, *others = signature.arguments
        given = keywords_of(tree) if isinstance(tree, ast.Call) else {}
        numbers = [argument for argument in others if argument not in signature.vectors]
        has_unnamed = isinstance(tree, ast.Call) and bool(tree.args)
        if ago in signature.vectors or has_unnamed or not set(given) <= set(numbers):
            advice = f"To fix another, name it: {name}({numbers[0]}=1)." if numbers else "It has no other to fix."
            raise FormulaError(
                f"In '{self.text}', the first argument of {name}() is how long ago, which the model supplies. {advice}"
            )

        arguments: list[Constant | Global] = []
        for argument in others:
            if argument in given:
                arguments.append(self._fixed_argument(given[argument], argument, signature))
                continue
            parameter = GlobalParameter(
                ast.unparse(self.call),
                argument,
                curve=name,
                size=signature.vectors.get(argument),
                is_positive=argument in signature.positive,
                window=window,
            )
            arguments.append(self.estimated.node(parameter))
        turns = [turn.at for turn in signature.turns_in(ago) if 0 < turn.at < (window or np.inf)]
        return Weight(name, tuple(arguments), tuple(turns))

    def _fixed_argument(self, tree: ast.expr, argument: str, signature: Signature) -> Constant:
        value = self._number(tree)
        if not np.isfinite(value):
            raise FormulaError(f"In '{self.text}', `{argument}` must be one number. Leave it out to estimate it.")
        if argument in signature.positive and value <= 0:
            raise FormulaError(f"In '{self.text}', `{argument}` must be above zero.")
        return Constant(value)
