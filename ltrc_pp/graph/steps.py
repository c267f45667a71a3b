"""The pieces of a tape: arrays that are yet to be computed, and the NumPy calls that compute them."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

# For each axis of an array, whether it is known to have a length of 1. Only such axes are broadcast.
Singles = tuple[bool, ...]

# The kinds of step that read nothing of their input but its shape.
_READS_SHAPE = {"Shape", "Shape_i", "Blank"}
# Those whose result is a view, or at most a small array.
_VIEWS = {"Alloc", "Fill", "DimShuffle", "Declare"}
# Those whose result shares no memory with an input, besides NumPy's ufuncs.
_NEW_ARRAYS = {
    "AddToParts",
    "CappedExp",
    "Concatenate",
    "MatMul",
    "Sigmoid",
    "Softplus",
    "SumOfProducts",
    "Switch",
    "Total",
}
# Those whose result has a shape that follows from the inputs' shapes, besides the elementwise ones.
_SHAPED_BY_SHAPES = {
    "AddToParts",
    "AsFloat",
    "Blank",
    "CappedExp",
    "Concatenate",
    "CumOp",
    "Declare",
    "DimShuffle",
    "DisconnectedGrad",
    "Dot",
    "ElementwiseFunction",
    "Fill",
    "IncSubtensor",
    "Join",
    "MakeVector",
    "MatMul",
    "Max",
    "Part",
    "ReshapeLike",
    "ScalarFromTensor",
    "Shape",
    "Shape_i",
    "SplitLike",
    "Sum",
    "SumOfProducts",
    "TensorFromScalar",
    "Total",
    "UsersFunction",
    "Whiten",
    "WhitenGradient",
}
# Those whose result has a shape that follows from the first input's shape and from the values of the others.
_SHAPED_BY_VALUES = {"Reshape", "Alloc", "Subtensor", "Split"}


class Call(NamedTuple):
    """What a step does to its inputs."""

    kind: str  # PyTensor's name for the operation, or that of a method of `Tape`
    kernel: Callable[..., Any]
    detail: Any = None  # what else its derivative needs, such as an order of axes or PyTensor's own node
    is_elementwise: bool = False
    first_alone: Callable[..., Any] | None = None  # a cheaper kernel, for when no other result is read


class Value:
    """An argument of a tape, or the result of one of its steps."""

    __slots__ = ("dtype", "is_fixed", "is_regular", "memory", "singles", "step", "uniform")

    def __init__(self, dtype: str, singles: Singles) -> None:
        self.dtype = dtype
        self.singles = singles
        self.step: Step | None = None
        self.is_regular = True  # whether its shape follows from the shapes of the arguments
        self.is_fixed = False  # whether all of it does, and it takes no memory to speak of
        self.memory: tuple[Value, ...] = ()  # the new arrays that it may be, or be a view of
        self.uniform: float | None = None  # the number that all of its elements are known to equal

    @property
    def ndim(self) -> int:
        """How many axes it has."""
        return len(self.singles)

    @property
    def is_like_a_shape(self) -> bool:
        """Whether it is a whole number, or a vector of them."""
        return self.dtype.startswith("int") and len(self.singles) < 2

    def made_by(self, kind: str) -> "Step | None":
        """The step whose result it is, if that is of this kind."""
        return self.step if self.step and self.step.call.kind == kind else None

    def is_constant_along(self, axes: Sequence[int]) -> bool:
        """Whether it is broadcast along all of some axes."""
        return not self.singles or all(self.singles[axis] for axis in axes)


class Known(Value):
    """A constant."""

    __slots__ = ("data",)

    def __init__(self, data: Any) -> None:
        is_numeric = isinstance(data, np.ndarray | np.generic)
        singles = tuple(length == 1 for length in data.shape) if is_numeric else ()
        super().__init__(data.dtype.name if is_numeric else "", singles)
        self.data = data
        self.is_fixed = True
        if is_numeric and data.size == 1:
            self.uniform = data.item()


class Step:
    """One call, with its `place` on the tape. It notes on its outputs what is known of their shapes and memory."""

    __slots__ = ("call", "inputs", "outputs", "place")

    def __init__(self, call: Call, inputs: tuple[Value, ...], outputs: tuple[Value, ...], place: int) -> None:
        self.call = call
        self.inputs = inputs
        self.outputs = outputs
        self.place = place
        is_regular = self._has_regular_shape()
        is_fixed = is_regular and self._follows_from_shapes()
        is_new = call.kind in _NEW_ARRAYS or isinstance(call.kernel, np.ufunc)
        for output in outputs:
            output.step = self
            output.is_regular = is_regular
            output.is_fixed = is_fixed
            if is_fixed or call.kind in _READS_SHAPE:
                continue
            output.memory = (output,) if is_new else tuple({array for source in inputs for array in source.memory})

    def _has_regular_shape(self) -> bool:
        for source in self.inputs:
            if not source.is_regular:
                return False
        if self.call.is_elementwise or self.call.kind in _SHAPED_BY_SHAPES:
            return True
        return self.call.kind in _SHAPED_BY_VALUES and all(source.is_fixed for source in self.inputs[1:])

    def _follows_from_shapes(self) -> bool:
        if self.call.kind in _READS_SHAPE:
            return True
        for source in self.inputs:
            if not source.is_fixed:
                return False
        return self.call.kind in _VIEWS or all(output.is_like_a_shape for output in self.outputs)


def steps_to(values: Sequence[Value], given: Collection[Value] = ()) -> list[Step]:
    """The steps by which some values are computed from the arguments and any `given` ones, in their tape's order."""
    steps: dict[int, Step] = {}
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        step = value.step
        if step is not None and step.place not in steps and value not in given:
            steps[step.place] = step
            waiting += step.inputs
    return [steps[place] for place in sorted(steps)]


def broadcast_singles(values: Sequence[Value]) -> Singles:
    """Those of an elementwise result. Each of its inputs has all of its axes, or none."""
    singles: Singles = ()
    for value in values:
        if not singles:
            singles = value.singles
        elif value.singles and value.singles != singles:
            singles = tuple(map(min, singles, value.singles))
    return singles
