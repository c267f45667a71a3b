"""A term that switches on for a moment is found, however it is written."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import SURV, assert_same_fit, small

import ltrc_pp as lp
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.cuts import smooth_pieces
from ltrc_pp.design.paths import path_at
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import parse
from ltrc_pp.formulas.nodes import MarkerTerm

CONTEXT = {
    "near": lambda t, centre: np.where(np.abs(t - centre) < 0.01, 1.0, 0.0),
    "apart": lambda t: (t - 2.7) ** 2,
    "hinge": lambda t: np.maximum(t - 2.7, 0),
}


@cache
def study():
    study = small()._study
    return replace(study, design=replace(study.design, formulas=replace(study.design.formulas, context=CONTEXT)))


def cuts_of(text):
    """On (0, 6], for the first subject."""
    whole = Spells(np.zeros(1, int), np.zeros(1), np.full(1, 6.0))
    return smooth_pieces(study().design.formulas, study().cohort, [parse(text)], whole)[0].stop[:-1]


@pytest.mark.parametrize(
    "text",
    [
        "abs(time - 2.7) < 0.01",
        "2.7 < time < 2.701",
        "(time - 2.7)**2 < 1e-8",
        "time**2 - 5.4 * time + 7.29 < 1e-6",
        "time * (5.4 - time) > 7.2899",
        "sin(9 * time) > 0.999",
        "sin(time) + cos(time) > 1.41421",
        "exp(-((time - 2.7 - x) / 0.001)**2) > 0.5",
        "1 / (time - 2.7) > 500",
        "log(time) - time / 2.7 > -0.00675",
        "sqrt(time) * exp2(-time / 4) > 1.0302",
        "time**time < 0.69221",
        "tanh(time) - arctan(time) / 2 + arcsinh(time) / 50 - cbrt(time) / 9 > 0.2985",
        "square(time % 2 - 0.7) < 1e-6",
        "power(maximum(time, 1) - 2.7, 2) < 1e-6",
        "where(time > 2, (time - 2.7)**2, 1) < 1e-6",
        "floor(1.00001 - (time - 2.7)**2) == 1",
        "near(time, 2.7)",
        "near(time, 2.7 + x)",
        "apart(time) < 1e-4",
        "np.heaviside(1e-4 - apart(time), 0)",
    ],
)
def test_each_change_on_a_fine_grid_is_a_cut(text):
    grid, x = np.linspace(0, 6, 300_001)[1:], study().cohort.spell_columns["x"][0]
    values = np.asarray(evaluate(parse(text), {"time": grid, "x": np.full(len(grid), x)}, CONTEXT), float)
    changes, cuts = grid[:-1][np.diff(values) != 0], cuts_of(text)
    assert len(changes) >= 2 and len(cuts) <= len(changes) + 36
    assert np.abs(changes[:, None] - cuts).min(axis=1).max() < 3e-5


@pytest.mark.parametrize(
    "text", ["apart(time)", "hinge(time)", "minimum(time, 9) < time", "sin(time)**2 + cos(time)**2 > 2"]
)
def test_what_does_not_jump_is_not_cut_up(text):
    assert len(cuts_of(text)) <= 1


@cache
def spikes():
    """A hazard of 0.1 that is 100 times that within 0.01 of each subject's own `t0`, and the same as rows."""
    rng = np.random.default_rng(0)
    t0, spent = rng.uniform(1, 4, 300), rng.exponential(size=300)
    life = [
        np.interp(h, [0, 0.1 * t - 0.001, 0.1 * t + 0.199, 99.9], [0, t - 0.01, t + 0.01, 997.02])
        for h, t in zip(spent, t0)
    ]
    subjects = pd.DataFrame({"id": range(300), "entry": 0.0, "exit": np.minimum(life, 6), "t0": t0})
    subjects["event"] = subjects["exit"] < 6
    parts = [(0.0, t0 - 0.01, 0), (t0 - 0.01, t0 + 0.01, 1), (t0 + 0.01, 6.0, 0)]
    rows = [
        subjects.assign(
            entry=start,
            exit=np.minimum(subjects["exit"], stop),
            event=subjects["event"] & (subjects["exit"] <= stop),
            on=on,
        )
        for start, stop, on in parts
    ]
    return subjects, pd.concat(rows).query("exit > entry")


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_brief_window_gives_the_fit_the_prediction_and_the_events_of_its_rows(baseline):
    subjects, rows = spikes()
    fit = lp.JointModel(
        None, SURV + "I((time - t0)**2 < 1e-4)", subjects=subjects, time="time", baseline=baseline
    ).fit()
    assert_same_fit(fit, lp.JointModel(None, SURV + "on", subjects=rows, baseline=baseline).fit())
    t0 = subjects.query("event and abs(exit - t0) < 0.01")["t0"].iloc[0]
    before, after, whole = fit.cumulative_hazard([t0 - 0.01, t0 + 0.01, 5])
    new = {"id": [0], "entry": [0.0], "t0": [t0]}
    survival = fit.predict_survival(subjects=new, landmark=0, times=[5], draws=0)["survival"].item()
    assert survival == pytest.approx(np.exp(-whole - np.expm1(fit.params.iloc[0]) * (after - before)), abs=1e-4)
    drawn = fit.simulate(10, random_seed=0).subjects
    inside = [len(table.query("event == 1 and abs(exit - t0) < 0.01")) for table in (drawn, subjects)]
    assert inside[0] / 10 == pytest.approx(inside[1], rel=0.15)


def test_a_window_in_a_trajectory_adds_its_share_to_the_area():
    visits = small()._study.cohort.visit_time
    own = small(longitudinal=f"y ~ I((time - {visits[1]})**2 < 1e-6) + (1 | id)")._study
    area = path_at(own.design, MarkerTerm("area", 0), own.cohort, np.zeros(1, int), np.array([5.0])).fixed
    assert area[0, 1] == pytest.approx(0.002 / 5, rel=1e-9)


@pytest.mark.parametrize("instant", ["time == 13", "time.isin([13, 20])"])
def test_an_instant_at_which_a_step_baseline_jumps_counts(instant):
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(600), "entry": 0, "exit": rng.integers(1, 40, 600), "event": 1})
    model = lp.JointModel(
        None, SURV + f"x:I(1 * ({instant}))", subjects=subjects.assign(x=rng.normal(size=600)), time="time"
    )
    assert_same_fit(model.fit(), model.fit(sums="exact"))
