"""Running a tape's steps, with what depends on shapes alone remembered, and with arrays reused once they are spent."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import add_in_place
from ltrc_pp.graph.steps import Known, Step, Value, steps_to

# A program remembers what follows from so many sets of shapes, and then starts afresh.
_MOST_SHAPES = 256


class _Instruction(NamedTuple):
    """A step, with a place in the list of arrays for each of its values."""

    kernel: Callable[..., Any]
    get_inputs: Callable[[list[Any]], Sequence[Any]]
    target: int | slice  # where its result goes, or its results
    spent: Sequence[int]  # the inputs that no later step reads, whose memory can be freed


class Program:
    """A function of arrays that any number of threads may call at once.

    A call keeps all arrays in one list: the arguments, and then the constants and the steps' results. The first call
    with some shapes of arguments runs every step. Later ones skip those whose results follow from the shapes alone.
    """

    def __init__(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
        given = set(inputs)
        steps = steps_to(outputs, given)
        read = [source for step in steps for source in step.inputs]
        constants = [value for value in dict.fromkeys([*read, *outputs]) if isinstance(value, Known)]
        results = [result for step in steps for result in step.outputs]
        place = {value: index for index, value in enumerate([*inputs, *constants, *results])}

        # Both lists get the same kernels, or the first call's results could differ from the next one's in rounding.
        later_kernels = _kernels_of_later_calls(steps, outputs, given)
        read_later = [source for step in later_kernels for source in step.inputs]
        remembered = {value for value in [*outputs, *read_later] if value.is_fixed} - given
        first_kernels = {step: later_kernels.get(step, step.call.kernel) for step in reversed(steps)}

        self._argument_count = len(inputs)
        self._first_calls = _as_instructions(first_kernels, place, kept={*outputs, *remembered})
        self._later_calls = _as_instructions(later_kernels, place, kept=outputs)
        self._outputs = [place[value] for value in outputs]
        self._remembered = [place[value] for value in remembered]
        # The list after the arguments, as a first call starts with it, and as later ones do.
        self._initial = [constant.data for constant in constants] + [None] * len(results)
        self._initial_by_shapes: dict[tuple[Any, ...], list[Any]] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        if len(arguments) != self._argument_count:
            raise TypeError(f"{self._argument_count} arrays were expected, and {len(arguments)} were given")
        shapes = tuple(map(np.shape, arguments))
        known = self._initial_by_shapes.get(shapes)
        values: list[Any]
        if known is None:
            calls = self._first_calls
            values = [*arguments, *self._initial]
        else:
            calls = self._later_calls
            values = [*arguments, *known]
        with np.errstate(all="ignore"):
            for kernel, get_inputs, target, spent in calls:
                values[target] = kernel(*get_inputs(values))
                for index in spent:
                    values[index] = None
        if known is None:
            self._remember(shapes, values)
        return [values[index] for index in self._outputs]

    def _remember(self, shapes: tuple[Any, ...], values: list[Any]) -> None:
        """Keep those of a first call's values that follow from its arguments' shapes."""
        known = self._initial.copy()
        for index in self._remembered:
            known[index - self._argument_count] = values[index]
        if len(self._initial_by_shapes) >= _MOST_SHAPES:
            self._initial_by_shapes.clear()
        self._initial_by_shapes[shapes] = known


class TwoStages:
    """A function of some early arguments that does all it can with them, and returns a function of the late ones."""

    def __init__(self, early: Sequence[Value], late: Sequence[Value], outputs: Sequence[Value]) -> None:
        waiting = set(late)
        read_late = list(outputs)
        for step in steps_to(outputs):
            if not waiting.isdisjoint(step.inputs):
                waiting.update(step.outputs)
                read_late += step.inputs
        handed_over = [value for value in dict.fromkeys(read_late) if value.step and value not in waiting]
        self._first = Program(early, handed_over)
        self._second = Program([*early, *handed_over, *late], outputs)

    def __call__(self, *early: Any) -> Callable[..., list[Array]]:
        return partial(self._second, *early, *self._first(*early))


def _kernels_of_later_calls(
    steps: Sequence[Step], outputs: Sequence[Value], given: Collection[Value]
) -> dict[Step, Callable[..., Any]]:
    """The steps that every call needs, from the last to the first, each with the kernel to run it by."""
    wanted = set(outputs)
    in_use = {array for value in [*outputs, *given] for array in value.memory}  # after the step that is in hand
    kernels = {}
    for step in reversed(steps):
        if step.outputs[0].is_fixed or wanted.isdisjoint(step.outputs):
            continue
        if step.call.first_alone and wanted.isdisjoint(step.outputs[1:]):
            kernels[step] = step.call.first_alone
        else:
            kernels[step] = _reusing_memory(step, in_use)
        for source in step.inputs:
            wanted.add(source)
            in_use.update(source.memory)
    return kernels


def _reusing_memory(step: Step, in_use: Collection[Value]) -> Callable[..., Any]:
    """A step's kernel, which writes over an input if that is a new array that nothing else reads from now on."""
    kernel = step.call.kernel
    result = step.outputs[0]
    if step.call.kind == "AddToParts":
        base, *amounts = step.inputs
        is_read_again = base in in_use or any(base in amount.memory for amount in amounts)
        if base in base.memory and not is_read_again:
            return partial(add_in_place, step.call.detail)
    elif isinstance(kernel, np.ufunc) and result.ndim > 1 and result.dtype == "float64":
        for place, source in enumerate(step.inputs):
            is_like_result = source.singles == result.singles and source.dtype == result.dtype
            if is_like_result and source in source.memory and source not in in_use:
                return partial(_overwriting, kernel, place)
    return kernel


def _overwriting(function: np.ufunc, place: int, *arguments: Array) -> Array:
    """Call a ufunc with one of its arguments as the place for its result."""
    try:
        return function(*arguments, out=arguments[place])
    except ValueError:  # NumPy also broadcasts axes that are not declared to have a length of 1
        return function(*arguments)


def _as_instructions(
    kernels: Mapping[Step, Callable[..., Any]], place: Mapping[Value, int], kept: Collection[Value]
) -> list[_Instruction]:
    """Some steps, which come from the last to the first, in their order. All but the `kept` are freed once spent."""
    read_later = {place[value] for value in kept}
    instructions = []
    for step, kernel in kernels.items():
        sources = [place[source] for source in step.inputs]
        first_result = place[step.outputs[0]]
        target = first_result if len(step.outputs) == 1 else slice(first_result, first_result + len(step.outputs))
        spent = [source for source in sources if source not in read_later]
        read_later.update(sources)
        instructions.append(_Instruction(kernel, _getter(sources), target, spent))
    return instructions[::-1]


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """The function that takes these entries of a list. Given one place, `itemgetter` would not give a sequence."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1))
