"""Drawing with NumPy from a distribution of PyMC's, once for each element of its arguments. Nothing is compiled."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.op import RandomVariable

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.stability import inline

# The length of the vectors that a function is tried with, which no list of components or cutpoints should have.
_TRIAL_LENGTH = 37


class Sampler:
    """Draws from what a function makes of single numbers of some types."""

    def __init__(self, distribution: Callable[..., Tensor], dtypes: Sequence[str]) -> None:
        self._dtypes = dtypes
        with BUILDING, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            vectors = [pt.vector(dtype=dtype) for dtype in dtypes]
            if _takes_vectors(distribution, dtypes):
                variable = distribution(*vectors)
            else:
                variable = _vectorized(distribution, vectors)
            self._generators = generators_of(variable)
            self._function = pytensor.function(vectors, variable, on_unused_input="ignore")

    def __call__(self, rng: np.random.Generator, arguments: Array) -> Array:
        """A value for each column of the arguments (·, n); NaN where the distribution refuses them."""
        count = arguments.shape[1]
        if count == 0:
            return np.empty(0)
        with BUILDING, np.errstate(all="ignore"), suppress(ValueError):
            for generator in self._generators:
                generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
            return np.asarray(self._function(*map(np.asarray, arguments, self._dtypes)), float)
        if count == 1:
            return np.full(1, np.nan)
        return np.concatenate([self(rng, half) for half in np.array_split(arguments, 2, axis=1)])


def generators_of(variable: Tensor) -> list[Any]:
    """The sources of a variable's random numbers."""
    from pymc.pytensorf import find_rng_nodes

    return list(find_rng_nodes([variable]))


def _takes_vectors(distribution: Callable[..., Tensor], dtypes: Sequence[str]) -> bool:
    """Whether vectors give independent draws. With a list such as [p, 1 − p], or in m + Normal.dist(), they do not."""
    with suppress(Exception):  # whatever PyMC raises of shapes that do not match
        variable = distribution(*(pt.tensor(dtype=dtype, shape=(_TRIAL_LENGTH,)) for dtype in dtypes))
        shapes = [source.type.shape for source in variable.owner.inputs if isinstance(source, pt.TensorVariable)]
        has_list_first = any(len(shape) > 1 and shape[-1] == _TRIAL_LENGTH for shape in shapes)
        is_distribution = hasattr(variable.owner.op, "ndim_supp")
        return is_distribution and variable.ndim == 1 and not has_list_first
    return False


def _vectorized(distribution: Callable[..., Tensor], vectors: Sequence[Tensor]) -> Tensor:
    """The distribution of single numbers, with every random number in it drawn anew for each element."""
    numbers = [pt.scalar(dtype=vector.dtype) for vector in vectors]
    graph = FunctionGraph(outputs=[distribution(*numbers)], clone=True, copy_inputs=False, copy_orphans=False)
    inline(graph)
    zero = pt.scalar(dtype="int8")
    for node in graph.toposort():
        if isinstance(node.op, RandomVariable):
            last = node.inputs[-1]
            graph.change_node_input(node, len(node.inputs) - 1, last + zero, import_missing=True, check=False)
    zeros = pt.zeros_like(vectors[0], dtype="int8")
    return vectorize_graph(graph.outputs[0], {zero: zeros, **dict(zip(numbers, vectors))})
