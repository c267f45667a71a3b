"""Reading the entries of `survival`, and the marker terms in them."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.markers import without_brackets
from ltrc_pp.formulas.outcomes import Outcome, State, read_outcome
from ltrc_pp.formulas.terms import Term, read_terms, sides, without_offsets

PATHS = ("value", "slope", "area")  # of the whole trajectory; a user's association may read these
OWN_PATHS = ("deviation", "effect")  # of the random effects alone
EVENT_TERMS = ("frailty", "after")  # of another cause
_WINDOWED = {"slope", "area"}
Needs = Mapping[str, tuple[str, ...]]  # the paths that each kind of marker term reads


class MarkerTerm(NamedTuple):
    """A function of one marker's trajectory, such as `value(bili)`. A path is such a term that is linear in b.

    A frailty counts as one too. Frailties are numbered after the markers.
    """

    function: str
    marker: int
    lag: float = 0.0
    window: float = 0.0  # none
    effect: int | str = 0  # which one `effect()` takes, by place or by name

    def paths(self, needs: Needs) -> list["MarkerTerm"]:
        """The paths that it reads."""
        return [self._replace(function=kind, window=self.window * (kind in _WINDOWED)) for kind in needs[self.function]]


class Frailty(NamedTuple):
    """A hazard's own random intercept."""

    group: str
    correlated: bool  # with the markers' random effects


@dataclass(frozen=True)
class CauseFormula:
    """The hazard of one cause."""

    name: str
    text: str
    outcome: Outcome
    terms: tuple[Term, ...]
    strata: tuple[Expression, ...]
    marker_terms: Mapping[str, MarkerTerm]  # by the text of the factor
    offsets: tuple[Expression, ...]
    frailty: Frailty | None = None
    after: Mapping[str, str] = field(default_factory=dict)  # the illness in each `after()`, by the text of the factor

    @property
    def illness(self) -> str:
        """The name of the illness that the hazard depends on, if any."""
        return next(iter(self.after.values()), "")

    @property
    def placeholders(self) -> list[str]:
        """The factors that are not computed from the tables."""
        return [*self.marker_terms, *self.after]

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side, less the marker terms."""
        plain = [factor for term in self.terms for factor in term if factor.text not in self.placeholders]
        return [*plain, *self.offsets, *self.strata]


def states_of(causes: Sequence[CauseFormula]) -> list[State]:
    """The states that the transitions name: those that can be left, and then the others."""
    moves = [cause.outcome for cause in causes if cause.outcome.sources]
    return list(dict.fromkeys([*(state for own in moves for state in own.sources), *(own.target for own in moves)]))


def marker_functions(associations: Needs, context: Mapping[str, Any]) -> Needs:
    """Every kind of marker term. A user's own `deviation`, `effect` or the like comes before the built-in one."""
    built_in = [*PATHS, *(kind for kind in (*OWN_PATHS, *EVENT_TERMS) if not callable(context.get(kind)))]
    return {kind: (kind,) for kind in built_in} | dict(associations)


def read_causes(
    texts: Mapping[str, str], markers: Sequence[str], needs: Needs, context: Mapping[str, Any]
) -> tuple[CauseFormula, ...]:
    """Read the hazards' formulas, by name."""
    causes = [_read_cause(name, text, context, needs) for name, text in texts.items()]
    frail = [cause.name for cause in causes if cause.frailty]
    illnesses = [cause.name for cause in causes if cause.outcome.kind == "Interval"]

    def with_terms(cause: CauseFormula) -> CauseFormula:
        known, after = {}, {}
        for factor in (factor for term in cause.terms for factor in term):
            if not isinstance(call := factor.tree, ast.Call) or (paths := needs.get(ast.unparse(call.func))) is None:
                continue
            if paths == ("after",):
                after[factor.text] = illnesses[_other_cause(factor.text, call, cause, illnesses, "is an Interval()")]
            elif paths == ("frailty",):
                place = _other_cause(factor.text, call, cause, frail, "has a frailty, (1 | id) or (1 || id)")
                known[factor.text] = MarkerTerm("frailty", len(markers) + place)
            else:
                known[factor.text] = _marker_term(factor.text, call, markers, paths, context)
        if after and (cause.outcome.kind != "Surv" or len(set(after.values())) > 1):
            raise FormulaError(f"'{cause.text}': after() belongs in the hazard of a Surv(), and for one illness alone.")
        return replace(cause, marker_terms=known, after=after)

    return tuple(map(with_terms, causes))


def _other_cause(text: str, call: ast.Call, cause: CauseFormula, names: list[str], quality: str) -> int:
    name = ast.unparse(call.args[0]) if len(call.args) == 1 and not call.keywords else ""
    if name not in names or name == cause.name:
        advice = closest(name, others) if (others := [each for each in names if each != cause.name]) else "None does."
        raise FormulaError(f"'{text}' must name another entry of `survival` that {quality}. {advice}")
    return names.index(name)


def _read_cause(name: str, text: str, context: Mapping[str, Any], needs: Needs) -> CauseFormula:
    """One hazard, with its marker terms still unread."""
    left, right = sides(text, "Surv(entry, exit, event) ~ value(y)")
    outcome, (right, brackets, groups) = read_outcome(left, text, context), without_brackets(right, text)
    if [bracket.terms for bracket in brackets] not in ([], [((),)]):
        raise FormulaError(f"'{text}' may have one frailty, (1 | id) or (1 || id), and no other random effect.")
    frailty = Frailty(groups.pop(), brackets[0].correlated) if brackets else None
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
    return CauseFormula(name, text, outcome, tuple(terms), tuple(strata), {}, offsets, frailty)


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
