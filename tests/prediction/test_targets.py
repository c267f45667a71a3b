"""A subject's predicted hazard, slope and measurements."""

import numpy as np
import pytest
from scipy import stats
from support import COMPETING, SURV, pbc, pbc_fit, simulated, small, small_fit, small_tables

import ltrc_pp as lp

PATIENTS = [table.query("id in (2, 4, 7)") for table in lp.datasets.load_pbc("years")]


@pytest.mark.medium
def test_the_hazard_is_the_rate_at_which_predicted_incidence_rises_among_survivors():
    fit, ask = pbc("years", survival=COMPETING, baseline="weibull").fit(), {"landmark": 3, "draws": 0}
    rise = (
        fit.predict_incidence(*PATIENTS, times=[5.99, 6.01], **ask).query("cause == 'death'")["incidence"].diff()[1::2]
    )
    alive = fit.predict_survival(*PATIENTS, times=[6], **ask)["survival"]
    table = fit.predict_hazard(*PATIENTS, landmark=3, times=[6], cause="death")
    np.testing.assert_allclose(table["hazard"], rise.to_numpy() / 0.02 / alive, rtol=0.01)
    assert (table["lower"] < table["hazard"]).all() and (table["hazard"] < table["upper"]).all()


def test_a_step_baselines_hazard_is_its_mean_over_a_window_that_stays_inside_follow_up():
    fit, subjects = small(survival=SURV + "x").fit(), small_tables()[1].head(1)
    table = fit.predict_hazard(subjects=subjects, landmark=2, times=[3, 5.8], window=1, draws=0)
    rates = np.diff(fit.cumulative_hazard([2.5, 3.5, 5.3, 6]))[::2] / [1, 0.7]
    np.testing.assert_allclose(table["hazard"], rates * np.exp(fit.params.iloc[0] * subjects["x"].item()), rtol=1e-6)
    with pytest.raises(ValueError, match="above zero"):
        fit.predict_hazard(landmark=2, times=[3], window=0)


def test_the_slope_is_the_derivative_of_the_predicted_trajectory():
    fit = pbc_fit("years")
    values = fit.predict_trajectory(*PATIENTS, landmark=3, times=[4, 6], draws=0)["trajectory"]
    table = fit.predict_slope(*PATIENTS, landmark=3, times=[5])
    np.testing.assert_allclose(table["slope"], values.diff()[1::2] / 2, atol=1e-4)
    assert (table["lower"] < table["slope"]).all() and (table["slope"] < table["upper"]).all()


@pytest.mark.medium
def test_a_new_measurement_varies_as_the_trajectory_and_the_error_together():
    ask, new = {"landmark": 2, "times": [3], "draws": 600}, [table.query("id < 3") for table in small_tables()]
    own, mean = small_fit().predict_trajectory(*new, **ask), small_fit().predict_response(*new, interval="mean", **ask)
    np.testing.assert_allclose(mean, own, atol=1e-4)
    spread = np.hypot((own["upper"] - own["lower"]) / 3.92, small_fit().params["y_sigma"])
    np.testing.assert_allclose(
        small_fit().predict_response(*new, **ask).eval("upper - lower"), 3.92 * spread, rtol=0.06
    )


def test_intervals_for_later_successes_cover_them_and_use_the_latest_trials():
    marker = lp.datasets.Marker(
        lambda t, b, x: b[0] + 0.2 * t, 0.5, "binomial", {"trials": lambda t, b, x: 60 + 40 * x["x"]}
    )
    data = simulated(marker, lambda t, m, x: 0.5 * m.value("y"), 400)
    visits = data["visits"].assign(n=60 + 40 * data["subjects"]["x"].to_numpy()[data["visits"]["id"]])
    fit = lp.JointModel(
        "p(y, n) ~ time + (1 | id)", SURV + "value(y)", **data | {"visits": visits}, family="binomial"
    ).fit()
    third = visits.groupby("id").nth(2).set_index("id")
    seen = [table[table["id"].isin(third.index)] for table in (visits, data["subjects"])]
    table = fit.predict_response(*seen, landmark=third["time"] - 0.1, horizons=[0.1], level=0.8).set_index("id")
    covered = third["y"].between(table["lower"], table["upper"])
    assert stats.binomtest(covered.sum(), len(covered), 0.83).pvalue > 0.01
    assert (table["upper"] % 1 == 0).all() and abs((third["y"] - table["mean"]).mean()) < 1


def test_a_count_has_no_mean_under_heavy_tailed_effects():
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    visits["y"] = rng.poisson(np.exp(1 + 0.4 * rng.standard_t(2.5, len(subjects)).clip(-9, 9))[visits["id"]])
    fit = small(visits, subjects, family="poisson", random_effects="student_t").fit(progressbar=False)
    with pytest.raises(ValueError, match="no finite mean"):
        fit.predict_response(landmark=2, times=[3])


def test_a_hazard_that_jumps_at_a_time_is_the_one_just_after_it():
    fit = small(survival=SURV + "x:I(time > 4)", baseline="piecewise", knots=[3]).fit()
    subjects = small_tables()[1].head(1)
    hazards = fit.predict_hazard(subjects=subjects, landmark=2, times=[2.5, 3, 4], draws=0)["hazard"]
    early, late = fit.params.filter(like="baseline")
    switched = late + fit.params.iloc[0] * subjects["x"].item()
    np.testing.assert_allclose(np.log(hazards), [early, late, switched], atol=1e-5)
