"""A value comes from the row and the table that the user meant."""

import numpy as np
import pandas as pd
import pytest
from support import HAZARD, LINE, SUBJECTS, VISITS, assert_same_fit, trial

import ltrc_pp as lp


def dosed(time):
    rng, n = np.random.default_rng(0), 200
    table = pd.DataFrame({"id": np.repeat(range(n), 4), "start": np.tile([0.0, 1, 2, 3], n)})
    last, table["dose"] = table["start"] == 3, rng.normal(size=4 * n)
    table["stop"] = table["start"] + np.where(last, rng.uniform(0.1, 1, len(table)), 1)
    table["event"], table["arm"] = last & (rng.random(len(table)) < 0.5), rng.choice(["a", "b"], len(table))
    table["y"] = 2 * table["dose"] + (table["arm"] == "b") + rng.normal(size=n)[table["id"]] + rng.normal(0, 0.3, 4 * n)
    return table.assign(time=table[time])


@pytest.mark.parametrize("time", ["start", "stop"])
@pytest.mark.parametrize("tables", [1, 2])
def test_a_measurement_takes_the_covariates_on_its_own_row(time, tables, tmp_path):
    table = dosed(time)
    both = table, table.drop(columns="y") if tables == 2 else None
    fit = trial("y ~ dose + arm + (1 | id)", "Surv(start, stop, event) ~ value(y)", *both, "time").fit()
    np.testing.assert_allclose(fit.params[["y_coef[dose]", "y_coef[arm[T.b]]"]], [2, 1], atol=0.06)
    fit.save(tmp_path / "fit.nc")
    ask = {"landmark": 2, "times": [3.5], "draws": 0}
    pd.testing.assert_frame_equal(
        lp.load(tmp_path / "fit.nc").predict_survival(**ask), fit.predict_survival(*both, **ask)
    )


@pytest.mark.parametrize("theirs", [SUBJECTS["age_at_entry"], np.where(SUBJECTS["id"] % 2, "a", "b")])
def test_one_name_with_two_values_is_refused(theirs):
    with pytest.raises(lp.DataError, match="Both tables have a column 'score'"):
        trial(LINE + " + score", HAZARD, VISITS.assign(score=VISITS["id"] % 2), SUBJECTS.assign(score=theirs))


def test_one_name_with_one_value_may_have_two_types_and_gaps():
    score, survival = SUBJECTS.set_index("id")["age_at_entry"], HAZARD + " + age_at_entry"
    visits = VISITS.assign(age_at_entry=VISITS["id"].map(score).astype(str).where(VISITS["years"] > 0))
    assert_same_fit(trial(survival=survival, visits=visits).fit(), trial(survival=survival).fit())


@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_marker_with_no_error_about_its_own_terms_is_refused(slope):
    first = VISITS.groupby("id")["bili"].transform("first")
    with pytest.raises(lp.DataError, match=r"'log\(bili\)' has no error about its own terms"):
        trial(visits=VISITS.assign(bili=first * np.exp(slope * VISITS["years"])))


@pytest.mark.parametrize("markers", [[LINE], [LINE, "albumin ~ years + (1 | id)"]])
def test_the_empty_cells_of_stacked_tables_are_no_loss(markers):
    parts = VISITS[["id", "years", "bili"]], VISITS[["id", "years", "albumin"]]
    stacked = pd.concat([*parts, SUBJECTS[["id"]].assign(years=SUBJECTS["exit"] + 1), SUBJECTS[["id"]]])
    assert_same_fit(trial(markers, visits=stacked).fit(), trial(markers).fit())


def test_the_empty_cells_of_a_melted_table_are_no_loss():
    yearly = VISITS.assign(years=np.floor(VISITS["years"])).drop_duplicates(["id", "years"])
    melted = yearly.pivot(index="id", columns="years", values="bili").melt(value_name="bili", ignore_index=False)
    assert melted["bili"].isna().mean() > 0.5
    assert_same_fit(trial(visits=melted).fit(), trial(visits=yearly).fit())


@pytest.mark.parametrize("share_with_bili", [0.4, 0.95])
def test_the_rows_of_other_tests_in_a_pivoted_table_are_no_loss(share_with_bili):
    results = VISITS.melt(["id", "years"], ["bili", "albumin", "protime"])
    chance = np.where(results["variable"] == "bili", share_with_bili, 0.5)
    results = results[np.random.default_rng(0).random(len(results)) < chance]
    pivoted = results.pivot(index=["id", "years"], columns="variable", values="value").reset_index()
    assert "Left out" not in repr(trial(visits=pivoted.merge(SUBJECTS[["id", "male"]])))


def test_a_marker_that_is_often_missing_at_full_visits_is_still_reported():
    with pytest.warns(lp.DataWarning, match="389 visits for marker 'bili'"):
        trial(visits=VISITS.assign(bili=VISITS["bili"].mask(VISITS.index % 5 == 0)))


def test_a_marker_that_is_missing_at_a_visit_is_still_reported():
    visits = VISITS.assign(albumin=VISITS["albumin"].mask(VISITS.index < 4))
    with pytest.warns(lp.DataWarning, match="4 visits for marker 'albumin'"):
        trial([LINE, "albumin ~ years + (1 | id)"], visits=visits)


def test_a_constant_that_hides_a_column_is_refused():
    with pytest.raises(lp.FormulaError, match="'male' is both a column and a name in `context`"):
        trial(survival=HAZARD + " + I(trt * male)", context={"male": 2})


def test_markers_that_are_seldom_measured_together_are_no_loss():
    turn = VISITS.index % 10
    visits = VISITS[["id", "years"]].assign(
        bili=VISITS["bili"].where(turn < 7), albumin=VISITS["albumin"].where(turn > 5)
    )
    assert "Left out" not in repr(trial([LINE, "albumin ~ years + (1 | id)"], visits=visits))


REPEATS = {
    "a copy": VISITS["bili"],
    "other units, rounded": (17.1 * VISITS["bili"]).round(),
    "some visits only": VISITS["bili"].where(VISITS["years"] < 2),
    "a ratio of two": VISITS["bili"] / VISITS["albumin"],
}


@pytest.mark.parametrize("again", REPEATS.values(), ids=REPEATS)
def test_a_marker_that_repeats_others_is_refused(again):
    markers = [f"log({name}) ~ years + (1 | id)" for name in ("albumin", "bili", "again")]
    with pytest.raises(lp.DataError, match=r"'again' is a linear function of .*'bili'"):
        trial(markers, visits=VISITS.assign(again=again))


def test_a_repeat_is_found_in_stacked_tables():
    first = VISITS[["id", "years", "bili"]]
    stacked = pd.concat([first, first.rename(columns={"bili": "again"})])
    with pytest.raises(lp.DataError, match="'again' is a linear function of 'bili'"):
        trial([LINE, "log(again) ~ years + (1 | id)"], visits=stacked)


def test_two_precise_assays_of_one_quantity_are_two_markers():
    rng = np.random.default_rng(0)
    truth = VISITS["id"] / 10 + VISITS["years"]
    visits = VISITS.assign(a=rng.normal(truth, 0.01), b=rng.normal(truth, 0.01))
    markers = [f"{name} ~ years + (1 | id)" for name in "ab"]
    assert "b" in repr(trial(markers, "Surv(exit, event) ~ trt", visits))


def test_parts_of_a_person_are_not_taken_for_subjects_unless_the_user_says_so():
    long = VISITS[["id", "years", "bili"]].merge(SUBJECTS[["id", "exit", "event"]]).rename(columns={"id": "person"})
    lobes = pd.concat(long.assign(lobe=3 * long["person"] + lobe, bili=long["bili"] + lobe) for lobe in range(3))
    marker = "log(bili) ~ years + (1 | lobe) + (1 | person)"
    with pytest.raises(lp.DataError, match=r"id='person'.*id='lobe'"):
        trial(marker, visits=lobes, subjects=None)
    assert "936" in repr(trial(marker, visits=lobes, subjects=None, id="lobe"))
    own_events = lobes.assign(exit=lobes["exit"] + lobes["lobe"] % 3 / 10)
    assert "936" in repr(trial(marker, visits=own_events, subjects=None))


@pytest.mark.parametrize("grouping", ["id:side", "id/side"])
def test_a_bracket_that_splits_a_subject_is_not_read_as_the_whole_subject(grouping):
    with pytest.raises(lp.FormulaError, match=r"value for each 'side'.*across="):
        trial(f"log(bili) ~ years + (1 | {grouping})", visits=VISITS.assign(side=VISITS.index % 2))
