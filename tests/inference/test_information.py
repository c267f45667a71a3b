"""Standard errors against dense matrices over all jumps."""

import numpy as np
import pytest
from support import cox_by_hand, objective_of, small, small_tables

from ltrc_pp.inference.information import jacobian


def with_dense_covariances(**changes):
    """A fit, and by kind its covariance from dense matrices, in which the sandwich is of the subjects' scores alone."""
    visits, subjects = small_tables()
    noisy = visits.drop_duplicates("id").eval("y = y + 0.5 * sin(id)")  # so that much about b is unknown
    fit = small(
        visits.iloc[::7].merge(noisy, how="outer"), subjects.assign(w=1.0 + subjects["id"] % 3), weights="w", **changes
    ).fit()
    objective, x = objective_of(fit)
    weights, size = fit._results.cohort.weights, objective.scaling.size
    inverse = np.linalg.inv(-jacobian(lambda at: objective(at)[1], x) * weights.mean())
    scores = jacobian(objective.by_subject, x) * weights[:, None]
    dense = {"information": inverse, "sandwich": inverse @ scores.T @ scores @ inverse}
    return fit, {kind: fit._fitted.report_covariance(matrix[:size, :size]) for kind, matrix in dense.items()}


def excess(fit, dense, kind):
    """On the scale of correlations."""
    errors = np.sqrt(np.diag(dense[kind]))
    return (fit.covariance(kind).to_numpy() - dense[kind]) / np.outer(errors, errors)


@pytest.mark.parametrize(
    ("likelihood", "baseline"), [("modified", "step"), ("conditional", "step"), ("modified", "weibull")]
)
def test_both_covariances_match_the_dense_calculation(likelihood, baseline):
    fit, dense = with_dense_covariances(likelihood=likelihood, baseline=baseline)
    for kind in dense:
        np.testing.assert_allclose(excess(fit, dense, kind), 0, atol=2e-3)


@pytest.mark.parametrize(("likelihood", "baseline"), [("adjusted", "step"), ("modified", "spline")])
def test_a_light_penalty_adds_to_the_sandwich_of_what_it_holds_and_to_no_other(likelihood, baseline):
    fit, dense = with_dense_covariances(likelihood=likelihood, baseline=baseline)
    np.testing.assert_allclose(excess(fit, dense, "information"), 0, atol=2e-3)
    added = excess(fit, dense, "sandwich")
    is_free = ~fit.params.index.str.contains("baseline|entry")
    np.testing.assert_allclose(added[np.ix_(is_free, is_free)], 0, atol=2e-3)
    assert np.linalg.eigvalsh(added).min() > -2e-3 and added.max() > 2e-3


def test_draws_of_the_cumulative_hazard_have_the_dense_variance():
    fit = small(*small_tables(250)).fit()
    objective, x = objective_of(fit)

    def log_total(at):
        return np.log(fit._fitted.cumulative_hazard(at, np.array([2.0, 5.0]), 0, 0))

    slopes = jacobian(log_total, x)
    expected = np.sqrt(np.diag(slopes @ np.linalg.solve(-jacobian(lambda at: objective(at)[1], x), slopes.T)))
    draws = [log_total(at) for at in fit._results.parameter_draws(3000, 0, "information")]
    np.testing.assert_allclose(np.std(draws, axis=0), expected, rtol=0.05)


def test_the_scale_of_frequencies_is_a_sample_size_and_does_not_change_the_sandwich_of_their_rows():
    visits, subjects = small_tables()
    tables = (subjects.assign(w=scale * (1 + subjects["id"] % 3)) for scale in (1, 1e4))
    few, many = (small(visits, table, weights="w", ties="breslow", likelihood="modified").fit() for table in tables)
    np.testing.assert_allclose(few.covariance("sandwich"), many.covariance("sandwich"), rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(few.standard_errors, 100 * many.standard_errors, rtol=1e-3)


def test_with_no_term_at_all_the_baseline_is_nelson_aalens():
    subjects, fit = small_tables()[1], small(survival="Surv(entry, exit, event) ~ 1").fit()
    jumps = cox_by_hand(subjects, [], np.empty(0))[0]
    np.testing.assert_allclose(fit.cumulative_hazard(jumps.index), jumps.cumsum(), rtol=1e-4)
    np.testing.assert_allclose(fit.cumulative_hazard(5, start=3), jumps.loc[3:5].sum(), rtol=1e-4)
    assert fit.standard_errors.gt(0).all()
