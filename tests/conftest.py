import gc
import sys

import matplotlib
import pytest

matplotlib.use("agg")
gc.set_threshold(50_000)  # the many cached graphs make each full collection slow


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
