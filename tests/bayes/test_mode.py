"""Fits under priors."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import SUBJECTS, assert_gradient_matches, assert_same_fit, objective_of, small, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.inference.information import jacobian
from ltrc_pp.models.log_prior import DISTRIBUTIONS

SURV = "Surv(entry, exit, event) ~ "
RIDGE = {"hazard_coef": pm.Normal.dist(0, 0.15)}
SLOPES = "y ~ time + (1 + time | id)"
# A prior for the three hazard coefficients or for σ, and its log-density by SciPy.
KNOWN = {
    "Normal": (pm.Normal.dist([0, 1, 2], tau=4), stats.norm([0, 1, 2], 0.5)),
    "StudentT": (pm.StudentT.dist(3, mu=1, sigma=2), stats.t(3, 1, 2)),
    "Cauchy": (pm.Cauchy.dist(1, 2), stats.cauchy(1, 2)),
    "Logistic": (pm.Logistic.dist(1, 2), stats.logistic(1, 2)),
    "MvNormal": (pm.MvNormal.dist([0, 1, 2], np.eye(3) + 1), stats.multivariate_normal([0, 1, 2], np.eye(3) + 1)),
    "TruncatedNormal": (pm.TruncatedNormal.dist(1, 2, lower=-3), stats.truncnorm(-2, np.inf, 1, 2)),
    "Uniform": (pm.Uniform.dist(-3, 4), stats.uniform(-3, 7)),
    "Flat": (pm.Flat.dist(), stats.uniform(-9, 18)),
    "HalfFlat": (pm.HalfFlat.dist(), stats.uniform(0, 9)),
    "HalfNormal": (pm.HalfNormal.dist(2), stats.halfnorm(0, 2)),
    "HalfStudentT": (pm.HalfStudentT.dist(3, 2), stats.t(3, 0, 2)),
    "HalfCauchy": (pm.HalfCauchy.dist(2), stats.halfcauchy(0, 2)),
    "LogNormal": (pm.LogNormal.dist(1, 2), stats.lognorm(2, 0, np.e)),
    "Exponential": (pm.Exponential.dist(3), stats.expon(0, 1 / 3)),
    "Gamma": (pm.Gamma.dist(2, 3), stats.gamma(2, 0, 1 / 3)),
    "InverseGamma": (pm.InverseGamma.dist(2, 3), stats.invgamma(2, 0, 3)),
    "Beta": (pm.Beta.dist(2, 3), stats.beta(2, 3)),
}


@pytest.mark.parametrize("weight", [1, 3])
def test_with_no_marker_term_a_normal_prior_gives_the_ridge_cox_fit(weight):
    names = ["trt", "male", "age_at_entry"]
    model = trial(survival="Surv(exit, event) ~ " + " + ".join(names), subjects=SUBJECTS.assign(w=weight), weights="w")
    fit, rows = model.fit(priors=RIDGE), pd.concat([SUBJECTS] * weight)
    ridge = CoxPHSurvivalAnalysis(alpha=0.15**-2, ties="efron", tol=1e-14)
    ridge.fit(rows[names].to_numpy(float), Surv.from_arrays(rows["event"] == 1, rows["exit"]))
    np.testing.assert_allclose(fit.params.iloc[:3], ridge.coef_, atol=2e-5)
    # The information of the partial likelihood, plus the prior's.
    x, information = rows[names].to_numpy(float), np.eye(3) / 0.15**2
    for time, tied in rows["exit"][rows["event"] == 1].value_counts().items():
        dying = (rows["exit"] == time) & (rows["event"] == 1)
        for gone in range(tied):
            exposed = (rows["exit"] >= time) - dying * gone / tied
            information += np.cov(x.T, aweights=exposed * np.exp(x @ ridge.coef_), bias=True)
    np.testing.assert_allclose(fit.standard_errors.iloc[:3], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-3)


def test_the_mode_of_a_mixed_model_is_that_of_its_density_written_out():
    visits, subjects = small_tables(25)
    priors = {
        "y_coef": pm.Normal.dist(0, 0.5),
        "y_sigma": pm.Gamma.dist(20, 30),
        "random_sd": pm.HalfNormal.dist(0.3),
        "random_corr": 3,
    }
    fit = small(visits, subjects, longitudinal=SLOPES, survival=SURV + "x").fit(priors=priors)
    groups = [
        (np.column_stack([np.ones(len(own)), own["time"]]), own["y"].to_numpy()) for _, own in visits.groupby("id")
    ]

    def density(z):
        sigma, sd, r = np.exp(z[2]), np.exp(z[3:5]), np.tanh(z[5])
        cov = np.outer(sd, sd) * [[1, r], [r, 1]]
        total = sum(
            stats.multivariate_normal.logpdf(y, x @ z[:2], x @ cov @ x.T + sigma**2 * np.eye(len(y))) for x, y in groups
        )
        total += stats.norm.logpdf(z[:2], 0, 0.5).sum() + stats.gamma.logpdf(sigma, 20, scale=1 / 30)
        return total + stats.halfnorm.logpdf(sd, 0, 0.3).sum() + z[2:5].sum() + 2 * np.log(1 - r**2)

    z = optimize.minimize(lambda z: -density(z), [1, 0.3, -1, -0.5, -3, 0]).x
    np.testing.assert_allclose(fit.params.iloc[1:], [*z[:2], *np.exp(z[2:5]), np.tanh(z[5])], atol=1e-4)


@pytest.mark.slow
def test_each_distribution_that_a_file_can_hold_keeps_its_density(tmp_path):
    assert set(KNOWN) == {name.removeprefix("Truncated ") for name in DISTRIBUTIONS}
    model, flat = small(), {"hazard_coef": pm.Flat.dist(), "y_sigma": pm.HalfFlat.dist()}
    plain = model.fit(priors=flat)._fitted
    thetas = [plain.scaling.theta(plain.x + shift) for shift in (0, 0.1)]
    for index, (prior, known) in enumerate(KNOWN.values()):
        name, place = ("hazard_coef", slice(3)) if index < 8 else ("y_sigma", 5)
        model.fit(priors=flat | {name: prior}).save(tmp_path / "fit.nc", data=False)
        own = lp.load(tmp_path / "fit.nc")._fitted.prior
        gaps = [
            own(at)[0] - plain.prior(at)[0] - known.logpdf(plain.structure.table.report(at)[place]).sum()
            for at in thetas
        ]
        assert gaps[0] == pytest.approx(gaps[1], abs=1e-7), known


@pytest.mark.medium
@pytest.mark.parametrize(
    "changes",
    [
        {"longitudinal": SLOPES, "likelihood": "conditional"},
        {"longitudinal": "y ~ time + x + (1 | id)", "family": "student_t", "baseline": "weibull"},
        {"longitudinal": "y ~ time + (1 + time || id)", "random_effects": "student_t", "baseline": "spline"},
    ],
)
def test_any_model_has_a_mode_that_both_methods_find(changes):
    priors = {"hazard_coef[x]": pm.StudentT.dist(3, mu=0, sigma=0.1)}
    fit = (model := small(**changes)).fit(priors=priors, progressbar=False)
    objective, x = objective_of(fit)
    assert_gradient_matches(objective, x + 0.01, np.random.default_rng(0))
    other = model.fit("mcem", priors=priors, random_seed=0, tolerance=0.1, progressbar=False)
    assert fit.converged and ((other.params - fit.params) / fit.standard_errors).abs().max() < 0.4


@pytest.mark.medium
def test_the_default_priors_make_separation_finite_and_a_singular_covariance_regular():
    visits, subjects = small_tables()
    subjects["spared"] = (subjects["event"] == 0) & (subjects["id"] % 2 == 0)
    model = small(
        visits, subjects, longitudinal="y ~ time + (1 + time + I(time**2) | id)", survival=SURV + "value(y) + spared"
    )
    with pytest.warns(lp.ConvergenceWarning, match="fit with `priors`"):
        assert "Σ is singular" in repr(model.fit(progressbar=False))
    fit = model.fit(priors={}, progressbar=False)
    assert fit.converged and -8 < fit.params["hazard_coef[spared]"] < -2 and "singular" not in repr(fit)
    assert np.isfinite(fit.summary()[["lower", "upper"]]).all(axis=None)
    assert "hazard_coef" in model.to_pymc().named_vars  # which is then guided by the mode, without a warning


@pytest.mark.medium
def test_a_bounded_prior_is_entered_from_outside_and_its_edge_is_not_called_a_mode():
    inside = small().fit(priors={"hazard_coef[value(y)]": pm.Uniform.dist(0.1, 5)})
    assert_same_fit(inside, small().fit(priors={"hazard_coef[value(y)]": pm.Flat.dist()}))
    with pytest.warns(lp.ConvergenceWarning, match="edge of a bounded prior"):
        small().fit(priors={"hazard_coef[value(y)]": pm.Uniform.dist(3, 5)})


@pytest.mark.medium
def test_a_penalized_fit_says_so_is_resampled_and_saved_and_is_not_compared_by_likelihood(tmp_path):
    fit, plain = small().fit(priors=RIDGE), small().fit()
    assert "penalized by priors" in repr(fit) and "hazard_coef ~ Normal(mu=0, sigma=0.15)" in repr(fit)
    assert fit.log_likelihood < plain.log_likelihood - 1
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) == repr(pickle.loads(pickle.dumps(fit)))
    pd.testing.assert_frame_equal(*(own.predict_survival(landmark=2, times=[4]) for own in (fit, loaded)), atol=1e-4)
    draws = loaded.bootstrap(30, random_seed=0, progressbar=False).draws.iloc[:, 0]
    assert abs(draws.mean() - fit.params.iloc[0]) < 0.05 < plain.params.iloc[0] - draws.max()
    for refused in (
        lambda: loaded.aic,
        lambda: fit.bic,
        lambda: lp.compare({"a": fit}),
        lambda: lp.likelihood_ratio_test(plain, fit),
    ):
        with pytest.raises(ValueError, match="penalized"):
            refused()


def test_any_other_smooth_prior_serves_but_cannot_be_refitted_from_a_file(tmp_path):
    fit = small().fit(priors={"hazard_coef": lambda name, dims: pm.SkewNormal(name, alpha=0, sigma=0.15, dims=dims)})
    assert_same_fit(fit, small().fit(priors=RIDGE))
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary()) and len(loaded.hazard_residuals()) == 80
    with pytest.raises(ValueError, match="not one that a file can hold"):
        loaded.bootstrap(2)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"hazard_coef": lambda name, dims: pm.Normal(name, 0, pm.HalfNormal("tau"), dims=dims)}, "hierarchical"),
        ({"hazard_coef": pm.Normal.dist(0, pm.HalfNormal.dist())}, "hierarchical"),
        ({"hazard_coef": pm.Laplace.dist(0, 1)}, "corner"),
        ({"hazard_coef": pm.Normal.dist(0, -1)}, "not a proper"),
        ({"y_sigma": pm.Poisson.dist(1)}, "not a proper"),
        ({"y_sigma": pm.Uniform.dist(-2, -1)}, "not a proper"),
        ({"random_corr": 0.5}, "no mode"),
        ({"hazard_baseline": pm.Normal.dist()}, "jumps have no prior"),
        ({"hazard_coeff": pm.Normal.dist()}, "Did you mean 'hazard_coef'"),
    ],
)
def test_a_prior_without_a_usable_mode_is_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        small(longitudinal=SLOPES).fit(priors=priors)


@pytest.mark.medium
@pytest.mark.parametrize("family", ["ordinal", "zero_inflated_poisson"])
def test_a_prior_on_thresholds_or_on_a_chance_is_a_density_on_the_scale_that_theta_has(family):
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    visits["y"] = np.minimum(
        rng.poisson(np.exp(visits["y"])) * (rng.random(len(visits)) < 0.7), 3 if family == "ordinal" else 99
    )
    name, prior, known = (
        ("y_threshold", pm.Normal.dist(0, 2), stats.norm(0, 2))
        if family == "ordinal"
        else ("y_psi", pm.Beta.dist(3, 2), stats.beta(3, 2))
    )
    fit = small(visits, subjects, family=family).fit(priors={name: prior}, progressbar=False)
    fitted, rows = fit._fitted, fit.params.index.str.startswith(name)
    entries = np.eye(len(fitted.theta))[fitted.structure.places.extras[0]]

    def unexplained(theta):
        def values(step):
            return fitted.structure.table.report(theta + step @ entries)[rows]

        at = np.zeros(len(entries))
        return fitted.prior(theta)[0] - known.logpdf(values(at)).sum() - np.linalg.slogdet(jacobian(values, at))[1]

    assert unexplained(fitted.theta) == pytest.approx(unexplained(fitted.theta + 0.4 * entries.sum(axis=0)), abs=1e-6)


def test_a_prior_for_one_label_holds_beside_one_for_its_variable():
    priors = {"hazard_coef": pm.Normal.dist(-1, 0.001), "hazard_coef[x]": pm.Normal.dist(2, 0.001)}
    np.testing.assert_allclose(small().fit(priors=priors).params.iloc[:3], [-1, 2, -1], atol=0.01)
    priors["hazard_coef"] = pm.Normal.dist([5, 6, 7], 0.001)
    with pytest.raises(ValueError, match="one distribution for all other entries"):
        small().fit(priors=priors)
    drawn = pm.draw(small().to_pymc(priors)["hazard_coef"], random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(drawn, [5, 2, 7], atol=0.01)
