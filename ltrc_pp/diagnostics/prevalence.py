"""The share of subjects in each state, as far as the examinations show: in the data, and in cohorts drawn from the fit.

It is Pepe's (1991) estimator: the share of the latest readings among those who are followed, times the Kaplan-Meier
chance that follow-up has not ended in a final state. The final states have Aalen and Johansen's cumulative incidence.
Readings lag behind the moves and may be mistaken, but they do so in the drawn cohorts too.
"""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import TINY, Array, expand
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.times import snap, tie
from ltrc_pp.design.risk_sets import at_risk, product_limit
from ltrc_pp.diagnostics.disclosure import FEWEST_SUBJECTS
from ltrc_pp.diagnostics.replicated import Simulation, beside_replicates, early_entry
from ltrc_pp.diagnostics.state_pairs import examinations_of
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.drawn_states import ending_states
from ltrc_pp.prediction.replicates import Replicate

# By default the shares are found at up to so many round times.
_MOST_TIMES = 25
# Those times are a power of ten times one of these apart.
_ROUND_STEPS = np.array([1, 2, 2.5, 5, 10])


class Prevalence:
    """The share in each state at some times, on the model's clock or `since_entry`: (states, T).

    Final states count from `start`, which is by default a time by which some have entered.
    """

    def __init__(
        self, results: Results, times: Array | None = None, *, since_entry: bool = False, start: float | None = None
    ) -> None:
        cohort = results.cohort
        self.seen = examinations_of(cohort)
        self.cohort = cohort
        self.diagram = results.fitted.design.formulas.diagram
        self.ending_states = ending_states(self.diagram, self.seen)
        self.since_entry = since_entry
        if start is None:
            start = -np.inf if since_entry else early_entry(cohort.entry)
        self.start = start
        self.times = self._round_times() if times is None else np.unique(times)

    @property
    def needed(self) -> list[Expression]:
        """It depends on nothing but the moves."""
        return []

    def observed(self) -> Array:
        """That of the data."""
        return self._shares(self.seen, self.cohort.weights)

    def of_replicate(self, drawn: Replicate) -> Array:
        """That of one drawn cohort."""
        return self._shares(examinations_of(drawn.cohort), drawn.cohort.weights)

    def table(self, simulation: Simulation, level: float) -> pd.DataFrame:
        """That of the data beside that of the drawn cohorts, with a row for each state and time."""
        keys = pd.MultiIndex.from_product([self.diagram.names, self.times], names=["state", "time"])
        table = keys.to_frame(index=False)
        table["subjects"] = np.resize(self._followed(self.times), len(table))
        table = table.join(beside_replicates(self.observed(), simulation.values(self), level))
        table.attrs["start"] = self.start
        return table

    def _round_times(self) -> Array:
        """Round times across follow-up, at which there are enough subjects to hide any one of them."""
        seen_at = self._on_clock(self.seen).time
        first = max(self.start, seen_at.min())
        last = seen_at.max()
        times = np.empty(0)
        if last > first:
            least_step = (last - first) / _MOST_TIMES
            steps = _ROUND_STEPS * 10.0 ** np.floor(np.log10(least_step))
            step = steps[steps >= least_step][0]
            times = step * np.arange(np.ceil(first / step), np.floor(last / step) + 1)
            times = times[self._followed(times) >= FEWEST_SUBJECTS]
        if not len(times):
            raise ValueError(f"Fewer than {FEWEST_SUBJECTS} subjects are followed at any time from {first:g} on.")
        return times

    def _on_clock(self, seen: SeenStates) -> SeenStates:
        if not self.since_entry:
            return seen
        return seen._replace(time=seen.time - seen.time[seen.is_first][seen.subject])

    def _followed(self, times: Array) -> Array:
        """How many of the real subjects count at each time."""
        has_weight = (self.cohort.weights > 0).astype(float)
        return self._latest_readings(self._on_clock(self.seen), has_weight, times).sum(axis=0).astype(int)

    def _shares(self, seen: SeenStates, weights: Array) -> Array:
        """NaN at a time when nobody is followed."""
        seen = self._on_clock(seen)
        readings = self._latest_readings(seen, weights, self.times)
        followed = readings.sum(axis=0)
        ended = self._incidence(seen, weights)
        shares = ended + (1 - ended.sum(axis=0)) * readings / np.maximum(followed, TINY)
        return np.where(followed > 0, shares, np.nan)

    def _latest_readings(self, seen: SeenStates, weights: Array, times: Array) -> Array:
        """The weight of those who are followed, by their latest reading of a single state: (states, T).

        Someone is passed over while a later code for several states rules that one out.
        """
        states = len(self.diagram.names)
        row = np.arange(len(seen.code))
        state = seen.code[np.maximum.accumulate(np.where(seen.code < states, row, 0))]
        is_counted = self.diagram.meanings[seen.code, state] & ~np.isin(state, self.ending_states)

        # A reading holds from its time until just before the next, and the last one at its own time alone.
        seen_at = snap(seen.time, times)
        first_time = np.searchsorted(times, seen_at)
        past_last_time = np.where(seen.is_last, np.searchsorted(times, seen_at, side="right"), np.roll(first_time, -1))
        holding, place = expand(np.where(is_counted, past_last_time - first_time, 0))
        cell = state[holding] * len(times) + first_time[holding] + place
        totals = np.bincount(cell, weights[seen.subject[holding]], minlength=states * len(times))
        return totals.reshape(states, len(times))

    def _incidence(self, seen: SeenStates, weights: Array) -> Array:
        """The chance that follow-up has ended in each state since `start`: (states, T)."""
        seen_at = snap(tie(seen.time), self.times)
        entry = seen_at[seen.is_first]
        exit = seen_at[seen.is_last]
        last_code = seen.code[seen.is_last]
        has_ended = np.isin(last_code, self.ending_states) & (exit > np.maximum(entry, self.start)) & (weights > 0)
        steps, surviving, _ = product_limit(entry, exit, has_ended, weights, after=self.start)
        share_of_each = np.append(1.0, surviving)[:-1] / at_risk(entry, exit, steps, weights)

        step = np.searchsorted(steps, exit[has_ended])
        rises = np.zeros((len(self.diagram.names), len(self.times) + 1))
        counts_from = np.searchsorted(self.times, exit[has_ended])
        np.add.at(rises, (last_code[has_ended], counts_from), weights[has_ended] * share_of_each[step])
        return np.cumsum(rises, axis=1)[:, :-1]
