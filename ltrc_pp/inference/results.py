"""One fit's results, each costly one computed once, on first use."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.em.estimate import Estimate
from ltrc_pp.em.threads import one_blas_thread
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.inference import comparison, information
from ltrc_pp.inference.fitted import Fitted
from ltrc_pp.inference.record import Record
from ltrc_pp.inference.resampling import Refitter, make_refitter
from ltrc_pp.models.assembly import Problem
from ltrc_pp.models.names import labels


class Results:
    """What stands behind a `JointFit`. A loaded fit has a function in place of `fitted_data`, or nothing."""

    def __init__(
        self,
        fitted: Fitted,
        record: Record,
        fitted_data: Callable[[], tuple[Problem, Estimate]] | tuple[Problem, Estimate] | None,
    ) -> None:
        self.fitted, self.record, self._data = fitted, record, fitted_data
        self.labels = labels(fitted.design, fitted.structure)

    @property
    def has_data(self) -> bool:
        """Whether the subjects' data are at hand. A fit that was saved with `data=False` has none."""
        return self._data is not None

    @property
    def problem(self) -> Problem:
        """The data that were fitted."""
        return self._opened()[0]

    @property
    def estimate(self) -> Estimate:
        """The optimizer's result, which holds the data too."""
        return self._opened()[1]

    def _opened(self) -> tuple[Problem, Estimate]:
        if self._data is None:
            raise DataError("This fit was saved with data=False, and this needs the subjects' data.")
        self._data = self._data() if callable(self._data) else self._data
        return self._data

    @cached_property
    def information(self) -> information.Information:
        """The inverse of the observed information."""
        return information.observed_information(self.estimate.objective, self.estimate.x, self._mean_weight)

    @cached_property
    def sandwich(self) -> Array:
        """The sandwich covariance of the scaled parameters."""
        return information.sandwich(self.estimate.objective, self.estimate.x, self.information, self._mean_weight)

    @cached_property
    def effects(self) -> Array:
        """The posterior means of b."""
        with one_blas_thread():
            return self.estimate.objective.posterior_means(self.estimate.x)

    @cached_property
    def fingerprints(self) -> Mapping[str, str]:
        """Digests of the data, for comparisons between fits."""
        return comparison.fingerprints(self.problem.study)

    @property
    def _mean_weight(self) -> float:
        return self.record.counts.total_weight / self.record.counts.subjects

    def covariance(self, kind: str) -> Array:
        """The covariance of the reported parameters."""
        require_choice("kind", kind, ("information", "sandwich"))
        return self.fitted.report_covariance(self.sandwich if kind == "sandwich" else self.information.covariance)

    def refitter(self, n_jobs: int | None) -> Refitter:
        """What the bootstrap and cross-validation refit with."""
        return make_refitter(self.problem.study, self.estimate, n_jobs)

    def parameter_draws(self, count: int, seed: int | None) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        rng = np.random.default_rng(seed)
        return [self.information.draw(rng, self.fitted.x) for _ in range(count)]
