"""The curves that assume no model, and the cohorts of event histories that they are set against."""

import history_recovery
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sksurv.nonparametric import cumulative_incidence_competing_risks
from support import COMPETING, examined, histories, history_fit, history_tables, pbc, recurrences

import ltrc_pp as lp
from ltrc_pp.diagnostics.comparison import Comparison
from ltrc_pp.diagnostics.nonparametric import estimator_for

KINDS = ["recurrent", "transitions", "interval"]


def curve(model, cause, times, start=-np.inf):
    cohort, diagram = model._study.cohort, model._study.design.formulas.diagram
    return estimator_for(diagram, cause).curves(cohort, cohort.weights, start, np.array(times, float))


def test_cumulative_incidence_is_scikit_survivals():
    subjects = lp.datasets.load_pbc("years").subjects
    codes = subjects["outcome"].map({"death": 1, "transplant": 2}).astype(float).fillna(0).astype(int)
    times, expected = cumulative_incidence_competing_risks(codes, subjects["exit"])
    model = pbc("years", survival=COMPETING)
    np.testing.assert_allclose([curve(model, cause, times)[0] for cause in (0, 1)], expected[1:], atol=1e-12)


def test_the_states_chances_with_late_entry_are_those_worked_by_hand():
    rows = [(1, 0, 1, "a", "b"), (1, 1, 4, "b", "c"), (2, 0, 2, "a", "c"), (3, 1.5, 5, "a", "-"), (4, 3, 6, "b", "-")]
    moves = {a + b: f"Transition(start, stop, state == '{a}', to == '{b}') ~ 1" for a, b in ("ab", "ac", "bc")}
    model = lp.JointModel(None, moves, subjects=pd.DataFrame(rows, columns=["id", "start", "stop", "state", "to"]))
    expected = [[1, 0, 0], [1 / 2, 1 / 2, 0], [1 / 4, 1 / 2, 1 / 4], [1 / 4, 1 / 4, 1 / 2]]
    np.testing.assert_allclose(curve(model, None, [0.5, 1, 2, 4]).T, expected)
    np.testing.assert_allclose(curve(model, None, [4], start=1.5).T, [[1 / 2, 0, 1 / 2]])


def test_with_no_censoring_the_mean_count_is_the_mean():
    times = np.random.default_rng(0).exponential(1, (30, 9)).cumsum(axis=1)
    model = lp.JointModel(None, "Recurrent(start, stop, event) ~ 1", subjects=recurrences(times, 4))
    np.testing.assert_allclose(curve(model, None, [1, 3])[0], [(times <= t).sum() / 30 for t in (1, 3)])


def test_turnbulls_curve_maximizes_the_likelihood_with_late_entry():
    rng = np.random.default_rng(1)
    entry, onsets = rng.integers(0, 3, 200), rng.exponential(4, 200)
    table = examined(onsets, entry[:, None] + np.append(np.zeros((200, 1)), rng.integers(1, 3, (200, 2)).cumsum(1), 1))
    table = table.assign(entry=entry)[onsets > entry]
    model = lp.JointModel(None, "Interval(entry, free, seen) ~ 1", subjects=table, baseline="weibull")

    def survival(hazards):
        return np.append(np.cumprod(np.append(1, 1 - hazards)), 0)

    def deviance(hazards):
        at = [survival(hazards)[np.minimum(table[name], 7).astype(int)] for name in ("entry", "free", "seen")]
        return -np.log((at[1] - at[2]) / at[0]).sum()

    best = optimize.minimize(deviance, np.full(6, 0.2), bounds=[(1e-9, 0.999)] * 6, tol=1e-12).x
    np.testing.assert_allclose(curve(model, None, range(6))[0], survival(best)[:6], atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_of_a_history_are_tables_that_the_model_takes(kind):
    visits, subjects = history_fit(kind).simulate(random_seed=1)
    again = histories(kind, visits=visits, subjects=subjects).fit()
    assert again.converged and subjects["id"].nunique() == 150
    assert ((again.params - history_fit(kind).params) / again.standard_errors).abs().max() < 4


@pytest.mark.medium
@pytest.mark.parametrize("kind", KINDS)
def test_the_datas_curves_lie_among_those_of_the_replicates(kind):
    fit = history_fit(kind)
    for cause in fit._fitted.cause_names:
        both = Comparison(fit._results, cause, 1.5)
        drawn, middle = both.replicated(25, None, 0)[:, 0], np.searchsorted(both.times, [3, 5])
        assert (np.abs(both.observed()[0] - drawn.mean(axis=0)) < 3 * drawn.std(axis=0))[middle].all(), cause


@pytest.mark.medium
@pytest.mark.parametrize(("clock", "baseline"), [("forward", "step"), ("reset", "step"), ("reset", "weibull")])
def test_replicated_counts_are_the_predicted_ones(clock, baseline):
    times = np.random.default_rng(0).weibull(0.7, (60, 30)).cumsum(axis=1)
    hazard = f"Recurrent(start, stop, event, clock='{clock}') ~ 1"
    fit = lp.JointModel(None, hazard, subjects=recurrences(times, 4), baseline=baseline).fit()
    counts = fit.simulate(40, random_seed=0).subjects.query("stop <= 3")["event"].sum() / (40 * 60)
    assert counts == pytest.approx(fit.standardize(3, measure="events")["estimate"][0], rel=0.04)


def test_an_illness_is_looked_for_at_the_visits_if_the_real_one_was():
    visits, subjects = history_tables("interval")
    looks = visits.assign(
        onset=history_recovery.simulate("interval", 150, seed=1)[0].latent["illness_onset"][visits["id"]].to_numpy()
    )
    free, seen = (looks.query(each).groupby("id")["time"] for each in ("time < onset", "time >= onset"))
    subjects = subjects.assign(illness_last_free=free.max(), illness_first_seen=seen.min())
    drawn = (
        histories(
            "interval",
            subjects=subjects,
            visits=looks.query("time <= @subjects.illness_first_seen.fillna(99)[id].values"),
        )
        .fit()
        .simulate(random_seed=1)
    )
    both = drawn.visits.merge(drawn.subjects, on="id")
    assert not (both["time"] > both["illness_first_seen"]).any()
    last = both.query("illness_first_seen.isna()").groupby("id").agg({"time": "max", "illness_last_free": "first"})
    assert (last["time"] == last["illness_last_free"]).mean() > 0.6


def test_a_model_of_an_illness_alone_ends_follow_up_at_the_last_examination():
    rng = np.random.default_rng(2)
    table = examined(rng.exponential(3, 300), np.tile(np.arange(1.0, 5), (300, 1)))
    fit = lp.JointModel(None, "Interval(free, seen) ~ 1", subjects=table, baseline="weibull").fit()
    drawn = fit.simulate(10, random_seed=0).subjects
    for name in ("free", "seen"):
        shares = [own[name].replace(np.inf, np.nan).fillna(9).value_counts(normalize=True) for own in (drawn, table)]
        assert shares[0].sub(shares[1], fill_value=0).abs().max() < 0.05
