"""Predictions that the data cannot support are warned of or refused, and none reads the future."""

from functools import cache, partial

import history_recovery
import numpy as np
import pandas as pd
import pytest
from support import histories, history_tables, newcomer, recurrences, unmarked

import ltrc_pp as lp

SPAN = ("entry", "exit")


@cache
def two_sites(baseline):
    """Site 0 is followed from 0 to 3 and from 6 to 9, and site 1 from 3 to 6."""
    life, wave = np.random.default_rng(0).exponential(4, 450), np.arange(450) % 3
    subjects = pd.DataFrame({"id": range(450), "site": wave % 2, "entry": 3.0 * wave, "event": life < 3})
    subjects["exit"] = subjects["entry"] + np.minimum(life, 3)
    return unmarked("Surv(entry, exit, event) ~ strata(site)", subjects, SPAN, baseline=baseline)


@pytest.mark.parametrize(
    ("baseline", "site", "landmark", "message"),
    [
        ("step", 1, 0, "stratum 1 before 3, so no risk is counted"),
        ("weibull", 1, 0, "stratum 1 before 3, so the hazard there is extrapolated"),
        ("step", 0, 2, "stratum 0 from 3 to 6"),
    ],
)
def test_a_time_at_which_nobody_in_the_stratum_was_at_risk_is_warned_of(baseline, site, landmark, message, tmp_path):
    two_sites(baseline).save(tmp_path / "fit.nc", data=False)
    fit, new = lp.load(tmp_path / "fit.nc"), {"id": [0], "site": [site], "entry": [0.0]}
    with pytest.warns(lp.DataWarning, match=message):
        fit.predict_survival(subjects=new, landmark=landmark, horizons=[2], draws=0)
    with pytest.warns(lp.DataWarning, match=message):
        fit.survival([landmark + 2], {"site": site}, start=landmark)
    assert fit.predict_survival(subjects=new, landmark=3 * site, horizons=[2], draws=0)["survival"].item() < 0.8


@pytest.mark.filterwarnings("ignore:Times up to")
@pytest.mark.medium
def test_a_time_at_which_nobody_was_in_the_state_is_warned_of_for_those_who_are_in_it():
    rows = history_tables("transitions")[1]
    rows = rows[~rows["id"].isin(rows.query("state == 'ill' and start < 3")["id"])]
    moves = {"fall": ("healthy", "ill"), "die": ("healthy", "dead"), "late": ("ill", "dead")}
    fit = unmarked({name: history_recovery.move(*own) for name, own in moves.items()}, rows)
    ask = {"landmark": 1, "times": [4], "draws": 0}
    with pytest.warns(lp.DataWarning, match="nobody at risk for 'late' before 3"):
        fit.predict_survival(subjects=newcomer(state="ill", to=None), **ask)
    assert fit.predict_survival(subjects=newcomer(state="healthy", to=None), **ask)["survival"].item() < 1


def test_a_clock_that_resets_is_only_beyond_its_follow_up_if_it_is_likely_to_get_there():
    times = np.cumsum(np.random.default_rng(0).exponential(0.3, (25, 40)), axis=1)
    fit = unmarked(
        "Recurrent(start, stop, event, clock='reset') ~ 1", rows := recurrences(times, 5.0), baseline="weibull"
    )
    longest, new = (rows["stop"] - rows["start"]).max(), newcomer(event=np.nan)
    count = fit.predict_events(subjects=new, landmark=0, times=[2 * longest], draws=0)["events"].item()
    assert count == pytest.approx(2 * longest / 0.3, rel=0.15)
    with pytest.warns(lp.DataWarning, match="on its own clock"):
        fit.predict_events(subjects=new, landmark=0.95 * longest, horizons=[longest], draws=0)


def test_breslows_large_jumps_are_warned_of_and_the_advice_gives_the_datas_own_share():
    years = np.ceil(np.random.default_rng(0).exponential(1.5, 600))
    subjects = pd.DataFrame({"id": range(600), "entry": 0.0, "exit": np.minimum(years, 5), "event": years <= 5})
    fit = unmarked("Surv(exit, event) ~ 1", subjects, SPAN, ties="breslow")
    ask = {"landmark": 0, "times": [2], "draws": 0}
    with pytest.warns(lp.DataWarning, match="understates the risk.*ties='efron'"):
        assert fit.predict_survival(**ask)["survival"][0] > np.mean(years > 2) + 0.08
    with pytest.warns(lp.DataWarning, match="understates the risk"):
        fit.survival([2])
    fit = unmarked("Surv(exit, event) ~ 1", subjects, SPAN)
    assert fit.predict_survival(**ask)["survival"][0] == pytest.approx(np.mean(years > 2), abs=2e-3)
    rounded = subjects.assign(free=subjects["exit"] - subjects["event"], seen=subjects["exit"].where(subjects["event"]))
    fit = unmarked("Interval(entry, free, seen) ~ 1", rounded, SPAN, baseline="piecewise", knots=[1, 2])
    assert fit.predict_survival(**ask)["survival"][0] == pytest.approx(np.mean(years > 2), abs=1e-4)


@pytest.mark.parametrize("copy", [lambda ill: ill * 1, lambda ill: ill.map({True: "sick", False: "fine"})])
def test_a_copy_of_the_state_is_refused_as_the_state_is(copy, tmp_path):
    rows = history_tables("transitions")[1]
    death = "Transition(start, stop, state.isin(['healthy', 'ill']), to == 'dead') ~ sick"
    causes = {"illness": history_recovery.move("healthy", "ill"), "death": death}
    fit = histories("transitions", survival=causes, subjects=rows.assign(sick=copy(rows["state"] == "ill"))).fit()
    fit.save(tmp_path / "fit.nc", data=False)
    new = newcomer(state="healthy", to=None, sick=copy(pd.Series([False])))
    with pytest.raises(ValueError, match="reads 'sick' as a covariate"):
        lp.load(tmp_path / "fit.nc").predict_states(subjects=new, landmark=2, times=[5])


def diagnosed(never, term="I(maximum(time - diagnosis, 0))"):
    """A marker that falls from the diagnosis on, and is measured after it too."""
    rng = np.random.default_rng(3)
    level = rng.normal(size=200)
    onset = rng.exponential(7 * np.exp(-0.5 * level))
    subjects = pd.DataFrame({"id": range(200), "exit": np.minimum(onset, 7), "event": onset < 7})
    subjects["diagnosis"] = np.where(onset < 7, onset.round(2), never)
    visits = pd.DataFrame({"id": np.repeat(range(200), 8), "time": np.tile(np.arange(8.0), 200)})
    visits["y"] = rng.normal(level[visits["id"]] - np.maximum(visits["time"] - onset[visits["id"]], 0), 0.5)
    formulas = f"y ~ {term} + (1 | id)", "Surv(exit, event) ~ value(y)"
    return lp.JointModel(*formulas, visits, subjects, time="time", after_exit="keep").fit(), visits, subjects


@pytest.mark.medium
@pytest.mark.parametrize("never", [np.inf, 99])
def test_a_later_diagnosis_is_not_read(never):
    fit, visits, subjects = diagnosed(never)
    ask, blind = {"landmark": 1, "times": [6], "draws": 0}, subjects.assign(diagnosis=np.inf)
    well = subjects["exit"] > 1.01
    expected = fit.predict_survival(visits, blind, **ask)["survival"][well]
    for tables in ((), (visits, subjects)):
        np.testing.assert_allclose(fit.predict_survival(*tables, **ask)["survival"][well], expected, atol=1e-3)
    paths = (fit.predict_trajectory(*tables, **ask)["trajectory"][well] for tables in ((), (visits, blind)))
    np.testing.assert_allclose(*paths, atol=1e-3)
    held_out = fit.cross_validate(landmark=1, horizon=6, folds=4)["risk"]
    assert np.corrcoef(held_out[expected.index], 1 - expected)[0, 1] > 0.9


@pytest.mark.parametrize(("term", "name"), [("I(time - exit)", "exit"), ("time:event", "event")])
def test_a_covariate_that_tells_the_outcome_in_another_way_is_not_scored(term, name):
    fit, visits, subjects = diagnosed(np.inf, term)
    with pytest.raises(lp.DataError, match=f"'{name}' tells a subject's own later event"):
        fit.cross_validate(landmark=1, horizon=6)
    ask = {"landmark": 1, "times": [6], "draws": 0}
    for act in (fit.predict_survival, fit.predict_trajectory, partial(fit.predict_survival, visits, subjects)):
        with pytest.raises(lp.DataError, match="would read the future"):
            act(**ask)
    for act in (fit.simulate, partial(fit.standardize, [3])):
        with pytest.raises(lp.DataError, match="would read the future"):
            act()
    assert fit.predict_trajectory(visits, subjects, **ask)["trajectory"].notna().all()
    assert name in fit.check().loc["covariates", "finding"]


def test_a_drawn_marker_falls_from_the_drawn_diagnosis():
    fit = diagnosed(99)[0]
    visits, subjects = fit.simulate(5, random_seed=0)
    np.testing.assert_array_equal(subjects["diagnosis"], subjects["exit"].where(subjects["event"] == 1, 99))
    visits = visits.merge(subjects, on=["replicate", "id"]).eval("since = time - diagnosis")
    columns = visits.assign(since=visits["since"].clip(lower=0))[["since", "y"]]
    within = columns - columns.groupby([visits["replicate"], visits["id"]]).transform("mean")
    assert np.polyfit(within["since"], within["y"], 1)[0] == pytest.approx(-1, abs=0.03)
