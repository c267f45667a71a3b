"""Gradients, by one sweep back along a tape, which puts their steps on the same tape.

The rules here are those of sums, products and moving elements about. The derivative of every other function is
PyTensor's. `pt.grad` on a whole model would give the same numbers, and take most of the time of a first fit.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor.elemwise import Elemwise

from ltrc_pp.graph.adjoints import Adjoint, Branch, sum_of_adjoints, with_axes_back
from ltrc_pp.graph.operations import Index, ScalarOperation, Tensor
from ltrc_pp.graph.recording import Recording
from ltrc_pp.graph.steps import Step, Value, steps_to
from ltrc_pp.graph.tape import Tape

# The kinds of step whose derivative is zero wherever it exists, or is held to be.
_FLAT = {
    "Blank",
    "CappedExp",  # its readers take their derivatives in its input
    "Ceil",
    "DisconnectedGrad",
    "Floor",
    "RoundHalfAwayFromZero",
    "RoundHalfToEven",
    "Sign",
    "Trunc",
    "ZeroGrad",
}


def gradients(tape: Tape, weighted: Sequence[tuple[Value, Value]], arguments: Sequence[Value]) -> list[Value]:
    """The gradients of Σ value·weight in some of a tape's arguments, for values with weights that are held constant."""
    varying = set(arguments)
    steps = []
    for step in steps_to([value for value, _ in weighted]):
        if step.call.kind not in _FLAT and not varying.isdisjoint(step.inputs):
            varying.update([output for output in step.outputs if output.dtype.startswith("float")])
            steps.append(step)

    sweep = _Sweep(tape, varying)
    for value, weight in weighted:
        sweep.give(value, Adjoint(()).times(weight))
    for step in reversed(steps):
        sweep.pass_through(step)
    return [sweep.in_full(argument) for argument in arguments]


class _Sweep:
    """What each value has been given so far, by the steps that read it."""

    def __init__(self, tape: Tape, varying: set[Value]) -> None:
        self.tape = tape
        self.varying = varying
        self._whole: dict[Value, list[Adjoint]] = defaultdict(list)
        self._parts: dict[Value, list[tuple[Index, Value]]] = defaultdict(list)

    def give(self, value: Value, adjoint: Adjoint) -> None:
        """Add to the derivative in a value."""
        if value in self.varying:
            self._whole[value].append(adjoint)

    def give_array(self, value: Value, derivative: Value) -> None:
        """The same, with a derivative that is multiplied out."""
        derivative = self.tape.declare(self.tape.as_float(derivative), value.singles)
        self.give(value, Adjoint((derivative,)))

    def has_reached(self, value: Value) -> bool:
        """Whether a value has been given anything."""
        return value in self._whole or value in self._parts

    def adjoint_of(self, value: Value) -> Adjoint:
        """All that a value has been given."""
        tape = self.tape
        whole = sum_of_adjoints(tape, self._whole.get(value) or [Adjoint((tape.number(0),))])
        if value not in self._parts:
            return whole
        indices, amounts = zip(*self._parts[value])
        return Adjoint((tape.add_to_parts(whole.in_full(tape, value), indices, amounts),))

    def in_full(self, value: Value) -> Value:
        """The same as one array."""
        return self.adjoint_of(value).in_full(self.tape, value)

    def pass_through(self, step: Step) -> None:
        """Give the inputs of a step their shares of what its outputs have been given."""
        if not any(map(self.has_reached, step.outputs)):
            return
        rule = _RULES.get(step.call.kind)
        if step.call.is_elementwise:
            self._elementwise(step)
        elif rule is None:
            self._by_pytensor(step)
        else:
            rule(self, step, step.outputs[0])

    def _elementwise(self, step: Step) -> None:
        for which, result in enumerate(step.outputs):
            if not self.has_reached(result):
                continue
            adjoint = self.adjoint_of(result)
            for place, source in enumerate(step.inputs):
                if source in self.varying and (share := self._share(step, adjoint, place, which)):
                    self.give(source, share.summed_for(self.tape, source, result))

    def _share(self, step: Step, adjoint: Adjoint, place: int, which: int) -> Adjoint | None:
        """The adjoint of the output `which`, times its slope in the input at `place`; None if that is zero."""
        match step.call.kind:
            case "Add":
                return adjoint
            case "Mul":
                return adjoint.times(*map(self.tape.as_float, [*step.inputs[:place], *step.inputs[place + 1 :]]))
            case "Switch":
                return adjoint.within(Branch(step.inputs[0], is_true=place == 1)) if place else None
        scalar_op = step.call.detail
        inputs = step.inputs[: scalar_op.nin] if scalar_op.nin > 0 else step.inputs
        dtypes = tuple([source.dtype for source in inputs])
        blanks, outputs, slope = _slope_of(ScalarOperation.of(scalar_op), dtypes, place, which)
        factor = Recording(self.tape, dict(zip([*blanks, *outputs], [*inputs, *step.outputs]))).value_of(slope)
        return None if factor.uniform == 0 else adjoint.times(self.tape.as_float(factor))

    def _fill(self, step: Step, result: Value) -> None:
        source = step.inputs[0]
        self.give(source, self.adjoint_of(result).summed_for(self.tape, source, result))

    def _declare(self, step: Step, result: Value) -> None:
        self.give(step.inputs[0], self.adjoint_of(result))

    def _shuffle(self, step: Step, result: Value) -> None:
        (source,) = step.inputs
        order = step.call.detail
        back = [order.index(axis) if axis in order else "x" for axis in range(source.ndim)]
        self._give_rearranged(source, result, back)

    def _sum(self, step: Step, result: Value) -> None:
        (source,) = step.inputs
        self._give_rearranged(source, result, with_axes_back(step.call.detail, source.ndim))

    def _give_rearranged(self, source: Value, result: Value, order: Sequence[Any]) -> None:
        product = self.adjoint_of(result).product(self.tape)
        self.give(source, Adjoint(()).times(self.tape.shuffle(product, order) if product.ndim else product))

    def _dot(self, step: Step, result: Value) -> None:
        """For C = AB with the adjoint G, that of A is GB' and that of B is A'G."""
        tape = self.tape
        left, right = step.inputs
        adjoint = self.adjoint_of(result)
        rows = result.ndim - 2
        columns = result.ndim - 1
        if left in self.varying:
            outer, inner = self._around_product(adjoint, result, axis=columns)
            self._give_product(left, outer, inner, tape.transpose(right))
        if right in self.varying:
            outer, inner = self._around_product(adjoint, result, axis=rows)
            self._give_product(right, outer, tape.transpose(left), inner)

    def _around_product(self, adjoint: Adjoint, result: Value, axis: int) -> tuple[Adjoint, Value]:
        """The part of G that can stand outside a matrix product along one of its axes, and the rest."""
        outer, inner = adjoint.apart([axis])
        product = inner.product(self.tape)
        stack = range(result.ndim - 2)
        lacks_an_axis = any(product.is_constant_along([along]) > result.singles[along] for along in [*stack, axis])
        if lacks_an_axis or result.singles[axis]:
            return Adjoint(()), adjoint.in_full(self.tape, result)
        return outer, self.tape.declare(product, result.singles)

    def _give_product(self, source: Value, outer: Adjoint, left: Value, right: Value) -> None:
        """Give outer·(left @ right), summed over any stack that the source was broadcast along."""
        tape = self.tape
        is_outer_product = left.singles[-1] and right.singles[-2]
        share = outer.times(left, right) if is_outer_product else outer.times(tape.matmul(left, right))
        if any(source.singles[:-2]):
            by_matrix = tape.fill(source, share.product(tape))
            share = Adjoint((by_matrix,)).summed_for(tape, source, by_matrix)
        self.give(source, share)

    def _part(self, step: Step, result: Value) -> None:
        self._parts[step.inputs[0]].append((step.call.detail, self.in_full(result)))

    def _add_to_parts(self, step: Step, result: Value) -> None:
        base, *amounts = step.inputs
        derivative = self.in_full(result)
        self.give_array(base, derivative)
        for index, amount in zip(step.call.detail, amounts):
            if amount in self.varying:
                part = self.tape.part(derivative, index)
                self.give(amount, Adjoint((part,)).summed_for(self.tape, amount, part))

    def _reshape(self, step: Step, result: Value) -> None:
        source = step.inputs[0]
        self.give_array(source, self.tape.reshape_like(self.in_full(result), source))

    def _join(self, step: Step, result: Value) -> None:
        by_piece = self.tape.split_like(self.in_full(result), step.inputs, axis=step.call.detail)
        for piece, derivative in zip(step.inputs, by_piece):
            self.give_array(piece, derivative)

    def _users_function(self, step: Step, result: Value) -> None:
        upstream = {step.call.detail.upstream: self.in_full(result)}
        for source, derivative in self._users_derivatives(step, upstream):
            self.give_array(source, derivative)

    def _elementwise_function(self, step: Step, result: Value) -> None:
        adjoint = self.adjoint_of(result)
        for source, slope in self._users_derivatives(step, upstream={}):
            self.give(source, adjoint.times(self.tape.as_float(slope)).summed_for(self.tape, source, result))

    def _users_derivatives(self, step: Step, upstream: Mapping[Tensor, Value]) -> list[tuple[Value, Value]]:
        """Each varying input of a user's function, with the derivative in it."""
        function = step.call.detail
        _, *inputs = step.inputs
        places = tuple([place for place, source in enumerate(inputs) if source in self.varying])
        recording = Recording(self.tape, {**dict(zip(function.inputs, inputs)), **upstream})
        derivatives = map(recording.value_of, function.derivatives(places))
        return [(inputs[place], derivative) for place, derivative in zip(places, derivatives)]

    def _by_pytensor(self, step: Step) -> None:
        """Differentiate a copy of the step's node alone."""
        node = step.call.detail
        blanks = [source if isinstance(source, Constant) else source.type() for source in node.inputs]
        outputs = node.clone_with_new_inputs(blanks).outputs
        given = dict(zip([*blanks, *outputs], [*step.inputs, *step.outputs]))
        upstream = {}
        for output, result in zip(outputs, step.outputs):
            if self.has_reached(result):
                upstream[output] = output.type()
                given[upstream[output]] = self.in_full(result)

        wanted = [blank for blank in blanks if given[blank] in self.varying]
        recording = Recording(self.tape, given)
        for blank, derivative in zip(wanted, pt.grad(None, wanted, known_grads=upstream, disconnected_inputs="ignore")):
            self.give_array(given[blank], recording.value_of(derivative))


_RULES: dict[str, Callable[[_Sweep, Step, Value], None]] = {
    "AddToParts": _Sweep._add_to_parts,
    "Declare": _Sweep._declare,
    "DimShuffle": _Sweep._shuffle,
    "ElementwiseFunction": _Sweep._elementwise_function,
    "UsersFunction": _Sweep._users_function,
    "Fill": _Sweep._fill,
    "Concatenate": _Sweep._join,
    "MatMul": _Sweep._dot,
    "Part": _Sweep._part,
    "Reshape": _Sweep._reshape,
    "Total": _Sweep._sum,
}


@lru_cache(maxsize=512)
def _slope_of(
    operation: ScalarOperation, dtypes: tuple[str, ...], place: int, which: int
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """An operation's inputs and outputs, with no axes, and PyTensor's derivative of one output in one input."""
    blanks = [pt.scalar(dtype=dtype) for dtype in dtypes]
    outputs = Elemwise(operation.op).make_node(*blanks).outputs
    one = pt.constant(1, dtype=outputs[which].dtype)
    return (
        blanks,
        outputs,
        pt.grad(None, blanks[place], known_grads={outputs[which]: one}, disconnected_inputs="ignore"),
    )
