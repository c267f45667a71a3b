import gc
import importlib
import sys
import warnings
from importlib.metadata import version

import matplotlib
import pytest

matplotlib.use("agg")
gc.set_threshold(50_000)  # the many cached graphs make each full collection slow


def pytest_configure(config):
    """ArviZ 0 writes a file at the day's first import, which fails if two workers do so at once."""
    is_controller = config.getoption("numprocesses", None) and not hasattr(config, "workerinput")
    if is_controller and version("arviz").startswith("0."):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
