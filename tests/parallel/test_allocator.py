import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
import numpy as np
from ltrc_pp.parallel.threads import one_blas_thread

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with one_blas_thread():
    during = faults()
print(during, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the thresholds are glibc's")
def test_freed_arrays_are_reused_under_dasks_setting_which_holds_again_afterwards():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.run([sys.executable, "-c", COUNT_FAULTS], env=environment, capture_output=True, check=True)
    during, after = map(int, printed.stdout.split())
    assert during < after / 20
