"""Reading the entries of `survival`, and the marker terms in them."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import RandomTerms, split_right_side
from ltrc_pp.formulas.excess import take_out
from ltrc_pp.formulas.expressions import Expression, called, callee
from ltrc_pp.formulas.global_parameters import GlobalsOfFormula
from ltrc_pp.formulas.nodes import EFFECT_PATHS, EVENT_TERMS, PATHS, FrailtyTerm, Learned, Needs
from ltrc_pp.formulas.outcomes import Outcome, read_outcome
from ltrc_pp.formulas.reads import CurveArgument, FormulaReader, Reads, Scope, functions_in
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.terms import INTERCEPT, Term, factors_in, label_of, lone_call, read_terms, sides, without_offsets


@dataclass(frozen=True)
class CauseFormula:
    """The hazard of one cause."""

    name: str
    text: str
    outcome: Outcome
    terms: tuple[Term, ...]
    strata: tuple[Expression, ...]
    reads: Reads
    offsets: tuple[Expression, ...]
    frailty: RandomTerms | None = None  # a subject's own random intercept
    groups: tuple[RandomTerms, ...] = ()  # the brackets of effects that groups of subjects share
    after: Mapping[str, str] = field(default_factory=dict)  # the illness in each `after()`, by the text of the factor
    background: Expression | None = None  # a known rate that is added to the hazard, which the rest is the excess over
    cure: Expression | None = None  # true in the latent classes that have no hazard but the background

    @property
    def background_and_cure(self) -> list[Expression]:
        """Those of the two that it has."""
        return [expression for expression in (self.background, self.cure) if expression is not None]

    @property
    def illness(self) -> str:
        """The name of the illness that the hazard depends on, if any."""
        return next(iter(self.after.values()), "")

    @property
    def placeholders(self) -> list[str]:
        """The factors that are not computed from the tables."""
        return [*self.reads.factors, *self.after]

    @property
    def settable(self) -> list[str]:
        """The terms besides covariates that a profile gives values of."""
        return [*self.reads.terms, *self.after]

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right-hand side, less the marker terms."""
        placeholders = self.placeholders
        of_tables = [factor for factor in factors_in(self.terms) if factor.text not in placeholders]
        of_groups = [factor for bracket in self.groups for factor in bracket.factors]
        return [*of_tables, *of_groups, *self.offsets, *self.reads.columns, *self.strata, *self.background_and_cure]


def diagram_of(causes: Sequence[CauseFormula]) -> StateDiagram:
    """The state diagram, as far as it is known: the states that subjects spent time in are learned from a table."""
    names = [cause.name for cause in causes]
    depends_on = {index: names.index(cause.illness) for index, cause in enumerate(causes) if cause.illness}
    diagram = StateDiagram(names, depends_on)
    for index, cause in enumerate(causes):
        cause.outcome.join(diagram, index)
    return diagram


def naming_rows(causes: Sequence[CauseFormula]) -> Outcome:
    """The left side that names the start and the stop of the rows."""
    outcomes = [cause.outcome for cause in causes]
    return max(outcomes, key=lambda outcome: len(outcome.rows))


def marker_functions(associations: Needs, context: Mapping[str, Any], curves: Collection[str] = ()) -> Needs:
    """Every kind of marker term. A user's own `deviation`, `effect` or the like comes before the built-in one."""
    replaceable = (*EFFECT_PATHS, *EVENT_TERMS, "mean", "trend")
    user_functions = {*functions_in(context), *curves}
    built_in = [*PATHS, *(kind for kind in replaceable if kind not in user_functions)]
    return {kind: (kind,) for kind in built_in} | dict(associations)


def read_cause(
    name: str,
    text: str,
    *,
    needs: Needs,
    context: Mapping[str, Any],
    kinds: Sequence[type[Outcome]],
    origin: float | None,
    id: str,
    curves: Collection[str] = (),
) -> CauseFormula:
    """Read a hazard's formula, with its marker terms and curves still unread."""
    left, _ = sides(text, example="Surv(entry, exit, event) ~ value(y)")
    outcome = read_outcome(left, text, context=context, kinds=kinds, origin=origin)
    right = split_right_side(text, id)
    frailty = _frailty(right.subject_brackets, text)
    user_names = {*needs, *functions_in(context)}
    written_terms, offsets = without_offsets(read_terms(right.fixed_text), user_names)
    terms, strata = _without_strata(written_terms)
    terms, background = take_out("background", terms, {*user_names, *curves})
    terms, cure = take_out("cure", terms, {*user_names, *curves})
    return CauseFormula(
        name=name,
        text=text,
        outcome=outcome,
        # The baseline takes the intercept's place, so factors are always coded as contrasts.
        terms=(INTERCEPT, *(term for term in terms if term != INTERCEPT)),
        strata=tuple(strata),
        reads=Reads(),
        offsets=offsets,
        frailty=frailty,
        groups=right.group_brackets,
        background=background,
        cure=cure,
    )


def _frailty(brackets: Sequence[RandomTerms], text: str) -> RandomTerms | None:
    """A hazard's one bracket of a subject's effects, if it has any. That may hold an intercept alone."""
    if not brackets:
        return None
    if len(brackets) > 1 or brackets[0].terms != (INTERCEPT,):
        raise FormulaError(
            f"'{text}' may have one frailty, (1 | id) or (1 || id), and no other random effect of a subject."
        )
    return brackets[0]


def _without_strata(terms: Sequence[Term]) -> tuple[list[Term], list[Expression]]:
    """The terms that are no `strata()`, and what stands inside the others."""
    kept = []
    strata: list[Expression] = []
    for term in terms:
        call = lone_call(term)
        if call is None or called(call) != "strata":
            kept.append(term)
        elif call.args and not call.keywords:
            strata += map(expressions.part, call.args)
        else:
            raise FormulaError(f"'{term[0].text}' must list the columns to stratify by, and nothing else.")
    return kept, strata


def with_marker_terms(
    cause: CauseFormula,
    *,
    causes: Sequence[CauseFormula],
    scope: Scope,
    parameters: Mapping[CurveArgument, int],
    estimated: GlobalsOfFormula,
    time: str,
) -> CauseFormula:
    """One of the `causes`, with its marker terms and curves read. `parameters` has the trajectories of its curves."""
    names = [other.name for other in causes]
    with_frailty = [other.name for other in causes if other.frailty]
    illnesses = [names[index] for index in diagram_of(causes).illnesses]

    def read_frailty(text: str, call: ast.Call) -> FrailtyTerm:
        name = _other_cause(call, text, cause, among=with_frailty, quality="has a frailty, (1 | id) or (1 || id)")
        return FrailtyTerm(names.index(name))

    absorbed = {cause.outcome.clock(time), *(stratum.column for stratum in cause.strata if stratum.column)}
    reader = FormulaReader(scope, parameters, estimated, read_frailty, absorbed)
    terms, offsets, reads = reader.read(cause.terms, cause.offsets)
    after = _illnesses_read(terms, cause, illnesses, scope.needs)
    _check_line_beside_spline(terms, reads)
    if after:
        misplaced = FormulaError(
            f"'{cause.text}': after() belongs in the hazard of a Surv(), and for one illness alone."
        )
        if len(set(after.values())) > 1:
            raise misplaced
        cause.outcome.require_single(misplaced)
    return replace(cause, terms=terms, offsets=offsets, reads=reads, after=after)


def _illnesses_read(terms: Sequence[Term], cause: CauseFormula, illnesses: list[str], needs: Needs) -> dict[str, str]:
    """The illness in each `after()` among a cause's terms, by the text of the factor."""
    after = {}
    for factor in factors_in(terms):
        call = factor.tree
        if isinstance(call, ast.Call) and needs.get(callee(call)) == ("after",):
            after[factor.text] = _other_cause(call, factor.text, cause, among=illnesses, quality="is an Interval()")
    return after


def _other_cause(call: ast.Call, text: str, cause: CauseFormula, *, among: Collection[str], quality: str) -> str:
    """The name in `frailty(name)` or `after(name)`. It must be `among` the causes that have some `quality`."""
    name = ast.unparse(call.args[0]) if len(call.args) == 1 and not call.keywords else ""
    others = [other for other in among if other != cause.name]
    if name in others:
        return name
    if others:
        advice = closest(name, others)
    elif callee(call) == "frailty" and name:
        advice = f"None does. R's frailty({name}) is (1 | {name})."
    else:
        advice = "None does."
    raise FormulaError(f"'{text}' must name another entry of `survival` that {quality}. {advice}")


def _check_line_beside_spline(terms: Sequence[Term], reads: Reads) -> None:
    """Refuse a marker term beside a spline of it, which holds the straight line too."""
    # Each term by the set of its factors: the node of one that has a node, and the text of any other.
    term_by_product = {}
    for term in terms:
        product = frozenset(reads.factors.get(factor.text, factor.text) for factor in term)
        term_by_product[product] = term
    for product, term in term_by_product.items():
        splines = [factor for factor in product if isinstance(factor, Learned)]
        for spline in splines:
            line = term_by_product.get((product - {spline}) | set(spline.parts))
            if line is not None:
                raise FormulaError(
                    f"'{label_of(term)}' already holds '{label_of(line)}', so the two are collinear. Leave that out."
                )
