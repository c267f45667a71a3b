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

# The kinds of step whose result is their first input.
_UNCHANGED = {"Identity", "SpecifyShape", "DisconnectedGrad"}
# The operand with which each of these changes nothing.
_NEUTRAL = {"Add": 0, "Mul": 1}


class Instruction(NamedTuple):
    """One call. Its variables are those of the graph, which state their types.

    Its `kind` is PyTensor's name for the operation, such as "Second" for a fill, which broadcasts its second input
    against its first. Two are added here: "AddToPart" adds at a constant index, and "Blank" keeps only a shape.
    """

    kind: str
    kernel: Callable[..., Any]
    inputs: tuple[Any, ...]
    outputs: tuple[Tensor, ...]
    detail: Any = None  # a constant index, or a new order of axes
    is_elementwise: bool = False

    def passing_on(self, variable: Tensor) -> "Instruction":
        """The step that gives a variable as it is, in place of this one's result."""
        return self._replace(kind="Identity", inputs=(variable,))


class Simplified:
    """The steps of some nodes, in their order, with the constants worked out."""

    def __init__(self, nodes: Iterable[Any]) -> None:
        self.steps: list[Instruction] = []
        self.constants: dict[Tensor, Any] = {}
        self._same_as: dict[Tensor, Tensor] = {}  # for the result of each step that was left out
        self._made_by: dict[Tensor, Instruction] = {}
        for node in nodes:
            self._add_node(node)

    def source(self, variable: Tensor) -> Tensor:
        """The variable that stands for one of the graph's. If it is a constant, its value is noted."""
        if isinstance(variable, Constant):
            self.constants[variable] = variable.data
        return self._same_as.get(variable, variable)

    def _add_node(self, node: Any) -> None:
        step = Instruction(
            kind=kind_of(node),
            kernel=kernel_of(node),
            inputs=tuple(map(self.source, node.inputs)),
            outputs=tuple(node.outputs),
            is_elementwise=isinstance(node.op, Elemwise),
        )
        if len(step.outputs) == 1 and all(source in self.constants for source in step.inputs):
            operands = [self.constants[source] for source in step.inputs]
            with np.errstate(all="ignore"):
                self.constants[step.outputs[0]] = step.kernel(*operands)
            return
        step = self._simpler(step, node)
        if step.kind == "Identity":
            self._same_as[step.outputs[0]] = step.inputs[0]
        else:
            self._append(step)

    def _simpler(self, step: Instruction, node: Any) -> Instruction:
        """A node's step in a form that costs less, if it has one."""
        if step.kind in _UNCHANGED:
            return step.passing_on(step.inputs[0])
        if step.kind == "DimShuffle":
            return self._one_shuffle(step, node.op.new_order)
        if step.kind == "Second":
            return self._by_shape_alone(step)
        if step.kind in ("Subtensor", "IncSubtensor"):
            return _with_constant_index(step, node)
        if step.is_elementwise:
            return self._without_neutral_operand(self._without_fills(step))
        return step

    def _append(self, step: Instruction) -> None:
        self.steps.append(step)
        for result in step.outputs:
            self._made_by[result] = step

    def _step_that_made(self, variable: Tensor, *kinds: str) -> Instruction | None:
        """The step whose result a variable is, if that is of one of these kinds."""
        step = self._made_by.get(variable)
        return step if step and step.kind in kinds else None

    def _one_shuffle(self, step: Instruction, order: Sequence[Any]) -> Instruction:
        """Two rearrangements of axes in a row are one."""
        (source,) = step.inputs
        if earlier := self._step_that_made(source, "DimShuffle"):
            (source,) = earlier.inputs
            order = [axis if axis == "x" else earlier.detail[axis] for axis in order]
        if list(order) == list(range(source.ndim)):
            return step.passing_on(source)
        return step._replace(kernel=shuffled(source.ndim, order), inputs=(source,), detail=order)

    def _by_shape_alone(self, step: Instruction) -> Instruction:
        """A fill reads only the shape of its first input, which need then not be kept, nor even computed."""
        like, value = step.inputs
        if _has_every_axis([value], step.outputs[0]):
            return step.passing_on(value)
        blank = like.type()
        self._append(Instruction("Blank", _blank_like, inputs=(like,), outputs=(blank,)))
        return step._replace(inputs=(blank, value))

    def _without_fills(self, step: Instruction) -> Instruction:
        """An elementwise operation broadcasts by itself, as long as some input has each of the result's axes."""
        inputs = list(step.inputs)
        for place, variable in enumerate(step.inputs):
            if fill := self._step_that_made(variable, "Second"):
                _, value = fill.inputs
                unfilled = [*inputs[:place], value, *inputs[place + 1 :]]
                if _has_every_axis(unfilled, step.outputs[0]):
                    inputs = unfilled
        return step._replace(inputs=tuple(inputs))

    def _without_neutral_operand(self, step: Instruction) -> Instruction:
        """Skip adding zero and multiplying by one. Add a slice's derivative in place, and not as a whole array."""
        if step.kind not in _NEUTRAL or len(step.inputs) != 2:
            return step
        result = step.outputs[0]
        for kept, other in (step.inputs, step.inputs[::-1]):
            if kept.dtype != result.dtype or not _has_every_axis([kept], result):
                continue
            if self._is_all(other, _NEUTRAL[step.kind]):
                return step.passing_on(kept)
            addition = self._step_that_made(other, "AddToPart")
            if step.kind == "Add" and addition:
                base, amount = addition.inputs
                if self._is_all(base, 0) and _has_every_axis([other], kept):
                    return addition._replace(inputs=(kept, amount), outputs=step.outputs)
        return step

    def _is_all(self, variable: Tensor, value: float) -> bool:
        """Whether every element of a variable is known to have this value."""
        if fill := self._step_that_made(variable, "Second"):
            return self._is_all(fill.inputs[1], value)
        if reshaping := self._step_that_made(variable, "Alloc", "DimShuffle"):
            return self._is_all(reshaping.inputs[0], value)
        return variable in self.constants and bool(np.all(self.constants[variable] == value))


def _with_constant_index(step: Instruction, node: Any) -> Instruction:
    """A step that takes a part of an array or adds to one, with its index built in if that is a constant."""
    index = constant_index(node)
    if index is None:
        return step
    if step.kind == "Subtensor":
        return step._replace(kernel=itemgetter(index), inputs=step.inputs[:1])
    return step._replace(kind="AddToPart", kernel=partial(add_to_part, index), inputs=step.inputs[:2], detail=index)


def _blank_like(array: Any) -> Any:
    """An array of the same shape that takes no memory."""
    return np.broadcast_to(0.0, np.shape(array))


def _has_every_axis(inputs: Sequence[Tensor], result: Tensor) -> bool:
    """Whether some inputs give a result its shape: wherever they all have a length of 1, so has the result."""
    patterns = zip(result.broadcastable, *(source.broadcastable for source in inputs))
    for result_is_single, *inputs_are_single in patterns:
        if all(inputs_are_single) and not result_is_single:
            return False
    return True
