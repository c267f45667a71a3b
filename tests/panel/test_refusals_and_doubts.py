"""What is refused of a model of examinations, and what is named in a warning."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from panel.test_likelihood import table

import ltrc_pp as lp

MOVES = {"onset": "Move(1, 2) ~ 1", "well": "Move(1, 3) ~ 1", "ill": "Move(2, 3) ~ 1"}
USUAL = [[(0, 1), (1, 1), (2, 2), (3, 3)], [(0, 1), (2, 3)], [(1, 1), (2, 1), (4, 9)], [(0, 1), (1, 2), (3, 2)]]


def model(*histories, moves=MOVES, records=None, **more):
    states = lp.States("state", **{"exact": [3], "one_of": {9: [1, 2]}} | (records or {}))
    arguments = {"visits": table(*USUAL, *histories), "states": states, "baseline": "constant"}
    return lp.JointModel(None, moves, **arguments | more)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([(0, 1), (1, 2), (2, 1)], "can give 2 then 1"),
        ([(0, 2), (1, 9), (2, 1), (3, 1)], "can give 9 then 1,"),
        ([(0, 1), (1, 3), (2, 9)], "can give 3 then 9"),
        ([(0, 1), (1, 1), (1, 2)], "two different states"),
        ([(0, 9), (1, 2)], "begins with a code"),
        ([(0, 1), (0, 3)], "no time at risk"),
        ([(0, 1), (1, 7)], "has the values 7"),
    ],
)
def test_examinations_that_cannot_have_happened_are_refused_with_their_ids(history, message):
    with pytest.raises(lp.DataError, match=message) as refusal:
        model(history)
    assert "(ids 4)" in str(refusal.value)


def test_a_mistake_can_explain_what_no_move_can_but_never_the_first_state():
    model([(0, 1), (1, 2), (2, 1)], records={"misread": {1: [2]}})
    with pytest.raises(lp.DataError, match="2 then 1"):
        model([(0, 2), (2, 1)], records={"misread": {1: [2]}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"records": {"exact": [4]}}, "no Move"),
        ({"records": {"one_of": {2: [1, 2]}}}, "both a state and a code"),
        ({"records": {"one_of": {9: [1, 2, 3]}}}, "no code in `one_of`"),
        ({"records": {"misread": {1: [1]}}}, "under itself"),
        ({"records": {"misread": {2: [3]}}}, "takes no part"),
        ({"records": {"exact": [2, 3]}, "moves": MOVES | {"back": "Move(2, 1) ~ 1"}}, "entered again"),
        ({"moves": MOVES | {"again": "Move([1, 2], 3) ~ 1"}}, "two hazards"),
        ({"moves": MOVES | {"stay": "Move(1, 1) ~ 1"}}, "does not start from"),
        ({"moves": MOVES | {"bare": "Move(well, 1) ~ 1"}}, "text in quotes"),
        ({"moves": MOVES | {"ill": "Move(2, 3) ~ state"}}, "no formula can read it"),
        ({"moves": MOVES | {"other": "Surv(time, state) ~ 1"}}, "every hazard as a Move"),
        ({"states": None}, "needs the column of states"),
        ({"baseline": "step"}, "'constant'"),
    ],
)
def test_a_model_that_contradicts_itself_is_refused(changes, message):
    with pytest.raises(lp.FormulaError, match=message):
        model(**changes)


def test_the_conditional_likelihood_needs_one_state_at_entry():
    model(likelihood="conditional")
    with pytest.raises(lp.DataError, match="everyone to enter in the first state, 1, but ids 4"):
        model([(1, 2), (2, 2)], likelihood="conditional")
    with pytest.raises(lp.DataError, match="everyone to enter in the first state"):
        model(visits=table(USUAL[0], USUAL[1], [(0, 2), (2, 2)]), likelihood="conditional")


def test_a_covariate_has_one_value_at_one_time():
    visits = table(*USUAL).assign(dose=lambda rows: np.arange(len(rows)) % 2)
    visits = pd.concat([visits, visits.head(1).assign(dose=5)])
    with pytest.raises(lp.DataError, match=r"'dose', has two values at one time \(ids 0\)"):
        model(moves=MOVES | {"onset": "Move(1, 2) ~ dose"}, visits=visits)


def test_a_table_that_was_read_with_the_wrong_separator_is_named():
    with pytest.raises(lp.DataError, match="`visits` is one column wide"):
        model(visits=pd.DataFrame({"id;time;state": ["0;0;1", "0;1;2"]}))


def test_a_subject_has_one_row_of_subjects():
    with pytest.raises(lp.DataError, match="several rows"):
        model(subjects=pd.DataFrame({"id": [0, 1, 2, 3, 3]}))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([(0, None)], "1 subject .* column 'state' .ids 4"),
        ([(0, 1), (np.nan, 2)], "1 visit with a missing time"),
        ([(0, 1), (1, 3), (2, 3)], "1 visit after exit"),
    ],
)
def test_no_row_is_left_out_in_silence(history, message):
    with pytest.warns(lp.DataWarning, match=message):
        model(history)


def test_a_move_that_no_data_support_is_named_and_can_be_given_a_prior():
    unsupported = model(*[*USUAL, [(0, 1), (0.1, 3)]] * 10, moves=MOVES | {"recovery": "Move(2, 1) ~ 1"})
    with pytest.warns(lp.ConvergenceWarning, match="recovery_baseline.*may not show this move"):
        unsupported.fit()
    assert unsupported.fit(priors={"recovery_baseline": pm.Normal.dist(-3, 0.5)}).converged


def test_mistakes_that_cannot_be_told_from_recovery_are_named():
    """One pair of examinations gives two chances, which cannot determine three parameters."""
    counts = {(1, 1): 300, (1, 2): 100, (2, 1): 60, (2, 2): 140}
    visits = table(*([(0, first), (1, second)] for (first, second), count in counts.items() for _ in range(count)))
    moves = {"onset": "Move(1, 2) ~ 1", "recovery": "Move(2, 1) ~ 1"}
    confused = lp.JointModel(None, moves, visits, states=lp.States("state", misread={2: [1]}), baseline="constant")
    with pytest.warns((lp.DataWarning, lp.ConvergenceWarning), match=r"misread\[2 as 1\].*recovery"):
        confused.fit()


def test_a_resample_in_which_a_rate_is_zero_counts():
    """Two people recover, and one resample in seven has neither."""
    counts = {(1, 1): 30, (1, 2): 10, (2, 1): 2, (2, 2): 30}
    visits = table(*([(0, first), (1, second)] for (first, second), count in counts.items() for _ in range(count)))
    moves = {"onset": "Move(1, 2) ~ 1", "recovery": "Move(2, 1) ~ 1"}
    fit = lp.JointModel(None, moves, visits, states=lp.States("state"), baseline="constant").fit()
    bootstrap = fit.bootstrap(40, random_seed=0, n_jobs=1, progressbar=False)
    recovered = fit.standardize(1, at={"state": 2}, start=0, bootstrap=bootstrap).iloc[0]
    assert not bootstrap.failures
    assert recovered["estimate"] == pytest.approx(2 / 32, rel=1e-3)
    assert recovered["lower"] < 1e-3


def test_a_covariate_that_is_first_recorded_after_the_landmark_is_not_read():
    visits = table(*[*USUAL, [(0, 1), (0.1, 3)]] * 9)
    visits["dose"] = np.random.default_rng(0).integers(2, size=len(visits))
    fit = model(moves=MOVES | {"onset": "Move(1, 2) ~ dose"}, visits=visits).fit()
    newcomer = table([(0, 1), (2, 1)]).assign(dose=[np.nan, 1])
    with pytest.raises(lp.DataError, match="'dose'"):
        fit.predict_states(newcomer, landmark=1, times=[2], draws=0)
    with pytest.raises(lp.DataError, match="on the clock of the fit"):
        fit.predict_states(newcomer, landmark=1e4, horizons=[0], draws=0)
