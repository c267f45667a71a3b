"""The second front door: reading, checking, using and saving a fit."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import posterior_values
from ltrc_pp.bayes.export import effects_to_arviz
from ltrc_pp.bayes.importance import approximate_posterior
from ltrc_pp.bootstrap import Bootstrap, run_bootstrap
from ltrc_pp.diagnostics import residuals
from ltrc_pp.em.estimate import Iteration
from ltrc_pp.errors import require_count
from ltrc_pp.inference.comparison import ChiSquareTest, require_plain_likelihood, select_labels, wald
from ltrc_pp.inference.derived import derive
from ltrc_pp.inference.fitting import fit_other_likelihood
from ltrc_pp.inference.results import Results
from ltrc_pp.models.families import Family
from ltrc_pp.population_curves import Kind, PopulationCurves
from ltrc_pp.prediction import validation
from ltrc_pp.prediction.replicates import replicate
from ltrc_pp.reporting.derived import transformed, wald_table
from ltrc_pp.reporting.replicates import Replicates, replicate_tables
from ltrc_pp.reporting.summary import summary_table
from ltrc_pp.reporting.text import Page, fit_page
from ltrc_pp.storage import container
from ltrc_pp.storage.loading import UserCode, open_fit
from ltrc_pp.storage.saving import to_state
from ltrc_pp.subject_predictions import SubjectPredictions


class JointFit(PopulationCurves, SubjectPredictions):
    """A fitted joint model, as returned by `JointModel.fit` and `load`."""

    def __init__(self, results: Results) -> None:
        self._results, self._fitted, self._verdict = results, results.fitted, results.verdict

    @property
    def params(self) -> pd.Series:
        """The estimates in the user's units, labelled as ArviZ labels them."""
        return pd.Series(self._fitted.report(self._fitted.x), self._results.labels, name="estimate")

    @property
    def standard_errors(self) -> pd.Series:
        """Standard errors from the observed information, Λ's jumps included. They are computed on first use."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._results.labels, name="std_error")

    @property
    def random_cov(self) -> pd.DataFrame:
        """Σ, the covariance of the random effects (or their scale matrix, if they are Student-t), in formula order."""
        return pd.DataFrame(self._fitted.random_cov, self._fitted.random_names, self._fitted.random_names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's posterior mean of b, indexed by id."""
        cohort = self._results.cohort
        return pd.DataFrame(self._results.effects, cohort.ids.copy(), self._fitted.random_names, copy=True)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, with every constant, and without the entry times' density or priors."""
        return self._verdict.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the estimates are a finite maximum of the likelihood."""
        return not self._verdict.trouble

    @property
    def history(self) -> pd.DataFrame:
        """One row per iteration: the kind of `step`, the `log_likelihood` and the `points` per subject."""
        return pd.DataFrame(list(self._verdict.history), columns=Iteration._fields).rename_axis("iteration")

    @property
    def integration_error(self) -> float:
        """How far, in standard errors, a finer rule or fresh Monte Carlo draws would move any estimate."""
        return self._verdict.integration_error

    @property
    def monte_carlo_error(self) -> pd.Series:
        """Each estimate's standard deviation over seeds of Monte Carlo EM; zero for plain EM."""
        error = self._verdict.monte_carlo
        return pd.Series(0.0 if error is None else error.copy(), self._results.labels, name="monte_carlo_error")

    @property
    def aic(self) -> float:
        """Akaike's criterion. A step baseline's jumps are not counted, being the same in all comparable fits.

        A penalized spline counts for its effective number of coefficients.
        """
        require_plain_likelihood(self._fitted, "AIC")
        return 2 * self._fitted.freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the weighted number of subjects as the sample size."""
        require_plain_likelihood(self._fitted, "BIC")
        counts = self._verdict.counts
        return float(np.log(counts.total_weight) * self._fitted.freedom - 2 * self.log_likelihood)

    def covariance(self, kind: Kind = "information") -> pd.DataFrame:
        """The covariance of `params`.

        Parameters
        ----------
        kind : {"information", "sandwich"}
            The inverse information takes case weights as frequencies. The sandwich takes them as sampling weights,
            and does not need the model to be right.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._results.covariance(kind), self._results.labels, self._results.labels)

    def summary(self, level: float = 0.95, *, kind: Kind = "information") -> pd.DataFrame:
        """The estimates with their uncertainty.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        kind : {"information", "sandwich"}
            As in `covariance`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower`, `upper`, `p_value` and `hazard_ratio`. Standard deviations and
            correlations get intervals that respect their range, and no p-value.
        """
        table = summary_table(self._fitted, self.params, np.sqrt(np.diag(self.covariance(kind))), level)
        return table if self._verdict.monte_carlo is None else table.join(self.monte_carlo_error)

    def wald_test(self, *terms: str, kind: Kind = "information") -> ChiSquareTest:
        """Test that several coefficients are all zero.

        Parameters
        ----------
        *terms : str
            Labels of `params`. The label of a factor or a spline without its level, such as `"hazard_coef[stage]"`,
            stands for all of its columns, and `"hazard_coef"` for the whole vector.
        kind : {"information", "sandwich"}
            As in `covariance`.

        Returns
        -------
        ChiSquareTest
            The `statistic`, `df` and `p_value`.
        """
        chosen = select_labels(self._fitted, terms)
        return wald(self.params[chosen].to_numpy(), self.covariance(kind).loc[chosen, chosen].to_numpy())

    def contrast(
        self,
        quantities: Any,
        *,
        transform: Callable[[Array], Array] | None = None,
        null: float = 0.0,
        level: float = 0.95,
        kind: Kind = "information",
    ) -> pd.DataFrame:
        """Estimate and test any linear or smooth function of the parameters, by the delta method.

        Parameters
        ----------
        quantities : function or dict
            A function of `params` that returns a number or several; or weights by label, for a linear combination; or
            a dict of either, by name.
        transform : function, optional
            A monotone function, such as `np.exp` for a hazard ratio, to apply to the estimates and their limits.
        null : float
            The value to test against. Like `std_error`, it is on the scale before `transform`.
        level, kind : optional
            As in `summary`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower`, `upper` and `p_value`, with a row for each quantity.
        """
        names, estimate = derive(self._results, quantities, kind)
        return transformed(wald_table(estimate, level, null), transform).set_axis(names)

    def compare_likelihoods(self, *, progressbar: bool = True) -> pd.DataFrame:
        """Fit the other likelihood too, and set the two side by side.

        Parameters
        ----------
        progressbar : bool
            Show progress on a long fit.

        Returns
        -------
        DataFrame
            `modified`, `conditional`, this fit's `std_error`, and the `shift` from the first to the second in standard
            errors. γ and Σ are expected to shift; a hazard coefficient that does is a warning.
        """
        other = JointFit(fit_other_likelihood(self._results.study, progressbar))
        modified, conditional = (other, self) if self._fitted.conditional else (self, other)
        table = pd.DataFrame(
            {"modified": modified.params, "conditional": conditional.params, "std_error": self.standard_errors}
        )
        return table.assign(shift=(table["conditional"] - table["modified"]) / table["std_error"])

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
        draws, table = (
            posterior_values(self._fitted, idata),
            pd.concat([self.params, self.standard_errors], axis=1),
        )
        table = table.assign(posterior_mean=draws.mean(axis=0), posterior_sd=draws.std(axis=0, ddof=1))
        return table.assign(shift=(table["posterior_mean"] - table["estimate"]) / table["std_error"])

    def bootstrap(
        self,
        resamples: int = 200,
        *,
        n_jobs: int | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
        frequency_weights: bool = False,
    ) -> Bootstrap:
        """Resample the subjects, and refit from the estimate. An interrupt returns the finished resamples.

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
        frequency_weights : bool
            Resample the people whom whole-number case weights stand for, rather than the weighted rows.

        Returns
        -------
        Bootstrap
        """
        count = require_count("resamples", resamples, 1)
        return run_bootstrap(self._results, count, frequency_weights, n_jobs, random_seed, progressbar)

    def to_arviz(self, draws: int = 250, *, random_seed: int | None = 0) -> Any:
        """Draws from each subject's exact posterior of random effects, with the parameters at their estimates.

        Parameters
        ----------
        draws : int
            Draws in each of four chains.
        random_seed : int or None
            Seeds them.

        Returns
        -------
        InferenceData or DataTree
            `random_effects` in the `posterior` group, with `observed_data` and `constant_data`.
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
            One chain, with the attributes `pareto_k` and `importance_ess`.

        Warns
        -----
        ConvergenceWarning
            If Pareto k is above 0.7, or the weights are worth fewer than 300 draws. Then use `JointModel.sample`.
        """
        return approximate_posterior(self._results, require_count("draws", draws, 2), random_seed)

    def simulate(self, replicates: int = 1, *, posterior: Any = None, random_seed: int | None = None) -> Replicates:
        """Draw whole cohorts from the model, with each subject's own entry, covariates, visits and censoring.

        Random effects, events and measurements are new. A subject who outlives their real event goes on with the visits
        and the censoring of others who were followed for longer, and with their own last covariates.

        Parameters
        ----------
        replicates : int
            How many cohorts.
        posterior : InferenceData or DataTree, optional
            The result of `JointModel.sample` or `posterior`. Each cohort then has its own draw of the parameters.
        random_seed : int, optional
            Seeds them.

        Returns
        -------
        visits, subjects : DataFrame
            With a first column, `replicate`. What was drawn is named by its text in the formulas, as in `log(bili)`.
        """
        drawn = replicate(self._results, replicates, posterior, random_seed)
        return replicate_tables(self._results.study, drawn)

    def cross_validate(
        self,
        *,
        landmark: float,
        horizon: float,
        folds: int = 5,
        cause: str | None = None,
        n_jobs: int | None = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """Predict each subject's risk over (landmark, horizon] from a fit that leaves their fold out.

        Parameters
        ----------
        landmark, horizon : float
            The window, on the model's clock.
        folds : int
            How many groups the subjects are dealt into. Knots and factor levels are those of the full fit.
        cause : str, optional
            Whose risk, if there are several causes.
        n_jobs : int, optional
            joblib workers.
        random_seed : int or None
            Seeds the folds.

        Returns
        -------
        DataFrame
            One row per subject at risk at the landmark. Its columns are the arrays that the functions in
            `ltrc_pp.metrics` take, as in `lp.metrics.auc(**table, landmark=..., horizon=...)`.
        """
        index, window = self._fitted.cause_index(cause), (landmark, horizon)
        return validation.cross_validate(self._results, index, window, folds, n_jobs, random_seed)

    def marker_residuals(self, marker: str | None = None) -> pd.DataFrame:
        """The residuals of each visit, on the scale of the response.

        Parameters
        ----------
        marker : str, optional
            Which marker, if there are several.

        Returns
        -------
        DataFrame
            Indexed by id: `time`, `observed`, `fitted` (with the subject's own random effects), `marginal` (observed
            less the fit at b = 0), `subject_level` (observed less fitted) and `standardized`.
        """
        return residuals.marker_residuals(self._results, self._fitted.measured_index(marker))

    def hazard_residuals(self, cause: str | None = None) -> pd.DataFrame:
        """Each subject's observed and expected events between entry and exit.

        Parameters
        ----------
        cause : str, optional
            Which cause, if there are several.

        Returns
        -------
        DataFrame
            Indexed by id: `event`, `cox_snell` (the expected number) and `martingale` (the difference).
        """
        return residuals.hazard_residuals(self._results, self._fitted.cause_index(cause))

    def schoenfeld_residuals(self, cause: str | None = None) -> pd.DataFrame:
        """At each event, the subject's hazard terms less their weighted mean over those at risk.

        Parameters
        ----------
        cause : str, optional
            Which cause, if there are several.

        Returns
        -------
        DataFrame
            One column per term, indexed by id and time.
        """
        return residuals.schoenfeld_residuals(self._results, self._fitted.cause_index(cause))

    def check_proportional_hazards(self, cause: str | None = None) -> pd.DataFrame:
        """Test the Schoenfeld residuals for a trend in time, which would mean that an effect is not constant.

        Parameters
        ----------
        cause : str, optional
            Which cause, if there are several.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`, for each term and for all of them.
        """
        return residuals.trend_tests(self.schoenfeld_residuals(cause), self._results.cohort)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the fit to one netCDF file, which `load` opens.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only once the new one is whole.
        data : bool
            With False the file has no ids, measurements, covariates or random effects. It still summarizes and
            predicts, for which it keeps the distinct event times, spline knots and factor levels.
        """
        container.write(path, to_state(self._results, data))

    def _page(self) -> Page:
        table, doubts = self.params.to_frame(), []
        if not self._verdict.was_interrupted:
            with suppress(ArithmeticError):
                table, doubts = self.summary(), self._results.doubts()
        return fit_page(self._fitted, self._verdict, table, doubts)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Mapping[str, Family] | None = None,
    associations: Mapping[str, Callable[..., Any]] | None = None,
    context: Mapping[str, Any] | None = None,
) -> JointFit:
    """Open a fit that `JointFit.save` wrote.

    Parameters
    ----------
    path : str or Path
        The file.
    trusted : bool
        Formulas are code. Unless this is True, one that goes beyond a fixed list of operators and functions is refused.
    family, associations, context : dict, optional
        The families (by marker), association terms and functions of your own that the model used. A file holds none.

    Returns
    -------
    JointFit

    Raises
    ------
    DataError
        If the file is damaged, is not a fit, or comes from a newer version.
    FormulaError
        If it needs trust, or code of your own that was not passed.
    """
    return JointFit(open_fit(path, UserCode(trusted, family or {}, associations or {}, context or {})))
