"""The methods of a fit that read its latent classes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.sources import source_of
from ltrc_pp.data import columns
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.estimate import Met
from ltrc_pp.prediction.classes import NO_VISITS, after_each_visit, with_latent_classes
from ltrc_pp.prediction.forecast import forecast_classes
from ltrc_pp.prediction.landmarks import has_later_classes
from ltrc_pp.prediction.request import read_request

NO_CLASSES = "The model has no latent classes. Declare some with classes='pattern(2) ~ 1'."


class LatentClasses:
    """Who is in which class, and how sure that is."""

    _results: Results
    _fitted: FittedModel

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """Each fitted subject's posterior chance of each latent class, given all of their data. Indexed by id."""
        levels = self._class_levels()
        results = self._results
        return pd.DataFrame(results.class_shares, index=results.cohort.ids.copy(), columns=levels, copy=True)

    @property
    def class_sizes(self) -> pd.Series:
        """Each class's share: the mean over the subjects of its chance given their covariates alone."""
        status = self._results.status
        shares = status.classes.shares or [1.0]  # a single class has no record
        return pd.Series(shares, self._class_levels(), name="share")

    @property
    def entropy(self) -> float:
        """The relative entropy: 1 if every subject's class is certain, and 0 if the data say nothing of it."""
        count = len(self._class_levels())
        if count == 1:
            return 1.0
        status = self._results.status
        entropy_per_subject = status.classes.entropy / status.counts.total_weight
        return float(1 - entropy_per_subject / np.log(count))

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima that the search for classes met, the highest first, and how many `starts` ended at each.

        The fit is the highest of those that have no `empty_class`, if there is one. The other `log_likelihood`s may be
        the search's own, which integrates roughly.
        """
        self._class_levels()  # refuses a model without classes
        status = self._results.status
        maxima = status.classes.maxima or [Met(gap=0.0, starts=1, has_empty_class=False)]
        rows = [(status.log_likelihood + gap, starts, has_empty_class) for gap, starts, has_empty_class in maxima]
        return pd.DataFrame(rows, columns=["log_likelihood", "starts", "empty_class"])

    def classification(self) -> pd.DataFrame:
        """Put each subject in their most likely class, and say how likely the classes then are.

        Returns
        -------
        DataFrame
            A row for each class, with the `subjects` who are put in it, their `share` of all, and their mean
            probability of each class. Shares and means use any weights.
        """
        levels = self._class_levels()
        probabilities = self._results.class_shares  # (subjects, classes)
        cohort = self._results.cohort
        is_assigned = probabilities.argmax(axis=1)[:, None] == np.arange(len(levels))
        assigned_weights = np.where(is_assigned, cohort.weights[:, None], 0.0)
        totals = cohort.weights @ is_assigned
        divisors = np.where(totals > 0, totals, np.nan)  # a class that nobody is put in has no means
        means = assigned_weights.T @ probabilities / divisors[:, None]
        subjects = totals.round().astype(int) if cohort.has_counted_rows else is_assigned.sum(axis=0)
        table = pd.DataFrame({"subjects": subjects, "share": totals / totals.sum()}, index=levels)
        return table.join(pd.DataFrame(means, index=levels, columns=list(levels)))

    def predict_classes(
        self,
        visits: Any = None,
        subjects: Any = None,
        *,
        landmark: Any = None,
        posterior: Any = None,
    ) -> pd.DataFrame:
        """The chance of each latent class, given the visits up to a landmark and survival until then.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            As in `predict_survival`. Leave out both for the fitted subjects.
        landmark : float, str, or Series or dict by id, optional
            As in `predict_survival`. By default each visit is one in turn, which shows the chances as visits accrue.
        posterior : InferenceData or DataTree, optional
            Average over these draws, in place of taking the estimates.

        Returns
        -------
        DataFrame
            Indexed by id and `time`, the landmark, with a column for each class.
        """
        levels = self._class_levels()
        last_landmark = self._last_visit(visits, subjects) if landmark is None else landmark
        source = source_of(self._results, kind="information", bootstrap=None, posterior=posterior)
        request = read_request(
            self._results,
            tables=(visits, subjects),
            landmark=last_landmark,
            times=(None, 0.0),  # one horizon, at the landmark itself
            draws=0,
            level=0.95,  # unused, since there are no draws
            source=source,
            seed=0,
        )
        if landmark is None:
            if visits is None and has_later_classes(self._fitted.design.formulas, self._results.cohort):
                request = replace(request, cohort=with_latent_classes(self._fitted, request.cohort))
            request = after_each_visit(request)
        ids = request.cohort.ids
        index = pd.MultiIndex.from_arrays([ids, request.landmarks], names=[ids.name, "time"])
        return pd.DataFrame(forecast_classes(request), index=index, columns=levels)

    def _last_visit(self, visits: Any, subjects: Any) -> float:
        """The time of the latest visit in new tables, or without those among the fitted subjects."""
        formulas = self._fitted.design.formulas
        if visits is not None:
            table = columns.read_table("visits", visits, formulas.id, formulas.table_columns)
            times = columns.numbers(table, formulas.time)
        elif subjects is None:
            times = self._results.cohort.visit_time
        else:
            raise ValueError(NO_VISITS)
        known_times = times[np.isfinite(times)]
        if len(known_times) == 0:
            raise ValueError(NO_VISITS)
        return float(known_times.max())

    def _class_levels(self) -> pd.Index:
        """The labels of the latent classes. A model without any is refused."""
        classes = self._fitted.design.classes
        if classes is None:
            raise ValueError(NO_CLASSES)
        return pd.Index(classes.levels, name=classes.formula.name)
