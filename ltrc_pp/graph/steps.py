"""A graph as a list of NumPy calls, without those that a derivative's graph is full of and that compute nothing.

PyTensor's own rewrites would do more, but take seconds for each kernel.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Constant
from pytensor.tensor.elemwise import Elemwise

from ltrc_pp.graph.operations import Tensor, add_to_part, constant_index, kernel_of, kind_of, shuffled

_UNCHANGED = {"Identity", "SpecifyShape", "DisconnectedGrad"}
_NEUTRAL = {"Add": 0, "Mul": 1}


class Instruction(NamedTuple):
    """One call. Its variables are those of the graph, which state their types."""

    kind: str
    kernel: Callable[..., Any]
    inputs: tuple[Any, ...]
    outputs: tuple[Tensor, ...]
    detail: Any = None  # a constant index, or a new order of axes
    is_elementwise: bool = False


class Simplified:
    """The steps of some nodes, in their order, with the constants worked out."""

    def __init__(self, nodes: Iterable[Any]) -> None:
        self.steps: list[Instruction] = []
        self.constants: dict[Tensor, Any] = {}
        self._same: dict[Tensor, Tensor] = {}
        self._made_by: dict[Tensor, Instruction] = {}
        for node in nodes:
            self._take(node)

    def source(self, variable: Tensor) -> Tensor:
        """The variable that stands for one of the graph's."""
        if isinstance(variable, Constant):
            self.constants[variable] = variable.data
        return self._same.get(variable, variable)

    def _take(self, node: Any) -> None:
        inputs, is_elementwise = tuple(map(self.source, node.inputs)), isinstance(node.op, Elemwise)
        step = Instruction(kind_of(node), kernel_of(node), inputs, tuple(node.outputs), None, is_elementwise)
        if len(step.outputs) == 1 and all(each in self.constants for each in step.inputs):
            with np.errstate(all="ignore"):
                self.constants[step.outputs[0]] = step.kernel(*(self.constants[each] for each in step.inputs))
            return
        if step.kind in _UNCHANGED:
            step = step._replace(kind="Identity")
        elif step.kind == "DimShuffle":
            step = self._one_shuffle(step, node.op.new_order)
        elif step.kind == "Second":
            step = self._by_shape_alone(step)
        elif step.kind == "Subtensor" and (index := constant_index(node)) is not None:
            step = step._replace(kernel=itemgetter(index), inputs=step.inputs[:1])
        elif step.kind == "IncSubtensor" and (index := constant_index(node)) is not None:
            step = Instruction("AddToPart", partial(add_to_part, index), step.inputs[:2], step.outputs, index)
        elif is_elementwise:
            step = self._without_zeros(self._without_fills(step))
        if step.kind == "Identity":
            self._same[step.outputs[0]] = step.inputs[0]
        else:
            self._append(step)

    def _append(self, step: Instruction) -> None:
        self.steps.append(step)
        self._made_by.update(dict.fromkeys(step.outputs, step))

    def _earlier(self, variable: Tensor, *kinds: str) -> Instruction | None:
        step = self._made_by.get(variable)
        return step if step and step.kind in kinds else None

    def _one_shuffle(self, step: Instruction, order: Sequence[Any]) -> Instruction:
        """Two rearrangements of axes in a row are one."""
        (source,) = step.inputs
        if earlier := self._earlier(source, "DimShuffle"):
            source, order = earlier.inputs[0], [axis if axis == "x" else earlier.detail[axis] for axis in order]
        kind = "Identity" if list(order) == list(range(source.ndim)) else "DimShuffle"
        return Instruction(kind, shuffled(source.ndim, order), (source,), step.outputs, order)

    def _by_shape_alone(self, step: Instruction) -> Instruction:
        """A fill reads only the shape of its first input, which need then not be kept, nor even computed."""
        like, value = step.inputs
        if _has_every_axis([value], step.outputs[0]):
            return step._replace(kind="Identity", inputs=(value,))
        blank = like.type()
        self._append(Instruction("Blank", lambda array: np.broadcast_to(0.0, np.shape(array)), (like,), (blank,)))
        return step._replace(inputs=(blank, value))

    def _without_fills(self, step: Instruction) -> Instruction:
        """An elementwise operation broadcasts by itself, as long as some input has each of the result's axes."""
        inputs = list(step.inputs)
        for place, variable in enumerate(step.inputs):
            if fill := self._earlier(variable, "Second"):
                trial = [*inputs[:place], fill.inputs[1], *inputs[place + 1 :]]
                inputs = trial if _has_every_axis(trial, step.outputs[0]) else inputs
        return step._replace(inputs=tuple(inputs))

    def _without_zeros(self, step: Instruction) -> Instruction:
        """Skip adding zero and multiplying by one. Add a slice's derivative in place, and not as a whole array."""
        if step.kind not in _NEUTRAL or len(step.inputs) != 2:
            return step
        for kept, other in (step.inputs, step.inputs[::-1]):
            if kept.dtype != step.outputs[0].dtype or not _has_every_axis([kept], step.outputs[0]):
                continue
            if self._is_all(other, _NEUTRAL[step.kind]):
                return step._replace(kind="Identity", inputs=(kept,))
            part = self._earlier(other, "AddToPart")
            if step.kind == "Add" and part and self._is_all(part.inputs[0], 0) and _has_every_axis([other], kept):
                return part._replace(inputs=(kept, part.inputs[1]), outputs=step.outputs)
        return step

    def _is_all(self, variable: Tensor, value: float) -> bool:
        if fill := self._earlier(variable, "Second", "Alloc", "DimShuffle"):
            return self._is_all(fill.inputs[fill.kind == "Second"], value)
        return variable in self.constants and bool(np.all(self.constants[variable] == value))


def _has_every_axis(inputs: Sequence[Tensor], result: Tensor) -> bool:
    patterns = zip(result.broadcastable, *(each.broadcastable for each in inputs))
    return all(single or not all(others) for single, *others in patterns)
