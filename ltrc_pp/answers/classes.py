"""The methods of a fit that read its latent classes."""

from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.answers.sources import source_of
from ltrc_pp.data import columns
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.estimate import Met
from ltrc_pp.prediction.classes import NO_VISITS, after_each_visit
from ltrc_pp.prediction.forecast import forecast_classes
from ltrc_pp.prediction.request import read_request

NO_CLASSES = "The model has no latent classes. Declare some with classes='pattern(2) ~ 1'."


class LatentClasses:
    """Who is in which class, and how sure that is."""

    _results: Results
    _fitted: FittedModel

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """Each fitted subject's posterior chance of each latent class, given all of their data. Indexed by id."""
        levels, results = self._levels, self._results
        return pd.DataFrame(results.class_shares, results.cohort.ids.copy(), levels, copy=True)

    @property
    def class_sizes(self) -> pd.Series:
        """Each class's share: the mean over the subjects of its chance given their covariates alone."""
        return pd.Series(self._results.status.classes.shares or [1.0], self._levels, name="share")

    @property
    def entropy(self) -> float:
        """The relative entropy: 1 if every subject's class is certain, and 0 if the data say nothing of it."""
        status, count = self._results.status, len(self._levels)
        return 1.0 if count == 1 else float(1 - status.classes.entropy / status.counts.total_weight / np.log(count))

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima that the search for classes met, the highest first, and how many `starts` ended at each.

        The fit is the highest of those that have no `empty_class`, if there is one. The other `log_likelihood`s may be
        the search's own, which integrates roughly.
        """
        status, _ = self._results.status, self._levels
        rows = [(status.log_likelihood + gap, *rest) for gap, *rest in status.classes.maxima or [Met(0.0, 1, False)]]
        return pd.DataFrame(rows, columns=["log_likelihood", "starts", "empty_class"])

    def classification(self) -> pd.DataFrame:
        """Put each subject in their most likely class, and say how likely the classes then are.

        Returns
        -------
        DataFrame
            A row for each class, with the `subjects` who are put in it, their `share` of all, and their mean
            probability of each class. Shares and means use any weights.
        """
        levels = self._levels
        shares = self._results.class_shares
        cohort = self._results.cohort
        weights = cohort.weights
        chosen = shares.argmax(axis=1)[:, None] == np.arange(len(levels))
        totals = weights @ chosen
        means = chosen.T * weights @ shares / np.where(totals > 0, totals, np.nan)[:, None]
        counts = totals.round().astype(int) if cohort.has_counted_rows else chosen.sum(axis=0)
        table = pd.DataFrame({"subjects": counts, "share": totals / totals.sum()}, levels)
        return table.join(pd.DataFrame(means, levels, list(levels)))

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
        levels, results, last = self._levels, self._results, landmark
        if landmark is None:
            last = self._last_visit(visits, subjects)
        source = source_of(results, "information", None, posterior)
        request = read_request(results, (visits, subjects), last, (None, 0.0), 0, 0.95, source, 0)
        request = after_each_visit(request) if landmark is None else request
        index = pd.MultiIndex.from_arrays(
            [request.cohort.ids, request.landmarks], names=[request.cohort.ids.name, "time"]
        )
        return pd.DataFrame(forecast_classes(request), index, levels)

    def _last_visit(self, visits: Any, subjects: Any) -> float:
        formulas = self._fitted.design.formulas
        if visits is None:
            times = self._results.cohort.visit_time if subjects is None else np.empty(0)
        else:
            table = columns.read_table("visits", visits, formulas.id, formulas.table_columns)
            times = columns.numbers(table, formulas.time)
        if not np.isfinite(times).any():
            raise ValueError(NO_VISITS)
        return float(times[np.isfinite(times)].max())

    @property
    def _levels(self) -> pd.Index:
        if (classes := self._fitted.design.classes) is None:
            raise ValueError(NO_CLASSES)
        return pd.Index(classes.levels, name=classes.formula.name)
