"""Associations, baselines, weights, strata and users' own pieces."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from detection_limit import ASSAY, LIMIT
from quadratic_association import ASSOCIATIONS
from scipy import integrate, optimize
from support import (
    ALPHA,
    STRAIGHT,
    SURV,
    assert_gradient_matches,
    assert_recovers,
    assert_same_fit,
    objective_of,
    pbc,
    simulated,
    small,
    small_fit,
    small_tables,
)

import ltrc_pp as lp
from ltrc_pp.datasets import Marker
from ltrc_pp.graph.evaluator import interpret


@pytest.mark.parametrize("stabilize", [False, True])
def test_the_numpy_evaluator_agrees_with_pytensors_own(stabilize):
    x = pt.dmatrix()
    pieces = [pt.softplus(x), pt.sigmoid(x), pt.gammaln(x**2 + 1), pt.clip(x, -0.5, 0.5), pt.erfcx(x), pt.maximum(x, 0)]
    total = sum(pt.dot(piece.T, pt.switch(x > 0, x, pt.tanh(x))).max(axis=0).sum() for piece in pieces)
    outputs, value = [total, pt.grad(total, x)], np.random.default_rng(0).normal(size=(4, 3))
    own = pytensor.function([x], outputs, mode=pytensor.Mode("py", None))
    for result, expected in zip(interpret([x], outputs, stabilize)(value), own(value)):
        np.testing.assert_allclose(result, expected)


@pytest.mark.parametrize(
    ("terms", "predictor", "truth"),
    [
        ("value(y) + slope(y)", lambda t, m, x: 0.5 * m.value("y") + 1.5 * m.slope("y"), [0.5, 1.5]),
        ("area(y) + area(y):x", lambda t, m, x: (0.9 - 0.5 * x["x"]) * m.area("y"), [0.9, -0.5]),
        ("value(y) + value(y):time", lambda t, m, x: (1.2 - 0.3 * t) * m.value("y"), [1.2, -0.3]),
        (
            "value(y, lag=1) + slope(y, window=2)",
            lambda t, m, x: 0.5 * m.value("y", lag=1) + 2 * m.slope("y", window=2),
            [0.5, 2],
        ),
        ("x + area(y, window=1)", lambda t, m, x: 0.4 * x["x"] + 0.8 * m.area("y", window=1), [0.4, 0.8]),
        ("x + deviation(y)", lambda t, m, x: 0.4 * x["x"] + 0.8 * m.deviation("y"), [0.4, 0.8]),
        ("effect(y, 0) + effect(y, time)", lambda t, m, x: 0.6 * m.effect(0) + 2 * m.effect(1), [0.6, 2]),
        ("value(y) + square(y)", lambda t, m, x: -1.2 * m.value("y") + 0.6 * m.value("y") ** 2, [-1.2, 0.6]),
    ],
)
def test_each_association_recovers_the_truth(terms, predictor, truth):
    own = ASSOCIATIONS if "square" in terms else None
    model = lp.JointModel(
        "y ~ time + (1 + time | id)", SURV + terms, **simulated(STRAIGHT, predictor), associations=own
    )
    fit = model.fit(progressbar=False)
    assert_recovers(fit, dict(zip(fit.params.index, truth)))
    assert (
        abs(truth[1]) > 2.5 * fit.standard_errors.iloc[1]
        and not fit.bootstrap(2, random_seed=0, progressbar=False).failures
    )


@pytest.mark.medium
def test_a_u_shape_converges_under_the_conditional_likelihood_though_its_integrands_have_cliffs():
    marker = Marker(lambda t, b, x: 1.2 * b[0] + 0.1 * t, 0.5, parameters={"sigma": 0.4})
    tables = simulated(marker, lambda t, m, x: 0.6 * m.value("y") ** 2)
    model = lp.JointModel(
        "y ~ time + (1 | id)", SURV + "square(y)", **tables, associations=ASSOCIATIONS, likelihood="conditional"
    )
    assert_recovers(
        model.fit(progressbar=False), {"hazard_coef[square(y)]": 0.6, "random_sd[y: Intercept]": 1.2 * 0.7**0.5}
    )


@pytest.mark.slow
def test_a_detection_limit_recovers_what_a_gaussian_family_misses():
    tables = simulated(
        Marker(lambda t, b, x: 1.2 + b[0] + 0.2 * t, 0.4, parameters={"sigma": 0.3}), lambda t, m, x: 0.7 * m.value("y")
    )
    tables["visits"]["y"] = tables["visits"]["y"].clip(lower=LIMIT)
    censored, naive = (
        lp.JointModel("y ~ time + (1 | id)", SURV + "value(y)", **tables, family=family, likelihood="conditional").fit(
            progressbar=False
        )
        for family in (ASSAY, "gaussian")
    )
    assert_recovers(censored, {ALPHA: 0.7, "y_coef[Intercept]": 1.2, "y_coef[time]": 0.2, "y_sigma": 0.3})
    assert (
        naive.params["y_coef[Intercept]"] > 1.5 and not censored.bootstrap(2, random_seed=0, progressbar=False).failures
    )


def test_a_users_gaussian_family_gives_the_closed_forms_fit():
    class Normal(lp.Family):
        def log_density(self, y, m, sigma):
            return -((y - m) ** 2) / (2 * sigma**2) - pt.log(sigma * np.sqrt(2 * np.pi))

    assert_same_fit(small(family=Normal()).fit(progressbar=False), small_fit())


def test_redefining_a_function_under_the_same_name_takes_effect():
    def fit_with(factor):
        model = small(survival=SURV + "own(y) + x + arm", associations={"own": lambda value: factor * value})
        return model.fit(progressbar=False)

    fits = [fit_with(1), fit_with(2)]
    assert_same_fit(fits[0], small_fit())
    assert fits[1].params.iloc[0] == pytest.approx(fits[0].params.iloc[0] / 2, rel=1e-4)


def test_two_bars_and_separate_brackets_both_leave_effects_uncorrelated():
    fits = [
        pbc("years", longitudinal=f"log(bili) ~ years + {random}").fit()
        for random in ("(years || id)", "(1 | id) + (0 + years | id)")
    ]
    assert_same_fit(*fits)
    assert fits[0].random_cov.iloc[0, 1] == 0 and not fits[0].params.index.str.contains("corr").any()


@pytest.mark.parametrize("changes", [{}, {"likelihood": "conditional"}, {"baseline": "weibull"}])
def test_a_weight_of_two_is_a_second_copy_and_a_weight_of_zero_is_none(changes):
    visits, subjects = small_tables()
    weighted = small(
        visits, subjects.assign(w=np.select([subjects["id"] < 30, subjects["id"] < 75], [2, 1])), weights="w", **changes
    ).fit()
    copies = (pd.concat([t.query("id < 75"), t.query("id < 30").eval("id = id + 100")]) for t in (visits, subjects))
    copied = small(*copies, **changes).fit()
    assert_same_fit(weighted, copied)
    np.testing.assert_allclose(weighted.standard_errors, copied.standard_errors, rtol=2e-3)


def test_two_stacked_strata_divide_the_standard_errors_by_root_two():
    stacked = (pd.concat([t.assign(site="a"), t.assign(site="b", id=t["id"] + 100)]) for t in small_tables())
    fit = small(*stacked, survival=SURV + "value(y) + x + arm + strata(site)", likelihood="modified").fit()
    np.testing.assert_allclose(fit.params, small_fit().params, rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors * np.sqrt(2), small_fit().standard_errors, rtol=1e-3)
    np.testing.assert_allclose(
        fit.cumulative_hazard([3, 5], stratum="b"), small_fit().cumulative_hazard([3, 5]), rtol=1e-3
    )
    with pytest.raises(ValueError, match="which stratum"):
        fit.cumulative_hazard([3])


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_a_weibull_baseline_matches_the_closed_form_likelihood(shape):
    tables = simulated(STRAIGHT, lambda t, m, x: 0.5 * x["x"], 200, lambda t, x: 0.2 * shape * t ** (shape - 1))
    fit = lp.JointModel("y ~ time + (1 | id)", SURV + "x", **tables, baseline="weibull").fit()
    entry, exit, event, x = tables["subjects"][["entry", "exit", "event", "x"]].to_numpy().T

    def loss(p):
        level, power = p[0] * x + p[1], p[2] + 1
        return np.sum(np.exp(level) * (exit**power - entry**power) / power - event * (level + p[2] * np.log(exit)))

    best = optimize.minimize(loss, [0, -1, shape - 1], method="Nelder-Mead", options={"xatol": 1e-7}).x
    np.testing.assert_allclose(fit.params.filter(like="hazard"), best, atol=1e-3)
    assert fit.cumulative_hazard(2.0) == pytest.approx(np.exp(best[1]) * 2 ** (best[2] + 1) / (best[2] + 1), rel=2e-3)


@pytest.mark.medium
def test_a_spline_baseline_follows_a_hazard_that_falls_and_rises():
    def baseline(t, x=None):
        return 0.05 + 0.1 * (t - 2) ** 2

    tables = simulated(STRAIGHT, lambda t, m, x: 0.5 * m.value("y"), 3000, baseline)
    fit = lp.JointModel("y ~ time + (1 + time | id)", SURV + "value(y)", **tables, baseline="spline").fit(
        progressbar=False
    )
    assert_recovers(fit, {ALPHA: 0.5})
    np.testing.assert_allclose(
        fit.cumulative_hazard([1, 2, 4]), [integrate.quad(baseline, 0, t)[0] for t in (1, 2, 4)], rtol=0.15
    )


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_gradient_matches_finite_differences(likelihood):
    objective, x = objective_of(small(longitudinal="y ~ time + (1 + time | id)", likelihood=likelihood).fit())
    rng = np.random.default_rng(0)
    assert_gradient_matches(objective, x + rng.normal(0, 0.1, len(x)), rng)
