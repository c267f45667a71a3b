"""Association terms: curves of a marker's trajectory, through which it enters a hazard."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.nodes import PATHS, Needs
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.probes import Probed
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.models.curves import OwnCurve


@dataclass(frozen=True)
class Association(OwnCurve):
    """A user's curve without parameters. Its arguments are named among `value`, `slope`, `area` and `time`."""

    with_defaults: tuple[str, ...] = ()  # any further arguments, which only a saved fit may have

    @property
    def arguments(self) -> tuple[str, ...]:
        """The arguments that the model supplies."""
        return self.signature.arguments

    @property
    def needs(self) -> tuple[str, ...]:
        """Those that are read from the trajectory."""
        return tuple(name for name in self.arguments if name in PATHS)

    @property
    def identity(self) -> tuple[object, ...]:
        """The names of its arguments say what it reads, so they tell its graph from another's too."""
        return self.name, self.arguments, self.traced.identity

    @property
    def label(self) -> str:
        return f"the association {self.name}()"

    def probed(self) -> Probed:
        """The function of arrays, which come in alphabetical order however the user has listed its arguments."""
        as_written = super().probed()

        def alphabetical(*arrays: Array) -> Array:
            by_name = dict(zip(sorted(self.arguments), arrays))
            return as_written.function(*(by_name[name] for name in self.arguments))

        return replace(as_written, function=alphabetical)


def read_associations(functions: Mapping[str, Callable[..., Tensor]]) -> tuple[Association, ...]:
    """Check and trace the user's own association terms."""
    return tuple(_read_association(name, function) for name, function in functions.items())


def _read_association(name: str, function: Callable[..., Tensor]) -> Association:
    if name in (*PATHS, "strata"):
        raise FormulaError(f"The association '{name}' has the name of a built-in term. Choose another.")
    defaults = open_arguments(function)
    supplied = {argument: default for argument, default in defaults.items() if default is inspect.Parameter.empty}
    if set(supplied).isdisjoint(PATHS) or not set(supplied) <= {*PATHS, "time"}:
        raise FormulaError(
            f"The association '{name}' must name its arguments among value, slope, area and time, as in "
            f"`lambda value: value**2`; it has ({', '.join(supplied)})."
        )
    with_defaults = tuple(argument for argument in defaults if argument not in supplied)
    return replace(Association.of(name, function, supplied), with_defaults=with_defaults)


def needs_of(associations: tuple[Association, ...]) -> Needs:
    """Which of value, slope and area each of them reads."""
    return {association.name: association.needs for association in associations}
