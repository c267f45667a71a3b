"""Figures for print, and the report as one page."""

import base64
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ALPHA, SURV, history_fit, small, small_fit, small_tables

import ltrc_pp as lp


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_a_forest_selects_renames_and_rescales():
    fit, subjects = small_fit(), small_tables()[1]
    ax = lp.plots.hazard_ratios(fit, terms={"x": "Age", ALPHA: "Marker"}, per={"x": 10, "value(y)": "sd"})
    p, (x, y) = fit.params, ax.lines[1].get_xdata()
    assert names(ax)[0] == "Age, per 10" and names(ax)[1].startswith("Marker, per SD") and len(names(ax)) == 2
    assert x == pytest.approx(np.exp(10 * p["hazard_coef[x]"]))
    # At the maximum, the posteriors of b add up to its distribution.
    drift = p["y_coef[time]"] * subjects["entry"]
    together = 2 * np.cov(drift, fit.random_effects.iloc[:, 0], ddof=0)[0, 1]
    sd = np.sqrt(p["random_sd[y: Intercept]"] ** 2 + drift.var(ddof=0) + together)
    assert np.log(y) / p[ALPHA] == pytest.approx(sd, rel=0.002)
    own = lp.plots.hazard_ratios(fit, terms=["x"], per={"x": "sd"}).lines[1].get_xdata()
    assert np.log(own[0]) == pytest.approx(p["hazard_coef[x]"] * subjects["x"].std(ddof=0))


def test_fits_stand_side_by_side_with_their_terms_as_the_user_spelled_them():
    other = lp.JointModel(None, SURV + 'x + I(x**2/4):I(arm=="drug") + ns(entry,2)', subjects=small_tables()[1]).fit()
    ax = lp.plots.hazard_ratios({"Joint": small_fit(), "Cox": other})
    assert names(ax)[:3] == ["value(y)", "x", "arm[T.drug]"]
    assert set(names(ax)[3:]) == {'I(x**2/4):I(arm=="drug")', "ns(entry,2)[1]", "ns(entry,2)[2]"}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Joint", "Cox"]
    assert np.round(ax.lines[2].get_ydata()).tolist() == [1, 3, 4, 5]
    assert names(lp.plots.hazard_ratios(other, terms={"ns(entry,2)": "Entry"})) == ["Entry [1]", "Entry [2]"]


def test_a_hazard_ratio_is_drawn_over_a_marker_or_over_time():
    fit, grid = small(survival=SURV + "value(y) * x + x:time").fit(), np.linspace(0, 3, 7)
    at = {"value(y)": np.tile(grid, 2), "x": np.repeat([0, 1], 7)}
    ax = lp.plots.hazard_ratio_curve(fit, at, {"value(y)": 1})
    assert ax.get_xlabel() == "value(y)" and [line.get_label() for line in ax.lines[:2]] == ["x = 0", "x = 1"]
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [grid, np.exp(fit.params[ALPHA] * (grid - 1))])
    ax = lp.plots.hazard_ratio_curve(fit, {"x": 1, "value(y)": 0}, {"x": 0}, times=grid)
    expected = fit.params["hazard_coef[x]"] + fit.params["hazard_coef[x:time]"] * grid
    np.testing.assert_allclose(np.log(ax.lines[0].get_ydata()), expected)


def test_standardized_curves_and_accuracy_are_drawn_from_their_tables():
    fit, ask = small_fit(), {"times": [2, 3, 4], "at": {"arm": ["drug", "control"]}, "start": 1}
    ax, table = lp.plots.standardized(fit, **ask, state="event"), fit.standardize(**ask).query("state == 'event'")
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], table["estimate"].to_numpy().reshape(2, 3))
    ax = lp.plots.standardized(history_fit("interval"), [2, 3], start=1, measure="time")
    assert [line.get_label() for line in ax.lines] == ["free of illness and death", "illness", "death"]
    assert lp.plots.standardized(lp.pool([fit] * 2), **ask, versus={"arm": "control"}, ratio=True).get_yscale() == "log"
    scores = fit.accuracy([1, 2], window=2, folds=2, resamples=20)
    np.testing.assert_allclose(lp.plots.accuracy(scores, label="Joint").lines[0].get_ydata(), scores["estimate"][:2])


@pytest.mark.medium
def test_trajectories_show_the_limit_and_what_lies_beyond_it():
    fit, visits = small(longitudinal="censored(y, lower=0.8) ~ time + (1 | id)").fit(), small_tables()[0]
    who = visits.loc[visits["y"].idxmin(), "id"]
    panels = [
        lp.plots.trajectories(fit, [who]),
        lp.plots.prediction(fit, who, landmarks=[5], until=5.5)[0],
        lp.plots.mean_trajectory(fit, [1, 2], scale="response"),
        lp.plots.marker_check(fit, replicates=3),
    ]
    for ax in panels:
        assert [line.get_ydata()[0] for line in ax.lines if line.get_label() == "Lower limit"] == [0.8]
    (triangles,) = [line for line in panels[0].lines if line.get_marker() == "v"]
    assert triangles.get_ydata().tolist() == [0.8] * len(visits.query("id == @who and y <= 0.8"))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("kind", "label"),
    [
        ("recurrent", "Mean number of events: admission"),
        ("transitions", "Chance of each state"),
        ("interval", "Not found to have illness"),
    ],
)
def test_a_history_is_set_against_its_own_kind_of_curve(kind, label):
    check, both = (
        lp.plots.survival_check(history_fit(kind), replicates=3),
        lp.plots.survival(history_fit(kind), start=1.5),
    )
    observed, fitted = np.split(np.array([line.get_ydata() for line in both.lines]), 2)
    assert check.get_ylabel() == label and np.median(np.abs(observed - fitted)) < 0.1 * observed.max()
    assert len(lp.plots.marker_check(history_fit(kind), replicates=3).lines) == 3


@pytest.mark.medium
def test_every_plot_with_a_band_takes_a_bootstrap_or_a_posterior():
    fit = small_fit()
    plots = [
        lambda **how: lp.plots.hazard_ratios(fit, **how),
        lambda **how: lp.plots.hazard_ratio_curve(fit, {"x": [0, 1, 2]}, {"x": 0}, **how),
        lambda **how: lp.plots.mean_trajectory(fit, [1, 2], **how),
        lambda **how: lp.plots.cumulative_hazard(fit, **how),
        lambda **how: lp.plots.survival_at(fit, {"y": 1, "x": 0, "arm": "drug"}, **how),
        lambda **how: lp.plots.survival(fit, **how),
        lambda **how: lp.plots.standardized(fit, [2, 3], start=1, **how),
        lambda **how: lp.plots.states(fit, 0, landmark=2, until=4, **how),
        lambda **how: lp.plots.expected_events(fit, 0, landmark=2, until=4, **how),
        lambda **how: lp.plots.prediction(fit, 0, landmarks=[2], until=4, **how)[0],
    ]
    sources = [{"bootstrap": fit.bootstrap(6, random_seed=1)}, {"posterior": fit.posterior(8)}]
    for plot in plots:
        first, second = (plot(**how).collections[-1].get_paths()[0].vertices for how in sources)
        assert not np.array_equal(first, second)
        plt.close("all")


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda fit: lp.plots.hazard_ratios(fit, terms=["value(z)"]), r"Did you mean 'value\(y\)'"),
        (lambda fit: lp.plots.hazard_ratios(fit, per={"x": "iqr"}), "a number or 'sd'"),
        (lambda fit: lp.plots.hazard_ratios({"a": fit}, bootstrap=fit.bootstrap(2)), "one for each"),
        (lambda fit: lp.plots.hazard_ratio_curve(fit, {"x": 1}, {"x": 0}), "A curve needs"),
        (lambda fit: lp.plots.standardized(fit, [2], state="dead"), "no state 'dead'"),
    ],
)
def test_a_bad_request_is_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act(small_fit())


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes["src"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.medium
def test_a_report_is_one_page_on_which_the_users_text_stays_text(tmp_path):
    (visits, subjects), odd = small_tables(), '<script src="x">$\\frac$</script>&amp;'
    subjects = subjects.assign(arm=subjects["arm"].replace("drug", "z" + odd), **{odd: subjects["id"] % 40})
    subjects.loc[3, "x"] = np.nan
    with pytest.warns(lp.DataWarning):
        model = {"longitudinal": {"<b>y</b>": "y ~ time + (1 | id)"}, "survival": {odd: SURV + "x + arm"}}
        fit = small(visits, subjects, **model, cluster=odd).fit()
    fit.report(tmp_path / "report.html", individuals=True)
    page, row = Parsed(tmp_path / "report.html"), fit.summary(kind="sandwich").iloc[0]
    assert not {tag for tag, _ in page.tags} & {"script", "b", "link", "a"} and not plt.get_fignums()
    assert len(page.images) == 7 and all(base64.b64decode(each.split(",")[1])[1:4] == b"PNG" for each in page.images)
    for expected in (
        f"{odd}_coef[x]{row['estimate']:.3f}{row['std_error']:.3f}",
        "column 'x' (ids 3)",
        "We analysed 79 subjects",
        f"sandwich estimator, with the 40 clusters of {odd}",
        "time of entry",
        f"ltrc-pp {lp.__version__}",
    ):
        assert expected in page.text


def test_a_report_says_what_it_lacks(tmp_path):
    with pytest.warns(lp.ConvergenceWarning):
        small().fit(max_iterations=1).report(tmp_path / "failed.html")
    assert Parsed(tmp_path / "failed.html").text.count("did not converge") == 2
    small_fit().save(tmp_path / "fit.nc", data=False)
    lp.load(tmp_path / "fit.nc").report(tmp_path / "bare.html")
    assert len((page := Parsed(tmp_path / "bare.html")).images) == 1 and "Not checked" in page.text
    with pytest.raises(FileNotFoundError, match="no folder"):
        small_fit().report(tmp_path / "nowhere" / "report.html")
