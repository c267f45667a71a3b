"""Columns of `visits` that are the running time in another form, beside covariates that really change."""

import re

import numpy as np
import pandas as pd
import pytest
from support import HAZARD, SUBJECTS, VISITS, trial

import ltrc_pp as lp

RNG = np.random.default_rng(3)
PEOPLE = SUBJECTS.assign(onset=RNG.uniform(0, 6, len(SUBJECTS)), arm=np.where(SUBJECTS["trt"], "drug", "placebo"))
ROWS = VISITS.merge(PEOPLE.assign(unrecorded=RNG.uniform(40, 70, len(PEOPLE))), on="id")
YEARS = ROWS["years"]
AGE = ROWS["age_at_entry"] + YEARS
IN_TRAJECTORY = "log(bili) ~ x + (1 | id)"


def so_far(values):
    return pd.Series(values).groupby(ROWS["id"]).cumsum()


def refusal(*arguments, **named):
    with pytest.raises(lp.DataError, match="is the running time in another form") as caught:
        trial(*arguments, **named)
    return str(caught.value)


FORMS = {
    "months": (12 * YEARS, "I(12 * years)"),
    "whole days": ((365.25 * YEARS).round(), "I(365.25 * years)"),
    "mistyped now and then": ((12 * YEARS).mask(ROWS.index % 200 == 7, 999), "I(12 * years)"),
    "age": (AGE, "I(age_at_entry + years)"),
    "age at the last birthday": (np.floor(AGE), "I(age_at_entry + years - 0.5)"),
    "square": (YEARS**2, "I(years**2)"),
    "square of age": (AGE**2, "I((age_at_entry + years)**2)"),
    "logarithm of age": (np.log(AGE).round(4), "log(age_at_entry + years)"),
    "logarithm": (np.log(YEARS + 0.5), "log(years + 0.5)"),
    "parabola": (YEARS**2 - 6 * YEARS, "I(years**2 - 6 * years)"),
    "calendar year": (np.floor(1920 + ROWS["unrecorded"] + YEARS), "I(x_start + years)"),
    "product with an indicator": (ROWS["male"] * YEARS, "I(male * years)"),
    "product with a level": ((ROWS["arm"] == "placebo") * YEARS * 2, "I(2 * (arm == 'placebo') * years)"),
    "product with a number": (ROWS["age_at_entry"] * YEARS, "I(age_at_entry * years)"),
    "product with a number that no table has": (ROWS["unrecorded"] * YEARS, "I(x_rate * years)"),
    "time since onset": (np.maximum(YEARS - ROWS["onset"], 0), "maximum(years - onset, 0)"),
    "season": (np.sin(YEARS), "the function of years"),
    "square of a centred age that no table has": ((ROWS["unrecorded"] + YEARS - 55) ** 2, "the expression in years"),
    "period": (YEARS > 2.5, "I(years > 2.5)"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_trajectory_may_not_read_the_time_from_a_column(form):
    values, advice = FORMS[form]
    assert advice in refusal(IN_TRAJECTORY, visits=VISITS.assign(x=values), subjects=PEOPLE)


@pytest.mark.parametrize(
    ("marker", "terms"),
    [
        ("years + (1 | id)", "+ x"),
        ("years + (1 | id)", "+ value(bili):x"),
        ("years + (1 | id)", "+ offset(x / 100)"),
        ("years + (1 + x | id)", ""),
    ],
)
def test_nor_may_a_hazard_in_any_other_way(marker, terms):
    message = refusal(f"log(bili) ~ {marker}", f"{HAZARD} {terms}", VISITS.assign(x=AGE))
    assert "I(age_at_entry + years)" in message


def test_time_since_entry_is_found_on_the_scale_of_age_and_in_one_long_table():
    visits, subjects = lp.datasets.load_pbc("age")
    table = visits.merge(subjects, on="id").eval("x = 12 * (age - entry)")
    message = refusal(IN_TRAJECTORY, "Surv(entry, exit, event) ~ value(bili)", table, None, "age")
    assert "I(12 * (age - entry))" in message


def test_start_stop_rows_may_hold_the_time_for_a_hazard_but_not_for_a_trajectory():
    table = ROWS.assign(start=YEARS, stop=YEARS.groupby(ROWS["id"]).shift(-1).fillna(ROWS["exit"]), x=AGE)
    table = table.assign(event=table["event"] * (table["stop"] == table["exit"])).query("stop > start")
    hazard = "Surv(start, stop, event) ~ value(bili)"
    assert " + years)" in refusal(IN_TRAJECTORY, hazard, table, None)
    assert "hazard_coef[x]" in trial(survival=f"{hazard} + x", visits=table, subjects=None).fit().params


def test_the_expression_that_is_advised_gives_the_prediction_of_the_plain_model():
    text = "log(bili) ~ {0} + (1 + {0} | id)"
    message = refusal(text.format("months"), visits=VISITS.assign(months=12 * YEARS))
    advised, plain = (
        trial(text.format(term)).fit().predict_survival(landmark=3, times=[10], draws=0)["survival"]
        for term in (re.search("Write (.*) in its place", message)[1], "years")
    )
    np.testing.assert_allclose(advised, plain, atol=1e-3)


COVARIATES = {
    "a blood test": ROWS["albumin"],
    "one that rises with time": YEARS + RNG.normal(0, 0.2, len(ROWS)),
    "a child's height": 60 + ROWS["unrecorded"] + 6 * YEARS + RNG.normal(0, 0.7, len(ROWS)),
    "a steady weight in whole kilograms": (ROWS["unrecorded"] + RNG.normal(0, 0.5, len(ROWS))).round(),
    "a treatment that starts": 1.0 * (ROWS["onset"] < YEARS),
    "its dose": (ROWS["onset"] < YEARS) * ROWS["unrecorded"],
    "a dose that rises at the first two visits": 10 * np.minimum(so_far(np.ones(len(ROWS))), 3),
    "the number of visits": so_far(np.ones(len(ROWS))),
    "the time since the last": YEARS.groupby(ROWS["id"]).diff().fillna(0),
    "a stage": np.minimum(so_far(RNG.uniform(size=len(ROWS)) < 0.3), 3),
    "a cumulative dose": so_far(YEARS.groupby(ROWS["id"]).diff().fillna(0) * RNG.uniform(0.5, 1, len(ROWS))),
}


@pytest.mark.parametrize("covariate", COVARIATES)
def test_covariates_that_go_their_own_way_are_accepted(covariate):
    model = trial(IN_TRAJECTORY, visits=VISITS.assign(x=COVARIATES[covariate]), subjects=PEOPLE)
    assert not model._study.cohort.time_forms


@pytest.mark.medium
def test_a_column_that_is_only_read_at_visits_is_fitted_but_not_carried_beyond_them(tmp_path):
    hazard = "Surv(exit, event) ~ effect(bili, 0)"
    fit = trial("log(bili) ~ months + (1 | id)", hazard, VISITS.assign(months=12 * YEARS)).fit()
    plain = trial(survival=hazard).fit()
    ask = {"landmark": 3, "times": [10], "draws": 0}
    np.testing.assert_allclose(*(each.predict_survival(**ask)["survival"] for each in (fit, plain)), atol=1e-3)

    lines = [lp.plots.trajectories(each, [2]).lines[0].get_xydata() for each in (fit, plain)]
    np.testing.assert_allclose(lines[0][:, 1], np.interp(lines[0][:, 0], *lines[1].T), atol=1e-3)

    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    for action in (
        lambda: loaded.predict_trajectory(**ask),
        lambda: loaded.predict_slope(**ask),
        lambda: loaded.predict_response(**ask),
        lambda: loaded.mean_trajectory([0, 5], {"months": 0}),
        lambda: loaded.simulate(1),
    ):
        with pytest.raises(lp.DataError, match=r"Write I\(12 \* years\) in its place"):
            action()


def test_the_advice_names_no_column_that_differs_between_a_subjects_rows():
    visits, subjects = lp.datasets.load_pbc("age")
    visits = visits.assign(followed=visits["age"] - visits["id"].map(subjects.set_index("id")["entry"]))
    middle = (subjects["entry"] + subjects["exit"]) / 2
    halves = subjects.assign(start=subjects["entry"], exit=middle, event=0), subjects.assign(start=middle)
    rows = pd.concat(halves)[["id", "start", "exit", "event", "entry"]]
    with pytest.raises(lp.DataError, match=r"Write I\(age - entry\)"):
        lp.JointModel("bili ~ followed + (1 | id)", "Surv(start, exit, event) ~ value(bili)", visits, rows, time="age")
