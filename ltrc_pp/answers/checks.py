"""The part of `JointFit` that checks it: replicated cohorts, validation, residuals and tests."""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp import metrics
from ltrc_pp.diagnostics import findings, residuals
from ltrc_pp.diagnostics.marker_residuals import marker_residuals
from ltrc_pp.diagnostics.prevalence import Prevalence
from ltrc_pp.diagnostics.replicated import Simulation
from ltrc_pp.diagnostics.state_pairs import StatePairs
from ltrc_pp.diagnostics.variogram import variogram
from ltrc_pp.errors import DataError, check_level, printable, require_count, require_size
from ltrc_pp.inference.comparison import ChiSquareTest
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction import validation
from ltrc_pp.prediction.held_out_entries import held_out
from ltrc_pp.prediction.profiles import times_of
from ltrc_pp.prediction.replicates import replicate
from ltrc_pp.reporting.replicates import Replicates, replicate_tables, require_room


class Checks:
    """What sets a fit against its data."""

    _results: Results
    _fitted: FittedModel

    def simulate(self, replicates: int = 1, *, posterior: Any = None, random_seed: int | None = None) -> Replicates:
        """Draw whole cohorts from the model, with each subject's own entry, covariates, visits and censoring.

        Random effects, events and measurements are new. A subject who outlives their real event goes on with the visits
        and the censoring of others who were followed for longer, and with their own last covariates.
        An event history gives start-stop rows, with no pauses, and an illness is found at the subject's examinations.
        States that are seen at examinations are read at the subject's own, with the fit's mistakes and the data's
        `one_of` codes, and an exact state gets a row at its time.
        If the real times plainly depend on the last reading, each next gap is drawn from those after the same reading.
        If all visits after entry are events of a `Recurrent` cause, the drawn visits are at its drawn events.
        A row with a frequency weight gives so many people, with ids such as "7 (2)".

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
            The column behind such a response, `bili`, is there too, with a gap for a draw that no value of it gives.
        """
        require_room(self._results.study, replicates)
        drawn = replicate(self._results, replicates, posterior, random_seed)
        return replicate_tables(self._results.study, drawn)

    def state_pairs(
        self, *, replicates: int = 200, level: float = 0.95, posterior: Any = None, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """How often each reading of the state was followed by each other, in the data and in cohorts from `simulate`.

        It needs a model with `states`. `JointModel.state_pairs` has the observed numbers alone, as a square table.

        Parameters
        ----------
        replicates : int
            How many cohorts to draw.
        level : float
            The share of them that the limits hold.
        posterior, random_seed : optional
            As in `simulate`.

        Returns
        -------
        DataFrame
            Indexed by `from` and `to`, which include any `one_of` codes: the weighted number that was `observed`, the
            mean that is `expected`, and the `lower` and `upper` limits. These allow for no fitting, and so are wide.
        """
        pairs = StatePairs(self._fitted.design.formulas.diagram, self._results.cohort)
        return pairs.table(Simulation(self._results, replicates, posterior, random_seed), check_level(level))

    def prevalence(
        self,
        times: ArrayLike | None = None,
        *,
        since_entry: bool = False,
        start: float | None = None,
        replicates: int = 200,
        level: float = 0.95,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The share of subjects in each state as the examinations show it, in the data and in cohorts from `simulate`.

        It needs a model with `states`. Those who are followed at a time count under their latest reading. A state that
        ends follow-up, such as death, has its cumulative incidence, and the others share the rest. That lags behind the
        true states and keeps any mistakes, but it does so in the drawn cohorts too, so a gap between the two is misfit.
        For the chances of the true states, use `standardize`.

        Parameters
        ----------
        times : array, optional
            By default up to 25 round times, at which five subjects or more are followed.
        since_entry : bool
            Count `times` and `start` from each subject's first examination, and not on the model's clock.
        start : float, optional
            Count the states that end follow-up from this time, to pass over early deaths among few subjects. By
            default it is when a tenth of the subjects have entered.
        replicates, level, posterior, random_seed : optional
            As in `state_pairs`.

        Returns
        -------
        DataFrame
            `state`, `time`, the number of `subjects` who are followed then, the share that was `observed`, the mean
            that is `expected`, and the pointwise `lower` and `upper` limits. A share is NaN where nobody is followed.
            `attrs` has the `start`.
        """
        shares = read_prevalence(self._results, times, since_entry=since_entry, start=start)
        return shares.table(Simulation(self._results, replicates, posterior, random_seed), check_level(level))

    def cross_validate(
        self,
        *,
        landmark: Any,
        horizon: Any,
        since_entry: bool = False,
        folds: int = 5,
        by: str | None = None,
        cause: str | None = None,
        n_jobs: int | None = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """Predict each subject's risk over (landmark, horizon] from a fit that leaves their fold out.

        Nothing after the landmark is read. A later `start` in a term such as `I(time > start)` is taken not to come.

        Parameters
        ----------
        landmark, horizon : float, str, or Series or dict by id
            The window, on the model's clock: one time for all, the name of the column of entry times or of a
            covariate, or a time for each id.
        since_entry : bool
            Count both from each subject's entry. The result's `entry` and `exit` are then counted from there too.
        folds : int
            How many groups the subjects, or any clusters, are dealt into. Knots and factor levels are those of the
            full fit, as are the weights of any penalized splines.
        by : str, optional
            Leave whole groups out, under this grouping of the formulas. They are then predicted for as new groups.
        cause : str, optional
            Whose risk, if there are several causes. With `states` it is an exact state, entered by any move, and by
            default the only final one. Follow-up is censored at a subject's last examination.
        n_jobs : int, optional
            joblib workers.
        random_seed : int or None
            Seeds the folds.

        Returns
        -------
        DataFrame
            One row per person at risk at the landmark. Its columns are the arrays that the functions in
            `ltrc_pp.metrics` take, as in `lp.metrics.auc(**table, landmark=..., horizon=...)`. For an `Interval`
            they include `case`, the chance that it began in the window, given the subject's whole record.
        """
        window = validation.read_window(self._results, landmark, horizon, since_entry)
        subject_folds = validation.assign_folds(self._results.cohort, folds, random_seed, by)
        return held_out(self._results, cause, subject_folds, n_jobs).table(window)

    def accuracy(
        self,
        landmarks: ArrayLike,
        *,
        window: float,
        since_entry: bool = False,
        versus: "Checks | None" = None,
        folds: int = 5,
        by: str | None = None,
        cause: str | None = None,
        resamples: int = 200,
        level: float = 0.95,
        n_jobs: int | None = None,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The cross-validated AUC and Brier score at a series of landmarks, or their differences from another fit's.

        Parameters
        ----------
        landmarks : array
            The times at which the predictions are made.
        window : float
            How far ahead they look.
        since_entry, folds, by, cause, n_jobs, random_seed : optional
            As in `cross_validate`. The folds are fitted once for all landmarks.
        versus : JointFit, optional
            Another model of the same subjects. Both get the same folds and the same resamples.
        resamples, level : optional
            As in `ltrc_pp.metrics.auc`.

        Returns
        -------
        DataFrame
            `measure` ("auc" or "brier_score"), `landmark`, the number of `subjects` at risk, `estimate`, `lower` and
            `upper`.
        """
        if not isinstance(versus, Checks | None):
            raise TypeError("`versus` takes another fit.")
        if not (isinstance(window, Real) and 0 < window < np.inf):
            raise ValueError(f"`window` is a length of time above zero, not {window!r}.")
        require_size(np.size(landmarks), "landmarks")
        require_count("resamples", resamples, 0)
        fits = [self._results]
        if versus is not None:
            fits.append(versus._results)
        times = times_of(landmarks)
        _require_same_subjects(fits[0], fits[-1])

        # For each landmark, a table of the held-out risks of one fit, or of both side by side.
        windows = [validation.read_window(self._results, time, time + window, since_entry) for time in times]
        subject_folds = validation.assign_folds(self._results.cohort, folds, random_seed, by)
        models = [held_out(fit, cause, subject_folds, n_jobs) for fit in fits]
        tables = []
        for landmark_window in windows:
            table_by_fit = [model.table(landmark_window) for model in models]
            tables.append(reduce(validation.paired, table_by_fit))

        interval_options = {"resamples": resamples, "level": check_level(level), "random_seed": random_seed}
        rows = []
        for measure in (metrics.auc, metrics.brier_score):
            for time, table in zip(times, tables):
                try:
                    score = measure(**table, landmark=time, horizon=time + window, **interval_options)
                except DataError as error:
                    raise DataError(f"At the landmark {time:g}: {error}") from None
                rows.append((measure.__name__, time, len(table), *score))
        return pd.DataFrame(rows, columns=["measure", "landmark", "subjects", *metrics.Score._fields])

    def check(self) -> pd.DataFrame:
        """Run the checks that apply to this fit.

        They cover convergence, rows that were left out, too few events or clusters, a singular Σ, small early risk
        sets, ties, the sandwich against the information, the time of entry, proportional hazards, outliers, serial
        correlation, and errors that correlate at a visit. A test fails below p = 0.05, so one in twenty does by chance.
        The plots show more.

        Returns
        -------
        DataFrame
            By check, with those that failed first: `passed`, any `p_value`, the `finding`, and the `advice` on what
            to try next.
        """
        table = pd.DataFrame(findings.all_findings(self._results)).set_index("check")
        table[["finding", "advice"]] = table[["finding", "advice"]].map(printable)
        return table[["passed", "p_value", "finding", "advice"]].sort_values("passed", kind="stable")

    def check_entry(self) -> pd.DataFrame:
        """Test whether each marker's trajectory depends on the time of entry, which biases the modified likelihood.

        It is a score test for a term in entry, and so needs no other fit. An adjusted fit gives that term's Wald test.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`, for each marker and for all of them. A marker whose formula already has
            such a term has no row, and none has if all subjects enter at once.
        """
        tests = self._results.entry_tests
        if tests is None:
            raise ValueError("This test needs a fit that has converged. One from an older file needs its data too.")
        return pd.DataFrame(list(tests.values()), index=list(tests), columns=ChiSquareTest._fields)

    def marker_residuals(self, marker: str | None = None) -> pd.DataFrame:
        """The residuals of each visit, on the scale of the response.

        Parameters
        ----------
        marker : str, optional
            Which marker, if there are several.

        Returns
        -------
        DataFrame
            Indexed by id: any part, such as the eye, `time`, `observed`, `fitted` (at the posterior mean of the
            subject's true value, with any serial process and part's effects), `marginal` (observed less the fit at
            b's mean), `subject_level` (observed less fitted) and `standardized` (that over the SD of a measurement).

        Notes
        -----
        A process, a part's effects or a correlated error takes up some of each residual. With any of those, a Gaussian
        marker's `standardized` is the measurement less its prediction from the subject's random effects and all their
        other measurements, over the SD of that difference, and on the scale of any estimated link.
        """
        return marker_residuals(self._results, self._fitted.measured_index(marker))

    def variogram(self, marker: str | None = None, *, bins: int = 10, level: float = 0.95) -> pd.DataFrame:
        """The variogram of a Gaussian marker's residuals, and the one that the model implies at the same visits.

        A residual is a measurement, after any estimated link, less the subject's own trend, so it keeps any serial
        process. The model's variogram allows for the random effects being estimated, and for drop-out by the hazards.

        Parameters
        ----------
        marker : str, optional
            Which marker, if there are several.
        bins : int
            The most bins of the time between two visits. They hold about equally many pairs, of at least five subjects.
        level : float
            The coverage of the pointwise limits, which take the parameters as known and so are somewhat wide.

        Returns
        -------
        DataFrame
            For each bin, its mean `lag`, its `pairs` of visits of one subject or part, half their residuals' mean
            squared difference as `observed` and as `expected`, and the `lower` and `upper` limits for the observed.
            It reads at most 2,000 subjects and 40 visits of each. `attrs` has the number of `subjects`, and whether
            the sample `is_complete`.
        """
        index = self._fitted.measured_index(marker)
        return variogram(self._results, index, bins=require_count("bins", bins, 1), level=check_level(level))

    def hazard_residuals(self, cause: str | None = None) -> pd.DataFrame:
        """Each subject's observed and expected events between entry and exit. A `Move()` has none: see `state_pairs`.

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
            One column per term, indexed by id and time. A curve without a coefficient has one for each of its
            parameters, whose term is the curve's derivative in it.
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


def read_prevalence(results: Results, times: ArrayLike | None, *, since_entry: bool, start: float | None) -> Prevalence:
    """The statistic that the arguments of `prevalence` ask for."""
    if start is not None and not (isinstance(start, Real) and start < np.inf):
        raise ValueError(f"`start` is one time, not {start!r}.")
    return Prevalence(results, None if times is None else times_of(times), since_entry=since_entry, start=start)


def _require_same_subjects(first: Results, second: Results) -> None:
    first_ids = first.cohort.written_out.ids
    second_ids = second.cohort.written_out.ids
    if not first_ids.equals(second_ids):
        raise ValueError("The two fits must have the same subjects. Fit both to the same rows.")
