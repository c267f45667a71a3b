"""Joining the fits of several imputed tables."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.answers.subjects import ForecastOf, Question, SubjectPredictions, Uncertainty, request_of
from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.arrays import Array
from ltrc_pp.design.truncation import Adjusted
from ltrc_pp.diagnostics.findings import Finding
from ltrc_pp.errors import ConvergenceWarning, counted, require_count, some, warn
from ltrc_pp.inference.boundaries import boundaries_of
from ltrc_pp.inference.choice import under_one_choice
from ltrc_pp.inference.comparison import ChiSquareTest
from ltrc_pp.inference.estimates import Estimate, rubins_rules, tails
from ltrc_pp.inference.fitting import labelled_like
from ltrc_pp.inference.imputations import coded_alike, pooled_wald, require_one_model, require_same_weights
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Quantity
from ltrc_pp.plots.gallery import AnonymousGallery
from ltrc_pp.prediction.forecast import Forecast
from ltrc_pp.prediction.request import Request
from ltrc_pp.reporting.anonymous import Anonymizer
from ltrc_pp.reporting.document import draft_report
from ltrc_pp.reporting.summary import summary_table
from ltrc_pp.reporting.text import Page, pooled_page
from ltrc_pp.storage.files import writable

# Other imputations should move no estimate by more than this many standard errors (White, Royston and Wood, 2011).
MOST_MONTE_CARLO_ERROR = 0.1
# A prediction with intervals takes at least so many draws from each fit.
_FEWEST_DRAWS = 2


class PooledFit(PopulationCurves, SubjectPredictions):
    """Fits of imputed tables, joined by Rubin's rules, as returned by `pool`.

    Its tables are those of a `JointFit`, with t intervals, and with two more columns: their degrees of freedom `df`,
    and the fraction of `missing_information`. A prediction is the mean of the fits', and its interval comes from the
    draws of all. `bootstrap` and `posterior` take a list, with one for each of `fits`.

    Attributes
    ----------
    fits : tuple of JointFit
    """

    def __init__(self, fits: Sequence[JointFit]) -> None:
        self.fits = tuple(fits)
        self._all_results = [results_of(fit) for fit in fits]
        self._results = self._all_results[0]
        self._fitted = self._results.fitted

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' estimates."""
        return self._estimates_by_fit().mean(axis=1).rename("estimate")

    @property
    def standard_errors(self) -> pd.Series:
        """Standard errors that allow for the spread between the fits."""
        return self.summary()["std_error"]

    def check(self) -> pd.DataFrame:
        """Run the checks of `JointFit.check` on every fit, and see whether there are enough imputations.

        A test is reported from the fit with the median p-value. Any other check fails if it does in some fit.

        Returns
        -------
        DataFrame
            As from `JointFit.check`.
        """
        all_checks = pd.concat([fit.check() for fit in self.fits])
        rows = []
        for _, of_one_check in all_checks.groupby("check", sort=False):
            rows.append(_pooled_check(of_one_check, len(self.fits)))
        on_imputations = pd.DataFrame([self._enough_imputations()]).set_index("check")
        rows.append(on_imputations[all_checks.columns])
        return pd.concat(rows).sort_values("passed", kind="stable")

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95, kind: Kind | None = None) -> None:
        """Write one HTML page that can be shared: the model, the pooled estimates, checks and a draft of methods.

        Its figures are those of the estimates. The report of any of `fits` sets that fit beside its data.

        Parameters
        ----------
        path, level, kind
            As in `JointFit.report`.
        """
        target = writable(path)
        kind = self._results.kind_of(kind)
        statuses = [results.status for results in self._all_results]
        page = pooled_page(self._fitted, statuses, self.summary(level, kind=kind))

        # The methods are those of the first fit, or of the first that has not converged, so that they say so.
        failed = [status for status in statuses if status.trouble]
        status = failed[0] if failed else statuses[0]
        report = draft_report(self._fitted, status, page, checks=self.check(), level=level, kind=kind)
        report = report.with_remark(f"The fits of {len(self.fits)} imputed tables were joined by Rubin's rules.")

        anonymizer = Anonymizer(*self._all_results)
        gallery = AnonymousGallery(self.fits[0], level, kind, anonymizer)
        pictures = [gallery.drawn(sketch) for sketch in gallery.of_terms(self)]
        report.anonymized(anonymizer).write(target, pictures)

    def _sole_results(self) -> Results:
        raise TypeError("This takes a single fit, and not pooled ones. Pass one of their `fits`.")

    def _estimates_by_fit(self) -> pd.DataFrame:
        """A row for each parameter, and a column for each fit."""
        return pd.concat([fit.params for fit in self.fits], axis=1)

    def _enough_imputations(self) -> Finding:
        """Whether each estimate's Monte Carlo error, its SD over the m fits divided by √m, is small beside its SE."""
        count = len(self.fits)
        spreads = self._estimates_by_fit().std(axis=1)
        errors = (spreads / self.standard_errors).dropna() / np.sqrt(count)
        largest = max(errors, default=0.0)
        finding = f"Another {count} imputations would move an estimate by up to {largest:.2f} standard errors."
        if largest <= MOST_MONTE_CARLO_ERROR:
            return Finding("imputations", passed=True, finding=finding)
        needed = int(np.ceil(count * (largest / MOST_MONTE_CARLO_ERROR) ** 2))
        return Finding("imputations", passed=False, finding=finding, advice=f"Impute about {needed} tables.")

    def _estimate(
        self, quantity_of: Callable[[Results], Quantity], kind: Kind | None, bootstrap: Any, posterior: Any
    ) -> Estimate:
        bootstraps = self._one_for_each_fit(bootstrap, "bootstrap")
        posteriors = self._one_for_each_fit(posterior, "posterior")
        estimates = []
        for index, results in enumerate(self._all_results):
            source = source_of(results, kind, bootstraps[index], posteriors[index])
            estimates.append(source.estimate(quantity_of(results)))
        return rubins_rules(estimates)

    def _test_of_smooth(self, label: str, kind: Kind) -> ChiSquareTest:
        tests = [fit.wald_test(label, kind=kind) for fit in self.fits]
        statistic, df, p_value = np.median(tests, axis=0)
        return ChiSquareTest(float(statistic), round(df), float(p_value))

    def _test_of_coefficients(self, labels: list[str], kind: Kind, covariance_df: float) -> ChiSquareTest:
        estimates = np.array([fit.params[labels] for fit in self.fits])
        covariances = np.array([fit.covariance(kind).loc[labels, labels] for fit in self.fits])
        return pooled_wald(estimates, covariances, covariance_df)

    def _forecast(
        self, question: Question, intervals: Uncertainty, forecast_of: ForecastOf
    ) -> tuple[Request, Forecast]:
        """The mean of the fits' forecasts. They share out the draws, and the limits are quantiles of them all."""
        total_draws = require_count("draws", intervals.draws, 0)
        draws_per_fit = 0
        if total_draws > 0:
            draws_per_fit = max(math.ceil(total_draws / len(self.fits)), _FEWEST_DRAWS)
        bootstraps = self._one_for_each_fit(intervals.bootstrap, "bootstrap")
        posteriors = self._one_for_each_fit(intervals.posterior, "posterior")
        seeds = np.random.SeedSequence(intervals.seed).generate_state(len(self.fits)).tolist()

        forecasts = []
        for index, results in enumerate(self._all_results):
            of_fit = intervals._replace(
                draws=draws_per_fit, bootstrap=bootstraps[index], posterior=posteriors[index], seed=seeds[index]
            )
            request = request_of(results, question, of_fit)
            forecasts.append(forecast_of(replace(request, probabilities=_probabilities_of_draws(draws_per_fit))))

        estimate = np.mean([forecast.estimate for forecast in forecasts], axis=0)
        all_draws = np.concatenate([forecast.quantiles for forecast in forecasts])
        limits = np.quantile(all_draws, tails(intervals.level), axis=0, method="inverted_cdf")
        return request, Forecast(estimate, limits)

    def _summary_table(self, estimate: Estimate, level: float, kind: Kind | None) -> pd.DataFrame:
        return summary_table(self._all_results, estimate, level, kind)

    def _one_for_each_fit(self, given: Any, argument: str) -> Sequence[Any]:
        """The list that was given as `bootstrap` or `posterior`, or else None for each fit."""
        if given is None:
            return [None] * len(self.fits)
        if not isinstance(given, list | tuple) or len(given) != len(self.fits):
            raise ValueError(f"`{argument}` takes a list with one for each of the {len(self.fits)} fits.")
        return given

    def _page(self) -> Page:
        statuses = [results.status for results in self._all_results]
        boundaries = [boundary for results in self._all_results for boundary in boundaries_of(results.fitted)]
        return pooled_page(self._fitted, statuses, self.summary(), boundaries)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _probabilities_of_draws(count: int) -> Array:
    """The probabilities (i + ½) / n, whose quantiles stand for n draws. Without draws there is only the median."""
    if count == 0:
        return np.array([0.5])
    return (np.arange(count) + 0.5) / count


def _pooled_check(rows: pd.DataFrame, fit_count: int) -> pd.DataFrame:
    """One row for the fits' results of one check."""
    is_test = rows["p_value"].notna().all()
    if is_test:
        median_place = (len(rows) - 1) // 2
        return rows.sort_values("p_value").iloc[[median_place]]
    failed = rows[~rows["passed"].astype(bool)]
    if 0 < len(failed) < fit_count:
        first_finding = failed["finding"].iloc[0]
        return failed.head(1).assign(finding=f"In {len(failed)} of {fit_count} fits: {first_finding}")
    return rows.head(1)


def pool(fits: Iterable[JointFit], *, reweighted: bool = False) -> PooledFit:
    """Join the fits of one model to several imputed tables, by Rubin's rules.

    Parameters
    ----------
    fits : list of JointFit
        At least two. Latent classes take the labels that they have in the first, by who is in them. If some chose
        to adjust for entry, the others are fitted again so that all do. So are any whose splines or centres differ
        from the first one's, as they do if they were learned from an imputed column.
    reweighted : bool
        Whether the case weights were estimated anew in each table, and so may differ.

    Returns
    -------
    PooledFit

    Raises
    ------
    ValueError
        If the fits are of different models, subjects or weights.
    """
    given_fits = _read_fits(fits)
    all_results = _under_one_likelihood([results_of(fit) for fit in given_fits])
    require_one_model(all_results)
    if not reweighted:
        require_same_weights(all_results)
    all_results = coded_alike(all_results)

    failed = [place for place, results in enumerate(all_results) if results.status.trouble]
    if failed:
        warn(
            f"{counted(len(failed), 'fit')} did not converge (at {some(failed)} in the list), so the pooled results "
            "may be wrong.",
            ConvergenceWarning,
        )

    pooled_fits = []
    for fit, results in zip(given_fits, all_results):
        relabelled = labelled_like(all_results[0], results)
        is_unchanged = relabelled is results_of(fit)
        pooled_fits.append(fit if is_unchanged else JointFit(relabelled))
    return PooledFit(pooled_fits)


def _read_fits(given: Any) -> list[JointFit]:
    """The argument `fits` of `pool`, as a list of at least two."""
    if isinstance(given, dict):
        fits = list(given.values())
    elif isinstance(given, Iterable):
        fits = list(given)
    else:
        fits = [given]
    if not all(isinstance(fit, JointFit) for fit in fits):
        raise TypeError("Pass a list of fits, one for each imputed table.")
    if len(fits) < 2:
        raise ValueError("Rubin's rules need the fits of at least two imputed tables.")
    return fits


def _under_one_likelihood(all_results: list[Results]) -> list[Results]:
    """The fits, with those that chose their own likelihood adjusted for entry if any other is, by choice or by name."""
    named = [results.fitted.truncation for results in all_results if results.status.choice is None]
    required = Adjusted() if Adjusted() in named else None
    return under_one_choice(all_results, required)
