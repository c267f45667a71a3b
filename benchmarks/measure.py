"""Timing, memory and the baseline that every benchmark is measured against."""

import multiprocessing
import re
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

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
