"""Which generated models are tried. LTRC_PP_PAIRS=all tries those in which every pair of features meets, and
after those the listed models: with processes, correlated errors, parts, constant or Gompertz baselines, or moves.

LTRC_PP_PAIRS=17,23 tries two of those, and LTRC_PP_SEED=1 draws other cohorts.
"""

import os
import warnings
from typing import NamedTuple

import pytest
from generated.features import LISTED_MODELS, MOVE_MODELS, PLAIN, covering, name_of
from generated.models import Generated, generate

import ltrc_pp as lp

QUICK = [
    {"term": "entry", "start_stop": True, "covariate": "far from zero"},
    {"process": "integrated_ou", "association": "trend", "second": "correlated"},
]
MEDIUM = [
    {"marker": "none", "events": "competing", "term": "switch", "covariate": "rare", "ties": "efron", "strata": True},
    {"classes": "in the marker", "baseline": "weibull", "weights": "frequency", "origin": True},
    {"marker": "latent", "events": "unseen illness", "likelihood": "conditional", "covariate": "skewed"},
    {"marker": "poisson", "events": "recurrent", "groups": True, "term": "recorded", "clusters": True},
    {"events": "returns", "likelihood": "adjusted", "baseline": "piecewise", "weights": "sampling"},
    {"process": "ou"},
    {"parts": "levels", "across": "max"},
    *MOVE_MODELS[:2],
]
SLOW = [
    {"events": "illness and death", "smooths": True, "association": "slope"},
    {"marker": "change point", "events": "gap times", "baseline": "weibull"},
    {"marker": "link", "association": "spline", "effects": "student_t"},
]
# Models of the whole sweep, by their places in it, whose answers come with a warning that they are not accurate enough.
WARNED = {
    93: "a prediction's knots do not settle",
    95: "a prediction's knots do not settle",
    104: "the points do not settle for Student-t effects beside a path",
    113: "the standard errors do not settle",
}
# Each of these is true of a small cohort.
EXPECTED = "Times up to|Fewer than 5|At a typical jump"
# On purpose, some visits lack one of two markers whose errors correlate, and some only record a covariate's change.
LACKING = r"Left out: \d+ visits? for marker '[yz]', missing in `visits`"


class Fitted(NamedTuple):
    case: Generated
    fit: lp.JointFit


def _choices():
    asked = os.environ.get("LTRC_PP_PAIRS")
    if asked:
        models = [*covering(), *LISTED_MODELS]
        places = range(len(models)) if asked == "all" else map(int, asked.split(","))
        return [_parameter(f"pair-{place}", models[place], *_known_warning(place)) for place in places]
    by_cost = [(QUICK, []), (MEDIUM, [pytest.mark.medium]), (SLOW, [pytest.mark.slow])]
    return [_parameter(name_of(choice), choice, *marks) for choices, marks in by_cost for choice in choices]


def _known_warning(place):
    return [pytest.mark.xfail(reason=WARNED[place])] if place in WARNED else []


def _parameter(name, choice, *marks):
    """With `--dist loadgroup`, one worker fits each model and runs all its tests."""
    return pytest.param(PLAIN | choice, id=name, marks=[pytest.mark.xdist_group(name), *marks])


@pytest.fixture(scope="session", params=_choices())
def generated(request):
    """A model with its first fit."""
    case = generate(request.param, int(os.environ.get("LTRC_PP_SEED", 0)))
    print(name_of(request.param))
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):  # a test reports that
        warnings.filterwarnings("ignore", LACKING)
        return Fitted(case, case.fit())


@pytest.fixture(autouse=True)
def expected_warnings():
    warnings.filterwarnings("ignore", EXPECTED)
    warnings.filterwarnings("ignore", LACKING)
    # A step baseline on a clock that resets may not settle, as docs/limits.md says. The twin still judges the value.
    warnings.filterwarnings("ignore", "The predictions did not settle with the most periods")
