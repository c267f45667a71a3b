"""Worker processes beside `multiprocessing`, and after their parent or their cluster is gone."""

import multiprocessing
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from support import small, small_fit

ROOT = Path(__file__).parents[2]
START = f"""
import multiprocessing, sys, time
sys.path[:0] = {[str(ROOT / "tests"), str(ROOT / "examples")]}
from ltrc_pp.parallel import shards
from support import small
shards._LEAST_CHEAP = 30
fit = small().fit(n_jobs=2, progressbar=False)
"""


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
def test_a_forked_child_uses_the_fit_and_makes_its_own():
    script = """
def work(_=None):
    own = small().fit(n_jobs=2, progressbar=False)
    assert (fit.standard_errors - own.standard_errors).abs().max() < 1e-9
context = multiprocessing.get_context("fork")
(child := context.Process(target=work)).start()
child.join()
with context.Pool(1) as pool:
    pool.map(work, [0])
sys.exit(child.exitcode)
"""
    assert subprocess.run([sys.executable, "-c", START + script], timeout=200).returncode == 0


@pytest.mark.slow
def test_the_workers_of_a_fit_and_of_a_bootstrap_end_when_their_parent_is_killed():
    script = "fit.bootstrap(60, n_jobs=2, progressbar=False)\nprint(flush=True)\ntime.sleep(600)"
    with subprocess.Popen([sys.executable, "-c", START + script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        workers = [own for own in psutil.Process(parent.pid).children() if "tracker" not in " ".join(own.cmdline())]
        parent.kill()
    left = [own for own in psutil.wait_procs(workers, timeout=5)[1] if own.status() != psutil.STATUS_ZOMBIE]
    for own in left:
        own.kill()
    assert len(workers) == 4 and not left


@pytest.mark.slow
def test_a_fit_outlives_a_restart_of_its_dask_cluster():
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask"):
            fit = small().fit(progressbar=False)
        client.restart(wait_for_workers=False)
        pd.testing.assert_frame_equal(fit.summary(), small_fit().summary())
