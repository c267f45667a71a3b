"""Running a PyTensor graph: with NumPy, at once and from any thread, or compiled."""

import logging
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.graph.rewriting.basic import MergeOptimizer
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.models.families import Tensor

Function = Callable[..., list[Array]]


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor], stabilize: bool) -> Function:
    """Evaluate a graph with one NumPy call per node.

    PyTensor's own Python linker keeps its values in shared storage, so threads cannot use it, and in PyTensor 2 it
    loops over elements. `stabilize` applies the rewrites that users' expressions may count on, such as log(1 + x).
    """
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    MergeOptimizer().rewrite(graph)
    if stabilize:
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            rewrite_graph(graph, include=("canonicalize", "stabilize"))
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


def compile_kernels(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """Compile a graph with PyTensor's default backend: Numba in PyTensor 3, and C before it."""
    logging.getLogger("ltrc_pp").warning("Compiling part of the model, which is done once for its structure.")
    function, lock = pytensor.function(list(inputs), list(outputs), on_unused_input="ignore"), threading.Lock()

    def run(*arguments: Any) -> list[Array]:
        with lock:
            return list(function(*(np.require(argument, requirements="C") for argument in arguments)))

    return run


def _kernel(node: Any) -> Callable[..., Any]:
    op, name = node.op, type(node.op).__name__
    if name == "Elemwise" and len(node.outputs) == 1:
        return _elementwise(node)
    if name == "DimShuffle":
        order = [*op.shuffle, *(axis for axis in range(node.inputs[0].ndim) if axis not in op.shuffle)]
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * (len(order) - len(op.shuffle)),
        )
        return lambda array: np.asarray(array).transpose(order)[index]
    if name == "Sum":
        return partial(_sum, axes=op.axis)
    if name == "Max":
        return partial(np.max, axis=op.axis)
    if name == "Dot" or (name == "Blockwise" and type(op.core_op).__name__ == "Dot"):
        return _matmul
    if name == "Alloc":
        return lambda value, *shape: np.broadcast_to(value, shape)
    if name in ("AdvancedIncSubtensor", "AdvancedIncSubtensor1") and _adds_to_a_vector(node):
        return lambda base, amounts, index: base + np.bincount(index, amounts, len(base))
    return partial(_perform, node)


def _adds_to_a_vector(node: Any) -> bool:
    plain = [each.ndim for each in node.inputs] == [1, 1, 1] and node.inputs[2].dtype == "int64"
    return plain and not node.op.set_instead_of_inc and not node.inputs[1].broadcastable[0]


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


_SCALAR_KERNELS: dict[str, Callable[..., Any]] = {
    "Second": _second,
    "Identity": lambda x: x,
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Psi": special.psi,
    "Erfcx": special.erfcx,
    "Clip": np.clip,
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
