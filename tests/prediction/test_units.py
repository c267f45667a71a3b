"""A marker in the units of its column, in profiles and in results."""

from functools import cache

import numpy as np
import pytest
from scipy import special
from support import HAZARD, SUBJECTS, VISITS, trial

import ltrc_pp as lp
from ltrc_pp.prediction.inverse import inverse_of

ALPHA = "hazard_coef[value(bili)]"
ONE = {"visits": VISITS.query("id == 2"), "subjects": SUBJECTS.query("id == 2"), "landmark": 3, "times": [5, 8]}


@cache
def fit_of(response, name="bili", **settings):
    visits = VISITS.dropna(subset=[name])
    return trial(f"{response} ~ years + (1 | id)", HAZARD.replace("bili", name), visits, **settings).fit()


@pytest.mark.parametrize(
    ("response", "change"),
    [("log(bili)", np.log(2)), ("log10(bili + 1)", np.log10(1.5)), ("sqrt(bili)", 2**0.5 - 1), ("I(1 / bili)", -0.5)],
)
def test_a_measured_value_goes_through_the_formulas_transformation(response, change):
    fit = fit_of(response)
    ratio = fit.hazard_ratio({"measured(bili)": 2}, {"measured(bili)": 1})["hazard_ratio"].item()
    assert np.log(ratio) == pytest.approx(change * fit.params[ALPHA])
    with pytest.raises(lp.DataError, match=r"measured\(bili\).*value\(bili\)"):
        fit.hazard_ratio({"bili": 2}, {"bili": 1})


def test_the_bare_name_serves_where_the_two_are_the_same():
    fit = fit_of("albumin", "albumin")
    for key in ("albumin", "measured(albumin)", "value(albumin)"):
        assert np.log(fit.hazard_ratio({key: 4}, {key: 3})["hazard_ratio"].item()) == pytest.approx(fit.params.iloc[0])


def test_the_two_spellings_may_be_mixed_but_not_repeated():
    fit = fit_of("log(bili)")
    ratio = fit.hazard_ratio({"measured(bili)": np.e}, {"value(bili)": 0})["hazard_ratio"].item()
    assert np.log(ratio) == pytest.approx(fit.params[ALPHA])
    assert fit.survival(5, {"measured(bili)": 1})["survival"][0] == fit.survival(5, {"value(bili)": 0})["survival"][0]
    with pytest.raises(lp.DataError, match="twice"):
        fit.survival(5, {"measured(bili)": 1, "value(bili)": 0})
    with pytest.raises(lp.DataError, match=r"not finite where measured\(bili\) is 0"):
        fit.survival(5, {"measured(bili)": 0})


@pytest.mark.medium
def test_a_binary_markers_measured_value_is_its_chance():
    fit = fit_of("hepato", "hepato", family="bernoulli")
    ratio = fit.hazard_ratio({"measured(hepato)": 0.8}, {"measured(hepato)": 0.5})["hazard_ratio"].item()
    assert np.log(ratio) == pytest.approx(special.logit(0.8) * fit.params.iloc[0])
    with pytest.raises(lp.DataError, match="No trajectory"):
        fit.hazard_ratio({"measured(hepato)": 1}, {"measured(hepato)": 0.5})
    with pytest.raises(lp.DataError, match="two things"):
        fit.hazard_ratio({"hepato": 1}, {"hepato": 0})


@pytest.mark.medium
def test_a_measured_value_goes_through_an_estimated_link():
    fit = fit_of("monotone(albumin)", "albumin")
    low, high = fit.link([3.0, 4.0])["estimate"]
    ratio = fit.hazard_ratio({"measured(albumin)": 4}, {"measured(albumin)": 3})["hazard_ratio"].item()
    assert np.log(ratio) == pytest.approx((high - low) * fit.params.iloc[0])
    on_link = fit.predict_trajectory(**ONE, draws=0)["trajectory"]
    measured = fit.predict_trajectory(**ONE, scale="measured", draws=0)["trajectory"]
    np.testing.assert_allclose(fit.link(measured)["estimate"], on_link, atol=1e-3)


def test_trajectories_and_their_limits_are_taken_back_to_the_column():
    fit = fit_of("log(bili)")
    columns = ["trajectory", "lower", "upper"]
    measured = fit.predict_trajectory(**ONE, scale="measured")[columns]
    np.testing.assert_allclose(measured, np.exp(fit.predict_trajectory(**ONE)[columns]), rtol=1e-8)
    columns = ["estimate", "lower", "upper"]
    typical = fit.mean_trajectory([0, 5], scale="measured")[columns]
    np.testing.assert_allclose(typical, np.exp(fit.mean_trajectory([0, 5])[columns]), rtol=1e-5)


def test_the_mean_of_a_logged_marker_is_the_log_normals():
    fit = fit_of("log(bili)")
    new = {"subjects": {"id": [0]}, "landmark": 0, "times": [4], "draws": 0}
    line = fit.params["bili_coef[Intercept]"] + 4 * fit.params["bili_coef[years]"]
    variance = fit.random_cov.to_numpy().item() + fit.params["bili_sigma"] ** 2
    mean = fit.predict_response(**new, scale="measured")["mean"].item()
    assert mean == pytest.approx(np.exp(line + variance / 2), rel=2e-3)


def test_a_figure_draws_the_measurements_as_they_were_recorded():
    ax = lp.plots.trajectories(fit_of("log(bili)"), [2], scale="measured")
    assert ax.get_ylabel() == "bili"
    np.testing.assert_allclose(ax.lines[1].get_ydata(), ONE["visits"]["bili"])


@pytest.mark.parametrize("function", [np.log, np.sqrt, np.arcsinh, lambda y: 1 / y, lambda y: special.logit(y / 900)])
def test_the_inverse_undoes_its_function(function):
    values = np.geomspace(1e-3, 800, 7)
    np.testing.assert_allclose(inverse_of(function)(function(values)), values, rtol=1e-9)


def test_a_response_that_loses_information_has_no_measured_units():
    with pytest.raises(lp.DataError, match="Many values of 'bili'"):
        fit_of("floor(bili)").mean_trajectory([1], scale="measured")
