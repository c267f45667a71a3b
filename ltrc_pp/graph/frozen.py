"""Copies of a user's Python code that keep what it reads now: globals, enclosing variables, attributes and arrays.

`copy.deepcopy` takes a function or a class as it is, and so would see every later change. Libraries are not copied.
"""

import copy
import dis
import re
import site
import sys
from abc import ABCMeta
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import cloudpickle
import numpy as np

Value = TypeVar("Value")

_LIBRARY_FOLDERS = [Path(folder) for folder in (*site.getsitepackages(), site.getusersitepackages())]
_MODULE_GLOBALS = ("__builtins__", "__name__", "__package__")  # which imports and warnings inside a function read
_MADE_WITH_A_CLASS = ("__dict__", "__weakref__", "_abc_impl")  # Python gives these to each new class itself
_PLAIN_METACLASSES = (type, ABCMeta)  # a class with any other is not copied
_FUNCTION_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__")  # to copy
_WRAPPERS = (SimpleNamespace, np.vectorize, cached_property)  # of libraries, but their attributes are the user's


def frozen(value: Value) -> Value:
    """A copy of a function or of any other object, which no later assignment can change."""
    return _Copier().copy(value)


def numbers_read_by(function: Any) -> list[float]:
    """The single numbers that a function has in its text or reads from outside, among which are any thresholds."""
    copier = _Copier()
    copier.copy(function)
    return copier.numbers


def is_users(code: Any) -> bool:
    """Whether a function, a class or a module is the user's, and not an installed library's."""
    name = code.__name__ if isinstance(code, ModuleType) else str(code.__module__)
    package, _, _ = name.partition(".")
    if package == "ltrc_pp" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__" or file is None:
        return True
    is_installed = any(folder in _LIBRARY_FOLDERS or folder.name == "site-packages" for folder in Path(file).parents)
    return not is_installed


class PickledByValue:
    """An object that holds copies of code, which plain pickle would look for by name and not find."""

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class FrozenValues(dict[str, Any]):
    """Copies of a user's code and constants, by name. They too are pickled by value."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_values, (cloudpickle.dumps(dict(self)),)


def _unpickled_values(state: bytes) -> FrozenValues:
    return FrozenValues(cloudpickle.loads(state))


class _ModuleCopy:
    """A user's module, with copies of the attributes that some functions name."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_module"), name)


class _Copier:
    """Copies each object once, so that code which refers to itself goes on doing so."""

    def __init__(self) -> None:
        self.numbers: list[float] = []  # the single numbers that it has come across
        self._copies: dict[int, Any] = {}  # by the id of the original
        self._originals: list[Any] = []  # kept alive, so that no other object takes their ids

    def copy(self, value: Any) -> Any:
        """The one copy of a value. A number is its own copy, and so is a library's code."""
        if isinstance(value, Real):
            with suppress(OverflowError):  # of a whole number that no float holds
                self.numbers.append(float(value))
            return value
        if id(value) not in self._copies:
            self._remember(value, self._new_copy(value))
        return self._copies[id(value)]

    def _remember(self, value: Any, twin: Value) -> Value:
        """Note a value's copy. One that has parts is noted before those are copied, since they may refer to it."""
        self._copies[id(value)] = twin
        self._originals.append(value)
        return twin

    def _new_copy(self, value: Any) -> Any:
        match value:
            case FunctionType():
                return self._function(value) if is_users(value) else value
            case type():
                return self._class(value) if is_users(value) and type(value) in _PLAIN_METACLASSES else value
            case ModuleType():
                return _ModuleCopy(value) if is_users(value) else value
            case MethodType():
                return MethodType(self.copy(value.__func__), self.copy(value.__self__))
            case staticmethod() | classmethod():
                return type(value)(self.copy(value.__func__))
            case property():
                return property(self.copy(value.fget), self.copy(value.fset))
            case partial():
                return partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if type(value) in (dict, list, tuple):
            return self._container(value)
        if hasattr(type(value), "cache_info"):  # a function under functools.cache
            return self.copy(value.__wrapped__)
        # What cannot be copied, such as an open file, has no value to keep.
        with suppress(TypeError, copy.Error):
            may_hold_code = is_users(type(value)) or isinstance(value, _WRAPPERS)
            metaclass = type(type(value))
            if may_hold_code and hasattr(value, "__dict__") and metaclass in _PLAIN_METACLASSES:
                return self._instance(value)
            return copy.deepcopy(value)
        return value

    def _container(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self.copy, value))
        twin = self._remember(value, type(value)())
        if isinstance(value, list):
            twin.extend(map(self.copy, value))
        else:
            twin.update({key: self.copy(entry) for key, entry in value.items()})
        return twin

    def _instance(self, value: Any) -> Any:
        twin = self._remember(value, copy.copy(value))
        vars(twin).update({name: self.copy(attribute) for name, attribute in vars(value).items()})
        if is_users(type(value)):
            object.__setattr__(twin, "__class__", self.copy(type(value)))
        return twin

    def _class(self, original: type) -> type:
        bases = tuple(map(self.copy, original.__bases__))
        if id(original) in self._copies:  # a method of one of its bases names it
            return self._copies[id(original)]
        header = {name: value for name, value in vars(original).items() if name in ("__module__", "__slots__")}
        metaclass: Any = type(original)
        try:
            twin: type = self._remember(original, metaclass(original.__name__, bases, header))
        except TypeError:  # its base asks for more, as that of a generic class does
            return original
        twin.__qualname__ = original.__qualname__
        for name, attribute in list(vars(original).items()):
            if name.startswith("__dataclass_"):  # these hold markers that are told by their identity
                setattr(twin, name, attribute)
            elif name not in _MADE_WITH_A_CLASS and not isinstance(attribute, MemberDescriptorType):
                setattr(twin, name, self.copy(attribute))
        return twin

    def _function(self, original: FunctionType) -> FunctionType:
        """A function with the same code, and with globals and enclosing variables of its own."""
        scope = {name: value for name, value in original.__globals__.items() if name in _MODULE_GLOBALS}
        original_cells = original.__closure__ or ()
        cells = tuple(CellType() for _ in original_cells)
        twin = FunctionType(original.__code__, scope, name=original.__name__, closure=cells)
        self._remember(original, twin)

        codes = list(_nested(original.__code__))
        attributes = {name for code in codes for name in code.co_names}
        for name in _globals_read_by(codes):
            if name in original.__globals__:
                scope[name] = self._with_attributes(original.__globals__[name], attributes)
        for cell, original_cell in zip(cells, original_cells):
            with suppress(ValueError):  # the enclosing function has not assigned it yet
                cell.cell_contents = self._with_attributes(original_cell.cell_contents, attributes)
        for name in _FUNCTION_ATTRIBUTES:
            setattr(twin, name, self.copy(getattr(original, name)))
        for code in codes:  # only to note their numbers
            self.copy(code.co_consts)
        return twin

    def _with_attributes(self, value: Any, names: set[str]) -> Any:
        """A copy. If it is of a user's module, these attributes of that are copied too."""
        twin = self.copy(value)
        if isinstance(value, ModuleType) and twin is not value:
            not_yet_copied = (names & vars(value).keys()) - vars(twin).keys()
            for name in sorted(not_yet_copied):
                setattr(twin, name, None)  # so that modules which import each other are gone through once
                setattr(twin, name, self._with_attributes(getattr(value, name), names))
        return twin


def _nested(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _globals_read_by(codes: list[CodeType]) -> Iterator[str]:
    """Yield the names that some code may look up among its globals."""
    for code in codes:
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield instruction.argval
            elif instruction.opname == "LOAD_CONST" and isinstance(instruction.argval, str):
                yield from re.findall(r"@(\w+)", instruction.argval)  # as pandas reads one in query("x > @cut")
