"""Running a list of steps, with what depends on shapes alone remembered, and with arrays reused once they are spent."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor, add_in_place
from ltrc_pp.graph.steps import Instruction

_MOST_SHAPES = 256
_READS_SHAPE = {"Shape", "Shape_i", "Blank"}
_VIEWS = {"Alloc", "Second", "DimShuffle"}
_NEW_ARRAYS = {"Dot", "Join", "AddToPart", "Softplus", "Sigmoid", "Sum"}  # besides those of NumPy's ufuncs
# The shape of the result follows from those of the inputs; or from that of the first, and the values of the others.
_BY_SHAPES = {"DimShuffle", "Dot", "Sum", "Max", "Join", "CumOp", "AddToPart", "IncSubtensor", "MakeVector", "Blank"}
_BY_SHAPES |= {"Shape", "Shape_i", "ScalarFromTensor", "TensorFromScalar", "Whiten", "WhitenGradient"}
_BY_VALUES = {"Reshape", "Alloc", "Subtensor", "Split"}


class _Call(NamedTuple):
    kernel: Callable[..., Any]
    arguments: Callable[[list[Any]], Sequence[Any]]
    target: int | slice
    spent: tuple[int, ...]


class Program:
    """A function of arrays that any number of threads may call at once."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        steps: Sequence[Instruction],
        constants: Mapping[Tensor, Any],
    ) -> None:
        sized = _sized(steps, constants)
        later = _needed([step for step in steps if not sized.issuperset(step.outputs)], outputs)
        remembered = list(sized.intersection([*outputs, *(each for step in later for each in step.inputs)]))
        # Both lists get the same kernels, or the first call's results could differ from the next one's in rounding.
        later = _reusing(later, outputs)
        reusing = {step.outputs: step for step in later}
        first = _needed([reusing.get(step.outputs, step) for step in steps], [*outputs, *remembered])
        variables = dict.fromkeys([*inputs, *constants, *(each for step in first for each in step.outputs)])
        place = {variable: index for index, variable in enumerate(variables)}
        self._count, self._initial = len(inputs), [constants.get(each) for each in variables][len(inputs) :]
        self._first, self._later = _calls(first, place, {*outputs, *remembered}), _calls(later, place, {*outputs})
        self._outputs, self._remembered = [place[each] for each in outputs], [place[each] for each in remembered]
        self._by_shapes: dict[tuple[Any, ...], list[Any]] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        if len(arguments) != self._count:
            raise TypeError(f"{self._count} arrays were expected, and {len(arguments)} were given")
        shapes = tuple(map(np.shape, arguments))
        known = self._by_shapes.get(shapes)
        values = [*arguments, *(known or self._initial)]
        with np.errstate(all="ignore"):
            for kernel, sources, target, spent in self._first if known is None else self._later:
                values[target] = kernel(*sources(values))
                for index in spent:
                    values[index] = None
        if known is None:
            self._remember(shapes, values)
        return [values[index] for index in self._outputs]

    def _remember(self, shapes: tuple[Any, ...], values: list[Any]) -> None:
        known = self._initial.copy()
        for index in self._remembered:
            known[index - self._count] = values[index]
        if len(self._by_shapes) >= _MOST_SHAPES:
            self._by_shapes.clear()
        self._by_shapes[shapes] = known


def _sized(steps: Sequence[Instruction], constants: Collection[Tensor]) -> set[Tensor]:
    """The variables whose values follow from the inputs' shapes, and that take no memory to speak of."""
    sized, irregular = set(constants), set[Tensor]()  # an irregular one's shape may depend on the inputs' values
    for step in steps:
        by_shapes = step.kind in _BY_SHAPES or step.is_elementwise
        by_values = step.kind in _BY_VALUES and sized.issuperset(step.inputs[1:])
        if not (by_shapes or by_values) or irregular.intersection(step.inputs):
            irregular.update(step.outputs)
            continue
        is_small = all(each.dtype.startswith("int") and getattr(each, "ndim", 0) < 2 for each in step.outputs)
        if step.kind in _READS_SHAPE or (sized.issuperset(step.inputs) and (is_small or step.kind in _VIEWS)):
            sized.update(step.outputs)
    return sized


def _needed(steps: Sequence[Instruction], outputs: Sequence[Tensor]) -> list[Instruction]:
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _reusing(steps: Sequence[Instruction], outputs: Sequence[Tensor]) -> list[Instruction]:
    """The steps, with each writing over an input if that is a new array which nothing reads afterwards."""
    memory: dict[Tensor, set[Tensor]] = {}  # the new arrays that each variable may be a view of
    last_use: dict[Tensor, int] = {}
    for index, step in enumerate(steps):
        read = set[Tensor]().union(*(memory.get(each, ()) for each in step.inputs))
        last_use.update(dict.fromkeys(read, index))
        is_new = step.kind in _NEW_ARRAYS or isinstance(step.kernel, np.ufunc)
        memory.update({each: {each} if is_new else read for each in step.outputs})
    last_use.update({own: len(steps) for each in outputs for own in memory.get(each, ())})

    def reusing(index: int, step: Instruction) -> Instruction:
        result = step.outputs[0]
        places = [
            place
            for place, each in enumerate(step.inputs)
            if last_use.get(each) == index and each.dtype == result.dtype and each.broadcastable == result.broadcastable
        ]
        if step.kind == "AddToPart" and 0 in places:
            return step._replace(kernel=partial(add_in_place, step.detail))
        if places and isinstance(step.kernel, np.ufunc) and result.ndim > 1 and result.dtype == "float64":
            return step._replace(kernel=partial(_into, step.kernel, places[0]))
        return step

    return [reusing(*pair) for pair in enumerate(steps)]


def _into(function: np.ufunc, place: int, *arguments: Array) -> Array:
    try:
        return function(*arguments, out=arguments[place])
    except ValueError:  # NumPy also broadcasts axes that are not declared to have a length of 1
        return function(*arguments)


def _calls(steps: Sequence[Instruction], place: Mapping[Tensor, int], kept: Collection[Tensor]) -> list[_Call]:
    last_use = {variable: index for index, step in enumerate(steps) for variable in step.inputs if variable not in kept}
    calls = []
    for index, (_, kernel, inputs, outputs, *_) in enumerate(steps):
        sources, first = [place[each] for each in inputs], place[outputs[0]]
        getter = itemgetter(*sources) if len(sources) > 1 else itemgetter(slice(sources[0], sources[0] + 1))
        spent = tuple(place[each] for each in dict.fromkeys(inputs) if last_use.get(each) == index)
        calls.append(_Call(kernel, getter, first if len(outputs) == 1 else slice(first, first + len(outputs)), spent))
    return calls
