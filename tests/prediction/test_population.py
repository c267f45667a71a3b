"""Functions of the parameters, and curves for chosen covariates and marker values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import ALPHA, COMPETING, SURV, cox_by_hand, pbc, small, small_fit, small_tables

import ltrc_pp as lp

WITHIN = "hazard_coef[value(y):arm[T.drug]]"


@cache
def by_arm():
    return small(longitudinal="y ~ time * arm + (1 | id)", survival=SURV + "value(y) * arm + x").fit()


@pytest.mark.parametrize("kind", ["information", "sandwich"])
def test_a_hazard_ratio_within_a_group_is_what_recoding_the_groups_gives(kind):
    recoded = small(longitudinal="y ~ time * arm + (1 | id)", survival=SURV + "value(y) * I(arm == 'control') + x")
    known = recoded.fit().summary(0.9, kind=kind).loc[ALPHA]
    expected = [known["hazard_ratio"], known["std_error"], *np.exp(known[["lower", "upper"]]), known["p_value"]]
    settings = {"level": 0.9, "kind": kind}
    for table in (
        by_arm().contrast({ALPHA: 1, WITHIN: 1}, transform=np.exp, **settings),
        by_arm().contrast(lambda p: p[ALPHA] + p[WITHIN], transform=np.exp, **settings),
        by_arm().hazard_ratio({"value(y)": 3, "arm": "drug"}, {"y": 2}, **settings).iloc[:, 2:],
    ):
        np.testing.assert_allclose(table.iloc[0], expected, rtol=3e-3)


def test_a_ratio_has_the_delta_methods_error_and_quantities_keep_their_names():
    fit, pair = small_fit(), [ALPHA, "hazard_coef[x]"]
    table = fit.contrast(
        {"ratio": lambda p: p[ALPHA] / p[pair[1]], "both": lambda p: p[pair], "x": {pair[1]: -2}}, null=1
    )
    (top, bottom), cov = fit.params[pair], fit.covariance().loc[pair, pair].to_numpy()
    slope = np.array([1 / bottom, -top / bottom**2])
    assert table.loc["ratio", "std_error"] == pytest.approx(error := np.sqrt(slope @ cov @ slope), rel=1e-6)
    assert table.loc["ratio", "p_value"] == pytest.approx(2 * stats.norm.sf(abs(top / bottom - 1) / error), rel=1e-5)
    assert list(table.index) == ["ratio", *(f"both[{label}]" for label in pair), "x"]
    falling = fit.contrast({ALPHA: 1}, transform=np.negative)
    assert falling["lower"].item() == pytest.approx(-fit.summary().loc[ALPHA, "upper"])
    for wrong in ({"hazard_coef[z]": 1}, lambda p: p["hazard_coef[z]"]):
        with pytest.raises(ValueError, match="Did you mean 'hazard_coef"):
            fit.contrast(wrong)


def test_an_association_at_a_time_is_the_coefficient_when_time_is_centred_there():
    fit = small(survival=SURV + "value(y) + value(y):ns(time, 1) + x + strata(arm)", baseline="weibull").fit()
    known = small(survival=SURV + "value(y) + value(y):I(time - 4) + x + strata(arm)", baseline="weibull").fit()
    table = fit.hazard_ratio({"y": 1}, {"y": 0}, times=[2, 4])
    np.testing.assert_allclose(
        table.loc[1, ["hazard_ratio", "std_error"]],
        known.summary().loc[ALPHA, ["hazard_ratio", "std_error"]],
        rtol=2e-3,
    )
    with pytest.raises(lp.DataError, match="Give `times`"):
        fit.hazard_ratio({"y": 1}, {"y": 0})
    with pytest.raises(lp.DataError, match="between two of them"):
        fit.hazard_ratio({"arm": "drug"}, {"arm": "control"})


def test_mean_trajectories_and_their_difference_are_combinations_of_the_coefficients():
    fit, coefs = by_arm(), ["y_coef[Intercept]", "y_coef[time]", "y_coef[arm[T.drug]]", "y_coef[time:arm[T.drug]]"]
    table = fit.mean_trajectory([1, 3], {"arm": ["control", "drug"]})
    assert table[["arm", "time"]].to_numpy().tolist() == [["control", 1], ["control", 3], ["drug", 1], ["drug", 3]]
    np.testing.assert_allclose(
        table.iloc[3, 2:].astype(float), fit.contrast(dict(zip(coefs, [1, 3, 1, 3]))).iloc[0, :4]
    )
    gap = fit.mean_trajectory(3, pd.DataFrame({"arm": ["drug"]}), versus={"arm": "control"}, scale="response")
    np.testing.assert_allclose(
        gap.iloc[0, 2:].astype(float), fit.contrast(dict(zip(coefs, [0, 0, 1, 3]))).iloc[0], rtol=1e-5
    )


@pytest.mark.medium
def test_the_mean_response_averages_over_the_random_effects():
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    visits["weeks"] = rng.uniform(1, 3, len(visits))
    chance = special.expit(1 + rng.normal(0, 1.5, len(subjects)))[visits["id"]]
    visits["y"] = rng.poisson(visits["weeks"] * np.exp(visits["y"])) * (rng.random(len(visits)) < chance)
    formulas = ["y ~ time + offset(log(weeks)) + (1 | id)", "psi(y) ~ 1 + (1 | id)"]
    fit = small(visits, subjects, longitudinal=formulas, family="zero_inflated_poisson").fit(progressbar=False)
    p, b = fit.params, rng.multivariate_normal([0, 0], fit.random_cov, 1_000_000).T
    counts = 2 * np.exp(p["y_coef[Intercept]"] + 3 * p["y_coef[time]"] + b[0])
    expected = np.mean(counts * special.expit(p["y_psi_coef[Intercept]"] + b[1]))
    assert fit.mean_trajectory(3, {"weeks": 2}, scale="response")["estimate"].item() == pytest.approx(
        expected, rel=5e-3
    )
    with pytest.raises(lp.DataError, match="needs a value for 'weeks'"):
        fit.mean_trajectory(3, scale="response")


def test_survival_and_its_error_are_breslows_and_tsiatiss_in_a_cox_model():
    fit, subjects = small(survival=SURV + "x").fit(), small_tables()[1]
    coef, variance = fit.params.iloc[0], fit.standard_errors.iloc[0] ** 2
    jumps = cox_by_hand(subjects, ["x"], [coef])[0].loc[1.5:4] * np.exp(coef * 0.7)
    at_risk = [subjects.query("entry < @time <= exit")["x"] for time in jumps.index]
    means = np.array([np.average(x, weights=np.exp(coef * x)) for x in at_risk])
    error = np.sqrt(np.sum(jumps**2) + (jumps @ (0.7 - means)) ** 2 * variance)
    row = fit.survival([4, 1, 2], {"x": [0, 0.7]}, start=1.5).iloc[3]
    np.testing.assert_allclose(row[["cumulative_hazard", "std_error"]], [jumps.sum(), error], rtol=1e-3)
    assert row["lower"] == pytest.approx(np.exp(-jumps.sum() * np.exp(1.96 * error / jumps.sum())), rel=1e-3)


@pytest.mark.medium
def test_survival_counts_every_cause_and_follows_terms_that_change_in_time():
    causes = COMPETING | {
        "transplant": COMPETING["transplant"] + " + trt:I(years > 3) + offset(male) + strata(trt > 5)"
    }
    fit = pbc("years", survival=causes, baseline={"transplant": "weibull"}).fit()
    p, at = fit.params, {"value(bili)": 1.0, "age_at_entry": 45, "trt": 1, "male": 1}
    level = {name: p[f"{name}_coef[value(bili)]"] + 45 * p[f"{name}_coef[age_at_entry]"] for name in causes}
    start, power, later = *p.filter(like="baseline"), p["transplant_coef[trt:I(years > 3)]"]
    transplant = integrate.quad(
        lambda t: np.exp(start + level["transplant"] + 1 + later * (t > 3)) * t**power, 0, 6, points=[3]
    )[0]
    death = fit.cumulative_hazard(6, cause="death") * np.exp(level["death"])
    assert fit.survival(6, at)["survival"].item() == pytest.approx(np.exp(-death - transplant), rel=1e-6)
    alone = fit.survival(6, {"value(bili)": 1, "age_at_entry": 45}, cause="death")
    assert alone["cumulative_hazard"].item() == pytest.approx(death)
    with pytest.warns(lp.DataWarning, match="beyond the end of follow-up"):
        fit.survival(40, at)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"x": 0, "arm": "drug"}, r"needs a value for 'value\(y\)'"),
        ({"y": 1, "x": 0, "arm": "placebo"}, "has not seen"),
        ({"y": 1, "x": 0, "arms": "drug"}, "Did you mean 'arm'"),
        ({"y": 1, "x": 0, "arm": "drug", "time": 2}, "in `times`"),
        ({"y": [1, 2], "x": [0, 1, 2], "arm": "drug"}, "one length"),
        ({"y": np.nan, "x": 0, "arm": "drug"}, "missing value"),
        ({"y": 1, "x": "high", "arm": "drug"}, "should hold numbers"),
    ],
)
def test_a_profile_that_is_not_whole_is_refused(at, message):
    with pytest.raises(lp.DataError, match=message):
        small_fit().survival([3], at)


def test_two_functions_of_one_trajectory_must_move_together():
    fit = small(survival=SURV + "value(y) + square(y)", associations={"square": lambda value: value**2}).fit()
    for term in ("value(y)", "square(y)"):
        with pytest.raises(lp.DataError, match="functions of one trajectory"):
            fit.hazard_ratio({term: 3}, {term: 0})
    table = fit.hazard_ratio({"y": 3, "square(y)": 9}, {"y": 0, "square(y)": 0})
    assert table["hazard_ratio"].item() == pytest.approx(np.exp(fit.params.iloc[:2] @ [3, 9]))
