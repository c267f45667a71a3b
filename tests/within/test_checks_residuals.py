"""Residuals and fitted paths of correlated measurements, against normal conditioning and the simulated truth."""

from functools import cache

import numpy as np
import pytensor.tensor as pt
import pytest
from within.checked_cohorts import LINE, fit_of, wandering

import ltrc_pp as lp

NO_MARKER = "Surv(exit, event) ~ 1"


class Fading(lp.Process):
    def covariance(self, s, t, sd=0.5, length=1.5):
        return sd**2 * pt.exp(-pt.abs(s - t) / length)


def ou(s, t, sd, range_):
    return sd**2 * np.exp(-np.abs(np.subtract.outer(s, t)) / range_)


def left_out(residuals, covariance):
    """Each residual less its prediction from the others, over the SD of that."""
    values = []
    for row in range(len(residuals)):
        others = np.arange(len(residuals)) != row
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, row])
        variance = covariance[row, row] - weights @ covariance[others, row]
        values.append((residuals[row] - weights @ residuals[others]) / np.sqrt(variance))
    return np.array(values)


@pytest.mark.parametrize(("name", "length"), [("ou", "range"), ("fading", "length")])
def test_a_process_and_parts_are_in_the_fitted_values(name, length):
    visits, subjects = wandering(0, 50, sd=0.6, eyes=2)
    formula = f"y ~ time + (1 | id/eye) + {name}(time)"
    fit = fit_of((visits, subjects), formula, NO_MARKER, processes={"fading": Fading()})
    p = fit.params
    table = fit.marker_residuals()
    assert sorted(zip(table["eye"], table["observed"])) == sorted(zip(visits["eye"], visits["y"]))
    for _, rows in table.groupby("id"):
        time = rows["time"].to_numpy()
        within = ou(time, time, p[f"y_{name}_sd"], p[f"y_{name}_{length}"])
        within += p["y_part_sd[Intercept]"] ** 2 * np.equal.outer(*[rows["eye"].to_numpy()] * 2)
        errors = p["y_sigma"] ** 2 * np.eye(len(time))
        of_intercept = p["random_sd[y: Intercept]"] ** 2
        marginal = rows["observed"].to_numpy() - p["y_coef[Intercept]"] - p["y_coef[time]"] * time
        weights = np.linalg.solve(of_intercept + within + errors, marginal)
        np.testing.assert_allclose(rows["marginal"], marginal, atol=1e-8)
        np.testing.assert_allclose(rows["subject_level"], errors @ weights, atol=1e-7)
        expected = left_out(marginal - of_intercept * weights.sum(), within + errors)
        np.testing.assert_allclose(rows["standardized"], expected, atol=1e-6)


def test_a_latent_process_with_correlated_errors_and_gaps():
    visits, subjects = wandering(1, 60, sd=0.6, error_corr=0.6)
    visits["z"] = (visits["y"] * 0.3 + visits["true"] * 0.5 + visits["z"] * 0.3).mask(visits.index % 4 == 0)
    formulas = ["latent(u) ~ 0 + (1 | id) + ou(time)", "y ~ offset(value(u))", "z ~ value(u)"]
    fit = fit_of((visits, subjects), formulas, NO_MARKER, correlated_errors=[("y", "z")])
    p = fit.params
    tables = [fit.marker_residuals(marker) for marker in "yz"]
    ax = lp.plots.trajectories(fit, [0], marker="z")
    assert "eye" not in tables[0]
    for subject in tables[1].index.unique():
        of_y, of_z = (table.loc[[subject]] for table in tables)
        time, marginal, residuals = (
            np.append(of_y[name], of_z[name]) for name in ("time", "marginal", "subject_level")
        )
        is_z = np.arange(len(time)) >= len(of_y)
        loading = np.where(is_z, p["z_coef[value(u)]"], 1)
        sigma = np.where(is_z, p["z_sigma"], p["y_sigma"])
        correlation = np.where(np.equal.outer(is_z, is_z), 1, p["error_corr[y, z]"])
        errors = np.outer(sigma, sigma) * correlation * np.equal.outer(time, time)

        def with_latent(times, time=time, loading=loading):
            return (p["random_sd[u: Intercept]"] ** 2 + ou(times, time, p["u_ou_sd"], p["u_ou_range"])) * loading

        weights = np.linalg.solve(loading[:, None] * with_latent(time) + errors, marginal)
        np.testing.assert_allclose(residuals, errors @ weights, atol=1e-7)
        if subject == 0:
            times, curve = ax.lines[0].get_data()
            expected = p["z_coef[Intercept]"] + p["z_coef[value(u)]"] * with_latent(times) @ weights
            np.testing.assert_allclose(curve, expected, atol=1e-6)


@cache
def read_by_hazard():
    visits, subjects = wandering(2, 150, sd=0.6)
    return visits, fit_of((visits, subjects), f"{LINE} + ou(time)")


def test_fitted_values_are_calibrated_when_the_hazard_reads_the_process():
    visits, fit = read_by_hazard()
    table = fit.marker_residuals()
    misses = visits["true"].to_numpy() - table["fitted"].to_numpy()
    assert misses.std() < 0.9 * 0.3  # better than the measurements themselves
    assert np.polyfit(table["fitted"], visits["true"], 1) == pytest.approx([1, 0], abs=0.04)
    assert table["standardized"].std() == pytest.approx(0.95, abs=0.07)
    assert fit.check().loc["outliers: y", "passed"]


def assert_curves_meet_fitted_values(fit, ids):
    """The curve conditions a full matrix on b, and the residuals come from a pass over the visits."""
    table = fit.marker_residuals()
    for subject in ids:
        times, curve = lp.plots.trajectories(fit, [subject]).lines[0].get_data()
        rows = table.loc[[subject]]
        np.testing.assert_allclose(np.interp(rows["time"], times, curve), rows["fitted"], atol=1e-5)


def test_the_curve_of_a_subject_goes_through_their_fitted_values():
    assert_curves_meet_fitted_values(read_by_hazard()[1], range(4))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("longitudinal", "survival", "more"),
    [
        ("monotone(y, knots=1) ~ time + (1 | id) + ou(time)", NO_MARKER, {}),
        ("y ~ time * kind + (1 | id) + ou(time)", "Surv(exit, event) ~ kind", {"classes": "kind(2) ~ 1"}),
        ("y ~ time + (1 | id) + brownian(time)", "Surv(exit, event) ~ value(y, lag=0.5)", {}),
    ],
)
def test_links_classes_and_lags(longitudinal, survival, more):
    visits, subjects = wandering(3, 120, sd=0.5)
    if more:
        visits["y"] += (3 - 0.5 * visits["time"]) * (visits["id"] % 3 == 0)
    fit = fit_of((visits, subjects), longitudinal, survival, **more)
    assert_curves_meet_fitted_values(fit, range(3))
    assert fit.marker_residuals()["standardized"].std() == pytest.approx(0.95, abs=0.08)


@pytest.mark.medium
def test_curves_meet_fitted_values_when_b_holds_slopes():
    longitudinal = "y ~ time + (1 | id) + integrated_ou(time)"
    tables = wandering(3, 40, sd=0.5)
    model = lp.JointModel(longitudinal, "Surv(exit, event) ~ slope(y)", *tables, time="time", baseline="weibull")
    with pytest.warns(lp.ConvergenceWarning):
        fit = model.fit(max_iterations=3, progressbar=False)
    assert_curves_meet_fitted_values(fit, range(3))


def test_slips_stand_out_beside_a_process():
    visits, subjects = wandering(4, 150, sd=0.8)
    slips = visits.index[visits.groupby("id").cumcount() == 2][:4]
    visits.loc[slips, "y"] += 5
    fit = fit_of((visits, subjects), "y ~ time + (1 | id) + ou(time)", NO_MARKER)
    assert set(np.argsort(fit.marker_residuals()["standardized"].to_numpy())[-4:]) == set(slips)
    assert not fit.check().loc["outliers: y", "passed"]
