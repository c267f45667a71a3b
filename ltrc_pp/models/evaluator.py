"""Running a PyTensor graph: with NumPy, at once and from any thread, or compiled."""

import logging
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.models.families import Tensor

Function = Callable[..., list[Array]]
# PyTensor changes its own settings and Python's warning filters for a moment while it builds a graph. Both belong to
# the whole process, so two threads that did that at once could leave them changed.
BUILDING = threading.RLock()


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor], stabilize: bool) -> Function:
    """Evaluate a graph with one NumPy call per node.

    PyTensor's own Python linker keeps its values in shared storage, so threads cannot use it, and in PyTensor 2 it
    loops over elements. `stabilize` applies the rewrites that users' expressions may count on, such as log(1 + x).
    """
    with BUILDING:
        graph = FunctionGraph(list(inputs), list(outputs), clone=True)
        _inline(graph)
        MergeOptimizer().rewrite(graph)
        if stabilize:
            _stabilize(graph)
    nodes = graph.toposort()
    place = {variable: index for index, variable in enumerate({*graph.inputs, *graph.variables, *graph.outputs})}
    initial: list[Any] = [variable.data if isinstance(variable, Constant) else None for variable in place]
    last_use = {variable: node for node in nodes for variable in node.inputs if variable not in graph.outputs}
    steps = [
        (
            _kernel(node),
            [place[variable] for variable in node.inputs],
            [place[variable] for variable in node.outputs],
            [place[variable] for variable in node.inputs if last_use.get(variable) is node],
        )
        for node in nodes
    ]
    given, wanted = [place[variable] for variable in graph.inputs], [place[variable] for variable in graph.outputs]

    def run(*arguments: Any) -> list[Array]:
        values = initial.copy()
        for index, argument in zip(given, arguments, strict=True):
            values[index] = argument
        with np.errstate(all="ignore"):
            for kernel, sources, targets, finished in steps:
                result = kernel(*[values[index] for index in sources])
                for index in finished:
                    values[index] = None
                if len(targets) == 1:
                    values[targets[0]] = result
                else:
                    for index, value in zip(targets, result):
                        values[index] = value
        return [values[index] for index in wanted]

    return run


def stable_form(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """A user's function of tensors, rewritten as PyTensor does before it takes derivatives."""
    blanks = [each.type() for each in arguments]
    with BUILDING:
        graph = FunctionGraph(outputs=[pt.as_tensor(function(*blanks))], clone=True, copy_inputs=False)
        _inline(graph)
        _stabilize(graph)
        return graph_replace(graph.outputs[0], dict(zip(blanks, arguments)), strict=False)


def _inline(graph: FunctionGraph) -> None:
    """Put each `OpFromGraph`'s own nodes in its place, since it would run them in storage that threads share."""
    while node := next((each for each in graph.toposort() if isinstance(each.op, OpFromGraph)), None):
        inner = compat.inner_graph(node.op, node.inputs)
        graph.replace_all(list(zip(node.outputs, inner)), import_missing=True)


def _stabilize(graph: FunctionGraph) -> None:
    # Folding constants would start the C compiler.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        rewrite_graph(graph, include=("canonicalize", "stabilize"))
    _inline(graph)


def compile_kernels(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """Compile a graph with PyTensor's default backend: Numba in PyTensor 3, and C before it."""
    logging.getLogger("ltrc_pp").warning("Compiling part of the model, which is done once for its structure.")
    with BUILDING:
        function, lock = pytensor.function(list(inputs), list(outputs), on_unused_input="ignore"), threading.Lock()

    def run(*arguments: Any) -> list[Array]:
        with lock:
            return list(function(*(np.require(argument, requirements="C") for argument in arguments)))

    return run


def _kernel(node: Any) -> Callable[..., Any]:
    op, name = node.op, type(node.op).__name__
    if name == "Elemwise" and len(node.outputs) == 1:
        return _in_its_own_type(node, _elementwise(node))
    if name == "DimShuffle":
        order = [*op.shuffle, *(axis for axis in range(node.inputs[0].ndim) if axis not in op.shuffle)]
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * (len(order) - len(op.shuffle)),
        )
        return lambda array: np.asarray(array).transpose(order)[index]
    if name == "Sum" and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return partial(_sum, axes=op.axis)
    if name == "Max":
        return partial(np.max, axis=op.axis)
    if name == "Dot" or (name == "Blockwise" and type(op.core_op).__name__ == "Dot"):
        return _in_its_own_type(node, _matmul)
    if name == "Alloc":
        return lambda value, *shape: np.broadcast_to(value, shape)
    if name in ("AdvancedIncSubtensor", "AdvancedIncSubtensor1") and _adds_to_a_vector(node):
        return _add_at
    return partial(_perform if name in _STATELESS else _perform_in_turn, node)


def _in_its_own_type(node: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute in the type that PyTensor declares. NumPy would take the logarithm of a small integer in float16."""
    dtype, name = node.outputs[0].dtype, type(getattr(node.op, "scalar_op", None)).__name__
    if (
        dtype == "bool"
        or name == "Cast"
        or all(each.dtype == dtype for each in node.inputs[name in ("Switch", "Second") :])
    ):
        return function
    working = np.result_type(dtype, *(each.dtype for each in node.inputs))
    return lambda *inputs: np.asarray(function(*(np.asarray(each, working) for each in inputs)), dtype)


def _add_at(base: Array, amounts: Array, index: Array) -> Array:
    if len(index) and not -len(base) <= index.min() <= index.max() < len(base):
        raise IndexError("an index is out of bounds")
    return base + np.bincount(np.where(index < 0, index + len(base), index), amounts, len(base))


def _adds_to_a_vector(node: Any) -> bool:
    kinds = [(getattr(each, "ndim", None), getattr(each, "dtype", None)) for each in node.inputs]
    plain = kinds == [(1, "float64"), (1, "float64"), (1, "int64")] and not getattr(node.op, "ignore_duplicates", False)
    return plain and not node.op.set_instead_of_inc and not node.inputs[1].broadcastable[0]


def _perform_in_turn(node: Any, *inputs: Any) -> Any:
    """Run an operation that may keep a compiled function or a buffer between calls, such as `Scan`."""
    with BUILDING:
        return _perform(node, *inputs)


def _perform(node: Any, *inputs: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, [np.asarray(each) if isinstance(each, np.generic) else each for each in inputs], storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def _sum(array: Array, axes: tuple[int, ...] | None) -> Array:
    if axes == (array.ndim - 1,) and array.size > 1000 and array.dtype == float:  # NumPy is slow on a short last axis
        return (array.reshape(-1, array.shape[-1]) @ np.ones(array.shape[-1])).reshape(array.shape[:-1])
    return np.add.reduce(array, axis=axes)


def _matmul(left: Array, right: Array) -> Array:
    return left * right if left.ndim > 1 and right.ndim > 1 and left.shape[-1] == 1 else left @ right


def _second(like: Array, value: Array) -> Array:
    shape = np.shape(like)
    return value if shape == np.shape(value) else np.broadcast_to(value, np.broadcast_shapes(shape, np.shape(value)))


_STATELESS = {
    "Subtensor",
    "IncSubtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Reshape",
    "Join",
    "Split",
    "Shape",
}
_STATELESS |= {"Shape_i", "MakeVector", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "CumOp", "Sum"}
_SCALAR_KERNELS: dict[str, Callable[..., Any]] = {
    "Second": _second,
    "Identity": lambda x: x,
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Psi": special.psi,
    "Erfcx": special.erfcx,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Reciprocal": lambda x: 1 / x,
}


def _elementwise(node: Any) -> Callable[..., Any]:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    name = type(scalar).__name__
    if name == "Cast":
        return lambda x: np.asarray(x, dtype=dtype)
    if name in _SCALAR_KERNELS:
        return _SCALAR_KERNELS[name]
    if (function := compat.numpy_function(scalar)) is None:
        return np.vectorize(scalar.impl, otypes=[dtype])
    if name in ("Add", "Mul") and len(node.inputs) != 2:
        return lambda *terms: reduce(function, terms)
    return function
