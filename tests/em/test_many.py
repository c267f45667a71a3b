"""Several markers and many covariates: stand-ins, scores, second derivatives and the accuracy that is asked for."""

import numpy as np
import pytest
from support import HAZARD, LINE, VISITS, assert_same_fit, objective_of, small, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.ascent.information_rows import information_rows
from ltrc_pp.ascent.newton import evaluate
from ltrc_pp.inference.information import jacobian
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.rules import gauss_hermite, ladder


def counts():
    visits, subjects = small_tables(60)
    return visits.assign(n=np.random.default_rng(0).poisson(200 * np.exp(visits["y"] / 2))), subjects


def test_points_follow_the_parameters_of_a_marker_that_is_not_gaussian():
    fit = small(
        *counts(), longitudinal="n ~ time + (1 | id)", survival="Surv(entry, exit, event) ~ value(n)", family="poisson"
    ).fit()
    objective, x = objective_of(fit)
    moved = x + np.eye(1, len(x), 1)[0]  # the intercept goes many posterior SDs of b away
    exact = adapted(objective.with_rule(gauss_hermite([41])), moved)(moved)[0]
    assert exact < fit.log_likelihood - 10
    assert objective.with_rule(gauss_hermite([5]))(moved)[0] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("changes", [{}, {"likelihood": "conditional", "family": "student_t"}, {"baseline": "weibull"}])
@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
def test_steady_columns_share_one_second_derivative_that_equals_their_own(changes):
    terms = "x + arm + I(x**2) + sin(id) + x:time"
    model = small(
        longitudinal=f"y ~ time + {terms} + (1 | id)",
        survival=f"Surv(entry, exit, event) ~ value(y) + {terms}",
        **changes,
    )
    objective, x = objective_of(model.fit(max_iterations=5, progressbar=False))
    assert [len(group.entries) for group in objective.layout.time_fixed] == [4, 5]
    expected = -jacobian(lambda at: objective(at)[1], x)[: objective.scaling.size]
    np.testing.assert_allclose(information_rows(objective, evaluate(objective, x)), expected, atol=5e-3, rtol=1e-4)


TWO = ["y ~ time + (1 + time | id)", "high ~ time + (1 | id)"]


@pytest.mark.parametrize(
    "changes",
    [
        {"longitudinal": TWO, "family": {"high": "bernoulli"}, "weights": "w"},
        {"longitudinal": TWO[0], "likelihood": "conditional", "baseline": "weibull"},
        {"longitudinal": [TWO[0], "high ~ x + (1 | id)"], "independent": [("y", "high")]},
        {"longitudinal": TWO, "family": {"high": "bernoulli"}, "likelihood": "adjusted"},
    ],
)
@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
def test_the_one_pass_information_of_the_random_effects_is_the_derivative_of_the_gradient(changes):
    visits, subjects = small_tables(50)
    visits = visits.assign(high=1 * (visits["y"] + np.sin(visits.index) > 2))
    model = small(visits, subjects.assign(w=1.0 + subjects["id"] % 3), **changes)
    objective, x = objective_of(model.fit(max_iterations=2, progressbar=False))  # where the gradient is not zero
    x[objective.scaling.structure.places.entry] += 0.2
    objective = adapted(objective.with_rule(gauss_hermite([13] * objective.scaling.structure.effects)), x)
    rows = information_rows(objective, evaluate(objective, x))
    for direction in np.random.default_rng(0).normal(size=(3, len(x))):
        change = objective(x - 1e-5 * direction)[1] - objective(x + 1e-5 * direction)[1]
        np.testing.assert_allclose(rows @ direction, change[: len(rows)] / 2e-5, atol=5e-3, rtol=1e-4)


@pytest.mark.slow
def test_a_singular_covariance_of_six_effects_is_reached_in_few_steps_whatever_the_order_of_rows_and_markers():
    visits, subjects = small_tables(100)  # all three markers share one random intercept, and have no random slope
    noise = np.random.default_rng(0).normal(size=(2, len(visits)))
    level = visits.groupby("id")["y"].transform("mean")
    visits = visits.assign(z=level + noise[0], w=level + noise[1] > 2)
    markers = [f"{name} ~ time + (1 + time | id)" for name in "yzw"]

    def fit(markers, *tables):
        return small(*tables, longitudinal=markers, family={"w": "bernoulli"}).fit(progressbar=False)

    first = fit(markers, visits, subjects)
    assert np.linalg.eigvalsh(first._results.information.covariance)[-1] < 1, "L can turn without changing Σ"
    reordered = fit(markers[::-1], visits, subjects)
    spectrum = np.linalg.eigvalsh(first.random_cov)
    assert (
        spectrum[1] < 1e-4 * spectrum[-1] and len(first.history) < 60 and "discarded" not in set(first.history["step"])
    )
    coefs = first.params.filter(like="_coef").index
    np.testing.assert_allclose((reordered.params - first.params)[coefs] / first.standard_errors[coefs], 0, atol=0.05)
    np.testing.assert_allclose(reordered.standard_errors[coefs], first.standard_errors[coefs], rtol=0.02)
    assert_same_fit(fit(markers, visits[::-1], subjects[::-1]), first)


@pytest.mark.medium
def test_sobol_points_go_to_the_skewed_directions_rather_than_the_sharp_ones():
    markers = [f"{name} ~ years + (1 + years | id)" for name in ("platelet", "hepato")]
    visits, families = VISITS.dropna(subset=["platelet", "hepato"]), {"platelet": "poisson", "hepato": "bernoulli"}
    model = trial(markers, HAZARD.replace("bili", "hepato"), visits, family=families)
    with pytest.warns(lp.ConvergenceWarning, match="max_iterations"):
        objective, x = objective_of(model.fit(max_iterations=2, progressbar=False))
    objective = adapted(objective, x)
    exact = objective.with_rule(gauss_hermite([21, 15, 5, 5])).by_subject(x)
    rule = next(each for each in ladder(objective.scaling.structure) if len(each) == 256)
    errors = objective.with_rule(rule).by_subject(x) - exact
    assert np.std(errors) < 0.005


def test_independent_markers_without_an_association_are_separate_fits(tmp_path):
    markers, survival = [LINE, "albumin ~ years + (1 + years | id)"], "Surv(exit, event) ~ 1"
    fit = trial(markers, survival, independent=[("albumin", "bili")]).fit(progressbar=False)
    for marker in markers:
        alone = trial(marker, survival).fit()
        np.testing.assert_allclose(fit.params[alone.params.index], alone.params, rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert lp.load(tmp_path / "fit.nc").random_cov.iloc[0, 1:].eq(0).all()


@pytest.mark.parametrize(
    ("pairs", "message"), [([("bili", "albumin")], "into groups"), ([("bili", "age")], "pairs of markers")]
)
def test_independence_that_cannot_be_fitted_is_refused(pairs, message):
    with pytest.raises(lp.FormulaError, match=message):
        trial([LINE, "albumin ~ (1 | id)", "protime ~ (1 | id)"], independent=pairs)


def test_a_tolerance_buys_points_and_is_met():
    model = trial(
        "hepato ~ years + (1 | id)",
        HAZARD.replace("bili", "hepato"),
        VISITS.dropna(subset="hepato"),
        family="bernoulli",
    )
    loose, tight = (model.fit(tolerance=each, progressbar=False) for each in (0.5, 1e-4))
    assert loose.history["points"].iloc[-1] < tight.history["points"].iloc[-1] and tight.integration_error < 1e-4
    assert_same_fit(loose, tight, within=0.5)
    with pytest.raises(ValueError, match="`tolerance`"):
        model.fit(tolerance=0)
