"""Reading the entries of `survival`, and the marker terms in them."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.terms import Term, read_terms, sides, without_offsets

PATHS = ("value", "slope", "area")  # of the whole trajectory; a user's association may read these
OWN_PATHS = ("deviation", "effect")  # of the random effects alone
_WINDOWED = {"slope", "area"}
Needs = Mapping[str, tuple[str, ...]]  # the paths that each kind of marker term reads


class MarkerTerm(NamedTuple):
    """A function of one marker's trajectory, such as `value(bili)`. A path is such a term that is linear in b."""

    function: str
    marker: int
    lag: float = 0.0
    window: float = 0.0  # none
    effect: int | str = 0  # which one `effect()` takes, by place or by name

    def paths(self, needs: Needs) -> list["MarkerTerm"]:
        """The paths that it reads."""
        return [self._replace(function=kind, window=self.window * (kind in _WINDOWED)) for kind in needs[self.function]]


@dataclass(frozen=True)
class CauseFormula:
    """The hazard of one cause."""

    name: str
    text: str
    entry: Expression
    exit: Expression
    event: Expression
    terms: tuple[Term, ...]
    strata: tuple[Expression, ...]
    marker_terms: Mapping[str, MarkerTerm]  # by the text of the factor
    offsets: tuple[Expression, ...]

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side, less the marker terms."""
        plain = [factor for term in self.terms for factor in term if factor.text not in self.marker_terms]
        return [*plain, *self.offsets, *self.strata]


def marker_functions(associations: Needs, context: Mapping[str, Any]) -> Needs:
    """Every kind of marker term. A user's own `deviation` or `effect` comes before the built-in one."""
    built_in = [*PATHS, *(kind for kind in OWN_PATHS if not callable(context.get(kind)))]
    return {kind: (kind,) for kind in built_in} | dict(associations)


def read_cause(name: str, text: str, markers: Sequence[str], needs: Needs, context: Mapping[str, Any]) -> CauseFormula:
    """Read one hazard's formula."""
    left, right = sides(text, "Surv(entry, exit, event) ~ value(y)")
    call = expressions.parse(left).tree
    if not (isinstance(call, ast.Call) and called(call) == "Surv" and len(call.args) in (2, 3) and not call.keywords):
        raise FormulaError(f"'{text}' must start with Surv(entry, exit, event) or Surv(exit, event).")
    entry, exit, event = map(expressions.part, [ast.Constant(0.0), *call.args][-3:])
    # The baseline takes the intercept's place, so factors are always coded as contrasts.
    terms: list[Term] = [()]
    strata: list[Expression] = []
    written, offsets = without_offsets(
        read_terms(right), {*needs, *filter(lambda key: callable(context[key]), context)}
    )
    for term in filter(None, written):
        if len(term) == 1 and isinstance(tree := term[0].tree, ast.Call) and called(tree) == "strata":
            if tree.keywords or not tree.args:
                raise FormulaError(f"'{term[0].text}' must list the columns to stratify by, and nothing else.")
            strata += map(expressions.part, tree.args)
        else:
            terms.append(term)
    marker_terms = {
        factor.text: _marker_term(factor.text, factor.tree, markers, needs[called(factor.tree)], context)
        for term in terms
        for factor in term
        if isinstance(factor.tree, ast.Call) and ast.unparse(factor.tree.func) in needs
    }
    return CauseFormula(name, text, entry, exit, event, tuple(terms), tuple(strata), marker_terms, offsets)


def _marker_term(
    text: str, call: ast.Call, markers: Sequence[str], paths: tuple[str, ...], context: Mapping[str, Any]
) -> MarkerTerm:
    name = ast.unparse(call.args[0]) if call.args else ""
    if name not in markers:
        dotted = any(isinstance(arg, ast.Attribute) for arg in call.args)
        advice = (
            f"A name with a dot needs backticks wherever it stands: `{name}`." if dotted else closest(name, markers)
        )
        raise FormulaError(f"'{text}' names the unknown marker '{name}'. {advice}")
    term = MarkerTerm(called(call), markers.index(name))
    if paths == ("effect",):
        if len(call.args) != 2 or call.keywords:
            raise FormulaError(f"'{text}' must say which random effect, by place or by name: effect({name}, 0).")
        which = getattr(call.args[1], "value", None)
        return term._replace(effect=which if type(which) in (int, str) else ast.unparse(call.args[1]))  # type: ignore[arg-type]
    allowed = ["lag", *["window"] * bool(_WINDOWED & set(paths))]
    if len(call.args) > 1 or any(keyword.arg not in allowed for keyword in call.keywords):
        raise FormulaError(f"'{text}': after its marker, {term.function}() takes only {'= and '.join(allowed)}=.")
    lengths = {str(each.arg): _length(text, str(each.arg), each.value, context) for each in call.keywords}
    return term._replace(lag=lengths.get("lag", 0.0), window=lengths.get("window", 0.0))


def _length(text: str, setting: str, node: ast.expr, context: Mapping[str, Any]) -> float:
    own = expressions.part(node)
    value = evaluate(own, {}, context) if own.is_listed and not own.calls and set(own.names) <= set(context) else None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise FormulaError(f"In '{text}', `{setting}` must be a length of time: one number that is not negative.")
    if setting == "window" and value == 0:
        raise FormulaError(f"In '{text}', `window` must be above zero.")
    return float(value)
