"""Visits that are recurrent events, whose rate depends on the marker."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ltrc_pp as lp


@cache
def fitted():
    rng = np.random.default_rng(1)
    level = rng.normal(0, 0.7, 300)
    subjects = pd.DataFrame({"id": range(300), "entry": 0, "exit": rng.uniform(2, 4, 300)})
    who = np.repeat(range(300), rng.poisson(np.exp(0.8 * level) * subjects["exit"]))
    visits = pd.DataFrame({"id": who, "time": rng.uniform(0, subjects["exit"][who]), "y": rng.normal(level[who], 0.7)})
    rows = lp.start_stop(subjects, visits.assign(event="seen"))
    hazard = "Recurrent(start, stop, seen) ~ value(y)"
    return lp.JointModel("y ~ 1 + (1 | id)", hazard, visits, rows, time="time", baseline="constant").fit(), visits, rows


def test_a_drawn_cohort_is_measured_at_its_own_drawn_events():
    """So its measurements lean towards those who come most, by α·Var(b), as the real ones do."""
    fit, visits, _ = fitted()
    drawn = fit.simulate(30, random_seed=0)
    keys = ["replicate", "id", "time"]
    events = drawn.subjects.query("seen == 1").rename(columns={"stop": "time"})
    assert len(drawn.visits.merge(events, on=keys)) == len(drawn.visits) == len(events) > 25 * len(visits)
    lean = fit.params["hazard_coef[value(y)]"] * fit.params["random_sd[y: Intercept]"] ** 2
    assert drawn.visits["y"].mean() == pytest.approx(fit.params["y_coef[Intercept]"] + lean, abs=0.04)


def test_staying_away_lowers_the_predicted_level():
    fit, visits, rows = fitted()
    absent = rows[~rows["id"].isin(visits["id"])].head(1)
    predicted = fit.predict_trajectory(subjects=absent, landmark=2, times=[2], draws=0)["trajectory"].item()
    params = fit.params
    level = np.linspace(-5, 5, 401)
    log_prior = stats.norm.logpdf(level, params["y_coef[Intercept]"], params["random_sd[y: Intercept]"])
    expected_visits = 2 * np.exp(params.iloc[-1] + params["hazard_coef[value(y)]"] * level)
    assert predicted == pytest.approx(special.softmax(log_prior - expected_visits) @ level, abs=2e-3)
