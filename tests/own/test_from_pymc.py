"""`Family.from_pymc`, against SciPy's distributions and the built-in families."""

import pickle
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_same_fit, small, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.models.families.own import OwnFamily

from_pymc = lp.Family.from_pymc
exp = pm.math.exp
M = np.array([0.3, 1.0, 2.5])


def student_t():
    return from_pymc(lambda m, sigma, nu: pm.StudentT.dist(nu, mu=m, sigma=sigma))


def moments_of(distribution):
    return distribution.mean(), distribution.var()


def censored_moments(m, sigma, limit):
    above = stats.truncnorm((limit - m) / sigma, np.inf, m, sigma)
    share = stats.norm.sf(limit, m, sigma)
    mean = share * above.mean() + (1 - share) * limit
    return mean, share * above.moment(2) + (1 - share) * limit**2 - mean**2


def hurdle_moments(psi, positive):
    return psi * positive.mean(), psi * positive.moment(2) - (psi * positive.mean()) ** 2


# In the first four PyMC's support point is not the mean.
MOMENTS = {
    "truncated": (
        lambda m, sigma: pm.TruncatedNormal.dist(m, sigma, lower=0),
        {"sigma": 0.8},
        moments_of(stats.truncnorm(-M / 0.8, np.inf, M, 0.8)),
    ),
    "censored": (
        lambda m, sigma: pm.Censored.dist(pm.Normal.dist(m, sigma), lower=0.7, upper=None),
        {"sigma": 0.5},
        censored_moments(M, 0.5, 0.7),
    ),
    "hurdle": (
        lambda m, psi, sigma: pm.HurdleLogNormal.dist(psi, m, sigma),
        {"psi": 0.2, "sigma": 0.3},
        hurdle_moments(0.2, stats.lognorm(0.3, scale=np.exp(M))),
    ),
    "count": (lambda m: pm.Poisson.dist(exp(3 * m)), {}, moments_of(stats.poisson(np.exp(3 * M)))),
    "pole at zero": (
        lambda m, shape: pm.Weibull.dist(shape, exp(m)),
        {"shape": 0.6},
        moments_of(stats.weibull_min(0.6, scale=np.exp(M))),
    ),
    "wrong formula in PyMC 5": (
        lambda m, sigma: pm.Rice.dist(nu=m, sigma=sigma),
        {"sigma": 0.5},
        moments_of(stats.rice(M / 0.5, scale=0.5)),
    ),
    "lists": (
        lambda m, p, wide: pm.NormalMixture.dist([p, 1 - p], mu=m, sigma=[1, wide]),
        {"p": 0.9, "wide": 3.0},
        (M, 0.9 + 0.1 * 9),
    ),
    "arithmetic": (lambda m, sigma: m + sigma * pm.Normal.dist(), {"sigma": 2.0}, (M, 4.0)),
    "trials": (
        lambda m, trials: pm.Binomial.dist(trials, logit_p=m),
        {"trials": 9.0},
        moments_of(stats.binom(9, special.expit(M))),
    ),
}


@pytest.mark.medium
@pytest.mark.parametrize("name", MOMENTS)
def test_its_moments_and_draws_are_the_distributions(name):
    distribution, arguments, (mean, variance) = MOMENTS[name]
    family = from_pymc(distribution)
    np.testing.assert_allclose(family.mean(M, **arguments), mean, rtol=1e-5)
    np.testing.assert_allclose(family.variance(M, **arguments), variance, rtol=1e-4)
    drawn = family.random(np.random.default_rng(0), np.tile(M, (20_000, 1)), *arguments.values())
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(drawn))).all()
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.2)


def test_a_moment_that_is_infinite_is_not_given():
    assert np.isnan(student_t().variance(M, sigma=1.0, nu=1.8)).all()
    with pytest.raises(lp.FormulaError, match="no mean of HalfCauchy"):
        from_pymc(lambda m: pm.HalfCauchy.dist(exp(m))).mean(M)


def test_it_fits_and_has_residuals_as_a_built_in_family_does():
    visits, subjects = small_tables()
    visits["y"] += 0.3 * np.random.default_rng(0).standard_t(3, len(visits))
    mine, built_in = (small(visits, subjects, family=family).fit() for family in (student_t(), "student_t"))
    assert_same_fit(mine, built_in)
    residuals = [fit.marker_residuals().select_dtypes("number") for fit in (mine, built_in)]
    np.testing.assert_allclose(*residuals, atol=0.01)


@pytest.mark.parametrize(
    ("name", "response", "distribution"),
    [
        ("poisson", "many", lambda m: pm.Poisson.dist(exp(m))),
        ("binomial", "p(some, n)", lambda m, trials: pm.Binomial.dist(trials, logit_p=m)),
    ],
)
def test_a_start_is_found_on_another_scale(name, response, distribution):
    visits, subjects = small_tables()
    rng = np.random.default_rng(0)
    visits["many"] = rng.poisson(300 * np.exp(visits["y"]))
    visits["n"] = rng.integers(1, 200, len(visits))
    visits["some"] = rng.binomial(visits["n"], special.expit(visits["y"] - 2))
    formula = {"y": f"{response} ~ time + (1 | id)"}
    families = from_pymc(distribution), name
    assert_same_fit(*(small(visits, subjects, longitudinal=formula, family=family).fit() for family in families))


def test_its_tails_censor():
    formula = "censored(y, lower=0.8, upper=2.8) ~ time + (1 | id)"
    families = from_pymc(lambda m, sigma: pm.Normal.dist(m, sigma)), "gaussian"
    assert_same_fit(*(small(longitudinal=formula, family=family).fit() for family in families))


@pytest.mark.medium
def test_a_tail_is_differentiated_in_its_shape():
    visits, subjects = small_tables(50)
    visits["y"] += 0.3 * np.random.default_rng(0).standard_t(2, len(visits))
    model = partial(
        small, visits, subjects, longitudinal="censored(y, lower=0.8) ~ time + (1 | id)", likelihood="modified"
    )
    assert_same_fit(model(family=student_t()).fit(), model(family="student_t").fit(), within=0.01)


@pytest.mark.medium
def test_a_list_of_cutpoints_gives_the_ordinal_family():
    visits, subjects = small_tables()
    visits["y"] = np.digitize(2 * visits["y"] + np.random.default_rng(0).logistic(size=len(visits)), [2, 4])
    families = from_pymc(lambda m, gap: pm.OrderedLogistic.dist(eta=m, cutpoints=[0, gap])), "ordinal"
    mine, built_in = (small(visits, subjects, family=family, likelihood="modified").fit() for family in families)
    assert mine.log_likelihood == pytest.approx(built_in.log_likelihood, abs=0.01)


@pytest.mark.medium
def test_a_count_at_its_upper_limit_is_that_or_more():
    class Capped(lp.Family):
        def log_density(self, y, m):
            below = sum(exp(pm.logp(pm.Poisson.dist(exp(m)), count)) for count in range(3))
            return pm.math.switch(y < 3, pm.logp(pm.Poisson.dist(exp(m)), y), pm.math.log(1 - below))

    visits, subjects = small_tables()
    visits["y"] = np.random.default_rng(0).poisson(np.exp(visits["y"] - 1.5)).clip(max=3)
    poisson = from_pymc(lambda m: pm.Poisson.dist(exp(m)))
    model = partial(small, visits, subjects, likelihood="modified")
    censored = model(longitudinal="censored(y, upper=3) ~ time + (1 | id)", family=poisson)
    assert_same_fit(censored.fit(), model(family=Capped()).fit())


def test_a_model_keeps_the_function_as_it_was_and_a_file_knows_it(tmp_path):
    nu = 4
    family = from_pymc(lambda m, sigma: pm.StudentT.dist(nu, mu=m, sigma=sigma))
    model = small(family=family)
    nu = 40
    fit = pickle.loads(pickle.dumps(model)).fit()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(lp.FormulaError, match="not what it was"):
        lp.load(tmp_path / "fit.nc", family=family)
    nu = 4
    loaded = lp.load(tmp_path / "fit.nc", family=family)
    np.testing.assert_allclose(*(one.simulate(random_seed=1).visits["y"] for one in (fit, loaded)))


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="function of m"):
        from_pymc(pm.Normal.dist())
    with pytest.raises(lp.FormulaError, match="must return the distribution"):
        from_pymc(lambda m, sigma: m + sigma)
    with pytest.raises(lp.FormulaError, match=r"'sigm'.*sigma"):
        from_pymc(lambda m, sigma: pm.Normal.dist(m, sigma), unbounded=["sigm"])
    with pytest.raises(lp.DataError, match="whole number"):
        small(family=from_pymc(lambda m: pm.Poisson.dist(exp(m))))
    skewed = from_pymc(lambda m, sigma: pm.SkewNormal.dist(mu=m, sigma=sigma, alpha=1))
    with pytest.raises(lp.FormulaError, match="PyMC has none for SkewNormal"):
        small(longitudinal="censored(y, lower=1) ~ time + (1 | id)", family=skewed)


def test_a_simulated_response_comes_with_its_column():
    visits = trial().fit().simulate(random_seed=0).visits
    np.testing.assert_allclose(np.log(visits["bili"]), visits["log(bili)"], atol=1e-9)


@pytest.mark.slow
def test_nuts_samples_it_and_draws_from_it():
    model = small(family=from_pymc(lambda m, scale: pm.Logistic.dist(m, scale)), baseline="weibull")
    draws = model.sample(draws=300, chains=2, random_seed=0, progressbar=False)
    fit = model.fit()
    assert fit.compare_posterior(draws)["shift"].abs().max() < 0.7
    with model.to_pymc():
        drawn = pm.sample_posterior_predictive(draws, var_names=["y"], random_seed=0, progressbar=False)
    errors = drawn.posterior_predictive["y"] - drawn.observed_data["y"]
    assert errors.std() == pytest.approx(np.sqrt(2) * fit.params["y_scale"] * np.pi / np.sqrt(3), rel=0.1)


@pytest.mark.medium
@pytest.mark.parametrize(
    "distribution",
    [
        lambda m, sigma: pm.Gamma.dist(mu=pm.math.exp(m), sigma=sigma),
        lambda m, s: pm.Normal.dist(m / 100, s),
        lambda m, nu: pm.Gamma.dist(20 * nu**0.3, 20 * nu**0.3 / m**2),
    ],
)
def test_default_priors_follow_the_data_whatever_a_parameters_name_or_the_scale_of_m(distribution):
    visits, subjects = lp.datasets.load_pbc("years")
    formulas = ("I(100 * albumin) ~ years + (1 | id)", "Surv(exit, event) ~ value(albumin)")
    model = lp.JointModel(*formulas, visits, subjects, time="years", family=lp.Family.from_pymc(distribution))
    likeliest, mode = model.fit(), model.fit(priors={})
    np.testing.assert_allclose((mode.params - likeliest.params) / likeliest.standard_errors, 0, atol=0.3)


def test_it_predicts_for_people_without_visits_as_a_built_in_family_does():
    fits = [small(family=family).fit() for family in (from_pymc(lambda m, sigma: pm.Normal.dist(m, sigma)), "gaussian")]
    mine, built_in = (fit.standardize([4], start=1)["estimate"] for fit in fits)
    np.testing.assert_allclose(mine, built_in, atol=1e-3)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "distribution"),
    [
        ("hurdle_lognormal", lambda m, psi, sigma: pm.HurdleLogNormal.dist(psi, m, sigma)),
        ("hurdle_gamma", lambda m, psi, alpha: pm.HurdleGamma.dist(psi, alpha, alpha / exp(m))),
    ],
)
def test_zeros_behind_a_hurdle_do_not_mislead_the_start(name, distribution):
    visits, subjects = small_tables()
    visits["y"] = np.exp(visits["y"]) * (np.random.default_rng(0).uniform(size=len(visits)) < 0.7)
    families = from_pymc(distribution, probabilities=["psi"]), name
    mine, built_in = (small(visits, subjects, family=family, likelihood="modified").fit() for family in families)
    assert mine.converged
    assert mine.log_likelihood == pytest.approx(built_in.log_likelihood, abs=0.01)


@pytest.mark.medium
def test_a_truncated_count_whose_tail_rounds_to_zero_far_out_is_fitted_as_its_stable_form_is():
    class HurdlePoisson(lp.Family):
        probabilities = ("psi",)

        def log_density(self, y, m, psi):
            positive = pm.math.log(psi) + pm.logp(pm.Poisson.dist(exp(m)), y) - pm.math.log1mexp(-exp(m))
            return pm.math.switch(y > 0, positive, pm.math.log(1 - psi))

        def link(self, y):
            return np.log(y + 0.5)

    visits, subjects = lp.datasets.load_pbc("years")
    visits = visits.assign(y=visits["bili"].round(), time=visits["years"]).query("id <= 150")
    model = partial(small, visits, subjects.query("id <= 150"), survival="Surv(exit, event) ~ value(y)")
    of_pymc = from_pymc(lambda m, psi: pm.HurdlePoisson.dist(psi, exp(m)), probabilities=["psi"])
    assert_same_fit(model(family=of_pymc).fit(), model(family=HurdlePoisson()).fit(), within=0.01)


def test_a_density_that_rounds_to_infinity_gets_no_weight():
    family = OwnFamily(from_pymc(lambda m, psi: pm.HurdlePoisson.dist(psi, exp(m)), probabilities=["psi"]))
    y, m, psi = pt.dvectors("y", "m", "psi")
    log_density = interpret([y, m, psi], [family.log_density(y, m, psi=psi)])
    (values,) = log_density(np.ones(2), np.array([-50.0, 0.0]), np.full(2, 0.7))
    np.testing.assert_allclose(values, [IMPOSSIBLE, np.log(0.7 / (np.e - 1))])
