"""Each kind of correlation within a subject, in NUTS, in approximate draws and in a file."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from within.checked_cohorts import wandering

import ltrc_pp as lp


class Smooth(lp.Process):
    def covariance(self, s, t, sd=0.5, length=1.0):
        return sd**2 * pt.exp(-(((s - t) / length) ** 2))


class Rough(lp.Process):
    def covariance(self, s, t, sd=0.5, length=1.0):
        return sd**2 * pt.exp(-pt.abs(s - t) / length)


CASES = {
    "path": ("y ~ time + brownian(time) + (1 | id)", "value(y)", {"sd": 0.7}, {}),
    "own": ("y ~ time + own(time)", "value(y)", {"sd": 0.7, "per_visit": 2}, {"processes": {"own": Smooth()}}),
    "eyes": ("y ~ time + (1 | id/eye)", "value(y, across='mean')", {"eyes": 2}, {}),
    "errors": (
        ["y ~ time + (1 | id)", "z ~ (1 | id)"],
        "value(y)",
        {"error_corr": 0.6},
        {"correlated_errors": [("y", "z")]},
    ),
}


@cache
def model_of(case):
    longitudinal, term, truth, more = CASES[case]
    tables = wandering(0, 100, **truth)
    return lp.JointModel(longitudinal, f"Surv(exit, event) ~ {term}", *tables, time="time", baseline="weibull", **more)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_nuts_agrees_with_the_fit(case):
    model = model_of(case)
    fit = model.fit(progressbar=False)
    draws = model.sample(draws=400, tune=400, chains=2, random_seed=0, progressbar=False)
    summary = fit.summary(posterior=draws)
    assert (np.abs(summary["estimate"] - fit.params) < 0.6 * fit.standard_errors).all()
    np.testing.assert_allclose(summary["std_error"], fit.standard_errors, rtol=0.3)


@pytest.mark.medium
def test_the_skewed_posterior_of_a_process_is_that_on_a_grid():
    rng = np.random.default_rng(0)
    times = np.arange(1.0, 5)
    levels = np.cumsum(rng.normal(0, 0.6, (40, 4)), axis=1) + rng.normal(0, 0.5, (40, 4))
    visits = pd.DataFrame({"id": np.repeat(range(40), 4), "time": np.tile(times, 40), "y": levels.ravel()})
    subjects = pd.DataFrame({"id": range(40), "exit": np.linspace(5, 6, 40), "event": 1})
    priors = {"y_coef": pm.Flat.dist(), "y_sigma": pm.HalfNormal.dist(1), "y_brownian_sd": pm.HalfNormal.dist(1)}
    model = lp.JointModel("y ~ 1 + brownian(time)", "Surv(exit, event) ~ 1", visits, subjects, time="time")
    draws = model.fit(priors=priors).posterior(4000, random_seed=0)["posterior"]

    means = np.linspace(-0.8, 0.8, 40)
    sigmas, sds = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0.1, 1.1, 40)] * 2))
    log_density = -(sigmas**2 + sds**2) / 2
    for place, (sigma, sd) in enumerate(zip(sigmas, sds)):
        normal = stats.multivariate_normal(cov=sd**2 * np.minimum.outer(times, times) + sigma**2 * np.eye(4))
        log_density[place] += special.logsumexp(normal.logpdf(levels - means[:, None, None]).sum(axis=1))
    mass = special.softmax(log_density)
    for name, grid in {"y_sigma": sigmas, "y_brownian_sd": sds}.items():
        spread = np.sqrt(np.cov(grid, aweights=mass, bias=True))
        assert float(draws[name].mean()) == pytest.approx(mass @ grid, abs=0.06 * spread)
        assert float(draws[name].std()) == pytest.approx(spread, rel=0.06)


@pytest.mark.medium
@pytest.mark.parametrize("case", CASES)
def test_a_saved_fit_answers_alike(case, tmp_path):
    fit = model_of(case).fit(progressbar=False)
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc", processes={"own": Smooth()})
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    asked = {"landmark": 6, "times": [7], "draws": 0}
    pd.testing.assert_frame_equal(loaded.predict_survival(**asked), fit.predict_survival(**asked))
    pd.testing.assert_frame_equal(loaded.marker_residuals("y"), fit.marker_residuals("y"), atol=1e-3)


@pytest.mark.medium
def test_a_file_asks_for_the_process_that_it_was_fitted_with(tmp_path):
    model_of("own").fit(progressbar=False).save(tmp_path / "fit.nc", data=False)
    with pytest.raises(lp.FormulaError, match="in `processes`"):
        lp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="own"):
        lp.load(tmp_path / "fit.nc", processes={"own": Rough()})
