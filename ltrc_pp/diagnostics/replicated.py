"""Statistics of cohorts that are drawn from a fit. Any number of them share one simulation."""

from typing import Any, Protocol

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.replicates import Replicate, replicate, require_replicable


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
