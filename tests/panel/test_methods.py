"""Reports, comparisons and resampling of fits whose moves are never seen."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ltrc_pp as lp
from ltrc_pp.inference.resampling import Resampler
from tests.panel import yearly

WITHOUT_EARLY_DEATH = {name: text for name, text in yearly.MOVES.items() if name != "q13"}
WITHOUT_DEATH = {"q12": "Move(1, 2) ~ 1", "q21": "Move(2, 1) ~ 1"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def misread_fit():
    return yearly.fit(yearly.visits(mistakes=0.2), misread={2: [1]})


def test_a_fit_prints_its_examinations_and_no_count_of_moves(misread_fit):
    text = " ".join(repr(misread_fit).split())
    rows = len(yearly.visits(mistakes=0.2))
    assert f"state [{rows:,} examinations; entry into 3 is timed exactly; 2 may be read as 1]" in text
    assert "misread[2 as 1] is the chance that an examination records 1 when the true state is 2" in text
    assert "event" not in text + misread_fit._repr_html_() + repr(yearly.model(yearly.visits()))


@pytest.mark.medium
def test_a_report_describes_the_examinations_and_draws_the_prevalence(misread_fit, tmp_path):
    misread_fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("examinations of state", "a constant baseline", "misread the state (2 as 1)", "observed prevalence"):
        assert words in page
    assert "could not be drawn" not in page and "events of" not in page


@pytest.mark.parametrize(
    "method",
    [
        lambda fit: fit.hazard_residuals("q12"),
        lambda fit: lp.plots.residuals(fit, "martingale", cause="q12"),
        lambda fit: lp.plots.residuals(fit, "cox_snell", cause="q12"),
        lp.plots.survival,
        lp.plots.survival_check,
    ],
)
def test_what_needs_the_moves_themselves_is_refused(method):
    with pytest.raises(ValueError, match=r"seen\..*prevalence\(\)"):
        method(yearly.fitted())


def test_figures_of_follow_up_show_the_changes_of_reading():
    table = yearly.visits()
    changes = table[table.groupby("id")["state"].diff().fillna(0) != 0]
    marks = {line.get_label(): line.get_xdata() for line in lp.plots.follow_up(yearly.fitted()).lines}
    totals = {line.get_label(): line.get_ydata()[-1] for line in lp.plots.at_risk(yearly.fitted()).lines}
    for state, times in changes.groupby("state")["time"]:
        np.testing.assert_array_equal(marks[f"To {state}"], times)
        assert totals[f"To {state}"] == len(times)


def test_a_baselines_curve_spans_the_follow_up():
    fit = yearly.fitted()
    times, curve = lp.plots.cumulative_hazard(fit, cause="q21").lines[0].get_data()
    assert times[0] < 0.05 and times[-1] == 6
    np.testing.assert_allclose(curve, times * yearly.generator(fit.params)[1, 0])


def test_arviz_gets_the_examinations_as_the_data():
    data = yearly.fitted().to_arviz(2)
    assert list(data["observed_data"].data_vars) == ["state"]
    np.testing.assert_array_equal(data["observed_data"]["state"], yearly.visits()["state"])
    np.testing.assert_array_equal(data["constant_data"]["state_time"], yearly.visits()["time"])


def test_a_move_or_a_mistake_is_tested_at_the_edge_of_its_range(misread_fit):
    pairs = [
        (yearly.fit(yearly.visits(), WITHOUT_EARLY_DEATH), yearly.fitted()),
        (yearly.fit(yearly.visits(mistakes=0.2)), misread_fit),
    ]
    for small, large in pairs:
        gain = 2 * (large.log_likelihood - small.log_likelihood)
        assert lp.likelihood_ratio_test(small, large) == pytest.approx((gain, 1, stats.chi2.sf(gain, 1) / 2))
        assert len(lp.compare({"small": small, "large": large})) == 2


def test_ratios_without_a_known_distribution_are_refused():
    small = yearly.fit(yearly.visits(), WITHOUT_EARLY_DEATH)
    with_term = yearly.fit(yearly.visits(), yearly.MOVES | {"q13": "Move(1, 3) ~ x"})
    with pytest.raises(ValueError, match=r"move 'q13'.*not identified"):
        lp.likelihood_ratio_test(small, with_term)
    shared = yearly.fit(yearly.visits(), WITHOUT_EARLY_DEATH | {"q23": "Move([1, 2], 3) ~ x"})
    with pytest.raises(ValueError, match="differ in the states that 'q23' moves between"):
        lp.likelihood_ratio_test(small, shared)


@pytest.mark.filterwarnings("ignore:The rate of 'q13' may as well be zero")
@pytest.mark.parametrize(
    ("name", "shared", "separate", "baseline", "df"),
    [
        ("death", "1", "1", "constant", 1),
        ("q23", "1", "x", "constant", 3),
        ("death", "x", "x", "constant", 2),
        ("death", "1", "1", "gompertz", 2),
        ("death", "strata(x)", "strata(x)", "constant", 2),
        ("death", "offset(x)", "offset(x)", "constant", 1),
    ],
)
def test_a_shared_hazard_is_tested_against_one_for_each_state(name, shared, separate, baseline, df):
    small = yearly.fit(yearly.visits(), WITHOUT_DEATH | {name: f"Move([1, 2], 3) ~ {shared}"}, baseline=baseline)
    deaths = {"q13": f"Move(1, 3) ~ {separate}", "q23": f"Move(2, 3) ~ {separate}"}
    large = yearly.fit(yearly.visits(), WITHOUT_DEATH | deaths, baseline=baseline)
    gain = 2 * (large.log_likelihood - small.log_likelihood)
    assert lp.likelihood_ratio_test(large, small) == pytest.approx((gain, df, stats.chi2.sf(gain, df)), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("shared", "reason"),
    [("x", r"only the smaller has .?death_coef\[x\]"), ("offset(x / 2)", "only one of them has offset")],
)
def test_a_shared_hazard_is_not_nested_in_moves_of_which_one_lacks_a_term(shared, reason):
    small = yearly.fit(yearly.visits(), WITHOUT_DEATH | {"death": f"Move([1, 2], 3) ~ {shared}"})
    large = yearly.fit(yearly.visits(), yearly.MOVES | {"q12": "Move(1, 2) ~ x", "q23": f"Move(2, 3) ~ {shared}"})
    with pytest.raises(ValueError, match=f"not nested: {reason}"):
        lp.likelihood_ratio_test(small, large)


def test_fits_of_other_examinations_are_not_compared():
    table = yearly.visits()
    is_between = (table["id"] == table["id"][table["time"] == 6].iloc[0]) & (table["time"] == 3)
    others = [
        ("examinations", yearly.fit(table[~is_between])),
        ("examinations", yearly.fit(table.assign(state=table["state"].mask(is_between, 3 - table["state"])))),
        ("states that are taken as `exact`", yearly.fit(table, exact=[])),
    ]
    for difference, other in others:
        with pytest.raises(ValueError, match=f"different {difference}"):
            lp.compare({"first": yearly.fitted(), "other": other})
    with pytest.raises(ValueError, match="different `states`"):
        lp.pool([yearly.fitted(), other])


def test_a_resample_is_the_fit_of_its_subjects_with_their_examinations(monkeypatch):
    table = yearly.visits()
    copies = np.arange(300) % 4
    monkeypatch.setattr(Resampler, "counts", lambda self, index: copies)
    bootstrap = yearly.fitted().bootstrap(2, progressbar=False)
    parts = [table[copies[table["id"]] > copy].assign(replicate=copy) for copy in range(3)]
    by_hand = yearly.fit(yearly.as_one(pd.concat(parts)))
    np.testing.assert_allclose(bootstrap.draws.iloc[0], by_hand.params, atol=0.005)
    assert bootstrap.cumulative_hazard_band(cause="q12").index[-1] == 6


def test_a_covariate_that_repeats_the_readings_is_not_carried_into_a_replicate():
    table = yearly.visits()
    table = table.assign(worst=table.groupby("id")["state"].cummax().clip(upper=2))
    fit = yearly.fit(table, yearly.MOVES | {"q13": "Move(1, 3) ~ worst"})
    with pytest.raises(lp.DataError, match=r"reads 'worst'.*hazards of their own"):
        fit.prevalence()


def test_a_gompertz_baseline_of_another_kind_of_event_says_what_its_parameters_are():
    subjects = lp.datasets.load_pbc("age").subjects
    model = lp.JointModel(None, "Surv(entry, exit, event) ~ trt", subjects=subjects, baseline="gompertz")
    assert "Intercept is log λ at the origin" in repr(model.fit(progressbar=False))
