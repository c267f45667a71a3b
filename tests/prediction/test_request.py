"""Prediction checks its input as fitting does, and warns just when it should."""

import numpy as np
import pandas as pd
import pytest
from support import HAZARD, SUBJECTS, VISITS, pbc_fit, small_tables, trial

import ltrc_pp as lp

AGES, PATIENT = (table.query("id == 2") for table in lp.datasets.load_pbc("age"))
OWN, HERSELF = VISITS.query("id == 2"), SUBJECTS.query("id == 2")


@pytest.mark.parametrize(
    ("scale", "tables", "landmark"),
    [
        ("age", (AGES.assign(age=AGES["age"] - PATIENT["entry"].item()), PATIENT), 62),
        ("years", (OWN.assign(years=OWN["years"] * 365.25), HERSELF), 3),
        ("years", (OWN.assign(years=OWN["years"] + 56), HERSELF), 3),
    ],
)
def test_visits_on_another_clock_are_refused(scale, tables, landmark):
    with pytest.raises(lp.DataError, match="same clock"):
        pbc_fit(scale).predict_survival(*tables, landmark=landmark, horizons=[2], draws=0)


def test_a_landmark_on_another_clock_is_warned_of():
    with pytest.warns(lp.DataWarning, match="landmark 5.5 .* long before anyone"):
        pbc_fit("age").predict_survival(AGES, PATIENT, landmark=5.5, horizons=[2], draws=0)


@pytest.mark.parametrize(
    "ask",
    [{"landmark": np.datetime64("2020-01-01"), "times": [5]}, {"landmark": 1, "horizons": pd.to_timedelta([9], "D")}],
)
def test_dates_are_not_taken_for_numbers(ask):
    with pytest.raises(lp.DataError, match="must be numbers"):
        pbc_fit("years").predict_survival(**ask)


def test_a_level_that_looks_like_a_number_is_known_on_its_own():
    subjects = SUBJECTS.assign(size=np.where(SUBJECTS["id"] % 2, "large", "<5"))
    fit, ask = trial(survival=HAZARD + " + size", subjects=subjects).fit(), {"landmark": 0, "times": [5], "draws": 0}
    alone, among = (fit.predict_survival(subjects=table, **ask).query("id == 2") for table in (subjects[1:2], subjects))
    assert alone["survival"].item() == pytest.approx(among["survival"].item(), abs=1e-3)


def ending_at(end, whose):
    cut = whose & (SUBJECTS["exit"] > end)
    subjects = SUBJECTS.assign(event=SUBJECTS["event"].mask(cut, 0), exit=SUBJECTS["exit"].mask(cut, end))
    return {
        "subjects": subjects,
        "visits": VISITS[VISITS["years"] <= VISITS["id"].map(subjects.set_index("id")["exit"])],
    }


def test_only_a_time_past_the_follow_up_of_the_subjects_stratum_is_warned_of(tmp_path):
    trial(survival=f"{HAZARD} + strata(trt)", **ending_at(3.0, SUBJECTS["trt"] == 1)).fit().save(
        tmp_path / "f", data=False
    )
    fit, (treated, control) = lp.load(tmp_path / "f"), (SUBJECTS[SUBJECTS["trt"] == arm].head(1) for arm in (1, 0))
    fit.predict_survival(subjects=control, landmark=2, times=[10], draws=0)
    fit.predict_survival(subjects=treated, landmark=0.3, horizons=[0.1 * 27], draws=0)
    with pytest.warns(lp.DataWarning, match="end of follow-up for 'hazard' in stratum 1, 3"):
        fit.predict_survival(subjects=treated, landmark=2, times=[3.1], draws=0)


def test_rounding_in_the_exits_changes_no_prediction_or_score():
    computed, window, found = np.ceil(SUBJECTS["exit"] * 10) * 0.1, {"landmark": 2.4, "horizon": 4.1}, []
    for exits in (computed, computed.round(1)):
        fit = trial(subjects=SUBJECTS.assign(exit=exits)).fit()
        held = fit.cross_validate(**window, folds=2)
        survival = fit.predict_survival(landmark=2.4, horizons=[1.7], draws=0)["survival"].mean()
        found.append([len(held), lp.metrics.auc(**held, **window).estimate, *fit.cumulative_hazard([4.1]), survival])
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize(("kept", "landmark", "time"), [("exit >= 6", 0, 2), ("event == 0 or exit < 5", 8, 12)])
def test_a_spline_baseline_stays_sane_where_there_are_no_events(kept, landmark, time):
    subjects = SUBJECTS.query(kept)
    fit = trial(visits=VISITS[VISITS["id"].isin(subjects["id"])], subjects=subjects, baseline="spline").fit()
    predicted = fit.predict_survival(subjects=HERSELF, landmark=landmark, times=[time])
    assert (
        fit.converged and predicted["lower"].item() > (0.9 if landmark == 0 else 0.5) and "light penalty" in repr(fit)
    )


def test_a_covariate_that_is_missing_where_there_are_no_visits_is_asked_of_the_subjects():
    subjects = small_tables()[1]
    fit = lp.JointModel(None, "Surv(entry, exit, event) ~ x", subjects=subjects).fit()
    with pytest.raises(lp.DataError, match="in `subjects`, column 'x'"):
        fit.predict_survival(subjects=subjects.head(1).drop(columns="x"), landmark=2, times=[3])
