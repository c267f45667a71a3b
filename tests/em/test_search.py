"""Finding latent classes, keeping their labels, and choosing their number."""

from dataclasses import replace
from functools import cache

import classes_recovery
import numpy as np
import pandas as pd
import pytest
from support import SURV, assert_same_fit, class_fit, class_tables, objective_of, with_classes

import ltrc_pp as lp
from ltrc_pp.inference.classes import ClassRecord, poor_classes
from ltrc_pp.inference.fitting import run_fit
from ltrc_pp.maximization.classes.labels import relabelled
from ltrc_pp.maximization.classes.partitions import Partition, Partitions
from ltrc_pp.maximization.classes.search import Search
from ltrc_pp.maximization.estimate import Log, Options

VISITS, SUBJECTS = class_tables().values()


@cache
def comparison():
    return with_classes().compare_classes(progressbar=False)


@cache
def swapped_fit():
    results = class_fit()._results
    x = relabelled(*objective_of(class_fit()), np.array([1, 0]))
    return lp.JointFit(run_fit(results.study, results.options, replace(results.fitted, x=x), None, False))


@pytest.mark.medium
def test_the_search_reaches_the_maximum_of_a_start_at_the_truth_and_orders_the_classes_by_size():
    model = lp.JointModel(**classes_recovery.MODEL | {"likelihood": "modified"}, **classes_recovery.cohort(200, 3))
    fit = model.fit(progressbar=False)
    assert_same_fit(fit, model.fit(start=classes_recovery.TRUTH, progressbar=False), within=0.01)
    assert fit.class_sizes.is_monotonic_decreasing and fit.class_sizes.sum() == pytest.approx(1)
    assert fit.maxima["log_likelihood"][0] == fit.log_likelihood and fit.maxima["starts"].sum() >= 4


def test_the_classes_are_the_true_ones_and_the_table_says_how_sure_that_is():
    fit = class_fit()
    chances, table = fit.class_probabilities, fit.classification()
    assert (chances.idxmax(axis=1).to_numpy() == SUBJECTS["group"]).mean() > 0.85
    expected = chances.groupby(chances.idxmax(axis=1))
    np.testing.assert_allclose(table[[0, 1]], expected.mean())
    assert table["subjects"].tolist() == expected.size().tolist()
    entropy = -(chances * np.log(chances)).sum(axis=None).sum()
    assert (fit.entropy, fit.icl) == pytest.approx((1 - entropy / len(chances) / np.log(2), fit.bic + 2 * entropy))


def test_a_start_in_the_wrong_order_is_put_in_order_unless_it_is_a_fit():
    start = {"y_coef[Intercept]": 2.0, "y_coef[pattern[T.1]]": -2.0, "y_coef[time:pattern[T.1]]": 0.4}
    assert_same_fit(with_classes().fit(start=start), class_fit())
    assert swapped_fit().log_likelihood == pytest.approx(class_fit().log_likelihood, abs=1e-4)
    np.testing.assert_allclose(swapped_fit().class_probabilities, class_fit().class_probabilities[[1, 0]], atol=1e-3)


def test_a_start_that_does_not_tell_the_classes_apart_is_searched_from():
    assert_same_fit(with_classes().fit(start=comparison().fits[1]), class_fit())


def test_a_formula_that_singles_out_a_level_decides_which_class_has_it():
    marker = "y ~ pattern + I(pattern == 0):time + (1 | id)"
    fit = with_classes(longitudinal=marker).fit(progressbar=False)
    assert fit.class_sizes[0] < 0.5 and fit.params.filter(like=":time").item() == pytest.approx(-0.4, abs=0.1)


def test_imputations_are_pooled_under_the_first_ones_labels():
    pooled = lp.pool([class_fit(), swapped_fit()])
    np.testing.assert_allclose(pooled.params, class_fit().params, atol=1e-3)


def test_a_resample_that_lands_on_the_mirror_image_is_turned_back():
    refitter = class_fit()._results.refitter(None)
    refit = replace(refitter, x=swapped_fit()._fitted.x).with_case(refitter.objective.case)
    np.testing.assert_allclose(class_fit()._fitted.report(refit.x), class_fit().params, atol=5e-3)


def test_chances_as_visits_accrue_are_those_at_each_visit_as_a_landmark():
    fit, who = class_fit(), VISITS["id"].value_counts().index[0]
    visits, subject = VISITS[VISITS["id"] == who], SUBJECTS[SUBJECTS["id"] == who]
    each = [fit.predict_classes(visits, subject, landmark=time) for time in visits["time"]]
    pd.testing.assert_frame_equal(fit.predict_classes(visits, subject), pd.concat(each), atol=1e-3)
    np.testing.assert_allclose(fit.predict_classes().loc[who], pd.concat(each), atol=1e-3)
    np.testing.assert_allclose(
        lp.plots.class_probabilities(fit, who).lines[1].get_ydata(), pd.concat(each)[1], atol=1e-3
    )


def test_the_comparison_has_the_fit_of_each_number_of_classes():
    table = comparison().table
    assert_same_fit(comparison().best, class_fit())
    assert table["parameters"].tolist() == [5, 10] and table["bic"].tolist() == [
        own.bic for own in comparison().fits.values()
    ]
    np.testing.assert_allclose(table.filter(like="size").sum(axis=1), 1)
    np.testing.assert_allclose(lp.plots.class_comparison(comparison())[1].lines[0].get_ydata(), table["bic"])
    assert f"{table['bic'][2]:.3f}" in repr(comparison())


@pytest.mark.medium
def test_the_number_of_classes_is_tested_by_a_bootstrap_and_not_by_a_chi_square():
    one, two = comparison().fits.values()
    with pytest.raises(ValueError, match=r"no χ² distribution. Use lp.class_test"):
        lp.likelihood_ratio_test(one, two)
    test = lp.class_test(two, one, 2, random_seed=0, progressbar=False)
    assert test.statistic == pytest.approx(2 * (two.log_likelihood - one.log_likelihood))
    assert test.p_value == pytest.approx(1 / 3) and (test.draws > 0).all() and (test.draws < 25).all()
    with pytest.raises(ValueError, match="same number"):
        lp.class_test(two, two)


@pytest.mark.medium
def test_a_comparison_opens_each_class_once_and_reaches_the_maximum_of_a_search_of_its_own(monkeypatch):
    model = lp.JointModel(**classes_recovery.MODEL | {"likelihood": "modified"}, **classes_recovery.cohort(200, 3))
    alone = model.fit(progressbar=False)
    races = []
    race = Search._race
    monkeypatch.setattr(Search, "_race", lambda *arguments: races.append(None) or race(*arguments))
    fits = model.compare_classes(progressbar=False).fits
    assert len(races) == 2
    assert_same_fit(fits[3], alone, within=0.01)
    assert fits[3]._results.options.partitions is None


@pytest.mark.medium
def test_an_earlier_maximum_that_is_not_reached_again_is_searched_for_anew():
    study = lp.JointModel(**classes_recovery.MODEL, **classes_recovery.cohort(200, 3))._study
    partitions = Partitions()
    partitions.note("modified", Partition(np.full((200, 2), 0.5), value=0.0))
    misled = Search(study, Options(partitions=partitions), Log(500)).summits(None)
    alone = Search(study, Options(), Log(500)).summits(None)
    assert misled[0].value == pytest.approx(alone[0].value, abs=0.01)


def test_a_class_of_one_odd_subject_is_named():
    tables = class_tables(100, gap=0.0)
    visits = tables["visits"].assign(y=lambda own: own["y"] + 9 * (own["id"] <= own["id"].unique()[2]))
    model = with_classes(**tables | {"visits": visits}, survival=SURV + "1", classes="pattern(2) ~ 1")
    with pytest.warns(
        lp.ConvergenceWarning, match=r"pattern\(2\): Class 1 of 'pattern' has collapsed onto about 3 sub"
    ):
        fit = model.compare_classes(progressbar=False).fits[2]
    assert not fit.check().loc["latent classes", "passed"]
    assert poor_classes(fit._fitted, ClassRecord(members=[99.9, 0.1])) == ["Class 1 of 'pattern' is empty."]


@pytest.mark.slow
def test_workers_find_the_same_classes_to_the_last_digit():
    pd.testing.assert_series_equal(with_classes().fit(n_jobs=2).params, class_fit().params, check_exact=True)


@pytest.mark.slow
def test_a_large_cohort_is_searched_in_a_sample_and_fitted_whole():
    model = with_classes(**class_tables(6000))
    fit = model.fit(progressbar=False)
    assert_same_fit(fit, model.fit(start=class_fit(), progressbar=False), within=0.02)
    assert fit.params["y_coef[time:pattern[T.1]]"] == pytest.approx(-0.4, abs=0.02)
