"""The factors that a model is given, besides those that its formulas describe."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence

import cloudpickle
import pytensor.tensor as pt

from ltrc_pp.errors import some
from ltrc_pp.graph.frozen import PickledByValue, frozen
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.users_functions import users_expression
from ltrc_pp.models.factors.base import LikelihoodFactor
from ltrc_pp.models.parameters.table import ParameterTable


class FurtherFactors(PickledByValue):
    """Copies of some factors as they were when a model was made, with their data."""

    def __init__(self, factors: Sequence[LikelihoodFactor] = ()) -> None:
        if not isinstance(factors, Sequence) or not all(isinstance(factor, LikelihoodFactor) for factor in factors):
            raise TypeError("`factors` must be a list of instances of `LikelihoodFactor`.")
        self._copies = frozen(list(factors))
        self.digest = ""  # the same in two models whose factors had the same classes and attributes
        self.identity = ""  # nothing is known of what the factors compute, so no other model shares their graphs
        if factors:
            self.digest = hashlib.sha256(cloudpickle.dumps(list(factors))).hexdigest()
            self.identity = uuid.uuid4().hex

    def __iter__(self) -> Iterator[LikelihoodFactor]:
        return iter(self._copies)

    def __len__(self) -> int:
        return len(self._copies)

    def holds(self, factor: LikelihoodFactor) -> bool:
        """Whether a factor is one of these."""
        return any(factor is copy for copy in self._copies)

    def in_stable_form(self, factor: LikelihoodFactor, log_density: Tensor) -> Tensor:
        """A factor's expression, with PyTensor's rewrites if the factor is one of these."""
        if not self.holds(factor):
            return log_density
        return users_expression(pt.as_tensor(log_density))

    def check_names(self, table: ParameterTable) -> None:
        """Refuse names by which the factors' parameters could be taken for others."""
        if not self:
            return
        blocks = [block.name for block in table.by_part(table.blocks).further]
        variables = [variable.name for variable in table.variables]
        for names in (blocks, variables):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            if repeated:
                raise ValueError(f"With these `factors` the model has the name {some(repeated)} twice. Rename one.")


NO_FURTHER_FACTORS = FurtherFactors()
