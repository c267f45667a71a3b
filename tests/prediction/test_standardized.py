"""Standardized quantities, against sums by hand, the subjects' own predictions and plain finite differences."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from generated.models import generate
from scipy import integrate, special
from support import SURV, cox_by_hand, history_fit, pbc, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.prediction import mean_derivatives, patterns, scenarios, standardized

pytestmark = pytest.mark.filterwarnings("ignore:(Times up to|Fewer than 5)")  # each is true of a small cohort
PBC = lp.datasets.load_pbc("age").subjects
ARMS = {"at": {"arm": "drug"}, "versus": {"arm": "control"}, "start": 1}


@cache
def cox():
    return lp.JointModel(None, SURV + "trt + male", subjects=PBC).fit()


@cache
def mediated(likelihood="modified"):
    return small(longitudinal="y ~ time + arm + (1 | id)", likelihood=likelihood).fit()


def first_state(table):
    return table[table["state"] == table["state"].iloc[0]]


def test_a_cox_models_curve_and_its_area_are_breslows():
    coefs = cox().params.to_numpy()
    jumps = cox_by_hand(PBC, ["trt", "male"], coefs)[0].loc[50:65]
    curves = np.exp(-np.outer(np.exp(coefs[0] + coefs[1] * PBC["male"]), np.append(0, jumps.cumsum())))
    chance, years = (cox().standardize(65, {"trt": 1}, start=50, measure=each) for each in ("chance", "time"))
    assert chance["state"].tolist() == ["alive", "event"]
    np.testing.assert_allclose(chance["estimate"], [curves[:, -1].mean(), 1 - curves[:, -1].mean()], atol=1e-4)
    np.testing.assert_allclose(years["estimate"][0], curves.mean(axis=0) @ np.diff([50, *jumps.index, 65]), atol=0.005)
    assert years["estimate"].sum() == pytest.approx(15)


def test_the_error_of_a_cox_curve_is_that_of_its_cumulative_hazard():
    profile, times = {"trt": 1, "male": 1}, [50.5, 53, 60, 70]
    own, other = first_state(cox().standardize(times, profile, start=50)), cox().survival(times, profile, start=50)
    np.testing.assert_allclose(own["std_error"], other["survival"] * other["std_error"], rtol=1e-3)


def test_b_is_averaged_over_its_normal_distribution():
    fit, subjects = small_fit(), small_tables()[1]
    p, (nodes, weights) = fit.params, special.roots_hermitenorm(40)
    times = np.unique(subjects.query("event == 1 and 1 < exit <= 4")["exit"])
    jumps = np.diff(fit.cumulative_hazard(np.append(1, times)))
    m = p["y_coef[Intercept]"] + p["y_coef[time]"] * times + p["random_sd[y: Intercept]"] * nodes[:, None]
    rates = np.exp(p["hazard_coef[x]"] * subjects["x"] + p["hazard_coef[arm[T.drug]]"])
    expected = np.exp(-np.outer(rates, np.exp(p["hazard_coef[value(y)]"] * m) @ jumps)) @ weights / weights.sum()
    assert fit.standardize(4, {"arm": "drug"}, start=1)["estimate"][0] == pytest.approx(expected.mean(), abs=5e-4)


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_it_is_the_mean_of_predictions_for_newcomers(likelihood):
    fit, newcomers = mediated(likelihood), small_tables()[1].assign(entry=2.0, arm="drug")
    each = fit.predict_survival(subjects=newcomers, landmark=2, times=[3, 5], draws=0)
    table = first_state(fit.standardize([3, 5], {"arm": "drug"}, start=2))
    np.testing.assert_allclose(table["estimate"], each.groupby("time")["survival"].mean(), atol=5e-4)


def test_a_formula_that_reads_the_entry_time_reads_the_start():
    fit = pbc(survival=SURV + "value(bili)").fit()
    own = fit.predict_survival(subjects=PBC.head(1).assign(entry=50.0), landmark=50, times=[56], draws=0)
    assert fit.standardize(56, start=50)["estimate"][0] == pytest.approx(own["survival"][0], abs=1e-3)
    assert fit.standardize(56, {"entry": 45}, start=50)["estimate"][0] < own["survival"][0] - 0.1


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["recurrent", "transitions", "interval"])
def test_time_in_a_state_is_the_area_under_its_chance_and_counts_are_the_predicted_ones(kind):
    fit, grid = history_fit(kind), np.linspace(1, 4, 301)
    chances = fit.standardize(grid, start=1)["estimate"].to_numpy().reshape(-1, len(grid))
    times = fit.standardize(4, start=1, measure="time")
    np.testing.assert_allclose(times["estimate"], np.trapezoid(chances, grid), atol=0.006)
    assert (times["lower"] < times["estimate"]).all() and (times["upper"] < 3).all()
    counts, row = fit.standardize(4, start=1, measure="events"), {"id": [0], "entry": 1.0, "start": 1.0, "stop": np.nan}
    row |= {"state": "healthy", "to": None, "admission": None, "admission_at_risk": 1}
    row |= {"illness_last_free": 1.0, "illness_first_seen": np.nan}
    ask = {"subjects": pd.DataFrame(row), "landmark": 1, "times": [4], "draws": 0}
    own = fit.predict_events(**ask, cause=counts["state"][0])["events"][0]
    assert counts["estimate"][0] == pytest.approx(own, rel=0.005)


@pytest.mark.parametrize(
    ("make", "measure", "ratio"),
    [
        (mediated, "time", False),
        (lambda: mediated("conditional"), "chance", True),
        (lambda: small(survival=SURV + "value(y) + x + strata(arm)").fit(), "events", False),
    ],
)
def test_the_errors_are_those_from_moving_every_jump_on_its_own(make, measure, ratio):
    results, times = make()._results, np.array([1.3, 3, 5])
    both = scenarios.read_scenarios(results.fitted, ARMS["at"], ARMS["versus"], None, "total")[1]
    people = patterns.patterns_of(results, both[0] + both[1], 1.0, {"x": [-1, 0, 2]}, None)
    quantity = standardized.Standardized(results, people, times, standardized.MEASURES[measure], 2, ratio)
    moved = quantity.at([results.fitted.x + 1e-6 * move for move in np.eye(len(results.fitted.x))])
    expected = results.information.variances(((moved - quantity.value) / 1e-6).T).values
    np.testing.assert_allclose(quantity.variances(results, "information").values ** 0.5, expected**0.5, rtol=0.02)


def test_a_sample_of_the_subjects_gives_the_errors_that_all_of_them_do(monkeypatch):
    people = small_tables(3000)[1].assign(x=lambda own: np.exp(own["x"]))
    ask = {"times": [2, 5], "over": people, "start": 1}
    sampled = [
        mediated().standardize(**ask, **more) for more in ({}, {"at": {"arm": "drug"}, "versus": {"arm": "control"}})
    ]
    monkeypatch.setattr(mean_derivatives, "_ALL_UP_TO", 3000)
    whole = [
        mediated().standardize(**ask, **more) for more in ({}, {"at": {"arm": "drug"}, "versus": {"arm": "control"}})
    ]
    np.testing.assert_allclose(pd.concat(sampled)["std_error"], pd.concat(whole)["std_error"], rtol=0.01)


def test_the_fitted_subjects_add_the_error_of_their_mean():
    fit, subjects = small_fit(), small_tables()[1]
    sample, fixed = (fit.standardize(4, start=1, over=over)["std_error"][0] for over in (None, subjects))
    each = fit.predict_survival(subjects=subjects.assign(entry=1.0), landmark=1, times=[4], draws=0)["survival"]
    assert sample**2 - fixed**2 == pytest.approx(each.var(ddof=0) / len(each), rel=0.01)


def test_an_effect_is_its_direct_part_and_its_indirect_one():
    total, direct, indirect = (
        mediated().standardize(4, **ARMS, effect=each) for each in ("total", "direct", "indirect")
    )
    np.testing.assert_allclose(direct["estimate"] + indirect["estimate"], total["estimate"], atol=5e-4)
    pd.testing.assert_frame_equal(mediated().standardize(4, **ARMS, markers_at={"arm": "control"}), direct)
    assert (
        abs(indirect["estimate"][0]) > 1e-3
        and (small_fit().standardize(4, **ARMS, effect="indirect")["estimate"] == 0).all()
    )


def test_the_markers_see_their_own_time_of_a_switch():
    visits, subjects = small_tables()
    subjects = subjects.assign(switch=np.random.default_rng(0).uniform(0, 6, len(subjects)))
    model = "y ~ time + I(time > switch) + (1 | id)", SURV + "value(y) + I(time > switch)"
    fit = lp.JointModel(*model, visits, subjects, time="time", baseline="weibull").fit()
    twice = lp.JointModel(
        model[0].replace("switch", "other"),
        model[1],
        visits,
        subjects.assign(other=subjects["switch"]),
        time="time",
        baseline="weibull",
    ).fit()
    own = fit.standardize(5, {"switch": 2}, markers_at={"switch": 3.3}, start=1)
    other = twice.standardize(5, {"switch": 2, "other": 3.3}, start=1)
    np.testing.assert_allclose(own[["estimate", "std_error"]], other[["estimate", "std_error"]], atol=1e-5)


def test_a_ratio_and_a_difference_are_those_of_the_two_risks():
    risks = small_fit().standardize(4, {"arm": ["drug", "control"]}, start=1).query("state == 'event'")["estimate"]
    difference, ratio = (small_fit().standardize(4, **ARMS, ratio=each).iloc[1] for each in (False, True))
    assert difference["estimate"] == pytest.approx(-risks.diff().iloc[1]) and difference["arm"] == "drug"
    assert ratio["estimate"] == pytest.approx(risks.iloc[0] / risks.iloc[1])
    assert np.log(ratio["upper"] / ratio["estimate"]) == pytest.approx(1.96 * ratio["std_error"], rel=1e-3)


def test_weights_count_as_copies_and_each_id_counts_once():
    people = pd.DataFrame({"id": [1, 2], "entry": 0.0, "x": [0.0, 1.0], "arm": "drug", "share": [1, 3]})
    weighted = small_fit().standardize(4, start=1, over=people, weights="share")
    copies = people.iloc[[0, 1, 1, 1]].drop(columns="id")
    pd.testing.assert_frame_equal(weighted, small_fit().standardize(4, start=1, over=copies))
    longer = pd.concat([people.assign(entry=2.0, x=9.0), people])
    pd.testing.assert_frame_equal(weighted, small_fit().standardize(4, start=1, over=longer, weights="share"))


def test_a_fit_without_its_data_needs_a_population(tmp_path):
    small_fit().save(tmp_path / "fit.nc", data=False)
    loaded, subjects = lp.load(tmp_path / "fit.nc"), small_tables()[1]
    pd.testing.assert_frame_equal(
        loaded.standardize(4, **ARMS, over=subjects), small_fit().standardize(4, **ARMS, over=subjects)
    )
    with pytest.raises(lp.DataError, match="no subjects to average 'x' over"):
        loaded.standardize(4, **ARMS)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"at": {"amr": "drug"}}, "Did you mean 'arm'"),
        ({"at": {"arm": "placebo"}}, "placebo"),
        ({"at": {"value(y)": 1}}, "only covariates"),
        ({"markers_at": {"z": 1}}, "`markers_at` has 'z'"),
        ({"at": {"x": [0, 1, 2]}, "versus": {"x": [0, 1]}}, "needs one, or one for each of the 3"),
        ({"start": 7}, "within follow-up"),
        ({"start": -2}, "within follow-up"),
        ({"start": np.nan}, "within follow-up"),
        ({"start": 4.5}, "before the start"),
        ({"measure": "years"}, "'chance', 'time', 'events'"),
        ({"ratio": True}, "needs `versus`"),
        ({"effect": "direct"}, "needs `versus`"),
        ({"over": {"x": [1.0]}}, "`over` needs a value for 'arm'"),
        ({"over": {"x": [1.0, np.nan], "arm": ["drug"] * 2}}, "missing value"),
        ({"over": {"x": [1.0], "arm": ["drug"], "w": [-1]}, "weights": "w"}, "not negative"),
        ({"weights": "w"}, "a column of `over`"),
    ],
)
def test_a_bad_request_is_refused(request_, message):
    with pytest.raises(ValueError, match=message):
        small_fit().standardize(4, **request_)


def test_a_curve_from_few_at_risk_or_past_the_end_is_warned_of():
    with pytest.warns(lp.DataWarning, match="beyond the last event"):
        cox().standardize(99, start=50)
    subjects = small_tables()[1]
    subjects.loc[0, ["entry", "exit", "event"]] = -1.0, -0.5, 1
    with pytest.warns(lp.DataWarning) as caught:
        lp.JointModel(None, SURV + "x", subjects=subjects).fit().standardize(3)
    assert any("Fewer than 5" in str(each.message) for each in caught)


@pytest.mark.medium
def test_a_newcomers_mean_number_of_recurrences_is_refused_under_heavy_tails():
    fit = generate({"events": "gap times", "effects": "student_t", "baseline": "weibull"}).fit()
    with pytest.raises(lp.DataError, match="may be infinite"):
        fit.standardize(4, measure="events")
    with pytest.raises(lp.DataError, match="may be infinite"):
        fit.predict_events(landmark=0, times=[1])


@pytest.mark.parametrize("horizon", [110, 185, 400])
def test_years_of_life_and_the_shares_of_causes_are_right_at_a_horizon_far_past_the_deaths(horizon):
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 90, 2000)
    of_age = np.log(np.exp(0.1 * entry) + rng.exponential(size=2000) * 0.1 / np.exp(-10)) / 0.1
    by_chance = entry + rng.exponential(30, 2000)
    cause = np.where(of_age < by_chance, 1, 2)
    subjects = pd.DataFrame({"id": range(2000), "entry": entry, "exit": np.minimum(of_age, by_chance), "cause": cause})
    hazards = {"age": "Surv(entry, exit, cause == 1) ~ 1", "chance": "Surv(entry, exit, cause == 2) ~ 1"}
    fit = lp.JointModel(None, hazards, subjects=subjects, baseline={"age": "gompertz", "chance": "constant"}).fit()
    level, growth, log_rate = fit.params

    def survival(age):
        of_ageing = np.exp(level) * (np.exp(growth * age) - np.exp(growth * 90)) / growth
        return np.exp(-of_ageing - np.exp(log_rate) * (age - 90))

    years = integrate.quad(survival, 90, min(horizon, 140))[0]
    assert fit.standardize(horizon, start=90, measure="time")["estimate"][0] == pytest.approx(years, rel=1e-3)
    assert fit.standardize(horizon, start=90)["estimate"][2] == pytest.approx(np.exp(log_rate) * years, abs=7e-4)
