"""A held-out risk rests on nothing after the landmark, and on nothing that only its own fold holds."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import lives

import ltrc_pp as lp

WINDOW = {"landmark": 1, "horizon": 4, "folds": 2}


def cox(survival, subjects, **more):
    return lp.JointModel(None, survival, subjects=subjects, **more).fit()


@cache
def treated():
    """A therapy that starts at `rx`, and then takes away four fifths of the hazard."""
    rng = np.random.default_rng(3)
    rx = rng.exponential(3, 300)
    spent = rng.exponential(size=300) / 0.3
    life = np.where(spent < rx, spent, rx + 5 * (spent - rx))
    exit = np.minimum(life, 6)
    return pd.DataFrame({"id": range(300), "exit": exit, "event": life < 6, "rx": np.where(rx < exit, rx, np.inf)})


@pytest.mark.parametrize(
    "term",
    [
        "I(time > rx)",
        "I(12 * time - months > 0)",
        "I(time > wait - lead)",
        "I(log(time + 1) > log(rx + 1))",
        "I(time > minimum(rx, wait))",
        "I(time - minimum(time, rx) > 0)",
    ],
)
def test_a_therapy_that_starts_after_the_landmark_is_not_read(term):
    subjects = treated().assign(start=0.0, lead=np.random.default_rng(0).uniform(1, 3, 300))
    subjects["months"] = 12 * subjects["rx"]
    subjects["wait"] = subjects["rx"] + subjects["lead"]
    before = subjects.assign(exit=np.minimum(subjects["exit"], subjects["rx"]), on=0)
    before["event"] &= np.isinf(subjects["rx"])
    after = subjects[np.isfinite(subjects["rx"])].assign(start=lambda rows: rows["rx"], on=1)
    on_rows = cox("Surv(start, exit, event) ~ on", pd.concat([before, after])).cross_validate(**WINDOW)
    as_a_time = cox(f"Surv(exit, event) ~ {term}", subjects).cross_validate(**WINDOW)
    np.testing.assert_allclose(as_a_time["risk"], on_rows["risk"], atol=1e-3)


@pytest.mark.parametrize("term", ["I(time + age > 62)", "I(log(time - age + 100))", "I((time > 1.5) & (age > 60))"])
def test_a_time_that_is_known_ahead_is_read(term):
    rng = np.random.default_rng(0)
    age = rng.uniform(55, 65, 200)
    fit = cox(f"Surv(exit, event) ~ {term}", lives(rng, (age - 60) / 5, age=age))
    held_out = fit.cross_validate(**WINDOW | {"folds": 10})
    own = fit.predict_survival(landmark=1, times=[4], draws=0).set_index("id")["survival"]
    assert np.corrcoef(held_out["risk"], 1 - own[held_out.index])[0, 1] > 0.95


@cache
def sites():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    return lives(rng, 0.5 * x, x=x, site=np.arange(400) % 10)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_fold_that_takes_a_whole_stratum_is_refused(baseline):
    with pytest.raises(lp.DataError, match="all subjects of the stratum"):
        cox("Surv(exit, event) ~ x + strata(site)", sites(), cluster="site", baseline=baseline).cross_validate(**WINDOW)


def test_so_is_one_that_takes_a_whole_level():
    with pytest.raises(ArithmeticError, match="fit without fold"):
        cox("Surv(exit, event) ~ x + C(site)", sites(), cluster="site").cross_validate(**WINDOW)


def test_counted_rows_are_dealt_into_folds_as_their_people_are():
    people = sites().assign(exit=np.ceil(sites()["exit"]), high=sites()["x"] > 0)
    rows = people.groupby(["exit", "event", "high"]).size().reset_index(name="count").reset_index(names="id")
    people = rows.loc[rows.index.repeat(rows["count"])].assign(id=range(400))
    counted = cox("Surv(exit, event) ~ high", rows, weights="count").accuracy([1], window=3, folds=3)
    pd.testing.assert_frame_equal(
        counted, cox("Surv(exit, event) ~ high", people).accuracy([1], window=3, folds=3), atol=2e-3
    )
