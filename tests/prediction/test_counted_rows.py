"""Rows with frequency weights are so many people in replicates and in the intervals of accuracy."""

from functools import cache

import numpy as np
import pytest
from support import SUBJECTS, small, small_tables

import ltrc_pp as lp
from ltrc_pp.data import cohort


@cache
def fits():
    """Of 312 people, and of the same people counted in 49 rows."""
    people = SUBJECTS.assign(exit=np.ceil(SUBJECTS["exit"]), old=SUBJECTS["age_at_entry"] > 50)
    rows = people.groupby(["exit", "event", "old"]).size().reset_index(name="count").reset_index(names="id")
    survival = "Surv(exit, event) ~ old"
    return (
        lp.JointModel(None, survival, subjects=people).fit(),
        lp.JointModel(None, survival, subjects=rows, weights="count").fit(),
    )


def test_replicates_vary_as_those_of_the_people_do():
    drawn = [fit.simulate(100, random_seed=1).subjects for fit in fits()]
    of_people, of_rows = (table.groupby("replicate")["event"].sum() for table in drawn)
    assert drawn[1]["id"].nunique() == 312 and "weight" not in drawn[1]
    assert of_rows.mean() == pytest.approx(of_people.mean(), rel=0.03)
    assert of_rows.std() == pytest.approx(of_people.std(), rel=0.3)


def test_an_interval_of_accuracy_is_about_as_wide():
    of_people, of_rows = (fit.accuracy([1], window=5, resamples=500) for fit in fits())
    assert (of_rows["subjects"] == of_people["subjects"]).all()
    np.testing.assert_allclose(of_rows.eval("upper - lower"), of_people.eval("upper - lower"), rtol=0.25)


def test_past_the_limit_a_replicate_keeps_the_total_weight(monkeypatch):
    monkeypatch.setattr(cohort, "MOST_PEOPLE", 200)
    visits, subjects = small_tables()
    fit = small(visits, subjects.assign(w=10 * (subjects["id"] % 3)), weights="w").fit()
    drawn = fit.simulate(random_seed=0).subjects
    assert len(drawn) < 280 and drawn["weight"].sum() == pytest.approx(10 * (subjects["id"] % 3).sum())
    assert len(lp.plots.marker_check(fit, replicates=3).lines) == 3
