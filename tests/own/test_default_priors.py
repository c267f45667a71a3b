"""The default priors, and cohorts that are drawn from priors."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import histories, small, small_tables

import ltrc_pp as lp
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.prior_draws import draw_from_priors
from ltrc_pp.models.log_prior import log_densities


class OwnGompertz(lp.Baseline):
    unbounded = ("growth",)

    def log_hazard(self, t, rate, growth):
        return pt.log(rate) + growth * t


BASELINES = ["step", "constant", "gompertz", "weibull", "piecewise", "spline", "penalized_spline", OwnGompertz()]
SOME_BASELINES = [
    pytest.param(baseline, marks=() if baseline in ("step", "weibull") else pytest.mark.medium)
    for baseline in BASELINES
]


@cache
def in_other_units():
    """The small cohort with its time in days, and with its marker and its covariate far from zero."""
    visits, subjects = small_tables()
    visits = visits.assign(time=365 * visits["time"], y=100 + 10 * visits["y"])
    return visits, subjects.eval("entry = 365 * entry \n exit = 365 * exit \n x = 200 + 3 * x")


def drawn(model, count, priors=None):
    return draw_from_priors(model._study, priors or {}, count, np.random.default_rng(0)).table


def exactly(**values):
    return {name: pm.Normal.dist(value, 1e-9) for name, value in values.items()}


@pytest.mark.parametrize("baseline", SOME_BASELINES)
def test_the_mode_depends_on_no_unit_and_no_centre_and_lies_near_the_maximum(baseline):
    model = small(baseline=baseline, likelihood="modified")
    mode = model.fit(priors={})
    other = small(*in_other_units(), baseline=baseline, likelihood="modified").fit(priors={})
    np.testing.assert_allclose(other.params.iloc[:3] * [10, 3, 1], mode.params.iloc[:3], atol=3e-3)
    shifts = (mode.params - model.fit().params) / mode.standard_errors
    assert shifts.filter(regex="coef|sigma").abs().max() < 0.25


@pytest.mark.parametrize("baseline", SOME_BASELINES)
def test_cohorts_from_the_defaults_are_on_the_scale_of_the_data(baseline):
    real_visits, real_subjects = in_other_units()
    visits, subjects = small(real_visits, real_subjects, baseline=baseline).simulate(20, random_seed=0)
    shares = subjects.groupby("replicate")["event"].mean()
    assert shares.between(0.02, 0.98).mean() > 0.6 and shares.std() > 0.1
    assert 1 < visits["y"].std() / real_visits["y"].std() < 3
    assert abs(visits["y"].mean() - real_visits["y"].mean()) < real_visits["y"].std()


@pytest.mark.medium
@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_pymcs_replicates_are_on_the_scale_of_the_data(baseline):
    real_visits, real_subjects = in_other_units()
    built = small(real_visits, real_subjects, baseline=baseline, likelihood="modified").to_pymc()
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        y, counts = pm.draw([built["y"], built["hazard_event"]], 200, random_seed=0)
    assert 1 < y.std() / real_visits["y"].std() < 3
    assert 0.2 < np.median((counts > 0).mean(axis=1)) < 0.8 and counts.max() == 10


def test_a_markers_prior_is_zellners_about_least_squares():
    visits, _ = in_other_units()
    design = np.column_stack([np.ones(len(visits)), visits["time"]])
    estimate, (squares,), *_ = np.linalg.lstsq(design, visits["y"])
    covariance = squares * np.linalg.inv(design.T @ design)
    model = small(*in_other_units())
    np.testing.assert_allclose(model.priors["y_coef"].parameters["sigma"], np.sqrt(np.diag(covariance)))
    term = next(term for term in with_priors(model._study, {}).prior.terms if term.label == "y_coef")
    values = drawn(model, 5).to_numpy()
    expected = stats.multivariate_normal(estimate, covariance).logpdf(values[:, term.entries])
    np.testing.assert_allclose(log_densities([term], values)[:, 0], expected)


@pytest.mark.parametrize(
    "changes",
    [
        {"baseline": "weibull", "likelihood": "conditional"},
        {"baseline": "spline"},
        {"baseline": OwnGompertz(), "survival": "Surv(entry, exit, event) ~ value(y) + x + strata(arm)"},
    ],
)
@pytest.mark.parametrize("given", [{}, {"y_coef[time]": pm.Normal.dist(0, 1), "hazard_coef[x]": pm.Normal.dist(1, 1)}])
def test_the_draws_have_the_density_that_a_fit_is_penalized_by(changes, given):
    """Under R·(v − centre) they are standard normal, but for the part that a bound cuts off."""
    model = small(*in_other_units(), **changes)
    values = drawn(model, 400, given).to_numpy()
    terms = [term for term in with_priors(model._study, given).prior.terms if term.prior.joint is not None]
    assert len(terms) >= 3
    for term in terms:
        joint = term.prior.joint
        entries = values[:, term.entries]
        entries[:, joint.is_logged] = np.log(entries[:, joint.is_logged])
        shares = stats.norm.cdf((entries - joint.centre) @ joint.root.T)
        for column, cut_off in zip(shares.T, joint.shares_cut_off):
            assert stats.kstest(column, stats.uniform(cut_off, 1 - cut_off).cdf).pvalue > 1e-4, term.label


def test_a_weibull_shape_is_kept_positive_only_if_the_hazard_is_read_from_the_origin():
    late = drawn(small(baseline="weibull"), 200)["hazard_baseline[log(time)]"]
    model = small(baseline="weibull", likelihood="conditional")
    assert late.min() < -1 < drawn(model, 200)["hazard_baseline[log(time)]"].min()
    assert "moving with hazard_coef, above [-inf, -1]" in repr(model.priors["hazard_baseline"])


def test_another_models_priors_serve_if_it_has_the_same_terms():
    model = small(baseline="weibull")
    other = small(*small_tables(40, seed=1), baseline="weibull")
    pd.testing.assert_frame_equal(drawn(model, 3, other.priors), drawn(other, 3))
    with pytest.raises(ValueError, match="'hazard_baseline' is from a model with other terms"):
        small(baseline="constant").fit(priors=model.priors)


def test_cohorts_follow_the_parameters_that_were_drawn_for_them():
    priors = exactly(hazard_coef=0.0, y_sigma=0.01, random_sd=0.01) | {"hazard_baseline": pm.Normal.dist(-1, 1)}
    cohorts = small(*small_tables(400), baseline="constant").simulate(6, priors=priors, random_seed=0)
    visits, subjects = cohorts
    for number, truth in cohorts.parameters.iterrows():
        measured = visits[visits["replicate"] == number]
        line = np.polyfit(measured["time"], measured["y"], 1)
        np.testing.assert_allclose(line, truth[["y_coef[time]", "y_coef[Intercept]"]], atol=0.005)
        followed = subjects[subjects["replicate"] == number]
        expected = np.exp(truth["hazard_baseline[Intercept]"]) * (followed["exit"] - followed["entry"]).sum()
        assert abs(followed["event"].sum() - expected) < 3.5 * np.sqrt(expected)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(cohorts)).parameters, cohorts.parameters)


def test_a_hierarchical_prior_is_drawn_from_the_top_down():
    def pooled(name, dims):
        scale = pm.LogNormal("scale", 0, 2)
        return pm.Deterministic(name, scale * pm.Normal("unscaled", dims=dims), dims=dims)

    table = drawn(small(), 300, {"hazard_coef": pooled})
    assert stats.kstest(np.log(table["scale"]) / 2, "norm").pvalue > 0.001
    assert stats.kstest(table["hazard_coef[x]"] / table["scale"], "norm").pvalue > 0.001
    assert not table.columns.str.startswith("unscaled").any()


def test_thresholds_rise_and_a_prior_counts_only_where_values_are_possible():
    visits, subjects = small_tables()
    model = small(visits.assign(y=np.digitize(visits["y"], [0.5, 1, 1.5, 2])), subjects, family="ordinal")
    table = drawn(model, 100, {"random_sd": pm.Normal.dist(0, 1)})
    assert (np.diff(table.filter(like="threshold")) > 0).all()
    assert stats.kstest(table["random_sd[y: Intercept]"], "halfnorm").pvalue > 0.001


def pulled(name, dims):
    variable = pm.HalfNormal(name)
    pm.Potential("pull", -variable)
    return variable


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"hazard_coef": pm.Flat.dist()}, "flat prior has no draws"),
        ({"y_sigma": pm.Uniform.dist(-2, -1)}, "'y_sigma' hardly ever"),
        ({"y_sigma": pulled}, "potential 'pull'"),
    ],
)
def test_a_prior_that_cannot_be_drawn_from_is_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        small().simulate(priors=priors)


@pytest.mark.medium
def test_recurrent_events_stop_at_a_limit_and_follow_up_with_them():
    model = histories("recurrent", baseline="constant")
    first, second = (name for name in model.priors if name.endswith("_baseline"))
    priors = exactly(**{first: 12.0, second: -30.0}) | {
        name: pm.Normal.dist(0, 1e-9) for name in model.priors if name.endswith("coef")
    }
    with pytest.warns(lp.DataWarning, match="In 1 of 1 cohort .* followed no further"):
        _, rows = model.simulate(priors=priors, random_seed=0)
    counts = rows.groupby("id").size()
    assert counts.nunique() == 1 and 100 <= counts.iloc[0] < 300


@pytest.mark.medium
def test_those_who_can_hardly_have_survived_to_entry_are_the_least_frail():
    priors = exactly(hazard_coef=[1.0, 0, 0], y_coef=0.0, y_sigma=0.01, random_sd=1.0, hazard_baseline=8.0)
    visits, _ = small(baseline="constant", likelihood="conditional").simulate(priors=priors, random_seed=0)
    assert len(visits) > 40 and visits["y"].mean() < -2
