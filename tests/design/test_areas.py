"""The area of a trajectory that is no polynomial, against integrals in closed form."""

from functools import cache

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.integrate import quad
from support import SURV, assert_same_fit, small, small_tables

import ltrc_pp as lp
from ltrc_pp.design import design
from ltrc_pp.design.paths import path_at
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.parallel import shards

TIMES = np.array([0.01, 0.7, 2.9, 3.0, 6.0, 25.0])


def areas_of(term):
    visits, subjects = small_tables()
    study = small(visits.query("time > 0"), subjects, longitudinal=f"y ~ {term} + (1 | id)")._study
    return path_at(study.design, MarkerTerm("area", 0), study.cohort, np.arange(len(TIMES)) % 2, TIMES).fixed[:, 1]


@pytest.mark.parametrize(
    ("term", "integral"),
    [
        ("log(time)", lambda t: t * np.log(t) - t),
        ("sqrt(time)", lambda t: 2 / 3 * t**1.5),
        ("I(1 / sqrt(time))", lambda t: 2 * np.sqrt(t)),
        ("exp(-20 * time)", lambda t: -np.expm1(-20 * t) / 20),
        ("sin(20 * time)", lambda t: (1 - np.cos(20 * t)) / 20),
        ("tanh(10 * (time - 3))", lambda t: np.log(np.cosh(10 * (t - 3)) / np.cosh(30)) / 10),
    ],
)
def test_the_area_of_a_column_is_its_integral(term, integral):
    np.testing.assert_allclose(areas_of(term), integral(TIMES) / TIMES, rtol=1e-4, atol=1e-6)


def test_an_area_that_is_infinite_is_refused():
    with pytest.raises(lp.DataError, match=r"area of 'y' does not settle.*1 / \(time \+ 1\)"):
        areas_of("I(1 / time)")


def pulse(t, size=1.0):
    return size * pt.exp(-(((t - 2) / 0.1) ** 2))


PULSE = "exp(-((time - 2) / 0.1)**2)"
EVENT = SURV + "area(y)"


@cache
def tables():
    """With a brief rise in y, whose area z follows."""
    visits, subjects = small_tables()
    noise = np.random.default_rng(0).normal(0, 0.1, len(visits))
    rise = 8 * np.exp(-(((visits["time"] - 2) / 0.1) ** 2))
    return visits.assign(y=visits["y"] + rise, z=1.4 * (visits["time"] > 2) / (visits["time"] + 0.1) + noise), subjects


def curved(*others, survival=EVENT, **settings):
    longitudinal = ["y ~ time + pulse(time) + (1 | id)", *others]
    return small(*tables(), longitudinal=longitudinal, survival=survival, curves={"pulse": pulse}, **settings)


def plain(*others, survival=EVENT, **settings):
    return small(*tables(), longitudinal=[f"y ~ time + {PULSE} + (1 | id)", *others], survival=survival, **settings)


@cache
def curved_fit():
    return curved(baseline="weibull").fit()


@pytest.mark.medium
def test_a_sharp_curve_gives_the_fit_of_its_column(tmp_path):
    fit = curved_fit()
    column = plain(baseline="weibull").fit()
    assert_same_fit(fit, column, within=0.01)
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc", curves={"pulse": pulse})
    np.testing.assert_allclose(
        loaded.hazard_residuals()["cox_snell"], column.hazard_residuals()["cox_snell"], atol=2e-3
    )


@pytest.mark.medium
def test_so_it_does_with_exact_sums_and_in_shards(monkeypatch):
    column = plain().fit(sums="exact")
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 30)
    monkeypatch.setattr(shards, "_LEAST_COSTLY", 30)
    assert_same_fit(curved().fit(sums="exact"), column, within=0.01)


@pytest.mark.medium
def test_a_marker_may_read_the_area_and_is_predicted_far_beyond_the_visits():
    settings = {"survival": SURV + "value(y)", "baseline": "weibull"}
    fit = curved("z ~ area(y)", **settings).fit()
    column = plain("z ~ area(y)", **settings).fit()
    assert fit.log_likelihood == pytest.approx(column.log_likelihood, abs=0.01)
    label = "z_coef[area(y)]"
    assert fit.params[label] == pytest.approx(column.params[label], abs=0.01 * column.standard_errors[label])
    new = {"id": [0], "entry": [0.0], "x": [0.0]}
    predicted = fit.predict_trajectory(marker="z", subjects=new, landmark=0, times=[40], draws=0)["trajectory"].item()
    params = fit.params
    rise = params["y_size"] * quad(lambda t: np.exp(-(((t - 2) / 0.1) ** 2)), 0, 4)[0] / 40
    area = params["y_coef[Intercept]"] + 20 * params["y_coef[time]"] + rise
    assert predicted == pytest.approx(params["z_coef[Intercept]"] + params["z_coef[area(y)]"] * area, abs=1e-3)


@pytest.mark.medium
def test_a_fit_whose_area_does_not_settle_has_not_converged(monkeypatch):
    monkeypatch.setattr(design, "AREA_PARTS", (1, 2))
    with pytest.warns(lp.ConvergenceWarning, match="turns too sharply for its area"):
        assert not curved(baseline="weibull").fit().converged
