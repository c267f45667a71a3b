"""Who `standardize` averages over and what it sets, where that meets entry, latent classes and groups."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import SURV, lives, small_tables, with_classes

import ltrc_pp as lp

pytestmark = pytest.mark.filterwarnings("ignore:(Times up to|Fewer than 5)")  # each is true of a small cohort
SUBJECTS = small_tables()[1]


def cox(survival, subjects, **more):
    return lp.JointModel(None, survival, subjects=subjects, **more).fit()


def alive(table):
    return table.loc[table["state"] == table["state"][0], "estimate"].to_numpy()


@cache
def plain():
    return cox(SURV + "x + arm", SUBJECTS)


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize("column", ["entry", "months"])
def test_a_covariate_that_is_the_time_of_entry_in_any_unit_reads_the_start(column, with_data, tmp_path):
    rows = SUBJECTS.eval("start = entry\nmonths = 12 * entry - 100")
    cox(f"Surv(start, exit, event) ~ x + {column}", rows).save(tmp_path / "fit.nc", data=with_data)
    ask = {"times": 4, "start": 1.8, "over": rows}
    expected = cox(SURV + "x + entry", rows).standardize(**ask)
    pd.testing.assert_frame_equal(lp.load(tmp_path / "fit.nc").standardize(**ask), expected, atol=1e-4)


def test_one_time_of_entry_for_all_of_over_is_asked_about():
    with pytest.raises(lp.DataError, match="set 'entry' in `at`"):
        cox(SURV + "x + entry", SUBJECTS).standardize(4, start=1.8, over=SUBJECTS.assign(entry=0.5))


def test_every_row_of_over_counts_though_ids_repeat():
    drawn = SUBJECTS.sample(300, replace=True, weights=np.exp(2 * SUBJECTS["x"]), random_state=0)
    halves = pd.concat([drawn.assign(exit=drawn["entry"] + 0.01), drawn.assign(entry=drawn["entry"] + 0.01, x=9.0)])
    expected = plain().standardize(4, start=1, over=drawn.drop(columns="id"))
    for table in (drawn, halves.assign(exit=halves["exit"].clip(lower=halves["entry"]))):
        pd.testing.assert_frame_equal(plain().standardize(4, start=1, over=table), expected)


def test_two_cohorts_with_the_same_ids_are_asked_about():
    with pytest.raises(lp.DataError, match="overlap"):
        plain().standardize(4, start=1, over=pd.concat([SUBJECTS, small_tables(seed=1)[1]]))


@pytest.mark.parametrize("baseline", ["weibull", "step"])
def test_the_error_of_a_rare_exposures_effect_is_the_plain_delta_methods(baseline):
    rng = np.random.default_rng(2)
    z = rng.normal(size=2500)
    exposed = np.arange(2500) % 250 == 7
    subjects = lives(rng, 0.2 * z + 4 * exposed - 3.5, z=z, exposed=1.0 * exposed)
    fit = cox("Surv(exit, event) ~ exposed + z", subjects, baseline=baseline)
    everyone = fit.standardize(2, versus={"exposed": 0}, over=subjects)
    the_exposed = fit.standardize(2, versus={"exposed": 0}, over=subjects[exposed])
    np.testing.assert_allclose(everyone["std_error"], exposed.mean() * the_exposed["std_error"], rtol=0.01)


@cache
def two_kinds():
    """x decides the class, the class moves the marker, and the hazard reads nothing but the marker."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    level = 3.0 * (rng.logistic(size=150) < x - 1) + rng.normal(0, 0.4, 150)
    subjects = lives(rng, 0.6 * level - 1, x=x)
    visits = subjects.merge(pd.DataFrame({"time": [0, 1, 2]}), how="cross").query("time < exit")[["id", "time"]]
    return {"visits": visits.assign(y=rng.normal(level[visits["id"]], 0.3)), "subjects": subjects}


@cache
def through_classes():
    model = "y ~ pattern + (1 | id)", "Surv(exit, event) ~ value(y)"
    return lp.JointModel(*model, **two_kinds(), time="time", classes="pattern(2) ~ x").fit()


@pytest.mark.medium
def test_an_effect_on_a_class_that_only_moves_the_marker_is_indirect():
    ask = {"times": 4, "at": {"x": 1}, "versus": {"x": -1}, "start": 1}
    total, direct, indirect = (
        through_classes().standardize(**ask, effect=part) for part in ("total", "direct", "indirect")
    )
    assert abs(total["estimate"][0]) > 0.01
    np.testing.assert_allclose([direct["estimate"], indirect["estimate"]], [[0, 0], total["estimate"]], atol=5e-4)
    ask = {"times": 4, "versus": {"pattern": 0}, "start": 1}
    np.testing.assert_allclose(
        *(through_classes().standardize(**ask, effect=part)["estimate"] for part in ("total", "indirect")), atol=5e-4
    )


@pytest.mark.medium
def test_an_effect_on_a_class_that_acts_in_both_ways_is_not_split():
    with pytest.raises(lp.DataError, match="both through the markers and beside them"):
        with_classes(likelihood="modified").fit().standardize(4, {"x": 1}, versus={"x": 0}, effect="direct")


@pytest.mark.medium
def test_classes_in_over_are_read_as_those_in_at_are():
    subjects = two_kinds()["subjects"]
    fit = through_classes()
    given = fit.standardize(4, start=1, over=subjects.assign(pattern=1))
    np.testing.assert_allclose(alive(given), alive(fit.standardize(4, {"pattern": 1}, start=1)), atol=5e-4)
    with pytest.raises(lp.DataError, match="would change the classes"):
        fit.standardize(4, {"x": 1}, start=1, over=subjects.assign(pattern=1))


@cache
def wards():
    rng = np.random.default_rng(4)
    site = np.arange(480) % 6
    x = rng.integers(2, size=480)
    return lives(rng, rng.normal(size=(6, 2))[site, x], site=site, x=x)


def test_setting_a_column_of_a_grouping_moves_subjects_to_that_group():
    fit = cox("Surv(exit, event) ~ x + (1 | site:x)", wards())
    people = wards().query("site == 2")
    expected = [
        fit.predict_survival(subjects=people.head(1).assign(x=x), landmark=0, times=[2], draws=0) for x in (0, 1)
    ]
    np.testing.assert_allclose(
        alive(fit.standardize(2, {"x": [0, 1]}, over=people)), pd.concat(expected)["survival"], atol=5e-4
    )
    np.testing.assert_allclose(*(alive(fit.standardize(2, {"x": 1}, over=over)) for over in (None, wards())))


def test_visits_that_the_model_has_no_clock_for_are_asked_about():
    visits = small_tables()[0].rename(columns={"time": "years"})
    with pytest.raises(lp.DataError, match="as visits would"):
        plain().standardize(4, start=1, over=visits.merge(SUBJECTS))


def test_a_column_that_is_a_curve_of_the_time_of_entry_must_be_set():
    fit = cox(SURV + "entry + square", SUBJECTS.eval("square = entry**2"))
    with pytest.raises(lp.DataError, match="function of the time of entry"):
        fit.standardize(4, start=1.5)
    expected = cox(SURV + "entry + I(entry**2)", SUBJECTS).standardize(4, start=1.5)
    np.testing.assert_allclose(alive(fit.standardize(4, {"square": 2.25}, start=1.5)), alive(expected), atol=1e-4)
