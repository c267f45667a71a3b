"""Several markers and many covariates: stand-ins, scores, second derivatives and the accuracy that is asked for."""

import numpy as np
import pytest
from support import HAZARD, LINE, VISITS, assert_same_fit, objective_of, small, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.em.adaptation import adapted
from ltrc_pp.em.curvature import information_rows
from ltrc_pp.em.newton import evaluate
from ltrc_pp.em.rules import gauss_hermite
from ltrc_pp.inference.information import jacobian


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
    assert [len(group.entries) for group in objective.layout.steady] == [4, 5]
    expected = -jacobian(lambda at: objective(at)[1], x)[: objective.scaling.size]
    np.testing.assert_allclose(information_rows(objective, evaluate(objective, x)), expected, atol=5e-3, rtol=1e-4)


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
