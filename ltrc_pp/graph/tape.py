"""A list of NumPy calls that grows as it is asked for values. Nothing goes on it twice, or if it would change nothing.

PyTensor's own rewrites would do more, but take seconds for each kernel.
"""

from collections.abc import Hashable, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.scalar as ps

from ltrc_pp.graph import operations
from ltrc_pp.graph.operations import Index, ScalarOperation
from ltrc_pp.graph.steps import Call, Known, Singles, Step, Value, broadcast_singles

ArrayType = tuple[str, Singles]  # a dtype, and which axes have a length of 1

# The operand with which each of these changes nothing.
_NEUTRAL = {"Add": 0, "Mul": 1}
# These start from the same exponential, so a value and its derivative need only one.
_LOGISTIC = {"Softplus": operations.softplus, "Sigmoid": operations.sigmoid}


class Tape:
    """Each method gives the value of one operation on earlier values."""

    def __init__(self) -> None:
        self._results: dict[Hashable, tuple[Value, ...]] = {}
        self._constants: dict[Hashable, Known] = {}

    def constant(self, data: Any) -> Known:
        """An array, or an index such as None."""
        if not isinstance(data, np.ndarray | np.generic):
            return Known(data)
        key = (data.dtype, data.shape, data.tobytes())
        if key not in self._constants:
            self._constants[key] = Known(data)
        return self._constants[key]

    def number(self, number: float) -> Known:
        """A float with no axes."""
        return self.constant(np.array(number, float))

    def results(
        self, call: Call, inputs: Sequence[Value], types: Sequence[ArrayType], setting: Hashable = None
    ) -> tuple[Value, ...]:
        """Those of any call. Two of one kind are the same if their inputs are, and their `setting`."""
        inputs = tuple(inputs)
        key = (call.kind, setting, inputs)
        outputs = self._results.get(key)
        if outputs is None:
            outputs = self._results[key] = self._new_results(call, inputs, types)
        return outputs

    def _new_results(self, call: Call, inputs: tuple[Value, ...], types: Sequence[ArrayType]) -> tuple[Value, ...]:
        operands = [source.data for source in inputs if isinstance(source, Known)]
        if len(types) == 1 and len(operands) == len(inputs):
            with np.errstate(all="ignore"):
                return (self.constant(call.kernel(*operands)),)
        outputs = tuple([Value(dtype, singles) for dtype, singles in types])
        return Step(call, inputs, outputs, place=len(self._results)).outputs

    def result(self, call: Call, inputs: Sequence[Value], singles: Singles, setting: Hashable = None) -> Value:
        """That of a call which keeps the dtype of its first input."""
        return self.results(call, inputs, [(inputs[0].dtype, singles)], setting)[0]

    def elementwise(self, scalar_op: Any, inputs: Sequence[Value], dtypes: Sequence[str]) -> tuple[Value, ...]:
        """One of PyTensor's scalar operations on each element, with results of these dtypes."""
        operation = ScalarOperation.of(scalar_op)
        kind = operation.kind
        if kind == "Identity":
            return (inputs[0],)
        if kind == "Second":
            return (self.fill(*inputs),)
        singles = broadcast_singles(inputs)
        inputs = _without_fills(inputs, singles)
        if kind in _NEUTRAL and len(inputs) == 2:
            for kept, other in (inputs, inputs[::-1]):
                if other.uniform == _NEUTRAL[kind] and kept.dtype == dtypes[0] and kept.singles == singles:
                    return (kept,)
        if kind in _LOGISTIC and inputs[0].dtype == "float64":
            power = self.result(Call("CappedExp", operations.capped_exp), inputs, singles)
            call = Call(kind, _LOGISTIC[kind], scalar_op, is_elementwise=True)
            return (self.result(call, [*inputs, power], singles),)
        if dtypes[0] == "float64" and kind != "Switch":
            inputs = [self.as_float(source) if isinstance(source, Known) else source for source in inputs]
        kernel = operations.elementwise_kernel(operation, tuple([source.dtype for source in inputs]), tuple(dtypes))
        call = Call(kind, kernel, scalar_op, is_elementwise=True)
        return self.results(call, inputs, [(dtype, singles) for dtype in dtypes], setting=(operation, *dtypes))

    def as_float(self, value: Value) -> Value:
        """In double precision."""
        if value.dtype == "float64":
            return value
        call = Call("AsFloat", partial(np.asarray, dtype=float))
        return self.results(call, [value], [("float64", value.singles)])[0]

    def add(self, terms: Sequence[Value]) -> Value:
        """The sum of some floats."""
        return reduce(partial(self._of_two, ps.add), terms)

    def multiply(self, factors: Sequence[Value]) -> Value:
        """The product of some floats, in their order."""
        return reduce(partial(self._of_two, ps.mul), factors) if factors else self.number(1)

    def _of_two(self, scalar_op: Any, left: Value, right: Value) -> Value:
        return self.elementwise(scalar_op, [left, right], ["float64"])[0]

    def where(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        """One of two floats."""
        return self.elementwise(ps.switch, [condition, if_true, if_false], ["float64"])[0]

    def blank(self, like: Value) -> Value:
        """The shape of a value, which need then not be kept, nor even computed after the first call."""
        return self.results(Call("Blank", operations.blank_like), [like], [("float64", like.singles)])[0]

    def fill(self, like: Value, value: Value) -> Value:
        """A value, broadcast against another."""
        singles = broadcast_singles([like, value])
        if singles == value.singles:
            return value
        filled = self.result(Call("Fill", operations.fill), [value, self.blank(like)], singles)
        filled.uniform = value.uniform
        return filled

    def declare(self, value: Value, singles: Singles) -> Value:
        """The same array, now known to have a length of 1 along some more axes."""
        if singles == value.singles or len(singles) != value.ndim:
            return value
        singles = tuple(map(max, singles, value.singles))
        if singles == value.singles:
            return value
        return self.result(Call("Declare", operations.unchanged), [value], singles, setting=singles)

    def shuffle(self, value: Value, order: Sequence[Any]) -> Value:
        """With the axes in a new order, in which "x" is a new one. Two such in a row are one."""
        if earlier := value.made_by("DimShuffle"):
            (value,) = earlier.inputs
            order = [axis if axis == "x" else earlier.call.detail[axis] for axis in order]
        order = tuple(order)
        if order == tuple(range(value.ndim)):
            return value
        singles = tuple([axis == "x" or value.singles[axis] for axis in order])
        call = Call("DimShuffle", operations.shuffled(value.ndim, order), order)
        shuffled = self.result(call, [value], singles, setting=order)
        shuffled.uniform = value.uniform
        return shuffled

    def transpose(self, matrices: Value) -> Value:
        """With the last two axes swapped."""
        *others, rows, columns = range(matrices.ndim)
        return self.shuffle(matrices, [*others, columns, rows])

    def matmul(self, left: Value, right: Value) -> Value:
        """The products of two stacks of matrices of floats, which have equally many axes."""
        if left.singles[-1] and right.singles[-2]:
            return self.multiply([left, right])
        stack = map(min, left.singles[:-2], right.singles[:-2])
        singles = (*stack, left.singles[-2], right.singles[-1])
        return self.result(Call("MatMul", operations.matmul), [left, right], singles)

    def sum(self, value: Value, axes: tuple[int, ...]) -> Value:
        """The sum of floats along some axes, which it loses."""
        kept = [axis for axis in range(value.ndim) if axis not in axes]
        if value.is_constant_along(axes):
            return self.shuffle(value, kept)
        singles = tuple([value.singles[axis] for axis in kept])
        return self.result(Call("Total", partial(operations.total, axes=axes), axes), [value], singles, setting=axes)

    def sum_of_products(self, left: Value, right: Value, axes: tuple[int, ...]) -> Value:
        """The same for left·right, in one pass. It has no derivative."""
        every_axis = list(range(left.ndim))
        kept = [axis for axis in every_axis if axis not in axes]
        singles = tuple([left.singles[axis] and right.singles[axis] for axis in kept])
        call = Call("SumOfProducts", partial(operations.sum_of_products, every_axis, kept))
        return self.result(call, [left, right], singles, setting=axes)

    def part(self, value: Value, index: Index) -> Value:
        """value[index], for whole numbers and slices."""
        entries = [*index, *[slice(None)] * (value.ndim - len(index))]
        kept = [axis for axis, entry in enumerate(entries) if isinstance(entry, slice)]
        is_whole = [entry == slice(None) or (entry == 0 and single) for entry, single in zip(entries, value.singles)]
        if all(is_whole):
            return self.shuffle(value, kept)
        singles = tuple([value.singles[axis] and is_whole[axis] for axis in kept])
        return self.result(Call("Part", itemgetter(index), index), [value], singles, setting=repr(index))

    def add_to_parts(self, base: Value, indices: tuple[Index, ...], amounts: Sequence[Value]) -> Value:
        """A copy of an array, with an amount added at each index."""
        call = Call("AddToParts", partial(operations.add_to_parts, indices), indices)
        return self.result(call, [base, *amounts], base.singles, setting=repr(indices))

    def concatenate(self, pieces: Sequence[Value], axis: int, singles: Singles) -> Value:
        """Some arrays of one dtype, end to end along an axis."""
        if len(pieces) == 1:
            return pieces[0]
        return self.result(Call("Concatenate", partial(operations.concatenate, axis), axis), pieces, singles, axis)

    def reshape_like(self, value: Value, like: Value) -> Value:
        """With the shape of another."""
        return self.result(Call("ReshapeLike", operations.reshape_like), [value, self.blank(like)], like.singles)

    def split_like(self, value: Value, pieces: Sequence[Value], axis: int) -> tuple[Value, ...]:
        """Cut along an axis into the shapes of two or more pieces."""
        call = Call("SplitLike", partial(operations.split_like, axis))
        types = [(value.dtype, piece.singles) for piece in pieces]
        return self.results(call, [value, *map(self.blank, pieces)], types, setting=axis)


def _without_fills(inputs: Sequence[Value], singles: Singles) -> list[Value]:
    """An elementwise operation broadcasts by itself, as long as some input has each of the result's axes."""
    inputs = list(inputs)
    for place, source in enumerate(inputs):
        if fill := source.made_by("Fill"):
            unfilled = [*inputs[:place], fill.inputs[0], *inputs[place + 1 :]]
            if broadcast_singles(unfilled) == singles:
                inputs = unfilled
    return inputs
