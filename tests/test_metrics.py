import numpy as np
import pytest
from sksurv import metrics
from sksurv.util import Surv

import ltrc_pp as lp


def cohort(seed, count, late=True, second_cause=0.0):
    """Late entrants drop out sooner after the landmark, and about half of the population never enters."""
    rng = np.random.default_rng(seed)
    rate, entry = rng.lognormal(-1, 1, count), rng.uniform(0, 3, count) * late
    first, other = rng.exponential(1 / rate), rng.exponential(1, count) / max(second_cause, 1e-12)
    time, censor = np.minimum(first, other), entry + rng.exponential(np.where(entry > 2, 0.5, 3))
    risk = (1 - np.exp(-1.5 * (rate + second_cause))) * rate / (rate + second_cause)
    ended = time <= censor
    seen = {
        "risk": risk,
        "entry": entry,
        "exit": np.minimum(time, censor),
        "event": ended & (first < other),
        "competing": ended & (other < first),
    }
    return {name: values[time > entry] for name, values in seen.items()}, np.where(first < other, first, np.inf)[
        time > entry
    ]


def test_without_late_entry_the_scores_are_scikit_survivals():
    seen = cohort(0, 500, late=False)[0]
    seen["risk"] = seen["risk"].round(2)  # tied predictions
    outcome, window = Surv.from_arrays(seen["event"], seen["exit"]), {"landmark": 0, "horizon": 1.5, "resamples": 0}
    assert lp.metrics.auc(**seen, **window).estimate == pytest.approx(
        metrics.cumulative_dynamic_auc(outcome, outcome, seen["risk"], 1.5)[0][0]
    )
    assert lp.metrics.brier_score(**seen, **window).estimate == pytest.approx(
        metrics.brier_score(outcome, outcome, 1 - seen["risk"], 1.5)[1][0]
    )


def uncensored_scores(seen, truth):
    scored = (seen["entry"] <= 2) & (seen["exit"] > 2)
    risk, case = seen["risk"][scored], truth[scored] <= 3.5
    return np.mean(np.searchsorted(np.sort(risk[~case]), risk[case])) / (~case).sum(), np.mean((case - risk) ** 2)


@pytest.mark.parametrize("second_cause", [0, 0.3])
def test_under_heavy_truncation_the_scores_are_those_of_the_uncensored_truth(second_cause):
    seen, truth = cohort(1, 400_000, second_cause=second_cause)
    window = {"landmark": 2, "horizon": 3.5, "resamples": 0}
    scores = [measure(**seen, **window).estimate for measure in (lp.metrics.auc, lp.metrics.brier_score)]
    np.testing.assert_allclose(scores, uncensored_scores(seen, truth), atol=0.004)
    table = lp.metrics.calibration(**seen, **window)
    np.testing.assert_allclose(table["observed"], table["predicted"], atol=0.015)


@pytest.mark.slow
def test_the_intervals_cover():
    truths, covered = uncensored_scores(*cohort(1, 1_000_000)), []
    for seed in range(150):
        scores = [
            measure(**cohort(seed, 1500)[0], landmark=2, horizon=3.5, level=0.9)
            for measure in (lp.metrics.auc, lp.metrics.brier_score)
        ]
        covered.append([score.lower < truth < score.upper for score, truth in zip(scores, truths)])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.06)


def test_a_tie_counts_the_event_before_the_censoring():
    # One of four has the event at 1, and one of the three others is censored then: the risk by 2 is 1/4.
    arguments = {
        "risk": [0.0] * 4,
        "entry": [0] * 4,
        "exit": [1, 1, 2, 3],
        "event": [1, 0, 0, 0],
        "landmark": 0,
        "horizon": 2,
    }
    assert lp.metrics.brier_score(**arguments).estimate == pytest.approx(0.25)
    assert lp.metrics.brier_score(**arguments, weights=[3, 1, 1, 1]).estimate == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": [0.1, np.nan]}, "`risk` is missing for 1"),
        ({"risk": [0.1, 2]}, "probabilities"),
        ({"exit": [1]}, "one value per subject"),
        ({"event": [1, 2]}, "0 or 1"),
        ({"horizon": 9}, "followed to the horizon"),
        ({"horizon": 0}, "must be later"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(lp.DataError, match=message):
        lp.metrics.brier_score(
            **{"risk": [0.1, 0.2], "entry": [0, 0], "exit": [1, 3], "event": [1, 0], "landmark": 0, "horizon": 2}
            | changes
        )


def test_a_window_in_which_everyone_has_the_event_has_a_brier_score():
    score = lp.metrics.brier_score([0.9, 0.8, 0.7], [0, 0, 0], [330, 340, 355], [1, 1, 1], landmark=300, horizon=360)
    assert score.estimate == pytest.approx(0.14 / 3)


def test_a_group_whose_last_member_is_censored_has_its_kaplan_meier_risk_and_a_warning():
    follow_up = [0] * 6, [9, 9, 9, 1, 2, 3], [0, 0, 0, 1, 0, 0]
    with pytest.warns(lp.DataWarning, match=r"risks from 0\.7 to 0\.9, nobody is followed to the horizon"):
        table = lp.metrics.calibration([0.1, 0.2, 0.3, 0.7, 0.8, 0.9], *follow_up, landmark=0, horizon=4, groups=2)
    np.testing.assert_allclose(table["observed"], [0, 1 / 3])


def test_a_landmark_for_each_subject_scores_as_the_time_since_it_does():
    people = lp.datasets.load_pbc("age").subjects
    entry, exit, event = (people[name] for name in ("entry", "exit", "event"))
    for score in (lp.metrics.auc, lp.metrics.brier_score):
        own = score(entry / 100, entry, exit, event, landmark=entry, horizon=entry + 5)
        assert own == pytest.approx(score(entry / 100, 0 * entry, exit - entry, event, landmark=0, horizon=5))
    with pytest.raises(lp.DataError, match=r"`landmark`.*one length for all"):
        lp.metrics.auc(entry / 100, entry, exit, event, landmark=entry, horizon=90)
