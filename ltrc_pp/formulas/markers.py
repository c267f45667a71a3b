"""Reading the entries of `longitudinal`: markers, latent trajectories, and those of parameters."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import RandomTerms, without_brackets
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.reads import Reads, Signature, curve_parameters
from ltrc_pp.formulas.terms import Term, read_terms, sides, without_offsets

# The calls that may stand around a response, with the columns that each takes; `given` takes any, by name.
_WRAPPERS = {"p": ("trials",), "censored": ("lower", "upper"), "given": ()}

_NOTHING = expressions.part(ast.Constant(0))  # the response of what is never measured
LIMITS = {"lower": -math.inf, "upper": math.inf}  # each side of `censored()`, with the end that lies beyond it


class Traits(NamedTuple):
    """What a formula's meaning depends on in its marker's family."""

    parameters: tuple[str, ...] = ()
    ordinal: bool = False


@dataclass(frozen=True)
class MarkerFormula:
    """The mixed model of one trajectory.

    That of a family's parameter, such as `sigma(y)`, counts as a marker too. It shares the response, and so the
    visits, of its `owner`. So does a `hidden` one, which is latent or a curve's parameter, and has neither.
    """

    name: str
    text: str
    response: Expression
    fixed: tuple[Term, ...]
    random: tuple[RandomTerms, ...]
    groups: tuple[RandomTerms, ...]  # the brackets of effects that groups of subjects share
    offsets: tuple[Expression, ...] = ()
    given: Mapping[str, Expression] = field(default_factory=dict)  # what the family reads besides the response
    ordinal: bool = False
    owner: int | None = None
    parameter: str = ""
    reads: Reads = field(default_factory=Reads)
    hidden: str = ""  # what it is, in words
    is_written: bool = True  # or else it stands for a curve's parameter that is one number
    link: Expression | None = None  # the knots of monotone(), as the formula gives them

    @property
    def is_measured(self) -> bool:
        """Whether it has measurements of its own."""
        return self.owner is None and not self.hidden

    @property
    def dropped(self) -> int:
        """How many leading columns of the fixed terms are left out: the intercept, if thresholds take its place."""
        return int(self.ordinal)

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
        """Its own expressions that are computed at each visit, the response aside."""
        return [*self.factors_of("value"), *self.extras]

    def factors_of(self, path: str) -> list[Expression]:
        """Its own expressions that a value, a deviation, the population's mean or the like is computed from."""
        random = [factor for terms in self.parts[1:] for term in terms for factor in term]
        fixed = [factor for term in self.fixed for factor in term if factor.text not in self.reads.factors]
        parts = {"effect": [], "deviation": random, "mean": [*fixed, *self.reads.columns]}
        shared = [factor for bracket in self.groups for factor in bracket.factors]
        return parts.get(path, [*fixed, *random, *shared, *self.reads.columns])


class CurveContext(NamedTuple):
    """What gives a formula's curves their parameters."""

    terms: Sequence[Term]
    offsets: Sequence[Expression]


def read_markers(
    entries: Sequence[tuple[str, str]],
    context: Collection[str],
    traits_of: Callable[[str], Traits],
    curves: Mapping[str, Signature],
    hazards: Mapping[str, CurveContext],
    id: str,
) -> tuple[list[MarkerFormula], dict[str, dict[tuple[str, str], int]]]:
    """Read (name, formula) pairs, in which a name may be empty, with their marker terms and curves still unread.

    The second result has the trajectory of each parameter of each formula's curves, those of `hazards` too.
    """
    lefts = [
        expressions.parse(re.sub(r"^\s*\{(.*)\}\s*$", r"I(\1)", sides(text, "y ~ time + (1 + time | id)")[0]))
        for _, text in entries
    ]
    rights, unwrapped = (
        [_right_side(text, context, id) for _, text in entries],
        [_unwrap(each, context) for each in lefts],
    )
    names = [key or _name(response, context) for (key, _), (response, *_) in zip(entries, unwrapped)]
    latent = [_called_on(left) == "latent" and "latent" not in context for left in lefts]
    of_curves = {name: list(curve_parameters(*own, curves).values()) for name, own in hazards.items()}
    for name, (fixed, _, _, offsets), is_latent in zip(names, rights, latent):
        if any(ast.unparse(call.func) in curves for each in (*chain(*fixed), *offsets) for call in each.calls):
            taken = () if is_latent else traits_of(name).parameters
            of_curves.setdefault(name, list(curve_parameters(fixed, offsets, curves, taken).values()))
    markers = []
    for place, ((key, text), left, (response, given, link)) in enumerate(zip(entries, lefts, unwrapped)):
        others = [name if other != place else "" for other, name in enumerate(names)]
        own, target = MarkerFormula(names[place], text, response, *rights[place]), left.names[0] if left.names else ""
        if latent[place]:
            markers.append(replace(own, response=_NOTHING, hidden="latent"))
        elif _is_of_curve(key, left, [*others, *hazards], of_curves, context):
            name = _called_on(left)
            markers.append(_of_curve(replace(own, name=key or f"{target}_{name}"), target, name))
        elif parameter := _parameter(key, left, others, context, traits_of, of_curves):
            owner = _owner(target, others, lefts, (*traits_of(target).parameters, *of_curves.get(target, ())))
            name, response = key or f"{target}_{parameter}", unwrapped[owner][0]
            markers.append(replace(own, name=name, response=response, owner=owner, parameter=parameter))
        else:
            _name(response, context, several=True)
            # Thresholds take the intercept's place, so factors are always coded as contrasts.
            fixed = ((), *filter(None, own.fixed)) if (ordinal := traits_of(own.name).ordinal) else own.fixed
            markers.append(replace(own, fixed=fixed, given=given, ordinal=ordinal, link=link))
    _check_parameters(markers)
    formulas = {own.name: CurveContext(own.fixed, own.offsets) for own in markers} | dict(hazards)
    return _with_parameters(markers, formulas, curves, traits_of)


def _with_parameters(
    markers: list[MarkerFormula],
    formulas: Mapping[str, CurveContext],
    curves: Mapping[str, Signature],
    traits_of: Callable[[str], Traits],
) -> tuple[list[MarkerFormula], dict[str, dict[tuple[str, str], int]]]:
    """Add a trajectory for each parameter of a curve that has no formula of its own."""
    measured, places = [own.name for own in markers if own.is_measured], dict[str, dict[tuple[str, str], int]]()
    for holder, formula in formulas.items():
        taken, places[holder] = traits_of(holder).parameters if holder in measured else (), {}
        for key, name in curve_parameters(*formula, curves, taken).items():
            one = _of_curve(
                MarkerFormula(f"{holder}_{name}", f"{name}({holder}) ~ 1", _NOTHING, ((),), (), ()), holder, name
            )
            found = [index for index, own in enumerate(markers) if (own.hidden, own.parameter) == (one.hidden, name)]
            if len(found) > 1:
                raise FormulaError(f"'{name}' of '{holder}' is set twice. Keep one.")
            places[holder][key] = found[0] if found else len(markers)
            markers += [] if found else [replace(one, is_written=False)]
    return markers, places


def _is_of_curve(
    key: str, left: Expression, holders: Sequence[str], of_curves: Mapping[str, list[str]], context: Collection[str]
) -> bool:
    """Whether a left side such as `onset(y)` is a parameter of a curve."""
    if not (name := _called_on(left)) or name in context or (target := left.names[0]) not in holders:
        return False
    return name in of_curves.get(target, ()) and (name not in FUNCTIONS or key in ("", f"{target}_{name}"))


def _of_curve(formula: MarkerFormula, holder: str, name: str) -> MarkerFormula:
    return replace(formula, response=_NOTHING, hidden=f"a parameter of a curve in {holder}", parameter=name)


def _unwrap(left: Expression, context: Collection[str]) -> tuple[Expression, dict[str, Expression], Expression | None]:
    """The response inside `p()`, `censored()`, `given()` or `monotone()`, the columns that they name, and any knots."""
    call = left.tree
    if isinstance(call, ast.Call) and ast.unparse(call.func) == "cbind" and "cbind" not in context:
        raise FormulaError(
            f"'{left.text}' is R's. For successes out of trials, write {_as_proportion(call)} with family='binomial'. "
            "For several markers, give a list of formulas."
        )
    if isinstance(call, ast.Call) and ast.unparse(call.func) == "monotone" and "monotone" not in context:
        settings = [*call.args[1:], *(each.value for each in call.keywords if each.arg == "knots")]
        response, given, inner = _unwrap(expressions.part(call.args[0]), context) if call.args else (left, {}, left)
        if inner or len(settings) > 1 or len(call.args) + len(call.keywords) != 1 + len(settings):
            raise FormulaError(f"'{left.text}' must have the form monotone(y) or monotone(y, knots=…).")
        return response, given, expressions.part(settings[0] if settings else ast.Constant(None))
    if not isinstance(call, ast.Call) or (name := ast.unparse(call.func)) not in _WRAPPERS or name in context:
        return left, {}, None
    known = _WRAPPERS[name]
    pairs = [*zip(known, call.args[1:]), *((keyword.arg or "", keyword.value) for keyword in call.keywords)]
    response, given, link = _unwrap(expressions.part(call.args[0]), context) if call.args else (left, {}, None)
    keys = [*given, *(key for key, _ in pairs)]
    if not (0 < len(call.args) <= 1 + len(known) and pairs and len(set(keys)) == len(keys) and all(keys)) or any(
        known and key not in known for key, _ in pairs
    ):
        forms = {"p": "p(successes, trials)", "censored": "censored(y, lower=…, upper=…), with one limit or both"}
        raise FormulaError(f"'{left.text}' must have the form {forms.get(name, 'given(y, argument=column)')}.")
    left_open = [key for key, node in pairs if name == "censored" and getattr(node, "value", 0) is None]
    return response, given | {key: expressions.part(node) for key, node in pairs if key not in left_open}, link


def _as_proportion(cbind: ast.Call) -> str:
    """R's cbind(successes, failures) as p(successes, trials)."""
    match cbind.args:
        case [successes, ast.BinOp(left=trials, op=ast.Sub(), right=taken)] if ast.dump(taken) == ast.dump(successes):
            return f"p({expressions.spelled(successes)}, {expressions.spelled(trials)})"
        case [successes, failures]:
            trials = ast.BinOp(successes, ast.Add(), failures)
            return f"p({expressions.spelled(successes)}, {expressions.spelled(trials)})"
    return "p(successes, trials)"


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
    key: str,
    left: Expression,
    others: list[str],
    context: Collection[str],
    traits_of: Callable[[str], Traits],
    of_curves: Mapping[str, list[str]],
) -> str:
    """The parameter that a left side such as `sigma(y)` stands for; empty if it is a response."""
    if not (name := _called_on(left)) or name in context or (target := left.names[0]) not in others:
        return ""
    known = traits_of(target).parameters
    if name in FUNCTIONS:  # scale(y) may be either
        return name if name in known and key in ("", f"{target}_{name}") else ""
    if name not in known or traits_of(target).ordinal:
        has = f"the parameters {some(known)}" if known and not traits_of(target).ordinal else "no such parameter"
        has += f", and its curves have {some(of_curves[target])}" if of_curves.get(target) else ""
        raise FormulaError(f"'{left.text}' cannot have a formula: the family of '{target}' has {has}.")
    return name


def _owner(target: str, others: list[str], lefts: list[Expression], parameters: Sequence[str]) -> int:
    for place, (name, left) in enumerate(zip(others, lefts)):
        if name == target and _called_on(left) not in set(parameters) - set(FUNCTIONS):
            return place
    raise FormulaError(f"The parameters of '{target}' have formulas, but '{target}' itself has none. Add one.")


def _check_parameters(markers: Sequence[MarkerFormula]) -> None:
    taken = {(place, name) for place, marker in enumerate(markers) for name in marker.given}
    for marker in markers:
        if marker.owner is None:
            continue
        if not markers[marker.owner].is_measured:
            raise FormulaError(f"'{marker.text}' must name a marker that is measured.")
        if (marker.owner, marker.parameter) in taken:
            raise FormulaError(f"'{marker.parameter}' of '{markers[marker.owner].name}' is set twice. Keep one.")
        taken.add((marker.owner, marker.parameter))


def _right_side(
    text: str, context: Collection[str], id: str
) -> tuple[tuple[Term, ...], tuple[RandomTerms, ...], tuple[RandomTerms, ...], tuple[Expression, ...]]:
    """The fixed terms, the subject's brackets of random effects, those of groups, and the offsets."""
    right, brackets, groups = without_brackets(text, id)
    fixed, offsets = without_offsets(read_terms(right.strip().removeprefix("+") or "1"), context)
    return fixed, brackets, groups, offsets
