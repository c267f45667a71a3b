"""A user's factor as a term of the likelihood: Σ_j log f(outcome_j | what it reads of b at t_j)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, map_leaves
from ltrc_pp.data.factor_rows import FactorRows
from ltrc_pp.design.design import Design
from ltrc_pp.design.factors import FactorOutcomes, padded_outcomes
from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.models.factors.base import BatchUnits, FactorArrays, LikelihoodFactor, Observer, Simulator, Weights
from ltrc_pp.models.factors.users import TracedFactor
from ltrc_pp.models.families.density_checks import is_ever_possible, is_of_whole_numbers
from ltrc_pp.models.families.links import under_likeliest_link
from ltrc_pp.models.families.own import kept_finite
from ltrc_pp.models.names import unused
from ltrc_pp.models.parameters.base import Block, Owner
from ltrc_pp.models.parameters.blocks import FactorBlock
from ltrc_pp.models.parameters.transforms import POSITIVE, parameter_state, split
from ltrc_pp.models.symbolic import symbolic, symbolic_path
from ltrc_pp.models.trajectory import AnyEffects, by_subject

if TYPE_CHECKING:
    from ltrc_pp.models.expressions import Graph
    from ltrc_pp.models.structure import Structure


@dataclass(frozen=True, eq=False)
class OwnFactor(LikelihoodFactor):
    """Its data are `FactorOutcomes`."""

    index: int  # among the user's factors
    formula: FactorFormula
    code: TracedFactor

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells its graph from another's."""
        return self.formula.paths, len(self.formula.columns), self.code.parameters, self.code.traced.identity

    @property
    def _stem(self) -> str:
        return unused(self.formula.outcome, taken=())

    def probed(self) -> Probed:
        """Its log-density, for arrays."""
        return replace(self.code.traced.probed(), parameters=parameter_state(self.code.parameters))

    def values(self, entries: Any) -> list[Any]:
        """Each parameter's value, from its entries of θ, which may be a tensor."""
        return [parameter.transform.values(entry) for parameter, entry in split(self.code.parameters, entries)]

    def blocks(self, design: Design) -> list[Block]:
        return [FactorBlock(self.index, Owner(self.formula.outcome, self._stem), self.code.parameters)]

    def arrays(self, units: BatchUnits) -> FactorArrays:
        return FactorArrays(padded_outcomes(units.design, units.cohort, self.index, units.subjects))

    def symbolic(self, structure: "Structure") -> FactorOutcomes:
        return FactorOutcomes(
            outcome=symbolic(2),
            present=symbolic(2),
            columns=tuple(symbolic(2) for _ in self.formula.columns),
            paths=tuple(symbolic_path(structure, term) for term in self.formula.paths),
        )

    def blank(self, data: FactorOutcomes) -> Any:
        unmeasured = data._replace(present=np.zeros_like(data.present))
        return map_leaves(lambda array: array[:, :1].copy(), unmeasured)

    def rows(self, data: FactorOutcomes) -> int:
        return int(data.present.shape[1])

    def log_density(self, graph: "Graph", data: FactorOutcomes, weights: Weights, effects: AnyEffects) -> Tensor:
        terms = graph.terms(effects)
        read = [terms.along(term, path).at(effects) for term, path in zip(self.formula.paths, data.paths)]
        columns = [column[:, :, None] for column in data.columns]
        values = self.values(graph.parameters.factors[self.index])
        parameters = [by_subject(value, dimensions=3) for value in values]
        by_row = kept_finite(self.code.traced, [data.outcome[:, :, None], *read, *columns, *parameters])
        return effects.total(data.present, by_row)

    def observe(self, observer: Observer, graph: "Graph", data: Any, weights: Weights, effects: AnyEffects) -> None:
        log_density = self.log_density(graph, data, weights, effects)[:, 0]
        is_possible = log_density > IMPOSSIBLE / 2
        observer.density(f"{self._stem}_log_density", pt.switch(is_possible, log_density, -np.inf))

    def draw(self, simulator: Simulator) -> None:
        simulator.outcomes(self)

    def linked(self, rows: FactorRows, place: int) -> Array:
        """The outcomes roughly on the scale of one of the terms that it reads, with the others at zero."""

        def log_density(m: Array, size: float) -> Array:
            read = [m if other == place else 0.0 for other in range(len(self.formula.paths))]
            entries = [
                self.code.first_entries.get(name, np.log(size) if transform == POSITIVE else 0.0)
                for name, transform, _ in self.code.parameters
            ]
            arguments = [rows.outcome, *read, *rows.columns.T, *self.values(entries)]
            return self.probed().at(np.array(np.broadcast_arrays(*arguments)))

        is_discrete = bool((rows.outcome % 1 == 0).all())
        return under_likeliest_link(rows.outcome, list(rows.columns.T), log_density, is_discrete=is_discrete)

    def check_support(self, rows: FactorRows, ids: Sequence[object]) -> None:
        """Refuse outcomes that have no chance, whatever is read of b and whatever the parameters are."""
        later_terms = [None] * (len(self.formula.paths) - 1)
        given: list[Array | None] = [*later_terms, *rows.columns.T, *[None] * len(self.code.parameters)]
        is_impossible = ~is_ever_possible(self.probed(), rows.outcome, rows.outcome, given)
        if is_of_whole_numbers(self.probed()):
            is_impossible |= rows.outcome % 1 != 0
        if is_impossible.any():
            raise DataError(
                f"'{self.formula.outcome}' (ids {some(ids[i] for i in rows.subject[is_impossible])}) has the values "
                f"{some(f'{value:g}' for value in rows.outcome[is_impossible])}, to which {self.code.name} gives no "
                "chance. Recode them. One that was not measured should be missing."
            )
