"""Clusters, and models of events alone, against statsmodels' Cox model and sums by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.duration.hazard_regression import PHReg
from support import SURV, corrected_sandwich, history_tables, small, small_fit, small_tables, unmarked

import ltrc_pp as lp
from ltrc_pp.prediction.validation import assign_folds

VISITS, SUBJECTS = small_tables(200)
SUBJECTS = SUBJECTS.assign(
    site=[f"site {each % 40}" for each in SUBJECTS["id"]], drug=1.0 * (SUBJECTS["arm"] == "drug")
)
COX = SURV + "x + drug"


@cache
def clustered():
    return lp.JointModel(None, COX, subjects=SUBJECTS, cluster="site").fit()


def test_without_markers_the_estimates_and_both_errors_are_coxs():
    x, (entry, exit, event) = SUBJECTS[["x", "drug"]].to_numpy(), SUBJECTS[["entry", "exit", "event"]].to_numpy().T
    cox = PHReg(exit, x, event, entry, ties="breslow").fit()
    np.testing.assert_allclose(clustered().params, cox.params, atol=1e-4)
    np.testing.assert_allclose(clustered().summary(kind="information")["std_error"], cox.bse, rtol=1e-3)

    # Cox's model is a Poisson regression with a jump at each event, which follows the coefficients.
    cases = np.flatnonzero(event)
    at_risk = (entry < exit[cases, None]) & (exit >= exit[cases, None])
    shares = at_risk * np.exp(x @ cox.params)
    shares /= shares.sum(axis=1, keepdims=True)
    centred = x - (shares @ x)[:, None]

    def by_site(change):
        """After a change in the coefficients and in the baseline's level."""
        log_ratios = centred @ change[:2] + change[2]
        by_subject = -np.sum(shares * np.exp(log_ratios), axis=0)
        by_subject[cases] += log_ratios[np.arange(len(cases)), cases]
        return np.bincount(SUBJECTS["site"].factorize()[0], by_subject)

    sandwich = corrected_sandwich(by_site, np.zeros(3), linalg.block_diag(cox.cov_params(), 1 / len(cases)))
    np.testing.assert_allclose(clustered().covariance(), sandwich[:2, :2], rtol=2e-3)


@pytest.mark.filterwarnings("ignore:Fewer than 5")
def test_without_markers_the_states_chances_are_a_product_of_coxs_hazards():
    rows, moves = history_tables("transitions")[1], [("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")]
    hazards = {f"{a}_{b}": f"Transition(start, stop, state == '{a}', to == '{b}') ~ x" for a, b in moves}
    fit, states, jumps = lp.JointModel(None, hazards, subjects=rows).fit(), ["healthy", "ill", "dead"], []
    for source, target in moves:
        own = rows[rows["state"] == source]
        coef = PHReg(own["stop"], own[["x"]], own["to"] == target, own["start"]).fit().params[0]
        for time in own.query("to == @target and 1 < stop <= 4")["stop"]:
            total = np.exp(coef * own.query("start < @time <= stop")["x"]).sum()
            jumps.append((time, states.index(source), states.index(target), -np.expm1(-np.exp(coef * 0.5) / total)))
    chances = np.array([1.0, 0, 0])
    for _, source, target, share in sorted(jumps):
        chances[[source, target]] += np.array([-1, 1]) * chances[source] * share
    np.testing.assert_allclose(fit.standardize(4, {"x": 0.5}, start=1)["estimate"], chances, atol=1e-3)


def test_a_model_with_no_term_is_nelson_and_aalens():
    fit, ask = lp.JointModel(None, SURV + "1", SUBJECTS).fit(), {"times": 4, "start": 1}
    times = SUBJECTS.query("event == 1 and 1 < exit <= 4")["exit"]
    sizes = np.array([((SUBJECTS["entry"] < time) & (SUBJECTS["exit"] >= time)).sum() for time in times])
    survival, row = np.exp(-np.sum(1 / sizes)), fit.standardize(**ask).iloc[0]
    np.testing.assert_allclose(
        [row["estimate"], row["std_error"]], [survival, survival * np.sum(sizes**-2.0) ** 0.5], 1e-3
    )
    for how in ({"bootstrap": fit.bootstrap(60, random_seed=1)}, {"posterior": fit.posterior(100)}):
        assert fit.standardize(**ask, **how)["std_error"][0] == pytest.approx(row["std_error"], rel=0.3)
    assert "Empty" not in repr(fit)


def test_a_frailty_needs_no_marker():
    rows, hazard = history_tables("recurrent")[1], "Recurrent(start, stop, admission) ~ x + (1 || id)"
    alone, beside = lp.JointModel(None, hazard, subjects=rows).fit(), unmarked(hazard, rows)
    np.testing.assert_allclose(
        alone.summary().iloc[:, :2], beside.summary().loc[alone.params.index].iloc[:, :2], atol=2e-3
    )


def test_events_alone_are_read_from_any_form_of_the_tables():
    long, expected = VISITS.merge(SUBJECTS), clustered().params
    for tables in [
        {"visits": VISITS, "subjects": SUBJECTS, "time": "time"},
        {"visits": long},
        {"visits": SUBJECTS.set_index("id")},
        {"subjects": SUBJECTS.rename(columns={"id": "ID"})},
        {"subjects": SUBJECTS.rename(columns={"id": "patient"}), "id": "patient"},
    ]:
        np.testing.assert_allclose(lp.JointModel(None, COX, **tables).fit("mcem").params, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: lp.JointModel(None, SURV + "value(y)", VISITS, SUBJECTS), "has no marker"),
        (lambda: lp.JointModel(None, COX, subjects=SUBJECTS.drop(columns="id")), "no column 'id'"),
        (lambda: lp.JointModel(None, COX, subjects=SUBJECTS, random_effects="student_t"), "no random effects"),
        (lambda: clustered().mean_trajectory([1]), "has no marker"),
        (lambda: clustered().marker_residuals(), "has no marker"),
        (lambda: small(id="patient"), r"the subjects' ids, as in .*\| patient"),
        (lambda: small(cluster="centre"), "no column 'centre'"),
        (lambda: small(VISITS, SUBJECTS.assign(site=1), cluster="site"), "in one cluster"),
        (lambda: lp.JointModel(None, COX, VISITS.merge(SUBJECTS), cluster="y"), "differs between a subject's rows"),
        (lambda: clustered().bootstrap(2, frequency_weights=True), "whole clusters"),
        (lambda: clustered().cross_validate(landmark=1, horizon=2, folds=41), "number of clusters, 40"),
    ],
)
def test_what_has_no_meaning_is_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act()


def test_a_subject_without_a_cluster_is_left_out_aloud():
    with pytest.warns(lp.DataWarning, match=r"1 subject .* column 'site' \(ids 3\)"):
        small(VISITS, SUBJECTS.assign(site=SUBJECTS["site"].mask(SUBJECTS["id"] == 3)), cluster="site")


@pytest.mark.medium
def test_a_cluster_of_copies_counts_as_one_subject_everywhere(tmp_path):
    visits, subjects = small_tables()
    subjects = subjects.assign(pair=subjects["id"])
    once = small(visits, subjects, cluster="pair").fit()
    doubled = (pd.concat([table, table.assign(id=table["id"] + 1000)]) for table in (visits, subjects))
    # A subject is tied with their copy, which only Breslow's rule takes no notice of.
    small(*doubled, cluster="pair", ties="breslow").fit().save(tmp_path / "fit.nc")
    twice = lp.load(tmp_path / "fit.nc")
    assert "80, by pair" in repr(twice) and "from the sandwich" in repr(twice)
    np.testing.assert_allclose(twice.covariance(), once.covariance(), rtol=0.01, atol=1e-6)
    np.testing.assert_allclose(twice.summary()["df"], once.summary()["df"], rtol=0.01)
    np.testing.assert_allclose(*(fit.standardize(4, start=1)["std_error"] for fit in (twice, once)), rtol=0.005)
    np.testing.assert_allclose(twice.check_entry(), small_fit().check_entry(), rtol=0.01)
    np.testing.assert_allclose(*(fit.bootstrap(3, random_seed=1).draws for fit in (twice, small_fit())), atol=0.005)
    folds = assign_folds(twice._results.cohort, 5, 0).reshape(2, 80)
    assert (folds[0] == folds[1]).all() and (np.bincount(folds[0]) == 16).all()
    window = {"landmark": 2, "horizon": 4}
    table = twice.cross_validate(**window, folds=2)
    half = table[table.index < 1000].drop(columns="cluster")
    by_pair = lp.metrics.auc(**table, **window)
    # Intervals from clusters are widened to those of a t distribution.
    widened = 2 * stats.norm.cdf(np.sqrt(len(half) / (len(half) - 1)) * stats.t.ppf(0.975, len(half) - 1)) - 1
    np.testing.assert_allclose(by_pair, lp.metrics.auc(**half, **window, level=widened))
