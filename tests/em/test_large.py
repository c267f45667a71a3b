"""What a large cohort is spared: the curvature of everyone, and points that are placed again after short steps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support import objective_of, small, small_tables

from ltrc_pp.ascent import telling_sample as sampling
from ltrc_pp.ascent.curvature import exact_curvature
from ltrc_pp.ascent.information_rows import information_rows
from ltrc_pp.ascent.newton import evaluate
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.models import subsample
from ltrc_pp.parallel import shards

SUBJECTS = 1500


def as_if_large(monkeypatch):
    monkeypatch.setattr(subsample, "LARGE", 1000)
    monkeypatch.setattr(subsample, "_PER_OUTCOME", 200)
    monkeypatch.setattr(sampling, "_FEWEST", 400)
    monkeypatch.setattr(sampling, "_PER_PARAMETER", 20)


@pytest.fixture(scope="module")
def model():
    """Six subjects have a rare level, which an even sample of a quarter would often all but miss."""
    visits, subjects = small_tables(SUBJECTS)
    subjects = subjects.assign(rare=1.0 * (np.arange(SUBJECTS) % 250 == 7), w=1 + subjects["id"] % 2)
    return small(visits, subjects, longitudinal="y ~ time + rare + (1 | id)", weights="w")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(progressbar=False)


def test_a_telling_sample_has_the_cohorts_information_in_every_direction(fit, monkeypatch):
    objective, x = objective_of(fit)
    size = objective.scaling.size
    as_if_large(monkeypatch)
    sample = sampling.telling_sample(objective, x)
    inverse_chances = sample.likelihood.layout.inverse_chances
    assert 300 < np.count_nonzero(inverse_chances) <= 401
    assert inverse_chances.sum() == pytest.approx(SUBJECTS, rel=0.05)

    of_sample = information_rows(sample.likelihood, evaluate(sample.likelihood, x))
    of_all = information_rows(objective, evaluate(objective, x))
    shares = linalg.eigvalsh(of_sample[:, :size], of_all[:, :size])
    assert shares.min() > 0.5 and shares.max() < 1.5
    assert sample.bears_out(of_sample) and not sample.bears_out(of_sample / 20)


def test_a_sample_that_is_not_borne_out_gives_way_to_everyone(fit, monkeypatch):
    objective, x = objective_of(fit)
    state = evaluate(objective, x)
    of_all = exact_curvature(objective, state).spectrum
    as_if_large(monkeypatch)
    assert not np.array_equal(exact_curvature(objective, state).spectrum, of_all)
    monkeypatch.setattr(sampling, "_LEAST_SHARE_OF_SCORES", 10)
    np.testing.assert_array_equal(exact_curvature(objective, state).spectrum, of_all)


def test_only_a_large_cohorts_points_stay_and_only_after_a_short_move(fit, monkeypatch):
    objective, x = objective_of(fit)
    placed = adapted(objective, x + 1)
    assert adapted(placed, x + 1.01) is not placed
    as_if_large(monkeypatch)
    assert adapted(placed, x + 1.01) is placed
    assert adapted(placed, x) is not placed


def test_those_savings_change_neither_estimates_nor_standard_errors(model, fit, monkeypatch):
    errors = fit.standard_errors
    as_if_large(monkeypatch)
    spared = model.fit(progressbar=False)
    assert ((spared.params - fit.params) / errors).abs().max() < 0.01
    np.testing.assert_allclose(spared.standard_errors, errors, rtol=0.002)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_an_extreme_covariate_that_the_sample_misses_does_not_derail_the_start(baseline, monkeypatch):
    visits, subjects = small_tables(SUBJECTS)
    longest = (subjects["exit"] - subjects["entry"]).where(subjects["event"] == 0)
    subjects = subjects.assign(z=subjects["event"] + np.random.default_rng(0).normal(size=SUBJECTS))
    subjects.loc[longest.idxmax(), "z"] = 3000
    model = small(visits, subjects, survival="Surv(entry, exit, event) ~ value(y) + z", baseline=baseline)
    expected = model.fit(progressbar=False)
    as_if_large(monkeypatch)
    monkeypatch.setattr(subsample, "_PER_OUTCOME", 50)
    assert subjects["id"][longest.idxmax()] not in subsample.subsample(model._study).cohort.ids
    fit = model.fit(progressbar=False, max_iterations=60)
    assert ((fit.params - expected.params) / expected.standard_errors).abs().max() < 0.02


def test_a_fit_that_has_given_up_its_rows_makes_them_again(model, monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 500)
    maximum = model.fit(progressbar=False)._results.maximum
    spared = replace(maximum, reached=maximum.reached.without_rows())
    assert not spared.reached.is_held
    np.testing.assert_array_equal(spared.likelihood(maximum.x)[1], maximum.likelihood(maximum.x)[1])


def test_a_large_cohort_whose_entry_matters_gets_the_adjusted_fit_of_a_small_one(monkeypatch):
    visits, subjects = small_tables(SUBJECTS)
    entry = visits["id"].map(subjects.set_index("id")["entry"])
    model = small(visits.assign(y=visits["y"] + entry), subjects, likelihood="auto")
    expected = model.fit(progressbar=False)
    as_if_large(monkeypatch)
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 500)
    fit = model.fit(progressbar=False)
    assert fit.likelihood == expected.likelihood == "adjusted"
    assert ((fit.params - expected.params) / expected.standard_errors).abs().max() < 0.02
    assert fit._results.status.choice.move == pytest.approx(expected._results.status.choice.move, rel=0.1)
