"""Cohorts drawn from a fit, and the plots that set the data beside them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import COMPETING, SUBJECTS, VISITS, class_fit, cox_by_hand, small, small_fit, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.diagnostics.comparison import Comparison
from ltrc_pp.diagnostics.percentiles import Percentiles
from ltrc_pp.diagnostics.replicated import Simulation
from ltrc_pp.prediction import lives

SURV = "Surv(entry, exit, event) ~ "


def pooled(drawn):
    """The replicates as one large cohort."""
    return [table.assign(id=table["id"] + 100_000 * table["replicate"]) for table in drawn]


def cohort_with(trajectory, subjects=300, sigma=0.4, spacing=0.5):
    """About half of the population dies before it can enter."""
    drawn = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(trajectory, spacing, parameters={"sigma": sigma})},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 1.2 * m.value("y"), 0.25)},
        random_cov=[[0.8]],
        entry=lambda rng, n: rng.uniform(0, 3, n),
        dropout=lambda rng, n: rng.exponential(6, n),
        end=6,
        random_seed=0,
    )
    return {"visits": drawn.visits, "subjects": drawn.subjects, "survival": SURV + "value(y)"}


def share_outside(ax):
    """The share of a plot's observed points that lie outside their bands."""
    outside = []
    for line, band in zip(ax.lines, ax.collections, strict=True):
        x, y = band.get_paths()[0].vertices.T
        outside += [not y[x == at].min() <= value <= y[x == at].max() for at, value in line.get_xydata()]
    plt.close(ax.figure)
    return np.mean(outside)


def test_subjects_keep_their_entry_covariates_visits_and_censoring():
    (visits, subjects), drawn = small_tables(), small_fit().simulate(20, random_seed=0)
    both = drawn.subjects.merge(subjects, on="id", suffixes=("", "_real"))
    assert len(both) == 20 * 80 and (both["entry"] < both["exit"]).all()
    assert all((both[name] == both[f"{name}_real"]).all() for name in ("entry", "x", "arm"))
    censored, died = both.query("event_real == 0"), both.query("event_real == 1 and event == 0")
    assert (censored["exit"] <= censored["exit_real"]).all() and (died["exit"] >= died["exit_real"]).all()
    assert censored.query("event == 0").eval("exit == exit_real").all() and both["exit"].max() <= 6
    seen, real = drawn.visits.merge(both, on=["replicate", "id"]), visits.merge(both, on="id").query("time <= exit")
    assert seen.eval("entry <= time <= exit").all() and seen.eval("time > exit_real").any()
    keys = ["replicate", "id", "time"]
    assert set(seen.query("time <= exit_real")[keys].itertuples(False)) == set(real[keys].itertuples(False))
    for own, again in zip(drawn, small_fit().simulate(20, random_seed=0)):
        pd.testing.assert_frame_equal(own, again)


@pytest.mark.medium
def test_the_censored_have_events_as_often_as_the_cox_model_says():
    subjects, fit = small_tables()[1], small(survival=SURV + "x").fit()
    _, martingale, _ = cox_by_hand(subjects, ["x"], fit.params.iloc[:1].to_numpy())
    expected = pd.Series(-np.expm1(martingale), subjects["id"])[(subjects["event"] == 0).to_numpy()]
    events = fit.simulate(400, random_seed=0).subjects.groupby("id")["event"].sum()[expected.index]
    assert events.sum() == pytest.approx(400 * expected.sum(), abs=3 * np.sqrt(400 * expected.sum()))
    assert stats.binom.pmf(events, 400, expected).min() > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"likelihood": "modified"},
        {"likelihood": "conditional"},
        {"likelihood": "conditional", "baseline": "weibull"},
    ],
)
def test_refitting_many_replicates_returns_the_estimates(changes):
    cohort = cohort_with(lambda t, b, x: b[0] + 0.2 * t, sigma=1, spacing=1)
    fit = small(**cohort, **changes).fit(progressbar=False)
    visits, subjects = pooled(fit.simulate(25, random_seed=0))
    again = small(**cohort | {"visits": visits, "subjects": subjects}, **changes).fit(progressbar=False)
    assert ((again.params - fit.params) / again.standard_errors).abs().max() < 3


@pytest.mark.slow
def test_several_markers_causes_strata_and_periods_are_drawn_together():
    split = SUBJECTS["exit"] > 3
    periods = pd.concat(
        [
            SUBJECTS.assign(exit=SUBJECTS["exit"].clip(upper=3), outcome=SUBJECTS["outcome"].mask(split), dose=0),
            SUBJECTS[split].assign(entry=3.0, dose=SUBJECTS["id"] % 2),
        ]
    ).fillna({"outcome": SUBJECTS.query("event == 0")["outcome"].mode()[0]})
    causes = {name: text + " + dose + strata(trt)" * (name == "death") for name, text in COMPETING.items()}
    markers, more = ["log(bili) ~ years + (1 | id)", "hepato ~ years + (1 | id)"], {"family": {"hepato": "bernoulli"}}
    with pytest.warns(lp.DataWarning, match="hepato"):
        fit = trial(markers, causes, VISITS, periods, **more).fit(progressbar=False)
    visits, subjects = pooled(fit.simulate(10, random_seed=0))
    visits["bili"] = np.exp(visits["log(bili)"])
    subjects["outcome"] = np.select([subjects[f"outcome == '{name}'"] == 1 for name in causes], list(causes), "none")
    with pytest.warns(lp.DataWarning, match="hepato"):
        again = trial(markers, causes, visits, subjects, **more).fit(progressbar=False)
    assert ((again.params - fit.params) / again.standard_errors).abs().max() < 3


@pytest.mark.slow
def test_draws_of_the_parameters_widen_the_replicates():
    fit = small_fit()
    plain, wide = (
        fit.simulate(300, posterior=own, random_seed=0).visits.groupby(["replicate", "id"])["y"].first()
        for own in (None, fit.posterior())
    )
    # The posterior of a mean is as wide as its sampling distribution, so the two together have twice the variance.
    assert wide.groupby("replicate").mean().var() / plain.groupby("replicate").mean().var() == pytest.approx(2, abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_checks_pass_the_true_model_and_fail_a_line_through_a_curve(likelihood):
    cohort = cohort_with(lambda t, b, x: b[0] + 0.15 * (t - 3) ** 2 - 1)
    right, wrong = (
        small(**cohort, longitudinal=f"y ~ {terms} + (1 | id)", likelihood=likelihood).fit(progressbar=False)
        for terms in ("time + I(time**2)", "time")
    )
    shares = [share_outside(lp.plots.marker_check(right, replicates=100, since_entry=own)) for own in (False, True)]
    assert np.mean(shares) <= stats.binom.ppf(0.99, 54, 0.05) / 54  # the two plots have 54 points
    assert share_outside(lp.plots.survival_check(right, replicates=100, start=0.5)) <= 0.05
    assert share_outside(lp.plots.marker_check(wrong, replicates=100)) > 0.3


@pytest.mark.medium
def test_the_survival_check_fails_a_baseline_of_the_wrong_shape():
    visits, subjects = small_tables(300)
    subjects["event"] *= ~subjects["exit"].between(2, 4.5)
    fit = small(visits, subjects, baseline="weibull").fit(progressbar=False)
    assert share_outside(lp.plots.survival_check(fit, replicates=100, start=1)) > 0.3


def test_a_count_that_is_not_one_and_a_fit_without_its_data_are_refused(tmp_path):
    with pytest.raises(ValueError, match="replicates"):
        small_fit().simulate(0)
    small_fit().save(tmp_path / "fit.nc", data=False)
    with pytest.raises(ValueError, match="data"):
        lp.load(tmp_path / "fit.nc").simulate()


@pytest.mark.parametrize("fit_of", [small_fit, class_fit])
def test_a_cohort_is_the_same_however_many_are_drawn_with_it(fit_of, monkeypatch):
    fit = fit_of()
    together = fit.simulate(12, random_seed=0)
    monkeypatch.setattr(lives, "_SUBJECTS_AT_ONCE", 500)
    monkeypatch.setattr(lives, "_FEWEST_AT_ONCE", 1)
    for of_many, of_few in zip(together, fit.simulate(7, random_seed=0)):
        pd.testing.assert_frame_equal(of_many.query("replicate < 7"), of_few)


@pytest.mark.medium
def test_the_classes_shared_walkers_draw_what_a_cohorts_own_does(monkeypatch):
    def by_class():
        """For each cohort and class, the number of events and the mean time of follow-up."""
        subjects = class_fit().simulate(60, random_seed=0).subjects
        (drawn_class,) = subjects.filter(like="_drawn").columns
        groups = subjects.groupby(["replicate", drawn_class], observed=True)
        return groups.agg({"event": "sum", "exit": "mean"}).unstack()

    shared = by_class()
    monkeypatch.setattr(lives, "_SUBJECTS_AT_ONCE", 0)
    assert stats.ttest_ind(shared, by_class()).pvalue.min() > 0.001


def test_statistics_that_share_a_simulation_are_those_of_separate_ones(monkeypatch):
    results = small_fit()._results
    statistics = [Comparison(results, None, -np.inf), Percentiles(results, 0, since_entry=False)]
    separate = [Simulation(results, 5, None, 0).values(statistic) for statistic in statistics]
    shared = Simulation(results, 5, None, 0)
    for statistic in statistics:
        shared.expect(statistic)
    np.testing.assert_array_equal(shared.values(statistics[0]), separate[0])
    monkeypatch.delattr("ltrc_pp.diagnostics.replicated.replicate")
    np.testing.assert_array_equal(shared.values(statistics[1]), separate[1])
