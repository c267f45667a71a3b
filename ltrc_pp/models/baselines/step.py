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
    hazard_window = (0.1, 0.1)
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
                "nowhere to jump. Give it a smooth one, with baseline='weibull', 'constant', 'gompertz', "
                "'piecewise', 'spline' or 'penalized_spline'."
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
        is_later = jumps.time > start
        totals = np.append(0.0, np.cumsum(jumps.size[is_later]))
        jumps_so_far = np.searchsorted(jumps.time[is_later], times, side="right")
        return np.where(np.isnan(times), np.nan, totals[jumps_so_far])

    def table_times(self, event_times: Array, longest: float, count: int) -> Array:
        return np.unique(np.append(0.0, event_times))

    def lookup(self, times: Array, values: Array, rounding: float) -> Callable[[Array, Array], Array]:
        def cumulative_at(stratum: Array, ages: Array) -> Array:
            return values[stratum, np.searchsorted(times[1:], ages + rounding)]

        return cumulative_at

    def even_edges(self, first: float, last: float, count: int) -> Array:
        return np.empty(0)

    def time_at(self, jumps: Jumps, pieces: Spells, share: Array) -> Array:
        """The jump at which a share of each piece's cumulative hazard is passed; its end if it holds no jump."""
        first = np.searchsorted(jumps.time, pieces.start, side="right")
        end = np.searchsorted(jumps.time, pieces.stop, side="right")
        totals = np.append(0.0, np.cumsum(jumps.size))
        target = totals[first] + share * (totals[end] - totals[first])
        jump = np.clip(np.searchsorted(totals, target, side="right") - 1, first, end - 1)
        return np.where(end > first, np.append(jumps.time, np.inf)[jump], pieces.stop)

    def in_gap(self, stop: float) -> str:
        return "no risk is counted there"

    def require_risk_sets(self, error: Exception) -> None:
        pass
