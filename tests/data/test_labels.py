"""Columns of labels: what they may be compared with, their order, their spaces, and text such as "NA"."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.data import columns

GRADES = ["mild", "moderate", "severe", "critical"]  # not in the order of the alphabet
SURV = "Surv(entry, exit, event) ~ "


def people():
    subjects = small_tables()[1]
    code = subjects["id"] % 4
    return subjects.assign(
        code=code,
        grade=pd.Categorical.from_codes(code, GRADES, ordered=True),
        status=np.where(subjects["event"], "dead", "alive"),
        site="site " + (subjects["id"] % 7).astype(str),
    )


def cox(survival, subjects, **more):
    return lp.JointModel(None, survival, subjects=subjects, **more).fit()


def survival_of(fit, subjects):
    return fit.predict_survival(subjects=subjects, landmark=2, times=[4], draws=0)["survival"].to_numpy()


def reloaded(fit, folder):
    fit.save(folder / "fit.nc", data=False)
    return lp.load(folder / "fit.nc")


def padded(values):
    return values.astype(str) + np.where(np.arange(len(values)) % 2, " ", "")


def moves():
    """Rows of an illness-death model."""
    subjects = people().rename(columns={"event": "dead"})
    onset = ((subjects["entry"] + subjects["exit"]) / 2).where(subjects["id"] % 2 == 0)
    return lp.start_stop(subjects.assign(onset=onset), {"ill": "onset"}, at_exit="dead", first_state="well")


DEATH = "Transition(start, stop, state.isin(['well', 'ill']), to == 'dead') ~ x"
ILLNESS = {"onset": "Transition(start, stop, state == 'well', to == 'ill') ~ 1", "death": DEATH}


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("survival", "label"),
    [
        ("Surv(entry, exit, status != 0) ~ x", "alive"),
        ("Surv(entry, exit, status != 'Alive') ~ x", "alive"),
        ("Surv(entry, exit, status.isin(['dead', 'died'])) ~ x", "alive"),
        (SURV + "I(x * (2 != grade))", "mild"),
        (SURV + "isin(grade, worst)", "mild"),
        (SURV + "x + strata(grade == 'Mild')", "mild"),
    ],
)
def test_a_constant_that_is_no_label_is_refused(survival, label, dtype):
    subjects = people().astype({"status": dtype, "grade": dtype})
    with pytest.raises(lp.DataError, match=f"none of its labels.*'{label}'"):
        cox(survival, subjects, context={"worst": {"severe", "fatal"}})


def test_a_constant_is_checked_against_the_labels_of_visits():
    visits, subjects = small_tables()
    visits = visits.assign(lab=np.where(np.arange(len(visits)) % 2, "old", "new"))
    with pytest.raises(lp.DataError, match=r"none of its labels.*'old'"):
        small(visits, subjects, longitudinal="y ~ I(time * (lab != 1)) + (1 | id)")


def test_a_state_that_is_no_label_is_refused():
    with pytest.raises(lp.DataError, match=r"'sick', which is none of its labels.*'ill'"):
        cox(ILLNESS | {"death": DEATH.replace("'ill'", "'sick'")}, moves())


def test_new_rows_with_words_for_the_fits_codes_are_refused():
    rows = moves().assign(kind=lambda table: table["ill"] * 2)
    fit = cox("Recurrent(start, stop, kind != 0) ~ x", rows)
    worded = rows.assign(kind=np.where(rows["ill"], "relapse", "none"))
    with pytest.raises(lp.DataError, match="none of its labels"):
        fit.predict_events(subjects=worded, landmark=3, times=[4], draws=0)


def test_codes_that_a_categorical_holds_as_text_are_matched():
    subjects = people().assign(status=lambda table: pd.Categorical(table["event"].astype(int).astype(str)))
    assert_same_fit(cox("Surv(entry, exit, status != 0) ~ x", subjects), cox(SURV + "x", subjects))


@pytest.mark.parametrize(
    ("by_label", "by_code"),
    [
        ("I(grade >= 'moderate')", "I(code >= 1)"),
        ("I('severe' > grade)", "I(code < 2)"),
        ("I('mild' < grade <= 'severe')", "I(0 < code <= 2)"),
        ("isin(grade, ['moderate', 'critical'])", "I(code % 2)"),
    ],
)
@pytest.mark.parametrize("absent", [None, 1], ids=["all levels", "a level that nobody has"])
def test_labels_are_compared_in_their_order(by_label, by_code, absent, tmp_path):
    subjects = people()
    subjects = subjects[subjects["code"] != absent]
    fit = cox(SURV + by_label, subjects)
    coded = cox(SURV + by_code, subjects)
    assert_same_fit(fit, coded)
    new = subjects[subjects["code"] > 1].head(2).astype({"grade": str})
    np.testing.assert_allclose(survival_of(reloaded(fit, tmp_path), new), survival_of(coded, new), rtol=1e-6)


def test_the_order_holds_on_a_left_side_and_in_strata():
    subjects = people()
    subjects["end"] = pd.Categorical.from_codes(subjects["event"].astype(int), ["well", "dead"], ordered=True)
    fit = cox("Surv(entry, exit, end > 'well') ~ x + strata(grade < 'severe')", subjects)
    assert_same_fit(fit, cox(SURV + "x + strata(code < 2)", subjects))


def test_two_ordered_columns_are_compared():
    subjects = people().assign(
        before=lambda table: pd.Categorical.from_codes(table["id"] % 3, dtype=table["grade"].dtype)
    )
    for sign in (">", "=="):
        fit = cox(SURV + f"I(grade {sign} before)", subjects)
        assert_same_fit(fit, cox(SURV + f"I(code {sign} third)", subjects.assign(third=subjects["id"] % 3)))


def test_a_categorical_of_numbers_is_compared_by_value():
    subjects = people()
    assert_same_fit(
        cox(SURV + "I(code > 1.5)", subjects.astype({"code": "category"})), cox(SURV + "I(code > 1.5)", subjects)
    )


@pytest.mark.parametrize("dtype", [object, pd.CategoricalDtype(GRADES, ordered=False)])
def test_labels_without_an_order_cannot_be_ranked(dtype):
    with pytest.raises(lp.DataError, match="ordered=True"):
        cox(SURV + "I(grade >= 'severe')", people().astype({"grade": dtype}))


@pytest.mark.parametrize("labels", [["<30", "30", "31-40", ">40"], ["0", "1", "2", "3+"], ["5%", "10%", "20%", "50%"]])
def test_a_categorical_is_labels_whatever_they_look_like(labels):
    subjects = people()
    subjects["band"] = pd.Categorical.from_codes(subjects["code"], labels)
    assert_same_fit(cox(SURV + "band", subjects), cox(SURV + "C(code)", subjects))


@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]"])
@pytest.mark.parametrize("is_long", [False, True])
def test_spaces_at_the_ends_of_labels_ids_and_names_make_no_difference(dtype, is_long):
    visits, subjects = small_tables()
    tables = [visits.merge(subjects, on="id")] if is_long else [visits, subjects]
    untidy = [None, None]
    for place, table in enumerate(tables):
        labels = {name: padded(table[name]).astype(dtype) for name in ("id", "arm") if name in table}
        untidy[place] = table.assign(**labels).rename(columns=" {}\u00a0".format)
    fit = small(*untidy).fit()
    assert_same_fit(fit, small_fit())
    assert list(fit.params.index) == list(small_fit().params.index)
    assert untidy[0].columns[0].startswith(" ")


def test_spaces_make_no_difference_to_strata_groups_clusters_and_events():
    subjects = people()
    untidy = subjects.assign(**{name: padded(subjects[name]) for name in ("arm", "site", "status")})
    for terms, more in [("x + strata(arm) + (1 | site)", {}), ("x", {"cluster": "site"})]:
        fit, clean = (
            cox(f"Surv(entry, exit, status != 'alive') ~ {terms}", table, **more) for table in (untidy, subjects)
        )
        np.testing.assert_allclose(fit.standard_errors, clean.standard_errors)
        np.testing.assert_allclose(survival_of(clean, untidy.head(4)), survival_of(clean, subjects.head(4)))


def test_spaces_make_no_difference_to_states():
    rows = moves()
    untidy = rows.assign(state=padded(rows["state"]), to=padded(rows["to"]))
    assert_same_fit(cox(ILLNESS, untidy), cox(ILLNESS, rows))


def test_spaces_make_no_difference_to_profiles():
    subjects = people()
    fit = cox(SURV + "x + arm", subjects)
    untidy = subjects.assign(arm=padded(subjects["arm"])).rename(columns="{} ".format)
    got = fit.standardize(3, {"x ": 1}, over=untidy)
    pd.testing.assert_frame_equal(got, fit.standardize(3, {"x": 1}, over=subjects))


def test_spaces_make_no_difference_to_start_stop():
    subjects = {"id": ["a", "b"], "entry": [0, 0], "exit": [5, 6]}
    events = {"id": ["a", "a", "b"], "time": [1, 2, 3], "event": ["fall", "fall", "stroke"]}
    untidy = {"id ": ["a ", "a", " b"], " time": [1, 2, 3], "event ": ["fall ", "fall", "stroke"]}
    pd.testing.assert_frame_equal(lp.start_stop(subjects, untidy), lp.start_stop(subjects, events))


@pytest.mark.parametrize(
    "term", ["I(arm == 'drug ')", "C(arm, Treatment('control '))", "C(arm, levels=['control ', 'drug '])"]
)
def test_a_formula_may_spell_the_spaces(term, tmp_path):
    subjects = people()
    untidy = subjects.assign(arm=subjects["arm"] + " ").rename(columns={"x": "x "})
    fit = cox(SURV + f"`x ` + {term}", untidy)
    clean = cox(SURV + "x + arm", subjects)
    assert_same_fit(fit, clean)
    for table in (untidy, subjects):
        np.testing.assert_allclose(survival_of(reloaded(fit, tmp_path), table), survival_of(clean, subjects), rtol=1e-6)
    np.testing.assert_allclose(fit.standardize(3, over=untidy)["estimate"], clean.standardize(3)["estimate"], rtol=1e-6)


def test_names_that_differ_only_in_spaces_matter_only_if_they_are_used():
    subjects = people()
    with pytest.raises(lp.DataError, match="'x' and 'x ', whose names differ only in the spaces"):
        cox(SURV + "x", subjects.assign(**{"x ": 1}))
    assert_same_fit(cox(SURV + "x", subjects.assign(**{"arm ": 1})), cox(SURV + "x", subjects))


@pytest.mark.filterwarnings("ignore:.*differ only in letter case")
@pytest.mark.parametrize("terms", ["{}", "x + strata({})", "x + (1 | {})"])
def test_a_saved_fit_whose_levels_have_spaces_keeps_them_apart(terms, monkeypatch, tmp_path):
    subjects = people()
    subjects["kind"] = np.array(["A", "A ", "B ", "C"])[subjects["code"]]
    subjects["exit"] += (subjects["code"] == 1) * 3
    with monkeypatch.context() as patch:
        patch.setattr(columns, "stripped_labels", lambda values: values)
        fit = cox(SURV + terms.format("kind"), subjects)
    coded = cox(SURV + terms.format("C(code)" if terms == "{}" else "code"), subjects)
    new = subjects.head(4)
    np.testing.assert_allclose(survival_of(reloaded(fit, tmp_path), new), survival_of(coded, new), rtol=1e-6)


@pytest.mark.parametrize("word", ["NA", "N/A ", "NaN", "NULL", "."])
@pytest.mark.parametrize(
    ("column", "survival", "more"),
    [
        ("arm", SURV + "arm", {}),
        ("code", SURV + "C(code)", {}),
        ("arm", SURV + "x + strata(arm)", {}),
        ("site", SURV + "x + (1 | site)", {}),
        ("site", SURV + "x", {"cluster": "site"}),
        ("arm", SURV + "arm", {"classes": "arm(2) ~ 1"}),
        ("status", "Surv(entry, exit, status != 'alive') ~ x", {}),
        ("id", SURV + "x", {}),
    ],
)
def test_a_word_for_a_gap_is_asked_about(column, survival, more, word):
    subjects = people().astype({column: object})
    subjects.loc[3, column] = word
    with pytest.raises(lp.DataError, match=rf"column '{column}'.*a missing value or a level\?.*pd\.Categorical"):
        cox(survival, subjects, **more)


def test_it_is_asked_about_among_states_and_kinds_of_event():
    with pytest.raises(lp.DataError, match="a missing value or a level"):
        cox(ILLNESS, moves().replace({"to": {"censored": "NA"}}))
    with pytest.raises(lp.DataError, match="a missing value or a level"):
        lp.start_stop(people().drop(columns="event"), pd.DataFrame({"id": [1], "time": [2.0], "event": ["NA"]}))


@pytest.mark.parametrize("terms", ["{}", "x + (1 | {})"])
def test_a_categorical_declares_it_a_level(terms):
    subjects = people()
    regions = np.array(["AF", "EU", "NA", "SA"])[subjects["code"]]
    subjects["region"] = pd.Categorical(regions)
    fit = cox(SURV + terms.format("region"), subjects)
    graded = cox(SURV + terms.format("grade"), subjects)
    new = subjects.assign(region=regions).head(4)
    np.testing.assert_allclose(survival_of(fit, new), survival_of(graded, new), rtol=1e-6)


def test_it_is_asked_about_in_new_tables():
    fit = cox(SURV + "arm", people())
    with pytest.raises(lp.DataError, match="a missing value or a level"):
        survival_of(fit, people().assign(arm="NA"))
    with pytest.raises(lp.DataError, match="a missing value or a level"):
        fit.hazard_ratio({"arm": "NA"}, versus={"arm": "drug"})


@pytest.mark.parametrize(
    ("terms", "more"), [("x + (1 | site)", {}), ("x + (1 | arm:site)", {}), ("x", {"cluster": "site"})]
)
def test_groups_that_differ_only_in_case_are_warned_of(terms, more):
    subjects = people()
    subjects.loc[3, "site"] = "Site 3"
    with pytest.warns(lp.DataWarning, match=r"'site' \(ids 3\).*letter case"):
        lp.JointModel(None, SURV + terms, subjects=subjects, **more)
