"""The forms of baseline hazard, and reading a user's choice of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ltrc_pp.design.baselines import BaselineChoice, BaselineForm
from ltrc_pp.design.evidence import read_knots
from ltrc_pp.errors import FormulaError, closest, require_choice, some
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.models.baselines.log_linear import Constant, Gompertz, Piecewise, Weibull
from ltrc_pp.models.baselines.parametric import Baseline, Parametric
from ltrc_pp.models.baselines.splines import PenalizedSpline, Spline
from ltrc_pp.models.baselines.step import TIE_RULES, Step

BASELINES: dict[str, BaselineForm] = {
    form.name: form for form in (Step(), Spline(), Weibull(), Piecewise(), PenalizedSpline(), Constant(), Gompertz())
}


def as_form(baseline: Any) -> BaselineForm:
    """Look a baseline up by name, or take the user's own."""
    if isinstance(baseline, Baseline):
        return Parametric.of(baseline)
    if isinstance(baseline, type) and issubclass(baseline, Baseline):
        raise TypeError(f"A baseline of your own is an instance, as in baseline={baseline.__name__}().")
    require_choice("baseline", baseline, list(BASELINES))
    return BASELINES[baseline]


def read_choices(formulas: Sequence[CauseFormula], baseline: Any, knots: Any, ties: str) -> list[BaselineChoice]:
    """Check `ties`, and `baseline` and `knots`, each of which is one for all causes or a dict by cause."""
    require_choice("ties", ties, TIE_RULES)
    causes = [formula.name for formula in formulas]
    _require_known_causes("baseline", baseline, causes)
    _require_known_causes("knots", knots, causes)
    if isinstance(baseline, Mapping):
        forms = {formula.name: as_form(baseline.get(formula.name, _default_for(formula))) for formula in formulas}
    elif baseline is None:
        forms = {formula.name: as_form(_default_for(formula)) for formula in formulas}
    else:
        forms = dict.fromkeys(causes, as_form(baseline))
    for formula in formulas:
        if isinstance(forms[formula.name], Step):
            _require_no_background_or_cure(formula)
    knots_by_cause = _knots_by_cause(knots, forms)
    return [
        BaselineChoice(form.with_ties(ties), read_knots(knots_by_cause.get(cause))) for cause, form in forms.items()
    ]


def _default_for(formula: CauseFormula) -> str:
    """A step function, unless the hazard needs a smooth baseline. With a cure, the tail must be held too."""
    if formula.cure:
        return Weibull.name
    return PenalizedSpline.name if formula.background else Step.name


def _require_no_background_or_cure(formula: CauseFormula) -> None:
    if formula.background:
        raise FormulaError(
            f"A step baseline has jumps and no rate, so background({formula.background.text}) cannot be added to it. "
            "Leave out `baseline`, or use a smooth one such as 'piecewise' or 'weibull'."
        )
    if formula.cure:
        raise FormulaError(
            f"Under a step baseline nobody has the event after the last that was seen, so cure({formula.cure.text}) "
            "cannot tell the cured from the others. Leave out `baseline`, or use a smooth one such as 'piecewise'."
        )


def _require_known_causes(argument: str, given: Any, causes: Sequence[str]) -> None:
    if not isinstance(given, Mapping):
        return
    for name in given:
        if name not in causes:
            raise ValueError(f"`{argument}` names the unknown cause '{name}'. {closest(str(name), causes)}")


def _knots_by_cause(knots: Any, forms: Mapping[str, BaselineForm]) -> Mapping[str, Any]:
    """`knots` as a dict. One value is for all the baselines that take knots, and is refused if none does."""
    if not isinstance(knots, Mapping):
        with_knots = [cause for cause, form in forms.items() if form.takes_knots]
        knots = dict.fromkeys(with_knots or forms, knots)
    for cause, given in knots.items():
        if given is not None and not forms[cause].takes_knots:
            others = sorted(name for name, form in BASELINES.items() if form.takes_knots)
            raise ValueError(
                f"A {forms[cause].name} baseline has no `knots`. Those that do are {some(map(repr, others))}."
            )
    return knots
