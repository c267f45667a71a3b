"""A marker's percentiles in bins of time: in the data, and in cohorts drawn from the fit."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.design.measurements import Measurements, measure
from ltrc_pp.diagnostics.disclosure import bin_edges
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.foresight import measurement_factors
from ltrc_pp.prediction.replicates import Replicate

_PERCENTILES = {"10th percentile": 0.1, "Median": 0.5, "90th percentile": 0.9}
_FEW_VALUES = 5  # a response with no more than these has percentiles that say little
_PER_BIN = 60  # visits
_FEWEST_BINS = 2
_MOST_BINS = 10


class Percentiles:
    """A marker's percentiles, or its mean if it has few values, in bins that the real visits decide.

    Each set of them is (names, bins). The bins are on the model's clock, or on that of the time `since_entry`.
    """

    def __init__(self, results: Results, marker: int, since_entry: bool) -> None:
        cohort = results.cohort.written_out
        self.fitted = results.fitted
        self.cohort = cohort
        self.marker = marker
        self.since_entry = since_entry
        self.origins = cohort.entry if since_entry else np.zeros(len(cohort))

        self.responses = cohort.responses[marker]
        model = self.fitted.structure.markers[marker]
        if model.limits:  # a replicate's values stop at the limits, so the real ones must too
            visits = self.real_visits()
            self.responses = self.responses.copy()
            self.responses[~np.isnan(self.responses)] = model.clipped(visits.response, model.columns(visits))

        seen = ~np.isnan(self.responses)
        times = (cohort.visit_time - self.origins[cohort.visit_subject])[seen]
        bin_count = int(np.clip(len(times) // _PER_BIN, _FEWEST_BINS, _MOST_BINS))
        self.edges = bin_edges(times, cohort.visit_subject[seen], count=bin_count)
        self.centres = pd.Series(times).groupby(np.searchsorted(self.edges, times)).mean().to_numpy()
        self.names = ["Mean"] if len(np.unique(self.responses[seen])) <= _FEW_VALUES else list(_PERCENTILES)

    @property
    def needed(self) -> list[Expression]:
        """What the measurements depend on."""
        return measurement_factors(self.fitted.design.formulas, self.marker)

    def real_visits(self) -> Measurements:
        """The marker's visits in the data, with any limits of detection."""
        return measure(self.fitted.design, self.cohort.in_classes(0), self.marker)

    def observed(self) -> Array:
        """Those of the data."""
        return self._of_visits(self.cohort.visit_subject, self.cohort.visit_time, self.responses)

    def of_replicate(self, drawn: Replicate) -> Array:
        """Those of one drawn cohort."""
        return self._of_visits(drawn.visits.subject, drawn.visits.time, drawn.responses[self.marker])

    def _of_visits(self, subject: Array, time: Array, response: Array) -> Array:
        weights = self.cohort.weights[subject]
        is_counted = ~np.isnan(response) & (weights != 0)
        bins = np.searchsorted(self.edges, time - self.origins[subject])
        by_bin = []
        for number in range(len(self.edges) + 1):
            in_bin = is_counted & (bins == number)
            by_bin.append(self._of_bin(response[in_bin], weights[in_bin]))
        return np.transpose(by_bin)

    def _of_bin(self, values: Array, weights: Array) -> Array:
        if not len(values):
            return np.full(len(self.names), np.nan)
        if self.names == ["Mean"]:
            return np.array([np.average(values, weights=weights)])
        return np.quantile(values, list(_PERCENTILES.values()), weights=weights, method="inverted_cdf")
