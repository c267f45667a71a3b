"""Lags, windows, deviations and single effects."""

import numpy as np
import pytest
from scipy import integrate
from support import SURV, assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.paths import path_at
from ltrc_pp.formulas.nodes import MarkerTerm

BENT = "y ~ I(time**2) + maximum(time - 1.3, 0) + I(time > 2.5) + (1 | id)"
SLOPES = "y ~ time + (1 + time | id)"


def columns(t):
    return np.array([1, t**2, max(t - 1.3, 0), t > 2.5])


def mean(start, stop):
    return integrate.quad_vec(columns, start, stop, points=[1.3, 2.5])[0] / (stop - start)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (MarkerTerm("value", 0, lag=1), lambda t: columns(t - 1)),
        (MarkerTerm("slope", 0, window=3), lambda t: (columns(t) - columns(t - 3)) / 3),
        (MarkerTerm("slope", 0, lag=0.4), lambda t: [0, 2 * (t - 0.4), t > 1.7, 0]),
        (MarkerTerm("area", 0, window=2), lambda t: mean(t - 2, t)),
        (MarkerTerm("area", 0, lag=0.5, window=0.1), lambda t: mean(t - 0.6, t - 0.5)),
        (MarkerTerm("area", 0, lag=0.1), lambda t: mean(0, t - 0.1)),
    ],
)
def test_lags_and_windows_are_what_they_say_across_bends_and_jumps(term, expected):
    study, times = small(longitudinal=BENT)._study, np.array([0.2, 1.85, 2.6, 3.05, 3.5, 5.9])
    path = path_at(study.design, term, study.cohort, np.arange(6) % 2, times)
    np.testing.assert_allclose(path.fixed, [expected(t) for t in times], atol=1e-8)


def test_time_is_cut_where_either_end_of_a_window_passes_a_bend():
    study = small(longitudinal=BENT, survival=SURV + "area(y, window=2, lag=0.5)")._study
    pieces = hazard_pieces(study.design, study.design.causes[0], study.cohort, study.cohort.spells)[0]
    np.testing.assert_allclose(np.unique(pieces.stop[~pieces.is_last].round(8)), [1.8, 3, 3.8, 5])


def test_compressed_sums_equal_exact_ones_with_a_lagged_covariate_that_changes_on_event_times():
    visits, subjects = small_tables(150)
    visits = visits.assign(time=np.floor(visits["time"] * 10) / 10, dose=np.arange(len(visits)) % 3)
    subjects["exit"] = np.ceil(subjects["exit"] * 10) / 10
    model = small(
        visits.eval("y = y + dose"),
        subjects,
        longitudinal="y ~ time + dose + (1 | id)",
        survival=SURV + "value(y, lag=0.7)",
    )
    assert_same_fit(model.fit(), model.fit(sums="exact"))
    design, cohort = model._study.design, model._study.cohort
    # A covariate holds from just after its visit, however the subtraction rounds.
    later = np.round(cohort.visit_time + 0.7, 1)
    now, lagged = (
        path_at(design, MarkerTerm("value", 0, lag), cohort, cohort.visit_subject, time).fixed
        for lag, time in ((0, cohort.visit_time), (0.7, later))
    )
    np.testing.assert_allclose(lagged, now, atol=1e-9)


@pytest.mark.parametrize("term", ["deviation(y)", "effect(y, 0)", "effect(y, 'Intercept')", "value(y, lag=2)"])
def test_a_step_baseline_absorbs_a_mean_trajectory_that_all_share(term):
    assert_same_fit(small(survival=SURV + f"{term} + x + arm").fit(), small_fit())


def test_a_deviation_needs_no_covariate_of_the_fixed_effects():
    visits, subjects = small_tables()
    visits = visits.assign(fasting=visits.index % 2).query("id > 3")
    model = {"longitudinal": "y ~ time + fasting + (1 | id)", "likelihood": "conditional"}
    fit = small(visits, subjects, survival=SURV + "deviation(y)", **model).fit()
    assert fit.converged and len(fit.random_effects) == len(subjects)


def test_a_star_expands_into_both_terms_and_their_product():
    star, written = (
        small(survival=SURV + terms).fit() for terms in ("value(y) * arm", "value(y) + arm + value(y):arm")
    )
    assert star.params.equals(written.params) and "hazard_coef[value(y):arm[T.drug]]" in star.params


def test_a_users_association_takes_a_lag_and_a_window_too():
    model = {"longitudinal": "y ~ time + I(time**2) + (1 + time | id)", "baseline": "weibull"}
    own = small(survival=SURV + "same(y, lag=1, window=2)", associations={"same": lambda area: area}, **model)
    assert_same_fit(own.fit(), small(survival=SURV + "area(y, window=w, lag=1)", context={"w": 2}, **model).fit())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("value(y, window=2)", "takes only lag="),
        ("value(y, 1)", "takes only lag="),
        ("value(y, lag=-1)", "not negative"),
        ("value(y, lag=x)", "one number"),
        ("area(y, window=0)", "above zero"),
        ("effect(y)", "which random effect"),
        ("effect(y, 2)", "It has 2"),
        ("effect(y, tme)", "Did you mean 'time'"),
        ("effect(y, 1) + slope(y)", "collinear"),
        ("deviation(y) + I(2 * deviation(y))", "collinear"),
        ("value(y) + slope(y) + I(value(y) / 2 - slope(y))", "collinear"),
        ("value(y):x + I(x * value(y))", "collinear"),
    ],
)
def test_a_term_that_has_no_meaning_is_refused(term, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        small(longitudinal=SLOPES, survival=SURV + term)


def test_a_window_that_reaches_where_the_trajectory_does_not_exist_is_refused():
    with pytest.raises(lp.DataError, match="lag or window"):
        small(longitudinal="y ~ sqrt(time) + (1 | id)", survival=SURV + "area(y, window=3)").fit()
