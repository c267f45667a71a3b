"""The iteration, and its results against other implementations."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.hazard_regression import PHReg
from support import (
    ALPHA,
    COMPETING,
    assert_same_fit,
    cox_by_hand,
    objective_of,
    pbc,
    pbc_fit,
    small,
    small_fit,
    small_tables,
)

import ltrc_pp as lp
from ltrc_pp.em.steps import e_step, m_step
from ltrc_pp.inference.status import status_of
from ltrc_pp.integration import objective as objective_module
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.rules import focused_ladder, ladder
from ltrc_pp.maximization.start import with_jumps
from ltrc_pp.maximization.troubles import Interrupted
from ltrc_pp.models import kernels

SURV = "Surv(entry, exit, event) ~ "
# From a separate implementation in JAX, with exact sums, dense quadrature and Newton's method over all jumps.
INDEPENDENT = [
    ("age", {}, [1.338], [0.104]),
    ("years", {}, [1.340], [0.102]),
    ("years", {"survival": SURV + "value(bili) + slope(bili) + age_at_entry"}, [1.176, 2.36], [0.128, 1.01]),
    ("years", {"survival": COMPETING}, [1.345, 1.116], [0.102, 0.203]),
    (
        "years",
        {
            "longitudinal": ["log(bili) ~ years + (1 + years | id)", "albumin ~ years + (1 | id)"],
            "survival": SURV + "value(bili) + value(albumin) + age_at_entry",
        },
        [1.162, -2.35],
        [0.116, 0.43],
    ),
]


@pytest.mark.parametrize(("scale", "changes", "estimates", "errors"), INDEPENDENT)
def test_pbc_matches_an_independent_implementation(scale, changes, estimates, errors):
    table = pbc(scale, **changes).fit(progressbar=False).summary().filter(regex=r"\(\w+\)\]$", axis=0)
    np.testing.assert_allclose((table["estimate"] - estimates) / errors, 0, atol=0.03)
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.03)


def test_without_an_association_the_fit_is_a_mixed_model_and_a_cox_model():
    visits, subjects = small_tables(200)
    fit = small(visits, subjects, survival=SURV + "x").fit()
    mixed = smf.mixedlm("y ~ time", visits, groups="id").fit(reml=False)
    cox = PHReg(subjects["exit"], subjects[["x"]], subjects["event"], entry=subjects["entry"]).fit()
    expected = [*cox.params, *mixed.fe_params, np.sqrt(mixed.scale), np.sqrt(mixed.cov_re.iloc[0, 0])]
    np.testing.assert_allclose(fit.params, expected, rtol=1e-3)
    np.testing.assert_allclose(fit.standard_errors[:3], [*cox.bse, *mixed.bse_fe], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(mixed.llf + cox.llf - subjects["event"].sum(), abs=1e-3)
    np.testing.assert_allclose(
        fit.random_effects.iloc[:, 0], [b.iloc[0] for b in mixed.random_effects.values()], atol=1e-3
    )
    jumps = cox_by_hand(subjects, ["x"], cox.params)[0]
    np.testing.assert_allclose(fit.cumulative_hazard(jumps.index), jumps.cumsum(), rtol=1e-3)


def test_em_never_lowers_the_likelihood_and_creeps_to_the_same_maximum():
    model = pbc(longitudinal="log(bili) ~ I(age - entry) + male + (1 + I(age - entry) | id)", ties="breslow")
    fit = model.fit(nodes=9, progressbar=False)
    objective, best = objective_of(fit)
    x, values = best + np.random.default_rng(0).normal(0, 0.15, len(best)), []
    for _ in range(50):
        expectation = e_step(objective := adapted(objective, x), x)
        values.append(expectation.value)
        x = m_step(objective, expectation)[0]
    assert np.diff(values).min() > -1e-3
    assert values[0] < fit.log_likelihood - 20 and values[-1] > fit.log_likelihood - 0.1


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_closed_forms_stand_still_where_the_graphs_gradient_is_zero(likelihood):
    model = small(likelihood=likelihood)
    objective, x = objective_of(model.fit(nodes=25))
    np.testing.assert_allclose(m_step(objective, e_step(objective, x))[0], x, atol=1e-4)


def test_the_history_rises_to_the_reported_likelihood():
    history = pbc_fit().history
    assert {"em", "quasi-newton"} <= set(history["step"])
    assert history["log_likelihood"].diff().min() > -0.02
    assert history["log_likelihood"].iloc[-1] == pytest.approx(pbc_fit().log_likelihood, abs=1e-3)


@pytest.mark.medium
def test_a_singular_covariance_is_reached_and_reported():
    fits = [lp.JointModel(**lp.datasets.simulate_paper(2, random_seed=seed).model).fit() for seed in range(8)]
    singular = [fit for fit in fits if abs(fit.params.filter(like="random_corr").item()) > 1 - 1e-6]
    assert all(fit.converged for fit in fits) and len(singular) >= 2
    for fit in singular:
        assert "Σ is singular" in repr(fit) and 0.1 < fit.standard_errors[ALPHA] < 0.25


@pytest.mark.medium
@pytest.mark.parametrize("build", [pbc, lambda: lp.JointModel(**lp.datasets.simulate_hiv(random_seed=0).model)])
def test_monte_carlo_em_lands_near_em_and_a_seed_repeats_it(build):
    model = build()
    em = model.fit(progressbar=False)
    first, again, other = (model.fit("mcem", random_seed=seed, progressbar=False) for seed in (1, 1, 2))
    assert first.converged and first.params.equals(again.params) and not first.params.equals(other.params)
    assert ((first.params - em.params) / em.standard_errors).abs().max() < 0.2
    assert (first.monte_carlo_error / em.standard_errors).between(1e-6, 0.06).all()


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_reported_monte_carlo_error_is_the_spread_over_seeds(likelihood):
    model = small(likelihood=likelihood)
    fits = [model.fit("mcem", random_seed=seed, progressbar=False) for seed in range(12)]
    errors = [(fit.params[ALPHA] - model.fit().params[ALPHA]) / fit.monte_carlo_error[ALPHA] for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 2


@pytest.mark.parametrize(
    "start", [lambda: small_fit().params, lambda: {ALPHA: -3, "y_sigma": 5}, lambda: small(baseline="weibull").fit()]
)
def test_any_start_leads_to_the_same_maximum(start):
    assert_same_fit(small().fit(start=start()), small_fit())


def test_a_warm_start_begins_at_the_maximum():
    history = small().fit(start=small_fit()).history
    assert history["log_likelihood"].iloc[0] == pytest.approx(small_fit().log_likelihood, abs=1e-3)


def test_new_data_of_the_same_structure_build_no_new_graph(monkeypatch):
    small_fit().summary()
    monkeypatch.setattr(kernels.Evaluator, "function", None)
    assert small(*small_tables(50, seed=5)).fit().converged


def test_threads_change_no_digit_and_slices_only_rounding(monkeypatch):
    monkeypatch.setattr(objective_module, "CELLS", 1000)
    one, three = (small().fit(threads=threads) for threads in (1, 3))
    assert len(objective_of(three)[0].slices) > 3 and one.params.equals(three.params)
    assert_same_fit(three, small_fit())


def test_without_late_entry_the_two_likelihoods_are_one():
    assert_same_fit(pbc("years", likelihood="conditional").fit(), pbc_fit("years"), within=1e-9)


@pytest.mark.medium
def test_the_conditional_likelihood_removes_the_modified_ones_bias():
    cohort = lp.datasets.simulate_paper(1, 3000, design="printed", spacing=0.1, error_variance=1.0, random_seed=0)
    table = lp.JointModel(**cohort.model).fit(progressbar=False).compare_likelihoods(progressbar=False)
    assert table.loc[ALPHA, "modified"] < 0.85 and table.loc[ALPHA, "shift"] > 2
    np.testing.assert_allclose(table["conditional"][:3], cohort.truth[:3], atol=0.2)


@pytest.mark.parametrize("size", [1, 3, 4, 6, 9])
def test_every_rule_integrates_a_cubic_exactly_and_the_finer_ones_an_exponential_better(size):
    structure = replace(small_fit()._fitted.structure, groups=(0,) * size)
    for rules in (ladder(structure), focused_ladder(structure)):
        direction, errors = np.linspace(0.6, 0.2, size), []
        for nodes, log_weights in (rule.of(np.arange(8)) for rule in rules):
            cubic = np.sum(np.exp(log_weights) * (1 + direction @ nodes) ** 3, axis=-1)
            np.testing.assert_allclose(cubic, 1 + 3 * direction @ direction, rtol=1e-6)
            errors.append(
                np.abs(np.exp(log_weights + direction @ nodes - direction @ direction / 2).sum(axis=-1) - 1).mean()
            )
        assert errors[-1] < min(errors[0], 0.01)


def test_six_random_effects_agree_with_four_times_the_points():
    markers = [f"{response} ~ years + (1 + years | id)" for response in ("log(bili)", "albumin", "log(protime)")]
    fit = pbc("years", longitudinal=markers, survival=SURV + "value(bili) + value(albumin) + value(protime)").fit(
        progressbar=False
    )
    objective, x = objective_of(fit)
    finer = next(rule for rule in ladder(objective.scaling.structure) if len(rule) >= 4 * len(objective.points))
    gradient, information = objective.with_rule(finer)(x)[1], fit._results.information
    size = objective.scaling.size
    step = information.covariance @ (gradient[:size] + gradient[size:] @ information.response)
    assert (
        fit.converged and np.abs((fit._fitted.report(x[:size] + step) - fit.params) / fit.standard_errors).max() < 0.1
    )


def test_the_first_jumps_are_of_the_right_size_even_where_a_conditional_risk_set_sums_to_less_than_nothing():
    objective, x = objective_of(small(likelihood="conditional").fit(progressbar=False))
    scaling, theta = objective.scaling, objective.scaling.theta(x)
    theta[scaling.structure.places.coefs[0].start] += 1  # those yet to enter then seem frailer than the enrolled are
    assert (objective.total(type(objective).jump_sums, theta, np.full(objective.layout.jumps, 1e-30))[1] > 0).any()
    assert np.abs(with_jumps(objective, scaling.scaled(theta)) - x)[scaling.size :].max() < 6


def test_an_interrupt_is_told_even_if_the_degrees_of_freedom_had_run_off():
    results = small(random_effects="student_t").fit()._results
    x = results.fitted.x.copy()
    x[results.fitted.structure.places.shapes] += 20
    endless = replace(results.fitted, x=x)
    assert "random_nu ran off" in status_of(endless, results.maximum, "em", []).trouble
    assert status_of(endless, replace(results.maximum, trouble=Interrupted()), "em", []).was_interrupted
