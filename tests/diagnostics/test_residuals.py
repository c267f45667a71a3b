import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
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


@pytest.mark.parametrize(
    ("curve", "terms"),
    [
        (lambda m, x, slope=0.0: slope * m * x, "value(y):x"),
        (lambda m, x, slopes=(0.0, 0.0): slopes[0] * m + slopes[1] * m * x, "value(y) + value(y):x"),
    ],
)
def test_a_curve_that_stands_alone_is_tested_as_the_terms_that_it_stands_for(curve, terms):
    plain = small(survival=SURV + f"x + {terms}").fit()
    curved = small(survival=SURV + "x + mine(value(y), x)", curves={"mine": curve}).fit()
    np.testing.assert_allclose(curved.schoenfeld_residuals(), plain.schoenfeld_residuals(), atol=2e-3)
    np.testing.assert_allclose(curved.check_proportional_hazards(), plain.check_proportional_hazards(), atol=2e-2)


def test_the_check_finds_a_fading_effect_in_a_hazard_that_is_one_curve():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    early = rng.exponential(3 * np.exp(-x))
    life = np.where(early < 1, early, 1 + rng.exponential(3, size=400))
    subjects = pd.DataFrame({"id": range(400), "exit": life, "event": 1, "x": x})
    curves = {"mine": lambda x, strength=1.0: strength**3 * x}
    fit = lp.JointModel(None, "Surv(exit, event) ~ mine(x)", subjects=subjects, curves=curves).fit()
    assert fit.check().loc["proportional hazards: hazard", "p_value"] < 0.001


def test_an_entry_of_a_vector_that_only_its_prior_determines_has_no_test():
    def by_period(t, x, strength=(0.0, 0.0)):
        return strength[0] * x + strength[1] * x * (t > 100)

    fit = small(survival=SURV + "by_period(time, x)", curves={"by_period": by_period}).fit(priors={})
    p_values = fit.check_proportional_hazards()["p_value"]
    plain = small(survival=SURV + "x").fit().check_proportional_hazards()["p_value"]
    assert list(p_values.index) == ["hazard_strength[0]", "all terms"]
    np.testing.assert_allclose(p_values, plain, atol=0.02)


def test_a_censored_markers_residuals_have_a_censored_normals_mean_and_sd():
    visits, subjects = small_tables()
    visits["y"] += 0.4 * np.random.default_rng(0).standard_t(4, len(visits))
    fit = small(visits, subjects, longitudinal="censored(y, lower=2.5) ~ time + (1 | id)").fit()
    table = fit.marker_residuals()
    level = fit.random_effects.iloc[:, 0].loc[table.index]
    m = fit.params["y_coef[Intercept]"] + fit.params["y_coef[time]"] * table["time"] + level
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    recorded = np.maximum(m.to_numpy()[:, None] + fit.params["y_sigma"] * z, 2.5)
    is_seen = (table["observed"] > 2.5).to_numpy()
    expected = (table["observed"][is_seen] - recorded[is_seen].mean(axis=1)) / recorded[is_seen].std(axis=1)
    assert expected.max() > 5
    np.testing.assert_allclose(table["standardized"][is_seen], expected, rtol=0.04, atol=0.08)
