"""A baseline of the user's own."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import own_model
import pytensor.tensor as pt
import pytest
from generated.models import generate
from scipy import integrate
from support import SURV, assert_gradient_matches, histories, objective_of, small, small_tables

import ltrc_pp as lp


class Weibull(lp.Baseline):
    def log_hazard(self, t, shape, scale):
        return pt.log(shape / scale) + (shape - 1) * pt.log(t / scale)


class TwoLevels(lp.Baseline):
    knots = (3.0,)

    def log_hazard(self, t, early, late):
        return pt.log(pt.switch(t <= 3, early, late))


def as_built_in(params, cause="hazard", stratum=""):
    """The intercept and the slope in log t that a shape and a scale stand for."""
    shape, scale = (params[f"{cause}_baseline_{name}{stratum}"] for name in ("shape", "scale"))
    return [np.log(shape) - shape * np.log(scale), shape - 1]


def assert_same(own, built_in):
    shared = [label for label in built_in.params.index if "_baseline" not in label]
    assert own.converged and abs(own.log_likelihood - built_in.log_likelihood) < 1e-3
    np.testing.assert_allclose((own.params - built_in.params)[shared] / built_in.standard_errors[shared], 0, atol=2e-3)
    np.testing.assert_allclose(own.standard_errors[shared], built_in.standard_errors[shared], rtol=2e-3)


@cache
def weibulls(likelihood="modified"):
    tables = small_tables(150)
    return [small(*tables, baseline=own, likelihood=likelihood).fit() for own in (Weibull(), "weibull")]


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_a_weibull_that_is_spelled_out_gives_the_built_in_fit(likelihood):
    own, built_in = weibulls(likelihood)
    assert_same(own, built_in)
    table = own.contrast(as_built_in)
    np.testing.assert_allclose(table["estimate"], built_in.params.iloc[-2:], atol=1e-3)
    np.testing.assert_allclose(table["std_error"], built_in.standard_errors.iloc[-2:], rtol=2e-3)
    assert own.aic == pytest.approx(built_in.aic, abs=2e-3)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.cumulative_hazard([0, 1e-3, 2, 9]),
        lambda fit: fit.survival([1, 4], {"y": 1, "x": 0.5, "arm": "drug"}).select_dtypes("number"),
        lambda fit: fit.predict_survival(landmark=2, times=[3, 5], draws=0)["survival"],
        lambda fit: fit.predict_hazard(landmark=2, times=[3], draws=0)["hazard"],
        lambda fit: fit.hazard_residuals(),
        lambda fit: fit.bootstrap(3, random_seed=0).draws.iloc[:, :3],
        lambda fit: fit.simulate(random_seed=0).subjects["exit"],
    ],
)
def test_all_that_follows_from_it_is_the_same_too(ask):
    np.testing.assert_allclose(*map(ask, weibulls()), rtol=3e-3, atol=1e-3)


def test_each_stratum_has_its_own_parameters_and_a_jump_is_integrated_exactly():
    changes = {"survival": SURV + "value(y) + x + strata(arm)"}
    own = small(*small_tables(150), baseline=TwoLevels(), **changes).fit()
    built_in = small(*small_tables(150), baseline="piecewise", knots=[3.0], **changes).fit()
    assert_same(own, built_in)
    labels = [f"hazard_baseline_{name}[{arm}]" for arm in ("control", "drug") for name in ("early", "late")]
    np.testing.assert_allclose(np.log(own.params[labels]), built_in.params.iloc[-4:], atol=1e-3)
    objective, x = objective_of(own)
    assert_gradient_matches(objective, x + 0.05, np.random.default_rng(0))


@pytest.mark.medium
def test_it_serves_for_an_illness_that_is_only_seen_at_visits():
    own, built_in = (histories("interval", baseline=each).fit() for each in (Weibull(), "weibull"))
    assert_same(own, built_in)


@pytest.mark.medium
def test_gompertz_makeham_and_skew_normal_effects_recover_their_truth():
    table = own_model.recover()
    assert ((table["estimate"] - table["truth"]) / table["std_error"]).abs().max() < 3, table


def test_the_cumulative_hazard_is_the_integral_of_the_hazard():
    fit = lp.JointModel(**own_model.MODEL, **own_model.simulate(400, 1), baseline=own_model.GompertzMakeham()).fit()
    constant, rate, growth = fit.params.iloc[-3:]
    expected = [integrate.quad(lambda t: constant + rate * np.exp(growth * t), 30, end)[0] for end in (50, 100)]
    np.testing.assert_allclose(fit.cumulative_hazard([50, 100], start=30), expected, rtol=1e-9)


def test_a_known_hazard_needs_no_parameter():
    class Known(lp.Baseline):
        def log_hazard(self, t):
            return np.log(0.06)

    fit = small(*small_tables(150), baseline=Known()).fit()
    assert fit.converged and abs(fit.params["hazard_coef[value(y)]"] - 0.8) < 0.2
    assert fit.cumulative_hazard(5) == pytest.approx(0.3)


@pytest.mark.medium
def test_a_parameter_that_the_events_do_not_determine_is_named():
    class Twice(lp.Baseline):
        def log_hazard(self, t, one, other):
            return pt.log(one * other)

    with pytest.warns(lp.ConvergenceWarning, match=r"hazard_baseline_o.*Simplify it"):
        small(baseline=Twice()).fit()


@pytest.mark.medium
def test_it_saves_and_needs_its_class_to_load(tmp_path):
    fit, path = weibulls()[0], tmp_path / "fit.nc"
    fit.save(path)
    for again in (lp.load(path, baseline=Weibull()), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit) and "Weibull baseline" in repr(fit)
        assert again.predict_survival(landmark=2, times=[5]).equals(fit.predict_survival(landmark=2, times=[5]))
    with pytest.raises(lp.FormulaError, match=r"Pass it to load.. in `baseline`"):
        lp.load(path)
    with pytest.raises(lp.FormulaError, match=r"has the parameters shape .positive., scale"):
        lp.load(path, baseline=TwoLevels())
    fit.bootstrap(2, random_seed=0).save(path)
    assert len(lp.load_bootstrap(path, baseline={"hazard": Weibull()}).cumulative_hazard_band())


def test_a_class_that_cannot_serve_is_refused():
    class Late(lp.Baseline):
        def log_hazard(self, t, rate):
            return pt.log(rate * (t - 100))

    class Negative(lp.Baseline):
        def log_hazard(self, t, rate=-1):
            return pt.log(rate)

    with pytest.raises(lp.FormulaError, match="not finite at the times at risk"):
        small(baseline=Late())
    with pytest.raises(lp.FormulaError, match="must be one number, and positive"):
        small(baseline=Negative())
    with pytest.raises(TypeError, match=r"baseline=Weibull\(\)"):
        small(baseline=Weibull)
    with pytest.raises(ValueError, match="has no `knots`"):
        small(baseline=Weibull(), knots=3)


@pytest.mark.slow
def test_nuts_and_importance_sampling_agree_on_its_posterior():
    model = small(*small_tables(150), baseline=Weibull())
    fit, idata = weibulls()[0], model.sample(draws=500, chains=2, random_seed=1, progressbar=False)
    sampled, weighted = fit.compare_posterior(idata), fit.compare_posterior(fit.posterior(2000))
    assert ((sampled - weighted)["posterior_mean"].abs() / sampled["posterior_sd"]).max() < 0.3
    assert idata["log_likelihood"]["joint"].sum("subject").mean() < fit.log_likelihood


def test_a_covariate_far_from_zero_changes_no_count_on_a_clock_that_starts_at_zero():
    choice = {"marker": "none", "events": "gap times", "baseline": "own"}
    case = generate(choice | {"covariate": "far from zero"})
    centred = replace(case, subjects=case.subjects.eval("x = x - 500"))
    far, near = (cohort.fit().standardize(3, {"arm": 1}, start=1.5, measure="events") for cohort in (case, centred))
    np.testing.assert_allclose(far[["estimate", "std_error"]], near[["estimate", "std_error"]], rtol=5e-3)
