"""Start-stop rows as they come, and histories that cannot have happened."""

import doctest

import history_recovery
import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, histories, history_fit, history_tables

import ltrc_pp as lp
from ltrc_pp.data import start_stop


def changed(kind, query, **values):
    """The rows with new values on the first that matches, and its id."""
    rows = history_tables(kind)[1].copy()
    place = rows.query(query).index[0]
    for name, value in values.items():
        rows.loc[place, name] = value(rows.loc[place]) if callable(value) else value
    return rows, rows.loc[place, "id"]


@pytest.mark.parametrize(
    ("kind", "query", "values", "message"),
    [
        ("transitions", "state == 'ill'", {"state": "healthy"}, "not the one that the row before"),
        ("transitions", "to == 'ill'", {"to": "censored"}, "not the one that the row before"),
        ("transitions", "to == 'ill'", {"to": "dead"}, "not the one that the row before"),
        ("recurrent", "admission == 1", {"admission_at_risk": 0}, "ends a row on which 'admission_at_risk' is false"),
        ("recurrent", "admission == 1", {"death": 1}, "not the id's last"),
        ("recurrent", "start > entry", {"start": lambda row: row["start"] - 0.01}, "overlap"),
        ("interval", "illness_last_free > entry", {"illness_first_seen": lambda row: row["entry"]}, "ends before it"),
        ("interval", "illness_last_free > entry", {"illness_first_seen": -1.0}, "found before entry"),
        ("interval", "entry > 1", {"illness_last_free": 0.5}, "'illness_last_free' is before 'entry'"),
        ("interval", "illness_first_seen.isna()", {"illness_last_free": 99}, "is after 'exit'"),
        ("interval", "illness_last_free == entry", {"illness_first_seen": lambda row: row["entry"]}, "no time at risk"),
    ],
)
def test_an_impossible_history_is_refused_with_its_id(kind, query, values, message):
    rows, who = changed(kind, query, **values)
    with pytest.raises(lp.DataError, match=rf"{message}.*\(ids {who}\)"):
        histories(kind, subjects=rows)


def test_an_event_on_an_earlier_row_of_a_surv_suggests_recurrent():
    with pytest.raises(lp.DataError, match=r"not the id's last.*Recurrent\("):
        histories("recurrent", survival="Surv(start, stop, admission) ~ value(y)")


ILL = history_recovery.KINDS["interval"][1]["illness"]
MOVE = history_recovery.move("healthy", "ill")


@pytest.mark.parametrize(
    ("survival", "message"),
    [
        ("Recurrent(stop, admission) ~ 1", r"must start with Recurrent\(start"),
        ("Recurrent(start, stop, admission, clock=reset) ~ 1", "'forward' or 'reset'"),
        ("Surv(start, stop, death, clock='reset') ~ 1", r"must start with Surv\("),
        ("Transition(start, stop, state, to == 'ill') ~ 1", "must compare a column with a state"),
        ("Transition(start, stop, state == 'a', to == 'a') ~ 1", "does not start from"),
        ({"a": MOVE, "b": MOVE}, "has two hazards"),
        ({"a": MOVE, "b": MOVE.replace("state ==", "other ==")}, "same two columns"),
        ({"a": MOVE, "b": ILL}, "cannot be combined"),
        ("Surv(start, stop, death) ~ (1 + x | id)", "one frailty"),
        ("Surv(start, stop, death) ~ frailty(hazard) + (1 | id)", "another entry of `survival` that has a frailty"),
        ("Surv(start, stop, death) ~ after(illness)", r"that is an Interval\(\)"),
        ({"illness": ILL, "b": "Recurrent(start, stop, admission) ~ after(illness)"}, r"hazard of a Surv\(\)"),
        (
            {"illness": ILL, "b": "Surv(entry, exit, event) ~ I(2 * after(illness))"},
            "cannot be part of this expression",
        ),
    ],
)
def test_a_formula_that_has_no_meaning_is_refused(survival, message):
    with pytest.raises(lp.FormulaError, match=message):
        histories("recurrent", survival=survival)


def test_an_interval_needs_a_smooth_baseline():
    with pytest.raises(lp.FormulaError, match="baseline='weibull'"):
        histories("interval", baseline="step")


def test_the_conditional_likelihood_refuses_what_leaves_the_chance_of_entry_unknown():
    rows = history_tables("transitions")[1]
    who = rows.query("state == 'ill'")["id"].iloc[0]
    with pytest.raises(lp.DataError, match=f"first state, 'healthy', but ids {who} do not"):
        histories("transitions", subjects=rows.query("id != @who or state == 'ill'"), likelihood="conditional")
    survival = history_recovery.KINDS["transitions"][1] | {"illness": MOVE.replace(") ~", ", clock='reset') ~")}
    with pytest.raises(lp.DataError, match="'illness' before entry"):
        histories("transitions", survival=survival, likelihood="conditional")


@pytest.mark.medium
def test_a_missing_next_state_is_censoring_only_if_no_row_says_so_in_words():
    visits, rows = history_tables("transitions")
    blank, ask = rows.assign(to=rows["to"].where(rows["to"] != "censored")), {"landmark": 4, "times": [5], "draws": 0}
    with pytest.warns(lp.DataWarning, match="taken as censored"):
        fit = histories("transitions", subjects=blank).fit()
    assert_same_fit(fit, history_fit("transitions"))
    pd.testing.assert_frame_equal(fit.predict_states(visits, blank, **ask), fit.predict_states(visits, rows, **ask))
    with pytest.warns(lp.DataWarning, match="Left out: 1 subject"):
        histories("transitions", subjects=changed("transitions", "to == 'dead'", to=None)[0])


def test_a_covariate_that_only_one_state_has_is_asked_for_on_every_row():
    rows = history_tables("transitions")[1]
    rows = rows.assign(onset=rows["start"].mask(rows.index == rows.query("state == 'healthy'").index[0]))
    survival = history_recovery.KINDS["transitions"][1]
    with pytest.raises(lp.DataError, match=r"'onset'.*missing on rows where no hazard that uses it is at risk"):
        histories("transitions", subjects=rows, survival=survival | {"late_death": survival["late_death"] + " + onset"})


def test_a_move_that_has_no_formula_is_reported():
    survival = {name: own for name, own in history_recovery.KINDS["transitions"][1].items() if name != "death"}
    with pytest.warns(lp.DataWarning, match=r"no Transition\(\) describes"):
        histories("transitions", survival=survival)


@pytest.mark.parametrize("kind", history_recovery.KINDS)
@pytest.mark.medium
def test_shuffled_split_and_retyped_rows_and_one_long_table_give_the_same_fit(kind):
    (visits, rows), survival = history_tables(kind), history_recovery.KINDS[kind][1]
    if kind == "interval":
        long = visits.merge(rows, on="id")
        rows = rows.assign(start=rows["entry"], stop=rows["exit"]).fillna({"illness_first_seen": np.inf})
        survival = survival | {"death": survival["death"].replace("entry, exit", "start, stop")}
    else:
        long = pd.concat(
            [
                rows,
                pd.merge_asof(
                    visits.sort_values("time"), rows.sort_values("start"), left_on="time", right_on="start", by="id"
                ),
            ]
        )
    assert_same_fit(histories(kind, visits=long, subjects=None).fit(), history_fit(kind))
    middle = (rows["start"] + rows["stop"]) / 2
    quiet = {
        name: value for name, value in {"admission": 0, "death": 0, "event": 0, "to": "none"}.items() if name in rows
    }
    rows = pd.concat([rows.assign(stop=middle, **quiet), rows.assign(start=middle * (1 + 1e-15))]).sample(
        frac=1, random_state=0
    )
    if kind == "transitions":
        codes = {"healthy": 1, "ill": 2, "dead": 3, "censored": 0, "none": 0}
        rows = rows.assign(state=rows["state"].map(codes).astype(float), to=rows["to"].map(codes).astype(str))
        for name, code in codes.items():
            survival = {cause: text.replace(f"'{name}'", str(code)) for cause, text in survival.items()}
    assert_same_fit(histories(kind, subjects=rows, survival=survival).fit(), history_fit(kind))


def test_rows_made_from_a_list_of_events_are_those_of_the_simulator():
    rows = history_tables("recurrent")[1]
    back = rows["stop"].groupby(rows["id"]).shift(-1)
    events = rows.assign(time=rows["stop"], event="admission", back=back).query("admission == 1")
    people = rows.groupby("id", as_index=False)[["entry", "exit", "death"]].last()
    made = lp.start_stop(people, events[["id", "time", "event", "back"]][::-1], until="back", at_exit="death")
    names = ["id", "start", "stop", "admission", "death"]
    np.testing.assert_allclose(made[[*names, "at_risk"]], rows[[*names, "admission_at_risk"]])


def test_rows_made_from_one_row_per_subject_are_those_of_the_simulator():
    rows = history_tables("transitions")[1]
    times = rows.pivot(index="id", columns="to", values="stop")[["ill", "dead"]].add_prefix("age_")
    people = rows.groupby("id")[["entry", "exit"]].last().join(times).reset_index()
    made = lp.start_stop(people, {"ill": "age_ill", "dead": "age_dead"}, first_state="healthy")
    names = ["id", "start", "stop", "state", "to"]
    assert made[names].to_numpy().tolist() == rows[names].to_numpy().tolist()
    result = doctest.testmod(start_stop)
    assert result.attempted and not result.failed


PEOPLE = pd.DataFrame({"id": ["a", "b"], "entry": [1.0, 2.0], "exit": [5.0, 6.0]})


def test_an_event_before_entry_sets_the_state_and_is_reported():
    with pytest.warns(lp.DataWarning, match=r"1 event at or before 'entry' \(ids b\)"):
        made = lp.start_stop(PEOPLE.assign(age=[np.inf, 1.5]), {"ill": "age"}, first_state="well")
    assert made[["state", "to", "ill"]].to_numpy().tolist() == [["well", "censored", 0], ["ill", "censored", 0]]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"id": ["a"], "time": [7], "back": [7]}, r"after 'exit' \(ids a\)"),
        ({"id": ["c"], "time": [3], "back": [3]}, r"`subjects` lacks \(ids c\)"),
        ({"id": ["b", "b"], "time": [3, 3], "back": [3, 3]}, r"same time.*\(ids b\)"),
        ({"id": ["b"], "time": [3], "back": [2.5]}, r"'back' is before 'time' \(ids b\)"),
        ({"id": ["b"], "time": [None], "back": [3]}, r"needs a 'time'.*\(ids b\)"),
        ({"id": ["b"], "time": pd.to_datetime(["2020-01-01"]), "back": [3]}, "holds dates"),
        ({"id": ["b"], "time": [3], "back": [3], "event": ["stop"]}, "name is taken"),
    ],
)
def test_events_that_do_not_fit_the_follow_up_are_refused(events, message):
    with pytest.raises(lp.DataError, match=message):
        lp.start_stop(PEOPLE, events, until="back")


def test_no_argument_of_start_stop_is_dropped_in_silence():
    people = PEOPLE.assign(age=[2.0, 3.0], dead=[0, 1], state=["well", "ill"])
    with pytest.raises(lp.DataError, match="'dead', and that name is taken"):
        lp.start_stop(people, {"dead": "age"}, at_exit="dead")
    with pytest.raises(lp.DataError, match="`until` is a column of a table"):
        lp.start_stop(people, {"fall": "age"}, until="exit")
    made = lp.start_stop(people, {"worse": "age"}, first_state="state")
    assert made["state"].tolist() == ["well", "worse", "ill", "worse"]


REGISTRY = {"id": [1, 2, 3], "entry": [0, 0, 0], "exit": [8, 6, 9], "t": [3, 6, 9], "ill": [1, 0, 0], "dead": [1, 1, 0]}


@pytest.mark.parametrize("status", [[1, 0, 0], [True, False, False], ["yes", "no", "no"]])
def test_an_event_may_be_a_time_and_a_status(status):
    settings = {"at_exit": "dead", "first_state": "well"}
    rows = lp.start_stop(REGISTRY | {"ill": status}, {"sick": ("t", "ill")}, **settings)
    assert rows[["id", "stop", "to"]].to_numpy().tolist() == [
        [1, 3, "sick"],
        [1, 8, "dead"],
        [2, 6, "dead"],
        [3, 9, "censored"],
    ]


def test_censoring_times_that_are_read_as_events_and_unclear_statuses_are_not_passed_over():
    with pytest.raises(lp.DataError, match=r"for 2 it is their exit.*give a pair"):
        lp.start_stop(REGISTRY, {"sick": "t"})
    for status, message in (([1, None, 0], "without the other"), ([2, 1, 1], "ambiguous")):
        with pytest.raises(lp.DataError, match=message):
            lp.start_stop(REGISTRY | {"ill": status}, {"sick": ("t", "ill")})
    assert (
        lp.start_stop(REGISTRY | {"t": [3, 4, None], "ill": [5, None, None]}, {"fall": ("t", "ill")})["fall"].sum() == 3
    )


def test_an_illness_before_entry_is_said_to_set_the_state():
    with pytest.warns(lp.DataWarning, match="will only set the state at entry"):
        rows = lp.start_stop(REGISTRY | {"t": [-1, None, None]}, {"sick": "t"}, first_state="well")
    assert rows["state"].tolist() == ["sick", "well", "well"]
