"""Priors that PyMC builds from other distributions, against a posterior mode that SciPy finds."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import SURV, small_tables

import ltrc_pp as lp

SUBJECTS = small_tables()[1]
LABEL = "hazard_coef[x]"


def model():
    return lp.JointModel(None, SURV + "x", subjects=SUBJECTS)


def partial_likelihood(coef):
    entry, exit, x = (SUBJECTS[name].to_numpy() for name in ("entry", "exit", "x"))
    died = SUBJECTS["event"].to_numpy() == 1
    at_risk = (entry < exit[died, None]) & (exit[died, None] <= exit)
    return np.sum(coef * x[died] - np.log(at_risk @ np.exp(coef * x)))


PRIORS = {
    "truncated t": (lambda: pm.Truncated.dist(pm.StudentT.dist(4, sigma=0.1), lower=-1), stats.t(4, scale=0.1).pdf),
    "truncated away from the start": (
        lambda: pm.Truncated.dist(pm.Logistic.dist(2, 0.02), lower=0.5, upper=4),
        stats.logistic(2, 0.02).pdf,
    ),
    "truncated far from its centre": (
        lambda: pm.Truncated.dist(pm.Cauchy.dist(-30, 1), lower=-2, upper=3),
        stats.cauchy(-30).pdf,
    ),
    "truncated narrowly": (
        lambda: pm.Truncated.dist(pm.Cauchy.dist(-30, 1), lower=0.1, upper=0.25),
        stats.cauchy(-30).pdf,
    ),
    "truncated and unnamed": (lambda: pm.Truncated.dist(pm.Gumbel.dist(0, 0.2), upper=3), stats.gumbel_r(0, 0.2).pdf),
    "mixture": (
        lambda: pm.NormalMixture.dist([0.3, 0.7], mu=[0, 0], sigma=[0.2, 1]),
        lambda x: 0.3 * stats.norm.pdf(x, 0, 0.2) + 0.7 * stats.norm.pdf(x),
    ),
    "mixture of two kinds": (
        lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(0, 0.3), pm.StudentT.dist(3)]),
        lambda x: stats.norm.pdf(x, 0, 0.3) + stats.t.pdf(x, 3),
    ),
    "by its density": (lambda: pm.CustomDist.dist(logp=lambda x: -100 * x**4), lambda x: np.exp(-100 * x**4)),
    "transformed": (
        lambda: pm.CustomDist.dist(dist=lambda size: pm.Gamma.dist(9, 9, size=size) - 1),
        stats.gamma(9, -1, 1 / 9).pdf,
    ),
    "skewed": (lambda: pm.SkewNormal.dist(alpha=-2, sigma=0.3), stats.skewnorm(-2, scale=0.3).pdf),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_mode_is_that_of_the_partial_likelihood_times_the_prior(name):
    prior, density = PRIORS[name]
    expected = optimize.minimize_scalar(
        lambda coef: -partial_likelihood(coef) - np.log(density(coef) + 1e-300), bounds=(-0.9, 2.5)
    )
    fit = model().fit(priors={"hazard_coef": prior()}, progressbar=False)
    assert fit.converged
    assert fit.params[LABEL] == pytest.approx(expected.x, abs=1e-3)


def test_a_truncated_prior_is_saved_and_keeps_the_values_that_it_had(tmp_path):
    scale = np.array([0.1])
    fit = model().fit(priors={"hazard_coef": pm.Truncated.dist(pm.StudentT.dist(4, sigma=scale), lower=-1)})
    expected = fit.bootstrap(2, random_seed=0).draws
    scale[0] = 9.0
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    assert "Truncated StudentT(nu=4, mu=0, sigma=0.1, lower=-1, upper=inf)" in repr(loaded)
    np.testing.assert_allclose(loaded.bootstrap(2, random_seed=0).draws, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Truncated.dist(pm.Laplace.dist(0, 1), lower=-1), "corner"),
        (lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Laplace.dist(0, 1)]), "corner"),
        (lambda: pm.Truncated.dist(pm.StudentT.dist(4, sigma=pm.HalfNormal.dist()), lower=-1), "hierarchical"),
        (lambda: pm.NormalMixture.dist(pm.Dirichlet.dist([1, 1]), mu=[0, 0], sigma=[1, 2]), "hierarchical"),
    ],
)
def test_a_part_without_a_mode_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        model().fit(priors={"hazard_coef": prior()})
