"""All of `JointFit` that draws no figure and makes no other fit, which is what the plots are given."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap, run_bootstrap
from ltrc_pp.answers.checks import Checks
from ltrc_pp.answers.classes import LatentClasses
from ltrc_pp.answers.paths import StatePaths
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.answers.subjects import SubjectPredictions
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_values
from ltrc_pp.bayes.export import effects_to_arviz
from ltrc_pp.bayes.importance import approximate_posterior
from ltrc_pp.data.times import read_times
from ltrc_pp.diagnostics import findings
from ltrc_pp.diagnostics.curves import warn_if_unstable
from ltrc_pp.errors import require_count
from ltrc_pp.inference.comparison import (
    ChiSquareTest,
    require_plain_likelihood,
    wald,
    with_estimated_covariance,
)
from ltrc_pp.inference.estimates import Estimate
from ltrc_pp.inference.groups import GroupEffects
from ltrc_pp.inference.part_effects import part_effect_table
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.smooths import find_smooth
from ltrc_pp.inference.status import require_posterior
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.maximization.estimate import Iteration
from ltrc_pp.reporting.derived import estimate_table
from ltrc_pp.reporting.summary import summary_table
from ltrc_pp.reporting.text import Page, fit_page


class Fit(PopulationCurves, SubjectPredictions, StatePaths, LatentClasses, Checks):
    """One fit's estimates, with all that is computed from them."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._fitted = results.fitted
        self._status = results.status

    @property
    def params(self) -> pd.Series:
        """The estimates in the user's units, labelled as ArviZ labels them."""
        return pd.Series(self._fitted.report(self._fitted.x), self._results.labels, name="estimate")

    @property
    def standard_errors(self) -> pd.Series:
        """Standard errors from the default `covariance`, which allows for Λ. They are computed on first use."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._results.labels, name="std_error")

    @property
    def likelihood(self) -> str:
        """The one that was maximized: "modified", "adjusted" or "conditional"."""
        return self._fitted.likelihood

    @property
    def random_cov(self) -> pd.DataFrame:
        """Σ, the covariance of the random effects (or their scale matrix, if they are Student-t), in formula order.

        If it differs between latent classes, this is the first class's.
        """
        names = self._fitted.random_names
        return pd.DataFrame(self._fitted.random_cov, index=names, columns=names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's posterior mean of b, indexed by id."""
        cohort = self._results.cohort
        ids = cohort.ids.copy()
        names = self._fitted.random_names
        return pd.DataFrame(self._results.effects[:, : len(names)], index=ids, columns=names, copy=True)

    @property
    def part_effects(self) -> pd.DataFrame:
        """The posterior means of the effects of each part of a subject, such as an eye, indexed by id and part.

        They are the part's departures from its subject, whose own are in `random_effects`.
        """
        return part_effect_table(self._results)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, with every constant, and without the entry times' density or priors."""
        return self._status.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the estimates are a finite maximum of the likelihood."""
        return not self._status.trouble

    @property
    def history(self) -> pd.DataFrame:
        """One row per iteration: the kind of `step`, the `log_likelihood` and the `points` per subject."""
        return pd.DataFrame(list(self._status.history), columns=Iteration._fields).rename_axis("iteration")

    @property
    def integration_error(self) -> float:
        """How far, in standard errors, a finer rule or fresh Monte Carlo draws would move any estimate."""
        return self._status.integration_error

    @property
    def monte_carlo_error(self) -> pd.Series:
        """Each estimate's standard deviation over seeds of Monte Carlo EM; zero for plain EM."""
        errors = self._status.monte_carlo
        values = 0.0 if errors is None else errors.copy()
        return pd.Series(values, self._results.labels, name="monte_carlo_error")

    @property
    def aic(self) -> float:
        """Akaike's criterion. A step baseline's jumps are not counted, being the same in all comparable fits.

        A smooth term or a penalized baseline counts for its effective number of coefficients.
        """
        require_plain_likelihood(self._fitted, self._status.counts, "AIC")
        return 2 * self._fitted.df - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the weighted number of subjects as the sample size."""
        require_plain_likelihood(self._fitted, self._status.counts, "BIC")
        counts = self._status.counts
        return float(np.log(counts.total_weight) * self._fitted.df - 2 * self.log_likelihood)

    @property
    def icl(self) -> float:
        """BIC plus twice the entropy of the subjects' latent classes, which favours classes that are well apart."""
        record = self._status.classes
        return self.bic + 2 * record.entropy

    def covariance(self, kind: Kind | None = None) -> pd.DataFrame:
        """The covariance of `params`.

        Parameters
        ----------
        kind : {"information", "sandwich"}, optional
            The inverse information needs the model to be right and the subjects to be independent. The sandwich does
            not, and is the default with clusters or sampling weights.

        Returns
        -------
        DataFrame
        """
        results = self._results
        covariance = results.covariance(results.kind_of(kind))
        return pd.DataFrame(covariance, index=results.labels, columns=results.labels)

    def group_effects(
        self,
        level: float = 0.95,
        *,
        kind: Kind | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """Each group's own effects, such as a centre's on a marker or on the log hazard.

        They are posterior modes, and so are drawn towards zero the more, the less a group's data say.

        Parameters
        ----------
        level, kind, bootstrap, posterior : optional
            As in `summary`. The errors allow for those of the parameters.

        Returns
        -------
        DataFrame
            `effect`, as in the labels of `group_sd`, `group`, `estimate`, `std_error`, `lower` and `upper`.
        """
        laplace = self._fitted.laplace
        estimate = self._estimate(lambda results: GroupEffects(results.fitted), kind, bootstrap, posterior)
        keys = pd.DataFrame(laplace.design.keys, columns=["effect", "group"])
        return keys.join(estimate_table(estimate, level, null=None))

    def cumulative_hazard(
        self, times: ArrayLike, *, cause: str | None = None, stratum: object = None, start: float = -np.inf
    ) -> Array:
        """Λ, with every covariate and marker at zero. `survival` gives it at other values.

        With `background()` it is that of the excess alone, and with `cure()` that of those who are not cured.

        Parameters
        ----------
        times : array
            Times on the model's clock.
        cause, stratum : optional
            Which baseline, if there are several.
        start : float, optional
            Count only the hazard after this time, to pass over early jumps that rest on few subjects.

        Returns
        -------
        ndarray
            With the shape of `times`.
        """
        fitted = self._fitted
        cause_index, stratum_index = fitted.locate(cause, stratum)
        warn_if_unstable(fitted, cause_index, stratum_index, start)
        return fitted.cumulative_hazard(fitted.x, read_times("times", times), cause_index, stratum_index, start=start)

    def compare_posterior(self, idata: Any) -> pd.DataFrame:
        """Set this fit beside the posterior of the same model.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result of `JointModel.sample` or `posterior`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `posterior_mean`, `posterior_sd`, and the mean's `shift` in standard errors.
        """
        draws = posterior_values(self._results, idata)
        table = pd.concat([self.params, self.standard_errors], axis=1)
        table["posterior_mean"] = draws.mean(axis=0)
        table["posterior_sd"] = draws.std(axis=0, ddof=1)
        table["shift"] = (table["posterior_mean"] - table["estimate"]) / table["std_error"]
        return table

    def bootstrap(
        self,
        resamples: int = 200,
        *,
        n_jobs: int | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
        frequency_weights: bool | None = None,
    ) -> Bootstrap:
        """Resample the subjects, or any clusters or groups, and refit. An interrupt returns the finished resamples.

        Parameters
        ----------
        resamples : int
            How many.
        n_jobs : int, optional
            joblib workers; −1 for one per core. Inside `joblib.parallel_config(backend="dask")` they are the cluster's.
        random_seed : int, optional
            Fixes the draws, whatever the number of workers.
        progressbar : bool
            Show progress.
        frequency_weights : bool, optional
            Resample the people whom whole-number case weights stand for, rather than the weighted rows. By default
            that follows the model's `weight_type`.

        Returns
        -------
        Bootstrap
        """
        count = require_count("resamples", resamples, 1)
        if frequency_weights is None:
            cohort = self._results.cohort
            frequency_weights = cohort.has_counted_rows
        return run_bootstrap(
            self._results,
            count,
            frequencies=frequency_weights,
            n_jobs=n_jobs,
            seed=random_seed,
            progressbar=progressbar,
        )

    def to_arviz(self, draws: int = 250, *, random_seed: int | None = 0) -> Any:
        """Approximate draws of the parameters, and exact ones of each subject's random effects at the estimates.

        The parameters are drawn from the normal approximation that the standard errors rest on, apart from the random
        effects. They have no prior: for a posterior use `posterior` or `JointModel.sample`.

        Parameters
        ----------
        draws : int
            Draws in each of four chains.
        random_seed : int or None
            Seeds them.

        Returns
        -------
        InferenceData or DataTree
            The parameters and `random_effects` in the `posterior` group, with `observed_data` and `constant_data`.
        """
        return effects_to_arviz(self._results, require_count("draws", draws, 1), random_seed)

    def posterior(self, draws: int = 1000, *, random_seed: int | None = 0) -> Any:
        """Approximate posterior draws of the parameters and the baseline, in seconds and without a compiler.

        They come from the normal approximation at the posterior mode, corrected by Pareto-smoothed importance sampling.
        The priors are this fit's own if it has any, and otherwise those that `JointModel.sample` takes by default.

        Parameters
        ----------
        draws : int
            How many.
        random_seed : int or None
            Seeds them.

        Returns
        -------
        InferenceData or DataTree
            One chain, with the attributes `pareto_k` and `importance_ess`. As from `JointModel.sample`, it has a
            `log_prior`, and with a smooth baseline a `log_likelihood` per subject.

        Warns
        -----
        ConvergenceWarning
            If Pareto k is above 0.7, or the weights are worth fewer than 300 draws. Then use `JointModel.sample`.
        """
        require_posterior(self._status.counts)
        return approximate_posterior(self._results, require_count("draws", draws, 2), random_seed)

    def _estimate(
        self, quantity_of: Callable[[Results], Quantity], kind: Kind | None, bootstrap: Bootstrap | None, posterior: Any
    ) -> Estimate:
        source = source_of(self._results, kind, bootstrap, posterior)
        return source.estimate(quantity_of(self._results))

    def _test_of_smooth(self, label: str, kind: Kind) -> ChiSquareTest:
        return self._results.smooth_test(find_smooth(self._fitted, label), kind)

    def _test_of_coefficients(self, labels: list[str], kind: Kind, covariance_df: float) -> ChiSquareTest:
        estimates = self.params[labels].to_numpy()
        covariance = self.covariance(kind).loc[labels, labels].to_numpy()
        return with_estimated_covariance(wald(estimates, covariance), covariance_df)

    def _summary_table(self, estimate: Estimate, level: float, kind: Kind | None) -> pd.DataFrame:
        table = summary_table([self._results], estimate, level, kind)
        if self._status.monte_carlo is None:
            return table
        return table.join(self.monte_carlo_error)

    def _page(self) -> Page:
        """The fit as it prints. It has only the estimates if it was interrupted, or its errors cannot be computed."""
        table = self.params.to_frame()
        checks = [*findings.of_classes(self._results), *findings.of_estimates(self._fitted)]
        kind = self._results.default_kind
        if not self._status.was_interrupted:
            with suppress(ArithmeticError):
                checks = [*findings.of_errors(self._results), *checks]
                if kind == "information" or self._results.has_sandwich:
                    table = self.summary()
        return fit_page(self._fitted, self._status, table, findings=checks, kind=kind)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()
