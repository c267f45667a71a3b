"""A distribution of the random effects of the user's own."""

from functools import cache

import numpy as np
import own_model
import pymc as pm
import pytensor.tensor as pt
import pytest
from own_model import SkewNormal
from scipy import integrate, special, stats
from support import SURV, assert_gradient_matches, assert_same_fit, objective_of, small

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

SKEWS, ROOT = np.array([5.0, -4.0]), np.array([[0.8, 0.0], [0.1, 0.25]])
MODEL = {"longitudinal": "y ~ time + (1 + time | id)", "survival": SURV + "value(y)", "time": "time"}


class Normal(lp.RandomEffects):
    def log_density(self, u):
        return -(u**2 + np.log(2 * np.pi)) / 2


class OneT(lp.RandomEffects):
    """For two effects."""

    def log_density(self, u, nu=8.0):
        return -np.log(2 * np.pi) - (nu + 2) / 2 * pt.log1p((u**2).sum(axis=0) / nu)


class Uncentred(lp.RandomEffects):
    unbounded = per_effect = ("skew",)

    def log_density(self, u, skew=1.0):
        return pt.log(pt.erfc(-skew * u / np.sqrt(2))) - (u**2 + np.log(2 * np.pi)) / 2


def standardized(skew):
    shape = stats.skewnorm(skew)
    return stats.skewnorm(skew, -shape.mean() / shape.std(), 1 / shape.std())


@cache
def tables(tails=False):
    def effects(rng, n):
        u = [standardized(each).rvs(n, random_state=rng) for each in SKEWS]
        return dict(zip("ab", ROOT @ (rng.standard_t(4, (2, n)) if tails else u)))

    cohort = lp.datasets.simulate(
        400,
        markers={"y": Marker(lambda t, b, x: 1 + x["a"] + (0.2 + x["b"]) * t, 0.5, parameters={"sigma": 0.25})},
        causes={"hazard": Cause(lambda t, m, x: 0.6 * m.value("y"), 0.06)},
        random_cov=[[0.0]],
        covariates=effects,
        end=5,
        random_seed=2,
    )
    return {"visits": cohort.visits, "subjects": cohort.subjects}


@cache
def skewed(kind=SkewNormal):
    return lp.JointModel(**MODEL, **tables(), random_effects=kind(), baseline="weibull").fit(progressbar=False)


@pytest.mark.medium
def test_a_normal_and_a_t_that_are_spelled_out_give_the_built_in_fits():
    assert_same_fit(small(random_effects=Normal()).fit(), small().fit(), within=0.01)
    own, built_in = (
        lp.JointModel(**MODEL, **tables(True), random_effects=each).fit() for each in (OneT(), "student_t")
    )
    assert_same_fit(own, built_in, within=0.01)
    np.testing.assert_allclose(own.standard_errors, built_in.standard_errors, rtol=0.01)


@pytest.mark.medium
def test_skews_of_both_signs_are_recovered():
    fit = skewed()
    shapes = fit.summary().loc[["random_skew[y: Intercept]", "random_skew[y: time]"]]
    assert fit.converged and (np.abs(shapes["estimate"] - SKEWS) < 3 * shapes["std_error"]).all(), fit
    assert (shapes["estimate"] * np.sign(SKEWS) > 2).all()
    np.testing.assert_allclose(fit.random_cov, ROOT @ ROOT.T, atol=0.06)


@pytest.mark.medium
def test_a_skew_that_starts_at_zero_does_not_stay_there():
    class FromZero(SkewNormal):
        def log_density(self, u, skew):
            return super().log_density(u, skew)

    assert_same_fit(skewed(FromZero), skewed(), within=0.02)


@pytest.mark.medium
def test_the_likelihood_is_a_sum_over_a_grid_of_u_with_the_cholesky_factor():
    fit, grid = skewed(), np.linspace(-5.5, 5.5, 221)
    alpha, level, rise, sigma, *skews, _, _, _, intercept, power = fit.params
    u = np.array(np.meshgrid(grid, grid)).reshape(2, -1)
    prior = sum(standardized(skew).logpdf(own) for skew, own in zip(skews, u)) + 2 * np.log(grid[1] - grid[0])
    b = np.linalg.cholesky(fit.random_cov) @ u + [[level], [rise]]
    objective, x = objective_of(fit)
    for who, value in enumerate(objective.by_subject(x)[:5]):
        visits, subject = tables()["visits"].query(f"id == {who}"), tables()["subjects"].iloc[who]

        def log_hazard(time):
            return intercept + power * np.log(time) + alpha * (b[0] + b[1] * time)

        total = prior + sum(stats.norm.logpdf(y, b[0] + b[1] * time, sigma) for time, y in visits[["time", "y"]].values)
        total -= integrate.quad_vec(lambda time: np.exp(log_hazard(time)), 0, subject["exit"], epsrel=1e-5)[0]
        assert special.logsumexp(total + subject["event"] * log_hazard(subject["exit"])) == pytest.approx(
            value, abs=2e-3
        )
    assert_gradient_matches(objective, x + 0.02, np.random.default_rng(0))


@pytest.mark.slow
def test_a_distribution_whose_mean_is_not_zero_gives_the_same_mean_trajectory():
    centred, other = skewed(), skewed(Uncentred)
    assert other.log_likelihood == pytest.approx(centred.log_likelihood, abs=0.02)
    assert abs(other.params["y_coef[Intercept]"] - centred.params["y_coef[Intercept]"]) > 0.5
    for scale in ("link", "response"):
        tables = (fit.mean_trajectory([0, 3], scale=scale)[["estimate", "std_error"]] for fit in (centred, other))
        np.testing.assert_allclose(*tables, rtol=0.02)
    ask = {"landmark": 1, "times": [4], "draws": 0}
    np.testing.assert_allclose(*(fit.predict_survival(**ask)["survival"] for fit in (centred, other)), atol=3e-3)


@pytest.mark.medium
def test_drawn_cohorts_have_its_skew():
    first = skewed().simulate(5, random_seed=0).visits.query("time == 0")["y"]
    assert stats.skew(first) == pytest.approx(stats.skew(tables()["visits"].query("time == 0")["y"]), abs=0.2)
    with pytest.raises(NotImplementedError, match=r"Define Normal.random"):
        small(random_effects=Normal()).fit().simulate()


@pytest.mark.medium
def test_it_saves_and_needs_its_class_to_load(tmp_path):
    fit, path = skewed(), tmp_path / "fit.nc"
    fit.save(path)
    again, ask = lp.load(path, random_effects=SkewNormal()), {"landmark": 1, "times": [4], "draws": 5}
    assert repr(again) == repr(fit) and "SkewNormal" in repr(fit)
    np.testing.assert_allclose(again.predict_survival(**ask), fit.predict_survival(**ask))
    for wrong in (None, Normal(), "student_t"):
        with pytest.raises(lp.FormulaError, match=r"skew .finite, per effect.*`random_effects`"):
            lp.load(path, random_effects=wrong)


def test_a_density_without_its_constants_is_refused():
    class Careless(lp.RandomEffects):
        def log_density(self, u):
            return -(u**2) / 2

    with pytest.raises(lp.FormulaError, match=r"integrates to 2.51"):
        small(random_effects=Careless())
    with pytest.raises(TypeError, match=r"random_effects=Normal\(\)"):
        small(random_effects=Normal)


@pytest.mark.medium
def test_tails_that_leave_a_count_no_mean_are_noticed():
    counts = tables(True)["visits"].assign(y=lambda own: np.random.default_rng(0).poisson(np.exp(own["y"].clip(-3, 3))))
    model = lp.JointModel(**MODEL, **tables(True) | {"visits": counts}, family="poisson", random_effects=OneT())
    with pytest.raises(ValueError, match="may have no finite mean"):
        model.fit(priors={}).predict_response(landmark=1, times=[2])


@pytest.mark.slow
def test_its_bootstrap_and_its_posterior_are_near_its_fit():
    data = own_model.simulate(300, 1, skew=-2.5)
    model = lp.JointModel(**own_model.MODEL, **data, random_effects=SkewNormal(), baseline="weibull")
    fit = model.fit()
    spread = fit.bootstrap(40, random_seed=0).standard_errors / fit.standard_errors
    assert spread.drop("random_skew[y: Intercept]").between(0.65, 1.5).all(), spread
    idata = model.sample(draws=400, chains=2, random_seed=1, progressbar=False)
    assert fit.compare_posterior(idata)["shift"].abs().max() < 1
    assert len(fit.predict_survival(landmark=70, times=[80], posterior=idata, draws=10)) == 300
    with model.to_pymc():
        drawn = pm.sample_prior_predictive(
            3, var_names=["random_standardized"], compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert abs(drawn["prior"]["random_standardized"].std() - 1) < 0.1
