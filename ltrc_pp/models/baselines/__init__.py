"""The forms of baseline hazard, and reading a user's choice of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ltrc_pp.design.baselines import BaselineChoice, BaselineForm
from ltrc_pp.design.evidence import read_knots
from ltrc_pp.errors import closest, require_choice, some
from ltrc_pp.models.baselines.log_linear import Piecewise, Weibull
from ltrc_pp.models.baselines.parametric import Baseline, Parametric
from ltrc_pp.models.baselines.splines import PenalizedSpline, Spline
from ltrc_pp.models.baselines.step import TIE_RULES, Step

BASELINES: dict[str, BaselineForm] = {
    each.name: each for each in (Step(), Spline(), Weibull(), Piecewise(), PenalizedSpline())
}


def as_form(baseline: Any) -> BaselineForm:
    """Look a baseline up by name, or take the user's own."""
    if isinstance(baseline, Baseline):
        return Parametric.of(baseline)
    if isinstance(baseline, type) and issubclass(baseline, Baseline):
        raise TypeError(f"A baseline of your own is an instance, as in baseline={baseline.__name__}().")
    require_choice("baseline", baseline, list(BASELINES))
    return BASELINES[baseline]


def read_choices(causes: Sequence[str], baseline: Any, knots: Any, ties: str) -> list[BaselineChoice]:
    """Check `ties`, and `baseline` and `knots`, each of which is one for all causes or a dict by cause."""
    require_choice("ties", ties, TIE_RULES)
    for argument, given in (("baseline", baseline), ("knots", knots)):
        if unknown := [str(name) for name in given if name not in causes] if isinstance(given, Mapping) else []:
            raise ValueError(f"`{argument}` names the unknown cause '{unknown[0]}'. {closest(unknown[0], causes)}")
    if isinstance(baseline, Mapping):
        forms = {name: as_form(baseline.get(name, "step")) for name in causes}
    else:
        forms = dict.fromkeys(causes, as_form(baseline))
    if not isinstance(knots, Mapping):
        knots = dict.fromkeys([name for name in causes if forms[name].takes_knots] or causes, knots)
    if without := [forms[name].name for name, own in knots.items() if own is not None and not forms[name].takes_knots]:
        others = sorted(name for name, form in BASELINES.items() if form.takes_knots)
        raise ValueError(f"A {without[0]} baseline has no `knots`. Those that do are {some(map(repr, others))}.")
    return [BaselineChoice(form.with_ties(ties), read_knots(knots.get(name))) for name, form in forms.items()]
