"""One fit's results: running the fit, and computing each costly result once, on first use."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_xs, require_normal_effects
from ltrc_pp.design.risk_sets import risk_set_sizes
from ltrc_pp.em.converge import runaways
from ltrc_pp.em.estimate import Estimate, Iteration, Log, Options
from ltrc_pp.em.maximize import maximize
from ltrc_pp.em.objective import one_blas_thread
from ltrc_pp.errors import ConvergenceWarning, DataError, check_level, require_choice, require_count, warn
from ltrc_pp.inference import comparison, information
from ltrc_pp.inference.fitted import Fitted, is_singular
from ltrc_pp.inference.fitting import _warm_start
from ltrc_pp.inference.record import Record, explain, keep_record
from ltrc_pp.inference.resampling import Refitter, make_refitter
from ltrc_pp.models.assembly import Problem
from ltrc_pp.models.names import labels
from ltrc_pp.prediction.histories import as_of, landmarks, read_histories
from ltrc_pp.prediction.request import Request, read_times
from ltrc_pp.progress import progress_bar
from ltrc_pp.storage.state import Saved


class Results:
    """What stands behind a `JointFit`. A fit that was saved without its data has no problem and no estimate."""

    def __init__(self, fitted: Fitted, record: Record, problem: Problem | None, estimate: Estimate | None) -> None:
        self.fitted, self.record, self._problem, self._estimate = fitted, record, problem, estimate
        self.labels = labels(fitted.design, fitted.structure)

    @classmethod
    def from_saved(cls, saved: Saved) -> "Results":
        """Results that already know all that was saved."""
        results = cls(saved.fitted, saved.record, saved.problem, saved.estimate)
        results.information, results.sandwich = saved.information, saved.sandwich
        results.fingerprints = saved.fingerprints
        if saved.effects is not None:
            results.effects = saved.effects
        return results

    def to_saved(self, data: bool) -> Saved:
        """All that is saved, with or without the subjects' data."""
        own = (self.problem, self.estimate, self.effects) if data and self._problem else (None, None, None)
        return Saved(self.fitted, self.record, self.information, self.sandwich, self.fingerprints, *own)

    @property
    def problem(self) -> Problem:
        """The data that were fitted."""
        if self._problem is None:
            raise DataError("This fit was saved with data=False, and this needs the subjects' data.")
        return self._problem

    @property
    def estimate(self) -> Estimate:
        """The optimizer's result, which holds the data too."""
        assert self.problem and self._estimate
        return self._estimate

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

    def request(
        self,
        tables: tuple[Any, Any],
        landmark: Any,
        times: tuple[Any, Any],
        draws: int,
        level: float,
        posterior: Any,
        seed: int | None,
    ) -> Request:
        """Read a call for predictions: `tables` are visits and subjects, and `times` are times and horizons."""
        if tables[0] is None and tables[1] is None:
            own = self.problem.study.cohort
            cohort = as_of(own, np.arange(len(own)), marks := landmarks(landmark, own.ids))
        else:
            cohort, marks = read_histories(self.fitted.design, *tables, landmark)
        require_count("draws", draws, 0)
        if posterior is None:
            centres, xs = [self.fitted.x], self.parameter_draws(draws, seed)
        else:
            require_normal_effects(posterior)
            centres = posterior_xs(self.fitted, posterior, draws or 200)
            xs = centres if draws else []
        return Request(self.fitted, cohort, marks, read_times(*times, marks), centres, xs, check_level(level), seed)


def run_fit(problem: Problem, options: Options, start: Any, seed: int | None, progressbar: bool) -> Results:
    """Fit, show progress, and warn if the fit has not converged."""
    study = problem.study
    with progress_bar("Fitting", None, progressbar) as advance:

        def show(iteration: Iteration) -> None:
            advance(f"log-likelihood {iteration.log_likelihood:.3f}, {iteration.points} points")

        log = Log(options.max_iterations, float(study.cohort.weights.mean()), show)
        estimate = maximize(problem, options, log, np.random.default_rng(seed), _warm_start(problem, start))
    objective, size = estimate.objective, estimate.objective.scaling.size
    x = np.append(estimate.x[:size], np.where(objective.deaths > 0, estimate.x[size:], -np.inf))
    fitted = Fitted(
        study.design, study.conditional, study.bases, study.grid, risk_set_sizes(study), objective.scaling, x
    )
    results = Results(fitted, keep_record(study, fitted, estimate, options.method, log.rows), problem, estimate)
    if not results.record.trouble and is_singular(fitted):
        # A marker term that has stopped varying between subjects only shows in the full information.
        lost = runaways(fitted.scaling, results.information.covariance * log.scale)
        results.record = replace(results.record, trouble=explain(fitted, "", lost))
    if results.record.trouble:
        warn(f"The fit did not converge: {results.record.trouble}", ConvergenceWarning)
    return results
