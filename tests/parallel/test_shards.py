"""A fit in shards against the same fit whole, on threads and on Dask, and a fit that is interrupted."""

import os
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import assert_same_fit, histories, history_tables, small, small_tables

import ltrc_pp as lp
from ltrc_pp.maximization.estimate import Log
from ltrc_pp.models import subsample
from ltrc_pp.parallel import cluster as cluster_module
from ltrc_pp.parallel import processes, shards
from ltrc_pp.prediction import averaging

ASK = {"landmark": 2, "times": [3, 4], "draws": 3}


def as_if_large(monkeypatch):
    """Cohorts of a few hundred then have several shards, a subsample, and several chunks of predictions."""
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 60)
    monkeypatch.setattr(shards, "_LEAST_COSTLY", 60)
    monkeypatch.setattr(subsample, "LARGE", 200)
    monkeypatch.setattr(subsample, "_PER_OUTCOME", 50)
    monkeypatch.setattr(averaging, "_CHUNK", 200)


def model_of(name):
    visits, subjects = small_tables(250)
    rng = np.random.default_rng(0)
    subjects = subjects.assign(
        w=rng.integers(3, size=250), site=subjects["id"] % 2, **{c: rng.normal(size=250) for c in "abc"}
    )
    visits = visits.assign(
        high=visits["y"] + rng.logistic(size=len(visits)) + 2 * np.sin(visits["id"]) > 1.5,
        dose=rng.integers(2, size=len(visits)),
    )
    terms = "Surv(entry, exit, event) ~ value(y) + x"
    if name in ("recurrent", "interval"):
        return histories(name, likelihood="conditional", **dict(zip(("visits", "subjects"), history_tables(name, 250))))
    if name == "negative times":
        visits, subjects = visits.eval("time = time - 1"), subjects.eval("entry = entry - 1").eval("exit = exit - 1")
    changes = {
        "negative times": {"likelihood": "conditional"},
        "covariates": {
            "survival": terms + " + a + b + c + strata(site)",
            "longitudinal": "y ~ time + a + b + c + (1 | id)",
        },
        "weights": {"weights": "w", "survival": terms + " + dose"},
        "binary": {"longitudinal": ["y ~ time + (1 | id)", "high ~ time + (1 | id)"], "family": {"high": "bernoulli"}},
        "penalized": {"baseline": "penalized_spline"},
    }
    return small(visits, subjects, **changes.get(name, {}))


def results(fit):
    return fit.summary(), fit.covariance("sandwich"), fit.random_effects, fit.history, fit.predict_survival(**ASK)


def assert_identical(first, second):
    for one, other in zip(first, second, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("recurrent", "interval", "penalized")]


@pytest.mark.medium
@pytest.mark.parametrize("name", ["negative times", "covariates", "weights", "binary", *SLOW])
def test_shards_and_a_subsample_give_the_fit_of_the_whole(name, monkeypatch):
    whole = (model := model_of(name)).fit(progressbar=False)
    as_if_large(monkeypatch)
    fit = model.fit(threads=2, progressbar=False)
    assert len(fit._results.maximum.reached.members) == 4
    assert_same_fit(fit, whole, within=0.02)
    for kind in ("information", "sandwich"):
        np.testing.assert_allclose(np.diag(fit.covariance(kind)), np.diag(whole.covariance(kind)), rtol=0.02)
    np.testing.assert_allclose(fit.random_effects, whole.random_effects, atol=0.01)
    cause = fit._fitted.cause_names[0]
    np.testing.assert_allclose(fit.hazard_residuals(cause), whole.hazard_residuals(cause), atol=0.01, rtol=0.01)


@pytest.mark.medium
def test_the_number_of_threads_changes_no_digit(monkeypatch):
    expected = model_of("plain").fit().predict_survival(**ASK)["survival"]
    as_if_large(monkeypatch)
    one, three = (results(model_of("plain").fit(threads=count)) for count in (1, 3))
    assert_identical(one, three)
    np.testing.assert_allclose(one[-1]["survival"], expected, atol=1e-4)


def test_a_level_that_the_subsample_misses_is_still_estimated(monkeypatch):
    (visits, subjects), terms = small_tables(250), "Surv(entry, exit, event) ~ value(y) + rare"
    as_if_large(monkeypatch)
    taken = subsample.subsample(small(visits, subjects)._study).cohort.ids
    rare = subjects["id"].isin(subjects["id"][~subjects["id"].isin(taken)][:8])
    fit = (model := small(visits, subjects.assign(rare=rare), survival=terms)).fit()
    monkeypatch.undo()
    assert_same_fit(fit, model.fit(), within=0.02)


def after_steps(monkeypatch, count, action):
    """Act once the fit that the user sees has taken so many steps."""

    def add(log, *arguments, add=Log.add):
        add(log, *arguments)
        if log.limit == 500 and len(log.rows) == count:
            action()

    monkeypatch.setattr(Log, "add", add)


@pytest.mark.medium
def test_in_worker_processes_a_death_or_an_interrupt_changes_no_digit(monkeypatch):
    as_if_large(monkeypatch)
    expected, killed = results((model := model_of("binary")).fit(n_jobs=1, progressbar=False)), []

    def kill():
        killed.append(len(processes._WORKERS[1].keys))
        os.kill(processes._WORKERS[1].pool.submit(os.getpid).result(), 9)

    with monkeypatch.context() as patch, pytest.warns(lp.ConvergenceWarning, match="interrupted"):
        calls, finish = iter(range(1000)), processes._Worker.finish
        patch.setattr(processes._Worker, "finish", lambda *own: interrupt() if next(calls) == 9 else finish(*own))
        assert not model.fit(n_jobs=2, progressbar=False).converged
    with monkeypatch.context() as patch:
        after_steps(patch, 3, kill)
        fit = model.fit(n_jobs=2, progressbar=False)
    assert killed[0] > 0
    assert_identical(results(pickle.loads(pickle.dumps(fit))), expected)
    assert_identical(results(fit), expected)


@pytest.mark.slow
def test_on_dask_each_shard_is_sent_once_and_a_dead_worker_changes_no_digit(monkeypatch):
    as_if_large(monkeypatch)
    expected, sent, killed = results((model := model_of("binary")).fit(n_jobs=1, progressbar=False)), [], []

    def count_shards(parcel):
        sent.extend([threading.current_thread() is threading.main_thread()] * isinstance(parcel.value, shards._Shard))
        return vars(parcel)

    monkeypatch.setattr(cluster_module._Parcel, "__getstate__", count_shards, False)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client, joblib.parallel_config("dask"):

        def kill():
            victim = cluster.workers[0]
            killed.append(sum("on_a_worker" in key for key in client.has_what()[victim.worker_address]))
            os.kill(victim.pid, 9)

        with monkeypatch.context() as patch:
            after_steps(patch, 3, kill)
            fit = model.fit(n_jobs=2, progressbar=False)
        assert_identical(results(fit), expected)
        # The cohort has four shards and its subsample one. The scheduler, which runs in this process too, passes each
        # on, and again if it was lost.
        assert killed[0] > 0 and sent.count(True) == 5 and 5 < sent.count(False) <= 9
        later = model.fit(progressbar=False)
    # Once the cluster has closed, or the fit has been pickled, the shards come home.
    assert_identical(results(pickle.loads(pickle.dumps(later))), expected)
    assert_identical(results(later), expected)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("when", ["small", "large", "in the subsample"])
def test_an_interrupt_returns_the_fit_so_far_and_start_resumes_it(when, monkeypatch, tmp_path):
    if when != "small":
        as_if_large(monkeypatch)
    whole = (model := model_of("plain")).fit()
    with monkeypatch.context() as patch, pytest.warns(lp.ConvergenceWarning, match="interrupted.*start=fit"):
        patch.setattr(Log, "add", interrupt) if when == "in the subsample" else after_steps(patch, 3, interrupt)
        fit = model.fit()
    assert not fit.converged and "NOT CONVERGED" in repr(fit) and len(fit.history) == 3 * (when != "in the subsample")
    fit.save(tmp_path / "fit.nc")
    resumed = model.fit(start=lp.load(tmp_path / "fit.nc"))
    assert_same_fit(resumed, whole)
    if len(fit.history):
        assert resumed.history["log_likelihood"][0] == pytest.approx(fit.log_likelihood, abs=0.01)


def test_an_interrupt_of_a_fit_that_only_serves_something_else_is_passed_on(monkeypatch):
    fit = small().fit()
    after_steps(monkeypatch, 2, interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.compare_likelihoods()


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_number_of_workers_that_is_none_is_refused(n_jobs):
    with pytest.raises(ValueError, match="`n_jobs`"):
        small().fit(n_jobs=n_jobs)
