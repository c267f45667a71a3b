"""Efron's rule, against its partial likelihood written out, and against the curves that assume no model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SURV, assert_gradient_matches, objective_of, small, small_tables

import ltrc_pp as lp
from ltrc_pp.design.ties import MOST_JUMPS, tied_jumps

NAMES = ["x", "z"]


def in_whole_years(subjects):
    return subjects.assign(entry=np.floor(subjects["entry"]), exit=np.ceil(subjects["exit"]))


def yearly(count=300, seed=0, rate=0.25):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=count), rng.integers(2, size=count)
    entry = rng.uniform(0, 3, count)
    death = entry + rng.exponential(1 / (rate * np.exp(0.6 * x - 0.4 * z)))
    table = {"id": range(count), "entry": entry, "exit": np.minimum(death, 7), "event": death < 7, "x": x, "z": z}
    return in_whole_years(pd.DataFrame(table))


def cox(subjects, survival=SURV + "x + z", **more):
    return lp.JointModel(None, survival, subjects=subjects, **more).fit()


def efron_by_hand(subjects, coefs, weights=None):
    """The partial log-likelihood, Λ at each event time, and the martingale and Schoenfeld residuals."""
    x = subjects[NAMES].to_numpy(float)
    weights = np.ones(len(x)) if weights is None else weights
    risk = np.exp(x @ coefs)
    total, hazards, expected, schoenfeld = 0.0, {}, np.zeros(len(x)), np.zeros(x.shape)
    for time in np.unique(subjects["exit"][subjects["event"]]):
        at_risk = ((subjects["entry"] < time) & (subjects["exit"] >= time)).to_numpy()
        dying = ((subjects["exit"] == time) & subjects["event"]).to_numpy()
        total += weights[dying] @ np.log(risk[dying])
        schoenfeld[dying] = x[dying]
        hazards[time] = 0.0
        for gone in range(dying.sum()):
            exposed = (at_risk - dying * gone / dying.sum()) * risk
            jump = weights[dying].mean() / (weights @ exposed)
            total -= weights[dying].mean() * np.log(weights @ exposed)
            hazards[time] += jump
            expected += exposed * jump
            schoenfeld[dying] -= np.average(x, axis=0, weights=weights * exposed) / dying.sum()
    return total, pd.Series(hazards).cumsum(), subjects["event"] - expected, schoenfeld


def newton_by_hand(subjects, coefs, weights=None):
    """The step from some coefficients to the partial likelihood's maximum, and the standard errors there."""

    def value(move):
        return efron_by_hand(subjects, coefs + move, weights)[0]

    steps = 1e-3 * np.eye(2)
    gradient = [(value(step) - value(-step)) / 2e-3 for step in steps]
    hessian = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps]
    covariance = np.linalg.inv(-np.array(hessian) / 4e-6)
    return covariance @ gradient, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("count", [60, 400], ids=["one jump for each event", "Gauss rules"])
def test_coxs_model_has_efrons_partial_likelihood(count):
    subjects = yearly(count)
    fit = cox(subjects)
    step, errors = newton_by_hand(subjects, fit.params.to_numpy())
    value, cumulative, martingale, schoenfeld = efron_by_hand(subjects, fit.params.to_numpy())
    np.testing.assert_allclose(step, 0, atol=1e-4)
    np.testing.assert_allclose(fit.standard_errors, errors, rtol=1e-3)
    tied = subjects.query("event == 1")["exit"].value_counts()
    np.testing.assert_allclose(fit.log_likelihood, value + np.sum(tied * (np.log(tied) - 1)), atol=1e-5)
    np.testing.assert_allclose(fit.cumulative_hazard(cumulative.index), cumulative, rtol=1e-4)
    np.testing.assert_allclose(fit.hazard_residuals()["martingale"], martingale, atol=1e-4)
    residuals = fit.schoenfeld_residuals().droplevel("time").sort_index()
    np.testing.assert_allclose(residuals, schoenfeld[subjects["event"]], atol=1e-4)


def test_sampling_weights_share_a_times_events_evenly_as_coxph_does():
    subjects = yearly(200)
    weights = np.random.default_rng(1).uniform(0.5, 3, 200)
    fit = cox(subjects.assign(w=weights), weights="w")
    np.testing.assert_allclose(newton_by_hand(subjects, fit.params.to_numpy(), weights)[0], 0, atol=1e-4)


def test_whole_number_weights_are_repeated_rows():
    visits, subjects = small_tables()
    subjects = in_whole_years(subjects).assign(w=lambda table: table["id"] % 4)
    copies = subjects.loc[subjects.index.repeat(subjects["w"])].assign(copy=lambda table: range(len(table)))
    repeated_visits = visits.merge(copies[["id", "copy"]]).assign(id=lambda table: table.pop("copy"))
    weighted = small(visits, subjects, weights="w", likelihood="modified").fit()
    repeated = small(repeated_visits, copies.assign(id=copies["copy"]), likelihood="modified").fit()
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-3)
    np.testing.assert_allclose(weighted.standard_errors, repeated.standard_errors, rtol=5e-3)
    np.testing.assert_allclose(weighted.log_likelihood, repeated.log_likelihood, atol=0.01)
    np.testing.assert_allclose(weighted.cumulative_hazard([2, 5]), repeated.cumulative_hazard([2, 5]), rtol=2e-3)


@pytest.mark.parametrize("tied", [MOST_JUMPS + 1, 1000])
def test_a_gauss_rule_gives_the_mean_over_all_of_a_times_jumps(tied):
    jumps = tied_jumps(np.array([1, tied]))
    shares = np.arange(1, tied + 1) / tied
    merged = jumps.by_time(jumps.event_share / (0.1 + 0.9 * jumps.risk_share))
    np.testing.assert_allclose(merged, [1, np.mean(1 / (0.1 + 0.9 * shares))], rtol=1e-8)


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_a_joint_models_likelihood_is_the_one_written_out(likelihood):
    visits, subjects = small_tables()
    subjects = subjects.assign(entry=np.floor(3 * subjects["entry"]) / 3, exit=np.ceil(3 * subjects["exit"]) / 3)
    fit = small(visits, subjects, survival=SURV + "value(y)", likelihood=likelihood).fit(nodes=21)
    alpha, intercept, slope, sigma, sd = fit.params
    fitted = fit._fitted
    times, jumps = fitted.jumps.time, np.exp(fitted.log_jumps(fitted.x))
    tied = np.sum(times[:, None] == times, axis=1)
    gone = np.arange(len(times)) - np.searchsorted(times, times)
    b, step = np.linspace(-8, 8, 2001, retstep=True)
    prior = stats.norm.pdf(b, 0, sd) * step
    hazards = jumps[:, None] * np.exp(alpha * (intercept + slope * times[:, None] + b))
    total = 0.0
    for person in subjects.itertuples():
        seen = visits[visits["id"] == person.id]
        means = intercept + slope * seen["time"].to_numpy()[:, None] + b
        log_density = stats.norm.logpdf(seen["y"].to_numpy()[:, None], means, sigma).sum(axis=0)
        dying = (times == person.exit) * person.event
        at_risk = (times > person.entry) & (times <= person.exit)
        log_density += (dying / tied) @ np.log(tied[:, None] * hazards) - (at_risk - dying * gone / tied) @ hazards
        entering = np.exp(-hazards[times <= person.entry].sum(axis=0)) if likelihood == "conditional" else 1.0
        total += np.log(np.sum(prior * entering * np.exp(log_density)) / np.sum(prior * entering))
    assert tied.max() > 3
    np.testing.assert_allclose(fit.log_likelihood, total, atol=2e-3)
    assert_gradient_matches(*objective_of(fit), np.random.default_rng(0))


def test_ages_in_whole_years_leave_bilirubins_association_near_that_of_exact_ages():
    visits, subjects = lp.datasets.load_pbc("age")
    subjects = in_whole_years(subjects.assign(first=subjects["entry"]))
    model = "log(bili) ~ I(age - first) + (1 + I(age - first) | id)", SURV + "value(bili)", visits, subjects
    efron, breslow = (
        lp.JointModel(*model, time="age", likelihood="modified", ties=ties).fit().params.iloc[0]
        for ties in ("efron", "breslow")
    )
    assert efron == pytest.approx(1.31, abs=0.07) and breslow == pytest.approx(1.13, abs=0.01)


def test_without_ties_the_two_rules_are_the_same():
    pd.testing.assert_series_equal(small().fit().params, small(ties="breslow").fit().params)


def lifetimes(causes, count=2000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    lives = rng.exponential(1.5 * causes * np.exp(-0.5 * x), (causes, count))
    exit = np.ceil(lives.min(axis=0))
    cause = np.where(exit <= 4, lives.argmin(axis=0), -1)
    return pd.DataFrame({"id": range(count), "exit": np.minimum(exit, 4), "cause": cause, "x": x})


@pytest.mark.parametrize("causes", [1, 2])
@pytest.mark.parametrize(("terms", "within"), [("1", 1e-3), ("x", 0.012)])
def test_lifetimes_in_whole_years_give_the_observed_shares(causes, terms, within):
    subjects = lifetimes(causes)
    fit = cox(subjects, {f"c{cause}": f"Surv(exit, cause == {cause}) ~ {terms}" for cause in range(causes)})
    ended = subjects["cause"].where(subjects["exit"] <= 2, -1)
    observed = [np.mean(ended == cause) for cause in range(-1, causes)]
    np.testing.assert_allclose(fit.standardize(2)["estimate"], observed, atol=within)
    drawn = fit.simulate(5, random_seed=1).subjects
    assert np.mean(drawn["exit"] > 2) == pytest.approx(observed[0], abs=within + 0.012)
    if terms == "1":
        survival = fit.survival([2]).iloc[0]
        binomial_error = np.sqrt(observed[0] * (1 - observed[0]) / len(subjects))
        assert survival["survival"] == pytest.approx(observed[0], abs=within)
        assert survival["upper"] - survival["lower"] == pytest.approx(2 * 1.96 * binomial_error, rel=0.1)


def test_recurrences_in_whole_months_give_the_observed_count():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(300), range(6)], names=["id", "start"]).to_frame(index=False)
    rows = rows.assign(stop=rows["start"] + 1, x=rng.normal(size=300)[rows["id"]])
    rows["event"] = rng.exponential(size=len(rows)) < 0.4 * np.exp(0.5 * rows["x"])
    fit = cox(rows, "Recurrent(start, stop, event) ~ x")
    count = fit.standardize(6, measure="events")["estimate"].iloc[0]
    assert count == pytest.approx(rows["event"].sum() / 300, rel=0.01)
    as_lives = rows.assign(id=range(len(rows)))
    np.testing.assert_allclose(fit.params, cox(as_lives, "Surv(start, stop, event) ~ x").params, atol=1e-4)


def test_the_two_rules_are_not_compared_by_likelihood():
    subjects = yearly(60)
    with pytest.raises(ValueError, match="rules for ties"):
        lp.compare({ties: cox(subjects, ties=ties) for ties in ("efron", "breslow")})
