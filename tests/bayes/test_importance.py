"""Approximate posterior draws, against posteriors that are summed on a grid. `test_mcmc.py` sets them beside NUTS."""

from dataclasses import replace
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support import ALPHA, class_tables, small, small_fit, small_tables, with_classes

import ltrc_pp as lp
from ltrc_pp.bayes import importance
from ltrc_pp.bayes.jump_proposals import jump_noise
from ltrc_pp.bayes.proposals import TAIL_DF, NormalProposal, StudentProposal
from ltrc_pp.inference.information import Information

SURV = "Surv(entry, exit, event) ~ "


def assert_moments(draws, grid, log_density):
    mass = special.softmax(log_density)
    sd = np.sqrt(np.cov(grid, aweights=mass, bias=True))
    assert float(draws.mean()) == pytest.approx(mass @ grid, abs=0.06 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.06)


@pytest.mark.slow
def test_skewed_posteriors_of_a_cox_model_and_a_mixed_model_are_those_on_a_grid():
    visits, subjects = small_tables(30)
    priors = {"hazard_coef": pm.Normal.dist(0, 2), "y_coef": pm.Flat.dist()}
    priors |= {"y_sigma": pm.HalfNormal.dist(1), "random_sd": pm.HalfNormal.dist(1)}
    fit = small(visits, subjects, longitudinal="y ~ 1 + (1 | id)", survival=SURV + "x").fit(priors=priors)
    draws = fit.posterior(4000)["posterior"]

    # With flat priors on the log-jumps, integrating them out leaves the partial likelihood.
    coef, (entry, exit, x) = np.linspace(-3, 4, 400), subjects[["entry", "exit", "x"]].to_numpy().T
    partial = sum(
        coef * x[own] - special.logsumexp(np.outer(coef, x[(entry < exit[own]) & (exit >= exit[own])]), axis=1)
        for own in np.flatnonzero(subjects["event"])
    )
    assert_moments(draws["hazard_coef"], coef, partial + stats.norm.logpdf(coef, 0, 2))

    mean, sigma, sd = np.meshgrid(np.linspace(1, 3, 60), np.linspace(0.4, 0.8, 60), np.linspace(0.2, 1.6, 60))
    density = -(sigma**2 + sd**2) / 2
    for _, y in visits.groupby("id")["y"]:
        density += stats.norm.logpdf(y.mean(), mean, np.sqrt(sd**2 + sigma**2 / len(y)))
        density -= (len(y) - 1) * np.log(sigma) + len(y) * y.var(ddof=0) / (2 * sigma**2)
    for name, grid in {"y_coef": mean, "y_sigma": sigma, "random_sd": sd}.items():
        assert_moments(draws[name], grid.ravel(), density.ravel())


@pytest.mark.parametrize(
    ("kind", "scipys"),
    [(NormalProposal, stats.multivariate_normal), (StudentProposal, partial(stats.multivariate_t, df=TAIL_DF))],
)
def test_the_parameters_are_proposed_with_the_density_that_they_are_weighted_by(kind, scipys):
    mean = np.array([1.0, -2.0])
    root = np.array([[2.0, 0.0], [1.0, 0.5]])
    source = kind(mean, root)
    steps = source.draw(2**14, np.random.default_rng(0))
    np.testing.assert_allclose(source.log_density(steps), scipys(mean, root @ root.T).logpdf(steps))
    narrower = stats.multivariate_normal(mean, root @ root.T / 2)
    assert np.exp(narrower.logpdf(steps) - source.log_density(steps)).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("size", [0, 3, 230])
def test_any_number_of_parameters_are_proposed_evenly_as_far_as_sobol_points_go(size):
    steps = NormalProposal(np.zeros(size), np.eye(size)).draw(512, np.random.default_rng(0))
    assert steps.shape == (512, size)
    strata = np.floor(512 * stats.norm.cdf(np.sort(steps[:, :200], axis=0)))
    assert (strata == np.arange(512)[:, None]).all()
    np.testing.assert_allclose(steps.std(axis=0), 1, atol=0.12)


def test_the_jumps_are_proposed_with_the_density_that_they_are_weighted_by():
    """Weighted towards independent gammas, the draws must have those gammas' moments."""
    events = np.array([1.0, 2.0, 5.0])
    basis = np.linalg.qr(np.array([[1.0, 1.0], [1.0, -1.0], [2.0, 0.0]]))[0]
    information = Information(np.eye(0), np.empty((3, 0)), events**-0.5, basis, np.array([1.5, -0.5]))
    rng = np.random.default_rng(0)
    noise, log_density = map(np.array, zip(*(jump_noise(information, rng) for _ in range(20_000))))
    target = stats.gamma(events + 1, scale=1 / events)
    weights = special.softmax(np.sum(target.logpdf(np.exp(noise)) + noise, axis=1) - log_density)
    np.testing.assert_allclose(weights @ np.exp(noise), target.mean(), rtol=0.03)


@pytest.mark.slow
def test_the_odds_of_a_class_follow_a_large_first_jump_as_they_do_in_mcmc():
    """Few are at risk at the first event, and its jump decides how much of the frail class was lost before entry.

    The moments are those of 2,900 draws by Hamiltonian Monte Carlo, whose error is 0.03 SD. The default number of
    draws finds less of the long tail, as docs/limits.md says.
    """
    fit = with_classes(**class_tables(300), class_covariance="scaled", likelihood="conditional").fit()
    row = fit.compare_posterior(fit.posterior(4000)).loc["pattern_coef[1: Intercept]"]
    assert row["posterior_mean"] == pytest.approx(-0.590, abs=0.15 * 0.333)
    assert row["posterior_sd"] == pytest.approx(0.333, rel=0.15)


@pytest.mark.medium
@pytest.mark.parametrize("changes", [{}, {"baseline": "weibull", "likelihood": "conditional"}])
def test_the_draws_say_what_they_are_and_serve_as_those_of_mcmc_do(changes):
    model = small(*small_tables(160), **changes)
    fit = model.fit()
    idata = fit.posterior(600)
    attrs = idata["posterior"].attrs
    assert "not from MCMC" in attrs["description"] and attrs["pareto_k"] < 0.7 and attrs["importance_ess"] > 300
    table = fit.compare_posterior(idata)
    assert set(table.index) <= set(az.summary(idata, kind="stats").index) and abs(table.loc[ALPHA, "shift"]) < 0.3
    by_em = model.fit(priors={}).predict_survival(landmark=2, times=[4], draws=600)
    by_draws = fit.predict_survival(landmark=2, times=[4], draws=600, posterior=idata)
    assert 0 < (by_em["survival"] - by_draws["survival"]).abs().mean() < 0.02
    assert by_draws.eval("upper - lower").mean() == pytest.approx(by_em.eval("upper - lower").mean(), rel=0.2)


@pytest.mark.slow
def test_the_draws_follow_the_seed():
    first, same, other = (small_fit().posterior(50, random_seed=seed)["posterior"]["y_sigma"] for seed in (1, 1, 2))
    assert first.equals(same) and not first.equals(other) and first.shape == (1, 50)


@pytest.mark.slow
def test_a_posterior_far_from_normal_is_warned_of():
    visits, subjects = small_tables(25)
    fit = small(visits, subjects, longitudinal="y ~ time + (1 + time + I(time**2) | id)").fit(priors={})
    with pytest.warns(lp.ConvergenceWarning, match="should not be trusted.*Pareto k"):
        fit.posterior()


def test_draws_are_read_in_the_coordinates_of_the_mode_that_they_were_drawn_at(monkeypatch):
    """Those are not the fit's own, which are here made to differ by much."""
    model = lp.JointModel(None, SURV + "x", subjects=small_tables()[1])
    fit = model.fit()
    expected = fit.posterior()["posterior"]["hazard_coef"]
    mode = importance._mode(fit._results)
    monkeypatch.setattr(importance, "_mode", lambda results: mode)
    scaling = fit._fitted.scaling
    fit._results.fitted = replace(fit._fitted, scaling=replace(scaling, origin=scaling.origin + 1))
    np.testing.assert_allclose(fit.posterior()["posterior"]["hazard_coef"], expected)
