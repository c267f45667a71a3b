"""Wide designs, whose unchanging columns are held once for each subject."""

import numpy as np
import pandas as pd
import pytest
from support import SURV, objective_of, small, small_tables

from ltrc_pp.design import wide
from ltrc_pp.design.inputs import Basis, Path
from ltrc_pp.design.measurements import Measurements

NAMES = [f"w{index}" for index in range(7)]
TERMS = " + ".join(NAMES)


def tables():
    visits, subjects = small_tables(120)
    rng = np.random.default_rng(0)
    subjects = subjects.assign(**{name: rng.normal(size=len(subjects)) for name in NAMES})
    return visits.assign(high=visits["y"] + rng.logistic(size=len(visits)) > 2), subjects


def with_a_change(subjects):
    """Each follow-up in two rows, between which a covariate rises."""
    middle = (subjects["entry"] + subjects["exit"]) / 2
    first = subjects.assign(exit=middle, event=0)
    return pd.concat([first, subjects.assign(entry=middle, w3=subjects["w3"] + 1)], ignore_index=True)


def with_indices(subjects, fit):
    """With the sum that the covariates add to the marker, and that which they add to the log-hazard."""
    in_hazard, in_marker = np.transpose([fit.params.filter(like=f"[{name}]") for name in NAMES])
    return subjects.assign(in_marker=subjects[NAMES] @ in_marker, in_hazard=subjects[NAMES] @ in_hazard)


@pytest.mark.parametrize(
    ("longitudinal", "hazard", "family"),
    [
        ("y ~ {} + time * arm + (1 + time | id)", "value(y) + slope(y) + x:time + {}", "gaussian"),
        ("high ~ {} + time + (1 | id)", "value(high) + {}", "bernoulli"),
    ],
)
def test_many_covariates_fit_and_predict_as_their_fitted_sums_do(longitudinal, hazard, family):
    visits, subjects = tables()

    def fit_with(in_marker, in_hazard, table):
        formulas = {"longitudinal": longitudinal.format(in_marker), "survival": SURV + hazard.format(in_hazard)}
        return small(visits, table, family=family, **formulas).fit(progressbar=False)

    many = fit_with(TERMS, TERMS, subjects)
    few = fit_with("in_marker", "in_hazard", with_indices(subjects, many))
    assert many.log_likelihood == pytest.approx(few.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(few.params.filter(like="[in_"), 1, atol=5e-3)

    objective, x = objective_of(many)
    assert all(batch.inputs.factors[1].at_risk.covariates.shape[2] == 1 for batch in objective.layout.batches)
    away = x + 0.01
    by_theta = objective.sums(objective.theta(away), objective.jumps(away))[1]
    np.testing.assert_allclose(objective.scores(away)[0].sum(axis=0), by_theta, rtol=1e-8, atol=1e-8)

    # A covariate that was fixed in the fitted data may change in others.
    changed = with_indices(with_a_change(subjects[subjects["exit"] > 4].head(5)), many)
    seen = visits[visits["id"].isin(changed["id"])]
    predicted = [fit.predict_survival(seen, changed, landmark=4, times=[5], draws=0)["survival"] for fit in (many, few)]
    np.testing.assert_allclose(*predicted, atol=1e-3)


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_a_compact_path_has_all_of_its_columns(rows):
    rng = np.random.default_rng(0)
    fixed = np.repeat(rng.normal(size=(4, 1, 9)), rows, axis=1)
    fixed[2, 1:, [3, 5]] += 1
    path = wide.compact_path(Path(fixed, np.ones((4, rows, 1))))
    assert path.fixed.shape == (4, rows, 2 if rows > 1 else 1)
    np.testing.assert_array_equal(wide.all_columns(path), fixed)


def test_the_sums_of_a_cubic_in_calendar_years_lose_no_digits():
    rng = np.random.default_rng(0)
    counts = np.array([0, *rng.integers(1, 6, 40)])
    subject = np.repeat(np.arange(len(counts)), counts)
    year = rng.uniform(2000, 2020, len(subject))
    fixed = np.column_stack([rng.normal(size=(len(counts), 6))[subject], np.vander(year, 4)])
    response = rng.normal(size=len(year))
    random = np.ones((len(year), 1))
    visits = Measurements(subject, year, response, Path(fixed, random), np.zeros(len(year)), given=(), counts=counts)
    orthonormal, root = np.linalg.qr(fixed)
    sums = visits.summed(Basis(np.zeros(10), root, np.eye(1)))

    columns = np.column_stack([orthonormal, response])
    weights = rng.uniform(size=len(counts))
    assert sums.squares.shape[1] == 5**2
    np.testing.assert_allclose(sums.total_squares(weights), columns.T * weights[subject] @ columns, atol=1e-6)
    by_subject = np.equal.outer(np.arange(len(counts)), subject) @ columns
    np.testing.assert_allclose(sums.cross_products()[:, 0], by_subject, atol=1e-6)
