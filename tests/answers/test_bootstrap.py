import os
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp import progress
from ltrc_pp.answers import bootstrap as bootstrap_module
from ltrc_pp.inference import resampling
from ltrc_pp.parallel import tasks

QUIET = {"random_seed": 1, "progressbar": False}


def test_a_resample_is_the_fit_of_the_copied_subjects():
    visits, subjects = small_tables()
    refitter = small_fit()._results.refitter(1)
    counts = resampling.Resampler(refitter, 0, None, np.arange(len(subjects))).counts(0)
    copies = pd.DataFrame({"id": np.repeat(subjects["id"], counts.astype(int))}).assign(number=range(len(subjects)))
    # Copies of one subject are no real ties, so a resample does not take them one after the other.
    direct = small(*(table.merge(copies).eval("id = number") for table in (visits, subjects)), ties="breslow").fit()
    x, fitted = refitter.with_copies(counts).x, small_fit()._fitted
    np.testing.assert_allclose((fitted.report(x) - direct.params) / direct.standard_errors, 0, atol=0.01)
    np.testing.assert_allclose(
        fitted.cumulative_hazard(x, np.array([2, 5]), 0, 0), direct.cumulative_hazard([2, 5]), rtol=0.01
    )


@pytest.mark.slow
def test_bootstrap_errors_agree_with_the_sandwich_and_the_band_holds_its_share_of_curves():
    fit = small(*small_tables(250)).fit()
    bootstrap = fit.bootstrap(150, **QUIET)
    np.testing.assert_allclose(bootstrap.standard_errors, np.sqrt(np.diag(fit.covariance("sandwich"))), rtol=0.2)
    table = bootstrap.summary(0.9)
    assert (bootstrap.draws.ge(table["lower"]) & bootstrap.draws.le(table["upper"])).mean().between(0.88, 0.92).all()
    band, curves = (
        bootstrap.cumulative_hazard_band(0.9),
        bootstrap.to_arviz()["posterior"]["cumulative_hazard"].values[0],
    )
    assert 0.88 <= ((curves >= band["lower"].values) & (curves <= band["upper"].values)).all(axis=1).mean() <= 0.93
    np.testing.assert_allclose(band["estimate"], fit.cumulative_hazard(band.index))


@pytest.mark.medium
def test_frequency_weights_are_resampled_as_people():
    visits, subjects = small_tables()
    fit = small(visits, subjects.assign(w=9), weights="w").fit()
    np.testing.assert_allclose(
        fit.bootstrap(60, frequency_weights=True, **QUIET).standard_errors * 3,
        np.sqrt(np.diag(fit.covariance("sandwich"))),
        rtol=0.3,
    )


@pytest.mark.medium
def test_draws_depend_on_the_seed_and_not_on_the_workers():
    one = small_fit().bootstrap(6, **QUIET).draws
    pd.testing.assert_frame_equal(small_fit().bootstrap(6, n_jobs=2, **QUIET).draws, one, check_exact=True)
    assert not small_fit().bootstrap(6, random_seed=2, progressbar=False).draws.equals(one)


@pytest.mark.medium
def test_a_fit_inside_a_parallel_task_keeps_to_one_thread():
    assert joblib.Parallel(2)(joblib.delayed(tasks.available_threads)() for _ in range(2)) == [1, 1]
    assert tasks.available_threads() == joblib.cpu_count()


@pytest.mark.slow
def test_dask_sends_the_data_once_and_gives_the_same_draws_though_a_worker_is_killed(monkeypatch):
    expected, sent, finished, killed = small_fit().bootstrap(40, **QUIET).draws, [], [], []
    monkeypatch.setattr(
        resampling.Resampler, "__getstate__", lambda self: sent.append(1) or self.__dict__, raising=False
    )
    monkeypatch.setattr(
        bootstrap_module, "run_tasks", lambda *a: (finished.append(1) or r for r in tasks.run_tasks(*a))
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config("dask"):

        def kill_one():
            deadline = time.monotonic() + 120
            while len(finished) < 3 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(cluster.workers[0].pid, 9)
            killed.append(len(finished))

        (killer := threading.Thread(target=kill_one)).start()
        draws = small_fit().bootstrap(40, **QUIET).draws
        killer.join()
    pd.testing.assert_frame_equal(draws, expected, check_exact=True)
    assert 3 <= killed[0] < 40 and 1 <= len(sent) <= 2


def test_failed_refits_are_counted_and_explained():
    visits, subjects = small_tables()
    rare = [*subjects.query("event == 1").index[:1], *subjects.query("event == 0").nlargest(4, "exit").index]
    fit = small(
        visits, subjects.assign(rare=subjects.index.isin(rare)), survival="Surv(entry, exit, event) ~ rare"
    ).fit()
    with pytest.warns(lp.ConvergenceWarning, match=r"\d+ of 12 resamples could not be fitted"):
        bootstrap = fit.bootstrap(12, **QUIET)
    assert sorted([*bootstrap.failures, *bootstrap.draws.index]) == list(range(12))
    assert all("hazard_coef[rare] ran off" in reason for reason in bootstrap.failures.values())
    assert bootstrap.draws["hazard_coef[rare]"].abs().max() < 5 and "Failed" in repr(bootstrap)


def test_an_interrupt_keeps_the_finished_draws(monkeypatch):
    def impatient(resampler, index):
        if index == 3:
            raise KeyboardInterrupt
        return resampling.resample(resampler, index)

    expected = small_fit().bootstrap(3, **QUIET).draws
    monkeypatch.setattr(bootstrap_module, "resample", impatient)
    with pytest.warns(UserWarning, match="keeps 3 finished"):
        bootstrap = small_fit().bootstrap(10, **QUIET)
    assert bootstrap.interrupted and bootstrap.draws.equals(expected)


def test_progress_shows_on_a_long_task_unless_it_is_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    small().fit(progressbar=False).bootstrap(2, **QUIET)
    assert capsys.readouterr().err == ""
    small().fit().bootstrap(2)
    shown = capsys.readouterr().err
    assert "Fitting" in shown and "2/2" in shown


def test_a_saved_bootstrap_gives_all_that_it_gave(tmp_path):
    bootstrap = small_fit().bootstrap(4, **QUIET)
    bootstrap.failures[7] = "a reason"
    bootstrap.save(tmp_path / "draws.nc")
    loaded = lp.load_bootstrap(tmp_path / "draws.nc")
    assert (
        repr(loaded) == repr(bootstrap) and loaded.draws.equals(bootstrap.draws) and loaded.failures == {7: "a reason"}
    )
    assert loaded.cumulative_hazard_band(start=2).equals(bootstrap.cumulative_hazard_band(start=2))
    small_fit().save(tmp_path / "fit.nc")
    for function, name, advice in ((lp.load, "draws", "load_bootstrap"), (lp.load_bootstrap, "fit", "no bootstrap")):
        with pytest.raises(lp.DataError, match=advice):
            function(tmp_path / f"{name}.nc")


def test_a_function_of_the_parameters_gets_its_percentiles_over_the_resamples():
    bootstrap = small_fit().bootstrap(11, **QUIET)
    ratios = bootstrap.draws.iloc[:, 0] / bootstrap.draws.iloc[:, 1]
    table = bootstrap.contrast({"ratio": lambda p: p.iloc[0] / p.iloc[1]}, transform=np.exp, level=0.8)
    np.testing.assert_allclose(table.loc["ratio"].iloc[1:], [ratios.std(), *np.exp(np.sort(ratios)[[1, 9]])])
