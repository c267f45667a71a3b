"""Strata and groups that several columns define are told apart by their values."""

import numpy as np
import pandas as pd
import pytest
from support import small, small_tables

import ltrc_pp as lp

SURV = "Surv(entry, exit, event) ~ x + "


def people(separator=":"):
    """Four cells that differ in their hazards, of which two paste to "a:b:c"."""
    subjects = small_tables(160)[1]
    cell = subjects["id"] % 4
    return subjects.assign(
        cell=cell,
        first=np.where(cell // 2, f"a{separator}b", "a"),
        second=np.where(cell % 2, f"b{separator}c", "c"),
        exit=subjects["exit"] + 2 * cell,
    )


def cox(terms, subjects):
    return lp.JointModel(None, SURV + terms, subjects=subjects).fit()


def survival_of(fit, subjects):
    return fit.predict_survival(subjects=subjects.head(4), landmark=2, times=[6], draws=0)["survival"].to_numpy()


@pytest.mark.parametrize(
    ("separator", "terms", "by_cell"),
    [(", ", "strata(first, second)", "strata(cell)"), (":", "(1 | first:second)", "(1 | cell)")],
)
def test_values_that_paste_alike_stay_apart(separator, terms, by_cell, tmp_path):
    subjects = people(separator)
    fit = cox(terms, subjects)
    numbered = cox(by_cell, subjects)
    assert fit.log_likelihood == pytest.approx(numbered.log_likelihood, abs=1e-5)
    fit.save(tmp_path / "fit.nc")
    for new in (subjects, subjects.iloc[[1]], subjects.iloc[[2]]):
        np.testing.assert_allclose(
            survival_of(lp.load(tmp_path / "fit.nc"), new), survival_of(numbered, new), atol=1e-5
        )


@pytest.mark.parametrize("terms", ["(1 | first:second)", "dose + (1 | first:dose:second)"])
def test_simulated_cohorts_have_the_values_that_define_the_groups(terms):
    subjects = people()
    subjects["first"] = subjects["first"].replace("a", "9:30")
    subjects["second"] = subjects["second"].replace("c", 'a 5" pot')
    subjects["dose"] = subjects["id"] % 3 * 1.5
    columns = [name for name in ("first", "second", "dose") if name in terms]
    drawn = cox(terms, subjects).simulate(1, random_seed=0).subjects
    assert drawn[columns].to_dict("list") == subjects[columns].to_dict("list")


def test_only_the_ambiguous_labels_are_quoted():
    strata = cox("strata(first, second)", people(", "))._results.fitted.design.causes[0].strata
    assert set(strata) == {"a, c", 'a, "b, c"', '"a, b", c', "a, b, b, c"}


def test_a_new_stratum_is_not_taken_for_one_that_pastes_alike():
    subjects = people(", ")
    fit = cox("strata(first, second)", subjects[subjects["cell"] != 2])
    with pytest.raises(lp.DataError, match="no stratum"):
        survival_of(fit, subjects[subjects["cell"] == 2])


STORAGE = {"numbers": int, "floats": float, "zeros": "{:03d}".format, "spaces": " {} ".format}


@pytest.mark.parametrize("fitted_as", ["numbers", "zeros"])
def test_nested_codes_match_however_they_are_stored(fitted_as):
    subjects = people()

    def stored(name):
        return subjects.assign(
            region=(subjects["cell"] // 2).map(STORAGE[name]), ward=(subjects["cell"] % 2).map(STORAGE[name])
        )

    fit = cox("(1 | region:ward)", stored(fitted_as))
    numbered = cox("(1 | cell)", subjects)
    for name in STORAGE:
        np.testing.assert_allclose(survival_of(fit, stored(name)), survival_of(numbered, subjects), atol=1e-5)
        means = fit.standardize(6, over=stored(name).head(3))["estimate"]
        np.testing.assert_allclose(means, numbered.standardize(6, over=subjects.head(3))["estimate"], atol=1e-5)


def test_a_gap_in_one_column_makes_a_new_group():
    subjects = people()
    unknown = subjects.assign(second=None, cell=None)
    got = survival_of(cox("(1 | first:second)", subjects), unknown)
    np.testing.assert_allclose(got, survival_of(cox("(1 | cell)", subjects), unknown), atol=1e-5)


@pytest.mark.parametrize("group", ["id:eye", "eye:id", "id/eye"])
@pytest.mark.parametrize("place", ["marker", "hazard"])
def test_a_hazard_does_not_take_a_part_for_the_whole_subject(group, place):
    visits, subjects = small_tables()
    visits = pd.concat([visits.assign(eye="left"), visits.assign(eye="right", y=visits["y"].to_numpy()[::-1])])
    formulas = {
        "marker": {"longitudinal": f"y ~ time + (1 | {group})"},
        "hazard": {"survival": SURV + f"(1 | {group})"},
    }
    with pytest.raises((lp.DataError, lp.FormulaError), match="eye"):
        small(visits, subjects, **formulas[place])
