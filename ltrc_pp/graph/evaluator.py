"""Running a PyTensor graph, and its gradients, with NumPy, at once and from any thread."""

from collections.abc import Callable, Mapping, Sequence

import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.program import Program
from ltrc_pp.graph.recording import Recording
from ltrc_pp.graph.reverse import gradients
from ltrc_pp.graph.stability import with_stable_elements
from ltrc_pp.graph.steps import Value
from ltrc_pp.graph.tape import Tape

Function = Callable[..., list[Array]]


class Evaluator:
    """Makes functions with at most one NumPy call per node. Their graphs may overlap, and are gone through once.

    PyTensor's own Python linker keeps its values in shared storage, so threads cannot use it, and in PyTensor 2 it
    loops over elements.
    """

    def __init__(self) -> None:
        self._recording = Recording(Tape())

    def gradients(self, weighted: Mapping[Tensor, Tensor], inputs: Sequence[Tensor]) -> list[Value]:
        """The gradients in some inputs of Σ tensor·weight, for tensors with weights that are held constant."""
        value_of = self._recording.value_of
        with BUILDING:
            weights = [
                (value_of(tensor), value_of(pt.as_tensor(weight, dtype="float64")))
                for tensor, weight in weighted.items()
            ]
            return gradients(self._recording.tape, weights, list(map(value_of, inputs)))

    def function(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor | Value]) -> Function:
        """The function that gives some tensors, or some `gradients`."""
        value_of = self._recording.value_of
        with BUILDING:
            results = [output if isinstance(output, Value) else value_of(output) for output in outputs]
            return Program(list(map(value_of, inputs)), results)


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor], stabilize: bool = False) -> Function:
    """One such function. `stabilize` applies the rewrites that users' expressions may count on, such as log(1 + x)."""
    return Evaluator().function(inputs, with_stable_elements(outputs) if stabilize else outputs)
