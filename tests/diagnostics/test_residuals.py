import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.hazard_regression import PHReg
from support import cox_by_hand, pbc_fit, small, small_tables

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

SURV = "Surv(entry, exit, event) ~ "


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_with_no_association_the_residuals_are_a_cox_models_for_late_entry(likelihood):
    visits, subjects = small_tables()
    subjects = subjects.assign(exit=np.ceil(subjects["exit"] * 10) / 10 + 0.001, drug=(subjects["arm"] == "drug") * 1.0)
    fit = small(visits, subjects, survival=SURV + "x + drug", likelihood=likelihood).fit()
    cox = PHReg(subjects["exit"], subjects[["x", "drug"]], subjects["event"], subjects["entry"], ties="efron").fit()
    _, martingale, schoenfeld = cox_by_hand(subjects, ["x", "drug"], cox.params)
    np.testing.assert_allclose(fit.hazard_residuals()["martingale"], martingale, atol=1e-4)
    np.testing.assert_allclose(
        fit.schoenfeld_residuals().droplevel("time").loc[schoenfeld.index], schoenfeld, atol=1e-4
    )


def test_with_no_association_the_markers_residuals_are_a_mixed_models():
    visits = small_tables()[0]
    table, mixed = (
        small(survival=SURV + "x").fit().marker_residuals(),
        smf.mixedlm("y ~ time", visits, groups="id").fit(reml=False),
    )
    np.testing.assert_allclose(table["subject_level"], mixed.resid, atol=1e-3)
    np.testing.assert_allclose(table["marginal"], visits["y"] - mixed.predict(visits), atol=1e-3)
    np.testing.assert_allclose(table["standardized"], mixed.resid / np.sqrt(mixed.scale), atol=3e-3)


def test_the_hazards_residuals_are_scores_and_so_sum_to_zero():
    assert abs(pbc_fit().hazard_residuals()["martingale"].sum()) < 1e-2
    np.testing.assert_allclose(pbc_fit().schoenfeld_residuals().sum(), 0, atol=1e-2)


def trend_p_values(fading, seed):
    cohort = lp.datasets.simulate(
        250,
        markers={"y": Marker(lambda t, b, x: b[0] + 0.2 * t, 0.7, parameters={"sigma": 0.5})},
        causes={"hazard": Cause(lambda t, m, x: 0.7 * m.value("y") + (0.5 - fading * (t - 2)) * x["x"], 0.2)},
        random_cov=[[0.7]],
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        entry=lambda rng, n: rng.uniform(0, 1.5, n),
        end=5,
        random_seed=seed,
    )
    return (
        small(cohort.visits, cohort.subjects, survival=SURV + "value(y) + x")
        .fit()
        .check_proportional_hazards()["p_value"]
    )


@pytest.mark.slow
def test_the_check_of_proportional_hazards_keeps_its_level_and_finds_a_fading_effect():
    under_the_null = np.array([trend_p_values(0, seed) for seed in range(60)])
    assert (under_the_null < 0.05).mean() < 0.1 and 0.4 < under_the_null.mean() < 0.6
    fading = trend_p_values(0.4, 0)
    assert fading["x"] < 0.001 and fading["all terms"] < 0.01 and fading["value(y)"] > 0.01


def test_small_early_risk_sets_are_warned_of_until_the_curve_starts_later():
    visits, subjects = small_tables()
    early = subjects.iloc[:2].assign(id=[98, 99], entry=-3.0, exit=[-2.0, 1.0], event=[1, 0])
    fit = small(visits, subjects.merge(early, how="outer")).fit()
    with pytest.warns(lp.DataWarning, match="Fewer than 5 subjects.*start=-2"):
        whole = fit.cumulative_hazard([-2, 4])
    assert "Fewer than 5 subjects" in repr(fit)
    assert fit.cumulative_hazard(4, start=-2) == pytest.approx(whole[1] - whole[0])
