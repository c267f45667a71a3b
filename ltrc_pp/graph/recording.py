"""Putting a PyTensor graph on a tape, node by node."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant
from pytensor.tensor.subtensor import indices_from_subtensor

from ltrc_pp import compat
from ltrc_pp.graph.operations import Index, Tensor, kernel_of, kind_of
from ltrc_pp.graph.steps import Call, Known, Value
from ltrc_pp.graph.subroutines import Subroutine
from ltrc_pp.graph.tape import ArrayType, Tape
from ltrc_pp.graph.users_functions import ElementwiseFunction, UsersFunction

Values = Sequence[Value]


class Recording:
    """The values on a tape that stand for a graph's variables. A variable that no node computes is an argument."""

    def __init__(self, tape: Tape, given: Mapping[Tensor, Value] | None = None) -> None:
        self.tape = tape
        self._values = dict(given or {})
        self._called: dict[tuple[Any, ...], list[Value]] = {}

    def value_of(self, variable: Tensor) -> Value:
        """Record all that a variable is computed from, as far as that is new."""
        values = self._values
        waiting = [variable]
        while waiting:
            last = waiting[-1]
            if last in values:
                waiting.pop()
            elif last.owner is None:
                values[last] = self.tape.constant(last.data) if isinstance(last, Constant) else Value(*_type_of(last))
            elif lacking := [source for source in last.owner.inputs if source not in values]:
                waiting += reversed(lacking)
            else:
                self._record(last.owner)
        return values[variable]

    def _record(self, node: Any) -> None:
        inputs = [self._values[source] for source in node.inputs]
        for output, value in zip(node.outputs, self._results_of(node, inputs)):
            self._values[output] = self.tape.declare(value, getattr(output.type, "broadcastable", ()))

    def _results_of(self, node: Any, inputs: Values) -> Values:
        if isinstance(node.op, UsersFunction):
            return [self._users_function(node.op, inputs)]
        if isinstance(node.op, Subroutine):
            return self._body(node.op, inputs)
        if isinstance(node.op, OpFromGraph):  # it would run its nodes in storage that threads share
            return list(map(self.value_of, compat.inner_graph(node.op, node.inputs)))
        kind = kind_of(node)
        rule = _RULES.get(kind)
        results = rule(self.tape, node, inputs) if rule else None
        return results or _as_it_stands(self.tape, node, inputs)

    def _users_function(self, function: UsersFunction, inputs: Values) -> Value:
        """Its result, after a step that changes nothing, and by which derivatives pass straight to the inputs."""
        (result,) = self._body(function, inputs)
        kind = "UsersFunction"
        if isinstance(function, ElementwiseFunction):
            kind = "ElementwiseFunction"
            for source in inputs:
                result = self.tape.fill(source, result)
        return self.tape.result(Call(kind, _first, function), [result, *inputs], result.singles, setting=function)

    def _body(self, subroutine: Subroutine, inputs: Values) -> Values:
        key = (subroutine, *inputs)
        if key not in self._called:
            inner = Recording(self.tape, dict(zip(subroutine.inputs, inputs)))
            inner._called = self._called
            self._called[key] = list(map(inner.value_of, subroutine.outputs))
        return self._called[key]


def _first(result: Any, *inputs: Any) -> Any:
    return result


def _type_of(variable: Tensor) -> ArrayType:
    """An index or a generator has neither a dtype nor axes."""
    return getattr(variable.type, "dtype", ""), getattr(variable.type, "broadcastable", ())


def _as_it_stands(tape: Tape, node: Any, inputs: Values) -> Values:
    """The results of a node that the tape has no method for."""
    call = Call(kind_of(node), kernel_of(node), node, first_alone=getattr(node.op, "first_output", None))
    return tape.results(call, inputs, list(map(_type_of, node.outputs)), setting=node.op)


def _elementwise(tape: Tape, node: Any, inputs: Values) -> Values:
    return tape.elementwise(node.op.scalar_op, inputs, [output.type.dtype for output in node.outputs])


def _shuffle(tape: Tape, node: Any, inputs: Values) -> Values:
    return [tape.shuffle(inputs[0], node.op.new_order)]


def _unchanged(tape: Tape, node: Any, inputs: Values) -> Values:
    return inputs[:1]


def _alloc(tape: Tape, node: Any, inputs: Values) -> Values:
    (filled,) = _as_it_stands(tape, node, inputs)
    filled.uniform = inputs[0].uniform
    return [filled]


def _sum(tape: Tape, node: Any, inputs: Values) -> Values | None:
    (value,) = inputs
    if not value.dtype == node.outputs[0].dtype == "float64":
        return None
    axes = range(value.ndim) if node.op.axis is None else node.op.axis
    return [tape.sum(value, tuple(sorted(axis % value.ndim for axis in axes)))]


def _dot(tape: Tape, node: Any, inputs: Values) -> Values | None:
    left, right = inputs
    if left.dtype == right.dtype == "float64" and left.ndim == right.ndim > 1:
        return [tape.matmul(left, right)]
    return None


def _join(tape: Tape, node: Any, inputs: Values) -> Values | None:
    (joined,) = node.outputs
    axis, pieces = compat.joined_along(node, inputs)
    if axis is None or any(piece.dtype != joined.dtype for piece in pieces):
        return None
    return [tape.concatenate(pieces, axis % joined.ndim, joined.broadcastable)]


def _subtensor(tape: Tape, node: Any, inputs: Values) -> Values | None:
    array, *entries = inputs
    index = _constant_index(node, entries)
    return None if index is None else [tape.part(array, index)]


def _inc_subtensor(tape: Tape, node: Any, inputs: Values) -> Values | None:
    base, amount, *entries = inputs
    index = _constant_index(node, entries)
    if index is None or node.op.set_instead_of_inc:
        return None
    return [tape.add_to_parts(base, (index,), [amount])]


def _constant_index(node: Any, entries: Values) -> Index | None:
    """The index of a node that takes a part of an array or adds to one, if it is known beforehand."""
    numbers = [int(entry.data) for entry in entries if isinstance(entry, Known)]
    if len(numbers) < len(entries):
        return None
    return tuple(indices_from_subtensor(numbers, node.op.idx_list))


# By the kind of node. A rule gives None for a node that does not suit the tape's method.
_RULES: dict[str, Callable[[Tape, Any, Values], Values | None]] = {
    "Elemwise": _elementwise,
    "DimShuffle": _shuffle,
    "SpecifyShape": _unchanged,
    "Alloc": _alloc,
    "Sum": _sum,
    "Dot": _dot,
    "Join": _join,
    "Subtensor": _subtensor,
    "IncSubtensor": _inc_subtensor,
}
