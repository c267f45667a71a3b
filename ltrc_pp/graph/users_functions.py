"""Users' expressions on a tape. Each is differentiated as a whole by PyTensor, which then rewrites the derivative too.

Step by step, the derivative of log(erfc(x)) would overflow long before its value does.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import pytensor.tensor as pt
from pytensor.graph import Apply

from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.stability import (
    stable_form,
    with_differences_in_shapes,
    with_guarded_tails,
    with_scaled_erfc,
    with_stable_elements,
)
from ltrc_pp.graph.subroutines import Subroutine, is_for_a_tape


class UsersFunction(Subroutine):
    """One with a single result, of any shape."""

    def __init__(self, inputs: Sequence[Tensor], result: Tensor) -> None:
        super().__init__(inputs, pt.cast(result, "float64"))
        self.upstream = self._upstream()
        self._derivatives: dict[tuple[int, ...], list[Tensor]] = {}

    def _upstream(self) -> Tensor:
        """What the result is multiplied by before it is summed and differentiated."""
        return self.outputs[0].type()

    def derivatives(self, places: tuple[int, ...]) -> list[Tensor]:
        """Those in some of its inputs."""
        if places not in self._derivatives:
            wanted = [self.inputs[place] for place in places]
            guarded = with_guarded_tails(with_scaled_erfc(self.outputs[0]))
            weighted = {with_differences_in_shapes(guarded): self.upstream}
            derivatives = pt.grad(None, wanted, known_grads=weighted, disconnected_inputs="ignore")
            self._derivatives[places] = with_stable_elements(derivatives)
        return self._derivatives[places]


class ElementwiseFunction(UsersFunction):
    """One of single numbers, which a tape applies to arrays that have equally many axes. Its derivatives are slopes."""

    def _upstream(self) -> Tensor:
        return pt.constant(1.0, dtype="float64")

    def make_node(self, *inputs: Tensor) -> Apply:
        shape = [1 if all(singles) else None for singles in zip(*(tensor.broadcastable for tensor in inputs))]
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])


def users_function(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """A user's function of some tensors, in the numerically stable form that PyTensor would give it."""
    return users_as_written(partial(stable_form, function), *arguments)


def users_as_written(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """The same for one that is in that form already."""
    if not is_for_a_tape():
        return function(*arguments)
    blanks = [argument.type() for argument in arguments]
    return UsersFunction(blanks, function(*blanks))(*arguments)


def elementwise_function(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """The same for one that is all arithmetic. It is rewritten once for every shape, and so must be hashable."""
    if not is_for_a_tape():
        return stable_form(function, *arguments)
    axes = max(argument.ndim for argument in arguments)
    padded = [pt.atleast_Nd(pt.cast(argument, "float64"), n=axes) for argument in arguments]
    return _of_single_numbers(function, len(arguments))(*padded)


@lru_cache(maxsize=256)
def _of_single_numbers(function: Callable[..., Tensor], count: int) -> ElementwiseFunction:
    blanks = [pt.dscalar() for _ in range(count)]
    return ElementwiseFunction(blanks, stable_form(function, *blanks))
