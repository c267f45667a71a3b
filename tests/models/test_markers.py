"""Offsets, trials, limits, ordinal levels, and trajectories for a family's parameters."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from support import ALPHA, SURV, assert_recovers, assert_same_fit, simulated, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.datasets import Marker

RIGHT = " ~ time + (1 | id)"
ASK = {"landmark": 2, "times": [3, 4], "draws": 0}


def tables():
    (visits, subjects), rng = small_tables(), np.random.default_rng(1)
    visits = visits.assign(n=rng.integers(1, 6, len(visits)), shift=rng.normal(size=len(visits)))
    visits = visits.assign(k=rng.binomial(visits["n"], 1 / (1 + np.exp(1.5 - visits["y"]))))
    return visits.assign(grade=pd.cut(visits["y"], [-9, 1, 2, 9], labels=["mild", "bad", "awful"])), subjects


def test_a_markers_offset_enters_its_measurements_and_not_the_hazard():
    visits, subjects = tables()
    moved = visits.eval("y = y + 2 * shift")
    fit = small(moved, subjects, longitudinal="y ~ time + offset(shift) + (1 | id) + offset(shift * 1)").fit()
    assert_same_fit(fit, small_fit())
    np.testing.assert_allclose(fit.predict_survival(**ASK), small_fit().predict_survival(**ASK), atol=1e-4)
    np.testing.assert_allclose(*(own.marker_residuals()["marginal"] for own in (fit, small_fit())), atol=1e-4)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_hazards_offset_is_a_term_with_a_fixed_coefficient(baseline):
    free = small(baseline=baseline).fit()
    held = small(survival=SURV + "value(y) + x + arm + offset(3 * x + 20)", baseline=baseline).fit()
    assert held.log_likelihood == pytest.approx(free.log_likelihood, abs=1e-4)
    assert held.params["hazard_coef[x]"] == pytest.approx(free.params["hazard_coef[x]"] - 3, abs=1e-3)
    np.testing.assert_allclose(held.predict_survival(**ASK), free.predict_survival(**ASK), atol=1e-4)


@pytest.mark.medium
def test_a_binomial_visit_is_so_many_bernoulli_ones():
    visits, subjects = tables()
    model = {"survival": SURV + "value(k)"}
    fit = small(visits, subjects, longitudinal="p(k, n)" + RIGHT, family="binomial", **model).fit()
    single = visits.loc[visits.index.repeat(visits["n"])]
    single = single.assign(k=single.groupby(level=0).cumcount() < single["k"])
    other = small(single, subjects, longitudinal="k" + RIGHT, family="bernoulli", **model).fit()
    np.testing.assert_allclose(fit.params, other.params, atol=2e-3)
    np.testing.assert_allclose(fit.standard_errors, other.standard_errors, rtol=2e-3)


@pytest.mark.medium
def test_two_ordinal_levels_are_a_binary_marker_whose_threshold_is_minus_its_intercept():
    visits, subjects = tables()
    model = {"longitudinal": "I(k > 0) ~ I(time + 70) + arm + (1 | id)", "survival": SURV + "value(k)"}
    ordinal, binary = (small(visits, subjects, family=name, **model).fit() for name in ("ordinal", "bernoulli"))
    assert ordinal.log_likelihood == pytest.approx(binary.log_likelihood, abs=2e-3)
    assert ordinal.params["k_threshold[0|1]"] == pytest.approx(-binary.params["k_coef[Intercept]"], rel=1e-3)
    shared = binary.params.index.drop("k_coef[Intercept]")
    np.testing.assert_allclose(ordinal.standard_errors[shared], binary.standard_errors[shared], rtol=5e-3)


@pytest.mark.medium
def test_ordinal_levels_keep_their_order_their_labels_and_their_values():
    visits, subjects = tables()
    model = {"longitudinal": "grade" + RIGHT, "survival": SURV + "value(grade)", "family": "ordinal"}
    labelled = small(visits, subjects, **model).fit()
    coded = small(visits.assign(grade=visits["grade"].cat.codes * 5 + 10), subjects, **model).fit()
    assert_same_fit(labelled, coded)
    assert list(labelled.params.index[2:4]) == ["grade_threshold[mild|bad]", "grade_threshold[bad|awful]"]
    assert coded.params.index[2] == "grade_threshold[10|15]"
    assert labelled.simulate(random_seed=0).visits["grade"].dtype == visits["grade"].dtype
    as_text = visits.astype({"grade": str}).query("grade != 'bad'")
    np.testing.assert_allclose(
        labelled.predict_response(as_text, subjects, **ASK)["mean"] * 5 + 10,
        coded.predict_response(as_text.assign(grade=np.where(as_text["grade"] == "mild", 10, 20)), subjects, **ASK)[
            "mean"
        ],
        atol=0.01,
    )
    with pytest.raises(lp.DataError, match="has not seen: 'Bad'"):
        labelled.predict_survival(as_text.assign(grade="Bad"), subjects, **ASK)
    with pytest.raises(lp.DataError, match="order is not known"):
        small(as_text, subjects, **model)
    with pytest.raises(ValueError, match="cannot have"):
        small(visits, subjects, **model).fit(start={"grade_threshold[mild|bad]": 50})


def test_a_level_that_only_a_dropped_visit_has_gets_no_threshold():
    visits, subjects = tables()
    visits.loc[0, ["k", "shift"]] = 99, np.nan
    with pytest.warns(lp.DataWarning, match="1 visit for marker 'k'"):
        model = small(visits, subjects, longitudinal="k ~ shift + (1 | id)", survival=SURV + "x", family="ordinal")
    assert model.fit().params.filter(like="threshold").index[-1] == "k_threshold[4|5]"


def test_limits_that_nothing_reaches_change_nothing():
    visits, subjects = tables()
    model = small(visits.assign(top=np.inf), subjects, longitudinal="censored(y, lower=-50, upper=top)" + RIGHT)
    assert_same_fit(model.fit(), small_fit())
    assert len(lp.compare({"plain": small_fit(), "limited": model.fit()})) == 2


@pytest.mark.medium
def test_limits_that_differ_by_visit_recover_the_truth():
    data = simulated(
        Marker(lambda t, b, x: 1.2 + b[0] + 0.2 * t, 0.4, parameters={"sigma": 0.3}), lambda t, m, x: 0.7 * m.value("y")
    )
    visits = data["visits"].assign(floor=np.where(data["visits"]["time"] < 1, 1.2, 0.8))
    data["visits"] = visits.assign(y=visits["y"].mask(visits["y"] < visits["floor"], 0).clip(upper=2.5))
    fit = lp.JointModel("censored(y, floor, 2.5)" + RIGHT, SURV + "value(y)", **data, likelihood="conditional").fit()
    assert_recovers(fit, {ALPHA: 0.7, "y_coef[Intercept]": 1.2, "y_coef[time]": 0.2, "y_sigma": 0.3})
    drawn = fit.simulate(random_seed=0).visits
    assert (drawn["y"] >= drawn["floor"]).all() and (drawn["y"] == 2.5).mean() > 0.05
    assert abs(fit.marker_residuals()["subject_level"].mean()) < 0.01
    with pytest.raises(ValueError, match="censored measurements"):
        lp.compare(
            {"a": fit, "b": lp.JointModel("y" + RIGHT, SURV + "value(y)", **data, likelihood="conditional").fit()}
        )


class Normal(lp.Family):
    columns = ("n",)

    def log_density(self, y, m, sigma, n):
        return -n * ((y - m) / sigma) ** 2 / 2 - pt.log(sigma * pt.sqrt(2 * np.pi / n))

    def log_cdf(self, y, m, sigma, n):
        return pt.log(pt.erfc((m - y) * pt.sqrt(n / 2) / sigma) / 2)


@pytest.mark.medium
def test_a_users_family_reads_columns_and_is_censored_as_a_built_in_one_is():
    own = small(*tables(), longitudinal="censored(given(y, n=n), 0.5, 3)" + RIGHT, family=Normal()).fit()
    built_in = small(*tables(), longitudinal=["censored(y, 0.5, 3)" + RIGHT, "sigma(y) ~ offset(-log(n) / 2)"]).fit()
    assert own.log_likelihood == pytest.approx(built_in.log_likelihood, abs=2e-3)
    assert np.log(own.params["y_sigma"]) == pytest.approx(built_in.params["y_sigma_coef[Intercept]"], abs=1e-4)


def test_a_constant_formula_for_sigma_is_the_plain_fit_and_a_richer_one_is_tested_against_it():
    flat, sloped = (small(longitudinal=["y" + RIGHT, f"sigma(y) ~ {terms}"]).fit() for terms in ("1", "time"))
    assert flat.log_likelihood == pytest.approx(small_fit().log_likelihood, abs=1e-3)
    assert np.exp(flat.params["y_sigma_coef[Intercept]"]) == pytest.approx(small_fit().params["y_sigma"], rel=1e-4)
    test = lp.likelihood_ratio_test(small_fit(), sloped)
    assert test.df == 1 and test.statistic == pytest.approx(sloped.wald_test("y_sigma_coef[time]").statistic, rel=0.1)
    pd.testing.assert_frame_equal(flat.marker_residuals(), small_fit().marker_residuals(), atol=1e-3)


@pytest.mark.slow
def test_variability_is_recovered_as_a_risk_factor():
    marker = Marker(lambda t, b, x: 1 + b[0] + 0.2 * t, 0.2, parameters={"sigma": lambda t, b, x: np.exp(2 * b[1] - 1)})
    data = simulated(marker, lambda t, m, x: 0.5 * m.value("y") + 2 * m.effect(1))
    model = lp.JointModel(
        ["sigma(y) ~ 1 + (1 | id)", "y" + RIGHT], SURV + "value(y) + value(y_sigma)", **data, likelihood="conditional"
    )
    truth = {"hazard_coef[value(y_sigma)]": 1, "y_sigma_coef[Intercept]": -1, "random_sd[y_sigma: Intercept]": 0.49}
    assert_recovers(fit := model.fit(progressbar=False), {ALPHA: 0.5} | truth)
    assert fit.standard_errors["hazard_coef[value(y_sigma)]"] < 0.3
    assert fit.marker_residuals()["standardized"].std() == pytest.approx(0.93, abs=0.07)


def test_a_visit_that_lacks_a_covariate_of_sigma_is_left_out_of_both_formulas():
    visits, subjects = tables()
    model = {"longitudinal": ["y" + RIGHT, "sigma(y) ~ shift"]}
    with pytest.warns(lp.DataWarning, match="3 visits for marker 'y'"):
        fit = small(visits.assign(shift=visits["shift"].mask(visits.index < 3)), subjects, **model).fit()
    assert_same_fit(fit, small(visits[3:], subjects, **model).fit())


def test_a_users_own_names_come_before_the_newer_built_in_ones():
    context = {"p": lambda y: y, "offset": lambda x: x}
    model = {"longitudinal": "p(y)" + RIGHT, "survival": SURV + "deviation(y) + offset(x) + arm"}
    assert_same_fit(small(**model, context=context, associations={"deviation": lambda value: value}).fit(), small_fit())


@pytest.mark.parametrize(
    ("longitudinal", "family", "message"),
    [
        ("k" + RIGHT, "binomial", r"p\(successes, trials\)"),
        ("p(k, n)" + RIGHT, "poisson", "family='binomial'"),
        ("p(k)" + RIGHT, "binomial", "must have the form"),
        ("p(k, 2)" + RIGHT, "binomial", "from 0 to its trials"),
        ("p(k, n + 0.5)" + RIGHT, "binomial", "whole number too"),
        ("p(k, arm)" + RIGHT, "binomial", "must be numbers"),
        ("censored(k, upper=3)" + RIGHT, "poisson", "continuous family"),
        ("censored(y, top=3)" + RIGHT, None, "must have the form"),
        ("censored(y, 3, 1)" + RIGHT, None, "below the upper"),
        ("censored(y, lower=100)" + RIGHT, None, "every value"),
        ("censored(y, lower=np.inf)" + RIGHT, None, "not finite"),
        ("given(y, sigma=shift)" + RIGHT, None, "must be positive"),
        ("y" + RIGHT, "gamma", "above 0"),
        ("y" + RIGHT, "beta", "below 1"),
        ("y" + RIGHT, "ordinal", "200 levels"),
        ("k ~ 0 + I(0 * time + 2) + (1 | id)", "ordinal", "collinear with 'the thresholds'"),
        ("y ~ offset(n):time + (1 | id)", None, "term of its own"),
        ("y ~ time + (offset(n) | id)", None, "term of its own"),
        ("y ~ offset(log(n - 1)) + (1 | id)", None, "not finite"),
        (["y" + RIGHT, "nu(y) ~ 1"], None, "has the parameters sigma"),
        (["y" + RIGHT, "sigma(y) ~ 1", "sigma(y) ~ time"], None, "set twice"),
        (["y" + RIGHT, "sigma(y) ~ 1"], {"y_sigma": "gamma"}, "unknown marker"),
        (["sigma(y) ~ 1", "nu(y) ~ 1"], "student_t", "itself has none"),
        (["y" + RIGHT, "sigma(y) ~ time + I(2 * time)"], None, "collinear"),
    ],
)
def test_a_marker_that_has_no_meaning_is_refused(longitudinal, family, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        small(*tables(), longitudinal=longitudinal, survival=SURV + "x", family=family)


def with_floor(stored, left="censored(y, lower=log10(50))"):
    visits, subjects = small_tables()
    return small(
        visits.assign(y=stored(np.maximum(visits["y"], np.log10(50)))),
        subjects,
        longitudinal=f"{left} ~ time + (1 | id)",
    )


@pytest.mark.parametrize("stored", [lambda y: (y + 2e-7).round(7), np.float32, lambda y: np.nextafter(y, 9)])
def test_a_value_at_its_limit_but_for_rounding_is_censored(stored):
    assert_same_fit(with_floor(stored).fit(), with_floor(np.asarray).fit(), within=0.01)


def test_a_limit_that_was_written_with_few_digits_is_warned_of():
    with pytest.warns(lp.DataWarning, match=r"is 1.7 at \d+ visits, just inside the limit log10\(50\)"):
        with_floor(lambda y: y.round(2))


def test_a_zero_is_below_any_limit_of_its_logarithm():
    zeros = with_floor(lambda y: np.where(y > np.log10(50), 10**y, 0), "censored(log10(y), lower=log10(50))")
    assert_same_fit(zeros.fit(), with_floor(np.asarray).fit())
    with pytest.raises(lp.DataError, match="not finite"):
        with_floor(lambda y: np.where(y > np.log10(50), 10**y, 0), "censored(log10(y), upper=9)")


def test_a_level_that_nobody_has_leaves_the_scores_of_the_others(tmp_path):
    visits, subjects = small_tables()
    codes = np.array([1, 2, 4])[np.digitize(visits["y"], [1.2, 2.2])]
    labels = pd.Categorical.from_codes(codes, list("abcde"), ordered=True)
    named, numbered = (small(visits.assign(y=own), subjects, family="ordinal").fit() for own in (labels, codes))
    named.save(tmp_path / "fit.nc")
    means = (own.mean_trajectory([0, 3], scale="response") for own in (lp.load(tmp_path / "fit.nc"), numbered))
    pd.testing.assert_frame_equal(*means)
    assert set(named.simulate(random_seed=0).visits["y"]) == set("bce")


def test_a_family_with_a_link_must_say_what_its_mean_is():
    class LogNormal(lp.Family):
        def log_density(self, y, m, sigma):
            return -0.5 * ((pt.log(y) - m) / sigma) ** 2 - pt.log(y * sigma)

        def link(self, y):
            return np.log(y)

    visits, subjects = small_tables()
    fit = small(visits.assign(y=np.exp(visits["y"])), subjects, family=LogNormal()).fit()
    for use in (fit.marker_residuals, lambda: fit.predict_response(landmark=1, times=[2])):
        with pytest.raises(NotImplementedError, match="m is not its mean"):
            use()
