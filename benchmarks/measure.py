"""Timing, memory and the baseline that every benchmark is measured against."""

import multiprocessing
import re
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ltrc_pp as lp


def seconds(function, repeats=1, warm=False):
    """The median time of a call, after one that is not timed if `warm`."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm:])


def in_a_new_process(function, *arguments):
    """A function's result and the peak memory, in GB, of a process that does nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result = function(*arguments)
    # Linux's own high-water mark is read, since getrusage would include the parent's.
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return result, int(peak[1]) * 1024 / 1e9 if peak else float("nan")


class FirstFit(NamedTuple):
    """A fit with its standard errors, on one thread of a process that has fitted nothing before."""

    seconds: float  # of the processor
    again: float  # those of a second such fit
    peak: float  # GB
    converged: bool
    likelihood: str
    points: int
    integration_error: float


def first_fit(model, repeats=1, again=False):
    """The median of some first fits."""
    runs = []
    for _ in range(repeats):
        (times, *facts), peak = in_a_new_process(_timed_fits, model, 2 if again else 1)
        runs.append(FirstFit(times[0], times[-1], peak, *facts))
    return sorted(runs)[len(runs) // 2]


def _timed_fits(model, count):
    warnings.simplefilter("ignore")  # some visits lack a marker, and one model is not meant to converge
    times = []
    for _ in range(count):
        start = time.process_time()
        result = lp.JointModel(**model).fit(threads=1, progressbar=False)
        result.summary()
        times.append(time.process_time() - start)
    return times, result.converged, result.likelihood, result.history["points"].iloc[-1], result.integration_error


def first_use(model, task, repeats):
    """The processor's seconds for task(fit), in a process that has only made that fit and its standard errors."""
    return statistics.median(in_a_new_process(_timed_use, model, task)[0] for _ in range(repeats))


def _timed_use(model, task):
    warnings.simplefilter("ignore", lp.DataWarning)
    result = fit(model, threads=1)
    result.summary()
    start = time.process_time()
    task(result)
    return time.process_time() - start


def import_time():
    """The processor's seconds for importing the package, with all that a fit needs."""
    program = (
        "import time; start = time.process_time(); from ltrc_pp import JointModel; print(time.process_time() - start)"
    )
    return statistics.median(float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(5))


def unit():
    """The processor's seconds for statsmodels' mixed model of PBC's bilirubin, as they are at this moment."""
    visits = lp.datasets.load_pbc("years").visits.assign(log_bili=lambda table: np.log(table["bili"]))
    times = []
    for _ in range(3):
        start = time.process_time()
        mixed_model(visits, "log_bili", "years")
        times.append(time.process_time() - start)
    return statistics.median(times)


def mixed_model(visits, response, clock):
    """statsmodels' ML fit of a random intercept and slope to the marker alone."""
    import statsmodels.formula.api as smf

    with warnings.catch_warnings(action="ignore"):
        return smf.mixedlm(f"{response} ~ {clock}", visits, groups="id", re_formula=f"~{clock}").fit(reml=False)


def fit(arguments, **options):
    """Build a model from data frames and fit it."""
    result = lp.JointModel(**arguments).fit(progressbar=False, **options)
    if not result.converged:
        raise RuntimeError("A fit that has not converged is no benchmark.")
    return result


def show(*cells):
    """Print one row of a Markdown table."""
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def heading(title, *columns):
    """Start a Markdown table."""
    print(f"\n{title}\n")
    show(*columns)
    show(*["---"] * len(columns))
