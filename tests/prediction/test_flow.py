"""The predictor of events against matrix exponentials, renewal theory and sums over jumps that are done by hand."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from support import bystander, history_tables, newcomer, recurrences, small, small_tables, stays, unmarked

import ltrc_pp as lp
from ltrc_pp.prediction import refinement
from ltrc_pp.prediction.exponential import Arc, evolve, hazard_for, mean_survival

CONSTANT = {"baseline": "piecewise", "knots": 0}


def move(source, target, clock="forward", terms="1"):
    return f"Transition(start, stop, state == '{source}', to == '{target}', clock='{clock}') ~ {terms}"


@cache
def hospital(clock, **settings):
    moves = {"admit": ("home", "ward"), "leave": ("ward", "home"), "die": ("ward", "dead")}
    return unmarked({name: move(*own, clock) for name, own in moves.items()}, stays(), **settings)


@pytest.mark.parametrize("size", [1e-6, 0.3, 4.0, 1e5])
def test_one_period_is_scipys_matrix_exponential(size):
    rng, pairs = np.random.default_rng(0), [(0, 1), (1, 0), (1, 2), (2, 2), (2, 3), (0, 3)]
    hazards, start = size * rng.exponential(size=(6, 5, 1)), rng.dirichlet(np.ones(4), 5).T[:, :, None]
    end, mean = np.array(evolve(list(start), [Arc(*pair, own) for pair, own in zip(pairs, hazards)]))[..., 0]
    for chain in range(5):
        rates = np.zeros((8, 8))
        for (source, target), own in zip(pairs, hazards[:, chain, 0]):
            np.add.at(rates, ([source, source], [source, target]), [-own, own])
        rates[:4, 4:] = np.eye(4)  # the last four count the time in each state
        expected = start[:, chain, 0] @ linalg.expm(rates)[:4]
        np.testing.assert_allclose(np.append(end[:, chain], mean[:, chain]), expected, rtol=1e-8, atol=1e-12)


def test_the_hazard_that_gives_a_mean_survival_is_found():
    hazards = np.geomspace(1e-7, 1e7, 50)
    np.testing.assert_allclose(hazard_for(mean_survival(hazards)), hazards, rtol=1e-7)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_constant_hazards_are_exact_though_stays_last_days_and_the_horizon_years(clock):
    fit, times = hospital(clock, **CONSTANT), [0.002, 1, 9]
    admit, leave, die = np.exp(fit.params.iloc[-3:])
    # Home, ward and dead, and then the count of admissions.
    rates = np.array([[-admit, admit, 0, admit], [leave, -leave - die, die, 0], [0] * 4, [0] * 4])
    expected = np.array([linalg.expm(rates * time)[0] for time in times]).T
    ask = {"subjects": newcomer(state="home", to=None), "landmark": 0.5, "horizons": times, "draws": 0}
    assert leave > 100 * admit / 3
    np.testing.assert_allclose(fit.predict_states(**ask)["probability"], expected[:3].ravel(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict_events(**ask, cause="admit")["events"], expected[3], rtol=1e-6)
    np.testing.assert_allclose(fit.predict_hazard(**ask, cause="leave")["hazard"], leave, rtol=1e-4)


@pytest.mark.medium
@pytest.mark.parametrize("shape", [0.8, 2.0])
def test_frequent_events_number_what_renewal_theory_says(shape):
    """After many gaps with mean μ and variance σ², the count is t / μ + (σ² / μ² − 1) / 2."""
    times = np.cumsum(0.05 * np.random.default_rng(0).weibull(shape, (15, 150)), axis=1)
    fit = unmarked("Recurrent(start, stop, event, clock='reset') ~ 1", recurrences(times, 4), baseline="weibull")
    level, power = fit.params.iloc[-2], 1 + fit.params.iloc[-1]
    mean, square = (power / np.exp(level)) ** (np.array([1, 2]) / power) * special.gamma(1 + np.array([1, 2]) / power)
    count = fit.predict_events(subjects=newcomer(event=np.nan), landmark=0, times=[3], draws=0)["events"].item()
    assert count == pytest.approx(3 / mean + square / mean**2 / 2 - 1, rel=2e-3) and count > 40


@pytest.mark.filterwarnings("ignore:(Times up to|At a typical jump)")
@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize("unit", [None, 0.5])
def test_step_baselines_give_the_sum_over_their_jumps_in_which_nobody_moves_twice_at_once(clock, unit):
    rows = history_tables("transitions")[1]
    if unit:
        rows = rows.assign(**{edge: unit * np.ceil(rows[edge] / unit) for edge in ("start", "stop")})
        rows = rows.groupby("id").filter(lambda own: (own["stop"] > own["start"]).all())
    causes = {"fall": move("healthy", "ill"), "die": move("healthy", "dead"), "late": move("ill", "dead", clock)}
    fit = unmarked(causes, rows, ties="breslow")  # whose jumps are the same in a prediction of several causes
    times = np.unique(rows["stop"][rows["stop"].between(2, 5, "right")])
    fall, die = (np.diff(fit.cumulative_hazard([2, *times], cause=name)) for name in ("fall", "die"))
    healthy = np.exp(-np.cumsum(np.append(0, fall + die)))
    fallen = -np.diff(healthy) * fall / np.maximum(fall + die, 1e-300)
    ends = (0 * times, 5 - times) if clock == "reset" else (times, 5 + 0 * times)
    ill = fallen @ np.exp(np.subtract(*(fit.cumulative_hazard(own, cause="late") for own in ends)))
    table = fit.predict_states(subjects=newcomer(state="healthy", to=None, start=2.0), landmark=2, times=[5], draws=0)
    np.testing.assert_allclose(table["probability"], [healthy[-1], ill, 1 - healthy[-1] - ill], atol=5e-4)


@pytest.mark.medium
@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_model_predicts_alike_as_a_surv_and_as_a_transition_across_a_switch_in_time(baseline):
    visits, subjects = small_tables()
    subjects = subjects.assign(state="alive", to=np.where(subjects["event"], "dead", "censored"), s=3 + subjects["x"])
    lefts = "Surv(entry, exit, event)", "Transition(entry, exit, state == 'alive', to == 'dead')"
    fits = [
        small(visits, subjects, survival=f"{own} ~ value(y) + I(time > s)", baseline=baseline).fit() for own in lefts
    ]
    for method in ("predict_survival", "predict_incidence", "predict_hazard"):
        tables = (getattr(fit, method)(landmark=2, times=[1, 3, 5], draws=5) for fit in fits)
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_competing_hazards_that_jump_at_a_switch_are_exact():
    subjects = small_tables(300)[1].eval("kind = event * (1 + id % 2)\ns = 2 + id % 7 / 3")
    causes = {f"c{code}": f"Surv(entry, exit, kind == {code}) ~ I(time > s)" for code in (1, 2)}
    fit = lp.JointModel(
        "y ~ 1 + (1 | id)", causes, bystander(subjects, "entry", "exit"), subjects, time="time", **CONSTANT
    ).fit()
    before = np.exp(fit.params.iloc[-2:].to_numpy())
    after, switch = before * np.exp(fit.params.iloc[:2].to_numpy()), 2.7
    reached = np.exp(-before.sum() * (switch - 1))
    expected = before / before.sum() * (1 - reached) - reached * after / after.sum() * np.expm1(
        after.sum() * (switch - 5)
    )
    table = fit.predict_incidence(subjects={"id": [0], "entry": [1], "s": [switch]}, landmark=1, times=[5], draws=0)
    np.testing.assert_allclose(table["incidence"], expected, rtol=1e-9)


@pytest.mark.medium
def test_the_memory_for_a_clock_that_resets_is_in_proportion_to_the_times():
    fit, peaks = hospital("reset", **CONSTANT), []
    for count in (1_000, 10_000):
        tracemalloc.start()
        fit.predict_states(
            subjects=newcomer(state="home", to=None), landmark=0, times=np.linspace(0, 3, count), draws=0
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(12 * peaks[0], 2e8)


@pytest.mark.medium
def test_a_prediction_that_misses_its_tolerance_at_the_finest_setting_says_so(monkeypatch):
    assert refinement.first_settled(lambda n: np.array([1 / n]), [10, 1000, 1200, 5000], "periods") == 1000
    with pytest.warns(lp.ConvergenceWarning, match="most periods.*off by 0.001"):
        assert refinement.first_settled(lambda n: np.array([1 / n]), [10, 500, 1000], "periods") == 1000
    # Every setting is finer than the one before, so a tolerance that cannot be met is not met.
    monkeypatch.setattr(refinement, "_TOLERANCE", 1e-11)
    monkeypatch.setattr(refinement, "PILOT", 1)
    with pytest.warns(lp.ConvergenceWarning) as caught:
        hospital("reset", baseline="weibull").predict_survival(
            subjects=newcomer(state="home", to=None), landmark=0, times=[3], draws=0
        )
    assert any("most periods" in str(each.message) for each in caught)


@pytest.mark.medium
@pytest.mark.parametrize(("times", "draws"), [(1, 10**11), (100_000, 50_000)])
def test_far_too_many_draws_are_refused_before_they_are_made(times, draws):
    ask = {"subjects": newcomer(state="home", to=None), "landmark": 1, "times": np.linspace(2, 3, times)}
    with pytest.raises(MemoryError, match="fewer `draws`"):
        hospital("forward", **CONSTANT).predict_response(**ask, draws=draws)
