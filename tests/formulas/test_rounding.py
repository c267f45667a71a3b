"""Values that differ only by rounding are one value to whatever places knots."""

import numpy as np
import pandas as pd
import pytest

import ltrc_pp as lp
from ltrc_pp.formulas.bases import BASES
from ltrc_pp.formulas.rounding import without_rounding

PLANNED = np.repeat([0.0, 0.5, 1, 2, 3, 4], [300, 90, 80, 60, 30, 2])
ENTRY = np.random.default_rng(0).uniform(50, 80, len(PLANNED))
COMPUTED = {
    "from ages": (ENTRY + PLANNED) - ENTRY,
    "from ages in single precision": np.float32(ENTRY + PLANNED) - np.float32(ENTRY),
    "from one age in single precision": np.float32(ENTRY + PLANNED) - ENTRY,
    "from years in single precision": np.float32(1940 + ENTRY + PLANNED) - np.float32(1940 + ENTRY),
    "from an age with three decimals": (ENTRY + PLANNED).round(3) - ENTRY,
}


def knots(name, x, **settings):
    state = {}
    BASES[name](x, **settings, _state=state)
    return state["knots"]


@pytest.mark.parametrize("how", COMPUTED)
@pytest.mark.parametrize(
    ("name", "settings"), [("s", {}), ("ns", {"df": 4}), ("bs", {"df": 5}), ("cr", {"df": 4}), ("cc", {"df": 3})]
)
def test_a_computed_time_has_the_knots_of_the_planned_one(how, name, settings):
    np.testing.assert_allclose(knots(name, COMPUTED[how], **settings), knots(name, PLANNED, **settings), atol=1e-3)


@pytest.mark.parametrize("bounds", [None, [0, 100]])
def test_a_heap_among_continuous_values_is_one_value(bounds):
    rng = np.random.default_rng(1)
    exact = np.append(np.zeros(3000), rng.uniform(0, 100, 2000))
    blurred = exact + (exact == 0) * rng.normal(0, 1e-6, 5000)
    for name, settings in [("s", {}), ("ns", {"df": 4, "Boundary_knots": bounds})]:
        np.testing.assert_allclose(knots(name, blurred, **settings), knots(name, exact, **settings), atol=1e-4)


@pytest.mark.parametrize(
    "x",
    [
        np.random.default_rng(2).normal(size=40),
        np.random.default_rng(2).lognormal(0, 4, 5000),
        np.repeat([0, *10.0 ** np.arange(-9, -2)], 20),
        np.append(np.linspace(0, 1, 200), 999_999),
        1.7e9 + np.repeat(np.arange(30.0), 10),
    ],
    ids=["few", "skewed", "tenfold doses", "an outlier", "seconds since 1970"],
)
def test_values_that_really_differ_stay_apart(x):
    np.testing.assert_array_equal(without_rounding(x), x)


@pytest.mark.parametrize(
    "term", ["ns(x, 6)", "bs(x, 6)", "poly(x, 6)", "cr(x, 7, constraints='center')", "s(x * (x < 1.5))"]
)
@pytest.mark.parametrize("x", [PLANNED, COMPUTED["from one age in single precision"]], ids=["planned", "computed"])
def test_rounding_gives_a_basis_no_values_to_rest_on(term, x):
    subjects = pd.DataFrame({"id": range(len(x)), "exit": ENTRY, "event": True, "x": x})
    with pytest.raises((lp.DataError, lp.FormulaError), match=r"collinear|different values"):
        lp.JointModel(None, f"Surv(exit, event) ~ {term}", subjects=subjects)
