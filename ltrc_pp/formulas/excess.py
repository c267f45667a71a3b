"""The terms `background(rate)` and `cure(condition)`, which change the form of a hazard and have no coefficient."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, callee
from ltrc_pp.formulas.terms import Term, lone_call

if TYPE_CHECKING:
    from ltrc_pp.formulas.formulas import Formulas
    from ltrc_pp.formulas.hazards import CauseFormula

EXAMPLES = {"background": "background(rate)", "cure": "cure(cured == 1)"}


def take_out(function: str, terms: Sequence[Term], user_names: Collection[str]) -> tuple[list[Term], Expression | None]:
    """The terms that are no call of `background` or of `cure`, and what stands in that call, if there is one.

    A function of the user's own with that name comes first.
    """
    kept = []
    inside = []
    for term in terms:
        call = lone_call(term)
        if call is None or callee(call) != function or function in user_names:
            kept.append(term)
        elif len(call.args) == 1 and not call.keywords:
            inside.append(expressions.part(call.args[0]))
        else:
            raise FormulaError(f"'{term[0].text}' must hold one expression, as in {EXAMPLES[function]}.")
    if len(inside) > 1:
        raise FormulaError(f"A hazard has one {function}(). Join '{inside[0].text}' and '{inside[1].text}' inside it.")
    return kept, inside[0] if inside else None


def check_background_and_cure(formulas: "Formulas", user_names: Collection[str]) -> None:
    """Refuse either where it has no meaning."""
    for function, example in EXAMPLES.items():
        for expression in [*formulas.expressions, *formulas.fixed_factors]:
            if function not in user_names and expression.calls_any({function}):
                raise FormulaError(
                    f"'{expression.text}': {function}() is a term of its own in `survival`, as in '+ {example}', and "
                    "multiplies nothing. Do any arithmetic inside it."
                )
    for cause in formulas.causes:
        _check_background(formulas, cause)
        _check_cure(formulas, cause)


def _check_background(formulas: "Formulas", cause: "CauseFormula") -> None:
    rate = cause.background
    if rate is None:
        return
    if formulas.class_column in rate.names:
        raise FormulaError(f"background({rate.text}) is a known rate, so it cannot read the latent class.")


def _check_cure(formulas: "Formulas", cause: "CauseFormula") -> None:
    condition = cause.cure
    if condition is None:
        return
    name = formulas.class_column
    if not name or formulas.columns([condition]) != [name]:
        raise FormulaError(
            f"cure({condition.text}) must say which latent class is cured, and read nothing else. Write "
            f"cure({name or 'cured'} == 1), with the covariates of the log-odds of cure in "
            f"classes='{name or 'cured'}(2) ~ ...'."
        )
    if name in formulas.columns(cause.strata):
        raise FormulaError(f"With cure({condition.text}), the cured have no baseline. Leave '{name}' out of strata().")
