"""Untidy input that must give the fit of tidy input, and unusual input that is valid."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import ALPHA, assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp


def shuffled(table):
    return table.sample(frac=1, random_state=1).iloc[:, ::-1]


def with_empty_rows(table):
    return table.reindex([-1, *table.index, -2])


def as_text(table):
    return table.map(lambda value: f" {value!r} " if isinstance(value, float) else str(value))


BOTH_TABLES = {
    "any order": shuffled,
    "duplicate index labels": lambda table: table.set_axis(np.zeros(len(table), int)),
    "the id as the index": lambda table: table.set_index("id"),
    "unused gaps": lambda table: table.assign(note=None, seen=pd.NaT, dose=np.nan),
    "nullable dtypes": lambda table: table.convert_dtypes(),
    "arrow dtypes": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "object dtypes": lambda table: table.astype(object),
    "polars": pl.from_pandas,
    "numbers as text": as_text,
    "empty rows": with_empty_rows,
    "empty rows of arrow dtypes": lambda table: with_empty_rows(table).convert_dtypes(dtype_backend="pyarrow"),
    "blank rows": lambda table: with_empty_rows(as_text(table)).fillna(""),
    "text ids": lambda table: table.assign(id="patient " + table["id"].astype(str)),
    "huge ids": lambda table: table.assign(id=table["id"] + 2**60),
}


@pytest.mark.parametrize("change", BOTH_TABLES.values(), ids=BOTH_TABLES)
def test_the_form_of_the_tables_does_not_matter(change):
    assert_same_fit(small(*map(change, small_tables())).fit(), small_fit())


ID_TYPES = [int, float, str, "category", "Int64"]


@pytest.mark.parametrize(("first", "second"), [*zip(ID_TYPES, ID_TYPES[1:] + ID_TYPES[:1]), (int, str)])
def test_ids_match_across_types(first, second):
    visits, subjects = small_tables()
    assert_same_fit(small(visits.astype({"id": first}), subjects.astype({"id": second})).fit(), small_fit())


def test_zero_padded_ids_match_numbers():
    visits, subjects = small_tables()
    fit = small(visits, subjects.assign(id=subjects["id"].map("{:03d}".format))).fit()
    assert_same_fit(fit, small_fit())
    assert fit.random_effects.index[7] == "007"


@pytest.mark.parametrize("codes", [(False, True), ("No", "YES"), ("false", "True "), (0.0, 1.0), ("0", "1")])
def test_events_may_be_words_or_booleans(codes):
    visits, subjects = small_tables()
    subjects["event"] = subjects["event"].map(dict(enumerate(codes)))
    assert_same_fit(small(visits, subjects).fit(), small_fit())


def test_backticks_allow_any_column_name():
    names = {"y": "sérum level", "time": "âge (y)", "id": "patient no.", "x": "x + 1", "exit": "last seen"}
    fit = small(
        *(table.rename(columns=names) for table in small_tables()),
        longitudinal="`sérum level` ~ I(`âge (y)` * 1) + (1 | `patient no.`)",
        survival="Surv(entry, `last seen`, event) ~ value(`sérum level`) + `x + 1` + arm",
        time="âge (y)",
    ).fit()
    assert_same_fit(fit, small_fit())
    assert "sérum level_sigma" in fit.params


def test_columns_may_share_a_name_with_a_function():
    names = {"y": "value", "x": "scale", "arm": "center"}
    tables = (table.rename(columns=names) for table in small_tables())
    survival = "Surv(entry, exit, event) ~ value(value) + scale + center"
    assert_same_fit(small(*tables, longitudinal="value ~ time + (1 | id)", survival=survival).fit(), small_fit())


def test_one_long_table_serves_for_both():
    visits, subjects = small_tables()
    assert_same_fit(small(shuffled(visits.merge(subjects))).fit(), small_fit())


def split_in_two(subjects):
    middle = (subjects["entry"] + subjects["exit"]) / 2
    return subjects.assign(exit=middle, event=0), subjects.assign(entry=middle)


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_splitting_follow_up_changes_nothing(likelihood):
    visits, subjects = small_tables()
    split = small(visits, shuffled(pd.concat(split_in_two(subjects))), likelihood=likelihood)
    assert_same_fit(split.fit(), small(likelihood=likelihood).fit())


def test_other_units_rescale_the_estimates():
    visits, subjects = small_tables()
    visits = visits.assign(time=visits["time"] * 365.25, y=visits["y"] * 1e-4 + 3)
    subjects = subjects.assign(
        entry=subjects["entry"] * 365.25, exit=subjects["exit"] * 365.25, x=subjects["x"] * 1e3 + 1e6
    )
    fit, clean = small(visits, subjects).fit(), small_fit()
    factors = pd.Series({ALPHA: 1e4, "hazard_coef[x]": 1e-3, "y_coef[time]": 1e-4 / 365.25, "y_sigma": 1e-4})
    np.testing.assert_allclose(fit.params[factors.index], clean.params[factors.index] * factors, rtol=1e-4)
    np.testing.assert_allclose(
        fit.standard_errors[factors.index], clean.standard_errors[factors.index] * factors, rtol=1e-3
    )
    assert abs(len(fit.history) - len(clean.history)) <= 1


def test_the_callers_frames_are_left_alone():
    tables = [shuffled(as_text(table)) for table in small_tables()]
    copies = [table.copy(deep=True) for table in tables]
    small(*tables).fit().predict_survival(*tables, landmark=2, times=[3], draws=0)
    for table, copy in zip(tables, copies):
        pd.testing.assert_frame_equal(table, copy)


def test_changing_the_frames_afterwards_does_not_change_the_model():
    visits, subjects = small_tables()
    model = small(visits, subjects)
    subjects.loc[:, "x"], visits.loc[:, "y"] = 0.0, 0.0
    assert_same_fit(model.fit(), small_fit())


def test_subjects_with_one_visit_or_none_count_in_the_survival_part():
    visits, subjects = small_tables()
    few = visits[(visits["id"] >= 20) | ((visits["id"] >= 10) & ~visits.duplicated("id"))]
    fit = small(few, subjects).fit()
    assert fit.converged and len(fit.random_effects) == len(subjects)
    # With no measurement, an early event alone marks a subject as high.
    assert fit.random_effects.iloc[:10, 0].corr(fit.hazard_residuals()["martingale"].iloc[:10]) > 0.99


def test_everyone_may_have_the_event_and_nobody_enter_late():
    visits, subjects = small_tables()
    subjects = subjects.assign(event=1, entry=0.0)
    assert_same_fit(
        small(visits, subjects).fit(), small(visits, subjects, survival="Surv(exit, event) ~ value(y) + x + arm").fit()
    )


def rounded_tables():
    visits, subjects = small_tables()
    return visits, subjects.assign(entry=np.floor(subjects["entry"] * 5) / 5, exit=np.ceil(subjects["exit"] * 5) / 5)


def test_times_that_differ_by_rounding_are_tied():
    visits, subjects = rounded_tables()
    noise = 1 + 4e-16 * np.random.default_rng(0).integers(-3, 4, (2, len(subjects)))
    noisy = subjects.assign(entry=subjects["entry"] * noise[0], exit=subjects["exit"] * noise[1])
    assert_same_fit(small(visits, noisy).fit(), small(visits, subjects).fit())


def test_entry_at_an_event_time_is_not_at_risk_for_it():
    visits, subjects = rounded_tables()
    assert subjects["entry"].isin(subjects["exit"][subjects["event"] == 1]).any()
    assert_same_fit(small(visits, subjects).fit(), small(visits, subjects.assign(entry=subjects["entry"] + 0.01)).fit())


def test_a_subject_censored_at_entry_adds_measurements_only():
    visits, subjects = small_tables()
    visit, subject = (
        pd.DataFrame({"id": [99], "time": 1.0, "y": 3.0}),
        subjects.iloc[:1].assign(id=99, entry=1.0, exit=1.0, event=0),
    )
    survival = "Surv(entry, exit, event) ~ x"
    fit = small(pd.concat([visits, visit]), pd.concat([subjects, subject]), survival=survival).fit()
    without = small(survival=survival).fit()
    assert fit.params["hazard_coef[x]"] == pytest.approx(without.params["hazard_coef[x]"], abs=1e-4)
    assert fit.params["y_coef[Intercept]"] > without.params["y_coef[Intercept]"] + 0.005


def test_a_gap_between_rows_is_not_time_at_risk():
    visits, subjects = small_tables()
    first, second = split_in_two(subjects)
    first["exit"] = (first["entry"] + first["exit"]) / 2
    model = {"survival": "Surv(entry, exit, event) ~ x", "likelihood": "modified"}  # the others enter at other times
    gapped = small(visits, pd.concat([first, second]), **model).fit()
    as_other_people = small(visits, pd.concat([first.assign(id=first["id"] + 100), second]), **model).fit()
    assert_same_fit(gapped, as_other_people)


def test_visits_before_entry_and_at_one_time_are_used():
    visits, subjects = small_tables()
    first = visits.drop_duplicates("id")
    more = pd.concat([visits, first, first.assign(time=first["time"] - 0.3)])
    assert len(small(more, subjects).fit().marker_residuals()) == len(more)


def test_infinity_may_stand_in_a_comparison():
    visits, subjects = small_tables()
    survival = "Surv(entry, exit, event) ~ value(y) + I(time > start)"
    fits = [
        small(visits, subjects.assign(start=np.where(subjects["x"] > 0, 2.5, never)), survival=survival).fit()
        for never in (np.inf, 1000)
    ]
    assert_same_fit(*fits)


def test_a_covariate_recorded_at_visits_is_carried_forward():
    visits, subjects = small_tables()
    visits["dose"] = np.random.default_rng(0).normal(size=len(visits))
    rows = visits.merge(subjects).assign(start=lambda rows: rows["time"])
    rows["stop"] = rows.groupby("id")["start"].shift(-1).fillna(rows["exit"])
    rows["event"] *= rows["stop"] == rows["exit"]
    carried = small(visits, subjects, survival="Surv(entry, exit, event) ~ value(y) + dose")
    spelled_out = small(visits[["id", "time", "y"]], rows, survival="Surv(start, stop, event) ~ value(y) + dose")
    assert_same_fit(carried.fit(), spelled_out.fit())


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, dict])
def test_a_visit_without_an_id_does_not_round_the_long_ids_of_the_others(table):
    visits, subjects = (own.assign(id=own["id"] + 10**17).to_dict("list") for own in small_tables())
    visits = {name: [*values, None if name == "id" else 1.0] for name, values in visits.items()}
    with pytest.warns(lp.DataWarning, match="1 row of `visits` with a missing 'id'"):
        fit = small(table(visits), table(subjects)).fit()
    assert_same_fit(fit, small_fit())
    assert fit.random_effects.index.tolist() == subjects["id"]
    with pytest.raises(lp.DataError, match="long ids as floats"):
        small(pd.DataFrame(visits), subjects)


def test_the_levels_of_a_polars_enum_keep_their_order():
    visits, subjects = small_tables()
    subjects = pl.DataFrame(subjects.to_dict("list")).cast({"arm": pl.Enum(["drug", "control"])})
    assert small(visits, subjects).fit().params["hazard_coef[arm[T.control]]"] == pytest.approx(
        -small_fit().params.iloc[2], abs=1e-3
    )


def with_arrow_dtypes(table):
    return pa.table(table).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("convert", [with_arrow_dtypes, pa.table, pl.from_pandas])
def test_an_ordered_column_keeps_its_order_in_any_frame(convert):
    visits, subjects = small_tables()
    levels = ["none", "mild", "bad"]
    visits["y"] = pd.qcut(visits["y"], 3, levels)
    subjects["arm"] = pd.Categorical(subjects["arm"], ["drug", "control"], ordered=True)
    if convert is pl.from_pandas:
        tables = convert(visits).cast({"y": pl.Enum(levels)}).lazy(), subjects
    else:
        tables = convert(visits), convert(subjects)
    design = small(*tables, family="ordinal")._study.design
    assert design.formulas.markers[0].response.memory.levels == levels
    assert design.kinds["arm"] == ["drug", "control"]


def test_a_frame_keeps_its_arrow_dictionaries():
    visits, subjects = small_tables()
    subjects = with_arrow_dtypes(subjects.astype({"arm": "category"}))
    assert_same_fit(small(visits, subjects).fit(), small_fit())
    assert isinstance(subjects["arm"].dtype, pd.ArrowDtype)
