"""Replicates of studies whose examinations depend on what the earlier ones read."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ltrc_pp as lp
from tests.panel import yearly

ALIVE = 9
TRANSPLANTED = 4
WITH_TRANSPLANTS = yearly.MOVES | {"q24": "Move(2, 4) ~ 1", "q43": "Move(4, 3) ~ 1"}


def sooner_if_ill(state, rng):
    return {1: 2.5, 2: 0.5, TRANSPLANTED: 0.25}[state]


def at_random_and_sooner_if_ill(state, rng):
    return rng.exponential(2.0 if state == 1 else 1.0)


def leaving_if_ill(state, rng):
    return np.inf if rng.random() < (0.05 if state == 1 else 0.4) else 1.0


def every_year(state, rng):
    return 1.0


def at_random(state, rng):
    return rng.exponential(1.0)


@cache
def visits(next_gap, count=500, *, closes=True, transplants=0.0):
    """Entry is within 4 years, and the study ends in year 8. If it `closes`, the living then get a last row."""
    rng = np.random.default_rng(1)
    rates = yearly.RATES | {(2, TRANSPLANTED): transplants, (TRANSPLANTED, 3): 0.1}
    rows = []
    for id in range(count):
        time = due = rng.uniform(0, 4)
        state = 1 + (id % 3 == 0)
        while state != 3 and np.isfinite(due):
            waits = {to: rng.exponential(1 / rate) for (source, to), rate in rates.items() if source == state and rate}
            target = min(waits, key=waits.get)
            if time + waits[target] < min(due, 8):
                time += waits[target]
                state = target
                if state in (3, TRANSPLANTED):
                    rows.append((id, time, state))
            elif due > 8:
                rows.append((id, 8.0, state if state == TRANSPLANTED else ALIVE))
                break
            else:
                time = due
                rows.append((id, time, state))
                due += next_gap(state, rng)
                if due > 8 and not closes:
                    break
    return pd.DataFrame(rows, columns=["id", "time", "state"])


def fit_of(table, moves=yearly.MOVES, **options):
    return yearly.fit(table, moves, one_of={ALIVE: [1, 2]}, **options)


def assert_pairs_agree(fit):
    pairs = fit.state_pairs(replicates=20)
    pairs = pairs[(pairs["observed"] > 0) | (pairs["expected"] > 0)]
    assert ((pairs["observed"] - pairs["expected"]).abs() < 0.75 * (pairs["upper"] - pairs["lower"])).all(), pairs


def with_gaps(table):
    by_id = table.dropna(subset="state").groupby("id")
    return table.assign(gap=-by_id["time"].diff(-1), following=by_id["state"].shift(-1))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("next_gap", "closes"),
    [(sooner_if_ill, True), (sooner_if_ill, False), (at_random_and_sooner_if_ill, True), (leaving_if_ill, False)],
)
def test_the_true_model_shows_no_misfit(next_gap, closes):
    fit = fit_of(visits(next_gap, 800, closes=closes))
    assert_pairs_agree(fit)
    shares = fit.prevalence([3, 5], replicates=20)
    assert ((shares["observed"] - shares["expected"]).abs() < 0.75 * (shares["upper"] - shares["lower"])).all()


@pytest.mark.medium
def test_a_death_that_is_found_at_an_examination_does_not_stand_for_the_end_of_the_study():
    real = visits(sooner_if_ill, 800)
    before = real.groupby("id").shift()
    due = np.minimum(before["time"] + np.where(before["state"] == 1, 2.5, 0.5), 8)
    fit = fit_of(real.assign(time=real["time"].mask(real["state"] == 3, due)), exact=[])
    drawn = fit.simulate(3, random_seed=0).visits
    assert drawn["time"][drawn["state"] == ALIVE].min() > 5
    assert_pairs_agree(fit)


@pytest.mark.medium
def test_a_wrong_model_still_shows_misfit():
    moves = {"q12": "Move(1, 2) ~ 1", "q21": "Move(2, 1) ~ 1", "death": "Move([1, 2], 3) ~ 1"}
    pair = fit_of(visits(sooner_if_ill), moves).state_pairs(replicates=20).loc["2", "3"]
    assert pair["observed"] > pair["upper"]


@pytest.mark.parametrize("next_gap", [every_year, at_random])
def test_subjects_keep_their_own_times_if_the_readings_have_no_bearing_on_them(next_gap):
    real = visits(next_gap, 300)
    drawn = fit_of(real).simulate(random_seed=0).visits
    survivors = real["id"][real["state"] == ALIVE]
    examined = drawn[drawn["id"].isin(survivors) & (drawn["state"] != 3)]
    assert len(examined.merge(real, on=["id", "time"])) == len(examined) > 300


@pytest.mark.medium
@pytest.mark.parametrize("next_gap", [every_year, sooner_if_ill])
def test_a_code_for_the_last_row_is_not_given_in_place_of_the_readings_after_a_transplant(next_gap):
    fit = fit_of(visits(next_gap, transplants=0.3), WITH_TRANSPLANTS, exact=[3, TRANSPLANTED])
    drawn = with_gaps(yearly.as_one(fit.simulate(3, random_seed=0).visits))
    assert drawn["following"][drawn["state"] == ALIVE].isna().all()
    assert_pairs_agree(fit)


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:Left out.*for marker 'y'")  # the rows on which only x is recorded
def test_markers_are_measured_at_the_drawn_visits_and_a_covariate_changes_when_it_did():
    rng = np.random.default_rng(0)
    real = visits(sooner_if_ill)
    entry = real.groupby("id")["time"].transform("first")
    level = rng.normal(size=500)[real["id"]] + 0.3 * real["time"]
    real = real.assign(y=(level + rng.normal(0, 0.5, len(real))).where(real["state"] < 3), x=0.0)
    is_followed = real.groupby("id")["time"].transform("last") > entry + 0.2
    changes = real[(real["time"] == entry) & is_followed & (real["id"] % 2 == 0)]
    changes = changes.assign(time=changes["time"] + 0.2, state=np.nan, y=np.nan, x=1.0)
    table = pd.concat([real.assign(x=real["x"].where(real["time"] == entry)), changes])

    def fitted(table):
        states = lp.States("state", exact=[3], one_of={ALIVE: [1, 2]})
        moves = yearly.MOVES | {"q12": "Move(1, 2) ~ value(y) + x"}
        options = {"time": "time", "baseline": "constant", "states": states, "likelihood": "modified"}
        return lp.JointModel("y ~ time + (1 | id)", moves, table, **options).fit(progressbar=False)

    fit = fitted(table)
    drawn = fit.simulate(random_seed=0).visits.drop(columns="replicate")
    complete = with_gaps(drawn).query("following < 3 and time + gap < 7.99", engine="python")
    np.testing.assert_allclose(complete["gap"], np.where(complete["state"] == 1, 2.5, 0.5))
    assert drawn["y"][drawn["state"].isin([1, 2]) & (drawn["time"] < 7.99)].notna().all()
    assert drawn["y"][~drawn["state"].isin([1, 2, ALIVE])].isna().all()

    changed_at = drawn["id"].map(changes.set_index("id")["time"])
    assert (drawn["x"].groupby(drawn["id"]).ffill() == (drawn["time"] >= changed_at)).all()
    assert drawn["state"][drawn["time"] == changed_at].isna().sum() > 200
    refit = fitted(drawn)
    assert ((refit.params - fit.params) / refit.standard_errors).abs().max() < 3.5
