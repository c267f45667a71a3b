"""Reading the `longitudinal` and `survival` formulas. No data is needed, and nothing is run."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.errors import FormulaError, closest, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.terms import Term, marks, read_terms

PATHS = ("value", "slope", "area")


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
    def parts(self) -> list[tuple[Term, ...]]:
        """The fixed terms, then those of each bracket."""
        return [self.fixed, *(bracket.terms for bracket in self.random)]

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side."""
        return [factor for terms in self.parts for term in terms for factor in term]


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
    independent: tuple[tuple[str, str], ...] = ()  # pairs of markers whose random effects do not correlate

    @property
    def leaders(self) -> list[int]:
        """For each marker, the first marker that it may correlate with."""
        names = [marker.name for marker in self.markers]
        return [[(other, name) in self.independent for other in names].index(False) for name in names]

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
        return [*self.factors, *self.outside_terms]

    @property
    def outside_terms(self) -> list[Expression]:
        """The responses, the arguments of Surv() and the strata."""
        outcomes = [part for cause in self.causes for part in (cause.entry, cause.exit, cause.event, *cause.strata)]
        return [*(marker.response for marker in self.markers), *outcomes]

    @property
    def labels(self) -> set[str]:
        """The covariates that are only ever used as labels."""
        strata = [part for cause in self.causes for part in cause.strata]
        return expressions.label_columns(
            [each for each in self.factors if not any(each is part for part in strata)], strata
        )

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
    independent: str | Sequence[Sequence[str]] | None = (),
) -> Formulas:
    """Read and cross-check a model's formulas; `associations` names the user's own marker terms."""
    if not isinstance(survival, str | Mapping) or not survival or not longitudinal:
        raise FormulaError("Give at least one marker, and `survival` as one formula or as a dict of them by cause.")
    listed = [longitudinal] if isinstance(longitudinal, str) else longitudinal
    named = list(listed.items()) if isinstance(listed, Mapping) else [("", text) for text in listed]
    hazards = {"hazard": survival} if isinstance(survival, str) else survival
    _check_size([*named, *hazards.items()])
    markers = tuple(_read_marker(name, text, set(context)) for name, text in named)
    functions, names = {*PATHS, *associations}, [marker.name for marker in markers]
    causes = tuple(_read_cause(name, text, names, functions) for name, text in hazards.items())
    formulas = Formulas(markers, causes, time, dict(context), _independent_pairs(independent or (), names))
    parts = [*(terms for marker in markers for terms in marker.parts), *(cause.terms for cause in causes)]
    require_within(sum(map(len, parts)), "terms", markers[0].text)
    _check_together(formulas, functions)
    return formulas


def _independent_pairs(given: str | Sequence[Sequence[str]], names: list[str]) -> tuple[tuple[str, str], ...]:
    every = list(combinations(names, 2))
    pairs = every if given == "all" else [tuple(pair) for pair in given]
    if wrong := [pair for pair in pairs if pair not in every and pair[::-1] not in every]:
        raise FormulaError(f"`independent` takes 'all', or pairs of markers among {some(names)}; {wrong[0]} is none.")
    apart = np.array([[(one, other) in pairs or (other, one) in pairs for other in names] for one in names])
    for one, other in np.argwhere(apart & (~apart @ ~apart)):
        between = names[np.argmax(~apart[one] & ~apart[other])]
        raise FormulaError(
            f"`independent` must split the markers into groups, but '{names[one]}' and '{names[other]}' would both "
            f"correlate with '{between}'. Make it independent of one of them too."
        )
    return tuple((names[one], names[other]) for one, other in np.argwhere(np.triu(apart)))


def _check_size(parts: list[tuple[Any, Any]]) -> None:
    if not all(isinstance(each, str) for part in parts for each in part):
        raise FormulaError("Each formula, and each name of a marker or a cause, must be text.")
    require_within(len(parts), "markers and causes", parts[0][1])
    require_within(
        sum(len(name) + len(text) for name, text in parts), "characters", max((text for _, text in parts), key=len)
    )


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
        own = {name for name, value in formulas.context.items() if callable(value)}
        expressions.check_calls(expression, functions | own | {"strata"}, formulas.context)
        for name in set(expression.names) & (set(formulas.context) - own):
            require_within(np.size(np.array(formulas.context[name], dtype=object)), "values in a constant", name)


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
        groups.add(_group(right[bar + 1 : stop].lstrip("|").strip()))
        if right[stop + 1 :].lstrip()[:1] not in ("", "+", "-"):
            raise FormulaError(f"In '{text}', a bracket of random effects can only be added to the other terms.")
        brackets.append(RandomTerms(read_terms(right[start + 1 : bar]), correlated))
        right = right[:start].rstrip().removesuffix("+") + right[stop + 1 :]
    if len(groups) != 1 or not all(bracket.terms for bracket in brackets):
        raise FormulaError(f"'{text}' needs random effects grouped by one column, as in '+ (1 + time | id)'.")
    fixed = read_terms(right.strip().removeprefix("+") or "1")
    return MarkerFormula(name or sources[0], text, response, fixed, tuple(reversed(brackets)), groups.pop())


def _group(text: str) -> str:
    if not re.fullmatch(r"`[^`]*`", text) and re.search(r"[/:*+]", text):
        raise FormulaError(
            f"Random effects are grouped by '{text}', but nested and crossed groups are not supported. Group them by "
            "the subject's id alone, and use the other column as a covariate or in strata()."
        )
    return text.strip("`")


def _read_cause(name: str, text: str, markers: list[str], functions: set[str]) -> CauseFormula:
    left, right = _sides(text, "Surv(entry, exit, event) ~ value(y)")
    call = expressions.parse(left).tree
    if not (isinstance(call, ast.Call) and called(call) == "Surv" and len(call.args) in (2, 3) and not call.keywords):
        raise FormulaError(f"'{text}' must start with Surv(entry, exit, event) or Surv(exit, event).")
    entry, exit, event = (Expression(ast.unparse(arg), arg) for arg in [ast.Constant(0.0), *call.args][-3:])
    # The baseline takes the intercept's place, so factors are always coded as contrasts.
    terms: list[Term] = [()]
    strata: list[Expression] = []
    for term in filter(None, read_terms(right)):
        if len(term) == 1 and isinstance(tree := term[0].tree, ast.Call) and called(tree) == "strata":
            if tree.keywords or not tree.args:
                raise FormulaError(f"'{term[0].text}' must list the columns to stratify by, and nothing else.")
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
        dotted = any(isinstance(arg, ast.Attribute) for arg in call.args)
        advice = (
            f"A name with a dot needs backticks wherever it stands: `{name}`." if dotted else closest(name, markers)
        )
        raise FormulaError(f"'{text}' names the unknown marker '{name}'. {advice}")
    return MarkerTerm(called(call), markers.index(name))


def _sides(text: str, example: str) -> tuple[str, str]:
    tildes = [place for place, mark, depth in marks(text) if mark == "~" and depth == 0]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise FormulaError(f"{text!r} is not a formula with balanced brackets and one '~', such as '{example}'.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def _random_brackets(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield where each `(terms | group)` opens, has its bar, and closes."""
    start = bar = None
    for place, mark, depth in marks(text):
        if mark == "(" and depth == 0 and text[:place].rstrip()[-1:] in ("", "+"):
            start, bar = place, None
        elif mark == "|" and depth == 1 and bar is None:
            bar = place
        elif mark == ")" and depth == 0:
            if start is not None and bar is not None:
                yield start, bar, place
            start = None
