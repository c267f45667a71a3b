"""Estimates and standard errors where the integrals are hard, and what is said when they are not good enough."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import ALPHA, pbc, recurrences, small, small_tables, unmarked

import ltrc_pp as lp
from ltrc_pp.inference import information, resampling
from ltrc_pp.integration import rules
from ltrc_pp.maximization import accuracy


def frail(subjects, sd, mean):
    """Counts over one unit of time, and their fit with a constant baseline, which is a Poisson mixed model."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(mean * np.exp(sd * stats.norm.ppf(np.arange(0.5, subjects) / subjects)))
    rows = recurrences([np.sort(rng.random(count)) for count in counts], 1.0)
    return counts, unmarked("Recurrent(start, stop, event) ~ (1 || id)", rows, baseline="piecewise", knots=0)


@pytest.mark.medium
@pytest.mark.parametrize("size", [(20, 2.0, 8), (15, 3.0, 4)])
def test_a_wide_frailty_with_hundreds_of_events_is_the_poisson_mixed_model(size):
    (counts, fit), grid = frail(*size), np.linspace(-7, 7, 20_001)

    def log_likelihood(at):
        logs = at[1] + at[0] * grid
        return special.logsumexp(np.outer(counts, logs) - np.exp(logs) - grid**2 / 2, axis=1).sum()

    def slope(at):
        return np.array([log_likelihood(at + step) - log_likelihood(at - step) for step in 1e-4 * np.eye(2)]) / 2e-4

    best = optimize.minimize(lambda at: -log_likelihood(at), [size[1], 1], method="Nelder-Mead").x
    errors = np.sqrt(np.diag(np.linalg.inv([(slope(best - h) - slope(best + h)) / 2e-3 for h in 1e-3 * np.eye(2)])))
    assert counts.max() > 300
    np.testing.assert_allclose((fit.params.iloc[-2:] - best) / errors, 0, atol=0.02)
    np.testing.assert_allclose(fit.standard_errors.iloc[-2:], errors, rtol=0.02)


def test_standard_errors_that_still_move_with_the_most_points_say_so(monkeypatch, tmp_path):
    fit = frail(20, 2.0, 8)[1]
    monkeypatch.setattr(information, "ladder", lambda structure: rules.ladder(structure)[:2])
    monkeypatch.setattr(information, "_with_fewer_points", lambda own: own.with_rule(rules.gauss_hermite([3, 2])))
    with pytest.warns(lp.ConvergenceWarning, match="standard errors did not settle"):
        fit.save(tmp_path / "fit.nc")
    assert "standard errors did not settle" in repr(lp.load(tmp_path / "fit.nc"))


def test_standard_errors_whose_search_among_the_jumps_is_cut_short_say_so(monkeypatch):
    monkeypatch.setattr(information, "_MOST_PRODUCTS", 2)
    fit = unmarked(
        "Recurrent(start, stop, event) ~ (1 || id)",
        recurrences([np.sort(np.random.default_rng(n).random(n * n // 8)) for n in range(20)], 1.0),
    )
    with pytest.warns(lp.ConvergenceWarning, match="standard errors did not settle"):
        fit.summary()


def test_a_fit_that_ends_above_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr(accuracy, "ladder", lambda structure: rules.ladder(structure)[:3])
    with pytest.warns(lp.ConvergenceWarning, match="less accurate than it aims to be.*tolerance is 0.0002"):
        fit = pbc("years").fit(tolerance=2e-4, progressbar=False)
    assert fit.converged and fit.integration_error > 2e-4 and "less accurate" in repr(fit)


def test_the_error_of_a_chosen_number_of_nodes_is_measured():
    visits, subjects = small_tables(200)
    model = small(
        visits.assign(y=visits["y"] + np.random.default_rng(0).logistic(0, 0.25, len(visits)) > 1.5),
        subjects,
        family="bernoulli",
    )
    with pytest.warns(lp.ConvergenceWarning, match="more points than nodes=2"):
        rough = model.fit(nodes=2, progressbar=False)
    fit = model.fit(progressbar=False)
    moved = ((rough.params - fit.params) / fit.standard_errors).abs().max()
    assert 0.1 < moved < 3 * rough.integration_error


def test_a_resample_that_no_rule_is_fine_enough_for_has_failed(monkeypatch):
    monkeypatch.setattr(resampling, "ladder", lambda structure: rules.ladder(structure)[:4])
    monkeypatch.setattr(resampling, "_ACCURACY", 1e-14)
    with pytest.warns(lp.ConvergenceWarning, match=r"of 2 resamples.*not accurate"):
        small().fit().bootstrap(2, random_seed=0)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("family", "left", "label"),
    [
        ("negative_binomial", "y", "y_alpha"),
        ("beta_binomial", "p(y, trials)", "y_kappa"),
        ("zero_inflated_poisson", "y", "y_psi"),
    ],
)
def test_a_familys_parameter_that_runs_off_is_said_to_and_has_no_interval(family, left, label):
    visits, subjects = small_tables(150)
    time_fixed = np.round(20 * special.expit(visits["y"] / 2 - 1))  # less scattered than any of these allows
    model = small(
        visits.assign(y=time_fixed, trials=20), subjects, longitudinal=f"{left} ~ time + (1 | id)", family=family
    )
    with pytest.warns(lp.ConvergenceWarning, match=f"{label} ran off to infinity"):
        table = model.fit(progressbar=False).summary()
    assert table.loc[label, ["lower", "upper"]].isna().all() and table.loc[ALPHA].notna().all()
