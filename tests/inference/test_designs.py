"""Clusters, and models of events alone, against statsmodels' Cox model and sums by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from support import SURV, history_tables, small, small_fit, small_tables, unmarked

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
    np.testing.assert_allclose(clustered().standard_errors, cox.bse, rtol=1e-3)
    # Lin and Wei's score residuals, summed in each cluster.
    risk, scores = np.exp(x @ cox.params), np.zeros(x.shape)
    for case in np.flatnonzero(event):
        shares = risk * ((entry < exit[case]) & (exit >= exit[case]))
        shares = shares / shares.sum()
        scores += ((np.arange(len(x)) == case) - shares)[:, None] * (x - shares @ x)
    influences = pd.DataFrame(scores @ cox.cov_params()).groupby(SUBJECTS["site"]).sum().to_numpy()
    np.testing.assert_allclose(clustered().covariance("sandwich"), influences.T @ influences, rtol=2e-3)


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


def test_a_cluster_of_copies_counts_as_one_subject_everywhere(tmp_path):
    visits, subjects = (pd.concat([own, own.assign(id=own["id"] + 1000)]) for own in small_tables())
    small(visits, subjects.assign(pair=subjects["id"] % 1000), cluster="pair").fit().save(tmp_path / "fit.nc")
    twice, ask = lp.load(tmp_path / "fit.nc"), {"times": 4, "start": 1, "kind": "sandwich"}
    assert "80, by pair" in repr(twice) and "ignore the clusters" in repr(twice)
    np.testing.assert_allclose(twice.covariance("sandwich"), small_fit().covariance("sandwich"), rtol=0.01, atol=1e-6)
    np.testing.assert_allclose(
        twice.standardize(**ask)["std_error"], small_fit().standardize(**ask)["std_error"], 0.005
    )
    np.testing.assert_allclose(twice.check_entry(), small_fit().check_entry(), rtol=0.01)
    np.testing.assert_allclose(*(each.bootstrap(3, random_seed=1).draws for each in (twice, small_fit())), atol=0.005)
    folds = assign_folds(twice._results.cohort, 5, 0).reshape(2, 80)
    assert (folds[0] == folds[1]).all() and (np.bincount(folds[0]) == 16).all()
    window = {"landmark": 2, "horizon": 4}
    table = twice.cross_validate(**window, folds=2)
    half = table[table.index < 1000].drop(columns="cluster")
    np.testing.assert_allclose(lp.metrics.auc(**table, **window), lp.metrics.auc(**half, **window))
