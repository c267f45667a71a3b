"""Predictions from examinations, against the forward equations as SciPy solves them."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ltrc_pp as lp
from tests.panel.graded import ByHand, fitted, tables

LANDMARK = 4.45
ACCURACY = 1e-3


def first_subjects(count=4):
    return [table[table["id"] < count] for table in tables()]


def test_chances_now_and_later_are_those_of_the_forward_equations():
    visits, subjects = first_subjects()
    table = fitted().predict_states(visits, subjects, landmark=LANDMARK, horizons=[0, 3], draws=0)
    for id, male in subjects.to_numpy():
        model = ByHand(fitted(), male)
        now = model.at_landmark(visits[visits["id"] == id], LANDMARK)
        later = np.einsum("qs,qst->t", now, model.solved(LANDMARK, LANDMARK + 3)[0])
        predicted = table[table["id"] == id].pivot(index="time", columns="state", values="probability")
        np.testing.assert_allclose(predicted, [now.sum(axis=0), later], atol=ACCURACY)


def test_the_examinations_tell_of_the_trajectory_and_of_the_hazard():
    visits, subjects = first_subjects(1)
    model = ByHand(fitted(), subjects["male"][0])
    now = model.at_landmark(visits, LANDMARK)
    question = {"landmark": LANDMARK, "horizons": [0], "draws": 0}
    trajectory = fitted().predict_trajectory(visits, subjects, **question)["trajectory"]
    hazard = fitted().predict_hazard(visits, subjects, cause="onset", **question)["hazard"]
    np.testing.assert_allclose(trajectory, now.sum(axis=1) @ model.level, atol=5e-3)
    np.testing.assert_allclose(hazard, np.average(model.generator(LANDMARK)[:, 0, 1], weights=now[:, 0]), rtol=5e-3)


def test_nothing_after_the_landmark_is_read_and_nor_is_a_death():
    visits, subjects = first_subjects(12)
    known = visits[(visits["time"] <= LANDMARK) & (visits["grade"] != "gone")]
    assert ((visits["grade"] == "gone") & (visits["time"] < LANDMARK)).any()
    impossible = pd.DataFrame({"id": [0, 0], "time": [20, 21], "grade": ["gone", "fit"]})
    question = {"landmark": LANDMARK, "horizons": [2], "draws": 0}
    expected = fitted().predict_survival(known, subjects, **question)
    pd.testing.assert_frame_equal(
        fitted().predict_survival(pd.concat([visits, impossible]), subjects, **question), expected
    )
    of_fitted = fitted().predict_survival(**question)
    np.testing.assert_allclose(of_fitted["survival"][:12], expected["survival"], atol=ACCURACY)


def test_intervals_hold_the_chances_now():
    table = fitted().predict_states(*first_subjects(), landmark=LANDMARK, horizons=[0]).query("state != 'gone'")
    assert ((table["lower"] < table["probability"]) & (table["probability"] < table["upper"])).all()


def test_those_who_have_not_been_examined_yet_are_left_out():
    visits, subjects = first_subjects(12)
    with pytest.warns(lp.DataWarning, match="no state is known by the landmark"):
        table = fitted().predict_survival(visits, subjects, landmark=1, horizons=[1], draws=0)
    assert set(table["id"]) == set(visits.query("time <= 1")["id"])
    with pytest.raises(lp.DataError, match="nobody to predict for"):
        fitted().predict_survival(visits, subjects, landmark=-1, horizons=[1])


def test_states_before_the_landmark_are_refused():
    with pytest.raises(lp.DataError, match="from the landmark on"):
        fitted().predict_states(*first_subjects(), landmark=LANDMARK, times=[3])


def test_a_final_state_that_is_not_exact_may_have_begun_by_the_landmark():
    visits = tables()[0].query("grade != 'alive'")
    hazards = {name: f"Move('fit', '{name}') ~ 1" for name in ("frail", "gone")}
    is_settled = (visits["grade"] != "fit").groupby(visits["id"]).shift(fill_value=False).groupby(visits["id"]).cummax()
    model = lp.JointModel(
        None, hazards, visits[~is_settled], time="time", baseline="constant", states=lp.States("grade")
    )
    fit = model.fit(progressbar=False)
    rates = np.exp(fit.params[["frail_baseline[Intercept]", "gone_baseline[Intercept]"]].to_numpy())
    generator = np.zeros((3, 3))
    generator[0] = [-rates.sum(), *rates]
    now, later = (linalg.expm(generator * elapsed)[0] for elapsed in (1, 3))

    new = pd.DataFrame({"id": [1, 2, 2], "time": [1, 0, 1], "grade": ["fit", "fit", "gone"]})
    question = {"landmark": 2, "horizons": [0, 2], "draws": 0}
    np.testing.assert_allclose(fit.predict_survival(new, **question)["survival"], [now[0], later[0], 0, 0], atol=1e-8)
    incidence = fit.predict_incidence(new, **question).query("time == 4").sort_values("id", kind="stable")
    np.testing.assert_allclose(incidence["incidence"], [*(later - now)[1:], 0, 0], atol=1e-8)


def test_nobody_has_entered_an_exact_state_since_their_last_examination():
    rng = np.random.default_rng(0)
    ways = {"worse": (0, 1), "better": (1, 0), "graft": (1, 2), "failure": (2, 3), "death": (0, 3)}
    rows = []
    for id in range(150):
        worse, graft, failure = np.cumsum(rng.exponential(2, 3))
        grades = [(time, int(time > worse and rng.random() < 0.8)) for time in np.arange(0, graft)]
        ends = [(graft, 2), (failure, 3)] if id % 4 else [(graft, 3)]
        rows += [(id, *row) for row in grades + ends]
    hazards = {name: f"Move{way} ~ 1" for name, way in ways.items()}
    visits = pd.DataFrame(rows, columns=["id", "time", "state"])
    states = lp.States("state", exact=[2, 3])
    fit = lp.JointModel(None, hazards, visits, time="time", baseline="constant", states=states).fit(progressbar=False)
    generator = np.zeros((4, 4))
    for name, way in ways.items():
        generator[way] = np.exp(fit.params[f"{name}_baseline[Intercept]"])
    step = linalg.expm(generator - np.diag(generator.sum(axis=1)))

    new = pd.DataFrame({"id": [1, 2, 2], "time": [1, 0, 0.5], "state": [1, 0, 2]})
    now = np.array([step[1] * [1, 1, 0, 0] / step[1, :2].sum(), [0, 0, 1, 0]])
    table = fit.predict_states(new, landmark=2, horizons=[0, 1], draws=0)
    predicted = table["probability"].to_numpy().reshape(4, 2, 2).T
    np.testing.assert_allclose(predicted, [now, now @ step], atol=1e-8)
