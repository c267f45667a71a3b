"""A covariate that events change is never held past them, and what does not depend on it is still predicted."""

from functools import cache

import history_recovery
import numpy as np
import pandas as pd
import pytest
from support import histories, history_tables, newcomer, recurrences

import ltrc_pp as lp
from ltrc_pp.design.echoes import echoes_of

ADMISSION, DEATH = "Recurrent(start, stop, event) ~ ", "Surv(start, stop, died) ~ "
AHEAD = {"landmark": 1, "times": [3], "draws": 0}
HELD = "reads 'z' as a covariate, which in the fitted data changes with the events of 'admission'"


@cache
def tables(gap=1.5):
    """Admissions over four years, at the end of which some die. `earlier` counts them, in both tables."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.exponential(gap, (60, 90)), axis=1)
    rows = recurrences(times, 4.0)
    rows["earlier"] = rows.groupby("id").cumcount()
    rows["before_entry"] = rng.integers(3, size=60)[rows["id"]]
    last = rows["stop"] == 4
    rows["stop"] += last * rng.uniform(0, 1, len(rows))
    rows["died"] = last & (rng.random(len(rows)) < 0.5)
    visits = pd.DataFrame({"id": np.repeat(range(60), 8), "time": np.tile(np.arange(8) / 2, 60)})
    visits["y"] = rng.normal(rng.normal(size=60)[visits["id"]], 0.5)
    visits["earlier"] = np.sum(times[visits["id"]] < visits[["time"]].to_numpy(), axis=1)
    return visits, rows


def model(visits, rows, admission="z", death="1", marker="1", **more):
    causes = {"admission": ADMISSION + admission, "death": DEATH + death}
    return lp.JointModel(f"y ~ {marker} + (1 | id)", causes, visits, rows, time="time", **more)


def echoes(model):
    return echoes_of(model._study.design.formulas, model._study.cohort)


@cache
def counted(admission="1", death="1", marker="1"):
    visits, rows = tables()
    rows = rows.assign(z=rows["earlier"].clip(upper=2))
    return model(visits, rows, admission, death, marker, baseline="weibull" if admission == "z" else "step").fit()


def with_slips(rows):
    return rows["earlier"].mask(np.arange(len(rows)) % 25 == 3, 9)


FROM_THE_HISTORY = {
    "count": lambda rows: rows["earlier"],
    "any": lambda rows: rows["earlier"] > 0,
    "capped label": lambda rows: rows["earlier"].clip(upper=2).map({0: "none", 1: "one", 2: "more"}),
    "log": lambda rows: np.log1p(rows["earlier"]),
    "last time": lambda rows: rows["start"],
    "lifetime count": lambda rows: rows["earlier"] + rows["before_entry"],
    "lifetime any": lambda rows: rows["earlier"] + rows["before_entry"] > 0,
}


@pytest.mark.parametrize("gap", [1.5, 70], ids=["many", "few"])
@pytest.mark.parametrize("covariate", FROM_THE_HISTORY.values(), ids=FROM_THE_HISTORY)
def test_each_kind_is_recognized_among_many_events_or_few(covariate, gap):
    visits, rows = tables(gap)
    assert gap < 70 or 0 < rows["event"].sum() < 5
    assert echoes(model(visits, rows.assign(z=covariate(rows)), "1", marker="z")).changes == {"z": [0]}


@pytest.mark.parametrize("gap", [0.1, 1.5, 70])
@pytest.mark.parametrize("covariate", [lambda count: count, lambda count: np.log1p(count)])
def test_a_count_that_visits_record_is_recognized(covariate, gap):
    visits, rows = tables(gap)
    assert echoes(model(visits.assign(z=covariate(visits["earlier"])), rows.drop(columns="earlier"))).changes == {
        "z": [0]
    }


def test_a_count_with_slips_or_over_a_window_is_recognized():
    visits, rows = tables()
    assert echoes(model(visits, rows.assign(z=with_slips(rows)))).changes == {"z": [0]}
    long = (rows["earlier"] > 0) & (rows["stop"] > rows["start"] + 0.5)
    recent = rows.assign(z=rows["earlier"] > 0)
    first = recent[long].assign(stop=rows["start"] + 0.5, event=False, died=False)
    rest = recent[long].assign(start=rows["start"] + 0.5, z=False)
    assert echoes(model(visits, pd.concat([recent[~long], first, rest]))).changes == {"z": [0]}


@pytest.mark.parametrize("gap", [0.1, 1.5, 70])
def test_a_covariate_that_goes_its_own_way_is_not(gap):
    (visits, rows), rng = tables(gap), np.random.default_rng(1)
    begins = rng.uniform(0, 8, 60)
    for z in (rng.normal(size=len(visits)), visits["time"] > begins[visits["id"]], rng.random(len(visits)) < 0.01):
        assert not any(echoes(model(visits.assign(z=z), rows.drop(columns="earlier"))))
    switch = begins[rows["id"]]
    before = rows.assign(z=0, stop=np.minimum(rows["stop"], switch))
    before[["event", "died"]] = rows[["event", "died"]].astype(bool).where(rows["stop"] <= switch, False, axis=0)
    after = rows.assign(z=1, start=np.maximum(rows["start"], switch))
    assert not any(echoes(model(visits, pd.concat([before, after]).query("stop > start"))))


def test_a_small_number_is_not_the_time_of_events_that_come_early():
    rng = np.random.default_rng(0)
    died = rng.random(200) < 0.2
    subjects = pd.DataFrame({"id": range(200), "exit": np.where(died, rng.uniform(1, 30, 200), 3650), "event": died})
    assert not any(echoes(lp.JointModel(None, "Surv(exit, event) ~ x", subjects=subjects.assign(x=rng.random(200)))))


def test_the_length_of_follow_up_in_days_tells_the_outcome():
    subjects = lp.datasets.load_pbc("age").subjects.eval("days = 365.25 * (exit - entry)").round({"days": 0})
    assert echoes(lp.JointModel(None, "Surv(entry, exit, event) ~ days + entry", subjects=subjects)).outcomes == [
        "days"
    ]


def test_the_total_and_the_last_of_a_subjects_events_tell_the_outcome():
    visits, rows = tables()
    for column in ("earlier", "start"):
        assert echoes(model(visits, rows.assign(z=rows.groupby("id")[column].transform("max")))).outcomes == ["z"]
    logged = np.log1p(rows.groupby("id")["earlier"].transform("max"))
    assert echoes(model(visits, rows.assign(z=logged))).outcomes == ["z"]


@pytest.mark.parametrize("term", ["z", "strata(z)"])
def test_further_events_are_refused_and_all_else_is_predicted(term, tmp_path):
    fit = counted(admission=term)
    refused = [
        lambda: fit.predict_events(**AHEAD),
        lambda: fit.predict_hazard(**AHEAD, cause="admission"),
        lambda: fit.standardize([3], {"z": 0}, measure="events"),
        lambda: lp.plots.expected_events(fit, 0, landmark=1, until=3),
    ]
    for act in refused:
        with pytest.raises(lp.DataError, match=HELD):
            act()
    for act in (fit.simulate, lambda: lp.plots.survival_check(fit, cause="admission")):
        with pytest.raises(lp.DataError, match="would not fit the events that are drawn"):
            act()
    assert len(lp.plots.survival_check(fit, cause="death", replicates=2).lines) == 1
    assert len(lp.plots.marker_check(fit, replicates=2).lines) == 3
    np.testing.assert_allclose(*(own.predict_trajectory(**AHEAD)["trajectory"] for own in (fit, counted())), atol=1e-3)
    fit.save(tmp_path / "fit.nc", data=False)
    with pytest.raises(lp.DataError, match=HELD):
        lp.load(tmp_path / "fit.nc").predict_events(subjects=newcomer(z=0, event=np.nan, died=np.nan), **AHEAD)


def test_survival_is_refused_only_if_death_reads_the_count():
    ask = AHEAD | {"times": [4.5]}
    death = counted(admission="strata(z)").predict_survival(**ask)["survival"]
    np.testing.assert_allclose(death, counted().predict_survival(**ask)["survival"], atol=1e-3)
    fit = counted(death="z")
    for predict in (fit.predict_survival, fit.predict_incidence, fit.predict_states, fit.predict_events):
        with pytest.raises(lp.DataError, match=f"hazard of 'death' {HELD}"):
            predict(**ask)
    with pytest.raises(lp.DataError, match=HELD):
        fit.standardize([4.5])
    with pytest.raises(lp.DataError, match=HELD):
        fit.cross_validate(landmark=1, horizon=4.5, cause="death", folds=2)
    assert fit.cross_validate(landmark=1, horizon=3, cause="admission", folds=2)["risk"].between(0.5, 0.9).all()


def test_a_marker_that_reads_the_count_is_known_up_to_the_landmark():
    fit = counted(marker="z")
    for predict in (fit.predict_trajectory, fit.predict_response):
        with pytest.raises(lp.DataError, match=f"marker 'y' {HELD}"):
            predict(**AHEAD)
    assert fit.predict_trajectory(**AHEAD | {"times": [1]})["trajectory"].notna().all()
    np.testing.assert_allclose(*(own.predict_events(**AHEAD)["events"] for own in (fit, counted())), atol=2e-3)


def test_the_next_event_is_predicted_from_the_count_after_the_last():
    fit = counted(admission="z")
    rows = pd.DataFrame(
        {"id": 0, "start": [0, 0.5], "stop": [0.5, np.nan], "event": [1, np.nan], "died": 0, "z": [0, 1]}
    )
    baseline = fit.cumulative_hazard([3], cause="admission", start=1).item()
    risk = fit.predict_incidence(subjects=rows, **AHEAD).query("cause == 'admission'")["incidence"].item()
    assert risk == pytest.approx(-np.expm1(-baseline * np.exp(fit.params["admission_coef[z]"])), abs=1e-3)
    with pytest.raises(lp.DataError, match="last rows of ids 0 end in one"):
        fit.predict_incidence(subjects=rows[:1], **AHEAD)


def test_the_report_says_what_it_cannot_draw(tmp_path, monkeypatch):
    monkeypatch.setattr("ltrc_pp.plots.gallery._SIMULATED", 0)
    counted(death="z").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count("would not fit the events that are drawn") == 3 and page.count("<img") == 4


@pytest.mark.parametrize("on_healthy_rows", ["zero", "the later time"])
def test_the_time_of_an_illness_serves_those_who_are_ill(on_healthy_rows):
    rows = history_tables("transitions")[1]
    onset = rows["start"].where(rows["state"] == "ill")
    rows = rows.assign(z=onset if on_healthy_rows == "zero" else onset.groupby(rows["id"]).transform("max")).fillna(
        {"z": 0}
    )
    causes = {"illness": history_recovery.move("healthy", "ill"), "death": history_recovery.move("healthy", "dead")}
    causes["late"] = "Transition(start, stop, state == 'ill', to == 'dead') ~ z"
    fit, ask = histories("transitions", survival=causes, subjects=rows).fit(), {"landmark": 3, "times": [5], "draws": 0}
    with pytest.raises(lp.DataError, match="changes with the events of 'illness'"):
        fit.predict_survival(subjects=newcomer(state="healthy", to=None, z=0), **ask)
    survival = fit.predict_survival(subjects=newcomer(start=2.0, state="ill", to=None, z=2), **ask)["survival"].item()
    assert survival == pytest.approx(fit.survival([5], {"z": 2}, cause="late", start=3)["survival"].item(), abs=1e-3)
