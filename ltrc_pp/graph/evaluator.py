"""Running a PyTensor graph, and its gradients, with NumPy, at once and from any thread."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.program import Program, TwoStages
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
        with BUILDING:
            weights = self._values(pt.as_tensor(weight, dtype="float64") for weight in weighted.values())
            return gradients(self._recording.tape, list(zip(self._values(weighted), weights)), self._values(inputs))

    def function(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor | Value]) -> Function:
        """The function that gives some tensors, or some `gradients`."""
        with BUILDING:
            return Program(self._values(inputs), self._values(outputs))

    def in_two_stages(
        self, early: Sequence[Tensor], late: Sequence[Tensor], outputs: Sequence[Tensor | Value]
    ) -> Callable[..., Function]:
        """The same, for when only the `late` inputs change from call to call."""
        with BUILDING:
            return TwoStages(self._values(early), self._values(late), self._values(outputs))

    def _values(self, tensors: Iterable[Tensor | Value]) -> list[Value]:
        return [tensor if isinstance(tensor, Value) else self._recording.value_of(tensor) for tensor in tensors]


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor], stabilize: bool = False) -> Function:
    """One such function. `stabilize` applies the rewrites that users' expressions may count on, such as log(1 + x)."""
    return Evaluator().function(inputs, with_stable_elements(outputs) if stabilize else outputs)
