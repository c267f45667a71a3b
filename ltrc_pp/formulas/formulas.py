"""Reading the `longitudinal` and `survival` formulas. No data is needed, and nothing is run."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import formulaic

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, called

PATHS = ("value", "slope", "area")
Term = tuple[Expression, ...]  # factors that multiply; none for the intercept


class MarkerTerm(NamedTuple):
    """A function of one marker's trajectory, such as `value(bili)`."""

    function: str
    marker: int


@dataclass(frozen=True)
class RandomTerms:
    """One bracket of random effects."""

    terms: tuple[Term, ...]
    correlated: bool


@dataclass(frozen=True)
class MarkerFormula:
    """The mixed model of one marker."""

    name: str
    text: str
    response: Expression
    fixed: tuple[Term, ...]
    random: tuple[RandomTerms, ...]
    group: str

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side."""
        terms = [*self.fixed, *(term for bracket in self.random for term in bracket.terms)]
        return [factor for term in terms for factor in term]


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

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side, less the marker terms."""
        plain = [factor for term in self.terms for factor in term if factor.text not in self.marker_terms]
        return [*plain, *self.strata]


@dataclass(frozen=True)
class Formulas:
    """All the formulas of a model, with the name of the running time and the user's own constants and functions."""

    markers: tuple[MarkerFormula, ...]
    causes: tuple[CauseFormula, ...]
    time: str
    context: Mapping[str, Any]

    @property
    def group(self) -> str:
        """The name of the id column."""
        return self.markers[0].group

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions on all right-hand sides."""
        return [factor for marker in self.markers for factor in marker.factors] + self.hazard_factors

    @cached_property
    def hazard_factors(self) -> list[Expression]:
        """The expressions that a hazard depends on, directly or through a marker."""
        linked = {term.marker for cause in self.causes for term in cause.marker_terms.values()}
        through = [factor for index in sorted(linked) for factor in self.markers[index].factors]
        return through + [factor for cause in self.causes for factor in cause.factors]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is ever computed from the tables."""
        outcomes = [part for cause in self.causes for part in (cause.entry, cause.exit, cause.event)]
        return [*self.factors, *outcomes, *(marker.response for marker in self.markers)]

    def columns(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read."""
        return list(dict.fromkeys(name for part in parts for name in part.names if name not in self.context))

    def covariates(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read, less the running time."""
        return [name for name in self.columns(parts) if name != self.time]


def read_formulas(
    longitudinal: str | Sequence[str] | Mapping[str, str],
    survival: str | Mapping[str, str],
    time: str,
    associations: Sequence[str],
    context: Mapping[str, Any],
) -> Formulas:
    """Read and cross-check a model's formulas; `associations` names the user's own marker terms."""
    if not isinstance(survival, str | Mapping) or not survival or not longitudinal:
        raise FormulaError("Give at least one marker, and `survival` as one formula or as a dict of them by cause.")
    listed = [longitudinal] if isinstance(longitudinal, str) else longitudinal
    named = listed.items() if isinstance(listed, Mapping) else [("", text) for text in listed]
    markers = tuple(_read_marker(name, text, set(context)) for name, text in named)
    functions, names = {*PATHS, *associations}, [marker.name for marker in markers]
    hazards = {"hazard": survival} if isinstance(survival, str) else survival
    causes = tuple(_read_cause(name, text, names, functions) for name, text in hazards.items())
    formulas = Formulas(markers, causes, time, dict(context))
    _check_together(formulas, functions)
    return formulas


def _check_together(formulas: Formulas, functions: set[str]) -> None:
    names = [marker.name for marker in formulas.markers] + [cause.name for cause in formulas.causes]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(f"Two parts of the model are named '{repeated[0]}'. Name them with the keys of a dict.")
    if len({marker.group for marker in formulas.markers}) > 1:
        raise FormulaError("All random effects must be grouped by the same column, the subject's id.")
    if len({(ast.dump(cause.entry.tree), ast.dump(cause.exit.tree)) for cause in formulas.causes}) > 1:
        raise FormulaError("Competing causes must have the same entry and exit in Surv(); only the event differs.")
    for expression in formulas.expressions:
        if any(ast.unparse(call.func) in functions | {"strata"} for call in expression.calls):
            raise FormulaError(
                f"'{expression.text}': a marker term or strata() must be a term of `survival`, not part of an "
                "expression. Multiply with ':', or define a function of the marker with `associations`."
            )
        expressions.check_functions(expression, functions | {"strata", *formulas.context})


def _read_marker(name: str, text: str, constants: set[str]) -> MarkerFormula:
    left, right = _sides(text, "y ~ time + (1 + time | id)")
    response = expressions.parse(re.sub(r"^\s*\{(.*)\}\s*$", r"I(\1)", left))
    sources = [source for source in response.names if source not in constants]
    if not sources or (not name and len(sources) > 1):
        raise FormulaError(
            f"The response '{response.text}' must use one column. To use several, name the marker: "
            "longitudinal={'name': formula}."
        )
    brackets, groups = [], set()
    for start, bar, stop in reversed(list(_random_brackets(right))):
        correlated = right[bar + 1] != "|"
        groups.add(right[bar + 1 : stop].lstrip("|").strip().strip("`"))
        brackets.append(RandomTerms(_terms(right[start + 1 : bar]), correlated))
        right = right[:start].rstrip().removesuffix("+") + right[stop + 1 :]
    if len(groups) != 1 or not all(bracket.terms for bracket in brackets):
        raise FormulaError(f"'{text}' needs random effects grouped by one column, as in '+ (1 + time | id)'.")
    fixed = _terms(right.strip().removeprefix("+") or "1")
    return MarkerFormula(name or sources[0], text, response, fixed, tuple(reversed(brackets)), groups.pop())


def _read_cause(name: str, text: str, markers: list[str], functions: set[str]) -> CauseFormula:
    left, right = _sides(text, "Surv(entry, exit, event) ~ value(y)")
    call = expressions.parse(left).tree
    if not (isinstance(call, ast.Call) and called(call) == "Surv" and len(call.args) in (2, 3) and not call.keywords):
        raise FormulaError(f"'{text}' must start with Surv(entry, exit, event) or Surv(exit, event).")
    entry, exit, event = (Expression(ast.unparse(arg), arg) for arg in [ast.Constant(0.0), *call.args][-3:])
    # The baseline takes the intercept's place, so factors are always coded as contrasts.
    terms: list[Term] = [()]
    strata: list[Expression] = []
    for term in filter(None, _terms(right)):
        if len(term) == 1 and isinstance(tree := term[0].tree, ast.Call) and called(tree) == "strata":
            strata += [Expression(ast.unparse(arg), arg) for arg in tree.args]
        else:
            terms.append(term)
    marker_terms = {
        factor.text: _marker_term(factor.text, factor.tree, markers)
        for term in terms
        for factor in term
        if isinstance(factor.tree, ast.Call) and ast.unparse(factor.tree.func) in functions
    }
    return CauseFormula(name, text, entry, exit, event, tuple(terms), tuple(strata), marker_terms)


def _marker_term(text: str, call: ast.Call, markers: list[str]) -> MarkerTerm:
    name = ", ".join(ast.unparse(arg) for arg in [*call.args, *call.keywords])
    if name not in markers:
        raise FormulaError(f"'{text}' names the unknown marker '{name}'. {closest(name, markers)}")
    return MarkerTerm(called(call), markers.index(name))


def _sides(text: str, example: str) -> tuple[str, str]:
    tildes = [place for place, mark, depth in _marks(str(text)) if mark == "~" and depth == 0]
    if not isinstance(text, str) or len(tildes) != 1 or not text[: tildes[0]].strip():
        raise FormulaError(f"{text!r} is not a formula with balanced brackets and one '~', such as '{example}'.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def _marks(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the place and the depth of each bracket, bar and tilde outside quotes."""
    depth = 0
    for match in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|([(){}|~])""", text):
        if mark := match[1]:
            depth -= mark in ")}"
            yield match.start(), mark, depth
            depth += mark in "({"


def _random_brackets(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield where each `(terms | group)` opens, has its bar, and closes."""
    start = bar = None
    for place, mark, depth in _marks(text):
        if mark == "(" and depth == 0 and text[:place].rstrip()[-1:] in ("", "+"):
            start, bar = place, None
        elif mark == "|" and depth == 1 and bar is None:
            bar = place
        elif mark == ")" and depth == 0:
            if start is not None and bar is not None:
                yield start, bar, place
            start = None


def _terms(text: str) -> tuple[Term, ...]:
    if "." in re.split(r"[\s+*:-]+", text):
        raise FormulaError(f"'{text.strip()}' uses '.' for all other columns. Name the terms instead.")
    try:
        formula = formulaic.Formula(text)
    except Exception as error:
        raise FormulaError(f"The terms '{text.strip()}' could not be read: {str(error).splitlines()[0]}") from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise FormulaError(f"'{text.strip()}' has a '|' outside the brackets of a random effect, '(terms | id)'.")
    return tuple(tuple(_factor(factor) for factor in term.factors if factor.expr != "1") for term in formula)


def _factor(factor: Any) -> Expression:
    if factor.eval_method.value == "literal":
        raise FormulaError(f"The constant {factor.expr} cannot be a term. Put arithmetic inside I(...).")
    return expressions.column(factor.expr) if factor.eval_method.value == "lookup" else expressions.parse(factor.expr)
