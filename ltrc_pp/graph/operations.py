"""Each PyTensor operation as a NumPy call that any thread may make."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from itertools import accumulate, pairwise
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.graph.blocks import blockwise_kernel

Tensor = Any
Index = tuple[int | slice, ...]

# PyTensor changes its own settings and Python's warning filters for a moment while it builds a graph. Both belong to
# the whole process, so two threads that did that at once could leave them changed.
BUILDING = threading.RLock()

# Above so many elements, a sum over the last axis is taken as a matrix product. NumPy is slow on a short last axis.
_LARGE_SUM = 1000
# Up to so many elements, filling an array takes less time than `np.broadcast_to` does.
_SMALL_FILL = 4000
# Above this, 1 + exp(x) is exp(x) to all digits.
_LARGE_EXPONENT = 40.0

# The operations that keep nothing between calls, so that threads may run their `perform` at once.
_STATELESS = {
    "PassageLikelihood",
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
    "SearchsortedOp",
    "Whiten",
    "WhitenGradient",
}


class ScalarOperation(NamedTuple):
    """A scalar operation as a key. PyTensor takes two of a user's class to be equal, whatever numbers they hold."""

    op: Any
    instance: int  # its id if it is a user's, and otherwise 0

    @classmethod
    def of(cls, op: Any) -> "ScalarOperation":
        """That of an operation."""
        return cls(op, instance=0 if type(op).__module__.startswith("pytensor.") else id(op))

    @property
    def kind(self) -> str:
        """PyTensor's name for it. A user's class may have the name of one of PyTensor's, and another meaning."""
        return "UsersOperation" if self.instance else type(self.op).__name__


def kind_of(node: Any) -> str:
    """The name of a node's operation. A product of stacks of matrices counts as one of matrices."""
    name = type(node.op).__name__
    if name == "Blockwise" and type(node.op.core_op).__name__ == "Dot":
        return "Dot"
    return name


def kernel_of(node: Any) -> Callable[..., Any]:
    """The function of a node's inputs that gives its output, or a list of them."""
    op = node.op
    name = kind_of(node)
    if name in _PLAIN_KERNELS:
        return _PLAIN_KERNELS[name]
    if name == "MakeVector":
        return lambda *entries: np.array(entries, op.dtype)
    if name == "Max":
        return partial(np.max, axis=op.axis)
    if name == "Dot":
        return _in_type(node.outputs[0].dtype, [source.dtype for source in node.inputs], matmul)
    if name in ("AdvancedIncSubtensor", "AdvancedIncSubtensor1") and _adds_to_a_vector(node):
        return _add_at
    if name == "Blockwise":
        return blockwise_kernel(node, kernel_of)
    if name in _STATELESS:
        return partial(_perform, node)
    return partial(_perform_in_turn, node)


@lru_cache(maxsize=1024)
def elementwise_kernel(
    operation: ScalarOperation, input_dtypes: tuple[str, ...], dtypes: tuple[str, ...]
) -> Callable[..., Any]:
    """The NumPy function for a scalar operation. One that NumPy lacks is applied to one element at a time."""
    scalar_op = operation.op
    name = operation.kind
    if name == "Cast":
        return partial(np.asarray, dtype=dtypes[0])
    function = _SCALAR_KERNELS.get(name) or compat.numpy_function(scalar_op)
    if function is None or len(dtypes) > 1:
        return np.vectorize(scalar_op.impl, otypes=dtypes)
    if name in ("Add", "Mul") and len(input_dtypes) != 2:
        function = partial(_of_several, function)
    # The first input of a switch is a condition, whose type does not matter.
    operand_dtypes = input_dtypes[1:] if name == "Switch" else input_dtypes
    if dtypes[0] == "bool" or set(operand_dtypes) == set(dtypes):
        return function
    return _in_type(dtypes[0], input_dtypes, function)


@lru_cache(maxsize=1024)
def shuffled(dimensions: int, order: tuple[Any, ...]) -> Callable[[Array], Array]:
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


def add_to_parts(indices: Sequence[Index], base: Array, *amounts: Array) -> Array:
    """A copy of an array, with an amount added at each index."""
    return add_in_place(indices, np.array(base, order="C"), *amounts)


def add_in_place(indices: Sequence[Index], base: Array, *amounts: Array) -> Array:
    """The same in the array itself."""
    for index, amount in zip(indices, amounts):
        base[index] += amount
    return base


def unchanged(array: Array) -> Array:
    """The array itself."""
    return array


def blank_like(array: Array) -> Array:
    """An array of the same shape that takes no memory."""
    shape = np.shape(array)
    return np.ndarray(shape, buffer=bytes(8), strides=(0,) * len(shape))


def concatenate(axis: int, *pieces: Array) -> Array:
    """Some arrays end to end."""
    return np.concatenate(pieces, axis)


def reshape_like(array: Array, like: Array) -> Array:
    """With the shape of another."""
    return np.asarray(array).reshape(like.shape)


def split_like(axis: int, array: Array, *pieces: Array) -> list[Array]:
    """Cut along an axis into the shapes of some pieces."""
    before = (slice(None),) * axis
    ends = accumulate((piece.shape[axis] for piece in pieces), initial=0)
    return [array[(*before, slice(start, stop))] for start, stop in pairwise(ends)]


def sum_of_products(axes: Sequence[int], kept: Sequence[int], left: Array, right: Array) -> Array:
    """Σ left·right along all but the `kept` of their axes."""
    return np.einsum(left, axes, right, axes, kept)


def _of_several(function: Callable[..., Array], *operands: Array) -> Array:
    return reduce(function, operands)


def _in_type(dtype: str, input_dtypes: Sequence[str], function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute in the type that PyTensor declares. NumPy would take the logarithm of a small integer in float16."""
    working_type = np.result_type(dtype, *input_dtypes)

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


def total(array: Array, axes: tuple[int, ...]) -> Array:
    """The sum of floats along some axes."""
    if axes == (array.ndim - 1,) and array.size > _LARGE_SUM:
        width = array.shape[-1]
        row_sums = array.reshape(-1, width) @ np.ones(width)
        return row_sums.reshape(array.shape[:-1])
    return np.add.reduce(array, axis=axes)


def matmul(left: Array, right: Array) -> Array:
    """left @ right, which is slow where it is an outer product."""
    is_outer_product = left.ndim > 1 and right.ndim > 1 and left.shape[-1] == 1
    return left * right if is_outer_product else left @ right


def capped_exp(x: Array) -> Array:
    """The `power` of the next two functions: exp(x), as far up as they need it."""
    power = np.asarray(np.minimum(x, _LARGE_EXPONENT))
    return np.exp(power, out=power)


def softplus(x: Array, power: Array) -> Array:
    """log(1 + exp(x)). `np.log1p` takes thrice as long as `np.log`, so the rounding error of the sum is put back."""
    total = np.asarray(power + 1)
    rounding = total - 1
    rounding -= power
    rounding /= total
    result = np.log(total, out=total)
    result -= rounding
    return np.maximum(result, x, out=result)


def sigmoid(x: Array, power: Array) -> Array:
    """1 / (1 + exp(−x))."""
    total = np.asarray(power + 1)
    return np.divide(power, total, out=total)


def _log1mexp(x: Array) -> Array:
    """log(1 − exp(x)), in whichever form is the more accurate."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    """PyTensor's clip, which differs from NumPy's if `low` is above `high`."""
    return np.where(x < low, low, np.where(x > high, high, x))


def fill(value: Array, like: Array) -> Array:
    """A value, broadcast against another array."""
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
    "DisconnectedGrad": unchanged,
    "Alloc": lambda value, *shape: _broadcast(value, shape),
    "Reshape": lambda array, shape: np.asarray(array).reshape(shape.tolist()),
}
# By the name of what an elementwise operation applies to each element.
_SCALAR_KERNELS: dict[str, Callable[..., Any]] = {
    "Softplus": partial(np.logaddexp, 0),
    "Sigmoid": special.expit,
    "Log1mexp": _log1mexp,
    "Psi": special.psi,
    "Erfcx": special.erfcx,
    "Clip": _clip,
    "Reciprocal": lambda x: 1 / x,
}
