"""Su and Wang's baseline: a step function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.baselines import BaselineForm, Jumps, Knots
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.errors import FormulaError
from ltrc_pp.graph.operations import Tensor

TIE_RULES = ("efron", "breslow")


@dataclass(frozen=True)
class Step(BaselineForm):
    """Free jumps at the event times. The jumps weight the rows of time, so it has no entries in θ."""

    ties: str = "efron"

    name = "step"
    prior_sd = 30.0
    hazard_window = 0.2
    drawstyle = "steps-post"
    past_the_end = "stays flat there, so survival is overstated"
    no_density = (
        "A step baseline has a jump only where a fitted subject had an event, so it gives a new subject's event time "
        "probability zero, and az.loo has nothing to estimate. Use baseline='spline' or 'weibull' to compare models."
    )

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        evidence.outcome.require_known_times(
            FormulaError(
                f"The times of '{evidence.cause}' are only known to lie in intervals, which leaves a step baseline "
                "nowhere to jump. Give it a smooth one, with baseline='weibull', 'piecewise', 'spline' or "
                "'penalized_spline'."
            )
        )
        return self

    def jumps_at(self, event_times: Array) -> Array:
        return np.ones(len(event_times), bool)

    @property
    def breaks_ties(self) -> bool:
        return self.ties == "efron"

    def with_ties(self, rule: str) -> Self:
        return replace(self, ties=rule)

    @property
    def method(self) -> str:
        return f"A step baseline jumped at each event time, and ties were handled by {self.ties.title()}'s method."

    def is_sound(self) -> bool:
        return self.ties in TIE_RULES

    def log_hazard(self, columns: Tensor, entries: Tensor) -> Tensor:
        return 0.0

    def centre(self, means: Array) -> Array:
        return means

    def cumulative(self, entries: Array, jumps: Jumps, start: float, times: Array) -> Array:
        kept = jumps.time > start
        totals = np.append(0.0, np.cumsum(jumps.size[kept]))
        return np.where(np.isnan(times), np.nan, totals[np.searchsorted(jumps.time[kept], times, "right")])

    def table_times(self, event_times: Array, longest: float, count: int) -> Array:
        return np.unique(np.append(0.0, event_times))

    def lookup(self, times: Array, values: Array, rounding: float) -> Callable[[Array, Array], Array]:
        return lambda stratum, ages: values[stratum, np.searchsorted(times[1:], ages + rounding)]

    def even_edges(self, first: float, last: float, count: int) -> Array:
        return np.empty(0)

    def time_at(self, jumps: Jumps, pieces: Spells, share: Array) -> Array:
        first, last = (np.searchsorted(jumps.time, edge, side="right") for edge in (pieces.start, pieces.stop))
        totals = np.append(0.0, np.cumsum(jumps.size))
        place = np.searchsorted(totals, totals[first] + share * (totals[last] - totals[first]), side="right") - 1
        return np.where(last > first, np.append(jumps.time, np.inf)[np.clip(place, first, last - 1)], pieces.stop)

    def in_gap(self, stop: float) -> str:
        return "no risk is counted there"

    def require_risk_sets(self, error: Exception) -> None:
        pass
