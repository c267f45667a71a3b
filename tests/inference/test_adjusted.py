"""The adjusted likelihood, against sums over a grid of b and against the same model written as a formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ALPHA, SURV, assert_gradient_matches, assert_same_fit, histories, history_tables, objective_of

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

GRID = np.linspace(-6, 6, 601)  # of the standard normal u


@cache
def tables(family="gaussian"):
    """Late entrants have lower markers, since those with high ones have died."""
    parameters = {"sigma": 0.8} if family == "gaussian" else {}
    cohort = lp.datasets.simulate(
        250,
        markers={"y": Marker(lambda t, b, x: 0.5 + b[0] + 0.1 * t, 1.0, family, parameters)},
        causes={"hazard": Cause(lambda t, m, x: m.value("y"), 0.15)},
        random_cov=[[1.0]],
        entry=lambda rng, n: rng.uniform(0, 6, n),
        end=9,
        random_seed=2,
    )
    return cohort.visits, cohort.subjects


def model(family="gaussian", longitudinal="y ~ time + (1 | id)", survival=SURV + "value(y)", **changes):
    visits, subjects = tables(family)
    arguments = {"visits": visits, "subjects": subjects, "time": "time", "family": family, "likelihood": "adjusted"}
    return lp.JointModel(longitudinal, survival, **arguments | changes)


@cache
def weibull_fit(family="gaussian"):
    return model(family, baseline="weibull").fit()


def levels_at_entry(fit):
    """Each subject's level γ0 + b at each point of the grid, from the reported parameters: (n, grid)."""
    columns = fit._results.study.entry_columns
    mean = columns[:, :-1] @ fit.params.filter(like="entry_mean")
    sd = fit.params.filter(like="random_sd").item() * np.exp(columns[:, -1] * fit.params["entry_log_scale[y]"])
    return fit.params["y_coef[Intercept]"] + mean[:, None] + sd[:, None] * GRID


def log_hazard(fit, level, time):
    baseline = fit.params["hazard_baseline[Intercept]"] + fit.params["hazard_baseline[log(time)]"] * np.log(time)
    return baseline + fit.params[ALPHA] * (level + fit.params["y_coef[time]"] * time)


def log_survival(fit, level, start, stop):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times = start + (stop - start) * (nodes[:, None] + 1) / 2
    return -(stop - start) / 2 * weights @ np.exp(log_hazard(fit, level, times))


def log_density_of_visits(fit, level, visits):
    m = level + fit.params["y_coef[time]"] * visits[["time"]].to_numpy()
    y = visits[["y"]].to_numpy()
    if "y_sigma" in fit.params:
        return stats.norm.logpdf(y, m, fit.params["y_sigma"]).sum(axis=0)
    return stats.poisson.logpmf(y, np.exp(m)).sum(axis=0)


def mean_over_u(values):
    return np.trapezoid(stats.norm.pdf(GRID) * values, GRID)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.medium)])
def test_the_likelihood_is_the_one_written_out(family):
    fit = weibull_fit(family)
    visits, subjects = tables(family)
    total = 0.0
    for person, level in zip(subjects.itertuples(), levels_at_entry(fit)):
        log_density = log_density_of_visits(fit, level, visits[visits["id"] == person.id])
        log_density += log_survival(fit, level, person.entry, person.exit)
        log_density += person.event * log_hazard(fit, level, person.exit)
        total += np.log(mean_over_u(np.exp(log_density)))
    assert fit.log_likelihood == pytest.approx(total, abs=0.02)
    assert fit.params.filter(like="trend").item() < -0.1


def test_the_columns_are_centred_over_the_enrolled_and_the_first_is_a_line():
    columns = weibull_fit()._results.study.entry_columns
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(columns[:, 0], stats.zscore(tables()[1]["entry"]), atol=1e-10)


def test_the_gradient_is_that_of_the_likelihood():
    objective, x = objective_of(weibull_fit())
    rng = np.random.default_rng(0)
    assert_gradient_matches(objective, x + rng.normal(0, 0.05, len(x)), rng)


def test_a_prediction_starts_from_those_who_entered_at_the_same_time():
    fit = weibull_fit()
    visits, subjects = tables()
    place = subjects.query("exit > entry + 2")["entry"].idxmax()
    person = subjects.loc[place]
    level = levels_at_entry(fit)[place]
    landmark = person["entry"] + 0.5
    seen = visits[(visits["id"] == person["id"]) & (visits["time"] <= landmark)]
    known = np.exp(log_density_of_visits(fit, level, seen) + log_survival(fit, level, person["entry"], landmark))
    expected = mean_over_u(known * np.exp(log_survival(fit, level, landmark, 8))) / mean_over_u(known)
    table = fit.predict_survival(seen, subjects.loc[[place]], landmark=landmark, times=[8], draws=0)
    assert table["survival"].item() == pytest.approx(expected, abs=1e-3)

    standardized = fit.standardize(8, start=person["entry"])["estimate"][0]
    assert standardized == pytest.approx(mean_over_u(np.exp(log_survival(fit, level, person["entry"], 8))), abs=1e-3)


def test_terms_of_entry_in_the_formula_take_the_place_of_its_own():
    fit = model(longitudinal="y ~ time + entry + (1 | id)", baseline="weibull").fit()
    assert fit.params.filter(like="trend").empty
    assert fit.log_likelihood == pytest.approx(weibull_fit().log_likelihood, abs=0.01)
    assert fit.params[ALPHA] == pytest.approx(weibull_fit().params[ALPHA], abs=2e-3)


def test_without_late_entry_it_is_the_modified_likelihood():
    subjects = tables()[1].assign(entry=0.0)
    assert_same_fit(model(subjects=subjects).fit(), model(subjects=subjects, likelihood="modified").fit())


def test_whole_number_weights_are_repeated_rows():
    visits, subjects = tables()
    weighted = model(subjects=subjects.assign(w=1 + (subjects["id"] < 90)), weights="w").fit()
    visits, subjects = (pd.concat([table, table.query("id < 90").eval("id = id + 1000")]) for table in tables())
    assert_same_fit(weighted, model(visits=visits, subjects=subjects).fit())


def test_replicates_depend_on_entry_as_the_data_do():
    def slope(visits, subjects):
        first = visits.groupby("id")["y"].first()
        return np.polyfit(subjects.set_index("id")["entry"][first.index], first, 1)[0]

    drawn = [weibull_fit().simulate(random_seed=seed) for seed in range(10)]
    replicated = np.mean([slope(cohort.visits, cohort.subjects) for cohort in drawn])
    assert replicated == pytest.approx(slope(*tables()), abs=0.04)
    assert replicated < weibull_fit().params["y_coef[time]"] - 0.1


@pytest.mark.medium
def test_the_mean_follows_the_state_at_entry():
    visits, rows = history_tables("transitions")
    is_cut = (rows["id"] % 2 == 0) & (rows["state"] == "healthy") & (rows["to"] == "ill")
    rows = rows[~is_cut]
    entered_ill = rows.groupby("id")["state"].first() == "ill"
    visits = visits[visits["id"].isin(rows["id"])]
    raised = visits.assign(y=visits["y"] + 2 * visits["id"].map(entered_ill))
    survival = {"death": "Transition(start, stop, state.isin(['healthy', 'ill']), to == 'dead') ~ 1"}
    survival["illness"] = "Transition(start, stop, state == 'healthy', to == 'ill') ~ 1"
    before, after = (
        histories("transitions", survival=survival, visits=table, subjects=rows, likelihood="adjusted").fit()
        for table in (visits, raised)
    )
    assert (after.params - before.params).filter(like="state ill").item() == pytest.approx(2, abs=0.02)


@pytest.mark.medium
def test_monte_carlo_em_and_the_posterior_find_the_same_maximum():
    fit = weibull_fit()
    by_draws = model(baseline="weibull").fit(method="mcem", random_seed=1)
    np.testing.assert_allclose((by_draws.params - fit.params) / fit.standard_errors, 0, atol=0.15)
    assert fit.compare_posterior(fit.posterior(random_seed=1))["shift"].abs().max() < 0.5


@pytest.mark.slow
def test_nuts_sits_on_the_adjusted_fit():
    idata = model(baseline="weibull").sample(draws=500, tune=500, chains=2, random_seed=1, progressbar=False)
    table = weibull_fit().compare_posterior(idata)
    assert table["shift"].abs().max() < 0.5
    np.testing.assert_allclose(table["posterior_sd"], table["std_error"], rtol=0.25)


def test_a_profile_that_sets_the_entry_has_the_random_effects_of_those_who_entered_then():
    since_entry = model(longitudinal="y ~ I(time - entry) + (1 | id)", baseline="weibull").fit()
    with_term = model(longitudinal="y ~ I(time - entry) + entry + (1 | id)", baseline="weibull").fit()
    for ask in (
        lambda fit: fit.mean_trajectory([6], {"entry": [0.5, 5.5]}),
        lambda fit: fit.mean_trajectory([6], {"entry": [0.5, 5.5]}, scale="response"),
        lambda fit: fit.standardize([8], {"entry": [0.5, 5.5]}, start=6),
    ):
        columns = ["estimate", "std_error"]
        np.testing.assert_allclose(ask(since_entry)[columns], ask(with_term)[columns], atol=2e-3)
    renamed = model(longitudinal="y ~ I(time - first) + (1 | id)", subjects=tables()[1].eval("first = entry")).fit()
    early, late = renamed.mean_trajectory([6], {"first": [0.5, 5.5]})["estimate"]
    expected = with_term.mean_trajectory([6], {"entry": 5.5}, versus={"entry": 0.5})["estimate"].item()
    assert late - early == pytest.approx(expected, abs=0.05)
    newcomer = {"subjects": {"id": [0], "entry": [5.5]}, "landmark": 5.5, "times": [6], "draws": 0}
    predicted = since_entry.predict_trajectory(**newcomer)["trajectory"].item()
    assert since_entry.mean_trajectory([6], {"entry": 5.5})["estimate"].item() == pytest.approx(predicted, abs=1e-3)


@pytest.mark.medium
def test_a_random_effect_is_tested_without_terms_of_entry_of_its_own():
    larger = model(longitudinal="y ~ time + (1 + time | id)", baseline="weibull").fit()
    test = lp.likelihood_ratio_test(weibull_fit(), larger)
    assert test.df == 2
    assert 0 <= test.statistic < 2 * (larger.log_likelihood - weibull_fit().log_likelihood)
    assert test.p_value == pytest.approx(np.mean(stats.chi2.sf(test.statistic, [1, 2])), abs=1e-6)


@pytest.mark.medium
def test_so_is_a_frailty():
    hazard = "Recurrent(start, stop, admission, at_risk=admission_at_risk) ~ value(y)"
    plain, frail = (
        histories("recurrent", survival=hazard + more, likelihood="adjusted").fit() for more in ("", " + (1 | id)")
    )
    assert lp.likelihood_ratio_test(plain, frail).df == len(frail._fitted.common_labels) - len(
        plain._fitted.common_labels
    )
    assert not frail.params.filter(like="entry_log_scale[hazard]").empty
