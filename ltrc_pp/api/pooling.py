"""Joining the fits of several imputed tables."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.parameters import results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.answers.sources import source_of
from ltrc_pp.answers.subjects import Call, ForecastOf, SubjectPredictions
from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.arrays import Array
from ltrc_pp.design.truncation import Adjusted
from ltrc_pp.diagnostics.findings import Finding
from ltrc_pp.errors import ConvergenceWarning, counted, require_count, some, warn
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
from ltrc_pp.reporting.document import document
from ltrc_pp.reporting.methods import intervals, methods_paragraph
from ltrc_pp.reporting.summary import as_written, summary_table
from ltrc_pp.reporting.text import Page, pooled_page
from ltrc_pp.storage.files import writable, write_whole

# Other imputations should move no estimate by more than this many standard errors (White, Royston and Wood, 2011).
MOST_MONTE_CARLO_ERROR = 0.1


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
        self.fits, self._all = tuple(fits), [results_of(fit) for fit in fits]
        self._results, self._fitted = self._all[0], self._all[0].fitted

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' estimates."""
        return pd.concat([fit.params for fit in self.fits], axis=1).mean(axis=1).rename("estimate")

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
        tables = pd.concat([fit.check() for fit in self.fits])
        rows = [_pooled_check(rows, len(self.fits)) for _, rows in tables.groupby("check", sort=False)]
        enough = pd.DataFrame([self._enough_imputations()]).set_index("check")[tables.columns]
        return pd.concat([*rows, enough]).sort_values("passed", kind="stable")

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95, kind: Kind | None = None) -> None:
        """Write one HTML page that can be shared: the model, the pooled estimates, checks and a draft of methods.

        Its figures are those of the estimates. The report of any of `fits` sets that fit beside its data.

        Parameters
        ----------
        path, level, kind
            As in `JointFit.report`.
        """
        target = writable(path)
        fitted = self._fitted
        statuses = [results.status for results in self._all]
        status = max(statuses, key=lambda status: bool(status.trouble))
        kind = self._results.kind_of(kind)
        page = pooled_page(fitted, statuses, self.summary(level, kind=kind).rename(index=as_written(fitted)))
        checks = self.check()
        anonymizer = Anonymizer(*self._all)
        gallery = AnonymousGallery(self.fits[0], level, kind, anonymizer)
        figures = list(map(gallery.drawn, gallery.of_terms(self)))
        pooling = f"The fits of {len(self.fits)} imputed tables were joined by Rubin's rules."
        sources = f"{intervals(fitted, status, level, kind)} {pooling}"
        methods = f"{methods_paragraph(fitted, status, level, kind)} {pooling}"
        text = document(anonymizer.page(page), sources, anonymizer.checks(checks), figures, methods)
        write_whole(target, text.encode())

    def _sole_results(self) -> Results:
        raise TypeError("This takes a single fit, and not pooled ones. Pass one of their `fits`.")

    def _enough_imputations(self) -> Finding:
        count = len(self.fits)
        estimates = pd.concat([fit.params for fit in self.fits], axis=1)
        errors = (estimates.std(axis=1) / self.standard_errors).dropna() / np.sqrt(count)
        largest = max(errors, default=0.0)
        finding = f"Another {count} imputations would move an estimate by up to {largest:.2f} standard errors."
        if largest <= MOST_MONTE_CARLO_ERROR:
            return Finding("imputations", True, finding)
        needed = int(np.ceil(count * (largest / MOST_MONTE_CARLO_ERROR) ** 2))
        return Finding("imputations", False, finding, f"Impute about {needed} tables.")

    def _estimate(
        self, quantity_of: Callable[[Results], Quantity], kind: Kind | None, bootstrap: Any, posterior: Any
    ) -> Estimate:
        sources = self._with_draws(bootstrap, posterior)
        return rubins_rules([source_of(fit, kind, *draws).estimate(quantity_of(fit)) for fit, *draws in sources])

    def _test_of_smooth(self, label: str, kind: Kind) -> ChiSquareTest:
        tests = [fit.wald_test(label, kind=kind) for fit in self.fits]
        statistic, df, p_value = np.median(tests, axis=0)
        return ChiSquareTest(float(statistic), round(df), float(p_value))

    def _test_of_coefficients(self, labels: list[str], kind: Kind, covariance_df: float) -> ChiSquareTest:
        estimates = np.array([fit.params[labels] for fit in self.fits])
        covariances = np.array([fit.covariance(kind).loc[labels, labels] for fit in self.fits])
        return pooled_wald(estimates, covariances, covariance_df)

    def _forecast(self, call: Call, forecast_of: ForecastOf) -> tuple[Request, Forecast]:
        draws = require_count("draws", call.draws, 0)
        draws = draws and max(-(-draws // len(self.fits)), 2)
        sources = self._with_draws(call.bootstrap, call.posterior)
        seeds = np.random.SeedSequence(call.seed).generate_state(len(self.fits)).tolist()
        forecasts = []
        for (results, bootstrap, posterior), seed in zip(sources, seeds):
            request = call._replace(draws=draws, bootstrap=bootstrap, posterior=posterior, seed=seed).request(results)
            forecasts.append(forecast_of(replace(request, probabilities=_every_draw(draws))))
        estimates, quantiles = zip(*forecasts)
        limits = np.quantile(np.concatenate(quantiles), tails(call.level), axis=0, method="inverted_cdf")
        return request, Forecast(np.mean(estimates, axis=0), limits)

    def _summary_table(self, estimate: Estimate, level: float, kind: Kind | None) -> pd.DataFrame:
        return summary_table(self._all, estimate, level, kind)

    def _with_draws(self, bootstrap: Any, posterior: Any) -> list[tuple[Results, Any, Any]]:
        """Each fit with its own of those."""
        return list(zip(self._all, self._for_each(bootstrap, "bootstrap"), self._for_each(posterior, "posterior")))

    def _for_each(self, given: Any, argument: str) -> Sequence[Any]:
        if given is not None and not (isinstance(given, list | tuple) and len(given) == len(self.fits)):
            raise ValueError(f"`{argument}` takes a list with one for each of the {len(self.fits)} fits.")
        return given or [None] * len(self.fits)

    def _page(self) -> Page:
        return pooled_page(self._fitted, [each.status for each in self._all], self.summary())

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _every_draw(count: int) -> Array:
    """The probabilities whose quantiles stand for so many draws."""
    return (np.arange(count) + 0.5) / count if count else np.array([0.5])


def _pooled_check(rows: pd.DataFrame, fits: int) -> pd.DataFrame:
    """One row for the fits' results of one check."""
    if rows["p_value"].notna().all():
        return rows.sort_values("p_value").iloc[[(len(rows) - 1) // 2]]
    failed = rows[~rows["passed"].astype(bool)]
    if 0 < len(failed) < fits:
        return failed.head(1).assign(finding=f"In {len(failed)} of {fits} fits: {failed['finding'].iloc[0]}")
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
    fits = list(fits.values() if isinstance(fits, dict) else fits) if isinstance(fits, Iterable) else [fits]
    if not all(isinstance(fit, JointFit) for fit in fits):
        raise TypeError("Pass a list of fits, one for each imputed table.")
    if len(fits) < 2:
        raise ValueError("Rubin's rules need the fits of at least two imputed tables.")
    chosen = [results_of(fit) for fit in fits]
    named = [results.fitted.truncation for results in chosen if results.status.choice is None]
    held = under_one_choice(chosen, Adjusted() if Adjusted() in named else None)
    require_one_model(held)
    if not reweighted:
        require_same_weights(held)
    held = coded_alike(held)
    fits = [fit if results is results_of(fit) else JointFit(results) for fit, results in zip(fits, held)]
    if failed := [place for place, fit in enumerate(fits) if not fit.converged]:
        warn(
            f"{counted(len(failed), 'fit')} did not converge (at {some(failed)} in the list), so the pooled results "
            "may be wrong.",
            ConvergenceWarning,
        )
    matched = [labelled_like(results_of(fits[0]), results_of(fit)) for fit in fits]
    return PooledFit([fit if own is results_of(fit) else JointFit(own) for fit, own in zip(fits, matched)])
