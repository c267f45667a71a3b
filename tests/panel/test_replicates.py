"""Cohorts drawn from a fit of states that are seen at examinations."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ltrc_pp as lp
from ltrc_pp.answers.parameters import results_of
from ltrc_pp.prediction.walks import Walker
from tests.panel import graded, yearly


def assert_recovered(refit, fit):
    errors = (refit.params - fit.params) / refit.standard_errors
    assert refit.converged and errors.abs().max() < 3.5


def test_the_states_a_year_after_entry_have_the_chances_of_the_matrix_exponential():
    fit = yearly.fitted()
    drawn = yearly.as_one(fit.simulate(30, random_seed=1).visits)
    first = drawn.groupby("id")["state"].first()
    later = drawn[drawn["time"] <= 1].groupby("id")["state"].last()
    shares = pd.crosstab(first, later, normalize="index")
    np.testing.assert_allclose(shares, linalg.expm(yearly.generator(fit.params))[:2], atol=0.02)


def test_the_censored_keep_their_examinations_and_the_dead_are_lent_later_ones():
    real = yearly.visits()
    drawn = yearly.fitted().simulate(random_seed=2).visits
    real_last = real.groupby("id").last()
    drawn_last = drawn.groupby("id").last()
    pd.testing.assert_series_equal(*(rows.groupby("id")["state"].first() for rows in (drawn, real)), check_dtype=False)

    is_death = drawn["state"] == 3
    assert (drawn["time"][~is_death] % 1 == 0).all() and (drawn["time"][is_death] % 1 > 0).all()
    assert is_death.sum() == (drawn_last["state"] == 3).sum()
    had_died = real_last["state"] == 3
    survives = drawn_last["state"] != 3
    assert (drawn_last["time"] == real_last["time"])[survives & ~had_died].all()
    assert (drawn_last["time"] > real_last["time"])[survives & had_died].all()
    assert (drawn_last["time"] <= real_last["time"])[~had_died].all()


def test_a_code_is_only_given_to_the_states_that_it_stands_for_and_as_often_as_in_the_data():
    real = yearly.visits()
    is_coded = (real["state"] == 2) & (real["time"] > 0) & (real["x"] == 1)
    fit = yearly.fit(real.assign(state=real["state"].mask(is_coded, 9)), one_of={9: [2]})
    drawn = yearly.as_one(fit.simulate(10, random_seed=0).visits)
    counts = drawn[drawn["time"] > 0]["state"].value_counts()
    real_share = is_coded[(real["state"] == 2) & (real["time"] > 0)].mean()
    assert counts[9] / (counts[2] + counts[9]) == pytest.approx(real_share, abs=0.04)
    assert_recovered(yearly.fit(drawn, one_of={9: [2]}), fit)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_final_state_that_is_not_exact_ends_follow_up_if_it_does_in_the_data(goes_on):
    real = yearly.visits().assign(time=lambda table: np.ceil(table["time"]))
    if goes_on:
        rows = pd.MultiIndex.from_product([real["id"].unique(), np.arange(3.0)], names=["id", "time"])
        real = real.set_index(["id", "time"]).reindex(rows).ffill().reset_index()
    fit = yearly.fit(real, exact=[])
    drawn = yearly.as_one(fit.simulate(8, random_seed=0).visits)
    assert ((drawn["state"] == 3).groupby(drawn["id"]).sum().max() > 1) == goes_on
    assert_recovered(yearly.fit(drawn, exact=[]), fit)


@pytest.mark.medium
def test_an_exact_state_that_can_be_left_has_a_row_at_its_entry():
    real = yearly.visits()
    entered = real[real["state"] == 3]
    rng = np.random.default_rng(0)
    stay = rng.exponential(2, len(entered))
    left = entered.assign(time=entered["time"] + np.minimum(stay, 1), state=np.where(stay < 1, 4, 3))
    options = {"moves": yearly.MOVES | {"q34": "Move(3, 4) ~ 1"}, "exact": [3, 4]}
    fit = yearly.fit(pd.concat([real, left]), **options)
    assert_recovered(yearly.fit(yearly.as_one(fit.simulate(10, random_seed=0).visits), **options), fit)


def test_a_covariate_keeps_the_rows_on_which_it_changes():
    real = yearly.visits()
    changes = real[(real["time"] == 1) & (real["state"] != 3)].assign(time=0.5, state=np.nan, x=2)
    table = pd.concat([real.assign(x=real["x"].where(real["time"] == 0)), changes[changes["id"] % 4 == 0]])
    fit = yearly.fit(table, yearly.MOVES | {"q12": "Move(1, 2) ~ x"})
    drawn = fit.simulate(random_seed=0).visits
    followed = set(drawn["id"][drawn["time"] > 0.5])
    assert set(drawn["id"][drawn["time"] == 0.5]) == followed & set(table["id"][table["time"] == 0.5])
    assert drawn["state"][drawn["time"] == 0.5].isna().all()


@pytest.mark.medium
@pytest.mark.parametrize("likelihood", ["modified", "adjusted"])
def test_a_joint_model_with_mistakes_is_recovered_from_its_replicates(likelihood):
    fit = graded.fitted(likelihood)
    visits, subjects = map(yearly.as_one, fit.simulate(5, random_seed=0))
    assert visits["y"][visits["grade"] == "gone"].isna().all()
    assert (visits.groupby("id")["grade"].last() == "gone").sum() == (visits["grade"] == "gone").sum()
    options = {"time": "time", "baseline": "gompertz", "states": graded.STATES, "likelihood": likelihood}
    model = lp.JointModel("y ~ 1 + (1 | id)", graded.HAZARDS, visits, subjects, **options)
    assert_recovered(model.fit(start=fit, progressbar=False), fit)


@pytest.mark.medium
def test_under_the_conditional_likelihood_the_effects_are_of_those_who_are_in_the_first_state_at_entry():
    visits, subjects = graded.tables()
    first = visits.groupby("id").first()
    ids = first.index[first["grade"] == "fit"]
    visits = visits[visits["id"].isin(ids)]
    visits = visits.assign(time=visits["time"] - visits["id"].map(first["time"]) + 4)
    options = {"time": "time", "baseline": "constant", "states": graded.STATES, "likelihood": "conditional"}
    model = lp.JointModel("y ~ 1 + (1 | id)", graded.HAZARDS, visits, subjects[subjects["id"].isin(ids)], **options)
    fit = model.fit(progressbar=False)

    by_hand = graded.ByHand(fit, male=1)
    by_hand.params = {f"{name}_baseline[time]": 0.0 for name in graded.HAZARDS} | dict(fit.params)

    def mean_level(kept):
        chances, _ = by_hand.solved(0, 4, kept)
        return np.average(by_hand.level, weights=by_hand.weights * chances[:, 0, 0])

    results = results_of(fit)
    everyone = np.ones(len(ids), bool)
    walker = Walker(results.fitted, results.cohort, np.zeros(len(ids), int), results.maximum.resolution)
    rng = np.random.default_rng(0)
    effects = np.array([walker.effects(results.fitted.x, everyone, rng) for _ in range(300)])
    levels = fit.params["y_coef[Intercept]"] + effects[:, subjects["male"][ids] == 1].ravel()
    error = levels.std() / np.sqrt(len(levels))
    assert abs(levels.mean() - mean_level(kept=1.0)) < 3 * error
    assert abs(levels.mean() - mean_level(kept=np.eye(3))) > 6 * error  # had nobody come back
