"""Reading the entries of `longitudinal`: markers, and trajectories for the parameters of their families."""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.terms import Term, marks, read_terms, sides, without_offsets

# The calls that may stand around a response, with the columns that each takes; `given` takes any, by name.
_WRAPPERS = {"p": ("trials",), "censored": ("lower", "upper"), "given": ()}


class Traits(NamedTuple):
    """What a formula's meaning depends on in its marker's family."""

    parameters: tuple[str, ...] = ()
    ordinal: bool = False


@dataclass(frozen=True)
class RandomTerms:
    """One bracket of random effects."""

    terms: tuple[Term, ...]
    correlated: bool


@dataclass(frozen=True)
class MarkerFormula:
    """The mixed model of one trajectory.

    That of a family's parameter, such as `sigma(y)`, counts as a marker too. It shares the response, and so the
    visits, of its `owner`.
    """

    name: str
    text: str
    response: Expression
    fixed: tuple[Term, ...]
    random: tuple[RandomTerms, ...]
    group: str  # empty if there are no random effects
    offsets: tuple[Expression, ...] = ()
    given: Mapping[str, Expression] = field(default_factory=dict)  # what the family reads besides the response
    ordinal: bool = False
    owner: int | None = None
    parameter: str = ""

    @property
    def parts(self) -> list[tuple[Term, ...]]:
        """The fixed terms, then those of each bracket."""
        return [self.fixed, *(bracket.terms for bracket in self.random)]

    @property
    def extras(self) -> list[Expression]:
        """The expressions that bear on a measurement, but are no part of the trajectory."""
        return [*self.offsets, *self.given.values()]

    @property
    def factors(self) -> list[Expression]:
        """The expressions that are computed at each visit, the response aside."""
        return [*self.factors_of("value"), *self.extras]

    def factors_of(self, path: str) -> list[Expression]:
        """The expressions that a value, a deviation or the like is computed from."""
        parts = {"effect": [], "deviation": self.parts[1:]}.get(path, self.parts)
        return [factor for terms in parts for term in terms for factor in term]


def read_markers(
    entries: Sequence[tuple[str, str]], context: Collection[str], traits_of: Callable[[str], Traits]
) -> tuple[MarkerFormula, ...]:
    """Read (name, formula) pairs, in which a name may be empty."""
    lefts = [
        expressions.parse(re.sub(r"^\s*\{(.*)\}\s*$", r"I(\1)", sides(text, "y ~ time + (1 + time | id)")[0]))
        for _, text in entries
    ]
    unwrapped = [_unwrap(left, context) for left in lefts]
    names = [key or _name(response, context) for (key, _), (response, _) in zip(entries, unwrapped)]
    markers = []
    for place, ((key, text), left, (response, given)) in enumerate(zip(entries, lefts, unwrapped)):
        others = [name if other != place else "" for other, name in enumerate(names)]
        if parameter := _parameter(key, left, others, context, traits_of):
            target = left.names[0]
            owner = _owner(target, others, lefts, traits_of(target))
            fixed, random, group, offsets = _right_side(text, context, needs_effects=False)
            name, response = key or f"{target}_{parameter}", unwrapped[owner][0]
            markers.append(
                MarkerFormula(name, text, response, fixed, random, group, offsets, {}, False, owner, parameter)
            )
        else:
            _name(response, context, several=True)
            fixed, random, group, offsets = _right_side(text, context, needs_effects=True)
            # Thresholds take the intercept's place, so factors are always coded as contrasts.
            fixed = ((), *filter(None, fixed)) if (ordinal := traits_of(names[place]).ordinal) else fixed
            markers.append(MarkerFormula(names[place], text, response, fixed, random, group, offsets, given, ordinal))
    _check_parameters(markers)
    return tuple(markers)


def _unwrap(left: Expression, context: Collection[str]) -> tuple[Expression, dict[str, Expression]]:
    """The response inside `p()`, `censored()` or `given()`, and the columns that they name."""
    call = left.tree
    if not isinstance(call, ast.Call) or (name := ast.unparse(call.func)) not in _WRAPPERS or name in context:
        return left, {}
    known = _WRAPPERS[name]
    pairs = [*zip(known, call.args[1:]), *((keyword.arg or "", keyword.value) for keyword in call.keywords)]
    response, given = _unwrap(expressions.part(call.args[0]), context) if call.args else (left, {})
    keys = [*given, *(key for key, _ in pairs)]
    if not (0 < len(call.args) <= 1 + len(known) and pairs and len(set(keys)) == len(keys) and all(keys)) or any(
        known and key not in known for key, _ in pairs
    ):
        forms = {"p": "p(successes, trials)", "censored": "censored(y, lower=…, upper=…), with one limit or both"}
        raise FormulaError(f"'{left.text}' must have the form {forms.get(name, 'given(y, argument=column)')}.")
    left_open = [key for key, node in pairs if name == "censored" and getattr(node, "value", 0) is None]
    return response, given | {key: expressions.part(node) for key, node in pairs if key not in left_open}


def _name(response: Expression, context: Collection[str], several: bool = False) -> str:
    sources = [source for source in response.names if source not in context]
    if not sources or (len(sources) > 1 and not several):
        raise FormulaError(
            f"The response '{response.text}' must use one column. To use several, name the marker: "
            "longitudinal={'name': formula}."
        )
    return sources[0]


def _called_on(left: Expression) -> str:
    """The function's name, if a left side is no more than `function(name)`."""
    match left.tree:
        case ast.Call(func=ast.Name(id=name), args=[ast.Name()], keywords=[]):
            return name
    return ""


def _parameter(
    key: str, left: Expression, others: list[str], context: Collection[str], traits_of: Callable[[str], Traits]
) -> str:
    """The parameter that a left side such as `sigma(y)` stands for; empty if it is a response."""
    if not (name := _called_on(left)) or name in context or (target := left.names[0]) not in others:
        return ""
    known = traits_of(target).parameters
    if name in FUNCTIONS:  # scale(y) may be either
        return name if name in known and key in ("", f"{target}_{name}") else ""
    if name not in known or traits_of(target).ordinal:
        has = f"the parameters {some(known)}" if known and not traits_of(target).ordinal else "no such parameter"
        raise FormulaError(f"'{left.text}' cannot have a formula: the family of '{target}' has {has}.")
    return name


def _owner(target: str, others: list[str], lefts: list[Expression], traits: Traits) -> int:
    for place, (name, left) in enumerate(zip(others, lefts)):
        if name == target and _called_on(left) not in set(traits.parameters) - set(FUNCTIONS):
            return place
    raise FormulaError(f"The parameters of '{target}' have formulas, but '{target}' itself has none. Add one.")


def _check_parameters(markers: Sequence[MarkerFormula]) -> None:
    taken = {(place, name) for place, marker in enumerate(markers) for name in marker.given}
    for marker in markers:
        if marker.owner is None:
            continue
        if markers[marker.owner].owner is not None:
            raise FormulaError(f"'{marker.text}' must name a marker that is measured.")
        if (marker.owner, marker.parameter) in taken:
            raise FormulaError(f"'{marker.parameter}' of '{markers[marker.owner].name}' is set twice. Keep one.")
        taken.add((marker.owner, marker.parameter))


def _right_side(
    text: str, context: Collection[str], needs_effects: bool
) -> tuple[tuple[Term, ...], tuple[RandomTerms, ...], str, tuple[Expression, ...]]:
    """The fixed terms, the brackets of random effects, their group, and the offsets."""
    right, brackets, groups = without_brackets(sides(text, "")[1], text)
    if len(groups) > 1 or (needs_effects and not groups) or not all(bracket.terms for bracket in brackets):
        raise FormulaError(f"'{text}' needs random effects grouped by one column, as in '+ (1 + time | id)'.")
    fixed, offsets = without_offsets(read_terms(right.strip().removeprefix("+") or "1"), context)
    return fixed, brackets, "".join(groups), offsets


def without_brackets(right: str, text: str) -> tuple[str, tuple[RandomTerms, ...], set[str]]:
    """The right side of the formula `text` less its brackets of random effects, those brackets, and their groups."""
    brackets, groups = [], set()
    for start, bar, stop in reversed(list(_random_brackets(right))):
        correlated = right[bar + 1] != "|"
        groups.add(_group(right[bar + 1 : stop].lstrip("|").strip()))
        if right[stop + 1 :].lstrip()[:1] not in ("", "+", "-"):
            raise FormulaError(f"In '{text}', a bracket of random effects can only be added to the other terms.")
        brackets.append(RandomTerms(read_terms(right[start + 1 : bar]), correlated))
        right = right[:start].rstrip().removesuffix("+") + right[stop + 1 :]
    return (right.strip().removeprefix("+") or "1") if brackets else right, tuple(reversed(brackets)), groups


def _group(text: str) -> str:
    if not re.fullmatch(r"`[^`]*`", text) and re.search(r"[/:*+]", text):
        raise FormulaError(
            f"Random effects are grouped by '{text}', but nested and crossed groups are not supported. Group them by "
            "the subject's id alone, and use the other column as a covariate or in strata()."
        )
    return text.strip("`")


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
