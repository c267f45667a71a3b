"""Association terms: how a marker's trajectory enters a hazard."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.nodes import PATHS, Needs
from ltrc_pp.graph.evaluator import stable_form
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import Traced, open_arguments, traced_by_name


@dataclass(frozen=True)
class Association:
    """A user's function of a trajectory's `value`, `slope` and `area`, and of `time`, chosen by argument name."""

    name: str
    arguments: tuple[str, ...]  # those that the model supplies
    traced: Traced
    with_defaults: tuple[str, ...]  # any others, which only a saved fit may have

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that are read from the trajectory."""
        return tuple(name for name in self.arguments if name in PATHS)

    def probed(self) -> Probed:
        """The function of arrays, which come in the same order however the user has listed its arguments."""
        written = self.traced.probed()
        places = [sorted(self.arguments).index(name) for name in self.arguments]
        return replace(written, function=lambda *arrays: written.function(*(arrays[place] for place in places)))

    def __call__(self, given: Mapping[str, Tensor]) -> Tensor:
        """Its value, in the numerically stable form that PyTensor would give it."""
        return stable_form(self.traced.elementwise, *(given[name] for name in self.arguments))


def read_associations(functions: Mapping[str, Callable[..., Tensor]]) -> tuple[Association, ...]:
    """Check and trace the user's own association terms."""
    return tuple(_read_association(name, function) for name, function in functions.items())


def _read_association(name: str, function: Callable[..., Tensor]) -> Association:
    if name in (*PATHS, "strata"):
        raise FormulaError(f"The association '{name}' has the name of a built-in term. Choose another.")
    defaults = open_arguments(function)
    arguments = tuple(argument for argument, default in defaults.items() if default is inspect.Parameter.empty)
    if set(arguments).isdisjoint(PATHS) or set(arguments) - {*PATHS, "time"}:
        raise FormulaError(
            f"The association '{name}' must name its arguments among value, slope, area and time, as in "
            f"`lambda value: value**2`; it has ({', '.join(arguments)})."
        )
    traced = traced_by_name(function, unnamed=0, axes=dict.fromkeys(arguments, 1))
    with_defaults = tuple(argument for argument in defaults if argument not in arguments)
    return Association(name, arguments, traced, with_defaults)


def needs_of(associations: tuple[Association, ...]) -> Needs:
    """Which of value, slope and area each of them reads."""
    return {association.name: association.needs for association in associations}
