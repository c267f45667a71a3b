"""One fit's results, each costly one computed once, on first use."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.em.estimate import Maximum, Options
from ltrc_pp.em.teams import Team, Threads
from ltrc_pp.em.threads import available_threads, one_blas_thread
from ltrc_pp.errors import DataError, require_choice
from ltrc_pp.inference import comparison, information
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.resampling import Refitter, make_refitter
from ltrc_pp.inference.sandwich import Sandwich, disagreements, sandwich_of
from ltrc_pp.inference.verdict import Verdict
from ltrc_pp.models.names import labels
from ltrc_pp.models.study import Study
from ltrc_pp.progress import progress_bar


class Results:
    """What stands behind a `JointFit`. A loaded fit has a function in place of `fitted_data`, or nothing."""

    def __init__(
        self,
        fitted: FittedModel,
        verdict: Verdict,
        fitted_data: Callable[[], Maximum] | Maximum | None,
    ) -> None:
        self.fitted, self.verdict, self._data = fitted, verdict, fitted_data
        self.progressbar = True  # whether slow results show their progress
        self.options = Options(threads=available_threads())  # who shares out the predictions
        self.labels = labels(fitted.design, fitted.structure)

    @property
    def has_data(self) -> bool:
        """Whether the subjects' data are at hand. A fit that was saved with `data=False` has none."""
        return self._data is not None

    @property
    def study(self) -> Study:
        """The data that were fitted."""
        return self.maximum.study

    @property
    def cohort(self) -> Cohort:
        """The subjects who were fitted."""
        return self.study.cohort

    @property
    def maximum(self) -> Maximum:
        """The optimizer's result, which holds the data too."""
        if self._data is None:
            raise DataError("This fit was saved with data=False, and this needs the subjects' data.")
        self._data = self._data() if callable(self._data) else self._data
        return self._data

    @property
    def team(self) -> Team:
        """The fit's own workers, while they last."""
        return self.options.team if self.options.team.is_open else Threads(self.options.threads)

    @cached_property
    def information(self) -> information.Information:
        """The inverse of the observed information."""
        with progress_bar("Standard errors", None, self.progressbar) as advance:
            return information.observed_information(self.maximum.likelihood, self.maximum.x, self._mean_weight, advance)

    @cached_property
    def sandwich(self) -> Sandwich:
        """The covariance from the subjects' influences."""
        return sandwich_of(self.fitted, self.maximum, self.information, self._mean_weight)

    @cached_property
    def effects(self) -> Array:
        """The posterior means of b."""
        with one_blas_thread():
            return self.maximum.likelihood.posterior_means(self.maximum.x)

    @cached_property
    def fingerprints(self) -> Mapping[str, str]:
        """Digests of the data, for comparisons between fits."""
        return comparison.fingerprints(self.study)

    @property
    def _mean_weight(self) -> float:
        return self.verdict.counts.total_weight / self.verdict.counts.subjects

    def covariance(self, kind: str) -> Array:
        """The covariance of the reported parameters."""
        return self.fitted.report_covariance(self.scaled_covariance(kind))

    def scaled_covariance(self, kind: str) -> Array:
        """The covariance of the scaled parameters."""
        require_choice("kind", kind, ("information", "sandwich"))
        return self.sandwich.covariance if kind == "sandwich" else self.information.covariance

    def doubts(self) -> list[tuple[int, float, float]]:
        """Where the two standard errors disagree. Priors, weights or a failed fit would make them do so anyway."""
        if self.fitted.prior or self.verdict.counts.weighted or self.verdict.trouble:
            return []
        return disagreements(self.fitted, self.sandwich, self.information)

    def refitter(self, n_jobs: int | None) -> Refitter:
        """What the bootstrap and cross-validation refit with."""
        return make_refitter(self.study, self.maximum, n_jobs)

    def parameter_draws(self, count: int, seed: int | None) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        rng = np.random.default_rng(seed)
        return [self.information.draw(rng, self.fitted.x) for _ in range(count)]
