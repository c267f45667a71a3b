"""Standardized chances, years and stays, against the forward equations and against closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import ltrc_pp as lp
from tests.panel.graded import HAZARDS, WAYS, ByHand, fitted, tables

START = 1.5
ACCURACY = 1e-3
BEYOND_FOLLOW_UP = pytest.mark.filterwarnings("ignore:Times up to")


@cache
def constant():
    """A fit without markers, subjects or covariates, and its generator."""
    hazards = {name: formula.split("~")[0] + "~ 1" for name, formula in HAZARDS.items()}
    states = lp.States("grade", exact=["gone"], one_of={"alive": ["fit", "frail"]})
    fit = lp.JointModel(None, hazards, tables()[0], time="time", baseline="constant", states=states).fit(
        progressbar=False
    )
    generator = np.zeros((3, 3))
    for name, way in WAYS.items():
        generator[way] = np.exp(fit.params[f"{name}_baseline[Intercept]"])
    return fit, generator - np.diag(generator.sum(axis=1))


def test_chances_start_from_the_commonest_state_or_from_those_that_are_chosen():
    fit, generator = constant()
    chances = linalg.expm(4 * generator)
    by_default = fit.standardize([4], start=0)
    assert list(by_default["start_state"]) == ["fit"] * 3
    np.testing.assert_allclose(by_default["estimate"], chances[0])
    np.testing.assert_allclose(fit.standardize(4, {"grade": ["frail", "fit"]})["estimate"], chances[[1, 0]].ravel())
    difference = fit.standardize(4, {"grade": "frail"}, versus={"grade": "fit"})
    np.testing.assert_allclose(difference["estimate"], chances[1] - chances[0])


def test_the_rows_of_over_start_in_their_own_states():
    fit, generator = constant()
    prevalence = pd.DataFrame({"grade": ["fit", "frail"], "share": [0.7, 0.3]})
    table = fit.standardize(4, over=prevalence, weights="share")
    assert set(table["start_state"]) == {"own"}
    np.testing.assert_allclose(table["estimate"], [0.7, 0.3, 0] @ linalg.expm(4 * generator))


@pytest.mark.parametrize("state", ["gone", "alive", "well", np.nan])
def test_a_start_needs_a_state_that_can_be_left(state):
    with pytest.raises(lp.DataError, match="must be one of 'fit', 'frail'"):
        constant()[0].standardize(4, {"grade": state})


def test_a_mean_stay_is_one_over_the_rate_of_leaving():
    fit, generator = constant()
    rates = -np.diag(generator)[:2]
    table = fit.mean_stay()
    assert list(table["state"]) == ["fit", "frail"]
    np.testing.assert_allclose(table["estimate"], 1 / rates, rtol=1e-4)
    np.testing.assert_allclose(fit.mean_stay(start=1, until=3)["estimate"], -np.expm1(-2 * rates) / rates)

    labels = ["onset_baseline[Intercept]", "death_baseline[Intercept]"]
    gradient = generator[0, 1:] / rates[0] ** 2
    variance = gradient @ fit.covariance().loc[labels, labels] @ gradient
    assert table["std_error"][0] == pytest.approx(np.sqrt(variance), rel=2e-3)


@pytest.mark.medium
@BEYOND_FOLLOW_UP
def test_years_in_each_state_are_those_of_the_forward_equations():
    model = ByHand(fitted(), male=1)
    years = np.tensordot(model.weights, model.solved(START, 40)[1], axes=1)
    table = fitted().standardize(40, {"grade": ["fit", "frail"], "male": 1}, start=START, measure="time")
    np.testing.assert_allclose(table["estimate"], years[:2].ravel(), atol=ACCURACY / 2 * (40 - START))


@BEYOND_FOLLOW_UP
def test_life_expectancy_under_gompertz_hazards_is_right_to_a_day():
    names = ["robust", "frail", "dead"]
    hazards = {name: f"Move({names[source]!r}, {names[target]!r}) ~ 1" for name, (source, target) in WAYS.items()}
    visits = lp.datasets.simulate_ageing(300, random_seed=1).visits
    states = lp.States("state", exact=["dead"], one_of={"alive": ["robust", "frail"]})
    fit = lp.JointModel(None, hazards, visits, time="age", baseline="gompertz", states=states).fit(progressbar=False)
    params = fit.params

    def slope(age, values):
        rates = np.zeros((3, 3))
        for name, way in WAYS.items():
            rates[way] = np.exp(params[f"{name}_baseline[Intercept]"] + params[f"{name}_baseline[time]"] * age)
        return [*values[:3] @ (rates - np.diag(rates.sum(axis=1))), *values[:3]]

    years = integrate.solve_ivp(slope, (65, 110), np.eye(6)[0], rtol=1e-8, atol=1e-10).y[3:, -1]
    table = fit.standardize(110, start=65, measure="time").set_index("state")
    np.testing.assert_allclose(table["estimate"][names], years, atol=1 / 365)


def test_stays_under_changing_hazards_are_averaged_over_the_random_effects():
    model = ByHand(fitted(), male=0)
    times = START + 7 * np.linspace(0, 1, 401) ** 3
    rates = np.array([np.diagonal(model.generator(time), axis1=1, axis2=2)[:, :2] for time in times])
    staying = np.exp(integrate.cumulative_simpson(rates, x=times, axis=0, initial=0))
    expected = model.weights @ integrate.simpson(staying, x=times, axis=0)
    table = fitted().mean_stay({"male": 0}, start=START, until=START + 7)
    np.testing.assert_allclose(table["estimate"], expected, rtol=2 * ACCURACY)


def test_a_stay_that_may_never_end_has_no_mean():
    assert fitted().params[["recovery_baseline[time]", "late_death_baseline[time]"]].max() < 0
    with pytest.raises(lp.DataError, match="stays in 'frail' never end"):
        fitted().mean_stay({"male": 0, "grade": "frail"})


@pytest.mark.medium
def test_the_conditional_likelihood_weights_the_random_effects_by_the_chance_of_the_state_at_the_start():
    visits, subjects = tables()
    entered_fit = visits.groupby("id")["grade"].first() == "fit"
    chosen = [table[table["id"].map(entered_fit)] for table in (visits, subjects)]
    states = lp.States("grade", exact=["gone"], one_of={"alive": ["fit", "frail"]})
    options = {"time": "time", "baseline": "gompertz", "states": states, "likelihood": "conditional"}
    fit = lp.JointModel("y ~ 1 + (1 | id)", HAZARDS, *chosen, **options).fit(progressbar=False)
    model = ByHand(fit, male=0)
    at_start = model.weights[:, None] * model.solved(0, START)[0][:, 0, :2]
    expected = np.einsum("qs,qst->st", at_start / at_start.sum(axis=0), model.solved(START, 5)[0][:, :2])
    table = fit.standardize(5, {"grade": ["fit", "frail"], "male": 0}, start=START)
    np.testing.assert_allclose(table["estimate"], expected.ravel(), atol=ACCURACY)


def test_transitions_have_stays_and_starts_too():
    rng = np.random.default_rng(0)
    onset, death = np.cumsum(rng.exponential([[2], [1]], size=(2, 100)), axis=0)
    well = pd.DataFrame({"id": range(100), "start": 0, "stop": onset, "state": "well", "to": "ill"})
    ill = well.assign(start=onset, stop=death, state="ill", to="dead")
    hazards = {
        "onset": "Transition(start, stop, state == 'well', to == 'ill') ~ 1",
        "death": "Transition(start, stop, state == 'ill', to == 'dead', clock='reset') ~ 1",
    }
    fit = lp.JointModel(None, hazards, subjects=pd.concat([well, ill]), baseline="constant").fit(progressbar=False)
    means = [onset.mean(), (death - onset).mean()]
    np.testing.assert_allclose(fit.mean_stay(start=1)["estimate"], means, rtol=ACCURACY)
    from_illness = fit.standardize(2, {"state": "ill"}, start=1).set_index("state")["estimate"]
    assert from_illness["ill"] == pytest.approx(np.exp(-1 / means[1]), abs=ACCURACY)


def test_held_out_risks_are_those_of_death_by_any_move():
    fit, generator = constant()
    table = fit.cross_validate(landmark=1, horizon=3, since_entry=True, folds=10)
    visits = tables()[0]
    visits = visits.assign(elapsed=(visits["time"] - visits.groupby("id")["time"].transform("min")).round(6))
    last = visits.groupby("id").last().query("elapsed > 1")
    assert list(table.index) == list(last.index)
    np.testing.assert_allclose(table["exit"], last["elapsed"])
    np.testing.assert_array_equal(table["event"], last["grade"] == "gone")
    grade = visits.query("elapsed == 1").set_index("id")["grade"][table.index]
    by_grade = table["risk"].groupby(grade).mean()[["fit", "frail"]]
    np.testing.assert_allclose(by_grade, linalg.expm(2 * generator)[:2, 2], atol=0.003)
    for cause in ("death", "frail"):
        with pytest.raises(ValueError, match="Give one as `cause`: 'gone'"):
            fit.cross_validate(landmark=1, horizon=3, cause=cause)


@pytest.mark.medium
def test_plots_show_the_chances_and_no_moves_that_were_not_seen():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    question = {"landmark": 3, "until": 6}
    chances = fitted().predict_states(landmark=3, times=[6], draws=0).query("id == 0")["probability"]
    panel = lp.plots.prediction(fitted(), 0, landmarks=[3], until=6)[0].figure.axes[-1]
    for ax in (lp.plots.states(fitted(), 0, **question), panel):
        np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], chances, atol=ACCURACY)
    counts = lp.plots.expected_events(fitted(), 0, cause="onset", **question)
    assert counts.get_legend_handles_labels()[1] == ["Expected"]
    assert counts.lines[0].get_ydata()[0] == 0
    pyplot.close("all")


@pytest.mark.medium
def test_the_adjusted_likelihood_gives_each_state_the_random_effects_of_those_who_enter_in_it():
    fit = fitted("adjusted")
    basis = fit._fitted.design.entry.basis
    *of_time, _, rank = basis.at_times(np.array([START]))[0]
    share_frail = (tables()[0].groupby("id")["grade"].first() == "frail").mean()
    table = fit.standardize(5, {"grade": ["fit", "frail"], "male": 0}, start=START)
    for state, chances in enumerate(table["estimate"].to_numpy().reshape(2, 3)):
        mean = fit.params.filter(like="entry_mean") @ [*of_time, state - share_frail]
        model = ByHand(fit, male=0, mean=mean, scale=np.exp(rank * fit.params["entry_log_scale[y]"]))
        np.testing.assert_allclose(chances, model.weights @ model.solved(START, 5)[0][:, state], atol=ACCURACY)


@pytest.mark.medium
def test_a_frailty_lengthens_the_mean_stay_as_its_lognormal_mean_says():
    visits = tables()[0].query("grade != 'gone' and grade != 'alive'")
    hazards = {"onset": "Move('fit', 'frail') ~ (1 | id)", "recovery": "Move('frail', 'fit') ~ 1"}
    model = lp.JointModel(
        None, hazards, visits, time="time", baseline="constant", states=lp.States("grade"), likelihood="modified"
    )
    fit = model.fit(progressbar=False)
    (sd,) = fit.params.filter(like="random_sd")
    assert sd > 0.5
    expected = np.exp(sd**2 / 2 - fit.params["onset_baseline[Intercept]"])
    assert fit.mean_stay({"grade": "fit"})["estimate"][0] == pytest.approx(expected, rel=2 * ACCURACY)
