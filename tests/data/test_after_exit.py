"""Measurements that go on after an event."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import SURV, small, small_tables

import ltrc_pp as lp


def tables():
    """Everyone is also seen at time 7, after the end of follow-up, and those with an event six more times."""
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    level = (visits["y"] - 0.3 * visits["time"]).groupby(visits["id"]).mean()
    later = (
        subjects[["id", "event"]]
        .merge(pd.DataFrame({"time": np.arange(7.0, 21)}), "cross")
        .query("event == 1 or time < 8")
    )
    later["y"] = level[later["id"]].to_numpy() + 0.3 * later["time"] + rng.normal(0, 0.4, len(later))
    return pd.concat([visits, later.drop(columns="event")]), subjects, len(later)


def test_kept_visits_count_as_any_others_do_and_the_report_says_what_that_assumes():
    visits, subjects, later = tables()
    fit = small(visits, subjects, survival=SURV + "x", after_exit="keep").fit()
    known = smf.mixedlm("y ~ time", visits, groups="id").fit(reml=False)
    np.testing.assert_allclose(fit.params.filter(like="y_coef"), known.fe_params, atol=1e-4)
    assert f"{later} visits kept" in repr(fit) and "same trajectory" in repr(fit) and later > len(visits) / 2
    assert len(fit.marker_residuals()) == len(visits)


def test_a_prediction_still_reads_no_visit_after_its_landmark():
    visits, subjects, _ = tables()
    fit, ask = small(visits, subjects, after_exit="keep").fit(), {"landmark": 2, "times": [4], "draws": 0}
    np.testing.assert_allclose(fit.predict_survival(**ask), fit.predict_survival(*small_tables(), **ask))


def test_replicates_go_on_measuring_after_a_drawn_event():
    visits, subjects, _ = tables()
    drawn = small(visits, subjects, after_exit="keep").fit().simulate(random_seed=0).visits
    assert len(drawn.merge(visits, on=["id", "time"])) == len(visits) == len(drawn)


def test_another_clock_is_still_refused():
    visits, subjects, _ = tables()
    with pytest.raises(lp.DataError, match="same clock"):
        small(visits.eval("time = time * 365"), subjects, after_exit="keep")
