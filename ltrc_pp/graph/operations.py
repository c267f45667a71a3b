"""Each PyTensor operation as a NumPy call that any thread may make."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
from pytensor.graph import Constant
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array

Tensor = Any

# PyTensor changes its own settings and Python's warning filters for a moment while it builds a graph. Both belong to
# the whole process, so two threads that did that at once could leave them changed.
BUILDING = threading.RLock()


def kind_of(node: Any) -> str:
    """The name of a node's operation, or of the one that it applies to each element or block."""
    name = type(node.op).__name__
    if name == "Blockwise" and type(node.op.core_op).__name__ == "Dot":
        return "Dot"
    return type(node.op.scalar_op).__name__ if name == "Elemwise" else name


def kernel_of(node: Any) -> Callable[..., Any]:
    """The function of a node's inputs that gives its output, or a list of them."""
    op, name = node.op, type(node.op).__name__
    if name == "Elemwise" and len(node.outputs) == 1:
        return _in_its_own_type(node, _elementwise(node))
    if name == "DimShuffle":
        return shuffled(node.inputs[0].ndim, op.new_order)
    if name == "Sum" and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return partial(_sum, axes=op.axis)
    if name in _PLAIN_KERNELS:
        return _PLAIN_KERNELS[name]
    if name == "MakeVector":
        return lambda *entries: np.array(entries, op.dtype)
    if name == "Max":
        return partial(np.max, axis=op.axis)
    if kind_of(node) == "Dot":
        return _in_its_own_type(node, _matmul)
    if name == "Alloc":
        return lambda value, *shape: _broadcast(value, shape)
    if name in ("AdvancedIncSubtensor", "AdvancedIncSubtensor1") and _adds_to_a_vector(node):
        return _add_at
    return partial(_perform if name in _STATELESS else _perform_in_turn, node)


def shuffled(dimensions: int, order: Sequence[Any]) -> Callable[[Array], Array]:
    """The function that puts axes in a new order, in which "x" is a new one. Those left out have a length of 1."""
    kept = [axis for axis in order if axis != "x"]
    axes = [*kept, *(axis for axis in range(dimensions) if axis not in kept)]
    index = (*(None if axis == "x" else slice(None) for axis in order), *[0] * (dimensions - len(kept)))
    if not dimensions:
        return lambda array: np.asarray(array)[index]
    if len(order) == len(kept) == dimensions:
        return methodcaller("transpose", axes)
    return itemgetter(index) if axes == sorted(axes) else lambda array: array.transpose(axes)[index]


def constant_index(node: Any) -> tuple[Any, ...] | None:
    """The index of a node that takes a part of an array or adds to one, if it is known beforehand."""
    entries = node.inputs[1 if kind_of(node) == "Subtensor" else 2 :]
    if getattr(node.op, "set_instead_of_inc", False) or not all(isinstance(each, Constant) for each in entries):
        return None
    return tuple(indices_from_subtensor([int(each.data) for each in entries], node.op.idx_list))


def add_to_part(index: tuple[Any, ...], base: Array, amount: Array) -> Array:
    """A copy of an array, with an amount added to a part of it."""
    return add_in_place(index, np.array(base, order="C"), amount)


def add_in_place(index: tuple[Any, ...], base: Array, amount: Array) -> Array:
    """The same without the copy."""
    base[index] += amount
    return base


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


def _softplus(x: Array) -> Array:
    if np.ndim(x) and x.max(initial=0) < 700:  # exp cannot overflow, so two passes do what would take six
        return np.log1p(result := np.exp(x), result)
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: Array) -> Array:
    if not np.ndim(x):
        return special.expit(x)
    np.exp(result := np.negative(x), result)
    result += 1
    return np.reciprocal(result, result)


def _second(like: Array, value: Array) -> Array:
    shape = np.shape(like)
    return value if shape == np.shape(value) else _broadcast(value, np.broadcast(like, value).shape)


def _broadcast(value: Array, shape: Sequence[int]) -> Array:
    """`np.broadcast_to` takes longer than filling a small array does."""
    if math.prod(shape) > 4000:
        return np.broadcast_to(value, shape)
    return np.full(shape, value)


_STATELESS = {
    "Subtensor",
    "IncSubtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Join",
    "Split",
    "Shape_i",
    "Sum",
    "ScalarFromTensor",
    "TensorFromScalar",
    "CumOp",
    "Whiten",
    "WhitenGradient",
}


_PLAIN_KERNELS: dict[str, Callable[..., Any]] = {
    "Shape": lambda array: np.array(np.shape(array), np.int64),
    "DisconnectedGrad": lambda array: array,
    "SpecifyShape": lambda array, *_: array,
    "Reshape": lambda array, shape: np.asarray(array).reshape(shape.tolist()),
}
_SCALAR_KERNELS: dict[str, Callable[..., Any]] = {
    "Second": _second,
    "Identity": lambda x: x,
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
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
