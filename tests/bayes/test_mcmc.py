"""Runs of the sampler. Each compiles a model."""

import arviz as az
import centres_coverage
import numpy as np
import pymc as pm
import pytest
from detection_limit import ASSAY, LIMIT
from heavy_tails import HEAVY_TAILS
from quadratic_association import ASSOCIATIONS
from support import ALPHA, class_tables, histories, history_tables, small, small_tables, with_classes

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

pytestmark = pytest.mark.slow
SHORT = {"draws": 400, "tune": 400, "chains": 2, "random_seed": 1, "progressbar": False}
SURV = "Surv(entry, exit, event) ~ "


def assert_like_importance_sampling(fit, idata):
    """Allow 0.1 SD for the approximation, and three Monte Carlo errors of these short chains."""
    slow, quick = (fit.compare_posterior(own) for own in (idata, fit.posterior()))
    errors = az.summary(idata, var_names=list({label.split("[")[0] for label in slow.index}), round_to=6)["mcse_mean"]
    gaps = (quick["posterior_mean"] - slow["posterior_mean"]).abs()
    assert (gaps < 0.1 * slow["posterior_sd"] + 3 * errors[slow.index]).all()
    # The posterior of the degrees of freedom has so long a tail that a few hundred draws do not settle its SD.
    np.testing.assert_allclose((quick / slow)["posterior_sd"].drop("random_nu", errors="ignore"), 1, rtol=0.2)


def test_the_posterior_sits_on_the_em_fit_and_predicts_like_it():
    visits, subjects = small_tables(200)
    model = small(visits, subjects, likelihood="conditional")
    fit, idata = model.fit(), model.sample(**SHORT)
    table = fit.compare_posterior(idata)
    assert not idata["sample_stats"]["diverging"].any() and table["shift"].abs().max() < 0.5
    np.testing.assert_allclose(table["posterior_sd"], table["std_error"], rtol=0.2)
    assert set(table.index) <= set(az.summary(idata).index)
    by_em, by_mcmc = (fit.predict_survival(landmark=2, times=[4], draws=800, posterior=own) for own in (None, idata))
    assert 0 < (by_em["survival"] - by_mcmc["survival"]).abs().max() < 0.03
    assert ((by_em[["lower", "upper"]] - by_mcmc[["lower", "upper"]]).abs().mean() < 0.03).all()
    assert_like_importance_sampling(fit, idata)
    assert fit.simulate(3, posterior=idata, random_seed=0).subjects["event"].mean() == pytest.approx(
        subjects["event"].mean(), abs=0.08
    )
    assert len(lp.plots.posterior_comparison(fit, idata).get_yticklabels()) == len(table)
    replicates = pm.sample_posterior_predictive(idata, model.to_pymc(), random_seed=0, progressbar=False)[
        "posterior_predictive"
    ]
    assert np.sqrt(((replicates["y"] - visits["y"].values) ** 2).mean()) == pytest.approx(np.sqrt(2) * 0.4, rel=0.1)
    with pytest.raises(ValueError, match="step baseline has a jump only where"):
        model.sample(idata_kwargs={"log_likelihood": True})


def test_leaving_one_subject_out_ranks_the_true_model_first():
    tables = small_tables(200)
    models = {
        name: small(*tables, survival=SURV + terms, baseline="weibull")
        for name, terms in [("none", "x"), ("true", "value(y) + x")]
    }
    fits = {name: model.sample(**SHORT) for name, model in models.items()}
    assert list(az.compare(fits).index) == ["true", "none"]
    # On average over the posterior, the log-likelihood is half the number of parameters below its maximum.
    em, total = models["true"].fit(), fits["true"]["log_likelihood"]["joint"].sum("subject").mean()
    assert total == pytest.approx(em.log_likelihood - len(em.params) / 2, abs=1)


def test_a_users_family_and_association_are_sampled_too():
    visits, subjects = small_tables(200)
    visits["y"] = visits["y"].clip(lower=LIMIT)
    model = small(visits, subjects, survival=SURV + "value(y) + square(y)", family=ASSAY, associations=ASSOCIATIONS)
    assert model.fit(progressbar=False).compare_posterior(model.sample(**SHORT))["shift"].abs().max() < 0.6


def test_student_t_effects_are_sampled_under_late_entry_and_serve_in_loo_and_prediction():
    visits, subjects = small_tables(150)
    visits["y"] += 3 * (visits["id"] % 12 == 0) * np.sign(visits["id"] - 70)
    model = small(visits, subjects, random_effects="student_t", likelihood="conditional", baseline="weibull")
    fit, idata = model.fit(progressbar=False), model.sample(**SHORT)
    assert_like_importance_sampling(fit, idata)
    total = idata["log_likelihood"]["joint"].sum("subject").mean()
    assert total == pytest.approx(fit.log_likelihood - len(fit.params) / 2, abs=1)
    assert az.loo(idata, pointwise=True).pareto_k.shape == (150,)
    by_em, by_mcmc = (fit.predict_survival(landmark=2, times=[4], draws=800, posterior=own) for own in (None, idata))
    assert 0 < (by_em["survival"] - by_mcmc["survival"]).abs().max() < 0.03


def test_heavy_tails_are_found_by_pymcs_own_sampler():
    visits, subjects = small_tables(200)
    visits["y"] += 8 * (visits["id"] % 25 == 0) * np.sign(visits["id"] - 90)
    model = small(visits, subjects)
    idata = model.sample(**HEAVY_TAILS, **SHORT, nuts_sampler="pymc", cores=1)
    assert idata["posterior"]["random_nu"].mean() < 4
    fit = model.fit()
    assert fit.compare_posterior(idata).loc[ALPHA, "posterior_sd"] < 0.1
    with pytest.raises(ValueError, match="normal random effects"):
        fit.predict_survival(landmark=2, times=[4], posterior=idata)


@pytest.mark.slow
def test_nuts_agrees_with_em_for_thresholds_limits_and_a_formula_for_sigma(caplog):
    (visits, subjects), rng = small_tables(200), np.random.default_rng(0)
    visits["grade"] = np.digitize(
        visits["y"] + rng.logistic(size=len(visits)) + rng.normal(size=200)[visits["id"]], [1, 2, 3]
    )
    model = small(
        visits.assign(y=np.exp(visits["y"] / 2)),
        subjects,
        longitudinal=["censored(y, 1.5, 4) ~ time + (1 | id)", "alpha(y) ~ time", "grade ~ time + (1 | id)"],
        family={"y": "gamma", "grade": "ordinal"},
        baseline="weibull",
    )
    idata = model.sample(draws=400, chains=2, random_seed=0, progressbar=False)
    assert "Numba" not in caplog.text
    table = model.fit(progressbar=False).compare_posterior(idata)
    assert table["shift"].abs().max() < 0.6
    np.testing.assert_allclose(table["posterior_sd"], table["std_error"], rtol=0.25)


@pytest.mark.slow
def test_nuts_agrees_with_em_for_every_shape_at_once():
    def course(t, b, x):
        return b[0] + 0.4 * np.logaddexp(0, (t - 2 - b[1]) / 0.5)

    markers = {
        "y": Marker(course, 0.5, parameters={"sigma": 0.3}),
        "z": Marker(lambda t, b, x: 0.5 * course(t, b, x), 1, "hurdle_gamma", {"psi": 0.7, "alpha": 4}),
        "w": Marker(course, 1, parameters={"sigma": 0.5}),
    }
    causes, cov = {"hazard": Cause(lambda t, m, x: 0.5 * m.value("y"), 0.12)}, np.diag([0.5, 0.3])
    cohort = lp.datasets.simulate(150, markers=markers, causes=causes, random_cov=cov, end=4, random_seed=0)
    entries = ["y ~ offset(value(s))", "z ~ value(s)", "monotone(w, knots=0) ~ value(s)"]
    entries += ["latent(s) ~ 0 + change_point(time, width=0.5) + (1 | id)", "onset(s) ~ 1 + (1 | id)"]
    tables = {"visits": cohort.visits, "subjects": cohort.subjects, "time": "time", "baseline": "weibull"}
    model = lp.JointModel(entries, SURV + "ns(value(s), 2)", **tables, family={"z": "hurdle_gamma"})
    idata = model.sample(**SHORT | {"draws": 10_000})  # y's intercept gains one effective draw in about a hundred
    table = model.fit(progressbar=False).compare_posterior(idata).filter(regex="^(?!.*(baseline|corr))", axis=0)
    assert table["shift"].abs().max() < 0.6
    np.testing.assert_allclose(table["posterior_sd"], table["std_error"], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["recurrent", "interval"])
def test_nuts_agrees_with_em_for_event_histories(kind, caplog):
    # With fewer subjects, the posterior of a shared frailty's coefficient is far from normal.
    model = histories(kind, baseline="weibull", **dict(zip(("visits", "subjects"), history_tables(kind, 600))))
    idata, fit = model.sample(draws=400, chains=2, random_seed=0, progressbar=False), model.fit(progressbar=False)
    table = fit.compare_posterior(idata).filter(like="_coef", axis=0)
    assert table["shift"].abs().max() < 0.6 and "Numba" not in caplog.text
    np.testing.assert_allclose(table["posterior_sd"], table["std_error"], rtol=0.25)
    ask = {"landmark": 4, "times": [5]}
    ours, theirs = fit.predict_states(**ask, draws=0), fit.predict_states(**ask, draws=20, posterior=idata)
    assert (ours["probability"] - theirs["probability"]).abs().mean() < 0.01


def test_smooths_a_penalized_baseline_and_groups_are_sampled_with_their_spreads():
    tables = centres_coverage.cohort(300, 15, 3)
    formulas = centres_coverage.MODEL | {"longitudinal": "y ~ time + (1 | id) + (1 + time | site)"}
    model = lp.JointModel(**formulas, **tables, baseline="penalized_spline", knots=4)
    fit, idata = model.fit(), model.sample(**SHORT, target_accept=0.9)
    posterior, table = idata["posterior"], fit.compare_posterior(idata)
    assert posterior["spline"].values.tolist() == ["hazard: s(bmi)", "hazard: baseline"]
    assert (posterior["smooth_sd"].std(("chain", "draw")) > 0).all()
    assert table["shift"].filter(regex="_coef|sigma|random_sd").abs().max() < 0.5
    assert table["shift"].filter(regex="group_sd").abs().max() < 1
    for answer in (lambda **source: fit.smooth(values=[20, 25, 32], **source), fit.group_effects):
        by_em, by_mcmc = answer(), answer(posterior=idata)
        assert ((by_mcmc["estimate"] - by_em["estimate"]).abs() < 0.6 * by_mcmc["std_error"]).all()
    ask = {"landmark": 4, "times": [8], "draws": 100}
    by_em, by_mcmc = (fit.predict_survival(**ask, posterior=own)["survival"] for own in (None, idata))
    assert 0 < (by_em - by_mcmc).abs().mean() < 0.02


def test_a_penalized_baseline_that_is_held_at_its_estimated_weight_has_the_fits_posterior():
    model = lp.JointModel(None, SURV + "x", subjects=small_tables(200)[1], baseline="penalized_spline")
    fit = model.fit()
    sd = fit._fitted.design.causes[0].baselines[0].smoothing ** -0.5
    idata = model.sample(**SHORT, priors={"smooth_sd": pm.LogNormal.dist(np.log(sd), 0.01)})
    table, covariance = fit.compare_posterior(idata), fit._results.information.given_weights.covariance
    errors = np.sqrt(np.diag(fit._fitted.report_covariance(covariance)))
    assert ((table["posterior_mean"] - table["estimate"]).abs() < 0.3 * errors).all()
    np.testing.assert_allclose(table["posterior_sd"], errors, rtol=0.15)


@pytest.mark.parametrize(
    "changes", [{}, {"class_covariance": "scaled", "likelihood": "conditional", "baseline": "weibull"}]
)
def test_every_chain_has_the_fits_latent_classes(changes):
    model = with_classes(**class_tables(300), **changes)
    fit, idata = model.fit(), model.sample(**SHORT | {"chains": 4, "draws": 250})
    assert fit.compare_posterior(idata)["shift"].abs().max() < 0.6
    assert_like_importance_sampling(fit, idata)
    by_em, by_mcmc = (fit.predict_classes(landmark=3, posterior=own) for own in (None, idata))
    assert 0 < (by_em - by_mcmc).abs().mean().max() < 0.02
