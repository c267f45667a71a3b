"""The factors of the markers whose measurements are not Gaussian in b, and of trajectories that have none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Visits
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.factors.base import (
    BatchUnits,
    FactorArrays,
    LikelihoodFactor,
    Observer,
    Simulator,
    Weights,
    owner_of,
)
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import Block
from ltrc_pp.models.symbolic import symbolic_visits
from ltrc_pp.models.trajectory import AnyEffects

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure


@dataclass(frozen=True)
class TrajectoryFactor(LikelihoodFactor):
    """A trajectory that only others read: a latent one, or a parameter of a family or a curve. It adds no density.

    Its data are one `Visits` for each of the `trajectories`.
    """

    index: int
    marker: MarkerModel

    @property
    def trajectories(self) -> list[int]:
        """Itself and its family's parameters. Those are read at its visits, and so hold no data themselves."""
        if self.marker.owner is not None:
            return []
        return [self.index, *(index for _, index in self.marker.modelled)]

    def blocks(self, design: Design) -> list[Block]:
        marker_design = design.markers[self.index]
        owner = owner_of(design, marker_design.formula.name)
        return [
            self.marker.coefs(self.index, owner, marker_design),
            self.marker.block(self.index, owner, marker_design.formula),
        ]

    def arrays(self, units: BatchUnits) -> FactorArrays:
        return FactorArrays(tuple(units.markers[index].padded(units.subjects) for index in self.trajectories))

    def symbolic(self, structure: "Structure") -> Any:
        return tuple(symbolic_visits(structure, index) for index in self.trajectories)

    def blank(self, data: Any) -> Any:
        return tuple(visits.absent() for visits in data)

    def rows(self, data: Any) -> int:
        return sum(visits.present.shape[1] for visits in data)

    def visits(self, data: Any) -> Mapping[int, Visits]:
        return dict(zip(self.trajectories, data))

    def log_density(self, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> Tensor | None:
        return None


class MarkerFactor(TrajectoryFactor):
    """A marker's measurements, which are independent given b: Σ_j log f(y_j | m(t_j)), for any family f."""

    def log_density(self, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> Tensor | None:
        return self.of_measurements(graph, data, effects)

    def of_measurements(self, graph: "Graph", data: Any, effects: AnyEffects) -> Tensor:
        """That sum: (n, Q)."""
        by_trajectory = self.visits(data)
        visits = by_trajectory[self.index]
        m, arguments = graph.measured(self.index, by_trajectory, effects)
        by_visit = self.marker.log_density(visits.response[:, :, None], m, arguments)
        return effects.total(visits.present, by_visit)

    def observe(self, observer: Observer, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> None:
        observer.measurements(self.index)

    def draw(self, simulator: Simulator) -> None:
        simulator.measurements(self.index)
