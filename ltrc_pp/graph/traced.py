"""A user's PyTensor function, called once and from then on replayed, so that it keeps the meaning that it had."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from ltrc_pp import compat
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.frozen import PickledByValue, frozen, is_users
from ltrc_pp.graph.operations import BUILDING, ScalarOperation, Tensor
from ltrc_pp.graph.probes import Probed, landmarks_among
from ltrc_pp.graph.stability import inline, stable_form
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.graph.users_functions import elementwise_function, users_function

# PyMC's check of a distribution's parameters gathers its conditions into one truth value through these operations.
_GATHERING = ("ScalarFromTensor", "TensorFromScalar", "All", "MakeVector")
# The operations by which a function may jump or bend.
_NOT_SMOOTH = {
    *("LT", "LE", "GT", "GE", "Sign", "Abs", "Clip", "SearchsortedOp"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Max", "Min", "Argmax"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod", "Cast"),
}


class _TracedCall(NamedTuple):
    op: Any
    sources: tuple[int, ...]  # places among the arguments, the constants and the results so far


class Traced(PickledByValue):
    """The operations that a function applies to tensors with these `axes`, and copies of the numbers that it read."""

    def __init__(self, function: Callable[..., Tensor], axes: Sequence[int]) -> None:
        with BUILDING:
            inputs = [pt.tensor(dtype="float64", shape=(None,) * count) for count in axes]
            output = pt.cast(pt.as_tensor(function(*inputs)), "float64")
            output = _with_elementwise_checks(output)
            nodes = list(compat.toposort([output]))
            sources = [variable for node in nodes for variable in node.inputs]
            used = dict.fromkeys([*sources, output])
            leaves = [variable for variable in used if variable.owner is None and variable not in inputs]
            self._constants = [_as_constant(leaf) for leaf in leaves]
        place = _places([*inputs, *leaves], nodes)
        self.axes = tuple(axes)
        self._calls = []
        for node in nodes:
            source_places = tuple(place[source] for source in node.inputs)
            self._calls.append(_TracedCall(_frozen_op(node.op), source_places))
        self._output = place[output]

    def __call__(self, *arguments: Tensor) -> Tensor:
        """The function of tensors that have the axes which it was traced with, or of any if it `broadcasts`."""
        broadcasts = self.broadcasts
        values = [pt.cast(pt.as_tensor(argument), "float64") for argument in arguments]
        values += self._constants
        for op, sources in self._calls:
            operands = [values[source] for source in sources]
            if broadcasts and _pads(op):  # the next operation adds as many axes as these arguments need
                values += operands
            else:
                values += op.make_node(*operands).outputs
        return values[self._output]

    def elementwise(self, *arguments: Tensor) -> Tensor:
        """A function that was traced with vectors, at tensors of any shapes that broadcast together."""
        if self.broadcasts:
            return self(*arguments)
        full = pt.broadcast_arrays(*arguments)
        vectors = [argument.ravel() for argument in full]
        values = self(*vectors) + pt.zeros_like(vectors[0])  # a vector, even if the function gives one number
        return values.reshape(full[0].shape, ndim=full[0].ndim)

    def stable(self, *arguments: Tensor) -> Tensor:
        """`elementwise`, in the numerically stable form that PyTensor would give it."""
        if self.broadcasts:
            return elementwise_function(self, *map(pt.as_tensor, arguments))
        return self._stable_in_full(*arguments)

    @subroutine
    def _stable_in_full(self, *arguments: Tensor) -> Tensor:
        return users_function(self.elementwise, *arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def probed(self) -> Probed:
        """A function that was traced with vectors, for arrays, in the stable form that a model gives it."""
        return _probed(self)

    @property
    def broadcasts(self) -> bool:
        """Whether it is all arithmetic on its arguments and on single numbers, so that their shapes do not matter."""
        has_arrays = any(getattr(constant, "ndim", 1) for constant in self._constants)
        is_arithmetic = all(isinstance(op, Elemwise) or _pads(op) for op, _ in self._calls)
        return is_arithmetic and not has_arrays

    @property
    def landmarks(self) -> list[float]:
        """The sizes of some of its constants, among which are any thresholds."""
        return landmarks_among(float(number) for array in self.numbers for number in np.ravel(array))

    @property
    def numbers(self) -> list[np.ndarray]:
        """The constants that it read."""
        return [constant.data for constant in self._constants if isinstance(constant, pt.TensorConstant)]

    @property
    def is_smooth(self) -> bool:
        """Whether it has no operation that compares, rounds or chooses."""
        names = {type(getattr(op, "scalar_op", getattr(op, "core_op", op))).__name__ for op, _ in self._calls}
        return names.isdisjoint(_NOT_SMOOTH)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells its graph from another's. It holds for one version of PyTensor, and so not for a file."""
        calls = tuple((_op_identity(op), sources) for op, sources in self._calls)
        constants = tuple(map(_leaf_identity, self._constants))
        return self.axes, constants, calls, self._output


def traced_by_name(function: Callable[..., Tensor], unnamed: int, axes: Mapping[str, int]) -> Traced:
    """Trace a function that takes so many vectors by position, and then tensors with these axes by name."""

    def by_position(*values: Tensor) -> Tensor:
        named = dict(zip(axes, values[unnamed:]))
        return function(*values[:unnamed], **named)

    axes_of_vectors = [1] * unnamed
    return Traced(by_position, [*axes_of_vectors, *axes.values()])


def for_each_element(function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
    """A function of single numbers, at each element of some vectors. It may then put them in lists, as [p, 1 − p]."""
    traced = Traced(function, [0] * len(vectors))
    if traced.broadcasts:
        return traced(*vectors)
    numbers = [pt.dscalar() for _ in vectors]
    return vectorize_graph(_with_switches_for_look_ups(traced(*numbers)), dict(zip(numbers, vectors)))


def _with_switches_for_look_ups(number: Tensor) -> Tensor:
    """With each chances[level] as a chain of switches. For many elements at once, a look-up would loop over them."""
    graph = FunctionGraph(outputs=[number], clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if not isinstance(node.op, AdvancedSubtensor) or len(node.inputs) != 2:
            continue
        vector, index = node.inputs
        has_known_length = vector.ndim == 1 and vector.type.shape[0] is not None
        if has_known_length and index.dtype != "bool":
            length = vector.type.shape[0]
            entry = pt.zeros_like(index, dtype=vector.dtype)
            for place in range(length):
                entry = pt.switch(pt.eq(index % length, place), vector[place], entry)
            graph.replace(node.outputs[0], entry)
    return graph.outputs[0]


def open_arguments(function: Callable[..., Any]) -> dict[str, Any]:
    """The default of each of a function's arguments, less those that `functools.partial` has fixed."""
    fixed = getattr(function, "keywords", ())
    arguments = inspect.signature(function).parameters
    return {name: argument.default for name, argument in arguments.items() if name not in fixed}


@lru_cache(maxsize=64)
def _probed(traced: Traced) -> Probed:
    with BUILDING:
        inputs = [pt.dvector() for _ in traced.axes]
        function = interpret(inputs, [stable_form(traced, *inputs)])
    return Probed(lambda *arrays: function(*arrays)[0], len(inputs), traced.landmarks)


def _places(leaves: Sequence[Any], nodes: Sequence[Any]) -> dict[Any, int]:
    """A number for each variable of a graph: first its leaves, and then each node's results."""
    results = [result for node in nodes for result in node.outputs]
    return {variable: index for index, variable in enumerate([*leaves, *results])}


def _pads(op: Any) -> bool:
    """Whether an operation only puts new axes in front, as broadcasting would."""
    if not isinstance(op, DimShuffle):
        return False
    added = len(op.new_order) - op.input_ndim
    return list(op.new_order) == ["x"] * added + list(range(op.input_ndim))


def _as_constant(leaf: Any) -> Any:
    """A copy of a constant, which may be a view of the user's array, or a shared variable's present value."""
    if isinstance(leaf, TensorSharedVariable):
        return pt.constant(np.array(leaf.get_value()), dtype=leaf.dtype)
    if isinstance(leaf, pt.TensorConstant):
        return pt.constant(np.array(leaf.data), dtype=leaf.dtype)
    return leaf


def _runs_users_code(op: Any) -> bool:
    return is_users(type(op)) or type(op).__name__ == "FromFunctionOp"


def _frozen_op(op: Any) -> Any:
    """An operation that the user wrote runs Python when it is evaluated, which tracing cannot see into."""
    return frozen(op) if is_users(type(op)) else op


def _op_identity(op: Any) -> Any:
    """What tells an operation from another: its name, with any graph inside it. A user's own is only itself."""
    if _runs_users_code(op):
        return op
    if isinstance(op, Elemwise) and (operation := ScalarOperation.of(op.scalar_op)).instance:
        return operation
    if is_users(type(getattr(op, "core_op", op))):
        return op
    if not hasattr(op, "inner_outputs"):
        return str(op)
    nodes = list(compat.toposort(op.inner_outputs))
    place = _places(op.inner_inputs, nodes)

    def identities(sources: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(place[source] if source in place else _leaf_identity(source) for source in sources)

    calls = tuple((_op_identity(node.op), identities(node.inputs)) for node in nodes)
    return str(op), calls, identities(op.inner_outputs)


def _leaf_identity(leaf: Any) -> Any:
    """What tells a constant from another."""
    if not isinstance(leaf, Constant):  # the generator of a distribution of PyMC's, which is read for its shape alone
        return str(leaf.type)
    if isinstance(leaf.data, np.ndarray | np.generic):
        return leaf.data.dtype.str, leaf.data.shape, leaf.data.tobytes()
    return repr(leaf.data)


def _with_elementwise_checks(output: Tensor) -> Tensor:
    """PyMC raises an error if any parameter of a distribution is out of range. Give −∞ at those elements alone."""
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
    inline(graph)
    for node in graph.toposort():
        if type(node.op).__name__ == "CheckParameterValue":
            checked = node.inputs[0]
            for condition in _conditions(node.inputs[1:]):
                # A parameter that is a vector, such as a mixture's weights, is in range if all of it is.
                vector_axes = tuple(range(checked.ndim, condition.ndim))
                in_range = condition.all(axis=vector_axes) if vector_axes else condition
                checked = pt.switch(in_range, checked, -np.inf)
            graph.replace(node.outputs[0], checked.astype(node.outputs[0].dtype))
    return graph.outputs[0]


def _conditions(gathered: Sequence[Any]) -> Iterator[Tensor]:
    """Yield the elementwise conditions that were gathered into some truth values."""
    for variable in gathered:
        if variable.owner is not None and type(variable.owner.op).__name__ in _GATHERING:
            yield from _conditions(variable.owner.inputs)
        else:
            yield pt.as_tensor(variable)
