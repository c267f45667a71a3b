"""The factor of the window of time in which an illness may have begun unseen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.design.inputs import Onset, Rows, WindowRows
from ltrc_pp.design.risk_rows import RiskRows
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.factors.base import BatchUnits, FactorArrays, LikelihoodFactor, Observer, UnseenHazard, Weights
from ltrc_pp.models.symbolic import symbolic, symbolic_rows
from ltrc_pp.models.trajectory import AnyEffects, Effects, by_point

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure

# Added to the illness's H, so that the chance of an onset in an empty window has a finite logarithm.
_LEAST_HAZARD = 1e-100


class _WindowHazards(NamedTuple):
    """What a cause's rows add to H, for someone who is well and for someone who is ill: (n, R, Q)."""

    well: Tensor
    ill: Tensor
    before: Tensor  # (n, K, R) as in `WindowRows`

    def if_always_well(self) -> Tensor:
        """H over the window: (n, Q)."""
        return pt.abs(self.well.sum(axis=1))

    def by_time_of_onset(self) -> Tensor:
        """H over the window, if the illness begins at each of the K nodes: (n, K, Q)."""
        return pt.abs(self.ill.sum(axis=1)[:, None] + self.before @ (self.well - self.ill))


class _Unseen(NamedTuple):
    """What can be said of the window, each (n, Q)."""

    log_density: Tensor
    chance_of_onset: Tensor
    cumulative_hazards: list[Tensor]  # the expected H of the illness, and of each other cause


@dataclass(frozen=True)
class OnsetFactor(LikelihoodFactor):
    """The chance of what was seen of a window, summed over whether and when the illness began in it."""

    illness: int
    others: tuple[int, ...]  # the causes whose hazards the illness changes

    bears_on_entry = True

    @property
    def causes(self) -> tuple[int, ...]:
        """The illness, and then those."""
        return (self.illness, *self.others)

    @property
    def weight_arrays(self) -> int:
        return len(self.causes)

    def arrays(self, units: BatchUnits) -> FactorArrays:
        assert isinstance(units.follow_up, RiskRows)
        return FactorArrays(*units.follow_up.onset(self.causes, units.numbers))

    def symbolic(self, structure: "Structure") -> Onset:
        windows = [
            WindowRows(
                at_risk=symbolic_rows(structure, cause),
                before=symbolic(3),
                events=symbolic(2),
                at_events=symbolic_rows(structure, cause),
                at_events_as_seen=symbolic_rows(structure, cause),
            )
            for cause in self.causes
        ]
        return Onset(log_weights=symbolic(2), log_unseen=symbolic(1), causes=tuple(windows))

    def log_density(self, graph: "Graph", data: Onset, weights: Weights, effects: AnyEffects) -> Tensor:
        return self._unseen(graph, data, weights, effects).log_density

    def unseen_hazards(
        self, graph: "Graph", data: Onset, weights: Weights, effects: Effects
    ) -> dict[int, UnseenHazard]:
        unseen = self._unseen(graph, data, weights, effects)
        return {
            cause: UnseenHazard(unseen.chance_of_onset, cumulative_hazard)
            for cause, cumulative_hazard in zip(self.causes, unseen.cumulative_hazards)
        }

    def observe(self, observer: Observer, graph: "Graph", data: Onset, weights: Weights, effects: AnyEffects) -> None:
        observer.onset_density(self.illness, self.log_density(graph, data, weights, effects)[:, 0])

    def _unseen(self, graph: "Graph", onset: Onset, weights: Weights, effects: AnyEffects) -> _Unseen:
        illness_rows, *other_rows = onset.causes
        log_rates = graph.predictor(self.illness, illness_rows.at_risk, effects)
        rates = by_point(weights[0]) * pt.exp(log_rates)

        other_hazards = []
        gain_if_ill = pt.zeros_like(log_rates[:, 0])
        for cause, window, weight in zip(self.others, other_rows, map(by_point, weights[1:])):
            rows_when_well = _when_well(graph, cause, window.at_risk)
            well = weight * pt.exp(graph.predictor(cause, rows_when_well, effects))
            ill = weight * pt.exp(graph.predictor(cause, window.at_risk, effects))
            other_hazards.append(_WindowHazards(well, ill, window.before))
            # The cause's own factor has the event as it is for someone who was, or was not, seen to be ill.
            gain_if_ill += graph.at_events(cause, window.events, window.at_events, effects)
            gain_if_ill -= graph.at_events(cause, window.events, window.at_events_as_seen, effects)

        return _over_time_of_onset(
            log_shares=log_rates + onset.log_weights[:, :, None],
            illness=_WindowHazards(rates, rates, illness_rows.before),
            others=other_hazards,
            if_ill=gain_if_ill,
            if_well=onset.log_unseen[:, None],
        )


def _when_well(graph: "Graph", cause: int, rows: Rows) -> Rows:
    """The rows without the columns that an illness switches on."""
    is_kept = 1.0 - np.array(graph.structure.causes[cause].after)
    return rows._replace(covariates=rows.covariates * is_kept)


def _over_time_of_onset(
    log_shares: Tensor, illness: _WindowHazards, others: Sequence[_WindowHazards], if_ill: Tensor, if_well: Tensor
) -> _Unseen:
    """Integrate over the time of onset, whose nodes have the logarithms of their shares of H in `log_shares`.

    `if_ill` and `if_well` add to the logarithms of the two possibilities. The chance of an onset is in closed form,
    and the nodes only share it out, which keeps the result bounded at a point where the hazard is huge.
    """
    whole_window = illness.well.sum(axis=1)
    until_onset = pt.abs(illness.before @ illness.well)
    others_by_onset = [hazards.by_time_of_onset() for hazards in others]
    others_if_well = [hazards.if_always_well() for hazards in others]

    log_ill = if_ill + pt.log1mexp(-whole_window - _LEAST_HAZARD)
    log_well = if_well - whole_window
    log_onsets = log_shares - until_onset
    if others:
        log_ill = log_ill - _log_sum(log_onsets)
        log_onsets = log_onsets - reduce(add, others_by_onset)
        log_ill = log_ill + _log_sum(log_onsets)
        log_well = log_well - reduce(add, others_if_well)
    log_density = _log_sum(pt.stack([log_ill, log_well], axis=1))

    chance_of_onset = pt.exp(log_ill - log_density)
    onset_chances = pt.exp(log_onsets - _log_sum(log_onsets)[:, None])
    cumulative_hazards = []
    for by_onset, without_onset in zip([until_onset, *others_by_onset], [whole_window, *others_if_well]):
        with_onset = (onset_chances * by_onset).sum(axis=1)
        cumulative_hazards.append(chance_of_onset * with_onset + (1 - chance_of_onset) * without_onset)
    return _Unseen(log_density, chance_of_onset, cumulative_hazards)


def _log_sum(terms: Tensor) -> Tensor:
    """log Σ exp, along the second axis."""
    largest = disconnected_grad(terms.max(axis=1))
    return largest + pt.log(pt.exp(terms - largest[:, None]).sum(axis=1))
