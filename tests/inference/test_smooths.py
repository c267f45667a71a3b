"""Smooth terms, against penalized fits that are written out here."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.interpolate import CubicSpline

import ltrc_pp as lp
from ltrc_pp.formulas.bases import s

SURV = "Surv(entry, exit, event) ~ "


def bowl(x):
    return (x**2 - 1) / 2


@cache
def tables(count=400):
    def trajectory(t, b, x):
        return b[0] + 0.2 * t + x["treated"] * np.sin(1.5 * t)

    def predictor(t, m, x):
        return (1.2 - 0.35 * t) * m.value("y") + bowl(x["x"]) + 0.4 * np.sin(2 * x["z"])

    drawn = lp.datasets.simulate(
        count,
        markers={"y": lp.datasets.Marker(trajectory, 0.7, parameters={"sigma": 0.4})},
        causes={"death": lp.datasets.Cause(predictor, 0.2)},
        random_cov=np.eye(1) * 0.6,
        entry=lambda rng, n: rng.uniform(0, 1, n),
        end=5,
        covariates=lambda rng, n: {"treated": rng.integers(2, size=n), **dict(zip("xz", rng.uniform(-2, 2, (2, n))))},
        random_seed=2,
    )
    return drawn.visits, drawn.subjects


def model(longitudinal, terms, subjects=None, **more):
    visits, subjects = tables()[0], tables()[1] if subjects is None else subjects
    return lp.JointModel(longitudinal, SURV + terms, visits if longitudinal else None, subjects, time="time", **more)


@cache
def additive():
    return model(None, "s(x) + s(z)", baseline="piecewise", knots=0).fit()


def test_the_basis_is_orthonormal_and_its_roughness_is_the_integral_of_the_squared_second_derivative():
    x, state = np.random.default_rng(0).gamma(3, size=300), {}
    columns = np.column_stack([np.ones(300), *s(x, k=6, _state=state).values()])
    np.testing.assert_allclose(columns.T @ columns / 300, np.eye(6), atol=1e-10)
    np.testing.assert_allclose(columns[:, 1], (x - x.mean()) / x.std(), atol=1e-9)
    at_knots = np.column_stack(list(s(np.array(state["knots"]), _state=state).values()))
    bends = CubicSpline(state["knots"], at_knots, bc_type="natural")(np.linspace(x.min(), x.max(), 20_000), 2)
    products = bends.T @ bends / (bends[:, 1] @ bends[:, 1])
    np.testing.assert_allclose(products, np.diag([0, *state["roughness"]]), rtol=1e-3, atol=0.01)


def penalized_poisson(log_weights):
    """The fit of `additive` by Newton's method: its coefficients, their covariance, the edfs and the evidence."""
    subjects, states = tables()[1], ({}, {})
    bases = [np.column_stack(list(s(subjects[name], _state=own).values())) for name, own in zip("xz", states)]
    design, time = np.column_stack([*bases, np.ones(len(subjects))]), (subjects["exit"] - subjects["entry"]).to_numpy()
    parts = [[0, *np.exp(weight) * np.array(own["roughness"])] for weight, own in zip(log_weights, states)]
    penalty, coefs, events = np.concatenate([*parts, [0]]), np.zeros(19), subjects["event"].to_numpy()
    for _ in range(25):
        expected = time * np.exp(design @ coefs)
        covariance = np.linalg.inv(design.T * expected @ design + np.diag(penalty))
        coefs += covariance @ ((events - expected) @ design - penalty * coefs)
    evidence = events @ design @ coefs - expected.sum() - penalty @ coefs**2 / 2
    evidence += (8 * sum(log_weights) + np.linalg.slogdet(covariance)[1]) / 2
    return coefs, covariance, (1 - np.diag(covariance) * penalty)[:18].reshape(2, 9).sum(axis=1), evidence


def test_several_weights_maximize_the_marginal_likelihood_together():
    fit = additive()
    best = optimize.minimize(lambda own: -penalized_poisson(own)[3], [2, 2], method="Nelder-Mead").x
    coefs, _, edf, _ = penalized_poisson(best)
    table = fit.summary()
    assert table.index[:2].tolist() == ["hazard_smooth[s(x)]", "hazard_smooth[s(z)]"] and len(table) == 3
    np.testing.assert_allclose(table["edf"][:2], edf, atol=0.1)
    np.testing.assert_allclose((fit.params - coefs) / fit.standard_errors, 0, atol=0.1)
    assert (table["p_value"][:2] < 0.01).all()
    assert fit.aic == pytest.approx(2 * (1 + table["edf"].sum()) - 2 * fit.log_likelihood)


def test_the_errors_allow_for_how_far_other_weights_would_move_the_estimates():
    fit = additive()
    weights = np.log([each.weighting.weight for each in fit._fitted.design.smooths])
    coefs, covariance, *_ = penalized_poisson(weights)
    added, shifts = np.zeros(19), np.linspace(-6, 8, 57)
    for along in np.eye(2):
        fits = [penalized_poisson(weights + shift * along) for shift in shifts]
        chances = np.exp([own[3] - fits[24][3] - shift / 2 for own, shift in zip(fits, shifts)])
        added += chances @ [(own[0] - coefs) ** 2 for own in fits] / chances.sum()
    assert (added / np.diag(covariance)).max() > 0.2
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance) + added), rtol=0.03)
    sandwich = fit.smooth("s(x)", kind="sandwich")["std_error"]
    np.testing.assert_allclose(sandwich, fit.smooth("s(x)")["std_error"], rtol=0.3)


def test_a_smooths_curve_is_the_log_hazard_ratio_and_is_drawn():
    fit, x = additive(), [-1.5, 0.0, 1.0]
    curve, ratios = fit.smooth("s(x)", x)["estimate"], fit.hazard_ratio({"x": x}, {"x": 0})["hazard_ratio"]
    np.testing.assert_allclose(curve - curve[1], np.log(ratios), atol=1e-9)
    assert fit.smooth("s(x)", tables()[1]["x"])["estimate"].mean() == pytest.approx(0, abs=1e-9)
    ax = lp.plots.smooth(fit, "hazard_smooth[s(z)]")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.smooth("s(z)")["estimate"])
    with pytest.raises(ValueError, match="Say which smooth"):
        fit.smooth()


def test_a_smooth_is_tested_by_itself_as_in_the_summary():
    fit, label = additive(), "hazard_smooth[s(z)]"
    assert fit.wald_test(label).p_value == fit.summary().loc[label, "p_value"] < 0.01
    with pytest.raises(ValueError, match="by itself"):
        fit.wald_test(label, "hazard_smooth[s(x)]")
    with pytest.raises(ValueError, match=r"Did you mean 'hazard_smooth\[s\(z"):
        fit.wald_test("hazard_coef[s(z)]")


@pytest.mark.parametrize("seed", [234, 452, 515])
def test_a_weight_settles_where_the_marginal_likelihood_is_nearly_flat_or_has_two_maxima(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 1, 300)
    death = entry + rng.exponential(2, 300)
    columns = {"entry": entry, "exit": np.minimum(death, 4), "event": death < 4, "x": rng.normal(size=300)}
    assert lp.JointModel(None, SURV + "s(x)", subjects=pd.DataFrame(columns).assign(id=range(300))).fit().converged


@pytest.mark.medium
def test_a_trajectory_for_each_arm_and_a_changing_association_are_recovered_and_saved(tmp_path):
    fit = model("y ~ s(time, k=7):C(treated) + (1 | id)", "value(y):s(time, k=4) + ns(x, 3) + ns(z, 4)").fit()
    edf, times = fit.summary()["edf"].dropna(), np.array([0.7, 1.5, 2.5, 3.5])
    assert fit.converged and edf.iloc[1] < 2.5 and edf.iloc[2] > 4.5  # the first arm's is a line
    for table, truth in [
        (fit.smooth("value(y):s(time, k=4)", times), 1.2 - 0.35 * times),
        (fit.mean_trajectory(times, {"treated": 1}, versus={"treated": 0}), np.sin(1.5 * times)),
    ]:
        assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all() and table["std_error"].max() < 0.3
    fit.save(tmp_path / "fit.nc", data=False)
    pd.testing.assert_frame_equal(lp.load(tmp_path / "fit.nc").summary(kind="sandwich"), fit.summary(kind="sandwich"))


def test_a_smooth_that_shrinks_to_a_line_is_the_fit_of_that_line_in_any_unit():
    subjects = tables()[1].assign(noise=1e4 * np.random.default_rng(1).normal(size=400))
    smooth, line = (model(None, f"x + {term}", subjects).fit() for term in ("s(noise)", "noise"))
    row = smooth.summary().loc["hazard_smooth[s(noise)]"]
    assert smooth.converged and row["edf"] == pytest.approx(1, abs=0.05)
    assert row["p_value"] == pytest.approx(line.summary()["p_value"].iloc[1], abs=0.03)
    assert smooth.log_likelihood == pytest.approx(line.log_likelihood, abs=0.05)


@pytest.mark.medium
def test_a_smooth_of_a_marker_is_close_to_a_fixed_spline_of_it():
    marker, ask = "y ~ ns(time, 4) * treated + (1 | id)", ({"value(y)": [-1, 1, 2]}, {"value(y)": 0})
    smooth, fixed = (model(marker, term).fit().hazard_ratio(*ask) for term in ("s(value(y), k=5)", "ns(value(y), 2)"))
    assert (np.abs(np.log(smooth["hazard_ratio"] / fixed["hazard_ratio"])) < fixed["std_error"]).all()


def test_the_penalty_determines_a_smooth_where_a_level_has_no_data():
    subjects = tables()[1].assign(side=lambda own: np.where(own["x"] > 0, "right", "left"))
    assert model("y ~ time + s(x):side + (1 | id)", "s(x):side", subjects).fit().converged


def test_a_function_of_ones_own_named_s_comes_first():
    fit = model(None, "s(x):z", context={"s": np.square}).fit()
    assert fit.params.index.tolist() == ["hazard_coef[s(x):z]"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):s(z)", "multiplies two smooths"),
        ("I(2 * s(x))", "must be a fixed term"),
        ("offset(s(x))", "must be a fixed term"),
        ("s(treated)", "at least 4 different values"),
        ("s(x, k=3)", "at least 4"),
        ("x + s(x)", "collinear with 'x'"),
        ("s(time)", "constant among the subjects at risk"),
    ],
)
def test_a_smooth_that_cannot_be_fitted_is_refused(terms, message):
    with pytest.raises((lp.DataError, lp.FormulaError), match=message):
        model(None, terms)


def followed_for_five_years(rng, log_hazard, **columns):
    life = rng.exponential(5 * np.exp(-log_hazard))
    return pd.DataFrame(
        {"id": range(len(life)), "entry": 0.0, "exit": np.minimum(life, 5), "event": life < 5} | columns
    )


@pytest.mark.parametrize("factor", ["C(young)", "young"])
def test_a_levels_smooth_is_tested_where_that_level_has_data(factor, tmp_path):
    rng = np.random.default_rng(3)
    young = np.arange(500) % 2
    x = np.where(young, rng.uniform(0, 4, 500), rng.uniform(3, 40, 500))
    subjects = followed_for_five_years(rng, 0.7 * young * (x - 2) ** 2, x=x, young=young)
    fit = model(None, f"s(x):{factor}", subjects).fit()
    label = fit.summary().filter(like="smooth", axis=0).index[-1]
    alone = model(None, "poly(x, 2)", subjects[young == 1]).fit()
    expected = alone.wald_test(*alone.params.index).statistic
    fit.save(tmp_path / "fit.nc", data=False)
    for tested in (fit, lp.load(tmp_path / "fit.nc")):
        for kind in ("information", "sandwich"):
            assert tested.wald_test(label, kind=kind).statistic == pytest.approx(expected, rel=0.3)
            assert tested.summary(kind=kind).loc[label, "p_value"] < 1e-8


@pytest.mark.medium
def test_every_smooth_that_is_straight_has_about_the_error_of_the_line():
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=150)
        subjects = followed_for_five_years(rng, 0.5 * x, x=x)
        smooth = model(None, "s(x)", subjects).fit()
        if smooth.summary()["edf"].item() < 1.05:
            line = model(None, "x", subjects).fit()
            ratios.append(smooth.hazard_ratio({"x": 1}, {"x": 0})["std_error"].item() / line.standard_errors.item())
    assert len(ratios) > 8
    np.testing.assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.parametrize(
    ("written", "advised"),
    [
        ("s(x, by=treated)", "s(x):treated"),
        ("s(x, k=5, by=factor(treated), bs='cr')", "s(x, k=5):C(treated)"),
        ("s(x, by=z > 0)", "s(x):I(z > 0)"),
        ("s(time, by=value(y))", "s(time):value(y)"),
        ("s(x, bs='tp', k=6)", "s(x, k=6)"),
        ("s(x, m=1, sp=0.1)", "s(x)"),
        ("s(x, k=-1)", "s(x)"),
        ("s(x, k=5, fx=TRUE)", "ns(x, df=4)"),
        ("s(x, df=3)", "ns(x, df=3)"),
        ("s(x, 5)", "ns(x, df=5)"),
        ("s(x, bs='cc')", "cc(x, df=4, constraints='center')"),
        ("s(site, bs='re')", "(1 | site)"),
        ("s(site, x, bs='re')", "(0 + x | site)"),
        ("s(x, treated, bs='fs')", "s(x):C(treated)"),
        ("s(x, z)", "ns(x, df=3) * ns(z, df=3)"),
        ("te(x, z, k=c(4, 4))", "ns(x, df=3) * ns(z, df=3)"),
        ("t2(x, z, by=treated)", "(ns(x, df=3) * ns(z, df=3)):treated"),
        ("ti(x, z)", "ns(x, df=3):ns(z, df=3)"),
        ("ti(x)", "s(x)"),
    ],
)
def test_a_smooth_as_mgcv_spells_it_gets_advice_that_can_be_followed(written, advised):
    subjects = tables()[1].assign(site=np.arange(400) % 10)
    with pytest.raises(lp.FormulaError, match=f"[Ww]rite {re.escape(advised)}[.,]"):
        model("y ~ time + (1 | id)", written, subjects)
    model("y ~ time + (1 | id)", advised, subjects)
