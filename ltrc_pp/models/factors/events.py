"""The factor of one cause's counting process, under the hazard (2.2) of Su and Wang (2012)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pytensor.tensor as pt

from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Risk
from ltrc_pp.design.risk_rows import RiskRows
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.factors.base import BatchUnits, FactorArrays, LikelihoodFactor, Observer, Weights, owner_of
from ltrc_pp.models.parameters.base import Block
from ltrc_pp.models.parameters.blocks import HazardBlock
from ltrc_pp.models.symbolic import symbolic, symbolic_compact_rows, symbolic_rows
from ltrc_pp.models.trajectory import AnyEffects

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure


@dataclass(frozen=True)
class EventFactor(LikelihoodFactor):
    """Σ η(event) − H, where H = Σ weight·exp(η) over the rows at risk.

    A step baseline's jumps are those weights. The logarithm of the jump at each event does not depend on b, and is
    added outside the integral. With a background, an event gives log(rate + exp η), and H gains the rate's integral.
    """

    cause: int
    illness: int | None = None  # one that begins unseen, and whose `OnsetFactor` holds a part of this cause's H

    bears_on_entry = True

    @property
    def weight_arrays(self) -> int:
        return 1

    def blocks(self, design: Design) -> list[Block]:
        cause = design.causes[self.cause]
        return [HazardBlock(self.cause, owner_of(design, cause.formula.name), cause)]

    def arrays(self, units: BatchUnits) -> FactorArrays:
        assert isinstance(units.follow_up, RiskRows)
        risk, slots = units.follow_up.risk(self.cause, units.numbers)
        return FactorArrays(risk, (slots,))

    def symbolic(self, structure: "Structure") -> Risk:
        return Risk(
            events=symbolic(2),
            at_events=symbolic_rows(structure, self.cause),
            at_risk=symbolic_compact_rows(structure.net, self.cause),
            expected=(symbolic(2),) if structure.causes[self.cause].has_background else (),
        )

    def rows(self, data: Risk) -> int:
        return int(data.events.shape[1])

    def risks(self, data: Risk) -> Mapping[int, Risk]:
        return {self.cause: data}

    def log_density(self, graph: "Graph", data: Risk, weights: Weights, effects: AnyEffects) -> Tensor:
        at_events, cumulative_hazard = self.events_and_total(graph, data, weights, effects)
        return at_events - cumulative_hazard

    def events_and_total(
        self, graph: "Graph", risk: Risk, weights: Weights, effects: AnyEffects
    ) -> tuple[Tensor, Tensor]:
        """Σ η(event) and H: (n, Q) each. With weights for the events, H is at least weight·exp(η) at a typical one."""
        at_events = graph.at_events(self.cause, risk.events, risk.at_events, effects)
        cumulative_hazard = graph.cumulative_hazard(self.cause, risk.at_risk, weights[0], effects)
        for of_background in risk.expected:
            cumulative_hazard = cumulative_hazard + of_background[:, 0, None]
        if self.cause not in graph.log_event_weights:
            return at_events, cumulative_hazard
        count = risk.events.sum(axis=1)[:, None]
        log_least = (at_events + graph.log_event_weights[self.cause][:, None]) / pt.maximum(count, 1)
        least = pt.switch(count > 0, pt.exp(log_least), -1.0)
        return at_events, pt.maximum(cumulative_hazard, least)

    def observe(self, observer: Observer, graph: "Graph", data: Risk, weights: Weights, effects: AnyEffects) -> None:
        at_events, cumulative_hazard = self.events_and_total(graph, data, weights, effects)
        log_hazards = at_events[:, 0] + observer.log_jumps(self.cause)
        if self.illness is None:
            observer.counts(self.cause, log_hazards, cumulative_hazard[:, 0])
        else:  # with a part of its H elsewhere, it is no Poisson count
            observer.onset_density(self.illness, log_hazards - cumulative_hazard[:, 0])
