"""Predicted states and counts against long simulations from the fitted model."""

import warnings

import history_recovery
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import histories, history_fit, history_tables, small_fit

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Interval, Marker, Recurrent, Transition

LANDMARK, HORIZON = 2.3, 5.0


def drawn_from(fit, kinds, subjects, seed=0):
    """A cohort under a fit with Weibull baselines, in which nobody enters late or leaves before the horizon."""
    p = fit.params

    def cause(name, kind, settings):
        def predictor(t, m, x):
            frailty = m.effect(1) * p.get(f"{name}_coef[frailty(admission)]", kind is Recurrent)
            after = m.after("illness") * p[label] if (label := f"{name}_coef[after(illness)]") in p else 0
            return p[f"{name}_coef[value(y)]"] * m.value("y") + frailty + after

        level, power = p[f"{name}_baseline[Intercept]"], p[f"{name}_baseline[log(time)]"]
        return kind(predictor, lambda t, x: np.exp(level) * t**power, **settings)

    def line(t, b, x):
        return p["y_coef[Intercept]"] + p["y_coef[time]"] * t + b[0]

    return lp.datasets.simulate(
        subjects,
        markers={"y": Marker(line, 1.5, parameters={"sigma": p["y_sigma"]})},
        causes={name: cause(name, *own) for name, own in kinds.items()},
        random_cov=np.pad(fit.random_cov, (0, 2 - len(fit.random_cov))),
        end=HORIZON,
        random_seed=seed,
    )


def assert_calibrated(predicted, observed):
    """In each third of the predictions, their mean is within 3.5 standard errors of what happened."""
    gaps = (observed.reindex(predicted.index, fill_value=0) - predicted).groupby(
        pd.qcut(predicted.rank(method="first"), 3), observed=True
    )
    assert (gaps.mean().abs() <= 3.5 * gaps.sem() + 1e-4).all(), (gaps.mean(), gaps.sem())


def predicted(method, cohort, **more):
    alive = cohort.subjects[cohort.subjects["exit"] > LANDMARK]
    visits = cohort.visits[cohort.visits["id"].isin(alive["id"])]
    return method(visits, alive, landmark=LANDMARK, times=[HORIZON], draws=0, **more).set_index("id")


SIZES = [800, pytest.param(15_000, marks=pytest.mark.slow)]


@pytest.mark.medium
@pytest.mark.parametrize("subjects", SIZES)
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_expected_counts_and_first_events_are_those_of_simulated_futures(clock, subjects):
    survival = dict(history_recovery.KINDS["recurrent"][1])
    survival["admission"] = survival["admission"].replace("at_risk=admission_at_risk", f"clock='{clock}'")
    fit = histories("recurrent", survival=survival, baseline="weibull", likelihood="modified").fit()
    cohort = drawn_from(fit, {"admission": (Recurrent, {"clock": clock}), "death": (Cause, {})}, subjects)
    counts = cohort.subjects.query("stop > @LANDMARK").groupby("id")[["admission", "death"]].sum()
    assert_calibrated(predicted(fit.predict_events, cohort)["events"], counts["admission"])
    for cause, own in predicted(fit.predict_incidence, cohort).groupby("cause"):
        assert_calibrated(own["incidence"], 1.0 * (counts[cause] > 0))


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:Times up to")  # the simulation extrapolates as the fit does
@pytest.mark.parametrize("subjects", SIZES)
def test_states_with_returns_and_a_clock_that_resets_are_those_of_simulated_futures(subjects):
    moves = {
        "fall": ("well", "ill", "forward", lambda t, x: 0.5),
        "rise": ("ill", "well", "reset", lambda t, x: 1.2 * t),
        "death": ("ill", "dead", "reset", lambda t, x: 0.3 * t**-0.3),
    }
    kinds = {name: (Transition, dict(zip(("source", "target", "clock"), own))) for name, own in moves.items()}
    first = lp.datasets.simulate(
        200,
        markers={"y": Marker(lambda t, b, x: b[0], 1.0, parameters={"sigma": 0.4})},
        causes={
            name: Transition(lambda t, m, x: 0.5 * m.value("y"), own[3], **kinds[name][1])
            for name, own in moves.items()
        },
        random_cov=[[0.5]],
        end=9,
        random_seed=0,
    )
    survival = {name: history_recovery.move(*own[:2], f", clock='{own[2]}'") for name, own in moves.items()}
    fit = histories(
        "transitions", survival=survival, visits=first.visits, subjects=first.subjects, baseline="weibull"
    ).fit()
    cohort = drawn_from(fit, kinds, subjects)
    last, table = cohort.subjects.groupby("id").last(), predicted(fit.predict_states, cohort)
    np.testing.assert_allclose(table.groupby("id")["probability"].sum(), 1, atol=1e-12)
    for state, own in table.groupby("state"):
        assert_calibrated(
            own["probability"], 1.0 * (last["to"].where(last["to"] != "censored", last["state"]) == state)
        )
    falls = cohort.subjects.query("stop > @LANDMARK and to == 'ill'").groupby("id").size()
    assert_calibrated(predicted(fit.predict_events, cohort, cause="fall")["events"], falls)
    assert_calibrated(predicted(fit.predict_incidence, cohort).query("cause == 'fall'")["incidence"], 1.0 * (falls > 0))


@pytest.mark.parametrize("subjects", SIZES)
@pytest.mark.medium
def test_an_illness_may_have_begun_unseen_as_it_does_in_simulated_futures(subjects):
    fit = history_fit("interval")
    cohort = drawn_from(fit, {"illness": (Interval, {"visits": 1.5}), "death": (Cause, {})}, subjects)
    dead, onset = cohort.subjects.set_index("id")["event"] == 1, cohort.latent["illness_onset"]
    states = {"healthy": ~dead & np.isinf(onset), "illness": ~dead & np.isfinite(onset), "death": dead}
    for state, own in predicted(fit.predict_states, cohort).groupby("state"):
        assert_calibrated(own["probability"], 1.0 * states[state])
    new = predicted(fit.predict_incidence, cohort).query("cause == 'illness'")["incidence"]
    assert_calibrated(new, 1.0 * onset.between(LANDMARK, HORIZON))


def test_with_whole_units_of_time_the_expected_count_is_that_of_the_renewal_equation():
    rng, rows = np.random.default_rng(0), []
    for who in range(60):
        stops = np.unique(np.minimum(np.cumsum(rng.integers(1, 9, 30)), 30))
        rows.append(pd.DataFrame({"id": who, "start": np.append(0, stops[:-1]), "stop": stops, "event": stops < 30}))
    visits = pd.DataFrame({"id": np.repeat(range(60), 3), "time": [0, 1, 2] * 60})
    visits["y"] = rng.normal(size=180) + np.repeat(rng.normal(size=60), 3)
    left = "Recurrent(start, stop, event, clock='reset') ~ 1"
    fit = lp.JointModel("y ~ 1 + (1 | id)", left, visits, pd.concat(rows), time="time").fit()
    falls, renewals = -np.diff(np.exp(-fit.cumulative_hazard(np.arange(21)))), [1.0]
    for time in range(1, 21):
        renewals.append(falls[:time] @ renewals[::-1])
    new = {"id": [0], "start": [0], "stop": [np.nan], "event": [np.nan]}
    with pytest.warns(lp.DataWarning, match="on its own clock"):
        table = fit.predict_events(None, new, landmark=0, times=[3, 20], draws=0)
    np.testing.assert_allclose(table["events"], np.cumsum(renewals)[[3, 20]] - 1, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Times up to")  # one subject has been ill for longer than any other
@pytest.mark.parametrize("kind", history_recovery.KINDS)
@pytest.mark.medium
def test_nothing_after_the_landmark_is_read_and_new_tables_predict_as_the_fitted_ones_do(kind):
    fit, (visits, rows), ask = history_fit(kind), history_tables(kind), {"landmark": 5, "times": [5, 5.6], "draws": 0}
    who = rows.query("entry < 5 < exit")["id"]
    visits, rows = visits[visits["id"].isin(who)], rows[rows["id"].isin(who)]
    whole = fit.predict_states(visits, rows, **ask)
    own = fit.predict_states(**ask).query("id in @who")
    np.testing.assert_allclose(whole["probability"], own["probability"], atol=2e-3)
    visits = visits[visits["time"] <= 5]
    if kind == "interval":
        free = np.minimum(rows["illness_last_free"], rows["id"].map(visits.groupby("id")["time"].max()))
        seen = rows["illness_first_seen"].where(rows["illness_first_seen"] <= 5)
        rows = rows.assign(illness_last_free=free, illness_first_seen=seen).drop(columns=["exit", "event"])
    else:
        rows = rows[rows["start"] <= 5].drop(columns="death", errors="ignore")
        rows = rows.assign(
            **{name: rows[name].where(rows["stop"] <= 5) for name in {"stop", "to", "admission"} & set(rows)}
        )
    pd.testing.assert_frame_equal(fit.predict_states(visits, rows, **ask), whole)
    alive = whole[~whole["state"].isin(["dead", "death"])].groupby(["id", "time"])["probability"].sum()
    np.testing.assert_allclose(fit.predict_survival(visits, rows, **ask)["survival"], alive, atol=1e-3)


@pytest.mark.medium
def test_times_in_tenths_give_what_the_same_times_in_whole_numbers_do():
    """Differences of tenths, on a clock that resets, are rounded otherwise than the tenths on the common clock."""
    visits, rows = history_tables("transitions")
    rows = rows.assign(start=np.ceil(10 * rows["start"]), stop=np.ceil(10 * rows["stop"]))
    rows = rows.groupby("id").filter(lambda own: (own["stop"] > own["start"]).all())
    visits, found = visits[visits["id"].isin(rows["id"])].assign(time=lambda own: np.ceil(10 * own["time"])), []
    for unit in (1, 10):
        tables = {
            "visits": visits.assign(time=visits["time"] / unit),
            "subjects": rows.assign(start=rows["start"] / unit, stop=rows["stop"] / unit),
        }
        with warnings.catch_warnings(action="ignore", category=lp.DataWarning):  # of ties
            fit = histories("transitions", **tables).fit()
        marks = (np.arange(len(fit.random_effects)) % 30 + 10) / unit
        ask = {"landmark": pd.Series(marks, fit.random_effects.index), "horizons": [5 / unit], "draws": 0}
        found.append([fit.predict_states(**own, **ask)["probability"] for own in ({}, tables)])
        found[-1] += [fit.cumulative_hazard(np.arange(60) / unit, cause=name) for name in ("illness", "late_death")]
    for whole, tenths in zip(*found):
        np.testing.assert_allclose(tenths, whole, atol=1e-5)


def test_earlier_events_raise_the_expected_count_through_the_frailty_and_intervals_hold_it():
    rows = {"id": [1, 2, 2, 2, 2], "start": [1, 1, 2, 2.5, 3], "stop": [4, 2, 2.5, 3, 4], "admission": [0, 1, 1, 1, 0]}
    rows = pd.DataFrame(rows).assign(admission_at_risk=True)
    table = history_fit("recurrent").predict_events(None, rows, landmark=4, times=[5], draws=60)
    assert table["events"][1] > 1.5 * table["events"][0]
    assert ((table["lower"] < table["events"]) & (table["events"] < table["upper"])).all()


def test_death_from_any_state_predicts_alike_as_a_transition_and_as_a_surv():
    rows, illness = history_tables("transitions")[1], {"illness": history_recovery.move("healthy", "ill")}
    deaths = "Transition(start, stop, state.isin(['healthy', 'ill']), to == 'dead')", "Surv(start, stop, to == 'dead')"
    fits = [
        histories("transitions", subjects=rows, survival=illness | {"dead": f"{own} ~ value(y)"}).fit()
        for own in deaths
    ]
    tables = [fit.predict_states(landmark=4, times=[6], draws=0) for fit in fits]
    pd.testing.assert_frame_equal(*tables, atol=1e-6)
    assert tables[0].query("state == 'healthy'")["probability"].min() == 0


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_without_random_terms_the_hazards_of_a_history_are_its_weibull_baselines(clock):
    rows = history_tables("transitions")[1]
    moves = {"illness": ("healthy", "ill"), "death": ("healthy", "dead"), "late": ("ill", "dead")}
    survival = {
        name: f"Transition(start, stop, state == '{source}', to == '{target}', clock='{clock}') ~ 1"
        for name, (source, target) in moves.items()
    }
    fit = histories("transitions", survival=survival, baseline="weibull").fit()
    current = rows.query("start < 4 < stop").set_index("id")
    for name, (source, _) in moves.items():
        found = fit.predict_hazard(landmark=4, times=[4, 5], cause=name, draws=0).join(current, on="id", how="inner")
        own = found[found["state"] == source]
        age = own["time"] - own["start"] * (clock == "reset")
        level, power = (fit.params[f"{name}_baseline[{term}]"] for term in ("Intercept", "log(time)"))
        assert len(own) > 10
        np.testing.assert_allclose(own["hazard"], np.exp(level) * age**power, rtol=5e-3)
        assert name == "late" or (found.query("state == 'ill'")["hazard"] == 0).all()


def test_the_rate_of_recurrences_adds_up_to_their_expected_number():
    fit, times = history_fit("recurrent"), np.linspace(4, 6, 21)
    visits, rows = (table[table["id"] < 12] for table in history_tables("recurrent"))
    ask = {"visits": visits, "subjects": rows, "landmark": 4, "draws": 0}
    middles = (times[1:] + times[:-1]) / 2
    rate = fit.predict_hazard(**ask, times=middles, cause="admission", window=0.1)
    alive = fit.predict_survival(**ask, times=middles)["survival"]
    total = (0.1 * rate["hazard"] * alive).groupby(rate["id"]).sum()
    np.testing.assert_allclose(total, fit.predict_events(**ask, times=[6])["events"], rtol=0.01)
    row = fit.predict_hazard(**ask | {"draws": 50}, times=[5], cause="admission").iloc[0]
    assert 0 < row["lower"] < row["hazard"] < row["upper"]


def test_the_state_as_a_covariate_is_fitted_but_not_held_fixed_in_a_prediction():
    death = "Transition(start, stop, state.isin(['healthy', 'ill']), to == 'dead') ~ state"
    fit = histories("transitions", survival={"illness": history_recovery.move("healthy", "ill"), "death": death}).fit()
    assert fit.params["death_coef[state[T.ill]]"] > 0
    with pytest.raises(ValueError, match="reads 'state' as a covariate"):
        fit.predict_states(landmark=4, times=[5])


def test_the_states_of_a_single_event_are_its_survival_and_its_incidence():
    ask = {"landmark": 2, "times": [4], "draws": 0}
    states = small_fit().predict_states(**ask).pivot(index="id", columns="state", values="probability")
    np.testing.assert_allclose(states["alive"], small_fit().predict_survival(**ask)["survival"], atol=2e-3)
    assert set(states) == {"alive", "event"}


@pytest.mark.slow
def test_cross_validation_takes_the_first_event_of_a_kind_after_the_landmark():
    visits, rows = history_tables("recurrent", 1000)
    fit = histories("recurrent", visits=visits, subjects=rows).fit()
    table = fit.cross_validate(landmark=4, horizon=6, cause="admission", folds=2)
    later = rows.query("stop > 4 and id in @table.index")
    first = later.query("admission == 1").groupby("id")["stop"].min()
    np.testing.assert_allclose(table.query("event")["exit"], first)
    assert set(table.query("competing").index) == set(later.query("death == 1")["id"]) - set(first.index)
    assert lp.metrics.auc(**table, landmark=4, horizon=6).lower > 0.5
    table = history_fit("transitions").cross_validate(landmark=4, horizon=6, cause="illness", folds=2)
    healthy = history_tables("transitions")[1].query("start <= 4 < stop and state == 'healthy'").set_index("id")
    assert table.index.equals(healthy.index) and table["competing"].equals(healthy["to"] == "dead")


def test_the_plots_draw_what_is_predicted():
    fit, who = (
        history_fit("recurrent"),
        history_tables("recurrent")[1].query("admission == 1 and stop < 4")["id"].iloc[0],
    )
    past = len(history_tables("recurrent")[1].query("admission == 1 and stop <= 4 and id == @who"))
    ask = {"landmark": 4, "times": [6], "draws": 0}
    line = lp.plots.expected_events(fit, who, landmark=4, until=6).lines[1]
    assert line.get_ydata()[-1] - past == pytest.approx(
        fit.predict_events(**ask).set_index("id")["events"][who], rel=0.01
    )
    ends = [line.get_ydata()[-1] for line in lp.plots.states(fit, who, landmark=4, until=6).lines]
    np.testing.assert_allclose(ends, fit.predict_states(**ask).query("id == @who")["probability"], atol=2e-3)
    plt.close("all")


def test_on_the_age_scale_a_clock_that_resets_is_plotted_from_its_own_zero():
    visits, rows = history_tables("transitions")
    older = {
        "visits": visits.assign(time=visits["time"] + 60),
        "subjects": rows.eval("start = start + 60\nstop = stop + 60"),
    }
    young, old = (
        lp.plots.survival_at(fit, {"y": 1}, cause="late_death")
        for fit in (history_fit("transitions"), histories("transitions", **older).fit())
    )
    assert old.get_xlabel() == "Time in the state"
    assert old.lines[0].get_xdata()[0] == 0
    np.testing.assert_allclose(old.lines[0].get_xdata(), young.lines[0].get_xdata(), atol=1e-9)
    plt.close("all")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.predict_hazard(landmark=3, times=[2], cause="death"), "from there on"),
        (lambda fit: fit.survival([4], {"y": 0}), "which cause"),
        (lambda fit: lp.plots.residuals(fit, "cox_snell", cause="illness"), "martingale"),
    ],
)
def test_what_has_no_meaning_for_a_history_is_refused_with_the_reason(use, message):
    with pytest.raises(ValueError, match=message):
        use(history_fit("interval"))


def test_the_hazard_ratio_of_an_illness_is_its_coefficient():
    fit = history_fit("interval")
    table = fit.hazard_ratio({"after(illness)": 1}, {"after(illness)": 0}, cause="death")
    assert table["hazard_ratio"].item() == pytest.approx(np.exp(fit.params["death_coef[after(illness)]"]))
