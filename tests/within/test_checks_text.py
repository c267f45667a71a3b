"""What a model, its fit and its report say of processes, parts and correlated errors, and their export and pooling."""

from functools import cache
from html import unescape

import numpy as np
import pytest
from within.checked_cohorts import fit_of, wandering

import ltrc_pp as lp

NO_VARIANCE = "Some combination of the effects of 'eye' in 'z' does not vary within subjects."


@cache
def eyes(imputation=0):
    """The eyes differ in y, and not in z."""
    visits, subjects = wandering(0, 80, sd=0.6, eyes=2, error_corr=0.5)
    subjects["x"] = np.random.default_rng(imputation).normal(size=len(subjects))
    longitudinal = ["y ~ time + (1 | id/eye) + ou(time)", "z ~ 1 + (1 | id/eye)"]
    return visits, fit_of((visits, subjects), longitudinal, "Surv(exit, event) ~ x", correlated_errors=[("y", "z")])


def words(page):
    return " ".join(repr(page).split())


def report_of(fit, folder):
    fit.report(folder / "report.html")
    return unescape((folder / "report.html").read_text(encoding="utf-8"))


def test_a_fit_prints_its_terms_and_its_boundary():
    visits, fit = eyes()
    text = words(fit)
    assert f"[gaussian, {len(visits)} measurements]" in text
    assert "ou(time) in y [a stationary Ornstein-Uhlenbeck process, which no hazard reads]" in text
    assert "Parts each eye of a subject has effects of its own in y and z" in text
    assert "Correlated errors y and z" in text
    assert NO_VARIANCE in text


@pytest.mark.parametrize(("term", "readers"), [("value(y)", "a hazard"), ("trend(y)", "no hazard")])
def test_a_model_says_whether_a_hazard_reads_its_process(term, readers):
    longitudinal = "y ~ time + (1 | id) + brownian(time)"
    model = lp.JointModel(longitudinal, f"Surv(exit, event) ~ {term}", *wandering(0, 40), time="time")
    assert f"brownian(time) in y [Brownian motion, which {readers} reads]" in words(model)


@pytest.mark.medium
def test_a_report_has_them_in_its_methods_and_draws_the_variograms(tmp_path):
    page = report_of(eyes()[1], tmp_path)
    assert "Each subject's y wandered about its trend as a stationary Ornstein-Uhlenbeck process in time." in page
    assert "Each eye of a subject had 1 normal effect of its own in z." in page
    assert "The errors of y and z at one visit were correlated." in page
    assert f"The estimates lay at a boundary. {NO_VARIANCE}" in page
    assert "integrating over the random effects numerically" in page
    assert "The variogram of the residuals of z" in page
    assert "could not be drawn" not in page


@pytest.mark.medium
def test_a_report_says_how_a_hazard_read_the_process(tmp_path):
    page = report_of(fit_of(wandering(0, 80, sd=0.6), "y ~ time + ou(time)"), tmp_path)
    assert "integrating over the paths that the hazards read numerically" in page
    assert "A hazard read a serial process at the nearest of" in page
    assert "could not be drawn" not in page


@pytest.mark.medium
def test_pooling_follows_rubins_rules_and_names_the_boundary():
    fits = [eyes(imputation)[1] for imputation in range(2)]
    pooled = lp.pool(fits)
    labels = ["y_ou_sd", "y_ou_range", "y_part_sd[Intercept]", "error_corr[y, z]", "hazard_coef[x]"]
    within = np.mean([fit.standard_errors[labels] ** 2 for fit in fits], axis=0)
    between = np.var([fit.params[labels] for fit in fits], axis=0, ddof=1)
    np.testing.assert_allclose(pooled.standard_errors[labels], np.sqrt(within + 1.5 * between), rtol=1e-6)
    assert f"In 2 of 2 fits: {NO_VARIANCE}" in words(pooled)
    assert {"parts: z", "serial correlation: y"} <= set(pooled.check().index)


@pytest.mark.medium
def test_draws_for_arviz_have_the_parameters_and_each_measurements_part():
    visits, fit = eyes()
    idata = fit.to_arviz(draws=50, random_seed=0)
    for name, label in [("y_part_sd", "y_part_sd[Intercept]"), ("error_corr", "error_corr[y, z]")]:
        draws = idata.posterior[name].to_numpy()
        assert draws.mean() == pytest.approx(fit.params[label], abs=0.3 * fit.standard_errors[label])
        assert draws.std() == pytest.approx(fit.standard_errors[label], rel=0.2)
    assert (idata.posterior["y_ou_range"] > 0).all()
    exported = zip(idata.observed_data["y"].to_numpy(), idata.constant_data["y_part"].to_numpy())
    assert dict(exported) == dict(zip(visits["y"], visits["eye"]))
