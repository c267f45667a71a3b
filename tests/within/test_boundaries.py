"""Processes that the data cannot tell from something simpler, and tests between nested fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from within.checked_cohorts import LINE, fit_of, wandering

import ltrc_pp as lp


def fit_to(levels, longitudinal="y ~ 1 + (1 | id) + ou(time)"):
    """A fit to yearly measurements (subjects, visits), beside events that say nothing."""
    subject, time = np.indices(levels.shape).reshape(2, -1)
    visits = pd.DataFrame({"id": subject, "time": time, "y": levels.ravel()})
    subjects = pd.DataFrame({"id": range(len(levels)), "exit": np.linspace(7, 9, len(levels)), "event": 1})
    return fit_of((visits, subjects), longitudinal, "Surv(exit, event) ~ 1")


def noise(seed, visits=6):
    return np.random.default_rng(seed).normal(size=(200, visits))


def test_a_process_without_variance_is_the_fit_without_it():
    levels = noise(0, 1) + np.diff(noise(1, 7))  # whose neighbours correlate negatively
    fit = fit_to(levels, "y ~ 1 + (1 | id) + brownian(time)")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(fit_to(levels, "y ~ 1 + (1 | id)").log_likelihood, abs=1e-4)
    assert "brownian(time) in 'y' has no variance" in repr(fit)


@pytest.mark.parametrize(
    ("levels", "process", "finding"),
    [
        (noise(0, 1) + noise(1, 7)[:, 1:] + noise(1, 7)[:, :-1], "ou", "leaves no error of measurement"),
        (np.cumsum(noise(0), axis=1) + noise(1), "ou", "leaves the random intercept no variance"),
        (noise(0, 1) + noise(2, 1) * np.arange(6) + np.diff(noise(1, 7)), "integrated_ou", "a random slope"),
    ],
)
def test_a_boundary_is_a_valid_result_and_is_named(levels, process, finding):
    fit = fit_to(levels, f"y ~ 1 + (1 | id) + {process}(time)")
    assert fit.converged
    assert finding in fit.check().loc["serial process: y", "finding"]


def test_a_process_that_the_data_show_is_at_no_boundary():
    fit = fit_of(wandering(0, 400, sd=0.7, per_visit=2), f"{LINE} + ou(time)", "Surv(exit, event) ~ trend(y)")
    assert "serial process: y" not in fit.check().index


def test_a_ratio_tests_brownian_motion_at_its_boundary_and_refuses_ou():
    levels = noise(0, 1) + 0.25 * np.cumsum(noise(2), axis=1) + noise(1)
    without = fit_to(levels, "y ~ 1 + (1 | id)")
    fit = fit_to(levels, "y ~ 1 + (1 | id) + brownian(time)")
    statistic = 2 * (fit.log_likelihood - without.log_likelihood)
    assert statistic > 0.1
    assert lp.likelihood_ratio_test(without, fit).p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="not identified"):
        lp.likelihood_ratio_test(without, fit_to(levels))
