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

# Above so many elements, a sum over the last axis is taken as a matrix product. NumPy is slow on a short last axis.
_LARGE_SUM = 1000
# Up to so many elements, filling an array takes less time than `np.broadcast_to` does.
_SMALL_FILL = 4000
# Below this, exp(x) does not overflow.
_SAFE_EXPONENT = 700

# The operations that keep nothing between calls, so that threads may run their `perform` at once.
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


def kind_of(node: Any) -> str:
    """The name of a node's operation, or of the one that it applies to each element or block."""
    name = type(node.op).__name__
    if name == "Blockwise" and type(node.op.core_op).__name__ == "Dot":
        return "Dot"
    return type(node.op.scalar_op).__name__ if name == "Elemwise" else name


def kernel_of(node: Any) -> Callable[..., Any]:
    """The function of a node's inputs that gives its output, or a list of them."""
    op = node.op
    name = type(op).__name__
    if name == "Elemwise" and len(node.outputs) == 1:
        return _in_declared_type(node, _elementwise(node))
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
        return _in_declared_type(node, _matmul)
    if name == "Alloc":
        return lambda value, *shape: _broadcast(value, shape)
    if name in ("AdvancedIncSubtensor", "AdvancedIncSubtensor1") and _adds_to_a_vector(node):
        return _add_at
    if name in _STATELESS:
        return partial(_perform, node)
    return partial(_perform_in_turn, node)


def shuffled(dimensions: int, order: Sequence[Any]) -> Callable[[Array], Array]:
    """The function that puts axes in a new order, in which "x" is a new one. Those left out have a length of 1."""
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(dimensions) if axis not in kept]
    # Transpose to `axes`; then `index` puts in the new axes and takes out the dropped ones, which have come last.
    axes = kept + dropped
    entries: list[Any] = [np.newaxis if axis == "x" else slice(None) for axis in order]
    index = (*entries, *[0] * len(dropped))
    if dimensions == 0:
        return lambda array: np.asarray(array)[index]
    if len(order) == len(kept) == dimensions:
        return methodcaller("transpose", axes)
    if axes == sorted(axes):
        return itemgetter(index)
    return lambda array: array.transpose(axes)[index]


def constant_index(node: Any) -> tuple[Any, ...] | None:
    """The index of a node that takes a part of an array or adds to one, if it is known beforehand."""
    if getattr(node.op, "set_instead_of_inc", False):
        return None
    # The index comes after the array, and after any amount that is added.
    entries = node.inputs[1:] if kind_of(node) == "Subtensor" else node.inputs[2:]
    if not all(isinstance(entry, Constant) for entry in entries):
        return None
    return tuple(indices_from_subtensor([int(entry.data) for entry in entries], node.op.idx_list))


def add_to_part(index: tuple[Any, ...], base: Array, amount: Array) -> Array:
    """A copy of an array, with an amount added to a part of it."""
    return add_in_place(index, np.array(base, order="C"), amount)


def add_in_place(index: tuple[Any, ...], base: Array, amount: Array) -> Array:
    """Add an amount to a part of an array, in the array itself."""
    base[index] += amount
    return base


def _in_declared_type(node: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute in the type that PyTensor declares. NumPy would take the logarithm of a small integer in float16."""
    dtype = node.outputs[0].dtype
    name = type(getattr(node.op, "scalar_op", None)).__name__
    # The first input of these two is a condition or a shape, whose type does not matter.
    operands = node.inputs[1:] if name in ("Switch", "Second") else node.inputs
    if dtype == "bool" or name == "Cast" or all(operand.dtype == dtype for operand in operands):
        return function
    working_type = np.result_type(dtype, *(source.dtype for source in node.inputs))

    def converting(*inputs: Array) -> Array:
        converted = [np.asarray(array, working_type) for array in inputs]
        return np.asarray(function(*converted), dtype)

    return converting


def _add_at(base: Array, amounts: Array, index: Array) -> Array:
    """A vector with amounts added at some places, which may repeat, and may count from the end."""
    length = len(base)
    if len(index) and (index.min() < -length or index.max() >= length):
        raise IndexError("an index is out of bounds")
    places = np.where(index < 0, index + length, index)
    return base + np.bincount(places, weights=amounts, minlength=length)


def _adds_to_a_vector(node: Any) -> bool:
    """Whether a node adds a vector of floats to another at a vector of places, as `_add_at` does."""
    types = [(getattr(source, "ndim", None), getattr(source, "dtype", None)) for source in node.inputs]
    if types != [(1, "float64"), (1, "float64"), (1, "int64")]:
        return False
    if getattr(node.op, "ignore_duplicates", False) or node.op.set_instead_of_inc:
        return False
    amounts = node.inputs[1]
    return not amounts.broadcastable[0]


def _perform_in_turn(node: Any, *inputs: Any) -> Any:
    """Run an operation that may keep a compiled function or a buffer between calls, such as `Scan`."""
    with BUILDING:
        return _perform(node, *inputs)


def _perform(node: Any, *inputs: Any) -> Any:
    """Run an operation by PyTensor's own Python code, with storage for this call alone."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    arrays = [np.asarray(value) if isinstance(value, np.generic) else value for value in inputs]
    node.op.perform(node, arrays, storage)
    if len(storage) == 1:
        return storage[0][0]
    return [cell[0] for cell in storage]


def _sum(array: Array, axes: tuple[int, ...] | None) -> Array:
    if axes == (array.ndim - 1,) and array.size > _LARGE_SUM and array.dtype == float:
        width = array.shape[-1]
        row_sums = array.reshape(-1, width) @ np.ones(width)
        return row_sums.reshape(array.shape[:-1])
    return np.add.reduce(array, axis=axes)


def _matmul(left: Array, right: Array) -> Array:
    is_outer_product = left.ndim > 1 and right.ndim > 1 and left.shape[-1] == 1
    return left * right if is_outer_product else left @ right


def _softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    if np.ndim(x) and x.max(initial=0) < _SAFE_EXPONENT:  # then two passes do what would take six
        result = np.exp(x)
        return np.log1p(result, out=result)
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: Array) -> Array:
    """1 / (1 + exp(−x)), in one new array."""
    if not np.ndim(x):
        return special.expit(x)
    result = np.negative(x)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _log1mexp(x: Array) -> Array:
    """log(1 − exp(x)), in whichever form is the more accurate."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    """PyTensor's clip, which differs from NumPy's if `low` is above `high`."""
    return np.where(x < low, low, np.where(x > high, high, x))


def _fill(like: Array, value: Array) -> Array:
    """A value, broadcast against another array. PyTensor calls this `Second`."""
    if np.shape(like) == np.shape(value):
        return value
    return _broadcast(value, np.broadcast(like, value).shape)


def _broadcast(value: Array, shape: Sequence[int]) -> Array:
    if math.prod(shape) > _SMALL_FILL:
        return np.broadcast_to(value, shape)
    return np.full(shape, value)


# By the name of an operation.
_PLAIN_KERNELS: dict[str, Callable[..., Any]] = {
    "Shape": lambda array: np.array(np.shape(array), np.int64),
    "DisconnectedGrad": lambda array: array,
    "SpecifyShape": lambda array, *_: array,
    "Reshape": lambda array, shape: np.asarray(array).reshape(shape.tolist()),
}
# By the name of what an elementwise operation applies to each element.
_SCALAR_KERNELS: dict[str, Callable[..., Any]] = {
    "Second": _fill,
    "Identity": lambda x: x,
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Log1mexp": _log1mexp,
    "Psi": special.psi,
    "Erfcx": special.erfcx,
    "Clip": _clip,
    "Reciprocal": lambda x: 1 / x,
}


def _elementwise(node: Any) -> Callable[..., Any]:
    """The NumPy function for an elementwise node. One that NumPy lacks is applied to one element at a time."""
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    name = type(scalar).__name__
    if name == "Cast":
        return lambda x: np.asarray(x, dtype=dtype)
    if name in _SCALAR_KERNELS:
        return _SCALAR_KERNELS[name]
    function = compat.numpy_function(scalar)
    if function is None:
        return np.vectorize(scalar.impl, otypes=[dtype])
    if name in ("Add", "Mul") and len(node.inputs) != 2:
        return lambda *terms: reduce(function, terms)
    return function
