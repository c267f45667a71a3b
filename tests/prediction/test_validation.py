"""Cross-validation on the age scale, over several landmarks, between two models and for an unseen illness."""

import history_recovery
import numpy as np
import pandas as pd
import pytest
from support import SURV, examined, history_fit, small, small_fit, small_tables

import ltrc_pp as lp

SUBJECTS = small_tables()[1].set_index("id")


@pytest.mark.medium
def test_each_subject_has_their_own_landmark_however_it_is_given():
    window = {"landmark": SUBJECTS["entry"].iloc[::-1], "horizon": SUBJECTS["entry"] + 2}
    table = small_fit().cross_validate(**window, folds=2)
    named = small_fit().cross_validate(landmark="entry", horizon=window["horizon"].to_dict(), folds=2)
    shifted = small_fit().cross_validate(landmark=0, horizon=2, since_entry=True, folds=2)
    pd.testing.assert_frame_equal(table, named)
    np.testing.assert_allclose(shifted[["risk", "exit"]], np.transpose([table["risk"], table["exit"] - table["entry"]]))
    assert lp.metrics.auc(**table, **window) == lp.metrics.auc(**shifted, landmark=0, horizon=2)
    mark = SUBJECTS.loc[5, "entry"]
    alone = small_fit().cross_validate(landmark=mark, horizon=mark + 2, folds=2)
    assert len(table) == 80 and table.loc[5, "risk"] == pytest.approx(alone.loc[5, "risk"], abs=1e-3)


@pytest.mark.medium
def test_accuracy_is_the_metrics_at_each_landmark_and_a_difference_is_paired():
    plain, how = lp.JointModel(None, SURV + "x", subjects=SUBJECTS).fit(), {"window": 2, "folds": 2}
    first, second = (fit.accuracy([1, 2], **how) for fit in (small_fit(), plain))
    held_out, paired = (
        small_fit().cross_validate(landmark=2, horizon=4, folds=2),
        small_fit().accuracy([1, 2], **how, versus=plain),
    )
    assert tuple(first.iloc[3]) == (
        "brier_score",
        2,
        len(held_out),
        *lp.metrics.brier_score(**held_out, landmark=2, horizon=4),
    )
    np.testing.assert_allclose(paired["estimate"], first["estimate"] - second["estimate"])
    itself = small_fit().accuracy([1, 2], **how, versus=small_fit())
    assert (itself[["estimate", "lower", "upper"]] == 0).all(axis=None) and (paired["lower"] < paired["upper"]).all()


def test_a_paired_interval_is_that_of_a_paired_t_test():
    rng = np.random.default_rng(0)
    risk, event = (own := rng.uniform(0.1, 0.9, 500)), rng.random(500) < own
    other, outcome = np.clip(risk + rng.normal(0, 0.1, 500), 0, 1), (np.zeros(500), np.where(event, 1, 3), event)
    score = lp.metrics.brier_score(risk, *outcome, landmark=0, horizon=2, versus=other, resamples=1000)
    each = (risk - event) ** 2 - (other - event) ** 2
    np.testing.assert_allclose(score, each.mean() + np.array([0, -1.96, 1.96]) * each.std() / 500**0.5, atol=8e-4)


def test_an_unseen_onset_is_a_case_by_its_share_of_the_window():
    rng = np.random.default_rng(0)
    table = examined(rng.exponential(3, 2000), np.tile([1.0, 3, 5], (2000, 1)))
    fit = lp.JointModel(None, "Interval(free, seen) ~ 1", subjects=table, baseline="piecewise", knots=[]).fit()
    held_out, survival = fit.cross_validate(landmark=2, horizon=4, folds=2), np.exp(-np.exp(fit.params.iloc[0]))
    own = held_out.join(table.set_index("id")["seen"]).groupby("seen")[["case", "weights"]].mean()
    np.testing.assert_allclose(own, [[1, survival / (1 + survival)], [1 / (1 + survival), 1], [0, 1]], atol=0.002)


@pytest.mark.medium
def test_scores_for_an_unseen_illness_are_near_those_from_its_true_onsets():
    cohort, window = history_recovery.simulate("interval", 800, seed=2)[0], {"landmark": 2.2, "horizon": 4.3}
    fit = lp.JointModel(
        "y ~ time + (1 | id)",
        history_recovery.KINDS["interval"][1],
        cohort.visits,
        cohort.subjects,
        time="time",
        baseline="weibull",
    ).fit()
    table = fit.cross_validate(**window, cause="illness", folds=2)
    onset, subjects = cohort.latent["illness_onset"][table.index], cohort.subjects.set_index("id").loc[table.index]
    truth = table.assign(case=1.0 * ((onset > 2.2) & (onset <= np.minimum(4.3, subjects["exit"]))))
    assert table["case"].between(0.01, 0.99).mean() > 0.1
    assert table["case"].mean() == pytest.approx(truth["case"].mean(), abs=0.02)
    for measure in (lp.metrics.auc, lp.metrics.brier_score):
        assert measure(**table, **window).estimate == pytest.approx(measure(**truth, **window).estimate, abs=0.025)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: small_fit().cross_validate(landmark="age", horizon=3), "did not keep a column 'age'"),
        (lambda: small_fit().cross_validate(landmark=1, horizon={0: 3}), "`horizon` has no finite value for ids 1"),
        (lambda: small_fit().accuracy([1], window=0), "above zero"),
        (lambda: small_fit().accuracy([1, 5], window=3, folds=2), "At the landmark 5"),
        (lambda: small_fit().accuracy([1], window=2, versus=small(*small_tables(60)).fit()), "same subjects"),
        (lambda: small_fit().accuracy([1], window=2, folds=2, versus=small(*small_tables(seed=1)).fit()), "and events"),
        (lambda: history_fit("interval").accuracy([1], window=2), "Say which cause"),
        (lambda: lp.metrics.auc([0.1, 0.2], [0, 0], [1, 3], [1, 0], landmark=0, horizon=2, case=[2, 0]), "probability"),
    ],
)
def test_a_bad_request_is_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act()
