"""The test for entry time, and the table of checks."""

from functools import cache

import pytest
from support import FAMILIES, SURV, history_fit, simulated, small, small_tables

import ltrc_pp as lp
from ltrc_pp.datasets import Marker


@cache
def sound():
    return small(*small_tables(200)).fit()


@cache
def selected():
    return lp.datasets.simulate_paper(
        subjects=1500, design="printed", spacing=0.1, error_variance=1, random_seed=1
    ).model


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_score_test_is_near_the_wald_test_of_a_fit_with_entry(likelihood):
    visits, subjects = small_tables(400)
    visits = visits.assign(y=visits["y"] + 0.3 * subjects["entry"].to_numpy()[visits["id"]])
    score = small(visits, subjects, likelihood=likelihood).fit().check_entry().loc["y", "statistic"]
    larger = small(visits, subjects, likelihood=likelihood, longitudinal="y ~ time + entry + (1 | id)").fit()
    assert score > 2 and score == pytest.approx(larger.wald_test("y_coef[entry]", kind="sandwich").statistic, rel=0.08)
    assert larger.check_entry().empty


@pytest.mark.medium
def test_it_is_so_for_a_marker_whose_thresholds_stand_for_its_intercept():
    marker = Marker(lambda t, b, x: b[0] + 0.2 * t + 0.8 * x["entry"], 0.4, "ordinal", FAMILIES["ordinal"][0])
    tables = simulated(marker, lambda t, m, x: 0.0, subjects=300) | {"family": "ordinal", "survival": SURV + "x"}
    tables["likelihood"] = "modified"
    plain, larger = (lp.JointModel(f"y ~ time{more} + (1 | id)", **tables).fit() for more in ("", " + entry"))
    wald = larger.wald_test("y_coef[entry]", kind="sandwich").statistic
    assert wald > 4 and plain.check_entry().loc["y", "statistic"] == pytest.approx(wald, rel=0.2)


@pytest.mark.medium
def test_it_fires_where_the_modified_likelihood_is_biased_and_says_what_to_do(tmp_path):
    default = lp.JointModel(**selected()).fit()
    assert default.check().loc["time of entry", "passed"] and default.check_entry().loc["y", "p_value"] < 1e-3
    fit = lp.JointModel(**selected(), likelihood="modified").fit()
    assert fit.check().loc["time of entry", "p_value"] < 1e-3 and not fit.check().loc["time of entry", "passed"]
    fit.save(tmp_path / "fit.nc", data=False)
    for each in (fit, lp.load(tmp_path / "fit.nc")):
        assert "Use likelihood='adjusted', or add 'entry' to that formula" in " ".join(repr(each).split())
    assert lp.JointModel(**selected(), likelihood="conditional").fit().check().loc["time of entry", "passed"]
    assert "biases" not in repr(sound())


def test_a_sound_fit_passes_every_check():
    table = sound().check()
    assert table["passed"].all() and (table["advice"] == "").all()
    assert {"convergence", "time of entry", "proportional hazards: hazard", "outliers: y"} <= set(table.index)


def failed(fit):
    table = fit.check()
    assert table["passed"].is_monotonic_increasing and (table.loc[~table["passed"], "advice"] != "").all()
    return set(table.index[~table["passed"]])


def test_each_fault_fails_its_own_check():
    visits, subjects = small_tables(200)
    assert "outliers: y" in failed(small(visits.assign(y=visits["y"] + 4 * (visits.index % 200 == 5)), subjects).fit())
    assert not failed(small(visits, subjects.assign(site=subjects["id"] % 8), cluster="site").fit())
    with pytest.warns(lp.DataWarning):
        assert failed(small(visits, subjects.assign(x=subjects["x"].mask(subjects["id"] == 3))).fit()) == {
            "rows left out"
        }
    with pytest.warns(lp.ConvergenceWarning):
        assert "convergence" in failed(small().fit(max_iterations=1))
    assert "events: hazard" in failed(small(survival=SURV + "value(y) + x + C(id % 9)").fit())
    marker = Marker(lambda t, b, x: b[0], 1.0, parameters={"sigma": 0.3})
    tables = simulated(marker, lambda t, m, x: x["x"] * (2 - t), baseline=0.2)
    assert "proportional hazards: hazard" in failed(lp.JointModel(None, SURV + "x", **tables).fit())


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["recurrent", "transitions", "interval"])
def test_the_checks_apply_to_every_kind_of_event(kind):
    assert history_fit(kind).check().loc[["convergence", "random effects"], "passed"].all()
