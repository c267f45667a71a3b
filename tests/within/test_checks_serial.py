"""The tests for correlated errors and the variogram, against dense algebra and in cohorts whose truth is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import pbc_fit
from within.checked_cohorts import LINE, fit_of, wandering

import ltrc_pp as lp
from ltrc_pp.diagnostics import sampled_series
from ltrc_pp.inference import effect_moments

NO_MARKER = "Surv(exit, event) ~ 1"
SERIAL = "serial correlation: y"
AT_ONE_VISIT = "errors at one visit"
BOTH = [LINE, "z ~ 1 + (1 | id)"]


def p_value(fit, check=SERIAL):
    return fit.check().loc[check, "p_value"]


@cache
def mixed_model():
    """With two measurements at each time, and with each subject's times, design, covariance and residuals."""
    visits, subjects = wandering(0, 80, sd=0.1, per_visit=2)
    fit = fit_of((visits, subjects), survival=NO_MARKER)
    p = fit.params
    by_subject = []
    for _, rows in visits.groupby("id"):
        time = rows["time"].to_numpy()
        line = np.column_stack([np.ones(len(time)), time])
        covariance = line @ fit.random_cov.to_numpy() @ line.T + p["y_sigma"] ** 2 * np.eye(len(time))
        residuals = rows["y"].to_numpy() - line @ p[["y_coef[Intercept]", "y_coef[time]"]].to_numpy()
        by_subject.append((time, line, covariance, residuals))
    return fit, by_subject


def test_the_serial_test_is_the_efficient_score_test_of_a_mixed_model():
    fit, by_subject = mixed_model()
    times = [np.unique(time) for time, *_ in by_subject if np.ptp(time) > 0]
    range_ = np.sqrt(np.concatenate([np.diff(time) for time in times]).mean() * np.mean([np.ptp(t) for t in times]))
    scores = []
    information = np.zeros((5, 5))
    for time, _, covariance, residuals in by_subject:
        lags = np.abs(np.subtract.outer(time, time))
        of_line = [np.ones_like(lags), np.add.outer(time, time), np.outer(time, time)]
        directions = [np.exp(-lags / range_), np.eye(len(time)), *of_line]

        def log_density(change, covariance=covariance, residuals=residuals):
            return stats.multivariate_normal(cov=covariance + change).logpdf(residuals)

        scores.append([(log_density(1e-6 * change) - log_density(-1e-6 * change)) / 2e-6 for change in directions])
        products = np.linalg.solve(covariance, directions)
        information += np.einsum("ajk,bkj->ab", products, products) / 2
    efficient = scores @ np.append(1, -np.linalg.solve(information[1:, 1:], information[1:, 0]))
    assert p_value(fit) == pytest.approx(stats.norm.sf(efficient.sum() / np.linalg.norm(efficient)), rel=1e-4)


def test_the_variogram_is_that_of_a_mixed_models_conditional_residuals():
    fit, by_subject = mixed_model()
    variance = fit.params["y_sigma"] ** 2
    pairs = []
    for time, _, covariance, residuals in by_subject:
        smoother = variance * np.linalg.inv(covariance)
        for first, second in zip(*np.triu_indices(len(time), 1)):
            contrast = smoother[first] - smoother[second]
            pairs.append(
                [time[second] - time[first], (contrast @ residuals) ** 2 / 2, contrast @ covariance @ contrast / 2]
            )
    pairs = np.array(sorted(pairs))
    table = fit.variogram(bins=4)
    assert table["pairs"].sum() == len(pairs)
    expected = [in_bin.mean(axis=0) for in_bin in np.split(pairs, table["pairs"].cumsum()[:-1])]
    np.testing.assert_allclose(table[["lag", "observed", "expected"]], expected, rtol=1e-6)

    model, observed = lp.plots.variogram(fit, bins=4).lines
    np.testing.assert_allclose(model.get_xydata(), table[["lag", "expected"]])
    np.testing.assert_allclose(observed.get_xydata(), table[["lag", "observed"]])


def test_bilirubin_wanders():
    row = pbc_fit("years").check().loc["serial correlation: bili"]
    assert not row["passed"]
    assert row["p_value"] < 0.001
    assert "+ brownian(years) or + ou(years)" in row["advice"]


@pytest.mark.medium
def test_a_process_is_missed_until_it_is_added():
    tables = wandering(1, sd=0.6)
    without = fit_of(tables)
    assert p_value(without) < 1e-4
    assert without.variogram().eval("observed < lower").iloc[0]
    right = fit_of(tables, f"{LINE} + ou(time)")
    assert right.check().loc[SERIAL, "passed"]
    assert right.variogram().eval("lower < observed < upper").all()


def test_errors_that_correlate_are_named_until_they_may():
    tables = wandering(2, 100, error_corr=0.5)
    row = fit_of(tables, BOTH, NO_MARKER).check().loc[AT_ONE_VISIT]
    assert row["p_value"] < 1e-4
    assert "correlated_errors=[('y', 'z')]" in row["advice"]
    checks = fit_of(tables, BOTH, NO_MARKER, correlated_errors=[("y", "z")]).check()
    assert AT_ONE_VISIT not in checks.index
    assert checks.loc[[SERIAL, "serial correlation: z"], "passed"].all()


@pytest.mark.medium
def test_the_test_of_two_markers_errors_is_near_the_likelihood_ratio_test():
    tables = wandering(7, 300, sd=0.6, error_corr=0.12)
    longitudinal = ["z ~ 1 + (1 | id)", f"{LINE} + ou(time)"]
    independent = fit_of(tables, longitudinal, NO_MARKER)
    correlated = fit_of(tables, longitudinal, NO_MARKER, correlated_errors=[("y", "z")])
    root = np.sqrt(2 * (correlated.log_likelihood - independent.log_likelihood))
    assert root > 1
    assert stats.norm.isf(p_value(independent, AT_ONE_VISIT) / 2) == pytest.approx(root, rel=0.15)


def test_weights_count_people_and_a_cluster_of_copies_counts_once():
    visits, subjects = wandering(3, 60, sd=0.2)
    subjects["copies"] = np.arange(60) % 3

    def repeated(counts):
        people = subjects.loc[subjects.index.repeat(counts)].rename(columns={"id": "family"})
        people["id"] = np.arange(len(people))
        return visits.rename(columns={"id": "family"}).merge(people[["family", "id"]]).drop(columns="family"), people

    weighted = fit_of((visits, subjects), weights="copies")
    written_out = fit_of(repeated(subjects["copies"]))
    assert p_value(weighted) == pytest.approx(p_value(written_out), rel=0.01)
    columns = ["lag", "observed", "expected", "lower", "upper"]
    np.testing.assert_allclose(weighted.variogram(bins=1)[columns], written_out.variogram(bins=1)[columns], rtol=1e-3)
    clustered = fit_of(repeated(2), cluster="family")
    assert p_value(clustered) == pytest.approx(p_value(fit_of((visits, subjects))), rel=0.01)


def test_what_the_visits_cannot_tell_is_not_tested():
    visits, subjects = wandering(4, 80)
    subjects["exit"] += 1
    two_times = visits.assign(time=visits.groupby("id").cumcount()).query("time <= 1")
    assert SERIAL not in fit_of((two_times, subjects), "y ~ time + (1 | id)", NO_MARKER).check().index

    at_one_time = fit_of((two_times.assign(time=1.0), subjects), "y ~ 1 + (1 | id)", NO_MARKER)
    assert SERIAL not in at_one_time.check().index
    assert at_one_time.variogram()["lag"].tolist() == [0]


def test_a_variogram_is_refused_with_the_reason():
    visits, subjects = wandering(4, 80)
    visits["high"] = (visits["y"] > 0).astype(int)
    visits["z"] = visits["z"].where((visits["time"] == 0) | (visits["id"] < 3))
    longitudinal = ["high ~ 1 + (1 | id)", "z ~ 1 + (1 | id)"]
    fit = fit_of((visits, subjects), longitudinal, NO_MARKER, family={"high": "bernoulli"})
    assert "serial correlation: high" not in fit.check().index
    with pytest.raises(ValueError, match="needs a gaussian marker"):
        fit.variogram("high")
    with pytest.raises(ValueError, match="at least 5 subjects in whom 'z' was measured twice"):
        lp.plots.variogram(fit, marker="z")
    with pytest.raises(ValueError, match="bins"):
        fit.variogram("z", bins=0)


def test_a_sample_of_subjects_and_of_visits_is_said_to_be_one(monkeypatch):
    monkeypatch.setattr(effect_moments, "_MOST_SUBJECTS", 150)
    monkeypatch.setattr(sampled_series, "_MOST_ROWS", 8)
    fit = fit_of(wandering(5, 300, sd=0.6, per_visit=2))
    assert p_value(fit) < 1e-4
    assert fit.variogram()["pairs"].sum() <= 150 * 8 * 7 / 2
    assert "from 150 of 300 subjects" in lp.plots.variogram(fit).texts[0].get_text()


@pytest.mark.medium
def test_shards_give_the_same_test():
    model = lp.JointModel(LINE, "Surv(exit, event) ~ value(y)", *wandering(6, sd=0.2), time="time")
    assert p_value(model.fit(n_jobs=2, progressbar=False)) == pytest.approx(p_value(model.fit()), rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("longitudinal", "sd", "checks"), [(BOTH, 0, [SERIAL, AT_ONE_VISIT]), (f"{LINE} + ou(time)", 0.6, [SERIAL])]
)
def test_the_tests_hold_their_level_under_informative_drop_out(longitudinal, sd, checks):
    fits = (fit_of(wandering(seed, sd=sd), longitudinal) for seed in range(200))
    p_values = pd.DataFrame([fit.check()["p_value"].reindex(checks) for fit in fits if fit.converged]).dropna()
    assert len(p_values) > 190
    for _, of_check in p_values.items():
        assert stats.binomtest(np.sum(of_check < 0.05), len(of_check), 0.05).pvalue > 0.01
