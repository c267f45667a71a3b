"""The factors of the likelihood as observed variables and potentials of the PyMC model."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ltrc_pp.bayes.event_weights import log_jumps_at_events
from ltrc_pp.bayes.pymc_markers import observe_marker
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.names import observed_names, stems
from ltrc_pp.models.study import Study
from ltrc_pp.models.visits import Readings

# A replicated count stops at so many times the most that any subject has. Under a model that fits, that takes 0.1% off
# the mean for an event that comes once. Under a prior it keeps those who would have died from going on being counted.
_TIMES_THE_REAL = 10
# A Poisson count with a mean of so many times its limit is sure to reach that.
_PAST_THE_LIMIT = 10


class PymcObserver:
    """The `Observer` that adds to the current model, where each subject's b is `effects` (n, q)."""

    def __init__(
        self, study: Study, graph: Graph, visits: Sequence[Readings], effects: Tensor, log_jumps_by_time: Tensor
    ) -> None:
        self.study = study
        self.graph = graph
        self.visits = {readings.marker: readings for readings in visits}
        self.effects = effects
        self.log_jumps_by_time = log_jumps_by_time
        self.densities: dict[str, Tensor] = {}
        self.cumulative_hazards: dict[int, Tensor] = {}  # by cause

    def measurements(self, marker: int) -> None:
        """Add a marker's visits as an observed variable."""
        name = observed_names(self.study.design, self.study.structure.table)[marker]
        observe_marker(self.graph, name, self.visits[marker], self.effects)

    def counts(self, cause: int, log_hazards: Tensor, cumulative_hazard: Tensor) -> None:
        """Add a counting process. A replicate is the Poisson count over the subject's own time at risk, to a limit."""
        self.cumulative_hazards[cause] = cumulative_hazard
        count = self.study.cohort.processes[cause].counts(len(self.study.cohort)).astype(float)
        pm.CustomDist(
            f"{self._stem(cause)}_event",
            log_hazards / np.maximum(count, 1),
            cumulative_hazard,
            logp=_log_density_of_count,
            dist=partial(_replicated_count, _TIMES_THE_REAL * max(int(count.max()), 1)),
            observed=count,
            dims="subject",
        )

    def onset_density(self, illness: int, log_density: Tensor) -> None:
        """Add to each subject's log-density of all that an unseen illness bears on."""
        self.density(f"{self._stem(illness)}_onset", log_density)

    def density(self, name: str, log_density: Tensor) -> None:
        """Add to each subject's log-density, under a name."""
        self.densities[name] = self.densities.get(name, 0.0) + log_density

    def log_jumps(self, cause: int) -> Tensor:
        """The sum of log λ over each subject's events, if the cause's baseline is a step function."""
        return log_jumps_at_events(self.study, cause, self.log_jumps_by_time)

    def add_potentials(self) -> None:
        """Add the densities that were gathered."""
        for name, log_density in self.densities.items():
            pm.Potential(name, log_density, dims="subject")

    def _stem(self, cause: int) -> str:
        design = self.study.design
        return stems(design)[design.formulas.causes[cause].name]


def _log_density_of_count(count: Tensor, mean_log_hazard: Tensor, cumulative_hazard: Tensor) -> Tensor:
    return count * mean_log_hazard - cumulative_hazard


def _replicated_count(limit: int, mean_log_hazard: Tensor, cumulative_hazard: Tensor, size: Tensor) -> Tensor:
    largest_mean = _PAST_THE_LIMIT * limit
    mean = pt.switch(cumulative_hazard < largest_mean, cumulative_hazard, largest_mean)
    return pm.Censored.dist(pm.Poisson.dist(mean), lower=None, upper=limit, size=size)
