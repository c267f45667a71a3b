"""Baselines for events that are only known to lie between two examinations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import examined, unmarked

import ltrc_pp as lp

LEFT, SPAN = "Interval(entry, free, seen) ~ 1", ("entry", "last")
WAVES = np.tile([2.0, 4.0, 6.0], (300, 1))


def examined_once():
    rng = np.random.default_rng(4)
    return examined(rng.exponential(6, 500), rng.uniform(1, 10, (500, 1)))


def by_hand(table, cumulative_hazard, start):
    """The parameters that maximize the product of the intervals' chances."""

    def loss(at):
        return -np.log(np.subtract(*(np.exp(-cumulative_hazard(table[end], *at)) for end in ("free", "seen")))).sum()

    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x


def test_a_piece_that_holds_no_midpoint_is_estimated():
    table = examined_once()
    fit = unmarked(LEFT, table, SPAN, baseline="piecewise", knots=[5.5])
    best = by_hand(table, lambda t, a, b: np.exp(a) * np.minimum(t, 5.5) + np.exp(b) * np.maximum(t - 5.5, 0), [-2, -2])
    np.testing.assert_allclose(fit.params.iloc[-2:], best, atol=2e-3)


def test_a_spline_has_knots_past_the_last_midpoint_and_claims_no_stretch_without_events():
    fit = unmarked(LEFT, examined_once(), SPAN, baseline="spline", knots=3)
    assert "no event between" not in repr(fit) and fit._fitted.design.causes[0].baselines[0].knots[-2] > 4.5


def test_the_advice_for_few_waves_can_be_followed():
    table = examined(np.random.default_rng(0).exponential(6, 300), WAVES)
    with pytest.raises(lp.DataError, match=r"has 3\. Merge strata, or use baseline='weibull'"):
        unmarked(LEFT, table, SPAN, baseline="penalized_spline")
    assert unmarked(LEFT, table, SPAN, baseline="weibull").converged


@pytest.mark.parametrize("shape", [0.1, 0.2])
def test_a_weibull_hazard_that_falls_steeply_is_fitted(shape):
    table = examined(6 * np.random.default_rng(1).weibull(shape, 300), WAVES)
    fit = unmarked(LEFT, table, SPAN, baseline="weibull")
    best = by_hand(table, lambda t, a, b: np.exp(a) * t ** (1 + b) / (1 + b), [-2, shape - 1])
    assert ((fit.params.iloc[-2:] - best) / fit.standard_errors.iloc[-2:]).abs().max() < 0.02


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:Times up to.*'death'")
@pytest.mark.parametrize("baseline", ["spline", "penalized_spline"])
def test_past_the_last_examination_a_spline_stays_level_and_a_prediction_says_so(baseline):
    rng = np.random.default_rng(0)
    onset, death = rng.exponential(8, 250), rng.exponential(14, 250)
    looks = np.cumsum(rng.uniform(0.5, 1.3, (250, 4)), axis=1)
    table = examined(onset, np.where(looks < death[:, None], looks, 0)).assign(
        exit=np.minimum(death, 12), dead=death < 12
    )
    causes = {"ill": LEFT, "death": "Surv(entry, exit, dead) ~ after(ill)"}
    fit = unmarked(causes, table, ("entry", "exit"), baseline={"ill": baseline, "death": "weibull"})
    rates = np.diff(fit.cumulative_hazard([table["free"].max(), 6, 9, 12], cause="ill")) / [
        6 - table["free"].max(),
        3,
        3,
    ]
    np.testing.assert_allclose(rates, rates[0])
    with pytest.warns(lp.DataWarning, match="end of follow-up for 'ill'"):
        fit.predict_states(landmark=1, times=[10], draws=0)


def test_two_illnesses_that_share_nothing_are_fitted_and_predicted_as_each_is_alone():
    rng = np.random.default_rng(0)
    looks = np.cumsum(rng.uniform(1, 2, (200, 5)), axis=1)
    first, second = (examined(scale * rng.weibull(1.4, 200), looks) for scale in (6, 9))
    table = first.assign(free2=second["free"], seen2=second["seen"])
    causes = {"one": LEFT, "two": "Interval(entry, free2, seen2) ~ 1"}
    both = unmarked(causes, table, SPAN, baseline="weibull")
    alone = [unmarked(LEFT, own, SPAN, baseline="weibull") for own in (first, second)]
    np.testing.assert_allclose(both.params.iloc[-4:], pd.concat(own.params.iloc[-2:] for own in alone), atol=2e-3)
    # Last seen well at 1 and at 2, so either may have begun by the landmark.
    new = {"id": [0], "entry": [0], "free": [1], "seen": [np.nan], "free2": [2], "seen2": [np.nan]}
    one, two = (np.exp(-own.cumulative_hazard(5, start=start)) for own, start in zip(alone, (1, 2)))
    expected = {
        "healthy": one * two,
        "one": (1 - one) * two,
        "two": one * (1 - two),
        "one + two": (1 - one) * (1 - two),
    }
    found = both.predict_states(subjects=new, landmark=3, times=[5], draws=0).set_index("state")["probability"]
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), atol=1e-3)


@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
@pytest.mark.parametrize(("count", "jitter"), [(300, 0.1), (1500, 0.03)])
def test_default_knots_ask_no_more_than_four_waves_can_tell(baseline, count, jitter):
    rng = np.random.default_rng(2)
    waves = np.array([2.0, 4, 6, 8])
    onset = rng.exponential(8, count)
    fit = unmarked(LEFT, examined(onset, waves + rng.uniform(-jitter, jitter, (count, 4))), SPAN, baseline=baseline)
    assert fit.converged
    still_free = np.exp(-fit.cumulative_hazard(waves))
    np.testing.assert_allclose(still_free, (onset[:, None] > waves).mean(axis=0), atol=0.02)
