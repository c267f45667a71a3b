"""Reading the entries of `survival`, and the marker terms in them."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import RandomTerms, without_brackets
from ltrc_pp.formulas.expressions import Expression, called
from ltrc_pp.formulas.nodes import EVENT_TERMS, OWN_PATHS, PATHS, FrailtyTerm, Learned, Needs
from ltrc_pp.formulas.outcomes import Outcome, read_outcome
from ltrc_pp.formulas.reads import FormulaReader, Reads, Scope
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.terms import Term, read_terms, sides, without_offsets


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
        plain = [factor for term in self.terms for factor in term if factor.text not in self.placeholders]
        plain += [factor for bracket in self.groups for factor in bracket.factors]
        return [*plain, *self.offsets, *self.reads.columns, *self.strata]


def diagram_of(causes: Sequence[CauseFormula]) -> StateDiagram:
    """The state diagram, as far as it is known: the states that subjects spent time in are learned from a table."""
    names = [cause.name for cause in causes]
    diagram = StateDiagram(names, {index: names.index(own.illness) for index, own in enumerate(causes) if own.illness})
    for index, cause in enumerate(causes):
        cause.outcome.join(diagram, index)
    return diagram


def marker_functions(associations: Needs, context: Mapping[str, Any]) -> Needs:
    """Every kind of marker term. A user's own `deviation`, `effect` or the like comes before the built-in one."""
    built_in = [*PATHS, *(kind for kind in (*OWN_PATHS, *EVENT_TERMS, "mean") if not callable(context.get(kind)))]
    return {kind: (kind,) for kind in built_in} | dict(associations)


def read_causes(
    texts: Mapping[str, str],
    needs: Needs,
    context: Mapping[str, Any],
    kinds: Sequence[type[Outcome]],
    origin: float | None,
    id: str,
) -> list[CauseFormula]:
    """Read the hazards' formulas, by name, with their marker terms and curves still unread."""
    return [_read_cause(name, text, context, needs, kinds, origin, id) for name, text in texts.items()]


def with_reads(
    causes: Sequence[CauseFormula], scope: Scope, parameters: Mapping[str, Mapping[tuple[str, str], int]], time: str
) -> tuple[CauseFormula, ...]:
    """Read those too. `parameters` has the trajectories of each formula's curves."""
    names, frail = [cause.name for cause in causes], [cause.name for cause in causes if cause.frailty]
    illnesses = [causes[index].name for index in diagram_of(causes).illnesses]

    def with_terms(cause: CauseFormula) -> CauseFormula:
        def frailty(text: str, call: ast.Call) -> FrailtyTerm:
            place = _other_cause(text, call, cause, frail, "has a frailty, (1 | id) or (1 || id)")
            return FrailtyTerm(names.index(frail[place]))

        absorbed = {cause.outcome.clock(time), *filter(None, (part.column for part in cause.strata))}
        terms, offsets, reads = FormulaReader(scope, parameters[cause.name], frailty, absorbed).read(
            cause.terms, cause.offsets
        )
        after = {}
        for factor in (factor for term in terms for factor in term):
            if isinstance(call := factor.tree, ast.Call) and scope.needs.get(ast.unparse(call.func)) == ("after",):
                after[factor.text] = illnesses[_other_cause(factor.text, call, cause, illnesses, "is an Interval()")]
        _check_spans(terms, reads)
        misplaced = FormulaError(
            f"'{cause.text}': after() belongs in the hazard of a Surv(), and for one illness alone."
        )
        if len(set(after.values())) > 1:
            raise misplaced
        if after:
            cause.outcome.require_single(misplaced)
        return replace(cause, terms=terms, offsets=offsets, reads=reads, after=after)

    return tuple(map(with_terms, causes))


def _check_spans(terms: Sequence[Term], reads: Reads) -> None:
    """Refuse a marker term beside a spline of it, which holds the straight line too."""
    products = {frozenset(reads.factors.get(factor.text, factor.text) for factor in term): term for term in terms}
    for product, term in products.items():
        for node in (each for each in product if isinstance(each, Learned)):
            if (line := products.get(product - {node} | set(node.parts))) is not None:
                whole, part = (":".join(factor.text for factor in each) for each in (term, line))
                raise FormulaError(f"'{whole}' already holds '{part}', so the two are collinear. Leave that out.")


def _other_cause(text: str, call: ast.Call, cause: CauseFormula, names: list[str], quality: str) -> int:
    name = ast.unparse(call.args[0]) if len(call.args) == 1 and not call.keywords else ""
    if name not in names or name == cause.name:
        advice = closest(name, others) if (others := [each for each in names if each != cause.name]) else "None does."
        if ast.unparse(call.func) == "frailty" and name and not others:
            advice += f" R's frailty({name}) is (1 | {name})."
        raise FormulaError(f"'{text}' must name another entry of `survival` that {quality}. {advice}")
    return names.index(name)


def _read_cause(
    name: str,
    text: str,
    context: Mapping[str, Any],
    needs: Needs,
    kinds: Sequence[type[Outcome]],
    origin: float | None,
    id: str,
) -> CauseFormula:
    left, _ = sides(text, "Surv(entry, exit, event) ~ value(y)")
    outcome = read_outcome(left, text, context, kinds, origin)
    right, brackets, groups = without_brackets(text, id)
    if [bracket.terms for bracket in brackets] not in ([], [((),)]):
        raise FormulaError(
            f"'{text}' may have one frailty, (1 | id) or (1 || id), and no other random effect of a subject."
        )
    frailty = brackets[0] if brackets else None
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
    return CauseFormula(name, text, outcome, tuple(terms), tuple(strata), Reads(), offsets, frailty, groups)


def naming_rows(causes: Sequence[CauseFormula]) -> Outcome:
    """The left side that names the start and the stop of the rows."""
    return max((cause.outcome for cause in causes), key=lambda own: len(own.rows))
