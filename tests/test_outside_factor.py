"""The recipe for a factor in architecture.md, followed by `scan_factor.py` with no edit to the package."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scan_factor import Scan
from scipy import special, stats

import ltrc_pp as lp

TRUTH = pd.Series({"scan_level": 50.0, "scan_loading": 8.0, "scan_sigma": 5.0, "hazard_coef[value(y)]": 0.6})


@cache
def cohort(subjects=400, late=False):
    """Visits, subjects, and the scores of the four in five who had a scan."""
    simulation = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(lambda t, b, x: b[0] + 0.2 * t, 1.0, parameters={"sigma": 1.0})},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 0.6 * m.value("y"), 0.15)},
        random_cov=[[1.0]],
        end=5,
        entry=(lambda rng, n: rng.uniform(0, 3, n)) if late else None,
        random_seed=1,
    )
    rng = np.random.default_rng(2)
    scores = 50 + 8 * simulation.latent["b0"] + rng.normal(0, 5, subjects)
    return simulation.visits, simulation.subjects, scores.mask(rng.random(subjects) < 0.2)


def model_of(visits, subjects, scores, **options):
    factors = [] if scores is None else [Scan(scores)]
    formulas = "y ~ time + (1 | id)", "Surv(entry, exit, event) ~ value(y)"
    return lp.JointModel(*formulas, visits, subjects, time="time", factors=factors, **options)


@cache
def fitted():
    return model_of(*cohort()).fit()


def test_it_is_fitted_and_recovers_the_truth():
    fit = fitted()
    errors = fit.standard_errors[TRUTH.index]
    assert fit.converged
    assert (errors < 0.2 * TRUTH).all()
    assert (np.abs(fit.params[TRUTH.index] - TRUTH) < 3 * errors).all()


def brute_force(params, visits, subjects, scores):
    """(2.4) with a constant baseline, on a grid of b."""
    b = np.linspace(-7, 7, 401)
    log_prior = stats.norm.logpdf(b, 0, params["random_sd[y: Intercept]"]) + np.log(b[1] - b[0])
    level = params["y_coef[Intercept]"] + b
    slope = params["y_coef[time]"]
    association = params["hazard_coef[value(y)]"]
    rate = np.exp(params.iloc[-1] + association * level)

    def cumulative_hazard(time):
        return rate * np.expm1(association * slope * time) / (association * slope)

    total = 0.0
    for subject in subjects.itertuples():
        seen = visits[visits["id"] == subject.id]
        residuals = (seen["y"] - slope * seen["time"]).to_numpy()[:, None] - level
        log_density = stats.norm.logpdf(residuals, 0, params["y_sigma"]).sum(axis=0)
        log_density += subject.event * (np.log(rate) + association * slope * subject.exit)
        if not np.isnan(scores[subject.id]):
            mean = params["scan_level"] + params["scan_loading"] * b
            log_density += stats.norm.logpdf(scores[subject.id], mean, params["scan_sigma"])
        total += special.logsumexp(log_prior + log_density - cumulative_hazard(subject.exit))
        total -= special.logsumexp(log_prior - cumulative_hazard(subject.entry))
    return total


def test_it_is_in_the_numerator_of_the_conditional_likelihood_alone():
    tables = cohort(150, late=True)
    fit = model_of(*tables, likelihood="conditional", baseline="piecewise", knots=[]).fit()
    assert fit.log_likelihood == pytest.approx(brute_force(fit.params, *tables), abs=0.02)


def test_a_prediction_does_not_know_it():
    """So a new subject who happens to have a fitted one's id is not lent their scan."""
    visits, subjects, _ = cohort()
    survivors = subjects[subjects["exit"] > 1].head(4)
    tables = visits[visits["id"].isin(survivors["id"])], survivors
    renamed = [table.assign(id=table["id"] + 1000) for table in tables]
    ask = {"landmark": 1.0, "horizons": [2.0], "draws": 0}
    known, unknown = (fitted().predict_survival(*given, **ask)["survival"] for given in (tables, renamed))
    np.testing.assert_allclose(known, unknown)


def test_it_is_drawn_with_the_markers_and_the_events():
    drawn = fitted().simulate(5, random_seed=0)
    params = fitted().params
    first_visits = drawn.visits.groupby(["replicate", "id"])["y"].first()
    scans = drawn.subjects.set_index(["replicate", "id"])["scan"]
    expected = params["scan_loading"] * params["random_sd[y: Intercept]"] ** 2
    assert scans.cov(first_visits) == pytest.approx(expected, rel=0.15)


def test_what_cannot_hold_it_refuses(tmp_path):
    visits, subjects, scores = cohort()
    with pytest.raises(ValueError, match="factor"):
        fitted().save(tmp_path / "fit.nc")
    for others in (None, scores + 1):
        with pytest.raises(ValueError, match="factor"):
            lp.compare({"with": fitted(), "other": model_of(visits, subjects, others).fit()})
    with pytest.raises(TypeError, match="Factor"):
        lp.JointModel("y ~ time + (1 | id)", "Surv(exit, event) ~ 1", visits, subjects, time="time", factors=[Scan])


def test_the_model_keeps_it_as_it_was():
    visits, subjects, scores = cohort()
    formulas = "y ~ time + (1 | id)", "Surv(entry, exit, event) ~ value(y)"
    scan = Scan(scores.copy())
    before = lp.JointModel(*formulas, visits, subjects, time="time", factors=[scan])
    scan.scores *= -1
    after = lp.JointModel(*formulas, visits, subjects, time="time", factors=[scan])
    loadings = [pickle.loads(pickle.dumps(model)).fit().params["scan_loading"] for model in (before, after)]
    np.testing.assert_allclose(loadings, np.array([1, -1]) * fitted().params["scan_loading"], rtol=1e-3)
    assert "Factor scan" in repr(before)
    assert len(lp.compare({"first": fitted(), "again": model_of(*cohort()).fit()})) == 2


def test_names_that_clash_are_refused():
    visits, subjects, scores = cohort()
    events = "Surv(exit, event) ~ 1"
    with pytest.raises(ValueError, match="twice"):
        lp.JointModel("y ~ time + (1 | id)", events, visits, subjects, time="time", factors=[Scan(scores)] * 2)
    with pytest.raises(ValueError, match="scan_sigma"):
        lp.JointModel({"scan": "y ~ time + (1 | id)"}, events, visits, subjects, time="time", factors=[Scan(scores)])
    with_column = subjects.assign(scan=subjects["id"] % 2)
    formulas = "y ~ time + (1 | id)", "Surv(exit, event) ~ scan"
    fit = lp.JointModel(*formulas, visits, with_column, time="time", factors=[Scan(scores)]).fit()
    with pytest.raises(ValueError, match="column 'scan'"):
        fit.simulate(random_seed=0)


@pytest.mark.medium
def test_draws_for_other_scores_are_refused():
    visits, subjects, scores = cohort()
    draws = model_of(visits, subjects, -scores).fit().posterior(50, random_seed=0)
    with pytest.raises(ValueError, match="their factors"):
        fitted().summary(posterior=draws)


@pytest.mark.medium
def test_its_errors_are_those_of_the_bootstrap_and_its_estimates_those_of_monte_carlo_em():
    errors = fitted().standard_errors[TRUTH.index]
    resampled = fitted().bootstrap(60, random_seed=0).summary()["std_error"]
    np.testing.assert_allclose(resampled[TRUTH.index], errors, rtol=0.3)
    by_simulation = model_of(*cohort()).fit(method="mcem", random_seed=0)
    assert (np.abs(by_simulation.params - fitted().params)[TRUTH.index] < 0.15 * errors).all()


@pytest.mark.slow
def test_nuts_sits_on_its_fit():
    idata = model_of(*cohort()).sample(draws=400, tune=400, chains=2, random_seed=0, progressbar=False)
    table = fitted().compare_posterior(idata).loc[TRUTH.index]
    assert (table["shift"].abs() < 0.5).all()
    np.testing.assert_allclose(table["posterior_sd"], fitted().standard_errors[TRUTH.index], rtol=0.25)
