"""Every table takes each source of uncertainty in the same words, and several imputations by Rubin's rules."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ALPHA, SURV, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.answers import bootstrap as bootstrap_module

PROFILE = {"value(y)": 2, "x": 0, "arm": "drug"}
TABLES = {
    "summary": lambda fit, **how: fit.summary(**how).head(3),
    "contrast": lambda fit, **how: fit.contrast({ALPHA: 1, "hazard_coef[x]": 1}, **how),
    "hazard_ratio": lambda fit, **how: fit.hazard_ratio({"value(y)": 2}, {"value(y)": 1}, **how),
    "mean_trajectory": lambda fit, **how: fit.mean_trajectory([1, 4], **how),
    "survival": lambda fit, **how: fit.survival([3, 4], PROFILE, start=1, **how),
    "standardize": lambda fit, **how: fit.standardize(4, {"x": 1}, versus={"x": 0}, start=1, **how),
}


@cache
def larger():
    return small(*small_tables(250)).fit()


@cache
def sources():
    return {
        "kind": "sandwich",
        "bootstrap": larger().bootstrap(100, random_seed=1),
        "posterior": larger().posterior(300),
    }


@pytest.mark.medium
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_all_sources_give_one_table_and_agree_in_a_large_sample(table):
    plain = table(larger())
    for name, given in sources().items():
        other = table(larger(), **{name: given})
        assert list(other) == list(plain) and not other["std_error"].equals(plain["std_error"])
        np.testing.assert_allclose(other["std_error"], plain["std_error"], rtol=0.25)
        shifts = (other[["lower", "upper"]] - plain[["lower", "upper"]]).div(plain["upper"] - plain["lower"], axis=0)
        assert shifts.abs().max(axis=None) < 0.25


def test_predictions_take_them_too():
    ask = {"subjects": small_tables()[1].head(2).assign(entry=1.0), "landmark": 1, "times": [3]}
    plain = larger().predict_survival(**ask)
    for name, given in sources().items():
        other = larger().predict_survival(**ask, **{name: given})
        assert not other.equals(plain)
        np.testing.assert_allclose(
            other[["survival", "lower", "upper"]], plain[["survival", "lower", "upper"]], atol=0.15
        )


def test_draws_give_their_own_percentiles_and_tail_shares():
    fit, bootstrap, posterior = larger(), sources()["bootstrap"], sources()["posterior"]
    pd.testing.assert_frame_equal(fit.summary(bootstrap=bootstrap).iloc[:, :4], bootstrap.summary())
    draws = posterior["posterior"]["hazard_coef"].sel(hazard_term="arm[T.drug]").to_numpy().ravel()
    row = fit.summary(posterior=posterior).loc["hazard_coef[arm[T.drug]]"]
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]], [draws.mean(), *np.quantile(draws, [0.025, 0.975])])
    assert row["p_value"] == pytest.approx(2 * min(np.mean(draws < 0), np.mean(draws > 0)), abs=0.01)


def test_a_bootstrap_gives_each_resamples_own_baseline_even_from_a_file_or_a_thinned_one(tmp_path, monkeypatch):
    bootstrap, zero = small_fit().bootstrap(20, random_seed=2), {"value(y)": 0, "x": 0, "arm": "control"}
    curves = bootstrap.to_arviz()["posterior"]["cumulative_hazard"][0]
    table = small_fit().survival(curves["cumulative_hazard_time"], zero, bootstrap=bootstrap)
    np.testing.assert_allclose(table["std_error"], curves.std("draw", ddof=1), rtol=1e-6)
    bootstrap.save(tmp_path / "bootstrap.nc")
    whole = TABLES["standardize"](small_fit(), bootstrap=bootstrap)
    pd.testing.assert_frame_equal(
        TABLES["standardize"](small_fit(), bootstrap=lp.load_bootstrap(tmp_path / "bootstrap.nc")), whole
    )
    monkeypatch.setattr(bootstrap_module, "_MOST_TIMES", 15)
    thinned = TABLES["standardize"](small_fit(), bootstrap=small_fit().bootstrap(20, random_seed=2))
    np.testing.assert_allclose(thinned["std_error"], whole["std_error"], rtol=0.03)


def test_two_sources_or_a_strangers_are_refused():
    bootstrap = sources()["bootstrap"]
    for how, message in [
        ({"bootstrap": bootstrap, "kind": "sandwich"}, "Give one"),
        ({"bootstrap": bootstrap}, "of another fit"),
        ({"posterior": bootstrap.to_arviz()}, "are a bootstrap's"),
        ({"kind": "bootstrap"}, "'information', 'sandwich'"),
    ]:
        with pytest.raises(ValueError, match=message):
            small_fit().summary(**how)
    for name in ("bootstrap", "posterior"):
        with pytest.raises(TypeError, match=f"`{name}` takes the result of"):
            small_fit().summary(**{name: 200})


def test_a_fits_arviz_form_has_approximate_draws_of_the_parameters():
    idata = larger().to_arviz(100)
    draws = idata["posterior"]["hazard_coef"]
    assert draws.attrs["kind_of_draws"] == "approximate" and "approximate" in idata["posterior"].attrs["description"]
    table = larger().compare_posterior(idata)
    assert table["shift"].abs().max() < 0.2 and (table["posterior_sd"] / table["std_error"]).between(0.85, 1.15).all()


@cache
def imputed(survival=SURV + "value(y) + x + arm"):
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    tables = [subjects.assign(x=subjects["x"].mask(subjects["id"] % 3 == 0, rng.normal(size=80))) for _ in range(4)]
    return [small(visits, each, survival=survival).fit() for each in tables]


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


def test_coefficients_of_knots_that_each_fit_learned_are_warned_of():
    pooled = lp.pool(imputed(SURV + "value(y) + ns(x, 2)")[:2])
    assert len(pooled.hazard_ratio({"x": 1}, {"x": 0})) == 1
    with pytest.warns(lp.DataWarning, match=r"own knots or centre for 'ns\(x, 2\)'"):
        pooled.summary()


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
        lp.pool(imputed()).summary(bootstrap=sources()["bootstrap"])
