"""The factor of the states that are seen at examinations, between which any moves may have happened."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple, Self

from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import MoveRows, Panel
from ltrc_pp.design.panel_rows import PanelRows
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.passage import Course, Network, PassageLikelihood
from ltrc_pp.models.factors.base import BatchUnits, FactorArrays, LikelihoodFactor, Weights, owner_of
from ltrc_pp.models.parameters.base import Block
from ltrc_pp.models.parameters.blocks import HazardBlock
from ltrc_pp.models.parameters.misread import MisreadBlock, Mistakes
from ltrc_pp.models.symbolic import symbolic, symbolic_compact_rows, symbolic_rows
from ltrc_pp.models.trajectory import AnyEffects, by_subject

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure


class PassageInputs(NamedTuple):
    """All that a `Passage` takes besides the network."""

    course: Course
    log_hazards: tuple[Tensor, ...]
    log_rates: tuple[Tensor, ...]


@dataclass(frozen=True)
class PanelFactor(LikelihoodFactor):
    """The chance of a subject's readings, given their first state: 1'·E_J P_J ⋯ E_1 P_1·start.

    P_j holds the chances of the states after a gap, given those before it. E_j is diagonal, with the chance of the
    reading in each state, or else holds the hazards of entering an exact state. See "States at visits" in methods.md.
    """

    network: Network
    mistakes: Mistakes

    name = "states"
    bears_on_entry = True

    @classmethod
    def of(cls, diagram: StateDiagram) -> Self:
        """The factor of a diagram of moves."""
        ways = tuple((move.cause, move.source, move.target) for move in diagram.moves)
        mistakes = Mistakes(tuple(true for true, _ in diagram.mistakes))
        return cls(Network(len(diagram.names), ways, tuple(diagram.exact)), mistakes)

    def blocks(self, design: Design) -> list[Block]:
        blocks: list[Block] = [
            HazardBlock(index, owner_of(design, cause.formula.name), cause) for index, cause in enumerate(design.causes)
        ]
        if self.mistakes.true_states:
            blocks.append(MisreadBlock(design.formulas.diagram, self.mistakes))
        return blocks

    def arrays(self, units: BatchUnits) -> FactorArrays:
        assert isinstance(units.follow_up, PanelRows)
        return FactorArrays(units.follow_up.panel(units.numbers))

    def symbolic(self, structure: "Structure") -> Panel:
        moves = [
            MoveRows(
                at_nodes=symbolic_compact_rows(structure, cause),
                log_weights=symbolic(2),
                at_entry=(symbolic_rows(structure, cause),) if cause in self.network.entering else (),
            )
            for cause in range(self.network.hazards)
        ]
        return Panel(
            start=symbolic(2),
            readings=symbolic(3),
            by_mistake=tuple(symbolic(3) for _ in self.mistakes.true_states),
            entered=symbolic(3),
            steps=symbolic(1),
            positions=symbolic(2),
            moves=tuple(moves),
        )

    def rows(self, data: Panel) -> int:
        return sum(move.log_weights.shape[1] for move in data.moves)

    def log_density(self, graph: "Graph", data: Panel, weights: Weights, effects: AnyEffects) -> Tensor:
        course, log_hazards, log_rates = self.passage_inputs(graph, data, effects)
        log_likelihood, *_ = PassageLikelihood(self.network)(*course, *log_hazards, *log_rates)
        return log_likelihood

    def passage_inputs(self, graph: "Graph", data: Panel, effects: AnyEffects) -> PassageInputs:
        """The readings' chances and the moves' hazards, at some random effects."""
        log_hazards = []
        log_rates = []
        for cause, move in enumerate(data.moves):
            log_hazards.append(graph.log_shares_of_hazard(cause, move.at_nodes, move.log_weights, effects))
            log_rates += [graph.predictor(cause, rows, effects) for rows in move.at_entry]
        course = Course(
            start=data.start,
            readings=self._readings(graph, data),
            entered=data.entered,
            steps=data.steps,
            positions=data.positions,
        )
        return PassageInputs(course, tuple(log_hazards), tuple(log_rates))

    def _readings(self, graph: "Graph", data: Panel) -> Tensor:
        """The chance of each step's reading in each true state."""
        if not data.by_mistake:
            return data.readings
        chances = graph.structure.values_of(MisreadBlock.name, graph.parameters).values()
        changes = [by_subject(chance, dimensions=3) * change for chance, change in zip(chances, data.by_mistake)]
        return reduce(add, changes, data.readings)
