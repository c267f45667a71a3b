"""A weighted area and an estimated lag.

Along a straight line m(t − u) is m(t) − u·slope, so either is a model of the value and the slope in other parameters.
"""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

LINE = "y ~ time + (1 + time | id)"
SURV = "Surv(entry, exit, event) ~ "
LAGGED = "value(y, lag=between(0, 3))"
FADED = "area(y, window=4, weight=decay)"


@cache
def cohort():
    return lp.datasets.simulate(
        300,
        markers={"y": Marker(lambda t, b, x: b[0] + b[1] * t, 0.5, parameters={"sigma": 0.2})},
        causes={"hazard": Cause(lambda t, m, x: m.value("y", lag=1.2), 0.15)},
        random_cov=[[1.0, -0.4], [-0.4, 0.4]],
        entry=lambda rng, n: rng.uniform(0, 1, n),
        end=6,
        random_seed=1,
    )


def model(hazard, marker=LINE, **more):
    arguments = {"visits": cohort().visits, "subjects": cohort().subjects, "likelihood": "modified"} | more
    return lp.JointModel(marker, SURV + hazard, time="time", **arguments)


@cache
def fit(hazard):
    return model(hazard, baseline="weibull").fit(progressbar=False)


def mean_ago(half_life, window=4):
    weighted, _ = integrate.quad(lambda ago: ago * 0.5 ** (ago / half_life), 0, window)
    return weighted / integrate.quad(lambda ago: 0.5 ** (ago / half_life), 0, window)[0]


def test_an_estimated_lag_is_the_ratio_of_two_coefficients_with_the_delta_methods_error():
    lagged, plain = fit(LAGGED), fit("value(y) + slope(y)")
    value, slope = plain.params.iloc[:2]
    gradient = np.array([slope / value**2, -1 / value])
    assert lagged.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert lagged.params["hazard_lag"] == pytest.approx(-slope / value, abs=1e-3)
    error = np.sqrt(gradient @ plain.covariance().iloc[:2, :2] @ gradient)
    assert lagged.standard_errors["hazard_lag"] == pytest.approx(error, rel=0.01)
    lower, upper = lagged.summary().loc["hazard_lag", ["lower", "upper"]]
    assert 0 < lower < 1.2 < upper < 3


def test_an_estimated_half_life_puts_the_mean_weight_at_that_lag():
    faded, lagged = fit(FADED), fit(LAGGED)
    assert faded.log_likelihood == pytest.approx(lagged.log_likelihood, abs=1e-4)
    assert mean_ago(faded.params["hazard_half_life"]) == pytest.approx(lagged.params["hazard_lag"], abs=1e-3)


@pytest.mark.parametrize("hazard", [LAGGED, FADED])
def test_answers_and_their_errors_are_those_of_the_value_and_the_slope(hazard, tmp_path):
    fit(hazard).save(tmp_path / "fit.nc")
    loaded, plain = lp.load(tmp_path / "fit.nc"), fit("value(y) + slope(y)")
    for ask in (
        lambda fit: fit.standardize([3, 5], start=1)[["estimate", "std_error"]],
        lambda fit: fit.standardize([3, 5], start=1, kind="sandwich")[["estimate", "std_error"]],
        lambda fit: fit.predict_survival(landmark=3, times=[5], draws=0)[["survival"]],
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(plain), atol=3e-4)
    ratio = loaded.hazard_ratio({hazard: 1}, {hazard: 0})
    assert ratio.iloc[0]["hazard_ratio"] == pytest.approx(np.exp(plain.params.iloc[0]), rel=1e-3)


def two_levels(ago, log_ratio=0.0):
    return pt.switch(ago > 1.3, pt.exp(log_ratio), 1.0)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("weighted", "plain"),
    [
        ("area(y, weight=decay(half_life=1e9))", "area(y)"),
        ("area(y, lag=1, window=2, weight=decay(half_life=1e9))", "area(y, lag=1, window=2)"),
        ("area(y, window=3, weight=two_levels(log_ratio=-50))", "area(y, window=1.3)"),
    ],
)
def test_weights_that_leave_a_plain_term_of_a_line_that_bends_and_jumps(weighted, plain):
    marker = "y ~ time + maximum(time - 2, 0) + I(time > 3) + (1 | id)"
    first, second = (model(term, marker, curves={"two_levels": two_levels}).fit() for term in (weighted, plain))
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=2e-3)
    np.testing.assert_allclose(first.params, second.params, atol=1e-3)


@pytest.mark.medium
def test_the_lag_of_a_spline_is_where_fixed_lags_have_their_maximum():
    marker = "y ~ ns(time, 3) + (1 + time | id)"
    estimated = model(LAGGED, marker, baseline="weibull").fit()
    lag, error = estimated.params["hazard_lag"], estimated.standard_errors["hazard_lag"]
    profile = [model(f"value(y, lag={lag + step * error})", marker, baseline="weibull").fit() for step in (-1, 0, 1)]
    losses = [estimated.log_likelihood - fixed.log_likelihood for fixed in profile]
    assert losses[1] == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(losses[::2], 0.5, atol=0.15)


def test_a_marker_reads_the_faded_past_of_another():
    visits = cohort().visits.assign(z=lambda table: table["y"] + np.random.default_rng(0).normal(size=len(table)))
    terms = ["area(y, window=4, weight=decay(half_life=2))", f"value(y, lag={mean_ago(2)})"]
    faded, lagged = (model("value(y)", [LINE, f"z ~ {term} + (1 | id)"], visits=visits).fit() for term in terms)
    np.testing.assert_allclose(faded.params, lagged.params, atol=2e-3)


def test_each_term_has_parameters_of_its_own_and_takes_priors():
    both = model(f"{FADED} + area(y, weight=decay) + {LAGGED}")
    assert {"hazard_half_life", "hazard_half_life2", "hazard_lag"} <= set(both.priors)
    held = model(LAGGED).fit(priors={"hazard_lag": pm.Normal.dist(2.5, 0.001)})
    assert held.params["hazard_lag"] == pytest.approx(2.5, abs=0.002)


def test_a_likelihood_ratio_test_is_refused_where_the_lag_would_mean_nothing():
    with pytest.raises(ValueError, match="without which `lag` means nothing"):
        lp.likelihood_ratio_test(fit("slope(y)"), fit(f"slope(y) + {LAGGED}"))


@pytest.mark.parametrize(
    ("hazard", "marker", "message"),
    [
        ("value(y, weight=decay)", LINE, "takes only lag="),
        ("area(y, weight=decoy)", LINE, "must name a curve.*decay"),
        ("area(y, weight=decay(2))", LINE, r"how long ago.*decay\(half_life=1\)"),
        ("area(y, weight=decay(half_life=0))", LINE, "above zero"),
        ("area(y, weight=decay(half_life=entry))", LINE, "must be one number"),
        ("area(y, window=2, weight=falling)", LINE, "finite and not negative"),
        ("slope(y, lag=between(0, 1))", LINE, r"value\(\), trend\(\) and mean\(\) alone"),
        ("value(y, lag=between(2, 1))", LINE, "the shortest lag and then the longest"),
        ("value(y, lag=delay)", LINE, r"lag=between\(0, 2\)"),
        (LAGGED, LINE + " + brownian(time)", "not smooth in the lag of a serial process"),
        (LAGGED, LINE + " + I(time > 2)", "jumps"),
        (LAGGED, LINE + " + two_levels(time)", "jumps"),
    ],
)
def test_what_has_no_meaning_is_refused(hazard, marker, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        model(hazard, marker, curves={"two_levels": two_levels, "falling": lambda ago, top=1.0: top - ago})


@pytest.mark.slow
def test_nuts_agrees_with_the_fit_of_a_lag():
    idata = model(LAGGED, baseline="weibull").sample(draws=400, tune=400, chains=2, random_seed=1)
    draws = idata.posterior["hazard_lag"].to_numpy()
    error = fit(LAGGED).standard_errors["hazard_lag"]
    assert draws.mean() == pytest.approx(fit(LAGGED).params["hazard_lag"], abs=0.4 * error)
    assert draws.std() == pytest.approx(error, rel=0.2)


def test_a_half_life_that_the_data_do_not_determine_is_named():
    visits, subjects = lp.datasets.load_pbc("years")
    tables = (table[table["id"] <= 150] for table in (visits, subjects))
    formulas = ("log(bili) ~ years + (1 | id)", "Surv(exit, event) ~ area(bili, window=3, weight=decay)")
    with pytest.warns(lp.ConvergenceWarning, match="hazard_half_life ran off"):
        lp.JointModel(*formulas, *tables, time="years", baseline="weibull").fit()


@pytest.mark.medium
def test_the_lag_of_a_broken_line_stops_at_few_nodes_and_says_why():
    marker = "y ~ time + (1 + I(maximum(time - 3, 0)) | id)"
    with pytest.warns(lp.ConvergenceWarning, match="for a lag, make the bend smooth"):
        rough = model(LAGGED, marker, baseline="weibull").fit()
    assert rough._results.fitted.design.area_parts <= 8
