"""The table of parameter blocks. This is the one place that knows their order, in θ and in reports."""

import math
from collections.abc import Sequence
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, leaves, map_leaves
from ltrc_pp.design.design import Design
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.base import Block, FirstLook, Parameters, Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import ops_for

_OF_SEVERAL_BLOCKS = (
    "hazards",
    "coefs",
    "extras",
    "further",
    "factors",
    "of_curves",
    "within",
)  # each other part of θ is one block


class ParameterTable:
    """θ is the blocks' entries end to end. A report has their variables in that order, but with the baselines' last."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = sorted(blocks, key=lambda block: Parameters._fields.index(block.part))
        ends = accumulate((block.size for block in self.blocks), initial=0)
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.size: int = self.slices[-1].stop
        self.places = self.by_part(self.slices)._replace(group_effects=slice(self.size, None))
        in_theta = [
            variable._replace(entries=place.start + variable.entries)
            for block, place in zip(self.blocks, self.slices)
            for variable in block.variables
        ]
        self._order = np.argsort([variable.is_last for variable in in_theta], kind="stable")
        self.variables: list[Variable] = [in_theta[index] for index in self._order]
        self._ends = np.cumsum([len(variable.labels) for variable in self.variables])

    @property
    def labels(self) -> list[str]:
        """The label of each reported parameter."""
        return [label for variable in self.variables for label in variable.labels]

    @property
    def common_labels(self) -> list[str]:
        """Those that the model has under every likelihood."""
        return [label for variable in self.variables if variable.role != "entry" for label in variable.labels]

    @property
    def roles(self) -> Array:
        """The role of each reported parameter."""
        return np.array([variable.role for variable in self.variables for _ in variable.labels])

    def places_of(self, *names: str) -> Array:
        """Where some variables' entries are in a report."""
        places = self.by_variable(np.arange(self._ends[-1]))
        by_name = {variable.name: of_variable for variable, of_variable in zip(self.variables, places)}
        return np.concatenate([by_name[name] for name in names])

    def entries_of(self, blocks: Sequence[Block]) -> Array:
        """Where some blocks' entries are in θ."""
        places = [self.slices[self.blocks.index(block)] for block in blocks]
        return np.array([entry for place in places for entry in range(place.start, place.stop)], int)

    def entry(self, index: int) -> tuple[Variable, str]:
        """The variable that an entry of θ before L belongs to, and its label."""
        for variable in self.variables:
            for label, entry in zip(variable.labels, variable.entries):
                if entry == index:
                    return variable, label
        raise IndexError(f"No variable is entry {index} of θ.")

    def by_part(self, by_block: Sequence[Any]) -> Parameters:
        """Something of each block, arranged as the parts of θ."""
        parts: dict[str, Any] = dict.fromkeys(_OF_SEVERAL_BLOCKS, ())
        for block, value in zip(self.blocks, by_block):
            if block.part in _OF_SEVERAL_BLOCKS:
                parts[block.part] += (value,)
            else:
                parts[block.part] = value
        return Parameters(**parts)

    def by_block(self, by_variable: Sequence[Any]) -> list[list[Any]]:
        """Something of each reported variable, grouped by block."""
        remaining = (by_variable[index] for index in np.argsort(self._order))
        return [list(islice(remaining, len(block.variables))) for block in self.blocks]

    def by_variable(self, reported: Any) -> list[Any]:
        """Something of each reported parameter, along the last axis, cut into one piece for each variable."""
        return np.split(reported, self._ends[:-1], axis=-1)

    def unpack(self, theta: Any) -> Parameters:
        """Split θ, an array or a tensor, into its parts. A second axis, with a θ for each subject, stays last."""
        parts = map_leaves(lambda place: theta[place], self.places)
        count = math.isqrt(self.places.factor.stop - self.places.factor.start)
        return parts._replace(factor=parts.factor.reshape((count, count, *tuple(theta.shape)[1:])))

    def pack(self, parameters: Parameters) -> Array:
        """Join arrays into θ."""
        return np.concatenate([np.ravel(part) for part in leaves(parameters)])

    def report(self, theta: Any) -> Any:
        """θ, an array or a tensor, as users read it."""
        values = []
        for block, place in zip(self.blocks, self.slices):
            values += block.report(theta[place])
        return ops_for(theta).concatenate([values[index] for index in self._order])

    def unreport(self, values: Array) -> Array:
        """The θ that `report` would turn into these values, with levels of zero."""
        by_block = self.by_block(self.by_variable(values))
        return np.concatenate([block.unreport(of_block) for block, of_block in zip(self.blocks, by_block)])

    def allows(self, values: Array) -> Array:
        """Which of some reported values are possible."""
        pieces = zip(self.variables, self.by_variable(values))
        return np.concatenate([variable.transform.allows(value) for variable, value in pieces])

    def limits(self, estimates: Array, reach: Array) -> Array:
        """The limits (2, ·) of Wald intervals, each on its parameter's own scale."""
        pieces = zip(self.variables, self.by_variable(estimates), self.by_variable(reach))
        with np.errstate(all="ignore"):
            return np.hstack([variable.transform.limits(estimate, extent) for variable, estimate, extent in pieces])

    def log_jacobian(self, theta: Tensor) -> Tensor:
        """The sum of the blocks' log-Jacobians."""
        return sum(block.log_jacobian(theta[place]) for block, place in zip(self.blocks, self.slices))

    def start(self, look: FirstLook) -> Array:
        """The θ at which the optimizer's coordinates are zero."""
        return np.concatenate([block.start(look) for block in self.blocks])

    def priors(self, look: FirstLook) -> dict[str, Prior]:
        """The default priors, by variable. A step baseline has one for its jumps, though they are no part of θ."""
        priors = [prior for block in self.blocks for prior in block.priors(look)]
        pairs = zip(self.variables, (priors[index] for index in self._order))
        return {variable.name: prior for variable, prior in pairs if variable.labels or variable.role == "baseline"}

    def penalties(self, design: Design) -> list[Quadratic]:
        """All blocks' penalties."""
        penalties = []
        for block, place in zip(self.blocks, self.slices):
            penalties += [penalty.at(place.start + penalty.entries) for penalty in block.penalties(design)]
        return penalties
