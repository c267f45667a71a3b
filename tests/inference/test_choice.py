"""The default likelihood adjusts for entry where that matters, and what is built on a fit holds to its choice."""

from functools import cache

import default_coverage
import numpy as np
import pandas as pd
import pytest
from support import ALPHA, SURV, assert_same_fit, pbc, pbc_fit, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.design.entry import learn_entry_basis
from ltrc_pp.inference.entry_screen import foresee_adjustment


@cache
def drifting_tables(drift=0.6):
    """The marker is higher in those who entered later."""
    visits, subjects = small_tables(150)
    return visits.assign(y=visits["y"] + drift * visits["id"].map(subjects.set_index("id")["entry"])), subjects


@cache
def drifting_fit():
    return small(*drifting_tables()).fit()


def test_where_nothing_needs_adjusting_it_is_the_papers_estimator():
    fit = small_fit()
    assert fit.likelihood == "modified" and "not adjusted for" in repr(fit)
    pd.testing.assert_series_equal(fit.params, small(likelihood="modified").fit().params, check_exact=True)


def test_a_fit_with_no_choice_to_make_says_nothing_of_one():
    assert "adjusted for" not in repr(pbc_fit("years")) + repr(small(likelihood="modified").fit())


def test_a_trajectory_that_depends_on_entry_is_adjusted_for():
    fit = drifting_fit()
    assert fit.likelihood == "adjusted" and "adjusted for: that moves" in repr(fit)
    assert_same_fit(fit, small(*drifting_tables(), likelihood="adjusted").fit())
    assert small(*drifting_tables(), likelihood="modified").fit().likelihood == "modified"


@pytest.mark.medium
def test_few_noisy_visits_leave_the_association_near_its_truth():
    models = [default_coverage.few_noisy_visits(seed) for seed in range(6)]
    default, modified = (
        np.mean([lp.JointModel(**model, likelihood=name).fit(progressbar=False).params[ALPHA] for model in models])
        for name in ("auto", "modified")
    )
    assert default == pytest.approx(1, abs=0.07) and modified < 0.8


@pytest.mark.parametrize("model", [pbc, lambda **settings: small(*drifting_tables(0.3), **settings)])
def test_one_scoring_step_foresees_the_move(model):
    modified, adjusted = (model(likelihood=name).fit(progressbar=False) for name in ("modified", "adjusted"))
    moves = ((adjusted.params - modified.params) / modified.standard_errors).filter(like="hazard_coef")
    results = modified._results
    foreseen = foresee_adjustment(results.maximum, learn_entry_basis(results.cohort))
    assert foreseen.move == pytest.approx(moves.abs().max(), rel=0.25, abs=0.02)


def test_the_choice_does_not_depend_on_units():
    visits, subjects = drifting_tables()
    visits = visits.eval("time = 365 * time + 1000").eval("y = y / 50")
    fit = small(visits, subjects.eval("entry = 365 * entry + 1000").eval("exit = 365 * exit + 1000")).fit()
    np.testing.assert_allclose(fit._results.status.choice, drifting_fit()._results.status.choice, rtol=0.02)


def test_resamples_hold_to_the_choice():
    named = small(*drifting_tables(), likelihood="adjusted").fit()
    chosen, fixed = (fit.bootstrap(3, random_seed=1).draws for fit in (drifting_fit(), named))
    pd.testing.assert_frame_equal(chosen, fixed, atol=2e-3)


def test_imputations_hold_to_one_choice():
    fits = [small(*drifting_tables(drift)).fit() for drift in (0.15, 0.6)]
    assert [fit.likelihood for fit in fits] == ["modified", "adjusted"]
    named = [small(*drifting_tables(drift), likelihood="adjusted").fit() for drift in (0.15, 0.6)]
    pd.testing.assert_series_equal(lp.pool(fits).params, lp.pool(named).params, atol=2e-3)


def test_nested_tests_hold_to_one_choice():
    visits, subjects = drifting_tables()
    subjects = subjects.assign(wave=subjects["entry"] + np.random.default_rng(0).normal(0, 0.1, len(subjects)))
    formulas = ["y ~ time + (1 | id)", "y ~ time + wave + (1 | id)"]
    fits = [small(visits, subjects, longitudinal=formula).fit() for formula in formulas]
    assert [fit.likelihood for fit in fits] == ["adjusted", "modified"]
    named = [small(visits, subjects, longitudinal=formula, likelihood="modified").fit() for formula in formulas]
    test = lp.likelihood_ratio_test(*fits)
    assert test.df == 1 and test.statistic == pytest.approx(lp.likelihood_ratio_test(*named).statistic, abs=0.01)


@pytest.mark.parametrize("data", [True, False])
def test_a_file_keeps_the_choice(data, tmp_path):
    drifting_fit().save(tmp_path / "fit.nc", data=data)
    loaded = lp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(drifting_fit())
    new = {"subjects": {"id": [0], "entry": [1.8], "x": [0.0], "arm": ["drug"]}, "landmark": 1.8, "times": [4]}
    pd.testing.assert_frame_equal(loaded.predict_survival(**new), drifting_fit().predict_survival(**new), atol=1e-9)


def test_copies_in_a_cluster_are_no_more_evidence_of_a_dependence():
    visits, subjects = drifting_tables()
    subjects = subjects.assign(pair=subjects["id"])
    doubled = [pd.concat([table, table.eval("id = id + 1000")]) for table in (visits, subjects)]
    settings = {"survival": SURV + "value(y)", "cluster": "pair", "ties": "breslow"}
    once = small(visits, subjects, **settings).fit()._results.status.choice
    twice = small(*doubled, **settings).fit()._results.status.choice
    assert twice.move == pytest.approx(once.move, rel=0.05)
    assert np.log(twice.p_value) == pytest.approx(np.log(once.p_value), rel=0.05)


def test_a_singular_covariance_does_not_inflate_the_foreseen_move():
    model = lp.datasets.simulate_paper(1, random_seed=21).model
    fit = lp.JointModel(**model, likelihood="modified").fit()
    assert "Σ is singular" in repr(fit)
    assert foresee_adjustment(fit._results.maximum, learn_entry_basis(fit._results.cohort)).move < 0.15
