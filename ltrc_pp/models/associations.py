"""Association terms: how a marker's trajectory enters a hazard."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.nodes import PATHS, Needs
from ltrc_pp.graph.operations import Tensor


@dataclass(frozen=True)
class Association:
    """A user's function of a trajectory's `value`, `slope` and `area`, and of `time`, chosen by argument name."""

    name: str
    function: Callable[..., Tensor]

    @property
    def arguments(self) -> tuple[str, ...]:
        """The arguments that the model supplies."""
        parameters = inspect.signature(self.function).parameters.values()
        return tuple(each.name for each in parameters if each.default is each.empty)

    @property
    def needs(self) -> tuple[str, ...]:
        """Those that are read from the trajectory."""
        return tuple(name for name in self.arguments if name in PATHS)


def read_associations(functions: Mapping[str, Callable[..., Tensor]]) -> tuple[Association, ...]:
    """Check the user's own association terms."""
    associations = tuple(Association(name, function) for name, function in functions.items())
    for each in associations:
        if each.name in (*PATHS, "strata"):
            raise FormulaError(f"The association '{each.name}' has the name of a built-in term. Choose another.")
        if not each.needs or set(each.arguments) - {*PATHS, "time"}:
            raise FormulaError(
                f"The association '{each.name}' must name its arguments among value, slope, area and time, as in "
                f"`lambda value: value**2`; it has ({', '.join(each.arguments)})."
            )
    return associations


def needs_of(associations: tuple[Association, ...]) -> Needs:
    """Which of value, slope and area each of them reads."""
    return {each.name: each.needs for each in associations}
