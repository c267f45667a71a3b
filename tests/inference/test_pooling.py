"""The fits of imputed tables, against Rubin's rules by hand."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ALPHA, SURV, TABLES, small, small_fit, small_tables

import ltrc_pp as lp

VISITS, SUBJECTS = small_tables()


def imputed_tables(count=4):
    rng = np.random.default_rng(0)
    is_missing = SUBJECTS["id"] % 3 == 0
    return [SUBJECTS.assign(x=SUBJECTS["x"].mask(is_missing, rng.normal(size=80))) for _ in range(count)]


@cache
def imputed():
    return [small(VISITS, table).fit() for table in imputed_tables()]


def cox(right, subjects=SUBJECTS, **more):
    return lp.JointModel(None, SURV + right, subjects=subjects, **more).fit()


@pytest.mark.parametrize("name", ["summary", "contrast", "mean_trajectory", "standardize"])
def test_pooled_tables_follow_rubins_rules(name):
    each, pooled = [TABLES[name](fit) for fit in imputed()], TABLES[name](lp.pool(imputed()))
    estimates, within = np.array([own["estimate"] for own in each]), np.mean([own["std_error"] ** 2 for own in each], 0)
    between = (1 + 1 / 4) * estimates.var(axis=0, ddof=1)
    df, error = 3 * (1 + within / between) ** 2, np.sqrt(within + between)
    np.testing.assert_allclose(
        pooled[["estimate", "std_error", "df"]].T, [estimates.mean(axis=0), error, df], rtol=1e-6
    )
    np.testing.assert_allclose(pooled["upper"], stats.t(df, estimates.mean(axis=0), error).ppf(0.975), rtol=1e-6)
    ratio = between / within
    np.testing.assert_allclose(pooled["missing_information"], (ratio + 2 / (df + 3)) / (ratio + 1), rtol=1e-6)


def test_copies_of_one_fit_pool_to_that_fit():
    pooled = lp.pool([small_fit(), small_fit(), pickle.loads(pickle.dumps(small_fit()))])  # as one comes from a worker
    for table in TABLES.values():
        own = table(small_fit(), kind="sandwich")
        pd.testing.assert_frame_equal(table(pooled, kind="sandwich")[list(own)], own, rtol=1e-5)
    assert "3, joined by Rubin's rules" in repr(pooled) and pooled.params.index.equals(small_fit().params.index)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: small(survival=SURV + "value(y) + x"), "different hazards"),
        (lambda: small(likelihood="conditional"), "different likelihoods"),
        (lambda: small(baseline="weibull"), "different baselines"),
        (lambda: small(*small_tables(60)), "different numbers of subjects"),
    ],
)
def test_fits_of_different_models_are_not_pooled(other, message):
    with pytest.raises(ValueError, match=message):
        lp.pool([small_fit(), other().fit()])


def test_pooling_needs_several_fits_and_a_bootstrap_for_each():
    with pytest.raises(ValueError, match="at least two"):
        lp.pool([small_fit()])
    with pytest.raises(TypeError, match="list of fits"):
        lp.pool([small(), small()])
    with pytest.raises(ValueError, match="one for each of the 4 fits"):
        lp.pool(imputed()).summary(bootstrap=imputed()[0].bootstrap(2))


def test_a_spline_of_an_imputed_column_is_pooled_on_the_first_fits_knots():
    tables = imputed_tables(3)
    low, middle, high = tables[0]["x"].quantile([0, 0.5, 1])
    learned = lp.pool([cox("ns(x, 2)", table) for table in tables])
    written = lp.pool([cox(f"ns(x, knots=[{middle}], Boundary_knots=[{low}, {high}])", table) for table in tables])
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(learned.summary()[columns], written.summary()[columns], atol=2e-3)


@pytest.mark.medium
def test_a_spline_of_a_marker_term_pools_too():
    fits = [
        small(VISITS.assign(y=VISITS["y"] * stretch), SUBJECTS, survival=SURV + "ns(value(y), 2)").fit()
        for stretch in (1, 1.05)
    ]
    ratio = {"at": {"value(y)": 2.5}, "versus": {"value(y)": 1.5}}
    logs = [np.log(fit.hazard_ratio(**ratio)["hazard_ratio"][0]) for fit in fits]
    assert np.log(lp.pool(fits).hazard_ratio(**ratio)["hazard_ratio"][0]) == pytest.approx(np.mean(logs), abs=0.02)


def test_knots_that_differ_are_refused_without_the_data(tmp_path):
    for place, table in enumerate(imputed_tables(2)):
        cox("ns(x, 2)", table).save(tmp_path / f"{place}.nc", data=False)
    with pytest.raises(ValueError, match=r"different knots or centres for 'ns\(x, 2\)'"):
        lp.pool([lp.load(path) for path in tmp_path.iterdir()])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"baseline": "spline", "knots": [2, 3]}, {"baseline": "spline", "knots": [2, 4]}, "`knots`"),
        ({}, {"subjects": SUBJECTS.assign(id=SUBJECTS["id"] + 500)}, "different ids"),
        (
            {"subjects": SUBJECTS.assign(w=1 + SUBJECTS["id"] % 2), "weights": "w"},
            {"subjects": SUBJECTS.assign(w=2 - SUBJECTS["id"] % 2), "weights": "w"},
            "different case weights.*reweighted=True",
        ),
    ],
)
def test_fits_of_other_knots_subjects_or_weights_are_not_pooled(first, second, message):
    with pytest.raises(ValueError, match=message):
        lp.pool([cox("x", **first), cox("x", **second)])


def test_weights_that_were_estimated_in_each_table_pool_when_the_user_says_so():
    fits = [cox("arm", table.assign(w=np.exp(table["x"] / 4)), weights="w") for table in imputed_tables(2)]
    assert lp.pool(fits, reweighted=True).params.iloc[0] == pytest.approx(np.mean([fit.params for fit in fits]))


@pytest.mark.medium
def test_links_with_other_ends_are_refused_as_such():
    tables = [VISITS.assign(y=VISITS["y"].mask(VISITS["y"] == VISITS["y"].max(), top)) for top in (6, 9)]
    fits = [small(table, SUBJECTS, longitudinal="monotone(y, knots=0) ~ time + (1 | id)").fit() for table in tables]
    with pytest.raises(ValueError, match="ends or centres for the response 'y'"):
        lp.pool(fits)


def test_the_pooled_wald_test_is_li_raghunathan_and_rubins():
    labels = [ALPHA, "hazard_coef[x]"]
    estimates = np.array([fit.params[labels] for fit in imputed()])
    within = np.mean([fit.covariance().loc[labels, labels] for fit in imputed()], axis=0)
    increase = 1.25 * np.trace(np.cov(estimates.T) @ np.linalg.inv(within)) / 2
    d1 = estimates.mean(axis=0) @ np.linalg.inv(within) @ estimates.mean(axis=0) / (2 * (1 + increase))
    test = lp.pool(imputed()).wald_test(*labels)
    assert test.statistic == pytest.approx(2 * d1) and test.df == 2
    assert test.p_value == pytest.approx(stats.f(2, 4 + 2 * (1 + 2 / 3 / increase) ** 2).sf(d1))


def test_the_pooled_wald_test_of_one_coefficient_is_that_of_the_summary():
    pooled = lp.pool(imputed())
    assert pooled.wald_test("hazard_coef[x]").p_value == pytest.approx(pooled.summary()["p_value"]["hazard_coef[x]"])


@pytest.mark.medium
def test_a_pooled_prediction_is_the_mean_of_the_fits_and_its_interval_spans_theirs():
    tables = [SUBJECTS.assign(x=SUBJECTS["x"].mask(SUBJECTS["id"] == 0, x)) for x in (-2.5, 2.5)]
    fits = [cox("x", table, baseline="weibull") for table in tables]
    ask = {"landmark": 2, "times": [4], "draws": 1000}
    low, high = (fit.predict_survival(**ask, level=0.6).iloc[0] for fit in fits[::-1])
    pooled = lp.pool(fits).predict_survival(**ask, level=0.8).iloc[0]
    assert low["upper"] < high["lower"] and pooled["survival"] == pytest.approx(
        (low["survival"] + high["survival"]) / 2
    )
    np.testing.assert_allclose([pooled["lower"], pooled["upper"]], [low["lower"], high["upper"]], atol=0.02)
    assert lp.pool(fits).predict_incidence(**ask | {"draws": 0})["lower"].isna().all()


@pytest.mark.medium
def test_a_pooled_fit_checks_itself_and_writes_a_report(tmp_path):
    pooled = lp.pool(imputed())
    checks = pooled.check()
    p_values = np.sort([fit.check()["p_value"]["proportional hazards: hazard"] for fit in imputed()])
    assert checks["p_value"]["proportional hazards: hazard"] == p_values[1] and checks["passed"]["convergence"]
    assert not checks["passed"]["imputations"] and lp.pool([small_fit()] * 2).check()["passed"]["imputations"]
    pooled.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "4 imputed tables were joined" in page and f"{pooled.params[ALPHA]:.3f}" in page and "<img" in page


def test_a_plot_of_one_fit_does_not_take_the_first_for_all():
    with pytest.raises(TypeError, match="single fit"):
        lp.plots.prediction(lp.pool(imputed()), 1, landmarks=[2], until=4)
