"""Input that is left out, refused or warned about, and what the message says."""

import re

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp


def put(table, column, value, rows=(3,)):
    table = table.astype({column: object})
    table.loc[list(rows), column] = value
    return table


@pytest.mark.parametrize("column", ["y", "time", "id"])
@pytest.mark.parametrize("gap", [np.nan, None, " "])
def test_a_visit_with_a_gap_is_left_out_and_reported(column, gap):
    visits, subjects = small_tables()
    with pytest.warns(lp.DataWarning, match=rf"2 (visits|rows).*`visits`.*'{column}'") as caught:
        fit = small(put(visits, column, gap, [3, 9]), subjects).fit()
    assert len(caught) == 1 and caught[0].filename.endswith("support.py")
    assert re.search(r"Left out +2 ", repr(fit))
    assert_same_fit(fit, small(visits.drop([3, 9]), subjects).fit())


@pytest.mark.parametrize("column", ["entry", "exit", "event", "x", "arm"])
def test_a_subject_with_a_gap_is_left_out_with_their_visits(column):
    visits, subjects = small_tables()
    with pytest.warns(
        lp.DataWarning, match=rf"1 subject \(with \d+ visits?\).*`subjects`, column '{column}' \(ids 3\)"
    ):
        fit = small(visits, put(subjects, column, np.nan)).fit()
    assert_same_fit(fit, small(visits[visits["id"] != 3], subjects.drop(3)).fit())


def test_a_missing_outcome_is_not_taken_for_censoring():
    visits, subjects = small_tables()
    with pytest.warns(lp.DataWarning, match="1 subject"):
        small(visits, put(subjects, "outcome", None), survival="Surv(entry, exit, outcome == 'hazard') ~ x")


def test_a_gap_costs_only_the_marker_that_needs_the_value():
    visits, subjects = small_tables()
    visits = put(visits.assign(z=visits["y"].values[::-1], dose=np.arange(len(visits)) % 3), "dose", np.nan)
    with pytest.warns(lp.DataWarning, match="1 visit for marker 'z'"):
        fit = small(visits, subjects, longitudinal=["y ~ time + (1 | id)", "z ~ dose + (1 | id)"]).fit()
    assert (len(fit.marker_residuals("y")), len(fit.marker_residuals("z"))) == (len(visits), len(visits) - 1)


def test_visits_after_exit_are_left_out_in_the_same_warning_as_the_rest():
    visits, subjects = small_tables()
    more = pd.concat([visits, visits.iloc[:7].assign(time=99.0), visits.iloc[:1].assign(y=np.nan)])
    with pytest.warns(lp.DataWarning, match="7 visits after exit.*1 visit for marker") as caught:
        assert_same_fit(small(more, subjects).fit(), small_fit())
    assert len(caught) == 1


def first_event(subjects):
    return subjects.index[subjects["event"] == 1][:1]


BAD_SUBJECTS = {
    r"'exit' is before 'entry' \(ids 3\)": lambda s: put(s, "exit", -1),
    "an event comes before entry.*Leave out those": lambda s: put(s, "exit", -1, first_event(s)),
    "'exit' is before 'entry'.*one clock": lambda s: s.assign(entry=s["entry"] + 3),
    "no time at risk": lambda s: s.assign(exit=s["exit"].where(s["event"] == 0, s["entry"])),
    r"overlap.*\(ids 0, 1, 2, 3, 4, …\)": lambda s: pd.concat([s, s]),
    "not the id's last": lambda s: pd.concat([s, s.loc[first_event(s)].assign(entry=50, exit=51, event=0)]),
    "ids that `subjects` lacks: 3": lambda s: s.drop(3),
    "no events": lambda s: s.assign(event=0),
    "of visits fall after exit": lambda s: s.assign(entry=s["entry"] / 12, exit=s["exit"] / 12),
    "long before entry": lambda s: s.assign(entry=s["entry"] + 50, exit=s["exit"] + 50),
    "`event == 2`": lambda s: s.assign(event=s["event"] + 1),
    "event == 'alive'": lambda s: s.assign(event=s["event"].map({0: "alive", 1: "dead"})),
    "'exit'.* holds dates.*pd.Timedelta": lambda s: s.assign(exit=pd.Timestamp("2020-01-01")),
    "'entry'.* holds dates": lambda s: s.assign(entry="2020-01-31"),
    "'x'.* holds durations.*pd.Timedelta": lambda s: s.assign(x=pd.to_timedelta(s["exit"], unit="D")),
    r"'x' \(ids 3\).*'<5'": lambda s: put(s, "x", "<5"),
    r"'x' \(ids 3\).*'\.'": lambda s: put(s, "x", ".").astype({"x": str}).astype({"x": "category"}),
    "decimal=','": lambda s: s.assign(x=s["x"].map("{:.2f}".format).str.replace(".", ",")),
    r"'x' is not finite.*\(ids 3\)": lambda s: put(s, "x", np.inf),
    r"'exit' \(ids 3\) is not finite": lambda s: put(s, "exit", np.inf),
    "'x' of 'hazard' is constant": lambda s: s.assign(x=2.0),
    "'arm' is constant": lambda s: s.assign(arm="drug"),
    r"'arm\[T.drug\]' of 'hazard' is collinear with 'x'": lambda s: s.assign(x=3.0 * (s["arm"] == "drug") + 1),
    "no column 'exit'. Did you mean 'Exit'": lambda s: s.rename(columns={"exit": "Exit"}),
    "one column wide.*sep=';'": lambda s: pd.DataFrame({"id;entry;exit": ["1;0;2"]}),
    "several columns named 'x'": lambda s: pd.concat([s, s["x"]], axis=1),
    "must be a data frame": lambda s: "subjects.csv",
    "No subject in `subjects` can be used": lambda s: s.assign(x=np.nan),
}


@pytest.mark.parametrize(("message", "change"), BAD_SUBJECTS.items(), ids=range(len(BAD_SUBJECTS)))
def test_bad_subjects_are_refused_by_name(message, change):
    visits, subjects = small_tables()
    with pytest.raises(lp.DataError, match=message):
        small(visits, change(subjects))


BAD_VISITS = {
    "`visits`, column 'y'.*'<5'": lambda v: put(v, "y", "<5"),
    "'time'.*'1,5'": lambda v: put(v, "time", "1,5"),
    "'y'.* is not finite": lambda v: put(v, "y", np.inf),
    "no usable measurement": lambda v: v.iloc[:0],
    "does not vary": lambda v: v.assign(y=1.0),
    "Both tables have a column 'x'": lambda v: v.assign(x=np.arange(len(v))),
}


@pytest.mark.parametrize(("message", "change"), BAD_VISITS.items(), ids=range(len(BAD_VISITS)))
def test_bad_visits_are_refused_by_name(message, change):
    visits, subjects = small_tables()
    with pytest.raises(lp.DataError, match=message):
        small(change(visits), subjects)


SURV = "Surv(entry, exit, event) ~ "
BAD_MODELS = {
    "column 'arms'. Did you mean 'arm'": {"survival": SURV + "arms"},
    "unknown marker 'yy'. Did you mean 'y'": {"survival": SURV + "value(yy)"},
    "unknown function 'valeu'. Did you mean 'value'": {"survival": SURV + "valeu(y)"},
    "unknown function 'lgo'. Did you mean 'log'": {"longitudinal": "lgo(y) ~ time + (1 | id)"},
    "no column 'times'. Did you mean 'time'": {"time": "times"},
    "no column 'ID'. Did you mean 'id'": {"longitudinal": "y ~ time + (1 | ID)"},
    r"'log\(y - y\)'.* is not finite": {"longitudinal": "log(y - y) ~ time + (1 | id)"},
    r"'log\(time - entry\)' is not finite at a visit": {"longitudinal": "y ~ log(time - entry) + (1 | id)"},
    r"fixed term 'I\(2 \* time\)' of 'y' is collinear with 'time'": {
        "longitudinal": "y ~ time + I(2 * time) + (1 | id)"
    },
    "random term 'Intercept'": {"longitudinal": "y ~ time + (1 | id) + (1 + time | id)"},
    "'time' of 'hazard' is constant among": {"survival": SURV + "value(y) + time"},
    r"'slope\(y\)' of 'hazard' is constant among": {"survival": SURV + "slope(y)"},
    r"'area\(y\)' of 'hazard' is collinear with 'value\(y\)'": {"survival": SURV + "value(y) + area(y)"},
    r"'arm\[T.drug\]' of 'hazard' is constant among": {"survival": SURV + "arm + strata(arm)"},
    "collinear with 'the baseline'": {"survival": SURV + "log(time)", "baseline": "weibull"},
    "depends on which other rows": {"longitudinal": "y ~ I(time - time.mean()) + (1 | id)"},
    r"Write '\*\*'": {"longitudinal": "y ~ I(time^2) + (1 | id)"},
    "Name the terms instead": {"survival": SURV + "."},
    "needs random effects": {"longitudinal": "y ~ time"},
    "must start with Surv": {"survival": "exit ~ x"},
    "one '~'": {"survival": "Surv(exit, event ~ x"},
    "no derivative to follow": {"survival": SURV + "I(value(y) > 2)"},
    "Two parts of the model are named 'y'": {"longitudinal": ["y ~ (1 | id)", "exp(y) ~ (1 | id)"]},
    "same entry and exit": {"survival": {"a": SURV + "x", "b": "Surv(exit, event) ~ x"}},
    "two causes' events are on one row": {"survival": {"a": SURV + "x", "b": SURV + "arm"}},
    "no family 'poison'. Did you mean 'poisson'": {"family": "poison"},
    "`family` names the unknown marker 'z'": {"family": {"z": "poisson"}},
    "'y'.*a bernoulli response must be 0 or 1": {"family": "bernoulli"},
    "a poisson response must be a count": {"family": "poisson"},
    "a negative_binomial response must be a count": {"family": "negative_binomial"},
    "'x'.*not negative": {"weights": "x"},
    "must name its arguments": {"associations": {"bent": lambda m: m**2}},
}


@pytest.mark.parametrize(("message", "changes"), BAD_MODELS.items(), ids=range(len(BAD_MODELS)))
def test_bad_models_are_refused_by_name(message, changes):
    with pytest.raises((lp.DataError, lp.FormulaError), match=message):
        small(**changes)


def test_a_long_table_must_agree_with_itself():
    long = pd.merge(*small_tables())
    with pytest.raises(lp.DataError, match=r"'event'.*differs between a subject's rows"):
        small(long.assign(event=long["event"] * ~long.duplicated("id", keep="last")))
    with pytest.raises(lp.DataError, match=r"no column 'event'\. Did you mean 'events'"):
        small(long.rename(columns={"event": "events"}))


def test_the_conditional_likelihood_refuses_covariates_that_are_unknown_before_entry():
    visits, subjects = small_tables()
    middle = (subjects["entry"] + subjects["exit"]) / 2
    rows = pd.concat([subjects.assign(exit=middle, event=0), subjects.assign(entry=middle, x=subjects["x"] ** 2)])
    with pytest.raises(lp.DataError, match=r"before entry.*'x' changes"):
        small(visits, rows, likelihood="conditional")
    with pytest.warns(lp.DataWarning, match="before entry"):
        table = small(visits, rows).fit().compare_likelihoods()
    assert table["conditional"].isna().all() and table["adjusted"].notna().all()


def test_levels_that_differ_in_case_or_spaces_are_warned_of():
    visits, subjects = small_tables()
    with pytest.warns(lp.DataWarning, match=r"'arm' \(ids 3\).*'Drug', 'drug'"):
        small(visits, put(subjects, "arm", "Drug "))


def test_levels_that_differ_in_their_encoding_are_warned_of():
    visits, subjects = small_tables()
    subjects["arm"] = subjects["arm"].replace("drug", "caf\u00e9")
    with pytest.warns(lp.DataWarning, match=r"'arm' \(ids 3\).*encoded"):
        small(visits, put(subjects, "arm", "cafe\u0301"))


@pytest.mark.parametrize("units_per_year", [12, 365])
def test_visits_in_a_larger_unit_are_refused(units_per_year):
    visits, subjects = small_tables()
    with pytest.raises(lp.DataError, match=r"larger unit.*same clock"):
        small(visits, subjects.assign(entry=0.0, exit=subjects["exit"] * units_per_year))


def test_visits_in_a_short_run_in_are_only_warned_of():
    visits, subjects = small_tables()
    run_in = visits.assign(time=np.random.default_rng(0).uniform(0, 0.1, len(visits)))
    with pytest.warns(lp.DataWarning, match="first twentieth"):
        small(run_in, subjects.assign(entry=0.0, exit=subjects["exit"] + 1))


def health_records(units_per_year):
    """Tests from twelve years before entry to six after, with one on the day of entry."""
    visits, subjects = small_tables()
    years = np.random.default_rng(0).uniform(-12, 6, len(visits)) * visits.duplicated("id")
    return visits.assign(time=years * units_per_year), subjects.assign(entry=0.0)


@pytest.mark.parametrize(("units_per_year", "after_exit"), [(12, "drop"), (365, "drop"), (365, "keep")])
@pytest.mark.parametrize("age_at_entry", [0, 20])
def test_visits_in_a_smaller_unit_from_an_index_date_are_refused(units_per_year, after_exit, age_at_entry):
    visits, subjects = health_records(units_per_year)
    subjects[["entry", "exit"]] += age_at_entry
    with pytest.raises(lp.DataError, match="same clock"):
        small(visits, subjects, after_exit=after_exit)


def test_health_records_on_the_right_clock_are_used_and_checked_again_for_a_prediction():
    with pytest.warns(lp.DataWarning, match=r"Left out: \d+ visits after exit"):
        fit = small(*health_records(1)).fit()
    visits, subjects = health_records(365)
    next_day = visits.drop_duplicates("id").assign(time=1.0).iloc[::2]
    with pytest.raises(lp.DataError, match="same clock"):
        fit.predict_survival(pd.concat([visits, next_day]), subjects, landmark=1, times=[3])


def test_a_covariate_that_only_visits_have_is_reported_as_missing_there():
    visits, subjects = small_tables()
    visits["dose"] = np.where(visits["id"] == 3, np.nan, visits.index % 3)
    with pytest.warns(lp.DataWarning, match=r"missing on every row of `visits`, column 'dose' \(ids 3\)"):
        small(visits, subjects, survival=SURV + "value(y) + dose")
    with pytest.raises(lp.DataError, match="Only `visits` has the column 'dose'"):
        small(visits, subjects, weights="dose")


@pytest.mark.parametrize("term", ["arm", "C(site)", "strata(site)"])
def test_an_unseen_level_is_refused_at_prediction(term):
    visits, subjects = small_tables()
    fit = small(visits, subjects.assign(site=subjects["id"] % 2), survival=SURV + f"value(y) + {term}").fit()
    with pytest.raises(lp.DataError, match="not seen"):
        fit.predict_survival(subjects=subjects.assign(arm="other", site=7), landmark=2, times=[3])


def test_separation_is_warned_of_by_name():
    visits, subjects = small_tables()
    subjects["spared"] = (subjects["event"] == 0) & (subjects["id"] % 2 == 0)
    with pytest.warns(lp.ConvergenceWarning, match=r"hazard_coef\[spared\] ran off to infinity.*no events"):
        fit = small(visits, subjects, survival=SURV + "value(y) + spared").fit()
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


def test_a_reference_level_that_nobody_has_at_exit_is_separation():
    visits, subjects = small_tables()
    early = subjects.iloc[:1].assign(exit=lambda row: (row["entry"] + 3 * row["exit"]) / 4, event=0, arm="a wash-out")
    subjects.loc[subjects.index[0], "entry"] = early["exit"].iloc[0]
    with pytest.warns(lp.ConvergenceWarning, match=r"hazard_coef\[arm.*ran off to infinity"):
        assert not small(visits, pd.concat([early, subjects]), survival=SURV + "value(y) + arm").fit().converged


def test_a_marker_that_does_not_differ_between_subjects_has_no_association_to_estimate():
    visits, subjects = small_tables()
    visits["y"] = np.random.default_rng(1).normal(size=len(visits))
    visits["y"] -= visits.groupby("id")["y"].transform("mean")
    with pytest.warns(lp.ConvergenceWarning, match=r"hazard_coef\[value\(y\)\].*not determined"):
        assert not small(visits, subjects).fit().converged


def test_a_missing_start_of_therapy_is_pointed_to_infinity():
    visits, subjects = small_tables()
    with pytest.warns(lp.DataWarning, match="never comes should be np.inf"):
        small(visits, put(subjects.assign(start=subjects["x"] + 3), "start", None), survival=SURV + "I(time > start)")


@pytest.mark.parametrize("method", ["em", "mcem"])
def test_running_out_of_iterations_is_warned_of(method):
    with pytest.warns(lp.ConvergenceWarning, match="max_iterations=2"):
        assert not small().fit(method, max_iterations=2, random_seed=0).converged


@pytest.mark.parametrize(
    "options",
    [
        {"method": "EM"},
        {"nodes": 1},
        {"sums": "fast"},
        {"start": {"alpha": 1}},
        {"start": {"y_sigma": -1}},
        {"threads": 0},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        small().fit(**options)
