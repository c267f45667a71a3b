"""Running a list of steps, with what depends on shapes alone remembered, and with arrays reused once they are spent."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.graph.operations import Tensor, add_in_place
from ltrc_pp.graph.steps import Instruction

# A program remembers what follows from so many sets of shapes, and then starts afresh.
_MOST_SHAPES = 256

# The kinds of step that read nothing of their input but its shape.
_READS_SHAPE = {"Shape", "Shape_i", "Blank"}
# Those whose result is a view, or at most a small array.
_VIEWS = {"Alloc", "Second", "DimShuffle"}
# Those whose result shares no memory with an input, besides NumPy's ufuncs.
_NEW_ARRAYS = {"Dot", "Join", "AddToPart", "Softplus", "Sigmoid", "Sum"}
# Those whose result has a shape that follows from the inputs' shapes, besides the elementwise ones.
_SHAPED_BY_SHAPES = {
    "AddToPart",
    "Blank",
    "CumOp",
    "DimShuffle",
    "Dot",
    "IncSubtensor",
    "Join",
    "MakeVector",
    "Max",
    "ScalarFromTensor",
    "Shape",
    "Shape_i",
    "Sum",
    "TensorFromScalar",
    "Whiten",
    "WhitenGradient",
}
# Those whose result has a shape that follows from the first input's shape and from the values of the others.
_SHAPED_BY_VALUES = {"Reshape", "Alloc", "Subtensor", "Split"}


class _Call(NamedTuple):
    """A step, with a place in the list of values for each of its variables."""

    kernel: Callable[..., Any]
    get_inputs: Callable[[list[Any]], Sequence[Any]]
    target: int | slice  # where its result goes, or its results
    spent: tuple[int, ...]  # the inputs that no later step reads, whose memory can be freed


class Program:
    """A function of arrays that any number of threads may call at once.

    A call keeps all values in one list: the arguments, the constants, and then each step's results. The first call
    with some shapes of arguments runs every step. Later ones skip those whose results follow from the shapes alone.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        steps: Sequence[Instruction],
        constants: Mapping[Tensor, Any],
    ) -> None:
        fixed = _fixed_by_shapes(steps, constants)
        varying_steps = [step for step in steps if not fixed.issuperset(step.outputs)]
        later_steps = _reusing_memory(_needed_for(outputs, varying_steps), outputs)
        read_later = [variable for step in later_steps for variable in step.inputs]
        remembered = list(fixed.intersection([*outputs, *read_later]))

        # Both lists get the same kernels, or the first call's results could differ from the next one's in rounding.
        later_form = {step.outputs: step for step in later_steps}
        all_steps = [later_form.get(step.outputs, step) for step in steps]
        first_steps = _needed_for([*outputs, *remembered], all_steps)

        results = [variable for step in first_steps for variable in step.outputs]
        variables = list(dict.fromkeys([*inputs, *constants, *results]))
        place = {variable: index for index, variable in enumerate(variables)}
        self._argument_count = len(inputs)
        self._first_calls = _as_calls(first_steps, place, kept={*outputs, *remembered})
        self._later_calls = _as_calls(later_steps, place, kept=set(outputs))
        self._outputs = [place[variable] for variable in outputs]
        self._remembered = [place[variable] for variable in remembered]
        # The list of values after the arguments, as a first call starts with it, and as later ones do.
        self._initial = [constants.get(variable) for variable in variables[len(inputs) :]]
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


def _fixed_by_shapes(steps: Sequence[Instruction], constants: Collection[Tensor]) -> set[Tensor]:
    """The variables whose values follow from the arguments' shapes, and that take no memory to speak of."""
    fixed = set(constants)
    irregular: set[Tensor] = set()  # those whose shapes may depend on the arguments' values
    for step in steps:
        by_shapes = step.kind in _SHAPED_BY_SHAPES or step.is_elementwise
        by_fixed_values = step.kind in _SHAPED_BY_VALUES and fixed.issuperset(step.inputs[1:])
        if not (by_shapes or by_fixed_values) or irregular.intersection(step.inputs):
            irregular.update(step.outputs)
            continue
        is_small = step.kind in _VIEWS or all(map(_is_like_a_shape, step.outputs))
        if step.kind in _READS_SHAPE or (is_small and fixed.issuperset(step.inputs)):
            fixed.update(step.outputs)
    return fixed


def _is_like_a_shape(variable: Tensor) -> bool:
    """Whether a variable is a whole number, or a vector of them."""
    return variable.dtype.startswith("int") and getattr(variable, "ndim", 0) < 2


def _needed_for(outputs: Sequence[Tensor], steps: Sequence[Instruction]) -> list[Instruction]:
    """Those of the steps that some outputs are computed from."""
    wanted = set(outputs)
    needed = []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            needed.append(step)
    return needed[::-1]


def _reusing_memory(steps: Sequence[Instruction], outputs: Sequence[Tensor]) -> list[Instruction]:
    """The steps, with each writing over an input if that is a new array which nothing reads afterwards."""
    last_use = _last_use_of_new_arrays(steps, outputs)
    rewritten = []
    for index, step in enumerate(steps):
        result = step.outputs[0]
        reusable = []  # places among its inputs
        for place, source in enumerate(step.inputs):
            is_spent = last_use.get(source) == index
            if is_spent and source.dtype == result.dtype and source.broadcastable == result.broadcastable:
                reusable.append(place)
        if step.kind == "AddToPart" and 0 in reusable:
            step = step._replace(kernel=partial(add_in_place, step.detail))
        elif reusable and isinstance(step.kernel, np.ufunc) and result.ndim > 1 and result.dtype == "float64":
            step = step._replace(kernel=partial(_overwriting, step.kernel, reusable[0]))
        rewritten.append(step)
    return rewritten


def _last_use_of_new_arrays(steps: Sequence[Instruction], outputs: Sequence[Tensor]) -> dict[Tensor, int]:
    """For each array that a step allocates, the last step that reads it or a view of it. Outputs outlast all steps."""
    views: dict[Tensor, set[Tensor]] = {}  # the new arrays that each variable may be, or be a view of
    last_use: dict[Tensor, int] = {}
    for index, step in enumerate(steps):
        arrays_read: set[Tensor] = set()
        for source in step.inputs:
            arrays_read.update(views.get(source, ()))
        for array in arrays_read:
            last_use[array] = index
        is_new = step.kind in _NEW_ARRAYS or isinstance(step.kernel, np.ufunc)
        for result in step.outputs:
            views[result] = {result} if is_new else arrays_read
    for output in outputs:
        for array in views.get(output, ()):
            last_use[array] = len(steps)
    return last_use


def _overwriting(function: np.ufunc, place: int, *arguments: Array) -> Array:
    """Call a ufunc with one of its arguments as the place for its result."""
    try:
        return function(*arguments, out=arguments[place])
    except ValueError:  # NumPy also broadcasts axes that are not declared to have a length of 1
        return function(*arguments)


def _as_calls(steps: Sequence[Instruction], place: Mapping[Tensor, int], kept: Collection[Tensor]) -> list[_Call]:
    """Steps in terms of each variable's `place` in the list of values. All but the `kept` are freed once spent."""
    last_use = {}
    for index, step in enumerate(steps):
        for source in step.inputs:
            if source not in kept:
                last_use[source] = index
    calls = []
    for index, step in enumerate(steps):
        get_inputs = _getter([place[source] for source in step.inputs])
        first_result = place[step.outputs[0]]
        target = first_result if len(step.outputs) == 1 else slice(first_result, first_result + len(step.outputs))
        spent = tuple(place[source] for source in dict.fromkeys(step.inputs) if last_use.get(source) == index)
        calls.append(_Call(step.kernel, get_inputs, target, spent))
    return calls


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """The function that takes these entries of a list. Given one place, `itemgetter` would not give a sequence."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1))
