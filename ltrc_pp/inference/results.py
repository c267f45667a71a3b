"""One fit's results, each costly one computed once, on first use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.errors import ConvergenceWarning, DataError, require_choice, require_memory, warn
from ltrc_pp.inference import comparison
from ltrc_pp.inference.comparison import ChiSquareTest
from ltrc_pp.inference.effect_moments import EffectMoments, effect_moments
from ltrc_pp.inference.entry import adjusted_entry_tests, entry_tests
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information, observed_information, with_fewer_steps
from ltrc_pp.inference.resampling import Refitter, make_refitter
from ltrc_pp.inference.sandwich import (
    NEEDS_INDEPENDENT_UNITS,
    Disagreement,
    Influences,
    Sandwich,
    SandwichOfParameters,
    SandwichWithJumps,
    disagreements,
    sandwich_of,
)
from ltrc_pp.inference.smooths import SmoothTerm, allowing_for_weights, smooth_test
from ltrc_pp.inference.status import Status
from ltrc_pp.inference.stretches import SandwichOfStretches, stretch_covariance
from ltrc_pp.maximization.estimate import Maximum, Options
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Team, Threads
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.progress import progress_bar

Kind = Literal["information", "sandwich"]
_KINDS = get_args(Kind)
_BYTES_PER_ENTRY = 8  # of a draw of x
_BYTES_PER_DRAW = 200.0  # allowed for a draw besides its entries


class Results:
    """What stands behind a `JointFit`. A loaded fit has a function in place of `fitted_data`, or nothing."""

    def __init__(
        self,
        fitted: FittedModel,
        status: Status,
        fitted_data: Callable[[], Maximum] | Maximum | None,
    ) -> None:
        self.fitted = fitted
        self.status = status
        self._data = fitted_data
        self.progressbar = True  # whether slow results show their progress
        self.options = Options(threads=available_threads())  # who shares out the predictions
        self.saved_draws: Any = None  # those of the file that it came from
        self.labels = fitted.structure.table.labels
        self.corrects_sandwich = status.counts.needs_sandwich or bool(fitted.design.groups.effects)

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
        if callable(self._data):
            self._data = self._data()
        return self._data

    def give_up_rows(self) -> None:
        """Free the memory of any shards, which are made again if they are needed."""
        self._data = replace(self.maximum, reached=self.maximum.reached.without_rows())

    @property
    def team(self) -> Team:
        """The fit's own workers, while they last."""
        return self.options.team if self.options.team.is_open else Threads(self.options.threads)

    @cached_property
    def information(self) -> Information:
        """The inverse of the observed information."""
        with progress_bar("Standard errors", None, self.progressbar) as advance:
            maximum = self.maximum
            converged = not self.status.trouble
            information = observed_information(
                with_fewer_steps(maximum), maximum.x, self._mean_weight, advance, checked=converged
            )
            if converged:
                information = allowing_for_weights(information, maximum, self._mean_weight)
        if information.caution:
            warn(information.caution, ConvergenceWarning)
        return information

    @cached_property
    def sandwich(self) -> Sandwich:
        """The covariance from the subjects' influences."""
        return sandwich_of(self.fitted, self.influences)

    @cached_property
    def influences(self) -> Influences:
        """How far each independent unit moves the estimates."""
        return Influences(self.maximum, self.information, scale=self._mean_weight, is_corrected=self.corrects_sandwich)

    @cached_property
    def stretch_covariance(self) -> Array | None:
        """What stands in for the influences in a file without data, if the design needs a step baseline's sandwich."""
        if self.status.counts.needs_sandwich and self._has_jumps and self.has_data and self.has_sandwich:
            return stretch_covariance(self.fitted, self.influences)
        return None

    @property
    def default_kind(self) -> Kind:
        """The covariance that suits the design. A file of an earlier format may lack what the sandwich needs."""
        is_possible = self.has_data or not self._has_jumps or self.stretch_covariance is not None
        return "sandwich" if self.status.counts.needs_sandwich and is_possible else "information"

    def kind_of(self, kind: Kind | None) -> Kind:
        """The covariance that the user has named, or else the default."""
        if kind is None:
            return self.default_kind
        require_choice("kind", kind, _KINDS)
        return kind

    @cached_property
    def effects(self) -> Array:
        """The posterior means of b."""
        with one_blas_thread():
            return self.maximum.likelihood.posterior_means(self.maximum.x)

    @cached_property
    def class_shares(self) -> Array:
        """The posterior chances of the latent classes: (n, G)."""
        return self._by_class[0]

    @property
    def class_effects(self) -> Array:
        """The posterior means of b given each class: (n, G, q)."""
        return self._by_class[1]

    @cached_property
    def _by_class(self) -> tuple[Array, Array]:
        if self.fitted.structure.classes == 1:
            return np.ones((len(self.effects), 1)), self.effects[:, None]
        with one_blas_thread():
            return self.maximum.likelihood.by_class(self.maximum.x)

    @cached_property
    def effect_moments(self) -> EffectMoments:
        """The posterior means and covariances of b, in a sample of the subjects if they are many."""
        return effect_moments(self.maximum)

    @cached_property
    def fingerprints(self) -> Mapping[str, str]:
        """Digests of the data, for comparisons between fits."""
        return comparison.fingerprints(self.study)

    @property
    def caution(self) -> str:
        """What must be said of the standard errors' accuracy, if anything."""
        return self.information.caution

    @property
    def _has_jumps(self) -> bool:
        return len(self.fitted.jumps.time) > 0

    @property
    def _mean_weight(self) -> float:
        return self.status.counts.total_weight / self.status.counts.subjects

    def covariance(self, kind: str) -> Array:
        """The covariance of the reported parameters."""
        return self.fitted.report_covariance(self.scaled_covariance(kind))

    def scaled_covariance(self, kind: str) -> Array:
        """The covariance of the scaled parameters."""
        if kind == "information":
            return self.information.covariance
        if not self.has_sandwich:
            raise ValueError(f"The sandwich {NEEDS_INDEPENDENT_UNITS}")
        return self.sandwich.covariance

    @property
    def has_sandwich(self) -> bool:
        """Whether the subjects fall into several independent units, which crossed groups may prevent."""
        if not self.fitted.design.groups.effects:
            return True
        return not np.isnan(self.sandwich.covariance).all()

    def variances_of_parameters(self, gradients: Array, kind: str) -> Variances:
        """The variances of functions with these derivatives (·, p) in the scaled parameters."""
        variances = np.sum(gradients @ self.scaled_covariance(kind) * gradients, axis=1)
        if kind == "information":
            return Variances.known(variances)
        return Variances(variances, self.sandwich.df_of(self.fitted, gradients, variances))

    def test_df(self, labels: Sequence[str], kind: str) -> float:
        """The degrees of freedom of the covariance of some parameters: the harmonic mean of theirs."""
        if kind == "information" or np.isinf(self.sandwich.baseline_df):
            return np.inf
        df = self.sandwich.interval_df[np.isin(self.labels, labels)]
        return float(1 / np.mean(1 / df))

    def smooth_test(self, term: SmoothTerm, kind: str) -> ChiSquareTest:
        """The test that a smooth is flat."""
        at_known_weights = self.scaled_covariance(kind) - self.information.for_weights
        model_based = min(self._mean_weight, 1) * self.information.given_weights.covariance
        test = smooth_test(self.fitted, term, covariance=at_known_weights, model_based=model_based)
        labels = [self.fitted.structure.table.entry(entry)[1] for entry in term.entries[: test.df]]
        return comparison.with_estimated_covariance(test, self.test_df(labels, kind))

    def disagreements(self) -> list[Disagreement]:
        """The parameters whose standard errors from the sandwich and from the information disagree."""
        if not self.errors_should_agree:
            return []
        return disagreements(self.fitted, self.sandwich, self.information)

    @property
    def errors_should_agree(self) -> bool:
        """Priors, weights, clusters, groups or a failed fit would make the two differ under the right model."""
        counts = self.status.counts
        if self.status.trouble or counts.weighted or counts.cluster:
            return False
        return not (self.fitted.prior or self.fitted.design.groups.effects)

    @cached_property
    def entry_tests(self) -> Mapping[str, ChiSquareTest] | None:
        """The tests for entry time in the trajectories. None if the fit failed, or an old file has no data for them."""
        if self.status.trouble or not self.has_data:
            return None
        if self.fitted.truncation.follows_entry:
            return adjusted_entry_tests(self.fitted, self.covariance(self.default_kind))
        if not self.status.counts.late:
            return {}
        return entry_tests(self.maximum, self.information.given_weights, self._mean_weight)

    def refitter(self, n_jobs: int | None) -> Refitter:
        """What the bootstrap and cross-validation refit with."""
        return make_refitter(self.study, self.maximum, n_jobs)

    def uncertainty(self, kind: str) -> Information | SandwichOfParameters | SandwichWithJumps | SandwichOfStretches:
        """The uncertainty of the parameters and the jumps together."""
        if kind == "information":
            return self.information
        if not self.has_sandwich:
            raise ValueError(f"The sandwich {NEEDS_INDEPENDENT_UNITS}")
        if not self._has_jumps:
            return SandwichOfParameters(self.fitted, self.sandwich, self.information)
        if not self.has_data and self.stretch_covariance is not None:
            return SandwichOfStretches(self.fitted, self.sandwich, self.information, self.stretch_covariance)
        return SandwichWithJumps(self.fitted, self.sandwich, self.influences)

    def parameter_draws(self, count: int, seed: int | None, kind: str) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        memory = count * (_BYTES_PER_DRAW + _BYTES_PER_ENTRY * len(self.fitted.x))
        require_memory(memory, f"{count:,} draws", "Ask for fewer `draws`.")
        if not count:
            return []
        uncertainty = self.uncertainty(kind)
        rng = np.random.default_rng(seed)
        xs = uncertainty.draws(rng, self.fitted.x, count)
        return [self.fitted.with_drawn_groups(x, rng) for x in xs]
