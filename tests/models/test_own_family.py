"""A family of the user's own: its starts, its mean, and values of b that it rules out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import SURV, small, small_tables

import ltrc_pp as lp
from ltrc_pp.models.families.own import OwnFamily

VISITS, SUBJECTS = small_tables()


def family(log_density, **attributes):
    return type("Own", (lp.Family,), {"log_density": log_density, **attributes})()


def gamma(self, y, m, shape):
    return pm.logp(pm.Gamma.dist(alpha=shape, beta=shape / m), y)


def skew_normal(self, y, m, sigma, alpha):
    return pm.logp(pm.SkewNormal.dist(mu=m, sigma=sigma, alpha=alpha), y)


def test_a_default_is_the_start_unless_the_family_has_a_method_for_that():
    def student(self, y, m, sigma, nu=11.0):
        return pm.logp(pm.StudentT.dist(nu, mu=m, sigma=sigma), y)

    for methods, expected in [({}, 11.0), ({"start": lambda self, spread: {"nu": 3.0}}, 3.0)]:
        first_fit = small(family=family(student, **methods))._study.first_fits[0]
        np.testing.assert_allclose(np.exp(first_fit.extras), [first_fit.spread / 2, expected])


@pytest.mark.parametrize(
    "log_density",
    [
        lambda self, y, m, scale: (m - y) / scale - 2 * pt.softplus((m - y) / scale) - pt.log(scale),
        lambda self, y, m, scale: -pt.abs(y - m) / scale,
        lambda self, y, m, sigma, nu: pm.logp(pm.StudentT.dist(nu, mu=m, sigma=sigma), y),
        lambda self, y, m: pm.logp(pm.Poisson.dist(m), y),
        lambda self, y, m, kappa: pm.logp(pm.Beta.dist(m * kappa, (1 - m) * kappa), y),
        lambda self, y, m, sigma: pm.logp(pm.LogNormal.dist(pt.log(m) - sigma**2 / 2, sigma), y),
        gamma,
    ],
)
def test_m_is_the_mean_where_the_density_shows_it(log_density):
    assert OwnFamily(family(log_density)).mean(np.array([0.4])) == [0.4]


@pytest.mark.parametrize(
    "log_density",
    [
        lambda self, y, m: y * m - pt.exp(m) - pt.gammaln(y + 1),
        lambda self, y, m, sigma: pm.logp(pm.LogNormal.dist(m, sigma), y),
        lambda self, y, m, sigma: pm.logp(pm.TruncatedNormal.dist(m, sigma, lower=0), y),
        lambda self, y, m, trials: pm.logp(pm.Binomial.dist(pt.ceil(trials), m), y),
        lambda self, y, m, scale: (m - y) / scale - pt.exp((m - y) / scale) - pt.log(scale),
        skew_normal,
    ],
)
def test_m_is_not_passed_off_as_the_mean_of_any_other(log_density):
    with pytest.raises(lp.FormulaError, match=r"Define mean\(self, m"):
        OwnFamily(family(log_density)).mean(np.array([0.4]))


def test_a_formula_cannot_read_a_mean_that_is_not_known():
    with pytest.raises(lp.FormulaError, match="m is not its mean"):
        small(survival=SURV + "mean(y)", family=family(skew_normal))


@pytest.mark.medium
def test_a_skew_that_starts_at_zero_is_found():
    rng = np.random.default_rng(0)
    errors = stats.skewnorm(-4).rvs(len(VISITS), random_state=rng)
    visits = VISITS.assign(y=rng.normal(size=len(SUBJECTS))[VISITS["id"]] + errors)
    fit = small(visits, SUBJECTS, family=family(skew_normal, unbounded=("alpha",))).fit(progressbar=False)
    assert fit.converged
    assert abs(fit.params["y_alpha"] + 4) < 2.5 * fit.standard_errors["y_alpha"] < 4


def positive_visits():
    """Gamma measurements, whose subjects' means are only three SDs above zero."""
    rng = np.random.default_rng(0)
    means = np.maximum(rng.normal(3, 1, len(SUBJECTS)), 0.5)[VISITS["id"]]
    return VISITS.assign(y=rng.gamma(8, means / 8))


@pytest.mark.medium
def test_values_of_b_that_are_impossible_have_no_weight():
    visits = positive_visits()
    model = small(visits, SUBJECTS, longitudinal="y ~ 1 + (1 | id)", survival=SURV + "x", family=family(gamma))
    fit = model.fit(progressbar=False)
    intercept, shape, sd = fit.params[["y_coef[Intercept]", "y_shape", "random_sd[y: Intercept]"]]
    means, step = np.linspace(0.005, 10, 2000, retstep=True)
    by_visit = stats.gamma.logpdf(visits[["y"]], shape, scale=means / shape)
    by_subject = np.array([by_visit[visits["id"] == who].sum(axis=0) for who in visits["id"].unique()])
    of_marker = special.logsumexp(by_subject + stats.norm.logpdf(means, intercept, sd), axis=1, b=step).sum()
    of_events = lp.JointModel(None, SURV + "x", subjects=SUBJECTS).fit().log_likelihood
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(of_marker + of_events, abs=0.05)


def test_a_measurement_that_no_value_of_b_allows_is_refused():
    visits = positive_visits()
    visits.loc[visits["id"] == 7, "y"] = -1.0
    with pytest.raises(lp.DataError, match=r"ids 7\) has the values -1"):
        small(visits, SUBJECTS, family=family(gamma))


def test_a_start_at_which_measurements_are_impossible_is_moved():
    def shifted(self, y, m, shape, shift=2.0):
        return gamma(self, y - shift, m, shape)

    visits = positive_visits()
    first_fit = small(visits, SUBJECTS, family=family(shifted))._study.first_fits[0]
    assert np.exp(first_fit.extras[1]) < visits["y"].min() < 2


@pytest.mark.medium
def test_a_fit_that_leaves_a_subject_impossible_has_not_converged():
    def bounded(self, y, m, sigma):
        return pt.switch(pt.abs(y - m) < 1.9, -(((y - m) / sigma) ** 2) / 2 - pt.log(sigma), -np.inf)

    visits = VISITS.copy()
    visits.loc[visits.index[visits["id"].duplicated()][0], "y"] += 6
    with pytest.warns(lp.ConvergenceWarning, match="1 subject no chance"):
        small(visits, SUBJECTS, family=family(bounded)).fit(progressbar=False, max_iterations=30)
