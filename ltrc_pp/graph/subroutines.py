"""Expressions that are built once in a process, and from then on cost one node wherever they are used.

PyTensor takes a tenth of a millisecond to make a node. So four like markers share one expression, as do a fit and its
start, and a model and the next one that differs from it elsewhere.
"""

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from ltrc_pp.graph.operations import BUILDING, Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_IS_FOR_A_TAPE = ContextVar("is_for_a_tape", default=False)


@contextmanager
def building() -> Iterator[None]:
    """Build graphs for a tape: in turn with other threads, with subroutines, and with no traceback on each node."""
    with BUILDING, pytensor.config.change_flags(traceback__limit=0), _without_collecting():
        before = _IS_FOR_A_TAPE.set(True)
        try:
            yield
        finally:
            _IS_FOR_A_TAPE.reset(before)


def is_for_a_tape() -> bool:
    """Whether this thread is `building`."""
    return _IS_FOR_A_TAPE.get()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """So many new objects would have Python search all of its memory for garbage, though nearly all are kept."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def subroutine(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that reads nothing but its arguments: tensors, arrays and hashable settings, nested at will.

    Outside `building`, as for PyMC, it gives ordinary nodes.
    """

    @wraps(function)
    def called(*arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        if not is_for_a_tape():
            return function(*arguments, **named)
        tensors: list[Tensor] = []
        op = _subroutine_for(function, _form_of((arguments, named), tensors))
        return _filled(op.result_form, iter(op.make_node(*tensors).outputs))

    return called


class Subroutine(Op):
    """A function's graph for one form of its arguments. Only a tape can run it."""

    def __init__(self, inputs: Sequence[Tensor], result: Any) -> None:
        self.inputs = inputs
        self.outputs: list[Tensor] = []
        self.result_form = _form_of(result, self.outputs)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [output.type() for output in self.outputs])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        raise NotImplementedError("A graph from `building` is for a tape, and PyTensor cannot compile it.")


class _Form(NamedTuple):
    """A nested argument or result, with only the type of each tensor."""

    kind: type
    content: Hashable  # a tensor's type, the forms of a container's items, or a setting itself


@lru_cache(maxsize=1024)
def _subroutine_for(function: Callable[..., Any], form: _Form) -> Subroutine:
    blanks = [tensor_type() for tensor_type in _types_in(form)]
    arguments, named = _filled(form, iter(blanks))
    return Subroutine(blanks, function(*arguments, **named))


def _form_of(nested: Any, tensors: list[Tensor]) -> _Form:
    """Its form. Its tensors are appended to a list."""
    if isinstance(nested, np.ndarray):
        nested = pt.constant(nested)
    if isinstance(nested, Variable):
        tensors.append(nested)
        return _Form(Variable, nested.type)
    if isinstance(nested, slice):
        return _Form(slice, (nested.start, nested.stop, nested.step))
    if isinstance(nested, tuple | list | dict):
        items = nested.items() if isinstance(nested, dict) else nested
        return _Form(type(nested), tuple([_form_of(item, tensors) for item in items]))
    return _Form(type(nested), nested)


def _types_in(form: _Form) -> Iterator[Any]:
    content: Any = form.content
    if form.kind is Variable:
        yield content
    elif issubclass(form.kind, tuple | list | dict):
        for item in content:
            yield from _types_in(item)


def _filled(form: _Form, tensors: Iterator[Tensor]) -> Any:
    """What has this form and these tensors."""
    kind: Any = form.kind
    content: Any = form.content
    if kind is Variable:
        return next(tensors)
    if kind is slice:
        return slice(*content)
    if not issubclass(kind, tuple | list | dict):
        return content
    items = [_filled(item, tensors) for item in content]
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
