"""Each figure draws the numbers that it claims to."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sksurv.nonparametric import kaplan_meier_estimator
from support import COMPETING, pbc, small, small_fit, small_tables

import ltrc_pp as lp


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_follow_up_counts_those_who_have_entered_and_not_left():
    subjects, ax = small_tables()[1], plt.subplots()[1]
    assert lp.plots.follow_up(small_fit(), ax=ax) is ax
    times, counts = ax.figure.axes[1].lines[0].get_data()
    np.testing.assert_array_equal(counts, [((subjects["entry"] < t) & (subjects["exit"] >= t)).sum() for t in times])


@pytest.mark.medium
@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_survival_sets_the_fit_beside_the_truncated_kaplan_meier_curve(baseline):
    visits, subjects = small_tables(400)
    observed, fitted = lp.plots.survival(small(visits, subjects, baseline=baseline).fit(), start=1).lines
    times, expected = kaplan_meier_estimator(subjects["event"] == 1, subjects["exit"], subjects["entry"], time_min=1)
    np.testing.assert_allclose(observed.get_ydata()[1:], expected[np.searchsorted(times, observed.get_xdata()[1:])])
    np.testing.assert_allclose(fitted.get_ydata(), np.interp(fitted.get_xdata(), *observed.get_data()), atol=0.04)


@pytest.mark.parametrize("resampled", [False, True])
def test_the_cumulative_hazard_starts_where_it_is_asked_to(resampled):
    bootstrap = small_fit().bootstrap(5, random_seed=0) if resampled else None
    times, values = lp.plots.cumulative_hazard(small_fit(), start=2, bootstrap=bootstrap).lines[0].get_data()
    np.testing.assert_allclose(values, small_fit().cumulative_hazard(times, start=2))


def test_a_trajectory_passes_through_its_fitted_values():
    curve, dots = lp.plots.trajectories(small_fit(), [3]).lines
    own = small_fit().marker_residuals().loc[[3]]
    np.testing.assert_allclose(
        [np.interp(own["time"], *curve.get_data()), dots.get_ydata()], own[["fitted", "observed"]].T
    )


def test_the_forest_shows_the_summarys_hazard_ratios():
    ax = lp.plots.hazard_ratios(small_fit())
    np.testing.assert_allclose(ax.lines[1].get_xdata(), small_fit().summary()["hazard_ratio"].dropna())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["value(y)", "x", "arm[T.drug]"]


@pytest.mark.medium
def test_each_panel_of_a_prediction_uses_the_visits_up_to_its_landmark():
    visits, subjects = small_tables()
    id = subjects.query("entry < 1 and exit > 4")["id"].iloc[0]
    panels = lp.plots.prediction(small_fit(), id, landmarks=[1.5, 3], until=5)
    for panel, twin, landmark in zip(panels, panels[0].figure.axes[2:], [1.5, 3]):
        expected = small_fit().predict_survival(landmark=landmark, times=[5], draws=0).set_index("id")["survival"][id]
        assert twin.lines[0].get_ydata()[-1] == pytest.approx(expected, abs=1e-3)
        assert list(panel.lines[1].get_xdata()) == list(visits.query("id == @id and time <= @landmark")["time"])


def test_the_checks_show_the_fits_own_numbers():
    fit = small_fit()
    residuals = {**fit.marker_residuals(), **fit.hazard_residuals(), "schoenfeld": fit.schoenfeld_residuals()["x"]}
    for kind in ("subject_level", "marginal", "martingale", "schoenfeld"):
        np.testing.assert_allclose(
            lp.plots.residuals(fit, kind, term="x").collections[0].get_offsets()[:, 1], residuals[kind]
        )
    x, y = lp.plots.residuals(fit, "cox_snell").lines[1].get_data()
    assert np.abs(x - y)[x < 1].max() < 0.25
    assert lp.plots.convergence(fit).lines[0].get_ydata()[0] == fit.log_likelihood - fit.history["log_likelihood"][0]
    table = lp.metrics.calibration(**fit.cross_validate(landmark=2, horizon=4), landmark=2, horizon=4, groups=3)
    np.testing.assert_allclose(lp.plots.calibration(table).lines[1].get_xydata(), table[["predicted", "observed"]])


@pytest.mark.parametrize("cause", ["biohazard", "_first", "$_$"])
def test_the_users_text_is_shown_as_it_is(cause):
    visits, subjects = (table.assign(id="_$^" + table["id"].astype(str) + "^$") for table in small_tables())
    subjects["arm"] = subjects["arm"].map({"control": "A", "drug": "B: $50k_$90k"})
    survival = {cause: "Surv(entry, exit, event) ~ value(y) + arm"}
    fit = small(
        visits.rename(columns={"time": "$_t_$"}), subjects, longitudinal="y ~ (1 | id)", survival=survival, time="$_t_$"
    ).fit()
    assert lp.plots.hazard_ratios(fit).get_yticklabels()[1].get_text() == "arm[T.B: $50k_$90k]"
    for ax, label in [(lp.plots.follow_up(fit), cause), (lp.plots.trajectories(fit, ["_$^3^$"]), "_$^3^$")]:
        assert [text.get_text() for text in ax.get_legend().get_texts()] == [label]


def test_without_late_entry_martingale_residuals_are_set_against_the_fitted_risk():
    fit, subjects = small(survival="Surv(exit, event) ~ x").fit(), small_tables()[1]
    across = lp.plots.residuals(fit, "martingale").collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(across, fit.params["hazard_coef[x]"] * (subjects["x"] - subjects["x"].mean()))


def test_each_landmark_needs_axes_of_its_own():
    with pytest.raises(ValueError, match="each of the 2 landmarks"):
        lp.plots.prediction(small_fit(), 3, landmarks=[1.5, 3], until=5, ax=plt.subplots()[1])


@pytest.mark.medium
def test_the_prediction_plot_shows_each_causes_incidence():
    fit = pbc("years", survival=COMPETING).fit()
    (panel,) = lp.plots.prediction(fit, 2, landmarks=[3], until=8)
    lines = panel.figure.axes[-1].lines
    expected = fit.predict_incidence(landmark=3, times=[8], draws=0).query("id == 2")
    assert [line.get_label() for line in lines] == list(expected["cause"])
    np.testing.assert_allclose([line.get_ydata()[-1] for line in lines], expected["incidence"], atol=2e-3)
    (panel,) = lp.plots.prediction(fit, 2, landmarks=[3], until=8, show="survival")
    assert panel.figure.axes[-1].lines[0].get_ydata()[-1] == pytest.approx(1 - expected["incidence"].sum(), abs=2e-3)


def test_each_profile_gets_a_labelled_curve():
    fit, at = small(longitudinal="y ~ time * arm + (1 | id)").fit(), {"arm": ["control", "drug"], "x": 0, "y": 1.5}
    ax = lp.plots.mean_trajectory(fit, [3, 1], at)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["arm = control", "arm = drug"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.mean_trajectory([1, 3], {"arm": "drug"})["estimate"])
    for column, options in (("survival", {}), ("cumulative_hazard", {"cumulative_hazard": True})):
        times, values = lp.plots.survival_at(fit, at, start=1, **options).lines[1].get_data()
        np.testing.assert_allclose(values, fit.survival(times, at | {"arm": "drug"}, start=1)[column], atol=1e-12)


def test_a_count_with_an_exposure_is_drawn_at_each_visits_own_exposure():
    (visits, subjects), rng = small_tables(), np.random.default_rng(0)
    visits["weeks"] = rng.uniform(1, 9, len(visits))
    visits["y"] = rng.poisson(visits["weeks"] * np.exp(visits["y"]))
    fit = small(visits, subjects, longitudinal="y ~ time + offset(log(weeks)) + (1 | id)", family="poisson").fit()
    np.testing.assert_allclose(
        lp.plots.trajectories(fit, [1]).lines[0].get_ydata(), fit.marker_residuals().loc[[1], "fitted"]
    )


def test_the_trajectories_that_are_drawn_by_default_have_the_most_visits():
    counts, legend = small_tables()[0].groupby("id").size(), lp.plots.trajectories(small_fit()).get_legend()
    assert sorted(counts[[int(text.get_text()) for text in legend.get_texts()]]) == sorted(counts.nlargest(6))


@pytest.mark.parametrize("unit", [0.03, -0.03])
def test_a_huge_or_tiny_hazard_ratio_is_printed_with_two_digits(unit):
    visits, subjects = small_tables()
    fit = small(visits.assign(y=unit * visits["y"]), subjects).fit()
    text = lp.plots.hazard_ratios(fit).texts[0].get_text()
    assert len(text) < 30 and float(text.split()[0]) == pytest.approx(np.exp(fit.params.iloc[0]), rel=0.05, abs=0)


def test_one_cause_among_several_is_not_called_survival():
    fit, at = pbc("years", survival=COMPETING).fit(), {"value(bili)": 0, "age_at_entry": 50}
    assert lp.plots.survival_at(fit, at).get_ylabel() == "Free of death and transplant"
    assert lp.plots.survival_at(fit, at, cause="death").get_ylabel() == "exp(−Λ) of death alone"


@pytest.mark.parametrize(("cause", "label"), [("dementia", "free of dementia"), ("hazard", "event-free")])
def test_nobody_is_called_alive_for_being_free_of_the_event(cause, label):
    fit = small(survival={cause: "Surv(entry, exit, event) ~ x"}).fit()
    axis = label.capitalize()
    assert fit.standardize([2], start=1)["state"][0] == "alive"
    assert lp.plots.standardized(fit, [2, 3], start=1, state="alive").get_ylabel() == f"Standardized chance: {label}"
    assert lp.plots.states(fit, 0, landmark=2, until=4).lines[0].get_label() == label
    assert lp.plots.survival_at(fit, {"x": 0}).get_ylabel() == axis
    assert lp.plots.survival_check(fit, replicates=2).get_ylabel() == axis
    assert lp.plots.survival(fit, start=1).get_ylabel() == f"{axis} from 1"
    assert lp.plots.prediction(fit, 0, landmarks=[2], until=4)[0].figure.axes[-1].get_ylabel() == axis


def notes(ax):
    return [text.get_text() for text in ax.texts]


def test_follow_up_draws_every_event_or_says_how_many():
    subjects = small_tables(700)[1]
    fit, events = lp.JointModel(None, "Surv(entry, exit, event) ~ x", subjects=subjects).fit(), subjects["event"].sum()
    whole, thinned = lp.plots.follow_up(fit), lp.plots.follow_up(fit, most=50)
    assert sorted(whole.lines[0].get_xdata()) == sorted(subjects.query("event == 1")["exit"]) and not notes(whole)
    assert notes(thinned) == [
        f"It shows 50 of 700 subjects, with {len(thinned.lines[0].get_xdata())} of {events} events."
    ]


def test_the_counts_over_time_are_the_tables():
    subjects, times = small_tables()[1], [1, 2.5, 4]
    ax = lp.plots.at_risk(small_fit(), times=times)
    for line, who in zip(ax.lines, ["entry <= {0} < exit", "entry <= {0}", "event == 1 and exit <= {0}"], strict=True):
        assert list(line.get_ydata()) == [len(subjects.query(who.format(time))) for time in times]
    late = len(subjects.query("event == 1 and exit > 4"))
    assert notes(ax) == [f"It leaves out {late} of 40 events, which came after 4."]


def test_a_figure_says_whom_it_leaves_out():
    fit, early = small_fit(), len(small_tables()[1].query("event == 1 and exit <= 2"))
    for ax in (lp.plots.survival(fit, start=2), lp.plots.survival_check(fit, start=2, replicates=2)):
        assert notes(ax) == [f"It leaves out {early} of 40 events, which came by 2."]
    assert not notes(lp.plots.survival_check(fit, replicates=2))
    assert notes(lp.plots.trajectories(fit)) == ["It shows 6 of 80 subjects: those with the most visits."]
