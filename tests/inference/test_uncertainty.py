"""Every table takes each source of uncertainty in the same words, and several imputations by Rubin's rules."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import TABLES, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.answers import bootstrap as bootstrap_module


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


@pytest.mark.medium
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
