"""The likelihood of examinations, by hand and against the forward equation as SciPy solves it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ltrc_pp as lp
from ltrc_pp.inference.information import with_fewer_steps
from ltrc_pp.models import subsample

FRAILTY = {
    "onset": "Move('robust', 'frail') ~ 1",
    "recovery": "Move('frail', 'robust') ~ 1",
    "death": "Move(['robust', 'frail'], 'dead') ~ 1",
}
RECORDS = {"exact": ["dead"], "one_of": {"alive": ["robust", "frail"]}}


def table(*histories):
    rows = [(id, time, state) for id, history in enumerate(histories) for time, state in history]
    return pd.DataFrame(rows, columns=["id", "time", "state"])


def rates_of(fit):
    return np.exp(fit.params.filter(like="baseline")).tolist()


def test_two_states_at_equal_gaps_have_rates_in_closed_form():
    counts = {(1, 1): 30, (1, 2): 10, (2, 1): 6, (2, 2): 14}
    visits = table(*([(0, first), (2, second)] for (first, second), count in counts.items() for _ in range(count)))
    moves = {"up": "Move(1, 2) ~ 1", "down": "Move(2, 1) ~ 1"}
    fit = lp.JointModel(None, moves, visits, states=lp.States("state"), baseline="constant").fit()

    chances = np.array([10 / 40, 6 / 20])
    total_rate = -np.log(1 - chances.sum()) / 2
    np.testing.assert_allclose(rates_of(fit), total_rate * chances / chances.sum(), rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(special.xlogy([30, 10, 6, 14], [0.75, 0.25, 0.3, 0.7]).sum())


def test_exact_states_alone_give_events_over_time_at_risk():
    """One is transplanted and examined again, and one dies on the day of an examination."""
    visits = table(
        [(0, "waiting"), (2, "grafted"), (3, "grafted"), (6, "dead")],
        [(1, "waiting"), (4, "waiting"), (4, "dead")],
        [(0, "waiting"), (1, "grafted"), (5, "alive")],
        [(2, "grafted"), (3, "dead")],
        [(0, "waiting"), (4, "alive")],
        [(3, "waiting")],
    )
    moves = {
        "graft": "Move('waiting', 'grafted') ~ 1",
        "early": "Move('waiting', 'dead') ~ 1",
        "late": "Move('grafted', 'dead') ~ 1",
    }
    states = lp.States("state", exact=["grafted", "dead"], one_of={"alive": ["waiting", "grafted"]})
    fit = lp.JointModel(None, moves, visits, states=states, baseline="constant").fit()
    np.testing.assert_allclose(rates_of(fit), [2 / 10, 1 / 10, 2 / 9], rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors, np.array([2, 1, 2]) ** -0.5, rtol=1e-3)


@cache
def cohort(subjects=100, **settings):
    drawn = lp.datasets.simulate_ageing(subjects, slope_sd=0.0, random_seed=3, **settings)
    return drawn.visits, drawn.subjects


def chance_of_readings(times, readings, hazards, points, mistakes=(0.0, 0.0)):
    """At each point of b. `hazards(t)` gives those of onset, recovery and the two deaths."""
    robust_as_frail, frail_as_robust = mistakes
    meanings = {
        "robust": [1 - robust_as_frail, frail_as_robust],
        "frail": [robust_as_frail, 1 - frail_as_robust],
        "alive": [1, 1],
        "truly robust": [1, 0],
    }

    def change(time, flat):
        robust, frail = flat.reshape(2, points)
        onset, recovery, robust_death, frail_death = hazards(time)
        net = onset * robust - recovery * frail
        return np.append(-net - robust_death * robust, net - frail_death * frail)

    masses = np.outer([readings[0] == "robust", readings[0] == "frail"], np.ones(points))
    for start, stop, reading in zip(times, times[1:], readings[1:]):
        solution = integrate.solve_ivp(change, (start, stop), masses.ravel(), rtol=1e-7, atol=1e-12)
        masses = solution.y[:, -1].reshape(2, points)
        if reading == "dead":
            *_, robust_death, frail_death = hazards(stop)
            return masses[0] * robust_death + masses[1] * frail_death
        masses = masses * np.array(meanings[reading])[:, None]
    return masses.sum(axis=0)


def joint_model(visits, subjects, **more):
    moves = {
        "onset": "Move('robust', 'frail') ~ value(grip)",
        "recovery": "Move('frail', 'robust') ~ 1",
        "death": "Move(['robust', 'frail'], 'dead') ~ male",
    }
    arguments = {
        "longitudinal": "grip ~ I(age - 65) + male + (1 | id)",
        "survival": moves,
        "time": "age",
        "origin": 65,
        "baseline": {"onset": "gompertz", "recovery": "constant", "death": "gompertz"},
        "states": lp.States("state", **RECORDS),
        "likelihood": "modified",
    }
    return lp.JointModel(visits=visits, subjects=subjects, **arguments | more)


def joint_log_likelihood(params, visits, subjects, is_conditional=False):
    nodes = np.linspace(-4.5, 4.5, 46)
    weights = stats.norm.pdf(nodes)
    effects = params["random_sd[grip: Intercept]"] * nodes
    weights = weights / weights.sum()
    mistakes = [params.get(f"misread[{pair}]", 0.0) for pair in ("robust as frail", "frail as robust")]
    level, slope, of_men = params.filter(like="grip_coef")
    onset_level, onset_growth = params.filter(like="onset_baseline")
    death_level, death_growth = params.filter(like="death_baseline")
    association = params["onset_coef[value(grip)]"]
    recovery = np.exp(params["recovery_baseline[Intercept]"])
    total = 0.0
    for id, rows in visits.groupby("id"):
        male = subjects["male"][id]
        at_65 = level + of_men * male + effects
        risk_of_death = params["death_coef[male]"] * male

        def hazards(age, at_65=at_65, risk_of_death=risk_of_death):
            years = age - 65
            death = np.exp(death_level + death_growth * years + risk_of_death)
            return (
                np.exp(onset_level + onset_growth * years + association * (at_65 + slope * years)),
                recovery,
                death,
                death,
            )

        ages = rows["age"].tolist()
        readings = rows["state"].tolist()
        if is_conditional:
            ages = [65, *ages]
            readings = ["robust", "truly robust", *readings[1:]]
            total -= np.log(weights @ chance_of_readings(ages[:2], readings[:2], hazards, len(nodes)))
        measured = rows.dropna(subset="grip")
        means = at_65[:, None] + slope * (measured["age"].to_numpy() - 65)
        density = stats.norm.pdf(measured["grip"].to_numpy(), means, params["grip_sigma"]).prod(axis=1)
        total += np.log(weights @ (density * chance_of_readings(ages, readings, hazards, len(nodes), mistakes)))
    return total


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:The examinations hardly tell")
@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_a_joint_fit_with_mistakes_is_the_maximum_of_the_forward_equations_likelihood(likelihood):
    visits, subjects = cohort(150, misread=0.1)
    is_conditional = likelihood == "conditional"
    if is_conditional:
        enters_robust = visits.groupby("id")["state"].first() == "robust"
        visits = visits[visits["id"].map(enters_robust)]
        subjects = subjects[enters_robust]
    states = lp.States("state", **RECORDS, misread={"robust": ["frail"]})
    fit = joint_model(visits, subjects, states=states, likelihood=likelihood).fit(progressbar=False, nodes=15)

    def independent(params):
        return joint_log_likelihood(params, visits, subjects, is_conditional)

    at_estimates = independent(fit.params)
    assert fit.log_likelihood == pytest.approx(at_estimates, abs=0.03)
    # Along a column of the covariance, a quadratic log-likelihood falls by half the square of the standard errors.
    label = "onset_coef[value(grip)]"
    step = 0.2 * fit.covariance()[label] / fit.standard_errors[label]
    losses = [at_estimates - independent(fit.params + sign * step) for sign in (1, -1)]
    np.testing.assert_allclose(losses, 0.2**2 / 2, rtol=0.15)


@pytest.mark.medium
def test_strata_knots_a_weibull_and_covariates_that_change_are_those_of_the_forward_equation():
    visits, subjects = cohort(150, entry=(65, 65))
    visits = visits.assign(dose=np.random.default_rng(0).integers(2, size=len(visits)))
    moves = {
        "onset": "Move('robust', 'frail') ~ dose + strata(male)",
        "recovery": "Move('frail', 'robust') ~ I(age >= 71)",
        "death": "Move(['robust', 'frail'], 'dead') ~ 1",
    }
    baselines = {"onset": "weibull", "recovery": "constant", "death": "piecewise"}
    settings = {"time": "age", "origin": 65, "baseline": baselines, "knots": {"death": [72]}}
    fit = lp.JointModel(None, moves, visits, subjects, states=lp.States("state", **RECORDS), **settings).fit()

    of_onset = fit.params.filter(like="onset_baseline").to_numpy().reshape(2, 2)
    of_death = np.exp(fit.params.filter(like="death_baseline").to_numpy())
    of_dose = fit.params["onset_coef[dose]"]
    when_older, of_recovery = fit.params.filter(like="recovery")
    total = 0.0
    for id, rows in visits.groupby("id"):
        ages = rows["age"].to_numpy()
        doses = rows["dose"].to_numpy()

        def hazards(age, ages=ages, doses=doses, weibull=of_onset[subjects["male"][id]]):
            dose = doses[max(np.searchsorted(ages, age) - 1, 0)]
            onset = np.exp(weibull[0] + of_dose * dose) * max(age - 65, 1e-12) ** weibull[1]
            death = of_death[int(age > 72)]
            return onset, np.exp(of_recovery + when_older * (age >= 71)), death, death

        total += np.log(chance_of_readings(ages, rows["state"].tolist(), hazards, points=1)).item()
    assert fit.log_likelihood == pytest.approx(total, abs=0.02)


def frailty_fit(visits, **more):
    arguments = {"time": "age", "states": lp.States("state", **RECORDS), "baseline": "constant"}
    return lp.JointModel(None, FRAILTY, visits, **arguments | more).fit()


def test_other_units_orders_and_repeats_of_the_rows_change_nothing():
    visits, _ = cohort()
    fit = frailty_fit(visits)
    unexamined = visits.groupby("id").first().reset_index().assign(state=None, age=lambda rows: rows["age"] + 0.001)
    padded = visits.assign(state=visits["state"] + " ", age=visits["age"] * (1 + 1e-15))
    known_alive = visits[visits["state"] != "dead"].assign(state="alive")
    messy = pd.concat([visits, padded, unexamined, known_alive]).sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(frailty_fit(messy).params, fit.params, rtol=1e-6)
    in_days = frailty_fit(visits.assign(age=visits["age"] * 365))
    np.testing.assert_allclose(in_days.params + np.log(365), fit.params, atol=1e-4)


def test_a_gap_of_very_many_moves_tells_only_the_equilibrium():
    histories = [[(0, 1), (0.01, 1)]] * 30 + [[(0, 1), (0.01, 2)]] * 10 + [[(0, 1), (1e4, 1)], [(0, 1), (1e4, 2)]] * 20
    moves = {"up": "Move(1, 2) ~ 1", "down": "Move(2, 1) ~ 1"}
    fit = lp.JointModel(None, moves, table(*histories), states=lp.States("state"), baseline="constant").fit()
    np.testing.assert_allclose(rates_of(fit), 100 * np.log(2) / 2, rtol=1e-3)


@pytest.mark.parametrize("baseline", ["constant", "gompertz", "weibull"])
def test_one_move_that_is_never_undone_is_an_interval(baseline):
    visits, _ = cohort()
    visits = visits[visits["state"].isin(["robust", "frail"])]
    visits = visits.assign(ill=visits["state"].eq("frail").groupby(visits["id"]).cummax().astype(int))
    visits = visits[~visits.groupby("id")["ill"].transform("first").astype(bool)]
    free = visits.query("ill == 0").groupby("id")["age"]
    seen = visits.query("ill == 1").groupby("id")["age"].min()
    subjects = pd.DataFrame({"entry": free.min(), "free": free.max(), "seen": seen}).reset_index()

    settings = {"time": "age", "origin": 60, "baseline": baseline}
    as_move = lp.JointModel(None, "Move(0, 1) ~ 1", visits, states=lp.States("ill"), **settings).fit()
    as_interval = lp.JointModel(None, "Interval(entry, free, seen) ~ 1", subjects=subjects, **settings).fit()
    assert as_move.log_likelihood == pytest.approx(as_interval.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(as_move.params, as_interval.params, atol=2e-3)
    np.testing.assert_allclose(as_move.standard_errors, as_interval.standard_errors, rtol=2e-3)


@pytest.mark.medium
def test_by_default_the_random_effects_follow_the_state_at_entry():
    visits, subjects = cohort(400, entry=(80, 80))
    fit = joint_model(visits, subjects, likelihood="auto").fit(progressbar=False)
    assert fit.likelihood == "adjusted"
    (label,) = fit.params.filter(like="entry_mean").index
    of_frail = fit.params[label] if "frail" in label else -fit.params[label]
    assert of_frail < -2 * fit.standard_errors[label]


def test_a_constant_baseline_is_events_over_time_at_risk():
    _, subjects = lp.datasets.load_pbc("age")
    fit = lp.JointModel(None, "Surv(entry, exit, event) ~ 1", subjects=subjects, baseline="constant").fit()
    rate = subjects["event"].sum() / (subjects["exit"] - subjects["entry"]).sum()
    assert fit.params["hazard_baseline[Intercept]"] == pytest.approx(np.log(rate))
    np.testing.assert_allclose(fit.cumulative_hazard([50, 60], start=40), [10 * rate, 20 * rate], rtol=1e-6)


def test_a_gompertz_baseline_is_scipys_and_counts_from_the_origin():
    _, subjects = lp.datasets.load_pbc("age")
    fit = lp.JointModel(None, "Surv(entry, exit, event) ~ 1", subjects=subjects, baseline="gompertz", origin=20).fit()
    slope = fit.params["hazard_baseline[time]"]
    lifetime = stats.gompertz(np.exp(fit.params["hazard_baseline[Intercept]"]) / slope, loc=20, scale=1 / slope)
    at_exit = np.where(subjects["event"], lifetime.logpdf(subjects["exit"]), lifetime.logsf(subjects["exit"]))
    assert fit.log_likelihood == pytest.approx(np.sum(at_exit - lifetime.logsf(subjects["entry"])), abs=1e-4)
    np.testing.assert_allclose(fit.cumulative_hazard([50, 60]), -lifetime.logsf([50, 60]), rtol=1e-6)


@pytest.mark.medium
def test_a_large_cohorts_errors_from_fewer_steps_are_those_from_all(monkeypatch):
    fit = joint_model(*cohort(200)).fit(progressbar=False, tolerance=1e-4)
    maximum = fit._results.maximum
    from_all = np.sqrt(np.diag(fit._results.information.covariance))
    monkeypatch.setattr(subsample, "LARGE", 200)
    del fit._results.information
    assert with_fewer_steps(maximum).layout.resolution < maximum.resolution
    from_fewer = np.sqrt(np.diag(fit._results.information.covariance))
    np.testing.assert_allclose(from_fewer, from_all, rtol=5e-3)
