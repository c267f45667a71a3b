"""Intervals under sampling weights, against the bootstrap of a case-cohort sample."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import small, small_tables

import ltrc_pp as lp

ASK = {"subjects": {"id": [0], "entry": [2.0], "x": [0.0]}, "landmark": 2, "times": [4], "kind": "sandwich"}


@cache
def sampled(scale=1.0, baseline="step", weight_type=None):
    """Every case, and a quarter of the others."""
    visits, subjects = small_tables(500)
    subjects = subjects.query("event == 1 or id % 4 == 0").eval("w = @scale * (4 - 3 * event)")
    visits, survival = visits[visits["id"].isin(subjects["id"])], "Surv(entry, exit, event) ~ x"
    return small(visits, subjects, survival=survival, weights="w", weight_type=weight_type, baseline=baseline).fit()


@pytest.mark.medium
def test_the_error_of_a_cumulative_hazard_is_the_jackknifes():
    """The jackknife is of Breslow's estimator, which is worked by hand, with the coefficient refitted."""
    fit, table = sampled(), small_tables(500)[1].query("event == 1 or id % 4 == 0")
    x, cases = table["x"].to_numpy(), table["event"].to_numpy() == 1
    times = table["exit"].to_numpy()[cases, None]
    at_risk, weights = (table["entry"].to_numpy() < times) & (table["exit"].to_numpy() >= times), 4.0 - 3 * cases

    def breslow(weights, coef=fit.params.iloc[0]):
        for _ in range(3):
            total, first, second = (at_risk @ (weights * np.exp(coef * x) * x**power) for power in range(3))
            coef += (
                weights[cases] @ (x[cases] - first / total) / (weights[cases] @ (second / total - (first / total) ** 2))
            )
        return np.sum(
            (weights[cases] / (at_risk @ (weights * np.exp(coef * x))))[(times[:, 0] > 2) & (times[:, 0] <= 4)]
        )

    influences = [(breslow(weights * (1 + 1e-5 * own)) - breslow(weights)) / 1e-5 for own in np.eye(len(x))]
    row = fit.survival([4], {"x": 0}, start=2, kind="sandwich").iloc[0]
    assert row["std_error"] == pytest.approx(np.linalg.norm(influences), rel=2e-3)
    assert fit.survival([4], {"x": 0}, start=2)["std_error"].item() < 0.9 * row["std_error"]
    predicted = fit.predict_survival(**ASK, draws=1500).iloc[0]
    assert predicted["upper"] - predicted["lower"] == pytest.approx(row["upper"] - row["lower"], rel=0.08)


@pytest.mark.medium
@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_no_interval_minds_the_scale_of_the_weights(baseline):
    def limits(fit):
        plotted = [
            lp.plots.survival(fit, start=1, kind="sandwich"),
            lp.plots.cumulative_hazard(fit, start=1, kind="sandwich"),
            lp.plots.survival_at(fit, {"x": 0}, start=1, kind="sandwich"),
        ]
        bands = [band.get_paths()[0].vertices for ax in plotted for band in ax.collections]
        forest = lp.plots.hazard_ratios(fit, kind="sandwich").collections[0].get_segments()
        plt.close("all")
        return [
            *bands,
            *forest,
            *(own(**ASK).iloc[0, -2:].astype(float) for own in (fit.predict_survival, fit.predict_slope)),
        ]

    light, heavy = (sampled(scale, baseline, "sampling") for scale in (1.0, 1e4))
    for one, other in zip(limits(light), limits(heavy), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4)


def test_a_step_baselines_sandwich_needs_the_data_and_a_posterior_has_none(tmp_path):
    sampled().save(tmp_path / "fit.nc", data=False)
    with pytest.raises(lp.DataError, match="data=False"):
        lp.load(tmp_path / "fit.nc").predict_survival(**ASK)
    with pytest.raises(ValueError, match="its own measure"):
        sampled().predict_survival(**ASK, posterior=object())
