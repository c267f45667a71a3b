"""Statistics of cohorts that are drawn from a fit. Any number of them share one simulation."""

import warnings
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.estimates import tails
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.replicates import Replicate, replicate, require_replicable

_EARLY_SHARE = 0.1  # of the subjects, after whose entry a check of the events begins


class Statistic(Protocol):
    """What a predictive check compares between the data and the drawn cohorts."""

    @property
    def needed(self) -> list[Expression]:
        """What it depends on, besides the moves between states."""

    def of_replicate(self, drawn: Replicate) -> Array:
        """Its values in one drawn cohort."""


class Simulation:
    """So many cohorts, of which only some statistics are kept. They are drawn when the first is asked for."""

    def __init__(self, results: Results, count: int, posterior: Any, seed: int | None) -> None:
        self.results = results
        self.count = count
        self.posterior = posterior
        self.seed = seed
        self._waiting: list[Statistic] = []
        self._values: dict[Statistic, Array] = {}

    def expect(self, statistic: Statistic) -> None:
        """Note a statistic that will be asked for, or refuse it if cohorts cannot be drawn for it."""
        require_replicable(self.results.fitted, statistic.needed)
        self._waiting.append(statistic)

    def values(self, statistic: Statistic) -> Array:
        """A statistic in each cohort: (count, …). All that are expected are computed with it."""
        if statistic not in self._values:
            by_statistic: dict[Statistic, list[Array]] = {wanted: [] for wanted in [statistic, *self._waiting]}
            for drawn in replicate(self.results, self.count, self.posterior, self.seed, needed=statistic.needed):
                for wanted, values in by_statistic.items():
                    values.append(wanted.of_replicate(drawn))
            self._values.update({wanted: np.array(values) for wanted, values in by_statistic.items()})
            self._waiting.clear()
        return self._values[statistic]


def beside_replicates(observed: Array, replicated: Array, level: float) -> pd.DataFrame:
    """A row for each of a statistic's values, with its mean and its limits in the drawn cohorts that have it."""
    chances = tails(level)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a value that none has
        expected = np.nanmean(replicated, axis=0)
        lower, upper = np.nanquantile(replicated, chances, axis=0)
    columns = {"observed": observed, "expected": expected, "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def early_entry(entry: Array) -> float:
    """A round time by which some have entered. The few who enter first would make a curve's bands wide for good."""
    early = np.quantile(entry, _EARLY_SHARE)
    if early > entry.min():
        return float(f"{early:.3g}")
    return -np.inf
