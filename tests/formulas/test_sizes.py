"""Large models that people do bring are within the limits, and costly ones are refused before any work."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, small, small_tables

import ltrc_pp as lp
from ltrc_pp.errors import MOST
from ltrc_pp.formulas.limits import LIMITS

SURV = "Surv(entry, exit, event) ~ "


@pytest.mark.parametrize(
    "terms",
    ["logistic(" * 100 + "time" + ")" * 100, " + ".join(f"logistic(time - {shift})" for shift in range(100))],
    ids=["nested", "added"],
)
def test_a_hundred_curves_are_refused(terms):
    with pytest.raises(lp.FormulaError, match="curves in one formula"):
        small(longitudinal=f"y ~ {terms} + (1 | id)")
    with pytest.raises(lp.FormulaError, match="curves in one formula"):
        small(survival=SURV + terms.replace("time", "value(y)"))


def test_a_saved_fit_opens_though_it_has_more_curves_than_a_new_model_may(tmp_path, monkeypatch):
    formula = "y ~ logistic(time, midpoint=3, scale=0) + (1 | id)"
    fit = small(longitudinal=formula).fit()
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(LIMITS, "curves in one formula", 0)
    with pytest.raises(lp.FormulaError, match="curves in one formula"):
        small(longitudinal=formula)
    pd.testing.assert_frame_equal(lp.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_the_longest_sum_is_fitted_saved_and_loaded(tmp_path):
    subjects = small_tables()[1]
    count = LIMITS["levels of nesting"] - 2
    items = pd.DataFrame(np.random.default_rng(0).integers(2, size=(len(subjects), count))).add_prefix("q")
    subjects = subjects.join(items).assign(score=items.sum(axis=1))
    lp.JointModel(None, SURV + f"I({' + '.join(items)})", subjects=subjects).fit().save(tmp_path / "fit.nc")
    assert_same_fit(lp.load(tmp_path / "fit.nc"), lp.JointModel(None, SURV + "score", subjects=subjects).fit())


def test_the_roughest_smooth_is_saved_and_loaded(tmp_path):
    subjects = small_tables(400)[1]
    fit = lp.JointModel(None, SURV + f"s(x, k={LIMITS['knots of a smooth']})", subjects=subjects).fit()
    fit.save(tmp_path / "fit.nc")
    ratios = [model.hazard_ratio({"x": 1}, versus={"x": 0}) for model in (fit, lp.load(tmp_path / "fit.nc"))]
    pd.testing.assert_frame_equal(*ratios)


def test_a_scale_from_0_to_100_can_be_ordinal():
    visits, subjects = small_tables()
    scores = np.ceil(visits["y"].rank(pct=True) * 101) - 1
    assert scores.nunique() == 101
    small(visits.assign(y=scores), subjects, family="ordinal")


def test_the_manual_states_each_limit():
    sizes = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8").partition("## Sizes")[2]
    stated = [int(number.replace(",", "")) for number in re.findall(r"^\| ([\d,]+) \|", sizes, re.MULTILINE)]
    limits = [*LIMITS.values(), *MOST.values()]
    assert all(stated.count(limit) >= limits.count(limit) for limit in limits)
